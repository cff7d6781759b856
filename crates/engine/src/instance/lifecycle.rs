//! The state machine of one conclusion.

use std::sync::Arc;
use std::time::Duration;

use crate::{Conclusion, Time};

/// Where a conclusion is in its life. The state changes only in `transition`.
///
/// ```text
///             Holds               Raise
/// Inactive ----------> Pending ----------> Raised
///    ^                    |                  |
///    +---- DoesNotHold ---+------------------+
/// ```
///
/// `Adopt` moves a conclusion forward to the state that it had elsewhere, and never back.
#[derive(Debug, Default, PartialEq)]
pub(super) enum ConclusionState {
    /// No step has found that the conclusion holds. The engine reports and saves nothing of it,
    /// and forgets it if it is still inactive at the end of a step.
    #[default]
    Inactive,
    /// The conclusion has held without a break since this time. The engine keeps a timer for the
    /// rule's `for`, and saves and hands over the time, but users and other rules see nothing.
    /// Without a `for`, the conclusion leaves this state in the step in which it entered it.
    Pending(Time),
    /// A `raised` event has been sent, here or on another node. The engine shows the conclusion to
    /// other rules, and keeps it unchanged so that the `cleared` event can repeat it.
    Raised(Arc<Conclusion>),
}

/// Something that happens to a conclusion.
pub(super) enum Trigger {
    /// At the end of a step, the rule's body has a solution for the conclusion.
    Holds { now: Time, hold_for: Duration },
    /// At the end of a step, the rule's body has no solution for the conclusion.
    DoesNotHold,
    /// The rule's `for` has elapsed, and the tracker has built this conclusion for the event.
    Raise(Arc<Conclusion>),
    /// The conclusion was pending or raised on another node, under an earlier version of the rule,
    /// or before a restart.
    Adopt(Arc<Conclusion>),
}

/// What the tracker must do after a transition.
#[derive(Debug, PartialEq)]
pub(super) enum Effect {
    /// Start the `for` timer from this time, and answer with `Trigger::Raise` when it fires.
    StartTimer(Time),
    /// Cancel the `for` timer that started at this time.
    CancelTimer(Time),
    /// Answer with `Trigger::Raise` in this step.
    RaiseNow,
    /// Send a `cleared` event for this conclusion.
    Clear(Arc<Conclusion>),
}

impl ConclusionState {
    pub fn transition(&mut self, trigger: Trigger) -> Option<Effect> {
        use ConclusionState::{Inactive, Pending, Raised};
        use Effect::{CancelTimer, Clear, RaiseNow, StartTimer};
        use Trigger::{Adopt, DoesNotHold, Holds, Raise};

        let (next, effect) = match (std::mem::take(self), trigger) {
            (Inactive, Holds { now, hold_for }) if hold_for.is_zero() => {
                (Pending(now), Some(RaiseNow))
            }
            (Inactive, Holds { now, .. }) => (Pending(now), Some(StartTimer(now))),
            (Inactive, Adopt(other)) if other.is_raised => (Raised(other), None),
            (Inactive, Adopt(other)) => (Pending(other.since), Some(StartTimer(other.since))),
            (Inactive, DoesNotHold | Raise(_)) => (Inactive, None),

            (Pending(since), DoesNotHold) => (Inactive, Some(CancelTimer(since))),
            (Pending(_), Raise(conclusion)) => (Raised(conclusion), None),
            (Pending(since), Adopt(other)) if other.is_raised => {
                (Raised(other), Some(CancelTimer(since)))
            }
            (Pending(since), Holds { .. } | Adopt(_)) => (Pending(since), None),

            (Raised(conclusion), DoesNotHold) => (Inactive, Some(Clear(conclusion))),
            (Raised(conclusion), Holds { .. } | Raise(_) | Adopt(_)) => (Raised(conclusion), None),
        };
        *self = next;
        effect
    }

