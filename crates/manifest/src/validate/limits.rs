//! What users forbid their nodes: too many rules, and readings that travel too far.

use leafward_api::limits::RULES_MAX;
use leafward_api::{Fault, NodeSpec, did_you_mean, quoted};

use super::hierarchy::Hierarchy;
use super::{Errors, node_path, sensor_path};

/// One for each node.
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

/// Only nodes that hang from the root are checked. The others have faults already.
pub(super) fn check_confinement(nodes: &[NodeSpec], tree: &Hierarchy, errors: &mut Errors) {
    for &node_index in &tree.top_down {
        let path_to_root = || {
            std::iter::successors(Some(node_index), |&index| tree.parents[index])
                .map(|index| nodes[index].name.as_str())
        };
        for (index, sensor) in nodes[node_index].sensors.iter().enumerate() {
            let Some(boundary) = sensor.confined_to.as_deref() else {
                continue;
            };
            if path_to_root().any(|name| name == boundary) {
                continue;
            }
            let message = format!(
                "{} is neither the sensor's node nor one above it",
                quoted(boundary)
            );
            let advice = did_you_mean(boundary, "choices", path_to_root());
            errors.advise(
                sensor_path(node_index, index).field("confinedTo"),
                message,
                advice,
            );
        }
    }
}
