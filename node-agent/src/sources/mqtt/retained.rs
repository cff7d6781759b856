//! Decides whether a retained message that the broker replays to a subscription is news.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use leafward_engine::Time;
use rustc_hash::FxHashSet;

/// Beyond this many topics, each new one replaces an arbitrary other.
const TOPICS_MAX: usize = 65_536;
const BACKLOG_MAX_DIGESTS: usize = 16_384;
/// How long after a subscription, or after the previous replay, a further replay may arrive.
const REPLAYED_WITHIN: Duration = Duration::from_secs(2);

/// A message, with hashes in place of its topic and its payload.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub topic: u64,
    pub payload: u64,
    pub has_qos_1: bool,
    pub has_retain_flag: bool,
    /// Whether the broker keeps the publisher's retain flag. Otherwise only replays have the flag.
    pub is_flag_kept: bool,
    /// With `is_flag_kept`: whether the broker had the present round's subscription by then.
    pub follows_subscription: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Novelty {
    /// The message was forwarded from its publisher. It is news even if its payload is a repeat.
    Published,
    /// A replay of a message that the agent has missed.
    Missed,
    /// A replay on a topic of which the agent knows nothing.
    Unknown,
    /// A replay of a message that the agent has had, or that is older than one that it has had.
    Outdated,
}

/// What is saved of a topic.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Retained {
    /// The hash of the payload that the broker is believed to retain.
    pub payload: Option<u64>,
    /// Whether the topic's publisher was found not to set the retain flag. This matters only if
    /// the broker does not keep that flag.
    pub is_left_over: bool,
}

#[derive(Default)]
struct Topic {
    saved: Retained,
    /// The last connection on which the topic had a message.
    connection: u32,
    /// The last round of subscriptions in which the topic had a replay.
    round: u32,
    /// Whether the last message that was published on this connection was retained.
    retention: Option<Retention>,
}

#[derive(Clone, Copy, PartialEq)]
enum Retention {
    Retained,
    NotRetained,
    Unknown,
}

/// Tracks the retained message of each topic, so that a replay counts only if it has changed.
///
/// With MQTT 5, each forwarded message says whether it is retained. With MQTT 3.1.1, it is assumed
/// to be, until a replay on a connection that has missed nothing shows otherwise.
#[derive(Default)]
pub struct RetainedMessages {
    topics: BTreeMap<u64, Topic>,
    unsaved: BTreeSet<u64>,
    connection: u32,
    round: u32,
    /// Whether the messages that were queued during the outage, or the first replays, may still come.
    is_catching_up: bool,
    /// Hashes of the messages of unknown retention that have come in that time.
    backlog: FxHashSet<u64>,
    replays_until: Time,
    has_unchecked_assumption: bool,
}

impl RetainedMessages {
    pub fn restore(&mut self, topic: u64, saved: Retained) {
        self.topics.entry(topic).or_default().saved = saved;
    }

    /// Returns the topics that have changed. `None` stands for one that is forgotten.
    pub fn begin_commit(&mut self, starts_afresh: bool) -> Vec<(u64, Option<Retained>)> {
        if starts_afresh {
            self.unsaved.extend(self.topics.keys());
        }
        let unsaved = std::mem::take(&mut self.unsaved).into_iter();
        let saved = |key| Some(self.topics.get(&key)?.saved).filter(|one| one.payload.is_some());
        unsaved.map(|key| (key, saved(key))).collect()
    }

    /// Replays that were awaited on the previous connection stay so, as they may be in the queue.
    pub fn handle_connected(&mut self) {
        self.connection += 1;
        self.is_catching_up = true;
        self.backlog.clear();
    }

    /// Says that subscriptions are being made, so that each topic may have one replay.
    pub fn begin_round(&mut self) {
        self.round += 1;
        (self.replays_until, self.has_unchecked_assumption) = (Time::MAX, false);
    }

    /// Says that the broker has answered the subscriptions, and has then fallen quiet.
    pub fn end_round(&mut self, now: Time) {
        (self.replays_until, self.is_catching_up) = (now + REPLAYED_WITHIN, false);
        self.backlog = FxHashSet::default();
    }

