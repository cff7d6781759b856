//! `maxRules` and `confinedTo`. A rule is refused whole or not at all, so this is settled before
//! any of it is handed down.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{Assignment, Group, GroupKey};
use rustc_hash::FxHashMap;

use crate::Waypoint;
use crate::survey::Survey;

/// Is shown the rules in order of rank and name, which is their claim on a node's room.
pub(super) struct Limits<'a> {
    survey: &'a Survey,
    /// The path of a group that stays on the root.
    root: &'a [Waypoint],
    rule_counts: FxHashMap<&'a str, u32>,
    paths: FxHashMap<(Arc<str>, GroupKey), &'a [Waypoint]>,
}

impl<'a> Limits<'a> {
    pub fn new(survey: &'a Survey, root: &'a [Waypoint]) -> Self {
        Limits {
            survey,
            root,
            rule_counts: FxHashMap::default(),
            paths: FxHashMap::default(),
        }
    }

    /// Marks the groups that must stop above their lowest node, or says why the rule cannot run.
    pub fn admit(&mut self, assignment: &mut Assignment, is_central: bool) -> Result<(), String> {
        if !is_central && self.survey.announcement.branches.is_empty() {
            // Without limits only `central` stops a group, and its readers then find it on the root.
            return Ok(());
        }
        let mut paths = Vec::new();
        for group in &mut assignment.groups {
            let lowest = if is_central {
                self.root
            } else {
                self.lowest(group)
            };
            let path = self.with_room(lowest)?;
            check_confinement(group, path, lowest.len() > path.len())?;
            if is_central || path.len() < lowest.len() {
                Arc::make_mut(group).stops_at = path.last().map(|waypoint| waypoint.node.clone());
            }
            paths.push(path);
        }
        let nodes: BTreeSet<&str> = paths
            .iter()
            .filter_map(|path| Some(&*path.last()?.node))
            .collect();
        nodes
            .into_iter()
            .for_each(|node| *self.rule_counts.entry(node).or_default() += 1);
        self.paths.extend(
            assignment
                .groups
                .iter()
                .map(|group| (assignment.name().clone(), group.key.clone()))
                .zip(paths),
        );
        Ok(())
    }

    fn lowest(&self, group: &Group) -> &'a [Waypoint] {
        let of_sensors = group
            .sensors
            .iter()
            .map(|sensor| self.survey.path_to(&sensor.name));
        let of_conclusions = group
            .conclusions
            .iter()
            .map(|source| self.paths.get(source).copied());
        let common = |a: &'a [Waypoint], b: &'a [Waypoint]| {
            &a[..a.iter().zip(b).take_while(|(a, b)| a == b).count()]
        };
        of_sensors
            .chain(of_conclusions)
            .map(|path| path.unwrap_or(self.root))
            .reduce(common)
            .unwrap_or(self.root)
    }

    fn with_room(&self, path: &'a [Waypoint]) -> Result<&'a [Waypoint], String> {
        let has_room = |waypoint: &Waypoint| {
            waypoint.max_rules.is_none_or(|limit| {
                self.rule_counts.get(&*waypoint.node).copied().unwrap_or(0) < limit
            })
        };
        match path.iter().rposition(has_room) {
            Some(last) => Ok(&path[..=last]),
            None => {
                let names: Vec<String> = path
                    .iter()
                    .rev()
                    .map(|waypoint| format!("`{}`", waypoint.node))
                    .collect();
                Err(format!(
                    "no node that sees its inputs has room for it; raise maxRules on {}",
                    names.join(" or ")
                ))
            }
        }
    }
}

fn check_confinement(group: &Group, path: &[Waypoint], is_displaced: bool) -> Result<(), String> {
    for sensor in &group.sensors {
        if let (Some(confining), Some(last)) = (&sensor.confined_to, path.last())
            && !path.iter().any(|waypoint| waypoint.node == *confining)
        {
            let why = if is_displaced {
                ", for lack of room below"
            } else {
                ""
            };
            return Err(format!(
                "it would need sensor `{}` on `{}`{why}, but that is confined to `{confining}`",
                sensor.name, last.node
            ));
        }
    }
    Ok(())
}
