//! Gives recorded messages to every node of a replay that has a broker.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use leafward_discovery::{Message, Outcome, Problem, Weight};
use leafward_engine::Time;
use leafward_node_agent::MessageReader;
use leafward_protocol::{NodeConfig, Replay};

/// Each message gets a step of its own, as it does in an agent.
const STEP: Duration = Duration::from_micros(1);

/// Call `next_time` and `deliver` in turn, and step the replay after each `deliver`.
#[derive(Default)]
pub struct MessageFeed {
    readers: Vec<(Arc<str>, MessageReader)>,
    messages: VecDeque<Message>,
    delivered_at: Option<Time>,
    has_more: bool,
}

impl MessageFeed {
    /// The messages are sorted by time.
    pub fn new(nodes: &[NodeConfig], messages: Vec<Message>) -> Self {
        let reader = |node: &NodeConfig| Some((node.name.clone(), MessageReader::new(node)?));
        MessageFeed {
            readers: nodes.iter().filter_map(reader).collect(),
            messages: messages.into(),
            ..MessageFeed::default()
        }
    }

    pub fn push(&mut self, message: Message) {
        self.messages.push_back(message);
    }

    pub fn readers(&mut self) -> impl Iterator<Item = &mut MessageReader> {
        self.readers.iter_mut().map(|(_, reader)| reader)
    }

    /// Returns the time of the first message, and one by which the last has had its effect. The
    /// first readings of a new sensor take a few steps to count.
    pub fn span(&self) -> Option<(Time, Time)> {
        let later = |end: Time, message: &Message| message.time.max(end + STEP);
        let end = self.messages.iter().fold(Time::MIN, later);
        Some((
            self.messages.front()?.time,
            end + Duration::from_millis(100),
        ))
    }

    pub fn next_time(&self) -> Option<Time> {
        let soonest = self.delivered_at.map(|time| time + STEP);
        if self.has_more {
            return soonest;
        }
        soonest.max(Some(self.messages.front()?.time))
    }

    /// `time` must be `next_time`, and the replay must have caught up with it. Returns the number of
    /// readings, and passes on what discovery has done.
    pub fn deliver(
        &mut self,
        time: Time,
        replay: &mut Replay,
        mut observe: impl FnMut(Outcome),
    ) -> usize {
        let message = (!self.has_more)
            .then(|| self.messages.pop_front())
            .flatten();
        let message = message.map(|message| Message { time, ..message });
        (self.delivered_at, self.has_more) = (Some(time), false);
        let mut reading_count = 0;
        for (name, reader) in &mut self.readers {
            let taken = replay.with_node(name, |node| match &message {
                Some(message) => reader.take(message, node),
                None => reader.take_more(node, time),
            });
            let (listed_count, outcome) = taken.unwrap_or_default();
            reading_count += listed_count + outcome.readings.len();
            self.has_more |= reader.has_more();
            observe(outcome);
        }
        reading_count
    }

    /// Describes what an agent would report as troubles.
    pub fn troubles(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (name, reader) in &self.readers {
            lines.extend(
                reader
                    .troubles()
                    .map(|trouble| format!("node {name}, {trouble}")),
            );
            let problems = reader.problems().filter(|one| one.weight != Weight::Remark);
            lines.extend(problems.map(|Problem { subject, cause, .. }| {
                format!("node {name}, sensor {subject}: {cause}")
            }));
        }
        lines
    }
}
