//! Runs one query with its pre-bound variables, and calls SHACL functions.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use leafward_sparql::functions::{
    function_iri, make_repeatable, rand_from, uuid_from, with_random_functions,
};
pub(crate) use leafward_sparql::holds;
use leafward_sparql::rewrite::{match_numbers_by_value, normalize};
use leafward_sparql::values::UNBOUND;
use leafward_sparql::walk::RandomFunction;
use leafward_sparql::{Interruption, execute, pass_errors};
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, Term, Variable};
use oxsdatatypes::{DateTime, DayTimeDuration, Decimal};
use rustc_hash::FxHashMap;
use spareval::{QueryEvaluationError, QueryEvaluator, QueryResults};
use spargebra::algebra::{Expression, Function};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

use super::{Outcome, Run};
use crate::InferError;
use crate::bind::{ground, pre_bind};
use crate::model::{Form, Query};

/// The approximate cost of planning a query.
const QUERY_STEPS: usize = 100;

/// The values of a query's `variables`.
pub type Row = Vec<Option<Term>>;
type Call = (NamedNode, Vec<Option<Term>>);

/// The results of SHACL function calls.
///
/// spareval's custom functions cannot borrow the data. So a query only records the calls whose
/// results are unknown. Those are evaluated when it ends, and then the query runs again.
#[derive(Default)]
pub struct Calls {
    results: FxHashMap<Call, Option<Term>>,
    pending: Vec<Call>,
}

fn lock(calls: &Mutex<Calls>) -> MutexGuard<'_, Calls> {
    calls.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn digest<'t>(seed: u64, terms: impl IntoIterator<Item = Option<&'t Term>>) -> u64 {
    terms.into_iter().fold(seed, |seed, term| {
        xxh3_64_with_seed(
            term.map(Term::to_string).unwrap_or_default().as_bytes(),
            seed,
        )
    })
}

pub fn new_blank_node(seed: u64, number: u64) -> BlankNode {
    BlankNode::new_unchecked(format!(
        "new{:032x}",
        xxh3_128_with_seed(&number.to_le_bytes(), seed)
    ))
}

fn random_value(function: RandomFunction, seed: u64, number: u64) -> Term {
    let bits = xxh3_128_with_seed(&number.to_le_bytes(), seed);
    match function {
        RandomFunction::Rand => Literal::from(rand_from(bits)).into(),
        RandomFunction::Uuid => {
            NamedNode::new_unchecked(format!("urn:uuid:{}", uuid_from(bits))).into()
        }
        RandomFunction::StrUuid => Literal::from(uuid_from(bits)).into(),
        RandomFunction::BlankNode => new_blank_node(seed, number).into(),
    }
}

fn date_time(micros: i64) -> Option<Literal> {
    let epoch: DateTime = "1970-01-01T00:00:00Z".parse().ok()?;
    let seconds = Decimal::new(micros.into(), 6).ok()?;
    let time = epoch.checked_add_day_time_duration(DayTimeDuration::new(seconds))?;
    Some(Literal::new_typed_literal(time.to_string(), xsd::DATE_TIME))
}

/// Returns the query's solutions. An ASK query has one row if it is true, and none if it is
/// false.
pub fn solutions(run: &Run<'_>, query: &Query, bindings: &[(Variable, Term)]) -> Outcome<Vec<Row>> {
    let (select, is_random) = prepare(run, query, bindings);
    loop {
        run.store.charge(QUERY_STEPS)?;
        let mut evaluator = evaluator_for(run, query);
        if is_random {
            let values = bindings.iter().map(|(_, value)| Some(value));
            let seed = digest(run.options.seed ^ query.digest, values);
            evaluator = with_random_functions(evaluator, move |function, call| {
                random_value(function, seed, call)
            });
        }
        let read = |results| read_rows(run, results, query);
        let outcome = execute(&evaluator, select.clone(), &run.store, read);
        let rows = outcome.map_err(|interruption| match interruption {
            Interruption::Limit(error) => error,
            Interruption::Panic(panic) => InferError::Query(panic.to_string()),
        })?;
        run.store.charge(0)?;
        let pending = std::mem::take(&mut lock(&run.calls).pending);
        if pending.is_empty() {
            return rows;
        }
        for (function, arguments) in pending {
            call_function(run, &function, arguments)?;
        }
    }
}

