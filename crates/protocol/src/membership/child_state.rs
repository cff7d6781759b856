//! The two state machines that a parent keeps for each child, with all of their transitions.

use leafward_engine::Time;

use crate::SavedChild;

/// The state of the link to a child. Each state's comment says how the parent treats the child.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum LinkState {
    /// The child is not connected, and has no synced session: it is new, or this node has
    /// restarted. The parent holds placement back for it until the deadline.
    Awaited { deadline: Time },
    /// The child is connected, and its `Sync` has not arrived. The parent takes its stored events
    /// as history, sends it no requests, and holds placement back for a limited time.
    Syncing,
    /// The `Sync` has missed its deadline, because the link is too slow for the stored events before
    /// it. The parent goes on taking those, and otherwise treats the child as timed out.
    Overdue,
    /// The child is connected and synced. The parent sends it requests, and uses its inputs.
    Active,
    /// The connection broke, but the session can resume. Until the deadline the parent goes on
    /// using the child's inputs, and queues requests for it.
    Interrupted { deadline: Time },
    /// The child is unreachable, and a node has failed over from its subtree. Placement goes on
    /// without it. Its other inputs count until the deadline.
    Lost { deadline: Time },
    /// The deadline has passed. The child's inputs are withdrawn and placement goes on without it,
    /// but it keeps its groups.
    TimedOut,
    /// The topology does not list the child, or it has linked to another node. The parent remembers
    /// it only until its groups and conclusions are taken back.
    #[default]
    Removed,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum LinkEvent {
    Listed {
        deadline: Time,
    },
    Unlisted,
    Hello {
        is_resumed: bool,
    },
    Sync,
    Disconnected {
        deadline: Time,
    },
    GivenUp {
        deadline: Time,
    },
    /// The parent has dropped what it knew of the child, and ended the session.
    Forgotten {
        deadline: Time,
    },
    DeadlinePassed,
}

impl LinkState {
    pub fn apply(&mut self, event: LinkEvent) {
        use {LinkEvent::*, LinkState::*};
        *self = match (*self, event) {
            (Removed, Listed { deadline }) => Awaited { deadline },
            (Removed, _) | (_, Unlisted) => Removed,
            (Active | Interrupted { .. }, Hello { is_resumed: true }) => Active,
            // A queue that keeps overflowing starts a new session each time.
            (Overdue, Hello { .. }) => Overdue,
            (_, Hello { .. }) => Syncing,
            (Syncing | Overdue, Sync) => Active,
            // The connection broke between the message's arrival and the step that takes it.
            (Awaited { deadline }, Sync) => Interrupted { deadline },
            (Syncing, Disconnected { deadline }) => Awaited { deadline },
            (Overdue, Disconnected { .. }) => TimedOut,
            (Active, Disconnected { deadline }) => Interrupted { deadline },
            (Awaited { deadline } | Interrupted { deadline }, GivenUp { .. })
            | (Active | Syncing, GivenUp { deadline }) => Lost { deadline },
            (Overdue, GivenUp { .. } | Forgotten { .. }) => TimedOut,
            (Active | Syncing | Interrupted { .. }, Forgotten { deadline }) => Awaited { deadline },
            (Awaited { .. } | Interrupted { .. } | Lost { .. }, DeadlinePassed) => TimedOut,
            (Syncing, DeadlinePassed) => Overdue,
            (state, _) => state,
        };
    }

    pub fn deadline_mut(&mut self) -> Option<&mut Time> {
        use LinkState::*;
        match self {
            Awaited { deadline } | Interrupted { deadline } | Lost { deadline } => Some(deadline),
            _ => None,
        }
    }
}

