//! Evaluates a rule that has no plan.

use std::sync::Arc;

use leafward_shacl::{DeductionRules, InferError, Options};
use oxrdf::{NamedNode, NamedOrBlankNode, Term};
use rustc_hash::{FxHashMap, FxHashSet};
use spargebra::algebra::GraphPattern;
use xxhash_rust::xxh3::xxh3_64;

use crate::budget::{Quota, describe_overrun};
use crate::dataflow::Change;
use crate::expression::Row;
use crate::graph::{Graph, LayeredGraph};
use crate::query::select;
use crate::rule::matching::triple_patterns_of;
use crate::rule::rewrite::{match_numbers_by_value, predicates_by_value};
use crate::rule::walk::Part;
use crate::value::terms_of;
use crate::{Context, Rule, Time, Triple, TriplePattern, Value};

/// An estimate of the memory for a fact or a solution, with its copies during an evaluation.
const ITEM_BYTES: usize = 512;
/// This many of SHACL's steps take about as long as an incremental rule needs for a row.
const SHACL_STEPS_PER_ROW: u64 = 4;

/// The fallback for a rule without a plan. It evaluates the whole rule whenever a triple that the
/// rule reads has changed, and compares the solutions with the previous ones.
pub(super) struct FullEvaluator {
    rule: Arc<Rule>,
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
    pub fn new(rule: Arc<Rule>, measured: &[Value], context: Arc<Context>) -> Self {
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

    fn infer(
        &self,
        core: &DeductionRules,
        now: Time,
        remaining_rows: &mut u64,
    ) -> Result<Vec<Row>, String> {
        let triple_patterns = self.triple_patterns();
        let in_context = triple_patterns
            .iter()
            .flat_map(|constants| self.context.graph.matching(constants.clone()));
        let mut data = oxrdf::Graph::new();
        for [subject, predicate, object] in in_context.chain(self.facts.keys()) {
            charge(remaining_rows, 1)?;
            if let Ok(subject) = NamedOrBlankNode::try_from(subject.to_term())
                && let Ok(predicate) = NamedNode::try_from(predicate.to_term())
            {
                data.insert(&oxrdf::Triple::new(subject, predicate, object.to_term()));
            }
        }
        let affordable_steps = remaining_rows.saturating_mul(SHACL_STEPS_PER_ROW);
        let options = Options {
            now_micros: now.as_micros(),
            seed: xxh3_64(self.rule.source.name.as_bytes()),
            measured: predicates_by_value(&self.measured)
                .map(str::to_owned)
                .collect(),
            steps_max: affordable_steps.min(Options::default().steps_max),
            only: None,
        };
        let (triples, step_count) = core.infer(&data, &options).map_err(|error| match error {
            InferError::TooMuchWork(steps) if steps == affordable_steps => describe_overrun(),
            other => other.to_string(),
        })?;
        charge(remaining_rows, step_count / SHACL_STEPS_PER_ROW)?;
        let row = |terms: [Term; 3]| Row::from_iter(terms.map(|term| Some(Value::from(term))));
        Ok(triples.into_iter().map(terms_of).map(row).collect())
    }

    fn select(
        &self,
        now: Time,
        remaining_rows: &mut u64,
        spare_bytes: usize,
    ) -> Result<Vec<Row>, String> {
        charge(remaining_rows, self.facts.len() as u64)?;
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
            spare_bytes,
        )
    }

    pub fn offer(&mut self, triple: Triple, weight: i64) {
        self.has_changed = true;
        let count = self.facts.entry(triple.clone()).or_default();
        *count += weight;
        if *count == 0 {
            self.facts.remove(&triple);
        }
    }

    /// Returns the changes of the solutions. An evaluation cannot pause, so one that exceeds the
    /// quota is abandoned and returns `None`. It costs no budget, and a worker repeats it.
    pub fn step(
        &mut self,
        now: Time,
        remaining_rows: &mut u64,
        quota: &mut Quota,
    ) -> Result<Option<Vec<Change>>, String> {
        let volatility = &self.rule.volatility;
        if !self.has_changed && !volatility.follows_clock && volatility.variables.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let inline_rows = u64::try_from(quota.rows).unwrap_or(0);
        let is_trial = !quota.is_on_worker && inline_rows < *remaining_rows;
        let granted_rows = if is_trial {
            inline_rows
        } else {
            *remaining_rows
        };
        let mut rows_left = granted_rows;
        let outcome = match self.core() {
            Some(core) => self.infer(core, now, &mut rows_left),
            None => self.select(now, &mut rows_left, quota.bytes),
        };
        if is_trial && outcome.is_err() {
            quota.rows = 0;
            return Ok(None);
        }
        let solutions: FxHashSet<Row> = outcome?.into_iter().collect();
        *remaining_rows -= granted_rows - rows_left;
        quota.rows -= (granted_rows - rows_left) as i64;
        (self.has_changed, self.evaluated_at) = (false, now);
        let added = solutions.difference(&self.solutions);
        let removed = self.solutions.difference(&solutions);
        let mut changes: Vec<Change> = added.map(|row| (row.clone(), 1)).collect();
        changes.extend(removed.map(|row| (row.clone(), -1)));
        self.solutions = solutions;
        Ok(Some(changes))
    }

    pub fn wake_at(&self) -> Option<Time> {
        let follows_clock = self.rule.volatility.follows_clock;
        follows_clock.then(|| self.evaluated_at.next_whole_second())
    }

    pub fn memory_bytes(&self) -> usize {
        (self.facts.len() + self.solutions.len()) * ITEM_BYTES
    }
}

fn charge(remaining_rows: &mut u64, rows: u64) -> Result<(), String> {
    *remaining_rows = remaining_rows
        .checked_sub(rows)
        .ok_or_else(describe_overrun)?;
    Ok(())
}
