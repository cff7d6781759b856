//! The states through which a node moves groups of rules, with all of their transitions.

/// How far a node has come with the last change of its groups. Each state's comment says what the
/// node does in it. A `revision` is that of the topology for which the groups were planned.
///
/// A move runs `Pending`, `Recalling`, `Planning`, `Settled`. The node works each move out from
/// the start at every reconciliation, so any change may interrupt it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum MoveState {
    /// The node started without records or was superseded, and has had neither a request nor rules
    /// since. It moves nothing, and reports the groups that its children hold as its own.
    #[default]
    Unassigned,
    /// As `Unassigned`, but this is the root, and it has rules that it has yet to analyse.
    Analyzing { revision: u64 },
    /// The last plan is void, after a `Recall` or a change of parent. The node waits for recalled
    /// conclusions to come back from below, and for its events to reach the root.
    Releasing,
    /// The node answers the `Recall` with those conclusions, and waits for a plan. The groups that
    /// it was left keep running.
    Released,
    /// The node has a plan, and waits for its neighbours to agree on the revision.
    Pending { revision: u64 },
    /// The node has recalled the groups that are in the wrong place, and waits for their
    /// conclusions, so that no group runs in two places.
    Recalling { revision: u64 },
    /// The children have their plans. The node waits for their answers, which follow the readings
    /// that it has asked for.
    Planning { revision: u64 },
    /// The node's own groups run, as do those of every reachable child. It answers the plan.
    Settled { revision: u64 },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum MoveEvent {
    /// A `Recall` has come from the parent.
    Recall,
    /// A `Plan` has come from the parent.
    Plan { revision: u64 },
    /// The root has rules to place. They take the place of a plan.
    Rules { revision: u64 },
    /// The root has worked out the groups of its rules.
    Analyzed,
    /// The node has another parent, or is a root without rules.
    PlanLost,
    /// An ancestor has taken the node's groups over, so it starts afresh.
    Superseded,
    /// The move must be worked out again.
    Restart,
    /// What the current state waits for has happened.
    Proceed,
}

impl MoveState {
    pub fn apply(&mut self, event: MoveEvent) {
        use {MoveEvent::*, MoveState::*};
        *self = match (*self, event) {
            (Unassigned | Analyzing { .. }, Rules { revision }) => Analyzing { revision },
            (Unassigned | Analyzing { .. }, PlanLost) | (_, Superseded) => Unassigned,
            (_, Recall | PlanLost) | (Released, Restart) => Releasing,
            (_, Plan { revision } | Rules { revision }) => Pending { revision },
            (Analyzing { revision }, Analyzed) => Pending { revision },
            (Recalling { revision } | Planning { revision } | Settled { revision }, Restart) => {
                Pending { revision }
            }
            (Releasing, Proceed) => Released,
            (Pending { revision }, Proceed) => Recalling { revision },
            (Recalling { revision }, Proceed) => Planning { revision },
            (Planning { revision }, Proceed) => Settled { revision },
            (state, Analyzed | Restart | Proceed) => state,
        };
    }

    /// Progress within a move is not stored, since it depends on the sessions.
    pub fn restored(is_assigned: bool, revision: Option<u64>) -> Self {
        match revision {
            Some(revision) if is_assigned => Self::Pending { revision },
            Some(revision) => Self::Analyzing { revision },
            None if is_assigned => Self::Releasing,
            None => Self::Unassigned,
        }
    }

    pub fn revision(self) -> Option<u64> {
        match self {
            Self::Unassigned | Self::Releasing | Self::Released => None,
            Self::Analyzing { revision }
            | Self::Pending { revision }
            | Self::Recalling { revision }
            | Self::Planning { revision }
            | Self::Settled { revision } => Some(revision),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_move_can_be_interrupted_in_any_state() {
        use {MoveEvent::*, MoveState::*};
        let (revision, mut state) = (7, MoveState::default());
        for (event, expected) in [
            (Proceed, Unassigned),
            (Rules { revision }, Analyzing { revision }),
            (PlanLost, Unassigned),
            (Rules { revision }, Analyzing { revision }),
            (Analyzed, Pending { revision }),
            (Proceed, Recalling { revision }),
            (Restart, Pending { revision }),
            (Proceed, Recalling { revision }),
            (Proceed, Planning { revision }),
            (Proceed, Settled { revision }),
            (Recall, Releasing),
            (Proceed, Released),
            (Restart, Releasing),
            (Plan { revision: 8 }, Pending { revision: 8 }),
            (PlanLost, Releasing),
        ] {
            state.apply(event);
            assert_eq!(state, expected, "after {event:?}");
        }
    }

    #[test]
    fn a_restored_move_keeps_its_revision() {
        for (is_assigned, revision) in [
            (false, None),
            (false, Some(7)),
            (true, None),
            (true, Some(7)),
        ] {
            assert_eq!(
                MoveState::restored(is_assigned, revision).revision(),
                revision
            );
        }
    }
}
