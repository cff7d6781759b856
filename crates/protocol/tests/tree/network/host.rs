//! The agent's part around a node: it steps the node, writes its commits, and restarts it.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Event, EventId, Job, Reading, Time, earliest};
use leafward_protocol::{
    Analysis, Busy, Change, Commit, Holder, MessageId, Node, QUEUE_MAX_EVENTS, QUEUE_MAX_READINGS,
    Record, RecordKey, Redeliveries, TraceContext, Up, UpFrame,
};

use super::Network;
use crate::simulation::PlantedBug;
use crate::world::conclusion_text;

/// One in so many steps belongs to a sampled trace. Such a step cannot join a burst.
const STEPS_PER_SAMPLE: u64 = 16;

/// The machine that a node runs on. Its disk and its clock outlast the node.
#[derive(Default)]
pub struct Host {
    pub is_down: bool,
    pub disk: BTreeMap<RecordKey, Record>,
    pub commit_count: usize,
    /// Whether the running node has state that its failed disk lacks.
    pub is_disk_stale: bool,
    /// Readings of the node's own sensors that are in no commit yet.
    pub unsaved_readings: Vec<Reading>,
    /// Readings that were unsaved when the node was killed.
    pub lost_readings: Vec<Reading>,
    /// How far the host's clock is ahead of the true time.
    pub offset_us: i64,
    /// How long the node says that each rule takes for each input. No time really passes.
    pub rule_cost: Duration,
    /// The node that this one had as its parent after its last step.
    pub parent: Option<usize>,
    /// What the node's MQTT source remembers, and what the disk has of that.
    pub redeliveries: Redeliveries,
    saved_message_ids: Vec<MessageId>,
    /// Whether a kill or a jump of the clock has dropped steps that waited for a worker.
    pub has_lost_steps: bool,
    /// The job that the node's worker has.
    job: Option<Job>,
    analysis: Option<Analysis>,
    /// Whether the latest commit has readings that a rule had not evaluated, or rules not analysed.
    was_behind_at_commit: bool,
    commit_state: Option<CommitState>,
    /// The log entries and the deliveries that are on disk, and that the node has yet to output.
    committed_output: [VecDeque<Event>; 2],
    /// The events that are on disk, which are the only ones that a saving node may send.
    committed_ids: HashSet<EventId>,
    traced_step_count: u64,
}

enum CommitState {
    /// The commit is not on disk yet. The number says how many of the unsaved readings it holds.
    /// The ids of messages, if they have changed, are part of the same transaction.
    Writing(Commit, usize, Option<Vec<MessageId>>),
    /// The commit is on disk, and the node has not been told.
    Unconfirmed,
}

impl Host {
    fn next_trace(&mut self) -> TraceContext {
        self.traced_step_count += 1;
        let is_sampled = self.traced_step_count.is_multiple_of(STEPS_PER_SAMPLE);
        TraceContext {
            trace_id: u128::from(is_sampled),
            span_id: u64::from(is_sampled),
            is_sampled,
            ..TraceContext::default()
        }
    }

    fn save_message_ids(&mut self, ids: Option<Vec<MessageId>>) {
        if let Some(ids) = ids {
            self.saved_message_ids = ids;
        }
    }

    pub(super) fn check_is_saved(&self, frame: &UpFrame, node: &Node) {
        if let UpFrame::Message { message, .. } = frame
            && let Up::Step(step) = &**message
            && node.is_saving()
        {
            let mut events = step.events.iter().chain(&step.late_events);
            let is_saved = events.all(|event| self.committed_ids.contains(&event.id()));
            assert!(is_saved, "an event was sent before it was on disk");
        }
    }
}

/// Returns the rules that use `NOW()`, or read a rule that does. They are evaluated once a second
/// and also at a start, so a restart can change their conclusions.
fn rules_that_read_the_clock<'a>(
    records: impl Iterator<Item = &'a Record>,
) -> HashSet<&'a Arc<str>> {
    let rule_in = |record: &'a Record| match record {
        Record::Groups {
            holder: Holder::Own,
            assignment,
        } => Some(&assignment.rule),
        _ => None,
    };
    let mut rules: Vec<_> = records.filter_map(rule_in).collect();
    rules.sort_by_key(|rule| rule.rank);
    let mut names = HashSet::new();
    for rule in rules {
        let reads_one = rule.upstream.iter().any(|read| names.contains(&read.rule));
        if reads_one || rule.source.text.contains("NOW()") {
            names.insert(&rule.source.name);
        }
    }
    names
}

