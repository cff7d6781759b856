//! Gives messages to a node that no agent drives, as in a replay.

use std::collections::BTreeSet;

use bytes::Bytes;
use leafward_discovery::{Discoverer, Message, Outcome, Problem};
use leafward_endpoint::{MqttSource, Source};
use leafward_engine::{Reading, Time};
use leafward_protocol::{Node, NodeConfig, Trouble};

use super::filter::split_shared;
use super::retained::Novelty;
use super::sensors::{Clocks, SensorTable};
use super::subscriptions::Audience;

/// Reads a broker's messages as the node's agent would, for its listed and its discovered sensors.
pub struct MessageReader {
    source: MqttSource,
    sensors: SensorTable,
    discoverer: Discoverer,
    /// The readings from the last message's arrays that the node has yet to get, newest first.
    series: Vec<Reading>,
}

impl MessageReader {
    /// Returns `None` if the node has no broker.
    pub fn new(config: &NodeConfig) -> Option<Self> {
        let source = config.sources.iter().find_map(Source::as_mqtt)?;
        let (mut sensors, mut discoverer) = (SensorTable::default(), Discoverer::default());
        sensors.configure(&source.sensors, config);
        discoverer.configure(&source.discover);
        let source = source.clone();
        Some(MessageReader {
            source,
            sensors,
            discoverer,
            series: Vec::new(),
        })
    }

    pub fn source(&self) -> &MqttSource {
        &self.source
    }

    /// Returns how many readings the listed sensors have had, and what discovery has done. The
    /// caller then steps the node, and does so again after each `take_more`.
    pub fn take(&mut self, message: &Message, node: &mut Node) -> (usize, Outcome) {
        let packet = crate::mqtt::Message {
            topic: message.topic.to_string(),
            payload: Some(Bytes::copy_from_slice(&message.payload)),
            ..Default::default()
        };
        let now = Clocks {
            node: message.time,
            steady: message.time,
        };
        let effect = self
            .sensors
            .take(&packet, (Audience::All, Novelty::Published), node, now);
        self.series = effect.series;
        self.series.sort_by_key(|reading| reading.time);
        self.series.reverse();
        (
            effect.taken.count as usize,
            self.discoverer.handle_message(message, node),
        )
    }

    /// Whether the last message has left readings that need steps of their own.
    pub fn has_more(&self) -> bool {
        !self.series.is_empty() || self.discoverer.has_revisit()
    }

    /// As `take`, for the next time in an array, and the next message that came before its
    /// announcement.
    pub fn take_more(&mut self, node: &mut Node, now: Time) -> (usize, Outcome) {
        let (time, mut count) = (self.series.last().map(|reading| reading.time), 0);
        while let Some(reading) = self.series.pop_if(|reading| Some(reading.time) == time) {
            node.handle_checked_reading(reading);
            count += 1;
        }
        (
            count,
            self.discoverer.revisit(node, now).unwrap_or_default(),
        )
    }

    /// Returns the filters of the listed sensors and of discovery, none of them shared.
    pub fn filters(&self) -> BTreeSet<String> {
        let listed = self
            .source
            .sensors
            .iter()
            .map(|one| split_shared(&one.topic).1.to_owned());
        listed.chain(self.discoverer.filters()).collect()
    }

    /// Returns what discovery cannot read.
    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        self.discoverer.problems()
    }

    /// Returns the troubles of the listed sensors.
    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        self.sensors.troubles()
    }
}
