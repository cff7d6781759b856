//! Decides where each group of each rule runs, and moves it there with its conclusions.
//!
//! A *group* is a part of a rule that can be evaluated by itself, such as the rule for one room.

mod analysis;
mod assignments;
mod cursors;
mod limits;
mod rule_book;
mod split;
mod state;
mod transit;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Assignment, Conclusion, Event, GroupKey, Time, computed_sensors};

pub use analysis::Analysis;
use analysis::Analyzer;
pub(crate) use assignments::Assignments;
use cursors::Cursors;
pub(crate) use cursors::HeldCursor;
pub(crate) use rule_book::RuleBook;
use split::{Basis, Split};
use state::{MoveEvent, MoveState};
pub(crate) use transit::Transit;

use crate::edr::{Inferred, Neighbourhood, StrategyRunner, StrategyStates};
use crate::evaluation::merge_requests;
use crate::inventory::IndexChange;
use crate::membership::{Needs, neighbourhood};
use crate::{
    Child, Cursor, Demand, Downstream, Evaluation, Holder, Inventory, NodeConfig, Notice, Plan,
    Record, RuleSpec, SavedUpstream, SensorIndex, Share, Upstream, Wanted,
};

/// Knows the groups that this node's subtree is responsible for, and divides them between the node
/// and its children.
///
/// The groups come from the parent (`take_plan`, `take_recall`), or on the root from analysing the
/// rules (`set_rules`). Other changes are reported with `invalidate` or `reconsider`. None of these
/// starts a group: `advance` does, by taking the move through the states of [`MoveState`] as far as
/// the neighbours' answers allow. Call it in every reconciliation.
#[derive(Default)]
pub(crate) struct Placement {
    state: MoveState,
    /// The groups that the subtree is responsible for.
    assigned: Assignments,
    /// On the root, once it has been given rules.
    rule_book: Option<RuleBook>,
    analyzer: Analyzer,
    /// Where the assigned groups should run.
    split: Arc<Split>,
    staleness: Staleness,
    /// Whether a group of the split may belong elsewhere now, although the group is the same.
    have_sensors_moved: bool,
    strategies: StrategyStates,
    /// Rules for which the parent must be told again whether it may read their conclusions.
    to_restate: BTreeSet<Arc<str>>,
    transit: Transit,
    /// An ancestor may have taken over the groups that read other nodes, so they do not run here.
    is_paused: bool,
    /// The groups that run here for a child's load, although all their inputs lie under that child.
    lifted: Arc<GroupSet>,
    /// The rules that could not be given all that they missed in their last move, with their versions.
    unrecovered: BTreeMap<Arc<str>, u64>,
}

/// Groups, by rule and key.
pub(crate) type GroupSet = BTreeMap<Arc<str>, BTreeSet<GroupKey>>;

/// What a move has left for the node to do.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The conclusions whose group runs nowhere any more. The caller clears the raised ones.
    pub orphans: Vec<Arc<Conclusion>>,
    /// What the groups that have arrived have concluded from the readings that they had missed.
    pub events: Vec<Event>,
}

/// How much must be worked out again, in increasing order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Staleness {
    Current,
    Split,
    /// The split, and on the root the analysis of the rules before it.
    Analysis,
    #[default]
    NeverPlaced,
}

impl Placement {
    pub fn assigned(&self) -> &Assignments {
        &self.assigned
    }

    pub fn rule_book(&self) -> Option<&RuleBook> {
        self.rule_book.as_ref()
    }

    pub fn strategies(&self) -> &StrategyStates {
        &self.strategies
    }

    pub fn transit_mut(&mut self) -> &mut Transit {
        &mut self.transit
    }

    /// Returns the revision that the assigned groups were planned for, unless that plan is void.
    pub fn revision(&self) -> Option<u64> {
        self.state.revision()
    }

