//! From a cell's text to a value of its sensor's type.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use leafward_engine::{RawValue, Sensor, Value, ValueType};
use rustc_hash::FxHashMap;

use crate::error::{Problem, RecordingError, quoted};
use crate::keys::Target;
use crate::numeral::{self, Mark};
use crate::rows::{Cell, Rows};
use crate::warnings::{Kind, Warnings};
use crate::{DecimalMark, json};

/// What programs write where they have no value. To a `string` sensor they are values.
const PLACEHOLDERS: [&str; 14] = [
    "unavailable",
    "unknown",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "undef",
    "\\n",
    "?",
    "-",
    "--",
];
const UNITS: &str = "% °C °F ℃ ° K lx lux ppm ppb Pa hPa kPa mbar bar psi W kW Wh kWh V mV A mA \
    Hz dB dBA dBm mm cm m m/s km/h m³ L µg/m³ μg/m³ %RH rpm";
/// `1.234` is nearly always what it seems, so it is not worth a pass over the whole file.
const ROWS_SURVEYED_FOR_A_POINT: u64 = 1000;
const KEYS_SURVEYED_MAX: usize = 100_000;
const KEY_SURVEYED_MAX_BYTES: usize = 1024;

pub(crate) struct Values {
    given_mark: Option<DecimalMark>,
    marks: Option<Marks>,
    /// The first unit seen in each sensor's cells.
    units: FxHashMap<Arc<str>, &'static str>,
    plain: String,
}

/// The decimal marks that a file's numbers show beyond doubt.
#[derive(Default)]
struct Marks {
    of_file: Seen,
    of_key: FxHashMap<Box<str>, Seen>,
    is_whole_file: bool,
}

#[derive(Clone, Copy, Default)]
struct Seen {
    point: bool,
    comma: bool,
    /// A whole number of three digits. Beside `955`, `1,360` is hardly 1.36.
    hundreds: bool,
}

impl Seen {
    fn add(&mut self, mark: Mark, text: &str) {
        self.point |= mark == Mark::Settled(DecimalMark::Point);
        self.comma |= mark == Mark::Settled(DecimalMark::Comma);
        self.hundreds |= mark == Mark::Absent && text.trim_start_matches('-').len() == 3;
    }
}

impl Values {
    pub fn new(given_mark: Option<DecimalMark>) -> Self {
        Values {
            given_mark,
            marks: None,
            units: FxHashMap::default(),
            plain: String::new(),
        }
    }

    /// `None` is no reading. Unless the sensor's `missing` says so, it comes with a warning.
    pub fn convert(
        &mut self,
        Target { sensor, alike, .. }: Target<'_>,
        cell: Cell<'_>,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<Value>, RecordingError> {
        // `true` or `off` would come through all the tests below unchanged.
        if alike.value_type == ValueType::Boolean
            && cell.text.starts_with(|c: char| c.is_ascii_alphabetic())
            && let Ok(value) = alike.convert(RawValue::Text(cell.text))
        {
            return Ok(value);
        }
        let is_text = alike.value_type == ValueType::String;
        let text = if is_text && cell.text == json::ARRAY && rows.separator().is_none() {
            let why = || "an array is not a text".to_owned();
            warnings.add_here(Kind::UnreadableCell, &sensor.name, rows, why);
            return Ok(None);
        } else if is_text || cell.is_json_number || is_plain_number(cell.text) {
            cell.text
        } else if is_listed_as_missing(alike, cell.text) {
            return Ok(None);
        } else if let Some(mark) = numeral::mark(cell.text) {
            self.plain_number(cell, mark, rows, warnings)?
        } else if let Some(word) = PLACEHOLDERS
            .iter()
            .find(|word| word.eq_ignore_ascii_case(cell.text))
        {
            let why = || {
                format!(
                    "{} for sensor {} is no reading",
                    quoted(cell.text),
                    sensor.name
                )
            };
            warnings.add_here(Kind::Placeholder, word, rows, why);
            return Ok(None);
        } else if let Some((number, mark)) = self.without_unit(sensor, cell.text, rows, warnings) {
            self.plain_number(
                Cell {
                    text: number,
                    ..cell
                },
                mark,
                rows,
                warnings,
            )?
        } else {
            cell.text
        };
        Ok(alike.convert(RawValue::Text(text)).unwrap_or_else(|error| {
            warnings.add_here(Kind::UnreadableCell, &sensor.name, rows, || {
                error.to_string()
            });
            None
        }))
    }

