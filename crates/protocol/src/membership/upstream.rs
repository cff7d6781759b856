//! The two links upwards, and the choice of what goes on which.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey, Delivery, Engine, Event, Reading, Time};

use super::parent::Parent;
use super::root_link::RootLink;
use super::supply::Supply;
use super::{Child, Downstream, Wanted};
use crate::link::{QueueLimits, Uplink};
use crate::{
    Assignments, Down, Evaluation, FlowControl, Inventory, Journal, NodeConfig, Placement, Queues,
    READINGS_SAVED_WITHIN, Record, RecordKey, Route, SavedUpstream, Step, TraceContext, Up,
};

/// Everything that a node sends to its parent or to the root.
///
/// During a step, the `forward_*`, `withdraw_*` and `restore_*` methods collect one [`Step`] for
/// each link. `flush` queues both at the end of the step. On the root, what is collected is dropped.
#[derive(Default)]
pub(crate) struct Upstream {
    incarnation: u64,
    /// `None` on the root.
    parent: Option<Parent>,
    root: RootLink,
    /// Whether there are nodes between this one and the root.
    is_far: bool,
    supply: Supply,
    /// What the current step has for the parent.
    outgoing: Step,
    /// The sensors that were ever withdrawn. A parent may be lost before it has passed that on, so
    /// the next one is told again.
    withdrawn: BTreeSet<Arc<str>>,
}

impl Upstream {
    pub fn new(config: &NodeConfig, incarnation: u64) -> Self {
        Upstream {
            incarnation,
            parent: config
                .parent
                .as_ref()
                .map(|name| Parent::new(name.clone(), incarnation)),
            root: RootLink::new(incarnation),
            is_far: config.is_far_from_root(),
            ..Upstream::default()
        }
    }

    /// Follows a change of parent or root. Call `choose_link` after it. If this node has become the
    /// root, returns its former parent, whose queued events the caller must take over.
    pub fn apply(&mut self, old: &NodeConfig, new: &NodeConfig, is_saving: bool) -> Option<Parent> {
        if new.root != old.root {
            self.root.link_mut().change_peer();
        }
        self.is_far = new.is_far_from_root();
        match (&mut self.parent, &new.parent) {
            _ if new.parent == old.parent => {}
            (_, None) => {
                self.supply = Supply::default();
                return self.parent.take();
            }
            (Some(parent), _) => {
                // The root delivers the `viaRoot` events that come up from its own children, but
                // not from further down. So a node that moves down sends its queued ones itself.
                if self.is_far && !old.is_far_from_root() {
                    let batches = parent.link().events().batches();
                    let own = batches.flat_map(|(_, step)| &step.events).filter(|event| {
                        event.delivery == Delivery::ViaRoot && event.node == old.name
                    });
                    self.root.outgoing().events.extend(own.cloned());
                }
            }
            (None, Some(name)) => {
                let parent = self
                    .parent
                    .insert(Parent::new(name.clone(), self.incarnation));
                parent.link_mut().set_limits(self.root.link().limits());
                parent.link_mut().events_mut().track_changes(is_saving);
            }
        }
        None
    }

    /// Points the link at the ancestor that the roster has, or else at the topology's parent.
    pub fn choose_link(&mut self, config: &NodeConfig, inventory: &Inventory) {
        let name = inventory.roster().parent().or(config.parent.as_ref());
        if let Some((parent, name)) = self.parent.as_mut().zip(name) {
            if parent.name() != name && config.failover.is_some() {
                let missed = parent.link_mut().missed_withdrawals();
                missed.extend(self.withdrawn.iter().cloned());
            }
            parent.change_to(name);
            parent.link_mut().set_failover(config.failover.is_some());
        }
        self.supply.stop_confined(config, inventory);
    }

    /// Makes the parent hear the node's whole state again.
    pub fn restart_session(&mut self) {
        if let Some(link) = self.parent_link().filter(|link| link.is_synced()) {
            link.end_session();
        }
    }

    /// Returns the events of which the node does not know that they have reached the root.
    pub fn unsecured_events(&self) -> impl Iterator<Item = &Event> {
        let batches = (self.parent.iter()).flat_map(|one| one.link().events().unsecured_batches());
        let sent = batches.flat_map(|(_, step)| step.all_events());
        sent.chain(self.outgoing.all_events())
    }

