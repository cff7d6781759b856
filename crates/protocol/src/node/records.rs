//! Takes the parts' state to records, and back.

use std::sync::Arc;

use leafward_engine::Time;

use super::Parts;
use super::reconciliation::rebuild_index;
use crate::inventory::Arbiter;
use crate::link::Progress;
use crate::membership::neighbourhood;
use crate::{Record, SavedUpstream, failover};

/// Gives freshly configured parts their records, which are in order of key.
pub(super) fn restore(parts: &mut Parts, arbiter: &mut Arbiter, stored: Vec<Record>, now: Time) {
    for record in &stored {
        parts.inventory.restore(record, now);
        match record {
            Record::Discovered(saved) => parts.evaluation.keep_latest(&saved.sensor.name),
            Record::Attachments(_) => parts.choose_neighbours(now),
            _ => {}
        }
        parts.upstream.restore(record);
        parts.downstream.restore(record);
        parts.placement.restore(record);
    }
    let (evaluation, transit) = (&mut parts.evaluation, parts.placement.transit_mut());
    evaluation.restore(&stored, &parts.config, transit, &parts.downstream, now);
    resume_placement(parts, arbiter, now);
    failover::pause_after_restart(parts, now);
    parts.outbox.restore(stored);
    for (_, link) in parts.upstream.links() {
        link.end_session();
    }
    track_changes(parts);
}

/// Turns the journal on, with the whole state as its first changes.
pub(super) fn save_all(parts: &mut Parts) {
    let records = records(parts);
    let journal = parts.outbox.journal_mut();
    journal.start();
    journal.replace_all(records);
    for (route, link) in parts.upstream.links() {
        for (serial, step) in link.events().unsecured_batches() {
            let batch = Record::event_batch(route, serial, step);
            journal.stage(batch.key(), Some(batch));
        }
    }
    let discovered = parts.inventory.discovered_mut();
    discovered.mark_unsaved();
    discovered.save_changes(journal, parts.scheduler.stepped_at());
    track_changes(parts);
}

/// Works out what the records imply about sensors and strategies, without moving any group.
fn resume_placement(parts: &mut Parts, arbiter: &mut Arbiter, now: Time) {
    if parts.placement.is_assigned() {
        rebuild_index(parts, arbiter, now);
        let deadline = now + parts.config.link_timeout;
        parts.upstream.root_mut().set_barrier(deadline);
    }
    let (revision, mut children) = (parts.config.revision, parts.downstream.children());
    let is_planned = parts.placement.revision() == Some(revision);
    if is_planned && children.all(|child| child.has_announced(revision)) {
        let known = neighbourhood(
            &parts.config,
            &parts.inventory,
            &parts.upstream,
            &parts.downstream,
        );
        parts.placement.update_split(&parts.inventory, known, now);
    }
}

/// Makes the parts track their changes exactly while the journal is on.
pub(super) fn track_changes(parts: &mut Parts) {
    let is_on = parts.outbox.journal().is_on();
    parts.evaluation.track_changes(is_on);
    for (_, link) in parts.upstream.links() {
        link.events_mut().track_changes(is_on);
    }
}

pub(super) fn advance_gates(parts: &mut Parts, progress: Progress) {
    for (_, link) in parts.upstream.links() {
        link.advance(progress);
    }
    parts.downstream.advance(progress);
    parts.outbox.advance(progress);
}

/// A step without news changes only what the parts track and the `reviewed` children, so it needs
/// no full comparison.
pub(super) fn save_step<'a>(
    parts: &mut Parts,
    has_news: bool,
    reviewed: impl Iterator<Item = &'a Arc<str>>,
    now: Time,
) {
    parts
        .evaluation
        .save_changes(parts.outbox.journal_mut(), now);
    parts.upstream.save_changes(parts.outbox.journal_mut(), now);
    if has_news {
        let records = records(parts);
        parts.outbox.journal_mut().replace_all(records);
    } else {
        let mut records = Vec::new();
        let children = reviewed.filter_map(|name| parts.downstream.child(name));
        children.for_each(|child| child.save(&mut records));
        (records.into_iter()).for_each(|record| parts.outbox.journal_mut().put(record));
    }
}

pub(super) fn save_acknowledgements(parts: &mut Parts) {
    let (journal, upstream) = (parts.outbox.journal_mut(), &mut parts.upstream);
    upstream.save_changes(journal, parts.scheduler.stepped_at());
    let saved = journal.saved_upstream();
    let is_outdated = saved.is_some_and(|saved| upstream.has_delivered_withdrawals(saved));
    parts.scheduler.reconcile_if(is_outdated);
}

/// Returns every record but the clock, the event batches, the readings and the discovered sensors.
fn records(parts: &Parts) -> Vec<Record> {
    let mut records = vec![Record::Config(parts.config.clone())];
    let mut saved = SavedUpstream::default();
    parts.inventory.save(&mut saved, &mut records);
    parts.upstream.save(&mut saved);
    parts.downstream.save(&mut records);
    parts.placement.save(&mut saved, &mut records);
    parts.evaluation.save(&parts.config, &mut records);
    parts.outbox.save(&mut saved, &mut records);
    records.push(Record::SavedUpstream(Arc::new(saved)));
    records
}
