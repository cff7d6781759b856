//! Gives each row of a JSON file its layout.

use crate::catalog::Matcher;
use crate::error::{RecordingError, quoted};
use crate::input::Input;
use crate::json;
use crate::json_walk::JsonWalk;
use crate::layout::{Doubt, Layout, Sample};
use crate::layout_cache::{LayoutCache, Variant};
use crate::records::Cells;
use crate::rows::Row;

const HEAD_MAX_ROWS: usize = 100;
const HEAD_MAX_BYTES: usize = 1 << 20;

/// One of the file's first rows.
struct HeadRow {
    variant: Variant,
    names: Cells,
    cells: Cells,
}

pub(crate) struct JsonRows {
    pub walk: JsonWalk,
    pub layouts: LayoutCache,
    /// A layout is inferred from all of these rows that share its names. One row alone may lack
    /// its time, and another member would then be taken for the time of the whole file.
    head: Vec<HeadRow>,
}

impl JsonRows {
    pub fn new(input: &Input, matcher: &Matcher<'_>) -> Result<Self, RecordingError> {
        let mut ahead = JsonWalk::new(json::lines_after_title(input)?);
        let (mut head, mut cells, mut size_bytes) = (Vec::new(), Cells::default(), 0);
        for _ in 0..HEAD_MAX_ROWS {
            // A read error is ignored here. The real pass reports it when it gets there.
            match ahead.read(&mut cells, matcher) {
                Ok(Some((_, Ok(())))) if size_bytes < HEAD_MAX_BYTES => {
                    size_bytes += cells.size_bytes() + ahead.members.names.size_bytes();
                    head.push(HeadRow {
                        variant: ahead.variant,
                        names: ahead.members.names.clone(),
                        cells: cells.clone(),
                    });
                }
                Ok(Some((_, Err(_)))) => {}
                _ => break,
            }
        }
        Ok(JsonRows {
            walk: JsonWalk::new(json::lines_after_title(input)?),
            layouts: LayoutCache::default(),
            head,
        })
    }

    /// Fills `cells` from the next row, and returns its line. Rows with the same names share a
    /// layout.
    pub fn read(
        &mut self,
        cells: &mut Cells,
        matcher: &Matcher<'_>,
    ) -> Result<(u64, Row), RecordingError> {
        let Some((line, parsed)) = self.walk.read(cells, matcher)? else {
            return Ok((self.walk.lines().number, Row::End));
        };
        let (names, variant) = (&self.walk.members.names, self.walk.variant);
        let find = |is_first| {
            let alike = self.head.iter();
            let alike = alike.filter(|row| row.variant == variant && row.names == *names);
            let mut rows: Vec<_> = alike.map(|row| row.cells.clone()).collect();
            if !rows.contains(cells) {
                rows.push(cells.clone());
            }
            let sample = Sample {
                header: Some(names),
                rows: &rows,
                matcher,
                width: names.len(),
                own_width: variant.0,
            };
            let mut layout =
                Layout::find(&sample, is_first).map_err(|problem| problem.to_string())?;
            layout
                .doubts
                .extend(self.walk.passed_over.as_deref().map(passed_over));
            Ok(layout)
        };
        let selected = parsed.and_then(|()| self.layouts.select(names, variant, find));
        Ok((line, selected.map_or_else(Row::Broken, |()| Row::Data)))
    }
}

fn passed_over(member: &str) -> Doubt {
    let text = format!(
        "the rows in {} are not read, because the object around them is a row itself; to read \
         them, put them in a file of their own",
        quoted(member)
    );
    Doubt::new(member, text)
}