    /// Whether a round of replays would show if some topic's messages are really retained.
    pub fn wants_round(&self) -> bool {
        self.has_unchecked_assumption
    }

    pub fn take(&mut self, arrival: Arrival, now: Time) -> Novelty {
        if arrival.is_flag_kept && !arrival.has_retain_flag && !self.is_catching_up {
            return Novelty::Published;
        }
        self.make_room(arrival.topic);
        let topic = self.topics.entry(arrival.topic).or_default();
        let before = topic.saved;
        let was_connected =
            std::mem::replace(&mut topic.connection, self.connection) == self.connection;
        let retention = topic
            .retention
            .filter(|_| was_connected && self.is_catching_up);
        let awaits_replay =
            arrival.follows_subscription && topic.round != self.round && now < self.replays_until;
        let digest = |payload: u64| arrival.topic.wrapping_add(payload);
        let novelty = if arrival.has_retain_flag && (awaits_replay || !arrival.is_flag_kept) {
            (topic.round, topic.retention) = (self.round, None);
            topic.saved.payload = Some(arrival.payload);
            self.replays_until = self.replays_until.max(now + REPLAYED_WITHIN);
            // A QoS 1 message that was not in the queue has found the queue full, so it is newer.
            let has_overflowed = || {
                let is_complete = self.backlog.len() < BACKLOG_MAX_DIGESTS;
                let was_queued = self.backlog.contains(&digest(arrival.payload));
                arrival.has_qos_1 && !before.is_left_over && is_complete && !was_queued
            };
            match retention {
                _ if before.payload == Some(arrival.payload) => Novelty::Outdated,
                _ if was_connected && !self.is_catching_up && !arrival.is_flag_kept => {
                    topic.saved.is_left_over = !before.is_left_over;
                    Novelty::Outdated
                }
                Some(Retention::Unknown) if has_overflowed() => Novelty::Missed,
                Some(Retention::Unknown | Retention::NotRetained) => {
                    topic.saved.is_left_over = true;
                    Novelty::Outdated
                }
                _ if before.payload.is_none() => Novelty::Unknown,
                _ => Novelty::Missed,
            }
        } else if arrival.has_retain_flag {
            topic.retention = Some(Retention::Retained);
            topic.saved.payload = Some(arrival.payload);
            Novelty::Published
        } else if arrival.is_flag_kept {
            topic.retention = Some(Retention::NotRetained);
            Novelty::Published
        } else {
            // Without a message from before the outage, an unseen replay may be of any age.
            let is_first = before.payload.is_none() || retention == Some(Retention::NotRetained);
            topic.retention = Some(if is_first {
                Retention::NotRetained
            } else {
                Retention::Unknown
            });
            if self.is_catching_up && self.backlog.len() < BACKLOG_MAX_DIGESTS {
                let payloads = before.payload.into_iter().chain([arrival.payload]);
                self.backlog.extend(payloads.map(digest));
            }
            if !before.is_left_over {
                topic.saved.payload = Some(arrival.payload);
            }
            self.has_unchecked_assumption |=
                topic.round != 0 && before.payload != Some(arrival.payload);
            Novelty::Published
        };
        if topic.saved != before {
            self.unsaved.insert(arrival.topic);
        }
        novelty
    }

