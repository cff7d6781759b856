//! Makes a sensor of a channel: its IRIs, its name and its facts.

use leafward_endpoint::Discovery;
use leafward_engine::{DEVICE_TERMS, Sensor, Value};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::convention::Channel;

/// The same as for a sensor in the Topology.
const NAME_MAX_BYTES: usize = 253;
const IRI_MAX_BYTES: usize = 2048;
const FACT_MAX_CHARS: usize = 256;
/// What SPARQL's `ENCODE_FOR_URI` encodes, so that a rule can make the same IRIs.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

fn fill(template: &str, names: &[(String, String)]) -> String {
    let mut iri = String::new();
    for (index, part) in template.split(['{', '}']).enumerate() {
        match names
            .iter()
            .find(|(name, _)| index % 2 == 1 && name == part)
        {
            Some((_, text)) => iri.extend(utf8_percent_encode(text, ENCODED)),
            None => iri.push_str(part),
        }
    }
    iri
}

fn local_name(iri: &str) -> &str {
    let mut parts = iri.rsplit(['#', '/', ':']);
    parts.find(|part| !part.is_empty()).unwrap_or(iri)
}

/// `property` is the property's template. An error has the sensor's name, and the cause.
pub(crate) fn sensor_of(
    channel: &Channel,
    entry: &Discovery,
    property: &str,
) -> Result<Sensor, (String, String)> {
    let (feature, property) = (
        fill(&entry.feature, &channel.names),
        fill(property, &channel.names),
    );
    let name = format!("{}/{}", local_name(&feature), local_name(&property));
    if name.len() > NAME_MAX_BYTES {
        return Err((
            name,
            format!("its name is over the limit of {NAME_MAX_BYTES} bytes"),
        ));
    }
    if feature.len().max(property.len()) > IRI_MAX_BYTES {
        return Err((
            name,
            format!("its IRI is over the limit of {IRI_MAX_BYTES} bytes"),
        ));
    }
    let mut sensor = Sensor {
        name: name.into(),
        feature: Value::iri(feature),
        property: Value::iri(property),
        value_type: channel.value_type,
        max_age: entry.max_age.or(channel.max_age),
        missing: Vec::new(),
        confined_to: entry.confined_to.clone(),
        facts: Vec::new(),
        decoding: None,
    };
    let (iri, feature, terms, device) = (
        sensor.iri(),
        &sensor.feature,
        &*DEVICE_TERMS,
        &channel.device,
    );
    let mut facts = vec![
        [iri.clone(), terms.observes.clone(), sensor.property.clone()],
        [iri.clone(), terms.is_hosted_by.clone(), feature.clone()],
    ];
    for (subject, predicate, text) in [
        (&iri, &terms.unit, &channel.unit),
        (feature, &terms.label, &device.label),
        (feature, &terms.model, &device.model),
        (feature, &terms.manufacturer, &device.manufacturer),
        (feature, &terms.area, &device.area),
    ] {
        if let Some(text) = text {
            let text = String::from_iter(text.chars().take(FACT_MAX_CHARS));
            facts.push([subject.clone(), predicate.clone(), Value::string(text)]);
        }
    }
    sensor.facts = facts;
    Ok(sensor)
}
