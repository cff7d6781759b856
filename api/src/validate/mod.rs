//! From what users write to what nodes are given, or else to every fault in it.

mod context;
mod endpoints;
mod limits;
mod names;
mod placement;
mod revision;
mod rules;
mod sensors;
mod terms;
mod tree;
mod warnings;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_engine::Prefixes;
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, NodeConfig};

pub use rules::{find_rule_faults, validate_rules};
pub use warnings::{Warnings, find_warnings};

use crate::limits::FAULTS_MAX;
use crate::{Fault, FieldPath, Topology};

#[derive(Clone, Debug, PartialEq)]
pub struct ValidTopology {
    pub name: String,
    /// Without the built-in ones.
    pub prefixes: Arc<Prefixes>,
    /// A digest of all that agents see of the topology. Never zero.
    pub revision: u64,
    /// The root first, and parents before their children.
    pub nodes: Vec<NodeConfig>,
    /// By sensor name, for the sensors that have another name in recordings.
    pub recorded_as: BTreeMap<String, String>,
}

/// `config_maps` are of the topology's namespace. Those that `contextFrom` does not name are ignored.
pub fn validate_topology(
    topology: &Topology,
    config_maps: &[ConfigMap],
) -> Result<ValidTopology, Vec<Fault>> {
    let spec = &topology.spec;
    let mut faults = Faults::default();
    let name = names::object_name(&topology.metadata, &mut faults);
    let prefixes = terms::prefixes(&spec.prefixes, &mut faults);
    let context = context::parse(spec, config_maps, &prefixes, &mut faults);
    let tree = tree::build(&spec.nodes, &mut faults);
    let mut sensors = sensors::of_each_node(&spec.nodes, &prefixes, &mut faults);
    let mut brokers = endpoints::brokers(&spec.nodes, &mut faults);
    let max_rules = limits::max_rules(&spec.nodes, &mut faults);
    limits::check_confinement(&spec.nodes, &tree, &mut faults);
    for (index, node) in spec.nodes.iter().enumerate() {
        if let Some(placement) = &node.placement {
            placement::check(placement, &node_path(index).field("placement"), &mut faults);
        }
    }
    let context = match context {
        Some(context) if faults.0.is_empty() => Arc::new(context),
        _ => return Err(faults.0),
    };

    let name_of = |index: usize| Arc::from(spec.nodes[index].name.as_str());
    let mut nodes: Vec<NodeConfig> = (tree.top_down.iter())
        .map(|&index| NodeConfig {
            name: name_of(index),
            parent: tree.parents[index].map(name_of),
            children: tree.children[index].iter().copied().map(name_of).collect(),
            root: name_of(tree.top_down[0]),
            max_rules: max_rules[index],
            revision: 0,
            context: context.clone(),
            sensors: std::mem::take(&mut sensors[index]),
            recorded_as: (spec.nodes[index].sensors.iter())
                .filter_map(|sensor| Some((sensor.name.clone(), sensor.recorded_as.clone()?)))
                .collect(),
            link_timeout: DEFAULT_LINK_TIMEOUT,
            broker: brokers[index].take(),
        })
        .collect();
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
    })
}

fn node_path(index: usize) -> FieldPath {
    FieldPath::spec().field("nodes").index(index)
}

fn sensor_path(node: usize, sensor: usize) -> FieldPath {
    node_path(node).field("sensors").index(sensor)
}

/// The faults of one object, up to the limit.
#[derive(Default)]
struct Faults(Vec<Fault>);

impl Faults {
    fn push(&mut self, fault: Fault) {
        match self.0.len() {
            ..FAULTS_MAX => self.0.push(fault),
            FAULTS_MAX => {
                let message = format!("only the first {FAULTS_MAX} faults are listed");
                self.0.push(Fault::new(fault.path, message));
            }
            _ => {}
        }
    }

    fn is_full(&self) -> bool {
        self.0.len() > FAULTS_MAX
    }

    fn ok<T>(&mut self, outcome: Result<T, Fault>) -> Option<T> {
        outcome.map_err(|fault| self.push(fault)).ok()
    }

    /// Whether `count` is within `limit`. It is a fault if not.
    fn within(&mut self, path: &FieldPath, count: usize, limit: usize, plural: &str) -> bool {
        if count > limit {
            self.push(Fault::new(
                path.clone(),
                format!("{count} {plural} are over the limit of {limit}"),
            ));
        }
        count <= limit
    }
}
