//! SenML and Turtle documents: from what each says of a reading's source to the sensor meant.

use std::path::Path;
use std::sync::Arc;

use leafward_engine::{RawValue, Time, Value};
use percent_encoding::percent_decode_str;
use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::format::Format;
use crate::input::Input;
use crate::lone_time::Doubt;
use crate::options::Options;
use crate::reader::Batch;
use crate::warnings::{Kind, Warnings};
use crate::{json, senml, sosa};

/// A document is held whole, as any of its parts may speak of any other.
const DOCUMENT_MAX_BYTES: usize = 256 << 20;
const SENSOR_IRI_START: &str = "urn:leafward:sensor:";

pub(crate) struct Observation {
    /// What its sensor is called, the fullest name first.
    pub names: Vec<String>,
    pub features: Vec<String>,
    pub properties: Vec<String>,
    pub value: Option<Value>,
    pub unit: Option<String>,
    pub when: When,
    pub doubt: Option<Doubt>,
}

#[derive(Clone, Copy)]
pub(crate) enum When {
    At(Time),
    AfterArrival { micros: i64 },
}

/// What to call an observation in a message, and the observation or what is wrong with it.
pub(crate) type Found = (String, Result<Observation, String>);

pub(crate) struct Document {
    path: Arc<Path>,
    found: Vec<Found>,
    warnings: Warnings,
    pub read_bytes: u64,
}

pub(crate) struct Observed {
    pub batch: Batch,
    pub warnings: Warnings,
}

impl Document {
    /// `None` for the formats that are read row by row.
    pub fn read(
        input: &Input,
        format: Format,
        options: &Options,
    ) -> Result<Option<Self>, RecordingError> {
        if matches!(format, Format::Table | Format::Json) {
            return Ok(None);
        }
        let path = input.path.clone();
        let mut lines = input.lines()?;
        let (mut text, mut line) = (String::new(), String::new());
        if format == Format::Senml {
            lines.skip(json::title_line_count(input)?)?;
            // So that errors give the right line.
            text = "\n".repeat(lines.number as usize);
        }
        while lines.read(&mut line)? {
            if text.len() + line.len() > DOCUMENT_MAX_BYTES {
                let (what, limit_bytes) = ("the document", DOCUMENT_MAX_BYTES);
                return Err(Problem::TooLong { what, limit_bytes }.at(&path, None));
            }
            if format == Format::Senml && json::is_comment(line.trim_start()) {
                line.clear();
            }
            text.extend([line.as_str(), "\n"]);
        }
        let mut warnings = Warnings::default();
        warnings.add_if_legacy_encoding(&lines);
        let found = match format {
            Format::Senml => senml::parse(&text),
            _ => sosa::parse(&text, options),
        };
        Ok(Some(Document {
            found: found.map_err(|problem| problem.at(&path, None))?,
            path,
            warnings,
            read_bytes: lines.read_bytes(),
        }))
    }

    /// A file has no time of `arrival`.
    pub fn resolve(
        self,
        matcher: &Matcher<'_>,
        arrival: Option<Time>,
    ) -> Result<Observed, RecordingError> {
        if self.found.is_empty() {
            return Err(Problem::NoObservation.at(&self.path, None));
        }
        let is_dated = |(_, found): &Found| {
            matches!(
                found,
                Ok(Observation {
                    when: When::At(_),
                    ..
                })
            )
        };
        let mut resolver = Resolver {
            path: &self.path,
            matcher,
            arrival,
            has_dates: self.found.iter().any(is_dated),
            latest: FxHashMap::default(),
            batch: Batch::default(),
            warnings: self.warnings,
        };
        for (label, found) in self.found {
            if let Err(cause) = found.and_then(|observation| resolver.take(&label, &observation)) {
                resolver.warn(Kind::UnreadableRow, "", || format!("{label}: {cause}"));
            }
        }
        resolver.finish()
    }
}

struct Resolver<'a> {
    path: &'a Path,
    matcher: &'a Matcher<'a>,
    arrival: Option<Time>,
    has_dates: bool,
    /// By sensor: the last unit that was named, and the place of its last reading in the batch.
    latest: FxHashMap<usize, (Option<String>, Option<usize>)>,
    batch: Batch,
    warnings: Warnings,
}

