//! The nodes below: the children, and on the root the descendants that connect to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Conclusion, Reading, Time};

use super::Child;
use crate::link::{Downlink, Progress};
use crate::scheduler::Received;
use crate::{
    DownFrame, Evaluation, FlowControl, Holder, Inventory, Journal, LinkError, NodeConfig, Plan,
    Record, Route, Step, Transit, UpFrame,
};

/// The most descendants whose sessions a root remembers.
const DESCENDANTS_MAX: usize = 100_000;

/// The set of children, and the upper ends of all links.
///
/// It admits connections, keeps the set in line with the configuration, and answers questions
/// about all children at once. What concerns one child is in [`Child`].
#[derive(Default)]
pub(crate) struct Downstream {
    /// Includes removed children until their groups are taken back.
    children: BTreeMap<Arc<str>, Child>,
    /// On the root: the upper ends of other nodes' root links.
    descendants: BTreeMap<Arc<str>, Downlink>,
    last_session: u64,
    /// How long a connected child may take to send its `Sync`.
    sync_timeout: Duration,
}

impl Downstream {
    /// Session ids count up from `incarnation`, so they differ from those before a restart.
    pub fn new(incarnation: u64) -> Self {
        Downstream {
            last_session: incarnation,
            ..Downstream::default()
        }
    }

    pub fn configure(&mut self, config: &NodeConfig, transit: &mut Transit, now: Time) {
        // The child may first wait one link timeout for children of its own.
        self.sync_timeout = config.link_timeout.saturating_mul(2);
        for (name, child) in &mut self.children {
            if !config.children.contains(name) {
                child.unlist(transit);
            }
        }
        for name in &config.children {
            self.entry(name).list(now + config.link_timeout);
        }
    }

    fn entry(&mut self, name: &Arc<str>) -> &mut Child {
        let entry = self.children.entry(name.clone());
        entry.or_insert_with_key(Child::new)
    }

    pub fn child(&self, name: &str) -> Option<&Child> {
        self.children.get(name)
    }

    pub fn child_mut(&mut self, name: &str) -> Option<&mut Child> {
        self.children.get_mut(name)
    }

    /// Returns the children in order of name, with the removed ones that are still remembered.
    pub fn children(&self) -> impl Iterator<Item = &Child> {
        self.children.values()
    }

    pub fn children_mut(&mut self) -> impl Iterator<Item = &mut Child> {
        self.children.values_mut()
    }

    /// Returns the children that the configuration lists.
    pub fn members(&self) -> impl Iterator<Item = &Child> {
        self.children().filter(|child| !child.is_removed())
    }

    /// Forgets the removed children that hold no groups.
    pub fn prune(&mut self) {
        self.children
            .retain(|_, child| !child.is_removed() || !child.assignments().is_empty());
    }

    /// Takes a frame from the node `name`, and returns its message if it has a new one.
    pub fn handle(
        &mut self,
        route: Route,
        name: &str,
        frame: UpFrame,
        config: &NodeConfig,
        transit: &mut Transit,
    ) -> Result<Option<Received>, LinkError> {
        let unknown = || LinkError::UnknownChild {
            node: config.name.clone(),
            child: name.chars().take(100).collect(),
        };
        let fresh_session = self.last_session.wrapping_add(1);
        if route == Route::Parent {
            let child = self.child_mut(name).filter(|child| !child.is_removed());
            let child = child.ok_or_else(unknown)?;
            let Some((session, received)) = frame.hello() else {
                let message = child.link_mut().handle(frame)?;
                return Ok(message.map(|message| (route, child.name().clone(), message)));
            };
            if !child.greet(session, received, fresh_session) {
                transit.take_back_handed();
            }
        } else {
            let is_full = self.descendants.len() >= DESCENDANTS_MAX;
            if !config.is_root() || (is_full && !self.descendants.contains_key(name)) {
                return Err(unknown());
            }
            let Some((session, received)) = frame.hello() else {
                let link = self.descendants.get_mut(name).ok_or_else(unknown)?;
                return Ok(link.handle(frame)?.map(|up| (route, name.into(), up)));
            };
            let link = self.descendants.entry(name.into()).or_default();
            link.greet(session, received, fresh_session);
        }
        self.last_session = fresh_session;
        Ok(None)
    }

    pub fn disconnect_descendant(&mut self, name: &str) {
        if let Some(link) = self.descendants.get_mut(name) {
            link.disconnected();
        }
    }

    pub fn poll(
        &mut self,
        route: Route,
        name: &str,
        is_safe: bool,
        flow: FlowControl,
    ) -> Option<DownFrame> {
        match route {
            Route::Parent => self.child_mut(name)?.link_mut().poll(is_safe, flow),
            Route::Root => self.descendants.get_mut(name)?.poll(is_safe, flow),
        }
    }

    pub fn advance(&mut self, progress: Progress) {
        let children = self.children.values_mut().map(Child::link_mut);
        for link in children.chain(self.descendants.values_mut()) {
            link.advance(progress);
        }
    }

    /// Returns the conclusions raised below that this node's rules may, or may not, read.
    pub fn raised(&self, is_visible: bool) -> impl Iterator<Item = &Arc<Conclusion>> {
        let copies = self.children().flat_map(Child::raised);
        copies.filter_map(move |(copy, flag)| (*flag == is_visible).then_some(copy))
    }

