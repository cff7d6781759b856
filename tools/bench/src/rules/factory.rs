//! Generates a factory whose rooms have five sensors each: presence, luminosity, and the activity
//! of three machines.

use std::fmt::Write;

use serde_json::{Value, json};

pub const NAMESPACE: &str = "https://example.org/factory#";
const MACHINES_PER_ROOM: usize = 3;
pub const SENSORS_PER_ROOM: usize = 2 + MACHINES_PER_ROOM;
/// This keeps each ConfigMap under its limit of 1 MiB.
const ROOMS_PER_CONFIG_MAP: usize = 4000;

pub struct Sensor {
    pub feature: String,
    pub property: &'static str,
}

impl Sensor {
    pub fn name(&self) -> String {
        format!("{}-{}", self.feature, self.property)
    }

    pub fn is_number(&self) -> bool {
        self.property == "luminosity"
    }
}

#[derive(Clone, Copy)]
pub struct Reading {
    pub millis: i64,
    pub sensor: usize,
    /// The value is an integer, so that a sum does not depend on the order of its terms. For a
    /// boolean sensor, an odd value means true.
    pub value: u16,
}

impl Reading {
    pub fn is_true(self) -> bool {
        self.value % 2 == 1
    }
}

#[derive(Clone)]
pub struct Rule {
    /// A query whose template is one triple, `SUBJECT a CLASS`.
    pub construct: String,
    pub window_millis: Option<i64>,
    /// Further fields of the spec, with their values.
    pub fields: &'static [(&'static str, &'static str)],
}

pub struct Factory {
    pub room_count: usize,
    pub sensors: Vec<Sensor>,
    /// Each rule reads only the conclusions of the rules before it.
    pub rules: Vec<Rule>,
    /// The sensors from this index on send only their initial reading.
    pub active_sensor_count: usize,
}

fn machines(room: usize) -> impl Iterator<Item = String> {
    (0..MACHINES_PER_ROOM).map(move |number| format!("room{room}machine{number}"))
}

fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

impl Factory {
    pub fn new(sensor_count: usize, rules: Vec<Rule>) -> Self {
        let room_count = sensor_count / SENSORS_PER_ROOM;
        let sensors_in = |room| {
            let own = ["presence", "luminosity"].map(|property| (format!("room{room}"), property));
            own.into_iter()
                .chain(machines(room).map(|machine| (machine, "activity")))
                .map(|(feature, property)| Sensor { feature, property })
        };
        Factory {
            room_count,
            sensors: (0..room_count).flat_map(sensors_in).collect(),
            rules,
            active_sensor_count: room_count * SENSORS_PER_ROOM,
        }
    }

    fn context_of(rooms: impl Iterator<Item = usize>) -> String {
        let mut turtle = format!("@prefix f: <{NAMESPACE}> .\n");
        for room in rooms {
            let _ = writeln!(turtle, "f:room{room} a f:Location .");
            for machine in machines(room) {
                let _ = writeln!(
                    turtle,
                    "f:{machine} a f:Machine ; f:locatedIn f:room{room} ."
                );
            }
        }
        turtle
    }

    pub fn context(&self) -> String {
        Factory::context_of(0..self.room_count)
    }

    /// Returns manifests for a tree of one node, `gateway`.
    pub fn manifests(&self) -> String {
        let (mut objects, mut sources) = (Vec::new(), Vec::new());
        for first in (0..self.room_count).step_by(ROOMS_PER_CONFIG_MAP) {
            let turtle = Factory::context_of((first..self.room_count).take(ROOMS_PER_CONFIG_MAP));
            let name = json!({"name": format!("rooms-{first}")});
            objects.push(json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": name, "data": {"ttl": turtle}}));
            sources.push(name);
        }
        let sensors = self.sensors.iter().map(|sensor| {
            json!({
                "name": sensor.name(),
                "feature": format!("f:{}", sensor.feature),
                "property": format!("f:{}", sensor.property),
                "type": if sensor.is_number() { "number" } else { "boolean" },
            })
        });
        let nodes = json!([{"name": "gateway", "sensors": sensors.collect::<Value>()}]);
        let spec = json!({"prefixes": {"f": NAMESPACE}, "contextFrom": sources, "nodes": nodes});
        objects.push(object("Topology", "factory", spec));
        for (number, rule) in self.rules.iter().enumerate() {
            let mut spec = json!({"topology": "factory", "construct": rule.construct});
            if let Some(millis) = rule.window_millis {
                spec["window"] = format!("{millis}ms").into();
            }
            for (name, value) in rule.fields {
                spec[name] = (*value).into();
            }
            objects.push(object("Rule", &format!("rule-{number}"), spec));
        }
        let documents: Vec<_> = objects.iter().map(|object| format!("{object:#}")).collect();
        documents.join("\n---\n")
    }

    /// Returns one reading of each sensor at time 0, and then `count` readings of random sensors, a
    /// millisecond apart.
    pub fn readings(&self, count: usize) -> Vec<Reading> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut reading = |millis, sensor: Option<usize>| Reading {
            millis,
            sensor: sensor.unwrap_or_else(|| rng.usize(..self.active_sensor_count)),
            value: rng.u16(..1000),
        };
        let firsts = (0..self.sensors.len()).map(|sensor| (0, Some(sensor)));
        let rest = (1..).take(count).map(|millis| (millis, None));
        firsts
            .chain(rest)
            .map(|(millis, sensor)| reading(millis, sensor))
            .collect()
    }
}
