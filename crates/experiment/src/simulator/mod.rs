//! Runs a Scenario in virtual time: the agents' own `Node`s, over simulated links and processors.
//!
//! Nothing here reads a clock, starts a thread or draws an unseeded number, so a run always gives
//! the same result. The order of things that happen at one instant is fixed too.

mod agenda;
mod agent;
mod application;
mod disk;
mod host;
mod inbox;
mod network;
mod spans;
mod tree;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use leafward_engine::Time;
use leafward_manifest::ValidScenario;
use tree::Tree;

use crate::outcome::Outcome;
use crate::run::{CentralEvaluation, Observations};
use crate::run_plan::RunPlan;
use crate::timeline::{self, TimedChange};
use crate::workload::{Step, Steps};
use crate::{RunError, units, workload};

/// The rules start at 2026-01-01T00:00:00Z, and the workload at a whole second after that.
const EPOCH_NS: i64 = 1_767_225_600 * SECOND_NS;
const SECOND_NS: i64 = 1_000_000_000;
/// How often a tree that is not yet quiet is asked whether its rules are in place.
const POLL_INTERVAL_NS: i64 = SECOND_NS / 10;
/// After the workload, the queues get an hour and this many times its duration to empty.
const DRAIN_FACTOR: u32 = 100;
const DRAIN_MARGIN: Duration = Duration::from_secs(3600);
/// A node's sensors stop sending once this many steps wait for it.
const WAITING_MAX_STEPS: u64 = 100_000;

fn nanoseconds(length: Duration) -> i64 {
    length.as_nanos().try_into().unwrap_or(i64::MAX)
}

fn time_of(ns: i64) -> Time {
    Time::from_micros(ns / 1000)
}

/// Performs one run on this thread. It fails soon after `is_cancelled` is set.
pub fn run(mut plan: RunPlan<'_>, is_cancelled: &AtomicBool) -> Result<Outcome, RunError> {
    let observations = Observations::new(&mut plan);
    let mut run = Run {
        tree: Tree::start(&plan, observations, EPOCH_NS),
        plan: &plan,
        is_cancelled,
    };
    let drain_limit = DRAIN_MARGIN + plan.scenario.duration * DRAIN_FACTOR;
    run.settle(drain_limit, Some(ValidScenario::SETTLE_TIMEOUT))?;
    let start_ns = (run.tree.now_ns() / SECOND_NS + 1) * SECOND_NS;
    run.advance(start_ns)?;
    run.tree.begin_workload();
    let sent_counts = run.play(start_ns)?;
    match run.settle(drain_limit, None) {
        Err(RunError::Unsettled(cause)) => run.tree.observations().warn(format!(
            "{cause}, and what was still on its way counts as lost"
        )),
        outcome => outcome?,
    }

    let end_ns = run.tree.now_ns();
    let mut observations = run.tree.finish();
    let drain = Duration::from_nanos((end_ns - start_ns) as u64) - plan.scenario.duration;
    let slack = Duration::from_secs(1) + drain + timeline::longest_outage(plan.scenario);
    let sent = plan.schedules.iter().zip(sent_counts);
    let steps = workload::merge(sent.map(|(all, count)| all.steps().take(count)).collect());
    let mut central = CentralEvaluation::evaluate(
        plan.scenario,
        plan.layout.clone(),
        steps.take_while(|_| !is_cancelled.load(Ordering::Relaxed)),
        time_of(EPOCH_NS),
        time_of(start_ns)..time_of(end_ns),
        slack,
    );
    check(is_cancelled)?;
    observations.finish(&mut central, time_of(end_ns))
}

fn check(is_cancelled: &AtomicBool) -> Result<(), RunError> {
    if is_cancelled.load(Ordering::Relaxed) {
        return Err(RunError::Cancelled);
    }
    Ok(())
}

struct Run<'a> {
    tree: Tree,
    plan: &'a RunPlan<'a>,
    is_cancelled: &'a AtomicBool,
}

/// What a Scenario does to the tree, apart from sending readings.
enum Cue {
    WarmedUp,
    Change(TimedChange),
    End,
}

