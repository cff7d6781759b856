//! Drops the rows of a plan's tables that belong to other nodes' groups. Without this, every
//! gateway would keep a copy of what the context says about the whole site.

use rustc_hash::FxHashSet;

use super::{Kind, Operation};
use crate::Value;
use crate::expression::Slot;

impl Operation {
    /// The result keeps every row whose `slot` is unbound or one of `values`. Others may be wrong.
    pub fn narrow(&mut self, slot: Slot, values: &FxHashSet<&Value>) {
        match self {
            Operation::Table(rows) => {
                rows.retain(|row| {
                    let value = row.get(slot).and_then(Option::as_ref);
                    value.is_none_or(|value| values.contains(&value.without_observation_time()))
                });
                rows.shrink_to_fit();
            }
            Operation::Combine { left, right, how } => {
                left.narrow(slot, values);
                // Elsewhere, a right row that is missing could let a wanted left row through.
                if how.kind == Kind::Join || how.key.contains(&slot) {
                    right.narrow(slot, values);
                }
            }
            Operation::Union(left, right) => {
                left.narrow(slot, values);
                right.narrow(slot, values);
            }
            Operation::Filter(inner, _)
            | Operation::Extend(inner, ..)
            | Operation::Distinct(inner) => inner.narrow(slot, values),
            Operation::Project(inner, kept)
            | Operation::Group {
                inner, keys: kept, ..
            } if kept.contains(&slot) => inner.narrow(slot, values),
            Operation::Project(..) | Operation::Group { .. } | Operation::Scan(_) => {}
        }
    }
}
