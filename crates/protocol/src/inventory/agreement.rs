//! Waiting for an edit of the topology to reach a node's neighbours.

use std::time::Duration;

use leafward_engine::Time;

/// An edit reaches the nodes one by one, and meanwhile a sensor that is being moved can seem to be
/// gone. So a node neither announces sensors nor moves rules until its neighbours are on its own
/// revision, or until it has waited for the link timeout.
#[derive(Default)]
pub(crate) struct Agreement {
    children_agree: bool,
    parent_agrees: bool,
    /// When the node stops waiting out the current disagreement.
    wait_ends: Option<Time>,
    is_overdue: bool,
}

impl Agreement {
    pub(super) fn update(&mut self, children: bool, parent: bool, timeout: Duration, now: Time) {
        (self.children_agree, self.parent_agrees) = (children, parent);
        self.wait_ends = (!children || !parent).then(|| self.wait_ends.unwrap_or(now + timeout));
        self.is_overdue = self.wait_ends.is_some_and(|end| end <= now);
    }

    /// Gives the next disagreement the full timeout, as a new edit deserves.
    pub(super) fn restart_wait(&mut self) {
        self.wait_ends = None;
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.wait_ends.filter(|_| !self.is_overdue)
    }

    pub(super) fn deadline_mut(&mut self) -> Option<&mut Time> {
        self.wait_ends.as_mut()
    }

    pub fn may_announce(&self) -> bool {
        self.children_agree || self.is_overdue
    }

    pub fn may_place(&self) -> bool {
        (self.children_agree && self.parent_agrees) || self.is_overdue
    }
}
