//! The subscriptions in the agent's session, and which copy of a message counts if they overlap.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use xxhash_rust::xxh3::xxh3_64;

use super::filter::{covers, is_exact, is_shared, matches, reduce};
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
    /// The filters that are to remain once all requests are answered.
    planned: BTreeSet<String>,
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
    /// The low 8 bits of each identifier. They change with each renewal, which tells the messages
    /// that the broker routed before it from those that may be its replays.
    renewal: u8,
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
        (self.is_unsaved, self.renewal) = (false, fastrand::u8(..));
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
            self.edit(|subscribed| subscribed.filters.clear());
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
        self.renewal = self.renewal.wrapping_add(renews.into());
        let plan = self.plan();
        let mut existing = BTreeSet::from_iter(self.subscribed.filters.iter().cloned());
        let mut ended = &existing - &plan;
        if std::mem::take(&mut self.is_foreign) {
            // Mosquitto does not change the options of a subscription that is merely repeated.
            let all = self.wanted.iter().chain(&existing);
            ended.extend(
                all.filter(|one| self.has_ids || !plan.contains(*one))
                    .cloned(),
            );
            existing.clear();
        }
        for filter in ended {
            self.request(Request::Unsubscribe(filter), send);
        }
        let due = plan.iter().filter(|one| renews || !existing.contains(*one));
        self.subscribe(due.cloned().collect(), send);

        // A subscription is saved before it is granted, because the answer may be lost.
        let listed = BTreeSet::from_iter(self.subscribed.filters.iter().cloned());
        let (added, has_ids) = (&plan - &listed, self.has_ids);
        if !added.is_empty() || self.subscribed.has_ids != has_ids {
            self.edit(|subscribed| {
                subscribed.filters.extend(added);
                subscribed.has_ids = has_ids;
            });
        }
        self.planned = plan;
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
        let subscription_id = |filter| id_of(filter) << 8 | u32::from(self.renewal);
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
                        self.planned.remove(&filter);
                        self.inexact.retain(|(other, _)| *other != filter);
                        has_changed |= self.denied.insert(filter, code).is_none();
                    } else if self.denied.remove(&filter).is_some() {
                        self.planned.insert(filter.clone());
                        self.edit(|subscribed| subscribed.filters.push(filter));
                        has_changed = true;
                    }
                }
            }
            Some(Request::Unsubscribe(filter)) if !self.planned.contains(&filter) => {
                self.inexact.retain(|(other, _)| *other != filter);
            }
            _ => {}
        }
        if self.pending.is_empty() && self.subscribed.filters.len() > self.planned.len() {
            let mut filters = std::mem::take(&mut self.subscribed.filters);
            filters.retain(|filter| self.planned.contains(filter));
            self.edit(|subscribed| subscribed.filters = filters);
        }
        has_changed
    }

    /// Returns the sensors' filters that get no messages, with the broker's reason codes.
    pub fn denials(&self) -> impl Iterator<Item = (&str, u8)> {
        let is_served = |filter| self.inexact.iter().any(|(wide, _)| covers(wide, filter));
        let denied = self.denied.iter().map(|(filter, code)| (&**filter, *code));
        denied.filter(move |(filter, _)| self.wanted.contains(*filter) && !is_served(*filter))
    }

    /// Whether the broker routed the message after it had the latest renewal of the subscription.
    pub fn follows_renewal(&self, message: &Message) -> bool {
        let mut ids = message.subscription_ids.iter();
        ids.any(|id| *id as u8 == self.renewal)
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
        assert_eq!(update(&mut after, ""), "-old kept");
        assert_eq!(after.begin_commit(false).unwrap().filters, ["kept"]);
    }

    #[test]
    fn a_session_of_unknown_subscriptions_is_brought_in_line() {
        let mut subscriptions = connected("z/+ z/door", true, true);
        assert_eq!(update(&mut subscriptions, ""), "-z/+ -z/door z/+");
        assert_eq!(subscriptions.begin_commit(false).unwrap().filters, ["z/+"]);
        let mut subscriptions = connected("z/+ z/door", true, false);
        assert_eq!(update(&mut subscriptions, ""), "-z/door z/+");
    }
}
