//! Reads SenML and Turtle documents, and finds the sensor that each observation belongs to.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use leafward_engine::{RawValue, Time, Value};
use percent_encoding::percent_decode_str;

use crate::catalog::Matcher;
use crate::error::{Place, Problem, RecordingError, listed, quoted};
use crate::format::Format;
use crate::input::Input;
use crate::options::Options;
use crate::records::is_comment;
use crate::series::{FILE_LABELS_MAX, Labels};
use crate::spool::Entry;
use crate::time_literal::TimeWarning;
use crate::warnings::{self, Kind, Warnings};
use crate::{json, selector, senml, sosa};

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
    /// The error to report if the observation seems to have a time in a place that is not read.
    pub unread_time: Option<String>,
}

/// An absolute time, or one relative to the arrival of the document.
#[derive(Clone, Copy)]
pub(crate) enum ObservationTime {
    At(Time),
    AfterArrival { micros: i64 },
}

/// A label that identifies an observation in messages, and the observation or its error.
pub(crate) type LabelledObservation = (String, Result<Observation, String>);

/// A reading of a document, and the observation that it comes from.
pub(crate) struct Resolved<'a> {
    pub sensor: u32,
    pub value: Value,
    /// `None` means the time of arrival.
    pub time: Option<Time>,
    pub label: &'a str,
    pub name: &'a str,
}

impl Resolved<'_> {
    pub fn entry(&self, arrival: Option<Time>) -> Entry {
        Entry {
            time: self.time.or(arrival).unwrap_or_default(),
            sensor: self.sensor,
            file: 0,
            value: self.value.clone(),
        }
    }
}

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

    /// Passes each reading to `take`, and returns the number of values that meant "no reading".
    /// Relative times count from `arrival`, which is `None` for a file.
    pub fn resolve(
        self,
        matcher: &Matcher<'_>,
        arrival: Option<Time>,
        take: &mut dyn FnMut(Resolved<'_>),
    ) -> Result<(u32, Warnings), RecordingError> {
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
            sensors: BTreeMap::new(),
            label_room: FILE_LABELS_MAX,
            has_reading: false,
            empty_count: 0,
            warnings: self.warnings,
        };
        for (label, found) in self.found {
            if let Err(cause) =
                found.and_then(|observation| resolver.take(&label, &observation, take))
            {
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
    /// For each sensor, its latest unit and the whole names of its observations.
    sensors: BTreeMap<usize, (Option<String>, Labels)>,
    label_room: usize,
    has_reading: bool,
    empty_count: u32,
    warnings: Warnings,
}

impl Resolver<'_> {
    fn warn(&mut self, kind: Kind, subject: &str, detail: impl FnOnce() -> String) {
        self.warnings.add(kind, subject, self.path, None, detail);
    }

    fn take(
        &mut self,
        label: &str,
        observation: &Observation,
        take: &mut dyn FnMut(Resolved<'_>),
    ) -> Result<(), String> {
        let sensors = sensors_of(observation, self.matcher)?;
        if sensors.is_empty() {
            let place = Place::new(self.path, None);
            self.warnings
                .add_unused(Some((&key_of(observation)?, place)), 1);
            return Ok(());
        }
        if let Some(cause) = &observation.unread_time {
            return Err(cause.clone());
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
            let (mut unit, mut labels) = self.sensors.remove(&index).unwrap_or_default();
            if let Some(new) = &observation.unit
                && let Some(old) = unit.replace(new.clone()).filter(|old| old != new)
            {
                self.warn(Kind::ChangedUnit, name, || {
                    warnings::changed_unit(name, &old, new)
                });
            }
            match sensor.convert(raw) {
                Ok(Some(value)) => {
                    let whole_name = observation.names.first().map_or("", String::as_str);
                    let reading = Resolved {
                        sensor: index as u32,
                        value,
                        time,
                        label,
                        name: whole_name,
                    };
                    let time = time.or(self.arrival).unwrap_or_default();
                    labels.add("name", whole_name, time, None, &mut self.label_room);
                    self.has_reading = true;
                    take(reading);
                }
                Ok(None) => self.empty_count += 1,
                Err(error) => self.warn(Kind::UnreadableCell, name, || format!("{label}: {error}")),
            }
            self.sensors.insert(index, (unit, labels));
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
                if self.sensors.is_empty() {
                    self.warn(Kind::Assumed, "no date", || {
                        "has no date, so its times are counted from 1970".to_owned()
                    });
                }
                Ok(Some(Time::from_micros(micros)))
            }
        }
    }

    fn finish(self) -> Result<(u32, Warnings), RecordingError> {
        let mut warnings = self.warnings;
        for (&index, (_, labels)) in &self.sensors {
            let name = &self.matcher.catalog.sensors[index].sensor.name;
            if let Some((_, [first, second])) = labels.mixed() {
                warnings.add(Kind::MixedSeries, name, self.path, None, || {
                    format!(
                        "sensor {name} gets the observations of both {} and {}; if they are \
                         different devices, give each its own sensor, with a \
                         key such as {}",
                        quoted(&first.text),
                        quoted(&second.text),
                        selector::setting(&first.text)
                    )
                });
            }
        }
        let unreadable = warnings.first_unreadable();
        let problem = match unreadable {
            _ if self.has_reading => None,
            Some(first) => Some(Problem::NothingReadable(first.detail.clone())),
            None if self.empty_count > 0 => None,
            None => {
                let keys = listed(warnings.unused_keys().map(quoted));
                let known = self.matcher.catalog.describe_keys();
                Some(Problem::NoSensor(format!("its keys are {keys}{known}")))
            }
        };
        problem.map_or(Ok((self.empty_count, warnings)), |problem| {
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
                .map(|key| matcher.sensors_or_named(key))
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
