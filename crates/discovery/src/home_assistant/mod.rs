//! Home Assistant's MQTT discovery, in which each entity or each device announces itself.

mod config;
mod template;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use leafward_engine::ValueType;
use serde_json::Value as Json;

use crate::convention::{
    Channel, Convention, DeviceFacts, Findings, Group, Key, Relevance, Update, device_and_field,
};
use crate::message::{below, has_wildcard, matches};
use crate::{Delivery, Listing, Message, Problem, Weight};
use config::{Announced, AvailabilityMode, Entity};
use template::Variables;

/// Each announcement renames its device's entities, so the work grows with the square of this.
const ENTITIES_OF_DEVICE_MAX: usize = 1000;
const ENTITIES_MAX: usize = 20_000;

type Topics = BTreeSet<Arc<str>>;

#[derive(Default)]
pub(crate) struct HomeAssistant {
    prefix: String,
    state_topics: Vec<String>,
    /// By the announcement's topic.
    announced: HashMap<Arc<str>, Announced>,
    entity_count: usize,
    /// The announcements of each device.
    devices: HashMap<String, Topics>,
    /// The announcements that name each filter, for a state or for availability.
    readers: BTreeMap<String, Topics>,
    wildcards: BTreeSet<String>,
    /// For each entity, what each of its availability topics last said, and which of them was last.
    availability: HashMap<Key, (Vec<Option<bool>>, bool)>,
}

fn key_of(topic: &str, announced: &Announced, entity: &Entity) -> Key {
    format!("{topic} {} {}", announced.device_id, entity.object_id).into()
}

fn filters_of(entity: &Entity) -> impl Iterator<Item = &String> {
    let others = entity.availability.iter().map(|one| &one.topic);
    std::iter::once(&entity.topic).chain(others)
}

fn size_of(announced: &Announced) -> usize {
    announced.entities.len() + announced.errors.len() + announced.skipped.len()
}

fn read_state(entity: &Entity, variables: &Variables) -> Option<Update> {
    let text = match variables.render(entity.template.as_deref()) {
        Ok(text) => text,
        Err(cause) => return Some(Update::Unreadable(cause)),
    };
    let is = |other: &str| text.eq_ignore_ascii_case(other);
    let is_unknown = ["none", "null", "nan", "unknown", "unavailable"]
        .into_iter()
        .any(is);
    Some(match &entity.on_and_off {
        Some([on, _]) if is(on) => Update::Value(Json::Bool(true), None),
        Some([_, off]) if is(off) => Update::Value(Json::Bool(false), None),
        _ if text.is_empty() => return None,
        _ if text == "None" || (is_unknown && entity.value_type != ValueType::String) => {
            Update::End
        }
        Some(_) => {
            Update::Unreadable("the state is neither its payload_on nor its payload_off".into())
        }
        None => Update::Value(Json::String(text), None),
    })
}

impl HomeAssistant {
    pub fn new(prefix: String, state_topics: Vec<String>) -> Self {
        HomeAssistant {
            prefix,
            state_topics,
            ..HomeAssistant::default()
        }
    }

