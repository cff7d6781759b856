//! A Topology's status.

use leafward_api::{TopologyStatus, TroubleStatus};
use leafward_protocol::{NodeConfig, Report};

use super::StatusInputs;
use super::condition::{Readiness, is_ready, list, ready_at};
use super::troubles::is_of_disk;
use crate::fetch::CachedTopology;

/// Returns `None` if the stored status should stay as it is.
pub fn status(
    cached: &CachedTopology,
    before: Option<&TopologyStatus>,
    inputs: &StatusInputs<'_>,
) -> Option<TopologyStatus> {
    let (topology, tree, secrets) = (inputs.topology, inputs.tree, inputs.secrets);
    let conditions = before.map_or(&[][..], |before| &before.conditions);
    let was_ready = is_ready(ready_at(conditions, cached.generation));
    let running = topology.running.as_ref();
    let nodes = running.map_or(&[][..], |accepted| &accepted.valid.nodes);
    let is_settled = |report: &Report| report.is_settled && report.rules.is_some();
    let readiness = if let Some(error) = &topology.error {
        let meanwhile = match &topology.running {
            Some(accepted) => format!(
                "The last valid version (generation {}) keeps running.\n",
                accepted.cached.generation
            ),
            None if inputs.snapshot.workloads.is_empty() => String::new(),
            None => {
                "The agents are left as they are, and get no new rules, until this is put right.\n"
                    .into()
            }
        };
        Readiness::no(error.reason, meanwhile + &error.message)
    } else if !inputs.apply_failures.is_empty() {
        Readiness::no("ApplyFailed", list(inputs.apply_failures, "\n"))
    } else if tree.waiting_count > 0 {
        let (waiting, all) = (tree.waiting_count, nodes.len());
        let causes = list(&tree.unready, "\n");
        let message = format!("{waiting} of {all} agents wait their turn.\n{causes}");
        Readiness::no("Upgrading", message.trim_end())
    } else if was_ready && tree.is_undecided {
        return None;
    } else if !tree.unready.is_empty() {
        Readiness::no("NodesNotReady", list(&tree.unready, "\n"))
    } else if !secrets.broker_errors.is_empty() {
        Readiness::no("SecretMissing", list(&secrets.broker_errors, "\n"))
    } else if was_ready || tree.report.as_deref().is_some_and(is_settled) {
        // Once the Topology is ready, a rule that is being placed shows only in that Rule's status.
        Readiness::yes("Running", "Every node is running and connected.")
    } else {
        Readiness::no("Settling", "Rules are on their way to their nodes.")
    };
    let count = |count: usize| u32::try_from(count).unwrap_or(u32::MAX);
    let listed = before.map(|before| &before.troubles);
    let troubles = inputs.troubles.of(None, listed);
    // These conditions are present only when they have something to report. They do not affect
    // `Ready`, because the rules keep running.
    let loss =
        (!inputs.losses.is_empty()).then(|| Readiness::no("AgentMoved", list(inputs.losses, "\n")));
    let stand_ins = tree.report.as_deref().map(Report::stand_ins);
    let stand_ins = stand_ins.filter(|lines| !lines.is_empty());
    let failover = stand_ins.map(|lines| Readiness::yes("StandingIn", list(&lines, "\n")));
    let notes = [
        ("StateKept", loss),
        ("DisksUsable", disks(&troubles)),
        ("FailedOver", failover),
    ];
    let notes = notes
        .into_iter()
        .filter_map(|(kind, note)| Some(note?.into_condition(kind, cached.generation, conditions)));
    let mut conditions = readiness.into_conditions(cached.generation, conditions);
    conditions.extend(notes);
    Some(TopologyStatus {
        conditions,
        observed_generation: Some(cached.generation),
        running_generation: running.map(|accepted| accepted.cached.generation),
        node_count: count(nodes.len()),
        ready_node_count: count(nodes.len().saturating_sub(tree.unready.len())),
        sensor_count: count(sensor_count(nodes, tree.report.as_deref())),
        troubles,
    })
}

/// Only a tree that discovers sensors can have more of them than its Topology lists.
fn sensor_count(nodes: &[NodeConfig], report: Option<&Report>) -> usize {
    let discovers = nodes.iter().any(|node| !node.discoverable.is_empty());
    let reports = report
        .filter(|_| discovers)
        .map_or(&[][..], |report| &report.nodes);
    let reported = reports
        .iter()
        .map(|node| (&node.name, node.sensor_count as usize));
    let reported = std::collections::HashMap::<_, _>::from_iter(reported);
    let of_node = |node: &NodeConfig| {
        node.sensors
            .len()
            .max(*reported.get(&node.name).unwrap_or(&0))
    };
    nodes.iter().map(of_node).sum()
}

/// Returns `None` if no disk has failed since its agent started.
fn disks(troubles: &[TroubleStatus]) -> Option<Readiness> {
    let failed = || troubles.iter().filter(|trouble| is_of_disk(trouble));
    let lines: Vec<_> = failed()
        .map(|trouble| format!("{}: {}", trouble.node, trouble.cause))
        .collect();
    (!lines.is_empty()).then(|| {
        if failed().any(|trouble| trouble.ongoing) {
            Readiness::no("RunsFromMemory", list(&lines, "\n"))
        } else {
            Readiness::yes("Recovered", list(&lines, "\n"))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_named_while_it_fails_and_afterwards() {
        let verdict = |subject: &str, ongoing| {
            let trouble = TroubleStatus {
                node: "pi".into(),
                subject: subject.into(),
                ongoing,
                count: 1,
                cause: "full".into(),
            };
            disks(&[trouble]).map(|found| (found.is_ready, found.message))
        };
        assert_eq!(verdict("disk", true), Some((false, "pi: full".into())));
        assert_eq!(verdict("disk", false), Some((true, "pi: full".into())));
        assert_eq!(verdict("sensor disk", true), None);
    }
}
