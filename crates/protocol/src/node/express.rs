//! Messages that skip the nodes in between: `viaRoot` events, and the readings of CDR.

use std::borrow::Cow;
use std::sync::Arc;

use leafward_engine::{Delivery, Event, Reading, Time};
use rustc_hash::FxHashSet;

use super::{Child, Node};
use crate::link::{Progress, Uplink, parcel_in};
use crate::{DownFrame, LinkError, Record, Route, Step, TraceContext, Up, UpFrame};

/// The most nodes whose sessions a root remembers.
const DESCENDANTS_MAX: usize = 100_000;

pub(super) struct Express {
    pub link: Uplink,
    /// What the present step has for the root.
    pub outgoing: Step,
    /// A rule here delivers through the root, or the root has asked for readings from here.
    pub is_needed: bool,
    pub fence: Option<Fence>,
}

/// Groups that leave wait for their events to reach the root, lest their next node's overtake them.
pub(super) struct Fence {
    last_serial: u64,
    pub deadline: Time,
}

impl Express {
    pub fn new(incarnation: u64) -> Self {
        Express {
            link: Uplink::new(incarnation),
            outgoing: Step::default(),
            is_needed: false,
            fence: None,
        }
    }

    /// For the events made so far, this step's included.
    pub fn raise_fence(&mut self, deadline: Time) {
        let coming_count = u64::from(!self.outgoing.events.is_empty());
        let last_serial = self.link.parcels.last_serial() + coming_count;
        self.fence = Some(Fence {
            last_serial,
            deadline,
        });
    }

    pub fn is_fenced(&mut self, now: Time) -> bool {
        let parcels = &self.link.parcels;
        self.fence.take_if(|fence| {
            let is_passed = fence.last_serial <= parcels.last_serial()
                && !parcels.has_any_up_to(fence.last_serial);
            is_passed || fence.deadline <= now
        });
        self.fence.is_some()
    }

    pub fn fence_deadline(&self) -> Option<Time> {
        self.fence.as_ref().map(|fence| fence.deadline)
    }
}

impl Node {
    /// A child of the root has no nodes in between.
    pub(super) fn is_far_from_root(&self) -> bool {
        self.config
            .parent
            .as_ref()
            .is_some_and(|parent| *parent != self.config.root)
    }

    /// Whether to keep a connection to the root.
    pub fn wants_root_link(&self) -> bool {
        self.parent.is_some() && (self.express.is_needed || !self.express.link.is_drained())
    }

    pub fn handle_root_connected(&mut self) {
        self.express.link.connected();
    }

    pub fn handle_root_disconnected(&mut self) {
        self.express.link.disconnected();
    }

    pub fn handle_from_root(&mut self, frame: DownFrame) -> Result<(), LinkError> {
        let order = self.express.link.handle(frame)?;
        self.note_acknowledgements();
        self.must_reconcile |=
            self.express.fence.is_some() && !self.express.is_fenced(self.stepped_at);
        match order {
            Some(_) => Err(LinkError::OutOfStep("orders come from the parent alone")),
            None => Ok(()),
        }
    }

    pub fn poll_to_root(&mut self) -> Option<UpFrame> {
        if self.is_safe() {
            self.express.link.advance(Progress::Safe);
        }
        self.express.link.poll(&self.config.name)
    }

