//! Keeps the rules of a lost node running, in a topology that has `failover`.
//!
//! 1. A node that does not hear from its parent links to an ancestor ([`ParentChoice`]), and
//!    announces its new [`Attachment`].
//! 2. From its [`Roster`], the ancestor learns that the node's sensors now lie under another child.
//!    The usual placement then moves the groups that this affects.
//! 3. A parent that is alive is told, and hands its groups over. From one that is lost, the
//!    ancestor takes them unasked, with its own copies of their conclusions, and raises the
//!    parent's epoch.
//! 4. A group is *shared* if it reads an input from another node, so that an ancestor may take it
//!    over. A node that hears from no neighbour pauses its shared groups. Once it learns that its
//!    epoch has ended, it drops them, and no node believes the events that they made in that epoch.
//!
//! Events carry stamps, and each node keeps them until the root has them, so that a change of
//! parent neither loses, repeats nor reorders any. That is in `outbox` and `link`.

mod parent_choice;
mod roster;
mod settings;

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{Conclusion, Delivery, Event, EventKind, Reason, Time};

use parent_choice::ParentChoice;
pub use parent_choice::ProbeAnswer;
pub use roster::Attachment;
pub(crate) use roster::{Roster, Way};
pub use settings::{Descendant, Failover};

use crate::{Assignments, Child, Parts, Subject, Trouble};

/// Acts on the roster: changes this node's parent and children, and pauses or drops its groups.
#[derive(Default)]
pub(crate) struct Recovery {
    choice: ParentChoice,
    /// Whether the children were last told that this node does not reach the root.
    has_told_of_break: bool,
}

impl Recovery {
    /// Forgets what was known of the last link, as a change of parent requires.
    pub fn restart(&mut self) {
        self.choice = ParentChoice::default();
    }

    pub fn set_silence(&mut self, since: Option<Time>) {
        self.choice.set_silence(since);
    }

    pub fn poll_probe(&mut self) -> Option<Arc<str>> {
        self.choice.poll_probe()
    }