    fn plain_number(
        &mut self,
        cell: Cell<'_>,
        mark: Mark,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<&str, RecordingError> {
        let decimal_mark = match (mark, self.given_mark) {
            (Mark::Absent, _) => DecimalMark::Point,
            (Mark::Settled(mark), _) | (Mark::Open(_), Some(mark)) => mark,
            (Mark::Open(written), None) => self.settle(written, cell, rows, warnings)?,
        };
        numeral::write_plain(cell.text, decimal_mark, &mut self.plain);
        Ok(&self.plain)
    }

    /// Goes by the key's other numbers, or else by the file's.
    fn settle(
        &mut self,
        written: DecimalMark,
        cell: Cell<'_>,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<DecimalMark, RecordingError> {
        let is_comma = written == DecimalMark::Comma;
        let marks = match &mut self.marks {
            Some(marks) if marks.is_whole_file || !is_comma => marks,
            marks => marks.insert(survey_marks(rows, is_comma)?),
        };
        let own = marks.of_key.get(cell.key).copied().unwrap_or_default();
        let has_own_mark = own.point || own.comma;
        let seen = if has_own_mark { own } else { marks.of_file };
        let mark = match (seen.point, seen.comma) {
            (true, false) => Some(DecimalMark::Point),
            (false, true) => Some(DecimalMark::Comma),
            (false, false) if !is_comma => Some(DecimalMark::Point),
            // Spreadsheets separate with semicolons where the comma is taken.
            (false, false) if rows.separator() == Some(b';') => Some(DecimalMark::Comma),
            _ => None,
        };
        let is_unconfirmed = mark == Some(written) && !has_own_mark;
        let Some(mark) = mark.filter(|_| !(is_unconfirmed && is_comma && own.hundreds)) else {
            return Err(rows.error(Problem::OpenDecimalMark(quoted(cell.text))));
        };
        if is_unconfirmed && (is_comma || (own.hundreds && !seen.point)) {
            warnings.add_here(Kind::AssumedDecimalMark, "", rows, || {
                let text = quoted(cell.text);
                format!("{text} is read with three decimals; if those are thousands, give --decimal-mark")
            });
        }
        Ok(mark)
    }

    /// `21.5 °C`. Nothing is converted, so a change of unit makes the cell unreadable.
    fn without_unit<'a>(
        &mut self,
        sensor: &Sensor,
        text: &'a str,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Option<(&'a str, Mark)> {
        let (number, written) = text.split_at(text.rfind(|c: char| c.is_ascii_digit())? + 1);
        let unit = UNITS
            .split(' ')
            .find(|unit| *unit == written.trim_start())?;
        let mark = numeral::mark(number)?;
        (*self.units.entry(sensor.name.clone()).or_insert(unit) == unit).then(|| {
            let why = || format!("the unit in {} is dropped", quoted(text));
            warnings.add_here(Kind::DroppedUnit, unit, rows, why);
            (number, mark)
        })
    }
}

/// A `missing` value may be spelled as the file spells it, like `-999,9` or `NA`.
fn is_listed_as_missing(sensor: &Sensor, text: &str) -> bool {
    sensor.missing.iter().any(|value| {
        matches!(RawValue::from(value), RawValue::Text(missing) if missing.eq_ignore_ascii_case(text))
    })
}

/// The usual case, which needs no closer look: digits, and a point that sets off no thousands.
fn is_plain_number(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    !digits.is_empty()
        && digits.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'))
        && !matches!(digits, [b'1'..=b'9', .., b'.', _, _, _])
}

fn survey_marks(rows: &Rows<'_>, is_whole_file: bool) -> Result<Marks, RecordingError> {
    let mut marks = Marks {
        is_whole_file,
        ..Marks::default()
    };
    rows.survey(|row| {
        for cell in row.cells().filter(|cell| !cell.is_json_number) {
            let Some(mark) = numeral::mark(cell.text) else {
                continue;
            };
            marks.of_file.add(mark, cell.text);
            if let Some(seen) = marks.of_key.get_mut(cell.key) {
                seen.add(mark, cell.text);
            } else if marks.of_key.len() < KEYS_SURVEYED_MAX
                && cell.key.len() <= KEY_SURVEYED_MAX_BYTES
            {
                marks
                    .of_key
                    .entry(cell.key.into())
                    .or_default()
                    .add(mark, cell.text);
            }
        }
        if is_whole_file || row.index < ROWS_SURVEYED_FOR_A_POINT {
            Continue(())
        } else {
            Break(())
        }
    })?;
    Ok(marks)
}
