//! A read-only view of a node, for answering people's questions.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{Assignment, Sensor};

use crate::{Parts, RuleSpec};

#[derive(Clone, Copy)]
pub struct Inspection<'a>(pub(crate) &'a Parts);

/// Where the inputs of a node's groups of one rule come from.
#[derive(Debug, Default)]
pub struct InputOrigins {
    pub has_own: bool,
    pub children: BTreeSet<Arc<str>>,
    /// Counts the groups whose inputs all come from one child, so that they could run lower.
    pub raised_group_count: usize,
}

impl<'a> Inspection<'a> {
    /// Returns the names of the rules in the subtree. The root also has those that run nowhere.
    pub fn rule_names(self) -> Vec<&'a Arc<str>> {
        match self.0.placement.rule_book() {
            Some(book) => book.specs().map(|spec| &spec.source.name).collect(),
            None => self
                .0
                .placement
                .assigned()
                .iter()
                .map(Assignment::name)
                .collect(),
        }
    }

    /// Returns the subtree's groups of a rule. If two rules share an envelope, both have the same.
    pub fn assignment(self, rule: &str) -> Option<&'a Assignment> {
        match self.0.placement.rule_book() {
            Some(book) => Some(&book.influence(rule)?.assignment),
            None => self.0.placement.assigned().get(rule),
        }
    }

    /// Returns a rule as it was submitted. Only the root has that.
    pub fn spec(self, rule: &str) -> Option<&'a Arc<RuleSpec>> {
        let mut specs = self.0.placement.rule_book()?.specs();
        specs.find(|spec| *spec.source.name == *rule)
    }

    /// Returns the listed and the discovered sensors whose home is this node.
    pub fn own_sensors(self) -> impl Iterator<Item = &'a Arc<Sensor>> {
        let inventory = &self.0.inventory;
        let discovered = inventory.own_discovered();
        (self.0.config.sensors.iter())
            .chain(discovered.filter(|one| inventory.keeps_latest(&one.name)))
    }

    pub fn own_sensor(self, name: &str) -> Option<&'a Arc<Sensor>> {
        let inventory = &self.0.inventory;
        inventory
            .own_sensor(name)
            .filter(|_| inventory.keeps_latest(name))
    }

    pub fn subtree_sensors(self) -> &'a [Arc<Sensor>] {
        let index = self.0.inventory.index();
        index.map_or(&[], |index| &index.announcement().sensors)
    }

    pub fn input_origins(self, own: &Assignment) -> InputOrigins {
        let (inventory, mut origins) = (&self.0.inventory, InputOrigins::default());
        for group in &own.groups {
            let of_sensors = group
                .sensors
                .iter()
                .map(|one| inventory.child_with(&one.name));
            let of_conclusions = group.conclusions.iter().map(|(rule, key)| {
                let mut children = self.0.downstream.children();
                let holder = children.find(|child| child.assignments().has(rule, key));
                holder.map(|child| child.name())
            });
            let sources = BTreeSet::from_iter(of_sensors.chain(of_conclusions));
            let has_own = sources.contains(&None);
            origins.has_own |= has_own;
            origins.raised_group_count += usize::from(sources.len() == 1 && !has_own);
            origins
                .children
                .extend(sources.into_iter().flatten().cloned());
        }
        origins
    }
}
