//! Small values for the unit tests of a node's parts.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Assignment, Conclusion, ConclusionKey, Context, Delivery, Language, Reading, RuleSource,
    Sensor, Time, Value, ValueType,
};

use crate::placement::{RuleBook, Transit};
use crate::{Announcement, Downstream, NodeConfig, RuleSpec, SensorIndex, Strategy, Up};

pub fn at(seconds: i64) -> Time {
    Time::from_micros(seconds * 1_000_000)
}

/// A sensor of the temperature of a room that has the sensor's name.
pub fn sensor(name: &str) -> Arc<Sensor> {
    Arc::new(Sensor {
        name: name.into(),
        feature: Value::iri(format!("urn:test:{name}")),
        property: Value::iri("urn:test:temperature"),
        value_type: ValueType::Number,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    })
}

pub fn reading(sensor: &str, value: f64, seconds: i64) -> Reading {
    Reading {
        sensor: sensor.into(),
        time: at(seconds),
        value: Value::Double(value),
    }
}

/// A node named `node`, on revision 1, with a link timeout of 30 s. Under a parent, the root is
/// named `root`.
pub fn config(parent: Option<&str>, children: &[&str], sensors: &[&str]) -> NodeConfig {
    NodeConfig {
        name: "node".into(),
        parent: parent.map(Into::into),
        children: children.iter().map(|name| (*name).into()).collect(),
        root: parent.map_or("node", |_| "root").into(),
        max_rules: None,
        revision: 1,
        context: Arc::new(Context::default()),
        sensors: sensors.iter().map(|name| sensor(name)).collect(),
        recorded_as: Default::default(),
        discoverable: Vec::new(),
        link_timeout: Duration::from_secs(30),
        failover: None,
        max_load_percent: None,
        sources: Vec::new(),
        exported_sensors: Default::default(),
    }
}

/// Nodes that are each the only child of the one before, with failover after 10 s.
pub fn chain(names: &[&str]) -> Vec<NodeConfig> {
    let node = |at: usize| NodeConfig {
        name: names[at].into(),
        root: names[0].into(),
        ..config(
            at.checked_sub(1).map(|above| names[above]),
            names.get(at + 1..at + 2).unwrap_or_default(),
            &[],
        )
    };
    let mut nodes = Vec::from_iter((0..names.len()).map(node));
    crate::Failover::enable(&mut nodes, Duration::from_secs(10));
    nodes
}

/// The rule `hot`, which has a group for each room, and holds above 30 degrees.
pub fn rule() -> RuleSpec {
    let text = "CONSTRUCT { ?room a <urn:test:Hot> } WHERE { ?room <urn:test:temperature> ?t FILTER(?t > 30) }";
    RuleSpec {
        source: RuleSource {
            name: "hot".into(),
            version: 1,
            language: Language::Sparql,
            text: text.to_owned(),
            prefixes: Arc::default(),
            hold_for: Duration::ZERO,
            alarm: Default::default(),
            window: None,
        },
        strategy: Strategy::Complete,
        delivery: Delivery::Direct,
        sinks: Vec::new(),
    }
}

/// The groups of `rule` for these sensors.
pub fn assignment(sensors: &[&str]) -> Assignment {
    let (config, mut book) = (config(None, &[], sensors), RuleBook::default());
    book.replace(vec![rule()]);
    let index = SensorIndex::of(&config);
    book.analyze(&config, &index).get("hot").unwrap().clone()
}

/// The conclusion of `rule` for a room, raised at `seconds`.
pub fn conclusion(room: &str, seconds: i64) -> Arc<Conclusion> {
    Arc::new(Conclusion {
        key: ConclusionKey(room.bytes().map(u128::from).sum()),
        rule: "hot".into(),
        version: 1,
        node: "child".into(),
        since: at(seconds),
        is_raised: true,
        annotations: None,
        status: None,
        values: vec![("room".into(), sensor(room).feature.clone())],
        triples: Vec::new(),
    })
}

/// The children of `config`, none of which has connected.
pub fn downstream(config: &NodeConfig) -> Downstream {
    let mut downstream = Downstream::default();
    downstream.configure(config, &Default::default(), &mut Transit::default(), at(0));
    downstream
}

/// Makes a child open a session with no groups, and announce its sensors.
pub fn join(downstream: &mut Downstream, name: &str, revision: u64, sensors: &[&str]) {
    let child = downstream.child_mut(name).unwrap();
    child.greet(&Default::default(), 1, &Default::default());
    let sync = Up::Sync {
        assignments: Vec::new(),
        raised: Vec::new(),
    };
    let announce = Up::Announce(Announcement {
        revision,
        is_complete: true,
        sensors: sensors.iter().map(|name| sensor(name)).collect(),
        ..Announcement::default()
    });
    for message in [sync, announce] {
        child.take_message(&message, &mut Transit::default());
    }
}
