//! What comes from the children, and what their silence means.

use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, EventKind, Sensor, Time};

use super::child::{Announcement, Child, Presence, Raised};
use super::{Input, Node};
use crate::holdings::Holdings;
use crate::{DownFrame, LinkError, Step, Up, UpFrame};

impl Node {
    /// A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_child(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        let found = self
            .children
            .range_mut::<str, _>((
                std::ops::Bound::Included(name),
                std::ops::Bound::Included(name),
            ))
            .next();
        let Some((name, child)) = found.filter(|(_, child)| child.presence != Presence::Removed)
        else {
            return Err(LinkError::UnknownChild {
                node: self.config.name.clone(),
                child: name.chars().take(100).collect(),
            });
        };
        if let UpFrame::Hello {
            session, received, ..
        } = frame
        {
            self.next_session = self.next_session.wrapping_add(1);
            if !child.link.greet(session, received, self.next_session) {
                child.end_session(&mut self.placement.in_transit);
            }
            (child.presence, child.deadline) = (Presence::Expected, None);
            self.must_reconcile = true;
        } else if let Some(message) = child.link.handle(frame)? {
            self.inbox.push(Input::FromChild(name.clone(), message));
        }
        Ok(())
    }

    pub fn handle_child_disconnected(&mut self, name: &str, now: Time) {
        if let Some(child) = self.children.get_mut(name)
            && child.link.is_connected()
        {
            child.link.disconnected();
            child.deadline = Some(now + self.config.link_timeout);
            self.must_reconcile = true;
        }
    }

    pub fn poll_to_child(&mut self, name: &str) -> Option<DownFrame> {
        self.children.get_mut(name)?.link.poll()
    }

    pub(super) fn take_from_child(&mut self, name: &Arc<str>, message: &Up, now: Time) {
        if let Up::Step(step) = message {
            return self.take_step(name, step, now);
        }
        self.must_reconcile = true;
        let Some(child) = self.children.get_mut(name) else {
            return;
        };
        match message {
            Up::Sync {
                assignments,
                raised,
            } => {
                let restored = sync(child, assignments, raised, &mut self.placement.in_transit);
                restored
                    .iter()
                    .for_each(|conclusion| self.engine.show(conclusion));
                self.outgoing.restored.extend(restored);
            }
            Up::Announce {
                revision,
                is_complete,
                sensors,
            } => {
                child.announcement = Some(announcement(
                    child.announcement.take(),
                    *revision,
                    *is_complete,
                    sensors,
                ));
                self.agreement.has_news = true;
            }
            Up::Done { order, released } => {
                for conclusion in released
                    .iter()
                    .filter(|conclusion| !child.is_overruled || child.held.covers(conclusion))
                {
                    child.raised.remove(&conclusion.key);
                    self.placement.take_in(conclusion.clone());
                }
                child.answered(*order);
            }
            Up::Report(nodes) => child.report.clone_from(nodes),
            Up::Step(_) => {}
        }
    }

    fn take_step(&mut self, name: &str, step: &Step, now: Time) {
        step.readings
            .iter()
            .for_each(|reading| self.take_reading(reading.clone(), now));
        step.withdrawn_sensors
            .iter()
            .for_each(|sensor| self.withdraw_sensor(sensor));
        if step.events.is_empty()
            && step.restored.is_empty()
            && step.withdrawn_conclusions.is_empty()
        {
            return;
        }
        let Some(child) = self.children.get_mut(name) else {
            return;
        };
        let is_valid =
            |conclusion: &Conclusion| !child.is_overruled || child.held.covers(conclusion);
        for event in step
            .events
            .iter()
            .filter(|event| is_valid(&event.conclusion))
        {
            let conclusion = &event.conclusion;
            self.outgoing.events.push(event.clone());
            if event.kind == EventKind::Cleared {
                child.raised.remove(&conclusion.key);
                self.placement.in_transit.remove(&conclusion.key);
                self.engine.hide(conclusion);
                continue;
            }
            // Events stored during a long cut are history: the rules above start from the `Sync`.
            child.raised.insert(
                conclusion.key,
                Raised {
                    conclusion: conclusion.clone(),
                    counts: child.is_synced,
                },
            );
            match child.is_synced {
                true => self.engine.show(conclusion),
                false => self.outgoing.withdrawn_conclusions.push(conclusion.key),
            }
        }
        for conclusion in step
            .restored
            .iter()
            .filter(|conclusion| is_valid(conclusion))
        {
            child.raised.insert(
                conclusion.key,
                Raised {
                    conclusion: conclusion.clone(),
                    counts: true,
                },
            );
            self.engine.show(conclusion);
            self.outgoing.restored.push(conclusion.clone());
        }
        for key in &step.withdrawn_conclusions {
            if let Some(raised) = child.raised.get_mut(key) {
                raised.counts = false;
                self.engine.hide(&raised.conclusion);
                self.outgoing.withdrawn_conclusions.push(*key);
            }
        }
    }

    /// Withdraws the inputs of each child that has been gone for the link timeout. Its groups stay its own.
    pub(super) fn time_out_children(&mut self, now: Time) {
        let mut sensors = Vec::new();
        for child in self
            .children
            .values_mut()
            .filter(|child| child.deadline.is_some_and(|deadline| deadline <= now))
        {
            (child.presence, child.deadline) = (Presence::TimedOut, None);
            child.link.end_session();
            child.end_session(&mut self.placement.in_transit);
            for (key, raised) in &mut child.raised {
                raised.counts = false;
                self.engine.hide(&raised.conclusion);
                self.outgoing.withdrawn_conclusions.push(*key);
            }
            let current = child
                .announcement
                .iter()
                .flat_map(|announced| &announced.sensors);
            let is_still_there =
                |sensor: &&Arc<Sensor>| !self.own_sensors.contains_key(&sensor.name);
            sensors.extend(
                current
                    .filter(is_still_there)
                    .map(|sensor| sensor.name.clone()),
            );
        }
        let is_cut_off = |node: &Node, sensor: &Arc<str>| {
            let under = node
                .agreement
                .sensors
                .get(sensor)
                .and_then(|(_, child)| node.children.get(child.as_ref()?));
            under.is_none_or(|child| child.presence != Presence::Expected)
        };
        for sensor in sensors {
            if is_cut_off(self, &sensor) {
                self.withdraw_sensor(&sensor);
            }
        }
    }
}

