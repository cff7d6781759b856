//! Parses SenML in JSON (RFC 8428), and resolves each record against its base fields.

use std::fmt;

use leafward_engine::{Time, Value};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value as Json;

use crate::error::{Problem, quoted};
use crate::json;
use crate::json_repair::repair;
use crate::names;
use crate::observations::{LabelledObservation, Observation, ObservationTime};

const VERSION_MAX: f64 = 10.0;
/// By the RFC, smaller times are relative to the present, and larger ones count from 1970.
const ABSOLUTE_FROM_SECONDS: f64 = (1 << 28) as f64;
/// Bounds names and units, because each resolved record has a copy of the base name and base unit.
const NAME_MAX_BYTES: usize = 1024;

type Record = serde_json::Map<String, Json>;

/// The base fields in effect. Each applies from its own record until a later record replaces it.
#[derive(Default)]
struct Bases {
    name: String,
    unit: Option<String>,
    time_seconds: f64,
    value: f64,
    sum: f64,
    /// The error of a record that seems to set the base time under another name.
    unread_time: Option<String>,
}

/// A record with its base fields applied.
pub struct SenmlRecord {
    /// The record's name with the base name, and then without it.
    pub names: Vec<String>,
    pub value: Option<Value>,
    pub time: Time,
    /// Whether the record seems to have its time in a field that SenML does not have.
    pub has_unread_time: bool,
}

/// Parses the payload of a message, such as an MQTT one. Relative times count from `arrival`.
/// Returns `None` if the text is not SenML, and otherwise `None` for each invalid record.
pub fn read_senml(text: &str, arrival: Time) -> Option<Vec<Option<SenmlRecord>>> {
    let record = |observation: Observation| SenmlRecord {
        names: observation.names,
        value: observation.value,
        has_unread_time: observation.unread_time.is_some(),
        time: match observation.when {
            ObservationTime::At(time) => time,
            ObservationTime::AfterArrival { micros } => {
                Time::from_micros(arrival.as_micros() + micros)
            }
        },
    };
    let found = parse(text).ok()?.into_iter();
    Some(found.map(|(_, found)| found.ok().map(record)).collect())
}

/// Parses a sequence of packs, as a log holds them. Base fields do not carry over between packs.
pub(crate) fn parse(text: &str) -> Result<Vec<LabelledObservation>, Problem> {
    let mut packs = Packs::default();
    let text = repair(text);
    let mut deserializer = serde_json::Deserializer::from_str(&text);
    while deserializer.end().is_err() {
        packs.bases = Bases::default();
        deserializer
            .deserialize_any(&mut packs)
            .map_err(|error| Problem::Syntax {
                format: "SenML",
                cause: packs.error.take().unwrap_or_else(|| json::describe(&error)),
            })?;
    }
    Ok(packs.found)
}

/// A serde visitor that takes one record at a time, because a whole pack as a tree of JSON values
/// is 20 times the size of its text.
#[derive(Default)]
struct Packs {
    bases: Bases,
    record_count: usize,
    found: Vec<LabelledObservation>,
    /// Our own error. It is kept here because the parser would append a position past the record's
    /// end.
    error: Option<String>,
}

impl Packs {
    fn add<E: de::Error>(&mut self, Fields { record, repeated }: Fields) -> Result<(), E> {
        let label = format!("the record at index {}", self.record_count);
        self.record_count += 1;
        // An invalid base field fails the whole document, since later records would be misread.
        if let Err(cause) = self.bases.update(&record) {
            return Err(E::custom(self.error.insert(format!("{label}: {cause}"))));
        }
        let outcome = match repeated {
            Some(field) => Some(Err(format!("it has the field {} twice", quoted(&field)))),
            None => self.bases.resolve(&record).transpose(),
        };
        self.found.extend(outcome.map(|outcome| (label, outcome)));
        Ok(())
    }
}

impl<'de> Visitor<'de> for &mut Packs {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of records")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut records: A) -> Result<(), A::Error> {
        while let Some(record) = records.next_element()? {
            self.add(record)?;
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, record: A) -> Result<(), A::Error> {
        self.add(Fields::default().visit_map(record)?)
    }
}

/// A record, and a field that has two different values in it.
#[derive(Default)]
struct Fields {
    record: Record,
    repeated: Option<String>,
}

impl<'de> Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a record, which is an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((label, value)) = map.next_entry::<String, Json>()? {
            if self.record.get(&label).is_some_and(|old| *old != value) {
                self.repeated = Some(label.clone());
            }
            self.record.insert(label, value);
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields::default())
    }
}

