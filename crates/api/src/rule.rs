//! The Rule resource. Doc comments become the CRD's descriptions.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::limits::SINKS_MAX;
use crate::{DurationText, FieldPath, SinkSpec, TroubleStatus};

/// The rule's query, the Topology that it runs in, and the delivery of its events.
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
    /// An alternative to `construct`: Turtle with SHACL-AF rules, or with a whole EDR envelope, which includes its own strategy. The Turtle may use the Topology's prefixes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shacl: Option<String>,
    /// What the rule gives. With `readings`, its template is one triple of a feature, a property and a value, and each new value is a reading of a computed sensor that other rules can read. Such a rule has no events. The default is `events`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<Output>,
    /// With `output: readings`: whether the readings are exported as the gauge `leafward_sensor_value`. Metrics need no credential, so this publishes them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub metric: bool,
    /// How long a conclusion must hold without interruption before it is raised, such as `30s`. By default, it is raised at once.
    #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
    pub hold_for: Option<DurationText>,
    /// A SPARQL group pattern, which shares only the template's variables with the rule. A raised conclusion is released once its body no longer holds and this pattern matches for it. By default, the first alone releases it.
    #[serde(default, rename = "clearWhen", skip_serializing_if = "Option::is_none")]
    pub clear_when: Option<String>,
    /// How long a conclusion must be released without interruption before it is cleared, such as `2m`. By default, it is cleared at once.
    #[serde(
        default,
        rename = "clearAfter",
        skip_serializing_if = "Option::is_none"
    )]
    pub clear_after: Option<DurationText>,
    /// What missing data does to a raised conclusion. With `clear`, it can release the conclusion. With `hold`, the conclusion stays raised and becomes unknown. The default is `hold` if the rule has `clearWhen`, and otherwise `clear`. With `output: readings`, `hold` makes the computed sensor missing while any of its inputs is.
    #[serde(default, rename = "onMissing", skip_serializing_if = "Option::is_none")]
    pub on_missing: Option<OnMissing>,
    /// Lets the rule's body hold only for a while after an event of another rule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<AfterSpec>,
    /// How urgent the rule's conclusions are. Every event repeats it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub severity: Option<Severity>,
    /// A Jinja template for a sentence that people read. It is rendered when a conclusion is raised, and sees the variables of the rule's body.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// How long past readings stay visible to the rule as sosa:Observations, such as `10m`. By default, the rule sees only the current readings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub window: Option<DurationText>,
    /// Where the rule is evaluated. `complete` evaluates each conclusion on the lowest node that sees every input that can influence it. `lowest` uses the lowest nodes that produce every kind of reading in the rule, and can miss conclusions. `central` evaluates everything on the root.
    #[serde(default)]
    pub strategy: Strategy,
    /// How events reach a subscriber. With `direct`, the node that evaluates the rule serves them. With `viaRoot`, that node sends them straight to the root, which serves them. With `hopByHop`, they travel to the root through every node in between.
    #[serde(default)]
    pub delivery: Delivery,
    /// The servers that receive the events, in order and at least once, besides the Topology's sinks. With `delivery: direct`, the node that evaluates the rule sends the events. Otherwise, the root sends them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SINKS_MAX))]
    pub sinks: Vec<SinkSpec>,
}

impl RuleSpec {
    /// Returns the path of the field that holds the rule's text.
    pub fn text_path(&self) -> FieldPath {
        FieldPath::in_spec(match self.shacl {
            Some(_) => "shacl",
            None => "construct",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AfterSpec {
    /// The name of another Rule of the same Topology. Its event counts for the conclusions that have the same values for the variables that both templates have.
    pub rule: String,
    /// The kind of event.
    #[serde(default)]
    pub event: AfterEvent,
    /// How long after the newest such event the body may hold, such as `10m`.
    pub within: DurationText,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum AfterEvent {
    #[default]
    Raised,
    Cleared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Output {
    Events,
    Readings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnMissing {
    Clear,
    Hold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Info,
    Warning,
    Critical,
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

/// The state of the rule, as the operator last observed it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct RuleStatus {
    /// The `Ready` condition is true when this version of the rule is running. Otherwise, its message gives the cause, and `Reconciling` or `Stalled` is true.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The `metadata.generation` that the agents are given to run. After an edit that was rejected, it is that of the last valid version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub running_generation: Option<i64>,
    /// The Topology that runs that version. It differs from `spec.topology` after an edit that names a missing Topology.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub running_topology: Option<String>,
    /// The nodes that evaluate the rule.
    pub nodes: Vec<String>,
    /// A short form of `nodes`, for the output of `kubectl get`.
    pub runs_on: String,
    /// Problems of the sinks, the evaluation and the expressions. At most 20 are listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub troubles: Vec<TroubleStatus>,
}
