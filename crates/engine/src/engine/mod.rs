//! Evaluates the rules that are assigned to one node.

mod derived;
mod handover;
mod inquiry;
mod readings;
mod scheduler;
mod supervisor;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use derived::DerivedFacts;
pub use readings::{
    DISPLACED_MAX_READINGS, FUTURE_TOLERANCE, ReadingCounts, SeriesDelta, WindowOverflow,
};
use readings::{ReadingStore, StoredInFuture};
use scheduler::Scheduler;
use supervisor::Supervisor;

use crate::budget::{Budget, RESERVE_ROWS, loading_rows};
use crate::computed::{computed_sensors, is_gap};
use crate::instance::{Fact, Health, Origin, RuleInstance, Start, describe_lack_of_memory};
use crate::{
    Assignment, Conclusion, ConclusionChange, Context, Event, ExpressionTrouble, Inquiry, Job,
    PreparedRule, Reading, Rule, RuleTrouble, Selection, Sensor, TextError, Time, earliest,
};

/// A sender that can wait should do so while a rule has this many steps queued.
const BACKLOG_STEPS_COMFORTABLE: usize = 256;

/// What has happened to the sensors that a node's rules compute.
#[derive(Default)]
pub struct ComputedReadings {
    /// The new readings, which are stored, and which this node's rules have been given.
    pub readings: Vec<Reading>,
    /// The sensors of which other nodes may hold readings that this node does not.
    pub restarted: Vec<Arc<str>>,
}

/// Maintains each assigned rule as a view over the context, the sensors' readings and other rules'
/// conclusions, and reports the changes of those views as events.
///
/// The engine does no I/O and reads no clock. Its methods are of five kinds:
///
/// - **Configuration.** `assign` starts or replaces a rule. `shrink` and `take_over` move conclusions
///   between nodes. `keep_readings` and `keep_latest` choose which readings are stored.
/// - **Input.** `push_reading` and `withdraw_sensor` change the readings. `take_event`, `show`,
///   `hide` and `show_only` change the conclusions of other nodes that the rules can read.
/// - **Evaluation.** `catch_up` and `step` are the only methods that produce events. After either,
///   `take_computed` returns what the rules with `output: readings` have given.
/// - **Inspection**, such as `raised`, `assignments` and `failure`.
/// - **Persistence**, which starts with `track_changes`.
///
/// # Taking a step
///
/// 1. Call `catch_up(now)`, so that overdue timers fire before the new input is seen.
/// 2. Give any amount of input and configuration. The rules see all of it as simultaneous.
/// 3. Call `step(now)`.
///
/// Take another step when the time from `poll_timeout` comes, even if there is no input. `now`
/// should never decrease; when the clock jumps, call `follow_clock` first.
///
/// A rule that exceeds a limit on work or memory stops, and the other rules go on. Its conclusions
/// stay as they are, and `failure` gives the cause. After a pause it starts again from the stored
/// readings.
///
/// # Long steps
///
/// After `use_workers`, a step does a bounded amount of work. A rule that needs more falls behind:
/// its input queues, and `poll_job` returns its work for another thread. The rules that read its
/// conclusions wait with it. After `handle_job`, further
/// steps give the events that the rule would have given, with the same times.
///
/// # Saving and restoring
///
/// After `note_changes(true)`, save `all_readings` and `conclusions` once, and from then on what
/// `take_unsaved_readings` and `take_conclusion_changes` return. To restore, call
/// `restore_readings` on a new engine, then `assign` the rules, then `adopt` the conclusions.
pub struct Engine {
    node: Arc<str>,
    scheduler: Scheduler,
    readings: ReadingStore,
    derived: DerivedFacts,
    computed: ComputedReadings,
    /// The changes that have not been taken, or `None` while changes are not tracked.
    conclusion_changes: Option<Vec<ConclusionChange>>,
    supervisor: Supervisor,
    /// Counts the times that the windows' overflow has begun or ended, or a message has first failed.
    trouble_change_count: u64,
    /// The size of each rule's work budget. Tests lower it.
    reserve_rows: u64,
}

