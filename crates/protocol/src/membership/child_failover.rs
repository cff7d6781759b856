//! What a parent keeps of one child for the sake of failover.

use std::sync::Arc;
use std::time::Duration;

use leafward_engine::Time;

use crate::{Attachment, Roster};

/// None of it is stored, since a restart ends the session and begins any grace anew.
#[derive(Default)]
pub(super) struct ChildFailover {
    /// The connection is open, but the driver has heard nothing on it for a while.
    pub is_silent: bool,
    /// The attachments that the child was last sent. `None` if its `Hello` had no failover.
    told: Option<Vec<Attachment>>,
    /// Until a new session's announcement has come, the parent does not know who is below the child.
    awaits_announcement: bool,
    /// The link epoch in which the roster had the child elsewhere, when its `Hello` came.
    arrived_in: Option<u64>,
    /// The child was told in this session that this node does not reach the root.
    knows_of_break: bool,
    departure_count: usize,
    /// Until then, other nodes may still come from the child's subtree.
    grace_ends: Option<Time>,
    /// The child's groups are taken over then, unless it has reconnected.
    pub takeover_at: Option<Time>,
}

impl ChildFailover {
    pub fn is_on(&self) -> bool {
        self.told.is_some()
    }

    pub fn greet(
        &mut self,
        name: &Arc<str>,
        told: Option<Vec<Attachment>>,
        is_resumed: bool,
        roster: &Roster,
    ) {
        (self.is_silent, self.told) = (false, told);
        if !is_resumed {
            (self.awaits_announcement, self.knows_of_break) = (self.is_on(), false);
            self.arrived_in = roster
                .is_elsewhere(name)
                .then(|| roster.link_epoch_of(name));
        }
    }

    pub fn awaits_announcement(&self) -> bool {
        self.awaits_announcement
    }

    /// Returns whether the announcement completes an arrival.
    pub fn take_announcement(&mut self) -> bool {
        self.awaits_announcement = false;
        // The child ignores what it is told of a node that its own topology does not yet have.
        self.told.iter_mut().for_each(Vec::clear);
        self.arrived_in.take().is_some()
    }

    /// An arrival is off if the child has linked to yet another node since its `Hello`.
    pub fn is_arriving(&self, name: &str, roster: &Roster) -> bool {
        roster.has(name) && self.arrived_in == Some(roster.link_epoch_of(name))
    }

    /// Returns the attachments to send the child, unless it has been sent them.
    pub fn untold_news(
        &mut self,
        name: &Arc<str>,
        announced: &[Attachment],
        roster: &Roster,
    ) -> Option<Vec<Attachment>> {
        let (told, news) = (self.told.as_mut()?, roster.news_for(name, announced));
        let told_set = rustc_hash::FxHashSet::from_iter(told.iter());
        if news.iter().all(|one| told_set.contains(one)) {
            return None;
        }
        told.clone_from(&news);
        Some(news)
    }

    /// Returns whether the child must be told of this node's reach.
    pub fn is_reach_news(&mut self, reaches_root: bool) -> bool {
        self.is_on() && std::mem::replace(&mut self.knows_of_break, !reaches_root) == reaches_root
    }

    pub fn note_departures(&mut self, count: usize, grace: Option<Duration>, now: Time) {
        let has_grown = std::mem::replace(&mut self.departure_count, count) < count;
        let running = self.grace_ends.filter(|end| now < *end);
        self.grace_ends = grace.and_then(|grace| running.or(has_grown.then(|| now + grace)));
    }

    pub fn is_in_grace(&self) -> bool {
        self.grace_ends.is_some()
    }

    pub fn deadlines_mut(&mut self) -> impl Iterator<Item = &mut Time> {
        self.grace_ends.iter_mut().chain(&mut self.takeover_at)
    }
}
