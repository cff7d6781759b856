//! Builds topologies, rules and readings for the tests, and formats their results.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use leafward_engine::{
    Context, Delivery, Event, Language, Prefixes, Reading, RuleSource, Sensor, Time, Value,
    ValueType,
};
use leafward_protocol::{
    DEFAULT_LINK_TIMEOUT, Failover, NodeConfig, Replay, Report, RuleSpec, Strategy,
};

pub const NAMESPACE: &str = "urn:test:";
pub const ZONES: [&str; 2] = ["z0", "z1"];
pub const ROOMS: [&str; 3] = ["r0", "r1", "r2"];
pub const MACHINES: [&str; 3] = ["m0", "m1", "m2"];

pub fn iri(local: &str) -> Value {
    Value::iri(format!("{NAMESPACE}{local}"))
}

pub fn prefixes() -> Prefixes {
    [(String::new(), NAMESPACE.to_owned())].into()
}

pub fn shacl_rule(name: &str, turtle: &str) -> RuleSpec {
    let mut spec = rule(name, "", "");
    (spec.source.language, spec.source.text) = (Language::Shacl, turtle.to_owned());
    spec
}

/// Returns `RULE@NODE` for each node that runs each rule, sorted.
pub fn placement(report: &Report) -> Vec<String> {
    let running = report.nodes.iter().flat_map(|node| {
        node.rules
            .iter()
            .map(|rule| format!("{}@{}", rule.name, node.name))
    });
    let mut running: Vec<String> = running.collect();
    running.sort();
    running
}

pub fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The property sets the sensor's type: `n` is an integer, `on` a boolean, and any other a number.
pub fn sensor(name: &str, feature: &str, property: &str) -> Sensor {
    Sensor {
        name: name.into(),
        feature: iri(feature),
        property: iri(property),
        value_type: match property {
            "n" => ValueType::Integer,
            "on" => ValueType::Boolean,
            _ => ValueType::Number,
        },
        max_age: None,
        missing: Vec::new(),
        confined_to: None,
        facts: Vec::new(),
        decoding: None,
    }
}

pub fn rule(name: &str, template: &str, body: &str) -> RuleSpec {
    let source = RuleSource {
        name: name.into(),
        version: 1,
        language: Language::Sparql,
        text: format!("CONSTRUCT {{ {template} }} WHERE {{ {body} }}"),
        prefixes: Arc::new(prefixes()),
        hold_for: Duration::ZERO,
        alarm: Default::default(),
        window: None,
    };
    RuleSpec {
        source,
        strategy: Strategy::Complete,
        delivery: Delivery::Direct,
        sinks: Vec::new(),
    }
}

/// A topology: the tree, its sensors, and the context that all nodes share.
#[derive(Clone, Debug)]
pub struct World {
    /// Each node's parent. Node 0 is the root, and a parent's number is lower than its children's.
    pub parents: Vec<Option<usize>>,
    /// Each sensor, after the number of its node.
    pub sensors: Vec<(usize, Sensor)>,
    /// The `:in` triples of the context.
    pub containment: Vec<(&'static str, &'static str)>,
    pub more_context: String,
    pub max_rules: BTreeMap<usize, u32>,
    pub revision: u64,
    pub failover_after: Option<Duration>,
    pub max_load_percent: Option<u8>,
}

pub fn node_name(node: usize) -> Arc<str> {
    format!("n{node}").into()
}

pub fn node_number(name: &str) -> usize {
    name[1..].parse().unwrap()
}

impl World {
    /// Returns the node and its ancestors, ending with the root.
    pub fn ancestry(&self, node: usize) -> Vec<usize> {
        std::iter::successors(Some(node), |node| self.parents[*node]).collect()
    }

    /// `parents` lists the parents of the nodes 1, 2 and so on.
    pub fn new(parents: &[usize], sensors: Vec<(usize, Sensor)>, context: &str) -> World {
        let parents = [None]
            .into_iter()
            .chain(parents.iter().copied().map(Some))
            .collect();
        World {
            parents,
            sensors,
            containment: Vec::new(),
            more_context: context.to_owned(),
            max_rules: BTreeMap::new(),
            revision: 1,
            failover_after: None,
            max_load_percent: None,
        }
    }

    pub fn random(rng: &mut Rng) -> World {
        let parents: Vec<usize> = (1..rng.usize(1..9))
            .map(|node| rng.usize(node.saturating_sub(3)..node))
            .collect();
        let mut world = World::new(&parents, Vec::new(), "");
        for room in ROOMS {
            world.containment.push((room, pick(rng, &ZONES)));
            world.more_context += &format!(
                ":{room} a :Room ; :limit {} .\n",
                pick(rng, &["1", "2", "1.5", "2e0"])
            );
        }
        world
            .containment
            .extend(MACHINES.map(|machine| (machine, pick(rng, &ROOMS))));
        if rng.u8(..4) == 0 {
            world.more_context += ":r0 :t 2e0 . :m0 a :C0 .\n";
        }
        (0..rng.usize(6..16)).for_each(|_| world.add_random_sensor(rng));
        world
    }

