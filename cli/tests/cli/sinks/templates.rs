//! Tests templates, the sinks of a Topology and `leafward notify`, with a webhook as the receiver.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use serde_json::{Value, json};

use super::plant::{Plant, eventually};
use super::{next_event, webhook};
use crate::process::get;

fn next_request(requests: &Receiver<(String, Value)>) -> (String, Value) {
    requests.recv_timeout(Duration::from_secs(60)).unwrap()
}

#[test]
fn a_webhook_gets_its_own_body_and_headers_and_slack_takes_its_url_from_the_secret() {
    let ((hook, requests), (slack, messages)) = (webhook(), webhook());
    let mut plant = Plant::with(json!([{"webhook": {
        "url": format!("http://{hook}"),
        "headers": {"Priority": "5", "Valve": "{{ valve | label }}"},
        "body": r#"{"text": "{{ message }}", "why": {{ reason | tojson }}}"#,
    }}]));
    plant.topology["sinks"] =
        json!([{"slack": {"secretRef": {"name": "sink"}, "minSeverity": "critical"}}]);
    plant.secret = json!({"url": format!("http://{slack}/services/hush\n")});
    let running = plant.run();
    running.send("cellar", 1);
    running.send("cellar", 0);
    let text = r#"Water at Küche "A/B""#;
    for why in [Value::Null, "recovered".into()] {
        let (head, body) = next_request(&requests);
        assert_eq!(body, json!({"text": text, "why": why}));
        assert!(
            head.contains("\nPriority: 5\r") && head.contains("\nValve: Küche \"A/B\"\r"),
            "{head}"
        );
    }
    let (head, body) = next_request(&messages);
    assert!(head.starts_with("POST /services/hush "), "{head}");
    assert_eq!(body["text"], format!("leak: raised (critical)\n{text}"));
    assert_eq!(
        next_event(&messages)["text"],
        format!("leak: resolved\nWhen it was raised: {text}")
    );
}

#[test]
fn a_sink_gets_the_clear_of_what_it_was_told_and_nothing_below_its_severity() {
    let (hook, events) = webhook();
    let mut plant = Plant::with(json!([]));
    plant.topology["sinks"] = json!([{"webhook": {"url": format!("http://{hook}"), "minSeverity": "warning", "batch": false}}]);
    let running = plant.run();
    let edit = |plant: &mut Plant, severity: &str| {
        plant.rule["severity"] = severity.into();
        plant.write();
        running.process.note_after("The edit is applied");
    };
    running.send("cellar", 1);
    edit(&mut plant, "info");
    for (sensor, value) in [("hall", 1), ("hall", 0), ("cellar", 0)] {
        running.send(sensor, value);
    }
    for kind in ["raised", "cleared"] {
        let event = next_event(&events);
        assert_eq!(
            [&event["event"], &event["values"]["valve"]],
            [kind, "urn:f:v1"]
        );
    }
}

#[test]
fn events_whose_template_fails_let_others_pass_and_are_sent_after_a_restart_and_an_edit() {
    let (hook, events) = webhook();
    let sinks = |names: &str| {
        let body = format!(r#"{{"name": "{{{{ {names}[valve] }}}}", "event": "{{{{ event }}}}"}}"#);
        json!([{"webhook": {"url": format!("http://{hook}"), "body": body}}])
    };
    let mut plant = Plant::with(sinks("{'urn:f:v2': 'hall'}"));
    let running = plant.run();
    for (sensor, value) in [("cellar", 1), ("cellar", 0), ("hall", 1)] {
        running.send(sensor, value);
    }
    assert_eq!(
        next_event(&events),
        json!({"name": "hall", "event": "raised"})
    );
    let cause = running
        .process
        .note_after("events are held back until a template is corrected");
    assert!(cause.contains("in the body: undefined value"), "{cause}");
    running.process.terminate();
    assert_eq!(running.process.finish().0, Some(0));

    let running = plant.run();
    running.process.note_after("events are held back");
    plant.rule["sinks"] = sinks("{'urn:f:v1': 'cellar'}");
    plant.write();
    for event in ["raised", "cleared"] {
        assert_eq!(
            next_event(&events),
            json!({"name": "cellar", "event": event})
        );
    }
    running.process.note_after("the trouble is over");
}

#[test]
fn an_event_that_waits_too_long_is_dropped_and_counted() {
    // This server accepts connections, but never responds.
    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", deaf.local_addr().unwrap());
    let plant = Plant::with(json!([{"webhook": {"url": url, "expiresAfter": "200ms"}}]));
    let running = plant.run();
    running.send("cellar", 1);
    running
        .process
        .note_after("events that were older than expiresAfter: 1");
    assert!(get(&running.address, "/v1/status").contains(r#""dropped":1"#));
    eventually(|| {
        let page = get(&running.address, "/metrics");
        let mut lines = page
            .lines()
            .filter(|line| line.starts_with("leafward_sink_events_expired_total"));
        lines.any(|line| line.ends_with(" 1")).then_some(())
    });
}

#[test]
fn notify_sends_what_it_can_mark_and_prints_each_answer() {
    let (hook, events) = webhook();
    let url = format!("http://{hook}/hush");
    let mut plant = Plant::with(json!([
        {"webhook": {"url": url}},
        {"webhook": {"url": url, "body": r#"{"close": "{{ valve | label }}"}"#, "events": ["raised"]}},
    ]));
    let (status, output) = plant.notify("");
    assert_eq!(status, Some(0));
    let expected = format!(
        "webhook http://{hook}: sent: it answers 200 OK\n\
         webhook http://{hook}: skipped: the receiver could not tell this from a real event; --unmarked sends it"
    );
    assert_eq!(output, expected);
    let [(_, event)] = &Vec::from_iter(events.try_iter())[..] else {
        panic!("one request was expected")
    };
    assert_eq!(
        (&event["test"], &event["values"]),
        (&json!(true), &json!({"valve": "urn:f:v1"}))
    );

    plant.rule["sinks"][0] = json!({"slack": {"secretRef": {"name": "sink"}}});
    let (status, output) = plant.notify(" --unmarked --set valve=f:v2 -o json");
    let lines = Vec::from_iter(output.lines().map(|line| line.parse::<Value>().unwrap()));
    assert_eq!(
        [&lines[0]["outcome"], &lines[1]["outcome"]],
        ["failed", "sent"]
    );
    assert!(status == Some(2) && output.contains("has no key url") && !output.contains("hush"));
    assert_eq!(next_event(&events), json!({"close": "v2"}));
    assert_eq!(plant.notify(" --set vale=1"), (Some(2), String::new()));
}
