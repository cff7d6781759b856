//! Tests the validation of brokers, sinks and their Secrets.

use super::{both, check, edited, load_bytes};

const SINK: &str =
    "  sinks: [{webhook: {url: 'https://me:hush@host/in?key=hush', secretRef: {name: hook}}}]\n";
const SECRET: &str = "---\napiVersion: v1\nkind: Secret\nmetadata: {name: hook}\n";

#[track_caller]
fn check_secret(rest: &str, expected: &str) {
    let loaded = load_bytes(format!("{}{SINK}{rest}", both()).as_bytes());
    assert_eq!(loaded.diagnostics, []);
    assert!(!format!("{loaded:?}").contains("hush"));
    let found = match loaded.systems[0].1.rules[0]
        .secrets()
        .next()
        .unwrap()
        .data()
    {
        Ok(data) => String::from_utf8_lossy(&data.reveal()["token"]).into_owned(),
        Err(cause) => cause,
    };
    assert!(found.starts_with(expected), "{found}");
}

#[test]
fn a_secret_is_read_if_it_is_there_and_is_no_error_if_not() {
    check_secret(&format!("{SECRET}data: {{token: aHVzaA==}}"), "hush");
    check_secret(
        &format!("{SECRET}stringData: {{token: 007}}\ndata: {{token: aHVzaA==}}"),
        "007",
    );
    check_secret(
        &format!("{SECRET}data: {{token: hush!}}"),
        "the Secret `hook` has no base64 at data.token",
    );
    check_secret("", "the Secret `hook` is not in the manifests");
}

#[test]
fn errors_in_sources_and_sinks_are_placed() {
    let source = |broker: &str, mqtt: &str| {
        edited(&[
            ("      sensors:", &format!("{broker}      sensors:")),
            ("f:heat}", &format!("f:heat, {mqtt}}}")),
        ])
    };
    let broker = "      broker: {url: 'mqtt://b'}\n";
    check(&source("", "§mqtt: {topic: t}"), &["has no broker"]);
    check(
        &source(broker, "mqtt: {topic: §a/#/b}"),
        &["whole last one"],
    );
    for path in ["a.b", "$.a.b", "\"{{ value_json.a['b'] | float }}\""] {
        let mqtt = format!("mqtt: {{topic: t, value: §{path}}}");
        check(&source(broker, &mqtt), &["try `/a/b`"]);
    }
    check(
        &source(broker, "mqtt: {topic: t, time: §/at}"),
        &["needs `value`"],
    );
    check(
        &(both() + "  sinks: [{webhook: {url: §'mqtt://b'}}]"),
        &["starts with http://"],
    );
    check(
        &(both() + "  sinks: [{mqtt: {url: 'mqtt://b', topic: §a/+}}]"),
        &["has no `+`"],
    );
    check(&(both() + "  sinks: [§{}]"), &["exactly one of"]);
}

#[test]
fn no_error_shows_a_secret() {
    for rest in [
        SINK.replace("https", "ftp"),
        SINK.replace("secretRef", "secret"),
        "  sinks: [{webhook: 'https://me:hush@host/?hush'}]".to_owned(),
        "  sinks: 'https://a-name-that-is-long:hush-and-a-long-long-long-long-long-long-long-long-tail@host'".to_owned(),
        format!("{SECRET}stringData: {{token: hush: [}}"),
        "  sinks: [{webhook: {url: 5, headers: {Key: hush}}}]".to_owned(),
        "  sinks:\n  - webhook:\n      url: http://h\n      headers:\n        A B: hush".to_owned(),
        "  sinks: [{slack: 'https://chat/hush'}]".to_owned(),
        "  sinks:\n    - ntfy:\n        url: ftp://host/hush".to_owned(),
    ] {
        let loaded = load_bytes((both() + &rest).as_bytes());
        let shown: String = loaded.diagnostics.iter().map(ToString::to_string).collect();
        assert!(shown.contains("error") && !shown.contains("hush"), "{shown}");
    }
}

/// Checks a Rule that has this one sink, and a message that reads `t`.
#[track_caller]
fn check_sink(sink: &str, expected: &[&str]) {
    check(
        &format!(
            "{}  message: '{{{{ t }}}}'\n  sinks:\n    - {sink}\n",
            both()
        ),
        expected,
    );
}

