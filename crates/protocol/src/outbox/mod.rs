//! What a node hands to the program that drives it: events, deliveries and commits.

mod journal;
mod ledger;
mod sinks;
mod stamps;
mod stream;

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Conclusion, Delivery, Event, EventKind, Reason, Time};

pub(crate) use journal::Journal;
pub use journal::{READINGS_SAVED_WITHIN, Ticket, WAITS_SAVED_WITHIN};
use ledger::Ledger;
pub use sinks::KnownSinks;
use sinks::SinkRegistry;
use stamps::{Stamps, Standing};
use stream::EventStream;

use crate::link::{EventQueue, Progress};
use crate::recent_raises::RecentRaises;
use crate::{
    Commit, Downstream, Holder, Placement, Record, RecordKey, Roster, Route, SavedUpstream,
    Upstream,
};

/// With this many events waiting for the disk, the node asks for a pause in its input.
const CONGESTION_HELD_EVENTS: usize = 16_384;

/// Routes events, and holds them back until the state that produced them is on disk.
///
/// Every event goes into the *event log* of its node and of each node above, whatever its rule's
/// delivery. That feeds the rules above, lets a parent stand in for a lost child, and is what
/// `watch` shows. Exactly one node also puts the event among its *deliveries*, for the sinks.
///
/// A step passes its events to `emit` or `pass_on`, and finishes with `end_step`. On the root, they
/// go through the [`Ledger`] first. Other parts write their changes to the [`Journal`].
#[derive(Default)]
pub(crate) struct Outbox {
    journal: Journal,
    log: EventStream,
    deliveries: EventStream,
    ledger: Ledger,
    /// By the rule that is evaluated: the other rules that share its envelope, and get a copy of
    /// each event. A deleted rule's aliases stay until its conclusions are cleared.
    aliases: BTreeMap<Arc<str>, Vec<Arc<str>>>,
    sinks: SinkRegistry,
    stamps: Stamps,
    /// On the root: the superseded raises that the log has left out.
    left_out: RecentRaises,
}

impl Outbox {
    pub fn new(incarnation: u64) -> Self {
        Outbox {
            stamps: Stamps::new(incarnation),
            ..Outbox::default()
        }
    }

    pub fn stamps(&self) -> &Stamps {
        &self.stamps
    }

