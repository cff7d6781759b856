//! Tests that each message counts once through outages and crashes, with both versions of MQTT.

use serde_json::json;

use super::relay::{Mode, Relay};
use super::{await_metric, check, next_sum_over, write_manifests, write_sensors};
use crate::broker::Broker;
use crate::process::Process;

struct Site {
    broker: Broker,
    relay: Relay,
    version: &'static str,
}

impl Site {
    /// The sensors `a` and `b` are on the topic `s`.
    fn new(version: &'static str) -> Site {
        let broker = Broker::start_with("allow_duplicate_messages true");
        let relay = Relay::start(broker.port);
        relay.refuse_mqtt_5(version != "5");
        let site = Site {
            broker,
            relay,
            version,
        };
        site.set_topics(["s", "s"]);
        site
    }

    fn set_topics(&self, topics: [&str; 2]) {
        let endpoint = json!({"url": format!("mqtt://127.0.0.1:{}", self.relay.port)});
        write_sensors(&self.broker, &endpoint, topics, json!({}), json!([]));
    }

    fn start(&self) -> (Process, String) {
        let process = Process::start(
            self.broker.folder.path(),
            "run -f m.json -o json --state state",
        );
        let address = process.gateway_address();
        self.await_connection(&address);
        (process, address)
    }

    fn await_connection(&self, address: &str) {
        let label = format!("version=\"{}\"", self.version);
        await_metric(address, "mqtt_connected", &label, 1);
    }

    /// Breaks the connection, publishes `messages`, and waits for the next connection.
    fn outage(&self, address: &str, messages: &[&str]) {
        self.relay.set(Mode::Down);
        await_metric(address, "mqtt_connected", "", 0);
        messages.iter().for_each(|one| self.broker.publish(one));
        self.relay.set(Mode::Up);
        self.await_connection(address);
    }
}

fn await_unused(address: &str, cause: &str, count: u64) {
    await_metric(
        address,
        "mqtt_messages_unused_total",
        &format!("cause=\"{cause}\""),
        count,
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn a_redelivery_is_no_reading_but_a_repeated_payload_is() {
    for site in ["5", "3.1.1"].map(Site::new) {
        let (process, address) = site.start();
        let publish = |value: u32| {
            site.broker
                .publish(&format!(r#"-t s -q 1 -m {{"a":{value}}}"#))
        };
        site.relay.set(Mode::OneWay);
        [1, 1].into_iter().for_each(publish);
        check(&process, &[1, 2]);
        site.outage(&address, &[r#"-t s -q 1 -m {"a":1}"#]);
        publish(10);
        check(&process, &[3, 13]);

        site.relay.set(Mode::OneWay);
        [100, 100].into_iter().for_each(publish);
        check(&process, &[113, 213]);
        drop(process);
        site.relay.set(Mode::Down);
        site.relay.set(Mode::Up);
        [100, 1000].into_iter().for_each(publish);
        assert_eq!(next_sum_over(&site.start().0, 1000), 1313);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_retained_message_counts_only_if_it_has_changed_and_is_the_newest() {
    for site in ["5", "3.1.1"].map(Site::new) {
        let (process, address) = site.start();
        site.broker.publish(r#"-t s -r -m {"a":1}"#);
        site.broker.publish(r#"-t s -r -m {"a":10}"#);
        check(&process, &[1, 11]);
        site.outage(&address, &[r#"-t s -r -m {"a":1}"#]);
        check(&process, &[12]);
        site.outage(&address, &[]);
        await_unused(&address, "retained", 1);
        site.broker.publish(r#"-t s -r -m {"a":1}"#);
        check(&process, &[13]);

        drop(process);
        site.broker.publish(r#"-t s -r -m {"a":10}"#);
        let (process, address) = site.start();
        assert_eq!(next_sum_over(&process, 13), 23);

        site.outage(
            &address,
            &[r#"-t s -r -m {"a":5}"#, r#"-t s -q 1 -m {"a":100}"#],
        );
        await_unused(&address, "retained", 1);
        site.broker.publish(r#"-t s -q 1 -m {"a":1000}"#);
        check(&process, &[123, 1123]);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn overlapping_and_shared_topics_count_once() {
    let cases = [
        ["z/door", "z/+"],
        ["+/door", "z/+"],
        ["$share/g/z/door", "$share/g/z/door"],
        ["$share/g/z/+", "z/door"],
    ];
    for (version, topics) in ["5", "3.1.1"]
        .into_iter()
        .flat_map(|one| cases.map(|topics| (one, topics)))
    {
        let site = Site::new(version);
        site.set_topics(topics);
        let (process, _) = site.start();
        for message in [r#"{"a":1,"b":10}"#, r#"{"a":1,"b":10}"#, r#"{"a":1000}"#] {
            site.broker.publish(&format!("-t z/door -q 1 -m {message}"));
        }
        assert_eq!(next_sum_over(&process, 1000), 1022, "{version}: {topics:?}");
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn a_session_survives_a_change_of_version_and_of_topics() {
    let mut site = Site::new("3.1.1");
    site.set_topics(["z/+", "y"]);
    let (process, _) = site.start();
    site.broker.publish(r#"-t z/door -q 1 -r -m {"a":1}"#);
    check(&process, &[1]);
    drop(process);

    site.broker.publish(r#"-t z/door -q 1 -r -m {"a":10}"#);
    site.version = "5";
    site.relay.refuse_mqtt_5(false);
    site.set_topics(["z/door", "y"]);
    let (process, address) = site.start();
    await_unused(&address, "retained", 1);
    site.broker.publish(r#"-t z/door -q 1 -r -m {"a":100}"#);
    assert_eq!(next_sum_over(&process, 100), 111);
    site.outage(&address, &[r#"-t z/door -r -m {"a":10}"#]);
    check(&process, &[121]);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_long_queue_arrives_whole_and_the_retained_message_that_it_dropped_follows() {
    let broker = Broker::start_with("max_queued_messages 100");
    let relay = Relay::start(broker.port);
    let endpoint = json!({"url": format!("mqtt://127.0.0.1:{}", relay.port)});
    write_manifests(&broker, &endpoint, "s", json!({}), json!([]));
    let site = Site {
        broker,
        relay,
        version: "5",
    };
    let (process, address) = site.start();
    let messages = [
        r#"-t s -q 1 -r -m {"a":1} --repeat 200"#,
        r#"-t s -q 1 -r -m {"a":1000}"#,
    ];
    site.outage(&address, &messages);
    assert_eq!(next_sum_over(&process, 1000), 1100);
}
