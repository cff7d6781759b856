//! What a node is given from outside the tree: its configuration and, on the root, the rules.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::{Secret, Sink, Source};
use leafward_engine::{Context, Delivery, RuleSource, Sensor, SensorPattern};

use crate::{Failover, Waypoint};

/// The `link_timeout` of a topology that states none.
pub const DEFAULT_LINK_TIMEOUT: Duration = Duration::from_secs(30);

/// One node's part of a topology.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeConfig {
    pub name: Arc<str>,
    pub parent: Option<Arc<str>>,
    pub children: Vec<Arc<str>>,
    /// The name of the root, which is where the root link leads.
    pub root: Arc<str>,
    /// The most rules that this node evaluates.
    pub max_rules: Option<u32>,
    /// A digest of the whole topology, the same for all of its nodes. Rules move only once the
    /// nodes agree on it, so an edit that reaches them one by one still acts as one change.
    pub revision: u64,
    pub context: Arc<Context>,
    pub sensors: Vec<Arc<Sensor>>,
    /// The sensors that any node of the tree may discover. Only the root has them, to check the rules.
    pub discoverable: Vec<SensorPattern>,
    /// Maps a sensor's name to its name in recordings, where the two differ.
    pub recorded_as: BTreeMap<String, String>,
    /// The names of the sensors whose readings the agent exports as metrics. None is confined.
    pub exported_sensors: BTreeSet<String>,
    /// How long a child may be unreachable before its inputs are withdrawn.
    pub link_timeout: Duration,
    pub failover: Option<Arc<Failover>>,
    /// The percentage of its time that the node may be busy before it offers groups to its parent.
    /// Without it, the node does not measure its load.
    pub max_load_percent: Option<u8>,
    /// Opaque to the node, and read only by the agent. The revision covers the names of their
    /// Secrets, but not the content.
    pub sources: Vec<Source>,
}

impl NodeConfig {
    pub(crate) fn is_root(&self) -> bool {
        self.parent.is_none()
    }

    /// Whether there are nodes between this one and the root.
    pub(crate) fn is_far_from_root(&self) -> bool {
        self.parent.as_ref().is_some_and(|name| *name != self.root)
    }

    pub(crate) fn waypoint(&self) -> Waypoint {
        let (node, max_rules) = (self.name.clone(), self.max_rules);
        Waypoint { node, max_rules }
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.sources.iter().filter_map(Source::secret)
    }

    pub fn secrets_mut(&mut self) -> impl Iterator<Item = &mut Secret> {
        self.sources.iter_mut().filter_map(Source::secret_mut)
    }
}

/// How a rule's groups are placed in the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// Each group runs on the lowest common ancestor of the inputs that can influence it.
    #[default]
    Complete,
    /// The EDR paper's EDR_T, which places a rule by the kinds of data that it reads.
    Lowest,
    /// Every group runs on the root.
    Central,
}

/// A rule as it is handed to the root.
#[derive(Clone, Debug, PartialEq)]
pub struct RuleSpec {
    pub source: RuleSource,
    /// Ignored if the rule is a whole EDR envelope, which brings its own strategy.
    pub strategy: Strategy,
    pub delivery: Delivery,
    /// The rule's own sinks, followed by those of its topology.
    pub sinks: Vec<Sink>,
}

impl RuleSpec {
    /// Whether the rule is a whole EDR envelope, so that `strategy` has no effect.
    pub fn has_own_strategy(&self) -> bool {
        let RuleSource { text, prefixes, .. } = &self.source;
        self.source.language == leafward_engine::Language::Shacl
            && matches!(crate::edr::Envelope::parse(text, prefixes), Ok(Some(_)))
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.sinks.iter().flat_map(|sink| &sink.secret)
    }

    pub fn secrets_mut(&mut self) -> impl Iterator<Item = &mut Secret> {
        self.sinks.iter_mut().flat_map(|sink| &mut sink.secret)
    }
}
