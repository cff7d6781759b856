//! Builds a sample node and sample rules, for unit tests that need no socket.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use leafward_client::Upstream;
use leafward_engine::{Language, RawValue, RuleSource, Sensor, Value, ValueType};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, Node, NodeConfig, RuleSpec};

use crate::Options;
use crate::driver::NodeDriver;
use crate::intake::{Intake, Item};
use crate::telemetry::Origin;

pub fn sensor(value_type: ValueType) -> Sensor {
    Sensor {
        name: "heat".into(),
        feature: Value::iri("urn:oven"),
        property: Value::iri("urn:heat"),
        value_type,
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    }
}

/// Returns a rule that holds while the heat is over 30.
pub fn rule(name: &str, hold_for: Duration) -> RuleSpec {
    let pattern = "?m <urn:heat> ?t FILTER(?t > 30)";
    let source = RuleSource {
        alarm: Default::default(),
        name: name.into(),
        version: 1,
        language: Language::Sparql,
        text: format!("CONSTRUCT {{ ?m a <urn:{name}> }} WHERE {{ {pattern} }}"),
        prefixes: Arc::default(),
        hold_for,
        window: None,
    };
    RuleSpec {
        source,
        strategy: Default::default(),
        delivery: Default::default(),
        sinks: Vec::new(),
    }
}

/// Returns a driver whose background tasks are not started, so it opens no connection and fires no
/// timer.
pub fn driver() -> Arc<NodeDriver> {
    Arc::new(NodeDriver::new("oven", String::new(), &Options::default()))
}

pub fn node() -> Node {
    Node::new(config(), 1, Default::default())
}

fn config() -> NodeConfig {
    NodeConfig {
        name: "oven".into(),
        parent: None,
        children: Vec::new(),
        root: "oven".into(),
        max_rules: None,
        revision: 1,
        context: Arc::default(),
        sensors: vec![sensor(ValueType::Number).into()],
        recorded_as: Default::default(),
        discoverable: Vec::new(),
        link_timeout: DEFAULT_LINK_TIMEOUT,
        failover: None,
        max_load_percent: None,
        sources: Vec::new(),
        exported_sensors: Default::default(),
    }
}

pub fn configure(driver: &NodeDriver, rules: Vec<RuleSpec>) {
    driver.configure(config(), &Upstream::default()).unwrap();
    driver.set_rules(rules).unwrap();
}

pub fn heat(driver: &Arc<NodeDriver>, value: f64) {
    let items = [Item {
        sensor: "heat",
        value: RawValue::Number(value),
        time: None,
        is_converted: false,
    }];
    let intake = Intake::of(driver.clone());
    let taken = intake.take_from_stream(&items, Origin::now(None));
    taken.now_or_never().unwrap().unwrap();
}
