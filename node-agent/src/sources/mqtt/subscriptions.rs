//! The subscriptions in the agent's session, and which copy of a message counts if they overlap.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use xxhash_rust::xxh3::xxh3_64;

use super::filter::{covers, is_exact, is_shared, matches, reduce};
use super::retained::Renewal;
use crate::mqtt::{Message, Outgoing, reason};

/// Some brokers refuse a SUBSCRIBE packet with more topics.
const FILTERS_PER_PACKET: usize = 8;

/// The sensors for which a copy of a message is meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience<'a> {
    /// The broker has not said for which subscription it sent the copy.
    All,
    /// The sensors whose filters are not shared.
    Unshared,
    /// The sensors with this shared filter.
    Shared(&'a str),
}

/// What is saved of the subscriptions, so that those of an earlier configuration can be ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Subscribed {
    /// The oldest is first.
    pub filters: Vec<String>,
    /// Whether the subscriptions have identifiers.
    pub has_ids: bool,
    /// The filters whose end the broker has not confirmed.
    pub ended: Vec<String>,
    /// The low 8 bits of each identifier. They change each time that the subscriptions are renewed,
    /// which tells the messages that the broker routed before from those that may be its replays.
    pub renewal: u8,
    /// How many of the latest renewals may still have replays on their way.
    pub open_count: u8,
}

enum Request {
    Subscribe(Vec<String>),
    Unsubscribe(String),
}

/// Keeps the session's subscriptions in line with the sensors' filters.
///
/// A broker may send one copy of a message for each subscription that matches. So a filter that
/// another covers gets no subscription. If two still overlap, the copy for the older subscription
/// counts. That needs MQTT 5's subscription identifiers; without them, both are merged into one.
#[derive(Default)]
pub struct Subscriptions {
    wanted: BTreeSet<String>,
    subscribed: Subscribed,
    is_unsaved: bool,
    /// The subscriptions that are shared or have wildcards, with their identifiers, oldest first.
    inexact: Vec<(String, u32)>,
    /// Whether the broker supports subscription identifiers.
    has_ids: bool,
    /// Whether the session may have subscriptions that were made in another way, or not saved.
    is_foreign: bool,
    /// The filters that the broker has refused on this connection, with its reason codes.
    denied: BTreeMap<String, u8>,
    /// The requests that the broker has yet to answer, by packet id.
    pending: HashMap<u16, Request>,
    last_packet_id: u16,
    /// The last copy that counted while subscriptions were changing: a hash of its topic and payload,
    /// and the filter's part of its identifier.
    last_copy: Option<(u64, u32)>,
}

/// Returns the high 20 bits of the filter's identifier, which stay the same through edits and
/// restarts. Exact filters overlap with no other subscription, so they share theirs.
fn id_of(filter: &str) -> u32 {
    if is_exact(filter) {
        1
    } else {
        ((xxh3_64(filter.as_bytes()) >> 44) as u32).max(2)
    }
}

impl Subscriptions {
    pub fn restore(&mut self, saved: Subscribed) {
        self.edit(|subscribed| *subscribed = saved);
        // The agent may have crashed between a renewal and its commit.
        self.renew();
    }

    fn renew(&mut self) {
        if self.subscribed.has_ids {
            let subscribed = &mut self.subscribed;
            subscribed.renewal = subscribed.renewal.wrapping_add(1);
            subscribed.open_count = subscribed.open_count.saturating_add(1);
            self.is_unsaved = true;
        }
    }

    /// Says which replays may still come: those of the latest renewal, or none.
    pub fn set_open(&mut self, is_latest_open: bool) {
        self.subscribed.open_count = is_latest_open.into();
        self.is_unsaved |= self.has_ids;
    }

    pub fn needs_commit(&self) -> bool {
        self.is_unsaved
    }

    /// Returns what is to be saved, or `None` if the disk has it.
    pub fn begin_commit(&mut self, starts_afresh: bool) -> Option<&Subscribed> {
        (std::mem::take(&mut self.is_unsaved) || starts_afresh).then_some(&self.subscribed)
    }

    fn edit(&mut self, change: impl FnOnce(&mut Subscribed)) {
        change(&mut self.subscribed);
        self.is_unsaved = true;
        let filters = self.subscribed.filters.iter();
        let inexact = filters.filter(|filter| !is_exact(filter));
        self.inexact = inexact.map(|one| (one.clone(), id_of(one))).collect();
    }

