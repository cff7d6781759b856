//! The announced sensors, and which channel each one reads.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use leafward_endpoint::Discovery;
use leafward_engine::Sensor;
use leafward_protocol::DISCOVERED_MAX_SENSORS;

use crate::convention::{Group, Key, Listing, Problem, Weight};
use crate::naming::sensor_of;

/// This is more than a node takes, since sensors that are listed or forgotten stay announced.
const CHANNELS_MAX: usize = 2 * DISCOVERED_MAX_SENSORS;
const PROBLEMS_OF_GROUP_MAX: usize = 1000;

/// The index of an entry of `discover`, and one of its channels.
type Source = (usize, Key);

/// A sensor, with what else its entry and its channel say of it.
pub(crate) struct Found {
    pub sensor: Arc<Sensor>,
    pub forget_after: Option<std::time::Duration>,
    pub filters: Vec<String>,
    pub listing: Option<Listing>,
}

#[derive(Default)]
pub(crate) struct Catalog {
    groups: BTreeMap<(usize, String), (Vec<Key>, Vec<Problem>)>,
    channels: HashMap<Source, Found>,
    /// The channels that would give a sensor of each name. The first one does.
    claims: BTreeMap<Arc<str>, BTreeSet<Source>>,
}

impl Catalog {
    /// Returns the sensors that may have changed, each as it was before.
    pub fn replace(
        &mut self,
        index: usize,
        entry: &Discovery,
        group: Group,
    ) -> BTreeMap<Arc<str>, Option<Arc<Sensor>>> {
        let mut before = BTreeMap::new();
        let mut note = |catalog: &Catalog, name: &Arc<str>| {
            let sensor = || catalog.get(name).map(|found| found.sensor.clone());
            before.entry(name.clone()).or_insert_with(sensor);
        };
        let id = (index, group.id);
        for key in self.groups.remove(&id).unwrap_or_default().0 {
            let source = (index, key);
            let Some(name) = self
                .channels
                .get(&source)
                .map(|old| old.sensor.name.clone())
            else {
                continue;
            };
            note(self, &name);
            self.channels.remove(&source);
            let claims = self.claims.entry(name.clone()).or_default();
            claims.remove(&source);
            if claims.is_empty() {
                self.claims.remove(&name);
            }
        }
        let (mut keys, mut problems) = (Vec::new(), group.problems);
        for (key, channel) in group.channels {
            let source = (index, key.clone());
            let sensor = match sensor_of(&channel, entry, &entry.property) {
                Ok(_) if self.channels.contains_key(&source) => continue,
                Ok(sensor) => Arc::new(sensor),
                Err((name, cause)) => {
                    problems.push(Problem::new(&name, cause, Weight::Ongoing));
                    continue;
                }
            };
            if self.channels.len() >= CHANNELS_MAX {
                let cause = format!(
                    "it and later ones are over the limit of {CHANNELS_MAX} announced values"
                );
                problems.insert(0, Problem::new(&sensor.name, cause, Weight::Ongoing));
                break;
            }
            note(self, &sensor.name);
            self.claims
                .entry(sensor.name.clone())
                .or_default()
                .insert(source.clone());
            let found = Found {
                sensor,
                forget_after: entry.forget_after,
                filters: channel.filters,
                listing: channel.listing,
            };
            self.channels.insert(source, found);
            keys.push(key);
        }
        problems.truncate(PROBLEMS_OF_GROUP_MAX);
        if !keys.is_empty() || !problems.is_empty() {
            self.groups.insert(id, (keys, problems));
        }
        before
    }

    pub fn get(&self, name: &str) -> Option<&Found> {
        self.channels.get(self.claims.get(name)?.first()?)
    }

    /// Returns the sensor that reads this channel, unless another channel has its name.
    pub fn reader_of(&self, source: &Source) -> Option<&Found> {
        let found = self.channels.get(source)?;
        (self.claims.get(&found.sensor.name)?.first()? == source).then_some(found)
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.claims.keys()
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let clashes = self.claims.iter().filter_map(|(name, claims)| {
            let (first, mut others) = (claims.first()?, claims.iter().skip(1));
            // Two entries may well find the same device, as with Zigbee2MQTT's own announcements to
            // Home Assistant.
            let other = others.find(|other| {
                let [a, b] = [first, *other].map(|source| &self.channels[source].sensor);
                other.0 == first.0 || !a.measures_the_same_as(b)
            })?;
            let cause = format!(
                "two values have this name, so `{}` is read and `{}` is not",
                first.1, other.1
            );
            Some(Problem::new(name, cause, Weight::Ongoing))
        });
        let of_groups = self.groups.values().flat_map(|(_, problems)| problems);
        of_groups.cloned().chain(clashes)
    }
}
