//! The Alertmanager sink, which POSTs each event as the present state of an alert.

use std::collections::BTreeMap;
use std::time::Duration;

use leafward_endpoint::{AlertmanagerSink, Endpoint};
use leafward_engine::{Conclusion, Event, EventKind, Time};
use reqwest::header::HeaderMap;
use serde_json::json;

use super::connection::{Message, Scope, SendFailure};
use super::http::{Batching, Format, HttpSink};
use super::wording;

const ROUTE: &str = "/api/v2/alerts";
/// Nothing clears a test alert. It lasts long enough for a route's usual `group_wait`.
const TEST_ALERT_LASTS: Duration = Duration::from_secs(300);

pub struct Alertmanager {
    pub keep_for: Duration,
}

pub async fn open(
    endpoint: &Endpoint,
    settings: &AlertmanagerSink,
) -> Result<HttpSink<Alertmanager>, String> {
    let keep_for = settings.keep_for;
    let mut sink = HttpSink::open(endpoint, Alertmanager { keep_for })?.with_route(ROUTE);
    // The answer to an empty list tells Alertmanager's time. If it is a refusal, the request with
    // the alerts gets one too, and that is reported.
    match sink.post(b"[]".into(), HeaderMap::new()).await {
        Err(SendFailure::NoResponse(cause)) => Err(cause),
        _ => Ok(sink),
    }
}

impl Format for Alertmanager {
    /// The times follow Alertmanager's clock, because a gateway's may be off. Alertmanager ignores
    /// a clear whose `endsAt` is in its future, and refuses an alert that ends before it starts.
    fn encode(
        &self,
        event: &Event,
        scope: &Scope,
        server_now: Option<Time>,
    ) -> Result<Message, String> {
        let (conclusion, now) = (&event.conclusion, server_now.unwrap_or(scope.now));
        let (state, ends_at) = match event.kind {
            EventKind::Cleared => ("cleared", event.time.min(now)),
            _ if scope.is_test => ("raised", now + TEST_ALERT_LASTS),
            EventKind::Unknown => ("unknown", now + self.keep_for),
            EventKind::Raised | EventKind::Known => ("raised", now + self.keep_for),
        };
        let mut annotations = BTreeMap::from([
            ("summary".to_owned(), wording::message(event, scope)),
            ("description".to_owned(), wording::title(event, scope)),
            ("state".to_owned(), state.to_owned()),
            (
                "reason".to_owned(),
                event.reason.map_or("", |own| own.as_str()).to_owned(),
            ),
            ("missing".to_owned(), event.missing.names().join(", ")),
        ]);
        for (name, value) in conclusion.details() {
            insert(&mut annotations, name, wording::plain_text(value));
        }
        annotations.retain(|_, value| !value.is_empty());
        let alert = json!({
            "labels": labels(conclusion, scope.is_test),
            "annotations": annotations,
            "startsAt": conclusion.since.min(now).min(ends_at).to_string(),
            "endsAt": ends_at.to_string(),
        });
        Ok(Message::new(event, alert.to_string()))
    }

    fn batching(&self) -> Batching {
        Batching::AlwaysArray
    }
}

/// The labels are the alert's identity, so they have only what is fixed at the raise. A value is a
/// whole IRI, because two terms can have the same `rdfs:label`, and an edit can change it.
fn labels(conclusion: &Conclusion, is_test: bool) -> BTreeMap<String, String> {
    let mut labels = BTreeMap::from([("alertname".to_owned(), conclusion.rule.to_string())]);
    labels.extend(
        conclusion
            .severity()
            .map(|own| ("severity".into(), own.as_str().into())),
    );
    labels.extend(is_test.then(|| ("test".into(), "true".into())));
    for (name, value) in conclusion.labels() {
        insert(&mut labels, name, value.clone());
    }
    for (name, value) in &conclusion.values {
        insert(&mut labels, name, wording::plain_text(value));
    }
    labels
}

/// Inserts under a name that Alertmanager allows. A name that is taken gets the prefix that
/// Prometheus gives to a conflicting label.
fn insert(set: &mut BTreeMap<String, String>, name: &str, value: String) {
    let mut name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    if !name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
        name.insert(0, '_');
    }
    while set.contains_key(&name) {
        name.insert_str(0, "exported_");
    }
    set.insert(name, value);
}
