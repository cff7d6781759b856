//! The state machine of one conclusion.

use std::sync::Arc;
use std::time::Duration;

use crate::{Conclusion, Release, Time};

/// Where a conclusion is in its life. The state changes only in `transition`.
///
/// ```text
///             Holds               Raise             Releases
/// Inactive ----------> Pending ----------> Raised ------------> Released
///    ^                    |                  ^                   |   |
///    +------ Lapses ------+                  +-- Holds, Lapses --+   |
///    +----------------------------- Clear ---------------------------+
/// ```
///
/// `Adopt` moves a conclusion forward to the state that it had elsewhere, and never back. Whether a
/// raised or released conclusion is unknown is part of its `Status`, which `Restate` replaces.
#[derive(Debug, Default, PartialEq)]
pub(super) enum ConclusionState {
    /// The conclusion does not hold. The engine reports and saves nothing of it.
    #[default]
    Inactive,
    /// The conclusion has held without a break since this time. The engine keeps a timer for the
    /// rule's `for`, and saves and hands over the time, but users and other rules see nothing.
    /// Without a `for`, the conclusion leaves this state in the step in which it entered it.
    Pending(Time),
    /// A `raised` event has been sent, here or on another node. The engine shows the conclusion to
    /// other rules, and keeps it so that later events can repeat it.
    Raised(Arc<Conclusion>),
    /// The conclusion waits out the rule's `clearAfter`. Users and other rules see it as raised. The
    /// engine keeps a timer, and saves and hands over the release.
    Released(Arc<Conclusion>, Box<Release>),
}

/// Something that happens to a conclusion.
pub(super) enum Trigger {
    /// At the end of a step, the rule's body holds for the conclusion.
    Holds { now: Time, hold_for: Duration },
    /// At the end of a step, the body does not hold, but that does not release a raised conclusion.
    Lapses,
    /// At the end of a step, the body does not hold, and nothing else keeps the conclusion raised.
    Releases {
        release: Release,
        clear_after: Duration,
    },
    /// The rule's `for` has elapsed, and the tracker has built this conclusion for the event.
    Raise(Arc<Conclusion>),
    /// The rule's `clearAfter` has elapsed.
    Clear,
    /// The raised conclusion has another status.
    Restate(Arc<Conclusion>),
    /// The conclusion was pending, raised or released on another node, under an earlier version of
    /// the rule, or before a restart.
    Adopt(Arc<Conclusion>),
}

/// A wait that started at this time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timer {
    /// When it fires, the tracker answers with `Trigger::Raise`.
    For(Time),
    /// When it fires, the tracker answers with `Trigger::Clear`.
    ClearAfter(Time),
}

/// What the tracker must do after a transition, besides following the state's timer.
#[derive(Debug, PartialEq)]
pub(super) enum Effect {
    /// Answer with `Trigger::Raise` in this step, without a timer.
    RaiseNow,
    /// Send a `cleared` event for this conclusion.
    Clear(Arc<Conclusion>, Release),
}

impl ConclusionState {
    pub fn transition(&mut self, trigger: Trigger) -> Option<Effect> {
        use ConclusionState::{Inactive, Pending, Raised, Released};
        use Trigger::{Adopt, Clear, Holds, Lapses, Raise, Releases, Restate};

        let (next, effect) = match (std::mem::take(self), trigger) {
            (Inactive, Holds { now, hold_for }) => {
                (Pending(now), hold_for.is_zero().then_some(Effect::RaiseNow))
            }
            (Inactive | Pending(_), Adopt(other)) if other.is_raised => match other.release() {
                Some(release) => (
                    Released(other.without_release(), release.clone().into()),
                    None,
                ),
                None => (Raised(other), None),
            },
            (Inactive, Adopt(other)) => (Pending(other.since), None),

            (Pending(_), Lapses | Releases { .. }) => (Inactive, None),
            (Pending(_), Raise(conclusion)) => (Raised(conclusion), None),

            (
                Raised(conclusion),
                Releases {
                    release,
                    clear_after,
                },
            ) if clear_after.is_zero() => (Inactive, Some(Effect::Clear(conclusion, release))),
            (Raised(conclusion), Releases { release, .. }) => {
                (Released(conclusion, release.into()), None)
            }
            (Raised(_), Restate(conclusion)) => (Raised(conclusion), None),

            (Released(conclusion, _), Holds { .. } | Lapses) => (Raised(conclusion), None),
            (Released(conclusion, release), Clear) => {
                (Inactive, Some(Effect::Clear(conclusion, *release)))
            }
            (Released(_, release), Restate(conclusion)) => (Released(conclusion, release), None),

            (unchanged, _) => (unchanged, None),
        };
        *self = next;
        effect
    }