impl Network {
    pub(super) fn time_on(&self, node: usize) -> Time {
        Time::from_micros(self.now.as_micros() + self.hosts[node].offset_us)
    }

    /// Whether a node's agent would take a device's reading now.
    pub fn takes_readings(&self, node: usize) -> bool {
        self.takes_input(node, PlantedBug::ReadingsWaitForTheUplink)
    }

    /// Whether a node's agent would read the frames from below now.
    pub(super) fn takes_frames(&self, node: usize) -> bool {
        self.takes_input(node, PlantedBug::ChildrenWaitForTheUplink)
    }

    fn takes_input(&self, node: usize, bug: PlantedBug) -> bool {
        let waits = match self.setup.planted_bug {
            Some(planted) if planted == bug => Node::is_congested,
            _ => Node::awaits_disk,
        };
        !waits(&self.nodes[node])
    }

    /// Steps a node once, or through all steps of a burst that has just arrived.
    pub(super) fn step(&mut self, node: usize) {
        self.step_at_most(node, usize::MAX);
    }

    /// As on an agent, the steps of a burst share one time until one of them causes an event.
    pub(super) fn step_at_most(&mut self, node: usize, step_count: usize) {
        if self.hosts[node].is_down {
            return;
        }
        let mut needs_new_time = true;
        for _ in 0..step_count {
            self.now = self.now + Duration::from_micros(u64::from(needs_new_time));
            let now = self.time_on(node);
            let (own, host) = (&mut self.nodes[node], &mut self.hosts[node]);
            let counts_before = own.untaken_counts();
            own.take_from_burst(now);
            let unretained_before = own.queues().parent.unretained_event_count;
            own.step_with(now, || Some(host.next_trace()));
            self.unretained_count += own
                .queues()
                .parent
                .unretained_event_count
                .saturating_sub(unretained_before);
            let rules = host.rule_cost * own.take_work().rules as u32;
            own.handle_busy(Busy {
                total: rules,
                rules,
                message: host.rule_cost / 50,
            });
            needs_new_time = own.untaken_counts() != counts_before || own.engine().is_behind();
            self.take_output(node);
            if !self.nodes[node].is_in_burst() {
                break;
            }
        }
        self.follow_parent(node);
    }

    /// Returns the true time at which the node's next timer or deferred commit is due.
    pub(super) fn due_on(&self, node: usize) -> Option<Time> {
        let (own, host) = (&self.nodes[node], &self.hosts[node]);
        let commit = own.commit_due().filter(|due| *due != Time::MIN);
        let due = earliest(own.poll_timeout(), commit);
        let due = due.map(|due| Time::from_micros(due.as_micros() - host.offset_us));
        // The source has a clock that never jumps.
        let source_due = host.redeliveries.commit_due();
        earliest(due, source_due).filter(|_| !host.is_down)
    }

    pub fn set_clock(&mut self, node: usize, offset_us: i64) {
        let from = self.time_on(node);
        self.hosts[node].offset_us = offset_us;
        let to = self.time_on(node);
        if from != to && !self.hosts[node].is_down {
            self.hosts[node].has_lost_steps |= self.nodes[node].engine().is_behind();
            self.nodes[node].handle_clock_jump(from, to);
            self.step(node);
        }
    }

    fn publish(&mut self, node: usize, [events, deliveries]: [Vec<Event>; 2]) {
        if self.setup.has_disks {
            self.hosts[node]
                .committed_ids
                .extend(events.iter().map(Event::id));
        }
        let with_node = |event| (node, event);
        self.deliveries
            .extend(deliveries.into_iter().map(with_node));
        match node {
            0 => self.events.extend(events),
            _ => self
                .events_below_root
                .extend(events.into_iter().map(with_node)),
        }
    }

