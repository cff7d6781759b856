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
/// How long after the broker has fallen quiet, or after the previous replay, a replay may arrive.
const REPLAYED_WITHIN: Duration = Duration::from_secs(2);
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
    /// Set while a ping is unanswered. It is true if its answer may end the phase.
    ping: Option<bool>,
    /// For QoS 0 and QoS 1: whether a message has had an identifier since the agent subscribed.
    has_seen_id: [bool; 2],
    must_update: bool,
    /// When to stop waiting for replays.
    replays_until: Option<Time>,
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
        (self.check_pause, self.replays_until) = (CHECK_PAUSE_MIN, None);
        if !is_resumed {
            self.subscribe(now, send);
        }
    }

    fn subscribe(&mut self, now: Time, send: &mut impl FnMut(&Outgoing<'_>)) {
        (self.phase, self.since) = (Phase::Subscribing, now);
        self.replays_until = None;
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
            (self.phase, self.replays_until) = (Phase::Subscribing, None);
            self.retained.begin_round();
            self.subscriptions.set_open(true);
        }
        if !self.subscriptions.awaits_answers() && std::mem::take(&mut self.must_update) {
            self.subscriptions.update(false, send);
        }
    }

    pub fn handle_ping_answered(&mut self, now: Time, send: &mut impl FnMut(&Outgoing<'_>)) {
        self.redeliveries.handle_ping_answered(now);
        // The ping followed all acknowledgements, so a broker with a queue would have sent more.
        let is_quiet = self.redeliveries.is_quiet() || now.since(self.since) >= QUIET_WAIT_MAX;
        if self.ping.take() != Some(true) || !is_quiet || self.subscriptions.awaits_answers() {
            return;
        }
        match self.phase {
            Phase::Draining => self.subscribe(now, send),
            Phase::Subscribing => {
                (self.phase, self.replays_until) = (Phase::Steady, Some(now + REPLAYED_WITHIN));
                self.retained.end_round();
                self.subscriptions.set_open(true);
            }
            Phase::Steady => {}
        }
    }

    fn expire_replays(&mut self, now: Time) {
        if self.replays_until.take_if(|due| *due <= now).is_some() {
            self.subscriptions.set_open(false);
        }
    }

    /// Keeps the present ping from ending the wait for replays.
    fn await_more_replays(&mut self) {
        if self.phase == Phase::Subscribing {
            self.ping = self.ping.and(Some(false));
        }
    }

    /// Sends what is due. Call it whenever all packets that have arrived have been handled.
    pub fn handle_idle(
        &mut self,
        now: Time,
        send: &mut impl FnMut(&Outgoing<'_>),
    ) -> Result<(), String> {
        self.expire_replays(now);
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
        if self.ping.is_none() && (awaits_quiet || self.redeliveries.wants_ping(now)) {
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
        self.expire_replays(now);
        let renewal = self.subscriptions.renewal_of(message);
        if has_qos_1 && renewal.is_none_or(|one| one.age > 0) {
            // The replays are behind the messages that were queued before the renewal.
            self.await_more_replays();
        }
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
        *has_seen_id |=
            has_id && self.phase != Phase::Draining && !self.subscriptions.awaits_answers();
        // Some brokers also leave it out of replays, and of the copies for shared subscriptions.
        let is_plain = message.payload.is_some() && !message.has_retain_flag;
        if *has_seen_id && !has_id && is_plain && !self.subscriptions.has_shared() {
            return Err(Cause::Overlap);
        }
        let is_shared = matches!(self.audience(message)?, Audience::Shared(_));
        let arrival = Arrival {
            topic,
            payload,
            has_qos_1,
            has_retain_flag: message.has_retain_flag,
            renewal,
        };
        // A broker replays nothing to a shared subscription.
        let novelty = if is_shared {
            Novelty::Published
        } else {
            self.retained.take(arrival)
        };
        if novelty != Novelty::Published {
            self.await_more_replays();
            self.replays_until = self.replays_until.and(Some(now + REPLAYED_WITHIN));
        } else if self.subscriptions.is_second_copy(message, id.digest) {
            return Err(Cause::Overlap);
        }
        Ok((self.audience(message)?, novelty))
    }

    fn audience(&self, message: &Message) -> Result<Audience<'_>, Cause> {
        self.subscriptions.audience(message).ok_or(Cause::Overlap)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::mqtt::Version;

    /// A session with one topic, its disk, and the broker's view of it.
    #[derive(Default)]
    struct Play {
        session: SessionState,
        disk: BTreeMap<String, Option<Vec<u8>>>,
        now: Time,
        has_ids: bool,
        /// The identifiers of the present subscription and of the one before.
        subscription_ids: [Option<u32>; 2],
        is_pinged: bool,
        last_message: Message,
        taken: String,
    }

    impl Play {
        fn connect(&mut self) {
            let answer = ConnAck {
                version: Version::V5,
                code: 0,
                has_session: true,
                has_subscription_ids: self.has_ids,
                has_qos_1: true,
                keep_alive_seconds: 60,
                in_flight_max_messages: 1,
                packet_max_bytes: 1,
            };
            self.session
                .handle_connected(&answer, self.now, &mut |_| {});
            self.is_pinged = false;
        }

        fn commit(&mut self) {
            self.disk
                .extend(self.session.begin_commit(false).map(Row::encode));
        }

        fn start(&mut self) {
            self.session = SessionState::default();
            for (key, bytes) in &self.disk {
                if let Some(bytes) = bytes {
                    self.session.restore(Row::decode(key, bytes).unwrap());
                }
            }
            self.session.set_filters(["t".into()].into(), self.now);
            self.connect();
        }

        fn idle(&mut self) {
            let send = &mut |packet: &Outgoing<'_>| self.is_pinged |= *packet == Outgoing::Ping;
            self.session.handle_idle(self.now, send).unwrap();
        }

        /// Answers the ping, and any requests that follow from that. Returns whether there were any.
        fn pong(&mut self) -> bool {
            self.idle();
            let mut ids = Vec::new();
            if std::mem::take(&mut self.is_pinged) {
                self.session
                    .handle_ping_answered(self.now, &mut |packet| match *packet {
                        Outgoing::Subscribe {
                            id,
                            subscription_id,
                            ..
                        } => {
                            self.subscription_ids = [subscription_id, self.subscription_ids[0]];
                            ids.push(id);
                        }
                        Outgoing::Unsubscribe { id, .. } => ids.push(id),
                        _ => unreachable!(),
                    });
            }
            for id in &ids {
                self.session.handle_answer(*id, &[1], self.now, &mut |_| {});
            }
            self.idle();
            !ids.is_empty()
        }

        fn receive(&mut self, message: Message) {
            let verdict = self.session.handle_message(&message, self.now);
            if verdict.is_ok_and(|(_, novelty)| novelty != Novelty::Outdated) {
                self.taken += str::from_utf8(message.payload.as_ref().unwrap()).unwrap();
            }
            self.last_message = message;
        }

        fn act(&mut self, word: &str) {
            self.now = self.now + Duration::from_secs(3);
            match word {
                "connect" => self.connect(),
                "commit" => self.commit(),
                "crash" => self.start(),
                "restart" => {
                    self.commit();
                    self.start();
                }
                "subscribe" => {
                    self.session.set_filters(["t".into()].into(), self.now);
                    assert!(self.pong() || self.pong());
                }
                "quiet" => assert!(!self.pong() && !self.pong()),
                "pong" => assert!(!self.pong()),
                "idle" => self.idle(),
                "again" => self.receive(Message {
                    has_dup_flag: true,
                    ..self.last_message.clone()
                }),
                _ => {
                    let (kind, payload) = word.split_at(1);
                    let subscription_id = self.subscription_ids[usize::from("eoP".contains(kind))];
                    self.receive(Message {
                        topic: "t".into(),
                        payload: Some(payload.to_owned().into()),
                        id: if kind == "R" {
                            0
                        } else {
                            self.now.as_micros().div_euclid(1_000_000) as u16
                        },
                        has_dup_flag: false,
                        has_retain_flag: "RQP".contains(kind)
                            || (self.has_ids && "re".contains(kind)),
                        subscription_ids: subscription_id.into_iter().collect(),
                    });
                }
            }
        }
    }

    /// Plays a script, and returns the payloads that count.
    ///
    /// A message is a letter and a payload. `r` was published with the retain flag and `n` without
    /// it, and `R` and `Q` are replays with QoS 0 and QoS 1. `e`, `o` and `P` are an `r`, an `n` and
    /// a `Q` from before the latest subscription.
    fn play(is_flag_kept: bool, script: &str) -> String {
        let mut play = Play {
            has_ids: is_flag_kept,
            ..Play::default()
        };
        play.start();
        script.split(' ').for_each(|word| play.act(word));
        play.taken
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
    fn a_replay_at_the_end_of_a_long_queue_is_still_a_replay() {
        check(
            "R1 quiet outage subscribe o2 pong o3 pong o4 pong o5 pong Q1",
            "12345",
        );
    }

    #[test]
    fn a_replay_is_recognised_after_an_outage_that_follows_the_subscription() {
        check("R1 quiet outage subscribe outage Q1 r1 subscribe Q1", "11");
        check("R1 quiet outage subscribe outage subscribe P1 Q1", "1");
        check("R1 quiet idle commit subscribe crash Q1", "1");
    }

    #[test]
    fn a_connection_that_stays_silent_makes_no_message_new() {
        check(
            "quiet n1 outage idle idle idle idle idle connect again",
            "1",
        );
    }
}
