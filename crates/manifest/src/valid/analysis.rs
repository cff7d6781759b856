//! An Analysis as the algorithms take it.

use leafward_analysis::{graphseq, temporal};
use leafward_api::analysis::{ConfigMapInput, VolumeInput};
use leafward_endpoint::Url;

#[derive(Clone, Debug)]
pub struct ValidAnalysis {
    pub name: String,
    pub question: Question,
    /// Only a cluster needs one.
    pub input: Option<Input>,
    pub parallelism: u32,
    pub results_max: u64,
    /// `None` leaves it to the algorithm.
    pub steps_max: Option<u64>,
}

#[derive(Clone, Debug)]
pub enum Question {
    GraphSeq(graphseq::Spec),
    /// SPARQL too, which runs on the same graph.
    Temporal(temporal::Spec),
}

#[derive(Clone, Debug)]
pub enum Input {
    Scenario(String),
    ConfigMap(ConfigMapInput),
    /// Its path is relative, and has no `..`.
    Volume(VolumeInput),
    Url(Url),
}
