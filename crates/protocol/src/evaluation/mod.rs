//! Runs the groups that are placed on this node.

mod catch_up;
mod recent;
mod windows;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Assignment, Conclusion, ConclusionKey, Engine, Event, EventKind, Job, Reading, Sensor, Time,
};
use rustc_hash::FxHashSet;

pub(crate) use catch_up::CaughtUp;
use catch_up::Present;
use recent::RecentReadings;
pub(crate) use recent::{RecentRequests, merge_requests};
use windows::{Histories, Windows};

use crate::inventory::Producer;
use crate::{
    Assignments, Child, Demand, Downstream, Holder, Inventory, Journal, NodeConfig, Notice, Outbox,
    Placement, READINGS_SAVED_WITHIN, Record, RecordKey, RunningRule, Share, Step, Subject,
    Transit, Trouble, Upstream, WAITS_SAVED_WITHIN,
};

/// [`Engine::catch_up`] or [`Engine::step`].
pub(crate) type Advance = fn(&mut Engine, Time, &mut Vec<Event>);

/// The rule engine, with what it needs to take part in a tree.
///
/// Placement starts and stops groups (`start`, `release`) and sets which readings are kept. A step
/// feeds in readings and the conclusions of other nodes (`push_reading`, `take_event`), and then
/// calls `run`. Anyone may read the engine's state through `engine`.
///
/// Several nodes can speak for one conclusion: by its strategy's design, or because the topology
/// was edited during an outage. The first of them raises it, and the last one clears it.
pub(crate) struct Evaluation {
    engine: Engine,
    /// Empty between runs, and kept for its capacity.
    events: Vec<Event>,
    windows: Windows,
    recent: RecentReadings,
    /// Conclusions that two nodes have raised by accident.
    contested: FxHashSet<ConclusionKey>,
    /// The version of the engine's troubles that the node's report has.
    reported_version: u64,
}