impl Engine {
    /// Creates an engine with no rules, whose events name `node` as their origin.
    pub fn new(node: Arc<str>) -> Self {
        Engine {
            node,
            scheduler: Scheduler::default(),
            readings: ReadingStore::default(),
            derived: DerivedFacts::default(),
            computed: ComputedReadings::default(),
            conclusion_changes: None,
            supervisor: Supervisor::default(),
            trouble_change_count: 0,
            reserve_rows: RESERVE_ROWS,
        }
    }

    /// Makes rules fall behind when they need more than about `inline_rows` rows at once.
    pub fn use_workers(&mut self, inline_rows: u64) {
        self.supervisor.use_workers(inline_rows);
    }

    /// Limits the memory of the stored windows and of the rules' state together. There is no limit
    /// at first.
    pub fn limit_memory(&mut self, bytes: usize) {
        self.readings.limit_memory(bytes / 4);
        self.supervisor.limit_memory(bytes - bytes / 4);
    }

    /// Estimates the memory that `limit_memory` limits.
    pub fn memory_bytes(&self) -> usize {
        self.readings.memory_bytes() + self.supervisor.memory_bytes()
    }

    /// Sets the sensors whose readings are stored, and how far back for each. A stored sensor's
    /// newest reading is kept at any age. Any other sensor stays stored if an
    /// assigned rule reads it or if it `is_own`.
    pub fn keep_readings(
        &mut self,
        wanted: &BTreeMap<Arc<str>, Duration>,
        is_own: impl Fn(&str) -> bool,
    ) {
        self.readings.set_histories(wanted, is_own);
    }

    /// Starts storing the sensor's newest reading, unless the sensor is stored already.
    pub fn keep_latest(&mut self, sensor: &Arc<str>) {
        self.readings.lengthen(sensor, Duration::ZERO);
    }

    /// Stores at least this much of the sensor's history, until the next `keep_readings`.
    pub fn keep_history(&mut self, sensor: &Arc<str>, history: Duration) {
        self.readings.lengthen(sensor, history);
    }

    /// Returns how far back the sensor's readings are stored.
    pub fn kept_history(&self, sensor: &str) -> Duration {
        self.readings.history(sensor)
    }

    /// Whether an assigned rule reads the sensor.
    pub fn reads(&self, sensor: &str) -> bool {
        !self.readings.readers(sensor).is_empty()
    }

    /// Returns a number for each assigned rule that reads the sensor. A rule has one number.
    pub fn readers_of_sensor(&self, sensor: &str) -> impl Iterator<Item = usize> {
        self.readings.readers(sensor).iter().map(|(id, _)| *id)
    }

    /// As `readers_of_sensor`, for the conclusions of a rule.
    pub fn readers_of_rule(&self, rule: &str) -> &[usize] {
        self.derived.readers(rule)
    }

    pub fn holds_reading(&self, sensor: &str) -> bool {
        self.readings
            .series(sensor)
            .is_some_and(|one| one.len() > 0)
    }

    /// Counts the sensors for which `holds_reading` is true.
    pub fn held_reading_count(&self) -> usize {
        self.readings.held_count()
    }

    /// Returns the sensor's newest reading and the others within `history`, oldest first.
    pub fn kept_readings(&self, sensor: &Arc<str>, history: Duration, now: Time) -> Vec<Reading> {
        let mut series = self.readings.series(sensor).cloned().unwrap_or_default();
        series.trim(history, now);
        let reading = |(time, value): &(Time, crate::Value)| Reading {
            sensor: sensor.clone(),
            time: *time,
            value: value.clone(),
        };
        series.iter().map(reading).collect()
    }

    /// Starts remembering the last [`DISPLACED_MAX_READINGS`] readings that newer ones have
    /// displaced from the store.
    pub fn remember_displaced(&mut self) {
        self.readings.remember_displaced();
    }

    /// Returns those readings, in the order in which they were displaced.
    pub fn displaced_readings(&self) -> impl Iterator<Item = &Reading> {
        self.readings.displaced()
    }

    /// Returns the sensor's stored readings, oldest first.
    pub fn stored_readings(
        &self,
        sensor: &str,
    ) -> impl DoubleEndedIterator<Item = &(Time, crate::Value)> {
        self.readings
            .series(sensor)
            .into_iter()
            .flat_map(|series| series.iter())
    }

    pub fn reading_counts(&self, sensor: &str) -> ReadingCounts {
        self.readings.counts(sensor)
    }

