//! The list of a subtree's sensors that a node sends its parent, and changes to that list.

use std::cmp::Ordering;
use std::sync::Arc;

use leafward_engine::Sensor;

use crate::Attachment;

/// The sensors in a subtree.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Announcement {
    pub revision: u64,
    /// False while some node of the subtree has never been heard from.
    pub is_complete: bool,
    /// In order of name.
    pub sensors: Vec<Arc<Sensor>>,
    /// The `readings_epoch`, `term` and `node` of each sensor. A list that ends early has defaults.
    pub readings_epochs: Vec<u64>,
    pub terms: Vec<Option<u64>>,
    pub nodes: Vec<Option<Arc<str>>>,
    /// Empty unless the subtree has a `maxRules` or a confined sensor.
    pub branches: Vec<Branch>,
    /// Under failover, those of the sender and of its descendants, in order of node.
    pub attachments: Vec<Attachment>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AnnouncedSensor {
    pub sensor: Arc<Sensor>,
    /// A number that changes when the sensor's readings are lost.
    pub readings_epoch: u64,
    /// `None` if the topology lists the sensor. Of the nodes that have discovered one sensor, the
    /// one with the highest term is its home. At zero, a node's readings do not count yet.
    pub term: Option<u64>,
    /// The node that has the sensor. Only a tree with failover says it.
    pub node: Option<Arc<str>>,
}

/// Changes some sensors of an announcement. No name occurs twice.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SensorChanges {
    pub changed: Vec<AnnouncedSensor>,
    pub removed: Vec<Arc<str>>,
}

/// The path to some sensors, which lets the root respect `maxRules` and `confinedTo` on the way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch {
    /// The nodes from the sender downwards. There is no limit below the last one.
    pub path: Vec<Waypoint>,
    pub sensors: Vec<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Waypoint {
    pub node: Arc<str>,
    pub max_rules: Option<u32>,
}

impl SensorChanges {
    pub(crate) fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        let changed = self.changed.iter().map(|one| &one.sensor.name);
        changed.chain(&self.removed)
    }
}

impl Announcement {
    /// Returns the readings epoch, the term and the node of the sensor at this position.
    fn marks(&self, position: usize) -> (u64, Option<u64>, Option<&Arc<str>>) {
        let epoch = self.readings_epochs.get(position).copied();
        let term = self.terms.get(position).copied();
        let node = self.nodes.get(position).and_then(Option::as_ref);
        (epoch.unwrap_or(0), term.flatten(), node)
    }

