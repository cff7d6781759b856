//! Merges a node's own sensors and its children's announcements into one index.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Sensor, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Discovered;
use crate::{
    AnnouncedSensor, Announcement, Branch, Downstream, NodeConfig, Roster, SensorChanges, Way,
    Waypoint,
};

/// Says where each sensor of the subtree lies, and which limits there are on the way to it.
///
/// Several nodes can have discovered one sensor. It then lies where its term is highest, and at a
/// tie stays where it was. A listed sensor of the same name, or of the same feature and property,
/// wins over all of them.
#[derive(Clone, Default)]
pub(crate) struct SensorIndex {
    entries: FxHashMap<Arc<str>, Entry>,
    /// The same sensors, in the form in which the parent is told of them.
    announcement: Announcement,
    /// The listed sensors' features and properties, once any sensor has been discovered.
    listed: Option<FxHashSet<(Value, Value)>>,
    /// The nodes that take themselves for a sensor's home and are not, by sensor.
    outvoted: BTreeMap<Arc<str>, Vec<Holding>>,
}

/// A sensor as this node or one of its children has it.
#[derive(Clone, PartialEq)]
pub(crate) struct Holding {
    pub announced: AnnouncedSensor,
    /// `None` for a sensor of this node.
    pub child: Option<Arc<str>>,
}

#[derive(Clone)]
struct Entry {
    holding: Holding,
    /// An index into the announcement's branches, if it has any.
    branch: Option<usize>,
}

/// How an index differs from an earlier one.
#[derive(Default)]
pub(crate) struct IndexChange {
    /// Whether a rule may have to run elsewhere, or read other sensors.
    pub affects_placement: bool,
    /// Whether a sensor has left its place, or the limits have changed.
    pub has_moves: bool,
    /// The old and the new form of each sensor that has changed.
    pub sensors: Vec<Arc<Sensor>>,
    /// The sensors that have lost their readings.
    pub reset: BTreeSet<Arc<str>>,
}

impl IndexChange {
    fn note(&mut self, old: Option<&Holding>, new: Option<&Holding>) {
        let [old_sensor, new_sensor] = [old, new].map(|one| Some(&one?.announced.sensor));
        if old_sensor != new_sensor {
            self.sensors
                .extend(old_sensor.into_iter().chain(new_sensor).cloned());
            self.affects_placement = true;
        }
        self.has_moves |= old.is_some_and(|old| new.is_none_or(|new| new.child != old.child));
        if let Some((old, new)) = old.zip(new) {
            let is_reset = old.announced.readings_epoch != new.announced.readings_epoch;
            self.affects_placement |= old.child != new.child || is_reset;
            self.reset
                .extend(is_reset.then(|| new.announced.sensor.name.clone()));
        }
    }
}

type Candidates = BTreeMap<Arc<str>, Vec<Holding>>;

/// Whether to believe that a sensor is under the child that has announced it. After a failover, the
/// former parent goes on listing it until it is told.
fn lies_under(sensor: &AnnouncedSensor, child: &str, roster: &Roster, below: &Downstream) -> bool {
    match sensor.node.as_ref().and_then(|node| roster.way_to(node)) {
        Some(Way::Away) => false,
        Some(Way::Under(other)) if **other != *child => {
            let announced = below.child(other).and_then(|other| other.announcement());
            let name = &sensor.sensor.name;
            !announced.is_some_and(|one| one.is_complete || one.get(name).is_some())
        }
        _ => true,
    }
}

impl SensorIndex {
    /// Returns the index of a node that has no children and has discovered nothing.
    pub fn of(config: &NodeConfig) -> Self {
        let (discovered, downstream) = (Discovered::default(), Downstream::default());
        let (roster, earlier) = Default::default();
        SensorIndex::new(config, 0, &discovered, &downstream, &roster, &earlier)
    }

