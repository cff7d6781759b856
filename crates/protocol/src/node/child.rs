//! What a node knows of one child's subtree, and what it has asked of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Assignment, Conclusion, ConclusionKey, Time};
use rustc_hash::FxHashMap;

use crate::edr::Statements;
use crate::holdings::Holdings;
use crate::link::Downlink;
use crate::{Announcement, Demand, Down, NodeReport, Plan, SavedChild, Share};

/// Conclusions on their way from one node to another.
pub(super) type InTransit = BTreeMap<ConclusionKey, Arc<Conclusion>>;

pub(super) struct Raised {
    pub conclusion: Arc<Conclusion>,
    /// False while a link between here and its node has timed out.
    pub counts: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Presence {
    /// Connected, or not yet timed out.
    #[default]
    Expected,
    TimedOut,
    /// No longer a child. It is remembered until its groups are taken back.
    Removed,
}

#[derive(Default)]
pub(super) struct Child {
    pub name: Arc<str>,
    pub link: Downlink,
    pub presence: Presence,
    /// When it times out, while it is not connected.
    pub deadline: Option<Time>,
    /// Its `Sync` has come in this session.
    pub is_synced: bool,
    pub announcement: Option<Announcement>,
    /// What it says of itself.
    pub said: Statements,
    /// What it was told of this node in this session.
    told: Option<Statements>,
    pub report: Vec<NodeReport>,
    pub held: Holdings,
    /// What is raised in the subtree, from its events. It stands in for the subtree's own memory
    /// when that is out of reach or lost in a restart.
    pub raised: FxHashMap<ConclusionKey, Raised>,
    /// Groups were taken while it could not be told, so its word on any outside `held` is void.
    pub is_overruled: bool,
    /// The revision and the demand of the last plan, unless it must be sent another anyway.
    planned: Option<(u64, Vec<Demand>)>,
    /// It has had every assignment in `held` in this session.
    knows_assignments: bool,
    last_order: u64,
    awaited: Option<Awaited>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Recall,
    Plan,
}

impl Child {
    pub fn named(name: &Arc<str>) -> Self {
        Child {
            name: name.clone(),
            ..Child::default()
        }
    }

    /// Whether orders can be sent, and answers expected.
    pub fn takes_orders(&self) -> bool {
        self.presence == Presence::Expected && self.is_synced
    }

    /// A child holds still on a plan for an outdated revision, so that one is not waited for.
    pub fn takes_plan_for(&self, revision: u64) -> bool {
        let is_outdated = self
            .planned
            .as_ref()
            .is_some_and(|(planned, _)| *planned != revision);
        self.takes_orders() && (!self.is_busy() || is_outdated)
    }

    /// What it was last asked for in this session.
    pub fn demand(&self) -> &[Demand] {
        self.planned.as_ref().map_or(&[], |(_, demand)| demand)
    }

    pub fn repeat_demand(&mut self) {
        self.planned
            .iter_mut()
            .for_each(|(_, demand)| demand.clear());
    }

    /// One that is between sessions has readings to send before this node may rely on them.
    pub fn is_busy(&self) -> bool {
        self.awaited.is_some() || (self.presence == Presence::Expected && !self.is_synced)
    }

    pub fn owes_conclusions(&self) -> bool {
        self.awaited == Some(Awaited::Recall)
    }

    pub fn answered(&mut self, order: u64, in_transit: &mut InTransit) {
        if order == self.last_order && self.is_synced {
            // Its word on groups that were recalled meanwhile was void too, so this node's copies go on.
            if self.is_overruled {
                self.overrule(in_transit);
            }
            self.awaited = None;
            self.is_overruled = false;
        }
    }

    /// After this, nothing that was under way will be answered. A recall is repeated after the next `Sync`.
    pub fn end_session(&mut self) {
        self.awaited.take_if(|awaited| *awaited == Awaited::Plan);
        (self.is_synced, self.knows_assignments) = (false, false);
        (self.planned, self.told) = (None, None);
    }

    /// It has timed out, or was removed.
    pub fn give_up(&mut self, in_transit: &mut InTransit) {
        if self.owes_conclusions() {
            self.overrule(in_transit);
        }
        self.awaited = None;
        self.link.end_session();
        self.end_session();
    }

    pub fn restore(&mut self, standing: &SavedChild) {
        if standing.has_timed_out {
            (self.presence, self.deadline) = (Presence::TimedOut, None);
        }
        self.is_overruled = standing.is_overruled;
        self.awaited = standing.owes_conclusions.then_some(Awaited::Recall);
        self.announcement.clone_from(&standing.announcement);
        self.said.apply(&standing.said);
    }

    fn overrule(&mut self, in_transit: &mut InTransit) {
        self.is_overruled = true;
        let taken = self
            .raised
            .extract_if(|_, raised| !self.held.covers(&raised.conclusion));
        in_transit.extend(taken.map(|(key, raised)| (key, raised.conclusion)));
    }

    /// Takes back those of `shares` that it holds.
    pub fn recall(&mut self, shares: &[Share], in_transit: &mut InTransit) {
        let shares = self.held.remove(shares);
        if shares.is_empty() {
            return;
        }
        if self.takes_orders() {
            self.send_recall(shares);
        } else if self.presence == Presence::Expected {
            self.awaited = Some(Awaited::Recall);
        } else {
            self.overrule(in_transit);
        }
    }

    pub fn send_recall(&mut self, shares: Vec<Share>) {
        self.last_order += 1;
        (self.planned, self.awaited) = (None, Some(Awaited::Recall));
        self.link.send(Down::Recall {
            order: self.last_order,
            shares,
        });
    }

    /// Sends a plan, unless it would change nothing.
    pub fn plan(
        &mut self,
        revision: u64,
        target: &Holdings,
        demand: Vec<Demand>,
        carried: Vec<Arc<Conclusion>>,
        statements: Statements,
    ) {
        let is_news = |assignment: &&_| {
            !self.knows_assignments
                || self.held.get(Assignment::name(assignment)) != Some(assignment)
        };
        let assignments: Vec<_> = target.iter().filter(is_news).cloned().collect();
        let has_demand = self
            .planned
            .as_ref()
            .is_some_and(|(_, sent)| *sent == demand);
        let has_revision = self
            .planned
            .as_ref()
            .is_some_and(|(sent, _)| *sent == revision);
        let description = statements.update_from(self.told.as_ref());
        if assignments.is_empty()
            && carried.is_empty()
            && has_demand
            && has_revision
            && description.is_none()
        {
            return;
        }
        assignments
            .iter()
            .for_each(|assignment| self.held.insert(assignment.clone()));
        for conclusion in carried.iter().filter(|conclusion| conclusion.is_raised) {
            self.raised.entry(conclusion.key).or_insert(Raised {
                conclusion: conclusion.clone(),
                counts: true,
            });
        }
        self.last_order += 1;
        let changed_demand = (!has_demand).then(|| demand.clone());
        self.link.send(Down::Plan(Plan {
            order: self.last_order,
            revision,
            assignments,
            carried,
            demand: changed_demand,
            description,
        }));
        (self.planned, self.awaited) = (Some((revision, demand)), Some(Awaited::Plan));
        (self.knows_assignments, self.told) = (true, Some(statements));
    }
}