    /// Returns the serial number of the last batch for the parent.
    pub fn last_serial(&self) -> u64 {
        (self.parent()).map_or(0, |parent| parent.link().events().last_serial())
    }

    /// Whether the root has the batches up to this serial number, as far as the node will ever know.
    pub fn has_secured(&self, serial: u64) -> bool {
        (self.parent()).is_none_or(|parent| parent.link().events().has_passed(serial))
    }

    pub fn parent(&self) -> Option<&Parent> {
        self.parent.as_ref()
    }

    pub fn parent_mut(&mut self) -> Option<&mut Parent> {
        self.parent.as_mut()
    }

    pub fn root_mut(&mut self) -> &mut RootLink {
        &mut self.root
    }

    pub fn supply_mut(&mut self) -> &mut Supply {
        &mut self.supply
    }

    pub fn parent_link(&mut self) -> Option<&mut Uplink> {
        self.parent.as_mut().map(Parent::link_mut)
    }

    pub fn links(&mut self) -> impl Iterator<Item = (Route, &mut Uplink)> {
        let parent = self.parent.iter_mut().map(Parent::link_mut);
        let root = (Route::Root, self.root.link_mut());
        parent.map(|link| (Route::Parent, link)).chain([root])
    }

    /// Whether `test` holds for either link. The root has none.
    pub fn any_link(&self, test: impl Fn(&Uplink) -> bool) -> bool {
        self.parent()
            .is_some_and(|parent| test(parent.link()) || test(self.root.link()))
    }

    pub fn set_limits(&mut self, limits: QueueLimits) {
        self.links().for_each(|(_, link)| link.set_limits(limits));
    }

    /// Returns what to ask of each child. The root has no uplink to protect, and asks nothing.
    pub fn flow_control(&self, child_count: usize) -> FlowControl {
        let share = |parent: &Parent| parent.link().share_window(child_count);
        FlowControl {
            window: self.parent().map_or(0, share),
            is_paused: self.any_link(Uplink::holds_back_streams),
        }
    }

    pub fn wants_root_link(&self) -> bool {
        self.parent.is_some() && self.root.wants_connection()
    }

    pub fn queues(&self) -> Queues {
        let parent = self.parent().map(|parent| parent.link().queue());
        Queues {
            parent: parent.unwrap_or_default(),
            root: self.root.link().queue(),
        }
    }

    pub fn lost_event_count(&self) -> u64 {
        let queues = self.queues();
        queues.parent.lost_event_count + queues.root.lost_event_count
    }

    /// Sends the subtree's groups and raised conclusions, if an open link has a new session.
    /// Returns whether it has.
    pub fn sync(
        &mut self,
        placement: &mut Placement,
        below: &Downstream,
        evaluation: &Evaluation,
    ) -> bool {
        let is_due = |parent: &&mut Parent| parent.link().is_open() && !parent.link().is_synced();
        let Some(parent) = self.parent.as_mut().filter(is_due) else {
            return false;
        };
        self.supply.stop();
        placement.transit_mut().take_back_handed();
        let sync = Up::Sync {
            assignments: placement.assignments_to_sync(below),
            raised: placement.raised(below, evaluation),
        };
        let own = evaluation.engine().raised();
        let withheld = own.filter(|own| placement.is_withheld(&own.rule));
        let hidden = below.raised(false).chain(withheld);
        parent.sync(sync, hidden.map(|conclusion| conclusion.key).collect());
        true
    }

    /// Notes a request, and a plan's demand and description. Returns `false` on the root.
    pub fn take_request(&mut self, request: &Down) -> bool {
        let Some(parent) = &mut self.parent else {
            return false;
        };
        match request {
            Down::Claims(_) | Down::Attachments(_) | Down::Void(_) => {}
            Down::Reach { reaches_root } => parent.link_mut().set_broken_above(!reaches_root),
            Down::Secured { mark } => parent.link_mut().events_mut().secure(*mark),
            Down::Recall { order, .. } => parent.take_request(*order),
            Down::Plan(plan) => {
                parent.take_request(plan.order);
                if let Some(demand) = &plan.demand {
                    self.supply.set_demand(demand);
                }
                if let Some(update) = &plan.description {
                    parent.take_description(update);
                }
            }
        }
        true
    }

