//! Tests each convention with a real node.

mod home_assistant;
mod pattern;
mod sparkplug;
mod zigbee2mqtt;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Discovery, DiscoveryKind};
use leafward_engine::{Sensor, Time};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, Node, NodeConfig, Replay};
use serde_json::{Value as Json, json};

use crate::{Delivery, Discoverer, Message, Outcome, Publication, Weight};

fn entry(kind: DiscoveryKind) -> Discovery {
    Discovery {
        kind,
        feature: "urn:h:{device}".into(),
        property: "urn:h:{field}".into(),
        max_age: None,
        confined_to: None,
        forget_after: None,
    }
}

/// A node with its discovery, and the rows that an agent would have stored.
struct Site {
    replay: Replay,
    discoverer: Discoverer,
    rows: BTreeMap<Arc<str>, Option<Vec<u8>>>,
    now: Time,
    publications: Vec<Publication>,
}

impl Site {
    fn new(entries: &[Discovery]) -> Self {
        let config = NodeConfig {
            name: "pi".into(),
            parent: None,
            children: Vec::new(),
            root: "pi".into(),
            max_rules: None,
            revision: 1,
            context: Arc::default(),
            sensors: Vec::new(),
            discoverable: Vec::new(),
            recorded_as: BTreeMap::new(),
            link_timeout: DEFAULT_LINK_TIMEOUT,
            failover: None,
            max_load_percent: None,
            sources: Vec::new(),
            exported_sensors: Default::default(),
        };
        let now = Time::from_seconds(1_800_000_000);
        let mut site = Site {
            replay: Replay::new(&[config], Vec::new(), now),
            discoverer: Discoverer::default(),
            rows: BTreeMap::new(),
            now,
            publications: Vec::new(),
        };
        site.configure(entries);
        site
    }

    /// Makes one step, lets 10 ms pass, and returns the step's readings as `NAME=JSON`.
    fn step(
        &mut self,
        act: impl FnOnce(&mut Discoverer, &mut Node, Time) -> Outcome,
    ) -> Vec<String> {
        let outcome = self
            .replay
            .with_node("pi", |node| act(&mut self.discoverer, node, self.now));
        let outcome = outcome.unwrap();
        self.replay.step(self.now, &[]).unwrap();
        self.wait(Duration::from_millis(10));
        self.rows.extend(self.discoverer.begin_commit(false));
        self.publications.extend(outcome.publications);
        let readings = outcome.readings.iter();
        readings
            .map(|one| format!("{}={}", one.sensor, json!(one.value)))
            .collect()
    }

    fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        self.replay.catch_up(self.now).unwrap();
    }

    fn configure(&mut self, entries: &[Discovery]) {
        self.discoverer.configure(entries);
        self.step(Discoverer::reconcile);
    }

    /// The node keeps its state, as it would from its disk.
    fn restart(&mut self, entries: &[Discovery]) {
        self.discoverer = Discoverer::default();
        for (topic, payload) in &self.rows {
            payload
                .iter()
                .for_each(|payload| self.discoverer.restore(topic, payload));
        }
        self.configure(entries);
    }

    fn deliver(&mut self, delivery: Delivery, topic: &str, payload: &[u8]) -> Vec<String> {
        let (topic, payload, time) = (topic.into(), payload.into(), self.now);
        let message = Message {
            topic,
            payload,
            time,
            delivery,
        };
        let mut readings =
            self.step(|discoverer, node, _| discoverer.handle_message(&message, node));
        while self.discoverer.has_revisit() {
            readings
                .extend(self.step(|discoverer, node, now| discoverer.revisit(node, now).unwrap()));
        }
        readings
    }

    fn send(&mut self, topic: &str, payload: impl ToString) -> Vec<String> {
        self.deliver(Delivery::Live, topic, payload.to_string().as_bytes())
    }

    fn sensors(&mut self) -> Vec<Arc<Sensor>> {
        let list = |node: &mut Node| node.discovered_sensors().cloned().collect();
        self.replay.with_node("pi", list).unwrap()
    }

    fn names(&mut self) -> Vec<String> {
        self.sensors()
            .iter()
            .map(|one| one.name.to_string())
            .collect()
    }

    /// Returns the objects of a sensor's facts that are not IRIs.
    fn facts(&mut self, name: &str) -> Json {
        let sensor = self
            .sensors()
            .into_iter()
            .find(|one| &*one.name == name)
            .unwrap();
        let objects = sensor.facts.iter().map(|[_, _, object]| object);
        json!(Vec::from_iter(
            objects.filter(|object| object.as_iri().is_none())
        ))
    }

    /// Returns the sensors whose last reading has not been ended.
    fn current(&mut self) -> Vec<String> {
        let mut names = self.names();
        names.retain(|name| {
            let latest = self
                .replay
                .with_node("pi", |node| node.latest_reading(&name.as_str().into()));
            latest.flatten().is_some_and(|latest| !latest.is_end())
        });
        names
    }

    fn troubles(&self) -> Vec<String> {
        let troubles = self
            .discoverer
            .problems()
            .filter(|one| one.weight != Weight::Remark);
        troubles
            .map(|one| format!("{}: {}", one.subject, one.cause))
            .collect()
    }
}

const NONE: [&str; 0] = [];

#[test]
fn no_damaged_message_causes_a_panic() {
    let entries = [
        zigbee2mqtt::bridge(),
        home_assistant::assistant(),
        sparkplug::plant(true),
        pattern::radio(),
    ];
    let state =
        br#"{"id": 7, "temperature": 21.5, "t": 1, "state": "ON", "color": {"x": 1}}"#.to_vec();
    let samples = [
        (
            "z/bridge/devices",
            zigbee2mqtt::devices(&["lamp"]).to_string().into_bytes(),
        ),
        (
            "ha/device/box/config",
            home_assistant::whole_device().to_string().into_bytes(),
        ),
        ("spBv1.0/g/DBIRTH/edge/press", sparkplug::device_birth(1)),
        ("spBv1.0/g/DDATA/edge/press", sparkplug::device_birth(2)),
        ("z/lamp", state.clone()),
        ("box/state", state.clone()),
        ("radio/attic/events", state),
    ];
    for (topic, sample) in &samples {
        let mut site = Site::new(&entries);
        for (topic, payload) in &samples {
            site.deliver(Delivery::Live, topic, payload);
        }
        let inputs = leafward_mutation::damaged(&[sample], "null|[]|{}|-1e400|{{|#");
        let troubled = leafward_mutation::check(150, inputs, |input| {
            site.deliver(Delivery::Live, topic, &input.0);
            !site.troubles().is_empty()
        });
        assert!(troubled > 0.0, "{topic}");
    }
}
