//! One run: a variant's tree from its start, through the workload, until all is settled.

mod central;
mod events_file;
mod feeder;
mod ledger;
mod session;
mod settling;
mod tally;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use central::Central;
use feeder::{Fed, Period};
use leafward_engine::Time;
use leafward_manifest::ValidScenario;
use leafward_node_agent::experiment::now_ns;
use leafward_protocol::Report;
use leafward_trace::Span;
use tally::SharedTally;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tree::LiveTree;

use crate::progress::Stage;
use crate::sample::Samples;
use crate::testbed::{Layout, Machine, Testbed};
use crate::workload::{self, Digest, Schedule};
use crate::{RunError, timeline, units};

pub use events_file::EventsFile;

/// For the rules to find their nodes, and as long again for the queues to empty.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);
/// What is still missing after so long without any arrival is lost, slow links aside.
const PATIENCE: Duration = Duration::from_secs(3);
/// For word of the last events to reach the runner.
const PAUSE: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// An agent that is further behind than this has not kept the workload's pace.
const LAG_MAX: Duration = Duration::from_secs(1);
/// A generous size for a message, to judge how long one takes over a thin link.
const MESSAGE_BITS: f64 = 16_000.0;

/// The most that a run adds to its workload's duration: three waits before it, and four after.
pub const OVERHEAD_MAX: Duration = SETTLE_TIMEOUT
    .saturating_mul(6)
    .saturating_add(feeder::OVERTIME_MAX);

pub struct Run<'a> {
    pub scenario: &'a ValidScenario,
    pub schedules: &'a [Arc<Schedule>],
    pub events_path: Option<&'a Path>,
    pub trace_ratio: f64,
    pub spans_max: usize,
    /// The most links between a node and the root.
    pub depth: usize,
    pub on_stage: &'a (dyn Fn(Stage) + Sync),
}

#[derive(Default)]
pub struct Outcome {
    pub event_count: u64,
    pub sample_count: u64,
    pub undelivered_count: u64,
    pub differing_count: u64,
    pub uplink_bytes: u64,
    pub readings: Digest,
    pub has_kept_pace: bool,
    /// By the timed event's index.
    pub settled_ns: BTreeMap<usize, u64>,
    /// Where the rules ran when the workload began.
    pub placement: Report,
    pub machines: BTreeSet<Machine>,
    pub spans: Vec<Span>,
    pub started_ns: i64,
    pub warnings: Vec<String>,
}

fn now() -> Time {
    Time::from_micros(now_ns() / 1000)
}