    /// On the root. A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_descendant(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        let unknown = || LinkError::UnknownChild {
            node: self.config.name.clone(),
            child: name.chars().take(100).collect(),
        };
        if self.parent.is_some()
            || (self.descendants.len() >= DESCENDANTS_MAX && !self.descendants.contains_key(name))
        {
            return Err(unknown());
        }
        if let UpFrame::Hello {
            session, received, ..
        } = frame
        {
            self.next_session = self.next_session.wrapping_add(1);
            self.descendants.entry(name.into()).or_default().greet(
                session,
                received,
                self.next_session,
            );
        } else if let Some(message) = self
            .descendants
            .get_mut(name)
            .ok_or_else(unknown)?
            .handle(frame)?
        {
            self.receive_from_below(Route::Root, name.into(), message);
        }
        Ok(())
    }

    pub fn handle_descendant_disconnected(&mut self, name: &str) {
        self.descendants
            .get_mut(name)
            .into_iter()
            .for_each(|link| link.disconnected());
    }

    pub fn poll_to_descendant(&mut self, name: &str) -> Option<DownFrame> {
        let is_safe = self.is_safe();
        let link = self.descendants.get_mut(name)?;
        if is_safe {
            link.advance(Progress::Safe);
        }
        link.poll()
    }

    /// The events come here only to be delivered. Their record comes up the tree.
    pub(super) fn take_from_descendant(&mut self, name: &Arc<str>, message: &Up, now: Time) {
        let Up::Step(step) = message else { return };
        self.note_mark(Route::Root, name, step);
        for sensor in &step.withdrawn_sensors {
            self.withdraw_sensor(sensor);
        }
        step.readings
            .iter()
            .for_each(|reading| self.take_reading(Cow::Borrowed(reading), now));
        step.events.iter().for_each(|event| self.deliver(event));
    }

    /// On the root: the latest readings of the express sensors that a child's step withdraws.
    pub(super) fn express_readings_at_stake(&self, child: &str, step: &Step) -> Vec<Reading> {
        if self.parent.is_some() || step.withdrawn_sensors.is_empty() {
            return Vec::new();
        }
        let withdrawn: FxHashSet<_> = step.withdrawn_sensors.iter().collect();
        let asked = self.children.get(child).map_or(&[][..], Child::demand);
        asked
            .iter()
            .filter(|demand| demand.is_express && withdrawn.contains(&demand.sensor))
            .filter_map(|demand| self.latest_reading(&demand.sensor))
            .collect()
    }

    /// They may have overtaken the withdrawal, and so be newer than it.
    pub(super) fn ask_again_if_lost(&mut self, child: &str, at_stake: &[Reading]) {
        let is_lost = |one: &Reading| self.latest_reading(&one.sensor).as_ref() != Some(one);
        if at_stake.iter().any(is_lost)
            && let Some(child) = self.children.get_mut(child)
        {
            child.repeat_demand();
            self.must_reconcile = true;
        }
    }

    pub(super) fn note_mark(&mut self, way: Route, node: &Arc<str>, step: &Step) {
        if step.event_count() > 0 {
            let (node, mark) = (node.clone(), step.mark);
            self.journal.put(Record::LastParcel { way, node, mark });
        }
    }

    /// The root takes `viaRoot` events from its children's records, but not from those of nodes
    /// further down. So a child that is moved away sends its waiting ones straight there.
    pub(super) fn send_waiting_events_express(&mut self) {
        let parcels = self
            .parent
            .iter()
            .flat_map(|parent| parent.link.parcels.iter());
        let events = parcels
            .filter_map(|(_, message)| parcel_in(message))
            .flat_map(|step| &step.events);
        let is_own =
            |event: &&Event| event.delivery == Delivery::ViaRoot && event.node == self.config.name;
        self.express
            .outgoing
            .events
            .extend(events.filter(is_own).cloned());
    }

    pub(super) fn open_express_session(&mut self, now: Time) {
        let express = &mut self.express;
        if !express.link.is_synced {
            // A new session starts from the readings that are kept, which include this step's.
            express.outgoing.readings.clear();
            express.link.is_synced = express.link.is_open();
            let supplied = self
                .parent
                .iter()
                .flat_map(|parent| parent.supplied.values());
            let is_synced = express.link.is_synced;
            for demand in supplied.filter(|demand| demand.is_express && is_synced) {
                let missed = express.link.missed_withdrawals.take(&demand.sensor);
                express.outgoing.withdrawn_sensors.extend(missed);
                let readings = self
                    .engine
                    .kept_readings(&demand.sensor, demand.history, now);
                express.outgoing.readings.extend(readings);
            }
        }
    }

    pub(super) fn send_express(&mut self, cause: Option<TraceContext>) {
        let express = &mut self.express;
        if !express.outgoing.is_empty() {
            express.link.send_step(&mut express.outgoing, cause);
        }
    }
}
