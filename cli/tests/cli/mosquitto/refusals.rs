//! Tests that what the broker refuses, and messages that give no readings, are troubles.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::{await_metric, check, run, write_manifests, write_plain, write_sensors};
use crate::broker::Broker;

/// Starts a broker whose dynamic security plugin lets anonymous clients subscribe only to `open`.
fn guarded_broker() -> Broker {
    let found = Command::new("find")
        .args([
            "/usr/lib",
            "-maxdepth",
            "2",
            "-name",
            "mosquitto_dynamic_security.so",
        ])
        .output();
    let found = String::from_utf8(found.unwrap().stdout).unwrap();
    let plugin = found
        .lines()
        .next()
        .expect("this test needs Mosquitto's plugin");
    let rules = tempfile::NamedTempFile::new().unwrap();
    let acls = json!([{"acltype": "subscribeLiteral", "topic": "open", "allow": true}]);
    let content = json!({
        "defaultACLAccess": {"publishClientSend": true, "publishClientReceive": true, "subscribe": false, "unsubscribe": true},
        "roles": [{"rolename": "reader", "acls": acls}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "reader"}]}],
        "anonymousGroup": "all",
    });
    fs::write(&rules, content.to_string()).unwrap();
    let path = rules.path().display();
    Broker::start_with(&format!("plugin {plugin}\nplugin_opt_config_file {path}"))
}

#[test]
#[ignore = "needs mosquitto"]
fn a_denied_subscription_is_a_trouble_and_spares_the_topics_that_it_covers() {
    let broker = guarded_broker();
    let endpoint = json!({"url": format!("mqtt://127.0.0.1:{}", broker.port)});
    write_sensors(&broker, &endpoint, ["open", "+"], json!({}), json!([]));
    let (process, address) = run(&broker);
    process.note_after("sensor b: the broker refuses a subscription to +: not authorized");
    await_metric(&address, "mqtt_sensors_failing", "", 1);
    broker.publish(r#"-t open -q 1 -m {"a":1}"#);
    check(&process, &[1]);
}

#[test]
#[ignore = "needs mosquitto"]
fn denied_events_wait_until_the_broker_allows_them() {
    let acl = tempfile::NamedTempFile::new().unwrap();
    fs::write(&acl, "topic readwrite s\ntopic read alarms\n").unwrap();
    let broker = Broker::start_with(&format!("acl_file {}", acl.path().display()));
    let listen = |arguments: &str| {
        let arguments = format!("-c -i test -q 1 -t alarms {arguments}");
        broker.client("mosquitto_sub", &arguments).output().unwrap()
    };
    assert!(listen("-E").status.success());
    let url = format!("mqtt://127.0.0.1:{}", broker.port);
    let sinks = json!([{"mqtt": {"url": url, "topic": "alarms"}}]);
    write_manifests(&broker, &json!({"url": url}), "s", json!({}), sinks);
    let (process, address) = run(&broker);
    // These are more events than Mosquitto lets a client have in flight.
    broker.publish(r#"-t s -q 1 -m {"a":1} --repeat 30"#);
    process.note_after("the broker refuses the event: not authorized");
    await_metric(&address, "queue_depth", r#"queue="sinks""#, 59);

    fs::write(&acl, "topic readwrite #\n").unwrap();
    broker.reload();
    let published = String::from_utf8(listen("-C 59 -W 60").stdout).unwrap();
    let last: Value = published.lines().last().unwrap().parse().unwrap();
    assert_eq!(last["values"]["sum"], 30);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_sensor_without_readings_is_a_trouble_until_it_has_one() {
    let broker = Broker::start();
    write_plain(&broker, "s");
    let (process, address) = run(&broker);
    let await_unused =
        |label: &str, count| await_metric(&address, "mqtt_messages_unused_total", label, count);
    broker.publish(r#"-t s -q 1 -m {"A":1} --repeat 3"#);
    process.note_after(
        r#"sensor a: its messages give no readings: they have nothing at /a (did you mean "/A"?)"#,
    );
    await_unused(r#"cause="absent""#, 3);

    broker.publish(r#"-t s -q 1 -m {"a":1,"b":nan} --repeat 3"#);
    check(&process, &[1, 2, 3]);
    process.note_after("sensor b: its messages give no readings: the value is nan");
    await_metric(&address, "mqtt_sensors_failing", "", 1);

    broker.publish(r#"-t s -q 1 -m {"b":1}"#);
    broker.publish(r#"-t s -q 1 -m {"a":1} --repeat 50"#);
    broker.publish(r#"-t s -q 1 -m {"a":null}"#);
    await_unused(r#"cause="null""#, 1);
    await_metric(&address, "mqtt_sensors_failing", "", 0);
}
