//! Decides between two agents that link under one node's name.
//!
//! A second process under a name is usually a restart, whose earlier connection has not been
//! closed. It may also be a copy, as from a cloned SD card. Saved state cannot tell the two apart,
//! since a copy has the same. So the upper end asks the connected agent for an answer, and keeps that
//! agent if it is alive.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long the connected agent has to answer.
const PATIENCE: Duration = Duration::from_secs(3);
/// The same, if its answer may be behind other data. The newcomer waits 10 s for its greeting.
const PATIENCE_UNDER_LOAD: Duration = Duration::from_secs(8);
/// How long a name stays reserved after its connection has ended, so that a duplicate does not
/// slip in while the first agent reconnects.
const RESERVATION: Duration = Duration::from_secs(5);
/// A refused agent dials again well within this time, for as long as it runs.
const PRESENT_FOR: Duration = Duration::from_secs(10);
const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const DUPLICATES_MAX: usize = 16;

/// What is known of the agent at the other end of a connection.
#[derive(Clone, Copy)]
pub struct Remote {
    /// Zero if the agent does not say, in which case it cannot be asked for an answer either.
    pub incarnation: u64,
    pub heard_at: Instant,
    /// Its last batch was large.
    pub is_busy: bool,
    /// It says that the link is too slow for what it sends.
    pub is_behind: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Admit,
    Refuse,
    /// The connected agent still has time to answer.
    Wait,
}

/// The names that two agents have claimed on one route.
#[derive(Default)]
pub struct Duplicates(BTreeMap<Arc<str>, Contest>);

struct Contest {
    /// The incarnations that were refused or replaced.
    losers: VecDeque<u64>,
    changed_at: Instant,
    refused_at: Option<Instant>,
    /// When a loser first found the name without a connection.
    vacant_since: Option<Instant>,
}

impl Duplicates {
    /// Judges a `newcomer` that arrived at `asked_at`, which is when the `holder` of the name's
    /// connection was asked for an answer.
    pub fn judge(
        &mut self,
        name: &Arc<str>,
        newcomer: u64,
        holder: Option<Remote>,
        asked_at: Instant,
        now: Instant,
    ) -> Verdict {
        if holder.is_some_and(|holder| [newcomer, 0].contains(&holder.incarnation)) {
            return Verdict::Admit;
        }
        let contest = self.0.get_mut(name);
        if let Some(contest) = contest.filter(|contest| contest.losers.contains(&newcomer)) {
            let vacant_since = contest.vacant_since.or(Some(now));
            contest.vacant_since = vacant_since.filter(|_| holder.is_none());
            if (contest.vacant_since).is_some_and(|since| now - since >= RESERVATION) {
                contest.losers.retain(|loser| *loser != newcomer);
                (contest.vacant_since, contest.refused_at) = (None, None);
                return Verdict::Admit;
            }
            (contest.changed_at, contest.refused_at) = (now, Some(now));
            return Verdict::Refuse;
        }
        let Some(holder) = holder else {
            return Verdict::Admit;
        };
        let patience = if holder.is_busy || holder.is_behind {
            PATIENCE_UNDER_LOAD
        } else {
            PATIENCE
        };
        // An early answer decides nothing: it may be the last data of a process that has ended.
        if now - asked_at < patience {
            Verdict::Wait
        } else if holder.heard_at > asked_at {
            self.add_loser(name, newcomer, now).refused_at = Some(now);
            Verdict::Refuse
        } else {
            // If the holder was only slow, it must not win the name back in the same way.
            self.add_loser(name, holder.incarnation, now);
            Verdict::Admit
        }
    }

    fn add_loser(&mut self, name: &Arc<str>, loser: u64, now: Instant) -> &mut Contest {
        let contest = self.0.entry(name.clone()).or_insert(Contest {
            losers: VecDeque::new(),
            changed_at: now,
            refused_at: None,
            vacant_since: None,
        });
        contest.losers.push_front(loser);
        contest.losers.truncate(DUPLICATES_MAX);
        (contest.changed_at, contest.vacant_since) = (now, None);
        contest
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn forget_old(&mut self, now: Instant) {
        self.0
            .retain(|_, contest| now - contest.changed_at < REMEMBERED_FOR);
    }

    /// Returns the names under which a second agent is being refused.
    pub fn names(&self, now: Instant) -> impl Iterator<Item = &Arc<str>> {
        self.0.iter().filter_map(move |(name, contest)| {
            (now - contest.refused_at? < PRESENT_FOR).then_some(name)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Admit, Refuse, Wait};
    use super::*;

    struct Upper {
        duplicates: Duplicates,
        start: Instant,
    }

    impl Upper {
        fn new() -> Self {
            let (duplicates, start) = (Duplicates::default(), Instant::now());
            Upper { duplicates, start }
        }

        fn at(&self, second: u64) -> Instant {
            self.start + Duration::from_secs(second)
        }

        /// `holder` has an incarnation, and the second at which it was last heard.
        fn judge(&mut self, id: u64, holder: Option<(u64, u64)>, span: [u64; 2]) -> Verdict {
            let holder = holder.map(|(incarnation, second)| Remote {
                incarnation,
                heard_at: self.at(second),
                is_busy: false,
                is_behind: false,
            });
            let [asked_at, now] = span.map(|second| self.at(second));
            self.duplicates
                .judge(&"leaf".into(), id, holder, asked_at, now)
        }

        fn name_count(&self, second: u64) -> usize {
            self.duplicates.names(self.at(second)).count()
        }
    }

    #[test]
    fn the_same_process_and_the_successor_of_an_older_agent_do_not_wait() {
        for holder in [None, Some((7, 1)), Some((0, 1))] {
            assert_eq!(Upper::new().judge(7, holder, [1, 1]), Admit);
        }
    }

    #[test]
    fn a_silent_agent_is_replaced_and_cannot_win_the_name_back() {
        let mut upper = Upper::new();
        assert_eq!(upper.judge(2, Some((1, 0)), [1, 3]), Wait);
        assert_eq!(upper.judge(2, Some((1, 0)), [1, 4]), Admit);
        assert_eq!(upper.name_count(4), 0);
        assert_eq!(upper.judge(1, Some((2, 4)), [9, 9]), Refuse);
        assert_eq!(upper.name_count(9), 1);
    }

    #[test]
    fn a_live_agent_keeps_its_name_through_a_reconnection_but_not_for_ever() {
        let mut upper = Upper::new();
        assert_eq!(upper.judge(2, Some((1, 2)), [1, 4]), Refuse);
        assert_eq!(upper.judge(2, None, [6, 6]), Refuse);
        assert_eq!(upper.judge(1, None, [7, 7]), Admit);
        assert_eq!(upper.judge(2, Some((1, 7)), [8, 8]), Refuse);
        assert_eq!((upper.name_count(17), upper.name_count(18)), (1, 0));
        assert_eq!(upper.judge(2, None, [20, 20]), Refuse);
        assert_eq!(upper.judge(2, None, [25, 25]), Admit);
        assert_eq!(upper.name_count(25), 0);
    }
}
