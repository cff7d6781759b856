//! The spec of an Analysis. Doc comments become the CRD's descriptions.

#![allow(clippy::duplicated_attributes, reason = "printer columns share a type")]

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AnalysisStatus, GraphSeqSpec};
use crate::limits::PARALLELISM_MAX;
use crate::{Placement, UrlText};

/// The question to answer, and the input to answer it on.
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
    /// IRI prefixes for `temporal` and `sparql`, each without its colon. The prefixes that the input declares can also be used, but these take precedence.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub prefixes: BTreeMap<String, String>,
    /// A sequence of graph patterns to search for in a trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub graph_seq: Option<GraphSeqSpec>,
    /// A temporal-logic formula to check on the input's graph. If the formula has placeholders, the analysis finds their values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub temporal: Option<TemporalSpec>,
    /// A SPARQL 1.1 query over the input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sparql: Option<String>,
    /// The data that the Job reads. It is required on a cluster. `leafward analyze` ignores it, and reads the files on its command line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<InputSpec>,
    /// The number of pods that share the search. The results do not depend on this number. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = PARALLELISM_MAX))]
    pub parallelism: Option<i64>,
    /// Scheduling constraints and resources for the Job's pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placement: Option<Placement>,
    /// The number of results after which the search stops and is marked as partial. The default is 1,000,000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_results: Option<i64>,
    /// The number of steps in one pod after which the search stops and is marked as partial. The default depends on the kind of question, and the message of a stopped search states it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_steps: Option<i64>,
}

/// A temporal-logic formula. Each subject and object of the input is a state, and each triple is a transition.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.ctl), has(self.ltl), has(self.stl)].exists_one(given, given)",
    "message": "give exactly one of ctl, ltl and stl",
}]))]
pub struct TemporalSpec {
    /// A CTL formula, such as `AG (is lw:Raised -> EF is lw:Delivery)`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ctl: Option<String>,
    /// An LTL formula, such as `F ex:goal`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ltl: Option<String>,
    /// A formula in the notation of the ScaleSem paper, such as `Eventually (ex:book -> Next ?x)`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stl: Option<String>,
    /// The predicates whose transitions are kept, together with the states that they touch. By default, all transitions are kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub follow: Vec<String>,
}

/// The location of the trace or the RDF data. The format is detected from the content.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.scenario), has(self.configMap), has(self.volume), has(self.url)].exists_one(given, given)",
    "message": "give exactly one of scenario, configMap, volume and url",
}]))]
pub struct InputSpec {
    /// The name of a Scenario in this namespace, whose trace is the input. The analysis waits for the Scenario to end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scenario: Option<String>,
    /// A ConfigMap in this namespace. A ConfigMap holds at most 1 MiB, so use gzip, a volume or a URL for a larger input.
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
    /// The key to read. By default, every key is read as a separate file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VolumeInput {
    /// The name of the PersistentVolumeClaim.
    pub claim_name: String,
    /// The path of a file or a folder of files, relative to the root of the volume.
    pub path: String,
}