impl Evaluation {
    pub fn new(node: Arc<str>) -> Self {
        Evaluation {
            engine: Engine::new(node),
            events: Vec::new(),
            windows: Windows::default(),
            recent: RecentReadings::default(),
            contested: FxHashSet::default(),
            reported_version: 0,
        }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn recent_mut(&mut self) -> &mut RecentReadings {
        &mut self.recent
    }

    /// A node that has neighbours remembers readings for the groups that move.
    pub fn configure(&mut self, config: &NodeConfig) {
        if !config.is_root() || !config.children.is_empty() {
            self.remember_readings();
        }
    }

    pub fn remember_readings(&mut self) {
        self.engine.remember_displaced();
    }

    pub fn count_expired(&mut self, reading: &Reading) {
        self.engine.count_expired(reading);
    }

    /// Sends the parent the recent readings that it has asked for. Call it when a move is over.
    pub fn answer_recent(&mut self, upstream: &mut Upstream, now: Time) {
        let supply = upstream.supply_mut();
        let supplied = |name: &str| Some(supply.get(name)?.history);
        let readings = self.recent.answer(&self.engine, supplied, now);
        upstream.forward_recent(readings);
    }

    pub fn running_rules(&self) -> impl Iterator<Item = RunningRule> {
        self.engine.assignments().map(|assignment| RunningRule {
            name: assignment.name().clone(),
            version: assignment.rule.source.version,
            group_count: assignment.groups.len() as u32,
            fault: self.engine.failure(assignment.name()).map(str::to_owned),
        })
    }

    /// Returns the failures of the rules and their windows. `notices` are those of the placement.
    pub fn troubles(&self, notices: &[Notice]) -> Vec<Trouble> {
        let trouble = |subject, is_ongoing, count, last_cause| Trouble {
            subject,
            is_ongoing,
            count,
            waiting_count: 0,
            last_cause,
        };
        let rule = |name: &Arc<str>| Subject::Rule { name: name.clone() };
        let mut troubles = BTreeMap::new();
        for (name, one) in self.engine.troubles() {
            let own = trouble(rule(name), one.is_ongoing, one.stop_count, one.description);
            troubles.insert(name, own);
        }
        for notice in notices.iter().filter(|notice| notice.is_fault) {
            let unplaced = trouble(rule(&notice.rule), true, 1, notice.message.clone());
            troubles.insert(&notice.rule, unplaced);
        }
        let mut troubles = Vec::from_iter(troubles.into_values());
        for (name, one) in self.engine.expression_troubles() {
            let subject = Subject::Expression { rule: name.clone() };
            troubles.push(trouble(subject, one.is_ongoing, one.count, one.description));
        }
        let overflow = self.engine.window_overflow();
        if overflow.dropped_count > 0 {
            let cause = "the windows have filled their share of the memory budget, so their oldest readings were dropped early";
            let (is_ongoing, count) = (overflow.is_ongoing, overflow.dropped_count);
            troubles.push(trouble(Subject::Memory, is_ongoing, count, cause.into()));
        }
        troubles
    }

    /// Returns whether a trouble has begun or ended since the last call.
    pub fn take_news(&mut self) -> bool {
        let version = self.engine.trouble_version();
        std::mem::replace(&mut self.reported_version, version) != version
    }

    pub fn use_workers(&mut self, inline_rows: u64) {
        self.engine.use_workers(inline_rows);
    }

    pub fn limit_memory(&mut self, bytes: usize) {
        self.engine.limit_memory(bytes);
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.engine.poll_job()
    }

    pub fn handle_job(&mut self, job: Job) {
        self.engine.handle_job(job);
    }

    /// Returns the sensor's newest reading, even if it has expired.
    pub fn latest_reading(&self, sensor: &Arc<str>) -> Option<Reading> {
        let mut kept = self.engine.kept_readings(sensor, Duration::ZERO, Time::MAX);
        kept.pop()
    }

    /// Keeps a sensor's latest reading even before any rule asks for it.
    pub fn keep_latest(&mut self, sensor: &Arc<str>) {
        self.engine.keep_latest(sensor);
    }

    /// Returns how far back the sensor's readings are kept, and those readings.
    pub fn history(&self, sensor: &Arc<str>, now: Time) -> (Duration, Vec<Reading>) {
        let length = self.engine.kept_history(sensor);
        (length, self.engine.kept_readings(sensor, length, now))
    }

    /// Keeps this much of an own sensor's history even before any rule asks for it.
    pub fn keep_history(&mut self, sensor: &Arc<str>, length: Duration) {
        self.engine.keep_history(sensor, length);
        self.windows
            .restore(sensor, self.engine.kept_history(sensor));
    }

    /// Drops the readings of a sensor that nothing reads, here or above.
    pub fn drop_readings(&mut self, sensor: &Arc<str>) {
        self.engine.withdraw_sensor(sensor);
    }

    /// Keeps the `wanted` readings and drops all others, but for own sensors' latest readings and history.
    pub fn keep_readings<'a>(
        &mut self,
        wanted: impl Iterator<Item = &'a Demand>,
        inventory: &Inventory,
        now: Time,
    ) {
        let mut histories = Histories::new();
        for demand in wanted {
            let history = histories.entry(demand.sensor.clone()).or_default();
            *history = demand.history.max(*history);
        }
        self.windows.prolong(&mut histories, inventory, now);
        self.engine
            .keep_readings(&histories, |sensor| inventory.keeps_latest(sensor));
    }

    pub fn push_reading(&mut self, reading: &Reading, now: Time) {
        self.engine.push_reading(reading, now);
    }

    /// Makes the rules here and above forget a sensor's readings.
    pub fn withdraw(&mut self, sensor: &Arc<str>, upstream: &mut Upstream) {
        self.engine.withdraw_sensor(sensor);
        upstream.withdraw_sensor(sensor);
    }

