//! Scheduling constraints and resources for the pods of a node or an Analysis.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ResourceRequirements, Toleration};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::text_of;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Placement {
    /// The CPU architecture that the host must have, as in the label kubernetes.io/arch, such as `amd64` or `arm64`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub arch: Option<String>,
    /// The labels that the host must have, as in a Pod's `nodeSelector`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The taints that the pod tolerates, as in a Pod's `tolerations`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// The pod's resource requests and limits, as in a container's `resources`.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "resources"
    )]
    #[schemars(schema_with = "resources_schema")]
    pub resources: Option<ResourceRequirements>,
}

/// Returns a schema that admits any scalar as a quantity. A Pod accepts `cpu: 0.5`, but the usual
/// schema of a quantity in a custom resource does not.
fn resources_schema(_: &mut SchemaGenerator) -> Schema {
    let quantities = |description: &str| {
        serde_json::json!({
            "description": description,
            "type": "object",
            "additionalProperties": {"x-kubernetes-preserve-unknown-fields": true},
        })
    };
    json_schema!({
        "type": "object",
        "properties": {
            "requests": quantities("The resources that are reserved for the pod, such as `{cpu: 50m, memory: 32Mi}`."),
            "limits": quantities("The maximum resources that the pod may use, such as `{memory: 128Mi}`."),
        },
    })
}

/// Converts every quantity to text, because `Quantity` cannot deserialize every value that the
/// schema admits. Validation then refuses text that is not a quantity.
fn resources<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<ResourceRequirements>, D::Error> {
    #[derive(Deserialize)]
    struct Written {
        requests: Option<BTreeMap<String, Value>>,
        limits: Option<BTreeMap<String, Value>>,
    }
    let quantities = |written: BTreeMap<String, Value>| {
        let as_text = |(name, value)| (name, Quantity(text_of(value)));
        written.into_iter().map(as_text).collect()
    };
    Ok(
        Option::<Written>::deserialize(input)?.map(|written| ResourceRequirements {
            requests: written.requests.map(quantities),
            limits: written.limits.map(quantities),
            ..ResourceRequirements::default()
        }),
    )
}
