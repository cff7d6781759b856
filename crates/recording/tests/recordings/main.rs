//! Tests of the readings, warnings and errors that files produce, and the helpers that they share.

mod conflicts;
mod decoding;
mod files;
mod layouts;
mod limits;
mod line_protocol;
mod merge;
mod mutations;
mod nested_json;
mod observations;
mod option_styles;
mod public_data;
mod repeated_hour;
mod series;
mod time_columns;
mod times;
mod values;
mod workbooks;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::write::GzEncoder;
use leafward_engine::{Reading, Sensor, Value, ValueType};
use leafward_recording::{Options, Reader, RecordedSensor, RecordingError, Warnings, list_files};

fn sensors() -> Vec<RecordedSensor> {
    let sensor = |name: &str, value_type, recorded_as: Option<&str>| RecordedSensor {
        sensor: Arc::new(Sensor {
            name: name.into(),
            feature: Value::iri(format!("urn:{name}")),
            property: Value::iri("urn:property"),
            value_type,
            max_age: None,
            missing: vec![Value::Integer(-200), Value::string("ERR")],
            confined_to: None,
            facts: Vec::new(),
            decoding: None,
        }),
        recorded_as: recorded_as.map(str::to_owned),
    };
    vec![
        sensor("temp", ValueType::Number, None),
        sensor("hum", ValueType::Number, Some("Humidité")),
        sensor("cellar", ValueType::Number, Some("cellar/temp")),
        sensor("outside", ValueType::Number, Some("T")),
        sensor("people", ValueType::Integer, Some("101")),
        sensor("door", ValueType::Boolean, Some("binary_sensor.door")),
        sensor("mode", ValueType::String, None),
    ]
}

/// Writes `files` to a temporary folder, and reads them as a recording. Returns a line for each
/// reading and each warning, or the error.
fn outcome(files: &[(&str, &[u8])], options: Options) -> String {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    outcome_in(folder.path(), options)
}

/// Reads `text` for number sensors, each given as a name and a key. Returns the lines of `outcome`,
/// with the times of 2026-03-19 cut down to hours and minutes.
fn lines_for(keys: &[(&str, &str)], text: &str) -> Vec<String> {
    let template = sensors().remove(0).sensor;
    let recorded = keys.iter().map(|&(name, key)| RecordedSensor {
        sensor: Arc::new(Sensor {
            name: name.into(),
            ..(*template).clone()
        }),
        recorded_as: Some(key.to_owned()),
    });
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("log.csv"), text).unwrap();
    let reader = Reader::new(&recorded.collect::<Vec<_>>(), Options::default());
    let found = outcome_of(&reader, folder.path()).replace("2026-03-19T", "");
    found.lines().map(|line| line.replace(":00Z", "")).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn shown(reading: &Reading) -> String {
    let value = serde_json::to_string(&reading.value).unwrap();
    format!("{} {} {value}", reading.time, reading.sensor)
}

/// Reads the folder both in memory and as a stream, so that every test checks that the two agree.
fn outcome_in(folder: &Path, options: Options) -> String {
    outcome_of(&Reader::new(&sensors(), options), folder)
}

fn outcome_of(reader: &Reader, folder: &Path) -> String {
    let sorted = described(folder, |files, warnings| {
        reader.read_all(files, warnings, drop)
    });
    let streamed = described(folder, |files, warnings| {
        let mut merge = reader.merge(files, warnings, drop)?;
        let mut readings: Vec<Reading> = Vec::new();
        while let Some(instant) = merge.next_instant().unwrap() {
            assert!(instant.iter().all(|other| other.time == instant[0].time));
            assert!(
                readings
                    .last()
                    .is_none_or(|last| last.time < instant[0].time)
            );
            readings.extend_from_slice(instant);
        }
        let span = readings.first().zip(readings.last());
        assert_eq!(
            merge.span(),
            span.map(|(first, last)| (first.time, last.time))
        );
        assert_eq!(merge.reading_count(), readings.len());
        Ok(readings)
    });
    assert_eq!(streamed, sorted);
    sorted
}

fn described(
    folder: &Path,
    read: impl FnOnce(&[PathBuf], &mut Warnings) -> Result<Vec<Reading>, RecordingError>,
) -> String {
    let mut warnings = Warnings::default();
    let readings = list_files(&[folder.to_owned()], &mut warnings)
        .and_then(|files| read(&files, &mut warnings));
    let lines = match readings {
        Err(error) => vec![format!("error: {error}")],
        Ok(readings) => readings
            .iter()
            .map(shown)
            .chain(warnings.messages())
            .collect(),
    };
    lines
        .join("\n")
        .replace(&format!("{}/", folder.display()), "")
}

#[track_caller]
fn check_with(options: Options, text: &str, expected: &[&str]) {
    assert_eq!(
        outcome(&[("log.csv", text.as_bytes())], options),
        expected.join("\n"),
        "{text}"
    );
}

#[track_caller]
fn check(text: &str, expected: &[&str]) {
    check_with(Options::default(), text, expected);
}

/// The readings that most fixtures contain, whatever their format.
const CLEAN: [&str; 4] = [
    "2026-03-19T10:00:00Z temp 21.5",
    "2026-03-19T10:00:00Z hum 40.0",
    "2026-03-19T10:01:00Z temp 22.0",
    "2026-03-19T10:01:00Z hum 41.0",
];

#[track_caller]
fn check_clean(text: &str) {
    check(text, &CLEAN);
}
