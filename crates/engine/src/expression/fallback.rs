//! Evaluates the operations that have no fast path, and the random functions.

use leafward_sparql::functions::{rand_from, uuid_from};
use leafward_sparql::values;
use spargebra::algebra::Function;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{Operator, TEXT_MAX_BYTES};
use crate::rule::walk::RandomFunction;
use crate::{Time, Value};

pub(super) fn apply(operator: &Operator, operands: &[Value]) -> Option<Value> {
    // The operands are copied below, and a CONCAT may have thousands.
    if *operator == Operator::Function(Function::Concat)
        && operands.iter().map(Value::text_bytes).sum::<usize>() > TEXT_MAX_BYTES
    {
        return None;
    }
    let operands = Vec::from_iter(operands.iter().map(Value::to_expression_term));
    values::apply(operator, &operands, TEXT_MAX_BYTES).map(Value::from)
}

/// Evaluates a random function deterministically, so that a replay gives the same bytes each time.
pub(crate) fn pseudo_random(function: RandomFunction, seed: u64, now: Time) -> Value {
    let bits = xxh3_128_with_seed(&now.as_micros().to_le_bytes(), seed);
    match function {
        RandomFunction::Rand => Value::Double(rand_from(bits)),
        RandomFunction::Uuid => Value::iri(format!("urn:uuid:{}", uuid_from(bits))),
        RandomFunction::StrUuid => Value::string(uuid_from(bits)),
        RandomFunction::BlankNode => Value::blank(format!("b{bits:032x}")),
    }
}
