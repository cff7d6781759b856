//! What users forbid their nodes: too many rules, and readings that travel too far.

use leafward_api::limits::RULES_MAX;
use leafward_api::{Fault, NodeSpec, did_you_mean, quoted};

use super::tree::Tree;
use super::{Faults, node_path, sensor_path};

/// One for each node.
pub(super) fn max_rules(nodes: &[NodeSpec], faults: &mut Faults) -> Vec<Option<u32>> {
    let convert = |(index, node): (usize, &NodeSpec)| {
        let written = node.max_rules?;
        let count = u32::try_from(written)
            .ok()
            .filter(|count| *count as usize <= RULES_MAX);
        if count.is_none() {
            let message = format!("{written} is not between 0 and {RULES_MAX}");
            let fault = Fault::new(node_path(index).field("maxRules"), message);
            faults.push(fault.suggest("leave it out for no limit"));
        }
        count
    };
    nodes.iter().enumerate().map(convert).collect()
}

/// Only nodes that hang from the root are checked. The others have faults already.
pub(super) fn check_confinement(nodes: &[NodeSpec], tree: &Tree, faults: &mut Faults) {
    for &node_index in &tree.top_down {
        let way_up = || {
            std::iter::successors(Some(node_index), |&index| tree.parents[index])
                .map(|index| nodes[index].name.as_str())
        };
        for (index, sensor) in nodes[node_index].sensors.iter().enumerate() {
            let Some(boundary) = sensor.confined_to.as_deref() else {
                continue;
            };
            if way_up().any(|name| name == boundary) {
                continue;
            }
            let message = format!(
                "{} is neither the sensor's node nor one above it",
                quoted(boundary)
            );
            let fault = Fault::new(sensor_path(node_index, index).field("confinedTo"), message);
            faults.push(fault.suggest(did_you_mean(boundary, "choices", way_up())));
        }
    }
}
