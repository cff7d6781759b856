//! Works out, from a tree's placement, what the loss of one node would do to each group.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Assignment, Group, GroupKey};

use crate::{NodeConfig, Replay};

/// What becomes of a group once the tree has settled without the lost node.
#[derive(Clone, Debug)]
pub struct Fate<'a> {
    /// The rule, with the groups that share this one's node.
    pub assignment: &'a Assignment,
    pub group: &'a Group,
    pub node: &'a Arc<str>,
    /// `None` if it stops with the lost node.
    pub next_node: Option<&'a Arc<str>>,
    /// The sensors whose readings no longer reach it.
    pub lost_sensors: Vec<&'a Arc<str>>,
    /// The rules that it reads, and that have stopped, are out of reach, or lack inputs themselves.
    pub lost_rules: BTreeSet<&'a Arc<str>>,
    /// It has stopped, or has no input left.
    pub is_blind: bool,
}

impl Fate<'_> {
    pub fn moves(&self) -> bool {
        self.next_node.is_some_and(|next| next != self.node)
    }

    pub fn lacks_inputs(&self) -> bool {
        !self.lost_sensors.is_empty() || !self.lost_rules.is_empty()
    }
}

struct Outage<'a> {
    lost: &'a NodeConfig,
    /// The parent of the lost node, if the topology has failover.
    stand_in: Option<&'a Arc<str>>,
    parents: BTreeMap<&'a str, &'a str>,
    homes: BTreeMap<&'a str, &'a str>,
    /// A rule that its modules place can have one group on several nodes.
    fates: BTreeMap<(&'a Arc<str>, &'a GroupKey), Vec<Fate<'a>>>,
    /// The groups that read nothing but the lost node's own sensors, even through other rules.
    local: BTreeSet<(&'a Arc<str>, &'a GroupKey)>,
}

/// Returns the fate of every group, in order of rule and key. `replay` runs `nodes`, and has settled.
pub fn fates_without<'a>(
    lost: &'a NodeConfig,
    nodes: &'a [NodeConfig],
    replay: &'a Replay,
) -> Vec<Fate<'a>> {
    let parent_of = |node: &'a NodeConfig| Some((&*node.name, node.parent.as_deref()?));
    let sensors_of = |node: &'a NodeConfig| node.sensors.iter().map(|it| (&*it.name, &*node.name));
    let mut outage = Outage {
        lost,
        stand_in: lost.parent.as_ref().filter(|_| lost.failover.is_some()),
        parents: nodes.iter().filter_map(parent_of).collect(),
        homes: nodes.iter().flat_map(sensors_of).collect(),
        fates: BTreeMap::new(),
        local: BTreeSet::new(),
    };
    let mut running = Vec::from_iter(replay.assignments());
    running.sort_by_key(|(_, assignment)| assignment.rule.rank);
    for (node, assignment) in running {
        for group in &assignment.groups {
            outage.add(node, assignment, group);
        }
    }
    outage.fates.into_values().flatten().collect()
}

impl<'a> Outage<'a> {
    /// Whether what `from` has still gets to its ancestor `to`.
    fn reaches(&self, from: &str, to: &str) -> bool {
        let way = std::iter::successors(Some(from), |node| self.parents.get(node).copied());
        let mut way = way.take_while(|node| *node != to);
        from != &*self.lost.name
            && (self.stand_in.is_some() || way.all(|node| node != &*self.lost.name))
    }

    /// The groups that this one reads must have been added.
    fn add(&mut self, node: &'a Arc<str>, assignment: &'a Assignment, group: &'a Group) {
        let lost = &self.lost.name;
        // A computed sensor has no home, and its rule is among the group's conclusions.
        let homes = (group.sensors.iter()).filter_map(|it| Some((it, *self.homes.get(&*it.name)?)));
        let sources = || group.conclusions.iter().map(|(rule, key)| (rule, key));
        let is_local = node == lost
            && homes.clone().all(|(_, home)| home == &**lost)
            && sources().all(|source| self.local.contains(&source));
        let next_node = if node == lost {
            self.stand_in.filter(|_| !is_local)
        } else {
            Some(node)
        };
        let (mut lost_sensors, mut lost_rules) = (Vec::new(), BTreeSet::new());
        let mut has_input = false;
        for (next, (sensor, home)) in next_node.into_iter().cycle().zip(homes) {
            let is_left_behind = node == lost && sensor.confined_to.as_ref() == Some(lost);
            if self.reaches(home, next) && !is_left_behind {
                has_input = true;
            } else {
                lost_sensors.push(&sensor.name);
            }
        }
        for (next, source) in next_node.into_iter().cycle().zip(sources()) {
            for fate in self.fates.get(&source).into_iter().flatten() {
                let arrives = fate.next_node.is_some_and(|from| self.reaches(from, next));
                has_input |= arrives && !fate.is_blind;
                if !arrives || fate.lacks_inputs() {
                    lost_rules.insert(source.0);
                }
            }
        }
        let mut fate = Fate {
            assignment,
            group,
            node,
            next_node,
            lost_sensors,
            lost_rules,
            is_blind: next_node.is_none(),
        };
        fate.is_blind |= fate.lacks_inputs() && !has_input;
        let id = (assignment.name(), &group.key);
        self.local.extend(is_local.then_some(id));
        self.fates.entry(id).or_default().push(fate);
    }
}