    pub fn new(
        config: &NodeConfig,
        readings_epoch: u64,
        discovered: &Discovered,
        downstream: &Downstream,
        roster: &Roster,
        earlier: &SensorIndex,
    ) -> Self {
        let (mut known, mut is_complete) = (Vec::new(), true);
        for child in downstream.members() {
            is_complete &= child.announcement().is_some_and(|last| last.is_complete);
            known.extend(child.announcement().map(|last| (child.name(), last)));
        }
        // An unreachable child may still list a sensor that was moved, so current lists come last.
        known.sort_by_key(|(_, announced)| announced.revision == config.revision);
        let below_count: usize = known.iter().map(|(_, one)| one.sensors.len()).sum();
        let (mut index, mut candidates) = (SensorIndex::default(), Candidates::new());
        index.entries.reserve(below_count + config.sensors.len());
        let mut add = |announced: AnnouncedSensor, child: Option<&Arc<str>>| {
            let (name, child) = (announced.sensor.name.clone(), child.cloned());
            let holding = Holding { announced, child };
            match holding.announced.term {
                Some(_) => candidates.entry(name).or_default().push(holding),
                None => index.put(&name, Some(holding)),
            }
        };
        for (child, announced) in &known {
            let entries = announced.entries();
            (entries.filter(|one| lies_under(one, child, roster, downstream)))
                .for_each(|one| add(one, Some(child)));
        }
        let listed = config.sensors.iter().map(|sensor| AnnouncedSensor {
            sensor: sensor.clone(),
            readings_epoch,
            term: None,
            node: None,
        });
        for own in listed.chain(discovered.entries()) {
            let node = roster.is_on().then(|| config.name.clone());
            add(AnnouncedSensor { node, ..own }, None);
        }
        for (name, holdings) in candidates {
            let home = index.elect(&name, holdings, earlier.holding(&name).cloned());
            index.put(&name, home);
        }
        let entries = index.entries.values();
        let mut sorted = Vec::from_iter(entries.map(|one| &one.holding.announced));
        sorted.sort_unstable_by(|a, b| a.sensor.name.cmp(&b.sensor.name));
        let has_terms = index.listed.is_some();
        index.announcement = Announcement {
            revision: config.revision,
            is_complete,
            sensors: sorted.iter().map(|one| one.sensor.clone()).collect(),
            readings_epochs: sorted.iter().map(|one| one.readings_epoch).collect(),
            terms: Vec::from_iter(sorted.iter().filter(|_| has_terms).map(|one| one.term)),
            nodes: Vec::from_iter(
                (sorted.iter().filter(|_| roster.is_on())).map(|it| it.node.clone()),
            ),
            branches: Vec::new(),
            attachments: roster.attachments().cloned().collect(),
        };
        index.add_branches(config, roster, &known);
        index
    }

    /// Returns how this index differs from `earlier`.
    pub fn change_from(&self, earlier: &SensorIndex) -> IndexChange {
        let (old, new) = (&earlier.announcement, &self.announcement);
        let is_unlike = (old.revision, old.is_complete, &old.branches)
            != (new.revision, new.is_complete, &new.branches);
        let mut change = IndexChange {
            affects_placement: is_unlike,
            has_moves: is_unlike,
            ..IndexChange::default()
        };
        for sensor in &new.sensors {
            change.note(earlier.holding(&sensor.name), self.holding(&sensor.name));
        }
        for gone in old
            .sensors
            .iter()
            .filter(|one| self.holding(&one.name).is_none())
        {
            change.note(earlier.holding(&gone.name), None);
        }
        change
    }

    /// Looks again at these sensors alone. Returns `None`, and changes nothing, if building a new
    /// index is necessary or cheaper. `node` is what this node's own sensors are announced with.
    pub fn update(
        &mut self,
        names: &BTreeSet<Arc<str>>,
        node: Option<&Arc<str>>,
        discovered: &Discovered,
        downstream: &Downstream,
    ) -> Option<IndexChange> {
        let lookup_count = names.len() * downstream.members().count();
        if !self.announcement.branches.is_empty() || lookup_count > self.entries.len().max(64) {
            return None;
        }
        let mut candidates = Candidates::new();
        for name in names {
            let below = downstream.members().filter_map(|child| {
                let announced = child.announcement()?.get(name)?;
                let child = Some(child.name().clone());
                Some(Holding { announced, child })
            });
            let own = discovered.entry(name).map(|own| Holding {
                announced: AnnouncedSensor {
                    node: node.cloned(),
                    ..own
                },
                child: None,
            });
            let holdings = Vec::from_iter(below.chain(own));
            let mut all = holdings.iter().chain(self.holding(name));
            if all.any(|one| {
                one.announced.term.is_none() || one.announced.sensor.confined_to.is_some()
            }) {
                return None;
            }
            candidates.insert(name.clone(), holdings);
        }
        let (mut change, mut changes) = (IndexChange::default(), SensorChanges::default());
        for (name, holdings) in candidates {
            let old = self.holding(&name).cloned();
            let new = self.elect(&name, holdings, old.clone());
            change.note(old.as_ref(), new.as_ref());
            match &new {
                Some(new) => changes.changed.push(new.announced.clone()),
                None => changes.removed.push(name.clone()),
            }
            self.put(&name, new);
        }
        self.announcement.apply(&changes);
        Some(change)
    }

