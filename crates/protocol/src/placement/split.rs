//! Divides a subtree's groups between its top node and that node's children.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Assignment, Group, GroupKey, Sensor, Value, computed_sensors};
use rustc_hash::FxHashMap;

use super::{Assignments, GroupSet};
use crate::edr::{Decision, Inferred, StrategyRunner};
use crate::inventory::{Producer, Producers};
use crate::{NodeConfig, Notice, Roster, SensorIndex};

/// Where each group should run. It is a plain result, computed whole and never changed.
#[derive(Default)]
pub(super) struct Split {
    /// The groups that run on this node.
    pub own: Assignments,
    /// Under failover, those of them that no ancestor can take over, since they read no other node.
    pub local: Option<Assignments>,
    /// The groups that go on to each child.
    pub delegated: BTreeMap<Arc<str>, Assignments>,
    /// The groups that run nowhere.
    pub abandoned: Assignments,
    /// Rules whose modules have put a group in several places at once.
    pub replicated: BTreeSet<Arc<str>>,
    /// Rules whose modules do not let the parent read their conclusions.
    pub withheld: BTreeSet<Arc<str>>,
    pub producers: Arc<Producers>,
    pub notices: Vec<Notice>,
    pub inferred: Inferred,
    /// The groups that were divided. It is empty if one had an unknown sensor or ran nowhere.
    basis: Assignments,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place<'a> {
    Here,
    Under(&'a Arc<str>),
    /// Perhaps in a part of the tree that was never heard from. An unreachable subtree may be
    /// running such a group, and an outage must not hand it to a second node.
    Unknown,
    /// An input has left the subtree by a failover or an edit, so a node above will take the group.
    Away,
    Nowhere,
}

/// Where one rule's groups go.
type Places<'a> = BTreeMap<Place<'a>, Vec<Arc<Group>>>;

/// Computes the kinds of data that an input provides. It is called only when they matter.
type Kinds<'k> = &'k dyn Fn() -> BTreeSet<Value>;

/// A group of another rule, whose conclusions are an input.
type Source = (Arc<str>, GroupKey);

/// What a split is computed from.
pub(super) struct Basis<'a> {
    pub config: &'a NodeConfig,
    pub index: &'a SensorIndex,
    pub roster: &'a Roster,
    pub assigned: &'a Assignments,
    /// The groups that stay on this node for a child's load.
    pub lifted: &'a GroupSet,
    /// The groups were planned for another revision of the topology than the node's.
    pub is_plan_outdated: bool,
    /// The last split, if every sensor is still where it was then.
    pub earlier: Option<&'a Split>,
}

struct Splitter<'a> {
    config: &'a NodeConfig,
    index: &'a SensorIndex,
    roster: &'a Roster,
    assigned: &'a Assignments,
    lifted: &'a GroupSet,
    is_plan_outdated: bool,
    earlier: Option<&'a Split>,
    runner: StrategyRunner<'a>,
    /// The places of the groups so far, for those rules whose conclusions another rule reads.
    placed: FxHashMap<(&'a str, GroupKey), Vec<Place<'a>>>,
    /// The places of the computed sensors so far.
    computed: FxHashMap<Arc<str>, Place<'a>>,
    has_unknown: Cell<bool>,
    split: Split,
}

impl Split {
    pub fn new<'a>(basis: Basis<'a>, runner: StrategyRunner<'a>) -> Split {
        let Basis {
            config,
            index,
            roster,
            assigned,
            lifted,
            is_plan_outdated,
            earlier,
        } = basis;
        let mut splitter = Splitter {
            config,
            index,
            roster,
            assigned,
            lifted,
            is_plan_outdated,
            earlier,
            runner,
            placed: FxHashMap::default(),
            computed: FxHashMap::default(),
            has_unknown: Cell::new(!index.announcement().is_complete),
            split: Split::default(),
        };
        let upstream = assigned.iter().flat_map(|one| &one.rule.upstream);
        let read: BTreeSet<_> = upstream.map(|upstream| &upstream.rule).collect();
        // A rule is placed after the rules whose conclusions it reads.
        let mut by_rank: Vec<_> = assigned.iter().collect();
        by_rank.sort_by_key(|assignment| assignment.rule.rank);
        for assignment in by_rank {
            let mut places = match assignment.rule.delivery_config.envelope {
                Some(_) => splitter.by_modules(assignment),
                None => splitter.by_inputs(assignment),
            };
            splitter.enforce_limits(assignment, &mut places);
            splitter.record(assignment, places, read.contains(assignment.name()));
        }
        let producers = splitter
            .computed
            .into_iter()
            .map(|(sensor, place)| match place {
                Place::Here => (sensor, Producer::Here),
                Place::Under(child) => (sensor, Producer::Under(child.clone())),
                _ => (sensor, Producer::Nowhere),
            });
        splitter.split.producers = Arc::new(producers.collect());
        if !splitter.has_unknown.get() && splitter.split.abandoned.is_empty() {
            splitter.split.basis = assigned.clone();
        }
        let is_own = |name: &str| index.holding(name).is_some_and(|one| one.child.is_none());
        let local = || Assignments::local(splitter.split.own.iter(), is_own);
        splitter.split.local = roster.parent().is_some().then(local);
        splitter.split.inferred = splitter.runner.finish();
        splitter.split
    }
}