    /// Counts a reading as past its sensor's `max_age`. Call it before `push_reading`.
    pub fn count_expired(&mut self, reading: &Reading) {
        self.readings.count_expired(reading);
    }

    /// Returns the sensors that this node's rules compute.
    pub fn computed_sensors(&self) -> impl Iterator<Item = (&Assignment, &Arc<Sensor>)> {
        let instances = self.scheduler.instances();
        instances.flat_map(|one| {
            one.computed_sensors()
                .map(|sensor| (one.assignment(), sensor))
        })
    }

    pub fn latest_time(&self, sensor: &str) -> Option<Time> {
        self.readings.series(sensor)?.latest_time()
    }

    /// Stores a reading and passes it to the rules that read its sensor. A reading of a sensor
    /// that is not stored is dropped.
    pub fn push_reading(&mut self, reading: &Reading, now: Time) {
        self.distribute(reading, RuleInstance::push_reading, now);
    }

    fn distribute(
        &mut self,
        reading: &Reading,
        push: impl Fn(&mut RuleInstance, usize, Time, &crate::Value, Time) -> bool,
        now: Time,
    ) {
        let readers = match self.readings.insert(reading, now) {
            Ok(readers) => readers,
            Err(StoredInFuture) => {
                self.withdraw_sensor(&reading.sensor);
                return self.distribute(reading, push, now);
            }
        };
        for &(id, input) in readers {
            if let Some(instance) = self.scheduler.get_mut(id)
                && push(instance, input, reading.time, &reading.value, now)
            {
                self.scheduler.wake(id);
            }
        }
        let holds = |id| self.scheduler.holds(id);
        self.trouble_change_count += u64::from(self.readings.enforce_limit(now, holds));
    }

    /// Turns what an instance has computed into readings, unless it repeats a sensor's newest one.
    fn publish(&mut self, id: usize, was_behind: bool, now: Time, present: Time) {
        let decided = self.scheduler.get_mut(id).map(RuleInstance::take_computed);
        for mut reading in decided.unwrap_or_default() {
            let series = self.readings.series(&reading.sensor);
            let mut newest = series.and_then(|series| series.iter().next_back()).cloned();
            // The group's last node may have had a clock that ran ahead.
            if newest
                .take_if(|(time, _)| *time > present + FUTURE_TOLERANCE)
                .is_some()
            {
                // A reader that is behind must see the withdrawal before the reading that follows it.
                let late_since = was_behind.then(|| reading.time.min(now));
                self.withdraw_since(&reading.sensor, late_since);
                self.computed.restarted.push(reading.sensor.clone());
            }
            match (newest, is_gap(&reading.value)) {
                (None, true) => continue,
                (None, false) => self.readings.lengthen(&reading.sensor, Duration::ZERO),
                (Some((_, value)), is_end)
                    if value == reading.value || (is_end && is_gap(&value)) =>
                {
                    continue;
                }
                // A value of the same instant is corrected by another value, but not by a gap.
                (Some((time, _)), is_end) => {
                    reading.time = reading
                        .time
                        .max(time + Duration::from_micros(is_end.into()));
                }
            }
            if was_behind {
                self.distribute(&reading, RuleInstance::push_late_reading, now);
            } else {
                self.push_reading(&reading, now);
            }
            self.computed.readings.push(reading);
        }
    }

    pub fn take_computed(&mut self) -> ComputedReadings {
        std::mem::take(&mut self.computed)
    }

    /// Returns each sensor that this node's rules compute and that has a value, with its reading.
    pub fn computed_values(&self) -> impl Iterator<Item = (Arc<Sensor>, Reading)> {
        let sensors = self
            .scheduler
            .instances()
            .flat_map(RuleInstance::computed_sensors);
        sensors.filter_map(|sensor| {
            let (time, value) = self
                .readings
                .series(&sensor.name)?
                .iter()
                .next_back()?
                .clone();
            let reading = Reading {
                sensor: sensor.name.clone(),
                time,
                value,
            };
            (!is_gap(&reading.value)).then(|| (sensor.clone(), reading))
        })
    }

    /// Retracts a sensor's readings from the rules. Only their last-known views keep them.
    pub fn withdraw_sensor(&mut self, sensor: &Arc<str>) {
        self.withdraw_since(sensor, None);
    }

