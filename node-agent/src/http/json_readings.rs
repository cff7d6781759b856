//! Parses readings in JSON: `[{"sensor", "value", "time"?}]`, or one such object.

use leafward_engine::{RawValue, Time};
use leafward_recording::ReadingTime;
use serde_json::Value;

use crate::intake::{Item, Refusals};

const SHAPE: &str = r#"{"sensor": NAME, "value": VALUE}, with an optional "time""#;
const FIELDS: [&str; 3] = ["sensor", "value", "time"];
const SHOWN_MAX_CHARS: usize = 40;

pub fn parse(body: &[u8]) -> Result<Vec<Value>, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    match serde_json::from_slice(body) {
        Ok(Value::Array(readings)) => Ok(readings),
        Ok(reading) => Ok(vec![reading]),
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

pub fn items(readings: &[Value]) -> Result<Vec<Item<'_>>, Refusals> {
    let mut items = Vec::with_capacity(readings.len());
    let mut refusals = Refusals::default();
    for (index, reading) in readings.iter().enumerate() {
        match item(reading) {
            Ok(item) => items.push(item),
            Err(cause) => refusals.add(index, reading["sensor"].as_str(), || cause),
        }
    }
    if refusals.count == 0 {
        Ok(items)
    } else {
        Err(refusals)
    }
}

fn item(reading: &Value) -> Result<Item<'_>, String> {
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
    let value = match fields
        .get("value")
        .ok_or(r#""value" is missing (null means no reading)"#)?
    {
        Value::Null => RawValue::Null,
        Value::Bool(value) => RawValue::Boolean(*value),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => RawValue::Integer(integer),
            None => RawValue::Number(number.as_f64().unwrap_or(f64::NAN)),
        },
        Value::String(text) => RawValue::Text(text),
        _ => return Err(r#""value" should be a number, a boolean, a text or null"#.into()),
    };
    Ok(Item {
        sensor,
        value,
        time: time(&reading["time"])?,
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
    fn an_unclear_time_is_refused() {
        check(r#""2026-03-09T00:51:30""#, "has no zone");
        for field in [r#""yesterday""#, r#""NaN""#, "-1", "1e30", "true"] {
            check(field, "is neither");
        }
    }
}
