//! A node's state as records, and the commits that take them to disk.
//!
//! Each commit leaves the store with the state between two steps, readings included. So a node that
//! comes back from it concludes what it concluded then. Nothing that a later state made is let out
//! before its own commit, but for readings, which need none.

use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, SeriesDelta, Time};

use super::Node;
use super::child::Presence;
use super::journal::{Journal, READINGS_SAVED_WITHIN, WAITS_SAVED_WITHIN};
use crate::link::{Progress, Uplink, parcel_in};
use crate::{Change, Commit, Holder, Record, RecordKey, Route, SavedChild, SavedUpstream, Up};

/// The most stretches and readings in a page of the log, unless one stretch has more.
const PAGE_MAX_SIZE: usize = 10_000;
/// A log of readings smaller than this is not worth replacing.
const LOG_SLACK_SIZE: usize = 1_000;

/// Stands for all that a node had done at some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u64);

pub(super) fn size_of(stretch: &SeriesDelta) -> usize {
    1 + stretch.readings.len()
}

fn parcel_record(way: Route, serial: u64, message: &Up) -> Option<Record> {
    parcel_in(message).map(|step| Record::Parcel {
        way,
        serial,
        mark: step.mark,
        events: step.events.clone(),
        late_events: step.late_events.clone(),
    })
}

impl Node {
    /// From now on, events wait for commits. The first has the node's whole state.
    pub fn start_saving(&mut self) {
        self.stop_saving();
        self.note_changes(true);
        self.journal.starts_afresh = true;
        self.journal.replace_all(self.mirrored_records());
        for (way, link) in uplinks(&mut self.parent, &mut self.express) {
            let parcels = link.parcels.iter().map(|(serial, message)| {
                let record = parcel_record(way, *serial, message);
                (RecordKey::Parcel(way, *serial), record)
            });
            self.journal.pending.extend(parcels);
        }
    }

    /// For a commit that failed. What waited for it is let out, and the node goes on from memory.
    pub fn stop_saving(&mut self) {
        let count = self.journal.begun_count.max(self.journal.needed_count);
        self.journal = Journal {
            begun_count: count,
            confirmed_count: count,
            ..Journal::default()
        };
        self.note_changes(false);
        self.advance_gates(Progress::Safe);
    }

    pub fn is_saving(&self) -> bool {
        self.journal.is_on
    }

    pub(super) fn note_changes(&mut self, is_on: bool) {
        self.journal.is_on = is_on;
        self.engine.note_changes(is_on);
        for (_, link) in uplinks(&mut self.parent, &mut self.express) {
            link.parcels.changes = is_on.then(Vec::new);
        }
    }

    /// When to call `begin_commit`: `Time::MIN` if output waits for it. `None` while there is
    /// nothing to write, or a commit is under way.
    pub fn commit_due(&self) -> Option<Time> {
        self.journal.due.filter(|_| self.may_commit())
    }

    fn may_commit(&self) -> bool {
        !self.journal.is_committing() && !self.awaits_step()
    }

    fn awaits_step(&self) -> bool {
        self.must_reconcile || !self.inbox.is_empty()
    }

    /// All that has changed, whether due or not. `None` if nothing has, if the last commit is not
    /// yet confirmed, or if some input awaits its step.
    pub fn begin_commit(&mut self) -> Option<Commit> {
        self.commit_due()?;
        self.log_readings();
        let journal = &mut self.journal;
        (journal.due, journal.begun_count) = (None, journal.begun_count + 1);
        let changes = std::mem::take(&mut journal.pending)
            .into_iter()
            .map(|(key, record)| record.map_or(Change::Delete(key), Change::Put))
            .chain([Change::Put(Record::Clock(self.stepped_at))]);
        let commit = Commit {
            starts_afresh: std::mem::take(&mut journal.starts_afresh),
            changes: changes.collect(),
            events: self.events.held().cloned().collect(),
            deliveries: self.deliveries.held().cloned().collect(),
        };
        self.advance_gates(Progress::Proposed);
        Some(commit)
    }

    /// The last commit is on disk. There may now be frames, events and deliveries to take.
    pub fn handle_committed(&mut self) {
        if self.journal.is_committing() {
            self.journal.confirmed_count += 1;
            self.advance_gates(Progress::Confirmed);
        }
    }

    pub fn ticket(&self) -> Ticket {
        Ticket(self.journal.needed_count)
    }

