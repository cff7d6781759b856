//! Recognises the messages that an MQTT broker sends again, so that each is taken once.

use std::collections::BTreeMap;
use std::time::Duration;

use leafward_engine::{Time, earliest};

use crate::READINGS_SAVED_WITHIN;

/// The longest that a taken message stays both unconfirmed and unsaved. Its readings may already be
/// at a rule above, which would get them twice after a crash in that time.
pub const MESSAGES_SAVED_WITHIN: Duration = Duration::from_millis(250);
/// How long after a connection is made a broker may begin to send its unacknowledged messages.
const RESENT_WITHIN: Duration = Duration::from_secs(10);

/// The identity of a QoS 1 message, for as long as the broker waits for its acknowledgement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageId {
    pub packet_id: u16,
    /// A hash of the topic and the payload.
    pub digest: u64,
}

/// The messages that a node has taken, and whose acknowledgements the broker may not have.
///
/// After a lost connection, a broker sends each unacknowledged message again, with the same packet
/// id and the DUP flag. Neither proves a repeat alone: the flag is also set if the first copy never
/// arrived, and a broker may reuse an id once it is acknowledged. So a message is forgotten as soon
/// as the broker has answered a ping that followed the acknowledgement. There is one entry for each
/// packet id, and so there are at most 65,535.
///
/// The driver writes [`begin_commit`](Self::begin_commit) in the transaction of each
/// [`Commit`](crate::Commit). A restored node then recognises exactly the messages that its state
/// reflects. The times are those of a clock that never jumps.
#[derive(Default)]
pub struct Redeliveries {
    taken: BTreeMap<u16, Taken>,
    /// How many messages have been taken, and how many had been when the last ping was sent.
    count: u64,
    pinged_count: u64,
    /// When to forget the messages of earlier connections that the broker has not sent again.
    resent_by: Option<Time>,
    /// Whether the last commit had any message.
    has_saved_any: bool,
    /// When to commit because of a message that the disk lacks.
    additions_due: Option<Time>,
    /// When to commit because of a message that only the disk still has.
    removals_due: Option<Time>,
}

struct Taken {
    digest: u64,
    /// The message's number, or `None` if it has not arrived on the present connection.
    serial: Option<u64>,
}

impl Redeliveries {
    pub fn restore(saved: impl IntoIterator<Item = MessageId>) -> Self {
        let entry = |MessageId { packet_id, digest }| {
            let serial = None;
            (packet_id, Taken { digest, serial })
        };
        let taken: BTreeMap<_, _> = saved.into_iter().map(entry).collect();
        Redeliveries {
            has_saved_any: !taken.is_empty(),
            taken,
            ..Redeliveries::default()
        }
    }

    /// `is_resumed` says whether the broker has kept the session.
    pub fn handle_connected(&mut self, is_resumed: bool, now: Time) {
        self.pinged_count = self.count;
        self.resent_by = Some(now + RESENT_WITHIN);
        for taken in self.taken.values_mut() {
            taken.serial = None;
        }
        if !is_resumed {
            self.forget(|_| true, now);
        }
    }

    /// Records a message, and returns whether it is new. Acknowledge it in either case.
    pub fn handle_message(&mut self, id: MessageId, has_dup_flag: bool, now: Time) -> bool {
        self.count += 1;
        let (digest, serial) = (id.digest, Some(self.count));
        let earlier = self.taken.insert(id.packet_id, Taken { digest, serial });
        let is_new = !has_dup_flag || earlier.is_none_or(|earlier| earlier.digest != digest);
        if is_new {
            self.additions_due
                .get_or_insert(now + MESSAGES_SAVED_WITHIN);
        }
        is_new
    }

    /// Whether no message has arrived since the last ping.
    pub fn is_quiet(&self) -> bool {
        self.count == self.pinged_count
    }

    /// Whether the answer to a ping could let messages be forgotten.
    pub fn wants_ping(&self, now: Time) -> bool {
        !self.is_quiet() || self.resent_by.is_some_and(|due| due <= now)
    }

