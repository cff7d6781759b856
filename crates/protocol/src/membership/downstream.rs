//! The nodes below: the children, and on the root the descendants that connect to it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Conclusion, Reading, Time};

use super::Child;
use crate::link::{Downlink, Progress};
use crate::scheduler::Received;
use crate::{
    DownFrame, Evaluation, FlowControl, Holder, Inventory, Journal, LinkError, NodeConfig, Plan,
    QUEUE_MAX_EVENTS, Record, Roster, Route, Step, Transit, UpFrame, Upstream,
};

/// The most descendants whose sessions a root remembers.
const DESCENDANTS_MAX: usize = 100_000;

/// The set of children, and the upper ends of all links.
///
/// It admits connections, keeps the set in line with the configuration, and answers questions
/// about all children at once. What concerns one child is in [`Child`].
///
/// An event or a reconnection must not cost more with many children than with few. So the links
/// that need attention, and the children's deadlines, are each kept in a list of their own.
#[derive(Default)]
pub(crate) struct Downstream {
    /// Includes removed children until their groups are taken back.
    children: BTreeMap<Arc<str>, Child>,
    /// On the root: the upper ends of other nodes' root links.
    descendants: BTreeMap<Arc<str>, Downlink>,
    last_session: u64,
    /// How long a connected child may take to send its `Sync`.
    sync_timeout: Duration,
    /// Every link that may have a frame to send, that waits for the disk, or that was closed here.
    awake: Vec<(Route, Arc<str>)>,
    /// Each child's first deadline, by time and by name.
    deadlines: BTreeSet<(Time, Arc<str>)>,
    deadline_of: BTreeMap<Arc<str>, Time>,
    /// The children that have begun a new session since the last reconciliation, until they have
    /// answered its first plan.
    resyncing: BTreeSet<Arc<str>>,
    /// The node's revision at the last reconciliation.
    revision: u64,
    /// The children that had not synced and announced that revision then, and have not since.
    awaited: BTreeSet<Arc<str>>,
    /// The same for the children that were busy in any way.
    busy: BTreeSet<Arc<str>>,
    /// Each child's batches that the root may not have, oldest first: the serial number of this
    /// node's batch that passes them on, the child, and its last mark.
    unsecured: VecDeque<(u64, Arc<str>, u64)>,
}

fn wake<'a>(child: &'a mut Child, awake: &mut Vec<(Route, Arc<str>)>) -> &'a mut Child {
    if child.link_mut().wake() {
        awake.push((Route::Parent, child.name().clone()));
    }
    child
}

impl Downstream {
    /// Session ids count up from `incarnation`, so they differ from those before a restart.
    pub fn new(incarnation: u64) -> Self {
        Downstream {
            last_session: incarnation,
            ..Downstream::default()
        }
    }

    /// Lists the children of the topology or, under failover, of the roster. Returns whether any
    /// child was added or removed.
    pub fn configure(
        &mut self,
        config: &NodeConfig,
        roster: &Roster,
        transit: &mut Transit,
        now: Time,
    ) -> bool {
        // The child may first wait one link timeout for children of its own.
        self.sync_timeout = config.link_timeout.saturating_mul(2);
        let configured = config.children.iter().filter(|_| !roster.is_on());
        let listed = BTreeSet::from_iter(configured.chain(roster.children()));
        let mut has_changed = false;
        for child in self.children_mut().filter(|child| !child.is_removed()) {
            if !listed.contains(child.name()) && !child.is_arriving(roster) {
                child.unlist(transit);
                has_changed = true;
            }
        }
        for name in listed {
            let child = self.entry(name);
            has_changed |= child.is_removed();
            child.list(now + config.link_timeout);
        }
        has_changed
    }

    /// Drops the groups and conclusions of the children that pass `test`.
    pub fn forget_state(&mut self, deadline: Time, test: impl Fn(&Child) -> bool) {
        let chosen = self.children_mut().filter(|child| test(child));
        chosen.for_each(|child| child.forget_state(deadline));
    }

    fn entry(&mut self, name: &Arc<str>) -> &mut Child {
        let entry = self.children.entry(name.clone());
        wake(entry.or_insert_with_key(Child::new), &mut self.awake)
    }

