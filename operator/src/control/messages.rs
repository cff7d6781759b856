//! What the operator and a run's pods say to each other.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Analysis, Rule, Scenario, Topology, VariantSummary};
use serde::{Deserialize, Serialize};

/// Each may be repeated without harm, as it is after a restart of the operator.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// The reply is a [`State`].
    State,
    /// Its body is a [`Work`].
    Start,
    /// The reply is a part of a file of the [`Outcome`].
    Get {
        file: usize,
        part: usize,
    },
    /// Its body is a part of another shard's results.
    Put {
        shard: usize,
        part: usize,
    },
    /// Joins the pod's own shard with those that it was given.
    Merge,
    Quit,
    /// From a Scenario's runner to an agent's pod. The reply describes the host.
    Launch {
        is_fresh: bool,
    },
    Kill,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Work {
    Scenario(Box<ScenarioWork>),
    Analysis {
        analysis: Box<Analysis>,
        input: Input,
        shard: usize,
        shard_count: usize,
    },
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ScenarioWork {
    pub scenario: Scenario,
    pub topology: Topology,
    pub rules: Vec<Rule>,
    pub config_maps: Vec<ConfigMap>,
    pub hosts: Vec<Host>,
}

/// The pod of a node.
#[derive(Clone, Serialize, Deserialize)]
pub struct Host {
    pub node: String,
    pub ip: IpAddr,
    pub machine: String,
}

/// Where an Analysis's pod finds its input.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Input {
    /// The mounted files are the parts of one.
    Parts,
    /// A file or a folder within what is mounted.
    Path(String),
    Url(String),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum State {
    #[default]
    Idle,
    Working {
        progress: String,
    },
    /// One shard of several.
    Searched(Outcome),
    Done(Outcome),
    Failed {
        cause: String,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// For the status: [`ScenarioFigures`], or an `AnalysisSummary`.
    pub figures: serde_json::Value,
    pub files: Vec<PackedFile>,
}

/// A file in gzip, in parts that each fit a ConfigMap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PackedFile {
    pub name: String,
    pub part_count: usize,
    /// Its last lines did not fit under the limit.
    pub is_cut: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ScenarioFigures {
    pub variants: Vec<VariantSummary>,
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
}