    /// Publishes the node's new events. A saving node's events were published with their commit,
    /// because an agent writes its sinks' queues in the same transaction.
    fn take_output(&mut self, node: usize) {
        let own = &mut self.nodes[node];
        let mut output: [Vec<Event>; 2] = [
            std::iter::from_fn(|| own.poll_event()).collect(),
            std::iter::from_fn(|| own.poll_delivery()).collect(),
        ];
        for (events, committed_output) in output
            .iter_mut()
            .zip(&mut self.hosts[node].committed_output)
        {
            events.retain(|event| match committed_output.pop_front() {
                Some(saved) => {
                    assert_eq!(*event, saved, "the commit had another event");
                    false
                }
                None => {
                    assert!(!own.is_saving(), "an event came out before it was on disk");
                    true
                }
            });
        }
        self.publish(node, output);
    }

    /// Gives the worker a job, or finishes the one that it has. Returns whether there was any.
    pub(super) fn work_on_job(&mut self, node: usize) -> bool {
        let (own, host) = (&mut self.nodes[node], &mut self.hosts[node]);
        if host.is_down {
            return false;
        }
        let Some(mut job) = host.job.take() else {
            host.job = own.poll_job();
            return host.job.is_some();
        };
        job.run();
        own.handle_job(job);
        // Each further step brings out the events of one more evaluated step.
        self.step(node);
        while self.is_catching_up(node) {
            self.step(node);
        }
        true
    }

    /// As `work_on_job`, for the root's analysis of its rules.
    pub(super) fn work_on_analysis(&mut self, node: usize) -> bool {
        let (own, host) = (&mut self.nodes[node], &mut self.hosts[node]);
        let Some(mut analysis) = host.analysis.take() else {
            host.analysis = own.poll_analysis().filter(|_| !host.is_down);
            return host.analysis.is_some();
        };
        analysis.run();
        own.handle_analysis(analysis);
        self.step(node);
        true
    }

    fn is_catching_up(&self, node: usize) -> bool {
        let soon = self.time_on(node) + Duration::from_micros(1);
        let timeout = self.nodes[node].engine().poll_timeout();
        timeout.is_some_and(|timeout| timeout <= soon)
    }

    /// Begins, writes or confirms a commit. Returns whether there was anything to do.
    pub(super) fn work_on_disk(&mut self, node: usize) -> bool {
        let now = self.time_on(node);
        let (own, host) = (&mut self.nodes[node], &mut self.hosts[node]);
        let is_due = own.commit_due().is_some_and(|due| due <= now)
            || host
                .redeliveries
                .commit_due()
                .is_some_and(|due| due <= self.now);
        match host.commit_state.take() {
            None if host.is_down || !is_due => return false,
            None => {
                host.was_behind_at_commit =
                    own.engine().is_behind() || own.has_analysis() || host.analysis.is_some();
                let commit = own.begin_commit().unwrap_or_default();
                let mut ids = host.redeliveries.begin_commit(commit.starts_afresh);
                match self.setup.planted_bug {
                    Some(PlantedBug::MessageIdsAreNotStored) => ids = None,
                    Some(PlantedBug::MessageIdsAreStoredEarly) => host.save_message_ids(ids.take()),
                    _ => {}
                }
                let reading_count = host.unsaved_readings.len();
                host.commit_state = Some(CommitState::Writing(commit, reading_count, ids));
            }
            Some(CommitState::Writing(commit, reading_count, ids)) => {
                host.save_message_ids(ids);
                self.write(node, commit, reading_count)
            }
            Some(CommitState::Unconfirmed) => {
                own.handle_committed();
                self.take_output(node);
            }
        }
        true
    }

    fn write(&mut self, node: usize, mut commit: Commit, reading_count: usize) {
        if let Some(bug) = self.setup.planted_bug {
            bug.corrupt_commit(&mut commit);
        }
        let host = &mut self.hosts[node];
        if commit.starts_afresh {
            host.disk.clear();
            host.is_disk_stale = false;
        }
        for change in commit.changes {
            // A node passes a superseded event on without logging it.
            if let Change::Put(Record::EventBatch { late_events, .. }) = &change {
                host.committed_ids.extend(late_events.iter().map(Event::id));
            }
            match change {
                Change::Put(record) => host.disk.insert(record.key(), record),
                Change::Delete(key) => host.disk.remove(&key),
            };
        }
        host.unsaved_readings.drain(..reading_count);
        host.commit_count += 1;
        host.commit_state = Some(CommitState::Unconfirmed);
        host.committed_output[0].extend(commit.events.iter().cloned());
        host.committed_output[1].extend(commit.deliveries.iter().cloned());
        self.publish(node, [commit.events, commit.deliveries]);
        let was_behind = self.hosts[node].was_behind_at_commit;
        if self.setup.checks_restores && !was_behind && self.rng.u8(..8) == 0 {
            self.check_restore(node);
        }
    }