    /// Returns the platform, the node id if there is one, and the object id.
    fn levels_of<'a>(&self, topic: &'a str) -> Option<Vec<&'a str>> {
        let levels = below(&self.prefix, topic)?
            .strip_suffix("/config")?
            .split('/');
        Some(Vec::from_iter(levels)).filter(|levels| matches!(levels.len(), 2 | 3))
    }

    fn remove(&mut self, topic: &str) -> Option<Announced> {
        let old = self.announced.remove(topic)?;
        self.entity_count -= size_of(&old);
        for filter in old.entities.iter().flat_map(filters_of) {
            let readers = self.readers.entry(filter.clone()).or_default();
            readers.remove(topic);
            if readers.is_empty() {
                self.readers.remove(filter);
                self.wildcards.remove(filter);
            }
        }
        let topics = self.devices.entry(old.device_id.clone()).or_default();
        topics.remove(topic);
        if topics.is_empty() {
            self.devices.remove(&old.device_id);
        }
        Some(old)
    }

    fn insert(&mut self, topic: &Arc<str>, new: Announced) {
        self.entity_count += size_of(&new);
        for filter in new.entities.iter().flat_map(filters_of) {
            self.readers
                .entry(filter.clone())
                .or_default()
                .insert(topic.clone());
            self.wildcards
                .extend(has_wildcard(filter).then(|| filter.clone()));
        }
        self.devices
            .entry(new.device_id.clone())
            .or_default()
            .insert(topic.clone());
        self.announced.insert(topic.clone(), new);
    }

    fn announcements_of(&self, device_id: &str) -> impl Iterator<Item = (&Arc<str>, &Announced)> {
        let topics = self.devices.get(device_id).into_iter().flatten();
        topics.filter_map(|topic| self.announced.get_key_value(topic))
    }

    /// Often only one of a device's announcements has its name and its model.
    fn group_of(&self, device_id: &str) -> Group {
        let all = || self.announcements_of(device_id);
        let fact = |of: fn(&DeviceFacts) -> &Option<String>| {
            all().find_map(|(_, one)| of(&one.facts).clone())
        };
        let facts = DeviceFacts {
            label: fact(|facts| &facts.label),
            model: fact(|facts| &facts.model),
            manufacturer: fact(|facts| &facts.manufacturer),
            area: fact(|facts| &facts.area),
        };
        let name = facts.label.as_deref().unwrap_or(device_id);
        let mut class_counts = HashMap::<&String, usize>::new();
        for class in all()
            .flat_map(|(_, one)| &one.entities)
            .flat_map(|one| &one.class)
        {
            *class_counts.entry(class).or_default() += 1;
        }
        let mut group = Group {
            id: device_id.to_owned(),
            ..Group::default()
        };
        for (topic, announced) in all() {
            for (object_id, cause) in &announced.errors {
                let cause = format!("the entity on {topic} is not read: {cause}");
                group.problems.push(Problem::new(
                    &format!("{name}/{object_id}"),
                    cause,
                    Weight::Ongoing,
                ));
            }
            for (object_id, platform) in &announced.skipped {
                let cause = format!("this `{platform}` has no state that a sensor can hold");
                group.problems.push(Problem::new(
                    &format!("{name}/{object_id}"),
                    cause,
                    Weight::Remark,
                ));
            }
            for entity in &announced.entities {
                let class = entity
                    .class
                    .as_ref()
                    .filter(|class| class_counts[class] == 1);
                let pointer = entity
                    .template
                    .as_deref()
                    .map_or(Some(String::new()), template::as_pointer);
                let channel = Channel {
                    names: device_and_field(name, class.unwrap_or(&entity.object_id)),
                    value_type: entity.value_type,
                    unit: entity.unit.clone(),
                    device: facts.clone(),
                    max_age: entity.max_age,
                    filters: filters_of(entity).cloned().collect(),
                    listing: pointer.map(|value| Listing {
                        topic: entity.topic.clone(),
                        value,
                        on_and_off: entity.on_and_off.clone(),
                        conditions: Vec::new(),
                    }),
                };
                group
                    .channels
                    .push((key_of(topic, announced, entity), channel));
            }
        }
        group
    }
}

impl Convention for HomeAssistant {
    fn filters(&self) -> Vec<String> {
        let named = self.state_topics.iter().chain(self.readers.keys());
        named
            .cloned()
            .chain([format!("{}/#", self.prefix)])
            .collect()
    }

    fn is_announcement(&self, topic: &str) -> bool {
        self.levels_of(topic).is_some()
    }

