//! One node of the tree as a state machine, and a whole tree of them in virtual time.
//!
//! Nothing here does I/O or reads a clock. `replay`, `run` and a pod all drive the same [`Node`].

mod cause;
mod config;
mod edr;
mod holdings;
mod link;
mod message;
mod node;
mod replay;
mod report;
mod root;
mod split;
mod survey;

pub use cause::Cause;
pub use config::{Broker, DEFAULT_LINK_TIMEOUT, MqttSource, NodeConfig, RuleSpec, Strategy};
pub use edr::TURTLE_PREFIXES;
pub use link::LinkError;
pub use message::{
    Branch, Demand, Description, Down, DownFrame, Plan, Share, Step, Up, UpFrame, Waypoint,
};
pub use node::{FUTURE_TOLERANCE, KnownSinks, Node, NotRoot, ReadingError};
pub use replay::{Load, Replay, Traffic};
pub use report::{
    NodeReport, Notice, Queue, Queues, Report, RuleReport, RunningRule, Subject, Trouble,
};
