//! Validates a Scenario's workload, and assigns each selected sensor to one entry.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_api::limits::{CHOICES_MAX, EVERY_MIN_MICROS, WORKLOADS_MAX};
use leafward_api::scenario::{NormalSpec, WalkSpec, WorkloadSpec};
use leafward_api::{FieldError, FieldPath, NumberText, did_you_mean, quoted};
use leafward_engine::{RawValue, Sensor, Value, ValueType};
use serde_json::Value as Json;

use super::index::TopologyIndex;
use super::recording::{self, RecordingSources};
use crate::scenario::{Arrivals, Values, Workload};
use crate::validate::{Errors, terms};

/// The size of a number in `normal` or `walk`, which keeps every sum of steps finite.
const MAGNITUDE_MAX: f64 = 1e15;
const TYPES: [(ValueType, &str); 4] = [
    (ValueType::Number, "number"),
    (ValueType::Integer, "integer"),
    (ValueType::Boolean, "boolean"),
    (ValueType::String, "string"),
];

pub(super) fn read(
    entries: &[WorkloadSpec],
    lookup: &TopologyIndex<'_>,
    sources: &RecordingSources<'_>,
    errors: &mut Errors,
) -> Vec<Workload> {
    let list_path = FieldPath::in_spec("workload");
    if entries.is_empty() {
        let advice = "add `{property: PROPERTY, every: 2s, uniform: [0, 10]}`";
        errors.advise(list_path.clone(), "the workload is empty", advice);
    }
    if !errors.within(&list_path, entries.len(), WORKLOADS_MAX, "entries") {
        return Vec::new();
    }
    let mut workloads = Vec::new();
    let mut taken = HashSet::new();
    // The entries are read in reverse, because the last entry that selects a sensor applies to it.
    for (index, entry) in entries.iter().enumerate().rev() {
        if errors.is_full() {
            break;
        }
        let path = list_path.index(index);
        let selectors = [
            ("property", entry.property.is_some()),
            ("sensor", entry.sensor.is_some()),
            ("recording", entry.recording.is_some()),
        ];
        if !errors.exactly_one(&path, &selectors) {
            continue;
        }
        refuse_inapplicable_fields(entry, &path, errors);
        if let Some(file) = &entry.recording {
            let recording = recording::read(file, entry, sources, &path, errors);
            workloads.extend(recording.map(Workload::Recorded));
            continue;
        }
        let mut sensors = errors.ok(select(entry, lookup, &path)).unwrap_or_default();
        sensors.retain(|sensor| taken.insert(sensor.name.clone()));
        workloads.extend(generated(entry, &sensors, &path, errors));
    }
    workloads.reverse();
    workloads
}

fn refuse_inapplicable_fields(entry: &WorkloadSpec, path: &FieldPath, errors: &mut Errors) {
    let of_generated = [
        ("every", entry.every.is_some()),
        ("arrivals", entry.arrivals.is_some()),
        ("uniform", entry.uniform.is_some()),
        ("chance", entry.chance.is_some()),
        ("oneOf", entry.one_of.is_some()),
        ("normal", entry.normal.is_some()),
        ("walk", entry.walk.is_some()),
    ];
    let of_recorded = [
        ("configMap", entry.config_map.is_some()),
        ("speed", entry.speed.is_some()),
        ("timeZone", entry.time_zone.is_some()),
        ("dateOrder", entry.date_order.is_some()),
        ("timeUnit", entry.time_unit.is_some()),
        ("decimalMark", entry.decimal_mark.is_some()),
    ];
    let (inapplicable, home) = match entry.recording {
        Some(_) => (&of_generated[..], "`property` or `sensor`"),
        None => (&of_recorded[..], "`recording`"),
    };
    for (field, _) in inapplicable.iter().filter(|(_, is_given)| *is_given) {
        let message = format!("`{field}` goes only with {home}");
        errors.advise(path.field(field), message, "leave it out");
    }
}