    fn entry(&self, position: usize) -> AnnouncedSensor {
        let (readings_epoch, term, node) = self.marks(position);
        AnnouncedSensor {
            sensor: self.sensors[position].clone(),
            readings_epoch,
            term,
            node: node.cloned(),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = AnnouncedSensor> {
        (0..self.sensors.len()).map(|position| self.entry(position))
    }

    fn position_of(&self, name: &str) -> Result<usize, usize> {
        self.sensors.binary_search_by(|one| (*one.name).cmp(name))
    }

    pub(crate) fn get(&self, name: &str) -> Option<AnnouncedSensor> {
        Some(self.entry(self.position_of(name).ok()?))
    }

    /// Whether `other` differs at most in its sensors, and neither has limits.
    pub(crate) fn is_like(&self, other: &Announcement) -> bool {
        (self.revision, self.is_complete) == (other.revision, other.is_complete)
            && self.branches.is_empty()
            && other.branches.is_empty()
            && self.attachments == other.attachments
    }

    /// Returns what turns the sensors of `earlier` into these.
    pub(crate) fn changes_from(&self, earlier: &Announcement) -> SensorChanges {
        let (mut changes, mut old, mut new) = (SensorChanges::default(), 0, 0);
        loop {
            let order = match (earlier.sensors.get(old), self.sensors.get(new)) {
                (None, None) => return changes,
                // Nearly all sensors are shared, and are not even read.
                (Some(a), Some(b)) if Arc::ptr_eq(a, b) => Ordering::Equal,
                (Some(a), Some(b)) => a.name.cmp(&b.name),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            match order {
                Ordering::Less => changes.removed.push(earlier.sensors[old].name.clone()),
                Ordering::Equal
                    if earlier.marks(old) == self.marks(new)
                        && earlier.sensors[old] == self.sensors[new] => {}
                _ => changes.changed.push(self.entry(new)),
            }
            old += usize::from(order.is_le());
            new += usize::from(order.is_ge());
        }
    }

    /// It moves each sensor once, however many change.
    pub(crate) fn apply(&mut self, changes: &SensorChanges) {
        let changed = changes.changed.iter();
        let changed = changed.map(|one| (&one.sensor.name, Some(one)));
        let mut edits =
            Vec::from_iter(changed.chain(changes.removed.iter().map(|one| (one, None))));
        edits.sort_by_key(|(name, _)| *name);
        edits.dedup_by_key(|(name, _)| *name);
        let edits = Vec::from_iter(
            edits
                .iter()
                .map(|(name, new)| (self.position_of(name), *new)),
        );
        self.readings_epochs.resize(self.sensors.len(), 0);
        self.terms.resize(self.sensors.len(), None);
        if !self.nodes.is_empty() || changes.changed.iter().any(|one| one.node.is_some()) {
            self.nodes.resize(self.sensors.len(), None);
            splice(&mut self.nodes, &edits, |one| one.node.clone());
        }
        splice(&mut self.sensors, &edits, |one| one.sensor.clone());
        splice(&mut self.readings_epochs, &edits, |one| one.readings_epoch);
        splice(&mut self.terms, &edits, |one| one.term);
        if self.terms.iter().all(Option::is_none) {
            self.terms = Vec::new();
        }
    }

    /// Fills the gaps of an incomplete announcement from an earlier one of the same revision. A
    /// child that has restarted knows nothing of an unreachable part below it, but its parent does.
    pub(crate) fn completed_by(self, earlier: Option<Announcement>) -> Announcement {
        let earlier = earlier.filter(|old| !self.is_complete && old.revision == self.revision);
        let Some(mut merged) = earlier else {
            return self;
        };
        merged.apply(&SensorChanges {
            changed: self.entries().collect(),
            removed: Vec::new(),
        });
        if !self.branches.is_empty() {
            merged.branches.retain_mut(|old| {
                old.sensors.retain(|name| self.position_of(name).is_err());
                !old.sensors.is_empty()
            });
        }
        merged.branches.extend(self.branches);
        merged.attachments = self.attachments;
        merged
    }
}

/// A result of a binary search, and the sensor that belongs in that place.
type Edit<'a> = (Result<usize, usize>, Option<&'a AnnouncedSensor>);

fn splice<T>(list: &mut Vec<T>, edits: &[Edit<'_>], field: impl Fn(&AnnouncedSensor) -> T) {
    let capacity = list.len() + edits.len();
    let mut earlier = std::mem::replace(list, Vec::with_capacity(capacity)).into_iter();
    let mut taken_count = 0;
    for (found, new) in edits {
        let (Ok(position) | Err(position)) = *found;
        list.extend(earlier.by_ref().take(position.saturating_sub(taken_count)));
        taken_count = taken_count.max(position);
        taken_count += usize::from(found.is_ok() && earlier.next().is_some());
        list.extend(new.map(&field));
    }
    list.extend(earlier);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sensor;

    fn random(rng: &mut fastrand::Rng) -> Announcement {
        let mut announcement = Announcement::default();
        for name in ["a", "b", "c", "d", "e", "f"] {
            if rng.bool() {
                announcement.sensors.push(sensor(name));
                announcement.readings_epochs.push(rng.u64(..2));
                announcement.terms.push(rng.bool().then(|| rng.u64(..2)));
                announcement.nodes.push(rng.bool().then(|| "node".into()));
            }
        }
        announcement
    }

    #[test]
    fn the_changes_between_two_announcements_turn_one_into_the_other() {
        for seed in 0..200 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut old, new) = (random(rng), random(rng));
            let changes = new.changes_from(&old);
            assert!(changes.names().all(|name| old.get(name) != new.get(name)));
            old.apply(&changes);
            assert!(old.entries().eq(new.entries()), "seed {seed}");
        }
    }
}
