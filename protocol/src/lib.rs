//! One node of the tree as a state machine, and a whole tree of them in virtual time.
//!
//! Nothing here does I/O or reads a clock. `replay`, `run` and a pod all drive the same [`Node`].

mod config;
mod holdings;
mod link;
mod message;
mod node;
mod replay;
mod report;
mod rule_book;
mod split;

pub use config::{DEFAULT_LINK_TIMEOUT, NodeConfig, RuleSpec, Strategy};
pub use link::LinkError;
pub use message::{Demand, Down, DownFrame, Plan, Share, Step, Up, UpFrame};
pub use node::{FUTURE_TOLERANCE, Node, NotRoot, ReadingError};
pub use replay::Replay;
pub use report::{NodeReport, Report, RuleReport, RunningRule};
