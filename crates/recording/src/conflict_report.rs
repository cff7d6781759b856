//! Words the warnings about conflicts. Readings do not carry their lines, so the files concerned
//! are read again, as far as the readings in question.

use std::collections::BTreeSet;
use std::path::Path;

use leafward_engine::{RawValue, Time, Value};

use crate::catalog::{Catalog, Matcher};
use crate::conflicts::Conflict;
use crate::error::{Place, RecordingError, quoted};
use crate::format::Format;
use crate::input::{Input, Revisit};
use crate::observations::Document;
use crate::options::{Options, TIME_ZONE};
use crate::row_readings::RowReadings;
use crate::rows::Rows;
use crate::spool::Entry;
use crate::time_doubts::has_clock_digits;
use crate::warnings::{Kind, Warnings};
use crate::{files, names, numeral, selector, timestamp};

const COLUMNS_COMPARED_MAX: usize = 1000;
const COLUMNS_SHOWN_MAX: usize = 3;

/// A file that has been read, and how.
pub(crate) struct ReadFile {
    pub input: Revisit,
    pub format: Format,
    pub stem: String,
}

/// Where a reading stands in its file. It is empty if the file has changed since.
#[derive(Clone, Default)]
struct Origin {
    /// How many readings of the file come before this one, plus one.
    position: u64,
    line: Option<u64>,
    /// What identifies the reading in a document, which has no lines.
    label: Option<String>,
    key: String,
    columns: Vec<OtherColumn>,
}

/// A cell of a reading's row that gives no reading.
#[derive(Clone)]
struct OtherColumn {
    name: String,
    text: String,
    /// Whether the column is known to name a series.
    is_label: bool,
}

pub(crate) struct ConflictReport<'a> {
    pub catalog: &'a Catalog,
    pub options: &'a Options,
    pub files: &'a [ReadFile],
    /// The time of arrival, if the file is a request's body.
    pub arrival: Option<Time>,
}

impl ConflictReport<'_> {
    pub fn add_to(&self, warnings: &mut Warnings, conflicts: &[Conflict]) {
        let entries = conflicts.iter().flat_map(|conflict| &conflict.pair);
        let mut sought: Vec<_> = entries.map(|entry| (entry, Origin::default())).collect();
        for file in BTreeSet::from_iter(sought.iter().map(|(entry, _)| entry.file)) {
            // If the file cannot be read again, the warning is given without its lines.
            drop(self.locate(file, &mut sought));
        }
        for (conflict, pair) in conflicts.iter().zip(sought.chunks_exact_mut(2)) {
            pair.sort_by_key(|(entry, origin)| (entry.file, origin.position));
            self.add_one(warnings, conflict, [&pair[0], &pair[1]]);
        }
    }

    fn locate(&self, file: u32, sought: &mut [(&Entry, Origin)]) -> Result<(), RecordingError> {
        let ReadFile {
            input,
            format,
            stem,
        } = &self.files[file as usize];
        let input: Input = input.open()?;
        let (catalog, stem) = (self.catalog, stem.clone());
        let matcher = Matcher { catalog, stem };
        let mut left_count = sought
            .iter()
            .filter(|(entry, _)| entry.file == file)
            .count();
        let mut position = 0;
        let mut visit = |found: Entry, describe: &dyn Fn() -> Origin| {
            let found = Entry { file, ..found };
            position += 1;
            for (_, origin) in sought.iter_mut().filter(|(entry, _)| **entry == found) {
                if origin.position == 0 {
                    *origin = Origin {
                        position,
                        ..describe()
                    };
                    left_count -= 1;
                }
            }
            left_count > 0
        };
        if let Some(document) = Document::read(&input, *format, self.options)? {
            document.resolve(&matcher, self.arrival, &mut |reading| {
                visit(reading.entry(self.arrival), &|| Origin {
                    label: Some(reading.label.to_owned()),
                    key: reading.name.to_owned(),
                    ..Origin::default()
                });
            })?;
            return Ok(());
        }
        let mut readings = RowReadings::new(Rows::open(input, matcher)?, self.options);
        while let Some(entry) = readings.next_entry()
            && visit(entry?, &|| origin_in_row(&readings))
        {}
        Ok(())
    }

    fn path(&self, entry: &Entry) -> &Path {
        self.files[entry.file as usize].input.path()
    }

    fn add_one(&self, warnings: &mut Warnings, conflict: &Conflict, pair: [&(&Entry, Origin); 2]) {
        let [(earlier, there), (later, here)] = pair;
        let recorded = &self.catalog.sensors[later.sensor as usize];
        let name = &recorded.sensor.name;
        let is_one_file = earlier.file == later.file;
        let place = Place::new(self.path(earlier), there.line);
        let elsewhere = match (&there.label, there.line) {
            (Some(label), _) if is_one_file => format!("in {label}"),
            (Some(label), _) => format!("in {label} of {place}"),
            (None, Some(line)) if is_one_file && here.line == there.line => {
                format!("earlier on line {line}")
            }
            (None, Some(line)) if is_one_file => format!("on line {line}"),
            (None, _) => format!("at {place}"),
        };
        let columns = differing_columns(there, here);
        if let Some(column) = columns.first() {
            // The warning about mixed series would only repeat this one.
            warnings.remove(Kind::MixedSeries, &format!("{name} {}", column.name));
        }
        let advice = self.advice(pair, &columns);
        let label = here
            .label
            .as_ref()
            .map_or(String::new(), |label| format!("{label}: "));
        let detail = match conflict.kind {
            Kind::Conflict => format!(
                "{label}sensor {name} has a second value at {}: {} here, and {} {elsewhere}; {advice}",
                later.time,
                shown(&later.value),
                shown(&earlier.value)
            ),
            _ => format!(
                "sensor {name} gets its readings in turn from this file and from {}; {advice}",
                self.path(earlier).display()
            ),
        };
        let place = Place::new(self.path(later), here.line);
        warnings.count(conflict.kind, Some(name), conflict.count, || {
            (place, detail)
        });
    }

    /// Says what tells two readings apart, and what to do about it.
    fn advice(&self, pair: [&(&Entry, Origin); 2], columns: &[OtherColumn]) -> String {
        let [(earlier, there), (later, here)] = pair;
        let [stem, other_stem] = [earlier, later].map(|entry| files::stem(self.path(entry)));
        let has_label = columns.first().is_some_and(|column| column.is_label);
        let has_one_key = names::fold(&there.key) == names::fold(&here.key);
        if stem != other_stem && has_one_key && !has_label {
            let setting = selector::setting(&format!("{stem}/{}", there.key));
            return format!(
                "if the files are of different sensors, pick one with a key such as {setting}"
            );
        }
        if let Some(first) = columns.first() {
            let shown = columns.iter().filter(|column| column.is_label == has_label);
            let shown = shown
                .take(COLUMNS_SHOWN_MAX)
                .map(|column| quoted(&column.name));
            let shown = shown.collect::<Vec<_>>().join(" and ");
            let own_key = self.catalog.sensors[later.sensor as usize].key();
            let key = selector::key_to_extend(own_key, &there.key);
            let advice = if has_clock_digits(&first.text) && !has_label {
                "so if that is their time, name its column \"time\"".to_owned()
            } else {
                let advice = selector::advice(key, &first.name, &first.text);
                format!("so if they are of different series, {advice}")
            };
            return format!("the rows differ in {shown}, {advice}");
        }
        if there.key != here.key {
            let [one, other] = [&there.key, &here.key].map(|key| quoted(key));
            return format!("it takes both {one} and {other}, so give each key its own sensor");
        }
        if earlier.file != later.file || here.line == there.line {
            return "nothing tells them apart, so remove the wrong one".to_owned();
        }
        let advice = "no column tells the rows apart, so remove the wrong one or split the file";
        match self.options.time_zone {
            Some(_) => advice.to_owned(),
            None => {
                let option = self.options.style.name(TIME_ZONE);
                format!("{advice}, or give {option} if the clocks went back")
            }
        }
    }
}

