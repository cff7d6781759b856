//! Evaluates parts of a rule's body on a copy of its inputs.

use std::cell::Cell;
use std::collections::BTreeMap;

use oxrdf::NamedNode;
use spargebra::algebra::GraphPattern;
use spargebra::term::{GroundTerm, Variable};

use super::steps::{Step, instantiate, steps_of};
use super::wording::Wording;
use crate::expression::Row;
use crate::graph::LayeredGraph;
use crate::query::select;
use crate::rule::matching::is_observation;
use crate::rule::rewrite::match_numbers_by_value;
use crate::rule::walk::in_scope;
use crate::{Context, Graph, Rule, Time, Triple, TriplePattern, Value};

const MEMORY_MAX_BYTES: usize = 32 << 20;

/// The bound variables of one solution.
pub(super) type Solution = BTreeMap<Variable, Value>;

pub(super) struct Solver<'a> {
    rule: &'a Rule,
    measured: &'a [Value],
    context: &'a Context,
    facts: Graph,
    now: Time,
    /// The work that is left for the whole inquiry.
    rows: &'a Cell<u64>,
}

impl<'a> Solver<'a> {
    pub fn new(
        rule: &'a Rule,
        measured: &'a [Value],
        context: &'a Context,
        mut triples: Vec<Triple>,
        now: Time,
        rows: &'a Cell<u64>,
    ) -> Self {
        triples.retain(|triple| !context.graph.contains(triple));
        triples.sort_unstable();
        let facts = triples.into_iter().collect();
        Solver {
            rule,
            measured,
            context,
            facts,
            now,
            rows,
        }
    }

    /// Whether some sensor measures the pattern's predicate.
    pub fn is_measured(&self, [_, predicate, _]: &TriplePattern) -> bool {
        predicate
            .as_ref()
            .is_none_or(|it| self.measured.contains(it))
    }

    /// Returns the solutions that agree with `fixed`, in order.
    pub fn solve(&self, pattern: &GraphPattern, fixed: &Solution) -> Result<Vec<Solution>, String> {
        let variables = Vec::from_iter(in_scope(pattern));
        let mut query = match_numbers_by_value(pattern, self.measured);
        restrict(&mut query, fixed);
        let graph = LayeredGraph {
            context: &self.context.graph,
            facts: Some(&self.facts),
        };
        let (base_iri, mut rows) = (self.rule.base_iri.as_deref(), self.rows.get());
        let found = select(
            query,
            variables.clone(),
            base_iri,
            graph,
            self.now,
            &mut rows,
            MEMORY_MAX_BYTES,
        );
        self.rows.set(rows);
        let found: Vec<Row> =
            found.map_err(|_| "that takes more work or memory than a question may")?;
        let solution = |row: Row| {
            Solution::from_iter(
                variables
                    .iter()
                    .zip(row)
                    .filter_map(|(name, value)| Some((name.clone(), value?))),
            )
        };
        let mut solutions = Vec::from_iter(
            found
                .into_iter()
                .map(solution)
                .filter(|one| agrees(one, fixed)),
        );
        solutions.sort();
        Ok(solutions)
    }

    /// Returns the body's patterns that the solution has matched in the context or in `stated`.
    pub fn facts_of(
        &self,
        solution: &Solution,
        stated: &[Triple],
        wording: &Wording,
    ) -> Vec<String> {
        let is_fact = |step: &Step| match step {
            Step::Triple(triple) => match instantiate(triple, solution) {
                [Some(s), Some(p), Some(o)] => {
                    let triple = [s, p, o];
                    self.context.graph.contains(&triple) || stated.contains(&triple)
                }
                _ => false,
            },
            step => matches!(step, Step::Join(GraphPattern::Path { .. })),
        };
        let facts = steps_of(&self.rule.body).into_iter().filter(is_fact);
        facts.map(|step| wording.text(&step, solution)).collect()
    }
}

/// A group's key has an observation without its time.
fn agrees(solution: &Solution, fixed: &Solution) -> bool {
    let is_same =
        |own: &Value, value: &Value| own == value || own.without_observation_time() == *value;
    (fixed.iter()).all(|(name, value)| solution.get(name).is_none_or(|own| is_same(own, value)))
}

pub(super) fn narrowed(fixed: &Solution, variables: &[Variable]) -> Solution {
    let mut kept = fixed.clone();
    kept.retain(|name, _| variables.contains(name));
    kept
}

/// Binds the fixed IRIs wherever that cannot change which solutions agree with them, so that a
/// question about one room does not read the triples of all.
fn restrict(pattern: &mut GraphPattern, fixed: &Solution) {
    use GraphPattern::*;

    match pattern {
        Bgp { .. } => {
            let scope = in_scope(pattern);
            let usable = fixed
                .iter()
                .filter(|(name, value)| scope.contains(name) && !is_observation(value));
            let term =
                |value: &Value| Some(GroundTerm::from(NamedNode::new_unchecked(value.as_iri()?)));
            let (variables, row): (Vec<_>, Vec<_>) = usable
                .filter_map(|(name, value)| Some((name.clone(), Some(term(value)?))))
                .unzip();
            if !variables.is_empty() {
                let left = Values {
                    variables,
                    bindings: vec![row],
                }
                .into();
                *pattern = Join {
                    left,
                    right: std::mem::take(pattern).into(),
                };
            }
        }
        Join { left, right } | Union { left, right } => {
            restrict(left, fixed);
            restrict(right, fixed);
        }
        LeftJoin { left: inner, .. }
        | Minus { left: inner, .. }
        | Filter { inner, .. }
        | Extend { inner, .. }
        | Distinct { inner }
        | OrderBy { inner, .. } => restrict(inner, fixed),
        Project { inner, variables }
        | Group {
            inner, variables, ..
        } => restrict(inner, &narrowed(fixed, variables)),
        _ => {}
    }
}
