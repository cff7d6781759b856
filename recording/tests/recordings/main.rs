//! Files in, readings and warnings out.

mod files;
mod layouts;
mod observations;
mod public_data;
mod times;
mod values;

use std::fs;
use std::path::Path;
use std::sync::Arc;

use leafward_engine::{Reading, Sensor, Value, ValueType};
use leafward_recording::{Options, Reader, RecordedSensor, Warnings, list_files};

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

/// A line for each reading and each warning, or the error.
fn outcome(files: &[(&str, &[u8])], options: Options) -> String {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    outcome_in(folder.path(), options)
}

fn shown(reading: &Reading) -> String {
    let value = serde_json::to_string(&reading.value).unwrap();
    format!("{} {} {value}", reading.time, reading.sensor)
}

fn outcome_in(folder: &Path, options: Options) -> String {
    let mut warnings = Warnings::default();
    let reader = Reader::new(&sensors(), options);
    let readings = list_files(&[folder.to_owned()], &mut warnings)
        .and_then(|files| reader.read_all(&files, &mut warnings, drop));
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

/// What most of the fixtures hold, each in its own way.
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
