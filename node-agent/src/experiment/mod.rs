//! What a Scenario needs of agents: emulated links, all spans, and an application at one node.
//!
//! Each connection is delayed by the agent at its lower end, through every link of its path. So a
//! message that skips an agent passes it even while it is dead. Only a link's bandwidth is shared
//! state, and a turn on it is booked with the agent that owns the link.

mod application;
mod clock;
mod flow;
mod network;
mod recording;
mod runner;
mod service;
mod setup;

pub use clock::AgentClock;
pub use runner::{
    Arrival, ExperimentClient, LinkBytes, LinkClock, LinkFigures, SpanBatch, TimedStep,
};
pub use setup::{LinkProfile, Setup, Site};

pub use crate::clock::steady_ns as now_ns;
pub use crate::link::ClockOffset;

pub(crate) use flow::Flow;
pub(crate) use network::{Network, Path};
pub(crate) use service::book;

/// An experiment's part of a station's state.
pub(crate) struct Experiment {
    pub outbox: application::Outbox,
    wires: network::Wires,
    /// Goes up at each recording's start, so that an older one finds that it has no say.
    recording_id: u64,
    is_recording_over: bool,
}

impl Experiment {
    pub fn new(journal: crate::store::Journal) -> Self {
        Experiment {
            outbox: application::Outbox::new(journal),
            wires: Default::default(),
            recording_id: 0,
            is_recording_over: false,
        }
    }
}
