//! Reads a test's input, which is a list of readings or a recording.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use leafward_api::quoted;
use leafward_engine::{RawValue, Reading, Time, Value};
use leafward_recording::{OptionStyle, Options, Reader, Warnings, list_files};

use super::field::{Field, Mapping};
use super::names::Names;
use super::times::{Clock, Written};
use crate::Severity::{Error, Warning};

const RECORDING_OPTIONS: [&str; 4] = ["timeZone", "dateOrder", "timeUnit", "decimalMark"];

pub(super) enum Input<'a> {
    Listed(Vec<Instant<'a>>),
    Recorded(Field<'a>, Vec<Reading>),
}

/// One item of `readings`.
pub(super) struct Instant<'a> {
    at: Written<'a>,
    values: Vec<(Arc<str>, Value)>,
}

impl Input<'_> {
    /// Returns the earliest time that is absolute.
    pub fn first_time(&self) -> Option<Time> {
        match self {
            Input::Listed(instants) => instants.iter().filter_map(|one| one.at.absolute()).min(),
            Input::Recorded(_, readings) => readings.first().map(|reading| reading.time),
        }
    }

    /// Returns the readings, sorted by time.
    pub fn resolve(self, clock: &mut Clock) -> Vec<Reading> {
        match self {
            Input::Recorded(field, mut readings) => {
                readings.retain(|reading| clock.admit_recorded(reading.time));
                if readings.is_empty() {
                    let message = "the recording has no reading between the test's start and end";
                    field.advise(message, "check `start` and `until`");
                }
                readings
            }
            Input::Listed(instants) => {
                let mut readings = Vec::new();
                for Instant { at, values } in instants {
                    let Some(time) = clock.resolve(&at) else {
                        continue;
                    };
                    readings.extend(values.into_iter().map(|(sensor, value)| Reading {
                        sensor,
                        time,
                        value,
                    }));
                }
                readings.sort_by_key(|reading| reading.time);
                readings
            }
        }
    }
}

/// A recording's path starts from `folder`.
pub(super) fn read<'a>(test: &Mapping<'a>, folder: &Path, names: &Names<'_>) -> Option<Input<'a>> {
    match (test.get("readings"), test.get("recording")) {
        (Some(_), Some(recording)) => {
            let message = "`recording` cannot go with `readings`";
            recording.at_name().advise(message, "keep one of them");
            None
        }
        (None, Some(recording)) => read_recording(recording, test, folder, names),
        (list, None) => {
            for option in RECORDING_OPTIONS.iter().filter_map(|name| test.get(name)) {
                let message = format!("`{}` applies only to a `recording`", option.name());
                option.at_name().advise(message, "leave it out");
            }
            let items = list.map_or(Some(Vec::new()), |list| list.items())?;
            // All items are read before one error ends the test, so that each gets its own.
            let instants = Vec::from_iter(items.iter().map(|item| read_instant(item, names)));
            Option::from_iter(instants).map(Input::Listed)
        }
    }
}

fn read_instant<'a>(item: &Field<'a>, names: &Names<'_>) -> Option<Instant<'a>> {
    let entries = item.entries()?.into_iter();
    let (mut at, sensors): (Vec<_>, Vec<_>) = entries.partition(|entry| entry.name() == "at");
    let advice = "write it like `{at: 5m, SENSOR: VALUE}`";
    if at.is_empty() {
        item.advise("`at` is missing", advice);
    } else if sensors.is_empty() {
        item.advise("the item names no sensor", advice);
    }
    let values = sensors.iter().filter_map(|entry| read_value(entry, names));
    let values = values.collect();
    let at = Written::read(at.pop()?)?;
    Some(Instant { at, values })
}

/// Also returns `None` for one of the sensor's `missing` values, which an agent skips too.
fn read_value(entry: &Field<'_>, names: &Names<'_>) -> Option<(Arc<str>, Value)> {
    let sensor = names.sensor(entry)?;
    if entry.is_null() {
        let advice = "give one, or leave the sensor out so that it is silent";
        entry.advise("the reading has no value", advice);
        return None;
    }
    let converted = sensor.convert(RawValue::Text(entry.text()?));
    let advice = "check the value, and the sensor's `type`";
    let value = converted.map_err(|error| entry.advise(error.to_string(), advice));
    Some((sensor.name.clone(), value.ok()??))
}

fn read_recording<'a>(
    field: Field<'a>,
    test: &Mapping<'a>,
    folder: &Path,
    names: &Names<'_>,
) -> Option<Input<'a>> {
    let options = Options {
        time_zone: option(test, "timeZone")?,
        date_order: option(test, "dateOrder")?,
        time_unit: option(test, "timeUnit")?,
        decimal_mark: option(test, "decimalMark")?,
        style: OptionStyle::ScenarioFields,
    };
    let mut paths = Vec::new();
    for item in field.one_or_more() {
        let path = folder.join(item.text()?);
        if !path.exists() {
            let message = format!("there is no file {}", quoted(&path.to_string_lossy()));
            item.advise(message, "give its path from the test file's folder");
            return None;
        }
        paths.push(path);
    }
    paths.first()?;
    let reader = Reader::new(&names.topology().recorded_sensors(), options);
    let mut warnings = Warnings::default();
    let files = list_files(&paths, &mut warnings);
    let outcome = files.and_then(|files| reader.read_all(&files, &mut warnings, drop));
    for message in warnings.messages() {
        field.report(Warning, message, None);
    }
    let message = match outcome {
        Ok(readings) if !readings.is_empty() => return Some(Input::Recorded(field, readings)),
        Ok(_) => "the recording holds no readings".to_owned(),
        Err(error) => error.to_string(),
    };
    field.report(Error, message, None);
    None
}

/// The outer `None` stands for an error.
fn option<T: FromStr<Err = &'static str>>(test: &Mapping<'_>, name: &str) -> Option<Option<T>> {
    let Some(field) = test.get(name) else {
        return Some(None);
    };
    let text = field.text()?;
    let report = |advice| field.advise(format!("unknown value {}", quoted(text)), advice);
    text.parse().map_err(report).ok().map(Some)
}
