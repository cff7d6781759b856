//! Messages that skip the nodes in between: `viaRoot` events, and the readings of CDR.

use leafward_engine::Time;

use super::{Input, Node};
use crate::link::Uplink;
use crate::{Cause, DownFrame, LinkError, Step, Up, UpFrame};

/// The most nodes whose sessions a root remembers.
const DESCENDANTS_MAX: usize = 100_000;

#[derive(Default)]
pub(super) struct Express {
    pub link: Uplink,
    /// What the present step has for the root.
    pub outgoing: Step,
    /// A rule here delivers through the root, or the root has asked for readings from here.
    pub is_needed: bool,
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
        match self.express.link.handle(frame)? {
            Some(_) => Err(LinkError::OutOfStep("orders come from the parent alone")),
            None => Ok(()),
        }
    }

    pub fn poll_to_root(&mut self) -> Option<UpFrame> {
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
            self.inbox.push(Input::FromDescendant(message));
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
        self.descendants.get_mut(name)?.poll()
    }

    /// The events come here only to be delivered. Their record comes up the tree.
    pub(super) fn take_from_descendant(&mut self, message: &Up, now: Time) {
        let Up::Step(step) = message else { return };

        step.readings
            .iter()
            .for_each(|reading| self.take_reading(reading.clone(), now));
        step.events.iter().for_each(|event| self.deliver(event));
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
            let sent = supplied.filter(|demand| demand.is_express && express.link.is_synced);
            express.outgoing.readings.extend(sent.flat_map(|demand| {
                self.engine
                    .kept_readings(&demand.sensor, demand.history, now)
            }));
        }
    }

    pub(super) fn send_express(&mut self, cause: Option<Cause>) {
        let express = &mut self.express;
        if !express.outgoing.is_empty() {
            express.link.send(Up::Step(Step {
                cause,
                ..std::mem::take(&mut express.outgoing)
            }));
        }
    }
}
