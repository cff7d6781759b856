//! Runs one rule on one node: sensor inputs feed an evaluator, which feeds the conclusion tracker.

mod after;
mod backlog;
mod composer;
mod conditions;
mod entry;
mod error_log;
mod evaluator;
mod full;
mod health;
mod index;
mod input;
mod job;
mod judge;
mod lifecycle;
mod net_changes;
mod outputs;
mod presence;
mod runner;
mod setup;
mod tracker;
mod view;

use std::sync::Arc;
use std::time::Duration;

use leafward_sparql::contain;

use composer::Composer;
pub(crate) use entry::Origin;
pub use error_log::ExpressionTrouble;
pub(crate) use evaluator::describe_lack_of_memory;
use evaluator::{Evaluator, Failure};
use health::LAG_MAX;
pub use health::RuleTrouble;
pub(crate) use health::{Health, RETRY_DELAY_MAX, RunState};
use input::SensorInput;
pub use job::Job;
use outputs::Outputs;
use presence::{Inputs, Presence};
use runner::Runner;
use setup::Setup;
use tracker::Tracker;
use view::{Note, Outcome, Port, View};

use crate::budget::{Budget, Quota};
use crate::time::earliest;
use crate::timers::TimerQueue;
use crate::{
    Assignment, Conclusion, ConclusionChange, Context, Event, Reading, Reason, Rule, Sensor, Time,
    Value,
};

pub(crate) struct RuleInstance {
    pub context: Arc<Context>,
    runner: Runner,
    health: Health,
    /// The longest pause before the rule is tried again.
    retry_delay_max: Duration,
    inputs: Vec<SensorInput>,
    /// The memory of the inputs' windows.
    window_bytes: usize,
    /// The timers for the expiry of readings, by input. A timer may fire early, because a new
    /// reading postpones the expiry without rescheduling.
    expiries: TimerQueue,
    /// The patterns that other rules' conclusions can match.
    derived_patterns: Vec<Port>,
    tracker: Tracker,
    /// If the rule gives readings, this takes its solutions in place of the tracker.
    outputs: Option<Box<Outputs>>,
    has_stepped: bool,
}

/// A raised conclusion of another rule.
#[derive(Clone, PartialEq)]
pub(crate) struct Fact {
    pub conclusion: Arc<Conclusion>,
    /// False while its node is unreachable. Only a last-known view has it then.
    pub is_visible: bool,
}

/// What a run of a rule starts with, besides the rule.
pub(crate) struct Start {
    pub node: Arc<str>,
    pub now: Time,
    pub budget: Budget,
    pub health: Health,
    pub retry_delay_max: Duration,
}

impl RuleInstance {
    /// `rule` must be the parsed form of the assignment's rule.
    pub fn new(rule: Rule, assignment: Assignment, context: Arc<Context>, start: Start) -> Self {
        let (rule, mut health) = (Arc::new(rule), start.health);
        let setup = contain(|| Setup::new(&rule, &assignment, &context)).unwrap_or_else(|panic| {
            health.stop(panic.to_string(), 0, start.retry_delay_max, start.now);
            Setup::default()
        });
        let Setup {
            queries,
            inputs,
            derived_patterns,
            deferred_binds,
        } = setup;
        let runner = Evaluator::new(queries, start.budget).map_or(Runner::Stopped, Runner::Current);
        let composer = Composer::new(
            &rule,
            &assignment,
            deferred_binds,
            context.clone(),
            start.node,
        );
        let of_body = inputs.iter().filter(|input| input.presence().is_some());
        let sensors = Inputs::new(of_body.map(|input| input.sensor.name.clone()));
        let outputs = rule
            .output
            .as_ref()
            .map(|output| Outputs::new(output, &assignment, &sensors));
        RuleInstance {
            outputs: outputs.map(Box::new),
            has_stepped: false,
            tracker: Tracker::new(&rule, assignment, composer, sensors),
            context,
            runner,
            health,
            retry_delay_max: start.retry_delay_max,
            inputs,
            window_bytes: 0,
            expiries: TimerQueue::default(),
            derived_patterns,
        }
    }

    pub fn assignment(&self) -> &Assignment {
        &self.tracker.assignment
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Returns the sensor of each input, in order. Each view has an input of its own for a sensor.
    pub fn sensor_names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.inputs.iter().map(|input| &input.sensor.name)
    }

