//! Passes each message to a node's conventions, and their findings to the node.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use leafward_endpoint::{Discovery, DiscoveryKind};
use leafward_engine::Time;
use leafward_protocol::Node;

use crate::announcements::Announcements;
use crate::catalog::{Catalog, Found};
use crate::convention::{Convention, Findings, Relevance, Update};
use crate::home_assistant::HomeAssistant;
use crate::intake::Intake;
use crate::naming::sensor_of;
use crate::pattern::{self, Pattern};
use crate::recent::Recent;
use crate::sparkplug::Sparkplug;
use crate::zigbee2mqtt::Zigbee2Mqtt;
use crate::{Delivery, Message, Outcome, Problem, Weight};

type Names = BTreeSet<Arc<str>>;

/// The discovery of one node.
///
/// 1. After a restart, `restore` each row that `begin_commit` has returned.
/// 2. Call `configure`, and then `reconcile` once the node has the same configuration.
/// 3. Subscribe to `filters`, and give each message to `handle_message`.
/// 4. An announcement may explain messages that came before it, so call `revisit` until it returns
///    `None`.
///
/// Step the node after each call that has changed it.
#[derive(Default)]
pub struct Discoverer {
    entries: Vec<Discovery>,
    /// One for each entry.
    conventions: Vec<Box<dyn Convention>>,
    catalog: Catalog,
    announcements: Announcements,
    recent: Recent,
    intake: Intake,
    /// Earlier messages, each with the new sensors for which it is to be read again.
    revisits: VecDeque<(Message, Arc<Names>)>,
    /// The sensors that were announced before the last edit, until `reconcile` has seen them.
    announced_before: Names,
}

fn convention_of(entry: &Discovery) -> Box<dyn Convention> {
    match entry.kind.clone() {
        DiscoveryKind::Zigbee2Mqtt { base_topic } => Box::new(Zigbee2Mqtt::new(base_topic)),
        DiscoveryKind::HomeAssistant {
            prefix,
            state_topics,
        } => Box::new(HomeAssistant::new(prefix, state_topics)),
        DiscoveryKind::Sparkplug {
            group,
            requests_rebirth,
        } => Box::new(Sparkplug::new(group, requests_rebirth)),
        DiscoveryKind::Pattern(settings) => Box::new(Pattern::new(settings)),
    }
}

impl Discoverer {
    pub fn restore(&mut self, topic: &str, payload: &[u8]) {
        self.announcements.restore(topic, payload);
    }

    pub fn needs_commit(&self) -> bool {
        self.announcements.needs_commit()
    }

    /// Returns the announcements that have changed, by topic. `None` stands for one that is gone.
    pub fn begin_commit(&mut self, starts_afresh: bool) -> Vec<(Arc<str>, Option<Vec<u8>>)> {
        self.announcements.begin_commit(starts_afresh)
    }

    /// Reads the stored announcements anew, and drops those that no entry is about.
    pub fn configure(&mut self, entries: &[Discovery]) {
        if self.entries == entries && !entries.is_empty() {
            return;
        }
        let before = std::mem::take(&mut self.catalog);
        self.announced_before.extend(before.names().cloned());
        self.entries = entries.to_vec();
        self.conventions = entries.iter().map(convention_of).collect();
        self.recent = Recent::default();
        self.intake.clear_problems();
        for (topic, payload) in self.announcements.all() {
            let (time, delivery) = (Time::default(), Delivery::Repeated);
            let message = Message {
                topic,
                payload,
                time,
                delivery,
            };
            let mut is_wanted = false;
            for (index, convention) in self.conventions.iter_mut().enumerate() {
                let mut found = Findings::default();
                is_wanted |= convention.is_announcement(&message.topic)
                    && convention.announce(&message, &mut found).is_ok();
                for group in found.groups {
                    self.catalog.replace(index, &entries[index], group);
                }
            }
            if !is_wanted {
                self.announcements.put(message.topic, Arc::default());
            }
        }
    }

    /// Brings the node's discovered sensors in line with the entries. It forgets those that no entry
    /// gives any more.
    pub fn reconcile(&mut self, node: &mut Node, now: Time) -> Outcome {
        let mut outcome = Outcome::default();
        let announced_before = std::mem::take(&mut self.announced_before);
        for sensor in Vec::from_iter(node.discovered_sensors().cloned()) {
            let name = &sensor.name;
            let is_kept = match self.catalog.get(name) {
                Some(found) => found.sensor.measures_the_same_as(&sensor),
                None if announced_before.contains(name) => false,
                None => (self
                    .entries
                    .iter()
                    .find_map(|entry| pattern::renew(&sensor, entry)))
                .is_some_and(|found| self.intake.put(&found, node, now, &mut outcome)),
            };
            if !is_kept {
                self.intake.forget(name, node, now, &mut outcome);
            }
        }
        for found in self
            .catalog
            .names()
            .filter_map(|name| self.catalog.get(name))
        {
            // A sensor that was forgotten for its silence returns only with a reading.
            if found.forget_after.is_none() || node.sensor(&found.sensor.name).is_some() {
                self.intake.put(found, node, now, &mut outcome);
            }
        }
        outcome
    }

    pub fn is_in_use(&self) -> bool {
        !self.entries.is_empty()
    }

    pub fn filters(&self) -> BTreeSet<String> {
        self.conventions
            .iter()
            .flat_map(|one| one.filters())
            .collect()
    }

