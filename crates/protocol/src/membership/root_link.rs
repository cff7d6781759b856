//! The link that goes straight to the root, past the nodes in between.

use leafward_engine::{Engine, Time};

use super::supply::Supply;
use crate::link::Uplink;
use crate::{Step, TraceContext};

/// Carries `viaRoot` events, and the readings of rules that are both `central` and `viaRoot` (the
/// EDR paper's CDR). A child of the root has no use for it.
///
/// A step fills `outgoing`, calls `open_session`, and then `send`.
#[derive(Default)]
pub(crate) struct RootLink {
    link: Uplink,
    /// What the current step has for the root.
    outgoing: Step,
    /// A rule here delivers through the root, or the root has asked for readings from here.
    is_needed: bool,
    /// The serial number of an event batch, and a deadline. Until that batch has reached the root,
    /// no group leaves this node, or events from the group's next node could overtake the batch.
    barrier: Option<(u64, Time)>,
}

impl RootLink {
    pub fn new(incarnation: u64) -> Self {
        RootLink {
            link: Uplink::new(incarnation),
            ..RootLink::default()
        }
    }

    pub fn link(&self) -> &Uplink {
        &self.link
    }

    pub fn link_mut(&mut self) -> &mut Uplink {
        &mut self.link
    }

    pub fn outgoing(&mut self) -> &mut Step {
        &mut self.outgoing
    }

    pub fn set_needed(&mut self, is_needed: bool) {
        self.is_needed = is_needed;
    }

    pub fn wants_connection(&self) -> bool {
        self.is_needed || !self.link.is_drained()
    }

    /// Blocks moves until the events made so far, this step's included, are acknowledged.
    pub fn set_barrier(&mut self, deadline: Time) {
        let coming_count = u64::from(!self.outgoing.events.is_empty());
        self.barrier = Some((self.link.events().last_serial() + coming_count, deadline));
    }

    /// Removes the barrier if its events have arrived or its time is up. Returns whether it did.
    pub fn lift_barrier(&mut self, now: Time) -> bool {
        let events = self.link.events();
        self.barrier
            .take_if(|(serial, deadline)| events.has_passed(*serial) || *deadline <= now)
            .is_some()
    }

    /// Whether a barrier that cannot be lifted yet keeps groups from leaving.
    pub fn blocks_moves(&mut self, now: Time) -> bool {
        !self.lift_barrier(now) && self.barrier.is_some()
    }

    pub fn deadline_mut(&mut self) -> Option<&mut Time> {
        self.barrier.as_mut().map(|(_, deadline)| deadline)
    }

    /// Starts a new session, if one is due, with the kept readings of the sensors that use this link.
    pub fn open_session(&mut self, supply: &Supply, engine: &Engine, now: Time) {
        if self.link.is_synced() {
            return;
        }
        // The kept readings include this step's.
        self.link.skip_readings(self.outgoing.readings.len());
        self.outgoing.readings.clear();
        if self.link.is_open() {
            self.link.set_synced();
            self.link.resume_readings();
            for demand in supply.supplied().filter(|demand| demand.uses_root_link) {
                let missed = self.link.missed_withdrawals().take(&demand.sensor);
                self.outgoing.withdrawn_sensors.extend(missed);
                let readings = engine.kept_readings(&demand.sensor, demand.history, now);
                self.outgoing.readings.extend(readings);
            }
        }
    }

    pub fn send(&mut self, trace: Option<TraceContext>) {
        if !self.outgoing.is_empty() {
            self.link.send_step(&mut self.outgoing, trace);
        }
    }
}