    fn make_room(&mut self, topic: u64) {
        if self.topics.len() >= TOPICS_MAX && !self.topics.contains_key(&topic) {
            let next = self.topics.range(topic..).chain(&self.topics).next();
            if let Some((&key, _)) = next {
                self.topics.remove(&key);
                self.unsaved.insert(key);
            }
        }
        // Without a disk, no commit empties this set. The first commit to a disk writes everything.
        if self.unsaved.len() > 2 * TOPICS_MAX {
            self.unsaved.retain(|key| self.topics.contains_key(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays a script on one topic, and returns the payloads that count.
    ///
    /// `connect`, `restart`, `subscribe` and `quiet` are steps of the session. The other words are
    /// a letter and a payload: `r` was published with the retain flag, `n` without it, and `R` and
    /// `Q` are replays with QoS 0 and QoS 1. `e` is an `r` that was published before the broker
    /// had the subscription.
    fn play(is_flag_kept: bool, script: &str) -> String {
        let (mut retained, mut now, mut taken) =
            (RetainedMessages::default(), Time::default(), String::new());
        let mut disk = BTreeMap::new();
        for word in script.split(' ') {
            now = now + Duration::from_secs(3);
            match word {
                "connect" => retained.handle_connected(),
                "restart" => {
                    disk.extend(std::mem::take(&mut retained).begin_commit(false));
                    for (key, saved) in &disk {
                        retained.restore(*key, saved.unwrap());
                    }
                    retained.handle_connected();
                }
                "subscribe" => retained.begin_round(),
                "quiet" => retained.end_round(now),
                _ => {
                    let (kind, payload) = word.split_at(1);
                    let arrival = Arrival {
                        topic: 1,
                        payload: payload.parse().unwrap(),
                        has_qos_1: kind == "Q",
                        has_retain_flag: matches!(kind, "R" | "Q") || (kind != "n" && is_flag_kept),
                        is_flag_kept,
                        follows_subscription: kind != "e",
                    };
                    if retained.take(arrival, now) != Novelty::Outdated {
                        taken += payload;
                    }
                }
            }
        }
        taken
    }

    /// Checks both versions of MQTT, with each `outage` as a lost connection and as a restart.
    #[track_caller]
    fn check(script: &str, expected: &str) {
        for is_flag_kept in [true, false] {
            for outage in ["connect", "restart"] {
                let script = format!("connect subscribe {}", script.replace("outage", outage));
                assert_eq!(
                    play(is_flag_kept, &script),
                    expected,
                    "{is_flag_kept}: {script}"
                );
            }
        }
    }

    #[test]
    fn a_state_that_changed_in_an_outage_counts_even_if_it_was_seen_before() {
        check("quiet r1 r2 outage subscribe R1", "121");
        check("R1 quiet r2 outage subscribe R1", "121");
    }

    #[test]
    fn a_state_that_did_not_change_does_not_count() {
        check("R1 quiet outage subscribe R1 quiet subscribe R1", "1");
        check("R1 quiet r2 outage r3 subscribe Q3", "123");
    }

    #[test]
    fn a_published_repeat_counts() {
        check("R1 quiet r1 r1 outage r1 subscribe Q1 r1", "11111");
    }

    #[test]
    fn a_message_that_crosses_the_subscription_is_not_taken_for_its_replay() {
        check("R1 quiet outage subscribe e2 Q2", "12");
        check("R1 quiet outage subscribe e1 outage subscribe Q1", "11");
    }

    #[test]
    fn a_replay_does_not_override_a_newer_queued_message() {
        check("R1 quiet outage n2 subscribe Q1", "12");
        check("R1 quiet outage r2 n3 subscribe Q2", "123");
        check("R1 quiet outage n3 subscribe R2", "13");
        check("quiet outage n2 subscribe Q1", "2");
    }

    #[test]
    fn a_state_that_found_the_queue_full_counts() {
        check("R1 quiet outage r2 r3 subscribe Q9", "1239");
    }

    #[test]
    fn a_left_over_retained_message_never_returns() {
        check(
            "R1 quiet n2 subscribe R1 quiet n3 outage subscribe R1",
            "123",
        );
        let script = "connect subscribe R1 quiet r2 n3 connect subscribe R2";
        assert_eq!(play(true, script), "123");
    }

    #[test]
    fn the_number_of_topics_is_bounded() {
        let mut retained = RetainedMessages::default();
        for topic in 0..4 * TOPICS_MAX as u64 {
            let arrival = Arrival {
                topic,
                payload: 1,
                has_qos_1: false,
                has_retain_flag: true,
                is_flag_kept: false,
                follows_subscription: true,
            };
            retained.take(arrival, Time::default());
        }
        assert_eq!(retained.topics.len(), TOPICS_MAX);
        assert!(retained.unsaved.len() <= 2 * TOPICS_MAX + 2);
    }
}
