//! The Rule kind. Comments on fields become the text of `kubectl explain`.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{DurationText, FieldPath, SinkSpec, TroubleStatus};

/// What to conclude, from what, and in which topology.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "leafward.dev",
    version = "v1alpha1",
    kind = "Rule",
    shortname = "lwrule",
    category = "leafward",
    namespaced,
    status = "RuleStatus",
    derive = "PartialEq",
    doc = "A rule about sensors. It runs on the lowest nodes of its Topology that see all its inputs.",
    printcolumn(name = "Topology", type_ = "string", json_path = ".spec.topology"),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Runs on", type_ = "string", json_path = ".status.runsOn"),
    printcolumn(
        name = "Age",
        type_ = "date",
        json_path = ".metadata.creationTimestamp"
    )
)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.construct) != has(self.shacl)",
    "message": "give exactly one of construct and shacl",
}, {
    "rule": "size(self.topology) > 0",
    "message": "name the Topology that the rule is for",
    "fieldPath": ".topology",
}]))]
pub struct RuleSpec {
    /// The name of a Topology in this namespace.
    pub topology: String,
    /// A SPARQL 1.1 CONSTRUCT query, which may use the Topology's prefixes. Each distinct binding of the template's variables is one conclusion.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub construct: Option<String>,
    /// In place of `construct`: Turtle with SHACL-AF rules, or with a whole EDR envelope, which brings its own strategy. It may use the Topology's prefixes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shacl: Option<String>,
    /// How long a conclusion must hold without a break before it is raised, such as `30s`. By default it is raised at once.
    #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
    pub hold_for: Option<DurationText>,
    /// How far back the rule sees readings as sosa:Observations, such as `10m`. By default it sees only the current ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub window: Option<DurationText>,
    /// Where conclusions are evaluated: `complete`, each on the lowest node that sees all that can influence it; `lowest`, on the lowest nodes that produce every kind of reading that the rule uses, which can miss conclusions; or `central`, all on the root.
    #[serde(default)]
    pub strategy: Strategy,
    /// How a subscriber gets the events: `direct` from the node that concludes, `viaRoot` from the root, to which that node sends them straight, or `hopByHop` from the root, through every node between.
    #[serde(default)]
    pub delivery: Delivery,
    /// Webhooks and MQTT topics that get the events, in order and at least once. Under `direct` the node that concludes calls them, and otherwise the root.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sinks: Vec<SinkSpec>,
}

impl RuleSpec {
    /// The field that holds what the rule says.
    pub fn text_path(&self) -> FieldPath {
        FieldPath::spec().field(match self.shacl {
            Some(_) => "shacl",
            None => "construct",
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Delivery {
    #[default]
    Direct,
    ViaRoot,
    HopByHop,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    #[default]
    Complete,
    Lowest,
    Central,
}

/// What the operator last saw of the rule.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RuleStatus {
    /// `Ready` is true when this version of the rule is running. Otherwise its message gives the cause, and `Reconciling` or `Stalled` is true.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The nodes that evaluate the rule.
    pub nodes: Vec<String>,
    /// `nodes`, shortened to fit a column.
    pub runs_on: String,
    /// Sinks that are out of reach, or that have dropped events. At most 20 are listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub troubles: Vec<TroubleStatus>,
}
