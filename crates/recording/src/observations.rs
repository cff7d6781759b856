//! Reads SenML and Turtle documents, and finds the sensor that each observation belongs to.

use std::path::Path;
use std::sync::Arc;

use leafward_engine::{RawValue, Time, Value};
use percent_encoding::percent_decode_str;
use rustc_hash::FxHashMap;

use crate::catalog::Matcher;
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::format::Format;
use crate::input::Input;
use crate::options::Options;
use crate::reader::Batch;
use crate::records::is_comment;
use crate::time_literal::TimeWarning;
use crate::warnings::{Kind, Warnings};
use crate::{json, senml, sosa};

/// A document is held in memory whole, because any part of it may refer to any other.
const DOCUMENT_MAX_BYTES: usize = 256 << 20;
const SENSOR_IRI_START: &str = "urn:leafward:sensor:";

/// A SenML record or a SOSA observation, before its sensor is known.
pub(crate) struct Observation {
    /// The names that may identify the sensor, the most complete first.
    pub names: Vec<String>,
    pub features: Vec<String>,
    pub properties: Vec<String>,
    pub value: Option<Value>,
    pub unit: Option<String>,
    pub when: ObservationTime,
    pub time_warning: Option<TimeWarning>,
}

/// An absolute time, or one relative to the arrival of the document.
#[derive(Clone, Copy)]
pub(crate) enum ObservationTime {
    At(Time),
    AfterArrival { micros: i64 },
}

/// A label that identifies an observation in messages, and the observation or its error.
pub(crate) type LabelledObservation = (String, Result<Observation, String>);

pub(crate) struct Document {
    path: Arc<Path>,
    found: Vec<LabelledObservation>,
    warnings: Warnings,
    pub read_bytes: u64,
}

impl Document {
    /// Parses the whole input. Returns `None` for the formats that are read row by row.
    pub fn read(
        input: &Input,
        format: Format,
        options: &Options,
    ) -> Result<Option<Self>, RecordingError> {
        if matches!(format, Format::Table | Format::Json) {
            return Ok(None);
        }
        let path = input.path.clone();
        let mut lines = match format {
            Format::Senml => json::lines_after_title(input)?,
            _ => input.lines()?,
        };
        // Blank lines replace the title, so that errors give the right line number.
        let (mut text, mut line) = ("\n".repeat(lines.number as usize), String::new());
        while lines.read(&mut line)? {
            if text.len() + line.len() > DOCUMENT_MAX_BYTES {
                return Err(Problem::TooLong("the document", DOCUMENT_MAX_BYTES).at(&path, None));
            }
            if format == Format::Senml && is_comment(line.trim_start()) {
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

    /// Turns the observations into readings. Relative times count from `arrival`, which is `None`
    /// for a file.
    pub fn resolve(
        self,
        matcher: &Matcher<'_>,
        arrival: Option<Time>,
    ) -> Result<(Batch, Warnings), RecordingError> {
        if self.found.is_empty() {
            return Err(Problem::NoObservation.at(&self.path, None));
        }
        let is_dated = |(_, found): &LabelledObservation| match found {
            Ok(observation) => matches!(observation.when, ObservationTime::At(_)),
            Err(_) => false,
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

/// The state of [`Document::resolve`].
struct Resolver<'a> {
    path: &'a Path,
    matcher: &'a Matcher<'a>,
    arrival: Option<Time>,
    has_dates: bool,
    /// For each sensor, its latest unit and the position of its latest reading in the batch.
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
            let place = Place::new(self.path, None);
            self.warnings
                .add_unused(Some((&key_of(observation)?, place)), 1);
            return Ok(());
        }
        let time = self.time(observation.when)?;
        if let Some((kind, why)) = &observation.time_warning {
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

    fn time(&mut self, when: ObservationTime) -> Result<Option<Time>, String> {
        match (when, self.arrival) {
            (ObservationTime::At(time), _) => Ok(Some(time)),
            (ObservationTime::AfterArrival { micros: 0 }, Some(_)) => Ok(None),
            (ObservationTime::AfterArrival { micros }, Some(arrival)) => {
                Ok(Some(Time::from_micros(arrival.as_micros() + micros)))
            }
            (_, None) if self.has_dates => {
                Err("it has no date, although others in the file have one".to_owned())
            }
            (ObservationTime::AfterArrival { micros }, None) => {
                if self.latest.is_empty() {
                    self.warn(Kind::Assumed, "no date", || {
                        "has no date, so its times are counted from 1970".to_owned()
                    });
                }
                Ok(Some(Time::from_micros(micros)))
            }
        }
    }

    fn finish(self) -> Result<(Batch, Warnings), RecordingError> {
        let (batch, warnings) = (self.batch, self.warnings);
        let unreadable = warnings.first_unreadable();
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
        problem.map_or(Ok((batch, warnings)), |problem| {
            Err(problem.at(self.path, None))
        })
    }
}

/// Finds the catalog positions of an observation's sensors: by name, or else by feature and
/// property.
fn sensors_of(observation: &Observation, matcher: &Matcher<'_>) -> Result<Vec<usize>, String> {
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
    for name in &observation.names {
        // Leafward's own sensor IRI names exactly one sensor, so another sensor's `recordedAs` must
        // not match it.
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

/// Returns the key under which an observation that matches no sensor is reported.
fn key_of(observation: &Observation) -> Result<String, String> {
    let (feature, property) = (observation.features.first(), observation.properties.first());
    match (observation.names.first(), feature, property) {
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