    fn announce(&mut self, message: &Message, found: &mut Findings) -> Result<(), String> {
        let topic = &message.topic;
        let levels = self
            .levels_of(topic)
            .ok_or("the topic has too few levels")?;
        let new = config::parse(&levels, &message.json()?)?;
        let others = self
            .announcements_of(&new.device_id)
            .filter(|(other, _)| *other != topic);
        if others.map(|(_, one)| size_of(one)).sum::<usize>() + size_of(&new)
            > ENTITIES_OF_DEVICE_MAX
        {
            return Err(format!(
                "its device has more than {ENTITIES_OF_DEVICE_MAX} entities"
            ));
        }
        if self.entity_count - self.announced.get(topic).map_or(0, size_of) + size_of(&new)
            > ENTITIES_MAX
        {
            return Err(format!(
                "the node has reached its limit of {ENTITIES_MAX} entities"
            ));
        }
        let mut device_ids = BTreeSet::from([new.device_id.clone()]);
        if let Some(old) = self.remove(topic) {
            let kept = BTreeSet::from_iter(new.entities.iter().map(|one| key_of(topic, &new, one)));
            for key in old.entities.iter().map(|one| key_of(topic, &old, one)) {
                if !kept.contains(&key) {
                    self.availability.remove(&key);
                }
            }
            device_ids.insert(old.device_id);
        }
        if size_of(&new) > 0 {
            self.insert(topic, new);
        }
        found
            .groups
            .extend(device_ids.iter().map(|id| self.group_of(id)));
        Ok(())
    }

    fn read(&mut self, message: &Message, found: &mut Findings) -> Relevance {
        let topic = &*message.topic;
        let wildcards = self
            .wildcards
            .iter()
            .map(String::as_str)
            .filter(|one| matches(one, topic));
        let readers = wildcards
            .chain([topic])
            .filter_map(|filter| self.readers.get(filter));
        let readers = BTreeSet::from_iter(readers.flatten());
        if readers.is_empty() {
            // Any topic that the node hears may turn out to be a state topic.
            return Relevance::Early;
        }
        let variables = match message.text() {
            Ok(text) => Variables::new(text, message.json().ok()),
            Err(cause) => {
                found.errors.push((topic.to_owned(), cause));
                return Relevance::Spent;
            }
        };
        for (source, announced) in readers
            .into_iter()
            .filter_map(|one| self.announced.get_key_value(one))
        {
            for entity in &announced.entities {
                if !filters_of(entity).any(|filter| matches(filter, topic)) {
                    continue;
                }
                let key = key_of(source, announced, entity);
                let (said, latest) = self
                    .availability
                    .entry(key.clone())
                    .or_insert((Vec::new(), true));
                said.resize(entity.availability.len(), None);
                let mut has_news = false;
                for (one, said) in entity.availability.iter().zip(said.iter_mut()) {
                    let is_repeat = message.delivery == Delivery::Repeated && said.is_some();
                    if is_repeat || !matches(&one.topic, topic) {
                        continue;
                    }
                    let text = variables
                        .render(one.template.as_deref())
                        .unwrap_or_default();
                    let place = [&one.online, &one.offline]
                        .iter()
                        .position(|it| it.eq_ignore_ascii_case(&text));
                    if let Some(place) = place {
                        (*said, *latest, has_news) = (Some(place == 0), place == 0, true);
                    }
                }
                let is_offline = match entity.mode {
                    AvailabilityMode::All => said.contains(&Some(false)),
                    AvailabilityMode::Any => {
                        !said.is_empty() && said.iter().all(|it| *it == Some(false))
                    }
                    AvailabilityMode::Latest => !*latest,
                };
                if is_offline && has_news {
                    found.updates.push((key, Update::End));
                } else if matches(&entity.topic, topic)
                    && (!is_offline || message.delivery == Delivery::Live)
                {
                    found
                        .updates
                        .extend(read_state(entity, &variables).map(|update| (key, update)));
                }
            }
        }
        Relevance::Known
    }
}
