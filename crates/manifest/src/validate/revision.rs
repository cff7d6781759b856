//! A digest of what agents see of a topology, the same on every machine and in every release.

use leafward_endpoint::MqttSource;
use leafward_endpoint::Source;
use leafward_engine::{Context, Sensor, ValueType};
use leafward_protocol::NodeConfig;
use xxhash_rust::xxh3::Xxh3;

pub(super) fn digest(context: &Context, nodes: &[NodeConfig]) -> u64 {
    let mut digest = Digest(Xxh3::new());
    digest.count(context.prefixes().len());
    for (name, iri) in context.prefixes() {
        digest.text(name);
        digest.text(iri);
    }
    digest.count(context.documents().len());
    context
        .documents()
        .iter()
        .for_each(|document| digest.text(document));
    // The order of the nodes and their parents' names fix each list of children.
    for node in nodes {
        digest.text(&node.name);
        digest.text(node.parent.as_deref().unwrap_or_default());
        digest.number(node.link_timeout.as_micros());
        digest.number(node.max_rules.map_or(u128::MAX, u128::from));
        digest.count(node.recorded_as.len());
        for (name, key) in &node.recorded_as {
            digest.text(name);
            digest.text(key);
        }
        digest.count(node.sensors.len());
        node.sensors.iter().for_each(|sensor| digest.sensor(sensor));
        node.sources
            .iter()
            .for_each(|Source::Mqtt(broker)| digest.broker(broker));
    }
    // Zero is left to mean that a node has no configuration yet.
    digest.0.digest().max(1)
}

/// `std::hash::Hash` is not used, as what it feeds a hasher differs between platforms.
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

    /// The revision is shown, so nothing secret goes into it.
    fn broker(
        &mut self,
        MqttSource {
            endpoint,
            sensors: sources,
        }: &MqttSource,
    ) {
        self.text(&endpoint.url.to_string());
        self.text(endpoint.secret.as_ref().map_or("", |secret| &secret.name));
        self.count(sources.len());
        for source in sources {
            self.text(&source.sensor);
            self.text(&source.topic);
            self.text(source.value.as_deref().unwrap_or_default());
            self.text(source.time.as_deref().unwrap_or_default());
        }
    }

    fn sensor(&mut self, sensor: &Sensor) {
        // No `..`: a field that is added to Sensor must be added here.
        let Sensor {
            name,
            feature,
            property,
            value_type,
            max_age,
            missing,
            confined_to,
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
        for value in [feature, property].into_iter().chain(missing) {
            self.text(&value.to_string());
        }
    }
}
