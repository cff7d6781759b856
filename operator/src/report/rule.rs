//! A Rule's status.
//!
//! A write costs the API server milliseconds, and there may be hundreds of Rules. So while a tree
//! starts, a Rule reports once that it is waiting, and then nothing until it runs.

use std::collections::BTreeSet;

use leafward_api::{RuleStatus, quoted};

use super::StatusInputs;
use super::condition::{Readiness, is_ready, list, ready_at};
use super::health::{RuleHost, TreeHealth};
use crate::fetch::CachedRule;
use crate::validate::RuleValidation;

const INVALID: &str = "Invalid";
const TOPOLOGY_NOT_FOUND: &str = "TopologyNotFound";
const TOPOLOGY_INVALID: &str = "TopologyInvalid";

/// Whether the status shows that this version passed validation.
pub fn was_accepted(cached: &CachedRule) -> bool {
    let status = cached.status.as_ref();
    let ready = status.and_then(|status| ready_at(&status.conditions, cached.generation));
    ready.is_some_and(|ready| {
        ![INVALID, TOPOLOGY_NOT_FOUND, TOPOLOGY_INVALID].contains(&ready.reason.as_str())
    })
}

/// The status of a Rule whose Topology is missing, or has no valid version.
pub fn status_without_topology(
    cached: &CachedRule,
    before: Option<&RuleStatus>,
    topology_names: &BTreeSet<String>,
) -> RuleStatus {
    let topology_exists = topology_names.contains(&cached.topology);
    let topology = quoted(&cached.topology);
    let mut readiness = match &cached.object {
        Err(cause) => Readiness::no(INVALID, cause),
        Ok(_) if topology_exists => Readiness::no(
            TOPOLOGY_INVALID,
            format!("The Topology {topology} is not valid; see its status."),
        ),
        Ok(_) => Readiness::no(
            TOPOLOGY_NOT_FOUND,
            format!("spec.topology: there is no Topology {topology} in this namespace"),
        ),
    };
    // The reconciler of the Topology that the Rule named before the edit keeps it running.
    let Some(RuleStatus {
        running_generation: Some(generation),
        running_topology: Some(other),
        nodes,
        ..
    }) = before.filter(|before| {
        let other = before.running_topology.as_ref();
        !topology_exists && other.is_some_and(|other| topology_names.contains(other))
    })
    else {
        return assemble(cached, before, readiness, Vec::new());
    };
    readiness.message = format!(
        "The last valid version (generation {generation}) keeps running in {}.\n{}",
        quoted(other),
        readiness.message
    );
    RuleStatus {
        running_generation: Some(*generation),
        running_topology: Some(other.clone()),
        ..assemble(cached, before, readiness, nodes.clone())
    }
}

/// The status of an invalid Rule of which only the root may have a valid version.
pub fn status_without_copy(
    cached: &CachedRule,
    before: Option<&RuleStatus>,
    validation: &RuleValidation,
    inputs: &StatusInputs<'_>,
) -> Option<RuleStatus> {
    let tree = inputs.tree;
    if tree.is_root_untried {
        return None;
    }
    let mut root_rules = tree
        .report
        .iter()
        .flat_map(|report| &report.rules)
        .flatten();
    let found = root_rules.find(|rule| *rule.name == *cached.name);
    let (Some(running), Some(error)) = (found, &validation.error) else {
        return status(cached, before, validation, tree, &[]);
    };
    let message = format!(
        "The last valid version (generation {}) keeps running. The operator has no copy of it, so \
         changes to the Topology's other Rules wait until this Rule is corrected or deleted.\n{}",
        running.version, error.message
    );
    let nodes = before.map_or(Vec::new(), |before| before.nodes.clone());
    Some(RuleStatus {
        running_generation: i64::try_from(running.version).ok(),
        ..assemble(cached, before, Readiness::no(error.reason, message), nodes)
    })
}

