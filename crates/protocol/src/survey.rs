//! What a node knows of the sensors in its subtree.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::Sensor;
use rustc_hash::FxHashMap;

use crate::{Announcement, Branch, NodeConfig, Waypoint};

impl Announcement {
    fn entries(&self) -> impl Iterator<Item = (&Arc<Sensor>, u64)> {
        let memories = self.memories.iter().copied().chain(std::iter::repeat(0));
        self.sensors.iter().zip(memories)
    }

    /// A child that has restarted knows nothing of a part below it that is cut off. Its parent still does.
    pub(crate) fn completed_by(self, earlier: Option<Announcement>) -> Announcement {
        let Some(earlier) =
            earlier.filter(|earlier| !self.is_complete && earlier.revision == self.revision)
        else {
            return self;
        };
        let sensors: BTreeMap<_, _> = earlier
            .entries()
            .chain(self.entries())
            .map(|(sensor, memory)| (&sensor.name, (sensor.clone(), memory)))
            .collect();
        let (sensors, memories) = sensors.into_values().unzip();
        let mut branches = earlier.branches;
        branches.retain(|branch| !self.branches.contains(branch));
        branches.extend(self.branches);
        Announcement {
            revision: self.revision,
            is_complete: earlier.is_complete,
            sensors,
            memories,
            branches,
        }
    }
}

#[derive(PartialEq)]
pub(crate) struct Located {
    pub sensor: Arc<Sensor>,
    /// `None` for the node's own.
    pub child: Option<Arc<str>>,
    pub memory: u64,
    /// An index into the announcement's branches, if it has any.
    branch: Option<usize>,
}

#[derive(PartialEq)]
pub(crate) struct Survey {
    pub sensors: FxHashMap<Arc<str>, Located>,
    /// The same, as it is told to the parent.
    pub announcement: Announcement,
}

impl Survey {
    /// `children` has `None` for those that were never heard from.
    pub fn new(
        config: &NodeConfig,
        memory: u64,
        children: &[(&Arc<str>, Option<&Announcement>)],
    ) -> Survey {
        let mut heard: Vec<(&Arc<str>, &Announcement)> = children
            .iter()
            .filter_map(|(name, announced)| Some((*name, (*announced)?)))
            .collect();
        let is_complete = heard.len() == children.len()
            && heard.iter().all(|(_, announced)| announced.is_complete);
        // A sensor that was moved may still be listed by a child that is cut off; the later entry wins.
        heard.sort_by_key(|(_, announced)| announced.revision == config.revision);
        let below = heard.iter().flat_map(|(child, announced)| {
            announced
                .entries()
                .map(|entry| (entry, Some(Arc::clone(child))))
        });
        let own = config.sensors.iter().map(|sensor| ((sensor, memory), None));
        let locate = |((sensor, memory), child): ((&Arc<Sensor>, u64), _)| {
            (
                sensor.name.clone(),
                Located {
                    sensor: sensor.clone(),
                    child,
                    memory,
                    branch: None,
                },
            )
        };
        let mut sensors: BTreeMap<_, _> = below.chain(own).map(locate).collect();

        let branches = branches(config, &heard);
        for (index, branch) in branches.iter().enumerate() {
            for name in &branch.sensors {
                sensors
                    .entry(name.clone())
                    .and_modify(|located| located.branch = Some(index));
            }
        }
        let (all, memories) = sensors
            .values()
            .map(|located| (located.sensor.clone(), located.memory))
            .unzip();
        Survey {
            sensors: sensors.into_iter().collect(),
            announcement: Announcement {
                revision: config.revision,
                is_complete,
                sensors: all,
                memories,
                branches,
            },
        }
    }

    /// From this node down to the sensor, as far as there are limits; `None` if the subtree has none.
    pub fn path_to(&self, sensor: &str) -> Option<&[Waypoint]> {
        Some(&self.announcement.branches[self.sensors.get(sensor)?.branch?].path)
    }

    /// Whether a sensor is confined to a subtree that lies below this node.
    pub fn is_sealed(&self, sensor: &Sensor) -> bool {
        let below = || self.path_to(&sensor.name).into_iter().flatten().skip(1);
        sensor
            .confined_to
            .as_ref()
            .is_some_and(|confining| below().any(|waypoint| waypoint.node == *confining))
    }
}

fn branches(config: &NodeConfig, children: &[(&Arc<str>, &Announcement)]) -> Vec<Branch> {
    let has_limit = config.max_rules.is_some()
        || config
            .sensors
            .iter()
            .any(|sensor| sensor.confined_to.is_some())
        || children
            .iter()
            .any(|(_, announced)| !announced.branches.is_empty());
    if !has_limit {
        return Vec::new();
    }
    let names =
        |sensors: &[Arc<Sensor>]| sensors.iter().map(|sensor| sensor.name.clone()).collect();
    let mut branches = Vec::new();
    for (child, announced) in children {
        branches.extend(announced.branches.iter().cloned());
        if announced.branches.is_empty() {
            branches.push(Branch {
                path: vec![Waypoint {
                    node: Arc::clone(child),
                    max_rules: None,
                }],
                sensors: names(&announced.sensors),
            });
        }
    }
    branches.push(Branch {
        path: Vec::new(),
        sensors: names(&config.sensors),
    });
    for branch in &mut branches {
        branch.path.insert(
            0,
            Waypoint {
                node: config.name.clone(),
                max_rules: config.max_rules,
            },
        );
    }
    branches
}
