//! Objects for the tests. Each has its name as its uid.

use std::sync::Arc;

use kube::api::DynamicObject;
use serde_json::{Value, json};

use crate::fetch::{SeenRule, SeenTopology, seen};
use crate::validate::{self, Accepted, TopologyVerdict};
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

pub fn topology(generation: i64, nodes: Value) -> Arc<SeenTopology> {
    seen::resource(object(
        "plant",
        generation,
        json!({"prefixes": {"f": "https://example.org/f#"}, "nodes": nodes}),
    ))
    .unwrap()
}

/// The root `cloud`, and under it `hall` with the given fields.
pub fn accepted(mut hall: Value) -> Arc<Accepted> {
    (hall["name"], hall["parent"]) = ("hall".into(), "cloud".into());
    accept(json!([{"name": "cloud"}, hall]))
}

pub fn accept(nodes: Value) -> Arc<Accepted> {
    let verdict = validate::topology(&topology(1, nodes), &[], &TopologyVerdict::default());
    verdict
        .running
        .unwrap_or_else(|| panic!("{:?}", verdict.fault))
}

pub fn rule_from(name: &str, generation: i64, spec: Value) -> Arc<SeenRule> {
    seen::resource(object(name, generation, spec)).unwrap()
}

pub fn rule(name: &str, generation: i64, query: &str) -> Arc<SeenRule> {
    rule_from(
        name,
        generation,
        json!({"topology": "plant", "construct": query}),
    )
}
