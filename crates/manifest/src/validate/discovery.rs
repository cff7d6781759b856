//! Validates each node's `discover`.

use std::collections::HashSet;
use std::time::Duration;

use leafward_api::limits::{DISCOVERIES_MAX, PATTERN_PARTS_MAX, TOPIC_MAX_BYTES};
use leafward_api::{
    DiscoverySpec, DurationText, FieldPath, NodeSpec, SensorType, TopicPatternSpec, did_you_mean,
    quoted,
};
use leafward_endpoint::{
    Discovery, DiscoveryKind, PatternReading, ReadingType, TopicPattern, placeholder_of,
};
use leafward_engine::{Prefixes, SensorPattern, ValueType};

use super::endpoints::check_pointer;
use super::terms::expand;
use super::{Errors, node_path};

const ANNOUNCED: [&str; 2] = ["device", "field"];
const OF_SPARKPLUG: [&str; 4] = ["device", "field", "group", "node"];

/// Returns each node's entries, in the order of `nodes`.
pub(super) fn of_each_node(
    nodes: &[NodeSpec],
    prefixes: &Prefixes,
    errors: &mut Errors,
) -> Vec<Vec<Discovery>> {
    let of_node = |(index, node): (usize, &NodeSpec)| {
        let path = node_path(index).field("discover");
        if node.broker.is_none() && !node.discover.is_empty() {
            let message = format!("node {} has no broker", quoted(&node.name));
            let advice = "give it one, such as `broker: {url: \"mqtt://mosquitto:1883\"}`";
            errors.advise(path.clone(), message, advice);
        }
        errors.within(&path, node.discover.len(), DISCOVERIES_MAX, "entries");
        let entries = node.discover.iter().enumerate();
        let convert = |(index, spec)| entry(spec, &path.index(index), prefixes, errors);
        Vec::from_iter(entries.filter_map(convert))
    };
    nodes.iter().enumerate().map(of_node).collect()
}

/// Returns the sensors that any of the entries may bring.
pub(super) fn patterns(entries: &[Vec<Discovery>]) -> Vec<SensorPattern> {
    let mut patterns = Vec::new();
    for entry in entries.iter().flatten() {
        let pattern = |property: &String, value_type| SensorPattern {
            feature: entry.feature.clone(),
            property: property.clone(),
            value_type,
        };
        let DiscoveryKind::Pattern(TopicPattern { readings, .. }) = &entry.kind else {
            patterns.push(pattern(&entry.property, None));
            continue;
        };
        patterns.extend(readings.iter().map(|reading| {
            let value_type = match reading.value_type {
                ReadingType::Number => ValueType::Number,
                ReadingType::Integer => ValueType::Integer,
                ReadingType::Boolean => ValueType::Boolean,
                ReadingType::String => ValueType::String,
            };
            pattern(&reading.property, Some(value_type))
        }));
    }
    let mut seen = HashSet::new();
    patterns.retain(|pattern| seen.insert(pattern.clone()));
    patterns
}

fn entry(
    spec: &DiscoverySpec,
    path: &FieldPath,
    prefixes: &Prefixes,
    errors: &mut Errors,
) -> Option<Discovery> {
    let kinds = [
        ("zigbee2mqtt", spec.zigbee2mqtt.is_some()),
        ("homeAssistant", spec.home_assistant.is_some()),
        ("sparkplug", spec.sparkplug.is_some()),
        ("mqtt", spec.mqtt.is_some()),
    ];
    if !errors.exactly_one(path, &kinds) {
        return None;
    }
    let names = match &spec.mqtt {
        Some(pattern) => placeholders(pattern, &path.field("mqtt"), errors),
        None if spec.sparkplug.is_some() => OF_SPARKPLUG.to_vec(),
        None => ANNOUNCED.to_vec(),
    };
    let templates = Templates { names, prefixes };
    let feature = templates.expand(&spec.feature, path.field("feature"), errors);
    let property = (spec.property.as_ref())
        .map(|property| templates.expand(property, path.field("property"), errors));
    let (kind, property) = match &spec.mqtt {
        Some(pattern) => {
            let pattern = topic_pattern(pattern, &path.field("mqtt"), property, &templates, errors);
            (DiscoveryKind::Pattern(pattern), String::new())
        }
        None => {
            if !spec
                .property
                .as_ref()
                .is_some_and(|it| it.contains("{field}"))
            {
                let message = "`property` needs `{field}`, which tells a device's values apart";
                let place = property
                    .as_ref()
                    .map_or(path.clone(), |_| path.field("property"));
                errors.advise(place, message, "write `property: \"PREFIX:{field}\"`");
            }
            (
                announcing_kind(spec, path, errors),
                property.unwrap_or_default(),
            )
        }
    };
    Some(Discovery {
        kind,
        feature,
        property,
        max_age: positive(&spec.max_age, path.field("maxAge"), errors),
        confined_to: spec.confined_to.as_deref().map(Into::into),
        forget_after: positive(&spec.forget_after, path.field("forgetAfter"), errors),
    })
}

