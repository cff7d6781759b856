//! Computes the changes of a rule's solutions from the changes of the triples that it reads.

use std::sync::Arc;

use leafward_shacl::{DeductionRules, Options};
use oxrdf::{NamedNode, NamedOrBlankNode, Term};
use rustc_hash::{FxHashMap, FxHashSet};
use spargebra::algebra::GraphPattern;
use xxhash_rust::xxh3::xxh3_64;

use crate::budget::describe_overrun;
use crate::dataflow::{Change, Dataflow};
use crate::expression::Row;
use crate::graph::{Graph, LayeredGraph};
use crate::query::select;
use crate::rule::matching::triple_patterns_of;
use crate::rule::rewrite::{match_numbers_by_value, predicates_by_value};
use crate::rule::walk::Part;
use crate::value::terms_of;
use crate::{Context, Rule, Time, Triple, TriplePattern, Value};

pub(super) enum Evaluator {
    Incremental(Dataflow),
    Full(Box<FullEvaluator>),
    /// The rule has failed, for this reason, and ignores all input.
    Stopped(String),
}

impl Evaluator {
    /// Inserts (weight 1) or retracts (weight -1) a match. `triples` has one triple for the
    /// pattern, and one for each of its companions.
    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        match self {
            Evaluator::Incremental(dataflow) => dataflow.offer(pattern, triples, weight),
            Evaluator::Full(full) => {
                triples
                    .iter()
                    .for_each(|triple| full.offer(triple.map(Value::clone), weight));
            }
            Evaluator::Stopped(_) => {}
        }
    }

    /// Returns the changes of the solutions, whose rows start with the template's variables. After
    /// a failure the evaluator is stopped for good.
    pub fn step(&mut self, now: Time, remaining_rows: &mut u64) -> Vec<Change> {
        let outcome = match self {
            Evaluator::Incremental(dataflow) => dataflow
                .step(now, remaining_rows)
                .map_err(|error| error.to_string()),
            Evaluator::Full(full) => full.step(now, remaining_rows),
            Evaluator::Stopped(_) => Ok(Vec::new()),
        };
        outcome.unwrap_or_else(|cause| {
            *self = Evaluator::Stopped(cause);
            Vec::new()
        })
    }

    /// Returns when the passing of time alone may change the solutions.
    pub fn wake_at(&self) -> Option<Time> {
        match self {
            Evaluator::Incremental(dataflow) => dataflow.wake_at(),
            Evaluator::Full(full) => full
                .rule
                .volatility
                .follows_clock
                .then(|| full.evaluated_at.next_whole_second()),
            Evaluator::Stopped(_) => None,
        }
    }
}

/// The fallback for a rule without a plan. It evaluates the whole rule whenever a triple that the
/// rule reads has changed, and compares the solutions with the previous ones.
pub(super) struct FullEvaluator {
    rule: Rule,
    body: GraphPattern,
    measured: Vec<Value>,
    context: Arc<Context>,
    /// The triples from readings and conclusions, each with the number of its sources.
    facts: FxHashMap<Triple, i64>,
    has_changed: bool,
    evaluated_at: Time,
    solutions: FxHashSet<Row>,
}

impl FullEvaluator {
    pub fn new(rule: Rule, measured: &[Value], context: Arc<Context>) -> Self {
        FullEvaluator {
            body: match_numbers_by_value(&rule.body, measured),
            measured: measured.to_vec(),
            rule,
            context,
            facts: FxHashMap::default(),
            has_changed: true,
            evaluated_at: Time::MIN,
            solutions: FxHashSet::default(),
        }
    }

    pub fn triple_patterns(&self) -> Vec<TriplePattern> {
        if self.core().is_none() {
            return triple_patterns_of(Part::Pattern(&self.body));
        }
        // A number may be matched by value, so a literal must not restrict the offered triples.
        let widen = |[s, p, o]: TriplePattern| [s, p, o.filter(|value| !value.is_literal())];
        self.rule
            .triple_patterns_in(&self.context)
            .into_iter()
            .map(widen)
            .collect()
    }

    /// Returns the SHACL rules, if they could not be translated to a query.
    fn core(&self) -> Option<&DeductionRules> {
        let shacl = self.rule.shacl.as_ref()?;
        shacl.obstacle.map(|_| &shacl.core)
    }

    fn infer(&self, core: &DeductionRules, now: Time) -> Result<Vec<Row>, String> {
        let triple_patterns = self.triple_patterns();
        let in_context = triple_patterns
            .iter()
            .flat_map(|constants| self.context.graph.matching(constants.clone()));
        let data =
            in_context
                .chain(self.facts.keys())
                .filter_map(|[subject, predicate, object]| {
                    let subject = NamedOrBlankNode::try_from(subject.to_term()).ok()?;
                    let predicate = NamedNode::try_from(predicate.to_term()).ok()?;
                    Some(oxrdf::Triple::new(subject, predicate, object.to_term()))
                });
        let options = Options {
            now_micros: now.as_micros(),
            seed: xxh3_64(self.rule.source.name.as_bytes()),
            measured: predicates_by_value(&self.measured)
                .map(str::to_owned)
                .collect(),
            ..Options::default()
        };
        let triples = core
            .infer(&data.collect(), &options)
            .map_err(|error| error.to_string())?;
        let row = |terms: [Term; 3]| Row::from_iter(terms.map(|term| Some(Value::from(term))));
        Ok(triples.into_iter().map(terms_of).map(row).collect())
    }

    fn select(&self, now: Time, remaining_rows: &mut u64) -> Result<Vec<Row>, String> {
        // The facts are sorted so that a LIMIT picks the same rows whatever their order of arrival.
        let mut facts: Vec<&Triple> = self
            .facts
            .keys()
            .filter(|triple| !self.context.graph.contains(triple))
            .collect();
        facts.sort_unstable();
        let facts: Graph = facts.into_iter().cloned().collect();
        let graph = LayeredGraph {
            context: &self.context.graph,
            facts: Some(&facts),
        };
        let variables = self.rule.template.variables.clone();
        select(
            self.body.clone(),
            variables,
            self.rule.base_iri.as_deref(),
            graph,
            now,
            remaining_rows,
        )
    }

    fn offer(&mut self, triple: Triple, weight: i64) {
        self.has_changed = true;
        let count = self.facts.entry(triple.clone()).or_default();
        *count += weight;
        if *count == 0 {
            self.facts.remove(&triple);
        }
    }

    fn step(&mut self, now: Time, remaining_rows: &mut u64) -> Result<Vec<Change>, String> {
        let volatility = &self.rule.volatility;
        if !std::mem::take(&mut self.has_changed)
            && !volatility.follows_clock
            && volatility.variables.is_empty()
        {
            return Ok(Vec::new());
        }
        self.evaluated_at = now;
        *remaining_rows = remaining_rows
            .checked_sub(self.facts.len() as u64)
            .ok_or_else(describe_overrun)?;
        let rows = match self.core() {
            Some(core) => self.infer(core, now)?,
            None => self.select(now, remaining_rows)?,
        };
        let solutions: FxHashSet<Row> = rows.into_iter().collect();
        let added = solutions.difference(&self.solutions);
        let removed = self.solutions.difference(&solutions);
        let mut changes: Vec<Change> = added.map(|row| (row.clone(), 1)).collect();
        changes.extend(removed.map(|row| (row.clone(), -1)));
        self.solutions = solutions;
        Ok(changes)
    }
}