impl Run<'_> {
    /// Adds to `samples`. The caller stops the testbed.
    pub async fn perform(
        &self,
        layout: Layout,
        testbed: &impl Testbed,
        samples: &mut Samples,
    ) -> Result<Outcome, RunError> {
        let shared = SharedTally::default();
        {
            let mut tally = shared.lock();
            tally.samples = std::mem::take(samples);
            tally.repeat = layout.repeat;
            tally.spans_max = self.spans_max;
            if let Some(path) = self.events_path {
                let file = EventsFile::append(path, &layout);
                tally.events_file = Some(file.map_err(RunError::writing(path))?);
            }
        }
        let mut tree =
            LiveTree::start(self.scenario, layout, testbed, &shared, self.trace_ratio).await?;
        let outcome = self.observe(&mut tree, &shared).await?;

        let mut tally = shared.lock();
        if let Some(path) = self.events_path {
            tally.close_events_file().map_err(RunError::writing(path))?;
        }
        if tally.dropped_span_count > 0 {
            let spans = units::counted(tally.dropped_span_count, "span");
            tally.warn(format!("the trace lacks {spans}, as they came too fast"));
        }
        *samples = std::mem::take(&mut tally.samples);
        Ok(Outcome {
            event_count: tally.event_count,
            sample_count: tally.sample_count,
            undelivered_count: tally.ledger.undelivered_count(),
            uplink_bytes: tree.uplink_bytes,
            settled_ns: tally.settler.finish(),
            machines: tree
                .roster
                .members
                .values()
                .map(|member| member.machine.clone())
                .collect(),
            spans: std::mem::take(&mut tally.spans),
            warnings: std::mem::take(&mut tally.warnings),
            ..outcome
        })
    }

    async fn observe(
        &self,
        tree: &mut LiveTree<'_, impl Testbed>,
        tally: &SharedTally,
    ) -> Result<Outcome, RunError> {
        let rules_started = now();
        self.settle(tree, tally).await?;
        self.await_none(|| Ok(tally.lock().ledger.undelivered_count()))
            .await?;
        let placement = tally.lock().settler.report().cloned().unwrap_or_default();
        tree.count_bytes(None).await?;
        tree.uplink_bytes = 0;

        (self.on_stage)(Stage::Running);
        let (start, start_ns) = (Instant::now(), now_ns());
        tally.lock().started_ns = Some(start_ns);
        let end = start + self.scenario.duration;
        let fed = self
            .play(
                tree,
                Period {
                    start,
                    start_ns,
                    end,
                },
            )
            .await?;
        let lag = fed.iter().map(|fed| fed.lag).max().unwrap_or_default();

        (self.on_stage)(Stage::Settling);
        match self.settle(tree, tally).await {
            Err(RunError::Unsettled(cause)) => tally.lock().warn(format!(
                "{cause}, and what was still on its way counts as lost"
            )),
            outcome => outcome?,
        }
        // A reading can have waited as long as it took to settle, or for an outage.
        let outages = self
            .scenario
            .events
            .iter()
            .filter(|event| timeline::holds_up_readings(&event.action))
            .map(|event| timeline::period(event, self.scenario.duration));
        let outage = outages.map(|period| period.end - period.start).max();
        let slack = LAG_MAX + lag + end.elapsed() + outage.unwrap_or_default();
        let counts: Vec<usize> = fed.iter().map(|fed| fed.step_count).collect();
        let (layout, schedules) = (tree.layout.clone(), self.schedules.to_vec());
        let workload = Time::from_micros(start_ns / 1000)..now();
        let evaluation = tokio::task::spawn_blocking(move || {
            let mut readings = Digest::default();
            let sent = schedules.iter().zip(counts);
            let steps = workload::merge(sent.map(|(all, count)| all.steps().take(count)).collect());
            let steps = steps.inspect(|step| readings.add(step));
            let central = Central::evaluate(&layout, steps, rules_started, workload, slack);
            central.map(|central| (central, readings))
        });
        let (mut central, readings) = evaluation.await??;
        let mut count_differences = || {
            let raised = tally.lock().ledger.raised();
            central.count_differences(&raised, now())
        };
        let count_lost = || Ok(count_differences()? + tally.lock().ledger.undelivered_count());
        self.await_none(count_lost).await?;
        let differing_count = count_differences()?;
        tree.count_bytes(None).await?;
        tree.close_sessions().await;

        let mut tally = tally.lock();
        let complaints = tally.settler.report().map(complaints);
        complaints
            .into_iter()
            .flatten()
            .for_each(|warning| tally.warn(warning));
        let is_whole = fed.iter().all(|fed| fed.is_whole);
        let has_kept_pace = is_whole && lag <= LAG_MAX;
        if !has_kept_pace {
            tally.warn(format!(
                "the workload's pace was not kept: readings were up to {} late, which counts as idle{}",
                units::delay(lag.as_secs_f64() * 1000.0),
                if is_whole { "" } else { ", and the last ones were never sent" },
            ));
        }
        Ok(Outcome {
            differing_count,
            readings,
            has_kept_pace,
            placement,
            started_ns: start_ns,
            ..Outcome::default()
        })
    }

    /// The workload and the timed events. Gives what was sent of each schedule.
    async fn play(
        &self,
        tree: &mut LiveTree<'_, impl Testbed>,
        period: Period,
    ) -> Result<Vec<Fed>, RunError> {
        let mut feeders = JoinSet::new();
        for (index, schedule) in self.schedules.iter().enumerate() {
            let feeding = feeder::feed(schedule.clone(), period, tree.inlet(&schedule.node));
            feeders.spawn(async move { (index, feeding.await) });
        }
        for cue in timeline::cues(self.scenario) {
            sleep_until(period.start + cue.at).await;
            tree.make(&cue).await?;
        }
        sleep_until(period.end).await;
        let mut all = feeders.join_all().await;
        all.sort_by_key(|(index, _)| *index);
        let checked = all
            .into_iter()
            .map(|(index, mut fed)| match fed.fault.take() {
                Some(cause) => Err(RunError::Agent {
                    node: self.schedules[index].node.clone(),
                    cause,
                }),
                None => Ok(fed),
            });
        checked.collect()
    }

    /// Waits until the rules are in place, and all that was queued has reached the root.
    async fn settle(
        &self,
        tree: &LiveTree<'_, impl Testbed>,
        tally: &SharedTally,
    ) -> Result<(), RunError> {
        let unsettled =
            |what| RunError::Unsettled(format!("{what} after {} s", SETTLE_TIMEOUT.as_secs()));
        let placed = async {
            // The root may not have heard of the last change yet.
            sleep(self.latency()).await;
            while !tally.lock().settler.is_settled() {
                sleep(POLL_INTERVAL).await;
            }
        };
        timeout(SETTLE_TIMEOUT, placed)
            .await
            .map_err(|_| unsettled("the rules had not found their nodes"))?;
        timeout(SETTLE_TIMEOUT, tree.flush())
            .await
            .map_err(|_| unsettled("the queues had not emptied"))??;
        sleep(PAUSE).await;
        Ok(())
    }

    /// Waits until the count is zero, or has ceased to fall.
    async fn await_none(
        &self,
        mut count: impl FnMut() -> Result<u64, RunError>,
    ) -> Result<(), RunError> {
        let thinnest = self
            .scenario
            .links
            .iter()
            .filter_map(|link| link.bandwidth_bits_per_second);
        let message_s = thinnest
            .min()
            .map_or(0.0, |rate| MESSAGE_BITS / rate.max(1) as f64);
        let patience = PATIENCE + 2 * self.latency() + Duration::from_secs_f64(message_s);
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        // In polls and not in time, so that a machine that stalls loses nothing by it.
        let (mut least, mut waited) = (u64::MAX, Duration::ZERO);
        while waited < patience && Instant::now() < deadline {
            match count()? {
                0 => break,
                fewer if fewer < least => (least, waited) = (fewer, Duration::ZERO),
                _ => waited += POLL_INTERVAL,
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// At least that of any path up the tree, whatever has moved.
    fn latency(&self) -> Duration {
        let mut each: Vec<_> = self
            .scenario
            .links
            .iter()
            .map(|link| link.latency + link.jitter)
            .collect();
        each.sort_unstable();
        each.iter().rev().take(self.depth).sum()
    }
}

/// What makes the tree conclude less than its rules say.
fn complaints(report: &Report) -> Vec<String> {
    let mut complaints = Vec::new();
    for rule in report.rules.iter().flatten() {
        complaints.extend(match &rule.refusal {
            Some(refusal) => Some(format!("rule {} is refused: {refusal}", rule.name)),
            None if rule.group_count == 0 => Some(format!(
                "nothing in the topology can match rule {}",
                rule.name
            )),
            None => None,
        });
    }
    for node in &report.nodes {
        complaints.extend(node.rules.iter().filter_map(|rule| {
            let fault = rule.fault.as_ref()?;
            Some(format!(
                "rule {} has stopped on node {}: {fault}",
                rule.name, node.name
            ))
        }));
    }
    complaints
}
