//! Matches the keys in a recording, such as column names, to the topology's sensors.

use std::sync::{Arc, OnceLock};

use leafward_engine::{Reading, Sensor};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::{listed, quoted};
use crate::names;
use crate::selector::{Selector, with_conditions};
use crate::spool::Entry;

const SUGGESTED_FROM_SIMILARITY: f64 = 0.85;
const COMPARED_MAX_BYTES: usize = 256;
const KEYS_COMPARED_MAX: usize = 50;
const HINTS_MAX: usize = 5;

/// A sensor that recordings can supply with readings.
#[derive(Clone, Debug)]
pub struct RecordedSensor {
    pub sensor: Arc<Sensor>,
    /// The sensor's key in recordings, if that differs from its name.
    pub recorded_as: Option<String>,
}

impl RecordedSensor {
    /// Returns the key that recordings use for this sensor.
    pub(crate) fn key(&self) -> &str {
        self.recorded_as.as_deref().unwrap_or(&self.sensor.name)
    }

    /// Writes the sensor's `where` as a part of its key, as in `usage[meter=17]`.
    fn with_conditions_in_key(&self) -> RecordedSensor {
        RecordedSensor {
            sensor: self.sensor.clone(),
            recorded_as: match self.sensor.conditions() {
                [] => self.recorded_as.clone(),
                conditions => Some(with_conditions(self.key(), conditions)),
            },
        }
    }
}

/// Maps a text to the indexes of the sensors that have it.
type Index = FxHashMap<String, Vec<usize>>;

/// Indexes the sensors by `key`, and leaves out those for which it returns `None`.
fn index_by(sensors: &[RecordedSensor], key: impl Fn(&RecordedSensor) -> Option<String>) -> Index {
    let mut index = Index::default();
    for (position, sensor) in sensors.iter().enumerate() {
        if let Some(key) = key(sensor) {
            index.entry(key).or_default().push(position);
        }
    }
    index
}

/// The lists of columns by which sensors pick series of one key.
pub(crate) type Selections = [Vec<String>];

/// The topology's sensors, with indexes for finding them. The rest of the crate refers to a sensor
/// by its position in `sensors`.
pub(crate) struct Catalog {
    pub sensors: Vec<RecordedSensor>,
    by_key: Index,
    by_name: Index,
    /// For `usage[meter=17]`, this maps `usage` to a list that holds `meter`.
    selections: FxHashMap<String, Vec<Vec<String>>>,
    /// The folded names of all columns in `selections`.
    selecting_columns: FxHashSet<String>,
    /// For each sensor, the position of the first sensor that converts cells as it does.
    converter: Vec<usize>,
    /// Built on first use, because only Turtle looks sensors up by feature.
    by_feature: OnceLock<Index>,
}

impl Catalog {
    pub fn new(sensors: &[RecordedSensor]) -> Self {
        let sensors = Vec::from_iter(sensors.iter().map(RecordedSensor::with_conditions_in_key));
        let sensors = sensors.as_slice();
        let mut first_of_kind = FxHashMap::default();
        let converter = sensors.iter().enumerate().map(|(index, recorded)| {
            let sensor = &recorded.sensor;
            let kind = (sensor.value_type, &sensor.missing, sensor.conversion());
            *first_of_kind.entry(kind).or_insert(index)
        });
        let mut catalog = Catalog {
            converter: converter.collect(),
            sensors: sensors.to_vec(),
            by_key: index_by(sensors, |recorded| Some(names::fold(recorded.key()))),
            by_name: index_by(sensors, |recorded| Some(names::fold(&recorded.sensor.name))),
            selections: FxHashMap::default(),
            selecting_columns: FxHashSet::default(),
            by_feature: OnceLock::new(),
        };
        for (index, recorded) in sensors.iter().enumerate() {
            catalog.add_selector(index, recorded.key());
            if !recorded.sensor.conditions().is_empty() {
                catalog.add_name_with_conditions(index, &recorded.sensor);
            }
        }
        catalog
    }

