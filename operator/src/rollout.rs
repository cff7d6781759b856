//! Rolling upgrades: decides which agents keep their old pod, so that only a few are down at a
//! time, and which old pods the operator must delete itself.
//!
//! The decision depends only on the cluster's objects, so a new leader continues where the last one
//! stopped.

use std::collections::{BTreeMap, BTreeSet};

use crate::build::Agent;
use crate::fetch::{AgentPod, OwnedObject};

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Done,
    /// The agent has the new template, but no ready pod with it.
    UnderWay,
    Old,
    /// The old pod is not ready. Its host may be switched off, and the agent would then never free
    /// its slot, so it is upgraded last.
    OldAndDown,
}

/// Returns the names of the StatefulSets that must not be updated yet.
pub fn waiting<'a>(
    agents: &'a [Agent],
    workloads: &BTreeMap<String, OwnedObject>,
    pods: &BTreeMap<String, AgentPod>,
    unavailable_max: usize,
) -> BTreeSet<&'a str> {
    let stage = |agent: &Agent| {
        // A user who edits a placement asks for that restart, so it does not wait.
        let is_old = workloads.get(&agent.name).is_some_and(|workload| {
            workload.template_digest != agent.template_digest
                && workload.placement_digest == agent.placement_digest
        });
        stage_of(pods.get(&agent.pod_name), &agent.template_digest, is_old)
    };
    let stages: Vec<_> = agents.iter().map(stage).collect();
    agents
        .iter()
        .zip(must_wait(&stages, unavailable_max))
        .filter_map(|(agent, must_wait)| must_wait.then_some(agent.name.as_str()))
        .collect()
}

/// Returns whether the pod is not ready, and is older than its StatefulSet's latest `revision`.
///
/// The StatefulSet controller of Kubernetes 1.35.0 to 1.35.3 never replaces such a pod
/// (kubernetes/kubernetes#137409), so neither a corrected placement nor a rollback would reach it.
pub fn is_stuck(pod: &AgentPod, revision: Option<&String>) -> bool {
    let is_old = matches!((&pod.revision, revision), (Some(own), Some(latest)) if own != latest);
    is_old && !pod.is_ready && !pod.is_terminating
}

/// Pods and StatefulSets have separate watches, so a pod's deletion can arrive before the change to
/// its StatefulSet. Such a pod already counts as being upgraded.
fn stage_of(pod: Option<&AgentPod>, wanted_digest: &str, is_workload_old: bool) -> Stage {
    match pod.filter(|pod| !pod.is_terminating) {
        Some(pod) if pod.template_digest != wanted_digest && is_workload_old => {
            if pod.is_ready {
                Stage::Old
            } else {
                Stage::OldAndDown
            }
        }
        Some(pod) if pod.template_digest == wanted_digest && pod.is_ready => Stage::Done,
        _ => Stage::UnderWay,
    }
}

/// `stages` lists parents first, and they are upgraded last. A bad image then stops the upgrade at
/// the leaves.
fn must_wait(stages: &[Stage], unavailable_max: usize) -> Vec<bool> {
    let count = |wanted| stages.iter().filter(|stage| **stage == wanted).count();
    let turn_count = unavailable_max.saturating_sub(count(Stage::UnderWay));
    let old_count = count(Stage::Old);
    let mut old_seen_count = 0;
    let decide = |stage: &Stage| match stage {
        Stage::Done | Stage::UnderWay => false,
        Stage::OldAndDown => old_count > 0,
        Stage::Old => {
            old_seen_count += 1;
            old_count - old_seen_count >= turn_count
        }
    };
    stages.iter().map(decide).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Stage::*;
    use super::*;
    use crate::fetch::summary;

    /// Upgrades two agents at a time. In `expected`, `w` marks an agent that waits.
    #[track_caller]
    fn check(stages: &[Stage], expected: &str) {
        let marks = must_wait(stages, 2)
            .into_iter()
            .map(|waits| if waits { 'w' } else { '.' });
        assert_eq!(marks.collect::<String>(), expected);
    }

    #[test]
    fn the_leaves_go_first_and_the_root_last() {
        check(&[Old, Old, Old, Old], "ww..");
        check(&[Old, Old, UnderWay, Done], "w...");
        check(&[Old, Done, Done, Done], "....");
    }

    #[test]
    fn a_pod_that_is_replaced_has_its_turn_though_its_workload_still_looks_old() {
        let pod = |digest: &str, is_terminating| AgentPod {
            topology: "t".into(),
            uid: "u".into(),
            template_digest: digest.into(),
            revision: None,
            ip: Err(crate::fetch::pod::NotRunning::Starting),
            scheduling: crate::fetch::Scheduling::Placed,
            claim: None,
            undelivered_count: None,
            is_ready: false,
            is_terminating,
        };
        for pod in [Some(pod("old", true)), None, Some(pod("new", false))] {
            assert!(stage_of(pod.as_ref(), "new", true) == UnderWay);
        }
        assert!(stage_of(Some(&pod("old", false)), "new", true) == OldAndDown);
    }

    #[test]
    fn only_an_old_pod_that_is_not_ready_is_stuck() {
        let check = |revision: &str, ready: &str, is_deleted: bool, observed_generation: i64| {
            let annotations = json!({"leafward.dev/topology": "t"});
            let pod = json!({
                "metadata": {
                    "uid": "u", "annotations": annotations, "labels": {"controller-revision-hash": revision},
                    "deletionTimestamp": is_deleted.then_some("2026-01-01T00:00:00Z"),
                },
                "status": {"conditions": [{"type": "Ready", "status": ready}]},
            });
            let workload = json!({
                "metadata": {"uid": "u", "generation": 2, "annotations": annotations},
                "status": {"replicas": 1, "observedGeneration": observed_generation, "updateRevision": "new"},
            });
            let pod = summary::agent_pod(serde_json::from_value(pod).unwrap()).unwrap();
            let workload = summary::workload(serde_json::from_value(workload).unwrap()).unwrap();
            is_stuck(&pod, workload.revision.as_ref())
        };
        assert!(check("old", "False", false, 2));
        assert!(!check("new", "False", false, 2));
        assert!(!check("old", "True", false, 2));
        assert!(!check("old", "False", true, 2));
        // The controller would create the pod again from the template that it knows.
        assert!(!check("old", "False", false, 1));
    }

    #[test]
    fn pods_that_do_not_come_back_stop_the_rest() {
        check(&[Old, Old, UnderWay, UnderWay], "ww..");
    }

    #[test]
    fn a_host_that_is_off_holds_up_no_other() {
        check(&[Old, Old, OldAndDown, OldAndDown], "..ww");
        check(&[Done, Done, OldAndDown, OldAndDown], "....");
    }
}
