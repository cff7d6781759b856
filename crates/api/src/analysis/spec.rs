//! An Analysis as it is written. Comments on fields become the text of `kubectl explain`.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AnalysisStatus, GraphSeqSpec};
use crate::limits::PARALLELISM_MAX;
use crate::{Placement, UrlText};

/// A question, and what to ask it of.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "leafward.dev",
    version = "v1alpha1",
    kind = "Analysis",
    plural = "analyses",
    shortname = "lwanalysis",
    category = "leafward",
    namespaced,
    status = "AnalysisStatus",
    derive = "PartialEq",
    doc = "A search for a sequence of graph patterns in a trace, or a temporal-logic or SPARQL query over RDF or a trace. On a cluster it runs as a Job, once for each generation.",
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Verdict", type_ = "string", json_path = ".status.verdict"),
    printcolumn(name = "Results", type_ = "integer", json_path = ".status.resultCount"),
    printcolumn(name = "Partial", type_ = "boolean", json_path = ".status.partial"),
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
    "rule": "[has(self.graphSeq), has(self.temporal), has(self.sparql)].exists_one(given, given)",
    "message": "give exactly one of graphSeq, temporal and sparql",
}]))]
pub struct AnalysisSpec {
    /// Prefixes for `temporal` and `sparql`, each without its colon. They win over the input's own, which serve too.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub prefixes: BTreeMap<String, String>,
    /// Finds where a trace goes through a sequence of graph patterns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub graph_seq: Option<GraphSeqSpec>,
    /// Checks a formula on the input's graph, or finds the values of its placeholders.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub temporal: Option<TemporalSpec>,
    /// A SPARQL 1.1 query over the input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sparql: Option<String>,
    /// What the Job reads. A cluster needs it; `leafward analyze` reads the files that it is given instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<InputSpec>,
    /// How many pods share the search. They give the same results as one, which is the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = PARALLELISM_MAX))]
    pub parallelism: Option<i64>,
    /// Where the Job's pods may run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placement: Option<Placement>,
    /// The search stops after this many results, and says that it is partial. By default 1,000,000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_results: Option<i64>,
    /// The search stops after this much work in one pod, and says that it is partial. Its message gives the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_steps: Option<i64>,
}

/// A formula. Each subject and object of the input is a state, and each triple a transition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.ctl), has(self.ltl), has(self.stl)].exists_one(given, given)",
    "message": "give exactly one of ctl, ltl and stl",
}]))]
pub struct TemporalSpec {
    /// In CTL, such as `AG (is lw:Raised -> EF is lw:Delivery)`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ctl: Option<String>,
    /// In LTL, such as `F ex:goal`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ltl: Option<String>,
    /// In the ScaleSem paper's wording, such as `Eventually (ex:book -> Next ?x)`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stl: Option<String>,
    /// Keeps only these predicates' transitions, and the states that they touch. By default all are kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub follow: Vec<String>,
}

/// Where the trace or the RDF is. Its format is told from its content.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.scenario), has(self.configMap), has(self.volume), has(self.url)].exists_one(given, given)",
    "message": "give exactly one of scenario, configMap, volume and url",
}]))]
pub struct InputSpec {
    /// The trace of this Scenario, in this namespace. The analysis waits for it to end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scenario: Option<String>,
    /// A ConfigMap in this namespace, which holds at most 1 MiB. For more, use gzip, a volume or a URL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map: Option<ConfigMapInput>,
    /// A PersistentVolumeClaim in this namespace, which is mounted read-only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volume: Option<VolumeInput>,
    /// An `http://` or `https://` URL, which each pod fetches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url: Option<UrlText>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ConfigMapInput {
    /// The ConfigMap's name.
    pub name: String,
    /// The key to read. By default every key is read, each as a file of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VolumeInput {
    /// The claim's name.
    pub claim_name: String,
    /// A file, or a folder of files, from the top of the volume.
    pub path: String,
}
