//! Validates the limits that users set on placement: `maxRules` and `confinedTo`.

use leafward_api::limits::RULES_MAX;
use leafward_api::{NodeSpec, did_you_mean, quoted};

use super::hierarchy::Hierarchy;
use super::{Errors, node_path, sensor_path};

/// Returns each node's `maxRules`, in the order of `nodes`.
pub(super) fn max_rules(nodes: &[NodeSpec], errors: &mut Errors) -> Vec<Option<u32>> {
    let convert = |(index, node): (usize, &NodeSpec)| {
        let written = node.max_rules?;
        let count = u32::try_from(written)
            .ok()
            .filter(|count| *count as usize <= RULES_MAX);
        if count.is_none() {
            let message = format!("{written} is not between 0 and {RULES_MAX}");
            let advice = "leave it out for no limit";
            errors.advise(node_path(index).field("maxRules"), message, advice);
        }
        count
    };
    nodes.iter().enumerate().map(convert).collect()
}

/// Checks that each `confinedTo` names the sensor's node or an ancestor. Nodes that are not
/// connected to the root are skipped, because they already have errors.
pub(super) fn check_confinement(nodes: &[NodeSpec], tree: &Hierarchy, errors: &mut Errors) {
    for &node_index in &tree.top_down {
        let path_to_root = || {
            std::iter::successors(Some(node_index), |&index| tree.parents[index])
                .map(|index| nodes[index].name.as_str())
        };
        let (node, discover) = (&nodes[node_index], node_path(node_index).field("discover"));
        let listed = node
            .sensors
            .iter()
            .enumerate()
            .filter_map(|(index, sensor)| {
                Some((
                    sensor.confined_to.as_deref()?,
                    sensor_path(node_index, index),
                ))
            });
        let discovered = node
            .discover
            .iter()
            .enumerate()
            .filter_map(|(index, entry)| {
                Some((entry.confined_to.as_deref()?, discover.index(index)))
            });
        for (boundary, holder) in listed.chain(discovered) {
            if path_to_root().any(|name| name == boundary) {
                continue;
            }
            let name = quoted(boundary);
            let message = format!("{name} is neither the sensor's node nor one of its ancestors");
            let path = holder.field("confinedTo");
            errors.advise(
                path,
                message,
                did_you_mean(boundary, "choices", path_to_root()),
            );
        }
    }
}
