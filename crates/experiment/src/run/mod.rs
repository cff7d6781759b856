//! One run: starts a variant's tree, plays the workload and the timed events, and waits until the
//! tree has settled.

mod central;
mod deliveries;
mod deployment;
mod events_file;
mod feeder;
mod observations;
mod session;
mod settling;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use central::CentralEvaluation;
use deployment::Deployment;
use feeder::FeederResult;
use leafward_engine::Time;
use leafward_manifest::ValidScenario;
use leafward_protocol::Report;
use leafward_trace::Span;
use observations::SharedObservations;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::emulator::now_ns;
use crate::progress::Stage;
use crate::sample::Samples;
use crate::testbed::{Machine, RunSpec, Testbed};
use crate::workload::{self, Digest, Schedule};
use crate::{RunError, timeline, units};

pub use events_file::EventsFile;

/// The limit on each wait: for the rules to be placed, and for the queues to empty.
const SETTLE_TIMEOUT: Duration = ValidScenario::SETTLE_TIMEOUT;
/// Events count as lost once nothing has arrived for this long. Slow links extend the time.
const QUIET_PERIOD: Duration = Duration::from_secs(3);
/// The time that the last events get to reach the runner.
const PAUSE: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// An agent that is further behind than this has not kept the workload's pace.
const LAG_MAX: Duration = Duration::from_secs(1);
/// A generous size for a message, to estimate how long one takes over a slow link.
const MESSAGE_BITS: f64 = 16_000.0;

pub struct Run<'a> {
    pub scenario: &'a ValidScenario,
    pub schedules: &'a [Arc<Schedule>],
    pub events_path: Option<PathBuf>,
    pub trace_ratio: f64,
    pub spans_max: usize,
    /// The most links between a node and the root.
    pub depth: usize,
    pub on_stage: &'a (dyn Fn(Stage) + Sync),
}

/// What one run has measured.
#[derive(Default)]
pub struct Outcome {
    pub event_count: u64,
    pub sample_count: u64,
    pub undelivered_count: u64,
    pub differing_count: u64,
    pub uplink_bytes: u64,
    pub readings: Digest,
    pub has_kept_pace: bool,
    /// How long the rules took to settle, by the index of the timed event.
    pub settled_ns: BTreeMap<usize, u64>,
    /// Where the rules ran when the workload began.
    pub placement: Report,
    pub machines: BTreeSet<Machine>,
    /// The spans stay in memory until the run is over, so that writing them does not slow it.
    pub spans: Vec<Span>,
    pub started_ns: i64,
    pub warnings: Vec<String>,
}

fn now() -> Time {
    Time::from_micros(now_ns() / 1000)
}

