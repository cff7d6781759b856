//! `leafward generate` prints manifests that are too long to write by hand.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::{anyhow, ensure};
use leafward_api::limits::{NODES_MAX, SENSORS_MAX, TREE_LEVELS_MAX};
use leafward_api::{API_VERSION, NodeSpec, SensorSpec, SensorType, Topology, TopologySpec};
use leafward_engine::BUILT_IN_PREFIXES;
use leafward_manifest::validate_topology;
use serde_json::json;

use crate::output::{self, counted};

/// The prefix of the feature that stands for each node.
const FEATURE_PREFIX: &str = "f";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a Topology in which all nodes of one level have the same number of children
    Tree(TreeArgs),
}

#[derive(clap::Args)]
pub struct TreeArgs {
    /// The number of children of each node, level by level from the root, such as 9,10,10
    #[arg(long, required = true, value_delimiter = ',', value_name = "COUNTS", value_parser = clap::value_parser!(u32).range(1..))]
    fanout: Vec<u32>,
    /// Give each leaf a sensor of this property, such as f:vibration or f:open=boolean; may be given several times
    #[arg(long, value_name = "PROPERTY[=TYPE]", value_parser = parse_sensor)]
    sensor: Vec<(String, SensorType)>,
    /// The Topology's name
    #[arg(long, default_value = "tree")]
    name: String,
    /// The name of the root, and of each level below it, such as cloud,floor,machine [default: root,level1,level2,...]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    levels: Vec<String>,
    /// Link each node's feature to its parent's with this property in the context, such as f:partOf
    #[arg(long, value_name = "PROPERTY")]
    part_of: Option<String>,
    /// Declare a prefix; may be given several times [default: https://example.org/NAME# for each one in use]
    #[arg(long, value_name = "NAME=IRI", value_parser = parse_prefix)]
    prefix: Vec<(String, String)>,
}

fn parse_sensor(text: &str) -> Result<(String, SensorType), &'static str> {
    let (property, name) = text.rsplit_once('=').unwrap_or((text, "number"));
    let value_type = serde_json::from_value(name.into());
    let value_type = value_type.map_err(|_| "the types are number, integer, boolean and string")?;
    Ok((property.to_owned(), value_type))
}

fn parse_prefix(text: &str) -> Result<(String, String), &'static str> {
    let (name, iri) = text.split_once('=').ok_or("it takes NAME=IRI")?;
    Ok((name.to_owned(), iri.to_owned()))
}

pub fn run(Command::Tree(args): Command) -> anyhow::Result<()> {
    args.check_size()?;
    let nodes = args.nodes();
    let spec = TopologySpec {
        prefixes: args.prefixes(),
        context: args.part_of.as_deref().map(|term| context(&nodes, term)),
        nodes,
        ..TopologySpec::default()
    };
    let topology = Topology::new(&args.name, spec);
    validate_topology(&topology, &[]).map_err(|errors| {
        let first = errors.first().map(ToString::to_string).unwrap_or_default();
        anyhow!("these flags give an invalid Topology: {first}")
    })?;
    let mut text = Vec::new();
    write(&mut text, &args.name, &topology.spec)?;
    Ok(output::stdout().write_all(&text)?)
}

impl TreeArgs {
    fn check_size(&self) -> anyhow::Result<()> {
        let level_count = self.fanout.len() + 1;
        ensure!(
            level_count <= TREE_LEVELS_MAX,
            "--fanout gives {level_count} levels, which are over the limit of {TREE_LEVELS_MAX}"
        );
        ensure!(
            self.levels.is_empty() || self.levels.len() == level_count,
            "--levels has {}, but --fanout gives {level_count} levels with the root",
            counted(self.levels.len(), "name")
        );
        let (mut node_count, mut leaf_count) = (1_usize, 1_usize);
        for fanout in &self.fanout {
            leaf_count = leaf_count.saturating_mul(*fanout as usize);
            node_count = node_count.saturating_add(leaf_count);
        }
        ensure!(
            node_count <= NODES_MAX,
            "--fanout gives {node_count} nodes, which are over the limit of {NODES_MAX}"
        );
        let sensor_count = leaf_count * self.sensor.len();
        ensure!(
            sensor_count <= SENSORS_MAX,
            "--sensor gives {sensor_count} sensors, which are over the limit of {SENSORS_MAX}"
        );
        Ok(())
    }

