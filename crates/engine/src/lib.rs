//! Incremental evaluation of rules, and the static analysis of what can influence a conclusion.
//!
//! A rule is a SPARQL CONSTRUCT query or a set of SHACL rules. It is a view over a static
//! `Context`, the sensors' readings and other rules' conclusions, and it passes through these
//! modules:
//!
//! - `rule` parses and checks its text.
//! - `typecheck` warns of what the sensors' types and the context make impossible.
//! - `plan` compiles its body to a tree of operators, and evaluates the static parts once.
//! - `influence` interprets the plan abstractly on the root. That partitions the conclusions into
//!   groups, and finds each group's inputs. The result is an `Assignment`.
//! - `dataflow` executes the plan on deltas. A rule without a plan is evaluated in full by `query`.
//! - `instance` connects one rule to its inputs, and turns changed solutions into events. It hands
//!   long steps to a worker as a `Job`.
//! - `engine` runs all the rules of one node. Start with `Engine`.
//! - `why` explains a conclusion, or its absence, from a copy of the rule's inputs.
//!
//! Nothing here does I/O or reads a clock, so the same calls always give the same events.

mod alarm;
mod assignment;
mod budget;
mod computed;
mod context;
mod dataflow;
mod decoding;
mod engine;
mod event;
mod event_variables;
mod expression;
mod graph;
mod influence;
mod instance;
mod plan;
mod query;
mod rule;
mod sensor;
mod sensor_pattern;
mod series;
mod time;
mod timers;
mod typecheck;
mod value;
mod vocabulary;
mod warning;
mod why;

pub use alarm::{
    After, Alarm, Annotations, INPUT_NAMES_MAX, InputNames, Labels, Missing, Reason, Release,
    Severity, Status, Unknown,
};
pub use assignment::{
    Assignment, Delivery, DeliveryConfig, Group, GroupKey, PreparedRule, TriplePattern, Upstream,
};
pub use budget::INLINE_ROWS;
pub use computed::computed_sensors;
pub use context::Context;
pub use decoding::{Decoding, Scaling};
pub use engine::{
    ComputedReadings, DISPLACED_MAX_READINGS, Engine, FUTURE_TOLERANCE, ReadingCounts, SeriesDelta,
    WindowOverflow,
};
pub use event::{Conclusion, ConclusionChange, ConclusionKey, Event, EventId, EventKind, Stamp};
pub use event_variables::EventVariables;
pub use graph::Graph;
pub use influence::{Influence, Refusal, analyze, find_cycles, reanalyze};
pub use instance::{ExpressionTrouble, Job, RuleTrouble};
pub use leafward_sparql::TextError;
pub use plan::Obstacle;
pub use rule::{Language, QUERY_MAX_BYTES, Rule, RuleField, RuleSource};
pub use sensor::{RawValue, Reading, Sensor, TEXT_READING_MAX_BYTES, ValueError, ValueType};
pub use sensor_pattern::{DEVICE_TERMS, DeviceTerms, SensorPattern};
pub use series::WINDOW_MAX_READINGS;
pub use time::{Time, earliest};
pub use typecheck::check_types;
pub use value::{Triple, Value};
pub use vocabulary::{BUILT_IN_PREFIXES, Prefixes};
pub use warning::Warning;
pub use why::{
    Finding, Freshness, INQUIRY_MAX_GROUPS, Input, Inquiry, Miss, Selection, SensorReadings,
    describe_duration, describe_term, explain_absence,
};