    /// Returns whether the instance needs a step because of the reading.
    pub fn push_reading(&mut self, input: usize, time: Time, value: &Value, now: Time) -> bool {
        if matches!(self.runner, Runner::Stopped) {
            return false;
        }
        let wakers = |input: &SensorInput| (input.timer, input.presence());
        let before = wakers(&self.inputs[input]);
        let has_changed = self.change_input(input, |one, to| one.push(time, value, now, to));
        has_changed || wakers(&self.inputs[input]) != before
    }

    /// As `push_reading`, for a reading that a rule which was behind has computed for its time.
    pub fn push_late_reading(
        &mut self,
        input: usize,
        time: Time,
        value: &Value,
        now: Time,
    ) -> bool {
        self.backdated(Some(time.min(now)), |it| {
            it.push_reading(input, time, value, now)
        })
    }

    /// If the instance is behind, it sees the input that `give` gives it as of `since`.
    pub fn backdated<T>(&mut self, since: Option<Time>, give: impl FnOnce(&mut Self) -> T) -> T {
        let backdate = |runner: &mut Runner, since| {
            if let Some(backlog) = runner.backlog_mut() {
                backlog.backdate(since);
            }
        };
        backdate(&mut self.runner, since);
        let outcome = give(self);
        backdate(&mut self.runner, None);
        outcome
    }

    pub fn withdraw(&mut self, input: usize) {
        self.change_input(input, SensorInput::withdraw);
    }

    /// Keeps the input's timer, its presence and the count of memory in step with a change of the input.
    fn change_input<T>(
        &mut self,
        index: usize,
        change: impl FnOnce(&mut SensorInput, &mut Runner) -> T,
    ) -> T {
        let input = &mut self.inputs[index];
        let (before, length_before) = (input.presence(), input.window_length());
        self.window_bytes -= input.window_bytes();
        let outcome = change(input, &mut self.runner);
        // A window outlasts a shorter `maxAge`, and what leaves it then is missing data too.
        let is_draining = |now| now == Presence::Expired && input.window_length() < length_before;
        let is_news = |now: &Presence| Some(*now) != before || is_draining(*now);
        if let Some(presence) = input.presence().filter(is_news) {
            self.runner.note(Note::Sensor(index, presence), None);
        }
        self.window_bytes += input.window_bytes();
        if let Some(expiry) = input.next_expiry() {
            self.expiries.schedule(index, &mut input.timer, expiry);
        }
        outcome
    }

    /// Replaces what the rule sees of one conclusion of another rule. `late_since` is the time of
    /// the event, if that rule was behind.
    pub fn replace_fact(
        &mut self,
        old: Option<&Fact>,
        new: Option<&Fact>,
        late_since: Option<Time>,
    ) {
        let alarm = &self.tracker.assignment.rule.source.alarm;
        for &port in &self.derived_patterns {
            let view: View = port.0;
            let seen = |fact: &&Fact| fact.is_visible || view.is_last_known(alarm);
            for (fact, weight) in [(new.filter(seen), 1), (old.filter(seen), -1)] {
                for triple in fact.iter().flat_map(|fact| &fact.conclusion.triples) {
                    self.runner
                        .offer_late(port, &[triple.each_ref()], weight, late_since);
                }
            }
        }
        let is_unreachable = |fact: Option<&Fact>| fact.is_some_and(|fact| !fact.is_visible);
        if let Some(fact) = new
            .or(old)
            .filter(|_| is_unreachable(old) != is_unreachable(new))
        {
            self.runner.note(
                Note::Unreachable(fact.conclusion.clone(), is_unreachable(new)),
                late_since,
            );
        }
        if let Some(fact) = new.filter(|_| alarm.after.is_some()) {
            self.runner
                .note(Note::Raised(fact.conclusion.clone()), late_since);
        }
    }

    /// Takes another rule's raise or clear, after `replace_fact`. Returns whether it needs a step.
    pub fn take_event(&mut self, event: &Event, late_since: Option<Time>) -> bool {
        let is_needed = self.assignment().rule.source.alarm.after.is_some()
            || event
                .reason
                .is_some_and(|reason| reason != Reason::Recovered);
        if is_needed {
            self.runner
                .note(Note::Event(event.clone().into()), late_since);
        }
        is_needed
    }

