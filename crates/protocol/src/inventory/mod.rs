//! The sensors of a node and of its subtree.

mod agreement;
mod arbiter;
mod discovered;
mod discovered_sensor;
mod index;
mod resets;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{FUTURE_TOLERANCE, Reading, Sensor, Time, Value, ValueError};
use rustc_hash::{FxHashMap, FxHashSet};

use agreement::Agreement;
pub(crate) use arbiter::{Arbiter, Surroundings};
use discovered::Discovered;
pub use discovered::{DISCOVERED_MAX_SENSORS, DiscoveryError};
pub use discovered_sensor::HELD_MAX_READINGS;
pub(crate) use index::{IndexChange, SensorIndex};
use resets::WindowResets;

use crate::{
    Assignments, Demand, Downstream, NodeConfig, Notice, Record, Roster, SavedUpstream, Wanted,
};

/// Why a node refused a reading.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadingError {
    #[error("node `{node}` has no sensor {sensor:?}")]
    UnknownSensor { node: Arc<str>, sensor: String },
    #[error("sensor `{sensor}`: {cause}")]
    BadValue { sensor: Arc<str>, cause: ValueError },
    #[error("sensor `{sensor}`: {time} is in the future; the node's clock says {now}")]
    InTheFuture {
        sensor: Arc<str>,
        time: Time,
        now: Time,
    },
}

/// Where the group that computes a sensor has been placed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Producer {
    Here,
    Under(Arc<str>),
    Nowhere,
}

/// The subtree's computed sensors, by name.
pub(crate) type Producers = FxHashMap<Arc<str>, Producer>;

/// Knows which sensors the subtree has, and under which child each one lies.
///
/// A change of the node's own sensors takes effect at once, in `configure`. The index of the whole
/// subtree lags on purpose: `configure` and `invalidate` only mark it as stale, and it is rebuilt
/// when `review` finds that the children agree on the topology's revision. Computed sensors are not
/// announced, and lie wherever the placement has put their groups.
#[derive(Default)]
pub(crate) struct Inventory {
    /// The node's sensors that the topology lists.
    own: FxHashMap<Arc<str>, Arc<Sensor>>,
    /// Their features and properties, once a sensor has been discovered.
    own_measures: Option<FxHashSet<(Value, Value)>>,
    discovered: Discovered,
    /// A random number that changes when this node loses the readings of its own sensors.
    readings_epoch: u64,
    /// `None` until the children have agreed once.
    index: Option<Arc<SensorIndex>>,
    producers: Arc<Producers>,
    roster: Roster,
    /// What the node has measured of its load and its uplink, as predicates and objects.
    measures: Vec<(Value, Value)>,
    /// Whether the whole index is stale, or else the names of its stale sensors.
    is_stale: bool,
    stale_names: BTreeSet<Arc<str>>,
    agreement: Agreement,
    resets: WindowResets,
}

impl Inventory {
    pub fn new(readings_epoch: u64) -> Self {
        Inventory {
            readings_epoch,
            ..Inventory::default()
        }
    }

    pub fn save(&self, saved: &mut SavedUpstream, records: &mut Vec<Record>) {
        saved.readings_epoch = self.readings_epoch;
        let attachments = Vec::from_iter(self.roster.attachments().cloned());
        records.extend((!attachments.is_empty()).then_some(Record::Attachments(attachments)));
    }

    pub fn restore(&mut self, record: &Record, now: Time) {
        match record {
            Record::SavedUpstream(saved) => self.readings_epoch = saved.readings_epoch,
            Record::Attachments(stored) => self.roster.restore(stored),
            Record::Discovered(saved) => self.discovered.restore(saved.clone(), now),
            _ => {}
        }
    }

    /// Replaces the node's listed sensors, and forgets the discovered ones that they stand for.
    pub fn configure(&mut self, config: &NodeConfig, now: Time) {
        let entry = |sensor: &Arc<Sensor>| (sensor.name.clone(), sensor.clone());
        (self.own, self.own_measures) = (config.sensors.iter().map(entry).collect(), None);
        for sensor in Vec::from_iter(self.discovered.sensors().cloned()) {
            if self.check_unlisted(&sensor).is_err() {
                self.discovered.remove(&sensor.name, now);
            }
        }
        self.roster.configure(config);
        self.agreement.restart_wait();
        self.invalidate();
    }

