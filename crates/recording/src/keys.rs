//! Caches, for each key seen in a file, its sensors and the series that it has had.

use leafward_engine::Sensor;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::catalog::Selections;
use crate::rows::Rows;
use crate::series::Labels;

/// Once this many keys are cached, the cells of further unused keys are counted without their
/// names.
const UNUSED_KEYS_MAX: usize = 100_000;
const UNUSED_KEY_MAX_BYTES: usize = 1024;

/// The keys of one file. With many sensors, cache misses dominate the cost of a row, so a short key
/// and its first sensor are stored inline in the hash table.
#[derive(Default)]
pub(crate) struct Keys<'a> {
    seen: FxHashMap<SmallVec<[u8; 32]>, Key<'a>>,
    pub unnamed_cell_count: u64,
}

pub(crate) struct Key<'a> {
    pub targets: SmallVec<[Target<'a>; 1]>,
    /// The columns by which sensors pick series of this key.
    pub selections: &'a Selections,
    pub first_line: u64,
    pub first_row: u64,
    /// The number of cells that no sensor took.
    pub cell_count: u64,
    pub labels: Labels,
    /// How many keys were cached before this one.
    position: usize,
}

/// A sensor that receives a key's cells.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    /// The sensor's position in the catalog.
    pub index: u32,
    pub sensor: &'a Sensor,
    /// The first sensor that converts cells in the same way. Cells are converted with this one,
    /// because it is likely to be in the processor's cache.
    pub converter: &'a Sensor,
}

impl<'a> Keys<'a> {
    pub fn get(&mut self, text: &str) -> Option<&mut Key<'a>> {
        self.seen.get_mut(text.as_bytes())
    }

    /// Looks up a new key and caches it. Returns `None` if no sensor uses it and there is no room
    /// for it.
    pub fn add(&mut self, text: &str, rows: &Rows<'a>) -> Option<&mut Key<'a>> {
        let matcher = &rows.matcher;
        let (sensors, selections) = matcher.look_up(text);
        let is_full = self.seen.len() >= UNUSED_KEYS_MAX || text.len() > UNUSED_KEY_MAX_BYTES;
        if sensors.is_empty() && selections.is_empty() && is_full {
            return None;
        }
        let catalog = matcher.catalog;
        let targets = sensors.into_iter().map(|index| Target {
            index: index as u32,
            sensor: &catalog.sensors[index].sensor,
            converter: catalog.converter_of(index),
        });
        let key = Key {
            targets: targets.collect(),
            selections,
            first_line: rows.line,
            first_row: rows.index,
            cell_count: 0,
            labels: Labels::default(),
            position: self.seen.len(),
        };
        Some(self.seen.entry(text.as_bytes().into()).or_insert(key))
    }

    pub fn has_sensor(&self) -> bool {
        self.seen.values().any(|key| !key.targets.is_empty())
    }

    /// Returns the keys that match no sensor, in order of first appearance. A key whose series are
    /// picked is left out, because each of its series is a key too.
    pub fn unused(&self) -> Vec<(&str, &Key<'a>)> {
        self.in_order(|key| key.targets.is_empty() && key.selections.is_empty())
    }

    pub fn used(&self) -> Vec<(&str, &Key<'a>)> {
        self.in_order(|key| !key.targets.is_empty())
    }

    fn in_order(&self, test: fn(&Key<'a>) -> bool) -> Vec<(&str, &Key<'a>)> {
        let mut keys: Vec<_> = self
            .seen
            .iter()
            .filter(|(_, key)| test(key))
            .map(|(text, key)| (str::from_utf8(text).unwrap_or_default(), key))
            .collect();
        keys.sort_by_key(|(_, key)| key.position);
        keys
    }
}
