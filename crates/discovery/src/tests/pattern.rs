use leafward_endpoint::{PatternReading, ReadingType, TopicPattern};
use leafward_protocol::DISCOVERED_MAX_SENSORS;

use super::*;

pub fn radio() -> Discovery {
    let kind = DiscoveryKind::Pattern(TopicPattern {
        topic: "radio/{site}/events".into(),
        captures: [("id".into(), "/id".into())].into(),
        readings: vec![PatternReading {
            value: "/t".into(),
            property: "urn:h:temperature".into(),
            value_type: ReadingType::Number,
            unit: Some("°C".into()),
        }],
    });
    Discovery {
        feature: "urn:h:{site}-{id}".into(),
        ..entry(kind)
    }
}

#[test]
fn a_reading_reveals_its_sensor_which_lasts_as_long_as_its_entry() {
    let mut site = Site::new(&[radio()]);
    let topic = "radio/big shed/events";
    assert_eq!(
        site.send(topic, json!({"id": 41, "t": 3})),
        ["big%20shed-41/temperature=3.0"]
    );
    assert_eq!(site.send(topic, json!({"id": 42, "rain": 3})), NONE);
    site.send(topic, json!({"t": 3}));
    assert_eq!(
        site.troubles(),
        [format!("{topic}: the payload has no id at /id")]
    );

    let max_age = Some(Duration::from_secs(60));
    site.restart(&[Discovery { max_age, ..radio() }]);
    assert_eq!(site.current(), ["big%20shed-41/temperature"]);
    assert_eq!(site.sensors()[0].max_age, max_age);
    assert_eq!(site.facts("big%20shed-41/temperature"), json!(["°C"]));
    site.configure(&[zigbee2mqtt::bridge()]);
    assert_eq!(site.names(), NONE);
}

#[test]
fn a_forgotten_sensor_returns_with_news_and_not_with_a_repeat() {
    let forget_after = Some(Duration::from_secs(60));
    let mut site = Site::new(&[Discovery {
        forget_after,
        ..radio()
    }]);
    let (topic, payload) = ("radio/a/events", br#"{"id": 1, "t": 3}"#);
    site.deliver(Delivery::Retained, topic, payload);
    site.wait(Duration::from_secs(61));
    site.deliver(Delivery::Repeated, topic, payload);
    assert_eq!(site.names(), NONE);
    assert_eq!(
        site.deliver(Delivery::Live, topic, payload),
        ["a-1/temperature=3.0"]
    );
}

#[test]
fn a_flood_of_names_is_one_trouble_and_known_sensors_go_on() {
    let mut site = Site::new(&[radio()]);
    let take = |id: usize, discoverer: &mut Discoverer, node: &mut Node, time| {
        let payload = json!({"id": id, "t": 3}).to_string().into_bytes().into();
        let message = Message {
            topic: "radio/a/events".into(),
            payload,
            time,
            delivery: Delivery::Live,
        };
        discoverer.handle_message(&message, node).readings.len()
    };
    let ids = (0..DISCOVERED_MAX_SENSORS + 500).chain([0]);
    let flood = |node: &mut Node| {
        ids.map(|id| take(id, &mut site.discoverer, node, site.now))
            .sum()
    };
    assert_eq!(
        site.replay.with_node("pi", flood),
        Some(DISCOVERED_MAX_SENSORS + 1)
    );
    let troubles = site.troubles();
    assert!(
        troubles.len() == 1 && troubles[0].starts_with("a-10000/temperature: the node has reached"),
        "{troubles:?}"
    );
}
