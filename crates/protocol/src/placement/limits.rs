//! Applies `maxRules` and `confinedTo` on the root. A rule is refused whole or not at all, so the
//! limits are checked before any of its groups is handed down.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{Assignment, Group, GroupKey};
use rustc_hash::FxHashMap;

use crate::{SensorIndex, Waypoint};

/// Predicts the node of each group, as a path from the root. Admit the rules in order of rank and
/// name, which is the order in which they may claim room on a node.
pub(super) struct Limits<'a> {
    index: &'a SensorIndex,
    /// The path of a group that stays on the root.
    root: &'a [Waypoint],
    rule_counts: FxHashMap<&'a str, u32>,
    paths: FxHashMap<(Arc<str>, GroupKey), &'a [Waypoint]>,
}

impl<'a> Limits<'a> {
    pub fn new(index: &'a SensorIndex, root: &'a [Waypoint]) -> Self {
        Limits {
            index,
            root,
            rule_counts: FxHashMap::default(),
            paths: FxHashMap::default(),
        }
    }

    /// Marks the groups that must stop above their lowest node, or says why the rule cannot run.
    pub fn admit(&mut self, assignment: &mut Assignment, is_central: bool) -> Result<(), String> {
        if !is_central && self.index.announcement().branches.is_empty() {
            // Without limits only `central` stops a group, and its readers then find it on the root.
            return Ok(());
        }
        let mut paths = Vec::new();
        for group in &mut assignment.groups {
            let below = (!is_central).then(|| self.lowest(group));
            let lowest = below.flatten().unwrap_or(self.root);
            let path = self.with_room(lowest)?;
            check_confinement(group, path, lowest.len() > path.len())?;
            let end = path.last().map(|waypoint| &waypoint.node);
            if (is_central || path.len() < lowest.len()) && group.stops_at.as_ref() != end {
                Arc::make_mut(group).stops_at = end.cloned();
            }
            paths.push(path);
        }
        let ends = paths.iter().filter_map(|path| Some(&*path.last()?.node));
        for node in BTreeSet::from_iter(ends) {
            *self.rule_counts.entry(node).or_default() += 1;
        }
        for (group, path) in assignment.groups.iter().zip(paths) {
            let key = (assignment.name().clone(), group.key.clone());
            self.paths.insert(key, path);
        }
        Ok(())
    }

    /// Returns the path to the lowest common ancestor of the group's inputs, if it has any.
    fn lowest(&self, group: &Group) -> Option<&'a [Waypoint]> {
        let (sensors, sources) = (group.sensors.iter(), group.conclusions.iter());
        // A computed sensor is not in the index. Its group is among the sources.
        sensors
            .filter(|sensor| self.index.sensor(&sensor.name).is_some())
            .map(|sensor| self.index.path_to(&sensor.name))
            .chain(sources.map(|source| self.paths.get(source).copied()))
            .map(|path| path.unwrap_or(self.root))
            .reduce(|a, b| &a[..a.iter().zip(b).take_while(|(a, b)| a == b).count()])
    }

    /// Shortens the path to its lowest node that has room for another rule.
    fn with_room(&self, path: &'a [Waypoint]) -> Result<&'a [Waypoint], String> {
        let has_room = |waypoint: &Waypoint| {
            let count = self.rule_counts.get(&*waypoint.node).copied().unwrap_or(0);
            waypoint.max_rules.is_none_or(|limit| count < limit)
        };
        if let Some(last) = path.iter().rposition(has_room) {
            return Ok(&path[..=last]);
        }
        let names = path.iter().rev().map(|one| format!("`{}`", one.node));
        let names = Vec::from_iter(names).join(" or ");
        Err(format!(
            "no node that sees its inputs has room for it; raise maxRules on {names}"
        ))
    }
}

fn check_confinement(group: &Group, path: &[Waypoint], is_displaced: bool) -> Result<(), String> {
    for sensor in &group.sensors {
        if let (Some(confining), Some(last)) = (&sensor.confined_to, path.last())
            && !path.iter().any(|waypoint| waypoint.node == *confining)
        {
            let why = is_displaced.then_some(", for lack of room below");
            let (sensor, node, why) = (&sensor.name, &last.node, why.unwrap_or_default());
            return Err(format!(
                "it would need sensor `{sensor}` on `{node}`{why}, but that is confined to `{confining}`"
            ));
        }
    }
    Ok(())
}
