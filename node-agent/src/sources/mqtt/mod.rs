//! The MQTT source, which subscribes to the topics of the node's sensors.
//!
//! `task` reads messages from the broker, `sensors` finds the sensors of a message's topic, and
//! `payload` extracts their values with the help of `pointers`.

mod payload;
mod pointers;
mod sensors;
mod task;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use leafward_endpoint::MqttSource;
use leafward_protocol::{NodeConfig, Trouble};
use sensors::SensorTable;
use tokio::sync::watch;

pub use task::run;

#[derive(Default)]
pub struct MqttState {
    sensors: SensorTable,
    /// Set until the broker has answered all subscriptions, or the connection has failed.
    pub(super) is_connecting: bool,
    /// Set while the broker is unreachable.
    broker_trouble: Option<Trouble>,
    /// The broker that the task should be connected to, if any.
    broker: watch::Sender<Option<Arc<MqttSource>>>,
}

impl MqttState {
    pub fn configure(
        &mut self,
        broker: Option<&MqttSource>,
        config: &NodeConfig,
        may_connect: bool,
    ) {
        let specs = broker.map_or(&[][..], |broker| &broker.sensors);
        self.sensors.configure(specs, config);
        let broker = broker.filter(|_| may_connect && !specs.is_empty());
        if self.broker.borrow().as_deref() != broker {
            self.is_connecting = broker.is_some();
            self.broker.send_replace(broker.cloned().map(Arc::new));
        }
    }

    /// Wakes the task even if it has no broker, so that it sees that the agent is stopping.
    pub fn disconnect(&mut self) {
        self.is_connecting = false;
        self.broker.send_replace(None);
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.broker_trouble
            .iter()
            .cloned()
            .chain(self.sensors.troubles())
    }
}
