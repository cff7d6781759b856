//! One node of the tree as a state machine, and a simulated network of them.

mod config;
mod message;
mod report;

pub use config::{DEFAULT_LINK_TIMEOUT, NodeConfig, RuleSpec, Strategy};
pub use message::{Demand, Down, DownFrame, Plan, Share, Step, Up, UpFrame};
pub use report::{NodeReport, Report, RuleReport, RunningRule};
