//! Stores the sensors' recent readings, and tracks which of them have not been saved.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::series::{Insertion, Series};
use crate::{Reading, Time, Value};

/// How far a reading's time may be ahead of the local clock, since clocks differ a little. A
/// reading further ahead would stay the newest, and hide every correct one, until its time came.
pub const FUTURE_TOLERANCE: Duration = Duration::from_secs(60);

/// How many readings are remembered after newer ones have displaced them, for rules that move.
pub const DISPLACED_MAX_READINGS: usize = 8192;

/// A change to one sensor's stored readings. Applying a sensor's deltas in order, with
/// `Engine::restore_readings`, rebuilds its series.
#[derive(Clone, Debug, PartialEq)]
pub struct SeriesDelta {
    pub sensor: Arc<str>,
    /// How far back the sensor's readings are kept.
    pub history: Duration,
    /// The readings of earlier deltas that are older than this time are dropped.
    pub kept_from: Time,
    /// The readings to insert, oldest first.
    pub readings: Vec<(Time, Value)>,
    /// Whether only the last-known views have the readings, because their node is unreachable.
    pub is_withdrawn: bool,
}

/// A subscriber to a sensor: the id of a rule instance, and the index of that instance's input.
type Reader = (usize, usize);

/// A reading was refused because the sensor's newest stored reading is dated in the future. That
/// one was stamped by a clock that ran ahead and has since been corrected.
pub(super) struct StoredInFuture;

#[derive(Default)]
pub(super) struct ReadingStore {
    sensors: FxHashMap<Arc<str>, SensorState>,
    /// The sensors with unsaved changes, or `None` while changes are not tracked.
    changed: Option<Vec<Arc<str>>>,
    /// The memory of all series, and its limit if there is one.
    bytes: usize,
    bytes_max: Option<usize>,
    overflow: WindowOverflow,
    /// The readings that have left their series last, oldest first. `None` if none are remembered.
    displaced: Option<VecDeque<Reading>>,
}

/// Says that windows have lost readings early, because their memory was full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WindowOverflow {
    pub is_ongoing: bool,
    pub dropped_count: u64,
}

/// The readings of one sensor since the engine started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReadingCounts {
    pub taken: u64,
    /// Those among them that were never current: older than the newest, or expired on arrival.
    pub outdated: u64,
}

#[derive(Default)]
struct SensorState {
    series: Series,
    counts: ReadingCounts,
    /// The series is kept only for the last-known views, and the next reading replaces it.
    is_withdrawn: bool,
    history: Duration,
    unsaved: Unsaved,
    readers: SmallVec<[Reader; 2]>,
}

/// The part of a series that the next delta must contain.
#[derive(Clone, Copy, Default)]
enum Unsaved {
    #[default]
    Nothing,
    /// The readings from this time on.
    From(Time),
    /// The whole series, which replaces whatever was saved before.
    All,
}

impl SensorState {
    fn mark(&mut self, name: &Arc<str>, part: Unsaved, changed: &mut Option<Vec<Arc<str>>>) {
        let Some(changed) = changed else { return };
        self.unsaved = match (self.unsaved, part) {
            (Unsaved::Nothing, _) => {
                changed.push(name.clone());
                part
            }
            (Unsaved::From(a), Unsaved::From(b)) => Unsaved::From(a.min(b)),
            _ => Unsaved::All,
        };
    }

    fn delta(&self, sensor: Arc<str>, part: Unsaved) -> SeriesDelta {
        let (from, kept_from) = match part {
            Unsaved::From(time) => (time, self.series.oldest_time()),
            _ => (Time::MIN, None),
        };
        SeriesDelta {
            sensor,
            history: self.history,
            kept_from: kept_from.unwrap_or(Time::MAX),
            readings: self.series.starting_at(from).cloned().collect(),
            is_withdrawn: self.is_withdrawn,
        }
    }

