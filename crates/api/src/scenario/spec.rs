//! The spec of a Scenario. Doc comments become the CRD's descriptions.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ScenarioStatus;
use crate::DurationText;
use crate::limits::{NODES_MAX, REPEAT_MAX, TIMED_EVENTS_MAX, WORKLOADS_MAX};
use crate::scalar::{list_of_scalars, scalar_as_text};

/// The workload, the injected faults and the expectations of an experiment.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "leafward.dev",
    version = "v1alpha1",
    kind = "Scenario",
    shortname = "lwscenario",
    category = "leafward",
    namespaced,
    status = "ScenarioStatus",
    derive = "PartialEq",
    doc = "An experiment on a private copy of a Topology and its Rules. It reads no real source, calls no sink, and runs once for each generation.",
    printcolumn(name = "Topology", type_ = "string", json_path = ".spec.topology"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Progress", type_ = "string", json_path = ".status.progress"),
    printcolumn(
        name = "Passed",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Passed\")].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Passed\")].reason"
    ),
    printcolumn(
        name = "Age",
        type_ = "date",
        json_path = ".metadata.creationTimestamp"
    )
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "size(self.topology) > 0",
    "message": "name the Topology that the scenario is for",
    "fieldPath": ".topology",
}]))]
pub struct ScenarioSpec {
    /// The name of a Topology in this namespace.
    pub topology: String,
    /// How long readings are sent in each run, such as `5m`.
    pub duration: DurationText,
    /// The seed of the generated readings. The same seed gives the same readings. The default is 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub seed: Option<i64>,
    /// The number of runs of each variant. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = REPEAT_MAX))]
    pub repeat: Option<i64>,
    /// The mechanisms of the EDR paper to compare. Each mechanism is one variant, and sets the strategy and the delivery of every rule. CIR is `central` with `hopByHop`, and CDR is `central` with `viaRoot`. CIP, CDP and ADP are distributed, with `hopByHop`, `viaRoot` and `direct` respectively. By default, the rules run as they are written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 5))]
    pub compare: Vec<Mechanism>,
    /// The readings to send. If several entries select the same sensor, the last of those entries applies.
    #[schemars(length(min = 1, max = WORKLOADS_MAX))]
    pub workload: Vec<WorkloadSpec>,
    /// The node at which the application receives the events. The default is the root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub application_at: Option<String>,
    /// The uplinks to slow down, in both directions. The agents emulate these links, and need no privileges to do so.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub links: Vec<LinkSpec>,
    /// The nodes whose clocks are skewed during the runs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub clocks: Vec<ClockSpec>,
    /// The faults to inject and the nodes to move. Each event happens at the same time in every run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = TIMED_EVENTS_MAX))]
    pub events: Vec<EventSpec>,
    /// Upper bounds that every variant must stay within. If a variant produces no events, every bound fails.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expect: Option<ExpectSpec>,
}

