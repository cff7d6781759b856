//! Removes the rows of a plan's tables that belong to other nodes' groups. Without this, every
//! gateway would keep a copy of what the context says about the whole site.

use rustc_hash::FxHashSet;

use super::{JoinKind, Operation};
use crate::Value;
use crate::expression::Slot;

/// Afterwards, the operation still gives exactly the same rows in which `slot` is unbound or one of
/// `values`. Its other rows may be wrong.
pub(crate) fn prune(operation: &mut Operation, slot: Slot, values: &FxHashSet<&Value>) {
    match operation {
        Operation::Table(table) => table.retain(|row| {
            let value = row.get(slot);
            value.is_none_or(|value| values.contains(&value.without_observation_time()))
        }),
        Operation::Join { left, right, spec } => {
            prune(left, slot, values);
            // In any other case, removing a right row could make a wanted left row unmatched.
            if spec.kind == JoinKind::Join || spec.key.contains(&slot) {
                prune(right, slot, values);
            }
        }
        Operation::Union(left, right) => {
            prune(left, slot, values);
            prune(right, slot, values);
        }
        Operation::Filter(inner, _) | Operation::Extend(inner, ..) | Operation::Distinct(inner) => {
            prune(inner, slot, values)
        }
        Operation::Project(inner, kept)
        | Operation::Group {
            inner, keys: kept, ..
        } if kept.contains(&slot) => prune(inner, slot, values),
        Operation::Project(..) | Operation::Group { .. } | Operation::Scan(_) => {}
    }
}
