//! What a node is told from outside the tree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Secret, Sink, Source};
use leafward_engine::{Context, Delivery, RuleSource, Sensor};

/// How long a child may be unreachable before its inputs are withdrawn.
pub const DEFAULT_LINK_TIMEOUT: Duration = Duration::from_secs(30);

/// One node's part of a topology.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeConfig {
    pub name: Arc<str>,
    pub parent: Option<Arc<str>>,
    pub children: Vec<Arc<str>>,
    /// Where `viaRoot` messages go.
    pub root: Arc<str>,
    /// The most rules that this node evaluates.
    pub max_rules: Option<u32>,
    /// A digest of the whole topology, the same for all of its nodes. Rules move only once the
    /// nodes agree on it, so an edit that reaches them one by one still acts as one change.
    pub revision: u64,
    pub context: Arc<Context>,
    pub sensors: Vec<Arc<Sensor>>,
    /// By sensor name, for those of its sensors that have another name in recordings.
    pub recorded_as: BTreeMap<String, String>,
    pub link_timeout: Duration,
    /// Only the agent reads these. The revision covers their Secrets' names, but not their content.
    pub sources: Vec<Source>,
}

impl NodeConfig {
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.sources
            .iter()
            .flat_map(|source| &source.endpoint().secret)
    }

    pub fn secrets_mut(&mut self) -> impl Iterator<Item = &mut Secret> {
        self.sources
            .iter_mut()
            .flat_map(|source| &mut source.endpoint_mut().secret)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// Each conclusion on the lowest common ancestor of what can influence it.
    #[default]
    Complete,
    /// The EDR paper's EDR_T: by kinds of reading alone.
    Lowest,
    /// Every conclusion on the root.
    Central,
}

/// A rule as it is handed to the root.
#[derive(Clone, Debug, PartialEq)]
pub struct RuleSpec {
    pub source: RuleSource,
    /// A rule that is a whole EDR envelope has its own, and this is then ignored.
    pub strategy: Strategy,
    pub delivery: Delivery,
    pub sinks: Vec<Sink>,
}

impl RuleSpec {
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.sinks.iter().flat_map(|sink| &sink.endpoint().secret)
    }

    pub fn secrets_mut(&mut self) -> impl Iterator<Item = &mut Secret> {
        self.sinks
            .iter_mut()
            .flat_map(|sink| &mut sink.endpoint_mut().secret)
    }
}
