//! Sums up the changes of a long step, so that they take memory for each conclusion and not for each
//! solution.

use rustc_hash::FxHashMap;

use crate::dataflow::Change;
use crate::expression::Row;
use crate::rule::template::Template;

/// Changes that have the same effect on a tracker as all those that were added.
#[derive(Default)]
pub(super) struct NetChanges(FxHashMap<Row, Net>);

struct Net {
    weight: i64,
    /// The solution that was inserted last, or else one that was retracted.
    row: Row,
    has_insertion: bool,
}

impl NetChanges {
    pub fn add(&mut self, changes: Vec<Change>, template: &Template) {
        for (row, weight) in changes {
            if row[..template.names.len()].contains(&None) {
                continue;
            }
            // A tracker stores each solution that has details, so those are not merged.
            let length = match template.details() {
                [] => template.identity_count,
                _ => row.len(),
            };
            let (identity, has_insertion) = (&row[..length], weight > 0);
            let Some(net) = self.0.get_mut(identity) else {
                let identity = identity.into();
                let net = Net {
                    weight,
                    row,
                    has_insertion,
                };
                self.0.insert(identity, net);
                continue;
            };
            net.weight += weight;
            if has_insertion {
                (net.row, net.has_insertion) = (row, true);
            }
        }
    }

    /// Returns the number of conclusions.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn into_changes(self) -> Vec<Change> {
        let mut changes = Vec::with_capacity(self.0.len());
        for mut net in self.0.into_values() {
            // The tracker takes volatile values from the last insertion, whatever the sum is.
            if net.has_insertion && net.weight <= 0 {
                changes.push((net.row.clone(), 1));
                net.weight -= 1;
            }
            changes.push((net.row, net.weight));
        }
        changes
    }
}