/// A child's part in a move of groups: which answer the parent awaits, and whether it trusts the
/// child on groups that it has taken away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Handover {
    /// No request is outstanding.
    #[default]
    Idle,
    /// A `Plan` is unanswered. The parent does not start its own groups yet.
    Planning,
    /// A `Recall` is unanswered, or waits for the child's `Sync`. The parent sends no child a plan
    /// until the recalled conclusions are back.
    Recalling,
    /// The parent took groups while the child was unreachable, and moved its own copies of their
    /// conclusions. It treats the child's events for those groups as late.
    Revoked,
    /// As `Revoked`, but the child is back, and has yet to answer a `Recall` of those groups.
    ConfirmingRevocation,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum HandoverEvent {
    Planned,
    Recalled,
    /// Groups were taken from a child that has timed out or was removed.
    TakenUnasked,
    /// The child has answered the last request.
    Answered,
    /// A new session began. An unanswered recall is repeated in it, but a plan is made anew.
    SessionEnded,
    /// The child timed out or was removed, so it will not answer.
    Abandoned,
}

impl Handover {
    pub fn apply(&mut self, event: HandoverEvent) {
        use {Handover::*, HandoverEvent::*};
        *self = match (*self, event) {
            (_, Planned) => Planning,
            (Revoked | ConfirmingRevocation, Recalled) => ConfirmingRevocation,
            (_, Recalled) => Recalling,
            (_, Answered) | (Idle | Planning, SessionEnded | Abandoned) => Idle,
            (_, TakenUnasked | Abandoned) => Revoked,
            (state, SessionEnded) => state,
        };
    }

    /// An unanswered plan is not stored, since a restart ends the session.
    pub fn restored(saved: &SavedChild) -> Self {
        match (saved.has_revoked_groups, saved.owes_conclusions) {
            (false, false) => Self::Idle,
            (false, true) => Self::Recalling,
            (true, false) => Self::Revoked,
            (true, true) => Self::ConfirmingRevocation,
        }
    }

    pub fn has_revoked_groups(self) -> bool {
        matches!(self, Self::Revoked | Self::ConfirmingRevocation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    #[test]
    fn a_link_goes_through_an_outage_and_a_removal() {
        use {LinkEvent::*, LinkState::*};
        let deadline = at(30);
        let mut state = LinkState::default();
        for (event, expected) in [
            (Hello { is_resumed: false }, Removed),
            (Listed { deadline }, Awaited { deadline }),
            (Listed { deadline: at(99) }, Awaited { deadline }),
            (Hello { is_resumed: false }, Syncing),
            (Disconnected { deadline }, Awaited { deadline }),
            (Sync, Interrupted { deadline }),
            (Hello { is_resumed: true }, Active),
            (Hello { is_resumed: false }, Syncing),
            (Sync, Active),
            (Disconnected { deadline }, Interrupted { deadline }),
            (Disconnected { deadline: at(99) }, Interrupted { deadline }),
            (DeadlinePassed, TimedOut),
            (Listed { deadline }, TimedOut),
            (Hello { is_resumed: false }, Syncing),
            (DeadlinePassed, Overdue),
            (Disconnected { deadline }, TimedOut),
            (Hello { is_resumed: false }, Syncing),
            (DeadlinePassed, Overdue),
            (Hello { is_resumed: false }, Overdue),
            (Sync, Active),
            (GivenUp { deadline }, Lost { deadline }),
            (GivenUp { deadline: at(99) }, Lost { deadline }),
            (Hello { is_resumed: false }, Syncing),
            (Forgotten { deadline }, Awaited { deadline }),
            (GivenUp { deadline: at(99) }, Lost { deadline }),
            (DeadlinePassed, TimedOut),
            (Unlisted, Removed),
        ] {
            state.apply(event);
            assert_eq!(state, expected, "after {event:?}");
        }
    }

    #[test]
    fn a_recall_outlasts_its_session_and_a_plan_does_not() {
        use {Handover::*, HandoverEvent::*};
        let mut state = Handover::default();
        for (event, expected) in [
            (Planned, Planning),
            (SessionEnded, Idle),
            (Recalled, Recalling),
            (SessionEnded, Recalling),
            (Abandoned, Revoked),
            (SessionEnded, Revoked),
            (Recalled, ConfirmingRevocation),
            (Answered, Idle),
            (Abandoned, Idle),
            (TakenUnasked, Revoked),
        ] {
            state.apply(event);
            assert_eq!(state, expected, "after {event:?}");
        }
    }
}