    /// Drops the readings, and returns the memory that this frees.
    fn clear(&mut self, name: &Arc<str>, changed: &mut Option<Vec<Arc<str>>>) -> usize {
        let series = std::mem::take(&mut self.series);
        self.is_withdrawn = false;
        if series.latest_time().is_some() {
            self.mark(name, Unsaved::All, changed);
        }
        series.memory_bytes()
    }

    fn is_held(&self, holds: impl Fn(usize) -> bool) -> bool {
        self.readers.iter().any(|(id, _)| holds(*id))
    }
}

impl ReadingStore {
    /// Stores the `wanted` sensors with these histories, and drops the others unless a rule reads
    /// them or they are own ones.
    pub fn set_histories(
        &mut self,
        wanted: &BTreeMap<Arc<str>, Duration>,
        is_own: impl Fn(&str) -> bool,
    ) {
        let with_history = self
            .sensors
            .iter_mut()
            .filter(|(_, state)| !state.history.is_zero());
        for (name, state) in
            with_history.filter(|(name, _)| !wanted.contains_key(*name) && is_own(name))
        {
            state.history = Duration::ZERO;
            state.mark(name, Unsaved::From(Time::MAX), &mut self.changed);
        }
        let unwanted = self.sensors.extract_if(|name, state| {
            state.readers.is_empty() && !wanted.contains_key(name) && !is_own(name)
        });
        for (name, mut state) in unwanted {
            self.bytes -= state.series.memory_bytes();
            state.mark(&name, Unsaved::All, &mut self.changed);
        }
        for (name, history) in wanted {
            let state = self.sensors.entry(name.clone()).or_default();
            if std::mem::replace(&mut state.history, *history) != *history {
                // No reading has changed, but the new history must be saved.
                state.mark(name, Unsaved::From(Time::MAX), &mut self.changed);
            }
        }
    }

    /// Stores the sensor with at least this history.
    pub fn lengthen(&mut self, sensor: &Arc<str>, history: Duration) {
        let state = self.sensors.entry(sensor.clone()).or_default();
        state.history = state.history.max(history);
    }

    pub fn history(&self, sensor: &str) -> Duration {
        self.sensors
            .get(sensor)
            .map_or(Duration::ZERO, |state| state.history)
    }

    pub fn remember_displaced(&mut self) {
        self.displaced.get_or_insert_default();
    }

    pub fn displaced(&self) -> impl Iterator<Item = &Reading> {
        self.displaced.iter().flatten()
    }

    pub fn readers(&self, sensor: &str) -> &[Reader] {
        self.sensors.get(sensor).map_or(&[], |state| &state.readers)
    }

    pub fn counts(&self, sensor: &str) -> ReadingCounts {
        self.sensors
            .get(sensor)
            .map(|it| it.counts)
            .unwrap_or_default()
    }

    /// Counts a reading that has expired on its way, unless `insert` will count it as outdated.
    pub fn count_expired(&mut self, reading: &Reading) {
        if let Some(state) = self.sensors.get_mut(&reading.sensor) {
            state.counts.outdated += u64::from(Some(reading.time) >= state.series.latest_time());
        }
    }

    /// Counts the sensors that have a reading which is not withdrawn.
    pub fn held_count(&self) -> usize {
        let is_held = |state: &&SensorState| !state.is_withdrawn && state.series.len() > 0;
        self.sensors.values().filter(is_held).count()
    }

    pub fn series(&self, sensor: &str) -> Option<&Series> {
        let state = self.sensors.get(sensor)?;
        (!state.is_withdrawn).then_some(&state.series)
    }

    /// Returns the sensor's stored readings, with which the new reader starts, and whether they are
    /// withdrawn.
    pub fn subscribe(&mut self, sensor: Arc<str>, reader: Reader) -> (&Series, bool) {
        let state = self.sensors.entry(sensor).or_default();
        state.readers.push(reader);
        (&state.series, state.is_withdrawn)
    }