    pub fn handle_message(&mut self, message: &Message, node: &mut Node) -> Outcome {
        let (mut outcome, now) = (Outcome::default(), message.time);
        let (mut relevance, mut is_announced) = (Relevance::Foreign, false);
        for index in 0..self.conventions.len() {
            let mut found = Findings::default();
            if self.conventions[index].is_announcement(&message.topic) {
                is_announced |= self.announce(index, message, &mut found, &mut outcome);
            } else {
                relevance = relevance.max(self.conventions[index].read(message, &mut found));
            }
            self.apply(index, found, message, (node, now), &mut outcome);
        }
        if is_announced {
            (self.announcements).put(message.topic.clone(), message.payload.clone());
        }
        if relevance >= Relevance::Early {
            self.recent.add(message, relevance == Relevance::Known);
        }
        outcome.is_used |= matches!(relevance, Relevance::Spent | Relevance::Known);
        outcome
    }

    /// Takes note of a message whose payload the connection has dropped for its size.
    pub fn handle_oversized(&mut self, topic: &str) -> Outcome {
        let mut outcome = Outcome::default();
        if self
            .conventions
            .iter()
            .any(|one| one.is_announcement(topic))
        {
            let cause = "the announcement is over the limit of 1 MiB";
            self.intake
                .report(Problem::new(topic, cause, Weight::Ongoing), &mut outcome);
        }
        outcome
    }

    /// Returns whether the announcement is to be stored.
    fn announce(
        &mut self,
        index: usize,
        message: &Message,
        found: &mut Findings,
        outcome: &mut Outcome,
    ) -> bool {
        let topic = &message.topic;
        outcome.is_used = true;
        if message.delivery == Delivery::Repeated && self.announcements.contains(topic) {
            return false;
        }
        let room = self.announcements.check_room(topic, &message.payload);
        match room.and_then(|()| self.conventions[index].announce(message, found)) {
            Ok(()) => {
                self.intake.resolve(topic, outcome);
                outcome.may_have_changed_filters = true;
                true
            }
            Err(cause) => {
                let cause = format!("the announcement is not taken: {cause}");
                self.intake
                    .report(Problem::new(topic, cause, Weight::Ongoing), outcome);
                false
            }
        }
    }

    fn apply(
        &mut self,
        index: usize,
        found: Findings,
        message: &Message,
        (node, now): (&mut Node, Time),
        outcome: &mut Outcome,
    ) {
        let entry = &self.entries[index];
        let mut changed = BTreeMap::new();
        for group in found.groups {
            outcome.may_have_changed_problems = true;
            for (name, before) in self.catalog.replace(index, entry, group) {
                changed.entry(name).or_insert(before);
            }
        }
        // Removals come first, since they make room.
        for (name, before) in &changed {
            let after = self.catalog.get(name).map(|after| &after.sensor);
            if let Some(before) = before
                && after.is_none_or(|after| !after.measures_the_same_as(before))
            {
                self.intake.forget(name, node, now, outcome);
            }
        }
        let (mut new_names, mut filters) = (Names::new(), BTreeSet::new());
        for (name, before) in changed {
            if let Some(after) = self.catalog.get(&name)
                && before.as_ref() != Some(&after.sensor)
                && self.intake.add(after, node, now, outcome)
                && before.is_none_or(|before| before.value_type != after.sensor.value_type)
            {
                filters.extend(after.filters.iter().map(String::as_str));
                new_names.insert(name);
            }
        }
        if !filters.is_empty() {
            let (earlier, names) = (
                self.recent.matching(filters.into_iter(), now),
                Arc::new(new_names),
            );
            self.revisits
                .extend(earlier.into_iter().map(|message| (message, names.clone())));
        }

        for (key, update) in found.updates {
            if let Some(reader) = self.catalog.reader_of(&(index, key)) {
                self.intake
                    .update(reader, &update, message, (node, now), outcome);
            }
        }
        for (channel, property, value) in found.revealed {
            match sensor_of(&channel, entry, &property) {
                Ok(sensor) if self.catalog.get(&sensor.name).is_some() => {
                    let cause =
                        "an announced sensor has the same name, so the pattern's value is not read";
                    self.intake.refuse(&sensor.name, cause, outcome);
                }
                Ok(sensor) => {
                    let revealed = Found {
                        sensor: Arc::new(sensor),
                        forget_after: entry.forget_after,
                        filters: Vec::new(),
                        listing: channel.listing,
                    };
                    let update = Update::Value(value, None);
                    self.intake
                        .update(&revealed, &update, message, (node, now), outcome);
                }
                Err((name, cause)) => self.intake.refuse(&name, &cause, outcome),
            }
        }
        if message.delivery != Delivery::Repeated {
            for (subject, cause) in found.errors {
                self.intake.refuse(&subject, &cause, outcome);
            }
        }
        outcome.publications.extend(found.publications);
    }

    pub fn has_revisit(&self) -> bool {
        !self.revisits.is_empty()
    }

    /// Reads the next of the messages that came before their announcement. Its readings keep the
    /// time of its arrival.
    pub fn revisit(&mut self, node: &mut Node, now: Time) -> Option<Outcome> {
        let ((message, names), mut outcome) = (self.revisits.pop_front()?, Outcome::default());
        for (index, convention) in self.conventions.iter_mut().enumerate() {
            let mut found = Findings::default();
            convention.read(&message, &mut found);
            for (key, update) in found.updates {
                if let Some(reader) = self.catalog.reader_of(&(index, key))
                    && names.contains(&reader.sensor.name)
                {
                    self.intake
                        .update(reader, &update, &message, (node, now), &mut outcome);
                }
            }
        }
        Some(outcome)
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        self.intake.problems().chain(self.catalog.problems())
    }
}
