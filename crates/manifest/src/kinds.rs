//! Identifies the kind of a document, and provides the schema of each kind.

use std::sync::LazyLock;

use leafward_api::{API_VERSION, FieldError, FieldPath, GROUP, did_you_mean, nearest, quoted};
use serde_json::{Value, json};

use crate::schema::IGNORED;

pub(crate) const TOPOLOGY: &str = "Topology";
pub(crate) const RULE: &str = "Rule";
pub(crate) const SCENARIO: &str = "Scenario";
pub(crate) const ANALYSIS: &str = "Analysis";
pub(crate) const CONFIG_MAP: &str = "ConfigMap";
pub(crate) const SECRET: &str = "Secret";
/// Leafward's kinds, each with its plural, which users often write by mistake.
const KINDS: [(&str, &str); 4] = [
    (TOPOLOGY, "Topologies"),
    (RULE, "Rules"),
    (SCENARIO, "Scenarios"),
    (ANALYSIS, "Analyses"),
];

const SERVER_METADATA: [&str; 10] = [
    "creationTimestamp",
    "deletionGracePeriodSeconds",
    "deletionTimestamp",
    "finalizers",
    "generateName",
    "managedFields",
    "ownerReferences",
    "resourceVersion",
    "selfLink",
    "uid",
];

/// The schema of each kind. Leafward's kinds use the schemas of their CRDs, so that `check` and a
/// cluster accept the same fields.
pub(crate) static SCHEMAS: LazyLock<Value> = LazyLock::new(|| {
    let string = json!({"type": "string"});
    let strings = json!({"type": "object", "additionalProperties": string});
    let ignored = json!({IGNORED: true});
    let mut metadata = json!({"type": "object", "required": ["name"], "properties": {
        "name": string, "namespace": string, "generation": {"type": "integer"},
        "labels": strings, "annotations": strings,
    }});
    for name in SERVER_METADATA {
        metadata["properties"][name] = ignored.clone();
    }
    let mut schemas = json!({CONFIG_MAP: {"type": "object", "required": ["metadata"], "properties": {
        "metadata": metadata, "data": strings, "binaryData": strings, "immutable": ignored,
        "apiVersion": ignored, "kind": ignored,
    }}});
    for crd in leafward_api::crds() {
        let spec = &json!(crd.spec.versions[0].schema)["openAPIV3Schema"]["properties"]["spec"];
        schemas[crd.spec.names.kind] = json!({"type": "object", "required": ["metadata", "spec"], "properties": {
            "metadata": metadata, "spec": spec, "apiVersion": ignored, "kind": ignored, "status": ignored,
        }});
    }
    schemas
});

/// Returns the kind to read a document as, and the errors in its `apiVersion` and `kind`. The kind
/// is `None` if the document is to be skipped.
pub(crate) fn identify(
    api_version: Option<&str>,
    kind: Option<&str>,
) -> (Option<&'static str>, Vec<FieldError>) {
    let group = api_version
        .and_then(|text| text.split('/').next())
        .unwrap_or_default();
    let is_our_group =
        group.to_lowercase().contains("leafward") || nearest(group, [GROUP]).is_some();
    let our_kind = KINDS
        .into_iter()
        .find_map(|(ours, plural)| nearest(kind?, [ours, plural]).map(|_| ours));
    match (api_version, kind) {
        _ if is_our_group => {}
        (Some("v1"), Some(CONFIG_MAP)) => return (Some(CONFIG_MAP), Vec::new()),
        (Some("v1"), Some(SECRET)) => return (Some(SECRET), Vec::new()),
        // Other projects also define a Rule or a Topology, always in a group with a dot. Their
        // `Role` is not a typo for `Rule` either.
        (Some(_), Some(_)) if group.contains('.') || our_kind.is_none() => {
            return (None, Vec::new());
        }
        _ => {}
    }

    let mut errors = Vec::new();
    if api_version != Some(API_VERSION)
        && (api_version.is_none() || is_our_group || our_kind.is_some())
    {
        let message = api_version.map_or("`apiVersion` is missing".to_owned(), |text| {
            format!("unknown apiVersion {}", quoted(text))
        });
        let suggestion = format!("Leafward's kinds have `apiVersion: {API_VERSION}`");
        errors.push(FieldError::new(FieldPath::of(&["apiVersion"]), message).suggest(suggestion));
    }
    if kind.is_none() || (kind != our_kind && (is_our_group || our_kind.is_some())) {
        let message = kind.map_or("`kind` is missing".to_owned(), |text| {
            format!("unknown kind {}", quoted(text))
        });
        let suggestion = did_you_mean(
            our_kind.unwrap_or_default(),
            "kinds",
            KINDS.map(|(kind, _)| kind),
        );
        errors.push(FieldError::new(FieldPath::of(&["kind"]), message).suggest(suggestion));
    }
    (our_kind, errors)
}