    /// Passes on what the rules have computed. A sensor that has started here, after a move or a
    /// restart, replaces the readings that the nodes above have of it.
    pub fn forward_computed(&mut self, upstream: &mut Upstream, now: Time) {
        let computed = self.engine.take_computed();
        for reading in computed.readings {
            upstream.forward_reading(Cow::Owned(reading));
        }
        for sensor in &computed.restarted {
            upstream.resend_readings(sensor, &self.engine, now);
        }
    }

    /// Withdraws the computed sensors whose groups run nowhere, or under a child that has timed out.
    pub fn withdraw_unsupplied(
        &mut self,
        inventory: &Inventory,
        downstream: &Downstream,
        upstream: &mut Upstream,
    ) {
        let is_unsupplied = |producer: &Producer| match producer {
            Producer::Here => false,
            Producer::Under(name) => downstream.child(name).is_none_or(Child::has_timed_out),
            Producer::Nowhere => true,
        };
        for (sensor, producer) in inventory.producers() {
            if is_unsupplied(producer) && self.latest_reading(sensor).is_some() {
                self.withdraw(sensor, upstream);
            }
        }
    }

    /// Lets the rules here and above read a conclusion that is raised below.
    pub fn show(&mut self, conclusion: &Arc<Conclusion>, upstream: &mut Upstream) {
        self.engine.show(conclusion);
        upstream.restore_conclusion(conclusion);
    }

    /// Keeps the rules here and above from reading a conclusion that is raised below.
    pub fn hide(&mut self, conclusion: &Conclusion, upstream: &mut Upstream) {
        self.engine.hide(conclusion);
        upstream.withdraw_conclusion(conclusion.key);
    }

    /// Takes an event from the child `name`, lets the rules see its effect, and passes it on. It is
    /// passed on as late if it does not change what is raised in the subtree.
    pub fn take_event(
        &mut self,
        name: &Arc<str>,
        event: &Event,
        placement: &mut Placement,
        downstream: &mut Downstream,
        upstream: &mut Upstream,
        outbox: &mut Outbox,
    ) {
        let (conclusion, key) = (&event.conclusion, event.conclusion.key);
        self.note_if_contested(conclusion);
        let other = self.raised_elsewhere(conclusion, Some(name), placement, downstream);
        let (child, journal) = (downstream.child_mut(name), outbox.journal_mut());
        // After a failover, the raise has come through another child.
        let has_strayed =
            |child: &Child| event.stamp.is_some() && !child.assignments().covers(conclusion);
        let has_strayed = child.as_deref().is_some_and(has_strayed);
        let Some(is_live) = child.and_then(|child| child.take_event(event, journal)) else {
            return outbox.pass_on(name, event, true, placement, upstream);
        };
        if event.kind == EventKind::Cleared {
            if placement.transit_mut().remove(key) {
                journal.delete_conclusion(Holder::Subtree, key);
            }
            if event.stamp.is_some() {
                placement.transit_mut().note_clear(conclusion);
            }
            if !placement.is_done() || has_strayed {
                downstream.forget_raise(conclusion, journal);
            }
        }
        match event.kind {
            _ if other.is_some() && placement.is_replicated(&conclusion.rule) => return,
            _ if other.is_some() => {}
            EventKind::Cleared => self.end_contest(key),
            EventKind::Raised if !is_live => upstream.withdraw_conclusion(key),
            EventKind::Raised | EventKind::Unknown | EventKind::Known => {}
        }
        if other.is_none() {
            self.engine.take_event(event, is_live);
        }
        outbox.pass_on(name, event, other.is_some(), placement, upstream);
    }

    /// Takes a child's word that a raise which it was handed had been cleared before.
    pub fn void(
        &mut self,
        raise: &Arc<Conclusion>,
        child: &str,
        placement: &mut Placement,
        downstream: &mut Downstream,
        upstream: &mut Upstream,
    ) {
        placement.transit_mut().note_clear(raise);
        if downstream
            .child_mut(child)
            .is_some_and(|child| child.void(raise))
        {
            self.engine.hide(raise);
            upstream.void_conclusion(raise);
        }
    }

