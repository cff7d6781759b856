//! The two ways from changed triples to changed solutions.

use std::sync::Arc;

use leafward_shacl::{Core, Options};
use oxrdf::{NamedNode, NamedOrBlankNode};
use rustc_hash::{FxHashMap, FxHashSet};
use spargebra::algebra::GraphPattern;
use xxhash_rust::xxh3::xxh3_64;

use super::budget::describe_overrun;
use crate::dataflow::{Change, Dataflow};
use crate::expression::Row;
use crate::graph::{Graph, Layers};
use crate::query::select;
use crate::rule::rewrite::{by_value, match_numbers_by_value};
use crate::rule::shape::shapes_read;
use crate::rule::walk::Part;
use crate::{Context, Rule, Time, Triple, TriplePattern, Value};

pub(super) enum Evaluator {
    Incremental(Dataflow),
    Plain(Box<Plain>),
    /// With the cause.
    Stopped(String),
}

impl Evaluator {
    /// `triples` has one for the pattern, and one for each of its companions.
    pub fn offer(&mut self, pattern: usize, triples: &[[&Value; 3]], weight: i64) {
        match self {
            Evaluator::Incremental(dataflow) => dataflow.offer(pattern, triples, weight),
            Evaluator::Plain(plain) => {
                triples
                    .iter()
                    .for_each(|triple| plain.offer(triple.map(Value::clone), weight));
            }
            Evaluator::Stopped(_) => {}
        }
    }

    /// Each row starts with the template's variables. A rule that fails stops, and changes no more.
    pub fn step(&mut self, now: Time, left_rows: &mut u64) -> Vec<Change> {
        let outcome = match self {
            Evaluator::Incremental(dataflow) => dataflow
                .step(now, left_rows)
                .map_err(|error| error.to_string()),
            Evaluator::Plain(plain) => plain.step(now, left_rows),
            Evaluator::Stopped(_) => Ok(Vec::new()),
        };
        outcome.unwrap_or_else(|cause| {
            *self = Evaluator::Stopped(cause);
            Vec::new()
        })
    }

    pub fn wake_at(&self) -> Option<Time> {
        match self {
            Evaluator::Incremental(dataflow) => dataflow.wake_at(),
            Evaluator::Plain(plain) => plain
                .rule
                .volatility
                .follows_clock
                .then(|| plain.evaluated_at.next_whole_second()),
            Evaluator::Stopped(_) => None,
        }
    }
}

/// Asks the whole query again whenever a triple that it reads has changed.
pub(super) struct Plain {
    rule: Rule,
    body: GraphPattern,
    measured: Vec<Value>,
    context: Arc<Context>,
    facts: FxHashMap<Triple, i64>,
    has_changed: bool,
    evaluated_at: Time,
    solutions: FxHashSet<Row>,
}

impl Plain {
    pub fn new(rule: Rule, measured: &[Value], context: Arc<Context>) -> Self {
        Plain {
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

    pub fn shapes(&self) -> Vec<TriplePattern> {
        if self.core().is_none() {
            return shapes_read(Part::Pattern(&self.body));
        }
        // A number may be matched by value, so no literal narrows what is offered.
        let widen = |[subject, predicate, object]: TriplePattern| {
            [
                subject,
                predicate,
                object.filter(|value| !value.is_literal()),
            ]
        };
        self.rule
            .shapes_within(&self.context)
            .into_iter()
            .map(widen)
            .collect()
    }

    /// The SHACL rules, if they could not be made a query.
    fn core(&self) -> Option<&Core> {
        let shacl = self.rule.shacl.as_ref()?;
        shacl.obstacle.map(|_| &shacl.core)
    }

    fn infer(&self, core: &Core, now: Time) -> Result<Vec<Row>, String> {
        let shapes = self.shapes();
        let in_context = shapes
            .iter()
            .flat_map(|shape| self.context.graph.matching(shape.clone()));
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
            measured: by_value(&self.measured).map(str::to_owned).collect(),
            ..Options::default()
        };
        let triples = core
            .infer(&data.collect(), &options)
            .map_err(|error| error.to_string())?;
        let rows = triples.into_iter().map(|triple| {
            let terms = [
                triple.subject.into(),
                triple.predicate.into(),
                triple.object,
            ];
            Row::from_iter(terms.map(|term| Some(Value::from(term))))
        });
        Ok(rows.collect())
    }

    fn select(&self, now: Time, left_rows: &mut u64) -> Result<Vec<Row>, String> {
        // Sorted, so that a LIMIT picks the same rows whatever order the facts came in.
        let mut facts: Vec<&Triple> = self
            .facts
            .keys()
            .filter(|triple| !self.context.graph.contains(triple))
            .collect();
        facts.sort_unstable();
        let facts: Graph = facts.into_iter().cloned().collect();
        let graph = Layers {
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
            left_rows,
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

    fn step(&mut self, now: Time, left_rows: &mut u64) -> Result<Vec<Change>, String> {
        let volatility = &self.rule.volatility;
        if !std::mem::take(&mut self.has_changed)
            && !volatility.follows_clock
            && volatility.variables.is_empty()
        {
            return Ok(Vec::new());
        }
        self.evaluated_at = now;
        *left_rows = left_rows
            .checked_sub(self.facts.len() as u64)
            .ok_or_else(describe_overrun)?;
        let rows = match self.core() {
            Some(core) => self.infer(core, now)?,
            None => self.select(now, left_rows)?,
        };
        let solutions: FxHashSet<Row> = rows.into_iter().collect();
        let added = solutions
            .difference(&self.solutions)
            .map(|row| (row.clone(), 1));
        let changes = added
            .chain(
                self.solutions
                    .difference(&solutions)
                    .map(|row| (row.clone(), -1)),
            )
            .collect();
        self.solutions = solutions;
        Ok(changes)
    }
}
