//! Detects, on the root, that a rule's window has lost readings.
//!
//! A sensor's history lives on the node that has the sensor, and outlasts every move of a rule. It
//! starts empty if the sensor is moved, or if its node restarts without its records.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::Time;

use crate::{Assignments, Notice};

/// By rule: one affected sensor, and the time at which the window is complete again.
#[derive(Default)]
pub(super) struct WindowResets(BTreeMap<Arc<str>, (Arc<str>, Time)>);

impl WindowResets {
    /// Notes each windowed rule that reads one of the sensors that were `reset`.
    pub fn note(&mut self, reset: &BTreeSet<Arc<str>>, rules: &Assignments, now: Time) {
        let is_reset = |sensor: &str| reset.contains(sensor);
        for assignment in rules.iter().take_while(|_| !reset.is_empty()) {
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