    /// Makes a sensor's `where` hold for the cells under its name too.
    fn add_name_with_conditions(&mut self, index: usize, sensor: &Sensor) {
        let conditions = sensor.conditions();
        let mut keys = vec![with_conditions(&sensor.name, conditions)];
        // Pointers describe a device's messages. A row that names the sensor may lack their fields.
        if conditions.iter().all(|(field, _)| field.starts_with('/')) {
            let blank = conditions
                .iter()
                .map(|(field, _)| (field.clone(), String::new()));
            keys.push(with_conditions(&sensor.name, &Vec::from_iter(blank)));
        }
        for key in keys {
            let known = self.by_key.entry(names::fold(&key)).or_default();
            if !known.contains(&index) {
                known.push(index);
                self.add_selector(index, &key);
            }
        }
    }

    /// Indexes a key that picks a series. A column with exactly that name matches it too.
    fn add_selector(&mut self, index: usize, key: &str) {
        let selector = Selector::parse(key);
        if selector.conditions.is_empty() {
            return;
        }
        let canonical = names::fold(&selector.canonical());
        if canonical != names::fold(key) {
            self.by_key.entry(canonical).or_default().push(index);
        }
        let columns = selector.conditions.iter();
        let columns: Vec<_> = columns.map(|(column, _)| column.to_string()).collect();
        let folded = |columns: &[String]| Vec::from_iter(columns.iter().map(|c| names::fold(c)));
        self.selecting_columns.extend(folded(&columns));
        let known = self.selections.entry(names::fold(selector.key));
        let known = known.or_default();
        if !known.iter().any(|other| folded(other) == folded(&columns)) {
            known.push(columns);
        }
    }

    /// Whether some sensor picks its series by the column with this name.
    pub fn is_selecting(&self, column: &str) -> bool {
        !self.selecting_columns.is_empty() && self.selecting_columns.contains(&names::fold(column))
    }

    fn selections(&self, key: &str) -> Option<&Selections> {
        if self.selections.is_empty() {
            return None;
        }
        self.selections.get(&names::fold(key)).map(Vec::as_slice)
    }

    /// Returns the first sensor that converts cells exactly as sensor `index` does.
    pub fn converter_of(&self, index: usize) -> &Sensor {
        &self.sensors[self.converter[index]].sensor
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
            index_by(&self.sensors, |recorded| {
                recorded.sensor.feature.as_iri().map(str::to_owned)
            })
        });
        by_feature.get(iri).map_or(&[], Vec::as_slice)
    }

    /// Whether some sensor's key is `stem`, or starts with `stem/`.
    pub fn uses_stem(&self, stem: &str) -> bool {
        let start = format!("{}/", names::fold(stem));
        self.find(stem).is_some()
            || self.selections(stem).is_some()
            || self.by_key.keys().any(|key| key.starts_with(&start))
    }

    /// Finds the sensor with exactly this name.
    pub fn named(&self, name: &str) -> Option<usize> {
        let mut candidates = self.by_name.get(&names::fold(name))?.iter().copied();
        candidates.find(|&index| *self.sensors[index].sensor.name == *name)
    }

    /// Lists the known keys, as the last lines of the error that a file matches no sensor.
    pub fn describe_keys(&self) -> String {
        let known = listed(self.sensors.iter().map(|sensor| quoted(sensor.key())));
        match known.as_str() {
            "" => "\n  the topology has no sensors".to_owned(),
            _ => format!(
                "\n  the sensors' keys are {known}\n  to match a key, give it as a sensor's recordedAs"
            ),
        }
    }

    /// Finds the sensors with this key, or else with this name. Several sensors may share a key.
    /// Case matters only between keys that differ in nothing else, such as `T` and `t`.
    fn find(&self, key: &str) -> Option<Vec<usize>> {
        let folded = names::fold(key);
        let all = self.by_key.get(&folded).cloned().or_else(|| {
            // A sensor named `temp` that picks one series of `temp` must not get all of them.
            let mut named = self.by_name.get(&folded)?.clone();
            named.retain(|&index| {
                let Selector { key, conditions } = Selector::parse(self.sensors[index].key());
                let has_where = !self.sensors[index].sensor.conditions().is_empty();
                conditions.is_empty()
                    || (!has_where
                        && key.rsplit('/').next().map(names::fold) != Some(folded.clone()))
            });
            Some(named).filter(|named| !named.is_empty())
        })?;
        let mut exact = all.clone();
        exact.retain(|&index| self.sensors[index].key() == key);
        Some(if exact.is_empty() { all } else { exact })
    }
}