impl<'a> Splitter<'a> {
    fn place_of(&self, sensor: &Sensor) -> Place<'a> {
        match self.index.child_with(&sensor.name) {
            Some(child) => Place::Under(child),
            None if self.index.sensor(&sensor.name).is_some() => Place::Here,
            None => self.computed.get(&sensor.name).copied().unwrap_or_else(|| {
                self.has_unknown.set(true);
                let is_gone = self.index.announcement().is_complete || self.roster.has_displaced();
                if is_gone && self.roster.parent().is_some() {
                    return Place::Away;
                }
                Place::Unknown
            }),
        }
    }

    fn places_of(&self, (rule, key): &'a Source) -> &[Place<'a>] {
        let places = self.placed.get(&(&**rule, key.clone()));
        places.map_or(&[Place::Unknown], Vec::as_slice)
    }

    fn input_places(&self, group: &'a Group) -> impl Iterator<Item = Place<'a>> {
        let sensors = group.sensors.iter().map(|sensor| self.place_of(sensor));
        let sources = group.conclusions.iter();
        sensors.chain(sources.flat_map(|one| self.places_of(one)).copied())
    }

    /// Returns the place that has all of the group's inputs, or else `Here`.
    fn common_place(&self, rule: &str, group: &'a Group) -> Place<'a> {
        let common = |a, b| match (a, b) {
            (Place::Away, _) | (_, Place::Away) => Place::Away,
            _ if a == b => a,
            _ => Place::Here,
        };
        let place = self.input_places(group).reduce(common);
        match place.unwrap_or(Place::Unknown) {
            Place::Away => Place::Away,
            place if self.must_stop(rule, group, place) => Place::Here,
            Place::Unknown if !self.index.announcement().is_complete => Place::Unknown,
            Place::Unknown | Place::Nowhere => Place::Here,
            place => place,
        }
    }

    /// Whether a group must not go to the `place` that has its inputs.
    fn must_stop(&self, rule: &str, group: &Group, place: Place<'_>) -> bool {
        let is_lifted = self
            .lifted
            .get(rule)
            .is_some_and(|keys| keys.contains(&group.key));
        is_lifted || group.stops_at.as_ref().is_some_and(|node| {
            *node == self.config.name
                || matches!(place, Place::Under(child) if self.roster.is_bypassed_by(child, node))
        })
    }

    /// The strategy `complete`: a group goes to a child if all of its inputs lie under that child.
    fn by_inputs(&mut self, assignment: &'a Assignment) -> Places<'a> {
        let (mut places, unplaced) = self.as_before(assignment);
        for group in unplaced {
            let place = self.common_place(assignment.name(), group);
            let groups = places.entry(place).or_default();
            let position = match groups.last() {
                Some(last) if last.key > group.key => {
                    groups.partition_point(|one| one.key < group.key)
                }
                _ => groups.len(),
            };
            groups.insert(position, group.clone());
            if place == Place::Here {
                self.ask_for_conclusions(assignment, group);
            }
        }
        places
    }

    /// After a few groups were added to a rule that reads only sensors, returns the places of the
    /// others and the added ones. Otherwise no group has a place yet.
    fn as_before(&self, assignment: &'a Assignment) -> (Places<'a>, Vec<&'a Arc<Group>>) {
        const ADDED_MAX: usize = 256;
        let reuse = |earlier: &'a Split| {
            let (name, basis) = (assignment.name(), earlier.basis.get(assignment.name())?);
            let added = assignment.groups_beside(basis).take(ADDED_MAX + 1);
            let added = Vec::from_iter(added.map(|(group, _)| group));
            let is_reusable = basis.rule == assignment.rule
                && assignment.rule.upstream.is_empty()
                && added.len() <= ADDED_MAX
                && basis.groups.len() + added.len() == assignment.groups.len();
            let below = earlier
                .delegated
                .iter()
                .map(|(child, all)| (Place::Under(child), all));
            let places = below
                .chain([(Place::Here, &earlier.own)])
                .take_while(|_| is_reusable);
            let places =
                places.filter_map(|(place, all)| Some((place, all.get(name)?.groups.clone())));
            is_reusable.then(|| (places.collect(), added))
        };
        let reused = self.earlier.and_then(reuse);
        reused.unwrap_or_else(|| (Places::new(), assignment.groups.iter().collect()))
    }

    /// A rule with modules gives its conclusions only to a parent that declares an interest in them.
    fn ask_for_conclusions(&mut self, reader: &Assignment, group: &'a Group) {
        for source @ (rule, _) in &group.conclusions {
            let read = self.assigned.get(rule);
            if read.is_some_and(|read| read.rule.delivery_config.envelope.is_some()) {
                for place in self.places_of(source).to_vec() {
                    if let Place::Under(child) = place {
                        self.runner.note_interest(child, kinds_of(reader, rule));
                    }
                }
            }
        }
    }

    /// Each place that the modules name gets the groups that have an input there, reduced to the
    /// inputs that reach it.
    fn by_modules(&mut self, assignment: &'a Assignment) -> Places<'a> {
        let (node, rule) = (&self.config.name, assignment.name());
        let decision = match self.runner.decide(&assignment.rule) {
            Ok(decision) => decision,
            Err(failure) => {
                self.notice(assignment, true, format!("stopped on `{node}`: {failure}"));
                return Places::from([(Place::Nowhere, assignment.groups.clone())]);
            }
        };
        if !decision.parent_consumes {
            self.split.withheld.insert(rule.clone());
        }
        let mut places = Places::new();
        let mut missed: Vec<&Group> = Vec::new();
        for group in &assignment.groups {
            let mut parts = self.parts(assignment, group, &decision);
            if !parts.iter().any(|(_, part)| part == group) {
                missed.push(group);
            }
            match parts.len() {
                0 => parts.push((Place::Nowhere, group.clone())),
                1 => {}
                _ => drop(self.split.replicated.insert(rule.clone())),
            }
            for (place, part) in parts {
                places.entry(place).or_default().push(part);
            }
        }
        if !missed.is_empty() {
            self.notice(assignment, false, describe_misses(&missed, node));
        }
        places
    }

    fn parts(
        &mut self,
        assignment: &'a Assignment,
        group: &'a Arc<Group>,
        decision: &Decision,
    ) -> Vec<(Place<'a>, Arc<Group>)> {
        let common = self.common_place(assignment.name(), group);
        let must_stop = self
            .input_places(group)
            .chain([common])
            .any(|it| self.must_stop(assignment.name(), group, it));
        if must_stop {
            self.ask_for_conclusions(assignment, group);
        }
        if must_stop || matches!(common, Place::Unknown | Place::Away) {
            return vec![(common, group.clone())];
        }
        let mut parts = Vec::new();
        let mut add = |place, reaches: &dyn Fn(Place<'a>, Kinds<'_>) -> bool| {
            let mut part = (**group).clone();
            part.sensors
                .retain(|one| reaches(self.place_of(one), &|| [one.property.clone()].into()));
            let is_available = |source: &&'a Source| {
                let mut places = self.places_of(source).iter();
                places.any(|place| reaches(*place, &|| kinds_of(assignment, &source.0)))
            };
            let sources = group.conclusions.iter();
            part.conclusions = sources.filter(is_available).cloned().collect();
            if part == **group || !part.sensors.is_empty() || !part.conclusions.is_empty() {
                parts.push((place, Arc::new(part)));
            }
        };
        for taker in BTreeSet::from_iter(self.input_places(group)) {
            if matches!(taker, Place::Under(child) if decision.transferable_to.contains(child)) {
                add(taker, &|place, _| place == taker);
            }
        }
        if decision.is_active {
            add(Place::Here, &|place, kinds| match place {
                Place::Under(child) if let Some(wanted) = decision.interests.get(child) => {
                    !wanted.is_disjoint(&kinds())
                }
                place => place == Place::Here,
            });
        }
        parts
    }

    /// The root has planned within `confinedTo` and `maxRules`, but cannot foresee what modules do.
    fn enforce_limits(&mut self, assignment: &Assignment, places: &mut Places<'a>) {
        let has_limits =
            !self.index.announcement().branches.is_empty() || self.config.max_rules.is_some();
        let Some(own) = places.get(&Place::Here).filter(|_| has_limits) else {
            return;
        };
        let (name, mut sensors) = (&self.config.name, own.iter().flat_map(|one| &one.sensors));
        let confined = sensors.find(|one| self.index.is_confined_below(one));
        let is_full = |limit: &u32| self.split.own.iter().count() >= *limit as usize;
        // A node that is cut off keeps its rules until the root can make room for them elsewhere.
        // Groups that are here for a child's load make way instead.
        let is_final = !self.is_plan_outdated && self.lifted.is_empty();
        let limit = (self.config.max_rules).filter(|limit| is_full(limit) && is_final);
        // An alarm must not be cleared because its node stands in for another.
        if self.roster.has_displaced() {
            let warnings = [
                confined.map(|one| format!("after a failover it runs on `{name}`, where the confined sensor `{}` is missing", one.name)),
                limit.map(|limit| format!("after a failover, `{name}` runs more rules than its maxRules of {limit}")),
            ];
            let mut warnings = warnings.into_iter().flatten();
            return warnings
                .next()
                .into_iter()
                .for_each(|text| self.notice(assignment, false, text));
        }
        let message = if let Some(sensor) = confined {
            format!(
                "it would run on `{name}`, outside the subtree that sensor `{}` is confined to",
                sensor.name
            )
        } else if let Some(limit) = limit {
            format!("it would run on `{name}`, which is at its maxRules of {limit}")
        } else {
            return;
        };
        self.notice(assignment, true, message);
        let mut dropped = places.remove(&Place::Here).unwrap_or_default();
        let below = places.range(..Place::Unknown).flat_map(|(_, all)| all);
        let delegated: BTreeSet<_> = below.map(|group| &group.key).collect();
        dropped.retain(|group| !delegated.contains(&group.key));
        let abandoned = places.entry(Place::Nowhere).or_default();
        abandoned.extend(dropped);
        abandoned.sort_by(|a, b| a.key.cmp(&b.key));
    }

    fn record(&mut self, assignment: &'a Assignment, places: Places<'a>, is_read: bool) {
        for (place, groups) in places {
            for group in groups.iter().filter(|_| is_read) {
                let key = (&**assignment.name(), group.key.clone());
                self.placed.entry(key).or_default().push(place);
            }
            let target = match place {
                Place::Here => {
                    self.runner.note_running(&assignment.rule);
                    &mut self.split.own
                }
                Place::Under(child) => self.split.delegated.entry(child.clone()).or_default(),
                Place::Nowhere => &mut self.split.abandoned,
                Place::Unknown | Place::Away => continue,
            };
            let rule = assignment.rule.clone();
            let share = Assignment { rule, groups };
            self.computed
                .extend(computed_sensors(&share).map(|(sensor, _)| (sensor, place)));
            target.insert(share);
        }
    }

    fn notice(&mut self, assignment: &Assignment, is_failure: bool, message: String) {
        let notice = Notice::new(assignment, is_failure, message);
        self.split.notices.push(notice);
    }
}

/// Returns the kinds of data that `reader` takes from the conclusions of `rule`.
fn kinds_of(reader: &Assignment, rule: &str) -> BTreeSet<Value> {
    let read = reader.rule.upstream.iter().filter(|one| &*one.rule == rule);
    read.flat_map(|upstream| upstream.kinds()).collect()
}

fn describe_misses(groups: &[&Group], node: &str) -> String {
    const NAMED_MAX: usize = 10;
    let mut inputs = BTreeSet::new();
    for group in groups {
        inputs.extend(group.sensors.iter().map(|one| format!("`{}`", one.name)));
        let sources = group.conclusions.iter();
        inputs.extend(sources.map(|(rule, _)| format!("rule `{rule}`")));
    }
    let mut named: Vec<String> = inputs.iter().take(NAMED_MAX).cloned().collect();
    named.extend((inputs.len() > NAMED_MAX).then(|| format!("{} more", inputs.len() - NAMED_MAX)));
    let reason = match &*named.join(", ") {
        "" => "no node takes those that depend on no sensor".to_owned(),
        named => format!("no node at or below `{node}` applies it to all of {named}"),
    };
    format!("its strategy can miss conclusions: {reason}; `strategy: complete` misses none")
}
