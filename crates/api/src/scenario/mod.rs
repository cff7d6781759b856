//! The Scenario resource: its spec and its status.

mod faults;
mod spec;
mod status;
mod testbed;
mod workload;

pub use faults::{ChurnSpec, EventSpec};
pub use spec::{ClockKind, ExpectSpec, Mechanism, Scenario, ScenarioSpec, VariantSpec};
pub use status::{DelayMs, MeanMs, ScenarioStatus, VariantSummary};
pub use testbed::{BandwidthText, ClockSpec, LinkSpec, Selector, SlowNodeSpec, WattsSpec};
pub use workload::{NormalSpec, WalkSpec, WorkloadSpec};
