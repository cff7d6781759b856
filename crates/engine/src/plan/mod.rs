//! A rule's body as a tree of operators, with all that the context settles already worked out.
//!
//! The incremental evaluation runs a plan on facts, and the influence analysis runs the same plan
//! on what facts there could be.

mod build;
mod correlation;
mod joins;
mod lower;
mod narrow;
mod threshold;

use spargebra::algebra::AggregateFunction;

pub(crate) use build::{Supply, build};
pub(crate) use threshold::Threshold;

use crate::expression::{Expr, Row, Slot};
use crate::rule::shape::fits;
use crate::{TriplePattern, Value};

/// The most rows that one operator may give at once.
pub(crate) const ROWS_MAX: usize = 2_000_000;

#[derive(Debug)]
pub(crate) struct Plan {
    pub root: Operation,
    pub patterns: Vec<Pattern>,
    /// Slots in a row. The template's variables have the first ones.
    pub width: usize,
    /// Volatile variables that are computed again at the moment of raising, in this order.
    pub stamps: Vec<(Slot, Expr)>,
    /// Volatile variables on which nothing hangs, so that they need not follow the clock.
    pub idle_slots: Vec<Slot>,
}

/// A triple pattern that readings or conclusions can match.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub shape: TriplePattern,
    pub slots: [Option<Slot>; 3],
    /// More patterns about the same observation. Its triples come and go together, so they are
    /// matched together, and no join has to keep a window's observations.
    pub companions: Vec<Pattern>,
}

impl Pattern {
    pub fn of_shape(shape: TriplePattern) -> Self {
        Pattern {
            shape,
            slots: [None; 3],
            companions: Vec::new(),
        }
    }

    /// `triples` has one for this pattern, and one for each companion.
    pub fn bind(&self, triples: &[[&Value; 3]], width: usize) -> Option<Row> {
        let pairs = || std::iter::once(self).chain(&self.companions).zip(triples);
        if !pairs().all(|(pattern, triple)| fits(&pattern.shape, *triple)) {
            return None;
        }
        let mut row = Row::from_elem(None, width);
        for (pattern, triple) in pairs() {
            for (slot, &value) in pattern.slots.iter().zip(triple) {
                if let Some(slot) = slot
                    && row[*slot].get_or_insert_with(|| value.clone()) != value
                {
                    return None;
                }
            }
        }
        Some(row)
    }
}

#[derive(Debug)]
pub(crate) enum Operation {
    /// Rows that never change. They may be narrower than the plan.
    Table(Vec<Row>),
    /// An index into `Plan::patterns`.
    Scan(usize),
    Combine {
        left: Box<Operation>,
        right: Box<Operation>,
        how: Combination,
    },
    Union(Box<Operation>, Box<Operation>),
    Filter(Box<Operation>, Expr),
    Extend(Box<Operation>, Slot, Expr),
    /// Unbinds all but these slots.
    Project(Box<Operation>, Vec<Slot>),
    Distinct(Box<Operation>),
    Group {
        inner: Box<Operation>,
        keys: Vec<Slot>,
        aggregates: Vec<Aggregate>,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Combination {
    pub kind: Kind,
    /// Slots that both sides always bind.
    pub key: Vec<Slot>,
    /// The other slots that both may bind.
    pub shared: Vec<Slot>,
    /// On the two rows merged.
    pub condition: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Join,
    /// A join with a path such as `:in*`, keyed on the end `from`. A value that the context does
    /// not mention still reaches itself, which is put in the slot `to`.
    Walk {
        from: Slot,
        to: Slot,
    },
    Optional,
    Minus,
    /// Puts in the slot whether the left row has a match.
    Exists(Slot),
}

#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    pub output: Slot,
    pub function: AggregateFunction,
    /// `None` for `COUNT(*)`.
    pub input: Option<Slot>,
    pub is_distinct: bool,
}

/// The part of a rule that keeps it from being planned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("it has a LIMIT or OFFSET over readings or conclusions")]
    Slice,
    #[error("it has a repeated or negated path over readings or conclusions")]
    Path,
    #[error("an OPTIONAL or EXISTS in it depends on the outer pattern in a way that is no join")]
    Correlation,
    #[error("it makes IRIs relative to a BASE")]
    BaseIri,
    #[error("it has too many matches in the context, or too many operators")]
    Size,
    #[error("{0}")]
    Shacl(leafward_shacl::Inexpressible),
}