impl Bases {
    fn update(&mut self, record: &Record) -> Result<(), String> {
        if let Some(label) = record.keys().find(|label| label.ends_with('_')) {
            return Err(format!(
                "the field {} is unknown, and its trailing `_` forbids ignoring it",
                quoted(label)
            ));
        }
        if let Some(version) = number(record, "bver")?.filter(|version| *version > VERSION_MAX) {
            return Err(format!("version {version} is newer than {VERSION_MAX}"));
        }
        if let Some(name) = name(record, "bn")? {
            name.clone_into(&mut self.name);
        }
        if let Some(unit) = name(record, "bu")? {
            self.unit = Some(unit.to_owned());
        }
        if record.contains_key("bt") {
            self.unread_time = None;
        } else if record.keys().all(|label| label.starts_with('b')) {
            self.unread_time = unread_time(record).or(self.unread_time.take());
        }
        self.time_seconds = number(record, "bt")?.unwrap_or(self.time_seconds);
        self.value = number(record, "bv")?.unwrap_or(self.value);
        self.sum = number(record, "bs")?.unwrap_or(self.sum);
        Ok(())
    }

    /// Applies the base fields. Returns `None` for a record that only sets base fields.
    fn resolve(&self, record: &Record) -> Result<Option<Observation>, String> {
        let given = |label: &&str| record.contains_key(*label);
        let mut labels = ["v", "vb", "vs", "vd"].into_iter().filter(given);
        let label = match (labels.next().or(Some("s").filter(given)), labels.next()) {
            (Some(first), Some(second)) => return Err(format!("it has both {first} and {second}")),
            (Some(label), None) => label,
            (None, _) if record.keys().all(|label| label.starts_with('b')) => return Ok(None),
            (None, _) => return Err("it has no value: v, vb, vs, vd or s".to_owned()),
        };
        let base = match label {
            "v" => self.value,
            "s" => self.sum,
            _ => 0.0,
        };
        let value = match &record[label] {
            Json::Null => None,
            _ if base != 0.0 => number(record, label)?.map(|value| Value::Double(base + value)),
            Json::Bool(value) => Some(Value::Boolean(*value)),
            Json::String(text) => Some(Value::string(text.as_str())),
            Json::Number(value) => value
                .as_i64()
                .map(Value::Integer)
                .or(value.as_f64().map(Value::Double)),
            _ => return Err(format!("{label} should be a number, a boolean or a text")),
        };
        let own_name = name(record, "n")?.unwrap_or_default();
        let full_name = format!("{}{own_name}", self.name);
        if full_name.is_empty() {
            return Err("it has no name: n or bn".to_owned());
        }
        Ok(Some(Observation {
            names: vec![full_name, own_name.to_owned()],
            features: Vec::new(),
            properties: Vec::new(),
            value,
            unit: name(record, "u")?.map(str::to_owned).or(self.unit.clone()),
            when: when(self.time_seconds + number(record, "t")?.unwrap_or(0.0))?,
            time_warning: None,
            unread_time: self.unread_time.clone().or_else(|| unread_time(record)),
        }))
    }
}

/// Returns an error if the record has no time, but has a field such as `time` or `BT`. The RFC
/// would ignore that field, and an old reading would then count as a new one.
fn unread_time(record: &Record) -> Option<String> {
    if record.contains_key("t") || record.contains_key("bt") {
        return None;
    }
    let mut unknown = record
        .keys()
        .filter(|label| !["bn", "n", "u", "v"].contains(&label.as_str()));
    let label = unknown.find(|label| {
        names::time_rank(label).is_some()
            || names::is_plain_time(label)
            || ["bt", "basetime"].contains(&names::simplified(label).as_str())
    })?;
    Some(format!(
        "its time is in {}, which SenML does not have; write it as t or bt, in seconds",
        quoted(label)
    ))
}

fn when(seconds: f64) -> Result<ObservationTime, String> {
    let micros = (seconds * 1e6).round() as i64;
    if !(-ABSOLUTE_FROM_SECONDS * 4.0..Time::MAX.as_micros() as f64 / 1e6).contains(&seconds) {
        Err(format!(
            "the time {seconds:?} is out of range; SenML counts seconds"
        ))
    } else if seconds < ABSOLUTE_FROM_SECONDS {
        Ok(ObservationTime::AfterArrival { micros })
    } else {
        Ok(ObservationTime::At(Time::from_micros(micros)))
    }
}

fn number(record: &Record, label: &str) -> Result<Option<f64>, String> {
    let number = |field: &Json| {
        // Some encoders quote every value.
        let parsed = || field.as_str()?.parse::<f64>().ok();
        let quoted = || parsed().filter(|number| number.is_finite());
        field
            .as_f64()
            .or_else(quoted)
            .ok_or_else(|| format!("{label} should be a number"))
    };
    record.get(label).map(number).transpose()
}

fn name<'a>(record: &'a Record, label: &str) -> Result<Option<&'a str>, String> {
    let text = |field: &'a Json| {
        field
            .as_str()
            .filter(|text| text.len() <= NAME_MAX_BYTES)
            .ok_or_else(|| format!("{label} should be a text of at most {NAME_MAX_BYTES} bytes"))
    };
    record.get(label).map(text).transpose()
}