impl Resolver<'_> {
    fn warn(&mut self, kind: Kind, subject: &str, detail: impl FnOnce() -> String) {
        self.warnings.add(kind, subject, self.path, None, detail);
    }

    fn take(&mut self, label: &str, observation: &Observation) -> Result<(), String> {
        let sensors = sensors_of(observation, self.matcher)?;
        if sensors.is_empty() {
            let place = Place {
                path: self.path.to_owned(),
                line: None,
            };
            self.warnings
                .add_unused(Some((&key_of(observation)?, place)), 1);
            return Ok(());
        }
        let time = self.time(observation.when)?;
        if let Some((kind, why)) = &observation.doubt {
            self.warn(*kind, "", || format!("{label}: {why}"));
        }
        let raw = observation
            .value
            .as_ref()
            .map_or(RawValue::Null, RawValue::from);
        for index in sensors {
            let sensor = &self.matcher.catalog.sensors[index].sensor;
            let name = &sensor.name;
            let (mut unit, mut position) = self.latest.remove(&index).unwrap_or_default();
            if let Some(new) = &observation.unit
                && let Some(old) = unit.replace(new.clone()).filter(|old| old != new)
            {
                self.warn(Kind::ChangedUnit, name, || {
                    let (old, new) = (quoted(&old), quoted(new));
                    format!("the unit of sensor {name} changes from {old} to {new}, and numbers are not converted")
                });
            }
            match sensor.convert(raw) {
                Ok(Some(value)) => {
                    let before = position.replace(self.batch.readings.len());
                    let before = before.map(|position| &self.batch.readings[position]);
                    if before.is_some_and(|before| before.2 == time && before.1 != value) {
                        self.warn(Kind::Conflict, "", || {
                            format!("{label}: sensor {name} has a second value for one time")
                        });
                    }
                    self.batch.readings.push((name.clone(), value, time));
                }
                Ok(None) => self.batch.empty_count += 1,
                Err(error) => self.warn(Kind::UnreadableCell, name, || format!("{label}: {error}")),
            }
            self.latest.insert(index, (unit, position));
        }
        Ok(())
    }

    fn time(&mut self, when: When) -> Result<Option<Time>, String> {
        match (when, self.arrival) {
            (When::At(time), _) => Ok(Some(time)),
            (When::AfterArrival { micros: 0 }, Some(_)) => Ok(None),
            (When::AfterArrival { micros }, Some(arrival)) => {
                Ok(Some(Time::from_micros(arrival.as_micros() + micros)))
            }
            (_, None) if self.has_dates => Err("it has no date, as the others do".to_owned()),
            (When::AfterArrival { micros }, None) => {
                if self.latest.is_empty() {
                    self.warn(Kind::Assumed, "no date", || {
                        "has no date, so its times are counted from 1970".to_owned()
                    });
                }
                Ok(Some(Time::from_micros(micros)))
            }
        }
    }

    fn finish(self) -> Result<Observed, RecordingError> {
        let Resolver {
            batch, warnings, ..
        } = self;
        let unreadable = warnings
            .first(Kind::UnreadableRow)
            .or(warnings.first(Kind::UnreadableCell));
        let problem = match unreadable {
            _ if !batch.readings.is_empty() => None,
            Some(first) => Some(Problem::NothingReadable(first.detail.clone())),
            None if batch.empty_count > 0 => None,
            None => {
                let keys = listed(warnings.unused_keys().map(quoted));
                let known = self.matcher.catalog.describe_keys();
                Some(Problem::NoSensor(format!("its keys are {keys}{known}")))
            }
        };
        problem.map_or(Ok(Observed { batch, warnings }), |problem| {
            Err(problem.at(self.path, None))
        })
    }
}

/// Indexes into the catalog's sensors.
fn sensors_of(observation: &Observation, matcher: &Matcher<'_>) -> Result<Vec<usize>, String> {
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
    for name in &observation.names {
        // Our own IRI is exact, so no other sensor's `recordedAs` may catch it.
        let found = match name.strip_prefix(SENSOR_IRI_START).map(decoded) {
            Some(name) => return Ok(matcher.catalog.named(&name).into_iter().collect()),
            None => [name.as_str(), &decoded(last_segment(name))]
                .into_iter()
                .filter(|key| !key.is_empty())
                .map(|key| matcher.sensors(key))
                .find(|found| !found.is_empty()),
        };
        if let Some(found) = found {
            return Ok(found);
        }
    }
    let catalog = matcher.catalog;
    let mut fitting = observation
        .features
        .iter()
        .flat_map(|feature| catalog.of_feature(feature))
        .map(|&index| (index, &catalog.sensors[index].sensor))
        .filter(|(_, sensor)| {
            let mut properties = observation.properties.iter();
            properties.any(|iri| sensor.property.as_iri() == Some(iri))
        });
    match (fitting.next(), fitting.next()) {
        (Some((_, first)), Some((_, second))) => Err(format!(
            "sensors {} and {} both fit its feature and property; name one as its sensor",
            first.name, second.name
        )),
        (only, _) => Ok(only.map(|(index, _)| index).into_iter().collect()),
    }
}

/// What to call the source of an observation that no sensor takes.
fn key_of(observation: &Observation) -> Result<String, String> {
    let Observation {
        names,
        features,
        properties,
        ..
    } = observation;
    match (names.first(), features.first(), properties.first()) {
        (Some(name), ..) => Ok(name.clone()),
        (_, Some(feature), Some(property)) => Ok(format!("{feature} {property}")),
        _ => Err("it names neither its sensor, nor its feature and property".to_owned()),
    }
}

pub(crate) fn last_segment(iri: &str) -> &str {
    const MARKS: [char; 3] = ['/', '#', ':'];
    iri.trim_end_matches(MARKS)
        .rsplit(MARKS)
        .next()
        .unwrap_or(iri)
}
