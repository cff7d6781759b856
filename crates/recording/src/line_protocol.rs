//! Parses InfluxDB's line protocol, one point at a time. It knows nothing of files or sensors.
//!
//! ```text
//! measurement,tag=text,tag=text field=1.5,field=2i,field="text",field=true 1773914400000000000
//! ```

use std::borrow::Cow;
use std::fmt;

use leafward_engine::RawValue;

use crate::error::quoted;
use crate::records::CELLS_MAX;

/// One line's content, with its escapes removed.
#[derive(Clone, Debug, PartialEq)]
pub struct Point<'a> {
    pub measurement: Cow<'a, str>,
    pub tags: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    /// There is at least one field.
    pub fields: Vec<(Cow<'a, str>, FieldValue<'a>)>,
    /// A count since 1970. The line does not state the unit.
    pub timestamp: Option<i64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FieldValue<'a> {
    Float(f64),
    Integer(i64),
    Unsigned(u64),
    Boolean(bool),
    Text(Cow<'a, str>),
}

impl FieldValue<'_> {
    pub fn as_raw(&self) -> RawValue<'_> {
        match *self {
            FieldValue::Float(value) => RawValue::Number(value),
            FieldValue::Integer(value) => RawValue::Integer(value),
            FieldValue::Unsigned(value) => {
                i64::try_from(value).map_or(RawValue::Number(value as f64), RawValue::Integer)
            }
            FieldValue::Boolean(value) => RawValue::Boolean(value),
            FieldValue::Text(ref text) => RawValue::Text(text),
        }
    }
}

/// Writes the value without quotes, escapes or a suffix.
impl fmt::Display for FieldValue<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FieldValue::Float(value) => value.fmt(f),
            FieldValue::Integer(value) => value.fmt(f),
            FieldValue::Unsigned(value) => value.fmt(f),
            FieldValue::Boolean(value) => value.fmt(f),
            FieldValue::Text(value) => value.fmt(f),
        }
    }
}

/// Why a line is not a point. Text from the line is already quoted.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PointError {
    #[error("the line has no measurement")]
    NoMeasurement,
    #[error("the line has no fields")]
    NoFields,
    #[error("the tag {0} should be like key=value")]
    Tag(String),
    #[error("the field {0} should be like key=value")]
    Field(String),
    #[error("the value {0} is neither a number, nor a boolean, nor a text in double quotes")]
    Value(String),
    /// The text may go on in the next line.
    #[error("a text lacks its closing quote")]
    OpenQuote,
    #[error("the timestamp {0} is not a whole number of 64 bits")]
    Timestamp(String),
    #[error("the line is over the limit of {CELLS_MAX} tags and fields")]
    TooWide,
}

impl<'a> Point<'a> {
    /// Returns `None` for a blank line or a comment.
    pub fn parse(line: &'a str) -> Result<Option<Self>, PointError> {
        let mut rest = Rest(line.trim_ascii());
        if rest.0.is_empty() || rest.0.starts_with('#') {
            return Ok(None);
        }
        let measurement = rest.name(b", ");
        if measurement.is_empty() {
            return Err(PointError::NoMeasurement);
        }
        let (mut tags, mut fields) = (Vec::new(), Vec::new());
        while rest.eat(',') {
            tags.push(rest.tag()?);
            if tags.len() > CELLS_MAX {
                return Err(PointError::TooWide);
            }
        }
        rest.0 = rest.0.trim_ascii_start();
        if rest.0.is_empty() {
            return Err(PointError::NoFields);
        }
        while fields.is_empty() || rest.eat(',') {
            fields.push(rest.field()?);
            if tags.len() + fields.len() > CELLS_MAX {
                return Err(PointError::TooWide);
            }
        }
        let text = Some(rest.0.trim_ascii_start()).filter(|text| !text.is_empty());
        let timestamp = text.map(|text| {
            text.parse()
                .map_err(|_| PointError::Timestamp(quoted(text)))
        });
        Ok(Some(Point {
            measurement,
            tags,
            fields,
            timestamp: timestamp.transpose()?,
        }))
    }
}

