//! Converts the text of a cell to a value of its sensor's type.

use std::sync::Arc;

use leafward_engine::{RawValue, Sensor, Value, ValueType};
use rustc_hash::FxHashMap;

use crate::error::{Problem, RecordingError, quoted};
use crate::json;
use crate::keys::Target;
use crate::numeral::{self, Mark};
use crate::options::{DECIMAL_MARK, DecimalMark, OptionStyle, Options};
use crate::rows::{Cell, Rows};
use crate::warnings::{Kind, Warnings};

/// The words that programs write for a missing value. For a `string` sensor they are ordinary
/// values.
const PLACEHOLDERS: [&str; 15] = [
    "unavailable",
    "unknown",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "nan",
    "-nan",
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
/// The point in `1.234` is nearly always a decimal mark, so only this many rows are checked for
/// evidence against that. A comma gets a pass over the whole file.
const ROWS_SCANNED_FOR_A_POINT: u64 = 1000;
const KEYS_SCANNED_MAX: usize = 100_000;
const KEY_SCANNED_MAX_BYTES: usize = 1024;

/// Converts the cells of one file, and remembers the file's decimal marks and units.
pub(crate) struct ValueConverter {
    given_mark: Option<DecimalMark>,
    style: OptionStyle,
    marks: Option<Marks>,
    /// The first unit seen in each sensor's cells.
    units: FxHashMap<Arc<str>, &'static str>,
    /// A reused buffer for a number in its normalised form.
    plain: String,
}

/// The evidence about decimal marks in a file, overall and for each key.
#[derive(Default)]
struct Marks {
    of_file: MarkEvidence,
    of_key: FxHashMap<Box<str>, MarkEvidence>,
    is_whole_file: bool,
}

/// The unambiguous forms that have been seen among some numbers.
#[derive(Clone, Copy, Default)]
struct MarkEvidence {
    point: bool,
    comma: bool,
    /// Whether there was an integer of three digits. Next to `955`, `1,360` is unlikely to be 1.36.
    hundreds: bool,
}

impl MarkEvidence {
    fn add(&mut self, mark: Mark, text: &str) {
        self.point |= mark == Mark::Certain(DecimalMark::Point);
        self.comma |= mark == Mark::Certain(DecimalMark::Comma);
        self.hundreds |= mark == Mark::Absent && text.trim_start_matches('-').len() == 3;
    }
}

impl ValueConverter {
    pub fn new(options: &Options) -> Self {
        ValueConverter {
            given_mark: options.decimal_mark,
            style: options.style,
            marks: None,
            units: FxHashMap::default(),
            plain: String::new(),
        }
    }

    /// Returns `None` if the cell holds no reading. That adds a warning, unless the sensor lists
    /// the text as `missing`.
    pub fn convert(
        &mut self,
        Target {
            sensor, converter, ..
        }: Target<'_>,
        cell: Cell<'_>,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<Option<Value>, RecordingError> {
        // This is a fast path: a word such as `true` or `off` would pass all the tests below
        // unchanged.
        if converter.value_type == ValueType::Boolean
            && cell.text.starts_with(|c: char| c.is_ascii_alphabetic())
            && let Ok(value) = converter.convert(RawValue::Text(cell.text))
        {
            return Ok(value);
        }
        let is_text = converter.value_type == ValueType::String;
        let text = if is_text && cell.text == json::ARRAY && rows.separator().is_none() {
            let why = || "a JSON array is not a string".to_owned();
            warnings.add_here(Kind::UnreadableCell, &sensor.name, rows, why);
            return Ok(None);
        } else if is_text || cell.is_typed_number || is_plain_number(cell.text) {
            cell.text
        } else if is_listed_as_missing(converter, cell.text) {
            return Ok(None);
        } else if let Some(mark) = numeral::mark(cell.text) {
            self.plain_number(cell, mark, rows, warnings)?
        } else if converter.mapped(RawValue::Text(cell.text)).is_some() {
            cell.text
        } else if let Some(word) = PLACEHOLDERS
            .iter()
            .find(|word| word.eq_ignore_ascii_case(cell.text))
        {
            let name = &sensor.name;
            let why = || format!("{} for sensor {name} is not a reading", quoted(cell.text));
            warnings.add_here(Kind::Placeholder, word, rows, why);
            return Ok(None);
        } else if let Some((text, mark)) = self.without_unit(sensor, cell.text, rows, warnings) {
            self.plain_number(Cell { text, ..cell }, mark, rows, warnings)?
        } else {
            cell.text
        };
        Ok(converter
            .convert(RawValue::Text(text))
            .unwrap_or_else(|error| {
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
            (Mark::Certain(mark), _) | (Mark::Ambiguous(_), Some(mark)) => mark,
            (Mark::Ambiguous(written), None) => self.infer_mark(written, cell, rows, warnings)?,
        };
        numeral::write_plain(cell.text, decimal_mark, &mut self.plain);
        Ok(&self.plain)
    }

    /// Infers the decimal mark of an ambiguous number from its key's other numbers, or else from
    /// the file's.
    fn infer_mark(
        &mut self,
        written: DecimalMark,
        cell: Cell<'_>,
        rows: &Rows<'_>,
        warnings: &mut Warnings,
    ) -> Result<DecimalMark, RecordingError> {
        let is_comma = written == DecimalMark::Comma;
        let marks = match &mut self.marks {
            Some(marks) if marks.is_whole_file || !is_comma => marks,
            marks => marks.insert(scan_marks(rows, is_comma)?),
        };
        let own = marks.of_key.get(cell.key).copied().unwrap_or_default();
        let has_own_mark = own.point || own.comma;
        let seen = if has_own_mark { own } else { marks.of_file };
        let mark = match (seen.point, seen.comma) {
            (true, false) => Some(DecimalMark::Point),
            (false, true) => Some(DecimalMark::Comma),
            (false, false) if !is_comma => Some(DecimalMark::Point),
            // Spreadsheets separate cells with semicolons in locales where the comma is the decimal
            // mark.
            (false, false) if rows.separator() == Some(b';') => Some(DecimalMark::Comma),
            _ => None,
        };
        let is_unconfirmed = mark == Some(written) && !has_own_mark;
        let Some(mark) = mark.filter(|_| !(is_unconfirmed && is_comma && own.hundreds)) else {
            let number = quoted(cell.text);
            let option = self.style.choices(DECIMAL_MARK, &["comma", "point"]);
            return Err(rows.error(Problem::AmbiguousDecimalMark { number, option }));
        };
        if is_unconfirmed && (is_comma || (own.hundreds && !seen.point)) {
            warnings.add_here(Kind::AssumedDecimalMark, "", rows, || {
                let (text, option) = (quoted(cell.text), self.style.name(DECIMAL_MARK));
                format!("{text} is read with three decimals; if those are thousands, give {option}")
            });
        }
        Ok(mark)
    }

    /// Strips the unit from a cell such as `21.5 °C`. Units are not converted, so a cell whose unit
    /// differs from the sensor's first one returns `None`, and is reported as unreadable.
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

/// Whether the sensor's `missing` list has this text in the file's own spelling, like `-999,9` or
/// `NA`.
fn is_listed_as_missing(sensor: &Sensor, text: &str) -> bool {
    sensor.missing.iter().any(|value| {
        matches!(RawValue::from(value), RawValue::Text(missing) if missing.eq_ignore_ascii_case(text))
    })
}

/// Whether the text is in the common form that needs no normalising: digits, with no point that
/// could be a thousands separator.
fn is_plain_number(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    !digits.is_empty()
        && digits.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'))
        && !matches!(digits, [b'1'..=b'9', .., b'.', _, _, _])
}

fn scan_marks(rows: &Rows<'_>, is_whole_file: bool) -> Result<Marks, RecordingError> {
    let mut marks = Marks {
        is_whole_file,
        ..Marks::default()
    };
    rows.scan_ahead(|row| {
        for cell in row.cells().filter(|cell| !cell.is_typed_number) {
            let Some(mark) = numeral::mark(cell.text) else {
                continue;
            };
            marks.of_file.add(mark, cell.text);
            if let Some(seen) = marks.of_key.get_mut(cell.key) {
                seen.add(mark, cell.text);
            } else if marks.of_key.len() < KEYS_SCANNED_MAX
                && cell.key.len() <= KEY_SCANNED_MAX_BYTES
            {
                let seen = marks.of_key.entry(cell.key.into()).or_default();
                seen.add(mark, cell.text);
            }
        }
        is_whole_file || row.index < ROWS_SCANNED_FOR_A_POINT
    })?;
    Ok(marks)
}
