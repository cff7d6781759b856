//! Defines what SPARQL's operators, functions and aggregates compute.
//!
//! The engine's dataflow calls these definitions directly, and [`execute`](crate::execute) puts
//! them in place of spareval's, so the two evaluators give the same values.

mod aggregate;
mod exact_sum;
mod number;
mod operator;
mod order;
mod regex;

pub(crate) use aggregate::Accumulator;
pub use aggregate::{Sum, concatenate};
pub use number::Number;
pub use operator::{Operator, apply, effective_boolean_value};
pub(crate) use order::sort_key;
pub use order::total_order;
pub(crate) use regex::Regex;

/// Stands for an unbound argument of a custom function or aggregate, because spareval does not pass
/// one on.
pub const UNBOUND: oxrdf::NamedNodeRef<'_> =
    oxrdf::NamedNodeRef::new_unchecked("urn:leafward:unbound");