    pub fn child(&self, name: &str) -> Option<&Child> {
        self.children.get(name)
    }

    pub fn child_mut(&mut self, name: &str) -> Option<&mut Child> {
        Some(wake(self.children.get_mut(name)?, &mut self.awake))
    }

    /// Returns the children in order of name, with the removed ones that are still remembered.
    pub fn children(&self) -> impl Iterator<Item = &Child> {
        self.children.values()
    }

    pub fn children_mut(&mut self) -> impl Iterator<Item = &mut Child> {
        (self.children.values_mut()).map(|child| wake(child, &mut self.awake))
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
        (route, name): (Route, &str),
        frame: UpFrame,
        config: &NodeConfig,
        roster: &Roster,
        transit: &mut Transit,
        now: Time,
    ) -> Result<Option<Received>, LinkError> {
        let unknown = || LinkError::UnknownChild {
            node: config.name.clone(),
            child: name.chars().take(100).collect(),
        };
        let fresh_session = self.last_session.wrapping_add(1);
        if route == Route::Parent {
            if matches!(&frame, UpFrame::Hello(hello) if hello.has_failover && roster.has(name)) {
                self.entry(&name.into()).list(now + config.link_timeout);
            }
            let child = self.child_mut(name).filter(|child| !child.is_removed());
            let child = child.ok_or_else(unknown)?;
            let UpFrame::Hello(hello) = frame else {
                let message = child.link_mut().handle(frame)?;
                return Ok(message.map(|message| (route, child.name().clone(), message)));
            };
            if !child.greet(&hello, fresh_session, roster) {
                transit.take_back_handed();
            }
        } else {
            let is_full = self.descendants.len() >= DESCENDANTS_MAX;
            if !config.is_root() || (is_full && !self.descendants.contains_key(name)) {
                return Err(unknown());
            }
            if matches!(frame, UpFrame::Hello(_)) {
                self.descendants.entry(name.into()).or_default();
            }
            let link = self.descendants.get_mut(name).ok_or_else(unknown)?;
            self.awake.extend(link.wake().then(|| (route, name.into())));
            let UpFrame::Hello(hello) = frame else {
                return Ok(link.handle(frame)?.map(|up| (route, name.into(), up)));
            };
            link.greet(&hello, fresh_session, None);
        }
        self.last_session = fresh_session;
        Ok(None)
    }

    pub fn disconnect_descendant(&mut self, name: &str) {
        if let Some(link) = self.descendants.get_mut(name) {
            link.disconnected();
        }
    }

    pub fn is_connected(&self, route: Route, name: &str) -> bool {
        let link = match route {
            Route::Parent => self.child(name).map(Child::link),
            Route::Root => self.descendants.get(name),
        };
        link.is_some_and(Downlink::is_connected)
    }

    /// Finds a link, and does not wake it.
    fn link_mut(&mut self, route: Route, name: &str) -> Option<&mut Downlink> {
        match route {
            Route::Parent => self.children.get_mut(name).map(Child::link_mut),
            Route::Root => self.descendants.get_mut(name),
        }
    }

    pub fn poll(
        &mut self,
        route: Route,
        name: &str,
        is_safe: bool,
        flow: FlowControl,
    ) -> Option<DownFrame> {
        self.link_mut(route, name)?.poll(is_safe, flow)
    }

    pub fn advance(&mut self, progress: Progress) {
        let awake = std::mem::take(&mut self.awake);
        for (route, name) in &awake {
            self.link_mut(*route, name)
                .into_iter()
                .for_each(|link| link.advance(progress));
        }
        self.awake = awake;
    }

    /// Appends the links that need attention to `links`, and lets the idle ones among them sleep.
    pub fn list_awake(&mut self, is_safe: bool, links: &mut Vec<(Route, Arc<str>)>) {
        let mut awake = std::mem::take(&mut self.awake);
        links.extend(awake.iter().cloned());
        awake.retain(|(route, name)| {
            self.link_mut(*route, name).is_some_and(|link| {
                if is_safe {
                    link.advance(Progress::Safe);
                }
                link.stays_awake()
            })
        });
        self.awake = awake;
    }

