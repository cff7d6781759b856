//! Running one query with its pre-bound variables, and calling SHACL functions.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use leafward_sparql::execute;
use leafward_sparql::functions::{make_repeatable, with_random_functions};
use leafward_sparql::rewrite::{match_numbers_by_value, normalize};
use leafward_sparql::walk::Chance;
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, Term, Variable};
use oxsdatatypes::{DateTime, DayTimeDuration, Decimal};
use rustc_hash::FxHashMap;
use spareval::{QueryEvaluationError, QueryEvaluator, QueryResults};
use spargebra::algebra::{Expression, Function, GraphPattern};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

use super::{Outcome, Run};
use crate::InferError;
use crate::bind::{ground, pre_bind};
use crate::model::{Form, Query};

/// What planning a query costs, roughly.
const QUERY_STEPS: usize = 100;
/// Passed for an argument without a value, with which spareval would not make the call.
const UNBOUND: &str = "urn:leafward:unbound";

/// The values of a query's `variables`.
pub(super) type Row = Vec<Option<Term>>;
type Call = (NamedNode, Vec<Option<Term>>);

/// spareval's functions cannot borrow the data. So a query notes the calls whose results it lacks,
/// they are worked out after it, and it runs again.
#[derive(Default)]
pub(super) struct Calls {
    results: FxHashMap<Call, Option<Term>>,
    lacking: Vec<Call>,
}

fn lock(calls: &Mutex<Calls>) -> MutexGuard<'_, Calls> {
    calls.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For a test without EXISTS or SHACL functions. `None` is an error.
pub(crate) fn holds(test: &Expression, values: &[(Variable, Term)]) -> Option<bool> {
    let values = values.iter().map(|(name, value)| (name, value.clone()));
    // sparopt converts an expression only as part of a pattern.
    let carrier = GraphPattern::Extend {
        inner: Box::default(),
        variable: Variable::new_unchecked("result"),
        expression: test.clone(),
    };
    let sparopt::algebra::GraphPattern::Extend { expression, .. } = (&carrier).into() else {
        return None;
    };
    QueryEvaluator::new().evaluate_effective_boolean_value_expression(&expression, values)
}

pub(super) fn digest<'t>(seed: u64, terms: impl IntoIterator<Item = Option<&'t Term>>) -> u64 {
    terms.into_iter().fold(seed, |seed, term| {
        xxh3_64_with_seed(
            term.map(Term::to_string).unwrap_or_default().as_bytes(),
            seed,
        )
    })
}

pub(super) fn new_blank_node(seed: u64, number: u64) -> BlankNode {
    BlankNode::new_unchecked(format!(
        "new{:032x}",
        xxh3_128_with_seed(&number.to_le_bytes(), seed)
    ))
}

fn by_chance(chance: Chance, seed: u64, number: u64) -> Term {
    let bits = xxh3_128_with_seed(&number.to_le_bytes(), seed);
    let hex = format!("{bits:032x}");
    let uuid = format!(
        "{}-{}-4{}-8{}-{}",
        &hex[..8],
        &hex[8..12],
        &hex[13..16],
        &hex[17..20],
        &hex[20..]
    );
    match chance {
        Chance::Rand => Literal::from((bits >> 75) as f64 / (1u64 << 53) as f64).into(),
        Chance::Uuid => NamedNode::new_unchecked(format!("urn:uuid:{uuid}")).into(),
        Chance::StrUuid => Literal::from(uuid).into(),
        Chance::BlankNode => new_blank_node(seed, number).into(),
    }
}

fn date_time(micros: i64) -> Option<Literal> {
    let epoch: DateTime = "1970-01-01T00:00:00Z".parse().ok()?;
    let seconds = Decimal::new(micros.into(), 6).ok()?;
    let time = epoch.checked_add_day_time_duration(DayTimeDuration::new(seconds))?;
    Some(Literal::new_typed_literal(time.to_string(), xsd::DATE_TIME))
}

