//! What an agent does around its node: it writes commits, reads the clock, and starts again.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::Arc;

use leafward_engine::{Event, EventId, Reading, Time};
use leafward_protocol::{Change, Commit, Holder, Node, Record, RecordKey, Up, UpFrame};

use super::Network;
use crate::world::conclusion_of;

#[derive(Default)]
pub struct Host {
    pub is_down: bool,
    pub disk: BTreeMap<RecordKey, Record>,
    pub commit_count: usize,
    /// The node ran from memory, and has not been killed or saved since.
    pub is_disk_stale: bool,
    /// Readings of its own sensors that are in no commit, and those that a kill took.
    pub unsaved: Vec<Reading>,
    pub lost: Vec<Reading>,
    /// How far its clock is ahead.
    pub offset_us: i64,
    writing: Option<Writing>,
    /// What is on disk, and has yet to come out of the node: its record, and its deliveries.
    promised: [VecDeque<Event>; 2],
    /// The events that the node may send.
    sendable: HashSet<EventId>,
}

enum Writing {
    /// With how many of the unsaved readings it has.
    Begun(Commit, usize),
    Unconfirmed,
}

impl Host {
    pub(super) fn check_is_saved(&self, frame: &UpFrame, node: &Node) {
        if let UpFrame::Message { message, .. } = frame
            && let Up::Step(step) = &**message
            && node.is_saving()
        {
            let mut events = step.events.iter().chain(&step.late_events);
            let is_saved = events.all(|event| self.sendable.contains(&event.id()));
            assert!(is_saved, "an event was sent before it was on disk");
        }
    }
}

