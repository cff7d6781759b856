//! What comes from the children, and what their silence means.

use std::borrow::Cow;
use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, Event, EventKind, Sensor, Time};

use super::Node;
use super::child::{Child, Presence, Raised};
use crate::holdings::Holdings;
use crate::link::Progress;
use crate::{DownFrame, Holder, LinkError, Route, Step, Up, UpFrame};

impl Node {
    /// A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_child(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        let found = self.children.get_mut(name);
        let Some(child) = found.filter(|child| child.presence != Presence::Removed) else {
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
                child.end_session();
                self.placement.take_back_handed();
            }
            (child.presence, child.deadline) = (Presence::Expected, None);
            self.must_reconcile = true;
        } else if let Some(message) = child.link.handle(frame)? {
            let name = child.name.clone();
            self.receive_from_below(Route::Parent, name, message);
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
        let is_safe = self.is_safe();
        let link = &mut self.children.get_mut(name)?.link;
        if is_safe {
            link.advance(Progress::Safe);
        }
        link.poll()
    }

    pub(super) fn take_from_child(&mut self, name: &Arc<str>, message: &Up, now: Time) {
        if let Up::Step(step) = message {
            return self.take_step(name, step, now);
        }
        match message {
            Up::Report(_) | Up::ReportChanges(_) => self.must_report = true,
            _ => self.must_reconcile = true,
        }
        let Some(child) = self.children.get_mut(name) else {
            return;
        };
        match message {
            Up::Sync {
                assignments,
                raised,
            } => {
                let restored = sync(child, assignments, raised, &mut self.placement.in_transit);
                for conclusion in &restored {
                    self.note_if_contested(conclusion);
                    self.engine.show(conclusion);
                }
                self.outgoing.restored.extend(restored);
                self.placement.dossiers.excuse_changes();
            }
            Up::Announce(announced) => {
                let announced = announced.clone();
                child.announcement = Some(announced.completed_by(child.announcement.take()));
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
                child.answered(*order, &mut self.placement.in_transit);
            }
            Up::Report(nodes) => child.report.clone_from(nodes),
            Up::ReportChanges(changes) => {
                for (position, node) in changes {
                    if let Some(earlier) = child.report.get_mut(*position as usize) {
                        earlier.clone_from(node);
                    }
                }
            }
            Up::Describe(update) if child.said.apply(update) => self.placement.invalidate(),
            Up::Step(_) | Up::Burst(_) | Up::Describe(_) => {}
        }
    }

    fn take_step(&mut self, name: &Arc<str>, step: &Step, now: Time) {
        let at_stake = self.express_readings_at_stake(name, step);
        // A child has no say on its siblings' sensors, or on this node's own.
        for sensor in &step.withdrawn_sensors {
            if self.agreement.child_with(sensor) == Some(name) {
                self.withdraw_sensor(sensor);
                // So that it is on disk until the node above has it.
                self.must_reconcile |= self.parent.is_some();
            }
        }
        for reading in &step.readings {
            if self.agreement.child_with(&reading.sensor) == Some(name) {
                self.take_reading(Cow::Borrowed(reading), now);
            }
        }
        self.ask_again_if_lost(name, &at_stake);
        self.note_mark(Route::Parent, name, step);
        for event in &step.events {
            self.take_event(name, event);
        }
        for event in &step.late_events {
            self.pass_on(name, event, true);
        }
        if step.restored.is_empty() && step.withdrawn_conclusions.is_empty() {
            return;
        }
        step.restored
            .iter()
            .for_each(|conclusion| self.note_if_contested(conclusion));
        let is_untold = |conclusion: &Arc<Conclusion>| !self.ledger.has_raised(conclusion);
        self.must_reconcile |= self.parent.is_none() && step.restored.iter().any(is_untold);
        let Some(child) = self.children.get_mut(name) else {
            return;
        };
        let is_valid =
            |conclusion: &Conclusion| !child.is_overruled || child.held.covers(conclusion);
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
            self.journal
                .put_conclusion(Holder::Child(name.clone()), conclusion, true);
            self.engine.show(conclusion);
            self.outgoing.restored.push(conclusion.clone());
        }
        for key in &step.withdrawn_conclusions {
            if let Some(raised) = child.raised.get_mut(key) {
                raised.counts = false;
                self.journal
                    .put_conclusion(Holder::Child(name.clone()), &raised.conclusion, false);
                self.engine.hide(&raised.conclusion);
                self.outgoing.withdrawn_conclusions.push(*key);
            }
        }
    }

    fn take_event(&mut self, name: &Arc<str>, event: &Event) {
        let conclusion = &event.conclusion;
        self.note_if_contested(conclusion);
        let is_news = self.raised_elsewhere(conclusion, Some(name)).is_none();
        let child = self.children.get_mut(name);
        let Some(child) =
            child.filter(|child| !child.is_overruled || child.held.covers(conclusion))
        else {
            return self.pass_on(name, event, true);
        };
        let holder = Holder::Child(name.clone());
        // Events stored during a long cut are history: the rules above start from the `Sync`.
        let counts = child.is_synced;
        if event.kind == EventKind::Raised {
            self.journal.put_conclusion(holder, conclusion, counts);
            child.raised.insert(
                conclusion.key,
                Raised {
                    conclusion: conclusion.clone(),
                    counts,
                },
            );
        } else {
            child.raised.remove(&conclusion.key);
            self.journal.delete_conclusion(holder, conclusion.key);
            if self.placement.in_transit.remove(&conclusion.key).is_some() {
                self.journal
                    .delete_conclusion(Holder::Subtree, conclusion.key);
            }
            if !self.placement.has_obeyed {
                self.forget_raise(conclusion);
            }
        }
        match event.kind {
            _ if !is_news && self.placement.is_spread(&conclusion.rule) => return,
            _ if !is_news => {}
            EventKind::Cleared => self.engine.hide(conclusion),
            EventKind::Raised if counts => self.engine.show(conclusion),
            EventKind::Raised => self.outgoing.withdrawn_conclusions.push(conclusion.key),
        }
        self.pass_on(name, event, !is_news);
    }

    /// Its node may have been under another child until now, whose copy would be handed back to it.
    fn forget_raise(&mut self, cleared: &Conclusion) {
        for (name, child) in &mut self.children {
            let copy = child.raised.get(&cleared.key).map(|one| &one.conclusion);
            if copy.is_some_and(|copy| copy.since == cleared.since && copy.node == cleared.node) {
                child.raised.remove(&cleared.key);
                self.journal
                    .delete_conclusion(Holder::Child(name.clone()), cleared.key);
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
            child.give_up(&mut self.placement.in_transit);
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
                .child_with(sensor)
                .and_then(|child| node.children.get(child));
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
    if child.is_overruled || child.owes_conclusions() {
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
