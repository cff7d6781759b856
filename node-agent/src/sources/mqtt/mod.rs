//! The MQTT source, which subscribes to the topics of the node's sensors.
//!
//! `task` moves packets between the broker and `session`, which decides whether a message is news.
//! `sensors` then finds the sensors of the message's topic, and `payload` extracts their values.
//! `discovery` gets the message too. `listener` and `reader` serve the commands that run no agent.

mod arrays;
mod cause;
mod discovery;
mod filter;
mod listener;
mod payload;
mod pointers;
mod reader;
mod retained;
mod saved;
mod sensor;
mod sensors;
mod session;
mod silence;
mod subscriptions;
mod task;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Endpoint, MqttSensor, MqttSource};
use leafward_engine::{Time, earliest};
use leafward_protocol::{Node, NodeConfig, Subject, Trouble};
use tokio::sync::watch;

use crate::clock::steady_ns;
use crate::mqtt::{Message, Version};
use crate::store::SourceChange;
use cause::Cause;
use discovery::DiscoveryState;
use saved::Row;
use sensors::{Clocks, Effect, SensorTable};
use session::SessionState;
use subscriptions::Audience;

pub use listener::{Heard, Listener};
pub use reader::MessageReader;
pub use task::run;

/// How often at most all sensors are checked for a silence that has lasted too long.
const REVIEW_PAUSE: Duration = Duration::from_secs(1);

fn steady_time() -> Time {
    Time::from_micros(steady_ns() / 1000)
}

#[derive(Default)]
pub struct MqttState {
    sensors: SensorTable,
    discovery: DiscoveryState,
    session: SessionState,
    /// Set until the broker has answered all subscriptions, or the connection has failed.
    is_connecting: bool,
    /// Set while the agent is connected.
    version: Option<Version>,
    /// Set while the broker is unreachable.
    broker_trouble: Option<Trouble>,
    /// The broker that the task should be connected to, if any.
    broker: watch::Sender<Option<Arc<MqttSource>>>,
    /// The messages that gave no reading, indexed by `Cause`.
    unused_counts: [u64; Cause::LABELS.len()],
    reviewed_at: Time,
}

/// The figures of a node that reads from a broker.
pub struct MqttMetrics {
    /// The version of MQTT, or `None` while the agent is not connected.
    pub version: Option<&'static str>,
    pub failing_sensor_count: usize,
    /// How many messages gave no reading, by the label of the cause.
    pub unused_counts: Vec<(&'static str, u64)>,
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
        let entries = broker.map_or(&[][..], |broker| &broker.discover);
        self.discovery.configure(entries);
        let broker = broker.filter(|_| may_connect && !(specs.is_empty() && entries.is_empty()));
        if self.broker.borrow().as_deref() != broker {
            self.discovery.refresh_filters();
            self.set_filters(specs, steady_time());
            self.is_connecting = broker.is_some();
            self.broker.send_replace(broker.cloned().map(Arc::new));
        }
    }

    fn set_filters(&mut self, listed: &[MqttSensor], now: Time) {
        let filters = listed
            .iter()
            .map(|spec| &spec.topic)
            .chain(self.discovery.filters());
        self.session.set_filters(filters.cloned().collect(), now);
    }

    /// Subscribes to the topics that announcements have named.
    fn follow_announcements(&mut self, now: Time) {
        if self.discovery.refresh_filters() {
            let broker = self.broker.borrow().clone();
            self.set_filters(
                broker.as_ref().map_or(&[][..], |broker| &broker.sensors),
                now,
            );
        }
    }

    pub fn reconcile(&mut self, node: &mut Node, now: Time) {
        self.discovery.reconcile(node, now);
    }

    fn commit_due(&self) -> Option<Time> {
        earliest(self.session.commit_due(), self.discovery.commit_due())
    }

    /// Wakes the task even if it has no broker, so that it sees that the agent is stopping.
    pub fn disconnect(&mut self) {
        self.is_connecting = false;
        self.broker.send_replace(None);
    }

    pub fn is_connecting(&self) -> bool {
        self.is_connecting
    }

    pub fn restore(&mut self, key: &str, bytes: &[u8]) {
        self.discovery.restore(key, bytes);
        if let Some(row) = Row::decode(key, bytes) {
            self.session.restore(row);
        }
    }

    pub fn begin_commit(&mut self, starts_afresh: bool) -> Vec<SourceChange> {
        let rows = self.session.begin_commit(starts_afresh);
        rows.map(Row::encode)
            .chain(self.discovery.begin_commit(starts_afresh))
            .collect()
    }

    /// Records why the broker is unreachable, or that it is not. Returns whether that is a change.
    fn set_failure(&mut self, failure: Option<(&Endpoint, String)>) -> bool {
        let trouble = failure.map(|(endpoint, last_cause)| Trouble {
            subject: Subject::Broker {
                address: endpoint.url.to_string(),
            },
            is_ongoing: true,
            count: 0,
            waiting_count: 0,
            last_cause,
        });
        self.is_connecting &= trouble.is_none();
        let has_changed = self.broker_trouble != trouble;
        match &trouble {
            Some(trouble) if has_changed => tracing::warn!("{trouble}"),
            None if has_changed => tracing::info!("the broker is no longer out of reach"),
            _ => {}
        }
        self.broker_trouble = trouble;
        has_changed
    }

    /// Hands the node the message's readings. The caller then steps the node.
    fn take_message(&mut self, message: &Message, node: &mut Node, now: Clocks) -> Effect {
        let effect = match self.session.handle_message(message, now.steady) {
            Ok(verdict @ (audience, novelty)) => {
                let mut effect = self.sensors.take(message, verdict, node, now);
                if !matches!(audience, Audience::Shared(_)) {
                    self.discovery
                        .take(message, novelty, node, now.node, &mut effect);
                }
                effect
            }
            Err(cause) => Effect {
                cause: Some(cause),
                ..Effect::default()
            },
        };
        if let Some(cause) = effect.cause {
            self.unused_counts[cause as usize] += 1;
        }
        effect
    }

    /// Takes note of the broker's answers, once it has given all. Returns whether a sensor's
    /// trouble has changed.
    fn follow_subscriptions(&mut self) -> bool {
        let is_subscribed = self.session.is_subscribed();
        self.is_connecting &= !is_subscribed;
        is_subscribed
            && (self.sensors.set_denials(&self.session.denials().collect())
                | self.discovery.set_denials(self.session.denials()))
    }

    /// Returns whether a sensor has become a trouble by the passing of time.
    fn review(&mut self, node: &Node, now: Time) -> bool {
        let is_due = now.since(self.reviewed_at) >= REVIEW_PAUSE;
        if is_due {
            self.reviewed_at = now;
        }
        is_due && self.sensors.review(node, now)
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.broker_trouble
            .iter()
            .cloned()
            .chain(self.sensors.troubles())
            .chain(self.discovery.troubles())
    }

    pub fn lacking_counts(&self) -> std::collections::HashMap<Arc<str>, u64> {
        self.sensors.lacking_counts()
    }

    pub fn metrics(&self) -> Option<MqttMetrics> {
        let count = |(cause, label): (Cause, _)| (label, self.unused_counts[cause as usize]);
        self.broker.borrow().is_some().then(|| MqttMetrics {
            version: self.version.map(Version::name),
            failing_sensor_count: self.sensors.failing_count(),
            unused_counts: Cause::LABELS.map(count).into(),
        })
    }
}
