//! Writes the manifests that repeat a Scenario, for its results.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::ConfigMap;
use kube::ResourceExt;
use leafward_api::{API_VERSION, Scenario};
use serde::Serialize;
use serde_json::{Value, json};

use super::parameters::as_a_cluster_stores_it;
use super::{References, ScenarioInputs};
use crate::kinds::{CONFIG_MAP, RULE, SCENARIO, TOPOLOGY};

/// The text depends only on the objects' names and specs, so it is the same on a cluster. Sinks are
/// left out, because no run calls them, and their headers may hold tokens.
pub(super) fn manifests(
    scenario: &Scenario,
    inputs: &ScenarioInputs<'_>,
) -> Result<String, String> {
    let references = References::of(&scenario.spec);
    let mut config_maps = BTreeSet::from_iter(references.config_maps.iter().map(String::as_str));
    let mut documents = vec![resource(SCENARIO, scenario.name_any(), &scenario.spec)?];
    for name in &references.topologies {
        if let Some((topology, _)) = inputs.topology(name) {
            config_maps.extend(topology.spec.config_map_names());
            documents.push(resource(TOPOLOGY, name.clone(), &topology.spec)?);
        }
    }
    let mut rules = Vec::from_iter(inputs.rules);
    rules.retain(|rule| references.rule_topologies.contains(&rule.spec.topology));
    rules.sort_by_key(|rule| (&rule.spec.topology, &rule.metadata.name));
    for rule in rules {
        documents.push(resource(RULE, rule.name_any(), &rule.spec)?);
    }
    for name in config_maps {
        if let Some(found) = inputs.config_maps.iter().find(|it| it.name_any() == name) {
            documents.push(config_map(found)?);
        }
    }
    Ok(documents.join("---\n"))
}

fn resource(kind: &str, name: String, spec: &impl Serialize) -> Result<String, String> {
    let mut spec = serde_json::to_value(spec).map_err(|error| error.to_string())?;
    if let Some(fields) = spec.as_object_mut() {
        fields.remove("sinks");
    }
    shorten_numbers(&mut spec);
    yaml(
        &json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec}),
    )
}

fn config_map(found: &ConfigMap) -> Result<String, String> {
    yaml(&json!({
        "apiVersion": "v1", "kind": CONFIG_MAP, "metadata": {"name": found.name_any()},
        "data": found.data.clone().unwrap_or_default(),
        "binaryData": found.binary_data.clone().unwrap_or_default(),
    }))
}

fn shorten_numbers(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(shorten_numbers),
        Value::Object(fields) => fields.values_mut().for_each(shorten_numbers),
        Value::Number(_) => *value = as_a_cluster_stores_it(value),
        _ => {}
    }
}

fn yaml(document: &Value) -> Result<String, String> {
    serde_saphyr::to_string(document).map_err(|error| error.to_string())
}
