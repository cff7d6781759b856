//! A Rule's status.
//!
//! A write costs the API server milliseconds, and there may be hundreds of Rules. So while a tree
//! comes up, a Rule says once that it waits, and no more until it runs.

use leafward_api::{RuleStatus, quoted};

use super::Situation;
use super::condition::{Readiness, is_ready, list, ready_at};
use super::tree::{RuleHost, Tree};
use crate::fetch::SeenRule;
use crate::validate::RuleVerdict;

const INVALID: &str = "Invalid";
const TOPOLOGY_NOT_FOUND: &str = "TopologyNotFound";
const TOPOLOGY_INVALID: &str = "TopologyInvalid";

/// Whether the status shows that this version passed validation.
pub fn was_accepted(seen: &SeenRule) -> bool {
    let status = seen.status.as_ref();
    let ready = status.and_then(|status| ready_at(&status.conditions, seen.generation));
    ready.is_some_and(|ready| {
        ![INVALID, TOPOLOGY_NOT_FOUND, TOPOLOGY_INVALID].contains(&ready.reason.as_str())
    })
}

/// For a rule that has no valid topology to run in.
pub fn homeless_status(
    seen: &SeenRule,
    before: Option<&RuleStatus>,
    topology_exists: bool,
) -> RuleStatus {
    let topology = quoted(&seen.topology);
    let readiness = match &seen.object {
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
    assemble(seen, before, readiness, Vec::new())
}

/// `None` leaves the status as it is.
pub fn status(
    seen: &SeenRule,
    before: Option<&RuleStatus>,
    verdict: &RuleVerdict,
    tree: &Tree,
    hosts: &[RuleHost<'_>],
) -> Option<RuleStatus> {
    let said = before.and_then(|before| ready_at(&before.conditions, seen.generation));
    let was_ready = is_ready(said);
    let nodes = match (&verdict.running, &tree.report) {
        (None, _) => Vec::new(),
        (_, Some(report)) if report.is_settled && (was_ready || !tree.has_starting_node) => hosts
            .iter()
            .map(|(node, _)| node.name.to_string())
            .collect(),
        // Where it last was: the nodes below a missing root go on, and half a move is no news.
        _ => before.map_or(Vec::new(), |before| before.nodes.clone()),
    };
    let readiness = match (&verdict.fault, &verdict.running) {
        (Some(fault), None) => Readiness::no(INVALID, fault),
        (Some(fault), Some(running)) => Readiness::no(
            INVALID,
            format!(
                "The last valid version (generation {}) keeps running.\n{fault}",
                running.generation
            ),
        ),
        (None, _) if tree.is_root_untried && said.is_some() => return None,
        (None, _) => readiness(seen, was_ready, tree, hosts, &nodes)?,
    };
    Some(assemble(seen, before, readiness, nodes))
}

/// Adds the sinks' troubles. A rule that runs is not ready while a sink lacks its Secret.
pub fn with_sinks(
    mut status: RuleStatus,
    seen: &SeenRule,
    before: Option<&RuleStatus>,
    situation: &Situation<'_>,
) -> RuleStatus {
    let listed = before.map(|before| &before.troubles);
    status.troubles = situation.troubles.of(Some(&seen.name), listed);
    if let Some(fault) = situation.secrets.rule_faults.get(seen.name.as_str())
        && is_ready(ready_at(&status.conditions, seen.generation))
    {
        let said = before.map_or(&[][..], |before| &before.conditions);
        status.conditions =
            Readiness::no("SecretMissing", fault).into_conditions(seen.generation, said);
    }
    status
}

/// Of a valid rule, from the root's report.
fn readiness(
    seen: &SeenRule,
    was_ready: bool,
    tree: &Tree,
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
    // The Topology names them. Here, each that joined would change every Rule's status.
    let incomplete = || waiting("nodes that it may need");
    let Some(report) = &tree.report else {
        if nodes.is_empty() && tree.has_unready_descendant {
            return Some(incomplete());
        }
        let message = "The root's agent is not running; see the Topology's status.";
        return Some(Readiness::no("RootNotReady", message));
    };
    let version = seen.generation.unsigned_abs();
    let handed = report.rules.as_deref().unwrap_or_default();
    let index = handed.binary_search_by(|rule| (*rule.name).cmp(&seen.name));
    let found = index.ok().map(|index| &handed[index]);
    let Some(taken) = found.filter(|taken| taken.version == version) else {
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
    let mut readiness = if let Some(refusal) = &taken.refusal {
        Readiness::no("Refused", refusal)
    } else if !stopped.is_empty() {
        Readiness::no("Stopped", list(&stopped, "\n"))
    } else if !cut_off.is_empty() {
        waiting(&list(&cut_off, ", "))
    } else if was_ready && !report.is_settled {
        // Most likely another rule is on its way, and hundreds of statuses must not flicker for it.
        return None;
    } else if may_be_incomplete {
        incomplete()
    } else if !report.is_settled || hosts.iter().any(|(_, rule)| rule.version != version) {
        placing()
    } else if !hosts.is_empty() {
        Readiness::yes("Running", format!("Runs on {}.", list(nodes, ", ")))
    } else if taken.group_count == 0 {
        Readiness::yes(
            "NothingMatches",
            "Nothing in the Topology can match this rule, so it runs nowhere.",
        )
    } else {
        placing()
    };
    for warning in &taken.warnings {
        readiness.message += &format!("\nWarning: {warning}");
    }
    Some(readiness)
}

fn assemble(
    seen: &SeenRule,
    before: Option<&RuleStatus>,
    readiness: Readiness,
    nodes: Vec<String>,
) -> RuleStatus {
    let before = before.map_or(&[][..], |before| &before.conditions);
    RuleStatus {
        conditions: readiness.into_conditions(seen.generation, before),
        observed_generation: Some(seen.generation),
        runs_on: list(&nodes, ","),
        nodes,
        troubles: Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use leafward_protocol::{NodeReport, Report, RuleReport, RunningRule};

    use super::*;
    use crate::fixtures;

    /// Version 2 of the rule `r` is settled on `hall`, unless `edit` changes that.
    fn tree(edit: impl FnOnce(&mut Report)) -> Tree {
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
        };
        let taken = RuleReport {
            name: "r".into(),
            version: 2,
            refusal: None,
            warnings: Vec::new(),
            group_count: 1,
        };
        let mut report = Report {
            nodes: vec![hall],
            rules: Some(vec![taken]),
            is_settled: true,
        };
        edit(&mut report);
        Tree {
            report: Some(Arc::new(report)),
            ..Tree::default()
        }
    }

    /// Expects the reason and the nodes of each status that is written.
    #[track_caller]
    fn check(trees: &[Tree], expected: &[&str]) {
        let seen = fixtures::rule("r", 2, fixtures::QUERY);
        let verdict = RuleVerdict {
            fault: None,
            running: Some(seen.clone()),
        };
        let mut written: Vec<RuleStatus> = Vec::new();
        for tree in trees {
            let hosts = tree.hosts().remove("r").unwrap_or_default();
            let new = status(&seen, written.last(), &verdict, tree, &hosts)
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
            &[Tree {
                has_absent_node: true,
                ..tree(|_| ())
            }],
            &["NodesNotReady hall"],
        );
    }

    #[test]
    fn a_tree_that_comes_up_costs_a_rule_two_writes() {
        let starting = |count: usize, tree: Tree| Tree {
            has_unready_descendant: count > 1,
            has_absent_node: true,
            has_starting_node: true,
            ..tree
        };
        let trees = [
            starting(4, Tree::default()),
            starting(3, tree(|report| report.rules = None)),
            starting(2, tree(|report| report.nodes.clear())),
            starting(1, tree(|_| ())),
            tree(|_| ()),
        ];
        check(&trees, &["NodesNotReady ", "Running hall"]);
        check(&[starting(1, Tree::default())], &["RootNotReady "]);
    }

    #[test]
    fn what_does_not_touch_a_rule_writes_nothing() {
        let elsewhere = Tree {
            has_absent_node: true,
            ..tree(|_| ())
        };
        let operator_restart = Tree {
            is_root_untried: true,
            ..Tree::default()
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
    fn the_root_has_its_say() {
        let check = |refusal: Option<&str>, expected: [&str; 3]| {
            let tree = tree(|report| {
                let rule = &mut report.rules.as_mut().unwrap()[0];
                rule.refusal = refusal.map(Into::into);
                rule.warnings = vec!["it misses some".into()];
            });
            let seen = fixtures::rule("r", 2, fixtures::QUERY);
            let verdict = RuleVerdict {
                fault: None,
                running: Some(seen.clone()),
            };
            let status = status(&seen, None, &verdict, &tree, &tree.hosts()["r"]).unwrap();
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
    fn trouble_shows() {
        let ready = || tree(|_| ());
        check(
            &[ready(), Tree::default()],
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
