//! What a rule knows of one conclusion: its support, and its state.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};

use super::lifecycle::ConclusionState;
use crate::expression::Row;
use crate::rule::template::Template;

/// How a conclusion came to a run of its rule. That explains a release in the run's first step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The rule, its groups or the context have changed on this node.
    Edit,
    /// The conclusion has come from another node.
    Move,
    /// The node or the rule has started again, with nothing changed.
    Restart,
}

#[derive(Default)]
pub(super) struct Entry {
    /// How many solutions support the conclusion, in the body's view and in the last-known view.
    pub solution_count: i64,
    pub last_known_count: i64,
    pub state: ConclusionState,
    solutions: Solutions,
    /// Set from an adoption until the next step.
    pub origin: Option<Origin>,
    pub is_touched: bool,
}

/// The solutions from which a raise takes the values that are no part of the identity.
#[derive(Default)]
enum Solutions {
    #[default]
    None,
    /// The newest solution, if the template has volatile variables.
    Newest(Box<Row>),
    /// If the message has details, every solution after its details, with the number of its copies.
    All(BTreeMap<(Row, Row), i64>),
}

impl Entry {
    /// Whether nothing is left to remember.
    pub fn is_void(&self) -> bool {
        self.state == ConclusionState::Inactive
            && self.solution_count <= 0
            && self.last_known_count <= 0
    }

    /// Inserts or retracts a solution of the body. Returns how the number of stored rows changes.
    pub fn add_solution(&mut self, row: Row, weight: i64, template: &Template) -> isize {
        self.solution_count += weight;
        if template.details().is_empty() {
            if weight > 0 && template.names.len() > template.identity_count {
                self.solutions = Solutions::Newest(row.into());
            }
            return 0;
        }
        let mut all = match std::mem::take(&mut self.solutions) {
            Solutions::All(all) => all,
            _ => BTreeMap::new(),
        };
        let details = row[template.names.len()..template.variables.len()].into();
        let earlier_count = all.len();
        match all.entry((details, row)) {
            Occupied(known) if known.get() + weight == 0 => drop(known.remove_entry()),
            Occupied(mut known) => *known.get_mut() += weight,
            Vacant(new) if weight > 0 => *new.insert(0) += weight,
            Vacant(_) => {}
        }
        let growth = all.len() as isize - earlier_count as isize;
        self.solutions = Solutions::All(all);
        growth
    }

    /// Returns the solution with the least details, or else the newest, if any is stored.
    pub fn solution(&self) -> Option<Row> {
        match &self.solutions {
            Solutions::None => None,
            Solutions::Newest(row) => Some((**row).clone()),
            Solutions::All(all) => all.keys().next().map(|(_, row)| row.clone()),
        }
    }

    pub fn stored_count(&self) -> usize {
        match &self.solutions {
            Solutions::All(all) => all.len(),
            _ => 0,
        }
    }
}