    fn withdraw_since(&mut self, sensor: &Arc<str>, late_since: Option<Time>) {
        let holds = |id| self.scheduler.holds(id);
        for &(id, input) in self.readings.withdraw(sensor, holds) {
            if let Some(instance) = self.scheduler.wake(id) {
                instance.backdated(late_since, |it| it.withdraw(input));
            }
        }
    }

    /// Takes an event that another node made. Unless `is_visible`, a raise is treated as in `hide`.
    pub fn take_event(&mut self, event: &Event, is_visible: bool) {
        self.derived
            .take_event(event, is_visible, None, &mut self.scheduler);
    }

    /// Makes a conclusion that another node raised visible to the rules. It replaces a conclusion
    /// with the same key.
    pub fn show(&mut self, conclusion: &Arc<Conclusion>) {
        let fact = Fact {
            conclusion: conclusion.clone(),
            is_visible: true,
        };
        self.derived
            .set(conclusion, Some(fact), None, &mut self.scheduler);
    }

    /// Returns the visible conclusion with the same key, which may stem from another raise.
    pub fn shown(&self, conclusion: &Conclusion) -> Option<&Arc<Conclusion>> {
        let fact = self.derived.get(conclusion)?;
        fact.is_visible.then_some(&fact.conclusion)
    }

    /// Says that the node of the conclusion with the same key is unreachable. From then on, only the
    /// last-known views of the rules have the conclusion.
    pub fn hide(&mut self, conclusion: &Conclusion) {
        let hidden = self.derived.get(conclusion).map(|fact| Fact {
            is_visible: false,
            ..fact.clone()
        });
        self.derived
            .set(conclusion, hidden, None, &mut self.scheduler);
    }

