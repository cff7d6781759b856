//! Turns the solutions of a rule with `output: readings` into the values of its computed sensors.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use leafward_sparql::printable;
use rustc_hash::FxHashMap;

use super::RuleTrouble;
use super::presence::Inputs;
use super::view::Note;
use crate::computed::gap;
use crate::dataflow::Change;
use crate::expression::Slot;
use crate::rule::output::Output;
use crate::{
    Assignment, Group, Reading, Reason, Sensor, Status, TEXT_READING_MAX_BYTES, Time, Value,
};

/// An estimate of the memory for a value in a table.
const VALUE_BYTES: usize = 64;

/// In each step, call `count`, `take_notes` and then `settle`, and take what they have decided.
pub(super) struct Outputs {
    feature_slot: Option<Slot>,
    value_slot: Slot,
    /// By the group's key, which has at most one value.
    sensors: FxHashMap<Option<Value>, Computed>,
    touched: Vec<Option<Value>>,
    /// Under `hold`, the keys of the groups that read each input, by the input's index.
    readers: Option<FxHashMap<usize, Vec<Option<Value>>>>,
    /// Values and gaps, which may repeat a sensor's newest reading.
    decided: Vec<Reading>,
    value_count: usize,
    /// How many sensors have values that are no reading.
    invalid_count: usize,
    /// How often a sensor has begun to have such values, and the last cause.
    mistakes: Option<(u64, String)>,
    has_trouble_changed: bool,
}

struct Computed {
    sensor: Arc<Sensor>,
    group: Arc<Group>,
    /// Each value with the number of its solutions.
    values: FxHashMap<Value, i64>,
    is_touched: bool,
    is_invalid: bool,
}

impl Outputs {
    pub fn new(output: &Output, assignment: &Assignment, inputs: &Inputs) -> Self {
        let computed = |group: &Arc<Group>| {
            let computed = Computed {
                sensor: output.sensor(assignment.name(), &group.key)?,
                group: group.clone(),
                values: FxHashMap::default(),
                is_touched: true,
                is_invalid: false,
            };
            Some((group.key.first().cloned(), computed))
        };
        let sensors = Vec::from_iter(assignment.groups.iter().filter_map(computed));
        let readers = assignment.rule.source.alarm.holds.then(|| {
            let mut readers: FxHashMap<_, Vec<_>> = FxHashMap::default();
            for (key, computed) in &sensors {
                let read = computed.group.sensors.iter();
                for index in read.filter_map(|sensor| inputs.index_of(&sensor.name)) {
                    readers.entry(index).or_default().push(key.clone());
                }
            }
            readers
        });
        Outputs {
            readers,
            feature_slot: output.feature_slot(),
            value_slot: output.value_slot,
            touched: sensors.iter().map(|(key, _)| key.clone()).collect(),
            sensors: sensors.into_iter().collect(),
            decided: Vec::new(),
            value_count: 0,
            invalid_count: 0,
            mistakes: None,
            has_trouble_changed: false,
        }
    }