    /// Starts sending what the parent has asked for, beginning with the kept readings that it lacks.
    pub fn start_supply(
        &mut self,
        wanted: &Wanted,
        config: &NodeConfig,
        inventory: &Inventory,
        downstream: &Downstream,
        engine: &Engine,
        now: Time,
    ) {
        let Some(parent) = self.parent.as_mut().filter(|one| one.has_sent_request()) else {
            return;
        };
        let earlier = self.supply.start(wanted, self.is_far);
        self.supply.stop_confined(config, inventory);
        parent.link_mut().resume_readings();
        // Both links count, since a sensor's route may have changed after its withdrawal.
        let missed_by_parent = std::mem::take(parent.link_mut().missed_withdrawals());
        let missed_by_root = std::mem::take(self.root.link_mut().missed_withdrawals());
        for demand in self.supply.supplied() {
            let (sensor, uses_root_link) = (&demand.sensor, demand.uses_root_link);
            let is_missed = missed_by_parent.contains(sensor) || missed_by_root.contains(sensor);
            let was_sent = earlier.get(sensor).is_some_and(|sent| {
                sent.history >= demand.history && sent.uses_root_link == uses_root_link
            });
            if was_sent && !is_missed {
                continue;
            }
            let child = downstream.home(sensor, inventory);
            let is_withdrawn = is_missed || child.is_some_and(Child::has_timed_out);
            let readings = engine.kept_readings(sensor, demand.history, now);
            if is_withdrawn && uses_root_link {
                let step = self.root.outgoing();
                step.withdrawn_sensors.push(sensor.clone());
                step.readings.extend(readings.iter().cloned());
            }
            if (is_withdrawn && !uses_root_link) || missed_by_parent.contains(sensor) {
                self.outgoing.withdrawn_sensors.push(sensor.clone());
            }
            self.outgoing.readings.extend(readings);
        }
        // A former parent may still have a window of a sensor that it has yet to ask for again.
        let is_owed =
            |sensor: &Arc<str>| config.failover.is_some() && self.supply.get(sensor).is_none();
        let owed = missed_by_parent.into_iter().filter(is_owed);
        parent.link_mut().missed_withdrawals().extend(owed);
    }

    /// Decides whether the root link is needed, given the groups that run on this node.
    pub fn plan_root_link(&mut self, own: &Assignments) {
        let mut deliveries = own.iter().map(|one| one.rule.delivery_config.delivery);
        let has_traffic = deliveries.any(|delivery| delivery == Delivery::ViaRoot)
            || self.supply.supplied().any(|demand| demand.uses_root_link);
        self.root.set_needed(self.is_far && has_traffic);
    }

    /// Passes a reading on if a node above has asked for it.
    pub fn forward_reading(&mut self, reading: Cow<'_, Reading>) {
        match self.supply.get(&reading.sensor) {
            Some(demand) if demand.uses_root_link => {
                // A withdrawal going up the tree by itself could arrive later, and erase the reading.
                if self.outgoing.withdrawn_sensors.contains(&reading.sensor) {
                    self.outgoing.readings.push((*reading).clone());
                }
                self.root.outgoing().readings.push(reading.into_owned());
            }
            Some(_) => self.outgoing.readings.push(reading.into_owned()),
            None if self.supply.is_suspended(&reading.sensor) => {
                if let Some(link) = self.parent_link() {
                    link.skip_readings(1);
                }
            }
            None => {}
        }
    }

    /// Makes the nodes above forget a sensor's readings, now or when they next ask for them.
    pub fn withdraw_sensor(&mut self, sensor: &Arc<str>) {
        if self.parent.is_some() && self.withdrawn.len() < crate::DISCOVERED_MAX_SENSORS {
            self.withdrawn.insert(sensor.clone());
        }
        if let Some(demand) = self.supply.get(sensor) {
            for step in self.steps_for(demand.uses_root_link) {
                step.readings.retain(|reading| reading.sensor != *sensor);
                step.withdrawn_sensors.push(sensor.clone());
            }
        } else if let Some(link) = self.parent_link() {
            link.missed_withdrawals().insert(sensor.clone());
        }
    }

