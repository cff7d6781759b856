//! Stores a multiset of rows by join key, with insertion and removal in constant time.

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

/// Adds `weight` to an item's count. Returns 1 if the item thereby appears, -1 if it disappears,
/// and otherwise 0.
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

#[derive(Clone, Copy)]
pub(super) struct RowCounts {
    pub copies: i64,
    /// For a left row of an OPTIONAL, MINUS or EXISTS, the number of right rows that match it.
    pub matches: i64,
}

/// The rows with one key. Most keys have only a few, for which a hash table would cost more than it
/// saves.
enum Bucket {
    Few(SmallVec<[(Row, RowCounts); 1]>),
    Many(FxHashMap<Row, RowCounts>),
}

const FEW_MAX: usize = 8;

#[derive(Default)]
pub(super) struct Index(FxHashMap<Key, Bucket>);

impl Index {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds `copies` to the row's multiplicity. `matches` is stored only if the row is new. Returns
    /// the change in the number of distinct rows.
    pub fn add(&mut self, key: Key, row: Row, copies: i64, matches: i64) -> isize {
        let counts = RowCounts { copies, matches };
        match self.0.entry(key) {
            Entry::Vacant(entry) => {
                entry.insert(Bucket::Few(smallvec::smallvec![(row, counts)]));
                1
            }
            Entry::Occupied(mut entry) => {
                let (growth, left) = entry.get_mut().add(row, counts);
                if left == 0 {
                    entry.remove();
                }
                growth
            }
        }
    }

    pub fn rows(&mut self, key: &Key) -> impl Iterator<Item = (&Row, &mut RowCounts)> + use<'_> {
        let (few, many) = match self.0.get_mut(key) {
            Some(Bucket::Few(rows)) => (&mut rows[..], None),
            Some(Bucket::Many(rows)) => (&mut [][..], Some(rows)),
            None => (&mut [][..], None),
        };
        few.iter_mut()
            .map(|(row, counts)| (&*row, counts))
            .chain(many.into_iter().flatten())
    }
}

impl Bucket {
    /// Returns the change in the number of distinct rows, and the new number.
    fn add(&mut self, row: Row, counts: RowCounts) -> (isize, usize) {
        let before = self.len();
        match self {
            Bucket::Few(rows) => match rows.iter().position(|(other, _)| *other == row) {
                Some(at) if rows[at].1.copies + counts.copies == 0 => drop(rows.swap_remove(at)),
                Some(at) => rows[at].1.copies += counts.copies,
                None if rows.len() < FEW_MAX => rows.push((row, counts)),
                None => *self = Bucket::Many(rows.drain(..).chain([(row, counts)]).collect()),
            },
            Bucket::Many(rows) => match rows.entry(row) {
                Entry::Occupied(entry) if entry.get().copies + counts.copies == 0 => {
                    entry.remove();
                }
                Entry::Occupied(mut entry) => entry.get_mut().copies += counts.copies,
                Entry::Vacant(entry) => drop(entry.insert(counts)),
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
