//! Moving groups between a node and its children, so that each runs in one place at a time and
//! takes its conclusions along.
//!
//! 1. Groups that must move are recalled, and their conclusions come back with the answers.
//! 2. The children are sent their plans, and the demand for their readings.
//! 3. Once they have answered, and so have sent those readings, this node starts its own groups.
//!
//! Each call works out the next step from the present state, so any step can be interrupted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, Event, Time};

use super::Node;
use super::child::{InTransit, Presence};
use super::demand::Wanted;
use super::introspection::neighbourhood;
use crate::edr::{Advisor, Dossiers, Inferred};
use crate::holdings::Holdings;
use crate::split::{Split, split};
use crate::{Demand, Notice, Plan, Share};

/// By the name of the rule that is evaluated for them.
pub(super) type Aliases = BTreeMap<Arc<str>, Vec<Arc<str>>>;

#[derive(Default)]
pub(super) struct Placement {
    /// The groups that this subtree answers for.
    pub given: Holdings,
    /// On the root: `given` is out of date.
    must_analyze: bool,
    /// The revision that `given` was planned for; `None` between a recall and the next plan.
    pub revision: Option<u64>,
    /// Whether this node has been given anything since it started.
    pub is_instructed: bool,
    target: Option<Arc<Split>>,
    is_target_current: bool,
    pub dossiers: Dossiers,
    /// A deleted rule's stay until its conclusions are cleared.
    pub aliases: Aliases,
    /// Rules of which the parent must be told again whether it may read their conclusions.
    pub to_restate: BTreeSet<Arc<str>>,
    pub in_transit: InTransit,
    /// Those that wait out their `for`, and were sent to a neighbour that has not gone on since.
    /// A raised one needs no such copy, as every node above it has one.
    pub handed: InTransit,
    /// The last order is carried out, here and in all that can be reached below.
    pub has_obeyed: bool,
}

impl Placement {
    pub fn invalidate(&mut self) {
        self.is_target_current = false;
        self.has_obeyed = false;
    }

    /// After a change that comes from outside the modules.
    pub fn reconsider(&mut self) {
        self.must_analyze = true;
        self.dossiers.excuse_changes();
        self.invalidate();
    }

    pub fn inferred(&self) -> Option<&Inferred> {
        self.target.as_ref().map(|target| &target.inferred)
    }

    pub fn notices(&self) -> Vec<Notice> {
        self.target
            .iter()
            .flat_map(|target| &target.notices)
            .cloned()
            .collect()
    }

    pub fn is_spread(&self, rule: &str) -> bool {
        self.target
            .as_ref()
            .is_some_and(|target| target.spread.contains(rule))
    }

    pub fn is_unconsumed(&self, rule: &str) -> bool {
        self.target
            .as_ref()
            .is_some_and(|target| target.unconsumed.contains(rule))
    }

    pub fn aliases_of(&self, rule: &str) -> &[Arc<str>] {
        self.aliases.get(rule).map_or(&[], Vec::as_slice)
    }

    pub fn await_plan(&mut self) {
        self.revision = None;
        self.reconsider();
    }

    /// Of two copies, a raised one wins: users have heard of it.
    pub fn take_in(&mut self, conclusion: Arc<Conclusion>) {
        if conclusion.is_raised || !self.in_transit.contains_key(&conclusion.key) {
            self.in_transit.insert(conclusion.key, conclusion);
        }
    }

    /// The conclusions in transit that do not belong in this subtree.
    pub fn take_uncovered(&mut self) -> Vec<Arc<Conclusion>> {
        let uncovered = take_if(&mut self.in_transit, |conclusion| {
            !self.given.covers(conclusion)
        });
        self.note_handed(&uncovered);
        uncovered
    }

    fn note_handed(&mut self, conclusions: &[Arc<Conclusion>]) {
        let waiting = conclusions.iter().filter(|one| !one.is_raised);
        self.handed
            .extend(waiting.map(|one| (one.key, one.clone())));
    }