    /// The nodes above get a sensor that has left the subtree by another way. A withdrawal that is
    /// still owed would erase good readings when the sensor returns.
    pub fn forget_withdrawals_of_others(&mut self, inventory: &Inventory) {
        let is_below = |name: &Arc<str>| {
            inventory.sensor(name).is_some()
                || inventory.is_own(name)
                || inventory.child_with(name).is_some()
        };
        self.links()
            .for_each(|(_, link)| link.missed_withdrawals().retain(is_below));
    }

    /// Replaces the readings that the nodes above have of a sensor with the kept ones.
    pub fn resend_readings(&mut self, sensor: &Arc<str>, engine: &Engine, now: Time) {
        self.withdraw_sensor(sensor);
        if let Some(demand) = self.supply.get(sensor) {
            let readings = engine.kept_readings(sensor, demand.history, now);
            for step in self.steps_for(demand.uses_root_link) {
                step.readings.extend(readings.iter().cloned());
            }
        }
    }

    /// A root-link sensor's first readings go up the tree. Its withdrawal must take both routes,
    /// because messages on different routes can overtake each other.
    fn steps_for(&mut self, uses_root_link: bool) -> impl Iterator<Item = &mut Step> {
        let to_root = uses_root_link.then_some(self.root.outgoing());
        to_root.into_iter().chain([&mut self.outgoing])
    }

    /// Sends an event that this node has made up the tree, and to the root if it is `viaRoot`.
    pub fn forward_own_event(&mut self, event: Event) {
        if event.delivery == Delivery::ViaRoot && self.is_far {
            self.root.outgoing().events.push(event.clone());
        }
        self.outgoing.events.push(event);
    }

    pub fn forward_recent(&mut self, readings: Vec<Reading>) {
        self.outgoing.recent.extend(readings);
    }

    pub fn forward_event(&mut self, event: Event, is_late: bool) {
        if is_late {
            self.outgoing.late_events.push(event);
        } else {
            self.outgoing.events.push(event);
        }
    }

    /// Tells the nodes above that their rules may not read a raised conclusion.
    pub fn withdraw_conclusion(&mut self, key: ConclusionKey) {
        self.outgoing.withdrawn_conclusions.push(key);
    }

    /// Tells the nodes above that their rules may read a raised conclusion.
    pub fn restore_conclusion(&mut self, conclusion: &Arc<Conclusion>) {
        self.outgoing.restored.push(conclusion.clone());
    }

    /// Tells the nodes above to drop their copies of a raise that has been cleared.
    pub fn void_conclusion(&mut self, raise: &Arc<Conclusion>) {
        self.outgoing.voided.push(raise.clone());
    }

    pub fn has_outgoing(&mut self) -> bool {
        !self.outgoing.is_empty() || !self.root.outgoing().is_empty()
    }

    /// Returns how many messages with readings or events `flush` will send.
    pub fn outgoing_count(&mut self) -> usize {
        let is_data = |step: &Step| !step.readings.is_empty() || step.event_count() > 0;
        usize::from(self.parent.is_some() && is_data(&self.outgoing))
            + usize::from(is_data(self.root.outgoing()))
    }

    /// Call it before `flush`, since a new session on the root link starts with the kept readings.
    pub fn open_root_session(&mut self, engine: &Engine, now: Time) {
        self.root.open_session(&self.supply, engine, now);
    }

    /// Queues what the step has collected.
    pub fn flush(&mut self, trace: Option<TraceContext>) {
        match &mut self.parent {
            _ if self.outgoing.is_empty() => {}
            Some(parent) => parent.link_mut().send_step(&mut self.outgoing, trace),
            None => self.outgoing = Step::default(),
        }
        self.root.send(trace);
    }

    /// Stages the event batches that were queued or acknowledged since the last call.
    pub fn save_changes(&mut self, journal: &mut Journal, now: Time) {
        for (route, link) in self.links() {
            let is_urgent = link.events().must_erase_soon();
            for (serial, message) in link.events_mut().take_changes() {
                let batch = message.as_deref().and_then(|one| one.batch());
                // A deletion can wait, since the peer recognises a batch that it has had.
                if batch.is_some() || is_urgent {
                    journal.commit_now();
                }
                journal.commit_by(now + READINGS_SAVED_WITHIN);
                let record = batch.map(|step| Record::event_batch(route, serial, step));
                journal.stage(RecordKey::EventBatch(route, serial), record);
            }
        }
    }