    /// Whether some child that the node counts on has yet to sync, as of its last review.
    pub fn awaits_a_child(&self) -> bool {
        !self.awaited.is_empty()
    }

    pub fn awaits_an_answer(&self) -> bool {
        !self.busy.is_empty()
    }

    /// Notes what has become of one child, where that needs no reconciliation.
    pub fn review(&mut self, name: &Arc<str>, now: Time) {
        if let Some(time) = self.deadline_of.remove(name) {
            self.deadlines.remove(&(time, name.clone()));
        }
        let Some(child) = self.children.get_mut(name) else {
            return;
        };
        child.limit_sync(now + self.sync_timeout);
        if let Some(first) = child.deadlines_mut().min().copied() {
            self.deadlines.insert((first, name.clone()));
            self.deadline_of.insert(name.clone(), first);
        }
        if !child.is_awaited(self.revision) {
            self.awaited.remove(name);
        }
        if child.is_busy() {
            self.resyncing.insert(name.clone());
        } else {
            self.resyncing.remove(name);
            self.busy.remove(name);
        }
    }

    /// Lists the deadlines anew. Call it at the end of a reconciliation.
    pub fn review_all(&mut self, revision: u64) {
        let first = |(name, child): (&Arc<str>, &mut Child)| {
            Some((name.clone(), *child.deadlines_mut().min()?))
        };
        self.deadline_of = self.children.iter_mut().filter_map(first).collect();
        let by_name = self.deadline_of.iter();
        self.deadlines = by_name.map(|(name, time)| (*time, name.clone())).collect();
        self.resyncing.clear();
        let busy = self.children.values().filter(|child| child.is_busy());
        self.busy = busy.map(|child| child.name().clone()).collect();
        let awaited = self
            .children
            .values()
            .filter(|child| child.is_awaited(revision));
        self.revision = revision;
        self.awaited = awaited.map(|child| child.name().clone()).collect();
    }

    /// Whether a child is in a new session that the placement knows nothing of.
    pub fn is_resyncing(&self) -> bool {
        !self.resyncing.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        Some(self.deadlines.first()?.0)
    }

    pub fn follow_clock(&mut self, from: Time, to: Time) {
        let deadlines = self.children.values_mut().flat_map(Child::deadlines_mut);
        deadlines.for_each(|deadline| *deadline = deadline.after_jump(from, to));
        self.review_all(self.revision);
    }

    /// Tells the children which of their events the root has. Call it after a step's events are
    /// queued, with the children that have sent events or a `Hello`.
    pub fn secure_events(&mut self, senders: impl Iterator<Item = Arc<str>>, upstream: &Upstream) {
        for name in senders {
            if let Some(mark) = self.child(&name).and_then(Child::mark_to_secure) {
                // A child that is never told retains its batches within its own bound.
                self.unsecured
                    .drain(..self.unsecured.len().saturating_sub(QUEUE_MAX_EVENTS));
                self.unsecured
                    .push_back((upstream.last_serial(), name, mark));
            }
        }
        let is_secured = |(serial, ..): &mut (u64, Arc<str>, u64)| upstream.has_secured(*serial);
        while let Some((_, name, mark)) = self.unsecured.pop_front_if(is_secured) {
            self.child_mut(&name)
                .into_iter()
                .for_each(|child| child.send_secured(mark));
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
        let sync_deadline = now + self.sync_timeout;
        for child in self.children_mut() {
            child.limit_sync(sync_deadline);
            if child.time_out(now, transit) {
                child.raised().for_each(|(copy, _)| hide(copy));
                let announced = child.announcement().map(|last| &last.sensors);
                sensors.extend(announced.into_iter().flatten().map(|one| one.name.clone()));
            }
        }
        // A sensor may have been moved since it was announced, to this node or under another child.
        sensors.retain(|sensor| inventory.own_sensor(sensor).is_none());
        sensors.retain(|sensor| !self.home(sensor, inventory).is_some_and(Child::has_inputs));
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
            let hello = UpFrame::Hello(crate::Hello::default());
            downstream
                .handle(
                    (route, name),
                    hello,
                    &config,
                    &Roster::default(),
                    transit,
                    at(0),
                )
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
