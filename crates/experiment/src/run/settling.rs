//! Measures how long the rules take to settle after a timed event, from the root's reports.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_manifest::ValidTopology;
use leafward_protocol::{NodeReport, Report, RunningRule};

use crate::timeline::{Change, TimedChange};

/// The ancestor that a node has failed over to, and the node's rules.
type Place<'a> = (Option<&'a str>, &'a [RunningRule]);

/// What the root should report once the tree has settled.
#[derive(Clone, Debug, Default)]
pub struct Goal {
    pub revision: u64,
    /// The nodes that no outage separates from the root.
    pub nodes: BTreeSet<Arc<str>>,
}

impl Goal {
    /// `is_cut` says whether a node's uplink is cut. Failover gets past a killed node, but not past
    /// a cut link, which the way to every ancestor crosses.
    pub fn of(
        topology: &ValidTopology,
        is_cut: impl Fn(&str) -> bool,
        is_killed: impl Fn(&str) -> bool,
    ) -> Goal {
        let (mut passable, mut nodes) = (BTreeSet::new(), BTreeSet::new());
        for node in &topology.nodes {
            let (name, parent) = (&node.name, node.parent.as_ref());
            if is_cut(name) || parent.is_some_and(|parent| !passable.contains(parent)) {
                continue;
            }
            if !is_killed(name) {
                nodes.insert(name.clone());
            }
            if !is_killed(name) || has_stand_in(topology, name) {
                passable.insert(name);
            }
        }
        let revision = topology.revision;
        Goal { revision, nodes }
    }
}

/// Whether the loss of this node makes others fail over.
fn has_stand_in(topology: &ValidTopology, name: &str) -> bool {
    let mut nodes = topology.nodes.iter().filter(|node| node.failover.is_some());
    nodes.any(|node| *node.name == *name && node.parent.is_some() && !node.children.is_empty())
}

/// From where a time to settle is measured. Each has the index of a timed event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Since {
    /// A change of the tree or the rules, or the end of an outage.
    Change(usize),
    /// The kill of a node for which another stands in.
    Kill(usize),
}

impl Since {
    /// Returns `None` if the tree has nothing to settle after this change.
    pub fn of(timed: &TimedChange, topology: &ValidTopology) -> Option<Since> {
        match &timed.change {
            Change::Kill(node) => has_stand_in(topology, node).then_some(Since::Kill(timed.event)),
            Change::Cut(_) | Change::Slow { .. } => None,
            _ => Some(Since::Change(timed.event)),
        }
    }
}

/// Call [`set_goal`](Self::set_goal) before each change of the tree,
/// [`record_report`](Self::record_report) for each report of the root, and [`finish`](Self::finish)
/// at the end.
#[derive(Default)]
pub struct Settler {
    goal: Goal,
    /// `None` while the root is down.
    report: Option<Report>,
    /// When the report last changed for a node of the goal.
    changed_ns: i64,
    /// The timed events that have no result yet, each with the time from which it is measured.
    waiting: Vec<(Since, i64)>,
    settled_ns: BTreeMap<Since, Option<u64>>,
}

