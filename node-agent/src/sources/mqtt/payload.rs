//! Extracts sensors' values from a payload: a bare value, JSON or SenML.

use std::borrow::Cow;

use leafward_endpoint::MqttSensor;
use leafward_engine::{RawValue, Sensor, Time, ValueType};
use leafward_recording::{ReadingTime, SenmlRecord, read_senml, repair_json};

use super::arrays::Spread;
use super::cause::Cause;
use super::pointers::{Found, Pointers, keys_of};
use crate::intake::STEPS_MAX;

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
    conditions: Vec<Condition>,
    ends_on: Vec<String>,
    /// The keys of the pointers to the value and to the time, if the items of an array can be told
    /// apart, by their time or by a condition.
    item_keys: Option<(Vec<String>, Option<Vec<String>>)>,
}

/// One entry of a sensor's `where`.
struct Condition {
    slot: usize,
    keys: Vec<String>,
    value: String,
}

impl Condition {
    /// Compares as in recordings: as text, so that long identifiers keep all their digits.
    fn is_met_by(&self, json: Option<&str>) -> bool {
        fn plain(text: &str) -> &str {
            let whole = text.strip_suffix(".0");
            let whole = whole.filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
            whole.unwrap_or(text)
        }
        json.is_some_and(|json| {
            plain(unquoted(json).trim()).eq_ignore_ascii_case(plain(&self.value))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample<'a> {
    /// `Null` stands for one of the values that end the current reading.
    pub value: RawValue<'a>,
    pub time: Option<Time>,
    /// Whether the time had no zone, and was read as UTC.
    pub lacks_zone: bool,
    /// Whether the value is one of an array's, each of which gets a step for its time.
    pub is_in_series: bool,
}

/// Why a message gives a sensor no reading.
#[derive(Clone, Debug)]
pub struct Miss {
    pub cause: Cause,
    /// The cause in words for a status.
    pub text: Cow<'static, str>,
    /// Whether a single such message belongs in the status.
    pub is_reported: bool,
    /// Whether the message fails the sensor's `where`.
    pub is_of_another_device: bool,
}

impl Miss {
    pub fn new(cause: Cause, text: impl Into<Cow<'static, str>>) -> Self {
        Miss {
            cause,
            text: text.into(),
            is_reported: cause.is_refusal(),
            is_of_another_device: false,
        }
    }

    fn of_another_device() -> Self {
        Miss {
            is_of_another_device: true,
            ..Miss::new(Cause::Absent, "they lack the values that `where` asks for")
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
        let keys = |pointer: &String| Vec::from_iter(keys_of(pointer));
        let conditions = Vec::from_iter(sensor.conditions().iter().map(|(field, value)| {
            let pointer = if field.starts_with('/') {
                field.clone()
            } else {
                format!("/{}", field.replace('~', "~0").replace('/', "~1"))
            };
            Condition {
                slot: self.pointers.add(&pointer),
                keys: keys(&pointer),
                value: value.clone(),
            }
        }));
        let item_keys = (source.value.as_ref())
            .filter(|_| source.time.is_some() || !conditions.is_empty())
            .map(|value| (keys(value), source.time.as_ref().map(keys)));
        let mut slot = |pointer: &Option<String>| Some(self.pointers.add(pointer.as_ref()?));
        self.fields.push(Field {
            sensor_index,
            value_slot: slot(&source.value),
            time_slot: slot(&source.time),
            is_text: sensor.value_type == ValueType::String,
            senml_names,
            conditions,
            ends_on: source.ends_on.clone(),
            item_keys,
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
        let repaired;
        let (json, found) = match self.pointers.find(text) {
            Err(_) => {
                repaired = repair_json(text);
                (&*repaired, self.pointers.find(&repaired).ok())
            }
            Ok(found) => (text, Some(found)),
        };
        let mut pack = None;
        for field in &self.fields {
            let mut take = |outcome: Outcome<'_>| take(field.sensor_index, outcome);
            let is_bare_text = field.is_text && field.value_slot.is_none();
            // A device that sends JSON may still announce its absence with a bare word.
            if field.conditions.is_empty() && field.is_end(text) {
                take(Ok(Sample::untimed(RawValue::Null)));
                continue;
            }
            if text.is_empty() {
                take(miss(Cause::Absent, "the payload is empty"));
                continue;
            }
            let may_be_senml = text.starts_with('[') && !field.senml_names.is_empty();
            let records = may_be_senml
                .then(|| &*pack.get_or_insert_with(|| read_senml(text, arrival)))
                .and_then(Option::as_deref);
            let is_senml = records.is_some_and(|all| field.own_records(all).next().is_some());
            if let (Some(found), false) = (&found, is_senml)
                && field.may_have_items(json, found)
                && field.read_items(json, &mut take)
            {
                continue;
            }
            let is_met =
                |one: &Condition| one.is_met_by(found.as_ref().and_then(|all| all[one.slot]));
            if !field.conditions.iter().all(is_met) {
                take(Err(Miss::of_another_device()));
                continue;
            }
            if may_be_senml {
                match records {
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
                (Some(_), None) => take(miss(Cause::Unreadable, "the payload is not JSON")),
                (Some(slot), Some(found)) => match found[slot] {
                    Some(value) => {
                        field.read_json(value, field.time_slot.and_then(|slot| found[slot]), take)
                    }
                    None => take(miss(Cause::Absent, "the payload lacks the field")),
                },
            }
        }
    }
}

impl<'a> Sample<'a> {
    fn untimed(value: RawValue<'a>) -> Self {
        Sample {
            value,
            time: None,
            lacks_zone: false,
            is_in_series: false,
        }
    }
}

impl Field {
    fn is_end(&self, json: &str) -> bool {
        let is_listed = |end: &String| RawValue::Text(&unquoted(json)).is_written_as(end);
        self.ends_on.iter().any(is_listed)
    }

    fn may_have_items(&self, json: &str, found: &Found<'_>) -> bool {
        let value = self.value_slot.and_then(|slot| found[slot]);
        self.item_keys.is_some() && value.unwrap_or(json).contains('[')
    }

    /// Reads a value from each item of an array. Returns false if no item has the value's field.
    fn read_items(&self, json: &str, mut take: impl FnMut(Outcome<'_>)) -> bool {
        let Some((value_keys, time_keys)) = &self.item_keys else {
            return false;
        };
        let values = match Spread::find(json, value_keys) {
            Spread::Each(values) if values.iter().any(Option::is_some) => values,
            _ => return false,
        };
        let spread = |one: &Condition| Spread::find(json, &one.keys);
        let tested = Vec::from_iter(self.conditions.iter().map(spread));
        let is_ours = |index: usize| {
            let mut pairs = self.conditions.iter().zip(&tested);
            pairs.all(|(condition, found)| condition.is_met_by(found.at(index)))
        };
        let ours = values
            .into_iter()
            .enumerate()
            .filter(|(index, _)| is_ours(*index));
        let ours = Vec::from_iter(ours.filter_map(|(index, value)| Some((index, value?))));
        let times = (time_keys.as_ref()).map_or(Spread::One(None), |keys| Spread::find(json, keys));
        match (ours.len(), &times) {
            (0, _) => take(Err(Miss::of_another_device())),
            (count, _) if count > STEPS_MAX => take(Err(Miss::new(
                Cause::TooLarge,
                format!("the array is over the limit of {STEPS_MAX} values"),
            ))),
            (2.., Spread::One(_)) => take(miss(
                Cause::BadValue,
                "mqtt.value names an array of values, but mqtt.time gives no time for each",
            )),
            (count, _) => {
                for (index, value) in ours {
                    let time = times.at(index).filter(|time| *time != "null");
                    if count > 1 && time.is_none() {
                        take(miss(Cause::BadTime, "an item of the array has no time"));
                        continue;
                    }
                    let is_in_series = count > 1;
                    self.read_json(value, time, |outcome| {
                        take(outcome.map(|sample| Sample {
                            is_in_series,
                            ..sample
                        }))
                    });
                }
            }
        }
        true
    }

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
        let is_end = self.is_end(value);
        if value == "null" && !is_end {
            return take(miss(Cause::Null, NULL));
        }
        let Some(time) = read_time(time.unwrap_or("null")) else {
            return take(miss(
                Cause::BadTime,
                "mqtt.time is neither an RFC 3339 time nor a count since 1970",
            ));
        };
        match value.as_bytes()[0] {
            _ if is_end => take(Ok(Sample {
                time: time.0,
                lacks_zone: time.1,
                ..Sample::untimed(RawValue::Null)
            })),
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
        let is_end = |end: &String| match value {
            RawValue::Null => end == "null",
            _ => value.is_written_as(end),
        };
        take(match value {
            _ if self.ends_on.iter().any(is_end) => Ok(Sample {
                time,
                ..Sample::untimed(RawValue::Null)
            }),
            RawValue::Null => miss(Cause::Null, NULL),
            RawValue::Text(text) if text.trim().is_empty() => miss(Cause::Null, NULL),
            RawValue::Text(text) if !self.is_text && is_nan(text) => {
                miss(Cause::NoValue, "the value is nan")
            }
            _ => Ok(Sample {
                value,
                time,
                lacks_zone,
                is_in_series: false,
            }),
        });
    }

    fn own_records<'a>(
        &self,
        all: &'a [Option<SenmlRecord>],
    ) -> impl Iterator<Item = &'a SenmlRecord> {
        let is_ours = |name: &String| self.senml_names.contains(name);
        all.iter()
            .flatten()
            .filter(move |record| record.names.iter().any(is_ours))
    }

    fn read_senml(&self, records: &[Option<SenmlRecord>], mut take: impl FnMut(Outcome<'_>)) {
        let mut ours = self.own_records(records).peekable();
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
    use leafward_engine::{Decoding, Value};

    use super::*;

    /// `settings` has the pointers to the value and to the time, conditions such as `/id=41`, and
    /// values to end on such as `!null`, separated by spaces. The sensor is named `hall`.
    #[track_caller]
    fn check(value_type: ValueType, settings: &str, payload: impl AsRef<[u8]>, expected: &[&str]) {
        let words = settings.split_whitespace();
        let conditions = words.clone().filter_map(|word| word.split_once('='));
        let decoding = Decoding {
            conditions: conditions
                .map(|(field, value)| (field.into(), value.into()))
                .collect(),
            ..Decoding::default()
        };
        let sensor = Sensor {
            name: "hall".into(),
            feature: Value::iri("urn:f"),
            property: Value::iri("urn:p"),
            value_type,
            max_age: None,
            missing: Vec::new(),
            confined_to: None,
            facts: Vec::new(),
            decoding: Some(decoding.into()),
        };
        let mut pointers = words
            .clone()
            .filter(|word| !word.contains(['=', '!']))
            .map(str::to_owned);
        let source = MqttSensor {
            sensor: "hall".into(),
            topic: "t".into(),
            value: pointers.next(),
            time: pointers.next(),
            ends_on: words
                .filter_map(|word| Some(word.strip_prefix('!')?.into()))
                .collect(),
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
    fn where_tells_devices_on_one_topic_apart() {
        let payload = r#"{"model":"Nexus-TH","id":41,"eui":"9007199254740993","t":4}"#;
        for settings in ["/t /id=41", "/t id=41.0 model=nexus-th"] {
            check(Integer, settings, payload, &["4"]);
        }
        for settings in [
            "/t /id=4",
            "/t /id=41 /channel=1",
            "/t /eui=9007199254740992",
        ] {
            check(Integer, settings, payload, &["Absent"]);
        }
        check(
            Integer,
            "/t id=2",
            r#"[{"id":1,"t":5},{"id":2,"t":6}]"#,
            &["6"],
        );
    }

    #[test]
    fn a_listed_value_ends_the_reading() {
        for payload in [
            r#"{"t":null}"#,
            r#"{"t":"Unavailable"}"#,
            r#"{"t":-127.0}"#,
            "unavailable",
        ] {
            check(Number, "/t !null !unavailable !-127", payload, &["null"]);
        }
        check(Number, "!nan", "NaN", &["null"]);
        check(Number, "/t !null", r#"{"u":null}"#, &["Absent"]);
        check(Number, "/t !null id=1", r#"{"id":2,"t":null}"#, &["Absent"]);
    }

    #[test]
    fn an_array_of_timed_values_gives_several_readings() {
        let expected = ["1 at 2026-03-09T00:51:30Z", "2 at 2026-03-09T00:51:31Z"];
        for (settings, payload) in [
            ("/v /t", r#"[{"t":@0,"v":1},{"t":@5},{"t":@1,"v":2}]"#),
            (
                "/s/*/v /s/*/t id=7",
                r#"{"id":7,"s":[{"t":@0,"v":1},{"t":@1,"v":2}]}"#,
            ),
            (
                "/s/v /s/t /s/k=a",
                r#"{"s":[{"k":"a","t":@0,"v":1},{"k":"b","t":@0,"v":9},{"k":"a","t":@1,"v":2}]}"#,
            ),
            ("/*/1 /*/0", "[[@0,1],[@1,2]]"),
            ("/values /times", r#"{"times":[@0,@1],"values":[1,2]}"#),
        ] {
            check(
                Integer,
                settings,
                payload.replace('@', "177301749"),
                &expected,
            );
        }
        let untimed = "mqtt.value names an array of values, but mqtt.time gives no time for each";
        check(
            Integer,
            "/v /t",
            r#"{"t":1773017490,"v":[1,2]}"#,
            &[untimed],
        );
        let short = r#"{"t":[1773017490],"v":[1,2]}"#;
        check(
            Integer,
            "/v /t",
            short,
            &[expected[0], "an item of the array has no time"],
        );
        let long = format!(r#"{{"t":[],"v":[{}1]}}"#, "1,".repeat(STEPS_MAX));
        check(
            Integer,
            "/v /t",
            long,
            &["the array is over the limit of 4096 values"],
        );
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