    pub fn adopt(&mut self, conclusion: Arc<Conclusion>, origin: Origin) {
        self.tracker.adopt(conclusion, origin);
    }

    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        self.outputs.iter_mut().for_each(|own| own.shrink(&kept));
        self.tracker.shrink(kept)
    }

    pub fn has_outputs(&self) -> bool {
        self.outputs.is_some()
    }

    pub fn computed_sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.outputs.iter().flat_map(|own| own.sensors())
    }

    /// Returns the values and gaps that the steps have given the computed sensors, in order of time.
    pub fn take_computed(&mut self) -> Vec<Reading> {
        self.outputs
            .as_mut()
            .map_or(Vec::new(), |own| own.take_decided())
    }

    pub fn has_stepped(&self) -> bool {
        self.has_stepped
    }

    pub fn trouble(&self) -> Option<RuleTrouble> {
        let both = [
            self.health.trouble(),
            self.outputs.as_ref().and_then(|own| own.trouble()),
        ];
        both.into_iter()
            .flatten()
            .min_by_key(|trouble| !trouble.is_ongoing)
    }

    /// Returns whether the rule has begun or ceased to compute values that are no readings.
    pub fn review_outputs(&mut self) -> bool {
        self.outputs.as_mut().is_some_and(|own| own.take_news())
    }

    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.tracker.raised()
    }

    pub fn conclusions(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.tracker.conclusions()
    }

    /// Returns the raised and the pending conclusions. A pending one would tell more of a confined
    /// sensor than the rule's events do, so those are left out unless `shows_confined`.
    pub fn active(&self, shows_confined: bool) -> impl Iterator<Item = Arc<Conclusion>> {
        let is_open = |one: &Conclusion| {
            self.assignment()
                .group_of(one)
                .is_some_and(|it| !it.is_confined())
        };
        (self.tracker.active()).filter(move |one| one.is_raised || shows_confined || is_open(one))
    }

    /// Returns the sensors whose readings were withdrawn, because their node is unreachable.
    pub fn withdrawn_sensors(&self) -> impl Iterator<Item = &Arc<str>> {
        let withdrawn =
            (self.inputs.iter()).filter(|one| one.presence() == Some(Presence::Withdrawn));
        withdrawn.map(|input| &input.sensor.name)
    }

    /// Notes a failure of the rule's message in its health. Returns whether it is the first.
    pub fn review_message(&mut self) -> bool {
        let failure = self.tracker.composer.take_failure();
        failure.is_some_and(|cause| self.health.note_message_failure(cause))
    }

    /// Expires readings, evaluates the changes and appends the resulting events. The changes of
    /// conclusions are appended to `log`, if it is given. `held_from` is the time from which the
    /// events of the rules that this one reads are not known yet.
    pub fn step(
        &mut self,
        now: Time,
        held_from: Option<Time>,
        quota: &mut Quota,
        events: &mut Vec<Event>,
        mut log: Option<&mut Vec<ConclusionChange>>,
    ) {
        self.has_stepped = true;
        while let Some((time, index)) = self.expiries.pop_due(now) {
            if self.inputs[index].timer == Some(time) {
                self.inputs[index].timer = None;
                self.change_input(index, |input, runner| input.expire(now, runner));
            }
        }
        if held_from.is_some() {
            self.runner.fall_behind(self.tracker.assignment.name(), now);
        }
        if let Some(backlog) = self.runner.backlog_mut() {
            backlog.queue_step(now, held_from);
            self.work_off(now, events, log.as_deref_mut());
            let is_lagging = self.reached().is_some_and(|time| time + LAG_MAX <= now);
            self.health.note_lag(is_lagging);
            return;
        }
        match self.runner.step(self.tracker.assignment.name(), now, quota) {
            Ok(Some(mut changes)) => {
                self.note_step(&mut changes, now);
                self.apply(changes, now);
                self.tracker.settle(now, events, log);
            }
            Ok(None) => {}
            Err(failure) => self.fail(failure, now),
        }
    }

    fn apply(&mut self, mut outcome: Outcome, time: Time) {
        let Some(outputs) = &mut self.outputs else {
            return self.tracker.apply(outcome, time);
        };
        outputs.count(std::mem::take(&mut outcome.changes[View::Body as usize]));
        outputs.take_notes(&outcome.notes);
        self.tracker.apply(outcome, time);
        outputs.settle(time, self.tracker.inputs());
    }

    /// Applies what the workers have evaluated, and the timers in between, each at its own
    /// time. It ends after the first events, so that a step of the node has few of them.
    fn work_off(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        mut log: Option<&mut Vec<ConclusionChange>>,
    ) {
        let event_count = events.len();
        while events.len() == event_count
            && let Some(backlog) = self.runner.backlog_mut()
        {
            if let Some(due) = self.tracker.next_due()
                && Some(due) < backlog.known_until(now)
                && !self.tracker.has_unsettled()
            {
                self.tracker.settle(due, events, log.as_deref_mut());
            } else if let Some((time, mut changes)) = backlog.take_result(now) {
                self.note_step(&mut changes, now);
                self.apply(changes, time);
                self.tracker.settle(time, events, log.as_deref_mut());
            } else {
                if let Err(failure) = self.runner.resume() {
                    self.fail(failure, now);
                }
                return;
            }
        }
    }

    fn note_step(&mut self, outcome: &mut Outcome, now: Time) {
        self.health.note_step();
        // The errors travel to the root, where a confined value must not go.
        let shows_values = || (self.inputs.iter()).all(|input| input.sensor.confined_to.is_none());
        let errors = std::mem::take(&mut outcome.errors);
        self.health.errors_mut().add(errors, shows_values, now);
    }

    /// Returns whether the errors of the rule's expressions are news for the node's report.
    pub fn review_errors(&mut self, now: Time) -> bool {
        self.health.errors_mut().review(now)
    }

    fn fail(&mut self, failure: Failure, now: Time) {
        let completed_rows = self.runner.stop().max(failure.completed_rows);
        self.health
            .stop(failure.cause, completed_rows, self.retry_delay_max, now);
        self.outputs.iter_mut().for_each(|own| own.stop(now));
        // A retry starts from the engine's stored readings, so these copies only take memory.
        self.inputs.iter_mut().for_each(SensorInput::forget);
        (self.window_bytes, self.expiries) = (0, TimerQueue::default());
    }

    /// Stops the rule. It cannot tell what holds then, so it leaves its conclusions as they are.
    pub fn stop(&mut self, cause: String, now: Time) {
        let completed_rows = 0;
        let failure = Failure {
            cause,
            completed_rows,
        };
        self.fail(failure, now);
    }

    /// Returns when the rule needs a step without any input. The time is after `now`, and a rule on
    /// `NOW()` skips the ticks before `present`.
    pub fn next_timer(&self, now: Time, present: Time) -> Option<Time> {
        let own = match &self.runner {
            Runner::Current(_) => {
                let tick = self.runner.wake_at().map(|tick| tick.max(present));
                let unsettled = self.tracker.has_unsettled().then_some(now);
                earliest(earliest(self.tracker.next_due(), tick), unsettled)
            }
            Runner::Behind(backlog) if backlog.can_advance(now) => Some(now),
            Runner::Behind(backlog) => Some(backlog.reached() + LAG_MAX).filter(|at| *at > now),
            Runner::Stopped => None,
        };
        let own = earliest(own, self.health.errors().review_at());
        let next = earliest(self.expiries.next_time(), own)?;
        Some(next.max(now + Duration::from_micros(1)))
    }

    /// Returns the time before which a rule that is behind has given all its events.
    pub fn reached(&self) -> Option<Time> {
        Some(self.runner.backlog()?.reached())
    }

    /// Returns how many steps wait for a worker, or `None` if the rule is not behind.
    pub fn backlog_step_count(&self) -> Option<usize> {
        Some(self.runner.backlog()?.step_count())
    }

    pub fn has_job(&self) -> bool {
        self.runner.backlog().is_some_and(|one| one.has_job())
    }

    pub fn take_job(&mut self, bytes_max: usize) -> Option<Job> {
        self.runner.backlog_mut()?.take_job(bytes_max)
    }

    pub fn return_job(&mut self, job: Job) {
        if let Some(backlog) = self.runner.backlog_mut() {
            backlog.return_job(job);
        }
    }

    /// Estimates the memory that grows with the rule's input.
    pub fn memory_bytes(&self) -> usize {
        let output_bytes = self.outputs.as_ref().map_or(0, |own| own.memory_bytes());
        self.runner.memory_bytes() + self.window_bytes + self.tracker.memory_bytes() + output_bytes
    }
}
