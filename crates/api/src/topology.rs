//! The Topology resource. Doc comments become the CRD's descriptions.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::limits::{CONTEXT_SOURCES_MAX, CONTINUATIONS_MAX, NODES_MAX, SINKS_MAX};
use crate::scalar::list_of_scalars;
use crate::{
    BrokerSpec, DurationText, ModbusSpec, MqttSourceSpec, Placement, ScalarText, SinkSpec,
    TroubleStatus,
};

/// The nodes, their sensors, and the static facts that rules can use.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "leafward.dev",
    version = "v1alpha1",
    kind = "Topology",
    plural = "topologies",
    shortname = "topo",
    category = "leafward",
    namespaced,
    status = "TopologyStatus",
    derive = "PartialEq",
    doc = "A tree of gateways with their sensors. Each node runs as one pod.",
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
    printcolumn(name = "Nodes", type_ = "integer", json_path = ".status.nodeCount"),
    printcolumn(name = "Up", type_ = "integer", json_path = ".status.readyNodeCount"),
    printcolumn(name = "Sensors", type_ = "integer", json_path = ".status.sensorCount"),
    printcolumn(
        name = "Age",
        type_ = "date",
        json_path = ".metadata.creationTimestamp"
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.nodes.exists_one(node, !has(node.parent) || size(node.parent) == 0)",
    "message": "exactly one node, the root, must have no parent",
    "fieldPath": ".nodes",
}, {
    "rule": "!has(self.context) || size(self.context) <= 1048576",
    "message": "a cluster keeps at most 1 MiB of context in one object; split it over ConfigMaps, and name them in contextFrom",
    "fieldPath": ".context",
}]))]
pub struct TopologySpec {
    /// IRI prefixes for the context, the sensors and the rules, each without its colon, as in `f: "https://example.org/factory#"`. The prefixes rdf, rdfs, xsd, sosa, lw and math are built in.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub prefixes: BTreeMap<String, String>,
    /// Static facts, in Turtle. Every rule sees these facts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context: Option<String>,
    /// ConfigMaps in this namespace, or files, that hold more of the context, in Turtle.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub context_from: Vec<ContextSource>,
    /// What follows from the context's ontology: none, rdfs or owl-rl. By default, rules see only the triples that are stated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entailment: Option<Entailment>,
    /// A SPARQL SELECT query over the context. Each row adds a sensor. The columns are a sensor's fields, and `node`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensors_from: Option<String>,
    /// The nodes of the tree. Exactly one node, the root, has no parent.
    #[schemars(length(max = NODES_MAX))]
    pub nodes: Vec<NodeSpec>,
    /// The servers that receive the events of every Rule of this Topology, besides each Rule's own sinks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SINKS_MAX))]
    pub sinks: Vec<SinkSpec>,
    /// Lets a node link to an ancestor when its parent is lost, and that ancestor take over the lost node's rules. By default, an outage moves nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failover: Option<FailoverSpec>,
    /// Lets an overloaded node hand rules to its parent. By default, load moves nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<BalanceSpec>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FailoverSpec {
    /// How long a node must have heard nothing from its parent, from `1s` to `24h`. It returns once the parent has been up for three times as long.
    pub after: DurationText,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BalanceSpec {
    /// The share of its time that a node may be busy, such as `70%` or `0.7`. With `100%`, nodes measure their load for strategies, and hand nothing over.
    pub max_load: ScalarText,
}

/// A ConfigMap or a file that holds Turtle, which may be gzipped. Set either `name` or `file`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ContextSource {
    /// The ConfigMap's name.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// The key to read. By default, every key is read as a separate document.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The ConfigMaps that hold the rest of the `binaryData`, in order and under the same key. `leafward bundle` splits a large file in this way.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub continued_in: Vec<String>,
    /// A path from the manifest's folder. A cluster cannot read it, so `leafward bundle` replaces it with ConfigMaps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
}