/// The part of the line that is still to be read.
struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    fn eat(&mut self, mark: char) -> bool {
        let after = self.0.strip_prefix(mark);
        after.inspect(|after| self.0 = after).is_some()
    }

    /// Reads up to the first of `ends` that has no backslash before it. A backslash is removed only
    /// before one of `escaped`.
    fn until(&mut self, ends: &[u8], escaped: &[u8]) -> Cow<'a, str> {
        let (text, bytes) = (self.0, self.0.as_bytes());
        let (mut unescaped, mut copied, mut index) = (String::new(), 0, 0);
        while index < bytes.len() && !ends.contains(&bytes[index]) {
            let next = bytes.get(index + 1);
            if bytes[index] == b'\\' && next.is_some_and(|next| escaped.contains(next)) {
                unescaped.push_str(&text[copied..index]);
                index += 1;
                copied = index;
            }
            index += 1;
        }
        self.0 = &text[index..];
        match copied {
            0 => Cow::Borrowed(&text[..index]),
            _ => Cow::Owned(unescaped + &text[copied..index]),
        }
    }

    fn name(&mut self, ends: &[u8]) -> Cow<'a, str> {
        self.until(ends, b",= \\")
    }

    fn tag(&mut self) -> Result<(Cow<'a, str>, Cow<'a, str>), PointError> {
        let key = self.name(b",= ");
        match self.eat('=').then(|| self.name(b", ")) {
            Some(value) if !key.is_empty() && !value.is_empty() => Ok((key, value)),
            _ => Err(PointError::Tag(quoted(&key))),
        }
    }

    fn field(&mut self) -> Result<(Cow<'a, str>, FieldValue<'a>), PointError> {
        let key = self.name(b",= ");
        if key.is_empty() || !self.eat('=') {
            return Err(PointError::Field(quoted(&key)));
        }
        if !self.eat('"') {
            let text = self.until(b", ", b"");
            let value = unquoted_value(&text).ok_or_else(|| PointError::Value(quoted(&text)))?;
            return Ok((key, value));
        }
        let text = self.until(b"\"", b"\"\\");
        if !self.eat('"') {
            return Err(PointError::OpenQuote);
        }
        if !self.0.is_empty() && !self.0.starts_with([',', ' ']) {
            return Err(PointError::Field(quoted(&key)));
        }
        Ok((key, FieldValue::Text(text)))
    }
}

fn unquoted_value(text: &str) -> Option<FieldValue<'static>> {
    Some(match text {
        "t" | "T" | "true" | "True" | "TRUE" => FieldValue::Boolean(true),
        "f" | "F" | "false" | "False" | "FALSE" => FieldValue::Boolean(false),
        _ if let Some(digits) = text.strip_suffix('i') => FieldValue::Integer(digits.parse().ok()?),
        _ if let Some(digits) = text.strip_suffix('u') => {
            FieldValue::Unsigned(digits.parse().ok()?)
        }
        _ => FieldValue::Float(text.parse().ok().filter(|n: &f64| n.is_finite())?),
    })
}

#[cfg(test)]
mod tests {
    use super::FieldValue::{Boolean, Float, Integer, Text, Unsigned};
    use super::*;

    #[test]
    fn every_type_and_escape_is_read() {
        let line = r#"cold\ room\,1,a\=b=x\ y\,é,dir=C:\tmp,q="x"  f\ 1=-1.5e2,i=-3i,u=4u,b=F,s="a, \"b\"=\\ \n" -5"#;
        let expected = Point {
            measurement: "cold room,1".into(),
            tags: [("a=b", "x y,é"), ("dir", r"C:\tmp"), ("q", "\"x\"")]
                .map(|(key, value)| (key.into(), value.into()))
                .into(),
            fields: vec![
                ("f 1".into(), Float(-150.0)),
                ("i".into(), Integer(-3)),
                ("u".into(), Unsigned(4)),
                ("b".into(), Boolean(false)),
                ("s".into(), Text(r#"a, "b"=\ \n"#.into())),
            ],
            timestamp: Some(-5),
        };
        assert_eq!(Point::parse(line), Ok(Some(expected)));
        assert_eq!(Point::parse("m f=1\r").unwrap().unwrap().timestamp, None);
        assert_eq!(Point::parse(" # m f=1"), Ok(None));
    }

    #[test]
    fn an_error_names_its_cause() {
        for (line, cause) in [
            (",a=b f=1", "has no measurement"),
            ("m,a=b", "has no fields"),
            ("m,a= f=1", "the tag \"a\""),
            ("m f=1, 5", "the field \"\""),
            ("m f=\"a\"5", "the field \"f\""),
            ("m f=1.5i", "the value \"1.5i\""),
            ("m f=-1u", "the value \"-1u\""),
            ("m f=NaN", "the value \"NaN\""),
            ("m f=\"a\\\"", "lacks its closing quote"),
            ("m f=1 2026-03-19", "the timestamp \"2026-03-19\""),
            ("m f=1 g=2 5", "the timestamp \"g=2 5\""),
        ] {
            let error = Point::parse(line).unwrap_err().to_string();
            assert!(error.contains(cause), "{line}: {error}");
        }
    }
}
