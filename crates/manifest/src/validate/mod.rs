//! From what users write to what nodes are given, or else to every fault in it.

mod analysis;
mod context;
mod endpoints;
mod limits;
mod names;
mod placement;
mod revision;
mod rules;
mod scenario;
mod sensors;
mod terms;
mod tree;
mod warnings;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::limits::FAULTS_MAX;
use leafward_api::{ConfigMapKey, DurationText, Fault, FieldPath, TextPosition, Topology};
use leafward_endpoint::Source;
use leafward_engine::{Prefixes, Sensor, TextError};
use leafward_protocol::{DEFAULT_LINK_TIMEOUT, NodeConfig};
use leafward_recording::RecordedSensor;

pub use analysis::validate_analysis;
pub use rules::{find_rule_faults, validate_rules};
pub use scenario::validate_scenario;
pub use warnings::{Warnings, find_warnings};

/// Places an error that a parser found in the SPARQL or Turtle text of the field at `path`.
fn error_in_text(path: FieldPath, error: TextError, config_map: Option<ConfigMapKey>) -> Fault {
    let position = TextPosition {
        line: error.line,
        column: error.column,
        config_map: config_map.map(Box::new),
    };
    Fault {
        position: Some(position),
        ..Fault::advising(path, &error.message)
    }
}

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

    /// The tree after one of a valid Scenario's moves. The node becomes its parent's last child.
    pub fn with_parent(&self, node: &str, parent: &str) -> ValidTopology {
        let mut by_name: HashMap<_, _> = self
            .nodes
            .iter()
            .map(|config| (&*config.name, config.clone()))
            .collect();
        for config in by_name.values_mut() {
            config.children.retain(|child| **child != *node);
            if *config.name == *parent {
                config.children.push(node.into());
            } else if *config.name == *node {
                config.parent = Some(parent.into());
            }
        }
        let mut nodes = Vec::new();
        let mut stack = Vec::from_iter(self.nodes.first().map(|root| root.name.clone()));
        while let Some(config) = stack.pop().and_then(|name| by_name.remove(&*name)) {
            stack.extend(config.children.iter().rev().cloned());
            nodes.push(config);
        }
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
        }
    }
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
            link_timeout: DEFAULT_LINK_TIMEOUT,
            sources: brokers[index]
                .take()
                .map(Source::Mqtt)
                .into_iter()
                .collect(),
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

    fn duration(&mut self, text: &Option<DurationText>, path: FieldPath) -> Option<Duration> {
        self.ok(text.as_ref()?.parse(path))
    }

    /// `range` starts at 0 or above.
    fn count(
        &mut self,
        written: Option<i64>,
        range: RangeInclusive<i64>,
        path: FieldPath,
    ) -> Option<u64> {
        let count = written?;
        let message = match (*range.start(), *range.end()) {
            _ if range.contains(&count) => return Some(count as u64),
            (least, i64::MAX) => format!("{count} is below {least}"),
            (least, most) => format!("{count} is not between {least} and {most}"),
        };
        self.push(Fault::new(path, message));
        None
    }

    /// Whether just one of the fields under `path` is given. It is a fault if not.
    fn exactly_one(&mut self, path: &FieldPath, fields: &[(&str, bool)]) -> bool {
        let given: Vec<&str> = fields
            .iter()
            .filter_map(|(name, is_given)| is_given.then_some(*name))
            .collect();
        let choices: Vec<String> = fields.iter().map(|(name, _)| format!("`{name}`")).collect();
        let fault = match given[..] {
            [_] => return true,
            [] => Fault::new(
                path.clone(),
                format!("one of {} is needed", choices.join(", ")),
            ),
            [first, second, ..] => {
                let message = format!("`{second}` cannot go with `{first}`");
                Fault::new(path.field(second), message).suggest("keep one of them")
            }
        };
        self.push(fault);
        false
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