impl Run<'_> {
    /// Lets everything happen that is due before `until_ns`.
    fn advance(&mut self, until_ns: i64) -> Result<(), RunError> {
        while self.tree.take_turn_before(until_ns) {
            check(self.is_cancelled)?;
        }
        self.tree.skip_to(until_ns);
        Ok(())
    }

    /// Runs until the rules are in place and nothing is on its way. Rules on the clock can keep a
    /// tree busy for ever, so with `patience` it is enough that they have been in place for so long.
    fn settle(&mut self, limit: Duration, patience: Option<Duration>) -> Result<(), RunError> {
        let deadline_ns = self.tree.now_ns().saturating_add(nanoseconds(limit));
        let mut unsettled_ns = self.tree.now_ns();
        loop {
            let until_ns = self.tree.now_ns() + POLL_INTERVAL_NS;
            while !self.tree.is_quiet() && self.tree.take_turn_before(until_ns) {
                check(self.is_cancelled)?;
            }
            let (is_settled, now_ns) = (self.tree.is_settled(), self.tree.now_ns());
            if !is_settled {
                unsettled_ns = now_ns;
            }
            let is_enough = |length| now_ns - unsettled_ns > nanoseconds(length);
            if is_settled && (self.tree.is_quiet() || patience.is_some_and(is_enough)) {
                return Ok(());
            }
            if now_ns >= deadline_ns {
                let what = [
                    "the rules had not been placed",
                    "the queues had not emptied",
                ];
                let (what, limit) = (what[usize::from(is_settled)], units::exact_duration(limit));
                return Err(RunError::Unsettled(format!(
                    "{what} after {limit} of virtual time"
                )));
            }
            self.advance(until_ns)?;
        }
    }

    /// Plays the workload and the timed events. Returns how many steps of each schedule were sent.
    fn play(&mut self, start_ns: i64) -> Result<Vec<usize>, RunError> {
        let (scenario, schedules) = (self.plan.scenario, self.plan.schedules);
        let changes = timeline::changes(scenario).into_iter();
        let mut cues = vec![(scenario.warmup, Cue::WarmedUp)];
        cues.extend(changes.map(|change| (change.at, Cue::Change(change))));
        cues.push((scenario.duration, Cue::End));
        cues.sort_by_key(|(at, _)| *at);

        let homes: Vec<_> = schedules
            .iter()
            .map(|one| self.tree.index_of(&one.node))
            .collect();
        let sources: Vec<Steps<'_>> = schedules.iter().map(|one| one.steps()).collect();
        let mut steps = workload::merge_numbered(sources).peekable();
        let (mut sent_counts, mut is_stopped) = (vec![0; homes.len()], vec![false; homes.len()]);
        for (at, cue) in cues {
            while let Some((number, step)) = steps.next_if(|(_, step): &(_, Step)| step.due < at) {
                self.advance(start_ns + nanoseconds(step.due))?;
                is_stopped[number] |= self.tree.waiting_count(homes[number]) >= WAITING_MAX_STEPS;
                if !is_stopped[number] {
                    sent_counts[number] += 1;
                    self.tree.send_readings(homes[number], step.readings);
                }
            }
            self.advance(start_ns + nanoseconds(at))?;
            match cue {
                Cue::WarmedUp => self.tree.reset_usage(),
                Cue::Change(change) => self.tree.apply(&change, &scenario.events[change.event]),
                Cue::End => self.tree.record_usage(scenario.duration - scenario.warmup),
            }
        }

        let observations = self.tree.observations();
        for (index, event) in scenario.events.iter().enumerate() {
            let period = timeline::period(event, scenario.duration);
            let period = nanoseconds(period.start) as u64..nanoseconds(period.end) as u64;
            observations.outcome.happened_ns.insert(index, period);
        }
        observations.outcome.has_kept_pace = !is_stopped.contains(&true);
        for (schedule, _) in schedules
            .iter()
            .zip(is_stopped)
            .filter(|(_, is_stopped)| *is_stopped)
        {
            observations.warn(format!(
                "the workload's pace was not kept: {} steps waited for node {}, so its later readings were never sent",
                units::count(WAITING_MAX_STEPS),
                schedule.node
            ));
        }
        Ok(sent_counts)
    }
}
