//! Moves groups off overloaded nodes, in a topology that has `balance`.
//!
//! An overloaded node *offers* its parent the groups that cost more to run than their inputs cost to
//! forward. The parent *lifts* those that it has room for, by keeping them out of the child's plan,
//! and gives them back when the child has room again. Loads and costs are shares of a node's time.

mod lifts;
mod measures;
mod meter;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Event, GroupKey, Time};

use lifts::ChildLifts;
use measures::Measures;
pub use measures::UplinkQuality;
pub use meter::Busy;
use meter::{GroupCost, Period};

use crate::placement::GroupSet;
use crate::{Assignments, Child, Notice, Parts};

/// How often a node works out its load. An idle node does not.
const PERIOD: Duration = Duration::from_secs(2);
/// A node offers groups once its smoothed load has been too high for this many periods.
const OVERLOADED_PERIODS: u32 = 2;
/// If its parent has not helped after this many, it gives groups back to its children.
const STUCK_PERIODS: u32 = 7;
/// It offers enough to come down to this share of its `maxLoad`.
const TARGET_SHARE: f64 = 0.9;
const SATURATED_LOAD: f64 = 0.97;
const OFFERS_MAX: usize = 1024;

/// What a node tells its parent of its load.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LoadReport {
    pub percent: u8,
    /// The costliest come first. There are none unless the node is overloaded.
    pub offers: Vec<Offer>,
}

/// A group that a node would be less busy without.
#[derive(Clone, Debug, PartialEq)]
pub struct Offer {
    pub rule: Arc<str>,
    pub key: GroupKey,
    /// The share of the node's time that it would save.
    pub saving: f64,
    /// The readings and events that the group reads in a second.
    pub input_rate: f64,
}

/// Nothing of it is saved. After a restart the groups go back down, and come up again if need be.
#[derive(Default)]
pub(crate) struct Balancer {
    max_load: Option<f64>,
    period: Period,
    /// `None` while the node is idle.
    period_began_at: Option<Time>,
    load: f64,
    overloaded_period_count: u32,
    is_saturated: bool,
    measures: Measures,
    /// What one input of a group costs this node, in seconds, once it has run any.
    seconds_per_input: Option<f64>,
    children: BTreeMap<Arc<str>, ChildLifts>,
    /// Each child's latest offers, until the period ends.
    offers: BTreeMap<Arc<str>, Vec<Offer>>,
    /// The placement has other lifted groups than these.
    has_changed: bool,
}

impl Balancer {
    pub fn configure(&mut self, max_load_percent: Option<u8>) {
        if max_load_percent.is_none() && self.max_load.is_some() {
            *self = Balancer::default();
            self.has_changed = true;
        }
        self.max_load = max_load_percent.map(|percent| f64::from(percent) / 100.0);
    }

    pub fn count_reading(&mut self, sensor: &Arc<str>) {
        if self.max_load.is_some() {
            self.period.add_reading(sensor);
        }
    }

    pub fn count_event(&mut self, event: &Event, is_own: bool) {
        if self.max_load.is_some() {
            self.period.add_event(&event.conclusion.rule, is_own);
        }
    }

    pub fn take_busy(&mut self, busy: Busy) {
        if self.period_began_at.is_some() {
            self.period.add_step(busy);
        }
    }

    pub fn take_job_time(&mut self, rule: &Arc<str>, time: Duration) {
        if self.max_load.is_some() {
            self.period.add_job(rule, time);
        }
    }

    pub fn take_quality(&mut self, quality: UplinkQuality, now: Time) {
        let before = self.measures.statements();
        self.measures.take_quality(quality);
        if self.max_load.is_some() && self.measures.statements() != before {
            self.period_began_at.get_or_insert(now);
        }
    }

    pub fn take_report(&mut self, child: &Arc<str>, report: &LoadReport) {
        if self.max_load.is_some() {
            self.children.entry(child.clone()).or_default().load =
                f64::from(report.percent) / 100.0;
            let is_sound = |one: &&Offer| {
                one.saving > 0.0
                    && one.input_rate > 0.0
                    && one.saving.is_finite()
                    && one.input_rate.is_finite()
            };
            let offers = Vec::from_iter(
                report
                    .offers
                    .iter()
                    .filter(is_sound)
                    .take(OFFERS_MAX)
                    .cloned(),
            );
            self.offers.remove(child);
            self.offers
                .extend((!offers.is_empty()).then(|| (child.clone(), offers)));
        }
    }

    pub fn load(&self) -> Option<f64> {
        self.max_load.map(|_| self.load)
    }

    pub fn coarse_load_percent(&self) -> Option<u8> {
        self.max_load.map(|_| self.measures.load_percent())
    }