fn positive(text: &Option<DurationText>, path: FieldPath, errors: &mut Errors) -> Option<Duration> {
    let duration = errors.duration(text, path.clone());
    if duration.is_some_and(|duration| duration.is_zero()) {
        errors.advise(path, "the duration is 0", "leave it out for no limit");
    }
    duration
}

fn announcing_kind(spec: &DiscoverySpec, path: &FieldPath, errors: &mut Errors) -> DiscoveryKind {
    let mut start = |given: &Option<String>, path: FieldPath| {
        let start = given.as_ref()?.trim_end_matches('/');
        check_filter(start, path.clone(), errors);
        if start.contains(['+', '#']) {
            errors.add(path, "the start of a topic cannot have a wildcard");
        }
        Some(start.to_owned())
    };
    if let Some(own) = &spec.sparkplug {
        let path = path.field("sparkplug").field("group");
        let group = start(&own.group, path.clone());
        if group.as_ref().is_some_and(|group| group.contains('/')) {
            errors.add(path, "a group id cannot have a `/`");
        }
        let requests_rebirth = own.request_rebirth.unwrap_or(true);
        return DiscoveryKind::Sparkplug {
            group,
            requests_rebirth,
        };
    }
    if let Some(own) = &spec.home_assistant {
        let path = path.field("homeAssistant");
        let prefix = start(&own.prefix, path.field("prefix"));
        let path = path.field("stateTopics");
        errors.within(&path, own.state_topics.len(), PATTERN_PARTS_MAX, "topics");
        for (index, filter) in own.state_topics.iter().enumerate() {
            check_filter(filter, path.index(index), errors);
        }
        return DiscoveryKind::HomeAssistant {
            prefix: prefix.unwrap_or_else(|| "homeassistant".into()),
            state_topics: own.state_topics.clone(),
        };
    }
    let own = spec.zigbee2mqtt.clone().unwrap_or_default();
    let base_topic = start(
        &own.base_topic,
        path.field("zigbee2mqtt").field("baseTopic"),
    );
    DiscoveryKind::Zigbee2Mqtt {
        base_topic: base_topic.unwrap_or_else(|| "zigbee2mqtt".into()),
    }
}

fn check_filter(filter: &str, path: FieldPath, errors: &mut Errors) {
    errors.within(&path, filter.len(), TOPIC_MAX_BYTES, "bytes");
    let last = filter.matches('/').count();
    let is_misplaced = |(index, level): (usize, &str)| {
        level.contains(['+', '#']) && level != "+" && (level, index) != ("#", last)
    };
    if filter.is_empty() || filter.contains(char::is_control) {
        errors.add(path, "the topic is empty, or contains a control character");
    } else if filter.starts_with("$share/") {
        errors.add(path, "discovery cannot use a shared subscription");
    } else if filter.split('/').enumerate().any(is_misplaced) {
        errors.add(
            path,
            "`+` must be a whole level of the topic, and `#` the whole last one",
        );
    }
}

