//! The state of a topology's agents, gathered from their pods, their links and the root's report.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use leafward_protocol::Report;

use crate::apply::AgentState;
use crate::build::Agent;
use crate::fetch::AgentPod;
use crate::fetch::pod::STARTING;

#[derive(Default)]
pub struct Tree {
    /// The root's, while it answers.
    pub report: Option<Arc<Report>>,
    /// `node: cause`, for each that is not ready; parents first.
    pub troubles: Vec<String>,
    /// One that the root cannot reach, or that does not have the latest topology.
    pub has_absent_node: bool,
    /// One of those is about to join, for all that is known.
    pub has_starting_node: bool,
    /// Nothing is known to be wrong, but some agent has yet to be tried.
    pub is_undecided: bool,
    pub is_root_untried: bool,
    /// The agents that keep their old pod until an upgrade gets to them.
    pub waiting_count: usize,
}

impl Tree {
    pub fn observe(
        agents: &[Agent],
        pods: &BTreeMap<String, AgentPod>,
        waiting: &BTreeSet<&str>,
        moving: &BTreeSet<String>,
        state_of: impl Fn(&str) -> Option<AgentState>,
    ) -> Tree {
        let Some(root) = agents.first() else {
            return Tree::default();
        };
        let mut tree = Tree {
            waiting_count: waiting.len(),
            ..Tree::default()
        };
        match state_of(&root.pod_name) {
            Some(AgentState::Up { report, .. }) => tree.report = report,
            state => tree.is_root_untried = state == Some(AgentState::Unknown),
        }
        let joined: HashSet<&str> = tree
            .report
            .iter()
            .flat_map(|report| &report.nodes)
            .filter(|node| node.is_reachable && node.revision == root.config.revision)
            .map(|node| &*node.name)
            .collect();
        let mut untried_count = 0;
        for agent in agents {
            let (node, pod) = (&*agent.config.name, pods.get(&agent.pod_name));
            let has_joined = joined.contains(node);
            let cause = match (pod, state_of(&agent.pod_name)) {
                (None, _) => Some(format!(
                    "it has no pod yet; see kubectl describe statefulset {}",
                    agent.name
                )),
                (Some(pod), _)
                    if moving.contains(node)
                        || pod.template_digest != agent.template_digest
                            && !waiting.contains(agent.name.as_str()) =>
                {
                    Some("its pod is being replaced".into())
                }
                (Some(AgentPod { ip: Err(cause), .. }), _) => Some(cause.clone()),
                (_, Some(AgentState::Failed(cause))) => Some(cause),
                (_, None | Some(AgentState::Unknown)) => {
                    untried_count += 1;
                    Some("its agent is being configured".into())
                }
                (_, Some(AgentState::Up { revision, .. }))
                    if revision != Some(agent.config.revision) =>
                {
                    Some("its agent is being configured".into())
                }
                _ if tree.report.is_some() && !has_joined => {
                    Some("it is not connected to the root".into())
                }
                _ => None,
            };
            tree.has_starting_node |= !has_joined && cause.as_deref() == Some(STARTING);
            tree.troubles
                .extend(cause.map(|cause| format!("{node}: {cause}")));
            tree.has_absent_node |= !has_joined;
        }
        tree.is_undecided = untried_count > 0 && untried_count == tree.troubles.len();
        tree
    }

    /// For each rule, by name, the nodes that evaluate it.
    pub fn hosts(&self) -> HashMap<&str, Vec<Host<'_>>> {
        let mut hosts: HashMap<&str, Vec<Host<'_>>> = HashMap::new();
        for node in self.report.iter().flat_map(|report| &report.nodes) {
            for rule in &node.rules {
                hosts.entry(&rule.name).or_default().push(Host {
                    node: &node.name,
                    is_reachable: node.is_reachable,
                    version: rule.version,
                    fault: rule.fault.as_deref(),
                });
            }
        }
        hosts
    }
}

pub struct Host<'a> {
    pub node: &'a str,
    pub is_reachable: bool,
    pub version: u64,
    pub fault: Option<&'a str>,
}
