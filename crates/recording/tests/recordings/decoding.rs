//! Tests of a sensor's `where`, `map`, `scale` and `offset` in recordings.

use leafward_engine::{Decoding, Scaling};

use super::*;

/// Returns the sensors and values that `text` gives. The sensors `a` and `b` share the key `T`.
fn read(field: &str, text: &str) -> String {
    let sensor = |name: &str, id: &str, scale| RecordedSensor {
        sensor: Arc::new(Sensor {
            name: name.into(),
            decoding: Some(Arc::new(Decoding {
                conditions: vec![(field.into(), id.into())],
                map: vec![("unknown".into(), Value::Double(-1.0))],
                scaling: Some(Scaling::new(scale, 0.0)),
            })),
            ..(*sensors()[0].sensor).clone()
        }),
        recorded_as: Some("T".into()),
    };
    let reader = Reader::new(
        &[sensor("a", "41", 0.1), sensor("b", "42", 2.0)],
        Options::default(),
    );
    let text = text.replace('@', "2026-03-19T10:00:00Z");
    let readings = reader.read_bytes("log", text.as_bytes().into(), &mut Warnings::default());
    let shown = readings
        .unwrap()
        .into_iter()
        .map(|one| shown(&one)[21..].to_owned());
    Vec::from_iter(shown).join(", ")
}

#[test]
fn where_picks_the_same_rows_in_every_format() {
    for text in [
        "time,id,T\n@,41,3\n@,42,4\n@,43,5\n@,,6\n",
        "time;ID;sensor;value\n@;41.0;T;3\n@;42;T;4\n@;43;T;5\n",
        "{\"time\":\"@\",\"id\":41,\"T\":3}\n{\"time\":\"@\",\"id\":\"42\",\"T\":4}\n",
        "m,id=41 T=3 1773914400\nm,id=42 T=4i 1773914400\nm T=5 1773914400\n",
        "time,id,a,b\n@,41,3,7\n@,42,8,4\n",
    ] {
        for field in ["id", "/id"] {
            assert_eq!(read(field, text), "a 0.3, b 8.0", "{field}: {text}");
        }
    }
    let nested = r#"{"time":"@","device":{"id":41},"T":3}"#;
    assert_eq!(read("/device/id", nested), "a 0.3");
}

#[test]
fn a_row_that_names_the_sensor_needs_no_field_of_a_message() {
    assert_eq!(
        read("/id", "time,sensor,value\n@,a,3\n@,b,4\n"),
        "a 0.3, b 8.0"
    );
    assert_eq!(read("id", r#"[{"n":"a","t":1773914400,"v":3}]"#), "a 0.3");
}

#[test]
fn the_map_comes_before_the_usual_placeholders() {
    assert_eq!(read("id", "time,id,T\n@,41,Unknown\n@,42,-200\n"), "a -1.0");
}
