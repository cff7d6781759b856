//! What a node can say of its subtree.

use std::collections::BTreeMap;

use std::sync::Arc;

use leafward_engine::{Conclusion, Delivery, Event, EventKind};

use super::Node;
use super::child::Presence;
use super::journal::Outflow;
use super::parent::Parent;
use crate::{NodeReport, Queues, Report, RunningRule};

impl Node {
    pub fn report(&self) -> Report {
        let mut nodes = self.node_reports(self.parent.as_ref());
        Report {
            rules: self
                .rule_book
                .as_ref()
                .map(|rule_book| rule_book.reports(&mut nodes)),
            nodes,
            is_settled: self.placement.has_obeyed
                && self.placement.revision.is_some()
                && !self.must_reconcile,
        }
    }

    pub fn queues(&self) -> Queues {
        let parent = self.parent.as_ref().map(|parent| parent.link.queue());
        Queues {
            parent: parent.unwrap_or_default(),
            root: self.express.link.queue(),
        }
    }

    /// The rules that are evaluated here now, in order of name.
    pub fn running_rules(&self) -> impl Iterator<Item = &Arc<str>> {
        self.engine.assignments().map(|held| held.name())
    }

    /// Changes whenever the report may have.
    pub fn report_version(&self) -> u64 {
        self.report_version
    }

    /// The raise of each conclusion that is raised now in the subtree, oldest first.
    pub fn raised(&self) -> Vec<Event> {
        self.raises_of(self.raised_conclusions(), &self.events)
    }

    /// Those of `raised` that this node delivers.
    pub fn raised_deliveries(&self) -> Vec<Event> {
        let is_direct = |conclusion: &Conclusion| {
            self.placement
                .given
                .get(&conclusion.rule)
                .is_none_or(|held| held.rule.delivery_config.delivery == Delivery::Direct)
        };
        let mut conclusions: Vec<_> = self
            .engine
            .raised()
            .filter(|own| is_direct(own))
            .cloned()
            .collect();
        if self.parent.is_none() {
            conclusions.extend(
                self.raised_conclusions()
                    .into_iter()
                    .filter(|conclusion| !is_direct(conclusion)),
            );
        }
        self.raises_of(conclusions, &self.deliveries)
    }

    /// As it stood before the events that `outflow` still holds back.
    fn raises_of(&self, conclusions: Vec<Arc<Conclusion>>, outflow: &Outflow) -> Vec<Event> {
        let mut events = Vec::new();
        for event in conclusions.into_iter().map(Event::raising) {
            events.extend(
                self.placement
                    .aliases_of(&event.conclusion.rule)
                    .iter()
                    .map(|alias| event.under_alias(alias)),
            );
            events.push(event);
        }
        let first_held: BTreeMap<_, _> = outflow
            .held()
            .rev()
            .map(|event| (event.conclusion.key, event))
            .collect();
        events.retain(|event| !first_held.contains_key(&event.conclusion.key));
        let clears = first_held
            .into_values()
            .filter(|event| event.kind == EventKind::Cleared);
        events.extend(clears.map(|clear| Event::raising(clear.conclusion.clone())));
        events.sort_by_key(|event| event.time);
        events
    }

    pub(super) fn raised_conclusions(&self) -> Vec<Arc<Conclusion>> {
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
        by_key.into_values().cloned().collect()
    }

    pub(super) fn node_reports(&self, parent: Option<&Parent>) -> Vec<NodeReport> {
        let lost_event_count = parent.map_or(0, |parent| parent.link.parcels.lost_event_count)
            + self.express.link.parcels.lost_event_count;
        let mut notices = self.placement.notices();
        notices.extend(self.resets.notices(&self.placement.given));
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
            notices,
            troubles: self.troubles.clone(),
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
                    notices: Vec::new(),
                    troubles: Vec::new(),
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
