//! Collects what the agents' streams bring during one run.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use leafward_engine::Event;
use leafward_trace::names::span;
use leafward_trace::{Delay, Span};

use super::Outcome;
use super::deliveries::DeliveryTracker;
use super::events_file::{EventsFile, Measurement};
use super::settling::Settler;
use crate::sample::{Sample, Samples};

const WARNINGS_MAX: usize = 20;

#[derive(Clone, Default)]
pub struct SharedObservations(Arc<Mutex<Observations>>);

impl SharedObservations {
    pub fn lock(&self) -> MutexGuard<'_, Observations> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Observations {
    pub deliveries: DeliveryTracker,
    pub settler: Settler,
    /// When the workload began. No reading caused the events before that, so they have no delay.
    pub started_ns: Option<i64>,
    /// The counts, spans and warnings so far.
    pub outcome: Outcome,
    /// Includes the samples of the variant's earlier repeats.
    pub samples: Samples,
    pub repeat: u32,
    pub events_file: Option<EventsFile>,
    pub write_failure: Option<io::Error>,
    pub spans_max: usize,
    pub dropped_span_count: u64,
}

impl Observations {
    pub fn record_arrival(&mut self, event: &Event, delay: Delay, now_ns: i64) {
        if !self.deliveries.record_delivered(event) {
            return;
        }
        self.outcome.event_count += 1;
        let Some(started_ns) = self.started_ns else {
            return self.write(event, Measurement::Unmeasured);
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
        self.write(event, Measurement::Measured(&sample));
        self.outcome.sample_count += 1;
        self.samples.add(sample);
    }

    /// Spans that describe the tree's shape have a higher limit, because analyses need all of them.
    pub fn record_spans(&mut self, spans: Vec<Span>) {
        for found in spans {
            let is_shape = [span::PRESENCE, span::LINK, span::PLACEMENT].contains(&&*found.name);
            if self.outcome.spans.len() < self.spans_max * if is_shape { 2 } else { 1 } {
                self.outcome.spans.push(found);
            } else {
                self.dropped_span_count += 1;
            }
        }
    }

    pub fn warn(&mut self, warning: String) {
        let warnings = &mut self.outcome.warnings;
        if warnings.len() < WARNINGS_MAX && !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    fn write(&mut self, event: &Event, measurement: Measurement<'_>) {
        if let Some(file) = &mut self.events_file
            && let Err(error) = file.write(event, measurement)
        {
            (self.events_file, self.write_failure) = (None, Some(error));
        }
    }

    /// Adds the rows of the lost events, and returns the first failure to write, if any.
    pub fn close_events_file(&mut self) -> io::Result<()> {
        for event in self.deliveries.undelivered() {
            self.write(&event, Measurement::Lost);
        }
        match (self.write_failure.take(), self.events_file.take()) {
            (Some(error), _) => Err(error),
            (None, file) => file.map_or(Ok(()), |mut file| file.flush()),
        }
    }
}
