//! What each kind of sink makes of an event, and of text that could be taken for syntax.

use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{BodyFormat, BodyTemplate, Header, MqttSink, WebhookSink};
use leafward_engine::{
    Annotations, Conclusion, Event, EventKind, Labels, Reason, Severity, Time, Value,
};
use proptest::prelude::*;
use serde_json::json;

use super::alertmanager::Alertmanager;
use super::connection::{Message, Scope};
use super::http::Format;
use super::mqtt::Encoder;
use super::ntfy::Ntfy;
use super::slack::Slack;
use super::webhook::Webhook;
use crate::overflow::tests::raise;

const AWKWARD: &str = "a/+#\"\\\r\nX-Evil: 1 <!channel> & é";

/// Returns a raise at second 100, whose message and whose variable `name` have this text.
fn saying(text: &str) -> Event {
    let annotations = Annotations {
        message: Some(text.into()),
        details: vec![("t".into(), Value::Double(27.5))],
        severity: Some(Severity::Critical),
        labels: Arc::new(Labels::from([
            ("app.io/team".into(), "a".into()),
            ("room".into(), "b".into()),
        ])),
    };
    let values = [
        ("room", Value::iri("urn:hall")),
        ("name", Value::string(text)),
    ];
    Event::raising(Arc::new(Conclusion {
        values: values.map(|(name, value)| (name.into(), value)).into(),
        annotations: Some(annotations.into()),
        ..(*raise(0, 100).conclusion).clone()
    }))
}

fn encoded(format: impl Format, event: &Event) -> Message {
    format.encode(event, &Scope::default(), None).unwrap()
}

fn json_of(message: &Message) -> serde_json::Value {
    serde_json::from_slice(&message.body).unwrap()
}

fn webhook(text: &str, format: BodyFormat) -> Webhook {
    let (name, value, text) = ("Title".into(), "{{ name }}".into(), text.into());
    let settings = WebhookSink {
        headers: vec![Header { name, value }],
        body: Some(BodyTemplate { text, format }),
        is_unbatched: true,
    };
    Webhook::new(&settings).unwrap()
}

fn topic_of(template: &str, text: &str) -> Result<String, String> {
    let settings = MqttSink {
        topic: template.into(),
        ..MqttSink::default()
    };
    let message = Encoder::new(&settings)?.encode(&saying(text), &Scope::default());
    message.map(|message| message.topic)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_stays_text_in_a_body_a_header_and_a_topic(text in "(?s)[\"\\\\/+#$&=\r\n\0]{0,6}.{0,9}") {
        let event = saying(&text);
        let template = r#"{"a": "{{ name }}", "b": {{ name | tojson }}, "t": {{ t }}}"#;
        let message = encoded(webhook(template, BodyFormat::Json), &event);
        prop_assert_eq!(json_of(&message), json!({"a": text, "b": text, "t": 27.5}));
        prop_assert!(!message.headers["title"].as_bytes().iter().any(u8::is_ascii_control));

        let message = encoded(webhook("a={{ name }}&b=1", BodyFormat::Form), &event);
        let pairs = Vec::from_iter(form_urlencoded::parse(&message.body));
        prop_assert_eq!(pairs, [("a".into(), (*text).into()), ("b".into(), "1".into())]);

        let topic = topic_of("{{ name }}/set", &text).unwrap();
        prop_assert!(topic.matches('/').count() == 1 && !topic.starts_with('$'));
    }
}

#[test]
fn a_template_has_labels_and_every_field_in_every_event() {
    let template = "{{ room | label }} {{ event }} [{{ reason }}] {{ labels.room }} {{ test }}\n";
    let message = encoded(webhook(template, BodyFormat::Text), &saying("a\nb"));
    assert_eq!(message.body, b"hall raised [] b false");
    assert_eq!(message.headers["title"], "a b");
    assert_eq!(message.headers["content-type"], "text/plain; charset=utf-8");
    let message = encoded(webhook("<a>{{ name }}</a>", BodyFormat::Xml), &saying("<&"));
    assert_eq!(message.body, b"<a>&#60;&#38;</a>");
}

