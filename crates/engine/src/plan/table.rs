//! Holds the matches of a rule's patterns in the context.

use crate::Value;
use crate::expression::{Row, Slot};

/// Rows that never change. A table can be as large as the context, and binds few of a plan's slots,
/// so it keeps a column for each of those.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    columns: Vec<(Slot, Vec<Option<Value>>)>,
    len: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct TableRow<'a> {
    table: &'a Table,
    index: usize,
}

/// The rows must have equal widths.
impl FromIterator<Row> for Table {
    fn from_iter<I: IntoIterator<Item = Row>>(rows: I) -> Self {
        let mut table = Table::default();
        for row in rows {
            if table.len == 0 {
                table.columns = (0..row.len()).map(|slot| (slot, Vec::new())).collect();
            }
            for ((_, column), value) in table.columns.iter_mut().zip(row) {
                column.push(value);
            }
            table.len += 1;
        }
        table
    }
}

impl Table {
    /// Moves the columns, in their order, to `slots`.
    pub fn move_to(&mut self, slots: &[Slot]) {
        for ((slot, _), new) in self.columns.iter_mut().zip(slots) {
            *slot = *new;
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn rows(&self) -> impl Iterator<Item = TableRow<'_>> {
        (0..self.len).map(|index| TableRow { table: self, index })
    }

    pub fn retain(&mut self, is_kept: impl Fn(TableRow<'_>) -> bool) {
        let marks = Vec::from_iter(self.rows().map(is_kept));
        self.len = marks.iter().filter(|mark| **mark).count();
        for (_, column) in &mut self.columns {
            let mut marks = marks.iter();
            column.retain(|_| marks.next() == Some(&true));
            column.shrink_to_fit();
        }
    }
}

impl<'a> TableRow<'a> {
    pub fn get(self, slot: Slot) -> Option<&'a Value> {
        let (_, column) = self.table.columns.iter().find(|(own, _)| *own == slot)?;
        column[self.index].as_ref()
    }

    pub fn to_row(self, width: usize) -> Row {
        let mut row = Row::from_elem(None, width);
        for (slot, column) in &self.table.columns {
            row[*slot].clone_from(&column[self.index]);
        }
        row
    }
}