/// Returns `None` if the stored status should stay as it is.
pub fn status(
    cached: &CachedRule,
    before: Option<&RuleStatus>,
    validation: &RuleValidation,
    tree: &TreeHealth,
    hosts: &[RuleHost<'_>],
) -> Option<RuleStatus> {
    let stored_condition =
        before.and_then(|before| ready_at(&before.conditions, cached.generation));
    let was_ready = is_ready(stored_condition);
    let nodes = match (&validation.running, &tree.report) {
        (None, _) => Vec::new(),
        (_, Some(report)) if report.is_settled && (was_ready || !tree.has_starting_node) => hosts
            .iter()
            .map(|(node, _)| node.name.to_string())
            .collect(),
        // Keep the last known nodes. They keep running while the root is down, and a move is
        // reported only once it is complete.
        _ => before.map_or(Vec::new(), |before| before.nodes.clone()),
    };
    let readiness = match (&validation.error, &validation.running) {
        (Some(error), None) => Readiness::no(error.reason, &error.message),
        (Some(error), Some(running)) => Readiness::no(
            error.reason,
            format!(
                "The last valid version (generation {}) keeps running.\n{}",
                running.generation, error.message
            ),
        ),
        (None, _) if tree.is_root_untried && stored_condition.is_some() => return None,
        (None, _) => readiness(cached, was_ready, tree, hosts, &nodes)?,
    };
    let is_refused = validation.error.is_none() && readiness.reason == "Refused";
    let running = validation.running.as_ref().filter(|_| !is_refused);
    Some(RuleStatus {
        running_generation: running.map(|running| running.generation),
        running_topology: validation
            .running
            .as_ref()
            .map(|running| running.topology.clone()),
        ..assemble(cached, before, readiness, nodes)
    })
}

/// Adds the troubles of the Rule's sinks. A running rule is not ready while a sink lacks its
/// Secret.
pub fn with_sinks(
    mut status: RuleStatus,
    cached: &CachedRule,
    before: Option<&RuleStatus>,
    inputs: &StatusInputs<'_>,
) -> RuleStatus {
    let listed = before.map(|before| &before.troubles);
    status.troubles = inputs.troubles.of(Some(&cached.name), listed);
    if let Some(error) = inputs.secrets.rule_errors.get(cached.name.as_str())
        && is_ready(ready_at(&status.conditions, cached.generation))
    {
        let conditions = before.map_or(&[][..], |before| &before.conditions);
        status.conditions =
            Readiness::no("SecretMissing", error).into_conditions(cached.generation, conditions);
    }
    status
}

/// Derives a valid rule's readiness from the root's report. `None` keeps the stored status.
fn readiness(
    cached: &CachedRule,
    was_ready: bool,
    tree: &TreeHealth,
    hosts: &[RuleHost<'_>],
    nodes: &[String],
) -> Option<Readiness> {
    let placing = || Readiness::no("Placing", "The rule is on its way to its nodes.");
    let waiting = |nodes: &str| {
        Readiness::no(
            "NodesNotReady",
            format!("Waiting for {nodes}; see the Topology's status."),
        )
    };
    // Only the Topology's status names the nodes. Here, every node that joined would change every
    // Rule's status.
    let incomplete = || waiting("nodes that it may need");
    let Some(report) = &tree.report else {
        if nodes.is_empty() && tree.has_unready_descendant {
            return Some(incomplete());
        }
        let message = "The root's agent is not running; see the Topology's status.";
        return Some(Readiness::no("RootNotReady", message));
    };
    let version = cached.generation.unsigned_abs();
    let root_rules = report.rules.as_deref().unwrap_or_default();
    let index = root_rules.binary_search_by(|rule| (*rule.name).cmp(&cached.name));
    let found = index.ok().map(|index| &root_rules[index]);
    let Some(accepted) = found.filter(|accepted| accepted.version == version) else {
        return Some(if tree.has_absent_node {
            incomplete()
        } else {
            placing()
        });
    };

    let stopped = hosts.iter().filter(|(_, rule)| rule.version == version);
    let stopped: Vec<_> = stopped
        .filter_map(|(node, rule)| Some(format!("{}: {}", node.name, rule.fault.as_ref()?)))
        .collect();
    let cut_off = hosts.iter().filter(|(node, _)| !node.is_reachable);
    let cut_off: Vec<_> = cut_off.map(|(node, _)| node.name.to_string()).collect();
    // A node that has yet to join may hold some of the rule's sensors.
    let may_be_incomplete = tree.has_absent_node && (!was_ready || hosts.is_empty());
    let mut readiness = if let Some(refusal) = &accepted.refusal {
        Readiness::no("Refused", refusal)
    } else if !stopped.is_empty() {
        Readiness::no("Stopped", list(&stopped, "\n"))
    } else if !cut_off.is_empty() {
        waiting(&list(&cut_off, ", "))
    } else if was_ready && !report.is_settled {
        // Most likely another rule is being placed, which must not make hundreds of statuses
        // flicker.
        return None;
    } else if may_be_incomplete {
        incomplete()
    } else if !report.is_settled || hosts.iter().any(|(_, rule)| rule.version != version) {
        placing()
    } else if !hosts.is_empty() {
        Readiness::yes("Running", format!("Runs on {}.", list(nodes, ", ")))
    } else if accepted.group_count == 0 {
        Readiness::yes(
            "NothingMatches",
            "No sensor that the Topology lists or has discovered can match this rule, so it runs nowhere.",
        )
    } else {
        placing()
    };
    for warning in &accepted.warnings {
        readiness.message += &format!("\nWarning: {warning}");
    }
    Some(readiness)
}

fn assemble(
    cached: &CachedRule,
    before: Option<&RuleStatus>,
    readiness: Readiness,
    nodes: Vec<String>,
) -> RuleStatus {
    let before = before.map_or(&[][..], |before| &before.conditions);
    RuleStatus {
        conditions: readiness.into_conditions(cached.generation, before),
        observed_generation: Some(cached.generation),
        runs_on: list(&nodes, ","),
        nodes,
        ..RuleStatus::default()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use leafward_protocol::{NodeReport, Report, RuleReport, RunningRule};

    use super::*;
    use crate::fixtures;

    /// Version 2 of the rule `r` is settled on `hall`, unless `edit` changes that.
    fn tree(edit: impl FnOnce(&mut Report)) -> TreeHealth {
        let running = RunningRule {
            name: "r".into(),
            version: 2,
            group_count: 1,
            fault: None,
        };
        let hall = NodeReport {
            name: "hall".into(),
            parent: None,
            is_reachable: true,
            revision: 1,
            sensor_count: 1,
            rules: vec![running],
            lost_event_count: 0,
            notices: Vec::new(),
            troubles: Vec::new(),
            linked_to: None,
            load_percent: None,
        };
        let accepted = RuleReport {
            name: "r".into(),
            version: 2,
            refusal: None,
            warnings: Vec::new(),
            group_count: 1,
        };
        let mut report = Report {
            nodes: vec![hall],
            rules: Some(vec![accepted]),
            is_settled: true,
        };
        edit(&mut report);
        TreeHealth {
            report: Some(Arc::new(report)),
            ..TreeHealth::default()
        }
    }

    /// Expects the reason and the nodes of each status that is written.
    #[track_caller]
    fn check(trees: &[TreeHealth], expected: &[&str]) {
        let cached = fixtures::rule("r", 2, fixtures::QUERY);
        let validation = RuleValidation {
            error: None,
            running: Some(cached.clone()),
        };
        let mut written: Vec<RuleStatus> = Vec::new();
        for tree in trees {
            let hosts = tree.hosts().remove("r").unwrap_or_default();
            let new = status(&cached, written.last(), &validation, tree, &hosts)
                .filter(|new| Some(new) != written.last());
            written.extend(new);
        }
        let shown = written
            .iter()
            .map(|status| format!("{} {}", status.conditions[0].reason, status.runs_on));
        assert_eq!(shown.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_rule_is_ready_once_its_version_is_settled() {
        check(
            &[tree(|report| report.is_settled = false), tree(|_| ())],
            &["Placing ", "Running hall"],
        );
        check(
            &[tree(|report| report.nodes[0].rules[0].version = 1)],
            &["Placing hall"],
        );
        check(&[tree(|report| report.rules = None)], &["Placing hall"]);
        check(
            &[TreeHealth {
                has_absent_node: true,
                ..tree(|_| ())
            }],
            &["NodesNotReady hall"],
        );
    }

    #[test]
    fn a_rule_that_names_a_missing_topology_runs_for_as_long_as_its_former_one_exists() {
        let before = RuleStatus {
            running_generation: Some(1),
            running_topology: Some("mill".into()),
            ..RuleStatus::default()
        };
        let cached = fixtures::rule("r", 2, fixtures::QUERY);
        let status =
            |name: &str| status_without_topology(&cached, Some(&before), &[name.to_owned()].into());
        let kept = status("mill");
        assert!(
            kept.conditions[0]
                .message
                .contains("keeps running in `mill`")
        );
        assert_eq!(kept.running_generation, Some(1));
        assert_eq!(status("farm").running_generation, None);
    }

    #[test]
    fn a_tree_that_comes_up_costs_a_rule_two_writes() {
        let starting = |count: usize, tree: TreeHealth| TreeHealth {
            has_unready_descendant: count > 1,
            has_absent_node: true,
            has_starting_node: true,
            ..tree
        };
        let trees = [
            starting(4, TreeHealth::default()),
            starting(3, tree(|report| report.rules = None)),
            starting(2, tree(|report| report.nodes.clear())),
            starting(1, tree(|_| ())),
            tree(|_| ()),
        ];
        check(&trees, &["NodesNotReady ", "Running hall"]);
        check(&[starting(1, TreeHealth::default())], &["RootNotReady "]);
    }

    #[test]
    fn what_does_not_touch_a_rule_writes_nothing() {
        let elsewhere = TreeHealth {
            has_absent_node: true,
            ..tree(|_| ())
        };
        let operator_restart = TreeHealth {
            is_root_untried: true,
            ..TreeHealth::default()
        };
        check(
            &[
                tree(|_| ()),
                tree(|report| report.is_settled = false),
                elsewhere,
                operator_restart,
                tree(|_| ()),
            ],
            &["Running hall"],
        );
    }

    #[test]
    fn refusals_and_warnings_of_the_root_are_shown() {
        let check = |refusal: Option<&str>, expected: [&str; 3]| {
            let tree = tree(|report| {
                let rule = &mut report.rules.as_mut().unwrap()[0];
                rule.refusal = refusal.map(Into::into);
                rule.warnings = vec!["it misses some".into()];
            });
            let cached = fixtures::rule("r", 2, fixtures::QUERY);
            let validation = RuleValidation {
                error: None,
                running: Some(cached.clone()),
            };
            let status = status(&cached, None, &validation, &tree, &tree.hosts()["r"]).unwrap();
            let ready = &status.conditions[0];
            assert_eq!([&ready.status, &ready.reason, &ready.message], expected);
        };
        check(
            None,
            ["True", "Running", "Runs on hall.\nWarning: it misses some"],
        );
        check(
            Some("no room"),
            ["False", "Refused", "no room\nWarning: it misses some"],
        );
    }

    #[test]
    fn a_lost_root_a_lost_node_and_a_stopped_rule_are_shown() {
        let ready = || tree(|_| ());
        check(
            &[ready(), TreeHealth::default()],
            &["Running hall", "RootNotReady hall"],
        );
        check(
            &[ready(), tree(|report| report.nodes[0].is_reachable = false)],
            &["Running hall", "NodesNotReady hall"],
        );
        check(
            &[
                ready(),
                tree(|report| report.nodes[0].rules[0].fault = Some("why".into())),
            ],
            &["Running hall", "Stopped hall"],
        );
    }
}