    /// Gives load as the reason for each rule that runs here in a child's place.
    pub fn notices(&self, own: &Assignments, node: &str) -> Vec<Notice> {
        let mut notices = Vec::new();
        for (child, lifts) in self.children.iter().filter(|(_, one)| !one.is_empty()) {
            let mut counts = BTreeMap::<_, usize>::new();
            lifts
                .groups()
                .for_each(|(rule, _)| *counts.entry(rule).or_default() += 1);
            notices.extend(counts.into_iter().filter_map(|(rule, count)| {
                let (percent, groups) = (
                    lifts.overload * 100.0,
                    if count == 1 {
                        "group runs"
                    } else {
                        "groups run"
                    },
                );
                let message = format!(
                    "{count} {groups} on `{node}` for load: `{child}` was {percent:.0}% busy"
                );
                Some(Notice::new(own.get(rule)?, false, message))
            }));
        }
        notices
    }

    pub fn deadline(&self) -> Option<Time> {
        Some(self.period_began_at? + PERIOD)
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        self.period_began_at = self.period_began_at.map(|time| time.after_jump(from, to));
    }

    /// Returns the offers that would bring the node down to its target, costliest first.
    fn choose_offers(&self, mut costs: Vec<Offer>, max_load: f64) -> Vec<Offer> {
        costs.retain(|one| one.saving > 0.0 && self.overloaded_period_count >= OVERLOADED_PERIODS);
        costs.sort_by(|a, b| b.saving.total_cmp(&a.saving));
        // A node that is never idle cannot tell how much more work than time it has.
        let mut excess = if self.is_saturated {
            f64::INFINITY
        } else {
            self.load - max_load * TARGET_SHARE
        };
        let needed = costs.into_iter().take(OFFERS_MAX).take_while(|one| {
            let is_needed = excess > 0.0;
            excess -= one.saving;
            is_needed
        });
        needed.collect()
    }
}

/// Call it in each step, after the input.
pub(crate) fn advance(parts: &mut Parts, now: Time) {
    let balancer = &mut parts.balancer;
    let Some(max_load) = balancer.max_load else {
        return;
    };
    let Some(began_at) = balancer.period_began_at else {
        let has_work = balancer.period.has_input() || !balancer.offers.is_empty();
        balancer.period_began_at = has_work.then_some(now);
        return;
    };
    if now < began_at + PERIOD {
        return;
    }
    let (period, seconds) = (
        std::mem::take(&mut balancer.period),
        now.since(began_at).as_secs_f64(),
    );
    let last_load = (period.busy_seconds() / seconds).min(1.0);
    balancer.load = (balancer.load + last_load) / 2.0;
    balancer.is_saturated = last_load >= SATURATED_LOAD;
    balancer.measures.take_load(balancer.load);
    let is_overloaded = balancer.load.min(last_load) > max_load;
    balancer.overloaded_period_count = if is_overloaded {
        balancer.overloaded_period_count + 1
    } else {
        0
    };

    let (own, supply) = (parts.placement.own().clone(), parts.upstream.supply_mut());
    let costs = period.costs(&own, parts.placement.assigned(), |name| {
        supply.get(name).is_some()
    });
    let input_count: f64 = costs.iter().map(|one| one.input_count).sum();
    if input_count > 0.0 {
        balancer.seconds_per_input =
            Some(costs.iter().map(|one| one.running_seconds).sum::<f64>() / input_count);
    }
    // While groups move, the measurements are of a placement that is about to end.
    if parts.placement.is_settled() {
        give_back(parts, &period, seconds, max_load);
        take_offers(parts, max_load);
    }
    let offers = movable(parts, &costs).map(|cost| Offer {
        rule: cost.assignment.name().clone(),
        key: cost.group.key.clone(),
        saving: (cost.running_seconds - cost.forwarding_seconds) / seconds,
        input_rate: cost.input_count / seconds,
    });
    let report = LoadReport {
        percent: (parts.balancer.load * 20.0).round() as u8 * 5,
        offers: parts.balancer.choose_offers(offers.collect(), max_load),
    };
    let balancer = &mut parts.balancer;
    let is_idle = !period.has_input()
        && report.percent == 0
        && balancer.measures.load_percent() == 0
        && balancer.children.values().all(ChildLifts::is_empty);
    balancer.period_began_at = (!is_idle).then_some(now);
    balancer.offers.clear();
    let has_lifts = !balancer.children.values().all(ChildLifts::is_empty);
    let is_full = parts
        .config
        .max_rules
        .is_some_and(|most| own.iter().count() > most as usize);
    parts
        .scheduler
        .reconcile_if(balancer.has_changed || (has_lifts && is_full));
    state_measures(parts);
    if let Some(parent) = parts.upstream.parent_mut() {
        parent.send_load(report);
    }
}

fn state_measures(parts: &mut Parts) {
    let is_on = parts.balancer.max_load.is_some();
    let statements = is_on.then(|| parts.balancer.measures.statements());
    if parts.inventory.set_measures(statements.unwrap_or_default()) {
        parts.scheduler.report();
        if parts.placement.has_strategies() {
            parts.placement.excuse_strategies();
            parts.placement.invalidate();
            parts.scheduler.reconcile();
        }
    }
}