    /// Returns the conclusion if users and other rules see it as raised.
    pub fn raised(&self) -> Option<&Arc<Conclusion>> {
        match self {
            ConclusionState::Inactive | ConclusionState::Pending(_) => None,
            ConclusionState::Raised(conclusion) => Some(conclusion),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ConclusionState::{Inactive, Pending, Raised};
    use super::Effect::{CancelTimer, Clear, RaiseNow, StartTimer};
    use super::Trigger::{Adopt, DoesNotHold, Raise};
    use super::*;
    use crate::ConclusionKey;

    fn at(seconds: i64) -> Time {
        Time::from_seconds(seconds)
    }

    fn holds(now_seconds: i64, for_seconds: u64) -> Trigger {
        Trigger::Holds {
            now: at(now_seconds),
            hold_for: Duration::from_secs(for_seconds),
        }
    }

    fn conclusion(since_seconds: i64, is_raised: bool) -> Arc<Conclusion> {
        Arc::new(Conclusion {
            key: ConclusionKey(1),
            rule: "r".into(),
            version: 1,
            node: "n".into(),
            since: at(since_seconds),
            is_raised,
            annotations: None,
            status: None,
            values: Vec::new(),
            triples: Vec::new(),
        })
    }

    fn raised(since_seconds: i64) -> Arc<Conclusion> {
        conclusion(since_seconds, true)
    }

    fn pending(since_seconds: i64) -> Arc<Conclusion> {
        conclusion(since_seconds, false)
    }

    #[track_caller]
    fn check(
        mut state: ConclusionState,
        trigger: Trigger,
        next: ConclusionState,
        effect: Option<Effect>,
    ) {
        assert_eq!(state.transition(trigger), effect);
        assert_eq!(state, next);
    }

    #[test]
    fn without_a_for_a_conclusion_is_raised_in_the_same_step() {
        check(Inactive, holds(1, 0), Pending(at(1)), Some(RaiseNow));
        check(Pending(at(1)), Raise(raised(1)), Raised(raised(1)), None);
    }

    #[test]
    fn a_for_runs_from_the_first_step_in_which_the_conclusion_holds() {
        check(
            Inactive,
            holds(1, 5),
            Pending(at(1)),
            Some(StartTimer(at(1))),
        );
        check(Pending(at(1)), holds(3, 5), Pending(at(1)), None);
        check(Pending(at(1)), Raise(raised(6)), Raised(raised(6)), None);
    }

    #[test]
    fn only_a_raised_conclusion_is_cleared() {
        check(Inactive, DoesNotHold, Inactive, None);
        check(
            Pending(at(1)),
            DoesNotHold,
            Inactive,
            Some(CancelTimer(at(1))),
        );
        check(
            Raised(raised(1)),
            DoesNotHold,
            Inactive,
            Some(Clear(raised(1))),
        );
    }

    #[test]
    fn only_a_pending_conclusion_is_raised() {
        check(Inactive, Raise(raised(2)), Inactive, None);
        check(Raised(raised(1)), Raise(raised(2)), Raised(raised(1)), None);
        check(Raised(raised(1)), holds(2, 0), Raised(raised(1)), None);
    }

    #[test]
    fn adoption_moves_a_conclusion_forward_without_an_event() {
        check(
            Inactive,
            Adopt(pending(1)),
            Pending(at(1)),
            Some(StartTimer(at(1))),
        );
        check(Inactive, Adopt(raised(1)), Raised(raised(1)), None);
        check(
            Pending(at(2)),
            Adopt(raised(1)),
            Raised(raised(1)),
            Some(CancelTimer(at(2))),
        );
    }

    #[test]
    fn adoption_keeps_a_state_that_is_at_least_as_advanced() {
        check(Pending(at(2)), Adopt(pending(1)), Pending(at(2)), None);
        check(
            Raised(raised(2)),
            Adopt(pending(1)),
            Raised(raised(2)),
            None,
        );
        check(Raised(raised(2)), Adopt(raised(1)), Raised(raised(2)), None);
    }
}
