//! A Scenario as it is written. Comments on fields become the text of `kubectl explain`.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ScenarioStatus;
use crate::DurationText;
use crate::limits::{NODES_MAX, REPEAT_MAX, TIMED_EVENTS_MAX, WORKLOADS_MAX};
use crate::scalar::{list_of_scalars, scalar_as_text};

/// The load, the faults and the expectations of an experiment.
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
    /// The same seed gives the same readings. By default it is 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub seed: Option<i64>,
    /// How many runs each variant gets. By default one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = REPEAT_MAX))]
    pub repeat: Option<i64>,
    /// The EDR paper's mechanisms to run, each as a variant that sets every rule's strategy and delivery. CIR is `central` with `hopByHop`, and CDR with `viaRoot`. CIP, CDP and ADP are distributed, with `hopByHop`, `viaRoot` and `direct`. By default the rules run as they are written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 5))]
    pub compare: Vec<Mechanism>,
    /// The readings to send. A sensor that several entries select follows the last of them.
    #[schemars(length(min = 1, max = WORKLOADS_MAX))]
    pub workload: Vec<WorkloadSpec>,
    /// The node where the events are wanted. By default the root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub application_at: Option<String>,
    /// Uplinks to slow down, each way. The agents emulate them, and need no privileges for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub links: Vec<LinkSpec>,
    /// Nodes whose clocks are to be wrong.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub clocks: Vec<ClockSpec>,
    /// Faults and moves, each at its time in every run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = TIMED_EVENTS_MAX))]
    pub events: Vec<EventSpec>,
    /// Upper bounds that every variant must keep. Each of them fails if there were no events.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expect: Option<ExpectSpec>,
}

impl ScenarioSpec {
    /// The ConfigMaps that hold its recordings. A name may come twice.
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

/// Generated readings for some sensors, or a recording.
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
    /// Selects every sensor of this property: a prefixed name such as `f:temperature`, or a full IRI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub property: Option<String>,
    /// Selects the sensor of this name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    /// The time between two readings of each selected sensor, such as `2s`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every: Option<DurationText>,
    /// Values drawn evenly between two numbers, such as `[0, 10]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 2, max = 2))]
    pub uniform: Option<Vec<f64>>,
    /// How likely a reading is to be true, or 1, rather than false, or 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1))]
    pub chance: Option<f64>,
    /// Values drawn evenly from a list, such as `[open, closed]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "list_of_scalars")]
    pub one_of: Option<Vec<serde_json::Value>>,
    /// A file of readings, as `leafward replay` takes them. Its path starts at the manifest's folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recording: Option<String>,
    /// The ConfigMap that holds the recording under its file name, as `kubectl create configmap NAME --from-file FILE` puts it. A cluster needs it. Without one, it is read if it is among the manifests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map: Option<String>,
    /// How fast the recording is played: 60 is a minute each second. By default 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speed: Option<f64>,
    /// The zone of recorded times that name none, such as `Europe/Paris`. By default UTC.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_zone: Option<String>,
    /// The order of day and month, for a recording that leaves it open: `dmy`, `mdy` or `ymd`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub date_order: Option<String>,
    /// What recorded times that are plain numbers count: `s`, `ms`, `us`, `ns` or `spreadsheet`. By default it goes by their size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_unit: Option<String>,
    /// The decimal mark, for a recording that leaves it open: `point` or `comma`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal_mark: Option<String>,
}

/// A node's uplink.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LinkSpec {
    /// The node at the lower end. The link goes with it if it moves.
    pub node: String,
    /// What each message waits, each way, such as `20ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub latency: Option<DurationText>,
    /// How much the latency varies, such as `2ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jitter: Option<DurationText>,
    /// Bits each second, each way, such as `64kbit` or `10Mbit`. By default there is no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<BandwidthText>,
}

/// A bandwidth as it was written. It is parsed in validation, which can say what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct BandwidthText(#[serde(deserialize_with = "scalar_as_text")] pub String);

/// A clock that is wrong.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ClockSpec {
    /// The node that has it.
    pub node: String,
    /// How far it is ahead, such as `300ms`, or behind, such as `-300ms`.
    pub skew: DurationText,
}

/// Something that happens to the tree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.cut), has(self.kill), has(self.move), has(self.unplug)].exists_one(given, given)",
    "message": "give exactly one of cut, kill, move and unplug",
}, {
    "rule": "has(self.move) == has(self.to)",
    "message": "move names a node and to its new parent; give both or neither",
}]))]
pub struct EventSpec {
    /// When, from the start of the run, such as `60s`.
    pub at: DurationText,
    /// The node whose uplink is cut.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cut: Option<String>,
    /// The node whose agent is killed, and then started again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kill: Option<String>,
    /// The node that gets another parent, together with all below it.
    #[serde(default, rename = "move", skip_serializing_if = "Option::is_none")]
    pub moved: Option<String>,
    /// The new parent, for `move`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The sensor that stops sending.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unplug: Option<String>,
    /// How long it lasts, such as `20s`. By default a cut or an unplugged sensor lasts to the end of the workload, and a killed agent starts again at once. A move is for good.
    #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasts: Option<DurationText>,
}

/// Upper bounds on a variant's figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ExpectSpec {
    /// On the median delay, such as `100ms`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p50: Option<DurationText>,
    /// On the delay that nine in ten events keep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p90: Option<DurationText>,
    /// On the delay that 99 in 100 events keep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p99: Option<DurationText>,
    /// On the longest delay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<DurationText>,
    /// On the events that never reached the application, plus the conclusions that end up other than a central evaluation's.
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
