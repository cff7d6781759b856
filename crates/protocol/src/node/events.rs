//! Where events go.
//!
//! A record of each goes up the tree, whatever its rule's delivery: it feeds the rules above, lets
//! a parent stand in for a child that is lost, and is what `watch` shows. The delivery is the way
//! by which the application gets the event.

use std::sync::Arc;

use leafward_engine::{Conclusion, Delivery, Event, EventKind, Time};

use super::Node;
use super::journal::Outflow;
use super::placement::Aliases;

impl Node {
    /// The record: the events of this node and of all below it. They must be taken after each step and each commit.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.poll()
    }

    /// The events that this node hands to the application. They must be taken after each step and each commit.
    pub fn poll_delivery(&mut self) -> Option<Event> {
        self.deliveries.poll()
    }

    /// How many events, and how many deliveries, are yet to be taken, with those that wait for the disk.
    pub fn untaken_counts(&self) -> (usize, usize) {
        (self.events.untaken_count(), self.deliveries.untaken_count())
    }

    pub(super) fn deliver(&mut self, event: &Event) {
        let aliases = self.placement.aliases_of(&event.conclusion.rule);
        push_for_each_name(&mut self.deliveries, event, aliases);
    }

    pub(super) fn show_in_record(&mut self, event: &Event) {
        let aliases = self.placement.aliases_of(&event.conclusion.rule);
        push_for_each_name(&mut self.events, event, aliases);
    }

    /// An event that came up from `child`. A late one tells the nodes above nothing of the present.
    pub(super) fn pass_on(&mut self, child: &Arc<str>, event: &Event, is_late: bool) {
        if event.kind == EventKind::Cleared && !is_late {
            self.contested.remove(&event.conclusion.key);
        }
        if self.parent.is_none() {
            let ends_here = match event.delivery {
                Delivery::Direct => false,
                Delivery::ViaRoot => event.node == *child,
                Delivery::HopByHop => true,
            };
            self.ledger.is_in_doubt |= is_late;
            return self.enter(event.clone(), ends_here);
        }
        self.show_in_record(event);
        if is_late {
            self.outgoing.late_events.push(event.clone())
        } else {
            self.outgoing.events.push(event.clone())
        }
    }

    /// Takes the engine's timers up to `now`, or its step at `now`.
    pub(super) fn run_engine(
        &mut self,
        now: Time,
        advance: fn(&mut leafward_engine::Engine, Time, &mut Vec<Event>),
    ) {
        let mut events = std::mem::take(&mut self.own_events);
        advance(&mut self.engine, now, &mut events);
        let mut must_step_again = false;
        for event in events.drain(..) {
            match self.raised_elsewhere(&event.conclusion, None) {
                Some(twin) if event.kind == EventKind::Cleared => {
                    self.engine.show(&twin);
                    must_step_again = true;
                }
                Some(_) => {}
                None => self.emit(event),
            }
        }
        self.own_events = events;
        if must_step_again {
            self.run_engine(now, advance);
        }
    }

    /// An event that this node has made.
    pub(super) fn emit(&mut self, event: Event) {
        let conclusion = &event.conclusion;
        if event.kind == EventKind::Cleared {
            self.contested.remove(&conclusion.key);
        }
        if self.parent.is_none() {
            return self.enter(event, true);
        }
        if event.delivery == Delivery::Direct {
            self.deliver(&event);
        } else if event.delivery == Delivery::ViaRoot && self.is_far_from_root() {
            self.express.outgoing.events.push(event.clone());
        }
        if event.kind == EventKind::Raised && self.placement.is_unconsumed(&conclusion.rule) {
            self.outgoing.withdrawn_conclusions.push(conclusion.key);
        }
        self.show_in_record(&event);
        self.outgoing.events.push(event);
    }

    pub(super) fn forget_settled_contests(&mut self) {
        let is_below = |key: &_| {
            self.children
                .values()
                .any(|child| child.raised.contains_key(key))
        };
        self.contested.retain(is_below);
    }

    /// For a conclusion that a child speaks of.
    pub(super) fn note_if_contested(&mut self, conclusion: &Conclusion) {
        let is_other_raise = |shown: &Arc<Conclusion>| {
            shown.since != conclusion.since || shown.node != conclusion.node
        };
        if self.engine.shown(conclusion).is_some_and(is_other_raise) {
            self.contested.insert(conclusion.key);
        }
    }

    /// A conclusion that several nodes speak for, by an accident or by its modules' design, is raised by
    /// the first of them and cleared by the last. `from` is the child that speaks, or `None` for this node.
    pub(super) fn raised_elsewhere(
        &self,
        conclusion: &Conclusion,
        from: Option<&str>,
    ) -> Option<Arc<Conclusion>> {
        if !self.placement.is_spread(&conclusion.rule) && !self.contested.contains(&conclusion.key)
        {
            return None;
        }
        let others = self
            .children
            .iter()
            .filter(|(name, _)| Some(&***name) != from);
        let below = others
            .filter_map(|(_, child)| child.raised.get(&conclusion.key))
            .map(|raised| &raised.conclusion);
        let own = self
            .engine
            .raised_by(&conclusion.rule)
            .filter(|own| from.is_some() && own.key == conclusion.key);
        below.chain(own).next().cloned()
    }

    /// A Rule that begins or ceases to share an envelope gets the events that a rule of its own would.
    pub(super) fn follow_aliases(&mut self, aliases: Aliases, now: Time) {
        let earlier = std::mem::replace(&mut self.placement.aliases, aliases);
        if self.parent.is_some() || earlier == self.placement.aliases {
            return;
        }
        let mut told: Vec<_> = self.ledger.raised().cloned().collect();
        told.sort_by_key(|conclusion| conclusion.key);
        for raise in told.into_iter().map(Event::raising) {
            let before = earlier
                .get(&raise.conclusion.rule)
                .map_or(&[][..], Vec::as_slice);
            let after = self.placement.aliases_of(&raise.conclusion.rule);
            let clear = Event::clearing(raise.conclusion.clone(), now);
            let gone = before
                .iter()
                .filter(|alias| !after.contains(alias))
                .map(|alias| clear.under_alias(alias));
            let come = after
                .iter()
                .filter(|alias| !before.contains(alias))
                .map(|alias| raise.under_alias(alias));
            for event in gone.chain(come) {
                self.deliveries.push(event.clone());
                self.events.push(event);
            }
        }
    }

    /// Tells the parent whether its rules may read the conclusions of rules that came, or whose modules changed their mind.
    pub(super) fn restate(&mut self) {
        while let Some(rule) = self.placement.to_restate.pop_first() {
            let raised = self.engine.raised_by(&rule);
            if self.placement.is_unconsumed(&rule) {
                self.outgoing
                    .withdrawn_conclusions
                    .extend(raised.map(|conclusion| conclusion.key))
            } else {
                self.outgoing.restored.extend(raised.cloned())
            }
        }
    }
}

fn push_for_each_name(outflow: &mut Outflow, event: &Event, aliases: &[Arc<str>]) {
    outflow.push(event.clone());
    for alias in aliases {
        outflow.push(event.under_alias(alias));
    }
}
