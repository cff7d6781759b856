//! The sensors of a node and of its subtree.

mod agreement;
mod index;
mod resets;

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{FUTURE_TOLERANCE, RawValue, Reading, Sensor, Time, ValueError};
use rustc_hash::FxHashMap;

use agreement::Agreement;
pub(crate) use index::SensorIndex;
use resets::WindowResets;

use crate::{Assignments, Demand, Downstream, NodeConfig, Notice, Record, SavedUpstream, Wanted};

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
    own: FxHashMap<Arc<str>, Arc<Sensor>>,
    /// A random number that changes when this node loses the readings of its own sensors.
    readings_epoch: u64,
    /// `None` until the children have agreed once.
    index: Option<SensorIndex>,
    producers: Arc<Producers>,
    is_stale: bool,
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

    pub fn save(&self, saved: &mut SavedUpstream) {
        saved.readings_epoch = self.readings_epoch;
    }

    pub fn restore(&mut self, record: &Record) {
        if let Record::SavedUpstream(saved) = record {
            self.readings_epoch = saved.readings_epoch;
        }
    }

    /// Replaces the node's own sensors.
    pub fn configure(&mut self, config: &NodeConfig) {
        let entry = |sensor: &Arc<Sensor>| (sensor.name.clone(), sensor.clone());
        self.own = config.sensors.iter().map(entry).collect();
        self.agreement.restart_wait();
        self.invalidate();
    }

    /// Notes that a child has announced other sensors.
    pub fn invalidate(&mut self) {
        self.is_stale = true;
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
        let mut expected = downstream.children().filter(|child| child.is_expected());
        let children_agree =
            expected.all(|one| one.is_synced() && one.has_announced(config.revision));
        let parent_agrees =
            config.is_root() || planned_revision.is_none_or(|planned| planned == config.revision);
        self.agreement
            .update(children_agree, parent_agrees, config.link_timeout, now);
        self.agreement.may_announce() && std::mem::take(&mut self.is_stale)
    }

    /// Builds the index anew, and returns whether it changed. On the root, it also notes which
    /// rules in `assigned` have lost readings from their windows.
    pub fn rebuild(
        &mut self,
        config: &NodeConfig,
        downstream: &Downstream,
        assigned: &Assignments,
        now: Time,
    ) -> bool {
        let index = SensorIndex::new(config, self.readings_epoch, downstream);
        match &self.index {
            Some(earlier) if *earlier == index => return false,
            Some(earlier) if config.is_root() => self.resets.note(earlier, &index, assigned, now),
            _ => {}
        }
        self.index = Some(index);
        true
    }

    pub fn agreement(&self) -> &Agreement {
        &self.agreement
    }

    pub fn index(&self) -> Option<&SensorIndex> {
        self.index.as_ref()
    }

    pub fn own_sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.own.get(name)
    }

    pub fn set_producers(&mut self, producers: &Arc<Producers>) {
        self.producers = producers.clone();
    }

    pub fn producers(&self) -> &Producers {
        &self.producers
    }

    /// Whether the sensor's readings begin on this node, be they measured or computed.
    pub fn is_own(&self, sensor: &str) -> bool {
        self.own.contains_key(sensor) || self.producers.get(sensor) == Some(&Producer::Here)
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
        value: RawValue<'_>,
        time: Time,
        now: Time,
    ) -> Result<Option<Reading>, ReadingError> {
        let Some(own) = self.own.get(sensor) else {
            let (node, sensor) = (node.clone(), sensor.chars().take(100).collect());
            return Err(ReadingError::UnknownSensor { node, sensor });
        };
        let sensor = own.name.clone();
        if time > now + FUTURE_TOLERANCE {
            return Err(ReadingError::InTheFuture { sensor, time, now });
        }
        match own.convert(value) {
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
        inventory.configure(config);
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
        assert!(inventory.rebuild(&config, &downstream, &Assignments::default(), at(1)));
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
            inventory.check_reading(&config.name, sensor, (&value).into(), time, at(0))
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
