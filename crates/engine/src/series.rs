//! Holds a bounded time series of one sensor's readings.

use std::collections::VecDeque;
use std::time::Duration;

use crate::computed::is_gap;
use crate::{Reading, Time, Value};

/// The most readings of one sensor in a window. Beyond it, the oldest reading is dropped early.
pub const WINDOW_MAX_READINGS: usize = 200_000;

/// Readings in order of time, with at most one for each instant. Only the newest can be a gap.
#[derive(Clone, Debug, Default)]
pub(crate) struct Series {
    earlier: VecDeque<(Time, Value)>,
    /// The newest reading is held inline, because most series have no other and then allocate
    /// nothing.
    latest: Option<(Time, Value)>,
    /// The memory of the readings in `earlier`.
    earlier_bytes: usize,
}

/// Estimates the memory of a reading in a queue that doubles as it grows.
fn bytes_of(value: &Value) -> usize {
    const READING_BYTES: usize = 36;
    const TERM_BYTES: usize = 144;
    let text = value.as_literal().map(|literal| literal.value());
    READING_BYTES + text.map_or(0, |text| TERM_BYTES + text.len())
}

pub(crate) enum Insertion {
    /// The series already had this reading.
    Repeated,
    Added,
    /// The reading replaced this value, which had the same time.
    Replaced(Value),
}

impl Series {
    pub fn insert(&mut self, time: Time, value: &Value) -> Insertion {
        let known = match &mut self.latest {
            Some((latest, known)) if *latest == time => known,
            Some((latest, _)) if *latest > time && is_gap(value) => return Insertion::Repeated,
            Some((latest, _)) if *latest > time => {
                match self.earlier.binary_search_by_key(&time, |(time, _)| *time) {
                    Ok(at) => {
                        self.earlier_bytes += bytes_of(value);
                        self.earlier_bytes -= bytes_of(&self.earlier[at].1);
                        &mut self.earlier[at].1
                    }
                    Err(at) => {
                        self.earlier_bytes += bytes_of(value);
                        self.earlier.insert(at, (time, value.clone()));
                        return Insertion::Added;
                    }
                }
            }
            latest => {
                if let Some(previous) = latest.replace((time, value.clone()))
                    && !is_gap(&previous.1)
                {
                    self.earlier_bytes += bytes_of(&previous.1);
                    self.earlier.push_back(previous);
                }
                return Insertion::Added;
            }
        };
        if known == value {
            Insertion::Repeated
        } else {
            Insertion::Replaced(std::mem::replace(known, value.clone()))
        }
    }

    /// Drops a lone outdated reading before it inserts, so that a series of one never allocates.
    /// `on_drop` gets each reading that leaves the series.
    pub fn insert_and_trim(
        &mut self,
        reading: &Reading,
        history: Duration,
        now: Time,
        mut on_drop: impl FnMut((Time, Value)),
    ) -> Insertion {
        let outdated = self.latest.take_if(|(time, _)| {
            self.earlier.is_empty()
                && !is_gap(&reading.value)
                && *time < reading.time
                && *time + history <= now.min(reading.time)
        });
        outdated.into_iter().for_each(&mut on_drop);
        let insertion = self.insert(reading.time, &reading.value);
        self.trim_at(history, self.window_end(now), on_drop);
        insertion
    }

    fn pop_if(&mut self, test: impl FnOnce(Time) -> bool) -> Option<(Time, Value)> {
        test(self.oldest_time()?).then(|| self.pop_earlier().or_else(|| self.latest.take()))?
    }

    /// Removes the oldest reading, unless it is the only one.
    pub fn pop_earlier(&mut self) -> Option<(Time, Value)> {
        let oldest = self.earlier.pop_front()?;
        self.earlier_bytes -= bytes_of(&oldest.1);
        Some(oldest)
    }

    /// Estimates the memory of all readings but the newest.
    pub fn memory_bytes(&self) -> usize {
        self.earlier_bytes
    }

    /// Removes the oldest reading if it has left `window` at `now`, or if the series is too long.
    pub fn pop_outside(&mut self, window: Duration, now: Time) -> Option<(Time, Value)> {
        let is_too_long = self.len() > WINDOW_MAX_READINGS;
        self.pop_if(|time| is_too_long || time + window <= now)
    }

    /// Drops the readings that are older than `history`, except the newest. A sensor that has fallen
    /// silent keeps the window that ended with its newest reading, for the last-known view.
    pub fn trim(&mut self, history: Duration, now: Time) {
        self.trim_at(history, self.window_end(now), drop);
    }

    fn window_end(&self, now: Time) -> Time {
        let newest = self.iter().nth_back(self.gap_count());
        newest.map_or(now, |(time, _)| now.min(*time))
    }

    /// As `trim`, but without regard for the last-known view.
    pub fn trim_fully(&mut self, history: Duration, now: Time) {
        self.trim_at(history, now, drop);
    }

    fn trim_at(&mut self, history: Duration, end: Time, mut on_drop: impl FnMut((Time, Value))) {
        let kept_count = 1 + self.gap_count();
        while self.len() > kept_count
            && let Some(oldest) = self.pop_outside(history, end)
        {
            on_drop(oldest);
        }
    }

    fn gap_count(&self) -> usize {
        usize::from(self.latest.as_ref().is_some_and(|(_, value)| is_gap(value)))
    }

    pub fn oldest_time(&self) -> Option<Time> {
        self.iter().next().map(|(time, _)| *time)
    }

    pub fn latest_time(&self) -> Option<Time> {
        self.latest.as_ref().map(|(time, _)| *time)
    }

    pub fn len(&self) -> usize {
        self.earlier.len() + usize::from(self.latest.is_some())
    }

    pub fn starting_at(&self, start: Time) -> impl Iterator<Item = &(Time, Value)> {
        let first = self.earlier.partition_point(|(time, _)| *time < start);
        let latest = self.latest.as_ref().filter(|(time, _)| *time >= start);
        self.earlier.range(first..).chain(latest)
    }

    pub fn forget_before(&mut self, start: Time) {
        while self.pop_if(|time| time < start).is_some() {}
    }

    pub fn shift(&mut self, from: Time, to: Time) {
        for (time, _) in self.earlier.iter_mut().chain(&mut self.latest) {
            *time = time.after_jump(from, to);
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &(Time, Value)> {
        self.earlier.iter().chain(&self.latest)
    }
}