/// Rewrites the query into a SELECT that is ready to run. Also returns whether it has random
/// functions.
fn prepare(
    run: &Run<'_>,
    query: &Query,
    bindings: &[(Variable, Term)],
) -> (spargebra::Query, bool) {
    let mut pattern = match_numbers_by_value(&query.pattern, &|iri| run.is_measured(iri));
    let used = bindings
        .iter()
        .filter(|(name, _)| query.mentioned.contains(name));
    let values: Vec<_> = used
        .map(|(name, value)| (name.clone(), ground(value)))
        .collect();
    pre_bind(&mut pattern, &values);
    normalize(&mut pattern);
    let now =
        || date_time(run.options.now_micros).map_or(Expression::Coalesce(Vec::new()), Into::into);
    let is_random = make_repeatable(&mut pattern, now, |part| {
        if let Expression::FunctionCall(Function::Custom(name), arguments) = part
            && query.calls.contains(name)
        {
            arguments.iter_mut().for_each(pass_errors);
            // A declared function takes precedence over a built-in one of the same name.
            *name = function_iri(name.as_str());
        }
    });
    let select =
        leafward_sparql::select(pattern, query.variables.clone(), query.base_iri.as_deref());
    (select, is_random)
}

fn evaluator_for(run: &Run<'_>, query: &Query) -> QueryEvaluator {
    query
        .calls
        .iter()
        .fold(QueryEvaluator::new(), |evaluator, function| {
            let (calls, name) = (Arc::clone(&run.calls), function.clone());
            evaluator.with_custom_function(function_iri(function.as_str()), move |arguments| {
                let is_bound =
                    |term: &&Term| !matches!(term, Term::NamedNode(iri) if *iri == UNBOUND);
                let arguments = arguments
                    .iter()
                    .map(|term| Some(term).filter(is_bound).cloned());
                let call = (name.clone(), arguments.collect());
                let mut calls = lock(&calls);
                calls.results.get(&call).cloned().unwrap_or_else(|| {
                    calls.pending.push(call);
                    None
                })
            })
        })
}

fn read_rows(
    run: &Run<'_>,
    results: Result<QueryResults<'_>, QueryEvaluationError>,
    query: &Query,
) -> Outcome<Vec<Row>> {
    let failed = |error: QueryEvaluationError| InferError::Query(error.to_string());
    let QueryResults::Solutions(found) = results.map_err(failed)? else {
        return Err(InferError::Query(
            "it returned no solution sequence".to_owned(),
        ));
    };
    let is_ask = query.form == Form::Ask;
    let count_max = if is_ask { 1 } else { usize::MAX };
    let rows = found.take(count_max).map(|solution| {
        run.store.charge(1 + query.variables.len())?;
        Ok(solution.map_err(failed)?.values().to_vec())
    });
    rows.collect()
}

pub fn call_function(
    run: &Run<'_>,
    name: &NamedNode,
    arguments: Vec<Option<Term>>,
) -> Outcome<Option<Term>> {
    let call = (name.clone(), arguments);
    if let Some(result) = lock(&run.calls).results.get(&call) {
        return Ok(result.clone());
    }
    let function = &run.model.functions[name];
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
        let query = &function.query;
        let rows = run.nested(|| solutions(run, query, &bindings))?;
        result = match query.form {
            Form::Ask => Some(Literal::from(!rows.is_empty()).into()),
            _ => rows
                .first()
                .and_then(|row| value_in(query, row, &bindings, &query.variables[0]).cloned()),
        };
    }
    lock(&run.calls).results.insert(call, result.clone());
    Ok(result)
}

/// Clears the cached results. Functions read the data, so their results are stale once it has
/// grown.
pub fn clear_call_results(run: &Run<'_>) {
    lock(&run.calls).results.clear();
}

/// Returns a variable's value in a row, or else its pre-bound value.
pub fn value_in<'r>(
    query: &Query,
    row: &'r Row,
    bindings: &'r [(Variable, Term)],
    wanted: &Variable,
) -> Option<&'r Term> {
    let column = query.variables.iter().position(|name| name == wanted);
    let selected = column.and_then(|column| row.get(column)?.as_ref());
    let pre_bound = || bindings.iter().find(|(name, _)| name == wanted);
    selected.or_else(|| pre_bound().map(|(_, value)| value))
}
