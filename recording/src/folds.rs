//! The hour that repeats when the clocks go back: which rows are from its second pass.
//!
//! Only the order of the rows can tell. The second pass begins where the times step back.

use rustc_hash::FxHashMap;

/// Bounds the memory. Rows past it are reported as unsettled.
const FOLD_ROWS_MAX: usize = 10_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pass {
    First,
    Second,
}

#[derive(Clone, Copy)]
struct FoldRow {
    index: u64,
    local_micros: i64,
    series: u64,
}

/// Is shown every row of a file, in order.
#[derive(Default)]
pub(crate) struct FoldSurvey {
    /// Each is a stretch of the file that lies wholly within a repeated hour.
    runs: Vec<Vec<FoldRow>>,
    row_count: usize,
    /// The time of the row before, and whether it was in a repeated hour.
    previous: Option<(i64, bool)>,
    /// Steps forward less steps back, leaving out those within a repeated hour.
    trend: i64,
}

impl FoldSurvey {
    /// `series` is given for a row in a repeated hour, and tells the sensors of a long file apart.
    pub fn add(&mut self, index: u64, local_micros: i64, series: Option<u64>) {
        let previous = self.previous.replace((local_micros, series.is_some()));
        let continues_run = series.is_some()
            && previous.is_some_and(|(micros, was_in_fold)| {
                was_in_fold && (local_micros - micros).abs() < crate::stamp::MICROS_PER_DAY
            });
        if let Some((micros, _)) = previous.filter(|_| !continues_run) {
            self.trend += (local_micros - micros).signum();
        }
        let Some(series) = series.filter(|_| self.row_count < FOLD_ROWS_MAX) else {
            return;
        };
        self.row_count += 1;
        let row = FoldRow {
            index,
            local_micros,
            series,
        };
        match self.runs.last_mut().filter(|_| continues_run) {
            Some(run) => run.push(row),
            None => self.runs.push(vec![row]),
        }
    }

    /// By row index. A row that the order does not settle is left out.
    pub fn finish(self) -> FxHashMap<u64, Pass> {
        let mut passes = FxHashMap::default();
        for mut run in self.runs {
            if self.trend < 0 {
                run.reverse();
            }
            // Rows in order of time step back once in all. Otherwise each sensor's may.
            settle(&run, &mut passes);
            run.sort_by_key(|row| row.series);
            for series in run.chunk_by(|a, b| a.series == b.series) {
                if series.iter().any(|row| !passes.contains_key(&row.index)) {
                    settle(series, &mut passes);
                }
            }
        }
        passes
    }
}

fn settle(rows: &[FoldRow], passes: &mut FxHashMap<u64, Pass>) {
    let mut steps_back =
        (1..rows.len()).filter(|&i| rows[i].local_micros < rows[i - 1].local_micros);
    let second_start = match (steps_back.next(), steps_back.next(), rows) {
        (Some(start), None, _) => start,
        // Hourly readings give the same time twice.
        (None, _, [a, b]) if a.local_micros == b.local_micros && a.series == b.series => 1,
        _ => return,
    };
    for (position, row) in rows.iter().enumerate() {
        passes.insert(
            row.index,
            if position < second_start {
                Pass::First
            } else {
                Pass::Second
            },
        );
    }
}