impl TopologySpec {
    /// Returns the names of the ConfigMaps that `contextFrom` refers to, within its limits.
    pub fn config_map_names(&self) -> impl Iterator<Item = &str> {
        let sources = self.context_from.iter().take(CONTEXT_SOURCES_MAX);
        let names = sources.flat_map(|source| {
            let rest = source.continued_in.iter().take(CONTINUATIONS_MAX);
            std::iter::once(&source.name).chain(rest)
        });
        names.map(String::as_str).filter(|name| !name.is_empty())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Entailment {
    #[default]
    None,
    Rdfs,
    OwlRl,
}

/// A gateway. It receives the readings of its sensors, and evaluates the rules that are placed on it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.name.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')",
    "message": "a node's name takes lower-case letters, digits and hyphens, with a letter or digit at each end",
    "fieldPath": ".name",
}, {
    "rule": "!has(self.parent) || self.parent != self.name",
    "message": "a node cannot be its own parent",
    "fieldPath": ".parent",
}]))]
pub struct NodeSpec {
    /// The node's name, which must be unique in the topology. It has at most 63 lower-case letters, digits and hyphens.
    #[schemars(length(max = 63))]
    pub name: String,
    /// The name of the parent node. Only the root omits it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<String>,
    /// Scheduling constraints and resources for the node's pod. They have no effect without a cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placement: Option<Placement>,
    /// The maximum number of rules that this node evaluates. Rules that do not fit run higher in the tree. By default, there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub max_rules: Option<i64>,
    /// The MQTT broker from which the node reads the sensors that have an `mqtt` field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broker: Option<BrokerSpec>,
    /// The ways in which the node finds further sensors on its broker, while it runs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub discover: Vec<crate::DiscoverySpec>,
    /// The sensors that send their readings to this node.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sensors: Vec<SensorSpec>,
}

/// A source of readings. Rules see its current reading as the triple `feature property value`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SensorSpec {
    /// The name under which readings are sent. It must be unique in the whole topology.
    pub name: String,
    /// The feature of interest that the sensor observes, as a prefixed name such as `f:hall`, or a full IRI.
    pub feature: String,
    /// The property that the sensor measures, as a prefixed name such as `f:temperature`, or a full IRI.
    pub property: String,
    /// The type that readings are converted to: number (xsd:double), integer, boolean or string.
    #[serde(default, rename = "type")]
    pub value_type: SensorType,
    /// How long a reading stays current, such as `5m`. By default, a reading stays current until the next one arrives.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_age: Option<DurationText>,
    /// Numbers, strings or booleans that mean "no reading", such as `[-200, unavailable]`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "list_of_scalars")]
    pub missing: Vec<serde_json::Value>,
    /// The sensor's name in recordings, if that differs from `name`. Conditions in brackets, as in
    /// `usage[meter=17]`, pick one of several series.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recorded_as: Option<String>,
    /// The name of the sensor's node or of one of its ancestors. Readings never leave that node's subtree, and a rule that would need them elsewhere is refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confined_to: Option<String>,
    /// The topic and the payload fields that carry the readings on the node's broker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<MqttSourceSpec>,
    /// The Modbus TCP device and the register that the node polls for the readings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modbus: Option<ModbusSpec>,
    /// The values that a message, a row or a point must have to belong to this sensor. Each key is a JSON pointer, as in `{/id: 41}`, or the name of a column or a tag, as in `{id: 41}`.
    #[serde(default, rename = "where", skip_serializing_if = "BTreeMap::is_empty")]
    pub conditions: BTreeMap<String, ScalarText>,
    /// The readings that some of the device's values stand for, such as `{online: true, offline: false}`. Other values are read as usual.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub map: BTreeMap<String, ScalarText>,
    /// The factor by which the device's numbers are multiplied, such as `0.1`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scale: Option<f64>,
    /// The number that is added to the device's numbers, after `scale`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<f64>,
    /// The unit of the readings, such as `°C`. Rules can read it as the sensor's `lw:unit`. It converts nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// Whether the current reading is exported as the gauge `leafward_sensor_value`. Metrics need no credential, so this publishes it. A confined sensor and a `string` sensor are never exported.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub metric: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SensorType {
    #[default]
    Number,
    Integer,
    Boolean,
    String,
}

/// The state of the topology, as the operator last observed it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct TopologyStatus {
    /// The `Ready` condition is true when every node is running with this spec. Otherwise, its message gives the cause, and `Reconciling` or `Stalled` is true. While a node is linked to an ancestor in place of its parent, `FailedOver` says who stands in for whom.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// The `metadata.generation` that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The `metadata.generation` that the agents are given to run. After an edit that was rejected, it is that of the last valid version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub running_generation: Option<i64>,
    /// The number of nodes in the tree.
    #[schemars(with = "i64")]
    pub node_count: u32,
    /// The number of nodes that are ready.
    #[schemars(with = "i64")]
    pub ready_node_count: u32,
    /// The number of sensors in the tree, including those that its nodes have discovered.
    #[schemars(with = "i64")]
    pub sensor_count: u32,
    /// Problems of the nodes: disks that are full or damaged, uplinks that have dropped events, brokers that are unreachable, and sensors whose messages were refused. At most 20 are listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub troubles: Vec<TroubleStatus>,
}