    /// Whether `saved` lists withdrawals for a link that has since delivered them all. Left on disk,
    /// they would be sent again after a restart, and erase readings that the peer has had since.
    pub fn has_delivered_withdrawals(&self, saved: &SavedUpstream) -> bool {
        let owes_none = |link: &Uplink| link.owed_withdrawals().next().is_none();
        let to_parent = self.parent().is_some_and(|parent| owes_none(parent.link()));
        (to_parent && !saved.withdrawals_to_parent.is_empty())
            || (owes_none(self.root.link()) && !saved.withdrawals_to_root.is_empty())
    }

    pub fn save(&self, saved: &mut SavedUpstream) {
        saved.demand = self.supply.demand().to_vec();
        saved.lost_to_root_count = self.root.link().events().lost_count();
        saved.withdrawals_to_root = self.root.link().owed_withdrawals().cloned().collect();
        if let Some(parent) = &self.parent {
            saved.parent_description = parent.statements().description();
            saved.lost_to_parent_count = parent.link().events().lost_count();
            saved.withdrawals_to_parent = parent.link().owed_withdrawals().cloned().collect();
        }
    }

    /// Call it with the records in order of key, and then end both links' sessions.
    pub fn restore(&mut self, record: &Record) {
        if let Record::SavedUpstream(saved) = record {
            let link = self.root.link_mut();
            link.restore(saved.lost_to_root_count, &saved.withdrawals_to_root);
            if let Some(parent) = &mut self.parent {
                self.supply.set_demand(&saved.demand);
                parent.take_description(&saved.parent_description);
                let link = parent.link_mut();
                link.restore(saved.lost_to_parent_count, &saved.withdrawals_to_parent);
            }
        } else if let Record::EventBatch {
            route,
            serial,
            mark,
            events,
            late_events,
        } = record
            && let Some((_, link)) = self.links().find(|(other, _)| other == route)
        {
            let step = Step {
                events: events.clone(),
                late_events: late_events.clone(),
                mark: *mark,
                ..Step::default()
            };
            link.events_mut().restore(*serial, step);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, conclusion, config, reading};

    fn via_root_raise() -> Event {
        Event {
            delivery: Delivery::ViaRoot,
            node: "node".into(),
            ..Event::raising(conclusion("a", 1))
        }
    }

    fn event_counts(upstream: &Upstream) -> (usize, usize) {
        (
            upstream.queues().parent.event_count,
            upstream.queues().root.event_count,
        )
    }

    #[test]
    fn a_reading_that_nobody_asked_for_stays_here() {
        let mut upstream = Upstream::new(&config(Some("root"), &[], &["a"]), 0);
        upstream.forward_reading(Cow::Owned(reading("a", 20.0, 1)));
        assert!(!upstream.has_outgoing());
    }

    #[test]
    fn a_node_that_moves_away_from_the_root_sends_its_queued_events_on_the_root_link() {
        let (near, far) = (
            config(Some("root"), &[], &[]),
            config(Some("middle"), &[], &[]),
        );
        let mut upstream = Upstream::new(&near, 0);
        upstream.forward_own_event(via_root_raise());
        upstream.flush(None);
        assert_eq!(event_counts(&upstream), (1, 0));

        assert!(upstream.apply(&near, &far, false).is_none());
        upstream.choose_link(&far, &Inventory::default());
        upstream.flush(None);
        assert_eq!(event_counts(&upstream), (1, 1));
        assert!(upstream.wants_root_link());
    }

    #[test]
    fn unacknowledged_events_block_moves_until_the_deadline() {
        let mut upstream = Upstream::new(&config(Some("middle"), &[], &[]), 0);
        upstream.root_mut().set_barrier(at(30));
        assert!(!upstream.root_mut().blocks_moves(at(0)));

        upstream.forward_own_event(via_root_raise());
        upstream.root_mut().set_barrier(at(30));
        upstream.flush(None);
        assert!(upstream.root_mut().blocks_moves(at(29)));
        assert!(!upstream.root_mut().blocks_moves(at(30)));
    }
}