fn select(
    entry: &WorkloadSpec,
    lookup: &TopologyIndex<'_>,
    path: &FieldPath,
) -> Result<Vec<Arc<Sensor>>, FieldError> {
    if let Some(name) = &entry.sensor {
        return Ok(vec![lookup.sensor(name, path.field("sensor"))?.clone()]);
    }
    let (topology, written) = (lookup.topology, entry.property.as_deref().unwrap_or(""));
    let property = Value::iri(terms::expand(written, &topology.prefixes, || {
        path.field("property")
    })?);
    let sensors: Vec<_> = topology
        .sensors()
        .filter(|sensor| sensor.property == property)
        .cloned()
        .collect();
    if sensors.is_empty() {
        let names: BTreeSet<String> = topology
            .sensors()
            .map(|sensor| terms::shorten(&sensor.property, &topology.prefixes))
            .collect();
        let message = format!("no sensor has the property {}", quoted(written));
        let suggestion = did_you_mean(written, "properties", names.iter().map(String::as_str));
        return Err(FieldError::new(path.field("property"), message).suggest(suggestion));
    }
    Ok(sensors)
}

/// Returns one workload for each value type among the sensors.
fn generated(
    entry: &WorkloadSpec,
    sensors: &[Arc<Sensor>],
    path: &FieldPath,
    errors: &mut Errors,
) -> Vec<Workload> {
    let every = errors.ok(period(entry, path));
    let arrivals = errors.ok(arrivals(entry, path)).unwrap_or_default();
    let kinds = [
        ("uniform", entry.uniform.is_some()),
        ("chance", entry.chance.is_some()),
        ("oneOf", entry.one_of.is_some()),
        ("normal", entry.normal.is_some()),
        ("walk", entry.walk.is_some()),
    ];
    if !errors.exactly_one(path, &kinds) {
        return Vec::new();
    }
    let mut workloads = Vec::new();
    for (value_type, type_name) in TYPES {
        let sensors: Vec<_> = sensors
            .iter()
            .filter(|sensor| sensor.value_type == value_type)
            .cloned()
            .collect();
        let values = sensors
            .first()
            .map(|first| values(entry, first, type_name, path));
        if let (Some(values), Some(every)) = (values.and_then(|found| errors.ok(found)), every) {
            workloads.push(Workload::Generated {
                sensors,
                every,
                arrivals,
                values,
            });
        }
    }
    workloads
}

fn period(entry: &WorkloadSpec, path: &FieldPath) -> Result<Duration, FieldError> {
    let Some(text) = &entry.every else {
        return Err(FieldError::new(path.clone(), "`every` is missing")
            .suggest("say how often a reading is sent, as in `every: 2s`"));
    };
    let every = text.parse(path.field("every"))?;
    let least = Duration::from_micros(EVERY_MIN_MICROS);
    if every < least {
        let least_ms = least.as_secs_f64() * 1e3;
        let message = format!("{} is under the limit of {least_ms}ms", quoted(&text.0));
        return Err(FieldError::new(path.field("every"), message));
    }
    Ok(every)
}

fn arrivals(entry: &WorkloadSpec, path: &FieldPath) -> Result<Arrivals, FieldError> {
    match entry.arrivals.as_deref() {
        None | Some("periodic") => Ok(Arrivals::Periodic),
        Some("poisson") => Ok(Arrivals::Poisson),
        Some(other) => {
            let message = format!("unknown value {}", quoted(other));
            let advice = did_you_mean(other, "choices", ["periodic", "poisson"]);
            Err(FieldError::new(path.field("arrivals"), message).suggest(advice))
        }
    }
}

fn number(text: &NumberText, least: f64, path: FieldPath) -> Result<f64, FieldError> {
    let number = text.parse(path.clone())?;
    if !(least..=MAGNITUDE_MAX).contains(&number) {
        let message = format!(
            "{} is not between {least} and {MAGNITUDE_MAX}",
            quoted(&text.0)
        );
        return Err(FieldError::new(path, message));
    }
    Ok(number)
}

fn normal(written: &NormalSpec, path: &FieldPath) -> Result<Values, FieldError> {
    Ok(Values::Normal {
        mean: number(&written.mean, -MAGNITUDE_MAX, path.field("mean"))?,
        stddev: number(&written.stddev, 0.0, path.field("stddev"))?,
    })
}

