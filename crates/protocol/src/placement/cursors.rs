//! How far each travelling group has read, so that its next node can go on from there.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Assignment, Engine, Event, GroupKey, Time};

use crate::{Assignments, Cursor};

/// The most events that are remembered while groups travel.
const EVENTS_MAX: usize = 8192;

/// A cursor, and what the node has done about it.
pub(crate) struct HeldCursor {
    pub cursor: Cursor,
    /// How many of the remembered events came before the cursor.
    pub first_event: usize,
    is_asked_for: bool,
}

/// Holds the cursors of the groups that run nowhere at present. None is saved, so a group misses its
/// readings if a node on its way restarts.
#[derive(Default)]
pub(crate) struct Cursors {
    held: BTreeMap<(Arc<str>, GroupKey), HeldCursor>,
    /// The events since the first cursor came, each with when it did.
    events: Vec<(Time, Event)>,
    has_lost_events: bool,
}

impl Cursors {
    /// Notes how far the groups that are `leaving` the engine have read.
    pub fn note_release(&mut self, leaving: &Assignment, engine: &Engine, now: Time) {
        for group in &leaving.groups {
            let names = group.sensors.iter().map(|sensor| &sensor.name);
            let seen = names.filter_map(|name| Some((name.clone(), engine.latest_time(name)?)));
            let mut seen = Vec::from_iter(seen);
            seen.sort();
            self.insert(Cursor {
                rule: leaving.name().clone(),
                key: group.key.clone(),
                released_at: now,
                seen,
            });
        }
    }

    pub fn insert(&mut self, cursor: Cursor) {
        let held = HeldCursor {
            first_event: self.events.len(),
            is_asked_for: false,
            cursor,
        };
        (self.held).insert((held.cursor.rule.clone(), held.cursor.key.clone()), held);
    }

    /// Call it for each event that the rules of this node can read.
    pub fn note_event(&mut self, event: &Event, now: Time) {
        if !self.held.is_empty() {
            self.has_lost_events |= self.events.len() >= EVENTS_MAX;
            self.events
                .extend((!self.has_lost_events).then(|| (now, event.clone())));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// Returns `None` if there were too many.
    pub fn events(&self) -> Option<&[(Time, Event)]> {
        (!self.has_lost_events).then_some(&self.events)
    }

    /// Removes and returns the cursors of these groups.
    pub fn take(&mut self, groups: &Assignments) -> Vec<HeldCursor> {
        let assignments = groups.iter().take_while(|_| !self.held.is_empty());
        let keys = Vec::from_iter(assignments.flat_map(|one| {
            (one.groups.iter()).map(|group| (one.name().clone(), group.key.clone()))
        }));
        keys.iter()
            .filter_map(|key| self.held.remove(key))
            .collect()
    }

    /// Removes and returns the cursors of all other groups.
    pub fn take_all_but(&mut self, groups: &Assignments) -> Vec<Cursor> {
        let others = self
            .held
            .extract_if(.., |(rule, key), _| !groups.has(rule, key));
        let others = others.map(|(_, held)| held.cursor).collect();
        self.tidy();
        others
    }

    pub fn forget_rule(&mut self, rule: &str) {
        self.held.retain(|(own, _), _| **own != *rule);
    }

    /// Drops the events, if no cursor needs them.
    pub fn tidy(&mut self) {
        if self.held.is_empty() {
            *self = Cursors::default();
        }
    }

    /// Returns from when on the `own` groups need each sensor's readings, once for each cursor.
    pub fn take_needs(&mut self, own: &Assignments) -> BTreeMap<Arc<str>, Time> {
        let mut needs = BTreeMap::new();
        for held in self.held.values_mut().filter(|held| !held.is_asked_for) {
            let Some((assignment, group)) = own.group(&held.cursor.rule, &held.cursor.key) else {
                continue;
            };
            held.is_asked_for = true;
            let window = assignment.rule.source.window.unwrap_or_default();
            for sensor in &group.sensors {
                let from = held.cursor.position(&sensor.name) - window;
                let earliest = needs.entry(sensor.name.clone()).or_insert(from);
                *earliest = from.min(*earliest);
            }
        }
        needs
    }
}