    /// Makes exactly this node's raised conclusions and `visible` visible to the rules, and treats
    /// those of `hidden` as in `hide`.
    pub fn show_only<'a>(
        &mut self,
        visible: impl Iterator<Item = &'a Arc<Conclusion>>,
        hidden: impl Iterator<Item = &'a Arc<Conclusion>>,
    ) {
        let entry = |conclusion: &Arc<Conclusion>, is_visible| {
            (
                conclusion.key,
                Fact {
                    conclusion: conclusion.clone(),
                    is_visible,
                },
            )
        };
        let mut wanted = BTreeMap::from_iter(hidden.map(|one| entry(one, false)));
        wanted.extend(visible.map(|one| entry(one, true)));
        wanted.extend(self.raised().map(|one| entry(one, true)));
        self.derived.replace_all(wanted, &mut self.scheduler);
    }

    /// Starts a rule, or replaces the rule of the same name. Conclusions that the replaced rule
    /// had raised stay raised if they still hold, and the next step clears the others.
    pub fn assign(
        &mut self,
        assignment: Assignment,
        context: &Arc<Context>,
        now: Time,
    ) -> Result<(), TextError> {
        if let Some(instance) = self.scheduler.find(assignment.name())
            && *instance.assignment() == assignment
            && instance.context == *context
        {
            return Ok(());
        }
        self.start(assignment, context.clone(), Origin::Edit, None, now)
    }

    /// Starts a new run of a rule, in place of any earlier one. `jumped_from` is the time before a
    /// jump of the clock.
    fn start(
        &mut self,
        assignment: Assignment,
        context: Arc<Context>,
        origin: Origin,
        jumped_from: Option<Time>,
        now: Time,
    ) -> Result<(), TextError> {
        let prepared = assignment.rule.clone();
        let rule = Rule::parse(prepared.source.clone())?;
        let earlier = self.scheduler.find(assignment.name());
        let unedited = earlier.filter(|one| one.assignment().rule.source == prepared.source);
        let health = unedited.map_or_else(Health::default, |one| one.health().clone().restarted());
        let was_computed = |group: &Arc<crate::Group>| {
            let earlier = earlier.map(RuleInstance::assignment);
            earlier.is_some_and(|own| {
                own.rule.source.alarm.gives_readings && own.has_group(&group.key)
            })
        };
        let new_sensors = computed_sensors(&assignment).filter(|(_, group)| !was_computed(group));
        self.computed
            .restarted
            .extend(new_sensors.map(|(name, _)| name));
        let mut inherited = self.unassign(&prepared);
        if let Some(from) = jumped_from {
            let shifted = inherited.into_iter().map(|one| one.after_jump(from, now));
            inherited = shifted.collect();
        }
        let start = Start {
            node: self.node.clone(),
            now,
            budget: self.first_budget(&assignment, &health, now),
            health,
            retry_delay_max: self.supervisor.retry_delay_max(),
        };
        let instance = RuleInstance::new(rule, assignment, context, start);
        let (id, instance) = self.scheduler.insert(instance);
        for conclusion in inherited {
            instance.adopt(conclusion, origin);
        }
        let sensors: Vec<Arc<str>> = instance.sensor_names().cloned().collect();
        for (input, sensor) in sensors.into_iter().enumerate() {
            let (series, is_withdrawn) = self.readings.subscribe(sensor, (id, input));
            for (time, value) in series.iter() {
                instance.push_reading(input, *time, value, now);
            }
            if is_withdrawn {
                instance.withdraw(input);
            }
        }
        for upstream in &prepared.upstream {
            for fact in self.derived.subscribe(upstream.rule.clone(), id) {
                instance.replace_fact(None, Some(fact), None);
            }
        }
        self.supervisor.review(id, Some(instance));
        Ok(())
    }

    /// A rule's first step evaluates all stored readings at once. It gets the budget that it would
    /// have earned while they arrived, so that a restart does not stop a rule that ran well.
    fn first_budget(&self, assignment: &Assignment, health: &Health, now: Time) -> Budget {
        let sensors = assignment.groups.iter().flat_map(|group| &group.sensors);
        let names: BTreeSet<_> = sensors.map(|sensor| &sensor.name).collect();
        let window = assignment.rule.source.window.unwrap_or_default();
        let (reading_count, span) = self.readings.extent(names.into_iter(), window, now);
        let rows = loading_rows(reading_count, span).min(health.loading_rows_max());
        Budget::new(self.reserve_rows, rows)
    }

    fn restart(&mut self, id: usize, jumped_from: Option<Time>, now: Time) {
        let Some(instance) = self.scheduler.get(id) else {
            return;
        };
        let (assignment, context) = (instance.assignment().clone(), instance.context.clone());
        let rule = assignment.rule.clone();
        // The same text was parsed when the rule was assigned, so only a bug can make this fail.
        if self
            .start(assignment, context, Origin::Restart, jumped_from, now)
            .is_err()
        {
            self.unassign(&rule);
        }
    }

    /// Restricts a rule to the groups of `kept`, or removes it if there are none. Returns the
    /// pending and raised conclusions of its other groups, without clearing them, for another node
    /// to `take_over`. The raised ones stay visible to the other rules until `show_only`. The
    /// readings of those groups' computed sensors are among the pending conclusions.
    pub fn shrink(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        let mut released = Vec::new();
        if let Some(running) = self.assignment(kept.name()) {
            let leaving =
                computed_sensors(running).filter(|(_, group)| !kept.has_group(&group.key));
            let bytes_max = handover::HANDOVER_MAX_BYTES / running.groups.len().max(1);
            released.extend(leaving.filter_map(|(sensor, group)| {
                handover::pack(
                    running,
                    group,
                    self.readings.series(&sensor)?,
                    &self.node,
                    bytes_max,
                )
            }));
        }
        released.extend(self.restrict(kept));
        released
    }

    fn restrict(&mut self, kept: Assignment) -> Vec<Arc<Conclusion>> {
        let Some(id) = self.scheduler.id_of(kept.name()) else {
            return Vec::new();
        };
        let is_removed = kept.groups.is_empty();
        let released = self
            .scheduler
            .get_mut(id)
            .map(|instance| instance.shrink(kept));
        if is_removed && let Some(instance) = self.scheduler.remove(id) {
            for sensor in instance.sensor_names() {
                self.readings.unsubscribe(sensor, id);
            }
            self.derived.unsubscribe(id);
            self.supervisor.review(id, None);
            if instance.reached().is_some() {
                let rule = instance.assignment().name();
                self.derived.wake_readers(rule, &mut self.scheduler);
            }
        }
        released.unwrap_or_default()
    }

    fn unassign(&mut self, rule: &Arc<PreparedRule>) -> Vec<Arc<Conclusion>> {
        self.restrict(Assignment {
            rule: rule.clone(),
            groups: Vec::new(),
        })
    }

    /// Takes a pending or raised conclusion from saved state. It is ignored unless its rule is
    /// assigned here, and the next step judges it.
    pub fn adopt(&mut self, conclusion: Arc<Conclusion>) {
        self.adopt_from(Origin::Restart, conclusion);
    }

    /// As `adopt`, for a conclusion that comes from another node.
    pub fn take_over(&mut self, conclusion: Arc<Conclusion>, now: Time) {
        // Once the rule has run here, readings from elsewhere could only displace its values.
        let instance = self
            .scheduler
            .find(&conclusion.rule)
            .filter(|one| !one.has_stepped());
        let assignment = instance.map(RuleInstance::assignment);
        if let Some(assignment) = assignment.filter(|own| own.rule.source.alarm.gives_readings) {
            for reading in handover::unpack(&conclusion, assignment) {
                self.push_reading(&reading, now);
            }
        }
        self.adopt_from(Origin::Move, conclusion);
    }

    fn adopt_from(&mut self, origin: Origin, conclusion: Arc<Conclusion>) {
        if let Some(id) = self.scheduler.id_of(&conclusion.rule)
            && let Some(instance) = self.scheduler.wake(id)
        {
            instance.adopt(conclusion, origin);
        }
    }

    /// Returns the assignments in order of rule name.
    pub fn assignments(&self) -> impl Iterator<Item = &Assignment> {
        self.scheduler.instances().map(RuleInstance::assignment)
    }

    pub fn assignment(&self, rule: &str) -> Option<&Assignment> {
        self.scheduler.find(rule).map(RuleInstance::assignment)
    }

    /// Returns the context of the assigned rules, or `None` if there is no rule.
    pub fn context(&self) -> Option<&Arc<Context>> {
        Some(&self.scheduler.instances().next()?.context)
    }

    /// Returns why a rule has stopped, if it has.
    pub fn failure(&self, rule: &str) -> Option<&str> {
        self.scheduler.find(rule)?.health().failure()
    }

    /// Returns the rules that are stopped or far behind, or that have stopped since their last edit.
    pub fn troubles(&self) -> impl Iterator<Item = (&Arc<str>, RuleTrouble)> {
        let instances = self.scheduler.instances();
        instances.filter_map(|one| Some((one.assignment().name(), one.trouble()?)))
    }

    /// Returns the rules whose expressions have had errors since their last edit.
    pub fn expression_troubles(&self) -> impl Iterator<Item = (&Arc<str>, ExpressionTrouble)> {
        self.scheduler.instances().filter_map(|one| {
            let trouble = one.health().errors().trouble()?;
            Some((one.assignment().name(), trouble))
        })
    }

    /// Returns how many times any rule has stopped.
    pub fn stop_count(&self) -> u64 {
        self.supervisor.stop_count()
    }

    pub fn window_overflow(&self) -> WindowOverflow {
        self.readings.overflow()
    }

    /// Grows when a trouble or an overflow begins or ends, so that a caller can notice it cheaply.
    pub fn trouble_version(&self) -> u64 {
        self.supervisor.state_change_count() + self.trouble_change_count
    }

    /// Whether `poll_job` has a job.
    pub fn has_job(&self) -> bool {
        self.instances_behind().any(|(_, one)| one.has_job())
    }

    /// Returns the work of the rule that has waited longest for a worker.
    pub fn poll_job(&mut self) -> Option<Job> {
        let (id, _) = self.instances_behind().find(|(_, one)| one.has_job())?;
        self.supervisor.requeue(id);
        let bytes_max = self.supervisor.bytes_for(id);
        self.scheduler.get_mut(id)?.take_job(bytes_max)
    }

    /// Takes back a job that has run. Take a step afterwards.
    pub fn handle_job(&mut self, job: Job) {
        if let Some(id) = self.scheduler.id_of(job.rule())
            && let Some(instance) = self.scheduler.wake(id)
        {
            instance.return_job(job);
        }
    }

    /// Whether some rule has input that it has not turned into events.
    pub fn is_behind(&self) -> bool {
        self.supervisor.behind().next().is_some()
    }

    /// Whether a sender that can wait should do so, until the workers have caught up.
    pub fn is_far_behind(&self) -> bool {
        let mut instances = self.instances_behind();
        instances.any(|(_, one)| one.backlog_step_count() > Some(BACKLOG_STEPS_COMFORTABLE))
    }

    fn instances_behind(&self) -> impl Iterator<Item = (usize, &RuleInstance)> {
        let ids = self.supervisor.behind();
        ids.filter_map(|id| Some((id, self.scheduler.get(id)?)))
    }

    /// Returns the conclusions that this node's own rules have raised.
    pub fn raised(&self) -> impl Iterator<Item = &Arc<Conclusion>> {
        self.scheduler.instances().flat_map(RuleInstance::raised)
    }

    pub fn raised_by(&self, rule: &str) -> impl Iterator<Item = &Arc<Conclusion>> {
        let instance = self.scheduler.find(rule);
        instance.into_iter().flat_map(RuleInstance::raised)
    }

    /// Returns the raised and the pending conclusions of this node's own rules, with their timers.
    pub fn conclusions(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.scheduler
            .instances()
            .flat_map(RuleInstance::conclusions)
    }

    /// Returns the raised and the pending conclusions that users may see.
    pub fn active_conclusions(&self) -> impl Iterator<Item = Arc<Conclusion>> {
        self.scheduler.instances().flat_map(|one| one.active(false))
    }

    /// Copies what the rule's groups for `subject` read. Returns `None` if the rule does not run here.
    pub fn inquire(
        &self,
        rule: &str,
        subject: Selection,
        shows_confined: bool,
        now: Time,
    ) -> Option<Inquiry> {
        let instance = self.scheduler.find(rule)?;
        Some(inquiry::copy(
            instance,
            (&self.readings, &self.derived),
            subject,
            shows_confined,
            now,
        ))
    }

    /// Returns whether some rule has input that no step has evaluated.
    pub fn awaits_step(&self) -> bool {
        self.scheduler.has_ready()
    }

    /// Returns when to take a step even without input. That step may find nothing to do.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest(self.scheduler.next_timer(), self.next_retry())
    }

    /// Returns when a stopped rule is next tried again.
    pub fn next_retry(&self) -> Option<Time> {
        self.supervisor.next_retry().map(|(time, _)| time)
    }

    /// Takes the steps that were due before `now`, each at its own time.
    pub fn catch_up(&mut self, now: Time, events: &mut Vec<Event>) {
        while let Some(due) = self.poll_timeout().filter(|due| *due < now) {
            self.step_at(due, now, events);
        }
    }

    /// Evaluates the rules that have new input or a due timer, and appends their events. A rule
    /// sees what the rules before it raised and cleared in the same step.
    pub fn step(&mut self, now: Time, events: &mut Vec<Event>) {
        self.step_at(now, now, events);
    }

    /// Takes a step at `now`, which is before `present` while the engine catches up. The further
    /// ticks that a rule on `NOW()` has missed are skipped, since there could be millions.
    fn step_at(&mut self, now: Time, present: Time, events: &mut Vec<Event>) {
        while let Some((_, id)) = self.supervisor.next_retry().filter(|(due, _)| *due <= now) {
            self.restart(id, None, now);
        }
        self.scheduler.wake_due(now);
        let mut last = None;
        while let Some(id) = self.scheduler.pop_ready(&mut last) {
            self.step_instance(id, now, present, events);
        }
        self.enforce_memory_limit(now, present);
    }

    fn step_instance(&mut self, id: usize, now: Time, present: Time, events: &mut Vec<Event>) {
        let held_from = self.held_from(id);
        let Some(instance) = self.scheduler.get_mut(id) else {
            return;
        };
        let (first_event, was_behind) = (events.len(), instance.reached().is_some());
        let (mut quota, log) = (
            self.supervisor.grant(id, present),
            self.conclusion_changes.as_mut(),
        );
        instance.step(now, held_from, &mut quota, events, log);
        self.trouble_change_count += u64::from(instance.review_message());
        self.trouble_change_count += u64::from(instance.review_outputs());
        self.trouble_change_count += u64::from(instance.review_errors(now));
        self.supervisor.settle(&quota);
        self.supervisor.review(id, Some(instance));
        let next = instance.next_timer(now, present);
        let gives_readings = instance.has_outputs();
        if was_behind || instance.reached().is_some() {
            let rule = instance.assignment().name().clone();
            self.derived.wake_readers(&rule, &mut self.scheduler);
        }
        if let Some(next) = next {
            self.scheduler.set_timer(id, next);
        }
        for event in &events[first_event..] {
            let since = was_behind.then_some(event.time);
            self.derived
                .take_event(event, true, since, &mut self.scheduler);
        }
        if gives_readings {
            self.publish(id, was_behind, now, present);
        }
    }

    /// Returns the time from which the events of the rules that an instance reads are not known,
    /// because one of those rules is behind.
    fn held_from(&self, id: usize) -> Option<Time> {
        let rule = &self
            .scheduler
            .get(id)
            .filter(|_| self.is_behind())?
            .assignment()
            .rule;
        let read = rule
            .upstream
            .iter()
            .filter_map(|one| self.scheduler.find(&one.rule));
        // The ranks keep two rules from waiting for each other, whatever a neighbour has sent.
        let earlier = read.filter(|one| one.assignment().rule.rank < rule.rank);
        earlier.filter_map(RuleInstance::reached).min()
    }

    fn enforce_memory_limit(&mut self, now: Time, present: Time) {
        while let Some(id) = self.supervisor.instance_to_stop()
            && let Some(instance) = self.scheduler.get_mut(id)
        {
            instance.stop(describe_lack_of_memory(self.supervisor.bytes_for(id)), now);
            self.supervisor.review(id, Some(instance));
            // The step is over, so the rules that were waiting for this one need another.
            let readers = self.derived.readers(instance.assignment().name());
            for &reader in readers {
                self.scheduler
                    .set_timer(reader, now + Duration::from_micros(1));
            }
            self.publish(id, false, now, present);
        }
    }

    /// Adapts to a jump of the clock. Each pending conclusion keeps the rest of its `for`, and the
    /// readings of `own_sensors` and of the computed sensors keep their age. Returns the sensors
    /// whose readings were shifted.
    pub fn follow_clock<'a>(
        &mut self,
        from: Time,
        to: Time,
        own_sensors: impl Iterator<Item = &'a Arc<str>>,
    ) -> Vec<Arc<str>> {
        let computed = self
            .assignments()
            .flat_map(computed_sensors)
            .map(|(name, _)| name);
        let mut shifted = Vec::from_iter(own_sensors.cloned().chain(computed));
        shifted.retain(|sensor| self.readings.shift(sensor, from, to));
        self.scheduler.clear_timers();
        for id in self.scheduler.ids() {
            self.restart(id, Some(from), to);
        }
        shifted
    }

    /// Starts or stops tracking the changes of readings and conclusions. Either way, the changes
    /// tracked so far are dropped.
    pub fn track_changes(&mut self, is_on: bool) {
        self.conclusion_changes = is_on.then(Vec::new);
        self.readings.track_changes(is_on);
    }

    /// Returns the changes that steps have made since the last call, in order. The effects of
    /// `adopt` and `shrink` are not included.
    pub fn take_conclusion_changes(&mut self) -> impl Iterator<Item = ConclusionChange> {
        let changes = self.conclusion_changes.iter_mut();
        changes.flat_map(|changes| changes.drain(..))
    }

    pub fn has_unsaved_readings(&self) -> bool {
        self.readings.has_unsaved()
    }

    /// Returns a delta for each sensor whose stored readings have changed since the last call.
    pub fn take_unsaved_readings(&mut self) -> Vec<SeriesDelta> {
        self.readings.take_unsaved()
    }

    /// Returns a delta with the whole series of each stored sensor, in order of name.
    pub fn all_readings(&self) -> Vec<SeriesDelta> {
        self.readings.snapshot()
    }

    /// Returns the number of stored sensors plus the number of their readings.
    pub fn kept_size(&self) -> usize {
        self.readings.size()
    }

    /// Applies a saved delta. Apply the oldest first, and all of them before assigning a rule.
    pub fn restore_readings(&mut self, delta: &SeriesDelta) {
        self.readings.restore(delta);
    }
}