    pub fn measures(&self) -> &[(Value, Value)] {
        &self.measures
    }

    /// Returns whether they have changed.
    pub fn set_measures(&mut self, measures: Vec<(Value, Value)>) -> bool {
        std::mem::replace(&mut self.measures, measures) != self.measures
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// `change` returns whether it has changed the roster, and so does this.
    pub fn change_roster(&mut self, change: impl FnOnce(&mut Roster) -> bool) -> bool {
        let has_changed = change(&mut self.roster);
        self.is_stale |= has_changed;
        has_changed
    }

    /// Whether a sensor's readings stay inside their subtree on this node's link upwards.
    pub fn may_go_up(&self, sensor: &Sensor, node: &Arc<str>) -> bool {
        let is_left = |top: &Arc<str>| top == node || self.roster.bypassed().contains(top);
        !sensor.confined_to.as_ref().is_some_and(is_left)
    }

    fn check_unlisted(&mut self, sensor: &Sensor) -> Result<(), DiscoveryError> {
        let measure = |one: &Sensor| (one.feature.clone(), one.property.clone());
        let all = || self.own.values().map(|one| measure(one)).collect();
        if self
            .own_measures
            .get_or_insert_with(all)
            .contains(&measure(sensor))
        {
            return Err(DiscoveryError::Listed);
        }
        match self.own.get(&sensor.name) {
            Some(namesake) => Err(DiscoveryError::NameTaken(namesake.name.clone())),
            None => Ok(()),
        }
    }

    /// Adds a discovered sensor, or changes the one of that name.
    pub fn discover(
        &mut self,
        sensor: Arc<Sensor>,
        forget_after: Option<Duration>,
        now: Time,
    ) -> Result<(), DiscoveryError> {
        self.check_unlisted(&sensor)?;
        self.discovered
            .put(sensor, forget_after, self.readings_epoch, now)
    }

    pub fn discovered(&self) -> &Discovered {
        &self.discovered
    }

    pub fn discovered_mut(&mut self) -> &mut Discovered {
        &mut self.discovered
    }

    /// Returns the node's discovered sensors, but for those whose home is below it.
    pub fn own_discovered(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        let all = self.discovered.sensors();
        all.filter(|one| self.own_sensor(&one.name).is_some())
    }

    /// Takes a reading of an own sensor, and returns whether it counts now. If not, it is held back
    /// until the tree has decided that this node is the sensor's home.
    pub fn hear(&mut self, reading: &Reading, now: Time) -> bool {
        let counts = self
            .discovered
            .change(&reading.sensor, now, |own| own.hear(reading, now));
        counts.unwrap_or(true)
    }

    /// Returns the newest reading that is held back.
    pub fn last_held(&self, sensor: &str) -> Option<&Reading> {
        self.discovered.get(sensor)?.last_held()
    }

    /// Whether the index lacks nothing but changes of single sensors, and lacks some.
    pub fn lacks_only_changes(&self) -> bool {
        !self.is_stale && !self.stale_names.is_empty()
    }

    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Notes that a child has announced other sensors.
    pub fn invalidate(&mut self) {
        self.is_stale = true;
    }

    pub fn invalidate_sensors(&mut self, names: impl IntoIterator<Item = Arc<str>>) {
        self.stale_names.extend(names);
    }

    /// Whether the index says what the node knows of this sensor.
    fn is_current_for(&self, name: &str) -> bool {
        !self.is_stale && !self.stale_names.contains(name) && self.discovered.is_announced(name)
    }

    /// Checks whether the neighbours agree on the revision, and returns whether to call `rebuild`.
    /// `planned_revision` is the revision of the parent's last plan, if that plan still stands.
    pub fn review(
        &mut self,
        config: &NodeConfig,
        downstream: &Downstream,
        planned_revision: Option<u64>,
        now: Time,
    ) -> bool {
        self.resets.expire(now);
        let children_agree = !downstream
            .children()
            .any(|child| child.is_awaited(config.revision));
        let parent_agrees =
            config.is_root() || planned_revision.is_none_or(|planned| planned == config.revision);
        self.agreement
            .update(children_agree, parent_agrees, config.link_timeout, now);
        self.stale_names
            .append(&mut self.discovered.take_unannounced(now));
        self.agreement.may_announce() && (self.is_stale || !self.stale_names.is_empty())
    }

    /// Brings the index up to date, and returns how it has changed. On the root, it also notes which
    /// rules in `assigned` have lost readings from their windows.
    pub fn rebuild(
        &mut self,
        config: &NodeConfig,
        downstream: &Downstream,
        assigned: &Assignments,
        now: Time,
    ) -> IndexChange {
        let (names, discovered) = (std::mem::take(&mut self.stale_names), &self.discovered);
        let is_stale = std::mem::take(&mut self.is_stale);
        let node = self.roster.is_on().then_some(&config.name);
        let current = (self.index.as_mut()).filter(|_| !is_stale && !self.roster.has_displaced());
        let updated = current
            .and_then(|index| Arc::make_mut(index).update(&names, node, discovered, downstream));
        let change = updated.unwrap_or_else(|| {
            let is_first = self.index.is_none();
            let earlier = self.index.take().unwrap_or_default();
            let index = SensorIndex::new(
                config,
                self.readings_epoch,
                discovered,
                downstream,
                &self.roster,
                &earlier,
            );
            let index = self.index.insert(Arc::new(index));
            let mut change = index.change_from(&earlier);
            change.affects_placement |= is_first;
            change
        });
        if config.is_root() {
            self.resets.note(&change.reset, assigned, now);
        }
        change
    }

    pub fn agreement(&self) -> &Agreement {
        &self.agreement
    }

    pub fn index(&self) -> Option<&Arc<SensorIndex>> {
        self.index.as_ref()
    }

    /// Finds a sensor of this node, unless its home is below.
    pub fn own_sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.own.get(name).or_else(|| {
            let discovered = self.discovered.get(name)?;
            // The index lags behind a move to this node.
            let is_here = discovered.is_home() || self.child_with(name).is_none();
            is_here.then(|| discovered.sensor())
        })
    }

