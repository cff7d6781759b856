//! Topic patterns: each message names its device, and the Topology says which values it has.

use std::sync::Arc;

use leafward_endpoint::{
    Discovery, DiscoveryKind, PatternReading, ReadingType, TopicPattern, placeholder_of,
};
use leafward_engine::{DEVICE_TERMS, Sensor, SensorPattern, Value, ValueType};
use serde_json::Value as Json;

use crate::catalog::Found;
use crate::convention::{Channel, Convention, Findings, Relevance};
use crate::message::{matches, name_in};
use crate::{Listing, Message};

pub(crate) struct Pattern {
    settings: TopicPattern,
    filter: String,
}

fn value_type(reading: &PatternReading) -> ValueType {
    match reading.value_type {
        ReadingType::Number => ValueType::Number,
        ReadingType::Integer => ValueType::Integer,
        ReadingType::Boolean => ValueType::Boolean,
        ReadingType::String => ValueType::String,
    }
}

impl Pattern {
    pub fn new(settings: TopicPattern) -> Self {
        let filter = settings.filter();
        Pattern { settings, filter }
    }

    fn reveal(&self, message: &Message, found: &mut Findings) -> Result<(), String> {
        let TopicPattern {
            topic,
            captures,
            readings,
        } = &self.settings;
        let text = message.text()?;
        let is_bare = captures.is_empty() && readings.iter().all(|one| one.value.is_empty());
        let payload = if is_bare && !text.starts_with('"') {
            Json::from(text)
        } else {
            message.json()?
        };
        let has_value = |value: &&Json| {
            let is_nan = |text: &str| text.trim_start_matches('-').eq_ignore_ascii_case("nan");
            !value.is_null()
                && value
                    .as_str()
                    .is_none_or(|text| !text.is_empty() && !is_nan(text))
        };
        let value_of = |reading: &PatternReading| payload.pointer(&reading.value).filter(has_value);
        // Devices of many kinds may share the topic.
        if !readings.iter().any(|reading| value_of(reading).is_some()) {
            return Ok(());
        }
        let levels = topic.split('/').zip(message.topic.split('/'));
        let names = levels.filter_map(|(wanted, level)| {
            Some((placeholder_of(wanted)?.to_owned(), level.to_owned()))
        });
        let (mut names, mut conditions) = (Vec::from_iter(names), Vec::new());
        for (name, pointer) in captures {
            let value = payload.pointer(pointer).unwrap_or(&Json::Null);
            let text =
                name_in(value).ok_or_else(|| format!("the payload has no {name} at {pointer}"))?;
            names.push((name.clone(), text));
            conditions.push((pointer.clone(), value.clone()));
        }
        for reading in readings {
            let Some(value) = value_of(reading) else {
                continue;
            };
            let listing = Listing {
                topic: message.topic.to_string(),
                value: reading.value.clone(),
                on_and_off: None,
                conditions: conditions.clone(),
            };
            let channel = Channel {
                names: names.clone(),
                value_type: value_type(reading),
                unit: reading.unit.clone(),
                listing: Some(listing),
                ..Channel::default()
            };
            found
                .revealed
                .push((channel, reading.property.clone(), value.clone()));
        }
        Ok(())
    }
}

impl Convention for Pattern {
    fn filters(&self) -> Vec<String> {
        vec![self.filter.clone()]
    }

    fn is_announcement(&self, _: &str) -> bool {
        false
    }

    fn announce(&mut self, _: &Message, _: &mut Findings) -> Result<(), String> {
        Ok(())
    }

    fn read(&mut self, message: &Message, found: &mut Findings) -> Relevance {
        if !matches(&self.filter, &message.topic) {
            return Relevance::Foreign;
        }
        if let Err(cause) = self.reveal(message, found) {
            found.errors.push((message.topic.to_string(), cause));
        }
        if found.revealed.is_empty() {
            Relevance::Foreign
        } else {
            Relevance::Spent
        }
    }
}

/// Returns the sensor with the entry's present settings, if the entry is a pattern that may have
/// given it. Nothing else is stored of such a sensor.
pub(crate) fn renew(sensor: &Sensor, entry: &Discovery) -> Option<Found> {
    let DiscoveryKind::Pattern(settings) = &entry.kind else {
        return None;
    };
    let reading = settings.readings.iter().find(|reading| {
        let pattern = SensorPattern {
            feature: entry.feature.clone(),
            property: reading.property.clone(),
            value_type: None,
        };
        pattern.may_have_feature(&sensor.feature) && pattern.may_have_property(&sensor.property)
    })?;
    let unit = &DEVICE_TERMS.unit;
    let mut facts = sensor.facts.clone();
    facts.retain(|[_, predicate, _]| predicate != unit);
    facts.extend(
        (reading.unit.as_ref()).map(|text| [sensor.iri(), unit.clone(), Value::string(text)]),
    );
    let sensor = Sensor {
        value_type: value_type(reading),
        max_age: entry.max_age,
        confined_to: entry.confined_to.clone(),
        facts,
        ..sensor.clone()
    };
    Some(Found {
        sensor: Arc::new(sensor),
        forget_after: entry.forget_after,
        filters: Vec::new(),
        listing: None,
    })
}
