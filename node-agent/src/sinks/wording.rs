//! The sentences that tell a person of an event, for the sinks that take text.

use std::time::Duration;

use leafward_engine::{Event, EventKind, Reason, Value};

use super::connection::Scope;

/// An event that is older than this when it is sent says when it happened.
const LATE_AFTER: Duration = Duration::from_secs(60);

/// Says in one line what has happened to which rule. Only a recovery is called "resolved".
pub fn title(event: &Event, scope: &Scope) -> String {
    let conclusion = &event.conclusion;
    let news = match (event.kind, event.reason, conclusion.severity()) {
        (EventKind::Raised, _, Some(severity)) => &format!("raised ({})", severity.as_str()),
        (EventKind::Raised, _, None) => "raised",
        (EventKind::Unknown, ..) => "still raised, but its data is missing",
        (EventKind::Known, ..) => "still raised, and its data is back",
        (EventKind::Cleared, reason, _) => match reason {
            Some(Reason::Recovered) => "resolved",
            Some(Reason::Expired) => "cleared, because its data has expired",
            Some(Reason::Unreachable) => "cleared, because its data is unreachable",
            Some(Reason::Edited) => "cleared, because of an edit",
            Some(Reason::Deleted) => "cleared, because the rule was deleted",
            None => "cleared",
        },
    };
    let mark = if scope.is_test { "[test] " } else { "" };
    format!("{mark}{}: {news}", conclusion.rule)
}

/// Returns the rule's message. A rule without one is described by its name and its values.
pub fn message(event: &Event, scope: &Scope) -> String {
    let conclusion = &event.conclusion;
    let written = conclusion.message().filter(|text| !text.trim().is_empty());
    let mark = if scope.is_test { "[test] " } else { "" };
    if let Some(text) = written {
        return format!("{mark}{text}");
    }
    let values = conclusion.values.iter().map(|(name, value)| {
        let label = value.as_iri().map(|iri| scope.context.label(iri));
        format!("{name} = {}", label.unwrap_or_else(|| plain_text(value)))
    });
    match &*Vec::from_iter(values).join(", ") {
        "" => format!("{mark}{}", conclusion.rule),
        values => format!("{mark}{}: {values}", conclusion.rule),
    }
}

/// Returns the lines that go below the title, in at most `max_bytes`.
pub fn text(event: &Event, scope: &Scope, max_bytes: usize) -> String {
    let mut text = message(event, scope);
    if event.kind != EventKind::Raised {
        // The message has the values of the raise, which must not pass for the present ones.
        text = format!("When it was raised: {text}");
    }
    if !event.missing.is_empty() {
        text += &format!("\nNo data from: {}", event.missing.names().join(", "));
    }
    if scope.now.since(event.time) > LATE_AFTER {
        text += &format!("\nThis message is late. The event was at {}.", event.time);
    }
    if text.len() > max_bytes {
        text.truncate(text.floor_char_boundary(max_bytes - '…'.len_utf8()));
        text.push('…');
    }
    text
}

/// Returns the value as an event's JSON has it, without the quotes of a string.
pub fn plain_text(value: &Value) -> String {
    match serde_json::json!(value) {
        serde_json::Value::String(text) => text,
        other => other.to_string(),
    }
}
