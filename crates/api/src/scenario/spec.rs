//! The spec of a Scenario. Doc comments become the CRD's descriptions.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    ChurnSpec, ClockSpec, EventSpec, LinkSpec, ScenarioStatus, SlowNodeSpec, WorkloadSpec,
};
use crate::limits::{
    NODES_MAX, PARALLELISM_MAX, REPEAT_MAX, SEEDS_MAX, TIMED_EVENTS_MAX, VARIANTS_MAX,
    WORKLOADS_MAX,
};
use crate::scalar::map_of_lists_of_scalars;
use crate::{Delivery, DurationText, Strategy};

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
    /// Runs the Rules that have this name as their `topology`, in place of the Topology's own. No Topology of this name needs to exist. In this way, one set of Rules serves a sweep over several trees.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules_from: Option<String>,
    /// How long readings are sent in each run, such as `5m`.
    pub duration: DurationText,
    /// The first part of `duration`, which no figure counts, such as `10s`. By default, there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warmup: Option<DurationText>,
    /// With `real`, the default, agents run for the whole duration. With `virtual`, the same protocol code runs over simulated links and nodes, and gives the same results on every machine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock: Option<ClockKind>,
    /// The number of pods that share the runs on a cluster, with `clock: virtual`. The default is the number of runs, up to 4.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = PARALLELISM_MAX))]
    pub parallelism: Option<i64>,
    /// The seed of the generated readings. The same seed gives the same readings. The default is 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub seed: Option<i64>,
    /// Several seeds, in place of `seed`. Each variant runs with each seed, and the figures get confidence intervals.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SEEDS_MAX))]
    pub seeds: Vec<i64>,
    /// The number of runs of each variant with each seed. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = REPEAT_MAX))]
    pub repeat: Option<i64>,
    /// The mechanisms of the EDR paper to compare. Each mechanism is one variant, and sets the strategy and the delivery of every rule. CIR is `central` with `hopByHop`, and CDR is `central` with `viaRoot`. CIP, CDP and ADP are distributed, with `hopByHop`, `viaRoot` and `direct` respectively. By default, the rules run as they are written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 5))]
    pub compare: Vec<Mechanism>,
    /// Further variants, beside or in place of those of `compare`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = VARIANTS_MAX))]
    pub variants: Vec<VariantSpec>,
    /// The values of each parameter, such as `{latency: [5ms, 40ms]}`. Every combination of values is run, with `$(latency)` in other fields replaced by the value.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "map_of_lists_of_scalars")]
    pub parameters: BTreeMap<String, Vec<serde_json::Value>>,
    /// The readings to send. If several entries select the same sensor, the last of those entries applies.
    #[schemars(length(min = 1, max = WORKLOADS_MAX))]
    pub workload: Vec<WorkloadSpec>,
    /// The node at which the application receives the events. The default is the root.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub application_at: Option<String>,
    /// The nodes to slow down. If several entries select the same node, a later entry overrides the fields that it gives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub nodes: Vec<SlowNodeSpec>,
    /// The uplinks to slow down, in both directions. The agents emulate these links, and need no privileges to do so. If several entries select the same link, a later entry overrides the fields that it gives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub links: Vec<LinkSpec>,
    /// The nodes whose clocks are skewed during the runs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub clocks: Vec<ClockSpec>,
    /// The faults to inject, and the changes to the tree and its rules. Each event happens at the same time in every run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = TIMED_EVENTS_MAX))]
    pub events: Vec<EventSpec>,
    /// The nodes that fail at random times, which depend on the seed. If several entries select the same node, the last of those entries applies.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = NODES_MAX))]
    pub churn: Vec<ChurnSpec>,
    /// Upper bounds that every variant must stay within. If a variant produces no events, every bound fails.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expect: Option<ExpectSpec>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ClockKind {
    #[default]
    Real,
    Virtual,
}

/// One way to run the rules, which the results set beside the others.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct VariantSpec {
    /// The variant's name in the results. It has at most 63 letters, digits, hyphens, underscores and dots.
    pub name: String,
    /// The strategy of every rule. By default, each rule keeps its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Strategy>,
    /// The delivery of every rule. By default, each rule keeps its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Delivery>,
    /// The names of the only Rules that run. By default, all Rules run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rules: Option<Vec<String>>,
    /// Replaces the Topology's `failover`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failover: Option<crate::FailoverSpec>,
    /// Replaces the Topology's `balance`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<crate::BalanceSpec>,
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
    /// The upper bound on the raises that a central evaluation of the readings makes, and that the application never saw.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub missed: Option<i64>,
    /// The upper bound on the raises that the application saw, and that a central evaluation does not make.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0))]
    pub spurious: Option<i64>,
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
