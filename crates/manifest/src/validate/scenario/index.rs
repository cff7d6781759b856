//! Looks up a topology's nodes and sensors by name, and selects nodes by glob or depth.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_api::limits::{NODES_MAX, SELECTORS_MAX, SETTING_MAX_BYTES};
use leafward_api::scenario::Selector;
use leafward_api::{FieldError, FieldPath, did_you_mean, quoted, text_of};
use leafward_engine::Sensor;
use leafward_protocol::NodeConfig;
use serde_json::Value;

use crate::validate::{Errors, ValidTopology};

pub(super) struct TopologyIndex<'a> {
    pub topology: &'a ValidTopology,
    positions: HashMap<&'a str, usize>,
    depths: Vec<usize>,
    sensors: HashMap<&'a str, &'a Arc<Sensor>>,
}

impl<'a> TopologyIndex<'a> {
    pub fn of(topology: &'a ValidTopology) -> Self {
        let names = topology.nodes.iter().map(|node| &*node.name);
        TopologyIndex {
            topology,
            positions: names.zip(0..).collect(),
            depths: topology.depths(),
            sensors: topology
                .sensors()
                .map(|sensor| (&*sensor.name, sensor))
                .collect(),
        }
    }

    /// Returns the number of nodes and sensors.
    pub fn part_count(&self) -> usize {
        self.positions.len() + self.sensors.len()
    }

    pub fn node(&self, name: &str, path: FieldPath) -> Result<&'a NodeConfig, FieldError> {
        let node = self.positions.get(name).map(|at| &self.topology.nodes[*at]);
        node.ok_or_else(|| {
            let names = self.topology.nodes.iter().map(|node| &*node.name);
            FieldError::new(path, format!("there is no node {}", quoted(name)))
                .suggest(did_you_mean(name, "nodes", names))
        })
    }

    pub fn node_with_uplink(
        &self,
        name: &str,
        path: FieldPath,
    ) -> Result<&'a NodeConfig, FieldError> {
        let node = self.node(name, path.clone())?;
        if node.parent.is_none() {
            return Err(root_has_no_uplink(name, path));
        }
        Ok(node)
    }

    pub fn sensor(&self, name: &str, path: FieldPath) -> Result<&'a Arc<Sensor>, FieldError> {
        self.sensors.get(name).copied().ok_or_else(|| {
            let names = self.topology.sensors().map(|sensor| &*sensor.name);
            FieldError::new(path, format!("there is no sensor {}", quoted(name)))
                .suggest(did_you_mean(name, "sensors", names))
        })
    }

    /// Returns the nodes that the `node` or the `select` of the entry at `path` stands for. They
    /// are none only after an error.
    pub fn chosen(
        &self,
        node: &Option<String>,
        selector: &Option<Selector>,
        path: &FieldPath,
        errors: &mut Errors,
    ) -> Vec<&'a NodeConfig> {
        let fields = [("node", node.is_some()), ("select", selector.is_some())];
        if errors.is_full() || !errors.exactly_one(path, &fields) {
            return Vec::new();
        }
        let nodes = match (node, selector) {
            (_, Some(selector)) => self.select(selector, path.field("select")),
            (name, None) => {
                let node = self.node(name.as_deref().unwrap_or_default(), path.field("node"));
                node.map(|node| vec![node])
            }
        };
        errors.ok(nodes).unwrap_or_default()
    }

    fn select(
        &self,
        selector: &Selector,
        path: FieldPath,
    ) -> Result<Vec<&'a NodeConfig>, FieldError> {
        match &selector.0 {
            Value::Object(fields) if fields.len() == 1 && fields.contains_key("depth") => {
                self.at_depth(&text_of(fields["depth"].clone()), path.field("depth"))
            }
            Value::String(_) | Value::Number(_) => {
                self.matching(&text_of(selector.0.clone()), path)
            }
            _ => Err(FieldError::new(path, "this is not a selector")
                .suggest("write a glob such as `\"floor-*\"`, or `{depth: 2}`")),
        }
    }

    fn at_depth(&self, text: &str, path: FieldPath) -> Result<Vec<&'a NodeConfig>, FieldError> {
        let depth = text.parse::<usize>().ok();
        let nodes = self.topology.nodes.iter().zip(&self.depths);
        let found =
            Vec::from_iter(nodes.filter_map(|(node, own)| (Some(*own) == depth).then_some(node)));
        if found.is_empty() {
            let deepest = self.depths.iter().max().unwrap_or(&0);
            let advice = format!("the depths go from 0, which is the root, to {deepest}");
            let message = format!("no node has the depth {}", quoted(text));
            return Err(FieldError::new(path, message).suggest(advice));
        }
        Ok(found)
    }

    fn matching(&self, text: &str, path: FieldPath) -> Result<Vec<&'a NodeConfig>, FieldError> {
        if text.len() > SETTING_MAX_BYTES {
            let message = format!("the glob is over the limit of {SETTING_MAX_BYTES} bytes");
            return Err(FieldError::new(path, message));
        }
        let Ok(pattern) = glob::Pattern::new(text) else {
            let advice = "`*` matches any text, `?` one character, and `[1-3]` one of a range";
            let message = format!("{} is not a glob", quoted(text));
            return Err(FieldError::new(path, message).suggest(advice));
        };
        let nodes = self.topology.nodes.iter();
        let found = Vec::from_iter(nodes.clone().filter(|node| pattern.matches(&node.name)));
        if found.is_empty() {
            let advice = did_you_mean(text, "nodes", nodes.map(|node| &*node.name));
            let message = format!("{} matches no node", quoted(text));
            return Err(FieldError::new(path, message).suggest(advice));
        }
        Ok(found)
    }
}

pub(super) fn root_has_no_uplink(name: &str, path: FieldPath) -> FieldError {
    let message = format!("{} is the root, which has no uplink", quoted(name));
    FieldError::new(path, message).suggest("name the node at the link's lower end")
}

/// Checks the length of a list whose entries choose nodes, and returns whether it may be read.
pub(super) fn is_within_limits<'a>(
    list_path: &FieldPath,
    selectors: impl ExactSizeIterator<Item = &'a Option<Selector>>,
    errors: &mut Errors,
) -> bool {
    errors.within(list_path, selectors.len(), NODES_MAX, "entries")
        && errors.within(
            list_path,
            selectors.flatten().count(),
            SELECTORS_MAX,
            "selectors",
        )
}

/// A value for each node, in the order in which the nodes were first chosen.
pub(super) struct ByNode<T> {
    positions: HashMap<Arc<str>, usize>,
    values: Vec<T>,
}

impl<T> ByNode<T> {
    pub fn new() -> Self {
        ByNode {
            positions: HashMap::new(),
            values: Vec::new(),
        }
    }

    pub fn entry(&mut self, node: &Arc<str>, first: impl FnOnce(Arc<str>) -> T) -> &mut T {
        let position = *self.positions.entry(node.clone()).or_insert_with(|| {
            self.values.push(first(node.clone()));
            self.values.len() - 1
        });
        &mut self.values[position]
    }

    pub fn into_values(self) -> Vec<T> {
        self.values
    }
}
