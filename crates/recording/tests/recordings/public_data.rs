//! Reads the EDR paper's dump of a node and the W3C's SOSA examples, as contexts and as recordings.

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use leafward_engine::{Context, Prefixes, Sensor, Value, ValueType};
use leafward_recording::{Options, Reader, RecordedSensor, Warnings};

fn sensor(name: &str, feature: &str, property: &str, value_type: ValueType) -> RecordedSensor {
    let sensor = Sensor {
        name: name.into(),
        feature: Value::iri(feature),
        property: Value::iri(property),
        value_type,
        ..(*crate::sensors()[0].sensor).clone()
    };
    RecordedSensor {
        sensor: Arc::new(sensor),
        recorded_as: None,
    }
}

#[track_caller]
fn check(file: &str, sensors: &[RecordedSensor], expected: &[&str], warning_count: usize) {
    let folder = env::var_os("LEAFWARD_PUBLIC_DATA")
        .expect("set LEAFWARD_PUBLIC_DATA to the folder that holds edr/ and sosa/");
    let path = PathBuf::from(folder).join(file);
    Context::parse(
        vec![fs::read_to_string(&path).unwrap()],
        Prefixes::default(),
    )
    .unwrap();

    let mut warnings = Warnings::default();
    let reader = Reader::new(sensors, Options::default());
    let readings = reader.read_all(&[path], &mut warnings, drop).unwrap();
    assert_eq!(
        readings.iter().map(crate::shown).collect::<Vec<_>>(),
        expected
    );
    assert_eq!(warnings.messages().len(), warning_count, "{warnings:?}");
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn the_papers_node_dump_is_read() {
    let floor = "https://w3id.org/laas-iot/edr/iiot/factory#F1";
    let luminosity = "https://w3id.org/laas-iot/adream#Luminosity";
    check(
        "edr/node_kb_dump.ttl",
        &[
            sensor("sensor0003", "urn:a", "urn:b", ValueType::Boolean),
            sensor("sensor0004", "urn:a", "urn:c", ValueType::Boolean),
            sensor("light", floor, luminosity, ValueType::Number),
        ],
        &[
            "2019-05-16T17:44:07.24Z light 826.9641",
            "2019-05-16T17:44:07.352Z sensor0004 false",
            "2019-05-16T17:44:07.354Z sensor0003 true",
        ],
        0,
    );
}

#[test]
#[ignore = "needs LEAFWARD_PUBLIC_DATA"]
fn the_sosa_examples_are_read() {
    let sensors = ["926", "bmp282"].map(|name| sensor(name, "urn:a", "urn:b", ValueType::Number));
    for file in ["sosa/apartment-134.ttl", "sosa/apartment-134-sosa.ttl"] {
        check(file, &sensors, &["2017-04-16T00:00:12Z 926 22.4"], 0);
    }
    // The first reading is in hectopascals and the second in pascals, which causes the warning.
    let pressures = [
        "2017-06-06T12:36:12Z bmp282 1021.45",
        "2017-06-06T12:36:13Z bmp282 101936.0",
    ];
    check("sosa/iphone_barometer-sosa.ttl", &sensors, &pressures, 1);
}
