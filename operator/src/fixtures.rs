//! Objects for the tests. Each object's uid is its name.

use std::sync::Arc;

use kube::api::DynamicObject;
use serde_json::{Value, json};

use crate::fetch::{CachedRule, CachedTopology, summary};
use crate::validate::{self, Accepted, TopologyValidation};
use crate::{Settings, Storage};

pub const QUERY: &str = "CONSTRUCT { ?x a f:Hot } WHERE { ?x f:temperature ?t FILTER(?t > 30) }";

pub fn settings() -> Settings {
    let variable = json!({"name": "OTEL_SERVICE_NAME", "value": "edge"});
    Settings {
        namespace: None,
        agent_image: "leafward:1".into(),
        agent_pull_policy: "IfNotPresent".into(),
        agent_architectures: vec!["amd64".into(), "arm64".into()],
        agent_pull_secrets: vec!["pull".into()],
        agent_unavailable_max: 2,
        agent_storage: Some(Storage {
            size: "1Gi".into(),
            class: None,
        }),
        agent_variables: vec![serde_json::from_value(variable).unwrap()],
        job_memory_limit: "2Gi".into(),
        has_agent_tls: true,
    }
}

fn object(name: &str, generation: i64, spec: Value) -> DynamicObject {
    let metadata =
        json!({"name": name, "namespace": "default", "uid": name, "generation": generation});
    serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap()
}

pub fn topology(generation: i64, nodes: Value) -> Arc<CachedTopology> {
    topology_from(
        generation,
        json!({"prefixes": {"f": "https://example.org/f#"}, "nodes": nodes}),
    )
}

pub fn topology_from(generation: i64, spec: Value) -> Arc<CachedTopology> {
    summary::resource(object("plant", generation, spec)).unwrap()
}

/// A Topology with the root `cloud`, and its child `hall` with the given fields.
pub fn accepted(mut hall: Value) -> Arc<Accepted> {
    (hall["name"], hall["parent"]) = ("hall".into(), "cloud".into());
    accept(json!([{"name": "cloud"}, hall]))
}

pub fn accept(nodes: Value) -> Arc<Accepted> {
    let validation = validate::topology(
        &topology(1, nodes),
        Vec::new(),
        &TopologyValidation::default(),
    );
    validation
        .running
        .unwrap_or_else(|| panic!("{:?}", validation.error))
}

pub fn rule_from(name: &str, generation: i64, spec: Value) -> Arc<CachedRule> {
    summary::resource(object(name, generation, spec)).unwrap()
}

pub fn rule(name: &str, generation: i64, query: &str) -> Arc<CachedRule> {
    rule_from(
        name,
        generation,
        json!({"topology": "plant", "construct": query}),
    )
}
