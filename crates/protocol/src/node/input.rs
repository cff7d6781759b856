//! Hands each reading and each message of a step to the parts that it concerns.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Conclusion, EventKind, Reading, Time};

use super::{Parts, records};
use crate::inventory::Arbiter;
use crate::membership::ChildNews;
use crate::{Child, Down, LoadReport, Record, Route, Step, Up, Way, failover};

pub(super) fn take_reading(parts: &mut Parts, reading: Cow<'_, Reading>, now: Time) {
    parts.balancer.count_reading(&reading.sensor);
    parts.evaluation.push_reading(&reading, now);
    parts.upstream.forward_reading(reading);
}

/// Counts a reading of one of the node's own sensors if it has expired on its way.
pub(super) fn count_if_expired(parts: &mut Parts, reading: &Reading, now: Time) {
    // Nearly all readings are younger than this, and are spared the search for their sensor.
    const FRESH: Duration = Duration::from_millis(100);
    if reading.time + FRESH <= now
        && let Some(age) = parts
            .inventory
            .own_sensor(&reading.sensor)
            .and_then(|it| it.max_age)
        && reading.time + age <= now
    {
        parts.evaluation.count_expired(reading);
    }
}

/// A child has no say on its siblings' sensors, or on this node's own. A descendant has none on
/// those of the nodes that have left it.
fn accepts(parts: &Parts, route: Route, sender: &Arc<str>, sensor: &str) -> bool {
    let (inventory, roster) = (&parts.inventory, parts.inventory.roster());
    match route {
        Route::Parent => inventory.child_with(sensor) == Some(sender),
        Route::Root if !roster.has_displaced() => true,
        Route::Root => (inventory.index().and_then(|index| index.holding(sensor)))
            .and_then(|holding| holding.announced.node.as_ref())
            .is_none_or(|node| roster.is_at_or_under(node, sender)),
    }
}

pub(super) fn take_readings(
    parts: &mut Parts,
    route: Route,
    sender: &Arc<str>,
    readings: &[Reading],
    now: Time,
) {
    for reading in readings {
        if accepts(parts, route, sender, &reading.sensor) {
            take_reading(parts, Cow::Borrowed(reading), now);
        }
    }
}

pub(super) fn take_request(parts: &mut Parts, arbiter: &mut Arbiter, request: &Down, now: Time) {
    let (placement, upstream) = (&mut parts.placement, &mut parts.upstream);
    if !upstream.take_request(request) {
        return;
    }
    parts
        .scheduler
        .reconcile_if(matches!(request, Down::Recall { .. } | Down::Plan(_)));
    match request {
        Down::Claims(claims) => arbiter.take_from_parent(claims),
        Down::Attachments(attachments) => failover::take_attachments(parts, attachments, now),
        Down::Void(raises) => failover::void_raises(parts, raises, now),
        Down::Reach { .. } => {}
        Down::Secured { .. } => records::save_acknowledgements(parts),
        Down::Recall { shares, .. } => {
            parts.evaluation.release(
                shares,
                placement.transit_mut(),
                upstream,
                &parts.config,
                now,
            );
            placement.take_recall(shares, &mut parts.downstream);
        }
        Down::Plan(plan) => {
            parts
                .downstream
                .repeat_root_link_demand(plan, &parts.inventory);
            parts.evaluation.recent_mut().take_requests(&plan.recent);
            placement.take_plan(plan, &parts.downstream, upstream);
        }
    }
}

/// Takes a child's message that is not a step.
pub(super) fn take_message(
    parts: &mut Parts,
    arbiter: &mut Arbiter,
    name: &Arc<str>,
    message: &Up,
) {
    match message {
        Up::Claims(claims) => return arbiter.take_from_child(name, claims),
        Up::Load(report) => return parts.balancer.take_report(name, report),
        Up::Report(_) | Up::ReportChanges(_) => parts.scheduler.review_report(name),
        _ => parts.scheduler.review(name),
    }
    let child = parts.downstream.child_mut(name);
    let news = child.and_then(|child| child.take_message(message, parts.placement.transit_mut()));
    let news = news
        .filter(|it| !matches!(it, ChildNews::MeasuresChanged) || parts.placement.has_strategies());
    // The review of the child finds out whether any other news needs a reconciliation.
    (parts.scheduler).reconcile_if(matches!(news, Some(ChildNews::SensorsChanged(_))));
    match news {
        Some(ChildNews::Synced(restored)) => {
            for conclusion in &restored {
                parts.evaluation.note_if_contested(conclusion);
                parts.evaluation.show(conclusion, &mut parts.upstream);
            }
            parts.placement.excuse_strategies();
            // A child that has restarted and is idle reports no load.
            parts.balancer.take_report(name, &LoadReport::default());
            let is_logged = |one: &Arc<Conclusion>| parts.outbox.has_logged(one);
            let is_unlogged = parts.config.is_root() && !restored.iter().all(is_logged);
            parts.scheduler.reconcile_if(is_unlogged);
            failover::take_on_groups(parts, name);
        }
        Some(ChildNews::Announced) => {
            let announced = parts
                .downstream
                .child(name)
                .map_or(&[][..], Child::attachments);
            let has_changed_roster =
                (parts.inventory).change_roster(|it| it.merge_from(name, announced));
            parts.scheduler.reconcile_if(has_changed_roster);
            parts.inventory.invalidate();
        }
        Some(ChildNews::SensorsChanged(names)) => parts.inventory.invalidate_sensors(names),
        Some(ChildNews::StatementsChanged) => parts.placement.follow_statements(),
        Some(ChildNews::MeasuresChanged) => {
            parts.placement.excuse_strategies();
            parts.placement.invalidate();
        }
        None => {}
    }
}

