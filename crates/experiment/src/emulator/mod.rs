//! Makes an agent part of a Scenario: emulates its links and the speed of its node, records its
//! spans and its usage, and takes its deliveries to an application at one node of the tree.
//!
//! [`plug_in`] adds the emulator to an agent, and the runner controls it with an
//! [`EmulatorClient`].
//!
//! The agent at the lower end of a connection delays it by every link of its path. A message that
//! skips an agent therefore gets through even while that agent is dead. Only a link's bandwidth is
//! shared between agents: it is booked with the agent whose uplink it is.

mod application;
mod client;
mod clock;
mod flow;
mod network;
mod recording;
mod service;
mod speed;
mod stalls;
mod usage;

use std::sync::Arc;

use leafward_client::transport::READINGS_MAX_BYTES;
use leafward_node_agent::Options;
use leafward_proto::v1alpha1::experiment_server::ExperimentServer;

pub(crate) use network::nanoseconds;
pub(crate) use speed::encode_costs;
pub(crate) use stalls::StallMeter;

pub use client::{Arrival, EmulatorClient, SpanBatch};
pub use leafward_node_agent::extension::steady_ns as now_ns;
/// The emulated network as one agent needs it, and the speed of that agent's node.
pub use leafward_proto::v1alpha1::SetUpRequest as Setup;
/// A node of the emulated network, with its uplink.
pub use leafward_proto::v1alpha1::Site;

/// Adds the `Experiment` service to an agent's options. Unless `is_enabled`, the agent works as
/// usual, and the service answers each call by saying how to enable it.
pub fn plug_in(mut options: Options, is_enabled: bool) -> Options {
    options.is_isolated |= is_enabled;
    // A link may be cut, which a restarted agent learns only from the next setup.
    options.awaits_upstream |= is_enabled;
    options.extension = Some(Box::new(move |routes, agent| {
        let emulator = is_enabled.then(|| Arc::new(service::Emulator::new(agent)));
        let server = ExperimentServer::new(service::Service(emulator));
        routes.add_service(server.max_decoding_message_size(READINGS_MAX_BYTES))
    }));
    options
}
