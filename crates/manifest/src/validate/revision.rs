//! The revision: a digest of what agents see of a Topology.
//!
//! Its value is the same on every machine and in every release, because agents of two releases
//! compare it during an upgrade. Every struct is destructured without `..`, so a new field does not
//! compile until it is either digested or left out here by name.

use leafward_endpoint::{Discovery, DiscoveryKind, PatternReading, TopicPattern};
use leafward_endpoint::{
    Endpoint, ModbusSensor, ModbusSource, MqttSensor, MqttSource, Secret, Source,
};
use leafward_engine::{Context, Decoding, Sensor, ValueType};
use leafward_protocol::NodeConfig;
use xxhash_rust::xxh3::Xxh3;

pub(super) fn digest(context: &Context, nodes: &[NodeConfig]) -> u64 {
    let mut digest = Digest(Xxh3::new());
    digest.context(context);
    nodes.iter().for_each(|node| digest.node(node));
    // Zero means that a node has no configuration yet.
    digest.0.digest().max(1)
}

/// `std::hash::Hash` is not used, because what it feeds a hasher differs between platforms.
struct Digest(Xxh3);

impl Digest {
    fn number(&mut self, number: u128) {
        self.0.update(&number.to_le_bytes());
    }

    fn count(&mut self, count: usize) {
        self.number(count as u128);
    }

    fn text(&mut self, text: &str) {
        self.count(text.len());
        self.0.update(text.as_bytes());
    }

    /// A context is parsed from its prefixes and documents, and from nothing else.
    fn context(&mut self, context: &Context) {
        self.count(context.prefixes().len());
        for (name, iri) in context.prefixes() {
            self.text(name);
            self.text(iri);
        }
        self.count(context.documents().len());
        for document in context.documents() {
            self.text(document);
        }
    }

    fn node(&mut self, node: &NodeConfig) {
        let NodeConfig {
            name,
            parent,
            // These two follow from the order of the nodes and the names of their parents.
            children: _,
            root: _,
            max_rules,
            // This is the digest itself.
            revision: _,
            // All nodes share the context, which is digested once.
            context: _,
            sensors,
            // This follows from the nodes' sources.
            discoverable: _,
            recorded_as,
            exported_sensors,
            link_timeout,
            failover,
            max_load_percent,
            sources,
        } = node;
        self.text(name);
        self.text(parent.as_deref().unwrap_or_default());
        self.number(link_timeout.as_micros());
        self.number(max_rules.map_or(u128::MAX, u128::from));
        // A topology with neither field keeps the revision that earlier versions give it.
        if failover.is_some() || max_load_percent.is_some() {
            self.text("adaptation");
            self.number(failover.as_ref().map_or(0, |it| it.after.as_micros()));
            self.number(max_load_percent.map_or(0, u128::from));
        }
        for name in exported_sensors {
            self.text("metric");
            self.text(name);
        }
        self.count(recorded_as.len());
        for (name, key) in recorded_as {
            self.text(name);
            self.text(key);
        }
        self.count(sensors.len());
        sensors.iter().for_each(|sensor| self.sensor(sensor));
        for source in sources {
            match source {
                Source::Mqtt(source) => self.mqtt_source(source),
                Source::Modbus(source) => self.modbus_source(source),
            }
        }
    }

    fn endpoint(&mut self, Endpoint { url, secret }: &Endpoint) {
        self.text(&url.to_string());
        // The revision is shown to users, so a Secret's content stays out of it.
        self.text(
            secret
                .as_ref()
                .map_or("", |Secret { name, content: _ }| name),
        );
    }

    fn mqtt_source(
        &mut self,
        MqttSource {
            endpoint,
            sensors,
            discover,
        }: &MqttSource,
    ) {
        self.endpoint(endpoint);
        discover.iter().for_each(|entry| self.discovery(entry));
        self.count(sensors.len());
        for MqttSensor {
            sensor,
            topic,
            value,
            time,
            ends_on,
        } in sensors
        {
            self.text(sensor);
            self.text(topic);
            self.text(value.as_deref().unwrap_or_default());
            self.text(time.as_deref().unwrap_or_default());
            for value in ends_on {
                self.text("endsOn");
                self.text(value);
            }
        }
    }