    /// Whether the node keeps the sensor's latest reading even if no rule reads it.
    pub fn keeps_latest(&self, name: &str) -> bool {
        self.own_sensor(name).is_some()
            && !self.discovered.get(name).is_some_and(|own| own.is_idle())
    }

    /// Whether the sensor is this node's, and no child is to be asked for its readings.
    pub fn is_own_in_index(&self, name: &str) -> bool {
        let holding = self.index().and_then(|index| index.holding(name));
        holding.is_some_and(|holding| holding.child.is_none())
    }

    /// Finds a sensor whose readings this node takes, whether or not they count.
    pub fn heard_sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.own.get(name).or_else(|| self.discovered.sensor(name))
    }

    pub fn set_producers(&mut self, producers: &Arc<Producers>) {
        self.producers = producers.clone();
    }

    pub fn producers(&self) -> &Producers {
        &self.producers
    }

    /// Whether the sensor's readings begin on this node, be they measured or computed.
    pub fn is_own(&self, sensor: &str) -> bool {
        self.own_sensor(sensor).is_some() || self.producers.get(sensor) == Some(&Producer::Here)
    }

    /// Finds a sensor anywhere in the subtree, unless it is computed.
    pub fn sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.own_sensor(name).or_else(|| self.index()?.sensor(name))
    }

    /// Returns the child whose subtree has the sensor.
    pub fn child_with(&self, sensor: &str) -> Option<&Arc<str>> {
        let announced = self.index()?.child_with(sensor);
        announced.or_else(|| match self.producers.get(sensor)? {
            Producer::Under(child) => Some(child),
            Producer::Here | Producer::Nowhere => None,
        })
    }

    /// Sorts the wanted readings by the child that must supply them.
    pub fn demand_by_child(&self, wanted: &Wanted) -> BTreeMap<&Arc<str>, Vec<Demand>> {
        let mut demands = BTreeMap::<_, Vec<_>>::new();
        for (sensor, demand) in wanted {
            if let Some(child) = self.child_with(sensor) {
                demands.entry(child).or_default().push(demand.clone());
            }
        }
        demands
    }

    /// Checks a value of one of `node`'s own sensors, and converts it to the sensor's type.
    pub fn check_reading(
        &self,
        node: &Arc<str>,
        sensor: &str,
        convert: impl FnOnce(&Sensor) -> Result<Option<Value>, ValueError>,
        time: Time,
        now: Time,
    ) -> Result<Option<Reading>, ReadingError> {
        let Some(own) = self.heard_sensor(sensor) else {
            let (node, sensor) = (node.clone(), sensor.chars().take(100).collect());
            return Err(ReadingError::UnknownSensor { node, sensor });
        };
        let sensor = own.name.clone();
        if time > now + FUTURE_TOLERANCE {
            return Err(ReadingError::InTheFuture { sensor, time, now });
        }
        match convert(own) {
            Ok(value) => Ok(value.map(|value| Reading {
                sensor,
                time,
                value,
            })),
            Err(cause) => Err(ReadingError::BadValue { sensor, cause }),
        }
    }

    /// Returns a warning for each rule whose window is incomplete.
    pub fn notices(&self, assigned: &Assignments) -> impl Iterator<Item = Notice> {
        self.resets.notices(assigned)
    }

    pub fn deadline(&self) -> Option<Time> {
        leafward_engine::earliest(self.agreement.deadline(), self.resets.deadline())
    }

    pub fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        let resets = self.resets.deadlines_mut();
        resets.chain(self.agreement.deadline_mut())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{assignment, at, config, downstream, join};

    fn inventory(config: &NodeConfig) -> Inventory {
        let mut inventory = Inventory::new(1);
        inventory.configure(config, at(0));
        inventory
    }

    #[test]
    fn the_index_waits_until_the_children_are_on_the_same_revision() {
        let config = config(None, &["child"], &["own"]);
        let (mut inventory, mut downstream) = (inventory(&config), downstream(&config));
        join(&mut downstream, "child", 0, &["a"]);
        assert!(!inventory.review(&config, &downstream, None, at(0)));
        assert_eq!(inventory.deadline(), Some(at(30)));

        join(&mut downstream, "child", 1, &["a"]);
        assert!(inventory.review(&config, &downstream, None, at(1)));
        assert!(
            inventory
                .rebuild(&config, &downstream, &Assignments::default(), at(1))
                .affects_placement
        );
        assert_eq!(inventory.child_with("a"), Some(&"child".into()));
        assert_eq!(
            (inventory.child_with("own"), inventory.deadline()),
            (None, None)
        );
    }

    #[test]
    fn a_disagreement_is_waited_out_for_the_link_timeout() {
        let config = config(Some("root"), &[], &[]);
        let (mut inventory, downstream) = (inventory(&config), downstream(&config));
        for (seconds, may_place) in [(0, false), (29, false), (30, true)] {
            inventory.review(&config, &downstream, Some(2), at(seconds));
            assert_eq!(inventory.agreement().may_place(), may_place);
        }
    }

    #[test]
    fn a_new_readings_epoch_is_reported_until_the_window_is_complete() {
        let config = config(None, &[], &["a"]);
        let (mut inventory, downstream) = (inventory(&config), downstream(&config));
        let mut windowed = assignment(&["a"]);
        Arc::make_mut(&mut windowed.rule).source.window = Some(std::time::Duration::from_secs(60));
        let assigned = Assignments::from_iter([windowed]);
        for epoch in [1, 2] {
            inventory.readings_epoch = epoch;
            inventory.invalidate();
            inventory.rebuild(&config, &downstream, &assigned, at(0));
        }
        assert_eq!(inventory.notices(&assigned).count(), 1);
        inventory.review(&config, &downstream, None, at(60));
        assert_eq!(inventory.notices(&assigned).count(), 0);
    }

    #[test]
    fn readings_of_unknown_sensors_and_from_the_future_are_refused() {
        let config = config(None, &[], &["a"]);
        let (inventory, value) = (inventory(&config), leafward_engine::Value::Double(1.0));
        let check = |sensor, time| {
            inventory.check_reading(
                &config.name,
                sensor,
                |own| own.convert((&value).into()),
                time,
                at(0),
            )
        };
        assert!(matches!(check("a", at(0)), Ok(Some(_))));
        assert!(matches!(
            check("b", at(0)),
            Err(ReadingError::UnknownSensor { .. })
        ));
        assert!(matches!(
            check("a", at(1) + FUTURE_TOLERANCE),
            Err(ReadingError::InTheFuture { .. })
        ));
    }
}