impl Settler {
    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref()
    }

    pub fn record_report(&mut self, report: Option<Report>, now_ns: i64) {
        if self.placement(&self.report) != self.placement(&report) {
            self.changed_ns = now_ns;
        }
        self.report = report;
    }

    /// The tree may look settled only because the root has not heard of the last change. So a
    /// result becomes final only here, and only if the report has changed since its timed event.
    pub fn set_goal(&mut self, goal: Goal, timed_event: Option<Since>, now_ns: i64) {
        self.close(self.changed_ns);
        // A failover that the next change has overtaken has no time of its own.
        self.waiting
            .retain(|(since, _)| matches!(since, Since::Change(_)));
        self.settled_ns
            .extend(timed_event.map(|since| (since, None)));
        self.goal = goal;
        self.waiting
            .extend(timed_event.map(|event| (event, now_ns)));
    }

    /// An event after which the rules never settled has no time.
    pub fn finish(&mut self) -> BTreeMap<Since, Option<u64>> {
        self.close(i64::MAX);
        std::mem::take(&mut self.settled_ns)
    }

    fn close(&mut self, started_by_ns: i64) {
        let has_yet_to_return = |node: &NodeReport| {
            let parent = node.parent.as_ref().filter(|_| node.linked_to.is_some());
            parent.is_some_and(|parent| self.goal.nodes.contains(parent))
        };
        let mut nodes = self.report.iter().flat_map(|report| &report.nodes);
        if !self.is_settled() || nodes.any(has_yet_to_return) {
            return;
        }
        let is_over = |(_, started_ns): &mut (Since, i64)| *started_ns <= started_by_ns;
        for (event, started_ns) in self.waiting.extract_if(.., is_over) {
            let length_ns = u64::try_from(self.changed_ns - started_ns).unwrap_or(0);
            self.settled_ns.insert(event, Some(length_ns));
        }
    }

    pub fn is_settled(&self) -> bool {
        self.placement(&self.report)
            .is_some_and(|rules| !rules.is_empty() && rules.len() == self.goal.nodes.len())
    }

    /// Returns the rules on each node of the goal that is reachable and has the goal's revision.
    /// Returns `None` while any rule is moving.
    fn placement<'a>(&self, report: &'a Option<Report>) -> Option<BTreeMap<&'a str, Place<'a>>> {
        let report = report.as_ref()?;
        let has_arrived = |node: &&NodeReport| {
            node.is_reachable
                && node.revision == self.goal.revision
                && self.goal.nodes.contains(&node.name)
        };
        let nodes = report.nodes.iter().filter(has_arrived);
        (report.is_settled && report.rules.is_some()).then(|| {
            nodes
                .map(|node| (&*node.name, (node.linked_to.as_deref(), &*node.rules)))
                .collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn goal(nodes: &str) -> Goal {
        Goal {
            revision: 1,
            nodes: nodes.chars().map(|name| name.to_string().into()).collect(),
        }
    }

    /// Each letter is a reachable node. A capital letter means that the node runs a rule.
    fn report(nodes: &str) -> Option<Report> {
        let rule = RunningRule {
            name: "hot".into(),
            version: 1,
            group_count: 1,
            fault: None,
        };
        let node = |letter: char| NodeReport {
            name: letter.to_ascii_lowercase().to_string().into(),
            is_reachable: true,
            revision: 1,
            rules: Vec::from_iter(letter.is_uppercase().then(|| rule.clone())),
            parent: None,
            sensor_count: 0,
            lost_event_count: 0,
            notices: Vec::new(),
            troubles: Vec::new(),
            linked_to: None,
            load_percent: None,
        };
        Some(Report {
            nodes: nodes.chars().map(node).collect(),
            rules: Some(Vec::new()),
            is_settled: true,
        })
    }

    #[test]
    fn a_restart_has_settled_only_when_the_node_has_its_rule_again() {
        let mut settler = Settler::default();
        settler.set_goal(goal("abc"), None, 0);
        settler.record_report(report("aBc"), 1);
        // The restart of b, and the cut of c, come before the root has heard of the kill.
        settler.set_goal(goal("ac"), None, 100);
        settler.set_goal(goal("abc"), Some(Since::Change(0)), 100);
        settler.set_goal(goal("ab"), None, 101);
        settler.record_report(report("a"), 110);
        settler.record_report(report("ab"), 120);
        settler.record_report(report("aB"), 135);
        settler.record_report(report("aB"), 150);
        settler.set_goal(goal("abc"), Some(Since::Change(1)), 200);
        assert_eq!(
            settler.finish(),
            BTreeMap::from([(Since::Change(0), Some(35)), (Since::Change(1), None)])
        );
    }
}