fn origin_in_row(readings: &RowReadings<'_>) -> Origin {
    let (rows, key) = readings.origin();
    let columns = rows.other_columns().take(COLUMNS_COMPARED_MAX);
    let columns = columns.map(|other| OtherColumn {
        is_label: other.is_label && !names::is_unit(&other.name),
        name: other.name.into(),
        text: other.text.into(),
    });
    Origin {
        line: Some(rows.line),
        key: key.to_owned(),
        columns: columns.collect(),
        ..Origin::default()
    }
}

/// Returns the columns in which the rows differ, with the first row's texts. The likeliest name of
/// a series comes first. Row numbers and further dates tell any rows apart, and are left out.
fn differing_columns(first: &Origin, second: &Origin) -> Vec<OtherColumn> {
    fn text<'a>(origin: &'a Origin, name: &str) -> Option<&'a str> {
        let column = origin.columns.iter().find(|column| column.name == name);
        column.map(|column| column.text.as_str())
    }
    let lacking = second
        .columns
        .iter()
        .filter(|column| text(first, &column.name).is_none());
    let lacking = lacking.map(|column| OtherColumn {
        text: String::new(),
        ..column.clone()
    });
    let mut columns: Vec<_> = first.columns.iter().cloned().chain(lacking).collect();
    columns.retain(|column| {
        let is_date = timestamp::is_evident_time(&column.text) && !numeral::is_number(&column.text);
        // Rows of different shapes differ in many members that say nothing about their series.
        let is_shared = text(first, &column.name)
            .and(text(second, &column.name))
            .is_some();
        text(second, &column.name).unwrap_or_default() != column.text
            && (column.is_label || (is_shared && !is_date && !names::is_row_number(&column.name)))
    });
    columns.sort_by_key(
        |OtherColumn {
             name,
             text,
             is_label,
         }| {
            let is_fraction = text.contains(['.', ',']);
            let is_weak = text.is_empty() || names::is_unit(name) || names::is_bare_id(name);
            (
                !is_label,
                has_clock_digits(text),
                numeral::is_number(text),
                is_weak,
                is_fraction,
            )
        },
    );
    columns
}

fn shown(value: &Value) -> String {
    match RawValue::from(value) {
        RawValue::Text(text) => quoted(text),
        RawValue::Number(number) => format!("{number:?}"),
        RawValue::Integer(number) => number.to_string(),
        RawValue::Boolean(value) => value.to_string(),
        RawValue::Null => String::new(),
    }
}