    fn modbus_source(&mut self, source: &ModbusSource) {
        let ModbusSource {
            host,
            port,
            timeout,
            sensors,
        } = source;
        self.text(host);
        self.number((*port).into());
        self.number(timeout.as_micros());
        self.count(sensors.len());
        for ModbusSensor {
            sensor,
            unit,
            register,
            encoding,
            swaps_words,
            swaps_bytes,
            bit,
            every,
        } in sensors
        {
            self.text(sensor);
            self.number((*unit).into());
            self.text(&register.to_string());
            self.text(encoding.name());
            self.number((*swaps_words).into());
            self.number((*swaps_bytes).into());
            self.number(bit.map_or(u128::MAX, u128::from));
            self.number(every.as_micros());
        }
    }

    fn decoding(
        &mut self,
        Decoding {
            conditions,
            map,
            scaling,
        }: &Decoding,
    ) {
        self.count(conditions.len());
        for (field, value) in conditions {
            self.text(field);
            self.text(value);
        }
        self.count(map.len());
        for (raw, reading) in map {
            self.text(raw);
            self.text(&reading.to_string());
        }
        if let Some(scaling) = scaling {
            self.number(scaling.scale().to_bits().into());
            self.number(scaling.offset().to_bits().into());
        }
    }

    fn discovery(&mut self, entry: &Discovery) {
        let Discovery {
            kind,
            feature,
            property,
            max_age,
            confined_to,
            forget_after,
        } = entry;
        self.text(feature);
        self.text(property);
        self.text(confined_to.as_deref().unwrap_or_default());
        self.number(max_age.unwrap_or_default().as_micros());
        self.number(forget_after.unwrap_or_default().as_micros());
        match kind {
            DiscoveryKind::Zigbee2Mqtt { base_topic } => {
                self.text("zigbee2mqtt");
                self.text(base_topic);
            }
            DiscoveryKind::HomeAssistant {
                prefix,
                state_topics,
            } => {
                self.text("homeAssistant");
                self.text(prefix);
                self.count(state_topics.len());
                state_topics.iter().for_each(|filter| self.text(filter));
            }
            DiscoveryKind::Sparkplug {
                group,
                requests_rebirth,
            } => {
                self.text("sparkplug");
                self.text(group.as_deref().unwrap_or_default());
                self.number((*requests_rebirth).into());
            }
            DiscoveryKind::Pattern(TopicPattern {
                topic,
                captures,
                readings,
            }) => {
                self.text("mqtt");
                self.text(topic);
                self.count(captures.len());
                for (name, pointer) in captures {
                    self.text(name);
                    self.text(pointer);
                }
                self.count(readings.len());
                for PatternReading {
                    value,
                    property,
                    value_type,
                    unit,
                } in readings
                {
                    self.text(value);
                    self.text(property);
                    self.count(*value_type as usize);
                    self.text(unit.as_deref().unwrap_or_default());
                }
            }
        }
    }

    fn sensor(&mut self, sensor: &Sensor) {
        let Sensor {
            name,
            feature,
            property,
            value_type,
            max_age,
            missing,
            confined_to,
            facts,
            decoding,
        } = sensor;
        self.text(name);
        self.text(match value_type {
            ValueType::Number => "number",
            ValueType::Integer => "integer",
            ValueType::Boolean => "boolean",
            ValueType::String => "string",
        });
        self.number(max_age.unwrap_or_default().as_micros());
        self.text(confined_to.as_deref().unwrap_or_default());
        self.count(missing.len());
        for value in [feature, property]
            .into_iter()
            .chain(missing)
            .chain(facts.iter().flatten())
        {
            self.text(&value.to_string());
        }
        if let Some(decoding) = decoding {
            self.decoding(decoding);
        }
    }
}

#[cfg(test)]
mod tests {
    use leafward_api::Topology;
    use serde_json::json;

    #[test]
    fn the_revision_is_as_released() {
        let sensor = json!({
            "name": "heat", "feature": "f:hall", "property": "f:heat", "type": "integer",
            "maxAge": "1m", "missing": [-1], "recordedAs": "T1", "confinedTo": "hall",
            "mqtt": {"topic": "hall/heat", "value": "/v", "time": "/t"},
        });
        let hall = json!({
            "name": "hall", "parent": "cloud", "maxRules": 3,
            "broker": {"url": "mqtt://broker", "secretRef": {"name": "login"}},
            "sensors": [sensor],
        });
        let spec = json!({
            "prefixes": {"f": "https://example.org/f#"},
            "context": "f:hall a f:Room .",
            "nodes": [{"name": "cloud"}, hall],
        });
        let topology = Topology::new("plant", serde_json::from_value(spec).unwrap());
        let valid = crate::validate_topology(&topology, &[]).unwrap();
        assert_eq!(valid.revision, 0x9d7b_e984_5bfb_2f9c);
    }
}
