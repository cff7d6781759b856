//! Decides when a node leaves its parent for an ancestor, and when it returns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Time, earliest};

use super::Failover;

/// The ancestors are probed together, and a nearer one gets this long to answer.
const ANSWER_WAIT: Duration = Duration::from_millis(500);

/// An ancestor's answer to a probe. It answers only the nodes that its topology has below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeAnswer {
    /// A number that differs after a restart.
    pub incarnation: u64,
    /// Every link from the ancestor up to the root works.
    pub reaches_root: bool,
    /// The ancestor waits for no child, so it would pass the news of a return on at once. Otherwise
    /// the former stand-in could take the node for lost.
    pub is_ready: bool,
}

struct Answers {
    last: ProbeAnswer,
    last_at: Time,
    /// Since then it has answered every probe in the same way.
    steady_since: Time,
}

/// Probes the ancestors that the node might link to, and chooses among those that answer.
///
/// While the link works, those are the ancestors that it passes by. Once it has been lost for half
/// of `after`, they are all ancestors, so that the answers are in when `after` has passed.
#[derive(Default)]
pub(super) struct ParentChoice {
    /// Since when the open connection has carried nothing, as the driver has said.
    silent_since: Option<Time>,
    lost_at: Option<Time>,
    /// Since when all ancestors are probed.
    searching_since: Option<Time>,
    next_probe_at: Option<Time>,
    due_probes: Vec<Arc<str>>,
    answers: BTreeMap<Arc<str>, Answers>,
    deadline: Option<Time>,
}

impl ParentChoice {
    pub fn set_silence(&mut self, since: Option<Time>) {
        self.silent_since = since;
    }

    /// Starts anew with another parent. The nearer ancestors have been up for as long as before.
    pub fn change_parent(&mut self) {
        *self = ParentChoice {
            answers: std::mem::take(&mut self.answers),
            ..ParentChoice::default()
        };
    }

    pub fn is_silent(&self) -> bool {
        self.silent_since.is_some()
    }

    pub fn poll_probe(&mut self) -> Option<Arc<str>> {
        self.due_probes.pop()
    }

    pub fn take_answer(&mut self, from: &str, last: ProbeAnswer, settings: &Failover, now: Time) {
        let Some(name) = settings.ancestors.iter().find(|name| ***name == *from) else {
            return;
        };
        let earlier = self.answers.get(from);
        let gist = |answer: ProbeAnswer| (answer.incarnation, answer.reaches_root);
        let steady = earlier
            .filter(|one| gist(one.last) == gist(last) && now <= one.last_at + settings.silence());
        let answers = Answers {
            last,
            last_at: now,
            steady_since: steady.map_or(now, |one| one.steady_since),
        };
        self.answers.insert(name.clone(), answers);
    }

    /// Returns the ancestor to link to in place of `current`, if it is time to change.
    pub fn advance(
        &mut self,
        settings: &Failover,
        current: &Arc<str>,
        is_open: bool,
        now: Time,
    ) -> Option<Arc<str>> {
        let ancestors = &settings.ancestors[..];
        self.lost_at = if is_open {
            self.silent_since
        } else {
            earliest(self.silent_since.take(), self.lost_at).or(Some(now))
        };
        let lost_at = self.lost_at.filter(|_| ancestors.len() > 1);
        let searches_at = lost_at.map(|time| time + settings.after / 2);
        let probed = if searches_at.is_some_and(|time| time <= now) {
            if self.searching_since.is_none() {
                (self.searching_since, self.next_probe_at) = (Some(now), None);
            }
            ancestors
        } else {
            self.searching_since = None;
            &ancestors[..ancestors.iter().position(|one| one == current).unwrap_or(0)]
        };
        if probed.is_empty() {
            self.next_probe_at = None;
        } else if self.next_probe_at.is_none_or(|time| time <= now) {
            self.next_probe_at = Some(now + settings.ping_interval());
            self.due_probes = probed.to_vec();
        }
        let chooses_at = (lost_at.zip(self.searching_since))
            .map(|(lost_at, since)| (lost_at + settings.after).max(since + ANSWER_WAIT));
        let times = [searches_at, chooses_at, self.next_probe_at];
        self.deadline = times.into_iter().flatten().filter(|time| now < *time).min();

        let is_recent = |one: &&Answers| now <= one.last_at + settings.silence();
        let answering = probed
            .iter()
            .filter_map(|name| Some((name, self.answers.get(name).filter(is_recent)?)));
        let (chosen, _) = if chooses_at.is_some_and(|time| time <= now) {
            // An ancestor that is cut off itself would keep the node from the rest of the tree.
            answering.min_by_key(|(name, one)| *name != current && !one.last.reaches_root)?
        } else {
            let is_back = |one: &Answers| one.steady_since + settings.return_after() <= one.last_at;
            (answering.filter(|_| lost_at.is_none()))
                .find(|(_, one)| one.last.reaches_root && one.last.is_ready && is_back(one))?
        };
        (chosen != current).then(|| chosen.clone())
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        let answers = self.answers.values_mut();
        let own = [
            &mut self.silent_since,
            &mut self.lost_at,
            &mut self.searching_since,
            &mut self.next_probe_at,
            &mut self.deadline,
        ];
        answers
            .flat_map(|one| [&mut one.last_at, &mut one.steady_since])
            .chain(own.into_iter().flatten())
            .for_each(|time| *time = time.after_jump(from, to));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, chain};

    /// Steps `d` each second from 0, and returns when it leaves `current`, and for whom. `after`
    /// is 10 s.
    fn change(
        current: &str,
        is_open: bool,
        answer: impl Fn(&str, i64) -> Option<(u64, bool)>,
    ) -> Option<(i64, String)> {
        let settings = chain(&["a", "b", "c", "d"])[3].failover.clone().unwrap();
        let mut choice = ParentChoice::default();
        (0..100).find_map(|second| {
            let chosen = choice.advance(&settings, &current.into(), is_open, at(second));
            while let Some(name) = choice.poll_probe() {
                if let Some((incarnation, reaches_root)) = answer(&name, second) {
                    let answer = ProbeAnswer {
                        incarnation,
                        reaches_root,
                        is_ready: true,
                    };
                    choice.take_answer(&name, answer, &settings, at(second));
                }
            }
            Some((second, chosen?.to_string()))
        })
    }

    #[test]
    fn a_node_links_to_the_nearest_ancestor_that_answers() {
        let above = |top: &'static str| move |name: &str, _| (name <= top).then_some((1, true));
        assert_eq!(change("c", false, above("b")), Some((10, "b".into())));
        assert_eq!(change("c", false, above("a")), Some((10, "a".into())));
        assert_eq!(change("c", false, above("c")), None);
        assert_eq!(change("c", true, above("b")), None);
        let cut_below_a = |name: &str, _| (name <= "b").then_some((1, name == "a"));
        assert_eq!(change("c", false, cut_below_a), Some((10, "a".into())));
    }

    #[test]
    fn a_node_returns_only_to_a_parent_that_stays_up_and_reaches_the_root() {
        assert_eq!(
            change("b", true, |_, _| Some((1, true))),
            Some((31, "c".into()))
        );
        assert_eq!(change("b", true, |_, _| Some((1, false))), None);
        let restarts = |_: &str, second: i64| Some((second as u64 / 25, true));
        assert_eq!(change("b", true, restarts), None);
        let pauses = |_: &str, second: i64| (second % 30 < 20).then_some((1, true));
        assert_eq!(change("b", true, pauses), None);
    }
}