impl Run<'_> {
    /// Performs the run, and adds its delays to `samples`. The caller must stop the testbed.
    pub async fn perform(
        &self,
        layout: RunSpec,
        testbed: &impl Testbed,
        samples: &mut Samples,
    ) -> Result<Outcome, RunError> {
        let shared = SharedObservations::default();
        {
            let mut observations = shared.lock();
            observations.samples = std::mem::take(samples);
            observations.repeat = layout.repeat;
            observations.spans_max = self.spans_max;
            if let Some(path) = &self.events_path {
                let file = EventsFile::append(path, &layout);
                observations.events_file = Some(file.map_err(RunError::writing(path))?);
            }
        }
        let mut tree =
            Deployment::start(self.scenario, layout, testbed, &shared, self.trace_ratio).await?;
        self.observe(&mut tree, &shared).await?;

        let mut observations = shared.lock();
        if let Some(path) = &self.events_path {
            let closed = observations.close_events_file();
            closed.map_err(RunError::writing(path))?;
        }
        if observations.dropped_span_count > 0 {
            let spans = units::counted(observations.dropped_span_count, "span");
            observations.warn(format!(
                "the trace lacks {spans}, because they came too fast"
            ));
        }
        *samples = std::mem::take(&mut observations.samples);
        let members = tree.roster.members.values();
        Ok(Outcome {
            undelivered_count: observations.deliveries.undelivered_count(),
            uplink_bytes: tree.uplink_bytes,
            settled_ns: observations.settler.finish(),
            machines: members.map(|member| member.machine.clone()).collect(),
            ..std::mem::take(&mut observations.outcome)
        })
    }

    async fn observe(
        &self,
        tree: &mut Deployment<'_, impl Testbed>,
        shared: &SharedObservations,
    ) -> Result<(), RunError> {
        let rules_started = now();
        self.settle(tree, shared).await?;
        self.wait_for_zero(|| Ok(shared.lock().deliveries.undelivered_count()))
            .await?;
        let placement = shared.lock().settler.report().cloned();
        tree.count_bytes(None).await?;
        tree.uplink_bytes = 0;

        (self.on_stage)(Stage::Running);
        let (start, start_ns) = (Instant::now(), now_ns());
        shared.lock().started_ns = Some(start_ns);
        let end = start + self.scenario.duration;
        let fed = self.play(tree, start, start_ns).await?;
        let lag = fed.iter().map(|fed| fed.lag).max().unwrap_or_default();

        (self.on_stage)(Stage::Settling);
        match self.settle(tree, shared).await {
            Err(RunError::Unsettled(cause)) => shared.lock().warn(format!(
                "{cause}, and what was still on its way counts as lost"
            )),
            outcome => outcome?,
        }
        // A reading may have been delayed for as long as the tree took to settle, and by an outage.
        let events = self.scenario.events.iter();
        let outages = events.filter(|event| timeline::holds_up_readings(&event.action));
        let periods = outages.map(|event| timeline::period(event, self.scenario.duration));
        let outage = periods.map(|period| period.end - period.start).max();
        let slack = LAG_MAX + lag + end.elapsed() + outage.unwrap_or_default();
        let counts: Vec<usize> = fed.iter().map(|fed| fed.step_count).collect();
        let (layout, schedules) = (tree.layout.clone(), self.schedules.to_vec());
        let workload = Time::from_micros(start_ns / 1000)..now();
        let evaluation = tokio::task::spawn_blocking(move || {
            let mut readings = Digest::default();
            let sent = schedules.iter().zip(counts);
            let steps = workload::merge(sent.map(|(all, count)| all.steps().take(count)).collect());
            let steps = steps.inspect(|step| readings.add(step));
            let central =
                CentralEvaluation::evaluate(&layout, steps, rules_started, workload, slack);
            central.map(|central| (central, readings))
        });
        let (mut central, readings) = evaluation.await??;
        let mut count_differences = || {
            let raised = shared.lock().deliveries.raised();
            central.count_differences(&raised, now())
        };
        let count_lost = || Ok(count_differences()? + shared.lock().deliveries.undelivered_count());
        self.wait_for_zero(count_lost).await?;
        let differing_count = count_differences()?;
        tree.count_bytes(None).await?;
        tree.close_sessions().await;

        let mut observations = shared.lock();
        let warnings = observations.settler.report().map(rule_warnings);
        for warning in warnings.into_iter().flatten() {
            observations.warn(warning);
        }
        let is_complete = fed.iter().all(|fed| fed.is_complete);
        let has_kept_pace = is_complete && lag <= LAG_MAX;
        if !has_kept_pace {
            observations.warn(format!(
                "the workload's pace was not kept: readings were up to {} late, which counts as idle{}",
                units::delay(lag.as_secs_f64() * 1000.0),
                if is_complete { "" } else { ", and the last ones were never sent" },
            ));
        }
        let outcome = &mut observations.outcome;
        (outcome.differing_count, outcome.readings) = (differing_count, readings);
        (outcome.has_kept_pace, outcome.started_ns) = (has_kept_pace, start_ns);
        outcome.placement = placement.unwrap_or_default();
        Ok(())
    }

    /// Plays the workload and the timed events. Returns how much of each schedule was sent.
    async fn play(
        &self,
        tree: &mut Deployment<'_, impl Testbed>,
        start: Instant,
        start_ns: i64,
    ) -> Result<Vec<FeederResult>, RunError> {
        let mut feeders = JoinSet::new();
        for (index, schedule) in self.schedules.iter().enumerate() {
            let agents = tree.agent(&schedule.node);
            let feeding = feeder::feed(schedule.clone(), start, start_ns, agents);
            feeders.spawn(async move { (index, feeding.await) });
        }
        for timed_change in timeline::changes(self.scenario) {
            sleep_until(start + timed_change.at).await;
            tree.apply(&timed_change).await?;
        }
        sleep_until(start + self.scenario.duration).await;
        let mut all = feeders.join_all().await;
        all.sort_by_key(|(index, _)| *index);
        for (index, fed) in &mut all {
            if let Some(cause) = fed.failure.take() {
                let node = self.schedules[*index].node.clone();
                return Err(RunError::Agent { node, cause });
            }
        }
        Ok(all.into_iter().map(|(_, fed)| fed).collect())
    }

    /// Waits until the rules are in place, and all that was queued has reached the root.
    async fn settle(
        &self,
        tree: &Deployment<'_, impl Testbed>,
        shared: &SharedObservations,
    ) -> Result<(), RunError> {
        let unsettled =
            |what| RunError::Unsettled(format!("{what} after {} s", SETTLE_TIMEOUT.as_secs()));
        let placed = async {
            // The root may not have heard of the last change yet.
            sleep(self.latency()).await;
            while !shared.lock().settler.is_settled() {
                sleep(POLL_INTERVAL).await;
            }
        };
        timeout(SETTLE_TIMEOUT, placed)
            .await
            .map_err(|_| unsettled("the rules had not been placed"))?;
        timeout(SETTLE_TIMEOUT, tree.flush())
            .await
            .map_err(|_| unsettled("the queues had not emptied"))??;
        sleep(PAUSE).await;
        Ok(())
    }

    /// Waits until the count is zero, or has stopped falling.
    async fn wait_for_zero(
        &self,
        mut count: impl FnMut() -> Result<u64, RunError>,
    ) -> Result<(), RunError> {
        let links = self.scenario.links.iter();
        let rates = links.filter_map(|link| link.bandwidth_bits_per_second);
        let message_s = rates.map(|rate| MESSAGE_BITS / rate.max(1) as f64);
        let message_s = message_s.fold(0.0, f64::max);
        let quiet_period = QUIET_PERIOD + 2 * self.latency() + Duration::from_secs_f64(message_s);
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        // The wait is counted in polls, not in time, so that a stall of the machine does not end it
        // early.
        let (mut least, mut waited) = (u64::MAX, Duration::ZERO);
        while waited < quiet_period && Instant::now() < deadline {
            match count()? {
                0 => break,
                fewer if fewer < least => (least, waited) = (fewer, Duration::ZERO),
                _ => waited += POLL_INTERVAL,
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// Returns an upper bound on the latency of any path to the root, whichever nodes have moved.
    fn latency(&self) -> Duration {
        let links = self.scenario.links.iter();
        let mut each: Vec<_> = links.map(|link| link.latency + link.jitter).collect();
        each.sort_unstable();
        each.iter().rev().take(self.depth).sum()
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
