//! A Topology's status.

use leafward_api::{TopologyStatus, TroubleStatus};

use super::Situation;
use super::condition::{Readiness, list, ready_at};
use super::troubles::is_of_disk;
use crate::fetch::SeenTopology;

/// `None` leaves the status as it is.
pub fn status(
    seen: &SeenTopology,
    before: Option<&TopologyStatus>,
    situation: &Situation<'_>,
) -> Option<TopologyStatus> {
    let Situation {
        topology,
        tree,
        apply_faults,
        snapshot,
        ..
    } = situation;
    let conditions = before.map_or(&[][..], |before| &before.conditions);
    let was_ready =
        ready_at(conditions, seen.generation).is_some_and(|ready| ready.status == "True");
    let nodes = topology
        .running
        .as_ref()
        .map_or(&[][..], |accepted| &accepted.valid.nodes);
    let readiness = if let Some(fault) = &topology.fault {
        let meanwhile = match &topology.running {
            Some(accepted) => format!(
                "The last valid version (generation {}) keeps running.\n",
                accepted.seen.generation
            ),
            None if snapshot.workloads.is_empty() => String::new(),
            None => {
                "The agents are left as they are, and get no new rules, until this is put right.\n"
                    .into()
            }
        };
        Readiness::no("Invalid", meanwhile + fault)
    } else if !apply_faults.is_empty() {
        Readiness::no("ApplyFailed", list(apply_faults, "\n"))
    } else if tree.waiting_count > 0 {
        let progress = format!(
            "{} of {} agents wait their turn.",
            tree.waiting_count,
            nodes.len()
        );
        Readiness::no(
            "Upgrading",
            [progress, list(&tree.troubles, "\n")].join("\n").trim_end(),
        )
    } else if was_ready && tree.is_undecided {
        return None;
    } else if !tree.troubles.is_empty() {
        Readiness::no("NodesNotReady", list(&tree.troubles, "\n"))
    } else if !situation.secrets.broker_faults.is_empty() {
        Readiness::no(
            "SecretMissing",
            list(&situation.secrets.broker_faults, "\n"),
        )
    } else if was_ready
        || tree
            .report
            .as_ref()
            .is_some_and(|report| report.is_settled && report.rules.is_some())
    {
        // Once ready, a rule on its way is that Rule's business.
        Readiness::yes("Running", "Every node is running and connected.")
    } else {
        Readiness::no("Settling", "Rules are on their way to their nodes.")
    };
    let count = |count: usize| u32::try_from(count).unwrap_or(u32::MAX);
    let troubles = situation
        .troubles
        .of(None, before.map(|before| &before.troubles));
    // These are there only when they have something to say, and leave `Ready` alone: the rules run.
    let loss = (!situation.losses.is_empty())
        .then(|| Readiness::no("AgentMoved", list(situation.losses, "\n")));
    let notes = [("StateKept", loss), ("DisksUsable", disks(&troubles))];
    let notes = notes
        .into_iter()
        .filter_map(|(kind, note)| Some(note?.into_condition(kind, seen.generation, conditions)));
    let mut conditions = readiness.into_conditions(seen.generation, conditions);
    conditions.extend(notes);
    Some(TopologyStatus {
        conditions,
        observed_generation: Some(seen.generation),
        node_count: count(nodes.len()),
        ready_node_count: count(nodes.len().saturating_sub(tree.troubles.len())),
        sensor_count: count(nodes.iter().map(|node| node.sensors.len()).sum()),
        troubles,
    })
}

/// `None` if no disk has failed since its agent started.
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
