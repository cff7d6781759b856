//! The keys that one file has shown so far, each with all that a cell under it needs.

use leafward_engine::{Sensor, Time, Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::catalog::Matcher;

/// The cells of further unused keys are counted, but not by name.
const UNUSED_KEYS_MAX: usize = 100_000;
const UNUSED_KEY_MAX_BYTES: usize = 1024;

/// With many sensors, a row's cost is its cache misses. So a usual key's text and its sensor lie
/// in the table itself, with no pointer to follow.
#[derive(Default)]
pub(crate) struct Keys<'a> {
    seen: FxHashMap<SmallVec<[u8; 32]>, Key<'a>>,
    pub unnamed_cell_count: u64,
}

pub(crate) struct Key<'a> {
    pub targets: SmallVec<[Target<'a>; 1]>,
    pub first_line: u64,
    pub cell_count: u64,
    pub latest: Option<(Time, Value)>,
    position: usize,
}

/// A sensor that takes a key's cells.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    /// In the catalog.
    pub index: u32,
    pub sensor: &'a Sensor,
    /// The first sensor with the same type and `missing` values, which is likely in the cache.
    pub alike: &'a Sensor,
}

impl<'a> Keys<'a> {
    pub fn get(&mut self, text: &str) -> Option<&mut Key<'a>> {
        self.seen.get_mut(text.as_bytes())
    }

    /// `None` for an unused key that there is no room to remember.
    pub fn add(&mut self, text: &str, matcher: &Matcher<'a>, line: u64) -> Option<&mut Key<'a>> {
        let sensors = matcher.sensors(text);
        let is_full = self.seen.len() >= UNUSED_KEYS_MAX || text.len() > UNUSED_KEY_MAX_BYTES;
        if sensors.is_empty() && is_full {
            return None;
        }
        let catalog = matcher.catalog;
        let targets = sensors.into_iter().map(|index| Target {
            index: index as u32,
            sensor: &catalog.sensors[index].sensor,
            alike: catalog.first_alike(index),
        });
        let key = Key {
            targets: targets.collect(),
            first_line: line,
            cell_count: 0,
            latest: None,
            position: self.seen.len(),
        };
        Some(self.seen.entry(text.as_bytes().into()).or_insert(key))
    }

    pub fn has_sensor(&self) -> bool {
        self.seen.values().any(|key| !key.targets.is_empty())
    }

    /// In the order in which they came.
    pub fn unused(&self) -> Vec<(&str, &Key<'a>)> {
        let mut unused: Vec<_> = self
            .seen
            .iter()
            .filter(|(_, key)| key.targets.is_empty())
            .map(|(text, key)| (str::from_utf8(text).unwrap_or_default(), key))
            .collect();
        unused.sort_by_key(|(_, key)| key.position);
        unused
    }
}
