//! Validates resources, and converts them to the configuration that nodes and runners use.

mod adaptation;
mod alarm;
mod analysis;
mod context;
mod decoding;
mod discovery;
mod endpoints;
mod errors;
mod hierarchy;
mod limits;
mod modbus;
mod names;
mod placement;
mod reshape;
mod revision;
mod rules;
mod scenario;
mod sensors;
mod sensors_from;
mod sinks;
mod terms;
mod warnings;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Entailment, FieldError, FieldPath, Topology};
use leafward_endpoint::{Sink, Source};
use leafward_engine::{Prefixes, Sensor};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, NodeConfig};
use leafward_recording::RecordedSensor;

pub use analysis::validate_analysis;
pub use rules::{find_rule_errors, validate_rules};
pub use scenario::{References, ScenarioInputs, validate_scenario};
pub(crate) use scenario::{Tally, path_of_variant};
pub(crate) use terms::{expand, with_built_in};
pub(crate) use warnings::named_iris;
pub use warnings::{Warnings, find_warnings};

use crate::context_files::ContextFiles;
pub use adaptation::Adaptation;
use errors::{Errors, error_in_text};

/// A Topology that has passed validation: the configured tree, with each node's configuration. The
/// state of a live tree is the protocol's `Report`.
#[derive(Clone, Debug, PartialEq)]
pub struct ValidTopology {
    pub name: String,
    /// The declared prefixes, without the built-in ones.
    pub prefixes: Arc<Prefixes>,
    /// A digest of everything in the topology that agents see. It is never zero.
    pub revision: u64,
    /// The nodes, with the root first and every parent before its children.
    pub nodes: Vec<NodeConfig>,
    /// Maps a sensor's name to its name in recordings, for the sensors that have `recordedAs`.
    pub recorded_as: BTreeMap<String, String>,
    /// The sinks that follow each rule's own. They reach the agents with the rules, so the revision
    /// does not cover them.
    pub sinks: Vec<Sink>,
    /// The nodes' context already has what this entails.
    pub entailment: Entailment,
}

impl ValidTopology {
    pub fn sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.nodes.iter().flat_map(|node| &node.sensors)
    }

    pub fn recorded_sensors(&self) -> Vec<RecordedSensor> {
        let recorded = |sensor: &Arc<Sensor>| RecordedSensor {
            sensor: sensor.clone(),
            recorded_as: self.recorded_as.get(&*sensor.name).cloned(),
        };
        self.sensors().map(recorded).collect()
    }

    /// Returns the topology after a move of a valid Scenario. The node becomes the last child of
    /// `parent`.
    pub fn with_parent(&self, node: &str, parent: &str) -> ValidTopology {
        self.with_nodes(reshape::with_parent(&self.nodes, node, parent))
    }

    pub(crate) fn with_sensor_at(&self, sensor: &str, node: &str) -> ValidTopology {
        self.with_nodes(reshape::with_sensor_at(&self.nodes, sensor, node))
    }

    pub(crate) fn without_subtrees(&self, tops: &HashSet<Arc<str>>) -> ValidTopology {
        self.with_nodes(reshape::without_subtrees(&self.nodes, tops))
    }

    /// Returns the depth of each of `nodes`. The root has depth 0.
    pub fn depths(&self) -> Vec<usize> {
        let mut by_name: HashMap<&Arc<str>, usize> = HashMap::new();
        let depths = self.nodes.iter().map(|node| {
            let above = node.parent.as_ref().and_then(|parent| by_name.get(parent));
            let depth = above.map_or(0, |depth| depth + 1);
            by_name.insert(&node.name, depth);
            depth
        });
        depths.collect()
    }

    pub fn adaptation(&self) -> Adaptation {
        self.nodes.first().map(Adaptation::of).unwrap_or_default()
    }

    /// Returns the topology with those settings replaced that `adaptation` has.
    pub fn with_adaptation(&self, adaptation: Adaptation) -> ValidTopology {
        self.rebuild(self.nodes.clone(), adaptation.or(self.adaptation()))
    }

    fn with_nodes(&self, nodes: Vec<NodeConfig>) -> ValidTopology {
        self.rebuild(nodes, self.adaptation())
    }

    fn rebuild(&self, mut nodes: Vec<NodeConfig>, adaptation: Adaptation) -> ValidTopology {
        adaptation.apply(&mut nodes);
        let revision = nodes.first().map_or(self.revision, |root| {
            revision::digest(&root.context, &nodes)
        });
        nodes.iter_mut().for_each(|node| node.revision = revision);
        ValidTopology {
            name: self.name.clone(),
            prefixes: self.prefixes.clone(),
            revision,
            nodes,
            recorded_as: self.recorded_as.clone(),
            sinks: self.sinks.clone(),
            entailment: self.entailment,
        }
    }
}

