//! Finds the sensors that have two values at one time, or that several files feed in turn.
//!
//! [`Coverage`] watches the readings as they are read, and usually proves that there is no
//! conflict. Otherwise a [`ConflictScan`] goes over the sorted readings. The memory of both grows
//! with the number of sensors, and not with the number of readings.

use leafward_engine::Time;
use rustc_hash::FxHashSet;

use crate::spool::Entry;
use crate::warnings::{Kind, SUBJECTS_MAX};

/// How often a sensor's readings must return to an earlier file. Files that merely follow each
/// other may overlap by a few readings.
const RETURNS_MIN: u64 = 5;
const FILES_OF_SENSORS_MAX: usize = 1_000_000;

/// The period of each sensor's readings so far.
pub(crate) struct Coverage {
    periods: Vec<(Time, Time)>,
    may_conflict: bool,
}

impl Coverage {
    pub fn new(sensor_count: usize) -> Self {
        let empty = (Time::from_micros(1), Time::from_micros(0));
        Coverage {
            periods: vec![empty; sensor_count],
            may_conflict: false,
        }
    }

    pub fn add(&mut self, &Entry { sensor, time, .. }: &Entry) {
        let (first, last) = &mut self.periods[sensor as usize];
        if first > last {
            (*first, *last) = (time, time);
        } else if time > *last {
            *last = time;
        } else if time < *first {
            *first = time;
        } else {
            self.may_conflict = true;
        }
    }

    pub fn has_readings(&self, sensor: usize) -> bool {
        let (first, last) = self.periods[sensor];
        first <= last
    }

    /// Whether some reading fell into the period of its sensor's earlier readings.
    pub fn may_conflict(&self) -> bool {
        self.may_conflict
    }
}

/// The first two readings of a sensor that conflict, and the number of such cases.
pub(crate) struct Conflict {
    /// Either [`Kind::Conflict`] or [`Kind::MixedFiles`].
    pub kind: Kind,
    pub pair: [Entry; 2],
    pub count: u64,
}

#[derive(Clone, Default)]
struct SensorState {
    latest: Option<Entry>,
    /// Files that share a time of the sensor are overlapping exports, or get the other warning.
    has_time_in_two_files: bool,
    return_count: u64,
    first_return: Option<Box<[Entry; 2]>>,
}

/// Call `add` for each reading in order of time, and then `finish`.
pub(crate) struct ConflictScan {
    sensors: Vec<SensorState>,
    /// Each sensor with each file that its readings have left.
    left: FxHashSet<(u32, u32)>,
    /// The last one also counts the cases of all further sensors.
    found: Vec<Conflict>,
}

impl ConflictScan {
    pub fn new(sensor_count: usize) -> Self {
        ConflictScan {
            sensors: vec![SensorState::default(); sensor_count],
            left: FxHashSet::default(),
            found: Vec::new(),
        }
    }

    pub fn add(&mut self, entry: &Entry) {
        let state = &mut self.sensors[entry.sensor as usize];
        let Some(before) = state.latest.replace(entry.clone()) else {
            return;
        };
        if before.time == entry.time {
            state.has_time_in_two_files |= before.file != entry.file;
            if before.value != entry.value {
                count(&mut self.found, Kind::Conflict, [before, entry.clone()], 1);
            }
        } else if before.file != entry.file {
            if self.left.len() < FILES_OF_SENSORS_MAX {
                self.left.insert((entry.sensor, before.file));
            }
            if self.left.contains(&(entry.sensor, entry.file)) {
                state.return_count += 1;
                let pair = || Box::new([before, entry.clone()]);
                state.first_return.get_or_insert_with(pair);
            }
        }
    }

    pub fn finish(mut self) -> Vec<Conflict> {
        let mut mixed = Vec::new();
        for state in self.sensors {
            if let Some(pair) = state.first_return
                && state.return_count >= RETURNS_MIN
                && !state.has_time_in_two_files
            {
                count(&mut mixed, Kind::MixedFiles, *pair, state.return_count);
            }
        }
        self.found.append(&mut mixed);
        self.found
    }
}

fn count(found: &mut Vec<Conflict>, kind: Kind, pair: [Entry; 2], count: u64) {
    let own = found
        .iter()
        .position(|known| known.pair[0].sensor == pair[0].sensor);
    match found.get_mut(own.unwrap_or(SUBJECTS_MAX)) {
        Some(known) => known.count += count,
        None => found.push(Conflict { kind, pair, count }),
    }
}