    /// Whether the events made before the ticket was taken are on disk, or there is no disk to wait for.
    pub fn has_saved(&self, ticket: Ticket) -> bool {
        ticket.0 <= self.journal.confirmed_count
    }

    /// Whether all output may go.
    pub(super) fn is_safe(&self) -> bool {
        !self.journal.is_on || (self.journal.is_safe() && !self.awaits_step())
    }

    fn advance_gates(&mut self, progress: Progress) {
        uplinks(&mut self.parent, &mut self.express).for_each(|(_, link)| link.advance(progress));
        let children = self.children.values_mut().map(|child| &mut child.link);
        for link in children.chain(self.descendants.values_mut()) {
            link.advance(progress);
        }
        self.events.advance(progress);
        self.deliveries.advance(progress);
    }

    /// Ends a step. Between reconciliations, only what is noted as it happens can change.
    pub(super) fn note_step(&mut self, has_reconciled: bool, now: Time) {
        let journal = &mut self.journal;
        if journal.is_on {
            for turn in self.engine.take_conclusion_changes() {
                let key = RecordKey::Conclusion(Holder::Own, turn.key);
                let record = turn.conclusion.map(|own| held_by(Holder::Own, own, true));
                journal.set(key, record);
                journal.commit_by(now + WAITS_SAVED_WITHIN);
            }
            if self.engine.has_unsaved_readings() {
                journal.commit_by(now + READINGS_SAVED_WITHIN);
            }
            if self.events.has_unproposed() || self.deliveries.has_unproposed() {
                journal.hurry();
            }
            self.note_parcels();
            if has_reconciled {
                self.journal.replace_all(self.mirrored_records());
            }
        } else {
            self.events.advance(Progress::Safe);
            self.deliveries.advance(Progress::Safe);
        }
    }

    /// A withdrawal that stayed on disk would come again after a restart, and take the readings
    /// that the other end has had since.
    pub(super) fn note_acknowledgements(&mut self) {
        self.note_parcels();
        if let Some(Record::SavedUpstream(saved)) =
            self.journal.mirror.get(&RecordKey::SavedUpstream)
        {
            let owed = [&saved.withdrawals_to_parent, &saved.withdrawals_to_root];
            let [to_parent, to_root] = owed.map(|sensors| !sensors.is_empty());
            self.must_reconcile |=
                uplinks(&mut self.parent, &mut self.express).any(|(way, link)| {
                    let was_owed = if way == Route::Parent {
                        to_parent
                    } else {
                        to_root
                    };
                    was_owed && link.owed_withdrawals().next().is_none()
                });
        }
    }

    /// A parcel that is gone need not hurry: the other end knows that it has had it.
    fn note_parcels(&mut self) {
        for (way, link) in uplinks(&mut self.parent, &mut self.express) {
            let is_urgent = link.parcels.must_erase_soon();
            let changes = link.parcels.changes.iter_mut();
            for (serial, message) in changes.flat_map(|changes| changes.drain(..)) {
                let record = message.and_then(|message| parcel_record(way, serial, &message));
                if record.is_some() || is_urgent {
                    self.journal.hurry()
                } else {
                    self.journal
                        .commit_by(self.stepped_at + READINGS_SAVED_WITHIN)
                }
                self.journal
                    .pending
                    .insert(RecordKey::Parcel(way, serial), record);
            }
        }
    }

    fn log_readings(&mut self) {
        let journal = &mut self.journal;
        let mut stretches = self.engine.take_unsaved_readings();
        journal.logged_size += stretches.iter().map(size_of).sum::<usize>();
        if journal.logged_size > journal.logged_size_max || journal.starts_afresh {
            let kept_size = self.engine.kept_size();
            journal.logged_size_max = 3 * kept_size + LOG_SLACK_SIZE;
            if journal.logged_size > 2 * kept_size || journal.starts_afresh {
                let void = journal.pages.clone().map(RecordKey::Readings);
                journal.pending.extend(void.map(|key| (key, None)));
                (journal.pages.start, journal.logged_size) = (journal.pages.end, kept_size);
                stretches = self.engine.all_readings();
            }
        }
        let mut stretches = stretches.into_iter().peekable();
        while stretches.peek().is_some() {
            let (mut page, mut size) = (Vec::new(), 0);
            while let Some(stretch) = stretches.next_if(|_| size < PAGE_MAX_SIZE) {
                size += size_of(&stretch);
                page.push(stretch);
            }
            let record = Record::Readings {
                serial: journal.pages.end,
                stretches: page,
            };
            journal.pages.end += 1;
            journal.pending.insert(record.key(), Some(record));
        }
    }

