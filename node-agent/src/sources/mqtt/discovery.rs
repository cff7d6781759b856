//! Connects the discovery of sensors to the session, the disk and the node's report.

use std::collections::BTreeSet;

use leafward_discovery::{Delivery, Discoverer, Outcome, Problem, Publication, Weight};
use leafward_endpoint::Discovery;
use leafward_engine::Time;
use leafward_protocol::{Node, Subject, Trouble};

use super::cause::Cause;
use super::retained::Novelty;
use super::sensors::Effect;
use crate::mqtt::{Message, Outgoing, reason};
use crate::store::SourceChange;

/// Starts the key of an announcement's row, whose value is the payload. The topic follows.
const ANNOUNCEMENT: &str = "discovery-1/";
const TROUBLES_MAX: usize = 20;

#[derive(Default)]
pub struct DiscoveryState {
    discoverer: Discoverer,
    filters: BTreeSet<String>,
    may_have_new_filters: bool,
    /// The filters that the broker refuses, with its reason codes.
    denials: Vec<(String, u8)>,
    publications: Vec<Publication>,
    needs_step: bool,
}

pub fn publish(Publication { topic, payload }: &Publication) -> Outgoing<'_> {
    Outgoing::Publish {
        id: 0,
        topic,
        payload,
        is_retained: false,
        expiry_seconds: None,
    }
}

impl DiscoveryState {
    pub fn configure(&mut self, entries: &[Discovery]) {
        self.discoverer.configure(entries);
        self.may_have_new_filters = true;
        self.denials.retain(|_| !entries.is_empty());
    }

    /// Call this once the node has the configuration too. The caller then steps the node.
    pub fn reconcile(&mut self, node: &mut Node, now: Time) {
        self.discoverer.reconcile(node, now);
    }

    pub fn restore(&mut self, key: &str, bytes: &[u8]) {
        if let Some(topic) = key.strip_prefix(ANNOUNCEMENT) {
            self.discoverer.restore(topic, bytes);
        }
    }

    pub fn commit_due(&self) -> Option<Time> {
        self.discoverer.needs_commit().then_some(Time::MIN)
    }

    pub fn begin_commit(
        &mut self,
        starts_afresh: bool,
    ) -> impl Iterator<Item = SourceChange> + use<> {
        let rows = self.discoverer.begin_commit(starts_afresh).into_iter();
        rows.map(|(topic, payload)| (format!("{ANNOUNCEMENT}{topic}"), payload))
    }

    pub fn filters(&self) -> &BTreeSet<String> {
        &self.filters
    }

    /// Returns whether announcements have changed the filters since the last call.
    pub fn refresh_filters(&mut self) -> bool {
        std::mem::take(&mut self.may_have_new_filters) && {
            let earlier = std::mem::replace(&mut self.filters, self.discoverer.filters());
            earlier != self.filters
        }
    }

    /// Adds to the `effect` that the message has had on the listed sensors.
    pub fn take(
        &mut self,
        message: &Message,
        novelty: Novelty,
        node: &mut Node,
        now: Time,
        effect: &mut Effect,
    ) {
        if !self.discoverer.is_in_use() {
            return;
        }
        let delivery = match novelty {
            Novelty::Published => Delivery::Live,
            Novelty::Missed | Novelty::Unknown => Delivery::Retained,
            Novelty::Outdated => Delivery::Repeated,
        };
        let outcome = match &message.payload {
            None => self.discoverer.handle_oversized(&message.topic),
            Some(payload) => {
                let message = leafward_discovery::Message {
                    topic: message.topic.as_str().into(),
                    payload: payload[..].into(),
                    time: now,
                    delivery,
                };
                self.discoverer.handle_message(&message, node)
            }
        };
        effect.cause = match effect.cause {
            _ if !outcome.readings.is_empty() => None,
            Some(Cause::NoSensor) if message.payload.is_none() => Some(Cause::TooLarge),
            Some(Cause::NoSensor) if outcome.refused_count > 0 => Some(Cause::BadValue),
            Some(Cause::NoSensor) if outcome.is_used => None,
            other => other,
        };
        self.record(outcome, effect);
    }

    pub fn has_revisit(&self) -> bool {
        self.discoverer.has_revisit()
    }

    /// Hands the node the readings of the next message that came before its announcement.
    pub fn revisit(&mut self, node: &mut Node, now: Time) -> Effect {
        let (outcome, mut effect) = (self.discoverer.revisit(node, now), Effect::default());
        self.record(outcome.unwrap_or_default(), &mut effect);
        effect
    }

    fn record(&mut self, outcome: Outcome, effect: &mut Effect) {
        for reading in &outcome.readings {
            effect.taken.add(&reading.sensor);
        }
        effect.refused_count += outcome.refused_count;
        effect.has_changed_troubles |= outcome.may_have_changed_problems;
        self.may_have_new_filters |= outcome.may_have_changed_filters;
        self.needs_step |= outcome.has_changed_node && effect.taken.count == 0;
        self.publications.extend(outcome.publications);
    }

    /// Returns whether the node has had a change that came with no reading, and so with no step.
    pub fn take_need_for_step(&mut self) -> bool {
        std::mem::take(&mut self.needs_step)
    }

    pub fn send_requests(&mut self, send: &mut impl FnMut(&Outgoing<'_>)) {
        for publication in self.publications.drain(..) {
            send(&publish(&publication));
        }
    }

    /// Takes the filters that the broker refuses. Returns whether that has changed a trouble.
    pub fn set_denials<'a>(&mut self, denials: impl Iterator<Item = (&'a str, u8)>) -> bool {
        let own = denials.filter(|(filter, _)| self.filters.contains(*filter));
        let own = Vec::from_iter(own.map(|(filter, code)| (filter.to_owned(), code)));
        std::mem::replace(&mut self.denials, own) != self.denials
    }

    pub fn troubles(&self) -> Vec<Trouble> {
        let denials = self.denials.iter().map(|(filter, code)| Problem {
            subject: filter.clone(),
            cause: format!(
                "the broker refuses discovery's subscription: {}",
                reason::describe(*code)
            ),
            weight: Weight::Ongoing,
        });
        let trouble = |problem: Problem| {
            let (is_ongoing, count) = match problem.weight {
                Weight::Remark => return None,
                Weight::Refused(count) => (false, count),
                Weight::Ongoing => (true, 0),
            };
            Some(Trouble {
                subject: Subject::Sensor {
                    name: problem.subject.into(),
                },
                is_ongoing,
                count,
                waiting_count: 0,
                last_cause: problem.cause,
            })
        };
        let mut troubles = Vec::from_iter(
            denials
                .chain(self.discoverer.problems())
                .filter_map(trouble),
        );
        troubles.sort_by_key(|trouble| !trouble.is_ongoing);
        let more = troubles.len().saturating_sub(TROUBLES_MAX);
        troubles.truncate(TROUBLES_MAX);
        if let Some(last) = troubles.last_mut().filter(|_| more > 0) {
            last.last_cause +=
                &format!("; discovery has {more} more troubles, which `leafward discover` lists");
        }
        troubles
    }
}
