//! Rewrites a rule's body into fewer forms, so that the rest of the engine has fewer cases.

use leafward_sparql::rewrite;
use spargebra::algebra::GraphPattern;

use crate::Value;
use crate::vocabulary::TERMS;

pub(crate) use leafward_sparql::rewrite::{can_be_empty, normalize};

/// Returns the IRIs of the predicates whose constant numbers are matched by value.
pub(crate) fn predicates_by_value(measured: &[Value]) -> impl Iterator<Item = &str> {
    measured
        .iter()
        .chain([&TERMS.has_simple_result])
        .filter_map(Value::as_iri)
}

/// Makes `?room f:light 0` match the reading 0.0.
pub(crate) fn match_numbers_by_value(body: &GraphPattern, measured: &[Value]) -> GraphPattern {
    rewrite::match_numbers_by_value(body, &|iri| {
        predicates_by_value(measured).any(|known| known == iri)
    })
}