/// Returns the names that a pattern's topic and captures define.
fn placeholders<'a>(
    spec: &'a TopicPatternSpec,
    path: &FieldPath,
    errors: &mut Errors,
) -> Vec<&'a str> {
    let is_partial = |level: &str| placeholder_of(level).unwrap_or(level).contains(['{', '}']);
    if spec.topic.split('/').any(is_partial) {
        let message = "a placeholder must be a whole level of the topic";
        errors.advise(
            path.field("topic"),
            message,
            "write it as in `site/{room}/state`",
        );
    }
    errors.within(
        &path.field("captures"),
        spec.captures.len(),
        PATTERN_PARTS_MAX,
        "captures",
    );
    let in_topic = spec.topic.split('/').filter_map(placeholder_of);
    let mut names = Vec::new();
    for name in in_topic.chain(
        spec.captures
            .keys()
            .map(String::as_str)
            .take(PATTERN_PARTS_MAX),
    ) {
        if names.contains(&name) {
            errors.add(
                path.clone(),
                format!("the placeholder {} is defined twice", quoted(name)),
            );
        }
        names.push(name);
    }
    names
}

fn topic_pattern(
    spec: &TopicPatternSpec,
    path: &FieldPath,
    shared_property: Option<String>,
    templates: &Templates<'_>,
    errors: &mut Errors,
) -> TopicPattern {
    for (name, pointer) in &spec.captures {
        check_pointer(pointer, path.field("captures").field(name), errors);
    }
    let list = path.field("readings");
    errors.within(&list, spec.readings.len(), PATTERN_PARTS_MAX, "readings");
    if spec.readings.is_empty() {
        let advice =
            "list the values, as in `[{value: /temperature, property: \"h:temperature\"}]`";
        errors.advise(list.clone(), "the pattern has no readings", advice);
    }
    let mut readings: Vec<PatternReading> = Vec::new();
    for (index, reading) in spec.readings.iter().enumerate().take(PATTERN_PARTS_MAX) {
        let (path, value) = (list.index(index), reading.value.clone().unwrap_or_default());
        check_pointer(&value, path.field("value"), errors);
        let own = (reading.property.as_ref())
            .map(|property| templates.expand(property, path.field("property"), errors));
        let Some(property) = own.or(shared_property.clone()) else {
            errors.add(path, "the reading needs a `property`");
            continue;
        };
        if !property.is_empty() && readings.iter().any(|other| other.property == property) {
            errors.add(path, "an earlier reading has the same property");
        }
        readings.push(PatternReading {
            value,
            property,
            value_type: match reading.value_type {
                SensorType::Number => ReadingType::Number,
                SensorType::Integer => ReadingType::Integer,
                SensorType::Boolean => ReadingType::Boolean,
                SensorType::String => ReadingType::String,
            },
            unit: reading.unit.clone(),
        });
    }
    let pattern = TopicPattern {
        topic: spec.topic.clone(),
        captures: spec.captures.clone(),
        readings,
    };
    check_filter(&pattern.filter(), path.field("topic"), errors);
    pattern
}

struct Templates<'a> {
    names: Vec<&'a str>,
    prefixes: &'a Prefixes,
}

impl Templates<'_> {
    /// Returns the full IRI with its placeholders, or an empty text after adding an error.
    fn expand(&self, template: &str, path: FieldPath, errors: &mut Errors) -> String {
        let template = template.trim();
        let mut parts = template.split('{');
        let start = parts.next().unwrap_or_default();
        // The IRI is checked with an encoded byte in each placeholder, which no scheme or port takes.
        let mut sample = start.to_owned();
        for part in parts {
            let Some((name, rest)) = part.split_once('}') else {
                errors.add(path, "a `{` has no `}`");
                return String::new();
            };
            if !self.names.contains(&name) {
                let advice = did_you_mean(name, "placeholders", self.names.iter().copied());
                errors.advise(
                    path,
                    format!("there is no placeholder {}", quoted(name)),
                    advice,
                );
                return String::new();
            }
            sample.extend(["%20", rest]);
        }
        let Some(iri) = errors.ok(expand(&sample, self.prefixes, || path.clone())) else {
            return String::new();
        };
        // Expansion changes only the start, and drops backslashes and the closing bracket.
        let end = |text: &str| text[start.len()..].trim_end_matches('>').replace('\\', "");
        match iri.strip_suffix(&end(&sample)) {
            Some(namespace) => format!("{namespace}{}", end(template)),
            None => {
                errors.add(path, "a placeholder must come after the prefix");
                String::new()
            }
        }
    }
}
