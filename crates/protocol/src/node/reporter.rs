//! Builds a node's report, and tells the parent what has changed in the node and below it.

use std::ops::Range;
use std::sync::Arc;

use leafward_engine::Time;
use rustc_hash::FxHashMap;

use super::Parts;
use crate::{Claim, Failover, NodeReport, Trouble, Way, failover};

#[derive(Default)]
pub(super) struct Reporter {
    /// What the driver reports about the world outside the tree.
    troubles: Vec<Trouble>,
    /// Where each child's nodes stand in the report that the parent has. It is empty while some
    /// node has failed over, since a child's nodes need not stand together then.
    positions: FxHashMap<Arc<str>, Range<usize>>,
}

impl Reporter {
    /// Returns whether they have changed.
    pub fn set_troubles(&mut self, troubles: Vec<Trouble>) -> bool {
        std::mem::replace(&mut self.troubles, troubles) != self.troubles
    }

    pub fn node_reports(&self, parts: &Parts) -> Vec<NodeReport> {
        self.collect(parts, |_, _| {})
    }

    fn collect(
        &self,
        parts: &Parts,
        mut note: impl FnMut(&Arc<str>, Range<usize>),
    ) -> Vec<NodeReport> {
        let (config, mut nodes) = (&parts.config, vec![self.own_report(parts)]);
        if let Some(settings) = &config.failover
            && parts.inventory.roster().has_displaced()
        {
            nodes.extend(in_order_of_topology(parts, settings));
            return nodes;
        }
        for child in config
            .children
            .iter()
            .filter_map(|name| parts.downstream.child(name))
        {
            let first = nodes.len();
            child.add_reports(&config.name, &mut nodes);
            note(child.name(), first..nodes.len());
        }
        nodes
    }

    fn own_report(&self, parts: &Parts) -> NodeReport {
        let (config, placement, inventory) = (&parts.config, &parts.placement, &parts.inventory);
        let mut notices = placement.notices().to_vec();
        notices.extend(inventory.notices(placement.assigned()));
        notices.extend(placement.gap_notices());
        notices.extend(parts.balancer.notices(placement.own(), &config.name));
        let mut troubles = parts.evaluation.troubles(placement.notices());
        troubles.extend(inventory.discovered().troubles());
        troubles.extend(failover::trouble(parts));
        troubles.extend(self.troubles.iter().cloned());
        let stand_in = inventory.roster().parent();
        NodeReport {
            name: config.name.clone(),
            parent: config.parent.clone(),
            linked_to: stand_in
                .filter(|it| Some(*it) != config.parent.as_ref())
                .cloned(),
            is_reachable: true,
            load_percent: parts.balancer.coarse_load_percent(),
            revision: config.revision,
            sensor_count: (config.sensors.len() + inventory.discovered().at_home().count()) as u32,
            rules: parts.evaluation.running_rules().collect(),
            lost_event_count: parts.upstream.lost_event_count(),
            notices,
            troubles,
        }
    }

    /// Tells the parent what has changed. State goes only over an open link, so an outage queues
    /// none of it.
    pub fn update_parent(&mut self, parts: &mut Parts, claims: Vec<Claim>, now: Time) {
        let (placement, upstream) = (&mut parts.placement, &mut parts.upstream);
        if parts.inventory.agreement().may_announce()
            && upstream.sync(placement, &parts.downstream, &parts.evaluation)
        {
            parts.inventory.discovered_mut().hurry(now);
        }
        if !upstream.parent().is_some_and(|it| it.is_in_session()) {
            return;
        }
        let statements = parts.neighbourhood().for_parent(parts.placement.inferred());
        let mut positions = FxHashMap::default();
        let nodes = self.collect(parts, |child, range| {
            positions.insert(child.clone(), range);
        });
        self.positions = positions;
        if let Some(parent) = parts.upstream.parent_mut() {
            let sensors = parts.inventory.index().map(|index| index.announcement());
            parent.send_description(statements, sensors);
            parent.send_claims(claims);
            parent.send_report(nodes);
            if parts.placement.is_done() {
                parent.send_answer(parts.placement.answer());
            }
        }
    }

    /// As `update_parent`, if only the reports of these children may have changed. Returns false if
    /// the whole report must be sent.
    pub fn update_parent_on<'a>(
        &self,
        parts: &mut Parts,
        mut children: impl Iterator<Item = &'a Arc<str>>,
    ) -> bool {
        let Some(parent) = parts.upstream.parent_mut().filter(|it| it.is_in_session()) else {
            return true;
        };
        children.all(|name| {
            let (mut nodes, child) = (Vec::new(), parts.downstream.child(name));
            child.inspect(|child| child.add_reports(&parts.config.name, &mut nodes));
            let range = self
                .positions
                .get(name)
                .filter(|it| it.len() == nodes.len());
            range
                .map(|it| parent.send_report_from(it.start, nodes))
                .is_some()
        })
    }
}

/// Reports on each descendant once. After a failover, a node's former parent may still list it.
fn in_order_of_topology(parts: &Parts, settings: &Failover) -> Vec<NodeReport> {
    let (roster, mut by_name) = (parts.inventory.roster(), FxHashMap::default());
    for child in parts.downstream.members() {
        let mut nodes = Vec::new();
        child.add_reports(&parts.config.name, &mut nodes);
        nodes.retain(|node| roster.way_to(&node.name) == Some(Way::Under(child.name())));
        for mut node in nodes {
            // A lost node's last report has the rules that were taken from it.
            let is_kept = |name: &str| child.assignments().get(name).is_some();
            node.rules
                .retain(|rule| node.is_reachable || is_kept(&rule.name));
            by_name.insert(node.name.clone(), node);
        }
    }
    let report = |one: &crate::Descendant| NodeReport {
        name: one.name.clone(),
        parent: Some(one.parent.clone()),
        linked_to: roster
            .parent_of(&one.name)
            .filter(|it| **it != one.parent)
            .cloned(),
        ..by_name.remove(&one.name).unwrap_or_default()
    };
    settings.descendants.iter().map(report).collect()
}