    fn put(&mut self, name: &Arc<str>, holding: Option<Holding>) {
        let branch = None;
        match holding {
            Some(holding) => self.entries.insert(name.clone(), Entry { holding, branch }),
            None => self.entries.remove(name),
        };
    }

    /// Returns what the index is to have under `name`, given all nodes that have discovered it.
    fn elect(
        &mut self,
        name: &Arc<str>,
        mut holdings: Vec<Holding>,
        incumbent: Option<Holding>,
    ) -> Option<Holding> {
        let identity = |one: &Holding| {
            let sensor = &one.announced.sensor;
            (sensor.feature.clone(), sensor.property.clone())
        };
        let is_listed = |one: &&Holding| one.announced.term.is_none();
        let namesake = self.holding(name).filter(is_listed).cloned();
        let listed = self.listed.get_or_insert_with(|| {
            let all = self.entries.values().map(|entry| &entry.holding);
            all.filter(is_listed).map(identity).collect()
        });
        let is_incumbent =
            |one: &Holding| incumbent.as_ref().is_some_and(|it| it.child == one.child);
        holdings.sort_by_key(|one| (one.announced.term, is_incumbent(one)));
        let home = namesake.or_else(|| holdings.pop_if(|one| !listed.contains(&identity(one))));
        holdings.retain(|one| one.announced.term > Some(0));
        if holdings.is_empty() {
            self.outvoted.remove(name);
        } else {
            self.outvoted.insert(name.clone(), holdings);
        }
        home
    }

    fn add_branches(
        &mut self,
        config: &NodeConfig,
        roster: &Roster,
        children: &[(&Arc<str>, &Announcement)],
    ) {
        let own = self.announcement.sensors.iter();
        let own = own.filter(|one| self.child_with(&one.name).is_none());
        let has_limit = config.max_rules.is_some()
            || own.clone().any(|own| own.confined_to.is_some())
            || children.iter().any(|(_, one)| !one.branches.is_empty());
        if !has_limit {
            return;
        }
        let name_of = |sensor: &Arc<Sensor>| sensor.name.clone();
        let mut branches = Vec::new();
        for (child, announced) in children {
            let mut theirs = announced.branches.clone();
            if theirs.is_empty() {
                let (node, max_rules) = (Arc::clone(child), None);
                theirs.push(Branch {
                    path: vec![Waypoint { node, max_rules }],
                    sensors: announced.sensors.iter().map(name_of).collect(),
                });
            }
            // The paths are those of the topology, so that a failover changes no verdict of the root.
            let bypassed = roster.bypassed_by(child);
            for Branch { path, sensors } in &mut theirs {
                path.splice(..0, bypassed.iter().cloned());
                sensors.retain(|name| self.child_with(name) == Some(child));
            }
            branches.extend(theirs);
        }
        branches.push(Branch {
            path: Vec::new(),
            sensors: own.map(name_of).collect(),
        });
        for (index, branch) in branches.iter_mut().enumerate() {
            branch.path.insert(0, config.waypoint());
            for name in &branch.sensors {
                if let Some(entry) = self.entries.get_mut(name) {
                    entry.branch = Some(index);
                }
            }
        }
        self.announcement.branches = branches;
    }

    pub fn announcement(&self) -> &Announcement {
        &self.announcement
    }

    pub fn holding(&self, name: &str) -> Option<&Holding> {
        Some(&self.entries.get(name)?.holding)
    }

    pub fn outvoted(&self) -> impl Iterator<Item = &Holding> {
        self.outvoted.values().flatten()
    }

    pub fn sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        Some(&self.holding(name)?.announced.sensor)
    }

    /// Returns `None` for an unknown sensor, and for one of this node.
    pub fn child_with(&self, sensor: &str) -> Option<&Arc<str>> {
        self.holding(sensor)?.child.as_ref()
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
