//! Presents each sheet of an Excel workbook as a CSV file, so that it is read as any table is.
//!
//! Line N of that file is row N of the sheet.

use std::fmt::Write;
use std::io::{self, Cursor, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};
use zip::ZipArchive;

use crate::error::{Problem, RecordingError};
use crate::input::Input;
use crate::warnings::{Kind, Warnings};

const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
const PACKED_MAX_MIB: usize = 128;
const UNPACKED_MAX_MIB: usize = 1024;
/// The size of all sheets as CSV. A short file can repeat one long text in many cells.
const TEXT_MAX_MIB: usize = 512;
const SHEETS_MAX: usize = 1000;
/// The format's own limits.
const ROWS_MAX: u32 = 1 << 20;
const COLUMNS_MAX: u32 = 1 << 14;
/// The day number of the year 10000.
const DAYS_MAX: f64 = 2_958_466.0;
const UNSAVED: &str =
    "the formula has no saved result; open the workbook in a spreadsheet and save it again";

pub(crate) struct Sheet {
    pub name: String,
    /// The sheet as CSV, under the path `FILE[SHEET]`.
    pub input: Input,
    pub is_hidden: bool,
    /// The formulas that were saved without a result, and so are blank.
    pub unsaved: Warnings,
}

/// Returns the sheets that have any content, or `None` if the file is not a workbook.
pub(crate) fn sheets(input: &Input) -> Result<Option<Vec<Sheet>>, RecordingError> {
    let failed = |problem: Problem| problem.at(&input.path, None);
    let first = |count| {
        input
            .first_bytes(count)
            .map_err(|error| failed(Problem::Io(error)))
    };
    if first(ZIP_MAGIC.len())? != ZIP_MAGIC {
        return Ok(None);
    }
    let bytes = first((PACKED_MAX_MIB << 20) + 1)?;
    if bytes.len() > PACKED_MAX_MIB << 20 {
        return Err(failed(Problem::TooMany(
            "MiB for a workbook",
            PACKED_MAX_MIB,
        )));
    }
    let archive = ZipArchive::new(Cursor::new(&bytes[..])).ok();
    let Some(archive) = archive.filter(|all| all.index_for_name("xl/workbook.xml").is_some())
    else {
        return Ok(None);
    };
    check_unpacked_size(archive).map_err(failed)?;
    // The library trusts some of a file's numbers, and bad input must not end the process.
    let outcome = catch_unwind(AssertUnwindSafe(|| read_sheets(input, &bytes)));
    outcome
        .unwrap_or_else(|_| Err(failed(damaged("its content is damaged"))))
        .map(Some)
}

fn damaged(cause: impl ToString) -> Problem {
    Problem::Syntax {
        format: "a readable workbook",
        cause: cause.to_string().escape_debug().take(200).collect(),
    }
}

/// Unpacks everything once, because the sizes that an archive states may be false.
fn check_unpacked_size(mut archive: ZipArchive<Cursor<&[u8]>>) -> Result<(), Problem> {
    let mut left_bytes = (UNPACKED_MAX_MIB as u64) << 20;
    for index in 0..archive.len() {
        let member = archive.by_index(index).map_err(damaged)?;
        let size_bytes =
            io::copy(&mut member.take(left_bytes + 1), &mut io::sink()).map_err(damaged)?;
        let too_large =
            Problem::TooMany("MiB for a workbook once it is unpacked", UNPACKED_MAX_MIB);
        left_bytes = left_bytes.checked_sub(size_bytes).ok_or(too_large)?;
    }
    Ok(())
}

fn read_sheets(input: &Input, bytes: &[u8]) -> Result<Vec<Sheet>, RecordingError> {
    let failed = |problem: Problem| problem.at(&input.path, None);
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(|error| failed(damaged(error)))?;
    let listed = workbook.sheets_metadata().to_vec();
    if listed.len() > SHEETS_MAX {
        return Err(failed(Problem::TooMany("sheets", SHEETS_MAX)));
    }
    let (mut sheets, mut left_bytes) = (Vec::new(), TEXT_MAX_MIB << 20);
    for sheet in listed
        .into_iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet)
    {
        let name = sheet.name.replace(char::is_control, " ");
        let path = PathBuf::from(format!("{}[{name}]", input.path.display()));
        let mut unsaved = Warnings::default();
        let on_unsaved = |line| {
            unsaved.add(Kind::Placeholder, "formula", &path, Some(line), || {
                UNSAVED.into()
            })
        };
        let text = read_sheet(&mut workbook, &sheet.name, left_bytes, on_unsaved);
        let text = text.map_err(|problem| problem.at(&path, None))?;
        left_bytes -= text.len();
        if !text.is_empty() {
            sheets.push(Sheet {
                name,
                input: Input::of_pipe(&path, text.as_bytes())?,
                is_hidden: sheet.visible != SheetVisible::Visible,
                unsaved,
            });
        }
    }
    Ok(sheets)
}

