//! Works out what follows from changes of the links, the sensors and the rules.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Conclusion, Event, Reason, Time, earliest};

use super::Parts;
use crate::failover::Recovery;
use crate::inventory::Arbiter;
use crate::{Child, balance};

/// Serves the children that have reconnected with nothing new, or have answered a plan that others
/// have yet to answer, without looking at any other child.
/// Returns false if that is not enough, and the node must reconcile.
pub(super) fn review(
    parts: &mut Parts,
    recovery: &Recovery,
    children: &BTreeMap<Arc<str>, bool>,
    now: Time,
) -> bool {
    if is_gathering(parts, recovery) {
        children
            .keys()
            .for_each(|name| parts.downstream.review(name, now));
        return is_gathering(parts, recovery) && !parts.placement.transit_mut().take_growth();
    }
    let is_planning = parts.placement.is_planning();
    let is_calm = (parts.placement.is_settled() || is_planning)
        && !parts.inventory.is_stale()
        && recovery.is_calm(parts)
        && !parts.outbox.is_in_doubt();
    let mut links = children
        .iter()
        .filter(|(_, is_only_report)| !**is_only_report);
    links.all(|(name, _)| {
        let has_transit = parts.placement.transit_mut().take_growth();
        let child = parts
            .downstream
            .child_mut(name)
            .filter(|_| is_calm && !has_transit);
        // The placement was made without the sensors and the limits that an edit has given the child.
        let revision = |child: &Child| child.announcement().map(|last| last.revision);
        let child = child.filter(|child| revision(child) == Some(parts.config.revision));
        let is_served = child.is_some_and(|child| parts.placement.replan(child));
        parts.downstream.review(name, now);
        is_served
    }) && (!is_planning || parts.downstream.awaits_an_answer())
}

/// Whether the node can do nothing but wait for more children, as after its start. A reconciliation
/// for each child that arrives would take time in proportion to the square of their number.
fn is_gathering(parts: &Parts, recovery: &Recovery) -> bool {
    let owes_no_recall = parts.placement.revision().is_some() || !parts.placement.is_assigned();
    !parts.inventory.agreement().may_announce()
        && owes_no_recall
        && recovery.is_calm(parts)
        && parts.downstream.awaits_a_child()
}

/// Brings the links, the sensors and the placement in line with what has happened.
pub(super) fn reconcile(
    parts: &mut Parts,
    arbiter: &mut Arbiter,
    recovery: &mut Recovery,
    now: Time,
) {
    let (inventory, transit) = (&parts.inventory, parts.placement.transit_mut());
    let hide = |one: &Conclusion| parts.evaluation.hide(one, &mut parts.upstream);
    for sensor in parts.downstream.time_out(now, inventory, transit, hide) {
        parts.evaluation.withdraw(&sensor, &mut parts.upstream);
    }
    recovery.reconcile(parts, now);
    balance::reconcile(parts);
    let (config, inventory) = (parts.config.clone(), &mut parts.inventory);
    let is_stale = inventory.review(&config, &parts.downstream, parts.placement.revision(), now);
    // Otherwise a stream of new sensors could outdate every analysis before it is used.
    let is_postponed = is_stale && inventory.lacks_only_changes() && parts.placement.is_analyzing();
    if is_stale && !is_postponed {
        rebuild_index(parts, arbiter, now);
    }
    let (upstream, downstream) = (&mut parts.upstream, &mut parts.downstream);
    let (placement, evaluation) = (&mut parts.placement, &mut parts.evaluation);
    let (inventory, outbox) = (&mut parts.inventory, &mut parts.outbox);
    outbox.update_sinks(placement, downstream, config.is_root());
    let outcome = placement.advance(&config, inventory, upstream, downstream, evaluation, now);
    for orphan in outcome.orphans {
        if orphan.is_raised {
            evaluation.end_contest(orphan.key);
            let is_deleted = placement
                .rule_book()
                .is_some_and(|book| !book.has(&orphan.rule));
            let reason = if is_deleted {
                Reason::Deleted
            } else {
                Reason::Edited
            };
            outbox.emit(Event::clearing(orphan, reason, now), placement, upstream);
        }
    }
    evaluation.withdraw_unsupplied(inventory, downstream, upstream);
    if placement.is_settled() {
        for child in downstream.children_mut() {
            for conclusion in child.resolve_disputes(placement.transit_mut(), outbox.journal_mut())
            {
                evaluation.show(&conclusion, upstream);
            }
        }
        outbox.update_aliases(placement, config.is_root(), now);
    }
    downstream.review_all(config.revision);
    placement.transit_mut().take_growth();
    let barrier = upstream.root_mut().deadline_mut().copied();
    let others = earliest(inventory.deadline(), evaluation.deadline(now));
    let resumption =
        (is_postponed && !placement.is_analyzing()).then_some(now + Duration::from_micros(1));
    parts
        .scheduler
        .set_deadline(earliest(barrier, earliest(others, resumption)));
    outcome
        .events
        .into_iter()
        .for_each(|event| parts.emit(event, now));
}

pub(super) fn rebuild_index(parts: &mut Parts, arbiter: &mut Arbiter, now: Time) {
    let (config, inventory) = (&parts.config, &mut parts.inventory);
    let change = inventory.rebuild(config, &parts.downstream, parts.placement.assigned(), now);
    arbiter.review(inventory, now);
    if inventory.roster().has_displaced() {
        parts.upstream.forget_withdrawals_of_others(inventory);
    }
    if let Some(index) = inventory.index().filter(|_| change.affects_placement) {
        parts.upstream.supply_mut().stop_confined(config, inventory);
        parts.placement.follow_index(change, index);
    }
}