    /// All but the clock, the parcels and the readings.
    fn mirrored_records(&self) -> Vec<Record> {
        let mut records = vec![
            Record::Config(self.config.clone()),
            Record::SavedUpstream(Arc::new(self.standing())),
        ];
        let context = self.engine.context();
        let earlier = context.filter(|context| **context != self.config.context);
        records.extend(earlier.cloned().map(Record::EarlierContext));
        let specs = self.rule_book.iter().flat_map(|book| book.specs());
        records.extend(specs.cloned().map(Record::Rule));
        records.extend(self.sink_book.records());

        let placement = &self.placement;
        records.extend(groups_of(Holder::Own, self.engine.assignments()));
        records.extend(groups_of(Holder::Subtree, placement.given.iter()));
        let own = self.engine.conclusions();
        records.extend(own.map(|own| held_by(Holder::Own, own, true)));
        let others = placement
            .in_transit
            .values()
            .map(|one| (Holder::Subtree, one))
            .chain(
                placement
                    .handed
                    .values()
                    .map(|one| (Holder::Neighbour, one)),
            )
            .chain(self.ledger.raised().map(|one| (Holder::Ledger, one)));
        records.extend(others.map(|(holder, one)| held_by(holder, one.clone(), true)));
        let cleared = self.ledger.early_clears();
        records.extend(cleared.map(|one| held_by(Holder::Ledger, one.clone(), false)));

        for (name, child) in &self.children {
            let holder = || Holder::Child(name.clone());
            records.push(Record::Child(Arc::new(SavedChild {
                name: name.clone(),
                has_timed_out: child.presence == Presence::TimedOut,
                is_overruled: child.is_overruled,
                owes_conclusions: child.owes_conclusions(),
                announcement: child.announcement.clone(),
                said: child.said.description(),
            })));
            records.extend(groups_of(holder(), child.held.iter()));
            let raised = child.raised.values();
            records.extend(raised.map(|one| held_by(holder(), one.conclusion.clone(), one.counts)));
        }
        let children = self
            .children
            .iter()
            .map(|(name, child)| (Route::Parent, name, &child.link));
        let descendants = self
            .descendants
            .iter()
            .map(|(name, link)| (Route::Root, name, link));
        let links = children.chain(descendants);
        let marked = links.filter(|(_, _, link)| link.last_mark != 0);
        records.extend(marked.map(|(way, name, link)| Record::LastParcel {
            way,
            node: name.clone(),
            mark: link.last_mark,
        }));
        records
    }

    fn standing(&self) -> SavedUpstream {
        let (parent, queues) = (self.parent.as_ref(), self.queues());
        SavedUpstream {
            memory: self.memory,
            is_instructed: self.placement.is_instructed,
            has_rules: self.rule_book.is_some(),
            planned_revision: self.placement.revision,
            demand: parent
                .map(|parent| parent.demand.clone())
                .unwrap_or_default(),
            parent_said: parent
                .map(|parent| parent.said.description())
                .unwrap_or_default(),
            aliases: self.placement.aliases.clone(),
            lost_to_parent_count: queues.parent.lost_event_count,
            lost_to_root_count: queues.root.lost_event_count,
            withdrawals_to_parent: parent
                .iter()
                .flat_map(|parent| parent.link.owed_withdrawals().cloned())
                .collect(),
            withdrawals_to_root: self.express.link.owed_withdrawals().cloned().collect(),
        }
    }
}

pub(super) fn uplinks<'a>(
    parent: &'a mut Option<super::Parent>,
    express: &'a mut super::Express,
) -> impl Iterator<Item = (Route, &'a mut Uplink)> {
    let to_parent = parent
        .as_mut()
        .map(|parent| (Route::Parent, &mut parent.link));
    to_parent
        .into_iter()
        .chain([(Route::Root, &mut express.link)])
}

fn groups_of<'a>(
    holder: Holder,
    assignments: impl Iterator<Item = &'a Assignment>,
) -> impl Iterator<Item = Record> {
    assignments.map(move |assignment| Record::Groups {
        holder: holder.clone(),
        assignment: assignment.clone(),
    })
}

fn held_by(holder: Holder, conclusion: Arc<Conclusion>, counts: bool) -> Record {
    Record::Conclusion {
        holder,
        conclusion,
        is_withdrawn: !counts,
    }
}
