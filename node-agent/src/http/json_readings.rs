//! Parses readings in JSON: `[{"sensor", "value", "time"?}]`, or one such object.

use std::fmt;

use leafward_engine::{RawValue, Time};
use leafward_recording::ReadingTime;
use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use crate::intake::{Item, Refusals};

const SHAPE: &str = r#"{"sensor": NAME, "value": VALUE}, with an optional "time""#;
const FIELDS: [&str; 3] = ["sensor", "value", "time"];
const SHOWN_MAX_CHARS: usize = 40;

/// The readings of a body, and the causes for which some cannot be used.
#[derive(Default)]
pub struct Document {
    readings: Vec<(String, Value, Option<Time>)>,
    refusals: Refusals,
}

impl Document {
    fn add(&mut self, mut reading: Value) {
        match check(&reading) {
            Ok((sensor, time)) => {
                self.readings
                    .push((sensor.into(), reading["value"].take(), time))
            }
            Err(cause) => {
                let index = self.readings.len() + self.refusals.count;
                self.refusals
                    .add(index, reading["sensor"].as_str(), || cause);
            }
        }
    }

    pub fn items(&mut self) -> Result<Vec<Item<'_>>, Refusals> {
        if self.refusals.count > 0 {
            return Err(std::mem::take(&mut self.refusals));
        }
        let items = self.readings.iter().map(|(sensor, value, time)| Item {
            sensor,
            value: raw_value(value).unwrap_or(RawValue::Null),
            time: *time,
            is_converted: false,
        });
        Ok(items.collect())
    }

    /// Returns a warning if a sensor has two values at one time. Readings without a time all get
    /// the time of arrival.
    pub fn warning(&self) -> Option<String> {
        let readings = &self.readings;
        if readings.len() < 2 {
            return None;
        }
        let key = |index: usize| (readings[index].2, &readings[index].0);
        let mut order = Vec::from_iter(0..readings.len());
        order.retain(|&index| !readings[index].1.is_null());
        order.sort_by_key(|&index| key(index));
        let mut conflicts = order.windows(2).filter(|pair| {
            key(pair[0]) == key(pair[1]) && differ(&readings[pair[0]].1, &readings[pair[1]].1)
        });
        let pair = conflicts.next()?;
        let (sensor, value, time) = &readings[pair[1]];
        Some(format!(
            "the reading at index {}: sensor {} has a second value at {}: {} here, and {} at index \
             {}; give each reading its own time ({} in all)",
            pair[1],
            shown(&sensor.as_str().into()),
            time.map_or("the time of arrival".to_owned(), |time| time.to_string()),
            shown(value),
            shown(&readings[pair[0]].1),
            pair[0],
            conflicts.count() + 1,
        ))
    }
}

/// Whether two values differ by more than the spelling of a number.
fn differ(one: &Value, other: &Value) -> bool {
    let number = |value: &Value| {
        value
            .as_f64()
            .or_else(|| value.as_str()?.trim().parse().ok())
    };
    one != other && (number(one).is_none() || number(one) != number(other))
}

/// Reads JSON, but keeps only as much as a reading can have. A tree of the whole body could take
/// a hundred times the body's size.
enum Part<'a> {
    /// The elements of an array go to the document one by one.
    Body(&'a mut Document),
    Reading,
    /// An array or an object is left empty.
    Field,
}

impl<'de> DeserializeSeed<'de> for Part<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Part<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Value, A::Error> {
        if let Part::Body(document) = self {
            while let Some(reading) = elements.next_element_seed(Part::Reading)? {
                document.add(reading);
            }
        } else {
            while elements.next_element_seed(Part::Field)?.is_some() {}
        }
        Ok(Value::Array(Vec::new()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut fields = Map::new();
        while let Some(name) = entries.next_key::<String>()? {
            let value = entries.next_value_seed(Part::Field)?;
            // One unknown field is enough to refuse the reading.
            let is_needed = fields.len() <= FIELDS.len() || FIELDS.contains(&&*name);
            if is_needed && !matches!(self, Part::Field) {
                fields.insert(name, value);
            }
        }
        Ok(Value::Object(fields))
    }
}

pub fn parse(body: &[u8]) -> Result<Document, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let (mut document, mut json) = (
        Document::default(),
        serde_json::Deserializer::from_slice(body),
    );
    let parsed = Part::Body(&mut document).deserialize(&mut json);
    match parsed.and_then(|rest| json.end().map(|()| rest)) {
        Ok(Value::Array(_)) => Ok(document),
        Ok(reading) => {
            document.add(reading);
            Ok(document)
        }
        Err(_) if body.trim_ascii().is_empty() => {
            Err(format!("the body is empty, but should be {SHAPE}"))
        }
        Err(_) if body.iter().take(4).any(|byte| *byte == 0) => {
            Err("the body is not JSON in UTF-8".into())
        }
        Err(error) if error.to_string().starts_with("recursion limit") => Err(format!(
            "the body is nested beyond the limit of 127 levels, but a reading is {SHAPE}"
        )),
        Err(error) => Err(format!("the body is not JSON: {error}")),
    }
}