    pub fn set_wanted(&mut self, wanted: BTreeSet<String>) {
        self.denied.retain(|filter, _| wanted.contains(filter));
        self.wanted = wanted;
    }

    pub fn handle_connected(&mut self, is_resumed: bool, has_ids: bool) {
        let is_known = !self.subscribed.filters.is_empty() && self.subscribed.has_ids == has_ids;
        (self.has_ids, self.is_foreign) = (has_ids, is_resumed && !is_known);
        self.denied.clear();
        self.pending.clear();
        if !is_resumed {
            self.edit(|subscribed| (subscribed.filters, subscribed.ended) = Default::default());
        }
    }

    pub fn awaits_answers(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn has_shared(&self) -> bool {
        self.inexact.iter().any(|(filter, _)| is_shared(filter))
    }

    fn plan(&self) -> BTreeSet<String> {
        let is_allowed = |filter: &&String| !self.denied.contains_key(*filter);
        let allowed = || self.wanted.iter().filter(is_allowed).map(String::as_str);
        let plan = reduce(allowed(), !self.has_ids);
        if plan.iter().all(|filter| is_allowed(&filter)) {
            return plan;
        }
        tracing::warn!(
            "the broker refuses the filter into which overlapping topics were merged, so a message on several of them may count twice"
        );
        reduce(allowed(), false)
    }

    /// Ends and makes subscriptions as needed. With `renews`, it also repeats those that exist,
    /// which makes the broker send their retained messages.
    pub fn update(&mut self, renews: bool, send: &mut impl FnMut(&Outgoing<'_>)) {
        let (plan, has_ids) = (self.plan(), self.has_ids);
        let is_foreign = std::mem::take(&mut self.is_foreign);
        let existing = BTreeSet::from_iter(self.subscribed.filters.iter().cloned());
        let unknown = self.wanted.iter().filter(|_| is_foreign);
        let candidates = existing.iter().chain(&self.subscribed.ended).chain(unknown);
        let is_ended = |one: &&String| !plan.contains(*one) && !self.denied.contains_key(*one);
        let ended = BTreeSet::from_iter(candidates.filter(is_ended).cloned());

        // A subscription is saved before it is granted, because the answer may be lost.
        let mut next = self.subscribed.clone();
        next.filters.retain(|one| plan.contains(one));
        next.filters.extend(plan.difference(&existing).cloned());
        (next.ended, next.has_ids) = (ended.iter().cloned().collect(), has_ids);
        if next != self.subscribed {
            self.edit(|subscribed| *subscribed = next);
        }
        if renews {
            self.renew();
            self.last_copy = None;
        }

        let due = plan
            .into_iter()
            .filter(|one| renews || !existing.contains(one));
        if is_foreign && has_ids {
            // Mosquitto does not change the options of a subscription that is merely repeated.
            for filter in due {
                self.request(Request::Unsubscribe(filter.clone()), send);
                self.request(Request::Subscribe(vec![filter]), send);
            }
        } else {
            self.subscribe(due.collect(), send);
        }
        // These come last, so that a topic that changes its filter is never without a subscription.
        for filter in ended {
            self.request(Request::Unsubscribe(filter), send);
        }
    }

    /// Asks again for the sensors' subscriptions that the broker has refused.
    pub fn retry_denied(&mut self, send: &mut impl FnMut(&Outgoing<'_>)) {
        let filters = self.denials().map(|(filter, _)| filter.to_owned());
        self.subscribe(filters.collect(), send);
    }

    fn subscribe(&mut self, filters: Vec<String>, send: &mut impl FnMut(&Outgoing<'_>)) {
        // A packet has one identifier for all of its filters.
        let (exact, inexact): (Vec<_>, Vec<_>) = filters.into_iter().partition(|one| is_exact(one));
        for part in inexact.chunks(1).chain(exact.chunks(FILTERS_PER_PACKET)) {
            self.request(Request::Subscribe(part.to_vec()), send);
        }
    }

    fn request(&mut self, request: Request, send: &mut impl FnMut(&Outgoing<'_>)) {
        self.last_packet_id = self.last_packet_id.checked_add(1).unwrap_or(1);
        let id = self.last_packet_id;
        let subscription_id = |filter| id_of(filter) << 8 | u32::from(self.subscribed.renewal);
        send(&match &request {
            Request::Subscribe(filters) => Outgoing::Subscribe {
                id,
                filters,
                subscription_id: self.has_ids.then(|| subscription_id(&filters[0])),
            },
            Request::Unsubscribe(filter) => Outgoing::Unsubscribe { id, filter },
        });
        self.pending.insert(id, request);
    }

    /// Takes a SUBACK or an UNSUBACK packet. Returns whether the set of refused filters has changed,
    /// in which case [`update`](Self::update) has work.
    pub fn handle_answer(&mut self, id: u16, codes: &[u8]) -> bool {
        let mut has_changed = false;
        match self.pending.remove(&id) {
            Some(Request::Subscribe(filters)) => {
                for (filter, &code) in filters.into_iter().zip(codes) {
                    if code >= reason::FIRST_REFUSAL {
                        self.inexact.retain(|(other, _)| *other != filter);
                        has_changed |= self.denied.insert(filter, code).is_none();
                    } else if self.denied.remove(&filter).is_some() {
                        self.edit(|subscribed| subscribed.filters.push(filter));
                        has_changed = true;
                    }
                }
            }
            Some(Request::Unsubscribe(_)) | None => {}
        }
        if self.pending.is_empty() && !self.subscribed.ended.is_empty() {
            (self.subscribed.ended, self.is_unsaved) = (Vec::new(), true);
        }
        has_changed
    }

    /// Returns the sensors' filters that get no messages, with the broker's reason codes.
    pub fn denials(&self) -> impl Iterator<Item = (&str, u8)> {
        let is_served = |filter| self.inexact.iter().any(|(wide, _)| covers(wide, filter));
        let denied = self.denied.iter().map(|(filter, code)| (&**filter, *code));
        denied.filter(move |(filter, _)| self.wanted.contains(*filter) && !is_served(*filter))
    }

    /// Returns the latest of the renewals that the message's identifiers name, if it has any.
    pub fn renewal_of(&self, message: &Message) -> Option<Renewal> {
        let latest = self.subscribed.renewal;
        let ages = message
            .subscription_ids
            .iter()
            .map(|id| latest.wrapping_sub(*id as u8));
        ages.min().map(|age| Renewal {
            latest,
            age,
            is_open: age < self.subscribed.open_count,
        })
    }

    /// Returns whether the message is a second copy of the previous one. While one subscription
    /// replaces another, the broker may send a copy for each, one after the other.
    pub fn is_second_copy(&mut self, message: &Message, digest: u64) -> bool {
        if self.subscribed.open_count == 0 || self.has_shared() {
            return false;
        }
        let filter = message
            .subscription_ids
            .iter()
            .min()
            .map_or(0, |id| id >> 8);
        let is_pair = |(last, other): &mut (u64, u32)| *last == digest && *other != filter;
        let is_second = self.last_copy.take_if(is_pair).is_some();
        self.last_copy = (!is_second).then_some((digest, filter));
        is_second
    }

    /// Returns `None` for a copy that does not count, because another subscription gets one too.
    pub fn audience(&self, message: &Message) -> Option<Audience<'_>> {
        if message.subscription_ids.is_empty() {
            return Some(Audience::All);
        }
        let (mut has_older, mut is_surplus) = (false, false);
        for (filter, id) in &self.inexact {
            if !matches(filter, &message.topic) {
                continue;
            }
            let is_named = message.subscription_ids.iter().any(|one| one >> 8 == *id);
            match (is_named, is_shared(filter)) {
                (true, true) => return Some(Audience::Shared(filter)),
                (true, false) if !has_older => return Some(Audience::Unshared),
                (true, false) => is_surplus = true,
                (false, is_shared) => has_older |= !is_shared,
            }
        }
        (!is_surplus).then_some(Audience::Unshared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connected(wanted: &str, is_resumed: bool, has_ids: bool) -> Subscriptions {
        let mut subscriptions = Subscriptions::default();
        subscriptions.set_wanted(wanted.split(' ').map(Into::into).collect());
        subscriptions.handle_connected(is_resumed, has_ids);
        subscriptions
    }

    /// Updates the subscriptions at a broker that refuses `denied`, and returns the requests.
    fn update(subscriptions: &mut Subscriptions, denied: &str) -> String {
        let (mut requests, mut renews) = (Vec::new(), true);
        loop {
            let mut answers = Vec::new();
            subscriptions.update(std::mem::take(&mut renews), &mut |packet| match *packet {
                Outgoing::Subscribe { id, filters, .. } => {
                    requests.extend(filters.iter().cloned());
                    let code = |filter: &String| if filter == denied { 0x87 } else { 1 };
                    answers.push((id, filters.iter().map(code).collect()));
                }
                Outgoing::Unsubscribe { id, filter } => {
                    requests.push(format!("-{filter}"));
                    answers.push((id, Vec::new()));
                }
                _ => unreachable!(),
            });
            answers.retain(|(id, codes)| subscriptions.handle_answer(*id, codes));
            if answers.is_empty() {
                return requests.join(" ");
            }
        }
    }

    fn audience<'a>(
        subscriptions: &'a Subscriptions,
        topic: &str,
        filters: &str,
    ) -> Option<Audience<'a>> {
        subscriptions.audience(&Message {
            topic: topic.into(),
            subscription_ids: filters.split(' ').map(|one| id_of(one) << 8).collect(),
            ..Message::default()
        })
    }

    #[test]
    fn the_copy_for_the_oldest_subscription_counts() {
        let mut subscriptions = connected("a/+", false, true);
        update(&mut subscriptions, "");
        subscriptions.set_wanted(["a/+", "+/b", "$share/g/a/b"].map(Into::into).into());
        update(&mut subscriptions, "");
        let audience = |topic, filters| audience(&subscriptions, topic, filters);
        assert_eq!(audience("a/b", "a/+"), Some(Audience::Unshared));
        assert_eq!(audience("a/b", "+/b a/+"), Some(Audience::Unshared));
        assert_eq!(audience("a/b", "+/b"), None);
        assert_eq!(audience("c/b", "+/b"), Some(Audience::Unshared));
        let shared = "$share/g/a/b";
        assert_eq!(audience("a/b", shared), Some(Audience::Shared(shared)));
    }

    #[test]
    fn a_refused_filter_does_not_take_those_that_it_covers_with_it() {
        let mut subscriptions = connected("z/+ z/door", false, true);
        assert_eq!(update(&mut subscriptions, "z/+"), "z/+ z/door");
        assert_eq!(Vec::from_iter(subscriptions.denials()), [("z/+", 0x87)]);

        let mut subscriptions = connected("a/+ +/b", false, false);
        assert_eq!(update(&mut subscriptions, "+/+"), "+/+ +/b a/+");
        assert_eq!(subscriptions.denials().count(), 0);
    }

    #[test]
    fn a_filter_that_was_removed_while_the_agent_was_down_is_unsubscribed() {
        let mut before = connected("old kept", false, true);
        update(&mut before, "");
        let mut after = Subscriptions::default();
        after.restore(before.begin_commit(false).unwrap().clone());
        after.set_wanted(["kept".into()].into());
        after.handle_connected(true, true);
        assert_eq!(update(&mut after, ""), "kept -old");
        assert_eq!(after.begin_commit(false).unwrap().filters, ["kept"]);
    }

    #[test]
    fn a_replaced_filter_ends_after_its_successor_begins_and_their_copies_count_once() {
        let mut subscriptions = connected("z/door", false, true);
        update(&mut subscriptions, "");
        subscriptions.set_wanted(["z/+".into()].into());
        assert_eq!(update(&mut subscriptions, ""), "z/+ -z/door");
        let counts = ["z/door", "z/door", "z/+", "z/+", "z/+"].map(|filter| {
            let message = Message {
                topic: "z/door".into(),
                subscription_ids: [id_of(filter) << 8].into_iter().collect(),
                ..Message::default()
            };
            subscriptions.audience(&message).is_some() && !subscriptions.is_second_copy(&message, 7)
        });
        assert_eq!(counts, [true, true, false, true, true]);
    }

    #[test]
    fn a_session_of_unknown_subscriptions_is_brought_in_line() {
        let mut subscriptions = connected("z/+ z/door", true, true);
        assert_eq!(update(&mut subscriptions, ""), "-z/+ z/+ -z/door");
        assert_eq!(subscriptions.begin_commit(false).unwrap().filters, ["z/+"]);
        let mut subscriptions = connected("a b", true, true);
        assert_eq!(update(&mut subscriptions, ""), "-a a -b b");
        let mut subscriptions = connected("z/+ z/door", true, false);
        assert_eq!(update(&mut subscriptions, ""), "z/+ -z/door");
    }
}