    /// Whether the node knows its groups from a request, from its rules or from its records.
    pub fn is_assigned(&self) -> bool {
        !matches!(
            self.state,
            MoveState::Unassigned | MoveState::Analyzing { .. }
        )
    }

    /// Whether the last plan is carried out, here and in every reachable node below.
    pub fn is_settled(&self) -> bool {
        matches!(self.state, MoveState::Settled { .. })
    }

    /// Whether the children have their plans, and the move waits only for their answers.
    pub fn is_planning(&self) -> bool {
        matches!(self.state, MoveState::Planning { .. })
    }

    /// Whether the last request, be it a plan or a recall, is carried out.
    pub fn is_done(&self) -> bool {
        self.is_settled() || self.state == MoveState::Released
    }

    /// Returns what the rules' strategies inferred in the last split.
    pub fn inferred(&self) -> &Inferred {
        &self.split.inferred
    }

    pub fn notices(&self) -> &[Notice] {
        &self.split.notices
    }

    /// Warns of each rule that may have missed something in its last move to this node.
    pub fn gap_notices(&self) -> impl Iterator<Item = Notice> {
        self.unrecovered.iter().filter_map(|(rule, version)| {
            let assignment = self.split.own.get(rule)?;
            let message = "it may have missed conditions during its last move, because there were more readings than the nodes remember, or evaluating them took too long";
            (assignment.rule.source.version == *version).then(|| Notice::new(assignment, false, message.into()))
        })
    }

    /// Returns the groups that run on this node.
    pub fn own(&self) -> &Assignments {
        &self.split.own
    }

    pub fn has_strategies(&self) -> bool {
        self.assigned
            .iter()
            .any(|one| one.rule.delivery_config.envelope.is_some())
    }

    pub fn set_lifted(&mut self, lifted: GroupSet) {
        (self.lifted, self.have_sensors_moved) = (Arc::new(lifted), true);
        self.excuse_strategies();
        self.invalidate();
    }

    /// Whether the rule's strategy runs one of its groups in several places at once.
    pub fn is_replicated(&self, rule: &str) -> bool {
        self.split.replicated.contains(rule)
    }

    /// Whether the rule's strategy keeps its conclusions from the parent's rules.
    pub fn is_withheld(&self, rule: &str) -> bool {
        self.split.withheld.contains(rule)
    }