/// Returns the reading's sensor and time.
fn check(reading: &Value) -> Result<(&str, Option<Time>), String> {
    let fields = reading
        .as_object()
        .ok_or_else(|| format!("it should be {SHAPE}"))?;
    // If a misspelt "time" were ignored, an old reading would count as a new one.
    if let Some(field) = fields
        .keys()
        .find(|field| !FIELDS.contains(&field.as_str()))
    {
        return Err(format!(
            "the field {} is unknown: a reading is {SHAPE}",
            shown(&field.as_str().into())
        ));
    }
    let sensor = reading["sensor"]
        .as_str()
        .ok_or(r#""sensor" should be a sensor's name"#)?;
    let value = fields
        .get("value")
        .ok_or(r#""value" is missing (null means no reading)"#)?;
    raw_value(value).ok_or(r#""value" should be a number, a boolean, a text or null"#)?;
    Ok((sensor, time(&reading["time"])?))
}

fn raw_value(value: &Value) -> Option<RawValue<'_>> {
    Some(match value {
        Value::Null => RawValue::Null,
        Value::Bool(value) => RawValue::Boolean(*value),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => RawValue::Integer(integer),
            None => RawValue::Number(number.as_f64().unwrap_or(f64::NAN)),
        },
        Value::String(text) => RawValue::Text(text),
        Value::Array(_) | Value::Object(_) => return None,
    })
}

fn time(field: &Value) -> Result<Option<Time>, String> {
    let time = match field {
        Value::Null => return Ok(None),
        Value::Number(number) => number.as_f64().and_then(ReadingTime::from_count),
        Value::String(text) => ReadingTime::parse(text.trim()),
        _ => None,
    };
    let problem = match time {
        Some(ReadingTime::Zoned(time) | ReadingTime::Count(time)) => return Ok(Some(time)),
        Some(ReadingTime::Unzoned(_)) if field.as_str().is_some_and(|text| text.contains(':')) => {
            "has no zone: add Z for UTC, or an offset"
        }
        _ => "is neither like 2026-03-09T00:51:30Z nor a count since 1970",
    };
    Err(format!("the time {} {problem}", shown(field)))
}

fn shown(value: &Value) -> String {
    let text = value.to_string();
    match text.char_indices().nth(SHOWN_MAX_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(field: &str, expected: &str) {
        let outcome = time(&field.parse().unwrap()).map(|time| time.unwrap().to_string());
        let (Ok(text) | Err(text)) = outcome;
        assert!(text.contains(expected), "{text}");
    }

    #[test]
    fn a_time_is_read_in_each_usual_form() {
        for field in [
            r#""2026-03-09T00:51:30.5Z""#,
            r#""2026-03-09 01:51:30.500000000+01:00""#,
            "1773017490.5",
            r#""1773017490.5""#,
            "1773017490500",
            "1773017490500000",
            "1773017490500000000",
        ] {
            check(field, "2026-03-09T00:51:30.5Z");
        }
    }

    #[test]
    fn two_values_at_one_time_get_a_warning() {
        let warning = |last: &str| {
            let body = format!(
                r#"[{{"sensor": "a", "value": 1}}, {{"sensor": "b", "value": 2}},
                    {{"sensor": "a", "value": 3, "time": 1773017490}}, {{"sensor": "a", {last}}}]"#
            );
            parse(body.as_bytes()).unwrap().warning()
        };
        assert_eq!(
            warning(r#""value": 4"#).unwrap(),
            "the reading at index 3: sensor \"a\" has a second value at the time of arrival: 4 here, \
             and 1 at index 0; give each reading its own time (1 in all)"
        );
        assert!(warning(r#""value": 1, "time": "2026-03-09T00:51:30Z""#).is_some());
        for last in [
            r#""value": "1.0""#,
            r#""value": null"#,
            r#""value": 4, "time": 1773017491"#,
        ] {
            assert_eq!(warning(last), None);
        }
    }

    #[test]
    fn what_no_reading_can_have_is_refused_without_being_kept() {
        let body = r#"[{"sensor": "a", "value": 1}, {"sensor": "b", "value": [[1], {"c": 2}]}, [3],
            {"t": 1, "u": 1, "v": 1, "w": 1, "x": 1, "sensor": "d", "value": 1}]"#;
        let refusals = parse(body.as_bytes()).unwrap().items().unwrap_err().shown;
        let found = refusals
            .iter()
            .map(|one| (one.index, one.sensor.as_deref(), &one.cause[..13]));
        let expected = [
            (1, Some("b"), r#""value" shoul"#),
            (2, None, "it should be "),
            (3, Some("d"), r#"the field "t""#),
        ];
        assert_eq!(Vec::from_iter(found), expected);

        let mut json = serde_json::Deserializer::from_str(r#"{"value": [[1]], "time": {"a": 1}}"#);
        let kept = Part::Reading.deserialize(&mut json).unwrap();
        assert_eq!(kept, serde_json::json!({"value": [], "time": {}}));
    }

    #[test]
    fn an_unclear_time_is_refused() {
        check(r#""2026-03-09T00:51:30""#, "has no zone");
        for field in [r#""yesterday""#, r#""NaN""#, "-1", "1e30", "true"] {
            check(field, "is neither");
        }
    }
}
