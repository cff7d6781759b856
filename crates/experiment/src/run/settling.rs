//! How long the rules take to settle after a timed event, going by the root's reports.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_protocol::{NodeReport, Report, RunningRule};

/// What the root should report once all is settled.
#[derive(Clone, Debug, Default)]
pub struct Goal {
    pub revision: u64,
    /// Those that no outage keeps from the root.
    pub nodes: BTreeSet<Arc<str>>,
}

#[derive(Default)]
pub struct Settler {
    goal: Goal,
    /// `None` while the root is down.
    report: Option<Report>,
    /// When the report last changed for a node of the goal.
    changed_ns: i64,
    /// The timed events that wait for their figure, each with when its clock started.
    waiting: Vec<(usize, i64)>,
    settled_ns: BTreeMap<usize, u64>,
}

impl Settler {
    pub fn report(&self) -> Option<&Report> {
        self.report.as_ref()
    }

    pub fn note_report(&mut self, report: Option<Report>, now_ns: i64) {
        if self.essence(&self.report) != self.essence(&report) {
            self.changed_ns = now_ns;
        }
        self.report = report;
    }

    /// Just before a change. The tree may look settled only because no word of the last change has
    /// reached the root, so a figure is final only here, and only if there has been such word.
    pub fn aim_at(&mut self, goal: Goal, timed_event: Option<usize>, now_ns: i64) {
        self.close(self.changed_ns);
        self.goal = goal;
        self.waiting
            .extend(timed_event.map(|event| (event, now_ns)));
    }

    /// By the timed event's index. Those after which the rules never settled are missing.
    pub fn finish(&mut self) -> BTreeMap<usize, u64> {
        self.close(i64::MAX);
        std::mem::take(&mut self.settled_ns)
    }

    fn close(&mut self, started_by_ns: i64) {
        if !self.is_settled() {
            return;
        }
        let is_over = |(_, started_ns): &mut (usize, i64)| *started_ns <= started_by_ns;
        for (event, started_ns) in self.waiting.extract_if(.., is_over) {
            let length_ns = u64::try_from(self.changed_ns - started_ns).unwrap_or(0);
            self.settled_ns.insert(event, length_ns);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.essence(&self.report)
            .is_some_and(|rules| !rules.is_empty() && rules.len() == self.goal.nodes.len())
    }

    /// The rules on each node of the goal that has reached it; `None` while any rule is on its way.
    fn essence<'a>(
        &self,
        report: &'a Option<Report>,
    ) -> Option<BTreeMap<&'a str, &'a [RunningRule]>> {
        let report = report.as_ref()?;
        let has_arrived = |node: &&NodeReport| {
            node.is_reachable
                && node.revision == self.goal.revision
                && self.goal.nodes.contains(&node.name)
        };
        let nodes = report.nodes.iter().filter(has_arrived);
        (report.is_settled && report.rules.is_some())
            .then(|| nodes.map(|node| (&*node.name, &*node.rules)).collect())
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

    /// A letter for each reachable node: a capital if it runs a rule.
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
        settler.aim_at(goal("abc"), None, 0);
        settler.note_report(report("aBc"), 1);
        // The restart of b, and the cut of c, come before the root has heard of the kill.
        settler.aim_at(goal("ac"), None, 100);
        settler.aim_at(goal("abc"), Some(0), 100);
        settler.aim_at(goal("ab"), None, 101);
        settler.note_report(report("a"), 110);
        settler.note_report(report("ab"), 120);
        settler.note_report(report("aB"), 135);
        settler.note_report(report("aB"), 150);
        settler.aim_at(goal("abc"), Some(1), 200);
        assert_eq!(settler.finish(), BTreeMap::from([(0, 35)]));
    }
}
