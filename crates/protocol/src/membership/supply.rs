//! Which readings the parent has asked for, and which of them are being sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::Sensor;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{Demand, Inventory, NodeConfig};

/// All readings that a node needs, for itself or for the nodes above, by sensor.
pub(crate) type Wanted = BTreeMap<Arc<str>, Demand>;

/// The parent's demand takes effect in two stages. `set_demand` stops the unwanted readings at
/// once, and `start` adds the new ones when the children have delivered them.
#[derive(Default)]
pub(crate) struct Supply {
    /// Outlasts the session, so that readings are kept for the parent during an outage.
    demand: Vec<Demand>,
    /// The part of the demand that is being sent.
    supplied: FxHashMap<Arc<str>, Demand>,
    /// Sensors whose kept readings must be sent again. Their new readings keep flowing meanwhile.
    to_resend: FxHashSet<Arc<str>>,
    /// The sensors that were being sent before `stop`, until the next `start`.
    suspended: FxHashSet<Arc<str>>,
}

impl Supply {
    pub fn demand(&self) -> &[Demand] {
        &self.demand
    }

    pub fn get(&self, sensor: &str) -> Option<&Demand> {
        self.supplied.get(sensor)
    }

    pub fn supplied(&self) -> impl Iterator<Item = &Demand> {
        self.supplied.values()
    }

    /// Sends nothing until the next `start`, as a new session requires.
    pub fn stop(&mut self) {
        let supplied = self.supplied.drain();
        self.suspended.extend(supplied.map(|(sensor, _)| sensor));
    }

    pub fn is_suspended(&self, sensor: &str) -> bool {
        self.suspended.contains(sensor)
    }

    /// The parent has dropped the readings that it stopped asking for. They must be sent again even
    /// if it renews its demand before the next `start`.
    pub fn set_demand(&mut self, demand: &[Demand]) {
        let still_supplied = |wanted: &Demand| {
            let (sensor, mut supplied) = self.supplied.remove_entry(&wanted.sensor)?;
            supplied.history = supplied.history.min(wanted.history);
            Some((sensor, supplied))
        };
        self.supplied = demand.iter().filter_map(still_supplied).collect();
        self.demand = demand.to_vec();
        // No node on the way keeps root-link readings, so every demand for them starts afresh.
        for wanted in demand.iter().filter(|wanted| wanted.uses_root_link) {
            self.to_resend.insert(wanted.sensor.clone());
        }
    }

    /// Supplies the whole demand, and returns the part of which the parent has had all readings.
    pub fn start(&mut self, wanted: &Wanted, is_far: bool) -> FxHashMap<Arc<str>, Demand> {
        let as_supplied = |demand: &Demand| {
            // If this node passes the demand on unchanged, a node below uses its own root link, and
            // only earlier readings pass through here.
            let own = wanted.get(&demand.sensor);
            let mut supplied = demand.clone();
            supplied.uses_root_link &= is_far && !own.is_some_and(|own| own.uses_root_link);
            (demand.sensor.clone(), supplied)
        };
        let supplied = self.demand.iter().map(as_supplied).collect();
        let mut earlier = std::mem::replace(&mut self.supplied, supplied);
        self.suspended.clear();
        for sensor in self.to_resend.drain() {
            earlier.remove(&sensor);
        }
        earlier
    }

    /// Stops the readings of unknown sensors, and those that would leave the subtree that they are
    /// confined to. The root refuses rules that need them, but confinement does not rely on that.
    pub fn stop_confined(&mut self, config: &NodeConfig, inventory: &Inventory) {
        self.supplied.retain(|name, demand| {
            let allows = |sensor: &Arc<Sensor>| {
                let is_inside_root = sensor
                    .confined_to
                    .as_ref()
                    .is_none_or(|top| *top == config.root);
                inventory.may_go_up(sensor, &config.name)
                    && (!demand.uses_root_link || is_inside_root)
            };
            inventory.sensor(name).is_some_and(allows) || inventory.producers().contains_key(name)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::config;

    fn demand(sensor: &str) -> Demand {
        Demand {
            sensor: sensor.into(),
            history: Default::default(),
            uses_root_link: false,
        }
    }

    #[test]
    fn a_demand_that_was_dropped_and_renewed_is_supplied_afresh() {
        let (mut supply, both) = (Supply::default(), [demand("a"), demand("b")]);
        supply.set_demand(&both);
        assert!(supply.get("a").is_none());
        supply.start(&Wanted::new(), false);
        supply.set_demand(&both[..1]);
        supply.set_demand(&both);
        let already_sent = supply.start(&Wanted::new(), false);
        assert_eq!(Vec::from_iter(already_sent.into_values()), [demand("a")]);
    }

    #[test]
    fn confined_and_unknown_sensors_are_never_supplied() {
        let mut config = config(Some("root"), &[], &["confined", "free"]);
        Arc::make_mut(&mut config.sensors[0]).confined_to = Some("node".into());
        let (mut supply, mut inventory) = (Supply::default(), Inventory::default());
        inventory.configure(&config, Default::default());
        supply.set_demand(&["confined", "free", "unknown"].map(demand));
        supply.start(&Wanted::new(), false);
        supply.stop_confined(&config, &inventory);
        assert_eq!(Vec::from_iter(supply.supplied()), [&demand("free")]);
    }
}
