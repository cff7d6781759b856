//! Describes a rule together with the part of its conclusions that one subtree is responsible for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_endpoint::Sink;

use crate::vocabulary::TERMS;
use crate::{Conclusion, RuleSource, Sensor, Triple, Value};

/// The subject, predicate and object of a pattern or of a template's triple. `None` is a variable.
pub type TriplePattern = [Option<Value>; 3];

/// The values of an assignment's `key_variables`.
pub type GroupKey = Vec<Value>;

/// A rule and some of its groups: the unit of work that a node evaluates or passes to a child.
///
/// `analyze` makes the assignment that has all of a rule's groups. Any subset of the groups is also
/// a valid assignment, and a node that has their inputs can evaluate it on its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub rule: Arc<PreparedRule>,
    /// The groups, sorted by key.
    pub groups: Vec<Arc<Group>>,
}

/// A rule with the results of its analysis, which only the root knows enough to compute.
#[derive(Clone, Debug, PartialEq)]
pub struct PreparedRule {
    pub source: RuleSource,
    /// The rule's stratum, which is higher than that of every rule whose conclusions it reads.
    pub rank: u32,
    /// The rule's predicates that are some sensor's property. A constant number that is the object
    /// of one of these is matched by value.
    pub measured: Vec<Value>,
    pub upstream: Vec<Upstream>,
    /// The template's variables whose possible values are known before any reading arrives. They
    /// partition the conclusions into groups.
    pub key_variables: Vec<Arc<str>>,
    /// The template's variables that the template of the `after` rule has too.
    pub after_variables: Vec<Arc<str>>,
    pub delivery_config: DeliveryConfig,
}

/// How a rule is placed and how its events are delivered. Evaluation does not depend on it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DeliveryConfig {
    pub delivery: Delivery,
    /// Turtle with the EDR envelope whose modules place the rule, if they do.
    pub envelope: Option<Arc<str>>,
    /// Other Rules that submitted the same envelope. Each gets every event under its own name.
    pub aliases: Vec<Arc<str>>,
    /// The sinks of the rule and of its aliases, by name. A name without sinks has no entry.
    pub sinks: BTreeMap<Arc<str>, Vec<Sink>>,
}

/// The route of an event from the node that makes it to the application.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Delivery {
    /// The node delivers the event itself.
    #[default]
    Direct,
    /// The node sends the event straight to the root, which delivers it.
    ViaRoot,
    /// Each node passes the event to its parent, and the root delivers it.
    HopByHop,
}

/// A rule whose conclusions another one reads.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub rule: Arc<str>,
    pub template: Vec<TriplePattern>,
}

impl Upstream {
    /// Returns the kinds of data that the rule concludes, which the EDR paper calls "property
    /// types". They are the template's classes or, if it has none, its predicates. If the template
    /// has only variables there, an IRI for the rule itself is the kind.
    pub fn kinds(&self) -> BTreeSet<Value> {
        let is_typing =
            |[_, predicate, _]: &&TriplePattern| predicate.as_ref() == Some(&TERMS.rdf_type);
        let classes = self
            .template
            .iter()
            .filter(is_typing)
            .filter_map(|[_, _, class]| class.clone());
        let predicates = self
            .template
            .iter()
            .filter(|pattern| !is_typing(pattern))
            .filter_map(|[_, predicate, _]| predicate.clone());
        let mut kinds: BTreeSet<Value> = classes.filter(|class| class.as_iri().is_some()).collect();
        if kinds.is_empty() {
            kinds.extend(predicates);
        }
        if kinds.is_empty() {
            kinds.insert(Value::iri(format!("urn:leafward:rule:{}", self.rule)));
        }
        kinds
    }
}

/// The conclusions that agree on the key variables, and all that can influence them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Group {
    pub key: GroupKey,
    pub sensors: Vec<Arc<Sensor>>,
    /// The groups of other rules that this group reads, each with its rule's name.
    pub conclusions: Vec<(Arc<str>, GroupKey)>,
    /// The sensors' facts that the group reads. They travel with it, so they do not bear on its place.
    pub facts: Vec<Triple>,
    /// The node below which the group must not be placed, even if its inputs would allow that.
    pub stops_at: Option<Arc<str>>,
}

impl Group {
    /// Whether the group reads a confined sensor.
    pub fn is_confined(&self) -> bool {
        self.sensors.iter().any(|one| one.confined_to.is_some())
    }
}

impl Assignment {
    pub fn name(&self) -> &Arc<str> {
        &self.rule.source.name
    }

    pub fn has_group(&self, key: &[Value]) -> bool {
        self.groups
            .binary_search_by(|group| group.key.as_slice().cmp(key))
            .is_ok()
    }

    /// Returns each group that `other` does not share, with `other`'s group of that key if it has one.
    /// Shared groups are not even read, so this is quick after a small change.
    pub fn groups_beside<'a>(
        &'a self,
        other: &'a Assignment,
    ) -> impl Iterator<Item = (&'a Arc<Group>, Option<&'a Arc<Group>>)> {
        let mut others = other.groups.iter().peekable();
        self.groups.iter().filter_map(move |group| {
            while others
                .next_if(|one| !Arc::ptr_eq(one, group) && one.key < group.key)
                .is_some()
            {}
            let counterpart = others.next_if(|one| Arc::ptr_eq(one, group) || one.key == group.key);
            (!counterpart.is_some_and(|one| Arc::ptr_eq(one, group)))
                .then_some((group, counterpart))
        })
    }

    /// Returns whether a conclusion of this rule belongs to one of the groups.
    pub fn covers(&self, conclusion: &Conclusion) -> bool {
        self.group_of(conclusion).is_some()
    }

    pub fn group_of(&self, conclusion: &Conclusion) -> Option<&Arc<Group>> {
        // A conclusion from another version of the rule may lack a key variable.
        let value = |name: &Arc<str>| Some(conclusion.value(name)?.without_observation_time());
        let key: Option<GroupKey> = self.rule.key_variables.iter().map(value).collect();
        let key = key?;
        let position = self.groups.binary_search_by(|group| group.key.cmp(&key));
        Some(&self.groups[position.ok()?])
    }

    /// Returns the kinds of data that the groups read: their sensors' properties, and the kinds
    /// that their upstream rules conclude.
    pub fn kinds_read(&self) -> BTreeSet<Value> {
        let groups = || self.groups.iter();
        let conclusions = groups().flat_map(|group| &group.conclusions);
        let read: BTreeSet<&str> = conclusions.map(|(rule, _)| &**rule).collect();
        let upstream = self.rule.upstream.iter();
        let upstream = upstream.filter(|upstream| read.contains(&*upstream.rule));
        groups()
            .flat_map(|group| &group.sensors)
            .map(|sensor| sensor.property.clone())
            .chain(upstream.flat_map(Upstream::kinds))
            .collect()
    }
}