impl Run<'_> {
    /// An ASK gives one empty row for true.
    pub(super) fn rows(&self, query: &Query, bindings: &[(Variable, Term)]) -> Outcome<Vec<Row>> {
        let (select, has_chance) = self.prepare(query, bindings);
        loop {
            self.store.spend(QUERY_STEPS)?;
            let mut evaluator = self.evaluator(query);
            if has_chance {
                let values = bindings.iter().map(|(_, value)| Some(value));
                let seed = digest(self.options.seed ^ query.digest, values);
                evaluator = with_random_functions(evaluator, move |chance, call| {
                    by_chance(chance, seed, call)
                });
            }
            let read = |results| self.read_rows(results, query);
            let rows = execute(&evaluator, select.clone(), &self.store, read)?;
            self.store.spend(0)?;
            let lacking = std::mem::take(&mut lock(&self.calls).lacking);
            if lacking.is_empty() {
                return rows;
            }
            for (function, arguments) in lacking {
                self.call(&function, arguments)?;
            }
        }
    }

    fn prepare(&self, query: &Query, bindings: &[(Variable, Term)]) -> (spargebra::Query, bool) {
        let mut pattern = match_numbers_by_value(&query.pattern, &|iri| self.is_measured(iri));
        let used = bindings
            .iter()
            .filter(|(name, _)| query.mentioned.contains(name));
        let values: Vec<_> = used
            .map(|(name, value)| (name.clone(), ground(value)))
            .collect();
        pre_bind(&mut pattern, &values);
        normalize(&mut pattern);
        let now = || {
            date_time(self.options.now_micros).map_or(Expression::Coalesce(Vec::new()), Into::into)
        };
        let has_chance = make_repeatable(&mut pattern, now, |part| {
            if let Expression::FunctionCall(Function::Custom(name), arguments) = part
                && query.calls.contains(name)
            {
                for argument in arguments {
                    let unbound = NamedNode::new_unchecked(UNBOUND).into();
                    *argument = Expression::Coalesce(vec![argument.clone(), unbound]);
                }
            }
        });
        let select =
            leafward_sparql::select(pattern, query.variables.clone(), query.base_iri.as_deref());
        (select, has_chance)
    }

    fn evaluator(&self, query: &Query) -> QueryEvaluator {
        query
            .calls
            .iter()
            .fold(QueryEvaluator::new(), |evaluator, function| {
                let (calls, name) = (Arc::clone(&self.calls), function.clone());
                evaluator.with_custom_function(function.clone(), move |arguments| {
                    let is_bound =
                        |term: &&Term| !matches!(term, Term::NamedNode(iri) if iri == UNBOUND);
                    let arguments = arguments
                        .iter()
                        .map(|term| Some(term).filter(is_bound).cloned());
                    let call = (name.clone(), arguments.collect());
                    let mut calls = lock(&calls);
                    calls.results.get(&call).cloned().unwrap_or_else(|| {
                        calls.lacking.push(call);
                        None
                    })
                })
            })
    }

    fn read_rows(
        &self,
        results: Result<QueryResults<'_>, QueryEvaluationError>,
        query: &Query,
    ) -> Outcome<Vec<Row>> {
        let failed = |error: QueryEvaluationError| InferError::Query(error.to_string());
        let QueryResults::Solutions(solutions) = results.map_err(failed)? else {
            return Err(InferError::Query(
                "it gave no table of solutions".to_owned(),
            ));
        };
        let rows = solutions
            .take(if query.form == Form::Ask {
                1
            } else {
                usize::MAX
            })
            .map(|solution| {
                self.store.spend(1 + query.variables.len())?;
                Ok(solution.map_err(failed)?.values().to_vec())
            });
        rows.collect()
    }

    pub(super) fn call(
        &self,
        name: &NamedNode,
        arguments: Vec<Option<Term>>,
    ) -> Outcome<Option<Term>> {
        let call = (name.clone(), arguments);
        if let Some(result) = lock(&self.calls).results.get(&call) {
            return Ok(result.clone());
        }
        let function = &self.model.functions[name];
        let mut bindings = Vec::new();
        let mut is_complete = true;
        for (index, parameter) in function.parameters.iter().enumerate() {
            match call.1.get(index).cloned().flatten() {
                Some(value) => bindings.push((parameter.variable.clone(), value)),
                None => is_complete &= parameter.is_optional,
            }
        }
        let mut result = None;
        if is_complete {
            let first = self
                .nested(|| self.rows(&function.query, &bindings))?
                .into_iter()
                .next();
            result = match function.query.form {
                Form::Ask => Some(Literal::from(first.is_some()).into()),
                _ => first.and_then(|row| {
                    value_in(
                        &function.query,
                        &row,
                        &bindings,
                        &function.query.variables[0],
                    )
                    .cloned()
                }),
            };
        }
        lock(&self.calls).results.insert(call, result.clone());
        Ok(result)
    }

    /// Functions read the data, so their results last only until it grows.
    pub(super) fn forget_calls(&self) {
        lock(&self.calls).results.clear();
    }
}

pub(super) fn value_in<'r>(
    query: &Query,
    row: &'r Row,
    bindings: &'r [(Variable, Term)],
    wanted: &Variable,
) -> Option<&'r Term> {
    let column = query.variables.iter().position(|name| name == wanted);
    let bound = || {
        bindings
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    };
    column
        .and_then(|column| row.get(column)?.as_ref())
        .or_else(bound)
}
