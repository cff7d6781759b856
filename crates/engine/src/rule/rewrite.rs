//! Rewrites of a rule's body that leave fewer forms for the rest of the engine to know.

use leafward_sparql::rewrite;
use spargebra::algebra::GraphPattern;

use crate::Value;
use crate::vocabulary::TERMS;

pub(crate) use leafward_sparql::rewrite::{can_be_empty, normalize};

/// The IRIs of the predicates on which a constant number matches by value.
pub(crate) fn by_value(measured: &[Value]) -> impl Iterator<Item = &str> {
    measured
        .iter()
        .chain([&TERMS.has_simple_result])
        .filter_map(Value::as_iri)
}

/// Makes `?room f:light 0` match the reading 0.0.
pub(crate) fn match_numbers_by_value(body: &GraphPattern, measured: &[Value]) -> GraphPattern {
    rewrite::match_numbers_by_value(body, &|iri| by_value(measured).any(|known| known == iri))
}
