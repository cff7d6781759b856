//! One node of the tree: the public interface, and the order in which its parts act.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Conclusion, Delivery, Engine, Event, Job, RawValue, Reading, Reason, Sensor, Time, earliest,
};

use crate::evaluation::Advance;
use crate::inventory::{Arbiter, Parts};
use crate::link::{Progress, QueueLimits, Uplink};
use crate::membership::{self, ChildNews, neighbourhood};
use crate::meter::Meter;
use crate::scheduler::{Input, Scheduler};
use crate::{
    Analysis, Commit, DiscoveryError, Down, DownFrame, Downstream, Evaluation, FlowControl,
    Inventory, Knowledge, KnownSinks, LinkError, NodeConfig, NodeReport, Outbox, Placement, Queues,
    ReadingError, Record, Report, Route, RuleBook, RuleListing, RuleSpec, SavedUpstream, Step,
    Ticket, TraceContext, Trouble, Up, UpFrame, Upstream, Work, introspection,
};

/// How long a live node collects changes of its discovered sensors before it announces them.
const DISCOVERY_BATCH_TIME: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("rules enter at the root, and `{0}` is not the root")]
pub struct NotRoot(pub Arc<str>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the records hold no node's configuration")]
pub struct NoConfig;

/// One node of the tree, as a state machine that does no I/O and reads no clock.
///
/// The program that owns a node, its *driver*, moves frames, writes commits and tells the time.
///
/// # Kinds of method
///
/// 1. `handle_*` takes input: a reading, a frame, a change of connection, configuration or rules.
///    Input is checked and queued, and no rule runs yet.
/// 2. [`step`](Self::step) acts on all input since the last step, and on timers that are due.
/// 3. `poll_*` returns output: frames for each link, events, deliveries, and the next timeout.
/// 4. [`commit_due`](Self::commit_due), [`begin_commit`](Self::begin_commit) and
///    [`handle_committed`](Self::handle_committed) take the node's state to disk.
/// 5. Methods on `&self`, such as [`report`](Self::report), change nothing and may be called at any
///    time.
///
/// # Order of calls
///
/// After creating a node, after any input, and when [`poll_timeout`](Self::poll_timeout) is
/// reached:
///
/// 1. Call `step`. If [`is_in_burst`](Self::is_in_burst), call
///    [`take_from_burst`](Self::take_from_burst) and `step` in turns, and give no other input,
///    until the burst is over.
/// 2. Call `poll_event`, `poll_delivery` and each connected link's `poll_to_*` until they return
///    `None`. Connect to the root, or disconnect, as [`wants_root_link`](Self::wants_root_link) says.
/// 3. If the node is saving and `commit_due` is reached, call `begin_commit`, write the commit, call
///    `handle_committed`, and poll again. The node may take input and step during the write.
///
/// After [`use_workers`](Self::use_workers), also call [`poll_job`](Self::poll_job) whenever a worker
/// is free, and [`poll_analysis`](Self::poll_analysis) whenever no analysis is running.
///
/// While the node is saving, its output waits for the commit that covers it. Only readings go out
/// sooner. Close a connection whose frame gives a [`LinkError`].
///
/// # Back-pressure
///
/// Readings and frames from below wait only while [`awaits_disk`](Self::awaits_disk). They never
/// wait for a link, whose queue drops and counts what exceeds its bounds. A sender that prefers
/// waiting to losing, such as a recording, pauses while
/// [`holds_back_streams`](Self::holds_back_streams).
///
/// # Time
///
/// The `now` of successive calls must never decrease. If the clock is set, in either direction, call
/// [`handle_clock_jump`](Self::handle_clock_jump) before any other method sees the new time. A late
/// step is harmless, since each rule's timer fires at the time for which it was set. The clocks of
/// different nodes need not agree.
pub struct Node {
    config: Arc<NodeConfig>,
    /// What the driver reports about the world outside the tree.
    troubles: Vec<Trouble>,
    scheduler: Scheduler,
    upstream: Upstream,
    downstream: Downstream,
    inventory: Inventory,
    arbiter: Arbiter,
    placement: Placement,
    evaluation: Evaluation,
    outbox: Outbox,
    /// Only an experiment's nodes have one.
    meter: Option<Box<Meter>>,
}

impl Node {
    // Creation and configuration.

    /// `incarnation` must be random, so that no session is mistaken for one from before a restart.
    pub fn new(config: NodeConfig, incarnation: u64, now: Time) -> Self {
        let mut node = Node {
            troubles: Vec::new(),
            scheduler: Scheduler::new(now),
            upstream: Upstream::new(&config, incarnation),
            downstream: Downstream::new(incarnation),
            inventory: Inventory::new(incarnation),
            arbiter: Arbiter::default(),
            placement: Placement::default(),
            evaluation: Evaluation::new(config.name.clone()),
            outbox: Outbox::default(),
            meter: None,
            config: Arc::new(config),
        };
        node.configure(node.config.clone(), now);
        node
    }

    /// Rebuilds a node from its records, which may come in any order. The node is saving. It runs
    /// its rules from its first step, but moves none until its children are back.
    pub fn restore(mut stored: Vec<Record>, incarnation: u64, now: Time) -> Result<Node, NoConfig> {
        stored.sort_by_cached_key(Record::key);
        // A clock that is behind the last commit has jumped back.
        let (saved_at, config) = match &stored[..] {
            [Record::Clock(time), Record::Config(config), ..] => (now.max(*time), config),
            [Record::Config(config), ..] => (now, config),
            _ => return Err(NoConfig),
        };
        let mut node = Node::new((**config).clone(), incarnation, saved_at);
        for record in &stored {
            node.inventory.restore(record, saved_at);
            if let Record::Discovered(saved) = record {
                node.evaluation.keep_latest(&saved.sensor.name);
            }
            node.upstream.restore(record);
            node.downstream.restore(record);
            node.placement.restore(record);
        }
        let (evaluation, transit) = (&mut node.evaluation, node.placement.transit_mut());
        evaluation.restore(&stored, config, transit, &node.downstream, saved_at);
        node.resume_placement(saved_at);
        node.outbox.restore(stored);
        for (_, link) in node.upstream.links() {
            link.end_session();
        }
        node.track_changes();
        if now < saved_at {
            node.handle_clock_jump(saved_at, now);
        }
        Ok(node)
    }

    /// Works out what the records imply about sensors and strategies, without moving any group.
    fn resume_placement(&mut self, now: Time) {
        if self.placement.is_assigned() {
            self.rebuild_index(now);
            let deadline = now + self.config.link_timeout;
            self.upstream.root_mut().set_barrier(deadline);
        }
        let (revision, mut children) = (self.config.revision, self.downstream.children());
        let is_planned = self.placement.revision() == Some(revision);
        if is_planned && children.all(|child| child.has_announced(revision)) {
            let known = neighbourhood(
                &self.config,
                &self.inventory,
                &self.upstream,
                &self.downstream,
            );
            self.placement.update_split(&self.inventory, known, now);
        }
    }

    pub fn config(&self) -> &NodeConfig {
        &self.config
    }

    /// Applies an edit of the topology. If the parent changes, close the old connection first.
    pub fn handle_config(&mut self, config: NodeConfig, now: Time) {
        if config != *self.config {
            self.configure(Arc::new(config), now);
        }
    }

    fn configure(&mut self, config: Arc<NodeConfig>, now: Time) {
        let old = std::mem::replace(&mut self.config, config.clone());
        let has_new_parent = config.parent != old.parent;
        self.placement.configure(has_new_parent);
        if let Some(former) = self.upstream.apply(&old, &config, self.is_saving()) {
            let raised = self.raised_conclusions();
            self.outbox.become_root(former.link().events(), raised);
        } else if has_new_parent {
            self.outbox.drop_ledger();
        }
        let transit = self.placement.transit_mut();
        self.downstream.configure(&config, transit, now);
        for sensor in &config.sensors {
            self.prepare_for(sensor);
        }
        self.inventory.configure(&config, now);
        let supply = self.upstream.supply_mut();
        supply.stop_confined(&config, &self.inventory);
        self.scheduler.reconcile();
    }

    /// Call it before the inventory gets a new or changed sensor of this node.
    fn prepare_for(&mut self, sensor: &Sensor) {
        self.evaluation.keep_latest(&sensor.name);
        // Readings of the earlier type or scale would not compare with the new ones.
        let earlier = self.inventory.own_sensor(&sensor.name);
        if earlier.is_some_and(|earlier| {
            (earlier.value_type, earlier.conversion()) != (sensor.value_type, sensor.conversion())
        }) {
            self.evaluation.withdraw(&sensor.name, &mut self.upstream);
        }
    }

    /// Adds a sensor that a source has found, or changes the one of that name. The node takes its
    /// readings at once, and holds them back until the rules cover it. It outlasts a restart, until
    /// `handle_forgotten` or until it has been silent for `forget_after`.
    pub fn handle_discovered(
        &mut self,
        sensor: Arc<Sensor>,
        forget_after: Option<Duration>,
        now: Time,
    ) -> Result<(), DiscoveryError> {
        let known = self.inventory.discovered().sensor(&sensor.name);
        if known.is_some_and(|known| known.measures_the_same_as(&sensor)) {
            self.prepare_for(&sensor);
        }
        let name = sensor.name.clone();
        self.inventory.discover(sensor, forget_after, now)?;
        self.evaluation.keep_latest(&name);
        Ok(())
    }

    /// Removes a discovered sensor, if the node has one of that name.
    pub fn handle_forgotten(&mut self, sensor: &str, now: Time) {
        self.inventory.discovered_mut().remove(sensor, now);
    }

    /// Returns the sensors that the node has discovered, whether or not it is their home.
    pub fn discovered_sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.inventory.discovered().sensors()
    }

    /// Finds a listed or discovered sensor whose readings this node takes.
    pub fn sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.inventory.heard_sensor(name)
    }

    /// Replaces all rules. Until the first call, a root leaves its tree running what it runs.
    pub fn handle_rules(&mut self, rules: Vec<RuleSpec>) -> Result<(), NotRoot> {
        if !self.config.is_root() {
            return Err(NotRoot(self.config.name.clone()));
        }
        self.scheduler.reconcile_if(self.placement.set_rules(rules));
        Ok(())
    }

    /// Replaces what this node's report says about its sources, its sinks and its disk.
    pub fn handle_troubles(&mut self, troubles: Vec<Trouble>) {
        if troubles != self.troubles {
            self.troubles = troubles;
            self.scheduler.report();
        }
    }

    /// Says that the instant which was `from` is called `to`. Every timer keeps the time that it
    /// has left, and the readings of this node's own sensors keep their age.
    pub fn handle_clock_jump(&mut self, from: Time, to: Time) {
        membership::deadlines(&mut self.upstream, &mut self.downstream)
            .chain(self.inventory.deadlines_mut())
            .chain(self.arbiter.deadline_mut())
            .for_each(|deadline| *deadline = deadline.after_jump(from, to));
        self.scheduler.follow_clock(from, to);
        self.placement.transit_mut().follow_clock(from, to);
        self.inventory.discovered_mut().follow_clock(from, to);
        let own = self
            .config
            .sensors
            .iter()
            .chain(self.inventory.own_discovered());
        for sensor in self.evaluation.follow_clock(own, from, to) {
            self.upstream
                .resend_readings(&sensor, self.evaluation.engine(), to);
        }
        if self.is_saving() {
            // The stored times are of the old clock, and a restart must not mix them with new ones.
            self.outbox.journal_mut().commit_now();
        }
    }

    /// Overrides [`QUEUE_MAX_EVENTS`](crate::QUEUE_MAX_EVENTS) and
    /// [`QUEUE_MAX_READINGS`](crate::QUEUE_MAX_READINGS) for each link upwards.
    pub fn set_queue_limits(&mut self, max_events: usize, max_readings: usize) {
        self.upstream.set_limits(QueueLimits {
            max_events,
            max_readings,
        });
    }

    /// Limits the memory of the rules' state and of the windows.
    pub fn limit_rule_memory(&mut self, bytes: usize) {
        self.evaluation.limit_memory(bytes);
    }

    // Long steps of rules.

    /// Bounds the work of each step. A rule that needs more than about `inline_rows` rows continues
    /// in jobs, and its events come later, with the times that they would have had.
    pub fn use_workers(&mut self, inline_rows: u64) {
        self.evaluation.use_workers(inline_rows);
        self.placement.use_workers(inline_rows);
        self.inventory
            .discovered_mut()
            .set_batch_time(DISCOVERY_BATCH_TIME);
    }

    /// Returns work to run on any thread, and to give back with `handle_job`.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.evaluation.poll_job()
    }

    pub fn handle_job(&mut self, job: Job) {
        self.evaluation.handle_job(job);
    }

    /// Whether `poll_analysis` has work.
    pub fn has_analysis(&self) -> bool {
        self.placement.has_analysis()
    }

    /// Returns the root's analysis of its rules, to run on any thread and to give back with
    /// `handle_analysis`. Meanwhile the rules run where they are.
    pub fn poll_analysis(&mut self) -> Option<Analysis> {
        self.placement.poll_analysis(&self.config, &self.inventory)
    }

    pub fn handle_analysis(&mut self, analysis: Analysis) {
        self.placement.take_analysis(analysis);
        self.scheduler.reconcile();
    }

    // Readings.

    /// Returns the reading that `handle_reading` would queue, or `None` for one of the sensor's
    /// values that mean "no reading". `time` defaults to `now`.
    pub fn check_reading(
        &self,
        sensor: &str,
        value: RawValue<'_>,
        time: Option<Time>,
        now: Time,
    ) -> Result<Option<Reading>, ReadingError> {
        let (node, time) = (&self.config.name, time.unwrap_or(now));
        let convert = |own: &Sensor| own.convert(value);
        self.inventory
            .check_reading(node, sensor, convert, time, now)
    }

    /// Like `check_reading`, for a value that the sensor's map and scaling have been applied to.
    pub fn check_converted_reading(
        &self,
        sensor: &str,
        value: RawValue<'_>,
        time: Option<Time>,
        now: Time,
    ) -> Result<Option<Reading>, ReadingError> {
        let (node, time) = (&self.config.name, time.unwrap_or(now));
        let check = |own: &Sensor| own.check_converted(value);
        self.inventory.check_reading(node, sensor, check, time, now)
    }

    /// Checks and queues a value of one of this node's sensors. Returns whether it was a reading.
    pub fn handle_reading(
        &mut self,
        sensor: &str,
        value: RawValue<'_>,
        time: Option<Time>,
        now: Time,
    ) -> Result<bool, ReadingError> {
        let reading = self.check_reading(sensor, value, time, now)?;
        let queued = reading.map(|reading| self.handle_checked_reading(reading));
        Ok(queued.is_some())
    }

    /// Queues a reading that came from `check_reading`, or is otherwise known to be valid.
    pub fn handle_checked_reading(&mut self, reading: Reading) {
        self.scheduler.push(Input::Reading(reading));
    }

    /// Ends the current reading of one of this node's sensors, as an expiry does. Returns whether it
    /// has queued anything. Step the node between a reading and its end.
    pub fn handle_reading_ended(&mut self, sensor: &str, now: Time) -> bool {
        let own = self.sensor(sensor).map(|own| &own.name);
        let held = self.inventory.last_held(sensor).cloned();
        let latest = held.or_else(|| self.latest_reading(own?));
        let end = latest.filter(|latest| !latest.is_end()).map(|latest| {
            Reading::end(
                latest.sensor,
                now.max(latest.time + Duration::from_micros(1)),
            )
        });
        end.map(|end| self.handle_checked_reading(end)).is_some()
    }

    // The link to the parent.

    pub fn handle_parent_connected(&mut self) {
        if let Some(link) = self.upstream.parent_link() {
            link.connected();
        }
    }

    pub fn handle_parent_disconnected(&mut self) {
        if let Some(link) = self.upstream.parent_link() {
            link.disconnected();
        }
    }

    pub fn handle_from_parent(&mut self, frame: DownFrame) -> Result<(), LinkError> {
        let is_welcome = matches!(frame, DownFrame::Welcome { .. });
        self.scheduler.reconcile_if(is_welcome);
        let link = self.upstream.parent_link().ok_or(LinkError::NoParent)?;
        if let Some(request) = link.handle(frame)? {
            self.scheduler.push(Input::FromParent(request));
        }
        self.save_acknowledgements();
        Ok(())
    }

    pub fn poll_to_parent(&mut self) -> Option<UpFrame> {
        let is_safe = self.is_safe();
        let link = self.upstream.parent_link()?;
        link.poll(&self.config.name, is_safe)
    }

    // The link straight to the root.

    /// Whether the driver should keep a connection to the root.
    pub fn wants_root_link(&self) -> bool {
        self.upstream.wants_root_link()
    }

    pub fn handle_root_connected(&mut self) {
        self.upstream.root_mut().link_mut().connected();
    }

    pub fn handle_root_disconnected(&mut self) {
        self.upstream.root_mut().link_mut().disconnected();
    }

    pub fn handle_from_root(&mut self, frame: DownFrame) -> Result<(), LinkError> {
        let root = self.upstream.root_mut();
        let request = root.link_mut().handle(frame)?;
        let is_lifted = root.lift_barrier(self.scheduler.stepped_at());
        self.scheduler.reconcile_if(is_lifted);
        self.save_acknowledgements();
        match request {
            Some(_) => Err(LinkError::OutOfStep("only a parent may send requests")),
            None => Ok(()),
        }
    }

    pub fn poll_to_root(&mut self) -> Option<UpFrame> {
        let is_safe = self.is_safe();
        let link = self.upstream.root_mut().link_mut();
        link.poll(&self.config.name, is_safe)
    }

    // The links from children, and on the root from descendants.

    /// A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_child(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        let is_hello = frame.hello().is_some();
        self.handle_from_below(Route::Parent, name, frame)?;
        self.scheduler.reconcile_if(is_hello);
        Ok(())
    }

    /// On the root. A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_descendant(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        self.handle_from_below(Route::Root, name, frame)
    }

    fn handle_from_below(&mut self, by: Route, name: &str, up: UpFrame) -> Result<(), LinkError> {
        let (config, transit) = (&self.config, self.placement.transit_mut());
        if let Some(received) = self.downstream.handle(by, name, up, config, transit)? {
            self.scheduler.push(Input::FromBelow(received));
        }
        Ok(())
    }

    /// Starts the child's link timeout.
    pub fn handle_child_disconnected(&mut self, name: &str, now: Time) {
        if let Some(child) = self.downstream.child_mut(name) {
            let was_connected = child.disconnect(now + self.config.link_timeout);
            self.scheduler.reconcile_if(was_connected);
        }
    }

    pub fn handle_descendant_disconnected(&mut self, name: &str) {
        self.downstream.disconnect_descendant(name);
    }

    pub fn poll_to_child(&mut self, name: &str) -> Option<DownFrame> {
        let flow = self.upstream.flow_control(self.config.children.len());
        let flow = flow.paused_if(self.engine().is_far_behind());
        self.downstream
            .poll(Route::Parent, name, self.is_safe(), flow)
    }

    pub fn poll_to_descendant(&mut self, name: &str) -> Option<DownFrame> {
        let flow = FlowControl::default().paused_if(self.engine().is_far_behind());
        self.downstream
            .poll(Route::Root, name, self.is_safe(), flow)
    }

    /// Whether a [`Burst`](crate::Burst) has arrived and has steps left.
    pub fn is_in_burst(&self) -> bool {
        self.scheduler.has_burst()
    }

    /// Takes the burst's steps up to the first that concerns a rule or a node above, and returns
    /// that step's trace context. The steps before it only add kept readings, and need no `step`.
    pub fn take_from_burst(&mut self, now: Time) -> Option<TraceContext> {
        let ((route, sender, message), mut next_step) = self.scheduler.take_burst()?;
        let Up::Burst(burst) = &*message else {
            return None;
        };
        self.run_rules(Engine::catch_up, now);
        loop {
            let (readings, trace) = burst.step(next_step)?;
            next_step += 1;
            if let Some(meter) = &mut self.meter {
                meter.note_message(readings, &[], self.evaluation.engine());
            }
            self.take_readings(route, &sender, readings, now);
            // A metered node takes time for each step, so it may not run through several.
            if self.evaluation.engine().awaits_step()
                || self.upstream.has_outgoing()
                || self.meter.is_some()
            {
                if next_step < burst.steps.len() {
                    self.scheduler
                        .keep_burst((route, sender, message), next_step);
                }
                return Some(trace);
            }
        }
    }

    // The step.

    /// Acts on all input since the last step, which counts as having arrived together at `now`.
    pub fn step(&mut self, now: Time) {
        self.step_with(now, || None);
    }

    /// As `step`, but what goes up carries a trace context, and may be packed into bursts. `trace`
    /// is called after the rules have run, and only if there is something to send.
    pub fn step_with(&mut self, now: Time, trace: impl FnOnce() -> Option<TraceContext>) {
        self.step_metered(now, |_| trace());
    }

    /// As `step_with`, but `trace` is told what [`take_work`](Self::take_work) will return, which
    /// decides when the step of a slow node ends.
    pub fn step_metered(&mut self, now: Time, trace: impl FnOnce(Work) -> Option<TraceContext>) {
        let failures_before = self.failure_count();
        let mut inputs = self.scheduler.begin_step(now);
        let (_, deliveries_before) = self.outbox.untaken_counts();
        if let Some(meter) = &mut self.meter {
            meter.note_inputs(&inputs, self.evaluation.engine(), now);
        }
        self.run_rules(Engine::catch_up, now);
        for reading in self.inventory.discovered_mut().release(now) {
            self.take_reading(Cow::Owned(reading), now);
        }
        for input in inputs.drain(..) {
            match input {
                Input::Reading(reading) if !self.inventory.hear(&reading, now) => {}
                Input::Reading(reading) => self.take_reading(Cow::Owned(reading), now),
                Input::FromParent(request) => self.take_request(&request, now),
                Input::FromBelow((route, sender, message)) => match &*message {
                    Up::Step(step) => self.take_step(route, &sender, step, now),
                    other if route == Route::Parent => self.take_message(&sender, other),
                    _ => {}
                },
            }
        }
        self.inventory.discovered_mut().forget_silent(now);
        let is_reconciling =
            self.scheduler.end_input(inputs) || self.inventory.discovered().announces_by(now);
        if is_reconciling {
            self.reconcile(now);
        }
        self.arbitrate(is_reconciling, now);
        self.run_rules(Engine::step, now);
        if (self.outbox.take_doubt() || is_reconciling) && self.config.is_root() {
            let raised = || self.placement.raised(&self.downstream, &self.evaluation);
            self.outbox.repair_log(raised, &self.placement, now);
        }
        self.placement.restate(&self.evaluation, &mut self.upstream);
        let (upstream, engine) = (&mut self.upstream, self.evaluation.engine());
        upstream.open_root_session(engine, now);
        if let Some(meter) = &mut self.meter {
            let delivery_count = self.outbox.untaken_counts().1 - deliveries_before;
            meter.end_step(
                upstream.outgoing_count() + delivery_count,
                is_reconciling,
                engine,
            );
        }
        if upstream.has_outgoing() {
            upstream.flush(trace(
                self.meter.as_deref().map(Meter::work).unwrap_or_default(),
            ));
        }
        let has_news =
            self.evaluation.take_news() | is_reconciling || failures_before != self.failure_count();
        if self.scheduler.end_step(has_news) {
            self.update_parent(now);
        }
        self.inventory
            .discovered_mut()
            .save_changes(self.outbox.journal_mut(), now);
        if self.is_saving() {
            self.save_step(has_news, now);
        }
        self.outbox.end_step();
    }

    fn arbitrate(&mut self, has_reconciled: bool, now: Time) {
        let parts = Parts {
            config: &self.config,
            inventory: &mut self.inventory,
            upstream: &mut self.upstream,
            downstream: &mut self.downstream,
            evaluation: &mut self.evaluation,
            is_settled: self.placement.is_settled(),
            now,
        };
        if self.arbiter.advance(parts, has_reconciled) | self.inventory.discovered_mut().take_news()
        {
            self.scheduler.report();
        }
    }

    /// Makes the node count its work.
    pub fn meter_work(&mut self) {
        self.meter.get_or_insert_default();
    }

    /// Returns the work since the last call. There is none before [`meter_work`](Self::meter_work).
    pub fn take_work(&mut self) -> Work {
        self.meter
            .as_deref_mut()
            .map(Meter::take)
            .unwrap_or_default()
    }

    /// Whether a step at `now` may place or start rules. Workers cannot take over that work, which
    /// grows with the rules, the context and the subtree.
    pub fn may_plan(&self, now: Time) -> bool {
        self.scheduler.may_reconcile(now)
            || self.inventory.discovered().announces_by(now)
            || self.engine().next_retry().is_some_and(|due| due <= now)
    }

    /// Returns when to call `step` if no input comes first.
    pub fn poll_timeout(&self) -> Option<Time> {
        let claims = earliest(
            self.inventory.discovered().deadline(),
            self.arbiter.deadline(),
        );
        let soonest = self.scheduler.stepped_at() + Duration::from_micros(1);
        let own = earliest(
            self.scheduler.deadline(),
            claims.map(|time| time.max(soonest)),
        );
        earliest(self.engine().poll_timeout(), own)
    }

    /// Grows when events are dropped, which changes the report.
    fn failure_count(&self) -> u64 {
        self.upstream.lost_event_count()
    }

    fn run_rules(&mut self, advance: Advance, now: Time) {
        let (placement, downstream) = (&self.placement, &self.downstream);
        let emit = |event| self.outbox.emit(event, placement, &mut self.upstream);
        self.evaluation
            .run(advance, now, placement, downstream, emit);
        self.evaluation.forward_computed(&mut self.upstream, now);
    }

    fn take_reading(&mut self, reading: Cow<'_, Reading>, now: Time) {
        self.evaluation.push_reading(&reading, now);
        self.upstream.forward_reading(reading);
    }

    /// A child has no say on its siblings' sensors, or on this node's own.
    fn accepts(&self, route: Route, sender: &Arc<str>, sensor: &str) -> bool {
        route == Route::Root || self.inventory.child_with(sensor) == Some(sender)
    }

    fn take_readings(&mut self, route: Route, sender: &Arc<str>, readings: &[Reading], now: Time) {
        for reading in readings {
            if self.accepts(route, sender, &reading.sensor) {
                self.take_reading(Cow::Borrowed(reading), now);
            }
        }
    }

    fn take_request(&mut self, request: &Down, now: Time) {
        let (placement, upstream) = (&mut self.placement, &mut self.upstream);
        if !upstream.take_request(request) {
            return;
        }
        self.scheduler
            .reconcile_if(!matches!(request, Down::Claims(_)));
        match request {
            Down::Claims(claims) => self.arbiter.take_from_parent(claims),
            Down::Recall { shares, .. } => {
                let (transit, deadline) = (placement.transit_mut(), now + self.config.link_timeout);
                self.evaluation.release(shares, transit, upstream, deadline);
                placement.take_recall(shares, &mut self.downstream);
            }
            Down::Plan(plan) => {
                self.downstream
                    .repeat_root_link_demand(plan, &self.inventory);
                placement.take_plan(plan, &self.downstream, upstream);
            }
        }
    }

    /// Takes a child's message that is not a step.
    fn take_message(&mut self, name: &Arc<str>, message: &Up) {
        match message {
            Up::Claims(claims) => return self.arbiter.take_from_child(name, claims),
            Up::Report(_) | Up::ReportChanges(_) => self.scheduler.report(),
            _ => self.scheduler.reconcile(),
        }
        let child = self.downstream.child_mut(name);
        match child.and_then(|child| child.take_message(message, self.placement.transit_mut())) {
            Some(ChildNews::Synced(restored)) => {
                for conclusion in &restored {
                    self.evaluation.note_if_contested(conclusion);
                    self.evaluation.show(conclusion, &mut self.upstream);
                }
                self.placement.excuse_strategies();
            }
            Some(ChildNews::Announced) => self.inventory.invalidate(),
            Some(ChildNews::SensorsChanged(names)) => self.inventory.invalidate_sensors(names),
            Some(ChildNews::StatementsChanged) => self.placement.invalidate(),
            None => {}
        }
    }

    fn take_step(&mut self, route: Route, sender: &Arc<str>, step: &Step, now: Time) {
        if step.event_count() > 0 {
            let (node, mark) = (sender.clone(), step.mark);
            let journal = self.outbox.journal_mut();
            journal.put(Record::LastMark { route, node, mark });
        }
        let (is_root, is_from_child) = (self.config.is_root(), route == Route::Parent);
        let mut at_risk = Vec::new();
        if !step.withdrawn_sensors.is_empty() && is_root && is_from_child {
            at_risk = self
                .downstream
                .readings_at_risk(sender, step, &self.evaluation);
        }
        for sensor in &step.withdrawn_sensors {
            if self.accepts(route, sender, sensor) {
                self.evaluation.withdraw(sensor, &mut self.upstream);
                // Reconciling stores the withdrawal until the node above has it.
                self.scheduler.reconcile_if(is_from_child && !is_root);
            }
        }
        self.take_readings(route, sender, &step.readings, now);
        if !is_from_child {
            // The copies for the event log come up the tree.
            return step.events.iter().for_each(|one| self.outbox.deliver(one));
        }
        let is_lost = |one: &Reading| self.latest_reading(&one.sensor).as_ref() != Some(one);
        if at_risk.iter().any(is_lost) {
            self.downstream.repeat_demand(sender);
            self.scheduler.reconcile();
        }
        let (placement, outbox) = (&mut self.placement, &mut self.outbox);
        let (upstream, downstream) = (&mut self.upstream, &mut self.downstream);
        for event in &step.events {
            self.evaluation
                .take_event(sender, event, placement, downstream, upstream, outbox);
        }
        for event in &step.late_events {
            outbox.pass_on(sender, event, true, placement, upstream);
        }
        if step.changes_visibility() {
            let is_unlogged = is_root && !step.restored.iter().all(|one| outbox.has_logged(one));
            self.scheduler.reconcile_if(is_unlogged);
            if let Some(child) = downstream.child_mut(sender) {
                self.evaluation
                    .take_visibility(step, child, upstream, outbox.journal_mut());
            }
        }
    }

    /// Brings the links, the sensors and the placement in line with what has happened.
    fn reconcile(&mut self, now: Time) {
        let (inventory, transit) = (&self.inventory, self.placement.transit_mut());
        let hide = |one: &Conclusion| self.evaluation.hide(one, &mut self.upstream);
        for sensor in self.downstream.time_out(now, inventory, transit, hide) {
            self.evaluation.withdraw(&sensor, &mut self.upstream);
        }
        let (config, inventory) = (self.config.clone(), &mut self.inventory);
        let is_stale = inventory.review(&config, &self.downstream, self.placement.revision(), now);
        // Otherwise a stream of new sensors could outdate every analysis before it is used.
        let is_postponed =
            is_stale && inventory.lacks_only_changes() && self.placement.is_analyzing();
        if is_stale && !is_postponed {
            self.rebuild_index(now);
        }
        let (upstream, downstream) = (&mut self.upstream, &mut self.downstream);
        let (placement, evaluation) = (&mut self.placement, &mut self.evaluation);
        let (inventory, outbox) = (&mut self.inventory, &mut self.outbox);
        outbox.update_sinks(placement, downstream, config.is_root());
        for orphan in placement.advance(&config, inventory, upstream, downstream, evaluation, now) {
            if orphan.is_raised {
                evaluation.end_contest(orphan.key);
                let is_deleted = placement
                    .rule_book()
                    .is_some_and(|book| !book.has(&orphan.rule));
                let reason = if is_deleted {
                    Reason::Deleted
                } else {
                    Reason::Edited
                };
                outbox.emit(Event::clearing(orphan, reason, now), placement, upstream);
            }
        }
        evaluation.withdraw_unsupplied(inventory, downstream, upstream);
        if placement.is_settled() {
            for child in downstream.children_mut() {
                for conclusion in child.resolve_disputes(outbox.journal_mut()) {
                    evaluation.show(&conclusion, upstream);
                }
            }
            outbox.update_aliases(placement, config.is_root(), now);
        }
        let links = membership::deadlines(upstream, downstream).map(|deadline| *deadline);
        let others = earliest(inventory.deadline(), evaluation.deadline(now));
        let resumption =
            (is_postponed && !placement.is_analyzing()).then_some(now + Duration::from_micros(1));
        self.scheduler
            .set_deadline(links.chain(others).chain(resumption).min());
    }

    fn rebuild_index(&mut self, now: Time) {
        let (config, inventory) = (&self.config, &mut self.inventory);
        let change = inventory.rebuild(config, &self.downstream, self.placement.assigned(), now);
        self.arbiter.review(inventory, now);
        if let Some(index) = inventory.index().filter(|_| change.affects_placement) {
            self.upstream.supply_mut().stop_confined(config, inventory);
            self.placement.follow_index(change, index);
        }
    }

    /// Tells the parent what has changed. State goes only over an open link, so an outage queues
    /// none of it.
    fn update_parent(&mut self, now: Time) {
        let claims = self.arbiter.take_upwards();
        let (placement, upstream) = (&mut self.placement, &mut self.upstream);
        if self.inventory.agreement().may_announce()
            && upstream.sync(placement, &self.downstream, &self.evaluation)
        {
            self.inventory.discovered_mut().hurry(now);
        }
        if !upstream
            .parent()
            .is_some_and(|parent| parent.is_in_session())
        {
            return;
        }
        let known = neighbourhood(&self.config, &self.inventory, upstream, &self.downstream);
        let statements = known.for_parent(placement.inferred());
        let nodes = self.node_reports();
        if let Some(parent) = self.upstream.parent_mut() {
            let sensors = self.inventory.index().map(|index| index.announcement());
            parent.send_description(statements, sensors);
            parent.send_claims(claims);
            parent.send_report(nodes);
            if self.placement.is_done() {
                parent.send_answer(self.placement.release_unassigned());
            }
        }
    }

    // Events and deliveries.

    /// Returns the next entry of the event log, which has the events of the whole subtree.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.outbox.poll_event()
    }

    /// Returns the next event that this node is to hand to its rule's sinks.
    pub fn poll_delivery(&mut self) -> Option<Event> {
        self.outbox.poll_delivery()
    }

    /// Counts the events and the deliveries yet to be polled, with those that wait for the disk.
    pub fn untaken_counts(&self) -> (usize, usize) {
        self.outbox.untaken_counts()
    }

    /// Returns the raise of each conclusion that is raised in the subtree, oldest first. Events
    /// that wait for the disk are not reflected.
    pub fn raised(&self) -> Vec<Event> {
        self.outbox.logged_raises(self.raised_conclusions())
    }

    /// Returns those of `raised` that this node delivers.
    pub fn raised_deliveries(&self) -> Vec<Event> {
        let is_direct = |conclusion: &Arc<Conclusion>| {
            let assignment = self.placement.assigned().get(&conclusion.rule);
            assignment.is_none_or(|one| one.rule.delivery_config.delivery == Delivery::Direct)
        };
        let mut raised: Vec<_> = self.engine().raised().cloned().collect();
        raised.retain(is_direct);
        if self.config.is_root() {
            let all = self.raised_conclusions().into_iter();
            raised.extend(all.filter(|conclusion| !is_direct(conclusion)));
        }
        self.outbox.delivered_raises(raised)
    }

    fn raised_conclusions(&self) -> Vec<Arc<Conclusion>> {
        self.placement.raised(&self.downstream, &self.evaluation)
    }

    /// Returns `None` if this node has not heard of the rule, as on a root that has just started.
    pub fn sinks_of(&self, rule: &str) -> Option<KnownSinks<'_>> {
        self.outbox.sinks().get(rule, self.awaits_rules())
    }

    /// Returns the sinks of all rules that have not departed.
    pub fn present_sinks(&self) -> impl Iterator<Item = &leafward_endpoint::Sink> {
        self.outbox.sinks().present(self.awaits_rules())
    }

    fn awaits_rules(&self) -> bool {
        self.config.is_root() && self.rule_book().is_none()
    }

    /// Changes whenever an answer of `sinks_of` may have.
    pub fn sinks_version(&self) -> u64 {
        self.outbox.sinks().version()
    }

    // Saving.

    /// Makes output wait for commits. The first commit has the node's whole state.
    pub fn start_saving(&mut self) {
        self.stop_saving();
        let records = self.records();
        let journal = self.outbox.journal_mut();
        journal.start();
        journal.replace_all(records);
        for (route, link) in self.upstream.links() {
            for (serial, step) in link.events().batches() {
                let batch = Record::event_batch(route, serial, step);
                journal.stage(batch.key(), Some(batch));
            }
        }
        self.inventory.discovered_mut().mark_unsaved();
        self.inventory
            .discovered_mut()
            .save_changes(journal, self.scheduler.stepped_at());
        self.track_changes();
    }

    /// Call it when a commit has failed. Held output is released, and the node runs from memory.
    pub fn stop_saving(&mut self) {
        self.outbox.journal_mut().stop();
        self.track_changes();
        self.advance_gates(Progress::Safe);
    }

    pub fn is_saving(&self) -> bool {
        self.outbox.journal().is_on()
    }

    /// Returns when to call `begin_commit`, which is `Time::MIN` if output waits for it. Returns
    /// `None` while nothing has changed, a commit is under way, or input awaits its step.
    pub fn commit_due(&self) -> Option<Time> {
        let due = self.outbox.journal().due();
        due.filter(|_| !self.scheduler.awaits_step())
    }

    /// Returns all changes, whether due or not. Returns `None` whenever `commit_due` does.
    pub fn begin_commit(&mut self) -> Option<Commit> {
        self.commit_due()?;
        let (journal, stepped_at) = (self.outbox.journal_mut(), self.scheduler.stepped_at());
        self.inventory
            .discovered_mut()
            .save_changes(journal, stepped_at);
        self.evaluation.save_readings(journal);
        let commit = self.outbox.begin_commit(self.scheduler.stepped_at());
        self.advance_gates(Progress::Proposed);
        Some(commit)
    }

    /// Says that the last commit is on disk. There may then be frames and events to poll.
    pub fn handle_committed(&mut self) {
        if self.outbox.journal_mut().confirm() {
            self.advance_gates(Progress::Confirmed);
        }
    }

    pub fn ticket(&self) -> Ticket {
        self.outbox.journal().ticket()
    }

    /// Whether the events made before the ticket was taken are on disk, or saving has stopped.
    pub fn has_saved(&self, ticket: Ticket) -> bool {
        self.outbox.journal().has_saved(ticket)
    }

    /// Whether no output has to wait for a commit.
    fn is_safe(&self) -> bool {
        !self.is_saving() || (self.has_saved(self.ticket()) && !self.scheduler.awaits_step())
    }

    /// Makes the parts track their changes exactly while the journal is on.
    fn track_changes(&mut self) {
        let is_on = self.is_saving();
        self.evaluation.track_changes(is_on);
        for (_, link) in self.upstream.links() {
            link.events_mut().track_changes(is_on);
        }
    }

    fn advance_gates(&mut self, progress: Progress) {
        for (_, link) in self.upstream.links() {
            link.advance(progress);
        }
        self.downstream.advance(progress);
        self.outbox.advance(progress);
    }

    /// A step without news changes only what the parts track, so it needs no full comparison.
    fn save_step(&mut self, has_news: bool, now: Time) {
        self.evaluation.save_changes(self.outbox.journal_mut(), now);
        self.upstream.save_changes(self.outbox.journal_mut(), now);
        if has_news {
            let records = self.records();
            self.outbox.journal_mut().replace_all(records);
        }
    }

    fn save_acknowledgements(&mut self) {
        let (journal, upstream) = (self.outbox.journal_mut(), &mut self.upstream);
        upstream.save_changes(journal, self.scheduler.stepped_at());
        let saved = journal.saved_upstream();
        let is_outdated = saved.is_some_and(|saved| upstream.has_delivered_withdrawals(saved));
        self.scheduler.reconcile_if(is_outdated);
    }

    /// Returns every record but the clock, the event batches, the readings and the discovered sensors.
    fn records(&self) -> Vec<Record> {
        let mut records = vec![Record::Config(self.config.clone())];
        let mut saved = SavedUpstream::default();
        self.inventory.save(&mut saved);
        self.upstream.save(&mut saved);
        self.downstream.save(&mut records);
        self.placement.save(&mut saved, &mut records);
        self.evaluation.save(&self.config, &mut records);
        self.outbox.save(&mut saved, &mut records);
        records.push(Record::SavedUpstream(Arc::new(saved)));
        records
    }

    // Inspection.

    /// Whether the rules have evaluated all input, and the nodes above have acknowledged everything
    /// that is queued for them.
    pub fn is_drained(&self) -> bool {
        !self.engine().is_behind() && !self.upstream.any_link(|link| !link.is_drained())
    }

    /// Whether all input should pause until the disk has caught up.
    pub fn awaits_disk(&self) -> bool {
        self.outbox.is_congested()
    }

    /// Whether the disk, or one of this node's links upwards, is far behind. A link that is down
    /// never causes this.
    pub fn is_congested(&self) -> bool {
        self.awaits_disk() || self.upstream.any_link(Uplink::is_congested)
    }

    /// Whether streams of readings should pause, because this node or one above it is congested, or
    /// has a rule that is far behind its input.
    pub fn holds_back_streams(&self) -> bool {
        self.awaits_disk()
            || self.engine().is_far_behind()
            || self.upstream.any_link(Uplink::holds_back_streams)
    }

    pub fn queues(&self) -> Queues {
        self.upstream.queues()
    }

    /// Returns the sensor's newest reading, even if it has expired.
    pub fn latest_reading(&self, sensor: &Arc<str>) -> Option<Reading> {
        self.evaluation.latest_reading(sensor)
    }

    /// Returns the rules that are evaluated on this node, in order of name.
    pub fn running_rules(&self) -> impl Iterator<Item = &Arc<str>> {
        self.engine().assignments().map(|running| running.name())
    }

    pub fn report(&self) -> Report {
        let mut nodes = self.node_reports();
        let is_settled = self.placement.is_settled() && !self.scheduler.must_reconcile();
        Report {
            rules: self
                .rule_book()
                .map(|book| book.reports(&mut nodes, is_settled)),
            nodes,
            is_settled,
        }
    }

    /// Changes whenever the report may have.
    pub fn report_version(&self) -> u64 {
        self.scheduler.report_version()
    }

    /// Returns the troubles of this node's rules and windows. Its report has them too.
    pub fn evaluation_troubles(&self) -> Vec<Trouble> {
        self.evaluation.troubles(self.placement.notices())
    }

    fn node_reports(&self) -> Vec<NodeReport> {
        let (config, mut notices) = (&self.config, self.placement.notices().to_vec());
        notices.extend(self.inventory.notices(self.placement.assigned()));
        let (discovered, mut troubles) = (self.inventory.discovered(), self.evaluation_troubles());
        troubles.extend(discovered.troubles().chain(self.troubles.iter().cloned()));
        let mut nodes = vec![NodeReport {
            name: config.name.clone(),
            parent: config.parent.clone(),
            is_reachable: true,
            revision: config.revision,
            sensor_count: (config.sensors.len() + discovered.at_home().count()) as u32,
            rules: self.evaluation.running_rules().collect(),
            lost_event_count: self.upstream.lost_event_count(),
            notices,
            troubles,
        }];
        for name in &config.children {
            if let Some(child) = self.downstream.child(name) {
                child.add_reports(&config.name, &mut nodes);
            }
        }
        nodes
    }

    /// Returns the triples that strategies see, and those of the rules' states, the raised
    /// conclusions and the current readings. Confined readings are left out.
    pub fn knowledge(&self) -> Knowledge {
        let (config, placement, evaluation) = (&self.config, &self.placement, &self.evaluation);
        let known = neighbourhood(config, &self.inventory, &self.upstream, &self.downstream);
        let mut stated = known.triples_beside_context(placement.inferred());
        for rule in placement.assigned().iter() {
            let state = introspection::rule_state(rule, placement, evaluation, &self.downstream);
            stated.extend(state);
        }
        let now = self.scheduler.stepped_at();
        Knowledge {
            node: config.name.clone(),
            context: config.context.clone(),
            stated,
            raised: self.raised(),
            readings: introspection::current_readings(config, &self.inventory, evaluation, now),
        }
    }

    /// Returns each rule that the subtree holds, with its modules and its state here.
    pub fn rule_listing(&self) -> RuleListing {
        RuleListing::of(&self.placement, &self.evaluation, &self.downstream)
    }

    pub(crate) fn rule_book(&self) -> Option<&RuleBook> {
        self.placement.rule_book()
    }

    pub fn engine(&self) -> &Engine {
        self.evaluation.engine()
    }
}