    pub fn add_random_sensor(&mut self, rng: &mut Rng) {
        let features = [&ROOMS[..], &MACHINES[..], &["stray"]].concat();
        let (feature, name) = (
            pick(rng, &features),
            format!("s{}-{}", self.revision, self.sensors.len()),
        );
        let max_age = (rng.u8(..3) == 0).then(|| seconds(rng.u64(1..6)));
        // A feature's sensors tend to share a node, as in real trees. Otherwise nearly every rule
        // would run on the root.
        let neighbour = self
            .sensors
            .iter()
            .find(|(_, other)| other.feature == iri(feature))
            .filter(|_| rng.u8(..4) > 0);
        let node = neighbour.map_or_else(|| rng.usize(..self.parents.len()), |(node, _)| *node);
        self.sensors.push((
            node,
            Sensor {
                max_age,
                ..sensor(&name, feature, pick(rng, &["t", "t", "n", "on"]))
            },
        ));
    }

    /// Removes every sensor's `maxAge`, for tests in which much time passes between readings.
    pub fn stop_expiry(&mut self) {
        self.sensors
            .iter_mut()
            .for_each(|(_, sensor)| sensor.max_age = None);
    }

    pub fn context(&self) -> String {
        let containment: String = self
            .containment
            .iter()
            .map(|(part, whole)| format!(":{part} :in :{whole} .\n"))
            .collect();
        containment + &self.more_context
    }

    pub fn configs(&self) -> Vec<NodeConfig> {
        let context = Arc::new(Context::parse(vec![self.context()], prefixes()).unwrap());
        let config = |(node, parent): (usize, &Option<usize>)| NodeConfig {
            name: node_name(node),
            parent: parent.map(node_name),
            children: Vec::new(),
            root: node_name(0),
            max_rules: self.max_rules.get(&node).copied(),
            revision: self.revision,
            context: context.clone(),
            sensors: Vec::new(),
            recorded_as: Default::default(),
            discoverable: Vec::new(),
            link_timeout: DEFAULT_LINK_TIMEOUT,
            failover: None,
            max_load_percent: self.max_load_percent,
            sources: Vec::new(),
            exported_sensors: Default::default(),
        };
        let mut configs: Vec<_> = self.parents.iter().enumerate().map(config).collect();
        for (node, parent) in self.parents.iter().enumerate() {
            if let Some(parent) = parent {
                configs[*parent].children.push(node_name(node));
            }
        }
        for (home, sensor) in &self.sensors {
            configs[*home].sensors.push(Arc::new(sensor.clone()));
        }
        if let Some(after) = self.failover_after {
            Failover::enable(&mut configs, after);
        }
        configs
    }

    /// Numbers are multiples of 0.5, so that their sums are exact in any order.
    pub fn random_value(rng: &mut Rng, sensor: &Sensor) -> Value {
        match sensor.value_type {
            ValueType::Integer => Value::Integer(rng.i64(0..4)),
            ValueType::Boolean => Value::Boolean(rng.u8(..3) > 0),
            _ => Value::Double(f64::from(rng.u8(..7)) / 2.0),
        }
    }

    /// Returns readings at whole seconds from 0, in order of time.
    pub fn random_readings(&self, rng: &mut Rng, length_seconds: i64) -> Vec<Reading> {
        let mut readings = Vec::new();
        for second in 0..length_seconds {
            let count = if second == 0 {
                self.sensors.len()
            } else {
                pick(rng, &[0, 0, 1, 2, 5])
            };
            for _ in 0..count {
                let (_, sensor) = pick(rng, &self.sensors);
                readings.push(Reading {
                    value: World::random_value(rng, &sensor),
                    sensor: sensor.name,
                    time: Time::from_seconds(second),
                });
            }
        }
        readings
    }

    pub fn replay(&self, rules: &[RuleSpec], readings: &[Reading]) -> (Replay, Vec<Event>) {
        let mut replay = Replay::new(&self.configs(), rules.to_vec(), Time::default());
        for instant in readings.chunk_by(|a, b| a.time == b.time) {
            replay.step(instant[0].time, instant).unwrap();
        }
        if readings.is_empty() {
            replay.step(Time::default(), &[]).unwrap();
        }
        let events = std::iter::from_fn(|| replay.poll_event()).collect();
        (replay, events)
    }
}

/// Formats a conclusion as `RULE NAME=VALUE …`, with the variables in order of name.
pub fn describe<'a>(rule: &str, values: impl IntoIterator<Item = (&'a str, &'a Value)>) -> String {
    let show = |value: &Value| match (value, value.as_iri()) {
        (Value::Double(number), _) => format!("{:?}", number + 0.0),
        (Value::Integer(number), _) => number.to_string(),
        (_, Some(iri)) => iri.replace(NAMESPACE, ":"),
        _ => value.to_string(),
    };
    let mut pairs: Vec<String> = values
        .into_iter()
        .map(|(name, value)| format!(" {name}={}", show(value)))
        .collect();
    pairs.sort();
    format!("{rule}{}", pairs.concat())
}

pub fn conclusion_text(event: &Event) -> String {
    describe(
        &event.conclusion.rule,
        event
            .conclusion
            .values
            .iter()
            .map(|(name, value)| (&**name, value)),
    )
}

/// Formats an event as `SECONDS raised RULE NAME=VALUE …`.
pub fn event_line(event: &Event) -> String {
    format!(
        "{} {} {}",
        event.time.as_micros() as f64 / 1e6,
        event.kind.as_str(),
        conclusion_text(event)
    )
}
