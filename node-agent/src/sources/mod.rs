//! The sources: servers from which the agent fetches readings itself.
//!
//! Each kind of source has a folder. Its `mod.rs` has the state that lives under the driver's lock,
//! and its `task.rs` talks to the server and steps the node. No other module knows the kinds.

mod mqtt;

use std::sync::Arc;

use leafward_endpoint::Source;
use leafward_protocol::{NodeConfig, Trouble};

use crate::driver::NodeDriver;

/// The state of all of a node's sources.
#[derive(Default)]
pub struct Sources {
    mqtt: mqtt::MqttState,
}

impl Sources {
    /// Applies a configuration. The tasks connect to its servers only if `may_connect` is set.
    pub fn configure(&mut self, config: &NodeConfig, may_connect: bool) {
        // Validation allows a node one broker.
        let mut broker = None;
        for source in &config.sources {
            match source {
                Source::Mqtt(settings) => broker = Some(settings),
            }
        }
        self.mqtt.configure(broker, config, may_connect);
    }

    /// Tells the tasks to disconnect.
    pub fn disconnect(&mut self) {
        self.mqtt.set_broker(None);
    }

    /// Returns whether a source's first attempt to connect has neither succeeded nor failed yet.
    pub fn is_connecting(&self) -> bool {
        self.mqtt.is_connecting
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.mqtt.troubles()
    }
}

/// Runs the task of each kind of source. Returns when the agent stops and they have disconnected.
pub async fn serve(driver: Arc<NodeDriver>) {
    mqtt::run(driver).await;
}
