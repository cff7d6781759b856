//! Keeps the number of abstract rows from growing exponentially.
//!
//! Each OPTIONAL, UNION or IF gives a subject several variants of its row, and a chain of them
//! multiplies the variants. Once a subject has too many, a variable that tells them apart is
//! widened to "any value, or none", and the rows that become equal are merged.

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::domain::AbstractValue::{self, Unbound};
use super::domain::{AbstractRow, union};
use crate::expression::Slot;

/// A slot with more values than this identifies things, such as a machine's parts, and is not a
/// choice between branches.
const CHOICES_MAX: usize = 8;

/// How readily slots are widened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Precision {
    Fine,
    /// Leaves one variant for each subject. It is for a rule that is too large for `Fine`.
    Coarse,
}

impl Precision {
    /// Returns how many variants a subject may have before a slot is widened. Widening loses more
    /// if the slot has known values, which can key a group or decide a filter.
    fn variants_max(self, has_known_values: bool) -> usize {
        match self {
            Precision::Fine if has_known_values => 64,
            Precision::Fine => 8,
            Precision::Coarse => 1,
        }
    }
}

pub(super) struct Widening {
    precision: Precision,
    /// The template's variables have the slots below this.
    output_count: usize,
    /// The slots that a BIND sets. They can differ between the branches of a UNION.
    computed: FxHashSet<Slot>,
}

/// A slot whose value differs between the variants of one subject.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Choice {
    // The fields are in the order of how much is lost by widening.
    has_known_values: bool,
    is_output: bool,
    value_count: usize,
    slot: Slot,
}

impl Widening {
    pub fn new(precision: Precision, output_count: usize) -> Self {
        Widening {
            precision,
            output_count,
            computed: FxHashSet::default(),
        }
    }

    pub fn mark_computed(&mut self, slot: Slot) {
        self.computed.insert(slot);
    }

    /// Returns fewer rows that represent at least what `rows` do, in the slots that are `live`.
    pub fn condense(&self, rows: Vec<AbstractRow>, live: &[bool]) -> Vec<AbstractRow> {
        let rows = merge_on(rows, live);
        let identifies = |slot: &Slot| {
            !self.computed.contains(slot)
                && rows.iter().all(|row| row.bindings[*slot].is_definite())
        };
        let live_slots = (0..live.len()).filter(|slot| live[*slot]);
        let (key, others): (Vec<Slot>, Vec<Slot>) = live_slots.partition(identifies);
        if others.is_empty() {
            return rows;
        }
        let mut subjects: FxHashMap<Vec<AbstractValue>, Vec<AbstractRow>> = FxHashMap::default();
        for row in rows {
            let subject = key.iter().map(|slot| row.bindings[*slot].clone());
            subjects.entry(subject.collect()).or_default().push(row);
        }
        let widened = |variants| self.widened(variants, &others, live);
        subjects.into_values().flat_map(widened).collect()
    }

    fn widened(
        &self,
        mut rows: Vec<AbstractRow>,
        slots: &[Slot],
        live: &[bool],
    ) -> Vec<AbstractRow> {
        if rows.len() <= self.precision.variants_max(false) {
            return rows;
        }
        let choice = |&slot: &Slot| {
            let values: FxHashSet<_> = rows.iter().map(|row| &row.bindings[slot]).collect();
            (values.len() > 1).then(|| Choice {
                has_known_values: values.iter().any(|value| value.is_definite()),
                is_output: slot < self.output_count,
                value_count: values.len(),
                slot,
            })
        };
        let may_widen = |choice: &Choice| {
            choice.value_count <= CHOICES_MAX
                || !choice.has_known_values
                || (self.precision == Precision::Coarse && !choice.is_output)
        };
        let (mut choices, kept): (Vec<_>, Vec<_>) =
            slots.iter().filter_map(choice).partition(may_widen);
        let thing_count = kept.iter().map(|kept| kept.value_count).max().unwrap_or(1);
        choices.sort_unstable();
        for choice in choices {
            if rows.len() <= thing_count * self.precision.variants_max(choice.has_known_values) {
                break;
            }
            let values = rows.iter().map(|row| row.bindings[choice.slot].clone());
            let widest = values.reduce(AbstractValue::or).unwrap_or(Unbound);
            for row in &mut rows {
                row.bindings[choice.slot] = widest.clone();
            }
            rows = merge_on(rows, live);
        }
        rows
    }
}

/// Unbinds the slots that are not `kept`, and merges the rows that become equal.
pub(super) fn merge_on(rows: Vec<AbstractRow>, kept: &[bool]) -> Vec<AbstractRow> {
    let mut alike: FxHashMap<Vec<AbstractValue>, (SmallVec<[_; 1]>, bool)> = FxHashMap::default();
    for mut row in rows {
        for (binding, _) in row
            .bindings
            .iter_mut()
            .zip(kept)
            .filter(|(_, kept)| !**kept)
        {
            *binding = Unbound;
        }
        let (sources, is_certain) = alike.entry(row.bindings).or_default();
        sources.push(row.sources);
        *is_certain |= row.is_certain;
    }
    alike
        .into_iter()
        .map(|(bindings, (sources, is_certain))| AbstractRow {
            bindings,
            sources: union(&sources),
            is_certain,
        })
        .collect()
}
