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
    check(
        &source(broker, "mqtt: {topic: t, value: §a.b}"),
        &["try `/a/b`"],
    );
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
    ] {
        let loaded = load_bytes((both() + &rest).as_bytes());
        let shown: String = loaded.diagnostics.iter().map(ToString::to_string).collect();
        assert!(shown.contains("error") && !shown.contains("hush"), "{shown}");
    }
}