    /// Times out each child whose deadline has passed, and passes `hide` its conclusions. Returns
    /// the sensors whose readings are to be withdrawn.
    pub fn time_out(
        &mut self,
        now: Time,
        inventory: &Inventory,
        transit: &mut Transit,
        mut hide: impl FnMut(&Conclusion),
    ) -> Vec<Arc<str>> {
        let mut sensors = Vec::new();
        for child in self.children.values_mut() {
            child.limit_sync(now + self.sync_timeout);
            if child.time_out(now, transit) {
                child.raised().for_each(|(copy, _)| hide(copy));
                let announced = child.announcement().map(|last| &last.sensors);
                sensors.extend(announced.into_iter().flatten().map(|one| one.name.clone()));
            }
        }
        // A sensor may have been moved since it was announced, to this node or under another child.
        sensors.retain(|sensor| inventory.own_sensor(sensor).is_none());
        sensors.retain(|sensor| !self.home(sensor, inventory).is_some_and(Child::is_expected));
        sensors
    }

    /// Returns the child whose subtree has the sensor.
    pub fn home(&self, sensor: &str, inventory: &Inventory) -> Option<&Child> {
        self.child(inventory.child_with(sensor)?)
    }

    pub fn repeat_demand(&mut self, name: &str) {
        if let Some(child) = self.child_mut(name) {
            child.repeat_demand();
        }
    }

    /// No node on the way keeps root-link readings, so a plan that wants them has to reach their node.
    pub fn repeat_root_link_demand(&mut self, plan: &Plan, inventory: &Inventory) {
        for demand in plan.demand.iter().flatten().filter(|it| it.uses_root_link) {
            if let Some(name) = inventory.child_with(&demand.sensor) {
                self.repeat_demand(name);
            }
        }
    }

    /// Returns the root's latest readings of the root-link sensors that a child's step withdraws.
    /// They may have overtaken the withdrawal, and must be asked for again if it erases them.
    pub fn readings_at_risk(&self, name: &str, step: &Step, engine: &Evaluation) -> Vec<Reading> {
        let withdrawn: BTreeSet<_> = step.withdrawn_sensors.iter().collect();
        let asked = self.child(name).into_iter().flat_map(Child::demand);
        asked
            .filter(|demand| demand.uses_root_link && withdrawn.contains(&demand.sensor))
            .filter_map(|demand| engine.latest_reading(&demand.sensor))
            .collect()
    }

    /// Deletes every child's copy of a raise that was cleared. The raising node may have been under
    /// another child until now, and that child's copy would otherwise be handed back to it.
    ///
    /// The clear may instead come from a former parent that has given the node up, while the node
    /// still holds the conclusion. [`Child::resolve_disputes`] then restores the copy.
    pub fn forget_raise(&mut self, cleared: &Conclusion, journal: &mut Journal) {
        let is_same =
            |one: &Arc<Conclusion>| one.since == cleared.since && one.node == cleared.node;
        for child in self.children_mut() {
            if child.copy(cleared.key).is_some_and(is_same) {
                child.dispute(cleared.key, journal);
            }
        }
    }

    pub fn save(&self, records: &mut Vec<Record>) {
        self.children().for_each(|child| child.save(records));
        for (name, link) in &self.descendants {
            records.extend(link.record(Route::Root, name));
        }
    }

    /// Call it after `configure`, with the records in order of key. A stored child that the
    /// configuration does not list comes back as removed.
    pub fn restore(&mut self, record: &Record) {
        match record {
            Record::Child(saved) => self.entry(&saved.name).restore(saved),
            Record::Groups { holder, assignment } if let Some(child) = self.holder(holder) => {
                child.restore_assignment(assignment)
            }
            Record::Conclusion {
                holder,
                conclusion,
                is_withdrawn,
            } if let Some(child) = self.holder(holder) => {
                child.restore_copy(conclusion, !is_withdrawn)
            }
            Record::LastMark { route, node, mark } => {
                let link = Downlink::restored(*mark);
                if *route == Route::Root {
                    self.descendants.insert(node.clone(), link);
                } else if let Some(child) = self.child_mut(node) {
                    *child.link_mut() = link;
                }
            }
            _ => {}
        }
    }

    fn holder(&mut self, holder: &Holder) -> Option<&mut Child> {
        match holder {
            Holder::Child(name) => self.child_mut(name),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, config, downstream, join};

    #[test]
    fn only_listed_children_may_connect_and_only_the_root_takes_descendants() {
        let (config, transit) = (config(Some("root"), &["a"], &[]), &mut Transit::default());
        let mut downstream = downstream(&config);
        let mut is_admitted = |route, name: &str| {
            let hello = UpFrame::Hello {
                node: name.into(),
                session: 0,
                received: 0,
            };
            downstream
                .handle(route, name, hello, &config, transit)
                .is_ok()
        };
        assert!(is_admitted(Route::Parent, "a"));
        assert!(!is_admitted(Route::Parent, "b"));
        assert!(!is_admitted(Route::Root, "a"));
    }

    #[test]
    fn a_timeout_spares_a_sensor_that_has_moved_to_this_node() {
        let (config, transit) = (config(None, &["a"], &["moved"]), &mut Transit::default());
        let (mut downstream, mut inventory) = (downstream(&config), Inventory::default());
        join(&mut downstream, "a", 1, &["moved", "stayed"]);
        inventory.configure(&config, at(0));
        downstream.child_mut("a").unwrap().disconnect(at(30));
        let withdrawn = downstream.time_out(at(30), &inventory, transit, |_| {});
        assert_eq!(withdrawn, ["stayed".into()]);
    }
}
