//! Checks that the `parent` fields of the nodes form one tree.

use std::collections::HashMap;

use leafward_api::limits::{NODES_MAX, TREE_LEVELS_MAX};
use leafward_api::{FieldPath, NodeSpec, did_you_mean, quoted};

use super::names::check_dns_label;
use super::{Errors, node_path};

const CYCLE_SHOWN_MAX_NAMES: usize = 10;

/// The parent and child relations that validation has resolved, as indexes into `spec.nodes`. It
/// covers every node only if no error was added.
#[derive(Default)]
pub(super) struct Hierarchy {
    pub parents: Vec<Option<usize>>,
    pub children: Vec<Vec<usize>>,
    /// The nodes that are connected to the root, in depth-first order.
    pub top_down: Vec<usize>,
}

pub(super) fn build(nodes: &[NodeSpec], errors: &mut Errors) -> Hierarchy {
    let path = FieldPath::in_spec("nodes");
    if !errors.within(&path, nodes.len(), NODES_MAX, "nodes") {
        return Hierarchy::default();
    }
    let parents = find_parents(nodes, errors);
    let mut children = vec![Vec::new(); nodes.len()];
    for (index, parent) in parents.iter().enumerate() {
        if let Some(parent) = parent {
            children[*parent].push(index);
        }
    }
    check_cycles(nodes, &parents, errors);

    let mut roots = (0..nodes.len()).filter(|&index| parent_name(&nodes[index]).is_none());
    let Some(root) = roots.next() else {
        let advice = "give it exactly one node with no `parent`";
        errors.advise(path, "the tree has no root", advice);
        return Hierarchy::default();
    };
    for index in roots {
        let (name, root_name) = (quoted(&nodes[index].name), quoted(&nodes[root].name));
        let message = format!("{name} has no parent, but {root_name} is already the root");
        let advice = "give all nodes but one a `parent`";
        errors.advise(node_path(index), message, advice);
    }

    let mut top_down = Vec::new();
    let mut stack = vec![(root, 1)];
    while let Some((index, level)) = stack.pop() {
        if level > TREE_LEVELS_MAX {
            let message = format!("the tree is deeper than the limit of {TREE_LEVELS_MAX} levels");
            errors.add(node_path(index).field("parent"), message);
            continue;
        }
        top_down.push(index);
        let below = children[index].iter().rev();
        stack.extend(below.map(|&child| (child, level + 1)));
    }
    Hierarchy {
        parents,
        children,
        top_down,
    }
}

/// Treats an empty parent as absent, because templates often give the root `parent: ""`.
fn parent_name(node: &NodeSpec) -> Option<&str> {
    node.parent.as_deref().filter(|name| !name.is_empty())
}

fn find_parents(nodes: &[NodeSpec], errors: &mut Errors) -> Vec<Option<usize>> {
    let mut indexes = HashMap::new();
    for (index, node) in nodes.iter().enumerate() {
        let path = node_path(index).field("name");
        check_dns_label(&node.name, path.clone(), errors);
        let first = *indexes.entry(node.name.as_str()).or_insert(index);
        if first != index {
            let (name, first) = (quoted(&node.name), node_path(first));
            let message = format!("{name} is already the name of {first}");
            errors.advise(path, message, "give each node a name of its own");
        }
    }
    let find_parent = |(index, node): (usize, &NodeSpec)| {
        let name = parent_name(node)?;
        let parent = indexes.get(name).copied();
        if parent.is_none() && !errors.is_full() {
            let names = nodes.iter().map(|other| other.name.as_str());
            let others = names.filter(|other| *other != node.name);
            let message = format!("there is no node {}", quoted(name));
            let advice = did_you_mean(name, "other nodes", others);
            errors.advise(node_path(index).field("parent"), message, advice);
        }
        parent
    };
    nodes.iter().enumerate().map(find_parent).collect()
}

fn check_cycles(nodes: &[NodeSpec], parents: &[Option<usize>], errors: &mut Errors) {
    let mut is_visited = vec![false; nodes.len()];
    for start in 0..nodes.len() {
        let mut walk = Vec::new();
        let mut next = Some(start);
        while let Some(index) = next.filter(|&index| !is_visited[index]) {
            is_visited[index] = true;
            walk.push(index);
            next = parents[index];
        }
        // A walk that ends on a node of an earlier walk has found nothing new.
        let Some(entry) = walk.iter().position(|&index| Some(index) == next) else {
            continue;
        };
        let names = Vec::from_iter(walk[entry..].iter().map(|&index| &*nodes[index].name));
        let message = match names[..] {
            [only] => format!("{} is its own parent", quoted(only)),
            _ => format!("the parents form a cycle: {}", format_cycle(&names)),
        };
        let advice = "every node's parents must lead to the root";
        errors.advise(node_path(walk[entry]).field("parent"), message, advice);
    }
}

/// Formats a cycle as `a` → `b` → `a`.
pub(super) fn format_cycle(names: &[&str]) -> String {
    let shown = names
        .iter()
        .take(CYCLE_SHOWN_MAX_NAMES)
        .map(|name| quoted(name));
    let gap = (names.len() > CYCLE_SHOWN_MAX_NAMES).then(|| "…".to_owned());
    let back = names.first().map(|name| quoted(name));
    shown.chain(gap).chain(back).collect::<Vec<_>>().join(" → ")
}
