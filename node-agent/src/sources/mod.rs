//! The sources: servers from which the agent fetches readings itself.
//!
//! Each kind of source has a folder. Its `mod.rs` has the state that lives under the driver's lock,
//! and its `task.rs` talks to the server and steps the node. No other module knows the kinds.

mod modbus;
mod mqtt;

use std::sync::Arc;

use leafward_endpoint::Source;
use leafward_engine::Time;
use leafward_protocol::{Node, NodeConfig, Trouble};

use crate::driver::NodeDriver;
use crate::store::SourceChange;

pub use modbus::ModbusMetrics;
pub use mqtt::{Heard, Listener, MessageReader, MqttMetrics};

/// The state of all of a node's sources.
#[derive(Default)]
pub struct Sources {
    mqtt: mqtt::MqttState,
    modbus: modbus::ModbusState,
}

impl Sources {
    /// Applies a configuration. The tasks connect to its servers only if `may_connect` is set.
    pub fn configure(&mut self, config: &NodeConfig, may_connect: bool) {
        // Validation allows a node one broker.
        let broker = config.sources.iter().find_map(Source::as_mqtt);
        let devices = config.sources.iter().filter_map(Source::as_modbus);
        self.modbus.configure(devices.filter(|_| may_connect));
        self.mqtt.configure(broker, config, may_connect);
    }

    /// Updates the node's discovered sensors, once the node has the same configuration.
    pub fn reconcile(&mut self, node: &mut Node, now: Time) {
        self.mqtt.reconcile(node, now);
    }

    /// Tells the tasks to disconnect and end.
    pub fn disconnect(&mut self) {
        self.mqtt.disconnect();
        self.modbus.disconnect();
    }

    /// Returns whether a source's first attempt to connect has neither succeeded nor failed yet.
    pub fn is_connecting(&self) -> bool {
        self.mqtt.is_connecting()
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.mqtt.troubles().chain(self.modbus.troubles())
    }

    /// Returns, by listed sensor, how many messages have lacked its field.
    pub fn lacking_counts(&self) -> std::collections::HashMap<Arc<str>, u64> {
        self.mqtt.lacking_counts()
    }

    pub fn modbus_metrics(&self) -> impl Iterator<Item = ModbusMetrics<'_>> {
        self.modbus.metrics()
    }

    /// Returns `None` unless the node reads from a broker.
    pub fn mqtt_metrics(&self) -> Option<MqttMetrics> {
        self.mqtt.metrics()
    }

    /// Takes the rows that earlier commits have saved.
    pub fn restore(&mut self, rows: &[(String, Vec<u8>)]) {
        for (key, bytes) in rows {
            self.mqtt.restore(key, bytes);
        }
    }

    /// Returns the changes to write together with the node's, so that the two always agree on which
    /// messages were taken.
    pub fn begin_commit(&mut self, starts_afresh: bool) -> Vec<SourceChange> {
        self.mqtt.begin_commit(starts_afresh)
    }
}

/// Runs the task of each kind of source. Returns when the agent stops and they have disconnected.
pub async fn serve(driver: Arc<NodeDriver>) {
    tokio::join!(mqtt::run(driver.clone()), modbus::run(driver));
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use crate::samples;

    /// A stopping agent waits for these tasks, so one that stayed asleep would delay every stop.
    #[tokio::test]
    async fn the_tasks_of_a_node_without_sources_end_as_soon_as_the_agent_stops() {
        let driver = samples::driver();
        samples::configure(&driver, Vec::new());
        let mut tasks = Box::pin(super::serve(driver.clone()));
        assert!((&mut tasks).now_or_never().is_none());
        driver.lock().begin_stop();
        assert!(tasks.now_or_never().is_some());
    }
}
