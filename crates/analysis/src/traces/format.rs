//! Detects a trace's format from its first lines.

use super::context::{Request, quoted};
use super::lines::{as_number, as_time, content};
use super::table::{Fields, Table, is_connection};

const OTLP_KEYS: [&str; 7] = [
    "resourceSpans",
    "resourceLogs",
    "resourceMetrics",
    "resource_spans",
    "resource_logs",
    "resource_metrics",
    "batches",
];
const JAEGER_KEYS: [&str; 4] = ["traceID", "spans", "processes", "operationName"];
const SNAPSHOT_KEYS: [&str; 3] = ["time", "nodes", "links"];
const EVENTS_COLUMNS: [&str; 7] = ["variant", "repeat", "id", "time", "event", "rule", "node"];
const FORMATS: &str = "Leafward's trace, OTLP/JSON, Jaeger JSON, ns-2 movement, BonnMotion, \
    ONE positions or connections, SUMO FCD, a contact list, and JSON Lines of configurations";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Format {
    Otlp,
    Jaeger,
    Snapshots,
    Sumo,
    Ns2,
    BonnMotion { dimensions: usize },
    OnePositions,
    OneEvents,
    Contacts,
}

/// Refuses the table of events that a Scenario writes next to its trace, which would otherwise be
/// mistaken for a contact list.
pub(crate) fn refuse_events_table(start: &str) -> Result<(), String> {
    let names =
        |line| str::split(line, |c: char| !c.is_alphanumeric()).filter(|name| !name.is_empty());
    // A spreadsheet may save the table with other separators, or with a line above the header.
    let mut lines = start.split(['\n', '\r']).filter_map(content).take(2);
    if lines.any(|line| names(line).take(EVENTS_COLUMNS.len()).eq(EVENTS_COLUMNS)) {
        Err("the file is a Scenario's table of events, not a trace; \
                     give the trace.jsonl beside it, or their folder"
            .to_owned())
    } else {
        Ok(())
    }
}

impl Format {
    pub fn of(start: &str, request: &Request) -> Result<Format, String> {
        refuse_events_table(start)?;
        let mut lines = start.split(['\n', '\r']).filter_map(content).peekable();
        let first = lines.peek().map_or("", |line| line.trim_start());
        let format = if first.starts_with(['{', '[']) {
            of_json(start)
        } else if first.starts_with('<') {
            (start.contains("<fcd-export") || start.contains("<timestep")).then_some(Format::Sumo)
        } else if lines.any(is_tcl) {
            Some(Format::Ns2)
        } else {
            of_table(start, request)
        };
        format.ok_or_else(|| match first {
            "" => "the file is empty, or has only comments".to_owned(),
            _ => format!(
                "the file starts with {}, which fits no trace format; the formats are {FORMATS}",
                quoted(first)
            ),
        })
    }

    pub fn is_table(self) -> bool {
        use Format::*;
        matches!(
            self,
            BonnMotion { .. } | OnePositions | OneEvents | Contacts
        )
    }

    pub fn has_positions(self) -> bool {
        use Format::*;
        matches!(self, Sumo | Ns2 | BonnMotion { .. } | OnePositions)
    }
}

fn is_tcl(line: &str) -> bool {
    let line = line.trim_start().trim_start_matches('"');
    line.starts_with('$') && line.contains(char::is_whitespace)
}

/// Chooses the format whose characteristic key occurs first, since a later occurrence may be a
/// value.
fn of_json(start: &str) -> Option<Format> {
    let formats = [
        (&OTLP_KEYS[..], Format::Otlp),
        (&JAEGER_KEYS, Format::Jaeger),
        (&SNAPSHOT_KEYS, Format::Snapshots),
    ];
    let found = formats.into_iter().flat_map(|(keys, format)| {
        keys.iter()
            .filter_map(move |key| Some((start.find(&format!("\"{key}\""))?, format)))
    });
    // A Jaeger response with no traces has none of `JAEGER_KEYS`.
    found
        .min()
        .map(|(_, format)| format)
        .or_else(|| start.contains("\"data\"").then_some(Format::Jaeger))
}

fn of_table(start: &str, request: &Request) -> Option<Format> {
    let table = Table::of(start);
    if table.columns.as_ref().is_some_and(|c| c.are_positions) {
        return Some(Format::OnePositions);
    }
    let mut rows = table.sample(start);
    let is_cut = start.len() > 60_000 && !start.ends_with(['\n', '\r']);
    // Only BonnMotion has lines that are longer than the whole sample.
    if is_cut && rows.len() == 1 && rows[0].len() > 100 {
        let dimensions = if is_marked_3d(start) { 3 } else { 2 };
        return Some(Format::BonnMotion { dimensions });
    }
    rows.truncate(rows.len().saturating_sub(usize::from(is_cut)));
    let first = rows
        .first()
        .filter(|row| table.columns.is_some() || as_time(row[0]).is_some())?;
    let is_event = |row: &Fields<'_>| row.get(1).is_some_and(|f| f.eq_ignore_ascii_case("CONN"));
    if rows.iter().any(|row| is_event(row) || is_connection(row)) {
        return Some(Format::OneEvents);
    }
    // The majority of rows decides, so that a bad row gets a precise error from the right reader.
    let most = |test: &dyn Fn(&Fields<'_>) -> bool| {
        rows.iter().filter(|row| test(row)).count() * 2 >= rows.len()
    };
    let is_position = |row: &Fields<'_>| (4..=5).contains(&row.len()) && are_numbers(&row[2..4]);
    let is_bounds = |row: &Fields<'_>| [6, 8].contains(&row.len()) && are_numbers(row);
    let has_ranges = !request.ranges.is_empty();
    let has_bounds = is_bounds(first) || rows.last().is_some_and(is_bounds);
    if is_marked_3d(start) {
        return Some(Format::BonnMotion { dimensions: 3 });
    }
    if most(&is_position) && (has_bounds || has_ranges) {
        return Some(Format::OnePositions);
    }
    let is_still = |row: &Fields<'_>| as_number(row[0]) == Some(0.0) && has_ranges;
    let moves = rows.iter().any(|row| row.len() >= 6) || rows.iter().all(is_still);
    for dimensions in [2, 3] {
        if moves && most(&|row| is_path(row, dimensions)) {
            return Some(Format::BonnMotion { dimensions });
        }
    }
    most(&|row| row.len() >= 3).then_some(Format::Contacts)
}

fn is_marked_3d(start: &str) -> bool {
    start.trim_start().starts_with("#3D")
}

fn are_numbers(fields: &[&str]) -> bool {
    fields.iter().all(|field| as_number(field).is_some())
}

/// Returns whether the row is a list of waypoints, each a time and a point, in time order.
fn is_path(row: &[&str], dimensions: usize) -> bool {
    row.len().is_multiple_of(dimensions + 1)
        && are_numbers(row)
        && row
            .iter()
            .step_by(dimensions + 1)
            .is_sorted_by_key(|field| as_number(field))
}
