//! One run: starts a variant's tree, plays the workload and the timed events, and waits until the
//! tree has settled.

mod central;
mod deliveries;
mod deployment;
mod events_file;
mod feeder;
mod observations;
mod raises;
mod session;
mod settling;

use std::sync::Arc;
use std::time::Duration;

use deployment::Deployment;
use feeder::FeederResult;
use leafward_engine::Time;
use leafward_manifest::ValidScenario;
use observations::SharedObservations;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::emulator::now_ns;
use crate::outcome::Outcome;
use crate::progress::Stage;
use crate::run_plan::RunPlan;
use crate::testbed::{RunSpec, Testbed};
use crate::workload::{self, Schedule};
use crate::{RunError, timeline, units};

pub use central::CentralEvaluation;
pub use events_file::EventsFile;
pub use observations::Observations;
pub use settling::Goal;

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

struct Run<'a> {
    scenario: &'a ValidScenario,
    layout: leafward_manifest::scenario::Layout,
    schedules: &'a [Arc<Schedule>],
    on_stage: &'a (dyn Fn(Stage) + Sync),
}

fn now() -> Time {
    Time::from_micros(now_ns() / 1000)
}

/// Performs one run on the real clock. The caller must stop the testbed.
pub async fn perform(
    mut plan: RunPlan<'_>,
    testbed: &impl Testbed,
    on_stage: &(dyn Fn(Stage) + Sync),
) -> Result<Outcome, RunError> {
    let shared = SharedObservations::new(Observations::new(&mut plan));
    let spec = RunSpec {
        variant: plan.variant.to_owned(),
        repeat: plan.repeat,
        topology: plan.layout.topology().clone(),
        rules: plan.layout.rules().to_vec(),
    };
    let mut tree =
        Deployment::start(plan.scenario, spec, testbed, &shared, plan.trace_ratio).await?;
    let run = Run {
        scenario: plan.scenario,
        layout: plan.layout,
        schedules: plan.schedules,
        on_stage,
    };
    run.observe(&mut tree, &shared).await
}

impl Run<'_> {
    async fn observe(
        &self,
        tree: &mut Deployment<'_, impl Testbed>,
        shared: &SharedObservations,
    ) -> Result<Outcome, RunError> {
        let rules_started = now();
        self.settle(tree, shared).await?;
        self.wait_for_zero(|| Ok(shared.lock().deliveries.undelivered_count()))
            .await?;
        tree.count_bytes(None).await?;
        tree.uplink_bytes = 0;

        (self.on_stage)(Stage::Running);
        let (start, start_ns) = (Instant::now(), now_ns());
        shared.lock().start(start_ns);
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
        let slack = LAG_MAX + lag + end.elapsed() + timeline::longest_outage(self.scenario);
        let counts: Vec<usize> = fed.iter().map(|fed| fed.step_count).collect();
        let (layout, schedules) = (self.layout.clone(), self.schedules.to_vec());
        let (scenario, workload) = (
            self.scenario.clone(),
            Time::from_micros(start_ns / 1000)..now(),
        );
        let evaluation = tokio::task::spawn_blocking(move || {
            let sent = schedules.iter().zip(counts);
            let steps = workload::merge(sent.map(|(all, count)| all.steps().take(count)).collect());
            CentralEvaluation::evaluate(&scenario, layout, steps, rules_started, workload, slack)
        });
        let mut central = evaluation.await?;
        let count_lost = || {
            let raised = shared.lock().deliveries.raised();
            Ok(central.count_differences(&raised, now())
                + shared.lock().deliveries.undelivered_count())
        };
        self.wait_for_zero(count_lost).await?;
        tree.count_bytes(None).await?;
        let ended = now();
        tree.close_sessions().await;

        let mut observations = shared.lock();
        let is_complete = fed.iter().all(|fed| fed.is_complete);
        let has_kept_pace = is_complete && lag <= LAG_MAX;
        if !has_kept_pace {
            observations.warn(format!(
                "the workload's pace was not kept: readings were up to {} late, which counts as idle{}",
                units::delay(lag.as_secs_f64() * 1000.0),
                if is_complete { "" } else { ", and the last ones were never sent" },
            ));
        }
        let members = tree.roster.members.values();
        Ok(Outcome {
            has_kept_pace,
            uplink_bytes: tree.uplink_bytes,
            machines: members.map(|member| member.machine.clone()).collect(),
            ..observations.finish(&mut central, ended)?
        })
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
        each.iter()
            .rev()
            .take(leafward_api::limits::TREE_LEVELS_MAX)
            .sum()
    }
}