#[test]
fn output_that_the_receiver_cannot_take_is_a_failure_of_the_template() {
    assert_eq!(topic_of("z/{{ name }}", "a/+#").unwrap(), "z/a%2F%2B%23");
    assert_eq!(topic_of("z/{{ name | safe }}", "a/b").unwrap(), "z/a/b");
    assert!(topic_of("z/{{ name | safe }}", "#").is_err() && topic_of("{{ name }}", "").is_err());
    let bare = webhook(r#"{"a": {{ name }}}"#, BodyFormat::Json);
    let outcome = bare.encode(&saying(r#"1, "b": 2"#), &Scope::default(), None);
    assert!(outcome.is_err_and(|cause| cause.starts_with("the body is not JSON")));
}

#[test]
fn slack_gets_no_markup_and_no_mention() {
    let body = json_of(&encoded(Slack, &saying(AWKWARD)));
    let text = "r: raised (critical)\na/+#\"\\\r\nX-Evil: 1 &lt;!channel&gt; &amp; é";
    assert_eq!(
        (&body["text"], &body["mrkdwn"]),
        (&json!(text), &json!(false))
    );
}

#[test]
fn only_a_recovery_is_called_resolved() {
    use Reason::*;
    let alertmanager = || Alertmanager {
        keep_for: Duration::ZERO,
    };
    let reasons = [Recovered, Expired, Unreachable, Edited, Deleted].map(Some);
    for reason in reasons.into_iter().chain([None]) {
        let kind = EventKind::Cleared;
        let event = Event {
            kind,
            reason,
            ..saying("warm")
        };
        for message in [
            encoded(Slack, &event),
            encoded(Ntfy, &event),
            encoded(alertmanager(), &event),
        ] {
            let text = format!("{:?} {}", message.headers, message.body.escape_ascii());
            let says_so = text.contains("resolved") || text.contains("check_mark");
            assert_eq!(says_so, reason == Some(Recovered), "{text}");
        }
    }
}

#[test]
fn a_notification_says_what_is_missing_and_that_it_is_late_within_the_limit() {
    let event = Event {
        kind: EventKind::Unknown,
        missing: ["probe".into()].into_iter().collect(),
        ..saying("warm")
    };
    let scope = Scope {
        now: Time::from_seconds(200),
        ..Scope::default()
    };
    let expected = "When it was raised: warm\nNo data from: probe\nThis message is late. The event was at 1970-01-01T00:01:40Z.";
    assert_eq!(
        Ntfy.encode(&event, &scope, None).unwrap().body,
        expected.as_bytes()
    );
    assert!(encoded(Ntfy, &saying(&"é".repeat(9000))).body.len() <= 4000);
}

#[test]
fn an_alert_has_valid_labels_and_times_by_alertmanagers_clock() {
    let keep_for = Duration::from_secs(3600);
    let alert = |event: &Event, server_seconds| {
        let now = Some(Time::from_seconds(server_seconds));
        json_of(
            &Alertmanager { keep_for }
                .encode(event, &Scope::default(), now)
                .unwrap(),
        )
    };
    let raised = saying("warm");
    let expected = json!({
        "labels": {
            "alertname": "r", "severity": "critical", "app_io_team": "a", "room": "b",
            "exported_room": "urn:hall", "name": "warm",
        },
        "annotations": {"summary": "warm", "description": "r: raised (critical)", "state": "raised", "t": "27.5"},
        "startsAt": "1970-01-01T00:01:40Z",
        "endsAt": "1970-01-01T03:00:00Z",
    });
    assert_eq!(alert(&raised, 7200), expected);

    let clear = Event::clearing(raised.conclusion, Reason::Expired, Time::from_seconds(110));
    let cleared = alert(&clear, 60);
    assert_eq!(cleared["labels"], expected["labels"]);
    assert_eq!(cleared["annotations"]["reason"], "expired");
    assert_eq!(
        [&cleared["startsAt"], &cleared["endsAt"]],
        ["1970-01-01T00:01:00Z"; 2]
    );
}