    /// Takes the conclusions that a child's step restores or withdraws.
    pub fn take_visibility(
        &mut self,
        step: &Step,
        child: &mut Child,
        transit: &Transit,
        upstream: &mut Upstream,
        journal: &mut Journal,
    ) {
        let restored = || {
            step.restored
                .iter()
                .filter(|one| !transit.has_seen_clear(one))
        };
        for conclusion in restored() {
            self.note_if_contested(conclusion);
        }
        for conclusion in restored() {
            if child.show(conclusion, journal) {
                self.show(conclusion, upstream);
            }
        }
        for key in &step.withdrawn_conclusions {
            if let Some(conclusion) = child.hide(*key, journal) {
                self.hide(conclusion, upstream);
            }
        }
    }

    /// Call it for each conclusion that a child speaks of, before the conclusion is shown.
    pub fn note_if_contested(&mut self, conclusion: &Conclusion) {
        if let Some(shown) = self.engine.shown(conclusion)
            && (shown.since != conclusion.since || shown.node != conclusion.node)
        {
            self.contested.insert(conclusion.key);
        }
    }

    /// Call it when the last node that spoke for a conclusion has cleared it.
    pub fn end_contest(&mut self, key: ConclusionKey) {
        self.contested.remove(&key);
    }

    /// Finds a raise of the same conclusion by another speaker. `speaker` is a child, or `None`
    /// for this node.
    fn raised_elsewhere(
        &self,
        conclusion: &Conclusion,
        speaker: Option<&Arc<str>>,
        placement: &Placement,
        downstream: &Downstream,
    ) -> Option<Arc<Conclusion>> {
        let (rule, key) = (&conclusion.rule, conclusion.key);
        if !placement.is_replicated(rule) && !self.contested.contains(&key) {
            return None;
        }
        let children = downstream.children();
        let mut others = children.filter(|child| Some(child.name()) != speaker);
        let own = || speaker.and(self.engine.raised_by(rule).find(|own| own.key == key));
        others.find_map(|one| one.copy(key)).or_else(own).cloned()
    }

    /// Advances the engine to `now`, and passes `emit` each event that changes what is raised in
    /// the subtree.
    pub fn run(
        &mut self,
        advance: Advance,
        now: Time,
        placement: &Placement,
        downstream: &Downstream,
        mut emit: impl FnMut(Event),
    ) {
        let mut events = std::mem::take(&mut self.events);
        // A further round runs only when a cleared conclusion was replaced by another node's raise.
        let mut must_run = true;
        while std::mem::take(&mut must_run) {
            advance(&mut self.engine, now, &mut events);
            for event in events.drain(..) {
                let is_clear = event.kind == EventKind::Cleared;
                match self.raised_elsewhere(&event.conclusion, None, placement, downstream) {
                    Some(other) if is_clear => {
                        self.engine.show(&other);
                        must_run = true;
                    }
                    Some(_) => {}
                    None => {
                        if is_clear {
                            self.end_contest(event.conclusion.key);
                        }
                        emit(event);
                    }
                }
            }
        }
        self.events = events;
    }

    /// Stops the groups in `shares`, and puts their conclusions into transit without clearing
    /// them. The conclusions stay until the root has this node's events, or for the link timeout.
    pub fn release(
        &mut self,
        shares: &[Share],
        transit: &mut Transit,
        upstream: &mut Upstream,
        config: &NodeConfig,
        now: Time,
    ) {
        for share in shares {
            if let Some(running) = self.engine.assignment(&share.rule) {
                upstream.root_mut().set_barrier(now + config.link_timeout);
                let leaving = share.taken_of(running);
                transit
                    .cursors_mut()
                    .note_release(&leaving, &self.engine, now);
                for conclusion in self.engine.shrink(share.taken_from(running)) {
                    transit.insert(conclusion);
                }
            }
        }
    }