impl ScenarioSpec {
    /// Returns the names of the ConfigMaps that hold the recordings. A name may occur twice.
    pub fn config_map_names(&self) -> impl Iterator<Item = &str> {
        self.workload
            .iter()
            .filter_map(|entry| entry.config_map.as_deref())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Mechanism {
    Cir,
    Cdr,
    Cip,
    Cdp,
    Adp,
}

/// A source of readings: either generated values for some sensors, or a recording.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.property), has(self.sensor), has(self.recording)].exists_one(given, given)",
    "message": "give exactly one of property, sensor and recording",
}, {
    "rule": "has(self.recording) || has(self.every)",
    "message": "say with every how often a reading is sent, as in every: 2s",
}, {
    "rule": "!has(self.uniform) || !has(self.chance)",
    "message": "give exactly one of uniform, chance and oneOf",
}]))]
pub struct WorkloadSpec {
    /// Selects every sensor that measures this property. The value is a prefixed name such as `f:temperature`, or a full IRI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub property: Option<String>,
    /// Selects the sensor with this name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    /// The interval between two readings of each selected sensor, such as `2s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every: Option<DurationText>,
    /// Draws each value uniformly from this range, such as `[0, 10]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 2, max = 2))]
    pub uniform: Option<Vec<f64>>,
    /// The probability that a reading is true (or 1) rather than false (or 0).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1))]
    pub chance: Option<f64>,
    /// Draws each value uniformly from this list, such as `[open, closed]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "list_of_scalars")]
    pub one_of: Option<Vec<serde_json::Value>>,
    /// The path of a file of readings, in any format that `leafward replay` accepts. The path is relative to the manifest's folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recording: Option<String>,
    /// The name of a ConfigMap that holds the recording under its file name, as `kubectl create configmap NAME --from-file FILE` stores it. It is required on a cluster. Without a cluster, the ConfigMap is used if it is among the manifests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map: Option<String>,
    /// The playback speed of the recording. A speed of 60 plays one minute each second. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// The time zone of recorded times that do not state one, such as `Europe/Paris`. The default is UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// The order of day and month, for a recording in which it is ambiguous: `dmy`, `mdy` or `ymd`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date_order: Option<String>,
    /// The unit of recorded times that are plain numbers: `s`, `ms`, `us`, `ns` or `spreadsheet`. By default, the unit is inferred from the size of the numbers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_unit: Option<String>,
    /// The decimal mark, for a recording in which it is ambiguous: `point` or `comma`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal_mark: Option<String>,
}

/// The emulated properties of the link from a node to its parent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LinkSpec {
    /// The child node of the link. If the node moves, the settings apply to its new uplink.
    pub node: String,
    /// The delay of each message, in each direction, such as `20ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency: Option<DurationText>,
    /// How much the latency varies, such as `2ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jitter: Option<DurationText>,
    /// The bandwidth in bits per second, in each direction, such as `64kbit` or `10Mbit`. By default, there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<BandwidthText>,
}

/// A bandwidth in bits per second, such as `64kbit`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct BandwidthText(#[serde(deserialize_with = "scalar_as_text")] pub String);

/// A skewed clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClockSpec {
    /// The node whose clock is skewed.
    pub node: String,
    /// How far the clock is ahead, such as `300ms`, or behind, such as `-300ms`.
    pub skew: DurationText,
}

/// An injected fault, or a change to the tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.cut), has(self.kill), has(self.move), has(self.unplug)].exists_one(given, given)",
    "message": "give exactly one of cut, kill, move and unplug",
}, {
    "rule": "has(self.move) == has(self.to)",
    "message": "move names a node and to its new parent; give both or neither",
}]))]
pub struct EventSpec {
    /// The time of the event, measured from the start of the run, such as `60s`.
    pub at: DurationText,
    /// The node whose uplink is cut.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cut: Option<String>,
    /// The node whose agent is killed, and then started again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kill: Option<String>,
    /// The node that moves to another parent, together with its subtree.
    #[serde(default, rename = "move", skip_serializing_if = "Option::is_none")]
    pub moved: Option<String>,
    /// The new parent of the node that `move` names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The sensor that stops sending readings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unplug: Option<String>,
    /// How long the fault lasts, such as `20s`. By default, a cut link or an unplugged sensor stays so until the workload ends, and a killed agent restarts at once. A move is permanent.
    #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasts: Option<DurationText>,
}

/// Upper bounds on the measurements of a variant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExpectSpec {
    /// The upper bound on the median delay, such as `100ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p50: Option<DurationText>,
    /// The upper bound on the 90th percentile of the delay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p90: Option<DurationText>,
    /// The upper bound on the 99th percentile of the delay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p99: Option<DurationText>,
    /// The upper bound on the longest delay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<DurationText>,
    /// The upper bound on losses. Losses are the events that never reached the application, plus the conclusions whose final state differs from that of a central evaluation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub lost: Option<i64>,
}

impl Mechanism {
    pub fn name(self) -> &'static str {
        match self {
            Mechanism::Cir => "CIR",
            Mechanism::Cdr => "CDR",
            Mechanism::Cip => "CIP",
            Mechanism::Cdp => "CDP",
            Mechanism::Adp => "ADP",
        }
    }
}
