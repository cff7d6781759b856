//! What a node can say of its subtree.

use std::collections::BTreeMap;

use leafward_engine::Event;

use super::Node;
use super::child::Presence;
use crate::{NodeReport, Report, RunningRule};

impl Node {
    pub fn report(&self) -> Report {
        Report {
            nodes: self.node_reports(
                self.parent
                    .as_ref()
                    .map_or(0, |parent| parent.lost_event_count()),
            ),
            rules: self.rule_book.as_ref().map(|rule_book| rule_book.reports()),
            is_settled: self.placement.has_obeyed
                && self.placement.revision.is_some()
                && !self.must_reconcile,
        }
    }

    /// Changes whenever the report may have.
    pub fn report_version(&self) -> u64 {
        self.report_version
    }

    /// The raise of each conclusion that is raised now in the subtree, oldest first.
    pub fn raised(&self) -> Vec<Event> {
        let in_transit = self
            .placement
            .in_transit
            .values()
            .filter(|conclusion| conclusion.is_raised);
        let below = self
            .children
            .values()
            .flat_map(|child| child.raised.values())
            .map(|raised| &raised.conclusion);
        let by_key: BTreeMap<_, _> = in_transit
            .chain(below)
            .chain(self.engine.raised())
            .map(|conclusion| (conclusion.key, conclusion))
            .collect();
        let mut raised: Vec<Event> = by_key.into_values().cloned().map(Event::raising).collect();
        raised.sort_by_key(|event| event.time);
        raised
    }

    pub(super) fn node_reports(&self, lost_event_count: u64) -> Vec<NodeReport> {
        let rules = self.engine.assignments().map(|assignment| RunningRule {
            name: assignment.name().clone(),
            version: assignment.rule.source.version,
            group_count: assignment.groups.len() as u32,
            fault: self.engine.fault(assignment.name()).map(str::to_owned),
        });
        let mut nodes = vec![NodeReport {
            name: self.config.name.clone(),
            parent: self.config.parent.clone(),
            is_reachable: true,
            revision: self.config.revision,
            sensor_count: self.config.sensors.len() as u32,
            rules: rules.collect(),
            lost_event_count,
        }];
        for (name, child) in self
            .config
            .children
            .iter()
            .filter_map(|name| self.children.get_key_value(name))
        {
            if child.report.is_empty() {
                nodes.push(NodeReport {
                    name: name.clone(),
                    parent: Some(self.config.name.clone()),
                    is_reachable: false,
                    revision: 0,
                    sensor_count: 0,
                    rules: Vec::new(),
                    lost_event_count: 0,
                });
            }
            let is_up = child.presence == Presence::Expected
                && child.link.is_connected()
                && child.is_synced;
            nodes.extend(child.report.iter().map(|node| NodeReport {
                is_reachable: is_up && node.is_reachable,
                ..node.clone()
            }));
        }
        nodes
    }
}
