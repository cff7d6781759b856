//! The agent's session at its broker: what to send next, and which messages are news.

use std::collections::BTreeSet;
use std::time::Duration;

use leafward_engine::{Time, earliest};
use leafward_protocol::{MessageId, Redeliveries};
use xxhash_rust::xxh3::xxh3_64;

use super::cause::Cause;
use super::retained::{Arrival, Novelty, RetainedMessages};
use super::saved::Row;
use super::subscriptions::{Audience, Subscriptions};
use crate::mqtt::{ConnAck, Message, Outgoing};

/// The longest that the session waits for a pause in the broker's QoS 1 messages.
const QUIET_WAIT_MAX: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const DENIAL_RETRY_PAUSE: Duration = Duration::from_secs(10);
/// The pause between rounds that only check assumptions about retained messages doubles from the
/// first of these to the second.
const CHECK_PAUSE_MIN: Duration = Duration::from_secs(1);
const CHECK_PAUSE_MAX: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    /// The subscriptions wait until the broker's queue is empty. A retained message would otherwise
    /// overtake older messages, or be dropped from a full queue.
    #[default]
    Draining,
    /// The subscriptions are sent, and their answers or their retained messages are due.
    Subscribing,
    Steady,
}

/// The state of the session, which outlasts connections and restarts. It does no I/O, and its times
/// are those of a clock that never jumps.
#[derive(Default)]
pub struct SessionState {
    redeliveries: Redeliveries,
    retained: RetainedMessages,
    subscriptions: Subscriptions,
    phase: Phase,
    /// When the phase began, or the broker last answered a request.
    since: Time,
    /// Set while a ping is unanswered. It is true if no request was unanswered when it was sent.
    ping: Option<bool>,
    /// For QoS 0 and QoS 1: whether a message has had an identifier since the agent subscribed.
    has_seen_id: [bool; 2],
    must_update: bool,
    check_pause: Duration,
}

impl SessionState {
    pub fn restore(&mut self, row: Row) {
        match row {
            Row::Messages(ids) => self.redeliveries = Redeliveries::restore(ids),
            Row::Subscriptions(saved) => self.subscriptions.restore(saved),
            Row::Retained(topic, saved) => self.retained.restore(topic, saved.unwrap_or_default()),
        }
    }

    /// Returns when a commit is needed, if the node makes none sooner. What is known of retained
    /// messages needs none, because it matters only together with the readings that they gave.
    pub fn commit_due(&self) -> Option<Time> {
        let subscriptions_due = self.subscriptions.needs_commit().then_some(Time::MIN);
        earliest(self.redeliveries.commit_due(), subscriptions_due)
    }

    /// Returns the rows that have changed since the last call, or all rows.
    pub fn begin_commit(&mut self, starts_afresh: bool) -> impl Iterator<Item = Row> + use<> {
        let messages = self.redeliveries.begin_commit(starts_afresh);
        let subscribed = self.subscriptions.begin_commit(starts_afresh).cloned();
        let topics = self.retained.begin_commit(starts_afresh).into_iter();
        topics
            .map(|(topic, saved)| Row::Retained(topic, saved))
            .chain(messages.map(Row::Messages))
            .chain(subscribed.map(Row::Subscriptions))
    }

    /// Subscribes again even if the filters are the same, since a new sensor needs its retained
    /// message.
    pub fn set_filters(&mut self, filters: BTreeSet<String>, now: Time) {
        self.subscriptions.set_wanted(filters);
        (self.phase, self.since) = (Phase::Draining, now);
    }