    pub fn stamps_mut(&mut self) -> &mut Stamps {
        &mut self.stamps
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    pub fn sinks(&self) -> &SinkRegistry {
        &self.sinks
    }

    pub fn update_sinks(&mut self, placement: &Placement, downstream: &Downstream, is_root: bool) {
        self.sinks.update(placement, downstream, is_root);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.log.poll()
    }

    pub fn poll_delivery(&mut self) -> Option<Event> {
        self.deliveries.poll()
    }

    pub fn untaken_counts(&self) -> (usize, usize) {
        (self.log.untaken_count(), self.deliveries.untaken_count())
    }

    pub fn is_congested(&self) -> bool {
        self.log.held().len() >= CONGESTION_HELD_EVENTS
    }

    /// Takes an event that this node has made.
    pub fn emit(&mut self, mut event: Event, placement: &Placement, upstream: &mut Upstream) {
        if upstream.parent().is_none() {
            return self.enter(&event, true, placement);
        }
        if event.kind == EventKind::Raised && placement.is_withheld(&event.conclusion.rule) {
            upstream.withdraw_conclusion(event.conclusion.key);
        }
        self.publish(&event, event.delivery == Delivery::Direct);
        let conclusion = event.conclusion.clone();
        (self.stamps).stamp(&mut event, || placement.is_shared(&conclusion));
        upstream.forward_own_event(event);
    }

    /// Takes a last event of the epoch that this node is leaving. Only the root can judge it.
    pub fn emit_superseded(&mut self, mut event: Event, upstream: &mut Upstream) {
        self.stamps.stamp(&mut event, || true);
        upstream.forward_event(event, true);
    }

    /// Returns whether an event from a child is to be taken. It is not if it has come before, or if
    /// it is superseded, and then this call does all that is to be done with it.
    pub fn admits(&mut self, event: &Event, roster: &Roster, upstream: &mut Upstream) -> bool {
        let standing = self.stamps.screen(event, roster, &mut self.journal);
        match standing {
            Standing::Current | Standing::Repeated => {}
            Standing::Superseded if upstream.parent().is_some() => {
                let mut event = event.clone();
                (event.stamp.iter_mut()).for_each(|one| Arc::make_mut(one).is_superseded = true);
                upstream.forward_event(event, true);
            }
            Standing::Superseded => self.enter_superseded(event),
        }
        standing == Standing::Current
    }

    /// On the root. What the stand-in has said stands, so a superseded raise is logged only together
    /// with its clear, and only while the conclusion is not raised.
    fn enter_superseded(&mut self, event: &Event) {
        self.stamps.count_superseded(&mut self.journal);
        let (conclusion, delivery) = (&event.conclusion, event.delivery);
        let is_settled = self.ledger.has_raised(conclusion) || self.ledger.has_cleared(conclusion);
        if event.kind == EventKind::Raised {
            self.left_out.insert(conclusion);
        } else if event.kind == EventKind::Cleared
            && self.left_out.contains(conclusion)
            && !is_settled
        {
            let raise = Event {
                delivery,
                ..Event::raising(conclusion.clone())
            };
            for event in [&raise, event] {
                self.ledger.apply(event, true, &mut self.journal);
                self.publish(event, delivery != Delivery::Direct);
            }
        }
    }

    /// Takes an event that came up from `child`. A late event is only for the logs and the sinks:
    /// it says nothing about what is raised at present.
    pub fn pass_on(
        &mut self,
        child: &Arc<str>,
        event: &Event,
        is_late: bool,
        placement: &Placement,
        upstream: &mut Upstream,
    ) {
        if upstream.parent().is_some() {
            self.publish(event, false);
            return upstream.forward_event(event.clone(), is_late);
        }
        if is_late {
            self.ledger.doubt();
        }
        let is_delivered_here = match event.delivery {
            Delivery::Direct => false,
            Delivery::ViaRoot if let Some(stamp) = &event.stamp => {
                self.stamps.is_undelivered(stamp, &mut self.journal)
            }
            // Nodes further down send these on their root links.
            Delivery::ViaRoot => event.node == *child,
            Delivery::HopByHop => true,
        };
        self.enter(event, is_delivered_here, placement);
    }

    /// On the root: delivers an event from a root link. Its copy for the log comes up the tree.
    pub fn take_from_root_link(&mut self, event: &Event, roster: &Roster) {
        let is_first = |stamp| self.stamps.is_undelivered(stamp, &mut self.journal);
        if !Stamps::is_superseded(event, roster) && event.stamp.as_deref().is_none_or(is_first) {
            self.deliver(event);
        }
    }

    /// Hands an event to the sinks without logging it.
    fn deliver(&mut self, event: &Event) {
        let aliases = aliases_of(&self.aliases, &event.conclusion);
        self.deliveries.push(event, aliases);
    }

    fn publish(&mut self, event: &Event, is_delivered_here: bool) {
        if is_delivered_here {
            self.deliver(event);
        }
        self.log
            .push(event, aliases_of(&self.aliases, &event.conclusion));
    }

    /// On the root: publishes an event, after any that the ledger finds missing before it.
    fn enter(&mut self, event: &Event, is_delivered_here: bool, placement: &Placement) {
        let redated = self.ledger.redated(event);
        let event = redated.as_ref().unwrap_or(event);
        let is_assigned = placement.is_assigned();
        let has_strategy = || {
            let assignment = placement.assigned().get(&event.conclusion.rule);
            assignment.is_some_and(|one| one.rule.delivery_config.envelope.is_some())
        };
        if let Some(missing) = self.ledger.check(event, is_assigned, has_strategy) {
            for event in missing.iter().flatten().chain([event]) {
                self.ledger.apply(event, is_assigned, &mut self.journal);
                self.publish(event, is_delivered_here);
            }
        }
    }

    /// On the root: whether the event log has the conclusion as raised.
    pub fn has_logged(&self, conclusion: &Conclusion) -> bool {
        self.ledger.has_raised(conclusion)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.ledger.is_in_doubt()
    }

    /// Returns whether an event since the last call did not fit, so that `repair_log` is due.
    pub fn take_doubt(&mut self) -> bool {
        self.ledger.take_doubt()
    }

    /// On the root: inserts the events that make the log end at `raised`, unless groups are moving.
    pub fn repair_log(
        &mut self,
        raised: impl FnOnce() -> Vec<Arc<Conclusion>>,
        placement: &Placement,
        now: Time,
    ) {
        if !placement.is_assigned() {
            return self.ledger.assume_reported(raised());
        } else if !placement.is_done() {
            return;
        }
        let raised = raised();
        for clear in self.ledger.missing_clears(&raised, now) {
            self.ledger.apply(&clear, true, &mut self.journal);
            self.publish(&clear, true);
        }
        for conclusion in raised {
            if let Some(raise) = self.ledger.missing_raise(conclusion, now) {
                self.ledger.apply(&raise, true, &mut self.journal);
                self.publish(&raise, true);
            }
        }
    }

    /// For a node that has just become the root. It delivers the events that were `queued` for its
    /// parent, and takes what is `raised` as reported by the former root.
    pub fn become_root(&mut self, queued: &EventQueue, raised: Vec<Arc<Conclusion>>) {
        for (serial, step) in queued.unsecured_batches() {
            for event in step.all_events() {
                if event.delivery != Delivery::Direct {
                    self.deliver(event);
                }
            }
            if self.journal.is_on() {
                let key = RecordKey::EventBatch(Route::Parent, serial);
                self.journal.stage(key, None);
            }
        }
        for conclusion in raised {
            self.ledger.insert(conclusion, true);
        }
    }

    /// For a node that has been given a parent, since only the root keeps a ledger.
    pub fn drop_ledger(&mut self) {
        self.ledger = Ledger::default();
    }

    /// Takes the aliases from a placement that has settled. On the root, a rule that starts or
    /// stops sharing an envelope gets the raises or clears that a rule of its own would get.
    pub fn update_aliases(&mut self, placement: &Placement, is_root: bool, now: Time) {
        let earlier = std::mem::take(&mut self.aliases);
        for assignment in placement.assigned().iter() {
            let aliases = &assignment.rule.delivery_config.aliases;
            if !aliases.is_empty() {
                self.aliases
                    .insert(assignment.name().clone(), aliases.clone());
            }
        }
        if !is_root || earlier == self.aliases {
            return;
        }
        for conclusion in self.ledger.raised() {
            let [before, after] = [&earlier, &self.aliases].map(|all| aliases_of(all, &conclusion));
            let clears = before
                .iter()
                .filter(|alias| !after.contains(alias))
                .map(|alias| {
                    let is_kept = placement.rule_book().is_none_or(|book| book.has(alias));
                    let reason = if is_kept {
                        Reason::Edited
                    } else {
                        Reason::Deleted
                    };
                    Event::clearing(conclusion.clone(), reason, now).for_alias(alias)
                });
            let added = after.iter().filter(|alias| !before.contains(alias));
            let raises = added.map(|alias| Event::raising(conclusion.clone()).for_alias(alias));
            for event in clears.chain(raises) {
                self.deliveries.push(&event, &[]);
                self.log.push(&event, &[]);
            }
        }
    }

    /// Returns the raises of `conclusions`, as a reader of the event log must start from them.
    pub fn logged_raises(&self, conclusions: Vec<Arc<Conclusion>>) -> Vec<Event> {
        self.log.rewind(self.raises(conclusions))
    }

    /// Returns the raises of `conclusions`, as a reader of the deliveries must start from them.
    pub fn delivered_raises(&self, conclusions: Vec<Arc<Conclusion>>) -> Vec<Event> {
        self.deliveries.rewind(self.raises(conclusions))
    }

    fn raises(&self, conclusions: Vec<Arc<Conclusion>>) -> Vec<Event> {
        let mut events = Vec::new();
        for raise in conclusions.into_iter().map(Event::raising) {
            let aliases = aliases_of(&self.aliases, &raise.conclusion);
            events.extend(aliases.iter().map(|alias| raise.for_alias(alias)));
            events.push(raise);
        }
        events
    }

    /// Releases the step's events, or asks for the commit that will release them.
    pub fn end_step(&mut self) {
        if !self.journal.is_on() {
            self.advance(Progress::Safe);
        } else if self.log.has_unproposed() || self.deliveries.has_unproposed() {
            self.journal.commit_now();
        }
    }

    pub fn advance(&mut self, progress: Progress) {
        self.log.advance(progress);
        self.deliveries.advance(progress);
    }

    pub fn begin_commit(&mut self, clock: Time) -> Commit {
        Commit {
            events: self.log.held().cloned().collect(),
            deliveries: self.deliveries.held().cloned().collect(),
            ..self.journal.begin_commit(clock)
        }
    }

    pub fn save(&self, saved: &mut SavedUpstream, records: &mut Vec<Record>) {
        saved.aliases.clone_from(&self.aliases);
        records.extend(self.sinks.records());
        self.ledger.save(records);
        self.stamps.save(records);
    }

    /// Continues from a store that holds `records`, which are in order of key.
    pub fn restore(&mut self, records: Vec<Record>) {
        for record in &records {
            match record {
                Record::SavedUpstream(saved) => self.aliases.clone_from(&saved.aliases),
                Record::Sinks { rule, sinks } => self.sinks.restore(rule, sinks),
                Record::Conclusion {
                    holder: Holder::Ledger,
                    conclusion,
                    is_withdrawn,
                } => self.ledger.insert(conclusion.clone(), !is_withdrawn),
                Record::Clear { key, since, .. } => self.ledger.restore_clear((*key, *since)),
                _ => self.stamps.restore(record),
            }
        }
        self.journal = Journal::restored(records);
    }
}

fn aliases_of<'a>(all: &'a BTreeMap<Arc<str>, Vec<Arc<str>>>, of: &Conclusion) -> &'a [Arc<str>] {
    all.get(&of.rule).map_or(&[], Vec::as_slice)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, conclusion};

    /// Passes events through a root's outbox, and returns its log as kinds and times of the raises.
    fn logged(outbox: &mut Outbox, events: Vec<Event>) -> Vec<(EventKind, Time)> {
        for event in events {
            outbox.emit(event, &Placement::default(), &mut Upstream::default());
        }
        outbox.end_step();
        let log = std::iter::from_fn(|| outbox.poll_event());
        log.map(|event| (event.kind, event.conclusion.since))
            .collect()
    }

    fn raise(seconds: i64) -> Event {
        Event::raising(conclusion("a", seconds))
    }

    #[test]
    fn the_root_drops_a_repeated_raise_and_inserts_a_missing_clear() {
        use EventKind::{Cleared, Raised};
        let mut outbox = Outbox::default();
        assert_eq!(
            logged(&mut outbox, vec![raise(1), raise(1)]),
            [(Raised, at(1))]
        );
        assert!(!outbox.take_doubt());
        let log = logged(&mut outbox, vec![raise(2), raise(1)]);
        assert_eq!(log, [(Cleared, at(1)), (Raised, at(2))]);
        assert!(outbox.take_doubt());
    }

    #[test]
    fn an_event_is_held_until_its_commit_is_confirmed() {
        let mut outbox = Outbox::default();
        outbox.journal_mut().start();
        assert_eq!(logged(&mut outbox, vec![raise(1)]), []);
        assert_eq!(outbox.logged_raises(vec![conclusion("a", 1)]), []);

        assert_eq!(outbox.begin_commit(at(1)).deliveries, [raise(1)]);
        outbox.advance(Progress::Proposed);
        assert_eq!(outbox.poll_delivery(), None);
        outbox.advance(Progress::Confirmed);
        assert_eq!(outbox.poll_delivery(), Some(raise(1)));
    }
}
