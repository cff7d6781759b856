//! Extracts sensors' values from a payload: a bare value, JSON or SenML.

use std::borrow::Cow;

use leafward_endpoint::MqttSensor;
use leafward_engine::{RawValue, Sensor, Time, ValueType};
use leafward_recording::{ReadingTime, SenmlRecord, read_senml, repair_json};

use super::cause::Cause;
use super::pointers::{Pointers, keys_of};

/// This is in 1973. A smaller count is a device's uptime, or comes from a clock that is not set.
const EPOCH_MIN_SECONDS: i64 = 100_000_000;
const NULL: &str = "the value is null or empty";

/// Where each sensor's value is in the payloads of one topic filter.
#[derive(Default)]
pub struct PayloadLayout {
    pointers: Pointers,
    fields: Vec<Field>,
}

struct Field {
    /// The caller's index of the sensor.
    sensor_index: usize,
    value_slot: Option<usize>,
    time_slot: Option<usize>,
    is_text: bool,
    /// The names under which a SenML record may hold the value.
    senml_names: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample<'a> {
    pub value: RawValue<'a>,
    pub time: Option<Time>,
    /// Whether the time had no zone, and was read as UTC.
    pub lacks_zone: bool,
}

/// Why a message gives a sensor no reading.
#[derive(Clone, Debug)]
pub struct Miss {
    pub cause: Cause,
    /// The cause in words for a status.
    pub text: Cow<'static, str>,
    /// Whether a single such message belongs in the status.
    pub is_reported: bool,
}

impl Miss {
    pub fn new(cause: Cause, text: impl Into<Cow<'static, str>>) -> Self {
        Miss {
            cause,
            text: text.into(),
            is_reported: cause.is_refusal(),
        }
    }
}

/// The error quotes nothing of the payload, because the sensor may be confined.
pub type Outcome<'a> = Result<Sample<'a>, Miss>;

