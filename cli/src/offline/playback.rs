//! Drives a tree in virtual time through some readings, one instant after another.

use anyhow::{Context, ensure};
use leafward_engine::{Event, Reading, Time, earliest};
use leafward_protocol::{Node, Replay, Report};
use leafward_recording::Merge;

use crate::manifests::System;
use crate::messages::MessageFeed;
use crate::output;

pub enum Readings {
    Recorded(Box<Merge>),
    /// The readings are sorted by time.
    Listed(std::vec::IntoIter<Reading>),
}

impl Readings {
    /// Appends the readings that have the next time.
    fn take_instant(&mut self, instant: &mut Vec<Reading>) -> anyhow::Result<()> {
        match self {
            Readings::Recorded(merge) => {
                instant.extend_from_slice(merge.next_instant()?.unwrap_or_default());
            }
            Readings::Listed(rest) => {
                let first = rest.as_slice().chunk_by(|a, b| a.time == b.time).next();
                let count = first.map_or(0, <[_]>::len);
                instant.extend(rest.take(count));
            }
        }
        Ok(())
    }
}

/// Call `next_time` and `step` in turn. Each timer gets a step of its own, so the events of a long
/// silence do not pile up.
pub struct Playback {
    replay: Replay,
    readings: Readings,
    messages: MessageFeed,
    /// The readings of the next instant that has any.
    upcoming: Vec<Reading>,
    start: Time,
    end: Time,
    /// The time of the last step.
    reached: Option<Time>,
    reading_count: usize,
}

impl Playback {
    /// No reading may be earlier than `start`.
    pub fn new(system: &System, readings: Readings, start: Time, end: Time) -> Self {
        Playback {
            replay: Replay::new(&system.topology.nodes, system.rules.clone(), start),
            readings,
            messages: MessageFeed::default(),
            upcoming: Vec::new(),
            start,
            end,
            reached: None,
            reading_count: 0,
        }
    }

    /// Adds MQTT messages, none of which may be earlier than the start.
    pub fn with_messages(self, messages: MessageFeed) -> Self {
        Playback { messages, ..self }
    }

    /// Returns when something next happens, or `None` if that is after the end.
    pub fn next_time(&mut self) -> anyhow::Result<Option<Time>> {
        if self.upcoming.is_empty() {
            let reached = self.reached.unwrap_or(self.start);
            (self.readings.take_instant(&mut self.upcoming))
                .with_context(|| format!("the events are incomplete, as they stop at {reached}"))?;
        }
        if self.reached.is_none() {
            return Ok(Some(self.start));
        }
        let reading = self.upcoming.first().map(|reading| reading.time);
        let input = earliest(reading, self.messages.next_time());
        Ok(earliest(input, self.replay.poll_timeout()).filter(|time| *time <= self.end))
    }

    /// Takes a step, which must not be later than `next_time`, and returns its events.
    pub fn step(&mut self, time: Time) -> anyhow::Result<impl Iterator<Item = Event>> {
        if self.messages.next_time() == Some(time) {
            self.replay.catch_up(time)?;
            self.reading_count += self.messages.deliver(time, &mut self.replay, drop);
        }
        if self.upcoming.first().is_some_and(|next| next.time == time) {
            self.replay.step(time, &self.upcoming)?;
            self.reading_count += self.upcoming.len();
            self.upcoming.clear();
        } else {
            self.replay.step(time, &[])?;
        }
        self.reached = Some(time);
        Ok(std::iter::from_fn(|| self.replay.poll_event()))
    }

    /// Returns how many readings the steps have taken.
    pub fn reading_count(&self) -> usize {
        self.reading_count
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.replay.nodes()
    }

    pub fn report(&self) -> Report {
        self.replay.report()
    }

    /// Describes the errors of each rule's expressions.
    pub fn expression_errors(&self) -> Vec<String> {
        self.replay.expression_errors().collect()
    }

    /// Warns of errors in messages and expressions, after `label`. Returns an error if any rule has ever stopped,
    /// because the events are then incomplete.
    pub fn finish(&self, label: &str) -> anyhow::Result<()> {
        for error in [self.messages.troubles(), self.expression_errors()].concat() {
            output::warn(format_args!("{label}{error}"));
        }
        let stops = Vec::from_iter(self.report().rule_stops());
        ensure!(stops.is_empty(), "{label}{}", stops.join("\n"));
        Ok(())
    }
}
