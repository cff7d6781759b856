//! That the nodes form one tree.

use std::collections::HashMap;

use leafward_api::limits::{NODES_MAX, TREE_LEVELS_MAX};
use leafward_api::{Fault, FieldPath, NodeSpec, did_you_mean, quoted};

use super::names::check_dns_label;
use super::{Faults, node_path};

const CYCLE_SHOWN_MAX_NAMES: usize = 10;

/// In indexes of `spec.nodes`. It holds every node only if no fault was added.
#[derive(Default)]
pub(super) struct Tree {
    pub parents: Vec<Option<usize>>,
    pub children: Vec<Vec<usize>>,
    pub top_down: Vec<usize>,
}

pub(super) fn build(nodes: &[NodeSpec], faults: &mut Faults) -> Tree {
    let path = FieldPath::spec().field("nodes");
    if !faults.within(&path, nodes.len(), NODES_MAX, "nodes") {
        return Tree::default();
    }
    let parents = find_parents(nodes, faults);
    let mut children = vec![Vec::new(); nodes.len()];
    for (index, parent) in parents.iter().enumerate() {
        parent
            .iter()
            .for_each(|&parent| children[parent].push(index));
    }
    check_cycles(nodes, &parents, faults);

    let mut roots = (0..nodes.len()).filter(|&index| parent_name(&nodes[index]).is_none());
    let Some(root) = roots.next() else {
        let fault = Fault::new(path, "the tree has no root");
        faults.push(fault.suggest("give it exactly one node with no `parent`"));
        return Tree::default();
    };
    for index in roots {
        let (name, root_name) = (quoted(&nodes[index].name), quoted(&nodes[root].name));
        let message = format!("{name} has no parent, but {root_name} is already the root");
        faults.push(
            Fault::new(node_path(index), message).suggest("give all nodes but one a `parent`"),
        );
    }

    let mut top_down = Vec::new();
    let mut stack = vec![(root, 1)];
    while let Some((index, level)) = stack.pop() {
        if level > TREE_LEVELS_MAX {
            let message = format!("the tree is deeper than the limit of {TREE_LEVELS_MAX} levels");
            faults.push(Fault::new(node_path(index).field("parent"), message));
            continue;
        }
        top_down.push(index);
        stack.extend(
            children[index]
                .iter()
                .rev()
                .map(|&child| (child, level + 1)),
        );
    }
    Tree {
        parents,
        children,
        top_down,
    }
}

/// Templates tend to give the root `parent: ""`.
fn parent_name(node: &NodeSpec) -> Option<&str> {
    node.parent.as_deref().filter(|name| !name.is_empty())
}

fn find_parents(nodes: &[NodeSpec], faults: &mut Faults) -> Vec<Option<usize>> {
    let mut indexes = HashMap::new();
    for (index, node) in nodes.iter().enumerate() {
        let path = node_path(index).field("name");
        check_dns_label(&node.name, path.clone(), faults);
        let first = *indexes.entry(node.name.as_str()).or_insert(index);
        if first != index {
            let message = format!(
                "{} is already the name of {}",
                quoted(&node.name),
                node_path(first)
            );
            faults.push(Fault::new(path, message).suggest("give each node a name of its own"));
        }
    }
    let find_parent = |(index, node): (usize, &NodeSpec)| {
        let name = parent_name(node)?;
        let parent = indexes.get(name).copied();
        if parent.is_none() && !faults.is_full() {
            let others = nodes
                .iter()
                .map(|other| other.name.as_str())
                .filter(|other| *other != node.name);
            let fault = Fault::new(
                node_path(index).field("parent"),
                format!("there is no node {}", quoted(name)),
            );
            faults.push(fault.suggest(did_you_mean(name, "other nodes", others)));
        }
        parent
    };
    nodes.iter().enumerate().map(find_parent).collect()
}

fn check_cycles(nodes: &[NodeSpec], parents: &[Option<usize>], faults: &mut Faults) {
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
        let names: Vec<&str> = walk[entry..]
            .iter()
            .map(|&index| nodes[index].name.as_str())
            .collect();
        let message = match names[..] {
            [only] => format!("{} is its own parent", quoted(only)),
            _ => format!("the parents form a cycle: {}", draw_cycle(&names)),
        };
        let fault = Fault::new(node_path(walk[entry]).field("parent"), message);
        faults.push(fault.suggest("every node's parents must lead to the root"));
    }
}

/// `a` → `b` → `a`
pub(super) fn draw_cycle(names: &[&str]) -> String {
    let shown = names
        .iter()
        .take(CYCLE_SHOWN_MAX_NAMES)
        .map(|name| quoted(name));
    let gap = (names.len() > CYCLE_SHOWN_MAX_NAMES).then(|| "…".to_owned());
    let back = names.first().map(|name| quoted(name));
    shown.chain(gap).chain(back).collect::<Vec<_>>().join(" → ")
}
