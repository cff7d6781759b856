//! Rooms of five sensors each: presence, luminosity, and the activity of three machines.

use std::fmt::Write;
use std::sync::Arc;

use anyhow::anyhow;
use leafward_engine::{Context, Prefixes, Reading, Sensor, Time, Value, ValueType};

pub const NAMESPACE: &str = "https://example.org/factory#";
const MACHINES_PER_ROOM: usize = 3;

/// The paper's R1: someone is in a dark room where a machine is running.
pub const RULE: &str = "CONSTRUCT { ?machine a f:LowMachineVisibility } WHERE {
    ?room a f:Location ; f:presence true ; f:luminosity ?lux . FILTER(?lux < 300)
    ?machine a f:Machine ; f:locatedIn ?room ; f:activity true }";

pub struct Factory {
    pub context: Arc<Context>,
    pub sensors: Vec<Arc<Sensor>>,
    /// One for each sensor.
    pub first_readings: Vec<Reading>,
}

impl Factory {
    pub fn new(sensor_count: usize) -> anyhow::Result<Self> {
        let mut turtle = String::new();
        let mut sensors = Vec::new();
        let mut add_sensor = |feature: &str, property: &str, value_type| {
            sensors.push(Arc::new(Sensor {
                name: format!("{feature}-{property}").into(),
                feature: Value::iri(format!("{NAMESPACE}{feature}")),
                property: Value::iri(format!("{NAMESPACE}{property}")),
                value_type,
                max_age: None,
                missing: Vec::new(),
                confined_to: None,
            }));
        };
        for room in
            (0..sensor_count / (2 + MACHINES_PER_ROOM)).map(|number| format!("room{number}"))
        {
            writeln!(turtle, "f:{room} a f:Location .")?;
            add_sensor(&room, "presence", ValueType::Boolean);
            add_sensor(&room, "luminosity", ValueType::Number);
            for machine in (0..MACHINES_PER_ROOM).map(|number| format!("{room}machine{number}")) {
                writeln!(turtle, "f:{machine} a f:Machine ; f:locatedIn f:{room} .")?;
                add_sensor(&machine, "activity", ValueType::Boolean);
            }
        }
        let prefixes = Prefixes::from([("f".to_owned(), NAMESPACE.to_owned())]);
        let context =
            Context::parse(vec![turtle], prefixes).map_err(|errors| anyhow!("{errors:?}"))?;
        let mut rng = fastrand::Rng::with_seed(1);
        let first_readings = sensors
            .iter()
            .map(|sensor| random_reading(&mut rng, sensor, 0))
            .collect();
        Ok(Factory {
            context: Arc::new(context),
            sensors,
            first_readings,
        })
    }

    /// Each from a random sensor, a millisecond after the one before.
    pub fn readings(&self, count: usize) -> Vec<Reading> {
        let mut rng = fastrand::Rng::with_seed(2);
        let reading = |millis| {
            let sensor = &self.sensors[rng.usize(..self.sensors.len())];
            random_reading(&mut rng, sensor, millis)
        };
        (1..).take(count).map(reading).collect()
    }
}

fn random_reading(rng: &mut fastrand::Rng, sensor: &Sensor, millis: i64) -> Reading {
    let value = match sensor.value_type {
        ValueType::Boolean => Value::Boolean(rng.bool()),
        _ => Value::Double(f64::from(rng.u32(..10_000)) / 10.0),
    };
    Reading {
        sensor: sensor.name.clone(),
        time: Time::from_micros(millis * 1000),
        value,
    }
}