    /// Checks that a node restored at the time of its last commit has nothing to raise or clear.
    fn check_restore(&self, node: usize) {
        let disk = &self.hosts[node].disk;
        let Record::Clock(now) = disk[&RecordKey::Clock] else {
            unreachable!()
        };
        let mut restored = Node::restore(disk.values().cloned().collect(), 1, now).unwrap();
        restored.step(now);
        let events = restored.begin_commit().unwrap_or_default().events;
        let clock_rules = rules_that_read_the_clock(disk.values());
        let made: Vec<_> = events
            .iter()
            .filter(|event| !clock_rules.contains(&event.conclusion.rule))
            .map(|event| (event.kind, conclusion_text(event)))
            .collect();
        assert!(
            made.is_empty(),
            "a restart of n{node} would have invented {made:?}"
        );
    }

    /// Makes all further writes fail. The disk keeps its records, and the node runs from memory.
    pub fn fail_disk(&mut self, node: usize) {
        if !self.hosts[node].is_down {
            self.hosts[node].commit_state = None;
            self.hosts[node].is_disk_stale = true;
            self.nodes[node].stop_saving();
            self.take_output(node);
        }
    }

    pub fn repair_disk(&mut self, node: usize) {
        if self.setup.has_disks && !self.hosts[node].is_down && !self.nodes[node].is_saving() {
            self.nodes[node].start_saving();
        }
    }

    /// Stops a node at once, so that it loses everything that is not on its disk.
    pub fn kill(&mut self, node: usize) {
        let host = &mut self.hosts[node];
        // The disk then has the commit before, which may be ahead of a worker.
        host.has_lost_steps |= host.commit_state.is_some() && self.setup.inline_rows.is_some();
        (host.is_down, host.commit_state, host.committed_output) = (true, None, Default::default());
        host.redeliveries = Redeliveries::restore(host.saved_message_ids.iter().copied());
        host.has_lost_steps |= self.nodes[node].engine().is_behind() || host.was_behind_at_commit;
        (host.job, host.analysis) = (None, None);
        host.lost_readings.append(&mut host.unsaved_readings);
        self.isolate(node);
    }

    /// Restores a node from its disk, or else creates it from the operator's configuration.
    pub(super) fn boot(&mut self, node: usize) -> Node {
        let (incarnation, now) = (self.rng.u64(..), self.time_on(node));
        let records = self.hosts[node].disk.values().cloned().collect();
        let mut started = Node::restore(records, incarnation, now).unwrap_or_else(|_| {
            let mut fresh = Node::new(self.configs[node].clone(), incarnation, now);
            if self.setup.has_disks {
                fresh.start_saving();
            }
            fresh
        });
        if let Some(rows) = self.setup.inline_rows {
            started.use_workers(rows);
        }
        if started.config().max_load_percent.is_some() {
            started.meter_work();
        }
        started.set_queue_limits(
            self.setup.queue_max_events.unwrap_or(QUEUE_MAX_EVENTS),
            self.setup.queue_max_readings.unwrap_or(QUEUE_MAX_READINGS),
        );
        started
    }

    /// Starts a node that was killed. It has only its disk to go by until `send_config` is called.
    pub fn start_again(&mut self, node: usize) {
        if self.hosts[node].is_down {
            self.nodes[node] = self.boot(node);
            (self.hosts[node].is_down, self.hosts[node].is_disk_stale) = (false, false);
            self.step(node);
        }
    }

    /// Kills a node, starts it again, and lets the operator reach it a little later.
    pub fn restart(&mut self, node: usize) {
        self.kill(node);
        self.start_again(node);
        self.deliver_some();
        self.send_config(node);
    }
}