    /// A session has ended, and they may have been lost with it.
    pub fn take_back_handed(&mut self) {
        for conclusion in std::mem::take(&mut self.handed).into_values() {
            self.take_in(conclusion);
        }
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

    pub(super) fn take_recall(&mut self, shares: &[Share], now: Time) {
        self.placement.is_instructed = true;
        self.placement.given.remove(shares);
        self.placement.await_plan();
        self.release(shares, now);
        self.children
            .values_mut()
            .for_each(|child| child.recall(shares, &mut self.placement.in_transit));
    }

    pub(super) fn take_plan(&mut self, plan: &Plan) {
        let placement = &mut self.placement;
        // A child that was moved here may have brought them, when the parent took no word on them.
        let below = self
            .children
            .values()
            .flat_map(|child| child.raised.values());
        let mut strays: Vec<_> = below
            .filter(|raised| raised.counts && !placement.given.covers(&raised.conclusion))
            .map(|raised| raised.conclusion.clone())
            .collect();
        plan.assignments
            .iter()
            .for_each(|assignment| placement.given.insert(assignment.clone()));
        strays.retain(|conclusion| placement.given.covers(conclusion));
        self.outgoing.restored.extend(strays);
        plan.carried
            .iter()
            .for_each(|conclusion| placement.take_in(conclusion.clone()));
        (placement.is_instructed, placement.revision) = (true, Some(plan.revision));
        placement.reconsider();
    }

    fn release(&mut self, shares: &[Share], now: Time) {
        for share in shares {
            if let Some(kept) = self
                .engine
                .assignment(&share.rule)
                .map(|held| share.taken_from(held))
            {
                self.express.raise_fence(now + self.config.link_timeout);
                self.engine
                    .shrink(kept)
                    .into_iter()
                    .for_each(|conclusion| self.placement.take_in(conclusion));
            }
        }
    }

    /// After a restart: works out what the records imply, but moves nothing before the children are back.
    pub(super) fn resume_placement(&mut self, now: Time) {
        if self.placement.is_instructed {
            self.survey_sensors(now);
            self.express.raise_fence(now + self.config.link_timeout);
        }
        let is_current = |child: &super::Child| {
            let announced = child.announcement.as_ref();
            announced.is_some_and(|announced| announced.revision == self.config.revision)
        };
        if self.placement.revision == Some(self.config.revision)
            && self.children.values().all(is_current)
        {
            self.target(now);
        }
    }

    pub(super) fn place(&mut self, now: Time) {
        // Also drops a fence that has run out, and with it its deadline.
        self.express.is_fenced(now);
        if self.parent.is_none() {
            self.placement.revision = self.rule_book.as_ref().map(|_| self.config.revision);
        }
        let Some(revision) = self.placement.revision else {
            self.placement.has_obeyed =
                self.placement.is_instructed && !self.is_owed_conclusions(now);
            return;
        };
        self.placement.has_obeyed = false;
        if !self.agreement.may_place() {
            return;
        }
        let Some(target) = self.target(now) else {
            return;
        };
        self.recall_all_but(&target, now);
        if self.is_owed_conclusions(now) {
            return;
        }
        if self.parent.is_none() {
            // Before the new plans can raise anything, so that an edited template's clear comes first.
            let gone = self.placement.take_uncovered();
            self.clear(gone, now);
        }
        let wanted = self.wanted_readings(&target.kept);
        self.send_plans(&target, &wanted, revision);
        if self.children.values().any(|child| child.is_busy()) {
            return;
        }
        self.start(&target, &wanted, now);
        self.placement.handed.clear();
        self.placement.has_obeyed = true;
    }

    fn is_owed_conclusions(&mut self, now: Time) -> bool {
        self.express.is_fenced(now) || self.children.values().any(|child| child.owes_conclusions())
    }

    fn target(&mut self, now: Time) -> Option<Arc<Split>> {
        let (placement, survey) = (&mut self.placement, self.agreement.survey.as_ref()?);
        if !std::mem::replace(&mut placement.is_target_current, true) {
            if let Some(rule_book) = &mut self.rule_book
                && std::mem::take(&mut placement.must_analyze)
            {
                placement.given = rule_book.analyze(&self.config, survey);
                placement.is_instructed = true;
            }
            let neighbourhood = neighbourhood(
                &self.config,
                self.parent.as_ref().map(|parent| &parent.said),
                &self.children,
            );
            let target = split(
                &self.config,
                survey,
                &placement.given,
                Advisor::new(neighbourhood, &mut placement.dossiers, now),
            );
            placement
                .dossiers
                .keep_only(|rule| placement.given.get(rule).is_some());
            let unconsumed = placement
                .target
                .iter()
                .flat_map(|earlier| earlier.unconsumed.symmetric_difference(&target.unconsumed));
            placement.to_restate.extend(unconsumed.cloned());

            placement.target = Some(Arc::new(target));
        }
        placement.target.clone()
    }

    fn recall_all_but(&mut self, target: &Split, now: Time) {
        self.release(&target.kept.lacking(self.engine.assignments()), now);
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

    fn send_plans(&mut self, target: &Split, wanted: &Wanted, revision: u64) {
        let mut demands: BTreeMap<&Arc<str>, Vec<Demand>> = BTreeMap::new();
        for (sensor, demand) in wanted {
            if let Some(child) = self.agreement.child_with(sensor) {
                demands.entry(child).or_default().push(demand.clone());
            }
        }
        let mut statements = self.neighbourhood().for_children(&target.inferred);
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
            self.placement.note_handed(&carried);
            child.plan(
                revision,
                handed,
                demands.remove(name).unwrap_or_default(),
                carried,
                statements.remove(name).unwrap_or_default(),
            );
        }
        // A child that is still busy with an earlier plan would not know that its readings were dropped.
        let asked = self.children.values().flat_map(|child| child.demand());
        let asked: Vec<Demand> = asked.cloned().collect();
        self.keep_readings(wanted.values().chain(&asked));
    }

    fn start(&mut self, target: &Split, wanted: &Wanted, now: Time) {
        for assignment in target.kept.iter() {
            // The root has parsed this text. A node of an older release that cannot leaves the rule out of its report.
            if self
                .engine
                .assign(assignment.clone(), &self.config.context, now)
                .is_err()
            {
                self.engine.shrink(Assignment {
                    rule: assignment.rule.clone(),
                    groups: Vec::new(),
                });
            }
        }
        let is_ours = |conclusion: &Conclusion| {
            self.engine
                .assignment(&conclusion.rule)
                .is_some_and(|held| held.covers(conclusion))
        };
        for mut conclusion in take_if(&mut self.placement.in_transit, is_ours) {
            // From a node whose clock is ahead. It would wait until this one had caught up.
            if !conclusion.is_raised && conclusion.since > now {
                Arc::make_mut(&mut conclusion).since = now;
            }
            self.placement.to_restate.insert(conclusion.rule.clone());
            self.engine.adopt(conclusion);
        }
        let below = self
            .children
            .values()
            .flat_map(|child| child.raised.values());
        self.engine.show_only(
            below
                .filter(|raised| raised.counts)
                .map(|raised| raised.conclusion.clone()),
        );
        self.supply_parent(&target.kept, wanted, now);
        self.forget_settled_contests();

        let homeless = take_if(&mut self.placement.in_transit, |conclusion| {
            target.abandoned.covers(conclusion)
        });
        self.clear(homeless, now);
        self.follow_aliases(aliases_in(&self.placement.given).collect(), now);
    }

    /// For conclusions whose rule, or whose group, is gone.
    fn clear(&mut self, conclusions: Vec<Arc<Conclusion>>, now: Time) {
        for conclusion in conclusions
            .into_iter()
            .filter(|conclusion| conclusion.is_raised)
        {
            self.emit(Event::clearing(conclusion, now));
        }
    }
}

fn aliases_in(holdings: &Holdings) -> impl Iterator<Item = (Arc<str>, Vec<Arc<str>>)> {
    let aliased = holdings
        .iter()
        .filter(|assignment| !assignment.rule.delivery_config.aliases.is_empty());
    aliased.map(|assignment| {
        (
            assignment.name().clone(),
            assignment.rule.delivery_config.aliases.clone(),
        )
    })
}
