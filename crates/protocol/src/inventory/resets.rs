//! Detects, on the root, that a rule's window has lost readings.
//!
//! A sensor's history lives on the node that has the sensor, and outlasts every move of a rule. It
//! starts empty if the sensor is moved, or if its node restarts without its records.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::Time;

use super::SensorIndex;
use crate::{Assignments, Notice};

/// By rule: one affected sensor, and the time at which the window is complete again.
#[derive(Default)]
pub(super) struct WindowResets(BTreeMap<Arc<str>, (Arc<str>, Time)>);

impl WindowResets {
    /// Notes each windowed rule that reads a sensor whose readings epoch has changed.
    pub fn note(&mut self, old: &SensorIndex, new: &SensorIndex, rules: &Assignments, now: Time) {
        let is_reset = |sensor: &str| {
            let epochs = old.readings_epoch(sensor).zip(new.readings_epoch(sensor));
            epochs.is_some_and(|(before, after)| before != after)
        };
        for assignment in rules.iter() {
            let mut sensors = assignment.groups.iter().flat_map(|group| &group.sensors);
            if let Some(window) = assignment.rule.source.window
                && let Some(sensor) = sensors.find(|sensor| is_reset(&sensor.name))
            {
                let reset = (sensor.name.clone(), now + window);
                self.0.insert(assignment.name().clone(), reset);
            }
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, (_, deadline)| *deadline > now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.values().map(|(_, deadline)| *deadline).min()
    }

    pub fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        self.0.values_mut().map(|(_, deadline)| deadline)
    }

    pub fn notices(&self, rules: &Assignments) -> impl Iterator<Item = Notice> {
        self.0.iter().filter_map(|(rule, (sensor, whole_at))| {
            let message = format!(
                "its window was reset: sensor `{sensor}` was moved, or its node started without its state; it is whole again at {whole_at}"
            );
            Some(Notice::new(rules.get(rule)?, false, message))
        })
    }
}
