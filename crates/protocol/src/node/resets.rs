//! Noticing, on the root, that a window has lost its readings.
//!
//! A sensor's window lives on the node that has the sensor, and outlasts every move of a rule. It
//! starts empty if the sensor is moved, or its node comes back without records.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::Time;

use crate::Notice;
use crate::holdings::Holdings;
use crate::survey::Survey;

#[derive(Default)]
pub(super) struct Resets {
    /// By rule: a sensor concerned, and when the window is whole again.
    by_rule: BTreeMap<Arc<str>, (Arc<str>, Time)>,
}

impl Resets {
    pub fn compare(&mut self, earlier: &Survey, later: &Survey, given: &Holdings, now: Time) {
        let memory_in = |survey: &Survey, sensor: &str| Some(survey.sensors.get(sensor)?.memory);
        let is_reset = |sensor: &str| {
            let memories = memory_in(earlier, sensor).zip(memory_in(later, sensor));
            memories.is_some_and(|(before, after)| before != after)
        };
        for assignment in given.iter() {
            let Some(window) = assignment.rule.source.window else {
                continue;
            };
            let mut sensors = assignment.groups.iter().flat_map(|group| &group.sensors);
            if let Some(sensor) = sensors.find(|sensor| is_reset(&sensor.name)) {
                let reset = (sensor.name.clone(), now + window);
                self.by_rule.insert(assignment.name().clone(), reset);
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.by_rule.retain(|_, (_, deadline)| *deadline > now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.by_rule.values().map(|(_, deadline)| *deadline).min()
    }

    pub fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        self.by_rule.values_mut().map(|(_, deadline)| deadline)
    }

    pub fn notices(&self, given: &Holdings) -> impl Iterator<Item = Notice> {
        self.by_rule.iter().filter_map(|(rule, (sensor, whole_at))| {
            Some(Notice {
                rule: rule.clone(),
                version: given.get(rule)?.rule.source.version,
                is_fault: false,
                message: format!(
                    "its window was reset: sensor `{sensor}` was moved, or its node started without its state; it is whole again at {whole_at}"
                ),
            })
        })
    }
}
