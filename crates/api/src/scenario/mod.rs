//! The Scenario kind: as it is written, as its status, and as the runner is given it.

mod spec;
mod status;
mod valid;

pub use spec::{
    BandwidthText, ClockSpec, EventSpec, ExpectSpec, LinkSpec, Mechanism, Scenario, ScenarioSpec,
    WorkloadSpec,
};
pub use status::{DelayMs, MeanMs, ScenarioStatus, VariantSummary};
pub use valid::{
    Action, Clock, Content, Expectations, Link, Recording, TimedEvent, ValidScenario, Values,
    Workload,
};