    pub fn handle_connected(
        &mut self,
        answer: &ConnAck,
        now: Time,
        send: &mut impl FnMut(&Outgoing<'_>),
    ) {
        let is_resumed = answer.has_session;
        self.redeliveries.handle_connected(is_resumed, now);
        self.retained.handle_connected();
        self.subscriptions
            .handle_connected(is_resumed, answer.has_subscription_ids);
        (self.phase, self.since, self.ping) = (Phase::Draining, now, None);
        (self.has_seen_id, self.must_update) = ([false; 2], false);
        self.check_pause = CHECK_PAUSE_MIN;
        if !is_resumed {
            self.subscribe(now, send);
        }
    }

    fn subscribe(&mut self, now: Time, send: &mut impl FnMut(&Outgoing<'_>)) {
        (self.phase, self.since) = (Phase::Subscribing, now);
        self.retained.begin_round();
        self.subscriptions.update(true, send);
    }

    /// Whether the broker has answered all subscriptions of the present configuration.
    pub fn is_subscribed(&self) -> bool {
        self.phase != Phase::Draining && !self.must_update && !self.subscriptions.awaits_answers()
    }

    /// Returns the sensors' filters that the broker refuses, with its reason codes.
    pub fn denials(&self) -> impl Iterator<Item = (&str, u8)> {
        self.subscriptions.denials()
    }

    /// Takes a SUBACK or an UNSUBACK packet.
    pub fn handle_answer(
        &mut self,
        id: u16,
        codes: &[u8],
        now: Time,
        send: &mut impl FnMut(&Outgoing<'_>),
    ) {
        self.since = now;
        self.must_update |= self.subscriptions.handle_answer(id, codes);
        if self.must_update && self.phase == Phase::Steady {
            // A subscription that was refused has been granted, and its retained messages follow.
            self.phase = Phase::Subscribing;
            self.retained.begin_round();
        }
        if !self.subscriptions.awaits_answers() && std::mem::take(&mut self.must_update) {
            self.subscriptions.update(false, send);
        }
    }

    pub fn handle_ping_answered(&mut self, now: Time, send: &mut impl FnMut(&Outgoing<'_>)) {
        self.redeliveries.handle_ping_answered(now);
        // The ping followed all acknowledgements, so a broker with a queue would have sent more.
        let is_quiet = !self.redeliveries.wants_ping() || now.since(self.since) >= QUIET_WAIT_MAX;
        if self.ping.take() != Some(true) || !is_quiet || self.subscriptions.awaits_answers() {
            return;
        }
        match self.phase {
            Phase::Draining => self.subscribe(now, send),
            Phase::Subscribing => {
                self.phase = Phase::Steady;
                self.retained.end_round(now);
            }
            Phase::Steady => {}
        }
    }

    /// Sends what is due. Call it whenever all packets that have arrived have been handled.
    pub fn handle_idle(
        &mut self,
        now: Time,
        send: &mut impl FnMut(&Outgoing<'_>),
    ) -> Result<(), String> {
        self.redeliveries.handle_idle(now);
        let waited = now.since(self.since);
        if self.subscriptions.awaits_answers() {
            if waited >= ANSWER_TIMEOUT {
                return Err("the broker does not answer a subscription".into());
            }
        } else if self.phase == Phase::Steady {
            if self.retained.wants_round() && waited >= self.check_pause {
                self.check_pause = CHECK_PAUSE_MAX.min(2 * self.check_pause);
                (self.phase, self.since) = (Phase::Draining, now);
            } else if waited >= DENIAL_RETRY_PAUSE && self.denials().next().is_some() {
                self.since = now;
                self.subscriptions.retry_denied(send);
            }
        }
        let is_answered = !self.subscriptions.awaits_answers();
        let awaits_quiet = is_answered && self.phase != Phase::Steady;
        if self.ping.is_none() && (awaits_quiet || self.redeliveries.wants_ping()) {
            self.ping = Some(is_answered);
            self.redeliveries.handle_ping_sent();
            send(&Outgoing::Ping);
        }
        Ok(())
    }

    /// Returns for whom the message is and whether it is news, or why it is to be ignored.
    pub fn handle_message(
        &mut self,
        message: &Message,
        now: Time,
    ) -> Result<(Audience<'_>, Novelty), Cause> {
        let (has_qos_1, has_id) = (message.id != 0, !message.subscription_ids.is_empty());
        let topic = xxh3_64(message.topic.as_bytes());
        let payload = xxh3_64(message.payload.as_deref().unwrap_or_default());
        let id = MessageId {
            packet_id: message.id,
            digest: topic.wrapping_add(payload),
        };
        if has_qos_1
            && !self
                .redeliveries
                .handle_message(id, message.has_dup_flag, now)
        {
            return Err(Cause::Redelivered);
        }
        // A session from version 0.1.0 may have subscriptions that no sensor names any more. Their
        // copies are known by the lack of an identifier, once the queue from before is empty.
        let has_seen_id = &mut self.has_seen_id[usize::from(has_qos_1)];
        *has_seen_id |= has_id && self.phase != Phase::Draining;
        // Some brokers also leave it out of replays, and of the copies for shared subscriptions.
        let is_plain = message.payload.is_some() && !message.has_retain_flag;
        if *has_seen_id && !has_id && is_plain && !self.subscriptions.has_shared() {
            return Err(Cause::Overlap);
        }
        let audience = self.subscriptions.audience(message).ok_or(Cause::Overlap)?;
        if let Audience::Shared(_) = audience {
            // A broker replays nothing to a shared subscription.
            return Ok((audience, Novelty::Published));
        }
        let arrival = Arrival {
            topic,
            payload,
            has_qos_1,
            has_retain_flag: message.has_retain_flag,
            is_flag_kept: has_id,
            follows_subscription: self.subscriptions.follows_renewal(message),
        };
        Ok((audience, self.retained.take(arrival, now)))
    }
}
