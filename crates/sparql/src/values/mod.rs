//! Defines what SPARQL's operators, functions and aggregates compute.
//!
//! The engine's dataflow calls these definitions directly, and [`execute`](crate::execute) puts
//! them in place of spareval's, so the two evaluators give the same values.

mod aggregate;
mod calendar;
mod exact_sum;
mod extension;
mod number;
mod operator;
mod order;
mod regex;
mod statistic;
mod timeline;

pub(crate) use aggregate::{Accumulator, StatisticAccumulator};
pub use aggregate::{Sum, concatenate};
pub(crate) use calendar::check_zone;
pub use calendar::{micros_until_multiple, micros_until_transition};
pub(crate) use extension::{EXTENSIONS, STATISTICS, prefixed_name};
pub use extension::{Extension, LEAFWARD_NAMESPACE, MATH_NAMESPACE, Math, Statistic, Trend};
pub use number::Number;
pub use operator::{Operator, apply, effective_boolean_value};
pub(crate) use order::sort_key;
pub use order::total_order;
pub(crate) use regex::Regex;
pub use statistic::{Sample, Summary};

/// Stands for an unbound argument of a custom function or aggregate, because spareval does not pass
/// one on.
pub const UNBOUND: oxrdf::NamedNodeRef<'_> =
    oxrdf::NamedNodeRef::new_unchecked("urn:leafward:unbound");