/// Gives the conclusions that count again.
fn sync(
    child: &mut Child,
    assignments: &[Assignment],
    raised: &[Arc<Conclusion>],
    in_transit: &mut super::child::InTransit,
) -> Vec<Arc<Conclusion>> {
    let mut held: Holdings = assignments.iter().cloned().collect();
    child.is_synced = true;
    if child.is_overruled {
        let void = child.held.lacking(held.iter());
        held.remove(&void);
        child.send_recall(void);
    }
    child.held = held;
    let restored: Vec<_> = raised
        .iter()
        .filter(|conclusion| !child.is_overruled || child.held.covers(conclusion))
        .cloned()
        .collect();
    let stated = restored.iter().map(|conclusion| {
        (
            conclusion.key,
            Raised {
                conclusion: conclusion.clone(),
                counts: true,
            },
        )
    });
    // What the subtree has forgotten goes back to it, to be kept or cleared there.
    for (key, forgotten) in std::mem::replace(&mut child.raised, stated.collect()) {
        if !child.raised.contains_key(&key) {
            in_transit.insert(key, forgotten.conclusion);
        }
    }
    restored
}

/// A child that has restarted knows nothing of a part below it that is cut off. This node still does.
fn announcement(
    earlier: Option<Announcement>,
    revision: u64,
    is_complete: bool,
    sensors: &[Arc<Sensor>],
) -> Announcement {
    match earlier.filter(|earlier| !is_complete && earlier.revision == revision) {
        Some(earlier) => {
            let all: std::collections::BTreeMap<_, _> = earlier
                .sensors
                .iter()
                .chain(sensors)
                .map(|sensor| (&sensor.name, sensor))
                .collect();
            Announcement {
                revision,
                is_complete: earlier.is_complete,
                sensors: all.into_values().cloned().collect(),
            }
        }
        None => Announcement {
            revision,
            is_complete,
            sensors: sensors.to_vec(),
        },
    }
}
