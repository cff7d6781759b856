//! Rows with their counts, found by key and removed in constant time.

use std::collections::hash_map::Entry;
use std::hash::Hash;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::Value;
use crate::expression::{Row, Slot};

pub(super) type Key = SmallVec<[Option<Value>; 1]>;

pub(super) fn key_of(row: &Row, slots: &[Slot]) -> Key {
    slots.iter().map(|slot| row[*slot].clone()).collect()
}

/// Adds `weight` to an item's count. Gives 1 if the item thereby appears, -1 if it goes, else 0.
pub(super) fn count<T: Clone + Eq + Hash>(
    counts: &mut FxHashMap<T, i64>,
    item: &T,
    weight: i64,
) -> i64 {
    let Some(count) = counts.get_mut(item) else {
        counts.insert(item.clone(), weight);
        return 1;
    };
    *count += weight;
    if *count != 0 {
        return 0;
    }
    counts.remove(item);
    -1
}

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub copies: i64,
    /// On the left of an OPTIONAL, MINUS or EXISTS: how many right rows match this one.
    pub matches: i64,
}

/// Most keys have a row or a few, for which a hash table would cost more than it saves.
enum Bucket {
    Few(SmallVec<[(Row, Tally); 1]>),
    Many(FxHashMap<Row, Tally>),
}

const FEW_MAX: usize = 8;

#[derive(Default)]
pub(super) struct Index(FxHashMap<Key, Bucket>);

impl Index {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Gives the change in the number of distinct rows.
    pub fn add(&mut self, key: Key, row: Row, tally: Tally) -> isize {
        match self.0.entry(key) {
            Entry::Vacant(entry) => {
                entry.insert(Bucket::Few(smallvec::smallvec![(row, tally)]));
                1
            }
            Entry::Occupied(mut entry) => {
                let (growth, left) = entry.get_mut().add(row, tally);
                if left == 0 {
                    entry.remove();
                }
                growth
            }
        }
    }

    pub fn rows(&mut self, key: &Key) -> impl Iterator<Item = (&Row, &mut Tally)> + use<'_> {
        let (few, many) = match self.0.get_mut(key) {
            Some(Bucket::Few(rows)) => (&mut rows[..], None),
            Some(Bucket::Many(rows)) => (&mut [][..], Some(rows)),
            None => (&mut [][..], None),
        };
        few.iter_mut()
            .map(|(row, tally)| (&*row, tally))
            .chain(many.into_iter().flatten())
    }
}

impl Bucket {
    /// Gives the change in the number of distinct rows, and that number.
    fn add(&mut self, row: Row, tally: Tally) -> (isize, usize) {
        let before = self.len();
        match self {
            Bucket::Few(rows) => match rows.iter().position(|(other, _)| *other == row) {
                Some(at) if rows[at].1.copies + tally.copies == 0 => drop(rows.swap_remove(at)),
                Some(at) => rows[at].1.copies += tally.copies,
                None if rows.len() < FEW_MAX => rows.push((row, tally)),
                None => *self = Bucket::Many(rows.drain(..).chain([(row, tally)]).collect()),
            },
            Bucket::Many(rows) => match rows.entry(row) {
                Entry::Occupied(entry) if entry.get().copies + tally.copies == 0 => {
                    entry.remove();
                }
                Entry::Occupied(mut entry) => entry.get_mut().copies += tally.copies,
                Entry::Vacant(entry) => drop(entry.insert(tally)),
            },
        }
        (self.len() as isize - before as isize, self.len())
    }

    fn len(&self) -> usize {
        match self {
            Bucket::Few(rows) => rows.len(),
            Bucket::Many(rows) => rows.len(),
        }
    }
}
