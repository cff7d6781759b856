//! The messages between the operator and the pods of a Scenario or an Analysis.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Analysis, Rule, Scenario, Topology, VariantSummary};
use serde::{Deserialize, Serialize};

/// The operator may repeat a request after it restarts, so a repeat must be harmless.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Request {
    /// The reply is a [`State`].
    State,
    /// The request's body is a [`Work`].
    Start,
    /// The reply is one part of one file of the [`Outcome`].
    Get {
        file: usize,
        part: usize,
    },
    /// The request's body is one part of another shard's results.
    Put {
        shard: usize,
        part: usize,
    },
    /// Merges the pod's own shard with the shards that were sent to it.
    Merge,
    Quit,
    /// A Scenario's runner tells an agent's pod to start the agent. The reply describes the host.
    Launch {
        is_fresh: bool,
    },
    Kill,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Work {
    Scenario(Box<ScenarioWork>),
    /// A share of the runs of a Scenario with a virtual clock.
    Simulation {
        work: Box<ScenarioWork>,
        shard: usize,
        shard_count: usize,
    },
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
    /// The further Topologies of a sweep over `topology`.
    #[serde(default)]
    pub other_topologies: Vec<Topology>,
    pub rules: Vec<Rule>,
    pub config_maps: Vec<ConfigMap>,
    pub hosts: Vec<Host>,
}

/// The pod in which a node's agent runs during a Scenario.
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
    /// The mounted files are the consecutive parts of one file.
    Parts,
    /// A file or a folder within the mounted volume.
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
        /// The finished share of the pod's work, from 0 to 1.
        #[serde(default)]
        share_done: f64,
    },
    /// The pod has finished its shard, and there are other shards to merge it with.
    Searched(Outcome),
    Done(Outcome),
    Failed {
        cause: String,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// The summary for the status: a [`ScenarioSummary`] or an `AnalysisSummary`.
    pub figures: serde_json::Value,
    pub files: Vec<PackedFile>,
}

/// A file compressed with gzip, and split into parts that each fit a ConfigMap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PackedFile {
    pub name: String,
    pub part_count: usize,
    /// The file's last lines were dropped, because they did not fit under the size limit.
    pub is_cut: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ScenarioSummary {
    pub variants: Vec<VariantSummary>,
    pub failures: Vec<String>,
    pub warnings: Vec<String>,
}