/// Validates a Topology. `config_maps` must be from its namespace, and those that `contextFrom`
/// does not name are ignored.
pub fn validate_topology(
    topology: &Topology,
    config_maps: &[ConfigMap],
) -> Result<ValidTopology, Vec<FieldError>> {
    validate_with_files(topology, config_maps, &ContextFiles::default())
}

pub(crate) fn validate_with_files(
    topology: &Topology,
    config_maps: &[ConfigMap],
    files: &ContextFiles<'_>,
) -> Result<ValidTopology, Vec<FieldError>> {
    let spec = &topology.spec;
    let mut errors = Errors::default();
    let name = names::object_name(&topology.metadata, &mut errors);
    let prefixes = terms::prefixes(&spec.prefixes, &mut errors);
    let context = context::parse(spec, config_maps, files, &prefixes, &mut errors);
    let spec = &*sensors_from::add(spec, context.as_ref(), &prefixes, &mut errors);
    let tree = hierarchy::build(&spec.nodes, &mut errors);
    let mut sensors = sensors::of_each_node(&spec.nodes, &prefixes, &mut errors);
    let mut brokers = endpoints::brokers(&spec.nodes, &mut errors);
    let mut devices = modbus::devices(&spec.nodes, &mut errors);
    let discoveries = discovery::of_each_node(&spec.nodes, &prefixes, &mut errors);
    let discoverable = discovery::patterns(&discoveries);
    for (broker, entries) in brokers.iter_mut().zip(discoveries) {
        if let Some(broker) = broker {
            broker.discover = entries;
        }
    }
    let sinks = sinks::of_topology(&spec.sinks, &mut errors);
    let max_rules = limits::max_rules(&spec.nodes, &mut errors);
    let (failover, balance) = (spec.failover.as_ref(), spec.balance.as_ref());
    let adaptation = Adaptation::read(failover, balance, FieldPath::in_spec, &mut errors);
    limits::check_confinement(&spec.nodes, &tree, &mut errors);
    for (index, node) in spec.nodes.iter().enumerate() {
        if let Some(placement) = &node.placement {
            placement::check(placement, &node_path(index).field("placement"), &mut errors);
        }
    }
    let context = match context {
        Some(context) if errors.0.is_empty() => Arc::new(context),
        _ => return Err(sensors_from::relocate(errors.0, &topology.spec, spec)),
    };

    let name_of = |index: usize| Arc::from(spec.nodes[index].name.as_str());
    let mut nodes: Vec<NodeConfig> = tree
        .top_down
        .iter()
        .map(|&index| NodeConfig {
            name: name_of(index),
            parent: tree.parents[index].map(name_of),
            children: tree.children[index].iter().copied().map(name_of).collect(),
            root: name_of(tree.top_down[0]),
            max_rules: max_rules[index],
            revision: 0,
            context: context.clone(),
            sensors: std::mem::take(&mut sensors[index]),
            recorded_as: spec.nodes[index]
                .sensors
                .iter()
                .filter_map(|sensor| Some((sensor.name.clone(), sensor.recorded_as.clone()?)))
                .collect(),
            exported_sensors: (spec.nodes[index].sensors.iter())
                .filter(|sensor| sensor.metric && sensor.confined_to.is_none())
                .map(|sensor| sensor.name.clone())
                .collect(),
            discoverable: Vec::new(),
            link_timeout: DEFAULT_LINK_TIMEOUT,
            failover: None,
            max_load_percent: None,
            sources: (brokers[index].take().map(Source::Mqtt).into_iter())
                .chain(devices[index].drain(..).map(Source::Modbus))
                .collect(),
        })
        .collect();
    if let Some(root) = nodes.first_mut() {
        root.discoverable = discoverable;
    }
    adaptation.apply(&mut nodes);
    let revision = revision::digest(&context, &nodes);
    nodes.iter_mut().for_each(|node| node.revision = revision);
    let recorded_as = nodes
        .iter()
        .flat_map(|node| node.recorded_as.clone())
        .collect();
    Ok(ValidTopology {
        name,
        prefixes: Arc::new(prefixes),
        revision,
        nodes,
        recorded_as,
        sinks,
        entailment: spec.entailment.unwrap_or_default(),
    })
}

fn node_path(index: usize) -> FieldPath {
    FieldPath::in_spec("nodes").index(index)
}

fn sensor_path(node: usize, sensor: usize) -> FieldPath {
    node_path(node).field("sensors").index(sensor)
}
