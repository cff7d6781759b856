//! Rule evaluation, and the analysis of what can influence a conclusion.
//!
//! Nothing here does I/O or reads a clock: the same calls give the same events.

mod assignment;
mod context;
mod event;
mod graph;
mod rule;
mod sensor;
mod text_error;
mod time;
mod value;
mod vocabulary;

pub use assignment::{Assignment, Group, GroupKey, PreparedRule, Shape, Upstream, group_key};
pub use context::Context;
pub use event::{Conclusion, ConclusionKey, Event, EventId, EventKind};
pub use rule::{QUERY_MAX_BYTES, Rule, RuleSource, find_cycles};
pub use sensor::{RawValue, Reading, Sensor, TEXT_READING_MAX_BYTES, ValueError, ValueType};
pub use text_error::TextError;
pub use time::Time;
pub use value::{Triple, Value};
pub use vocabulary::{BUILT_IN_PREFIXES, Prefixes};
