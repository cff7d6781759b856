//! The Scenario resource: its spec and its status.

mod spec;
mod status;

pub use spec::{
    BandwidthText, ClockSpec, EventSpec, ExpectSpec, LinkSpec, Mechanism, Scenario, ScenarioSpec,
    WorkloadSpec,
};
pub use status::{DelayMs, MeanMs, ScenarioStatus, VariantSummary};