    pub fn sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.sensors.values().map(|computed| &computed.sensor)
    }

    /// Forgets the sensors of the groups that are not in `kept`.
    pub fn shrink(&mut self, kept: &Assignment) {
        for (_, gone) in self
            .sensors
            .extract_if(|_, one| !kept.has_group(&one.group.key))
        {
            self.value_count -= gone.values.len();
            self.invalid_count -= usize::from(gone.is_invalid);
        }
    }

    /// Solutions for the features of other nodes are ignored.
    pub fn count(&mut self, changes: Vec<Change>) {
        for (mut row, weight) in changes {
            let key = self.feature_slot.and_then(|slot| row[slot].take());
            let (Some(computed), Some(value)) =
                (self.sensors.get_mut(&key), row[self.value_slot].take())
            else {
                continue;
            };
            self.value_count -= computed.values.len();
            match computed.values.entry(as_reported(value)) {
                Entry::Occupied(entry) if *entry.get() + weight == 0 => drop(entry.remove()),
                entry => *entry.or_default() += weight,
            }
            self.value_count += computed.values.len();
            if !std::mem::replace(&mut computed.is_touched, true) {
                self.touched.push(key);
            }
        }
    }

    /// Under `hold`, a sensor can lose or regain its value though its solutions stay the same.
    pub fn take_notes(&mut self, notes: &[Note]) {
        let Some(readers) = &self.readers else {
            return;
        };
        let mut concerned = Vec::new();
        for note in notes {
            if let Note::Sensor(index, _) = note {
                concerned.extend(readers.get(index).into_iter().flatten().cloned());
            }
        }
        if (notes.iter()).any(|note| matches!(note, Note::Unreachable(..))) {
            concerned.extend(self.sensors.keys().cloned());
        }
        for key in concerned {
            if let Some(computed) = self.sensors.get_mut(&key)
                && !std::mem::replace(&mut computed.is_touched, true)
            {
                self.touched.push(key);
            }
        }
    }

    pub fn settle(&mut self, time: Time, inputs: &Inputs) {
        let was_ongoing = self.invalid_count > 0;
        for key in self.touched.drain(..) {
            let Some(computed) = self.sensors.get_mut(&key) else {
                continue;
            };
            computed.is_touched = false;
            let lacks_input = || inputs.gaps(&computed.group, None).cause.is_some();
            let value = if self.readers.is_some() && lacks_input() {
                Ok(None)
            } else {
                computed.value()
            };
            let was_invalid = std::mem::replace(&mut computed.is_invalid, value.is_err());
            self.invalid_count =
                self.invalid_count + usize::from(value.is_err()) - usize::from(was_invalid);
            if let (Err(cause), false) = (&value, was_invalid) {
                let count = self.mistakes.as_ref().map_or(0, |(count, _)| *count);
                let feature = printable(&computed.sensor.feature.to_string());
                self.mistakes = Some((count + 1, format!("{feature} {cause}")));
            }
            self.decided.push(Reading {
                sensor: computed.sensor.name.clone(),
                time,
                value: value
                    .ok()
                    .flatten()
                    .unwrap_or_else(|| gap(computed.reason(inputs))),
            });
        }
        self.has_trouble_changed |= was_ongoing != (self.invalid_count > 0);
    }

    /// Makes every sensor missing, because a rule that has stopped cannot tell their values.
    pub fn stop(&mut self, time: Time) {
        for computed in self.sensors.values_mut() {
            computed.values = FxHashMap::default();
            let (sensor, value) = (computed.sensor.name.clone(), gap(Reason::Expired));
            self.decided.push(Reading {
                sensor,
                time,
                value,
            });
        }
        self.value_count = 0;
    }

    pub fn take_decided(&mut self) -> Vec<Reading> {
        std::mem::take(&mut self.decided)
    }

    pub fn trouble(&self) -> Option<RuleTrouble> {
        let (count, cause) = self.mistakes.as_ref()?;
        Some(RuleTrouble {
            is_ongoing: self.invalid_count > 0,
            stop_count: *count,
            description: format!("the rule gave no reading, because {cause}"),
        })
    }

    /// Returns whether the trouble has begun or ended since the last call.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_trouble_changed)
    }

    pub fn memory_bytes(&self) -> usize {
        self.value_count * VALUE_BYTES
    }
}

impl Computed {
    /// Returns the only value, or why the values are no reading.
    fn value(&self) -> Result<Option<Value>, String> {
        let Some(value) = self.values.keys().next() else {
            return Ok(None);
        };
        Err(match value {
            _ if self.values.len() > 1 => {
                "has several values at once; combine them with an aggregate such as AVG".into()
            }
            Value::Double(number) if !number.is_finite() => format!("has the value {number}"),
            _ if !value.is_literal() => "has a value that is not a literal".into(),
            _ if value.text_bytes() > TEXT_READING_MAX_BYTES => {
                format!("has a text of more than {TEXT_READING_MAX_BYTES} bytes")
            }
            _ => return Ok(Some(value.clone())),
        })
    }

    /// An input that has never had a reading is to blame only if no other input is missing.
    fn reason(&self, inputs: &Inputs) -> Reason {
        let cause = |status| inputs.gaps(&self.group, status).cause;
        let nothing_reported = Status::default();
        let found = cause(Some(&nothing_reported)).or_else(|| cause(None));
        found.map_or(Reason::Expired, |(reason, _)| reason)
    }
}

/// A sensor reports no decimals, no floats and no negative zero.
fn as_reported(value: Value) -> Value {
    match (&value, value.as_f64()) {
        (Value::Integer(_), _) | (_, None) => value,
        (_, Some(number)) => Value::Double(number + 0.0),
    }
}