    /// Whether an ancestor could take over the conclusion's group.
    pub fn is_shared(&self, conclusion: &Conclusion) -> bool {
        (self.split.local.as_ref()).is_some_and(|local| !local.covers(conclusion))
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn has_paused_groups(&self) -> bool {
        let local = self.split.local.as_ref().filter(|_| self.is_paused);
        local.is_some_and(|local| *local != self.split.own)
    }

    /// Returns the running groups that the caller must stop.
    pub fn set_paused(
        &mut self,
        is_paused: bool,
        evaluation: &Evaluation,
        inventory: &Inventory,
    ) -> Vec<Share> {
        if std::mem::replace(&mut self.is_paused, is_paused) || !is_paused {
            return Vec::new();
        }
        let running = || evaluation.engine().assignments();
        Assignments::local(running(), |name| inventory.own_sensor(name).is_some())
            .lacking(running())
    }

    /// Keeps only the groups that are running, like a node that has lost the rest of its state.
    /// Returns the raised conclusions that it has dropped.
    pub fn start_over(&mut self, evaluation: &Evaluation) -> Vec<Arc<Conclusion>> {
        self.state.apply(MoveEvent::Superseded);
        self.assigned = evaluation.engine().assignments().cloned().collect();
        self.reconsider();
        self.transit.forget_handed();
        self.transit.forget_cursors();
        let mut dropped = self.transit.take(|_| true);
        dropped.retain(|conclusion| conclusion.is_raised);
        dropped
    }

    /// Takes on the groups that a child has brought from another parent, so that they keep running
    /// until a plan says otherwise. Returns whether there were any.
    pub fn take_on(&mut self, brought: &Assignments) -> bool {
        let lacking_count = |own: &Assignments| own.lacking(brought.iter()).len();
        let count = lacking_count(&self.assigned);
        if count == 0 {
            return false;
        }
        brought.iter().for_each(|one| self.assigned.merge(one));
        self.reconsider();
        lacking_count(&self.assigned) < count
    }

    /// Sends a child the plan of the settled placement, if it needs one. Returns false, and does
    /// nothing, if the child needs more than that.
    pub fn replan(&mut self, child: &mut Child) -> bool {
        let nothing = Assignments::default();
        let target = self.split.delegated.get(child.name()).unwrap_or(&nothing);
        let is_enough = child.needs_only_plan(target);
        if is_enough {
            child.repeat_plan(target, &mut self.transit);
        }
        is_enough
    }

    /// Returns every conclusion that is raised in the subtree, in order of key.
    pub fn raised(&self, downstream: &Downstream, evaluation: &Evaluation) -> Vec<Arc<Conclusion>> {
        let below = downstream.children().flat_map(Child::raised);
        let elsewhere = self.transit.raised().chain(below.map(|(copy, _)| copy));
        let all = elsewhere.chain(evaluation.engine().raised());
        let by_key: BTreeMap<_, _> = all.map(|conclusion| (conclusion.key, conclusion)).collect();
        by_key.into_values().cloned().collect()
    }

    /// Makes the split stale, after a change that the strategies themselves may have caused.
    pub fn invalidate(&mut self) {
        self.staleness = self.staleness.max(Staleness::Split);
        self.state.apply(MoveEvent::Restart);
    }

    /// Follows a child's new statements. Every child makes some as it takes a plan, so unless a strategy
    /// reads them, one new split after the last answer serves for all.
    pub fn follow_statements(&mut self) {
        if self.is_planning() && !self.has_strategies() {
            self.staleness = self.staleness.max(Staleness::Split);
        } else {
            self.invalidate();
        }
    }

    /// Makes the split and the root's analysis stale, after a change from outside the strategies.
    pub fn reconsider(&mut self) {
        self.staleness = self.staleness.max(Staleness::Analysis);
        self.excuse_strategies();
        self.invalidate();
    }

    /// Notes a reason for strategies to change their decisions, so that they are not stopped for it.
    pub fn excuse_strategies(&mut self) {
        self.strategies.forget_decisions();
    }

    /// Follows an edit of the topology.
    pub fn configure(&mut self, has_new_parent: bool) {
        if has_new_parent {
            self.rule_book = None;
            self.state.apply(MoveEvent::PlanLost);
        }
        self.strategies.restart_stopped();
        self.have_sensors_moved = true;
        self.analyzer.start_over();
        self.reconsider();
    }

    /// Replaces the root's rules, and returns whether that changed anything.
    pub fn set_rules(&mut self, rules: Vec<RuleSpec>) -> bool {
        let is_first = self.rule_book.is_none();
        let has_changed = self.rule_book.get_or_insert_default().replace(rules) || is_first;
        if has_changed {
            self.analyzer.start_over();
            self.reconsider();
        }
        has_changed
    }

    pub fn follow_index(&mut self, change: IndexChange, index: &SensorIndex) {
        self.analyzer.note_sensors(change.sensors, index);
        self.have_sensors_moved |= change.has_moves;
        self.reconsider();
    }

    /// Leaves an analysis that takes longer than about `inline_rows` rows to `poll_analysis`.
    pub fn use_workers(&mut self, inline_rows: u64) {
        self.analyzer.use_workers(inline_rows);
    }

    pub fn is_analyzing(&self) -> bool {
        self.analyzer.is_under_way()
    }

    pub fn has_analysis(&self) -> bool {
        self.analyzer.awaits_worker()
    }

    pub fn poll_analysis(
        &mut self,
        config: &Arc<NodeConfig>,
        inventory: &Inventory,
    ) -> Option<Analysis> {
        let book = self.rule_book.as_ref().filter(|_| self.has_analysis())?;
        Some(self.analyzer.begin(book, config, inventory.index()?))
    }

    pub fn take_analysis(&mut self, analysis: Analysis) {
        if let Some(book) = &mut self.rule_book {
            self.analyzer.end(analysis, book);
        }
    }

    /// Gives up the groups in `shares`, and recalls those that children hold. The caller stops
    /// those that run on this node.
    pub fn take_recall(&mut self, shares: &[Share], downstream: &mut Downstream) {
        self.assigned.remove(shares);
        self.state.apply(MoveEvent::Recall);
        self.reconsider();
        for child in downstream.children_mut() {
            child.recall(shares, &mut self.transit);
        }
    }

    pub fn take_plan(&mut self, plan: &Plan, downstream: &Downstream, upstream: &mut Upstream) {
        // A re-parented child can hold raised conclusions that our parent has not heard of.
        // They are reported once the plan covers them.
        let mut unreported: Vec<_> = downstream.raised(true).collect();
        unreported.retain(|conclusion| !self.assigned.covers(conclusion));
        self.assigned.extend(plan.assignments.iter().cloned());
        plan.amendments
            .iter()
            .for_each(|one| self.assigned.amend(one));
        for conclusion in unreported {
            if self.assigned.covers(conclusion) {
                upstream.restore_conclusion(conclusion);
            }
        }
        for conclusion in &plan.carried {
            if self.transit.has_seen_clear(conclusion) {
                upstream.void_conclusion(conclusion);
            }
            self.transit.insert(conclusion.clone());
        }
        for cursor in &plan.cursors {
            self.transit.cursors_mut().insert(cursor.clone());
        }
        let revision = plan.revision;
        self.state.apply(MoveEvent::Plan { revision });
        self.reconsider();
    }

    /// Returns the groups to list in a `Sync`. A node that started without records knows them only
    /// from its children.
    pub fn assignments_to_sync(&mut self, downstream: &Downstream) -> Vec<Assignment> {
        if !self.is_assigned() {
            let held = downstream.children().map(Child::assignments);
            for assignment in held.flat_map(Assignments::iter) {
                self.assigned.merge(assignment);
            }
        }
        self.assigned.iter().cloned().collect()
    }

    /// Returns what is in transit and does not belong in this subtree, for the parent.
    pub fn answer(&mut self) -> (Vec<Arc<Conclusion>>, Vec<Cursor>) {
        let cursors = self.transit.cursors_mut().take_all_but(&self.assigned);
        (
            self.transit.hand_over(|one| !self.assigned.covers(one)),
            cursors,
        )
    }

    /// Takes the move as far as it can go.
    pub fn advance(
        &mut self,
        config: &NodeConfig,
        inventory: &mut Inventory,
        upstream: &mut Upstream,
        downstream: &mut Downstream,
        evaluation: &mut Evaluation,
        now: Time,
    ) -> Outcome {
        let mut outcome = Outcome::default();
        let revision = config.revision;
        self.state.apply(match self.rule_book {
            _ if !config.is_root() => MoveEvent::Restart,
            Some(_) => MoveEvent::Rules { revision },
            None => MoveEvent::PlanLost,
        });
        let is_blocked = upstream.root_mut().blocks_moves(now);
        let Some(revision) = self.revision() else {
            self.proceed_unless(is_blocked || downstream.children().any(Child::owes_conclusions));
            return outcome;
        };
        if !inventory.agreement().may_place() || inventory.index().is_none() {
            return outcome;
        }
        self.update_split(
            inventory,
            neighbourhood(config, inventory, upstream, downstream),
            now,
        );
        if self.staleness != Staleness::Current {
            return outcome;
        }
        inventory.set_producers(&self.split.producers);
        self.state.apply(MoveEvent::Proceed);

        // Recalling: groups leave the places where they do not belong.
        let (split, nothing) = (self.split.clone(), Assignments::default());
        let target_of = |child: &Child| split.delegated.get(child.name()).unwrap_or(&nothing);
        let leaving = split.own.lacking(evaluation.engine().assignments());
        evaluation.release(&leaving, &mut self.transit, upstream, config, now);
        for child in downstream.children_mut() {
            child.recall_all_but(target_of(child), &mut self.transit);
        }
        downstream.prune();
        let is_blocked = upstream.root_mut().blocks_moves(now);
        if !self.proceed_unless(is_blocked || downstream.children().any(Child::owes_conclusions)) {
            return outcome;
        }

        // Planning: the children get their groups, and the demand for their readings.
        if config.is_root() {
            // These are cleared before the new plans can raise anything, so that after an edit of
            // a template the clear comes first.
            (outcome.orphans, _) = self.answer();
        }
        let wanted = self.wanted_readings(inventory, upstream.supply_mut().demand());
        let mut demands = inventory.demand_by_child(&wanted);
        let mut requests = self.transit.cursors_mut().take_needs(&split.own);
        merge_requests(&mut requests, evaluation.recent_mut().take_unpassed());
        for (sensor, from) in requests {
            let child = inventory
                .child_with(&sensor)
                .and_then(|it| downstream.child_mut(it));
            child
                .into_iter()
                .for_each(|child| child.ask_for_recent(sensor.clone(), from));
        }
        let mut described =
            neighbourhood(config, inventory, upstream, downstream).for_children(&split.inferred);
        for child in downstream.children_mut() {
            let demand = demands.remove(child.name()).unwrap_or_default();
            let statements = described.remove(child.name()).unwrap_or_default();
            let needs = Needs {
                revision,
                demand,
                statements,
            };
            child.plan(target_of(child), needs, &mut self.transit);
        }
        // A child that is busy with an earlier plan would not know that its readings were dropped.
        let asked = downstream.children().flat_map(Child::demand);
        evaluation.keep_readings(wanted.values().chain(asked), inventory, now);
        if !self.proceed_unless(downstream.children().any(Child::is_busy)) {
            return outcome;
        }

        // Settled: this node starts its own groups, and the flow of readings to its parent.
        let local = split.local.as_ref().filter(|_| self.is_paused);
        let own = local.unwrap_or(&split.own);
        // A group that runs in several places has events that another place may have had already.
        for rule in &split.replicated {
            self.transit.cursors_mut().forget_rule(rule);
        }
        let caught_up = evaluation.catch_up(own, config, &mut self.transit, downstream, now);
        for (rule, has_missed) in caught_up.has_missed {
            match own.get(&rule).filter(|_| has_missed) {
                Some(assignment) => self
                    .unrecovered
                    .insert(rule, assignment.rule.source.version),
                None => self.unrecovered.remove(&rule),
            };
        }
        self.unrecovered
            .retain(|rule, _| split.own.get(rule).is_some());
        outcome.events = caught_up.events;
        let adopted = evaluation.start(own, config, &mut self.transit, downstream, now);
        self.to_restate.extend(adopted);
        let engine = evaluation.engine();
        upstream.start_supply(&wanted, config, inventory, downstream, engine, now);
        evaluation.answer_recent(upstream, now);
        upstream.plan_root_link(&split.own);
        // A copy of readings that bypass this node would go stale.
        let passes_here = |demand: &&Demand| config.is_root() || !demand.uses_root_link;
        evaluation.keep_readings(wanted.values().filter(passes_here), inventory, now);
        outcome
            .orphans
            .extend(self.transit.take(|one| split.abandoned.covers(one)));
        self.transit.forget_handed();
        // These groups run nowhere, or under a child that is unreachable.
        let elsewhere = split.delegated.values().chain([&split.abandoned]);
        elsewhere.for_each(|groups| drop(self.transit.cursors_mut().take(groups)));
        self.transit.cursors_mut().tidy();
        outcome
    }

    /// Returns whether the move has proceeded to its next state.
    fn proceed_unless(&mut self, must_wait: bool) -> bool {
        if !must_wait {
            self.state.apply(MoveEvent::Proceed);
        }
        !must_wait
    }

    /// Works out where the groups should run, if that is stale, the sensors are known and no worker
    /// has the analysis. It moves nothing.
    pub fn update_split(&mut self, inventory: &Inventory, neighbours: Neighbourhood, now: Time) {
        let (Some(index), config) = (inventory.index(), neighbours.config) else {
            return;
        };
        let staleness = self.staleness;
        if staleness == Staleness::Current {
            return;
        }
        if let Some(rule_book) = &mut self.rule_book
            && staleness >= Staleness::Analysis
        {
            let Some(assigned) = self.analyzer.assignments(rule_book, config, index) else {
                return;
            };
            self.assigned = assigned;
            self.state.apply(MoveEvent::Analyzed);
        }
        self.staleness = Staleness::Current;
        let runner = StrategyRunner::new(neighbours, &mut self.strategies, now);
        let basis = Basis {
            config,
            index,
            roster: inventory.roster(),
            assigned: &self.assigned,
            lifted: &self.lifted,
            is_plan_outdated: self.state.revision() != Some(config.revision),
            earlier: (!std::mem::take(&mut self.have_sensors_moved)).then_some(&*self.split),
        };
        let split = Split::new(basis, runner);
        self.strategies
            .retain(|rule| self.assigned.get(rule).is_some());
        if staleness != Staleness::NeverPlaced {
            let changed = self.split.withheld.symmetric_difference(&split.withheld);
            self.to_restate.extend(changed.cloned());
        }
        self.split = Arc::new(split);
    }

    /// Merges what this node's groups and its parent need. It leaves out the node's own sensors of
    /// which the groups need only the latest reading, since that is always kept.
    fn wanted_readings(&self, inventory: &Inventory, from_parent: &[Demand]) -> Wanted {
        let mut wanted = Wanted::new();
        let mut want = |sensor: &Arc<str>, history: Duration, uses_root_link: bool| {
            let uses_root_link = uses_root_link && inventory.own_sensor(sensor).is_none();
            let demand = wanted.entry(sensor.clone()).or_insert_with(|| Demand {
                sensor: sensor.clone(),
                history,
                uses_root_link,
            });
            demand.history = demand.history.max(history);
            demand.uses_root_link &= uses_root_link;
        };
        for assignment in self.split.own.iter() {
            let history = assignment.rule.source.window.unwrap_or_default();
            let rule_book = self.rule_book();
            let uses_root_link =
                rule_book.is_some_and(|book| book.uses_root_link(assignment.name()));
            let sensors = assignment.groups.iter().flat_map(|group| &group.sensors);
            let is_kept = |sensor: &str| history.is_zero() && inventory.is_own_in_index(sensor);
            for sensor in sensors.filter(|sensor| !is_kept(&sensor.name)) {
                let is_computed = self.split.producers.contains_key(&sensor.name);
                want(&sensor.name, history, uses_root_link && !is_computed);
            }
        }
        for demand in from_parent {
            want(&demand.sensor, demand.history, demand.uses_root_link);
        }
        for (sensor, _) in self.split.own.iter().flat_map(computed_sensors) {
            want(&sensor, Duration::ZERO, false);
        }
        wanted
    }

    /// Tells the parent whether it may read the conclusions of the rules that have arrived here, or
    /// whose strategies have changed that decision. Call it after the rules have run.
    pub fn restate(&mut self, evaluation: &Evaluation, upstream: &mut Upstream) {
        while let Some(rule) = self.to_restate.pop_first() {
            for conclusion in evaluation.engine().raised_by(&rule) {
                if self.is_withheld(&rule) {
                    upstream.withdraw_conclusion(conclusion.key);
                } else {
                    upstream.restore_conclusion(conclusion);
                }
            }
        }
    }

    pub fn save(&self, saved: &mut SavedUpstream, records: &mut Vec<Record>) {
        saved.is_assigned = self.is_assigned();
        saved.planned_revision = self.revision();
        saved.has_rules = self.rule_book.is_some();
        let specs = self.rule_book.iter().flat_map(RuleBook::specs);
        records.extend(specs.cloned().map(Record::Rule));
        records.extend(Record::groups(&Holder::Subtree, self.assigned.iter()));
        self.transit.save(records);
    }

    /// Call it with the records in order of key.
    pub fn restore(&mut self, record: &Record) {
        match record {
            Record::SavedUpstream(saved) => {
                self.state = MoveState::restored(saved.is_assigned, saved.planned_revision);
                self.rule_book = saved.has_rules.then(RuleBook::default);
            }
            Record::Clear { serial, key, since } => {
                self.transit.restore_clear(*serial, (*key, *since))
            }
            Record::Rule(spec) if let Some(book) = &mut self.rule_book => book.insert(spec.clone()),
            Record::Groups { holder, assignment } if *holder == Holder::Subtree => {
                self.assigned.insert(assignment.clone())
            }
            Record::Conclusion {
                holder, conclusion, ..
            } => self.transit.restore(holder, conclusion),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Up;
    use crate::testing::{at, conclusion, config, downstream, join, rule};

    /// A root with the sensor `own`, the rule `hot`, and a child with the sensor `a`.
    struct Root {
        config: NodeConfig,
        placement: Placement,
        downstream: Downstream,
        evaluation: Evaluation,
    }

    impl Root {
        fn new() -> Root {
            let config = config(None, &["child"], &["own"]);
            let mut root = Root {
                placement: Placement::default(),
                downstream: downstream(&config),
                evaluation: Evaluation::new(config.name.clone()),
                config,
            };
            join(&mut root.downstream, "child", 1, &["a"]);
            root.placement.set_rules(vec![rule()]);
            root
        }

        fn advance(&mut self) -> Vec<Arc<Conclusion>> {
            let Root {
                config,
                placement,
                downstream,
                evaluation,
            } = self;
            let (mut inventory, mut upstream) = (Inventory::default(), Upstream::default());
            inventory.review(config, downstream, None, at(0));
            inventory.rebuild(config, downstream, placement.assigned(), at(0));
            placement
                .advance(
                    config,
                    &mut inventory,
                    &mut upstream,
                    downstream,
                    evaluation,
                    at(0),
                )
                .orphans
        }

        fn answer(&mut self, order: u64, released: Vec<Arc<Conclusion>>) {
            let child = self.downstream.child_mut("child").unwrap();
            child.take_message(
                &Up::Done {
                    order,
                    released,
                    cursors: Vec::new(),
                },
                self.placement.transit_mut(),
            );
        }
    }

    #[test]
    fn a_node_starts_its_own_groups_only_after_its_children_have_answered() {
        let mut root = Root::new();
        root.advance();
        assert_eq!(root.placement.state, MoveState::Planning { revision: 1 });
        let child = root.downstream.child("child").unwrap();
        assert!(child.assignments().covers(&conclusion("a", 0)));
        assert_eq!(root.evaluation.running_rules().count(), 0);

        root.answer(1, Vec::new());
        root.advance();
        assert!(root.placement.is_settled());
        assert_eq!(
            root.evaluation.running_rules().next().unwrap().group_count,
            1
        );
    }

    #[test]
    fn a_deleted_rule_is_recalled_and_its_conclusions_are_returned_for_clearing() {
        let mut root = Root::new();
        root.advance();
        root.answer(1, Vec::new());
        assert!(root.placement.set_rules(Vec::new()));
        assert_eq!(root.advance(), []);
        assert_eq!(root.placement.state, MoveState::Recalling { revision: 1 });

        root.answer(2, vec![conclusion("a", 1)]);
        assert_eq!(root.advance(), [conclusion("a", 1)]);
    }
}
