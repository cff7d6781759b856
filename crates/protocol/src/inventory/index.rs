//! Merges a node's own sensors and its children's announcements into one index.

use std::sync::Arc;

use leafward_engine::Sensor;
use rustc_hash::FxHashMap;

use crate::{Announcement, Branch, Downstream, NodeConfig, Waypoint};

/// A snapshot of where each sensor of the subtree lies, and of the limits on the way to it.
#[derive(PartialEq)]
pub(crate) struct SensorIndex {
    entries: FxHashMap<Arc<str>, Entry>,
    /// The same sensors, in the form in which the parent is told of them.
    announcement: Announcement,
}

#[derive(PartialEq)]
struct Entry {
    sensor: Arc<Sensor>,
    /// `None` for a sensor of this node.
    child: Option<Arc<str>>,
    readings_epoch: u64,
    /// An index into the announcement's branches, if it has any.
    branch: Option<usize>,
}

impl SensorIndex {
    pub fn new(config: &NodeConfig, readings_epoch: u64, downstream: &Downstream) -> Self {
        let (mut known, mut is_complete) = (Vec::new(), true);
        for child in downstream.members() {
            is_complete &= child.announcement().is_some_and(|last| last.is_complete);
            known.extend(child.announcement().map(|last| (child.name(), last)));
        }
        // An unreachable child may still list a sensor that was moved, so current lists come last.
        known.sort_by_key(|(_, announced)| announced.revision == config.revision);
        let below_count: usize = known.iter().map(|(_, one)| one.sensors.len()).sum();
        let mut entries = FxHashMap::default();
        entries.reserve(below_count + config.sensors.len());
        let mut add = |(sensor, readings_epoch): (&Arc<Sensor>, u64), child: Option<&Arc<str>>| {
            let entry = Entry {
                sensor: sensor.clone(),
                child: child.cloned(),
                readings_epoch,
                branch: None,
            };
            entries.insert(sensor.name.clone(), entry);
        };
        for (child, announced) in &known {
            announced.entries().for_each(|one| add(one, Some(child)));
        }
        for sensor in &config.sensors {
            add((sensor, readings_epoch), None);
        }
        let branches = branches(config, &known);
        for (index, branch) in branches.iter().enumerate() {
            for name in &branch.sensors {
                if let Some(entry) = entries.get_mut(name) {
                    entry.branch = Some(index);
                }
            }
        }
        let mut sorted = Vec::from_iter(entries.values());
        sorted.sort_unstable_by(|a, b| a.sensor.name.cmp(&b.sensor.name));
        let announcement = Announcement {
            revision: config.revision,
            is_complete,
            sensors: sorted.iter().map(|one| one.sensor.clone()).collect(),
            readings_epochs: sorted.iter().map(|one| one.readings_epoch).collect(),
            branches,
        };
        SensorIndex {
            entries,
            announcement,
        }
    }

    pub fn announcement(&self) -> &Announcement {
        &self.announcement
    }

    pub fn sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        Some(&self.entries.get(name)?.sensor)
    }

    /// Returns `None` for an unknown sensor, and for one of this node.
    pub fn child_with(&self, sensor: &str) -> Option<&Arc<str>> {
        self.entries.get(sensor)?.child.as_ref()
    }

    pub fn readings_epoch(&self, sensor: &str) -> Option<u64> {
        Some(self.entries.get(sensor)?.readings_epoch)
    }

    /// Returns the nodes from this one down towards the sensor, as far as any has a limit.
    /// Returns `None` if the subtree has no limits.
    pub fn path_to(&self, sensor: &str) -> Option<&[Waypoint]> {
        Some(&self.announcement.branches[self.entries.get(sensor)?.branch?].path)
    }

    /// Whether a sensor is confined to a subtree that lies strictly below this node.
    pub fn is_confined_below(&self, sensor: &Sensor) -> bool {
        let mut below = self.path_to(&sensor.name).into_iter().flatten().skip(1);
        below.any(|waypoint| Some(&waypoint.node) == sensor.confined_to.as_ref())
    }
}

fn branches(config: &NodeConfig, children: &[(&Arc<str>, &Announcement)]) -> Vec<Branch> {
    let has_limit = config.max_rules.is_some()
        || config.sensors.iter().any(|own| own.confined_to.is_some())
        || children.iter().any(|(_, one)| !one.branches.is_empty());
    if !has_limit {
        return Vec::new();
    }
    let branch = |path, sensors: &[Arc<Sensor>]| Branch {
        path,
        sensors: sensors.iter().map(|sensor| sensor.name.clone()).collect(),
    };
    let mut branches = Vec::new();
    for (child, announced) in children {
        branches.extend(announced.branches.iter().cloned());
        if announced.branches.is_empty() {
            let (node, max_rules) = (Arc::clone(child), None);
            let path = vec![Waypoint { node, max_rules }];
            branches.push(branch(path, &announced.sensors));
        }
    }
    branches.push(branch(Vec::new(), &config.sensors));
    for branch in &mut branches {
        branch.path.insert(0, config.waypoint());
    }
    branches
}
