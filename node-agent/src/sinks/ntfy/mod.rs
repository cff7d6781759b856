//! The ntfy sink, which POSTs each event to a topic's URL as a notification.

use leafward_endpoint::Endpoint;
use leafward_engine::{Event, EventKind, Reason, Severity, Time};
use reqwest::header::{CONTENT_TYPE, HeaderValue};

use super::connection::{Message, Scope};
use super::http::{Format, HttpSink, PLAIN_TEXT};
use super::wording;

/// ntfy turns a message of 4,096 bytes or more into an attachment.
const TEXT_MAX_BYTES: usize = 4000;

pub struct Ntfy;

pub fn open(endpoint: &Endpoint) -> Result<HttpSink<Ntfy>, String> {
    HttpSink::open(endpoint, Ntfy)
}

impl Format for Ntfy {
    fn encode(&self, event: &Event, scope: &Scope, _: Option<Time>) -> Result<Message, String> {
        let is_recovery = event.reason == Some(Reason::Recovered);
        // The priorities go from 1 to 5, and the apps draw each of these tags as an emoji.
        let (priority, tag) = match (event.kind, event.conclusion.severity()) {
            (EventKind::Cleared, _) if is_recovery => ("3", "white_check_mark"),
            (EventKind::Cleared | EventKind::Unknown, Some(Severity::Critical)) => {
                ("4", "question")
            }
            (EventKind::Cleared | EventKind::Unknown, _) => ("3", "question"),
            (EventKind::Known, _) => ("3", "bell"),
            (EventKind::Raised, Some(Severity::Critical)) => ("5", "rotating_light"),
            (EventKind::Raised, Some(Severity::Warning)) => ("4", "warning"),
            (EventKind::Raised, _) => ("3", "bell"),
        };
        let title = wording::title(event, scope).replace(char::is_control, " ");
        let title = HeaderValue::from_bytes(title.as_bytes());
        let mut message = Message::new(event, wording::text(event, scope, TEXT_MAX_BYTES));
        let headers = &mut message.headers;
        headers.insert(CONTENT_TYPE, PLAIN_TEXT);
        headers.insert("x-title", title.map_err(|_| "the title is not valid")?);
        headers.insert("x-priority", HeaderValue::from_static(priority));
        headers.insert("x-tags", HeaderValue::from_static(tag));
        Ok(message)
    }
}
