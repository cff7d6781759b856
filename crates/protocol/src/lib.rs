//! One node of the tree as a state machine, and a whole tree of them in virtual time.
//!
//! Nothing here does I/O or reads a clock. `replay`, `run` and a pod all drive the same [`Node`].

mod burst;
mod config;
mod edr;
mod holdings;
mod link;
mod message;
mod node;
mod overflow;
mod record;
mod replay;
mod report;
mod root;
mod split;
mod survey;
mod trace_context;

pub use burst::Burst;
pub use config::{DEFAULT_LINK_TIMEOUT, NodeConfig, RuleSpec, Strategy};
pub use edr::TURTLE_PREFIXES;
pub use leafward_engine::FUTURE_TOLERANCE;
pub use link::{LinkError, QUEUE_MAX_EVENTS};
pub use message::{
    Announcement, Branch, Demand, Description, Down, DownFrame, Plan, Share, Step, Up, UpFrame,
    Waypoint,
};
pub use node::{
    KnownSinks, NoConfig, Node, NotRoot, READINGS_SAVED_WITHIN, ReadingError, Ticket,
    WAITS_SAVED_WITHIN,
};
pub use overflow::oldest_pairs;
pub use record::{Change, Commit, Holder, Record, RecordKey, Route, SavedChild, SavedUpstream};
pub use replay::{Load, Replay, Traffic};
pub use report::{
    NodeReport, Notice, Queue, Queues, Report, RuleReport, RunningRule, Subject, Trouble,
};
pub use trace_context::TraceContext;
