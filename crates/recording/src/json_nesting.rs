//! Decides which arrays of a JSON object hold rows, and whether the object is a row itself.
//!
//! An API's answer wraps its rows in an object, whose other members describe them. A device's
//! message is a row, and may have arrays of other things, such as the gateways that heard it.

use std::ops::Range;
use std::sync::Arc;

use crate::catalog::Matcher;
use crate::json::{ARRAY, Members};
use crate::json_arrays::{ArrayTable, Items};
use crate::names;
use crate::records::Cells;
use crate::timestamp::ParsedTime;

/// How many of an array's items are examined.
const SAMPLED_ITEMS: usize = 20;

/// What the members of an object, or of an array's first items, suggest.
#[derive(Default)]
struct Signs {
    has_time: bool,
    /// Whether the time's member is called just that, and not `generated_at`, for example.
    has_plain_time_name: bool,
    /// The names of the members that are a sensor's key.
    sensor_names: Vec<String>,
    has_sensor_cell: bool,
    has_key_name: bool,
    has_value_name: bool,
    has_arrays: bool,
}

impl Signs {
    fn add(&mut self, names: &Cells, cells: &Cells, matcher: &Matcher<'_>) {
        for (name, cell) in names.iter().zip(cells.iter()) {
            if cell == ARRAY {
                self.has_arrays = true;
            } else if matcher.matches(name) {
                self.sensor_names.push(names::fold(name));
            } else if is_time(name, cell) {
                self.has_time = true;
                self.has_plain_time_name |= names::is_plain_time(name);
            } else {
                self.has_sensor_cell |= matcher.matches(cell);
                self.has_key_name |= names::key_rank(name).is_some();
                self.has_value_name |= names::value_rank(name).is_some();
            }
        }
    }

    fn of_table(table: &ArrayTable, text: &str, matcher: &Matcher<'_>) -> Self {
        let (mut table, mut signs) = (table.clone(), Signs::default());
        let (mut members, mut cells) = (Members::default(), Cells::default());
        for _ in 0..SAMPLED_ITEMS {
            match table.read(text, &mut members, &mut cells) {
                Some((_, Ok(()))) => signs.add(&members.names, &cells, matcher),
                Some(_) => {}
                None => break,
            }
        }
        signs.sensor_names.sort();
        signs.sensor_names.dedup();
        signs
    }
}

pub(crate) fn is_time(name: &str, cell: &str) -> bool {
    ParsedTime::parse(cell).is_some_and(|time| match time {
        ParsedTime::Civil(..) => true,
        ParsedTime::Count(_) => time.is_evident() && names::mentions_time(name),
    })
}

/// Arrays that are to be read as rows.
pub(crate) struct InnerTable {
    /// The name of the member that holds the rows.
    pub member: String,
    pub table: ArrayTable,
    pub has_own_times: bool,
}

/// How to read an object that has arrays.
pub(crate) struct Nesting {
    pub tables: Vec<InnerTable>,
    /// Whether the object's own members are a row.
    pub is_row: bool,
    /// Whether objects with the same members can be read as plain rows without a look at their
    /// arrays.
    pub is_always_plain: bool,
    /// An array that is not read, although its rows have times and a sensor's key.
    pub passed_over: Option<String>,
}

impl Nesting {
    /// Examines the object at `range`, which has been flattened into `members` and `cells`.
    /// `inherits_time` says whether an object around it has a time.
    pub fn of(
        text: &str,
        range: Range<usize>,
        (members, cells): (&Members, &Cells),
        inherits_time: bool,
        matcher: &Matcher<'_>,
    ) -> Self {
        let mut outer = Signs::default();
        outer.add(&members.names, cells, matcher);
        outer.sensor_names.sort();
        let has_time = outer.has_time || inherits_time;
        let is_series = matcher.matches(&matcher.stem);
        let is_row = has_time
            && (!outer.sensor_names.is_empty() || (outer.has_value_name && outer.has_sensor_cell));
        let may_be_row = is_row
            || (outer.has_time
                && (outer.has_sensor_cell
                    || (outer.has_value_name && (outer.has_key_name || is_series))
                    || (is_series && outer.has_plain_time_name)));

        let candidates: Vec<_> = candidates(text, range, members)
            .into_iter()
            .map(|(member, table)| (Signs::of_table(&table, text, matcher), member, table))
            .collect();
        let has_timed_table = candidates.iter().any(|(inner, ..)| inner.has_time);
        let (mut tables, mut passed_over) = (Vec::new(), None);
        for (inner, member, table) in candidates {
            let has_sensor_name = !inner.sensor_names.is_empty();
            let has_values = has_sensor_name || inner.has_value_name;
            let is_read = if is_row {
                // Rows for the object's own sensors may be a forecast, or limits.
                let is_new = |name| outer.sensor_names.binary_search(name).is_err();
                inner.has_time && has_sensor_name && inner.sensor_names.iter().all(is_new)
            } else if inner.has_time {
                !may_be_row || has_values || inner.has_sensor_cell
            } else if has_timed_table {
                // Beside a table with times, one without them describes the columns or the sensors.
                false
            } else if may_be_row {
                has_sensor_name || (inner.has_value_name && inner.has_sensor_cell)
            } else {
                has_values || inner.has_arrays
            };
            if is_read {
                tables.push(InnerTable {
                    member,
                    table,
                    has_own_times: inner.has_time,
                });
            } else if has_sensor_name || (inner.has_value_name && inner.has_sensor_cell) {
                passed_over = passed_over.or(Some(member));
            }
        }
        Nesting {
            is_row: is_row || tables.is_empty(),
            is_always_plain: tables.is_empty() && (is_row || (may_be_row && !outer.has_key_name)),
            tables,
            passed_over,
        }
    }
}

/// Lists the tables that the object's arrays could form, each with the name of its member.
fn candidates(text: &str, range: Range<usize>, members: &Members) -> Vec<(String, ArrayTable)> {
    let filled = members.arrays.iter().zip(Items::of_object(text, range));
    let (of_rows, of_scalars): (Vec<_>, Vec<_>) = filled
        .filter_map(|(column, items)| Some((members.names.get((*column)?), items)))
        .partition(|(_, items)| items.is_of_rows(text));
    let split = |name| str::rsplit_once(name, '.').unwrap_or(("", name));
    let columns: Arc<[String]> = of_scalars
        .iter()
        .find(|(name, _)| ["columns", "fields", "header"].contains(&split(name).1))
        .and_then(|(_, items)| items.strings(text))
        .unwrap_or_default()
        .into();
    let mut tables: Vec<_> = of_rows
        .into_iter()
        .map(|(name, items)| {
            let columns = columns.clone();
            (name.to_owned(), ArrayTable::Rows { items, columns })
        })
        .collect();
    for siblings in of_scalars.chunk_by(|a, b| split(a.0).0 == split(b.0).0) {
        let has_times = (siblings.iter()).any(|(name, _)| names::mentions_time(split(name).1));
        if siblings.len() > 1 && has_times {
            let named = siblings.iter();
            let named = named.map(|(name, items)| (split(name).1.to_owned(), *items));
            let parent = split(siblings[0].0).0.to_owned();
            tables.push((parent, ArrayTable::Columns(named.collect())));
        }
    }
    tables
}
