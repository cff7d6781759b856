//! Rule evaluation, and the analysis of what can influence a conclusion.
//!
//! Nothing here does I/O or reads a clock: the same calls give the same events.

mod assignment;
mod context;
mod dataflow;
mod engine;
mod event;
mod expression;
mod graph;
mod influence;
mod kinds;
mod plan;
mod query;
mod rule;
mod run;
mod sensor;
mod time;
mod value;
mod vocabulary;

pub use assignment::{
    Assignment, Delivery, DeliveryConfig, Group, GroupKey, PreparedRule, TriplePattern, Upstream,
};
pub use context::Context;
pub use engine::{ConclusionChange, Engine, FUTURE_TOLERANCE, SeriesDelta};
pub use event::{Conclusion, ConclusionKey, Event, EventId, EventKind};
pub use graph::Graph;
pub use influence::{Influence, analyze, find_cycles};
pub use leafward_sparql::TextError;
pub use plan::Obstacle;
pub use rule::{Language, QUERY_MAX_BYTES, Rule, RuleSource};
pub use run::series::WINDOW_MAX_READINGS;
pub use sensor::{RawValue, Reading, Sensor, TEXT_READING_MAX_BYTES, ValueError, ValueType};
pub use time::{Time, earliest};
pub use value::{Triple, Value};
pub use vocabulary::{BUILT_IN_PREFIXES, Prefixes};