pub(super) fn take_step(
    parts: &mut Parts,
    route: Route,
    sender: &Arc<str>,
    step: &Step,
    now: Time,
) {
    if step.event_count() > 0 {
        let (node, mark) = (sender.clone(), step.mark);
        let journal = parts.outbox.journal_mut();
        journal.put(Record::LastMark { route, node, mark });
        if route == Route::Parent && parts.config.failover.is_some() {
            parts.scheduler.note_sender(sender);
        }
    }
    let (is_root, is_from_child) = (parts.config.is_root(), route == Route::Parent);
    let mut at_risk = Vec::new();
    if !step.withdrawn_sensors.is_empty() && is_root && is_from_child {
        at_risk = parts
            .downstream
            .readings_at_risk(sender, step, &parts.evaluation);
    }
    for sensor in &step.withdrawn_sensors {
        if accepts(parts, route, sender, sensor) {
            parts.evaluation.withdraw(sensor, &mut parts.upstream);
            // Reconciling stores the withdrawal until the node above has it.
            parts.scheduler.reconcile_if(is_from_child && !is_root);
        }
    }
    for reading in &step.recent {
        if accepts(parts, route, sender, &reading.sensor) {
            parts.evaluation.recent_mut().receive(reading);
        }
    }
    take_readings(parts, route, sender, &step.readings, now);
    if !is_from_child {
        let roster = parts.inventory.roster();
        return (step.events.iter()).for_each(|one| parts.outbox.take_from_root_link(one, roster));
    }
    let is_lost =
        |one: &Reading| parts.evaluation.latest_reading(&one.sensor).as_ref() != Some(one);
    if at_risk.iter().any(is_lost) {
        parts.downstream.repeat_demand(sender);
        parts.scheduler.reconcile();
    }
    let (placement, outbox) = (&mut parts.placement, &mut parts.outbox);
    let (upstream, downstream) = (&mut parts.upstream, &mut parts.downstream);
    let roster = parts.inventory.roster();
    let on_time = step.events.iter().map(|event| (event, false));
    for (event, is_late) in on_time.chain(step.late_events.iter().map(|event| (event, true))) {
        if !outbox.admits(event, roster, upstream) {
            continue;
        }
        // Only a full queue lets a clear overtake its raise.
        if event.kind == EventKind::Raised
            && placement.transit_mut().has_seen_clear(&event.conclusion)
        {
            outbox.pass_on(sender, event, true, placement, upstream);
            continue;
        }
        // The first copy of an event need not come the way on which its node is known to be.
        let is_believed = |child: &Child| !is_late && child.speaks_for(&event.conclusion);
        let stamp = event.stamp.as_ref();
        let stamp = stamp.filter(|_| !downstream.child(sender).is_some_and(is_believed));
        let speaker = match stamp.and_then(|it| roster.way_to(&it.node)) {
            Some(Way::Under(child)) if child != sender => child,
            _ if is_late => {
                outbox.pass_on(sender, event, true, placement, upstream);
                continue;
            }
            _ => sender,
        };
        placement.transit_mut().cursors_mut().note_event(event, now);
        parts.balancer.count_event(event, false);
        parts
            .evaluation
            .take_event(speaker, event, placement, downstream, upstream, outbox);
    }
    for stale in &step.voided {
        parts
            .evaluation
            .void(stale, sender, placement, downstream, upstream);
        parts.scheduler.reconcile();
    }
    if step.changes_visibility() {
        let is_unlogged = is_root && !step.restored.iter().all(|one| outbox.has_logged(one));
        parts.scheduler.reconcile_if(is_unlogged);
        if let Some(child) = downstream.child_mut(sender) {
            parts.evaluation.take_visibility(
                step,
                child,
                placement.transit_mut(),
                upstream,
                outbox.journal_mut(),
            );
        }
    }
}
