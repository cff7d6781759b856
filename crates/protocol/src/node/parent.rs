//! What comes from the parent, and what it is told.

use std::sync::Arc;

use leafward_engine::Time;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Input, Node};
use crate::edr::{Inferred, Statements};
use crate::link::{Progress, Uplink};
use crate::survey::Survey;
use crate::{
    Announcement, Demand, Down, DownFrame, LinkError, NodeReport, Step, TraceContext, Up, UpFrame,
};

/// With this many events waiting for the disk, the node asks for a pause in its input.
const CONGESTION_HELD_EVENTS: usize = 16_384;

pub(super) struct Parent {
    pub link: Uplink,
    /// The readings that it has asked for. They are kept for it between sessions too.
    pub demand: Vec<Demand>,
    /// The part of that which is being sent.
    pub supplied: FxHashMap<Arc<str>, Demand>,
    /// Of those, the sensors whose kept readings it must be sent again. New ones go on flowing meanwhile.
    pub asked_anew: FxHashSet<Arc<str>>,
    /// What it says of itself.
    pub said: Statements,
    /// What it was told of this node in this session.
    told: Option<Statements>,
    announced: Option<Announcement>,
    reported: Vec<NodeReport>,
    last_order: u64,
    is_answer_owed: bool,
}

impl Parent {
    pub fn new(incarnation: u64) -> Self {
        Parent {
            link: Uplink::new(incarnation),
            demand: Vec::new(),
            supplied: FxHashMap::default(),
            asked_anew: FxHashSet::default(),
            said: Statements::default(),
            told: None,
            announced: None,
            reported: Vec::new(),
            last_order: 0,
            is_answer_owed: false,
        }
    }

    /// A new parent gets the stored events.
    pub fn replaced(mut self) -> Self {
        self.link.disconnected();
        self.link.end_session();
        self
    }

    /// It has dropped what it no longer asks for, and must be sent that anew even if it asks again
    /// before this node has acted.
    fn take_demand(&mut self, demand: &[Demand]) {
        let still_supplied = |wanted: &Demand| {
            let (sensor, mut supplied) = self.supplied.remove_entry(&wanted.sensor)?;
            supplied.history = supplied.history.min(wanted.history);
            Some((sensor, supplied))
        };
        self.supplied = demand.iter().filter_map(still_supplied).collect();
        self.demand = demand.to_vec();
    }

    fn report(&mut self, nodes: Vec<NodeReport>) {
        let earlier = std::mem::replace(&mut self.reported, nodes);
        if earlier.len() != self.reported.len() {
            return self.link.send(Up::Report(self.reported.clone()));
        }
        let changes: Vec<_> = (0..)
            .zip(&self.reported)
            .zip(&earlier)
            .filter(|((_, node), earlier)| node != earlier)
            .map(|((position, node), _)| (position, node.clone()))
            .collect();
        if !changes.is_empty() {
            self.link.send(Up::ReportChanges(changes));
        }
    }

    /// In this session. Until then, its demand may be outdated.
    pub fn has_given_orders(&self) -> bool {
        self.link.is_synced && self.last_order > 0
    }
}

impl Node {
    pub fn handle_parent_connected(&mut self) {
        self.parent
            .iter_mut()
            .for_each(|parent| parent.link.connected());
    }

    pub fn handle_parent_disconnected(&mut self) {
        self.parent
            .iter_mut()
            .for_each(|parent| parent.link.disconnected());
    }

    pub fn handle_from_parent(&mut self, frame: DownFrame) -> Result<(), LinkError> {
        self.must_reconcile |= matches!(frame, DownFrame::Welcome { .. });
        let message = self
            .parent
            .as_mut()
            .ok_or(LinkError::NoParent)?
            .link
            .handle(frame)?;
        self.note_acknowledgements();
        self.inbox.extend(message.map(Input::FromParent));
        Ok(())
    }

    pub fn poll_to_parent(&mut self) -> Option<UpFrame> {
        let is_safe = self.is_safe();
        let link = &mut self.parent.as_mut()?.link;
        if is_safe {
            link.advance(Progress::Safe);
        }
        link.poll(&self.config.name)
    }

