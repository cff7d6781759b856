//! Steps through the arrays inside a JSON object, and reads their items as rows.
//!
//! The object has already been parsed once, so its text is valid. Positions count bytes in it.

use std::ops::Range;

use serde::de::IgnoredAny;

use crate::json::Members;
use crate::records::{CELLS_MAX, Cells};
use crate::timestamp;

/// A cursor over the items of one array.
#[derive(Clone, Copy)]
pub(crate) struct Items {
    position: usize,
}

impl Items {
    /// Returns the arrays in the object at `range` that are in no other array, in their order.
    pub fn of_object(text: &str, range: Range<usize>) -> Vec<Items> {
        let (mut found, mut position) = (Vec::new(), range.start);
        while let Some(rest) = text.as_bytes().get(position..range.end)
            && let Some(offset) = memchr::memchr2(b'"', b'[', rest)
        {
            position += offset;
            if rest[offset] == b'[' {
                found.push(Items::at(position));
            }
            position = value_end(text, position).unwrap_or(range.end);
        }
        found
    }

    fn at(bracket: usize) -> Self {
        let position = bracket + 1;
        Items { position }
    }

    pub fn next(&mut self, text: &str) -> Option<Range<usize>> {
        let rest = text[self.position..].trim_start_matches([',', ' ', '\t', '\n']);
        let start = text.len() - rest.len();
        self.position = value_end(text, start)?;
        Some(start..self.position)
    }

    /// Whether the first item is an object or an array.
    pub fn is_of_rows(self, text: &str) -> bool {
        text[self.position..].trim_start().starts_with(['{', '['])
    }

    /// Returns the items if they are all strings.
    pub fn strings(self, text: &str) -> Option<Vec<String>> {
        let mut items = self;
        let ranges = std::iter::from_fn(|| items.next(text)).take(CELLS_MAX);
        ranges
            .map(|range| serde_json::from_str(&text[range]).ok())
            .collect()
    }
}

/// Returns `None` if no value starts at `start`, as at the end of an array.
fn value_end(text: &str, start: usize) -> Option<usize> {
    let mut values = serde_json::Deserializer::from_str(&text[start..]).into_iter::<IgnoredAny>();
    values.next()?.ok()?;
    Some(start + values.byte_offset())
}

/// The ways in which arrays hold a table.
#[derive(Clone)]
pub(crate) enum ArrayTable {
    /// One array of rows. A row that is an array itself takes its names from `columns`.
    Rows {
        items: Items,
        columns: std::sync::Arc<[String]>,
    },
    /// One named array for each column.
    Columns(Vec<(String, Items)>),
}

/// Where a row is in the text, and its error if it has one.
pub(crate) type ArrayRow = (Range<usize>, Result<(), String>);

impl ArrayTable {
    /// Fills `members` and `cells` from the next row.
    pub fn read(
        &mut self,
        text: &str,
        members: &mut Members,
        cells: &mut Cells,
    ) -> Option<ArrayRow> {
        members.clear(cells);
        match self {
            ArrayTable::Rows { items, columns } => {
                let range = items.next(text)?;
                let outcome = match text.as_bytes()[range.start] {
                    b'{' => members.append("", &text[range.clone()], cells),
                    b'[' => append_tuple(text, Items::at(range.start), columns, members, cells),
                    _ => Err("an item among the rows is neither an object nor an array".to_owned()),
                };
                Some((range, outcome))
            }
            ArrayTable::Columns(columns) => {
                let (mut first, mut outcome) = (None, Ok(()));
                // A column that has ended is dropped, so that the work is that of the items.
                columns.retain_mut(|(name, items)| {
                    let Some(range) = items.next(text) else {
                        return false;
                    };
                    if outcome.is_ok() {
                        outcome = members.append(name, &text[range.clone()], cells);
                    }
                    first.get_or_insert(range);
                    true
                });
                Some((first?, outcome))
            }
        }
    }
}

/// Without `columns`, the items of a pair are the time and the value, in either order.
fn append_tuple(
    text: &str,
    mut items: Items,
    columns: &[String],
    members: &mut Members,
    cells: &mut Cells,
) -> Result<(), String> {
    let all = std::iter::from_fn(|| items.next(text)).take(CELLS_MAX + 1);
    let all: Vec<_> = all.map(|range| &text[range]).collect();
    let is_time = |item: &str| timestamp::is_evident_time(item.trim_matches('"'));
    let pair: &[&str] = match all[..] {
        [first, _] if is_time(first) => &["time", "value"],
        [_, second] if is_time(second) => &["value", "time"],
        _ => &[],
    };
    if !columns.is_empty() && columns.len() != all.len() {
        let (width, expected) = (all.len(), columns.len());
        return Err(format!("the row has {width} cells, not {expected}"));
    }
    all.iter().enumerate().try_for_each(|(index, item)| {
        let name = columns.get(index).map(String::as_str);
        match name.or(pair.get(index).copied()) {
            Some(name) => members.append(name, item, cells),
            None => members.append(&format!("column {}", index + 1), item, cells),
        }
    })
}
