//! Matches the raises that the application saw with those of the central evaluation.

use std::ops::Range;
use std::time::Duration;

use leafward_engine::{ConclusionKey, Time};

/// A raise counts as the central one from this long before that is raised, until this long after it
/// is cleared.
pub const TOLERANCE: Duration = Duration::from_secs(1);
/// Each side keeps this many raises.
const RAISES_MAX: usize = 2_000_000;

/// A period in which a conclusion is raised. The application's raises have no length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Raise {
    key: ConclusionKey,
    from: Time,
    until: Time,
}

/// The raises of one side.
#[derive(Default)]
pub struct Raises {
    all: Vec<Raise>,
    /// The time of the first raise that did not fit.
    full_since: Option<Time>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Comparison {
    pub central_count: u64,
    pub missed_count: u64,
    pub spurious_count: u64,
    /// Set if the comparison has ended early, because there were too many raises.
    pub ended_at: Option<Time>,
}

impl Raises {
    /// Adds a raise that lasts until it is ended, and returns its number for that.
    pub fn begin(&mut self, key: ConclusionKey, from: Time) -> usize {
        let (number, until) = (self.all.len(), Time::MAX);
        if number < RAISES_MAX {
            self.all.push(Raise { key, from, until });
        } else {
            self.full_since.get_or_insert(from);
        }
        number
    }

    pub fn end(&mut self, number: usize, until: Time) {
        if let Some(raise) = self.all.get_mut(number) {
            raise.until = until;
        }
    }

    /// Matches the `seen` raises with these central ones, one to one. All raises take part, but only
    /// those in `period` are counted, so that its bounds split no pair.
    pub fn compare(&self, seen: &Raises, mut period: Range<Time>) -> Comparison {
        let ended_at = self.full_since.into_iter().chain(seen.full_since).min();
        let ended_at = ended_at.map(|time| time - 2 * TOLERANCE);
        period.end = ended_at.map_or(period.end, |time| time.min(period.end));
        let [central, seen] = [self, seen].map(|side| {
            let mut sorted = side.all.clone();
            sorted.sort_unstable();
            sorted
        });
        let count = |raise: &Raise| u64::from(period.contains(&raise.from));
        let mut comparison = Comparison {
            central_count: central.iter().map(count).sum(),
            ended_at,
            ..Comparison::default()
        };
        // A conclusion's central periods do not overlap, so the earliest partner is always the best.
        let mut seen = seen.iter().peekable();
        for raise in &central {
            let is_early =
                |other: &&Raise| (other.key, other.from + TOLERANCE) < (raise.key, raise.from);
            while let Some(other) = seen.next_if(is_early) {
                comparison.spurious_count += count(other);
            }
            let is_same =
                |other: &&Raise| other.key == raise.key && other.from - TOLERANCE <= raise.until;
            if seen.next_if(is_same).is_none() {
                comparison.missed_count += count(raise);
            }
        }
        comparison.spurious_count += seen.map(count).sum::<u64>();
        comparison
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes one conclusion's central periods and the times of its seen raises, in seconds. Returns
    /// the missed and the spurious raises from second 10 to second 100.
    fn compare(periods: &[(i64, i64)], times: &[i64]) -> (u64, u64) {
        let (mut central, mut seen) = (Raises::default(), Raises::default());
        for &(from, until) in periods {
            let number = central.begin(ConclusionKey(1), Time::from_seconds(from));
            central.end(number, Time::from_seconds(until));
        }
        for &time in times {
            seen.begin(ConclusionKey(1), Time::from_seconds(time));
        }
        let found = central.compare(&seen, Time::from_seconds(10)..Time::from_seconds(100));
        (found.missed_count, found.spurious_count)
    }

    #[test]
    fn a_raise_counts_while_the_central_conclusion_is_raised_or_nearly_so() {
        for time in [19, 25, 31] {
            assert_eq!(compare(&[(20, 30)], &[time]), (0, 0), "{time}");
        }
        for time in [18, 32] {
            assert_eq!(compare(&[(20, 30)], &[time]), (1, 1), "{time}");
        }
    }

    #[test]
    fn each_raise_has_one_partner() {
        assert_eq!(compare(&[(20, 30)], &[20, 25]), (0, 1));
        assert_eq!(compare(&[(20, 21), (21, 22), (22, 23)], &[21, 22]), (1, 0));
    }

    #[test]
    fn the_bounds_of_the_period_split_no_pair() {
        assert_eq!(
            compare(&[(2, 3), (9, 20), (99, 120)], &[10, 100, 130]),
            (0, 0)
        );
    }

    #[test]
    fn another_conclusion_is_no_partner() {
        let (mut central, mut seen) = (Raises::default(), Raises::default());
        let time = Time::from_seconds(5);
        for key in [2, 4] {
            central.begin(ConclusionKey(key), time);
        }
        for key in [1, 3, 4, 5] {
            seen.begin(ConclusionKey(key), time);
        }
        let found = central.compare(&seen, Time::MIN..Time::MAX);
        assert_eq!(
            (
                found.central_count,
                found.missed_count,
                found.spurious_count
            ),
            (2, 1, 3)
        );
    }
}
