//! Collects what one run brings, under either clock.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_engine::{Event, EventKind, Time};
use leafward_protocol::Report;
use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Delay, Span};
use rustc_hash::FxHashMap;

use super::central::CentralEvaluation;
use super::deliveries::DeliveryTracker;
use super::events_file::{EventsFile, Measurement};
use super::raises::Raises;
use super::settling::Settler;
use crate::outcome::Outcome;
use crate::run_plan::RunPlan;
use crate::sample::Sample;
use crate::{RunError, units};

const WARNINGS_MAX: usize = 20;

#[derive(Clone)]
pub struct SharedObservations(Arc<Mutex<Observations>>);

impl SharedObservations {
    pub fn new(observations: Observations) -> Self {
        SharedObservations(Arc::new(Mutex::new(observations)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Observations> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Call [`start`](Self::start) when the workload begins, and [`finish`](Self::finish) when the tree
/// has settled after it.
pub struct Observations {
    pub deliveries: DeliveryTracker,
    pub settler: Settler,
    /// The counts, samples, spans and warnings so far.
    pub outcome: Outcome,
    pub dropped_span_count: u64,
    /// When the workload began. No reading caused the events before that, so they have no delay.
    started_ns: Option<i64>,
    warmup: Duration,
    duration: Duration,
    skews_micros: FxHashMap<Arc<str>, i64>,
    raises: Raises,
    events_file: Option<EventsFile>,
    write_failure: Option<io::Error>,
    spans_max: usize,
}

impl Observations {
    /// Takes the plan's file for the events.
    pub fn new(plan: &mut RunPlan<'_>) -> Self {
        let clocks = plan.scenario.clocks.iter();
        Observations {
            deliveries: DeliveryTracker::default(),
            settler: Settler::default(),
            outcome: Outcome::default(),
            dropped_span_count: 0,
            started_ns: None,
            warmup: plan.scenario.warmup,
            duration: plan.scenario.duration,
            skews_micros: clocks
                .map(|clock| (clock.node.clone(), clock.skew_micros))
                .collect(),
            raises: Raises::default(),
            events_file: plan.events_file.take(),
            write_failure: None,
            spans_max: plan.spans_max,
        }
    }

    pub fn start(&mut self, started_ns: i64) {
        self.started_ns = Some(started_ns);
        self.outcome.started_ns = started_ns;
        self.outcome.placement = self.settler.report().cloned().unwrap_or_default();
    }

    pub fn record_arrival(&mut self, event: &Event, delay: Delay, now_ns: i64) {
        if !self.deliveries.record_delivered(event) {
            return;
        }
        let caused_ns = now_ns.saturating_sub(delay.total_ns());
        if event.kind == EventKind::Raised {
            // A raise whose reading has waited in a queue is late, and not a different one.
            let skew_micros = self.skews_micros.get(&event.node).copied().unwrap_or(0);
            let micros = (event.time.as_micros() - skew_micros).min(caused_ns / 1000);
            self.raises
                .begin(event.conclusion.key, Time::from_micros(micros));
        }
        let start_ns = self
            .started_ns
            .map(|started_ns| (caused_ns - started_ns).max(0));
        let start_ns = start_ns.filter(|ns| *ns as u128 >= self.warmup.as_nanos());
        self.outcome.event_count += u64::from(start_ns.is_some() || self.warmup.is_zero());
        let Some(start_ns) = start_ns else {
            return self.write(event, Measurement::Unmeasured);
        };
        let [transfer_ns, reasoning_ns, idle_ns] =
            [delay.transfer_ns, delay.reasoning_ns, delay.idle_ns].map(|ns| ns.max(0) as u64);
        let sample = Sample {
            rule: event.conclusion.rule.clone(),
            node: event.node.clone(),
            start_ns,
            delay_ns: transfer_ns + reasoning_ns + idle_ns,
            transfer_ns,
            reasoning_ns,
            idle_ns,
        };
        self.write(event, Measurement::Measured(&sample));
        self.outcome.sample_count += 1;
        self.outcome.samples.add(sample);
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

    /// Compares what the application has seen by `now` with the central evaluation.
    pub fn finish(
        &mut self,
        central: &mut CentralEvaluation,
        now: Time,
    ) -> Result<Outcome, RunError> {
        let closed = self.close_events_file();
        closed.map_err(RunError::writing(leafward_api::EVENTS_FILE.as_ref()))?;
        let start = Time::from_micros(self.outcome.started_ns / 1000);
        self.outcome.differing_count = central.count_differences(&self.deliveries.raised(), now);
        let raises = central
            .raises()
            .compare(&self.raises, start + self.warmup..start + self.duration);
        if let Some(time) = raises.ended_at {
            self.warn(format!(
                "there were too many raises to compare, so `missed` and `spurious` cover only the first {}",
                units::delay(time.since(start).as_secs_f64() * 1000.0)
            ));
        }
        for warning in self
            .settler
            .report()
            .map(rule_warnings)
            .into_iter()
            .flatten()
        {
            self.warn(warning);
        }
        self.note_dropped_spans();
        Ok(Outcome {
            raise_count: raises.central_count,
            missed_count: raises.missed_count,
            spurious_count: raises.spurious_count,
            undelivered_count: self.deliveries.undelivered_count(),
            settled_ns: self.settler.finish(),
            readings: central.readings(),
            ..std::mem::take(&mut self.outcome)
        })
    }

    /// Warns of dropped spans, and marks the trace so that its analyses warn too.
    fn note_dropped_spans(&mut self) {
        if self.dropped_span_count == 0 {
            return;
        }
        let spans = units::counted(self.dropped_span_count, "span");
        self.warn(format!(
            "the trace lacks {spans}, because they came too fast"
        ));
        if let Some(first) = self.outcome.spans.first_mut() {
            let count = self.dropped_span_count as i64;
            let resource = Attributes::clone(&first.resource);
            first.resource = Arc::new(resource.with(attribute::DROPPED_SPAN_COUNT, count));
        }
    }

    /// Adds the rows of the lost events, and returns the first failure to write, if any.
    fn close_events_file(&mut self) -> io::Result<()> {
        for event in self.deliveries.undelivered() {
            self.write(&event, Measurement::Lost);
        }
        match (self.write_failure.take(), self.events_file.take()) {
            (Some(error), _) => Err(error),
            (None, file) => file.map_or(Ok(()), |mut file| file.flush()),
        }
    }
}

/// Returns a warning for each rule that is refused, matches nothing or has stopped.
fn rule_warnings(report: &Report) -> Vec<String> {
    let mut warnings = Vec::new();
    for rule in report.rules.iter().flatten() {
        warnings.extend(match &rule.refusal {
            Some(refusal) => Some(format!("rule {} is refused: {refusal}", rule.name)),
            None if rule.group_count == 0 => Some(format!(
                "nothing in the topology can match rule {}",
                rule.name
            )),
            None => None,
        });
    }
    warnings.extend(report.rule_stops());
    warnings
}
