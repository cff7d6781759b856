//! The validated form of an Analysis, as the search algorithms take it.

use leafward_analysis::{graphseq, temporal};
use leafward_api::analysis::{ConfigMapInput, VolumeInput};
use leafward_endpoint::Url;

#[derive(Clone, Debug)]
pub struct ValidAnalysis {
    pub name: String,
    pub question: Question,
    /// The input of the Job. Only a cluster needs one.
    pub input: Option<Input>,
    pub parallelism: u32,
    pub results_max: u64,
    /// The limit on steps. With `None`, the algorithm uses its own default.
    pub steps_max: Option<u64>,
}

#[derive(Clone, Debug)]
pub enum Question {
    GraphSeq(graphseq::Spec),
    /// A temporal formula or a SPARQL query. Both run on the same graph.
    Temporal(temporal::Spec),
}

#[derive(Clone, Debug)]
pub enum Input {
    Scenario(String),
    ConfigMap(ConfigMapInput),
    /// A volume, whose path is relative and contains no `..`.
    Volume(VolumeInput),
    Url(Url),
}
