//! The hour that repeats when the clocks go back: which rows are from its second pass.
//!
//! Only the order of the rows can tell. The second pass begins where the times step back.

use rustc_hash::{FxHashMap, FxHashSet};

/// Bounds the memory. Rows past it are reported as unsettled.
const FOLD_ROWS_MAX: usize = 10_000_000;

/// Sensors' clocks differ, and so do their delays. A smaller step back is no change of the hour.
const STEP_MIN_MICROS: i64 = 60 * crate::stamp::MICROS_PER_SECOND;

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
    let step_back_micros = |index: usize| rows[index - 1].local_micros - rows[index].local_micros;
    let mut steps_back =
        (1..rows.len()).filter(|&index| step_back_micros(index) >= STEP_MIN_MICROS);
    let second_start = match (steps_back.next(), steps_back.next()) {
        (Some(start), None) => start,
        (None, _) if let Some(start) = second_round(rows) => start,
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

/// Hourly readings give each sensor twice, and the second round begins no later than the first ends.
fn second_round(rows: &[FoldRow]) -> Option<usize> {
    let mut seen = FxHashSet::default();
    let start = rows.iter().position(|row| !seen.insert(row.series))?;
    let is_round = rows[start..].iter().all(|row| seen.remove(&row.series));
    (is_round && rows[start].local_micros <= rows[start - 1].local_micros).then_some(start)
}