/// Leaves out the groups that need a confined sensor here, and the groups that those read.
fn movable<'a>(
    parts: &Parts,
    costs: &'a [GroupCost<'a>],
) -> impl Iterator<Item = &'a GroupCost<'a>> + use<'a> {
    let mut by_rank = Vec::from_iter(costs);
    by_rank.sort_by_key(|cost| std::cmp::Reverse(cost.assignment.rule.rank));
    let mut pinned = BTreeSet::new();
    by_rank.retain(
        |GroupCost {
             assignment, group, ..
         }| {
            let mut sensors = group.sensors.iter();
            let is_pinned = pinned.contains(&(assignment.name(), &group.key))
                || parts.placement.is_replicated(assignment.name())
                || !sensors.all(|one| parts.inventory.may_go_up(one, &parts.config.name));
            let sources = group.conclusions.iter().filter(|_| is_pinned);
            pinned.extend(sources.map(|(rule, key)| (rule, key)));
            !is_pinned
        },
    );
    by_rank.into_iter()
}

fn give_back(parts: &mut Parts, period: &Period, seconds: f64, max_load: f64) {
    let (balancer, assigned) = (&mut parts.balancer, parts.placement.assigned());
    let is_stuck = balancer.overloaded_period_count >= STUCK_PERIODS;
    // A lifted group may run higher still, but its inputs then pass through this node.
    let rate = |rule: &Arc<str>, key: &GroupKey| {
        let group = assigned.group(rule, key);
        group.map_or(0.0, |(_, group)| {
            period.input_count(group, assigned) / seconds
        })
    };
    for (name, lifts) in &mut balancer.children {
        if parts.downstream.child(name).is_some_and(Child::is_heard) {
            balancer.has_changed |= lifts.give_back(rate, balancer.load, max_load, is_stuck);
        }
    }
}

/// Lifts what fits, from the busiest child first.
fn take_offers(parts: &mut Parts, max_load: f64) {
    let (balancer, own) = (&mut parts.balancer, parts.placement.own());
    let mut all = Vec::from_iter(std::mem::take(&mut balancer.offers));
    let load_of = |name: &Arc<str>| balancer.children.get(name).map_or(0.0, |one| one.load);
    all.sort_by(|a, b| load_of(&b.0).total_cmp(&load_of(&a.0)));
    let mut rules = BTreeSet::from_iter(own.iter().map(|one| one.name().clone()));
    let mut predicted = balancer.load;
    for (name, offers) in all {
        let Some(child) = parts
            .downstream
            .child(&name)
            .filter(|it| it.is_heard() && it.is_synced())
        else {
            continue;
        };
        for offer in offers
            .iter()
            .filter(|one| child.assignments().has(&one.rule, &one.key))
        {
            // A node that has run nothing does not know how much faster it is than its child, and
            // finds out with one group.
            let cost = match balancer.seconds_per_input {
                Some(seconds) => offer.saving.min(seconds * offer.input_rate),
                None => offer.saving.min(max_load / 2.0),
            };
            let with_readers = child.assignments().rules_above(&offer.rule);
            let rule_count = rules.union(&with_readers).count();
            let has_place = parts
                .config
                .max_rules
                .is_none_or(|most| rule_count <= most as usize);
            if predicted + cost <= max_load && has_place {
                predicted += cost;
                rules.extend(with_readers);
                balancer
                    .children
                    .entry(name.clone())
                    .or_default()
                    .lift(offer);
                balancer.has_changed = true;
            }
        }
    }
}

/// Gives the placement the lifted groups. Call it in each reconciliation.
pub(crate) fn reconcile(parts: &mut Parts) {
    let (balancer, downstream) = (&mut parts.balancer, &parts.downstream);
    let (assigned, engine) = (parts.placement.assigned(), parts.evaluation.engine());
    let rule_count = parts.placement.own().iter().count();
    let has_place = (parts.config.max_rules).is_none_or(|most| rule_count <= most as usize);
    balancer.children.retain(|name, lifts| {
        let child = downstream.child(name).filter(|child| !child.is_removed());
        // A child that has not answered may still run the group, so it must not start here.
        let is_answering = child.is_some_and(Child::is_expected);
        let is_running = |rule: &str, key: &GroupKey| {
            engine.assignment(rule).is_some_and(|it| it.has_group(key))
        };
        balancer.has_changed |= lifts.retain(|rule, key| {
            has_place
                && child.is_some()
                && assigned.has(rule, key)
                && (is_answering || is_running(rule, key))
        });
        child.is_some()
    });
    if std::mem::take(&mut balancer.has_changed) {
        let mut lifted = GroupSet::new();
        balancer
            .children
            .values()
            .for_each(|one| one.add_to(&mut lifted));
        parts.placement.set_lifted(lifted);
    }
    state_measures(parts);
}