/// Those that use `NOW()`, or read one that does. It is looked at once a second, and a start is a look.
fn rules_on_the_clock<'a>(records: impl Iterator<Item = &'a Record>) -> HashSet<&'a Arc<str>> {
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

    /// In true time: the node's next timer, or a commit that can wait.
    pub(super) fn due_on(&self, node: usize) -> Option<Time> {
        let (own, host) = (&self.nodes[node], &self.hosts[node]);
        let commit = own.commit_due().filter(|due| *due != Time::MIN);
        let due = leafward_engine::earliest(own.poll_timeout(), commit)?;
        (!host.is_down).then(|| Time::from_micros(due.as_micros() - host.offset_us))
    }

    pub fn set_clock(&mut self, node: usize, offset_us: i64) {
        let from = self.time_on(node);
        self.hosts[node].offset_us = offset_us;
        let to = self.time_on(node);
        if from != to && !self.hosts[node].is_down {
            self.nodes[node].handle_clock_jump(from, to);
            self.step(node);
        }
    }

    fn publish(&mut self, node: usize, [events, deliveries]: [Vec<Event>; 2]) {
        if self.setup.has_disks {
            self.hosts[node]
                .sendable
                .extend(events.iter().map(Event::id));
        }
        let with_node = |event| (node, event);
        self.deliveries
            .extend(deliveries.into_iter().map(with_node));
        match node {
            0 => self.events.extend(events),
            _ => self.events_below.extend(events.into_iter().map(with_node)),
        }
    }

    /// What is on disk counts as given, as the sinks' queues are there too.
    pub(super) fn take_output(&mut self, node: usize) {
        let own = &mut self.nodes[node];
        let mut output: [Vec<Event>; 2] = [
            std::iter::from_fn(|| own.poll_event()).collect(),
            std::iter::from_fn(|| own.poll_delivery()).collect(),
        ];
        for (events, promised) in output.iter_mut().zip(&mut self.hosts[node].promised) {
            events.retain(|event| match promised.pop_front() {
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

    /// Begins, writes or confirms a commit. Gives whether there was anything to do.
    pub(super) fn work_on_disk(&mut self, node: usize) -> bool {
        let now = self.time_on(node);
        let (own, host) = (&mut self.nodes[node], &mut self.hosts[node]);
        match host.writing.take() {
            None if host.is_down || own.commit_due().is_none_or(|due| due > now) => return false,
            None => {
                let commit = own.begin_commit().unwrap();
                host.writing = Some(Writing::Begun(commit, host.unsaved.len()));
            }
            Some(Writing::Begun(commit, reading_count)) => self.write(node, commit, reading_count),
            Some(Writing::Unconfirmed) => {
                own.handle_committed();
                self.take_output(node);
            }
        }
        true
    }

    fn write(&mut self, node: usize, mut commit: Commit, reading_count: usize) {
        if let Some(planted) = self.setup.planted {
            planted.spoil_commit(&mut commit);
        }
        let host = &mut self.hosts[node];
        if commit.starts_afresh {
            host.disk.clear();
            host.is_disk_stale = false;
        }
        for change in commit.changes {
            match change {
                Change::Put(record) => host.disk.insert(record.key(), record),
                Change::Delete(key) => host.disk.remove(&key),
            };
        }
        host.unsaved.drain(..reading_count);
        host.commit_count += 1;
        host.writing = Some(Writing::Unconfirmed);
        host.promised[0].extend(commit.events.iter().cloned());
        host.promised[1].extend(commit.deliveries.iter().cloned());
        self.publish(node, [commit.events, commit.deliveries]);
        if self.setup.rehearses_restarts && self.rng.u8(..8) == 0 {
            self.rehearse_restart(node);
        }
    }

    /// A node that came back at the instant of its last commit would have nothing to raise or clear.
    fn rehearse_restart(&self, node: usize) {
        let disk = &self.hosts[node].disk;
        let Record::Clock(now) = disk[&RecordKey::Clock] else {
            unreachable!()
        };
        let mut twin = Node::restore(disk.values().cloned().collect(), 1, now).unwrap();
        twin.step(now);
        let events = twin.begin_commit().unwrap_or_default().events;
        let ticking = rules_on_the_clock(disk.values());
        let made: Vec<_> = events
            .iter()
            .filter(|event| !ticking.contains(&event.conclusion.rule))
            .map(|event| (event.kind, conclusion_of(event)))
            .collect();
        assert!(
            made.is_empty(),
            "a restart of n{node} would have invented {made:?}"
        );
    }

    /// Writes fail from now on, and the disk keeps what it has.
    pub fn fail_disk(&mut self, node: usize) {
        if !self.hosts[node].is_down {
            self.hosts[node].writing = None;
            self.hosts[node].is_disk_stale = true;
            self.nodes[node].stop_saving();
            self.take_output(node);
        }
    }

    pub fn mend_disk(&mut self, node: usize) {
        if self.setup.has_disks && !self.hosts[node].is_down && !self.nodes[node].is_saving() {
            self.nodes[node].start_saving();
        }
    }

    /// All that is not on disk is lost.
    pub fn kill(&mut self, node: usize) {
        let host = &mut self.hosts[node];
        (host.is_down, host.writing, host.promised) = (true, None, Default::default());
        host.lost.append(&mut host.unsaved);
        self.isolate(node);
    }

    /// From its disk if it can; then it needs no operator.
    pub(super) fn boot(&mut self, node: usize) -> Node {
        let (incarnation, now) = (self.rng.u64(..), self.time_on(node));
        let records = self.hosts[node].disk.values().cloned().collect();
        let mut started = Node::restore(records, incarnation, now).unwrap_or_else(|_| {
            let mut blank = Node::new(self.configs[node].clone(), incarnation, now);
            if self.setup.has_disks {
                blank.start_saving();
            }
            blank
        });
        if let Some(max_events) = self.setup.queue_max_events {
            started.limit_queues(max_events);
        }
        started
    }

    pub fn revive(&mut self, node: usize) {
        if self.hosts[node].is_down {
            self.nodes[node] = self.boot(node);
            (self.hosts[node].is_down, self.hosts[node].is_disk_stale) = (false, false);
            self.step(node);
        }
    }

    pub fn restart(&mut self, node: usize) {
        self.kill(node);
        self.revive(node);
        self.deliver_some();
        self.instruct(node);
    }
}