/// Looks up the keys of one file. `stem` is the file's name without its extension, and a sensor
/// recorded as `stem/key` takes precedence over one recorded as `key`.
#[derive(Clone)]
pub(crate) struct Matcher<'a> {
    pub catalog: &'a Catalog,
    pub stem: String,
}

impl<'a> Matcher<'a> {
    /// Returns the catalog positions of the sensors that take all cells of `key`, and the columns
    /// by which further sensors pick some of them.
    pub fn look_up(&self, key: &str) -> (Vec<usize>, &'a Selections) {
        let catalog = self.catalog;
        let find = |key: &str| match (catalog.find(key), catalog.selections(key)) {
            (None, None) => None,
            (sensors, selections) => {
                Some((sensors.unwrap_or_default(), selections.unwrap_or_default()))
            }
        };
        let qualified = find(&format!("{}/{key}", self.stem));
        qualified.or_else(|| find(key)).unwrap_or_default()
    }

    /// Returns the catalog positions of the sensors that `key` refers to.
    pub fn sensors(&self, key: &str) -> Vec<usize> {
        self.look_up(key).0
    }

    /// Like `sensors`, for a format without columns, in which `where` has nothing to test.
    pub fn sensors_or_named(&self, key: &str) -> Vec<usize> {
        let found = Some(self.sensors(key)).filter(|found| !found.is_empty());
        let has_where =
            |&index: &usize| !self.catalog.sensors[index].sensor.conditions().is_empty();
        found.unwrap_or_else(|| Vec::from_iter(self.catalog.named(key).filter(has_where)))
    }

    /// Whether a sensor takes the key, or a series of it.
    pub fn matches(&self, key: &str) -> bool {
        let (sensors, selections) = self.look_up(key);
        !sensors.is_empty() || !selections.is_empty()
    }
}

/// Suggests a similarly named sensor for each of the first few `keys` that have one.
pub(crate) fn hints<'a, 'b>(
    keys: impl Iterator<Item = &'a str>,
    sensors: impl Iterator<Item = &'b RecordedSensor> + Clone,
) -> Vec<String> {
    let found = keys
        .take(KEYS_COMPARED_MAX)
        .filter_map(|key| suggestion(key, sensors.clone()));
    found.take(HINTS_MAX).collect()
}

/// Words a hint that names the sensor most similar to `key`, if any is similar enough.
fn suggestion<'a>(key: &str, sensors: impl Iterator<Item = &'a RecordedSensor>) -> Option<String> {
    let simplified_key = Some(key)
        .filter(|key| key.len() <= COMPARED_MAX_BYTES)
        .map(names::simplified)?;
    let similarity = |name: &str| {
        let name = names::simplified(name.rsplit('/').next().unwrap_or(name));
        let is_part = name.len().min(simplified_key.len()) >= 4
            && (name.contains(&simplified_key) || simplified_key.contains(&name));
        let floor = if is_part {
            SUGGESTED_FROM_SIMILARITY
        } else {
            0.0
        };
        strsim::jaro_winkler(&simplified_key, &name).max(floor)
    };
    let (_, nearest) = sensors
        .map(|sensor| {
            let best = similarity(sensor.key()).max(similarity(&sensor.sensor.name));
            (best, sensor)
        })
        .filter(|(similarity, _)| {
            *similarity >= SUGGESTED_FROM_SIMILARITY && !simplified_key.is_empty()
        })
        .min_by(|a, b| b.0.total_cmp(&a.0))?;
    Some(format!("{} is close to {:?}", quoted(key), nearest.key()))
}