#[test]
fn each_kind_of_sink_is_accepted() {
    for sink in [
        "alertmanager: {url: 'http://a:9093', repeatEvery: 10s, keepFor: 1d}",
        "ntfy: {url: 'https://n/plant', events: [raised, unknown], expiresAfter: 1h}",
        "slack: {secretRef: {name: slack}}",
        r#"webhook: {url: 'http://h', headers: {Priority: "5"}, body: '{"text": {{ message | tojson }}}'}"#,
        r#"webhook: {url: 'http://h', body: '{"a": "{{ x | label }}", "t": {{ details.t * 2 }}}'}"#,
        r#"mqtt: {url: 'mqtt://b', topic: 'z/{{ x | label }}/{{ t + 1 }}', payload: '{"state": "OFF"}', events: [raised], retain: true}"#,
        r#"mqtt: {url: 'mqtt://b', topic: z, payload: '{{ "OFF" if event == "raised" else "ON" }}'}"#,
    ] {
        check_sink(sink, &[]);
    }
}

#[test]
fn errors_in_a_sinks_settings_and_templates_are_placed() {
    for (sink, expected) in [
        ("§slack: {}", "`url` is missing"),
        ("ntfy: {url: §'http://n/'}", "names no ntfy topic"),
        (
            "ntfy: {url: 'http://n/t', §events: []}",
            "would get no event",
        ),
        (
            "ntfy: {url: 'http://n/t', events: [§resolved]}",
            "unknown value",
        ),
        (
            "ntfy: {url: 'http://n/t', expiresAfter: §0}",
            "every event would be dropped",
        ),
        (
            "ntfy: {url: 'http://n/t', minSeverity: §info}",
            "would get no event",
        ),
        (
            "alertmanager: {url: 'http://a', keepFor: §1m}",
            "three times",
        ),
        (
            "webhook: {url: 'http://h', headers: {Host: §a}}",
            "sets itself",
        ),
        (
            "webhook: {url: 'http://h', headers: {'A B': §a}}",
            "not a header's name",
        ),
        (
            "webhook: {url: 'http://h', body: a, batch: §true}",
            "one event",
        ),
        (
            "webhook: {url: 'http://h', body: 'a {{ x | §lable }}'}",
            "no filter `lable`",
        ),
        (
            "webhook: {url: 'http://h', body: 'mesage {{ §mesage }}'}",
            "did you mean `message`?",
        ),
        (
            "webhook: {url: 'http://h', headers: {A: '{{ values.§t }}'}}",
            "has `values.t`",
        ),
        (
            r#"webhook: {url: 'http://h', body: §'{"a": {{ message }}}'}"#,
            "this is not JSON",
        ),
        (
            r#"webhook: {url: 'http://h', body: §'{"a": {{ x | label }}}'}"#,
            "this is not JSON",
        ),
        (
            "mqtt: {url: 'mqtt://b', topic: 'a/{{ §valve }}'}",
            "the variables are `x`, `t`",
        ),
        ("mqtt: {url: 'mqtt://b', topic: §'{{ x }}/#'}", "has no `+`"),
        (
            "mqtt: {url: 'mqtt://b', topic: a, payload: §'OFF'}",
            "warning: the same message",
        ),
    ] {
        check_sink(sink, &[expected]);
    }
    let sinks = "  sinks: [{webhook: {url: 'http://h', body: '{{ §node }}'}}]";
    check(&(both().replace("?x", "?node") + sinks), &["both a field"]);
}

#[test]
fn a_topologys_sinks_follow_each_rules_own_and_must_fit_each_rule() {
    let with = |sink: &str| edited(&[("  nodes:", &format!("  sinks: [{{{sink}}}]\n  nodes:"))]);
    let text = with("ntfy: {url: 'http://n/t', minSeverity: warning}") + SINK;
    let loaded = load_bytes(text.as_bytes());
    let [own, shared] = &loaded.systems[0].1.rules[0].sinks[..] else {
        panic!("{loaded:?}")
    };
    assert_eq!([own.kind.name(), shared.kind.name()], ["webhook", "ntfy"]);
    assert_eq!(shared.filter.severities, ["warning", "critical"]);

    let hook = |body: &str| with(&format!("webhook: {{url: 'http://h', body: '{body}'}}"));
    check(&hook(r#"{{ x }} {{ values.room | default("") }}"#), &[]);
    check(&hook("{{ 1 + §}}"), &["syntax error"]);
    check(
        &hook("{{ room }}").replace("topology: plant", "topology: §plant"),
        &["the Topology's spec.sinks[0].webhook.body reads `room`"],
    );
}
