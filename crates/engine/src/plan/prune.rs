//! Removes the rows of a plan's tables that belong to other nodes' groups. Without this, every
//! gateway would keep a copy of what the context says about the whole site.

use rustc_hash::FxHashSet;

use super::{JoinKind, JoinSpec, Operation, Plan};
use crate::Value;
use crate::expression::Slot;
use crate::rule::matching::may_match_observation;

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
            if may_prune_right(spec, slot) {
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

/// In any other case, removing a right row could make a wanted left row unmatched.
fn may_prune_right(spec: &JoinSpec, slot: Slot) -> bool {
    spec.kind == JoinKind::Join || spec.key.contains(&slot)
}

/// Whether the plan's rows with one value in `slot` depend only on the context, and on triples that
/// have that value as their subject. That is so if `prune` could drop all other triples.
pub(crate) fn reads_only_about(plan: &Plan, slot: Slot) -> bool {
    let mut to_visit = vec![(&plan.root, true)];
    while let Some((operation, is_pruned)) = to_visit.pop() {
        match operation {
            Operation::Table(_) => {}
            Operation::Scan(index) => {
                let pattern = &plan.patterns[*index];
                let has_subject = is_pruned && pattern.slots[0] == Some(slot);
                if !has_subject || may_match_observation(&pattern.constants) {
                    return false;
                }
            }
            Operation::Join { left, right, spec } => {
                let is_right_pruned = is_pruned && may_prune_right(spec, slot);
                to_visit.extend([(&**left, is_pruned), (right, is_right_pruned)]);
            }
            Operation::Union(left, right) => {
                to_visit.extend([(&**left, is_pruned), (right, is_pruned)])
            }
            Operation::Filter(inner, _)
            | Operation::Extend(inner, ..)
            | Operation::Distinct(inner) => to_visit.push((inner, is_pruned)),
            Operation::Project(inner, kept)
            | Operation::Group {
                inner, keys: kept, ..
            } => to_visit.push((inner, is_pruned && kept.contains(&slot))),
        }
    }
    true
}