fn miss(cause: Cause, text: &'static str) -> Outcome<'static> {
    Err(Miss::new(cause, text))
}

impl PayloadLayout {
    pub fn add(
        &mut self,
        sensor_index: usize,
        source: &MqttSensor,
        sensor: &Sensor,
        recorded_as: Option<&String>,
    ) {
        let senml_names = match &source.value {
            None => recorded_as
                .cloned()
                .into_iter()
                .chain([sensor.name.to_string()])
                .collect(),
            Some(pointer) => match keys_of(pointer).next() {
                Some(index) if index.parse::<u16>().is_ok() => Vec::new(),
                _ => vec![
                    keys_of(pointer).collect::<Vec<_>>().join("/"),
                    pointer.clone(),
                ],
            },
        };
        let mut slot = |pointer: &Option<String>| Some(self.pointers.add(pointer.as_ref()?));
        self.fields.push(Field {
            sensor_index,
            value_slot: slot(&source.value),
            time_slot: slot(&source.time),
            is_text: sensor.value_type == ValueType::String,
            senml_names,
        });
    }

    /// Calls `take` with the same error for each sensor.
    pub fn miss_all(&self, miss: &Miss, mut take: impl FnMut(usize, Outcome<'_>)) {
        for field in &self.fields {
            take(field.sensor_index, Err(miss.clone()));
        }
    }

    /// Calls `take` at least once for each sensor in turn, with its values or why it has none.
    pub fn read(&self, payload: &[u8], arrival: Time, mut take: impl FnMut(usize, Outcome<'_>)) {
        let Ok(text) = str::from_utf8(payload) else {
            let miss = Miss::new(Cause::Unreadable, "the payload is not UTF-8 text");
            return self.miss_all(&miss, take);
        };
        // Firmware written in C often sends the string's terminator too.
        let text = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches('\0')
            .trim();
        if text.is_empty() {
            return self.miss_all(&Miss::new(Cause::Absent, "the payload is empty"), take);
        }
        let repaired;
        let found = match self.pointers.find(text) {
            Err(_) => {
                repaired = repair_json(text);
                self.pointers.find(&repaired)
            }
            found => found,
        };
        let mut pack = None;
        for field in &self.fields {
            let mut take = |outcome: Outcome<'_>| take(field.sensor_index, outcome);
            let is_bare_text = field.is_text && field.value_slot.is_none();
            if text.starts_with('[') && !field.senml_names.is_empty() {
                match pack.get_or_insert_with(|| read_senml(text, arrival)) {
                    Some(records) => field.read_senml(records, take),
                    None if is_bare_text => field.read_bare(text, take),
                    None => take(miss(
                        Cause::Unreadable,
                        "the payload starts as an array, but is not SenML",
                    )),
                }
                continue;
            }
            match (field.value_slot, &found) {
                (None, _) => field.read_bare(text, take),
                (Some(_), Err(_)) => take(miss(Cause::Unreadable, "the payload is not JSON")),
                (Some(slot), Ok(found)) => match found[slot] {
                    Some(value) => {
                        field.read_json(value, field.time_slot.and_then(|slot| found[slot]), take)
                    }
                    None => take(miss(Cause::Absent, "the payload lacks the field")),
                },
            }
        }
    }
}

impl Field {
    fn read_bare(&self, text: &str, mut take: impl FnMut(Outcome<'_>)) {
        if text.starts_with('{') && !self.is_text {
            take(miss(
                Cause::BadValue,
                "the payload is a JSON object; set mqtt.value to one of its fields, such as /temperature",
            ));
        } else if text == "null" {
            take(miss(Cause::Null, NULL));
        } else {
            self.take_value(RawValue::Text(&unquoted(text)), (None, false), take);
        }
    }

    fn read_json(&self, value: &str, time: Option<&str>, mut take: impl FnMut(Outcome<'_>)) {
        if value == "null" {
            return take(miss(Cause::Null, NULL));
        }
        let Some(time) = read_time(time.unwrap_or("null")) else {
            return take(miss(
                Cause::BadTime,
                "mqtt.time is neither an RFC 3339 time nor a count since 1970",
            ));
        };
        match value.as_bytes()[0] {
            b'{' | b'[' => take(miss(
                Cause::BadValue,
                "mqtt.value names an object or an array, not a value",
            )),
            b't' | b'f' => self.take_value(RawValue::Boolean(value == "true"), time, take),
            // A number is passed as text too, and the sensor converts it to its own type.
            _ => self.take_value(RawValue::Text(&unquoted(value)), time, take),
        }
    }

    fn take_value(
        &self,
        value: RawValue<'_>,
        (time, lacks_zone): (Option<Time>, bool),
        mut take: impl FnMut(Outcome<'_>),
    ) {
        // ESPHome sends `nan` while a sensor has no value.
        let is_nan = |text: &str| text.trim_start_matches('-').eq_ignore_ascii_case("nan");
        take(match value {
            RawValue::Null => miss(Cause::Null, NULL),
            RawValue::Text(text) if text.trim().is_empty() => miss(Cause::Null, NULL),
            RawValue::Text(text) if !self.is_text && is_nan(text) => {
                miss(Cause::NoValue, "the value is nan")
            }
            _ => Ok(Sample {
                value,
                time,
                lacks_zone,
            }),
        });
    }

    fn read_senml(&self, records: &[Option<SenmlRecord>], mut take: impl FnMut(Outcome<'_>)) {
        let is_ours = |record: &&SenmlRecord| {
            record
                .names
                .iter()
                .any(|name| self.senml_names.contains(name))
        };
        let mut ours = records.iter().flatten().filter(is_ours).peekable();
        if ours.peek().is_none() {
            take(if records.iter().any(Option::is_none) {
                miss(
                    Cause::Unreadable,
                    "a record in the array is not valid SenML",
                )
            } else {
                miss(Cause::Absent, "no SenML record has the sensor's name")
            });
        }
        for record in ours {
            let value = record.value.as_ref().map_or(RawValue::Null, RawValue::from);
            self.take_value(value, (Some(record.time), false), &mut take);
            if record.has_unread_time {
                let text = "a SenML record has its time in a field other than t or bt, so it gets the time of its arrival";
                take(Err(Miss {
                    is_reported: true,
                    ..Miss::new(Cause::Outdated, text)
                }));
            }
        }
    }
}

/// Returns the content of a JSON string, and any other text as it is.
fn unquoted(json: &str) -> Cow<'_, str> {
    match json
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
    {
        Some(inner) if !inner.contains(['\\', '"']) => inner.into(),
        Some(_) => serde_json::from_str(json).map_or(json.into(), Cow::Owned),
        None => json.into(),
    }
}

/// Returns the time, unless it is `null`, and whether it had no zone. Returns `None` for an error.
fn read_time(json: &str) -> Option<(Option<Time>, bool)> {
    if json == "null" {
        return Some((None, false));
    }
    match ReadingTime::parse(&unquoted(json))? {
        ReadingTime::Count(time) if time < Time::from_seconds(EPOCH_MIN_SECONDS) => None,
        ReadingTime::Count(time) | ReadingTime::Zoned(time) => Some((Some(time), false)),
        ReadingTime::Unzoned(time) => Some((Some(time), true)),
    }
}

#[cfg(test)]
mod tests {
    use leafward_engine::Value;

    use super::*;

    /// `pointers` has the pointers to the value and to the time, separated by a space. The sensor is
    /// named `hall`.
    #[track_caller]
    fn check(value_type: ValueType, pointers: &str, payload: impl AsRef<[u8]>, expected: &[&str]) {
        let sensor = Sensor {
            name: "hall".into(),
            feature: Value::iri("urn:f"),
            property: Value::iri("urn:p"),
            value_type,
            max_age: None,
            missing: Vec::new(),
            confined_to: None,
            facts: Vec::new(),
        };
        let mut pointers = pointers.split_whitespace().map(str::to_owned);
        let source = MqttSensor {
            sensor: "hall".into(),
            topic: "t".into(),
            value: pointers.next(),
            time: pointers.next(),
        };
        let (mut layout, mut found) = (PayloadLayout::default(), Vec::new());
        layout.add(0, &source, &sensor, None);
        layout.read(
            payload.as_ref(),
            Time::from_seconds(1_800_000_000),
            |_, outcome| {
                found.push(match outcome {
                    Ok(Sample { value, time, .. }) => {
                        let value = serde_json::to_string(&sensor.convert(value).unwrap()).unwrap();
                        time.map_or(value.clone(), |time| format!("{value} at {time}"))
                    }
                    Err(miss) if miss.is_reported => miss.text.into(),
                    Err(miss) => format!("{:?}", miss.cause),
                });
            },
        );
        assert_eq!(found, expected);
    }

    use ValueType::{Boolean, Integer, Number, String as Text};

    #[test]
    fn zigbee2mqtt() {
        let payload = r#"{"battery":97,"contact":false,"temperature":21.5,"state":"ON","update":{"state":"idle"}}"#;
        check(Number, "/temperature", payload, &["21.5"]);
        check(Boolean, "/contact", payload, &["false"]);
        check(Boolean, "/state", payload, &["true"]);
        check(Text, "/update/state", payload, &["\"idle\""]);
        check(Number, "/humidity", payload, &["Absent"]);
        check(Number, "/temperature", r#"{"temperature":null}"#, &["Null"]);
        check(
            Integer,
            "/co2 /last_seen",
            r#"{"co2":612,"last_seen":1773017490123}"#,
            &["612 at 2026-03-09T00:51:30.123Z"],
        );
    }

    #[test]
    fn tasmota() {
        let payload = r#"{"Time":"2026-03-09T00:51:30","AM2301":{"Temperature":21.5},"ENERGY":{"Power":[4,7]},"TempUnit":"C"}"#;
        check(
            Number,
            "/AM2301/Temperature /Time",
            payload,
            &["21.5 at 2026-03-09T00:51:30Z"],
        );
        check(Integer, "/ENERGY/Power/1", payload, &["7"]);
        check(Number, "/TempUnit/x", payload, &["Absent"]);
    }

    #[test]
    fn shelly() {
        let payload = r#"{"src":"shellyplus1pm","method":"NotifyStatus","params":{"ts":1773017490.27,"switch:0":{"id":0,"apower":8.9}}}"#;
        check(
            Number,
            "/params/switch:0/apower /params/ts",
            payload,
            &["8.9 at 2026-03-09T00:51:30.27Z"],
        );
        check(
            Boolean,
            "/params/switch:0/output /params/ts",
            payload,
            &["Absent"],
        );
    }

    #[test]
    fn the_things_stack() {
        let payload = r#"{"received_at":"2026-03-09T00:51:30.123456789Z","uplink_message":{"decoded_payload":{"a/b":3.5}}}"#;
        check(
            Number,
            "/uplink_message/decoded_payload/a~1b /received_at",
            payload,
            &["3.5 at 2026-03-09T00:51:30.123456Z"],
        );
    }

    #[test]
    fn esphome() {
        check(Number, "", "21.5", &["21.5"]);
        check(Number, "", "\u{feff}\"21.5\"\r\n\0", &["21.5"]);
        check(Boolean, "", "ON", &["true"]);
        check(Text, "", "[ok] 1.10", &["\"[ok] 1.10\""]);
        check(Number, "", "nan", &["NoValue"]);
        check(Number, "", "", &["Absent"]);
    }

    #[test]
    fn a_bare_nan_costs_only_its_own_field() {
        let payload = r#"{"a":nan,"b":-nan,"c":[NaN,2],"d":inf,"t":9.5}"#;
        check(Number, "/t", payload, &["9.5"]);
        check(Number, "/c/1", payload, &["2.0"]);
        for pointer in ["/a", "/b", "/c/0"] {
            check(Number, pointer, payload, &["NoValue"]);
        }
    }

    #[test]
    fn senml() {
        let pack = r#"[{"bn":"urn:dev:7/","bt":1773017490,"n":"hall","v":1},{"n":"yard","t":2,"v":2},{"n":"hall","t":5,"v":3}]"#;
        check(
            Integer,
            "",
            pack,
            &["1 at 2026-03-09T00:51:30Z", "3 at 2026-03-09T00:51:35Z"],
        );
        check(
            Integer,
            "/urn:dev:7/yard",
            pack,
            &["2 at 2026-03-09T00:51:32Z"],
        );
        check(Integer, "/yard", pack, &["2 at 2026-03-09T00:51:32Z"]);
        check(Integer, "/1/v", pack, &["2"]);
        check(Integer, "/roof", pack, &["Absent"]);
        check(
            Integer,
            "",
            r#"[{"n":"hall","t":-60,"v":1}]"#,
            &["1 at 2027-01-15T07:59:00Z"],
        );
    }

    #[test]
    fn a_senml_time_that_is_not_read_is_reported() {
        let warning = "a SenML record has its time in a field other than t or bt, so it gets the time of its arrival";
        let pack = r#"[{"n":"hall","time":1773017490,"v":1}]"#;
        check(Integer, "", pack, &["1 at 2027-01-15T08:00:00Z", warning]);
    }

    #[test]
    fn an_unreadable_payload_is_refused_with_a_cause() {
        check(Number, "/t", r#"{"t":1"#, &["the payload is not JSON"]);
        check(Number, "/t", "offline", &["the payload is not JSON"]);
        check(Number, "/t", b"\xff", &["the payload is not UTF-8 text"]);
        check(
            Number,
            "/t",
            r#"{"t":[1]}"#,
            &["mqtt.value names an object or an array, not a value"],
        );
        check(
            Number,
            "/t /at",
            r#"{"t":1,"at":42}"#,
            &["mqtt.time is neither an RFC 3339 time nor a count since 1970"],
        );
        check(
            Number,
            "",
            "[1]",
            &["the payload starts as an array, but is not SenML"],
        );
        check(
            Number,
            "",
            r#"{"t":1}"#,
            &[
                "the payload is a JSON object; set mqtt.value to one of its fields, such as /temperature",
            ],
        );
    }
}
