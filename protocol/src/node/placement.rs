//! Moving groups between a node and its children, so that each runs in one place at a time and
//! takes its conclusions along.
//!
//! 1. Groups that must move are recalled, and their conclusions come back with the answers.
//! 2. The children are sent their plans, and the demand for their readings.
//! 3. Once they have answered, and so have sent those readings, this node starts its own groups.
//!
//! Each call works out the next step from the present state, so any step can be interrupted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Assignment, Conclusion, Event, EventKind, Time};

use super::Node;
use super::child::{InTransit, Presence};
use crate::holdings::Holdings;
use crate::split::{Split, split};
use crate::{Demand, Plan, Share};

#[derive(Default)]
pub(super) struct Placement {
    /// The groups that this subtree answers for.
    given: Holdings,
    /// The revision that `given` was planned for; `None` between a recall and the next plan.
    pub revision: Option<u64>,
    /// Whether this node has been given anything since it started.
    is_instructed: bool,
    /// `None` if it must be worked out again.
    target: Option<Arc<Split>>,
    pub in_transit: InTransit,
    /// The last order is carried out, here and in all that can be reached below.
    pub has_obeyed: bool,
}

impl Placement {
    pub fn invalidate(&mut self) {
        self.target = None;
        self.has_obeyed = false;
    }

    pub fn await_plan(&mut self) {
        self.revision = None;
        self.invalidate();
    }

    /// Of two copies, a raised one wins: users have heard of it.
    pub fn take_in(&mut self, conclusion: Arc<Conclusion>) {
        if conclusion.is_raised || !self.in_transit.contains_key(&conclusion.key) {
            self.in_transit.insert(conclusion.key, conclusion);
        }
    }

    /// The conclusions in transit that do not belong in this subtree.
    pub fn take_uncovered(&mut self) -> Vec<Arc<Conclusion>> {
        take_if(&mut self.in_transit, |conclusion| {
            !self.given.covers(conclusion)
        })
    }
}

fn take_if(in_transit: &mut InTransit, test: impl Fn(&Conclusion) -> bool) -> Vec<Arc<Conclusion>> {
    in_transit
        .extract_if(.., |_, conclusion| test(conclusion))
        .map(|(_, conclusion)| conclusion)
        .collect()
}

impl Node {
    /// After a restart, all that the node knows of its subtree's groups is what the children say.
    pub(super) fn holdings_to_state(&mut self) -> Vec<Assignment> {
        if !self.placement.is_instructed {
            let held = self.children.values().flat_map(|child| child.held.iter());
            held.for_each(|assignment| self.placement.given.merge(assignment));
        }
        self.placement.given.iter().cloned().collect()
    }

    pub(super) fn take_recall(&mut self, shares: &[Share]) {
        self.placement.is_instructed = true;
        self.placement.given.remove(shares);
        self.placement.await_plan();
        self.release(shares);
        self.children
            .values_mut()
            .for_each(|child| child.recall(shares, &mut self.placement.in_transit));
    }

    pub(super) fn take_plan(&mut self, plan: &Plan) {
        let placement = &mut self.placement;
        plan.assignments
            .iter()
            .for_each(|assignment| placement.given.insert(assignment.clone()));
        plan.carried
            .iter()
            .for_each(|conclusion| placement.take_in(conclusion.clone()));
        (placement.is_instructed, placement.revision) = (true, Some(plan.revision));
        placement.invalidate();
    }

    fn release(&mut self, shares: &[Share]) {
        for share in shares {
            if let Some(kept) = self
                .engine
                .assignment(&share.rule)
                .map(|held| share.taken_from(held))
            {
                self.engine
                    .shrink(kept)
                    .into_iter()
                    .for_each(|conclusion| self.placement.take_in(conclusion));
            }
        }
    }

    pub(super) fn place(&mut self, now: Time) {
        if self.parent.is_none() {
            self.placement.revision = self.rule_book.as_ref().map(|_| self.config.revision);
        }
        let Some(revision) = self.placement.revision else {
            self.placement.has_obeyed = self.placement.is_instructed && !self.is_owed_conclusions();
            return;
        };
        self.placement.has_obeyed = false;
        if !self.agreement.may_place() {
            return;
        }
        let target = self.target();
        self.recall_all_but(&target);
        if self.is_owed_conclusions() {
            return;
        }
        self.send_plans(&target, revision);
        if self.children.values().any(|child| child.is_busy()) {
            return;
        }
        self.start(&target, now);
        self.placement.has_obeyed = true;
    }

    fn is_owed_conclusions(&self) -> bool {
        self.children.values().any(|child| child.owes_conclusions())
    }

