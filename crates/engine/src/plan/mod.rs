//! Compiles a rule's body to a tree of operators, in which the parts that depend only on the
//! context are already evaluated to tables.
//!
//! `dataflow` executes a plan on the actual facts. `influence` interprets a plan on the facts that
//! could ever exist.

mod build;
mod correlation;
mod joins;
mod lower;
mod prune;
mod table;
mod threshold;

use leafward_sparql::values::Statistic;
use spargebra::algebra::AggregateFunction;

pub(crate) use build::{InputKind, build};
pub(crate) use prune::{prune, reads_only_about};
pub(crate) use table::{Table, TableRow};
pub(crate) use threshold::{Threshold, find_thresholds};

use crate::expression::{Expr, Row, Slot};
use crate::rule::matching::matches_triple;
use crate::{TriplePattern, Value};

/// The most conclusions that one step may change.
pub(crate) const ROWS_MAX: usize = 2_000_000;

#[derive(Debug)]
pub(crate) struct Plan {
    pub root: Operation,
    pub patterns: Vec<Pattern>,
    /// The number of slots in a row. The template's variables have the first slots.
    pub width: usize,
    /// The volatile BINDs that are evaluated again, in this order, when a conclusion is raised.
    pub deferred_binds: Vec<(Slot, Expr)>,
    /// The volatile variables that cannot decide what holds, and so need not follow the clock.
    pub passive_slots: Vec<Slot>,
}

/// A triple pattern that readings or conclusions can match.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub constants: TriplePattern,
    pub slots: [Option<Slot>; 3],
    /// Further patterns about the same observation. An observation's triples are inserted and
    /// retracted together, so they are matched together, and no join has to store a window's
    /// observations.
    pub companions: Vec<Pattern>,
}

impl Pattern {
    pub fn from_constants(constants: TriplePattern) -> Self {
        Pattern {
            constants,
            slots: [None; 3],
            companions: Vec::new(),
        }
    }

    /// Returns the row for a match. `triples` has one triple for this pattern, and one for each
    /// companion.
    pub fn bind(&self, triples: &[[&Value; 3]], width: usize) -> Option<Row> {
        let pairs = || std::iter::once(self).chain(&self.companions).zip(triples);
        if !pairs().all(|(pattern, triple)| matches_triple(&pattern.constants, *triple)) {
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
    Table(Table),
    /// Reads the matches of the pattern with this index in `Plan::patterns`.
    Scan(usize),
    Join {
        left: Box<Operation>,
        right: Box<Operation>,
        spec: JoinSpec,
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
pub(crate) struct JoinSpec {
    pub kind: JoinKind,
    /// Slots that both sides always bind.
    pub key: Vec<Slot>,
    /// The other slots that both sides may bind.
    pub shared: Vec<Slot>,
    /// A further condition, which is evaluated on the merged row.
    pub condition: Option<Expr>,
}

impl JoinSpec {
    /// Returns whether the output has a merged row for each matching pair.
    pub fn merges(&self) -> bool {
        matches!(
            self.kind,
            JoinKind::Join | JoinKind::ReflexivePath { .. } | JoinKind::Optional
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JoinKind {
    Join,
    /// A join with a path that may have length zero, such as `:in*`, keyed on the end `from`. A
    /// value that the context does not mention still reaches itself, and is then copied to the slot
    /// `to`.
    ReflexivePath {
        from: Slot,
        to: Slot,
    },
    Optional,
    Minus,
    /// A mark join, which writes to this slot whether the left row has a match.
    Exists(Slot),
}

#[derive(Clone, Debug)]
pub(crate) struct Aggregate {
    pub output: Slot,
    pub function: AggregateFunction,
    /// `None` for `COUNT(*)`.
    pub input: Option<Slot>,
    /// The time of the observation whose value is `input`, for an aggregate of observations.
    pub time: Option<Slot>,
    pub is_distinct: bool,
}

impl Aggregate {
    /// Returns the aggregate if it is one of Leafward's own.
    pub fn statistic(&self) -> Option<Statistic> {
        match &self.function {
            AggregateFunction::Custom(name) => Statistic::of(name),
            _ => None,
        }
    }
}

/// The reason why a rule cannot be planned, or cannot be partitioned into groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("it has a LIMIT or OFFSET over readings or conclusions")]
    Slice,
    #[error("it has a repeated or negated path over readings or conclusions")]
    Path,
    #[error(
        "an OPTIONAL or EXISTS in it depends on the outer pattern in a way that cannot be rewritten as a join"
    )]
    Correlation,
    #[error("it makes IRIs relative to a BASE")]
    BaseIri,
    #[error("it has too many matches in the context, or too many operators")]
    Size,
    #[error("{0}")]
    Shacl(leafward_shacl::Inexpressible),
}