    /// Gives the groups of `own` that are in transit what they have missed. Call it before `start`.
    pub fn catch_up(
        &mut self,
        own: &Assignments,
        config: &NodeConfig,
        transit: &mut Transit,
        downstream: &Downstream,
        now: Time,
    ) -> CaughtUp {
        if transit.cursors_mut().is_empty() {
            return CaughtUp::default();
        }
        let present = Present {
            node: &config.name,
            context: &config.context,
            engine: &self.engine,
            recent: &self.recent,
            hidden: downstream.raised(false).collect(),
            visible: downstream
                .raised(true)
                .chain(self.engine.raised())
                .collect(),
            now,
        };
        let outcome = catch_up::catch_up(own, transit, &present);
        (outcome.events.iter()).for_each(|event| self.engine.take_event(event, true));
        outcome
    }

    /// Starts the groups in `own`, and takes over their conclusions from `transit`. Returns the
    /// rule of each conclusion that it took over.
    pub fn start(
        &mut self,
        own: &Assignments,
        config: &NodeConfig,
        transit: &mut Transit,
        downstream: &Downstream,
        now: Time,
    ) -> Vec<Arc<str>> {
        let engine = &mut self.engine;
        for one in own.iter() {
            // The root has parsed the rule. An older node that cannot leaves it out of its report.
            if engine.assign(one.clone(), &config.context, now).is_err() {
                let (rule, groups) = (one.rule.clone(), Vec::new());
                engine.shrink(Assignment { rule, groups });
            }
        }
        let arrived = transit.take(|conclusion| {
            let running = engine.assignment(&conclusion.rule);
            running.is_some_and(|running| running.covers(conclusion))
        });
        let rules = arrived.iter().map(|one| one.rule.clone()).collect();
        for conclusion in arrived {
            // A timer that began on a node whose clock is ahead would otherwise last too long.
            engine.take_over(conclusion.with_timer(|since| since.min(now)), now);
        }
        // What is still in transit waits for a child that is unreachable.
        let hidden = downstream.raised(false).chain(transit.raised());
        engine.show_only(downstream.raised(true), hidden);
        self.contested
            .retain(|key| downstream.children().any(|one| one.copy(*key).is_some()));
        rules
    }

    /// Returns when some history that no rule wants is to be dropped.
    pub fn deadline(&self, now: Time) -> Option<Time> {
        self.windows.deadline(now)
    }