    /// Says that a ping follows the acknowledgements of all messages so far. Send one at a time.
    pub fn handle_ping_sent(&mut self) {
        self.pinged_count = self.count;
    }

    pub fn handle_ping_answered(&mut self, now: Time) {
        let pinged_count = self.pinged_count;
        // Time alone does not show that the broker has nothing to send again: the link may be dead.
        let is_quiet = self.is_quiet();
        let has_resent_all = self
            .resent_by
            .take_if(|due| is_quiet && *due <= now)
            .is_some();
        let is_done = |taken: &Taken| {
            taken
                .serial
                .map_or(has_resent_all, |own| own <= pinged_count)
        };
        self.forget(is_done, now);
    }

    fn forget(&mut self, is_done: impl Fn(&Taken) -> bool, now: Time) {
        let count = self.taken.len();
        self.taken.retain(|_, taken| !is_done(taken));
        if self.taken.len() < count && self.has_saved_any {
            self.removals_due.get_or_insert(now + READINGS_SAVED_WITHIN);
        }
        if self.taken.is_empty() {
            self.additions_due = None;
        }
    }

    /// Returns when a commit is needed, if the node makes none sooner.
    pub fn commit_due(&self) -> Option<Time> {
        earliest(self.additions_due, self.removals_due)
    }

    /// Returns what is to replace the saved messages, or `None` if they are up to date.
    pub fn begin_commit(&mut self, starts_afresh: bool) -> Option<Vec<MessageId>> {
        if self.commit_due().is_none() && !starts_afresh {
            return None;
        }
        (self.additions_due, self.removals_due) = (None, None);
        self.has_saved_any = !self.taken.is_empty();
        let id = |(&packet_id, &Taken { digest, .. })| MessageId { packet_id, digest };
        Some(self.taken.iter().map(id).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    fn id(packet_id: u16, digest: u64) -> MessageId {
        MessageId { packet_id, digest }
    }

    #[test]
    fn only_the_same_id_and_content_with_the_dup_flag_is_a_repeat() {
        let is_new = |message, has_dup_flag, is_resumed| {
            let mut redeliveries = Redeliveries::restore([id(1, 7)]);
            redeliveries.handle_connected(is_resumed, at(0));
            redeliveries.handle_message(message, has_dup_flag, at(0))
        };
        assert!(!is_new(id(1, 7), true, true));
        assert!(is_new(id(2, 7), true, true));
        assert!(is_new(id(1, 8), true, true));
        assert!(is_new(id(1, 7), false, true));
        assert!(is_new(id(1, 7), true, false));
    }

    #[test]
    fn a_ping_confirms_only_the_messages_before_it() {
        let mut redeliveries = Redeliveries::default();
        redeliveries.handle_message(id(1, 7), false, at(0));
        redeliveries.handle_ping_sent();
        redeliveries.handle_message(id(2, 7), false, at(0));
        redeliveries.handle_ping_answered(at(0));
        assert!(redeliveries.wants_ping(at(0)));
        assert_eq!(redeliveries.begin_commit(false), Some(vec![id(2, 7)]));
    }

    #[test]
    fn a_message_that_is_confirmed_in_time_costs_no_commit() {
        let mut redeliveries = Redeliveries::default();
        redeliveries.handle_message(id(1, 7), false, at(0));
        let due = at(0) + MESSAGES_SAVED_WITHIN;
        assert_eq!(redeliveries.commit_due(), Some(due));
        redeliveries.handle_ping_sent();
        redeliveries.handle_ping_answered(at(0));
        assert_eq!(redeliveries.begin_commit(false), None);
    }

    #[test]
    fn a_saved_message_that_is_not_sent_again_is_forgotten_only_at_an_answer() {
        let mut redeliveries = Redeliveries::restore([id(1, 7)]);
        redeliveries.handle_connected(true, at(0));
        redeliveries.handle_ping_answered(at(9));
        assert!(redeliveries.wants_ping(at(10)));
        redeliveries.handle_ping_sent();
        assert_eq!(redeliveries.commit_due(), None);
        redeliveries.handle_ping_answered(at(10));
        assert_eq!(redeliveries.begin_commit(false), Some(Vec::new()));
    }
}
