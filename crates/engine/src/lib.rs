//! Rule evaluation, and the analysis of what can influence a conclusion.
//!
//! Nothing here does I/O or reads a clock: the same calls give the same events.

mod assignment;
mod context;
mod dataflow;
mod endpoint;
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
mod text_error;
mod time;
mod value;
mod vocabulary;

pub use assignment::{
    Assignment, Conduct, Delivery, Group, GroupKey, PreparedRule, Shape, Upstream,
};
pub use context::Context;
pub use endpoint::{Endpoint, Scheme, Secret, SecretContent, SecretData, Sink, Url};
pub use engine::{Engine, FUTURE_TOLERANCE, Stretch, Turn};
pub use event::{Conclusion, ConclusionKey, Event, EventId, EventKind};
pub use influence::{Influence, analyze, find_cycles};
pub use plan::Obstacle;
pub use rule::{Language, QUERY_MAX_BYTES, Rule, RuleSource};
pub use run::series::WINDOW_MAX_READINGS;
pub use sensor::{RawValue, Reading, Sensor, TEXT_READING_MAX_BYTES, ValueError, ValueType};
pub use text_error::TextError;
pub use time::{Time, earliest};
pub use value::{Triple, Value};
pub use vocabulary::{BUILT_IN_PREFIXES, Prefixes};
