//! One run on the real clock: starts a variant's tree, plays the workload and the timed events, and waits until the
//! tree has settled.

mod central;
mod conditions;
mod deliveries;
mod deployment;
mod events_file;
mod feeder;
mod member;
mod observations;
mod punctuality;
mod raises;
mod session;
mod settling;
mod usage;

use std::time::Duration;

use deployment::Deployment;
use feeder::FeederResult;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use leafward_engine::Time;
use leafward_manifest::ValidScenario;
use observations::SharedObservations;
use punctuality::Punctuality;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::emulator::{StallMeter, now_ns};
use crate::outcome::Outcome;
use crate::progress::Stage;
use crate::run_plan::RunPlan;
use crate::testbed::Testbed;
use crate::{RunError, timeline, units, workload};

pub use central::CentralEvaluation;
pub use events_file::EventsFile;
pub use observations::Observations;
pub use settling::{Goal, Since};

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
/// The chance that a message is lost so often in a row that the run does not wait for it.
const OVERLOOKED_CHANCE: f64 = 1e-6;
/// The workload begins this long after the agents are told when it does, and later in a large tree.
const NOTICE: Duration = Duration::from_millis(20);
const NOTICE_PER_NODE: Duration = Duration::from_millis(2);
const STALL_INTERVAL: Duration = Duration::from_millis(2);

struct Run<'a> {
    plan: &'a RunPlan<'a>,
    scenario: &'a ValidScenario,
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
    let tree = Deployment::start(&plan, testbed, &shared).await?;
    let run = Run {
        plan: &plan,
        scenario: plan.scenario,
        on_stage,
    };
    run.observe(tree, &shared).await
}

impl Run<'_> {
    async fn observe(
        &self,
        tree: Deployment<'_, impl Testbed>,
        shared: &SharedObservations,
    ) -> Result<Outcome, RunError> {
        let rules_started = now();
        self.settle(&tree, shared).await?;
        self.wait_for_zero(|| Ok(shared.lock().deliveries.undelivered_count()))
            .await?;
        let (start, start_ns, stalls) = self.announce_start(&tree).await?;

        (self.on_stage)(Stage::Running);
        shared.lock().start(start_ns);
        let end = start + self.scenario.duration;
        let (fed, punctuality) = self.play(&tree, start, start_ns).await?;
        let lag = fed.iter().map(|fed| fed.lag).max().unwrap_or_default();

        (self.on_stage)(Stage::Settling);
        match self.settle(&tree, shared).await {
            Err(RunError::Unsettled(cause)) => shared.lock().warn(format!(
                "{cause}, and what was still on its way counts as lost"
            )),
            outcome => outcome?,
        }
        // A reading may have been delayed for as long as the tree took to settle, and by an outage.
        let slack = LAG_MAX + lag + end.elapsed() + timeline::longest_outage(self.scenario);
        let counts: Vec<usize> = fed.iter().map(|fed| fed.step_count).collect();
        let (layout, schedules) = (self.plan.layout.clone(), self.plan.schedules.to_vec());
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
        let ended = now();
        let usage = tree.finish().await?;

        let mut observations = shared.lock();
        usage.report(&stalls, &mut observations);
        for warning in punctuality.warnings(self.scenario) {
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
        Ok(Outcome {
            has_kept_pace,
            happened_ns: punctuality.happened_ns(self.scenario),
            ..observations.finish(&mut central, ended)?
        })
    }

    /// Chooses when the workload begins, tells the agents which period to measure, and waits until
    /// then. Returns that time on the monotonic and on the steady clock.
    async fn announce_start(
        &self,
        tree: &Deployment<'_, impl Testbed>,
    ) -> Result<(Instant, i64, StallMeter), RunError> {
        let node_count = self.plan.layout.topology().nodes.len() as u32;
        let mut notice = NOTICE + NOTICE_PER_NODE * node_count;
        loop {
            let (start, start_ns) = (Instant::now() + notice, now_ns() + notice.as_nanos() as i64);
            let after = |length: Duration| start_ns + length.as_nanos() as i64;
            let period_ns = after(self.scenario.warmup)..after(self.scenario.duration);
            tree.measure(period_ns.clone()).await?;
            let lateness = start.elapsed();
            if lateness.is_zero() || notice > SETTLE_TIMEOUT {
                let stalls = StallMeter::start(STALL_INTERVAL, period_ns);
                let stalls = stalls.map_err(|error| RunError::Testbed(error.into()))?;
                sleep_until(start).await;
                return Ok((start, start_ns, stalls));
            }
            notice = 2 * (notice + lateness);
        }
    }

    /// Plays the workload and the timed events. Returns how much of each schedule was sent, and when
    /// the events happened.
    async fn play(
        &self,
        tree: &Deployment<'_, impl Testbed>,
        start: Instant,
        start_ns: i64,
    ) -> Result<(Vec<FeederResult>, Punctuality), RunError> {
        let mut feeders = JoinSet::new();
        for (index, schedule) in self.plan.schedules.iter().enumerate() {
            let target = tree.target(&schedule.node);
            let feeding = feeder::feed(schedule.clone(), start, start_ns, target);
            feeders.spawn(async move { (index, feeding.await) });
        }
        let punctuality = self.make_changes(tree, start).await?;
        tree.dismiss_absent_feeders();
        sleep_until(start + self.scenario.duration).await;
        let mut all = feeders.join_all().await;
        all.sort_by_key(|(index, _)| *index);
        for (index, fed) in &mut all {
            if let Some(cause) = fed.failure.take() {
                let node = self.plan.schedules[*index].node.clone();
                return Err(RunError::Agent { node, cause });
            }
        }
        Ok((all.into_iter().map(|(_, fed)| fed).collect(), punctuality))
    }

    /// Begins each change at its planned time, whether or not the earlier ones are done.
    async fn make_changes(
        &self,
        tree: &Deployment<'_, impl Testbed>,
        start: Instant,
    ) -> Result<Punctuality, RunError> {
        let mut changes = timeline::changes(self.scenario).into_iter();
        let (mut next, mut under_way) = (changes.next(), FuturesUnordered::new());
        let mut punctuality = Punctuality::default();
        loop {
            let due = next.as_ref().map(|change| start + change.at);
            tokio::select! {
                biased;
                () = sleep_until(due.unwrap_or(start)), if due.is_some() => {
                    if let Some(change) = std::mem::replace(&mut next, changes.next()) {
                        let event = change.event;
                        under_way.push(tree.apply(change).map_ok(move |took| (event, took)));
                    }
                }
                Some(outcome) = under_way.next() => {
                    let (event, took) = outcome?;
                    punctuality.record(event, took.start - start..took.end - start);
                }
                else => return Ok(punctuality),
            }
        }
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
        let quiet_period = QUIET_PERIOD
            + 2 * self.latency()
            + Duration::from_secs_f64(message_s)
            + self.retransmissions();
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

    /// Returns a delay that the retransmissions of one message very seldom exceed.
    fn retransmissions(&self) -> Duration {
        let lossy = self.scenario.links.iter().filter(|link| link.loss > 0.0);
        let delays = lossy.map(|link| {
            let loss_count = OVERLOOKED_CHANCE.log(link.loss).floor();
            (crate::loss::TIMEOUT_MARGIN + 2 * link.latency).mul_f64(loss_count.exp2() - 1.0)
        });
        delays.max().unwrap_or_default()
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
