//! All that the agents' streams have brought in one run.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use leafward_engine::Event;
use leafward_trace::names::span;
use leafward_trace::{Delay, Span};

use super::events_file::{EventsFile, Fate};
use super::ledger::Ledger;
use super::settling::Settler;
use crate::sample::{Sample, Samples};

const WARNINGS_MAX: usize = 20;

#[derive(Clone, Default)]
pub struct SharedTally(Arc<Mutex<Tally>>);

impl SharedTally {
    pub fn lock(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Tally {
    pub ledger: Ledger,
    pub settler: Settler,
    /// When the workload began. Earlier events have no reading behind them.
    pub started_ns: Option<i64>,
    pub event_count: u64,
    pub sample_count: u64,
    /// Of the variant's earlier repeats too.
    pub samples: Samples,
    pub repeat: u32,
    pub events_file: Option<EventsFile>,
    pub write_fault: Option<io::Error>,
    /// They are written after the run, so as not to slow it.
    pub spans: Vec<Span>,
    pub spans_max: usize,
    pub dropped_span_count: u64,
    pub warnings: Vec<String>,
}

impl Tally {
    pub fn note_arrival(&mut self, event: &Event, delay: Delay, now_ns: i64) {
        if !self.ledger.note_delivered(event) {
            return;
        }
        self.event_count += 1;
        let Some(started_ns) = self.started_ns else {
            return self.write(event, Fate::Unmeasured);
        };
        let [transfer_ns, reasoning_ns, idle_ns] =
            [delay.transfer_ns, delay.reasoning_ns, delay.idle_ns].map(|ns| ns.max(0) as u64);
        let sample = Sample {
            rule: event.conclusion.rule.clone(),
            node: event.node.clone(),
            repeat: self.repeat,
            start_ns: (now_ns - started_ns)
                .saturating_sub(delay.total_ns())
                .max(0),
            delay_ns: transfer_ns + reasoning_ns + idle_ns,
            transfer_ns,
            reasoning_ns,
            idle_ns,
        };
        self.write(event, Fate::Measured(&sample));
        self.sample_count += 1;
        self.samples.add(sample);
    }

    /// The few that tell of the tree's shape have room of their own, as analyses need them all.
    pub fn note_spans(&mut self, spans: Vec<Span>) {
        for found in spans {
            let is_shape = [span::PRESENCE, span::LINK, span::PLACEMENT].contains(&&*found.name);
            if self.spans.len() < self.spans_max * if is_shape { 2 } else { 1 } {
                self.spans.push(found);
            } else {
                self.dropped_span_count += 1;
            }
        }
    }

    pub fn warn(&mut self, warning: String) {
        if self.warnings.len() < WARNINGS_MAX && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    fn write(&mut self, event: &Event, fate: Fate<'_>) {
        if let Some(file) = &mut self.events_file
            && let Err(error) = file.write(event, fate)
        {
            (self.events_file, self.write_fault) = (None, Some(error));
        }
    }

    /// Adds the events that never came.
    pub fn close_events_file(&mut self) -> io::Result<()> {
        for event in self.ledger.undelivered() {
            self.write(&event, Fate::Lost);
        }
        match (self.write_fault.take(), self.events_file.take()) {
            (Some(error), _) => Err(error),
            (None, file) => file.map_or(Ok(()), |mut file| file.flush()),
        }
    }
}