/// Gives all rows that are not blank the same number of cells, as Excel does when it saves CSV.
fn read_sheet(
    workbook: &mut Xlsx<Cursor<&[u8]>>,
    name: &str,
    max_bytes: usize,
    mut on_unsaved_formula: impl FnMut(u64),
) -> Result<String, Problem> {
    let check_size = |size_bytes: usize| {
        let too_large = Problem::TooMany("MiB for a workbook's sheets as CSV", TEXT_MAX_MIB);
        (size_bytes <= max_bytes).then_some(()).ok_or(too_large)
    };
    let mut cells = workbook.worksheet_cells_reader(name).map_err(damaged)?;
    // Each row's text, and the column of its last cell.
    let (mut rows, mut size_bytes) = (Vec::<(String, u32)>::new(), 0);
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        let ((row, column), text) = (cell.pos, text_of(&cell.value));
        if cell.formula.is_some() && cell.value == DataRef::Empty {
            on_unsaved_formula(u64::from(row) + 1);
        }
        if text.is_empty() {
            continue;
        }
        if row >= ROWS_MAX || column >= COLUMNS_MAX {
            return Err(damaged("a cell is outside of the sheet"));
        }
        rows.resize(rows.len().max(row as usize + 1), Default::default());
        let (line, last) = &mut rows[row as usize];
        if !line.is_empty() && column <= *last {
            return Err(damaged("the cells of a row are out of order"));
        }
        let gap = (column - std::mem::replace(last, column)) as usize;
        size_bytes += gap + text.len();
        check_size(size_bytes)?;
        line.extend(std::iter::repeat_n(',', gap));
        line.push_str(&text);
    }
    let widest = rows.iter().map(|(_, last)| *last).max().unwrap_or_default();
    let mut text = String::new();
    for (line, last) in rows {
        let gap = if line.is_empty() {
            0
        } else {
            (widest - last) as usize
        };
        text.push_str(&line);
        text.extend(std::iter::repeat_n(',', gap).chain(['\n']));
        check_size(text.len())?;
    }
    Ok(text)
}

fn text_of(value: &DataRef<'_>) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number_text(*number),
        DataRef::Bool(state) => state.to_string(),
        DataRef::DateTime(time) => time_text(time),
        DataRef::Error(error) => format!("\"{error}\""),
        DataRef::SharedString(text) => quoted_cell(text),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            quoted_cell(text)
        }
    }
}

/// Excel shows 15 digits, so a formula's 0.1 + 0.2 is the 0.3 that its author saw. Three decimals
/// get a fourth, or else they could be taken for thousands.
fn number_text(number: f64) -> String {
    let shown = if number.fract() == 0.0 {
        number
    } else {
        format!("{number:.14e}").parse().unwrap_or(number)
    };
    let mut text = shown.to_string();
    if text
        .split_once('.')
        .is_some_and(|(_, decimals)| decimals.len() == 3)
    {
        text.push('0');
    }
    text
}

/// Writes only the clock for a time without a day, and only the date for midnight.
fn time_text(time: &ExcelDateTime) -> String {
    let days = time.as_f64();
    if !(0.0..DAYS_MAX).contains(&days) {
        return number_text(days);
    }
    let clock = |millis: u64| {
        let seconds = millis / 1000;
        let mut text = format!(
            "{:02}:{:02}:{:02}",
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        );
        if !millis.is_multiple_of(1000) {
            // Writing to a `String` cannot fail.
            let _ = write!(text, ".{:03}", millis % 1000);
        }
        text
    };
    if days < 1.0 || time.is_duration() {
        return clock((days * 86_400_000.0).round() as u64);
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    let seconds = u64::from(hour) * 3600 + u64::from(minute) * 60 + u64::from(second);
    match seconds * 1000 + u64::from(milli) {
        0 => date,
        millis => format!("{date} {}", clock(millis)),
    }
}

fn quoted_cell(text: &str) -> String {
    let text = text.trim().replace(char::is_control, " ");
    if text.contains([',', ';', '|', '"']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}