    /// Follows a jump of the clock, and returns the own sensors whose readings have other times.
    pub fn follow_clock<'a>(
        &mut self,
        own: impl Iterator<Item = &'a Arc<Sensor>>,
        from: Time,
        to: Time,
    ) -> Vec<Arc<str>> {
        self.windows.follow_clock(from, to);
        let own = own.map(|sensor| &sensor.name);
        self.engine.follow_clock(from, to, own)
    }

    pub fn track_changes(&mut self, is_on: bool) {
        self.engine.track_changes(is_on);
    }

    /// Stages the conclusions that this step has changed, and schedules a commit for new readings.
    pub fn save_changes(&mut self, journal: &mut Journal, now: Time) {
        for change in self.engine.take_conclusion_changes() {
            let own = change.conclusion.as_ref();
            let record = own.map(|own| Record::conclusion(Holder::Own, own, true));
            journal.set(RecordKey::Conclusion(Holder::Own, change.key), record);
            journal.commit_by(now + WAITS_SAVED_WITHIN);
        }
        if self.engine.has_unsaved_readings() {
            journal.commit_by(now + READINGS_SAVED_WITHIN);
        }
    }

    /// Stages the readings that have come since the last commit.
    pub fn save_readings(&mut self, journal: &mut Journal) {
        journal.log_readings(self.engine.take_unsaved_readings(), &self.engine);
    }

    pub fn save(&self, config: &NodeConfig, records: &mut Vec<Record>) {
        let earlier = self.engine.context().filter(|own| **own != config.context);
        records.extend(earlier.cloned().map(Record::EarlierContext));
        records.extend(Record::groups(&Holder::Own, self.engine.assignments()));
        records.extend(Record::conclusions(Holder::Own, self.engine.conclusions()));
    }

    /// Restarts the rules from all records, which are in order of key. Call it after `transit` and
    /// `downstream` are restored.
    pub fn restore(
        &mut self,
        records: &[Record],
        config: &NodeConfig,
        transit: &mut Transit,
        downstream: &Downstream,
        now: Time,
    ) {
        // The engine needs the readings before any rule is assigned.
        for delta in records.iter().flat_map(Record::readings) {
            self.engine.restore_readings(delta);
            self.windows.restore(&delta.sensor, delta.history);
        }
        let mut context = &config.context;
        for record in records {
            match record {
                Record::EarlierContext(earlier) => context = earlier,
                // If the rule cannot be assigned, its conclusions wait in transit for the next plan.
                Record::Groups { holder, assignment } if *holder == Holder::Own => {
                    drop(self.engine.assign(assignment.clone(), context, now))
                }
                Record::Conclusion {
                    holder: Holder::Own,
                    conclusion,
                    ..
                } => match self.engine.assignment(&conclusion.rule) {
                    Some(_) => self.engine.adopt(conclusion.clone()),
                    None => transit.insert(conclusion.clone()),
                },
                _ => {}
            }
        }
        let visible = downstream.raised(true).chain(transit.raised());
        self.engine.show_only(visible, downstream.raised(false));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assignment, at, config, reading};

    /// Starts the rule `hot` for room `a`, where it is 35 degrees, and returns the events.
    fn start(transit: &mut Transit) -> (Evaluation, Vec<Event>) {
        let (config, downstream) = (config(None, &[], &["a"]), Downstream::default());
        let mut evaluation = Evaluation::new(config.name.clone());
        evaluation.keep_latest(&"a".into());
        evaluation.push_reading(&reading("a", 35.0, 1), at(1));
        let own = Assignments::from_iter([assignment(&["a"])]);
        evaluation.start(&own, &config, transit, &downstream, at(1));
        let mut events = Vec::new();
        evaluation.run(
            Engine::step,
            at(1),
            &Placement::default(),
            &downstream,
            |event| events.push(event),
        );
        (evaluation, events)
    }

    #[test]
    fn a_conclusion_that_moves_with_its_group_is_not_raised_again() {
        let mut transit = Transit::default();
        let (mut first, events) = start(&mut transit);
        assert_eq!(events.len(), 1);
        let shares = Assignments::default().lacking(first.engine().assignments());
        first.release(
            &shares,
            &mut transit,
            &mut Upstream::default(),
            &config(None, &[], &[]),
            at(1),
        );
        assert_eq!(
            (first.running_rules().count(), transit.raised().count()),
            (0, 1)
        );

        let (second, events) = start(&mut transit);
        assert_eq!((events.len(), second.engine().raised().count()), (0, 1));
    }

    #[test]
    fn a_second_raise_of_a_conclusion_is_passed_on_as_late() {
        let (mut evaluation, events) = start(&mut Transit::default());
        let config = config(Some("root"), &["child"], &[]);
        let (mut upstream, mut downstream) = (
            Upstream::new(&config, 0),
            crate::testing::downstream(&config),
        );
        let rival = Conclusion {
            node: "child".into(),
            ..Conclusion::clone(&events[0].conclusion)
        };
        let (placement, outbox) = (&mut Placement::default(), &mut Outbox::default());
        let event = Event::raising(Arc::new(rival));
        evaluation.take_event(
            &"child".into(),
            &event,
            placement,
            &mut downstream,
            &mut upstream,
            outbox,
        );
        upstream.flush(None);
        let (_, step) = upstream
            .parent()
            .unwrap()
            .link()
            .events()
            .batches()
            .next()
            .unwrap();
        assert_eq!((step.events.len(), step.late_events.len()), (0, 1));
    }
}