    pub fn unsubscribe(&mut self, sensor: &str, id: usize) {
        if let Some(state) = self.sensors.get_mut(sensor) {
            state.readers.retain(|(other, _)| *other != id);
        }
    }

    /// Stores the reading if its sensor is stored, and returns the sensor's readers.
    pub fn insert(&mut self, reading: &Reading, now: Time) -> Result<&[Reader], StoredInFuture> {
        let Some(state) = self.sensors.get_mut(&reading.sensor) else {
            return Ok(&[]);
        };
        if state.is_withdrawn {
            self.bytes -= state.clear(&reading.sensor, &mut self.changed);
        }
        let is_in_future = |latest: Time| {
            reading.time < latest && (reading.time..latest).contains(&(now + FUTURE_TOLERANCE))
        };
        if state.series.latest_time().is_some_and(is_in_future) {
            return Err(StoredInFuture);
        }
        state.counts.taken += u64::from(!reading.is_end());
        state.counts.outdated += u64::from(Some(reading.time) < state.series.latest_time());
        let others_bytes = self.bytes - state.series.memory_bytes();
        let remember = |(time, value)| {
            if let Some(displaced) = &mut self.displaced {
                let mut sensor = None;
                if displaced.len() >= DISPLACED_MAX_READINGS {
                    sensor = displaced.pop_front().map(|oldest| oldest.sensor);
                }
                // Reusing the name spares two atomic operations.
                let sensor = sensor.filter(|name| Arc::ptr_eq(name, &reading.sensor));
                let sensor = sensor.unwrap_or_else(|| reading.sensor.clone());
                displaced.push_back(Reading {
                    sensor,
                    time,
                    value,
                });
            }
        };
        let insertion = (state.series).insert_and_trim(reading, state.history, now, remember);
        self.bytes = others_bytes + state.series.memory_bytes();
        if !matches!(insertion, Insertion::Repeated) {
            let part = Unsaved::From(reading.time);
            state.mark(&reading.sensor, part, &mut self.changed);
        }
        Ok(state.readers.as_slice())
    }

    /// Withdraws the sensor's readings, and returns its readers. If `holds` is true for the id of
    /// one of them, the readings are kept, so that its last-known view outlasts a restart or an edit.
    pub fn withdraw(&mut self, sensor: &Arc<str>, holds: impl Fn(usize) -> bool) -> &[Reader] {
        let Some(state) = self.sensors.get_mut(sensor) else {
            return &[];
        };
        if state.series.len() == 0 || !state.is_held(holds) {
            self.bytes -= state.clear(sensor, &mut self.changed);
        } else if !std::mem::replace(&mut state.is_withdrawn, true) {
            state.mark(sensor, Unsaved::From(Time::MAX), &mut self.changed);
        }
        state.readers.as_slice()
    }

    /// Shifts the sensor's readings by a jump of the clock, and returns whether it did so.
    pub fn shift(&mut self, sensor: &Arc<str>, from: Time, to: Time) -> bool {
        self.displaced.iter_mut().for_each(VecDeque::clear);
        // When the clock jumps forward, a reading that was ahead of it already has the right time.
        let is_stamped_here = |latest: Time| latest <= from || to < from;
        if let Some(state) = self.sensors.get_mut(sensor)
            && state.series.latest_time().is_some_and(is_stamped_here)
        {
            state.series.shift(from, to);
            state.mark(sensor, Unsaved::All, &mut self.changed);
            return true;
        }
        false
    }

    pub fn track_changes(&mut self, is_on: bool) {
        self.changed = is_on.then(Vec::new);
        for state in self.sensors.values_mut() {
            state.unsaved = Unsaved::Nothing;
        }
    }

    pub fn has_unsaved(&self) -> bool {
        self.changed.as_ref().is_some_and(|names| !names.is_empty())
    }

