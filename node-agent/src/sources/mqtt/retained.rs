//! Decides whether a retained message that the broker replays to a subscription is news.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

/// Beyond this many topics, each new one replaces an arbitrary other.
const TOPICS_MAX: usize = 65_536;
const BACKLOG_MAX_DIGESTS: usize = 16_384;

/// A message, with hashes in place of its topic and its payload.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub topic: u64,
    pub payload: u64,
    pub has_qos_1: bool,
    pub has_retain_flag: bool,
    /// Set if the subscription has an identifier. The broker then keeps the publisher's retain flag,
    /// and otherwise only replays have the flag.
    pub renewal: Option<Renewal>,
}

/// The renewal of the subscriptions under which the broker routed a message.
#[derive(Clone, Copy)]
pub struct Renewal {
    /// The number of the latest renewal, and how many renewals before that this one was.
    pub latest: u8,
    pub age: u8,
    /// Whether its replays may still be on their way.
    pub is_open: bool,
}

impl Renewal {
    /// Whether a replay is still to come on a topic whose last one was for the renewal `replayed`.
    fn owes_replay(self, replayed: Option<u8>) -> bool {
        self.is_open && replayed.is_none_or(|last| self.age < self.latest.wrapping_sub(last))
    }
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
    /// The renewal for which the topic had its last replay.
    pub renewal: Option<u8>,
}

#[derive(Default)]
struct Topic {
    saved: Retained,
    /// The last connection on which the topic had a message.
    connection: u32,
    has_had_replay: bool,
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
    /// Whether the messages that were queued during the outage, or the first replays, may still come.
    is_catching_up: bool,
    /// Hashes of the messages of unknown retention that have come in that time.
    backlog: FxHashSet<u64>,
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

    pub fn handle_connected(&mut self) {
        self.connection += 1;
        self.is_catching_up = true;
        self.backlog.clear();
    }

    /// Says that subscriptions are being made, so that each topic may have one replay.
    pub fn begin_round(&mut self) {
        self.has_unchecked_assumption = false;
    }

    /// Says that the broker has answered the subscriptions, and has then fallen quiet.
    pub fn end_round(&mut self) {
        self.is_catching_up = false;
        self.backlog = FxHashSet::default();
    }

    /// Whether a round of replays would show if some topic's messages are really retained.
    pub fn wants_round(&self) -> bool {
        self.has_unchecked_assumption
    }

    pub fn take(&mut self, arrival: Arrival) -> Novelty {
        let is_flag_kept = arrival.renewal.is_some();
        if is_flag_kept && !arrival.has_retain_flag && !self.is_catching_up {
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
        let awaits_replay = arrival
            .renewal
            .is_none_or(|one| one.owes_replay(before.renewal));
        let digest = |payload: u64| arrival.topic.wrapping_add(payload);
        let novelty = if arrival.has_retain_flag && awaits_replay {
            (topic.has_had_replay, topic.retention) = (true, None);
            topic.saved.renewal = arrival.renewal.map(|one| one.latest.wrapping_sub(one.age));
            topic.saved.payload = Some(arrival.payload);
            // A QoS 1 message that was not in the queue has found the queue full, so it is newer.
            let has_overflowed = || {
                let is_complete = self.backlog.len() < BACKLOG_MAX_DIGESTS;
                let was_queued = self.backlog.contains(&digest(arrival.payload));
                arrival.has_qos_1 && !before.is_left_over && is_complete && !was_queued
            };
            match retention {
                _ if before.payload == Some(arrival.payload) => Novelty::Outdated,
                _ if was_connected && !self.is_catching_up && !is_flag_kept => {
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
        } else if is_flag_kept {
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
                topic.has_had_replay && before.payload != Some(arrival.payload);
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

    #[test]
    fn the_number_of_topics_is_bounded() {
        let mut retained = RetainedMessages::default();
        for topic in 0..4 * TOPICS_MAX as u64 {
            let arrival = Arrival {
                topic,
                payload: 1,
                has_qos_1: false,
                has_retain_flag: true,
                renewal: None,
            };
            retained.take(arrival);
        }
        assert_eq!(retained.topics.len(), TOPICS_MAX);
        assert!(retained.unsaved.len() <= 2 * TOPICS_MAX + 2);
    }
}