    /// Returns the nodes level by level. Those of one level are numbered from 1.
    fn nodes(&self) -> Vec<NodeSpec> {
        let root = NodeSpec {
            name: self.levels.first().map_or("root", String::as_str).into(),
            ..NodeSpec::default()
        };
        let (mut nodes, mut level_start) = (vec![root], 0);
        for (fanout, depth) in self.fanout.iter().zip(1..) {
            let level = self.levels.get(depth).cloned();
            let level = level.unwrap_or_else(|| format!("level{depth}"));
            let above = nodes[level_start..].iter();
            let parents = above.flat_map(|node| std::iter::repeat_n(&node.name, *fanout as usize));
            let children = Vec::from_iter(parents.zip(1..).map(|(parent, number)| NodeSpec {
                name: format!("{level}-{number}"),
                parent: Some(parent.clone()),
                ..NodeSpec::default()
            }));
            level_start = nodes.len();
            nodes.extend(children);
        }
        for leaf in &mut nodes[level_start..] {
            leaf.sensors
                .extend(self.sensor.iter().map(|(property, value_type)| {
                    let local_name = property
                        .trim_end_matches('>')
                        .rsplit([':', '#', '/'])
                        .next();
                    SensorSpec {
                        name: format!("{}-{}", leaf.name, local_name.unwrap_or_default()),
                        feature: format!("{FEATURE_PREFIX}:{}", leaf.name),
                        property: property.clone(),
                        value_type: *value_type,
                        ..SensorSpec::default()
                    }
                }));
        }
        nodes
    }

    fn prefixes(&self) -> BTreeMap<String, String> {
        let terms = self.sensor.iter().map(|(property, _)| property);
        let used = terms
            .chain(&self.part_of)
            .filter_map(|term| prefix_of(term));
        let is_own = |name: &&str| BUILT_IN_PREFIXES.iter().all(|(other, _)| other != name);
        let defaults = (used.chain([FEATURE_PREFIX]).filter(is_own))
            .map(|name| (name.to_owned(), format!("https://example.org/{name}#")));
        defaults.chain(self.prefix.iter().cloned()).collect()
    }
}

/// Returns `None` for a full IRI.
fn prefix_of(term: &str) -> Option<&str> {
    let (prefix, rest) = term.split_once(':')?;
    (!rest.starts_with("//") && !prefix.starts_with('<') && prefix != "urn").then_some(prefix)
}

fn context(nodes: &[NodeSpec], part_of: &str) -> String {
    let property = match prefix_of(part_of) {
        Some(_) => part_of.to_owned(),
        None => format!("<{}>", part_of.trim_matches(['<', '>'])),
    };
    let triples = nodes.iter().filter_map(|node| {
        let (name, parent) = (&node.name, node.parent.as_ref()?);
        Some(format!(
            "{FEATURE_PREFIX}:{name} {property} {FEATURE_PREFIX}:{parent} .\n"
        ))
    });
    triples.collect()
}

/// Writes a line for each node and each sensor, which a YAML library would spread over several.
/// Every text is quoted, so that a name such as `no` stays a name.
fn write(out: &mut impl Write, name: &str, spec: &TopologySpec) -> io::Result<()> {
    writeln!(out, "apiVersion: {API_VERSION}\nkind: Topology")?;
    writeln!(
        out,
        "metadata:\n  name: {}\nspec:\n  prefixes:",
        json!(name)
    )?;
    for (prefix, iri) in &spec.prefixes {
        writeln!(out, "    {}: {}", json!(prefix), json!(iri))?;
    }
    if let Some(context) = &spec.context {
        writeln!(out, "  context: |")?;
        context
            .lines()
            .try_for_each(|line| writeln!(out, "    {line}"))?;
    }
    writeln!(out, "  nodes:")?;
    for node in &spec.nodes {
        write!(out, "    - {{name: {}", json!(node.name))?;
        if let Some(parent) = &node.parent {
            write!(out, ", parent: {}", json!(parent))?;
        }
        for (index, sensor) in node.sensors.iter().enumerate() {
            write!(
                out,
                "{}\n        {{name: {}, feature: {}, property: {}, type: {}}}",
                if index == 0 { ", sensors: [" } else { "," },
                json!(sensor.name),
                json!(sensor.feature),
                json!(sensor.property),
                json!(sensor.value_type)
            )?;
        }
        writeln!(out, "{}}}", if node.sensors.is_empty() { "" } else { "]" })?;
    }
    Ok(())
}