    pub fn take_unsaved(&mut self) -> Vec<SeriesDelta> {
        let names = self.changed.iter_mut().flat_map(|names| names.drain(..));
        let take = |name: Arc<str>| match self.sensors.get_mut(&name) {
            Some(state) => match std::mem::take(&mut state.unsaved) {
                Unsaved::Nothing => None,
                part => Some(state.delta(name, part)),
            },
            None => Some(SensorState::default().delta(name, Unsaved::All)),
        };
        names.filter_map(take).collect()
    }

    pub fn snapshot(&self) -> Vec<SeriesDelta> {
        let mut deltas: Vec<_> = self
            .sensors
            .iter()
            .map(|(name, state)| state.delta(name.clone(), Unsaved::All))
            .collect();
        deltas.sort_by(|a, b| a.sensor.cmp(&b.sensor));
        deltas
    }

    pub fn size(&self) -> usize {
        let sizes = self.sensors.values().map(|state| 1 + state.series.len());
        sizes.sum()
    }

    pub fn restore(&mut self, delta: &SeriesDelta) {
        let state = self.sensors.entry(delta.sensor.clone()).or_default();
        (state.history, state.is_withdrawn) = (delta.history, delta.is_withdrawn);
        self.bytes -= state.series.memory_bytes();
        state.series.forget_before(delta.kept_from);
        for (time, value) in &delta.readings {
            state.series.insert(*time, value);
        }
        self.bytes += state.series.memory_bytes();
    }

    pub fn limit_memory(&mut self, bytes_max: usize) {
        self.bytes_max = Some(bytes_max);
    }

    /// Shortens the longest series if the memory is full. Returns whether the overflow has begun or
    /// ended. `holds` is as in `withdraw`.
    pub fn enforce_limit(&mut self, now: Time, holds: impl Fn(usize) -> bool) -> bool {
        let Some(bytes_max) = self.bytes_max else {
            return false;
        };
        let before = self.overflow;
        // Making some room at once keeps this from running at each reading.
        if self.bytes > bytes_max {
            self.shrink_to(bytes_max - bytes_max / 16, now, holds);
        }
        self.overflow.is_ongoing = self.overflow.dropped_count > before.dropped_count
            || (before.is_ongoing && self.bytes > bytes_max - bytes_max / 4);
        self.overflow.is_ongoing != before.is_ongoing
    }

    fn shrink_to(&mut self, bytes: usize, now: Time, holds: impl Fn(usize) -> bool) {
        // The windows of silent sensors go first, unless they are part of a last-known view.
        for state in self.sensors.values_mut().filter(|one| !one.is_held(&holds)) {
            state.series.trim_fully(state.history, now);
        }
        let sizes = self.sensors.values().map(|one| one.series.memory_bytes());
        let sizes: Vec<usize> = sizes.filter(|size| *size > 0).collect();
        let mut size_max = sizes.iter().copied().max().unwrap_or(0);
        while sizes.iter().map(|size| size_max.min(*size)).sum::<usize>() > bytes {
            size_max -= size_max.div_ceil(32);
        }
        self.bytes = 0;
        for SensorState { series, .. } in self.sensors.values_mut() {
            while series.memory_bytes() > size_max && series.pop_earlier().is_some() {
                self.overflow.dropped_count += 1;
            }
            self.bytes += series.memory_bytes();
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn overflow(&self) -> WindowOverflow {
        self.overflow
    }

    /// Counts the stored readings of these sensors that are within `window`, and returns the time
    /// since the oldest of them.
    pub fn extent<'a>(
        &self,
        sensors: impl Iterator<Item = &'a Arc<str>>,
        window: Duration,
        now: Time,
    ) -> (usize, Duration) {
        let (mut count, mut oldest) = (0, now);
        for SensorState { series, .. } in sensors.filter_map(|name| self.sensors.get(name)) {
            let mut times = series.starting_at(now - window).map(|(time, _)| *time);
            oldest = oldest.min(times.next().unwrap_or(now));
            count += 1 + times.count();
        }
        (count, now.since(oldest))
    }
}