    /// Returns the conclusion if users and other rules see it as raised.
    pub fn raised(&self) -> Option<&Arc<Conclusion>> {
        match self {
            ConclusionState::Inactive | ConclusionState::Pending(_) => None,
            ConclusionState::Raised(conclusion) | ConclusionState::Released(conclusion, _) => {
                Some(conclusion)
            }
        }
    }

    pub fn timer(&self) -> Option<Timer> {
        match self {
            ConclusionState::Inactive | ConclusionState::Raised(_) => None,
            ConclusionState::Pending(since) => Some(Timer::For(*since)),
            ConclusionState::Released(_, release) => Some(Timer::ClearAfter(release.since)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ConclusionState::{Inactive, Pending, Raised, Released};
    use super::Trigger::{Adopt, Clear, Lapses, Raise};
    use super::*;
    use crate::{ConclusionKey, Missing, Reason};

    fn at(seconds: i64) -> Time {
        Time::from_seconds(seconds)
    }

    fn holds(now_seconds: i64, for_seconds: u64) -> Trigger {
        Trigger::Holds {
            now: at(now_seconds),
            hold_for: Duration::from_secs(for_seconds),
        }
    }

    fn release(since_seconds: i64) -> Release {
        Release {
            since: at(since_seconds),
            reason: Reason::Expired,
            missing: Missing::default(),
        }
    }

    fn releases(now_seconds: i64, after_seconds: u64) -> Trigger {
        Trigger::Releases {
            release: release(now_seconds),
            clear_after: Duration::from_secs(after_seconds),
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

    fn released(since_seconds: i64) -> ConclusionState {
        Released(raised(1), release(since_seconds).into())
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
    fn a_for_runs_from_the_first_step_in_which_the_conclusion_holds() {
        check(
            Inactive,
            holds(1, 0),
            Pending(at(1)),
            Some(Effect::RaiseNow),
        );
        check(Inactive, holds(1, 5), Pending(at(1)), None);
        check(Pending(at(1)), holds(3, 5), Pending(at(1)), None);
        check(Pending(at(1)), Lapses, Inactive, None);
        check(Pending(at(1)), Raise(raised(6)), Raised(raised(6)), None);
    }

    #[test]
    fn a_clear_after_runs_from_the_release_unless_it_is_broken() {
        let clear = || Some(Effect::Clear(raised(1), release(2)));
        check(Raised(raised(1)), Lapses, Raised(raised(1)), None);
        check(Raised(raised(1)), releases(2, 0), Inactive, clear());
        check(Raised(raised(1)), releases(2, 5), released(2), None);
        check(released(2), releases(3, 5), released(2), None);
        check(released(2), Lapses, Raised(raised(1)), None);
        check(released(2), holds(3, 5), Raised(raised(1)), None);
        check(released(2), Clear, Inactive, clear());
    }

    #[test]
    fn only_a_pending_conclusion_is_raised_and_only_a_released_one_is_cleared() {
        check(Inactive, Raise(raised(2)), Inactive, None);
        check(Raised(raised(1)), Raise(raised(2)), Raised(raised(1)), None);
        check(Raised(raised(1)), Clear, Raised(raised(1)), None);
        check(Pending(at(1)), releases(2, 0), Inactive, None);
    }

    #[test]
    fn adoption_moves_a_conclusion_forward_without_an_event() {
        check(Inactive, Adopt(pending(1)), Pending(at(1)), None);
        check(Pending(at(2)), Adopt(raised(1)), Raised(raised(1)), None);
        let saved = raised(1).with_status(|status| status.release = Some(release(2)));
        check(Inactive, Adopt(saved), released(2), None);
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