    /// Whether the parent has acknowledged all that this node has queued for it.
    pub fn is_drained(&self) -> bool {
        self.parent
            .as_ref()
            .is_none_or(|parent| parent.link.is_drained() && self.express.link.is_drained())
    }

    /// Whether input should pause until the parent, or the disk, has caught up. A cut never causes it.
    pub fn is_congested(&self) -> bool {
        self.events.held().len() >= CONGESTION_HELD_EVENTS
            || self.parent.as_ref().is_some_and(|parent| {
                parent.link.is_congested() || self.express.link.is_congested()
            })
    }

    pub(super) fn take_from_parent(&mut self, message: &Down, now: Time) {
        let Some(parent) = &mut self.parent else {
            return;
        };
        self.must_reconcile = true;
        parent.is_answer_owed = true;
        match message {
            Down::Recall { order, shares } => {
                parent.last_order = *order;
                self.take_recall(shares, now);
            }
            Down::Plan(plan) => {
                parent.last_order = plan.order;
                if let Some(demand) = &plan.demand {
                    parent.take_demand(demand);
                    // No node on the way keeps express readings, so the one that has them is asked anew.
                    for express in demand.iter().filter(|demand| demand.is_express) {
                        parent.asked_anew.insert(express.sensor.clone());
                        let child = self
                            .agreement
                            .child_with(&express.sensor)
                            .and_then(|child| self.children.get_mut(child));
                        child.into_iter().for_each(|child| child.repeat_demand());
                    }
                }
                if let Some(update) = &plan.description {
                    parent.said.apply(update);
                }
                self.take_plan(plan);
            }
        }
    }

    pub(super) fn send_step(&mut self, cause: Option<TraceContext>) {
        if self.outgoing.is_empty() {
            return;
        }
        match &mut self.parent {
            Some(parent) => parent.link.send_step(&mut self.outgoing, cause),
            None => self.outgoing = Step::default(),
        }
    }

    /// State is sent only over an open link, so a cut queues none of it.
    pub(super) fn tell_parent(&mut self) {
        let Some(mut parent) = self.parent.take() else {
            return;
        };
        if parent.link.is_open() && (parent.link.is_synced || self.agreement.may_announce()) {
            self.send_state(&mut parent);
        }
        self.parent = Some(parent);
    }

    fn send_state(&mut self, parent: &mut Parent) {
        if !parent.link.is_synced {
            parent.link.is_synced = true;
            parent.supplied.clear();
            (parent.told, parent.last_order) = (None, 0);
            self.placement.take_back_handed();
            (parent.announced, parent.reported, parent.is_answer_owed) = (None, Vec::new(), false);
            let raised = self.raised_conclusions();
            parent.link.send(Up::Sync {
                assignments: self.holdings_to_state(),
                raised,
            });
            let below = self.children.values().flat_map(|child| &child.raised);
            let cut_off = below
                .filter(|(_, raised)| !raised.counts)
                .map(|(key, _)| *key);
            let unconsumed = self
                .engine
                .raised()
                .filter(|own| self.placement.is_unconsumed(&own.rule));
            let withdrawn_conclusions: Vec<_> =
                cut_off.chain(unconsumed.map(|own| own.key)).collect();
            if !withdrawn_conclusions.is_empty() {
                parent.link.send(Up::Step(Step {
                    withdrawn_conclusions,
                    ..Step::default()
                }));
            }
        }
        // Before the announcement, which is what the parent waits for.
        let statements = self
            .neighbourhood()
            .for_parent(self.placement.inferred().unwrap_or(&Inferred::default()));
        if let Some(update) = statements.update_from(parent.told.as_ref()) {
            parent.link.send(Up::Describe(update));
            parent.told = Some(statements);
        }
        if let Some(Survey { announcement, .. }) = &self.agreement.survey
            && parent.announced.as_ref() != Some(announcement)
        {
            parent.announced = Some(announcement.clone());
            parent.link.send(Up::Announce(announcement.clone()));
        }
        let nodes = self.node_reports(Some(parent));
        parent.report(nodes);
        if self.placement.has_obeyed {
            let released = self.placement.take_uncovered();
            if std::mem::take(&mut parent.is_answer_owed) || !released.is_empty() {
                parent.link.send(Up::Done {
                    order: parent.last_order,
                    released,
                });
            }
        }
    }
}
