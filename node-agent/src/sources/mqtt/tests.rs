//! Property tests of the payload parser, with damaged payloads.

use leafward_endpoint::MqttSensor;
use leafward_engine::{Time, ValueType};
use leafward_mutation::{check, damaged};
use serde_json::Value;

use super::payload::PayloadLayout;
use super::pointers::Pointers;
use crate::samples::sensor;

const PAYLOADS: [&str; 5] = [
    r#"{"t":21.5,"at":"2026-03-09T00:51:30Z","state":"ON"}"#,
    r#"{"at":1773017490.27,"params":{"switch:0":{"power":[4,7.5]}},"t":"2\u0031"}"#,
    r#"[{"bn":"urn:dev:7/","bt":1773017490,"bv":1,"n":"heat","v":1},{"n":"t","t":-2,"vs":"x"}]"#,
    r#""21.5""#,
    "-21.5e1",
];
const FRAGMENTS: &str = "-1e300|nan|true";
const POINTERS: [&str; 4] = ["/t", "/at", "/params/switch:0/power/1", "/1/t"];

#[test]
fn no_payload_panics_or_is_quoted_in_its_refusal() {
    let types = [
        ValueType::Number,
        ValueType::Integer,
        ValueType::Boolean,
        ValueType::String,
    ];
    let (mut layout, mut sensors) = (PayloadLayout::default(), Vec::new());
    for (value_type, pointer) in types.into_iter().flat_map(|value_type| {
        [None, Some(POINTERS[0]), Some(POINTERS[2])].map(|pointer| (value_type, pointer))
    }) {
        let source = MqttSensor {
            sensor: "heat".into(),
            topic: "t".into(),
            value: pointer.map(Into::into),
            time: pointer.map(|_| "/at".into()),
            ends_on: Vec::new(),
        };
        layout.add(sensors.len(), &source, &sensor(value_type), None);
        sensors.push(sensor(value_type));
    }
    let (mut taken_count, mut causes) = (0, std::collections::BTreeSet::new());
    let accepted = check(5000, damaged(&PAYLOADS, FRAGMENTS), |input| {
        let count_before = taken_count;
        let arrival = Time::from_seconds(1_800_000_000);
        layout.read(&input.0, arrival, |source, outcome| match outcome {
            Ok(sample) => taken_count += usize::from(sensors[source].convert(sample.value).is_ok()),
            Err(miss) => drop(causes.insert(miss.text)),
        });
        taken_count > count_before
    });
    assert!(
        accepted > 0.1 && taken_count > 1000 && (5..20).contains(&causes.len()),
        "{accepted}, {taken_count}, {causes:?}"
    );
}

#[test]
fn pointers_find_what_a_whole_parse_does() {
    let mut pointers = Pointers::default();
    let slots = POINTERS.map(|pointer| pointers.add(pointer));
    let compared = check(20_000, damaged(&PAYLOADS[..3], FRAGMENTS), |input| {
        let payload = input.0;
        let Ok(whole @ (Value::Object(_) | Value::Array(_))) = serde_json::from_slice(&payload)
        else {
            return false;
        };
        let text = str::from_utf8(&payload).unwrap().trim();
        let found = pointers.find(text).unwrap();
        for (pointer, slot) in POINTERS.into_iter().zip(slots) {
            let value = found[slot].map(|value| value.parse::<Value>().unwrap());
            assert_eq!(
                value.as_ref(),
                whole.pointer(pointer),
                "{pointer} in {text}"
            );
        }
        true
    });
    assert!(compared > 0.025, "{compared}");
}