    pub fn take_answer(&mut self, from: &str, answer: ProbeAnswer, settings: &Failover, now: Time) {
        self.choice.take_answer(from, answer, settings, now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.choice.deadline()
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        self.choice.follow_clock(from, to);
    }

    /// Whether every link from this node up to the root works, as far as it knows.
    pub fn reaches_root(&self, parts: &Parts) -> bool {
        let parent = parts.upstream.parent();
        parent.is_none_or(|parent| self.hears_parent(parts) && !parent.link().is_broken_above())
    }

    /// Whether a reconciliation would change nothing for failover's sake, unless the roster changes.
    pub fn is_current(&self, parts: &Parts) -> bool {
        self.should_pause(parts) == parts.placement.is_paused()
            && self.reaches_root(parts) != self.has_told_of_break
    }

    /// Whether a child's new session needs to be told nothing beyond its `Welcome`.
    pub fn is_calm(&self, parts: &Parts) -> bool {
        !self.has_told_of_break && !parts.inventory.roster().has_displaced()
    }

    fn hears_parent(&self, parts: &Parts) -> bool {
        let parent = parts.upstream.parent();
        parent.is_some_and(|parent| parent.link().is_open()) && !self.choice.is_silent()
    }

    /// Changes the parent if it is time to, and returns whether it has.
    pub fn choose_parent(&mut self, parts: &mut Parts, now: Time) -> bool {
        let (Some(settings), Some(parent)) = (&parts.config.failover, parts.upstream.parent())
        else {
            return false;
        };
        let (current, is_open) = (parent.name(), parent.link().is_open());
        let Some(chosen) = self.choice.advance(settings, current, is_open, now) else {
            return false;
        };
        self.choice.change_parent();
        self.choice.advance(settings, &chosen, false, now);
        parts.inventory.change_roster(|it| it.link_to(chosen));
        parts.upstream.choose_link(&parts.config, &parts.inventory);
        true
    }

    /// Whether the node's shared groups should be paused, because an ancestor may be running them.
    fn should_pause(&self, parts: &Parts) -> bool {
        let Some(parent) = parts.upstream.parent() else {
            return false;
        };
        let settings = parts.config.failover.as_ref();
        if settings.is_none_or(|settings| settings.descendants.is_empty()) {
            false
        } else if self.hears_parent(parts) {
            // The parent says first whether the groups were taken over.
            parts.placement.is_paused() && !parent.has_sent_request()
        } else {
            !parts.downstream.members().any(Child::is_heard)
        }
    }

    /// Brings the children and the groups in line with the roster. Call it in each reconciliation.
    pub fn reconcile(&mut self, parts: &mut Parts, now: Time) {
        if let Some(settings) = parts.config.failover.clone() {
            let (roster, transit) = (parts.inventory.roster(), parts.placement.transit_mut());
            if (parts.downstream).configure(&parts.config, roster, transit, now) {
                parts.inventory.invalidate();
            }
            take_over_lost_children(parts, &settings, now);
            let reaches_root = self.reaches_root(parts);
            for child in parts.downstream.children_mut() {
                child.send_tree_news(parts.inventory.roster(), reaches_root);
            }
        }
        self.has_told_of_break = parts.config.failover.is_some() && !self.reaches_root(parts);
        set_paused(parts, self.should_pause(parts), now);
    }
}

/// An ancestor may have taken the shared groups over while the node was down.
pub(crate) fn pause_after_restart(parts: &mut Parts, now: Time) {
    set_paused(parts, Recovery::default().should_pause(parts), now);
    // The stored readings may be older than those that the groups have had.
    parts.placement.transit_mut().forget_cursors();
}

/// Call it after a child's `Sync`. The parent must hear of groups that the child has brought along.
pub(crate) fn take_on_groups(parts: &mut Parts, child: &str) {
    let is_due = parts.inventory.roster().parent().is_some();
    if let Some(child) = parts.downstream.child(child).filter(|_| is_due)
        && parts.placement.take_on(child.assignments())
    {
        parts.upstream.restart_session();
    }
}

fn set_paused(parts: &mut Parts, is_paused: bool, now: Time) {
    let shared = (parts.placement).set_paused(is_paused, &parts.evaluation, &parts.inventory);
    let transit = parts.placement.transit_mut();
    (parts.evaluation).release(&shared, transit, &mut parts.upstream, &parts.config, now);
}

/// Stops waiting for each child that is unreachable and that a node has left, so that its groups
/// can be taken.
fn take_over_lost_children(parts: &mut Parts, settings: &Failover, now: Time) {
    let announced = |name: &str| {
        parts
            .downstream
            .child(name)
            .map_or(&[][..], Child::attachments)
    };
    let mut all = parts.inventory.roster().departures(announced);
    for child in parts.downstream.children_mut() {
        let departures = all.remove(child.name()).unwrap_or_default();
        let is_deserted = departures.unannounced_count > 0
            || (child.owes_conclusions() && !departures.deserted.is_empty());
        if !child.is_lost(is_deserted, &parts.config, now) {
            child.note_departures(0, None, now);
            continue;
        }
        child.give_up(
            now + parts.config.link_timeout,
            parts.placement.transit_mut(),
        );
        for node in &departures.deserted {
            (parts.inventory).change_roster(|roster| roster.supersede(node, child.attachments()));
        }
        let roster = parts.inventory.roster();
        let must_wait = roster.has_stragglers(child.name(), &departures.deserted);
        let grace = must_wait.then(|| settings.grace());
        child.note_departures(departures.unannounced_count, grace, now);
    }
}

/// Takes the attachments that the parent has sent.
pub(crate) fn take_attachments(parts: &mut Parts, attachments: &[Attachment], now: Time) {
    let roster = parts.inventory.roster();
    let is_superseded = |one: &&Attachment| one.epoch > roster.epoch_of(&one.node);
    let superseded = attachments.iter().filter(is_superseded);
    let superseded = BTreeSet::from_iter(superseded.map(|one| one.node.clone()));
    let link_epoch = roster.link_epoch_of(&parts.config.name);
    if !(parts.inventory).change_roster(|roster| roster.merge(attachments)) {
        return;
    }
    parts.scheduler.reconcile();
    let (roster, name) = (parts.inventory.roster(), parts.config.name.clone());
    let is_outbid = roster.link_epoch_of(&name) != link_epoch;
    let is_superseded = superseded.contains(&name);
    let transit = parts.placement.transit_mut();
    parts
        .downstream
        .configure(&parts.config, roster, transit, now);
    // What this node has of these children is older than what the ancestor has.
    parts
        .downstream
        .forget_state(now + parts.config.link_timeout, |child| {
            superseded.contains(child.name()) || (is_superseded && child.is_removed())
        });
    if is_superseded {
        drop_shared_groups(parts, now);
    }
    if is_superseded || is_outbid {
        parts.upstream.restart_session();
    }
}

/// Forgets raises that the parent has seen cleared, as after a return to an older state on disk.
pub(crate) fn void_raises(parts: &mut Parts, raises: &[Arc<Conclusion>], now: Time) {
    let transit = parts.placement.transit_mut();
    raises.iter().for_each(|raise| transit.note_clear(raise));
    let stale = BTreeSet::from_iter(raises.iter().map(|one| (one.key, one.since)));
    let is_stale = |one: &Conclusion| stale.contains(&(one.key, one.since));
    transit.take(is_stale);
    for child in parts.downstream.children_mut() {
        let held = Vec::from_iter(raises.iter().filter(|raise| child.void(raise)).cloned());
        child.send_void(held);
    }
    // The groups start again without these raises, which the transit refuses.
    let engine = parts.evaluation.engine();
    let rules = engine.raised().filter(|one| is_stale(one));
    let rules = BTreeSet::from_iter(rules.map(|one| &one.rule));
    let shares =
        Assignments::default().lacking(rules.iter().filter_map(|it| engine.assignment(it)));
    (parts.evaluation).release(&shares, transit, &mut parts.upstream, &parts.config, now);
    parts.placement.invalidate();
    parts.scheduler.reconcile();
}

fn drop_shared_groups(parts: &mut Parts, now: Time) {
    set_paused(parts, true, now);
    let dropped = parts.placement.start_over(&parts.evaluation);
    // A sink may have been given a raise that the stand-in never heard of, and would never clear.
    // The root delivers this clear, unless the conclusion is raised in its record.
    let unreported = parts.upstream.unsecured_events();
    let unreported = unreported.filter(|event| event.kind == EventKind::Raised);
    let unreported = unreported.filter(|event| event.node == parts.config.name);
    let raises = BTreeSet::from_iter(unreported.map(|one| (one.conclusion.key, one.time)));
    for conclusion in dropped {
        if raises.contains(&(conclusion.key, conclusion.since)) {
            let clear = Event {
                delivery: Delivery::HopByHop,
                ..Event::clearing(conclusion, Reason::Unreachable, now)
            };
            parts.outbox.emit_superseded(clear, &mut parts.upstream);
        }
    }
    let epoch = parts.inventory.roster().epoch_of(&parts.config.name);
    parts.outbox.stamps_mut().set_epoch(epoch);
}

/// Says what failover has changed on this node.
pub(crate) fn trouble(parts: &Parts) -> Option<Trouble> {
    let (roster, mut causes) = (parts.inventory.roster(), Vec::new());
    if let (Some(stand_in), bypassed @ [_, ..]) = (roster.parent(), roster.bypassed()) {
        let bypassed = bypassed.join(" and ");
        causes.push(format!(
            "it is linked to {stand_in}, which stands in for {bypassed}"
        ));
    }
    if parts.placement.has_paused_groups() {
        causes.push(
            "it has paused the rules that read other nodes, which an ancestor may be running"
                .into(),
        );
    }
    let (is_ongoing, count) = (!causes.is_empty(), parts.outbox.stamps().superseded_count());
    if !is_ongoing && count > 0 {
        causes.push("events have come from a node whose rules had been taken over, and the record leaves out those that conflict with it".into());
    }
    if parts.upstream.queues().parent.unretained_event_count > 0 {
        causes.push("its queue was too full to keep sent events until the root had them, so a failover could have lost or reordered some".into());
    }
    (!causes.is_empty()).then(|| Trouble {
        subject: Subject::Failover,
        is_ongoing,
        count,
        waiting_count: 0,
        last_cause: causes.join("; "),
    })
}
