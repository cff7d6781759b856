//! Converts rules and their groups, in the form in which neighbours hand them to each other.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_engine::{
    Assignment, DeliveryConfig, Group, GroupKey, PreparedRule, Sensor, TriplePattern, Upstream,
};
use leafward_protocol::Share;

use crate::control::{decode_delivery, encode_delivery};
use crate::field::{
    DecodeError, decode_all, decode_each, decode_names, decode_shared, encode_all, encode_names,
    optional, required,
};
use crate::v1alpha1 as wire;

impl From<&Assignment> for wire::Assignment {
    fn from(assignment: &Assignment) -> Self {
        let mut sensors = Vec::new();
        let mut indexes: HashMap<&Sensor, u32> = HashMap::new();
        let mut groups = Vec::with_capacity(assignment.groups.len());
        for group in &assignment.groups {
            let sensor_indexes = group.sensors.iter().map(|sensor| {
                *indexes.entry(sensor).or_insert_with(|| {
                    sensors.push((&**sensor).into());
                    sensors.len() as u32 - 1
                })
            });
            let reference = |(rule, key): &(Arc<str>, GroupKey)| wire::GroupReference {
                rule: (**rule).into(),
                key: Some(key.into()),
            };
            groups.push(wire::Group {
                key: Some((&group.key).into()),
                sensor_indexes: sensor_indexes.collect(),
                conclusions: group.conclusions.iter().map(reference).collect(),
                facts: encode_all(&group.facts),
                stops_at: group.stops_at.as_deref().map(Into::into),
            });
        }
        let mut rule = wire::PreparedRule::from(&*assignment.rule);
        if groups.iter().any(|group| !group.facts.is_empty()) {
            rule.source
                .iter_mut()
                .for_each(crate::control::require_newer_agent);
        }
        wire::Assignment {
            rule: Some(rule),
            sensors,
            groups,
        }
    }
}

impl TryFrom<wire::Assignment> for Assignment {
    type Error = DecodeError;

    fn try_from(assignment: wire::Assignment) -> Result<Self, DecodeError> {
        let rule: PreparedRule = required(assignment.rule, "Assignment.rule")?;
        let sensors = decode_shared(assignment.sensors)?;
        let decode = |group| decode_group(group, &rule, &sensors).map(Arc::new);
        let mut groups: Vec<_> = decode_each(assignment.groups, decode)?;
        groups.sort_by(|a, b| a.key.cmp(&b.key));
        if groups.windows(2).any(|pair| pair[0].key == pair[1].key) {
            let cause = "two have the same key";
            return Err(DecodeError::invalid("Assignment.groups", cause));
        }
        Ok(Assignment {
            rule: Arc::new(rule),
            groups,
        })
    }
}

fn decode_group(
    group: wire::Group,
    rule: &PreparedRule,
    sensors: &[Arc<Sensor>],
) -> Result<Group, DecodeError> {
    let sensor = |index: u32| {
        let missing = || format!("there is no sensor {index}");
        let sensor = sensors.get(index as usize).cloned();
        sensor.ok_or_else(|| DecodeError::invalid("Group.sensor_indexes", missing()))
    };
    Ok(Group {
        key: decode_group_key(group.key.unwrap_or_default(), &rule.key_variables)?,
        sensors: decode_each(group.sensor_indexes, sensor)?,
        conclusions: decode_each(group.conclusions, |wire::GroupReference { rule, key }| {
            Ok((rule.into(), decode_all(key.unwrap_or_default().values)?))
        })?,
        facts: decode_all(group.facts)?,
        stops_at: group.stops_at.map(Into::into),
    })
}

impl From<&GroupKey> for wire::GroupKey {
    fn from(key: &GroupKey) -> Self {
        wire::GroupKey {
            values: encode_all(key),
        }
    }
}

fn decode_group_key(key: wire::GroupKey, variables: &[Arc<str>]) -> Result<GroupKey, DecodeError> {
    if key.values.len() != variables.len() {
        let cause = "there must be one for each key variable";
        return Err(DecodeError::invalid("GroupKey.values", cause));
    }
    decode_all(key.values)
}

impl From<&PreparedRule> for wire::PreparedRule {
    fn from(rule: &PreparedRule) -> Self {
        let upstream = rule.upstream.iter().map(|upstream| wire::Upstream {
            rule: (*upstream.rule).into(),
            template: upstream.template.iter().map(encode_pattern).collect(),
        });
        let sinks = rule.delivery_config.sinks.iter().map(|(name, sinks)| {
            let sinks = encode_all(sinks);
            ((**name).into(), wire::Sinks { sinks })
        });
        wire::PreparedRule {
            source: Some((&rule.source).into()),
            rank: rule.rank,
            measured: encode_all(&rule.measured),
            upstream: upstream.collect(),
            key_variables: encode_names(&rule.key_variables),
            after_variables: encode_names(&rule.after_variables),
            delivery: encode_delivery(rule.delivery_config.delivery).into(),
            envelope: rule.delivery_config.envelope.as_deref().map(Into::into),
            aliases: encode_names(&rule.delivery_config.aliases),
            sinks: sinks.collect(),
        }
    }
}

impl TryFrom<wire::PreparedRule> for PreparedRule {
    type Error = DecodeError;

    fn try_from(rule: wire::PreparedRule) -> Result<Self, DecodeError> {
        let delivery_config = DeliveryConfig {
            delivery: decode_delivery(rule.delivery(), "PreparedRule.delivery")?,
            envelope: rule.envelope.map(Into::into),
            aliases: decode_names(rule.aliases),
            sinks: decode_each(rule.sinks, |(name, list)| {
                Ok((name.into(), decode_all(list.sinks)?))
            })?,
        };
        let upstream = |upstream: wire::Upstream| {
            Ok(Upstream {
                rule: upstream.rule.into(),
                template: decode_each(upstream.template, decode_pattern)?,
            })
        };
        Ok(PreparedRule {
            source: required(rule.source, "PreparedRule.source")?,
            rank: rule.rank,
            measured: decode_all(rule.measured)?,
            upstream: decode_each(rule.upstream, upstream)?,
            key_variables: decode_names(rule.key_variables),
            after_variables: decode_names(rule.after_variables),
            delivery_config,
        })
    }
}

fn encode_pattern(pattern: &TriplePattern) -> wire::Triple {
    let [subject, predicate, object] = pattern
        .each_ref()
        .map(|value| value.as_ref().map(Into::into));
    wire::Triple {
        subject,
        predicate,
        object,
    }
}

fn decode_pattern(pattern: wire::Triple) -> Result<TriplePattern, DecodeError> {
    let [subject, predicate, object] = [pattern.subject, pattern.predicate, pattern.object];
    Ok([optional(subject)?, optional(predicate)?, optional(object)?])
}

impl From<&Share> for wire::Share {
    fn from(share: &Share) -> Self {
        wire::Share {
            rule: (*share.rule).into(),
            key_variables: encode_names(&share.key_variables),
            keys: encode_all(&share.keys),
        }
    }
}

impl TryFrom<wire::Share> for Share {
    type Error = DecodeError;

    fn try_from(share: wire::Share) -> Result<Self, DecodeError> {
        let key_variables = decode_names(share.key_variables);
        let mut keys: Vec<_> =
            decode_each(share.keys, |key| decode_group_key(key, &key_variables))?;
        keys.sort();
        Ok(Share {
            rule: share.rule.into(),
            key_variables,
            keys,
        })
    }
}
