//! The health of a Topology's nodes, from their pods, their links and the root's report.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use leafward_protocol::{NodeReport, Report, RunningRule};

use crate::apply::AgentState;
use crate::build::Agent;
use crate::fetch::AgentPod;
use crate::fetch::pod::NotRunning;

const BEING_CONFIGURED: &str = "its agent is being configured";

/// The root's [`Report`], and what only the operator knows: how the pods compare with the Topology.
#[derive(Default)]
pub struct TreeHealth {
    /// `None` while the root does not answer.
    pub report: Option<Arc<Report>>,
    /// A line `node: cause` for each node that is not ready, parents first.
    pub unready: Vec<String>,
    /// Some node other than the root is not ready.
    pub has_unready_descendant: bool,
    /// The root cannot reach some node, or that node lacks the latest revision. A node that has a
    /// stand-in does not count.
    pub has_absent_node: bool,
    /// The pod of some absent node is starting, so the node is likely to join soon.
    pub has_starting_node: bool,
    /// Nothing is known to be wrong, but the first attempt to reach some agent has not ended.
    pub is_undecided: bool,
    pub is_root_untried: bool,
    /// How many agents keep their old pod until a rolling upgrade reaches them.
    pub waiting_count: usize,
}

/// A node that evaluates a rule, and the rule as that node reports it.
pub type RuleHost<'a> = (&'a NodeReport, &'a RunningRule);

impl TreeHealth {
    pub fn observe(
        agents: &[Agent],
        pods: &BTreeMap<String, AgentPod>,
        waiting: &BTreeSet<&str>,
        moving: &BTreeSet<String>,
        state_of: impl Fn(&str) -> Option<AgentState>,
    ) -> TreeHealth {
        let mut tree = TreeHealth::default();
        let Some(root) = agents.first() else {
            return tree;
        };
        tree.waiting_count = waiting.len();
        match state_of(&root.pod_name) {
            Some(AgentState::Up { report, .. }) => tree.report = report,
            state => tree.is_root_untried = state == Some(AgentState::Unknown),
        }
        let reported = tree.report.iter().flat_map(|report| &report.nodes);
        let joined: HashSet<&str> = reported
            .filter(|node| node.is_reachable && node.revision == root.config.revision)
            .map(|node| &*node.name)
            .collect();
        let moved = tree.report.iter().flat_map(|report| &report.nodes);
        let moved = moved.filter(|node| node.is_reachable && node.linked_to.is_some());
        let replaced: HashSet<&str> = moved.filter_map(|node| node.parent.as_deref()).collect();
        let mut untried_count = 0;
        for agent in agents {
            let (node, name) = (&*agent.config.name, &*agent.name);
            let has_joined = joined.contains(node);
            tree.has_absent_node |= !has_joined && !replaced.contains(node);
            let is_outdated = |pod: &AgentPod| {
                pod.template_digest != agent.template_digest && !waiting.contains(name)
            };
            let cause = match (pods.get(&agent.pod_name), state_of(&agent.pod_name)) {
                (None, _) => &format!("it has no pod yet; see kubectl describe statefulset {name}"),
                (Some(pod), _) if moving.contains(node) || is_outdated(pod) => {
                    "its pod is being replaced"
                }
                (Some(AgentPod { ip: Err(cause), .. }), _) => {
                    tree.has_starting_node |= !has_joined && *cause == NotRunning::Starting;
                    cause.as_str()
                }
                (_, Some(AgentState::Failed(cause))) => cause,
                (_, None | Some(AgentState::Unknown)) => {
                    untried_count += 1;
                    BEING_CONFIGURED
                }
                (_, Some(AgentState::Up { revision, .. }))
                    if revision != Some(agent.config.revision) =>
                {
                    BEING_CONFIGURED
                }
                _ if tree.report.is_some() && !has_joined => "it is not connected to the root",
                _ => continue,
            };
            tree.unready.push(format!("{node}: {cause}"));
            tree.has_unready_descendant |= agent.config.parent.is_some();
        }
        tree.is_undecided = untried_count > 0 && untried_count == tree.unready.len();
        tree
    }

    /// Indexes the report by the name of the rule.
    pub fn hosts(&self) -> HashMap<&str, Vec<RuleHost<'_>>> {
        let mut hosts: HashMap<&str, Vec<RuleHost<'_>>> = HashMap::new();
        for node in self.report.iter().flat_map(|report| &report.nodes) {
            for rule in &node.rules {
                hosts.entry(&rule.name).or_default().push((node, rule));
            }
        }
        hosts
    }
}
