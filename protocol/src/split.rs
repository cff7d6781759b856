//! The strategy: which of a node's groups go on to a child, and which stay.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Assignment, Group, Sensor, Value};
use rustc_hash::FxHashMap;

use crate::holdings::Holdings;

/// The sensors of a subtree, each with the child that it lies under; `None` for the node's own.
pub(crate) type SensorMap = BTreeMap<Arc<str>, (Arc<Sensor>, Option<Arc<str>>)>;

#[derive(Default)]
pub(crate) struct Split {
    pub kept: Holdings,
    pub handed: BTreeMap<Arc<str>, Holdings>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place<'a> {
    Here,
    Under(&'a Arc<str>),
    /// Perhaps in a part of the tree that was never heard from.
    Unknown,
}

/// A group goes to a child if all that can influence it lies under that child.
///
/// Unless `is_complete`, a group with no known input goes nowhere: a subtree that is cut off may
/// be running it, and an outage must not hand it to a second node.
pub(crate) fn split(
    given: &Holdings,
    sensors: &SensorMap,
    is_complete: bool,
    must_stay: impl Fn(&str) -> bool,
) -> Split {
    let mut by_rank: Vec<&Assignment> = given.iter().collect();
    by_rank.sort_by_key(|assignment| assignment.rule.rank);
    let mut placed: FxHashMap<(&str, &[Value]), Place<'_>> = FxHashMap::default();
    let mut split = Split::default();
    for assignment in by_rank {
        let mut groups: BTreeMap<Place<'_>, Vec<Arc<Group>>> = BTreeMap::new();
        for group in &assignment.groups {
            let of_sensors = group
                .sensors
                .iter()
                .map(|sensor| match sensors.get(&sensor.name) {
                    Some((_, child)) => child.as_ref().map_or(Place::Here, Place::Under),
                    None => Place::Unknown,
                });
            let of_conclusions = (group.conclusions.iter()).map(|(rule, key)| {
                placed
                    .get(&(&**rule, &key[..]))
                    .copied()
                    .unwrap_or(Place::Unknown)
            });
            let common = of_sensors
                .chain(of_conclusions)
                .reduce(|a, b| if a == b { a } else { Place::Here });
            let place = match common.unwrap_or(Place::Unknown) {
                _ if must_stay(assignment.name()) => Place::Here,
                Place::Unknown if is_complete => Place::Here,
                place => place,
            };
            placed.insert((assignment.name(), &group.key), place);
            groups.entry(place).or_default().push(group.clone());
        }
        for (place, groups) in groups {
            let share = Assignment {
                rule: assignment.rule.clone(),
                groups,
            };
            match place {
                Place::Here => split.kept.insert(share),
                Place::Under(child) => split.handed.entry(child.clone()).or_default().insert(share),
                Place::Unknown => {}
            }
        }
    }
    split
}