fn walk(written: &WalkSpec, path: &FieldPath) -> Result<Values, FieldError> {
    let bound = |text: &Option<NumberText>, field, open: f64| match text {
        Some(text) => number(text, -MAGNITUDE_MAX, path.field(field)),
        None => Ok(open),
    };
    let start = number(&written.start, -MAGNITUDE_MAX, path.field("start"))?;
    let step = number(&written.step, 0.0, path.field("step"))?;
    let low = bound(&written.min, "min", f64::NEG_INFINITY)?;
    let high = bound(&written.max, "max", f64::INFINITY)?;
    if low >= high {
        return Err(FieldError::new(
            path.field("max"),
            "`max` is not above `min`",
        ));
    }
    if !(low..=high).contains(&start) {
        let message = "the walk would start outside `min` and `max`";
        return Err(FieldError::new(path.field("start"), message));
    }
    Ok(Values::Walk {
        start,
        step,
        low,
        high,
    })
}

fn values(
    entry: &WorkloadSpec,
    sensor: &Sensor,
    type_name: &str,
    path: &FieldPath,
) -> Result<Values, FieldError> {
    let mismatch = |field: &str, suggestion: &str| {
        let name = quoted(&sensor.name);
        let message = format!("`{field}` does not suit {name}, whose type is {type_name}");
        Err(FieldError::new(path.field(field), message).suggest(suggestion))
    };
    let is_numeric = matches!(sensor.value_type, ValueType::Number | ValueType::Integer);
    let advice = "use `chance` for a boolean, and `oneOf` for a string";
    match (&entry.normal, &entry.walk) {
        (Some(written), _) if is_numeric => return normal(written, &path.field("normal")),
        (_, Some(written)) if is_numeric => return walk(written, &path.field("walk")),
        (Some(_), _) => return mismatch("normal", advice),
        (_, Some(_)) => return mismatch("walk", advice),
        (None, None) => {}
    }
    match (entry.uniform.as_deref(), entry.chance, sensor.value_type) {
        (Some(_), _, ValueType::Boolean) => mismatch("uniform", "use `chance: 0.5`"),
        (Some(_), _, ValueType::String) => mismatch("uniform", "list its values with `oneOf`"),
        (Some(&[low, high]), _, value_type) if low <= high && (high - low).is_finite() => {
            if value_type == ValueType::Integer && low.ceil() > high {
                mismatch("uniform", "give a range that holds a whole number")
            } else {
                Ok(Values::Uniform { low, high })
            }
        }
        (Some(_), ..) => Err(
            FieldError::new(path.field("uniform"), "this is not a range")
                .suggest("give two numbers, the lower first, as in `[0, 10]`"),
        ),
        (_, Some(_), ValueType::String) => mismatch("chance", "list its values with `oneOf`"),
        (_, Some(chance), _) if (0.0..=1.0).contains(&chance) => Ok(Values::Chance(chance)),
        (_, Some(chance), _) => {
            let message = format!("{chance} is not between 0 and 1");
            Err(FieldError::new(path.field("chance"), message).suggest("write 0.5 for 50%"))
        }
        (None, None, _) => {
            let written = entry.one_of.as_deref().unwrap_or_default();
            choices(written, sensor, &path.field("oneOf")).map(Values::OneOf)
        }
    }
}

fn choices(written: &[Json], sensor: &Sensor, path: &FieldPath) -> Result<Vec<Value>, FieldError> {
    if !(1..=CHOICES_MAX).contains(&written.len()) {
        let message = format!("the list takes 1 to {CHOICES_MAX} values");
        return Err(FieldError::new(path.clone(), message));
    }
    // The sensor represents all sensors of its type, so its own settings must not apply.
    let sensor = Sensor {
        missing: Vec::new(),
        decoding: None,
        ..sensor.clone()
    };
    let convert = |(index, value): (usize, &Json)| {
        let text = leafward_api::text_of(value.clone());
        let is_scalar = value.is_string() || value.is_number() || value.is_boolean();
        let message = match sensor.convert(RawValue::Text(&text)) {
            Ok(Some(value)) if is_scalar => return Ok(value),
            Ok(_) => "this value is not a valid reading".to_owned(),
            Err(error) => format!("for sensor {}, {error}", quoted(&sensor.name)),
        };
        Err(FieldError::new(path.index(index), message))
    };
    written.iter().enumerate().map(convert).collect()
}