    fn target(&mut self) -> Arc<Split> {
        if let Some(target) = &self.placement.target {
            return target.clone();
        }
        if let (Some(rule_book), Some(announcement)) =
            (&mut self.rule_book, &self.agreement.announcement)
        {
            self.placement.given = rule_book.analyze(&self.config.context, &announcement.sensors);
            self.placement.is_instructed = true;
        }
        let is_central = |rule: &str| {
            self.rule_book
                .as_ref()
                .is_some_and(|rule_book| rule_book.is_central(rule))
        };
        let target = split(
            &self.placement.given,
            &self.agreement.sensors,
            self.agreement.is_complete(),
            is_central,
        );
        self.placement.target.insert(Arc::new(target)).clone()
    }

    fn recall_all_but(&mut self, target: &Split) {
        self.release(&target.kept.lacking(self.engine.assignments()));
        let nothing = Holdings::default();
        for (name, child) in &mut self.children {
            let leaving = target
                .handed
                .get(name)
                .unwrap_or(&nothing)
                .lacking(child.held.iter());
            child.recall(&leaving, &mut self.placement.in_transit);
            if child.presence == Presence::Removed {
                child
                    .raised
                    .drain()
                    .for_each(|(_, raised)| self.placement.take_in(raised.conclusion));
            }
        }
        self.children
            .retain(|_, child| child.presence != Presence::Removed || !child.held.is_empty());
    }

    fn send_plans(&mut self, target: &Split, revision: u64) {
        let mut demands: BTreeMap<&Arc<str>, Vec<Demand>> = BTreeMap::new();
        let wanted = self.wanted_readings();
        self.engine.keep_readings(&wanted);
        for (sensor, history) in wanted {
            if let Some((_, Some(child))) = self.agreement.sensors.get(&sensor) {
                demands
                    .entry(child)
                    .or_default()
                    .push(Demand { sensor, history });
            }
        }
        let nothing = Holdings::default();
        for (name, child) in self
            .children
            .iter_mut()
            .filter(|(_, child)| child.takes_plan_for(revision))
        {
            let handed = target.handed.get(name).unwrap_or(&nothing);
            let carried = take_if(&mut self.placement.in_transit, |conclusion| {
                handed.covers(conclusion)
            });
            child.plan(
                revision,
                handed,
                demands.remove(name).unwrap_or_default(),
                carried,
            );
        }
    }

    /// The sensors whose readings this node needs, each with how far back.
    fn wanted_readings(&self) -> BTreeMap<Arc<str>, Duration> {
        let assignments: Vec<&Assignment> = match &self.placement.target {
            Some(target) => target.kept.iter().collect(),
            None => self.engine.assignments().collect(),
        };
        let for_rules = assignments.into_iter().flat_map(|assignment| {
            let history = assignment.rule.source.window.unwrap_or_default();
            assignment
                .groups
                .iter()
                .flat_map(|group| &group.sensors)
                .map(move |sensor| (&sensor.name, history))
        });
        let for_parent = self
            .parent
            .iter()
            .flat_map(|parent| &parent.demand)
            .map(|demand| (&demand.sensor, demand.history));
        let own = self
            .config
            .sensors
            .iter()
            .map(|sensor| (&sensor.name, Duration::ZERO));
        let mut wanted: BTreeMap<Arc<str>, Duration> = BTreeMap::new();
        for (sensor, history) in for_rules.chain(for_parent).chain(own) {
            let longest = wanted.entry(sensor.clone()).or_default();
            *longest = history.max(*longest);
        }
        wanted
    }

    fn start(&mut self, target: &Split, now: Time) {
        for assignment in target.kept.iter() {
            // The root has parsed this text. A node of an older release that cannot leaves the rule out of its report.
            if self
                .engine
                .assign(assignment.clone(), &self.config.context, now)
                .is_ok()
            {
                let is_ours = |conclusion: &Conclusion| {
                    conclusion.rule == *assignment.name() && assignment.covers(conclusion)
                };
                take_if(&mut self.placement.in_transit, is_ours)
                    .into_iter()
                    .for_each(|conclusion| self.engine.adopt(conclusion));
            }
        }
        self.engine.keep_readings(&self.wanted_readings());
        let below = self
            .children
            .values()
            .flat_map(|child| child.raised.values());
        self.engine.show_only(
            below
                .filter(|raised| raised.counts)
                .map(|raised| raised.conclusion.clone()),
        );
        self.supply_parent(now);
        if self.parent.is_none() {
            // Their rule, or their group, is gone.
            for conclusion in self
                .placement
                .take_uncovered()
                .into_iter()
                .filter(|conclusion| conclusion.is_raised)
            {
                self.outgoing.events.push(Event {
                    kind: EventKind::Cleared,
                    time: now,
                    ..Event::raising(conclusion)
                });
            }
        }
    }
}
