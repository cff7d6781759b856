//! Resolves local times in the hour that occurs twice when daylight saving time ends.
//!
//! Only the order of the rows tells the two occurrences apart: the second begins where the times
//! step backwards.

use rustc_hash::{FxHashMap, FxHashSet};

/// Bounds the scan's memory. Later rows in a repeated hour are reported as ambiguous.
const REPEATED_ROWS_MAX: usize = 10_000_000;

/// The smallest backward step that counts as the clock change. Smaller ones come from differences
/// between the sensors' clocks and delays.
const STEP_MIN_MICROS: i64 = 60 * crate::timestamp::MICROS_PER_SECOND;

/// Which of the two occurrences of the repeated hour a row belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occurrence {
    First,
    Second,
}

#[derive(Clone, Copy)]
struct RepeatedRow {
    index: u64,
    local_micros: i64,
    series: u64,
}

/// Collects the rows in repeated hours. Call `add` for each row in the file's order, then `finish`.
#[derive(Default)]
pub(crate) struct RepeatedHourScan {
    /// Each run is a sequence of consecutive rows within one repeated hour.
    runs: Vec<Vec<RepeatedRow>>,
    row_count: usize,
    /// The previous row's time, and whether that row was in a repeated hour.
    previous: Option<(i64, bool)>,
    /// Forward steps minus backward steps, outside repeated hours. It is negative for a file that
    /// lists its newest row first.
    trend: i64,
}

impl RepeatedHourScan {
    /// Notes a row. `series` is `Some` only for a row in a repeated hour. It is a hash of the row's
    /// key, which separates the sensors of a long table.
    pub fn add(&mut self, index: u64, local_micros: i64, series: Option<u64>) {
        let previous = self.previous.replace((local_micros, series.is_some()));
        let continues_run = series.is_some()
            && previous.is_some_and(|(micros, was_repeated)| {
                was_repeated && (local_micros - micros).abs() < crate::timestamp::MICROS_PER_DAY
            });
        if let Some((micros, _)) = previous.filter(|_| !continues_run) {
            self.trend += (local_micros - micros).signum();
        }
        let Some(series) = series.filter(|_| self.row_count < REPEATED_ROWS_MAX) else {
            return;
        };
        self.row_count += 1;
        let row = RepeatedRow {
            index,
            local_micros,
            series,
        };
        match self.runs.last_mut().filter(|_| continues_run) {
            Some(run) => run.push(row),
            None => self.runs.push(vec![row]),
        }
    }

    /// Returns each row's occurrence, by row index. Rows that remain ambiguous are left out.
    pub fn finish(self) -> FxHashMap<u64, Occurrence> {
        let mut occurrences = FxHashMap::default();
        for mut run in self.runs {
            if self.trend < 0 {
                run.reverse();
            }
            // A file sorted by time steps back once in the whole run. If that does not resolve the
            // run, each sensor's rows may step back once on their own.
            assign_occurrences(&run, &mut occurrences);
            run.sort_by_key(|row| row.series);
            for series in run.chunk_by(|a, b| a.series == b.series) {
                if series
                    .iter()
                    .any(|row| !occurrences.contains_key(&row.index))
                {
                    assign_occurrences(series, &mut occurrences);
                }
            }
        }
        occurrences
    }
}

/// Splits `rows` between the two occurrences, if they show exactly one place to split.
fn assign_occurrences(rows: &[RepeatedRow], occurrences: &mut FxHashMap<u64, Occurrence>) {
    let step_back_micros = |index: usize| rows[index - 1].local_micros - rows[index].local_micros;
    let mut steps_back =
        (1..rows.len()).filter(|&index| step_back_micros(index) >= STEP_MIN_MICROS);
    let second_start = match (steps_back.next(), steps_back.next()) {
        (Some(start), None) => start,
        (None, _) if let Some(start) = second_round(rows) => start,
        _ => return,
    };
    let (first, second) = rows.split_at(second_start);
    occurrences.extend(first.iter().map(|row| (row.index, Occurrence::First)));
    occurrences.extend(second.iter().map(|row| (row.index, Occurrence::Second)));
}

/// Finds where the second occurrence starts in hourly readings, whose times repeat and never step
/// back. Each sensor then appears twice, and the second round starts no later than the first ends.
fn second_round(rows: &[RepeatedRow]) -> Option<usize> {
    let mut seen = FxHashSet::default();
    let start = rows.iter().position(|row| !seen.insert(row.series))?;
    let is_round = rows[start..].iter().all(|row| seen.remove(&row.series));
    (is_round && rows[start].local_micros <= rows[start - 1].local_micros).then_some(start)
}
