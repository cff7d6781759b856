//! From a recording's keys to the topology's sensors.

use std::sync::{Arc, OnceLock};

use leafward_engine::{Reading, Sensor};
use rustc_hash::FxHashMap;

use crate::error::{listed, quoted};
use crate::names;
use crate::spool::Entry;

const SUGGESTED_FROM_SIMILARITY: f64 = 0.85;
const COMPARED_MAX_BYTES: usize = 256;
const KEYS_COMPARED_MAX: usize = 50;
const HINTS_MAX: usize = 5;

#[derive(Clone, Debug)]
pub struct RecordedSensor {
    pub sensor: Arc<Sensor>,
    /// Its name in recordings, if that is different.
    pub recorded_as: Option<String>,
}

impl RecordedSensor {
    pub(crate) fn key(&self) -> &str {
        self.recorded_as.as_deref().unwrap_or(&self.sensor.name)
    }
}

pub(crate) struct Catalog {
    pub sensors: Vec<RecordedSensor>,
    by_recorded_as: FxHashMap<String, Vec<usize>>,
    by_name: FxHashMap<String, Vec<usize>>,
    /// For each sensor, the first that converts cells as it does.
    alike: Vec<usize>,
    /// Only Turtle needs it.
    by_feature: OnceLock<FxHashMap<String, Vec<usize>>>,
}

impl Catalog {
    pub fn new(sensors: &[RecordedSensor]) -> Self {
        let mut by_recorded_as = FxHashMap::<_, Vec<_>>::default();
        let mut by_name = FxHashMap::<_, Vec<_>>::default();
        for (index, sensor) in sensors.iter().enumerate() {
            // A sensor with no `recordedAs` is recorded as its name, and another may share that.
            by_recorded_as
                .entry(names::fold(sensor.key()))
                .or_default()
                .push(index);
            by_name
                .entry(names::fold(&sensor.sensor.name))
                .or_default()
                .push(index);
        }
        let mut first_of_kind = FxHashMap::default();
        let alike = sensors.iter().enumerate().map(|(index, recorded)| {
            let kind = (recorded.sensor.value_type, &recorded.sensor.missing);
            *first_of_kind.entry(kind).or_insert(index)
        });
        Catalog {
            alike: alike.collect(),
            sensors: sensors.to_vec(),
            by_recorded_as,
            by_name,
            by_feature: OnceLock::new(),
        }
    }

    pub fn first_alike(&self, index: usize) -> &Sensor {
        &self.sensors[self.alike[index]].sensor
    }

    pub fn reading(&self, entry: Entry) -> Reading {
        Reading {
            sensor: self.sensors[entry.sensor as usize].sensor.name.clone(),
            time: entry.time,
            value: entry.value,
        }
    }

    pub fn of_feature(&self, iri: &str) -> &[usize] {
        let by_feature = self.by_feature.get_or_init(|| {
            let mut by_feature = FxHashMap::<_, Vec<_>>::default();
            for (index, recorded) in self.sensors.iter().enumerate() {
                if let Some(iri) = recorded.sensor.feature.as_iri() {
                    by_feature.entry(iri.to_owned()).or_default().push(index);
                }
            }
            by_feature
        });
        by_feature.get(iri).map_or(&[], Vec::as_slice)
    }

    pub fn named(&self, name: &str) -> Option<usize> {
        let mut alike = self.by_name.get(&names::fold(name))?.iter().copied();
        alike.find(|&index| *self.sensors[index].sensor.name == *name)
    }

    /// Lines to end the message that a file matches no sensor.
    pub fn describe_keys(&self) -> String {
        let known = listed(self.sensors.iter().map(|sensor| quoted(sensor.key())));
        match known.as_str() {
            "" => "\n  the topology has no sensors".to_owned(),
            _ => format!(
                "\n  the sensors go by {known}\n  to match a key, give it as a sensor's recordedAs"
            ),
        }
    }

    /// Several sensors may be recorded under one key. Case decides only between keys that differ
    /// in nothing else, such as `T` and `t`.
    fn find(&self, key: &str) -> Option<Vec<usize>> {
        let folded = names::fold(key);
        let all = self
            .by_recorded_as
            .get(&folded)
            .or_else(|| self.by_name.get(&folded))?;
        let exact: Vec<_> = all
            .iter()
            .copied()
            .filter(|&i| self.sensors[i].key() == key)
            .collect();
        Some(if exact.is_empty() { all.clone() } else { exact })
    }
}

/// The catalog as one file sees it.
#[derive(Clone)]
pub(crate) struct Matcher<'a> {
    pub catalog: &'a Catalog,
    pub stem: String,
}

impl Matcher<'_> {
    /// Indexes into the catalog's sensors.
    pub fn sensors(&self, key: &str) -> Vec<usize> {
        let qualified = self.catalog.find(&format!("{}/{key}", self.stem));
        qualified
            .or_else(|| self.catalog.find(key))
            .unwrap_or_default()
    }

    pub fn matches(&self, key: &str) -> bool {
        !self.sensors(key).is_empty()
    }
}

pub(crate) fn hints<'a, 'b>(
    keys: impl Iterator<Item = &'a str>,
    sensors: impl Iterator<Item = &'b RecordedSensor> + Clone,
) -> Vec<String> {
    let found = keys
        .take(KEYS_COMPARED_MAX)
        .filter_map(|key| suggestion(key, sensors.clone()));
    found.take(HINTS_MAX).collect()
}

/// The sensor that `key` was most likely meant for, as a hint for the user.
fn suggestion<'a>(key: &str, sensors: impl Iterator<Item = &'a RecordedSensor>) -> Option<String> {
    let bare_key = Some(key)
        .filter(|key| key.len() <= COMPARED_MAX_BYTES)
        .map(names::bare)?;
    let similarity = |name: &str| {
        let name = names::bare(name.rsplit('/').next().unwrap_or(name));
        let is_part = name.len().min(bare_key.len()) >= 4
            && (name.contains(&bare_key) || bare_key.contains(&name));
        let floor = if is_part {
            SUGGESTED_FROM_SIMILARITY
        } else {
            0.0
        };
        strsim::jaro_winkler(&bare_key, &name).max(floor)
    };
    let (_, nearest) = sensors
        .map(|sensor| {
            (
                similarity(sensor.key()).max(similarity(&sensor.sensor.name)),
                sensor,
            )
        })
        .filter(|(similarity, _)| *similarity >= SUGGESTED_FROM_SIMILARITY && !bare_key.is_empty())
        .min_by(|a, b| b.0.total_cmp(&a.0))?;
    Some(format!("{} is close to {:?}", quoted(key), nearest.key()))
}
