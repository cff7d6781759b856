//! One node of the tree: the public interface, and the order in which its parts act.

mod input;
mod parts;
mod reconciliation;
mod records;
mod reporter;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{
    Conclusion, Delivery, Engine, Event, Job, RawValue, Reading, Sensor, Time, earliest,
};

pub(crate) use parts::Parts;
use reporter::Reporter;

use crate::failover::Recovery;
use crate::inventory::{Arbiter, Surroundings};
use crate::link::{Progress, QueueLimits, Uplink};
use crate::meter::Meter;
use crate::scheduler::Input;
use crate::{
    Analysis, Busy, Commit, DiscoveryError, DownFrame, FlowControl, Inspection, Knowledge,
    KnownSinks, LinkError, NodeConfig, ProbeAnswer, Queues, ReadingError, Record, Report, Route,
    RuleBook, RuleListing, RuleSpec, Ticket, TraceContext, Trouble, Up, UpFrame, UplinkQuality,
    Work, balance, introspection,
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
/// # Failover
///
/// Keep the uplink connected to [`parent`](Self::parent), which can change in any step. Send each
/// probe that [`poll_probe`](Self::poll_probe) returns, and say when an open connection falls silent.
/// Close a child's connection when [`is_linked_to`](Self::is_linked_to) turns false.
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
    incarnation: u64,
    parts: Parts,
    arbiter: Arbiter,
    recovery: Recovery,
    reporter: Reporter,
    /// Only an experiment's nodes have one.
    meter: Option<Box<Meter>>,
}

impl Node {
    // Creation and configuration.

    /// `incarnation` must be random, so that no session is mistaken for one from before a restart.
    pub fn new(config: NodeConfig, incarnation: u64, now: Time) -> Self {
        let config = Arc::new(config);
        let mut parts = Parts::new(config.clone(), incarnation, now);
        parts.configure(config, now);
        Node {
            incarnation,
            parts,
            arbiter: Arbiter::default(),
            recovery: Recovery::default(),
            reporter: Reporter::default(),
            meter: None,
        }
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
        records::restore(&mut node.parts, &mut node.arbiter, stored, saved_at);
        if now < saved_at {
            node.handle_clock_jump(saved_at, now);
        }
        Ok(node)
    }

    pub fn config(&self) -> &NodeConfig {
        &self.parts.config
    }

    /// Returns the node to link to: the topology's parent, or an ancestor that stands in for it.
    pub fn parent(&self) -> Option<&Arc<str>> {
        Some(self.parts.upstream.parent()?.name())
    }

    /// Applies an edit of the topology. If the parent changes, close the old connection.
    pub fn handle_config(&mut self, config: NodeConfig, now: Time) {
        if config != *self.parts.config {
            let parent = self.parent().cloned();
            self.parts.configure(Arc::new(config), now);
            if self.parent() != parent.as_ref() || self.config().failover.is_none() {
                self.recovery.restart();
            }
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
        let known = self.parts.inventory.discovered().sensor(&sensor.name);
        if known.is_some_and(|known| known.measures_the_same_as(&sensor)) {
            self.parts.prepare_for(&sensor);
        }
        let name = sensor.name.clone();
        self.parts.inventory.discover(sensor, forget_after, now)?;
        self.parts.evaluation.keep_latest(&name);
        Ok(())
    }

    /// Removes a discovered sensor, if the node has one of that name.
    pub fn handle_forgotten(&mut self, sensor: &str, now: Time) {
        self.parts.inventory.discovered_mut().remove(sensor, now);
    }

    /// Returns the sensors that the node has discovered, whether or not it is their home.
    pub fn discovered_sensors(&self) -> impl Iterator<Item = &Arc<Sensor>> {
        self.parts.inventory.discovered().sensors()
    }

    /// Finds a listed or discovered sensor whose readings this node takes.
    pub fn sensor(&self, name: &str) -> Option<&Arc<Sensor>> {
        self.parts.inventory.heard_sensor(name)
    }

    /// Replaces all rules. Until the first call, a root leaves its tree running what it runs.
    pub fn handle_rules(&mut self, rules: Vec<RuleSpec>) -> Result<(), NotRoot> {
        if !self.parts.config.is_root() {
            return Err(NotRoot(self.parts.config.name.clone()));
        }
        self.parts
            .scheduler
            .reconcile_if(self.parts.placement.set_rules(rules));
        Ok(())
    }

    /// Replaces what this node's report says about its sources, its sinks and its disk.
    pub fn handle_troubles(&mut self, troubles: Vec<Trouble>) {
        if self.reporter.set_troubles(troubles) {
            self.parts.scheduler.report();
        }
    }

    /// Says that the instant which was `from` is called `to`. Every timer keeps the time that it
    /// has left, and the readings of this node's own sensors keep their age.
    pub fn handle_clock_jump(&mut self, from: Time, to: Time) {
        self.parts.downstream.follow_clock(from, to);
        self.recovery.follow_clock(from, to);
        self.parts.balancer.follow_clock(from, to);
        (self.parts.inventory.deadlines_mut())
            .chain(self.parts.upstream.root_mut().deadline_mut())
            .chain(self.arbiter.deadline_mut())
            .for_each(|deadline| *deadline = deadline.after_jump(from, to));
        self.parts.scheduler.follow_clock(from, to);
        self.parts.placement.transit_mut().follow_clock(from, to);
        self.parts.inventory.discovered_mut().follow_clock(from, to);
        let own = self
            .parts
            .config
            .sensors
            .iter()
            .chain(self.parts.inventory.own_discovered());
        for sensor in self.parts.evaluation.follow_clock(own, from, to) {
            self.parts
                .upstream
                .resend_readings(&sensor, self.parts.evaluation.engine(), to);
        }
        if self.is_saving() {
            // The stored times are of the old clock, and a restart must not mix them with new ones.
            self.parts.outbox.journal_mut().commit_now();
        }
    }

    /// Overrides [`QUEUE_MAX_EVENTS`](crate::QUEUE_MAX_EVENTS) and
    /// [`QUEUE_MAX_READINGS`](crate::QUEUE_MAX_READINGS) for each link upwards.
    pub fn set_queue_limits(&mut self, max_events: usize, max_readings: usize) {
        self.parts.upstream.set_limits(QueueLimits {
            max_events,
            max_readings,
        });
    }

    /// Limits the memory of the rules' state and of the windows.
    pub fn limit_rule_memory(&mut self, bytes: usize) {
        self.parts.evaluation.limit_memory(bytes);
    }

    /// Makes the engine remember displaced readings, even if no group can move to another node.
    pub fn remember_readings(&mut self) {
        self.parts.evaluation.remember_readings();
    }

    // Long steps of rules.

    /// Bounds the work of each step. A rule that needs more than about `inline_rows` rows continues
    /// in jobs, and its events come later, with the times that they would have had.
    pub fn use_workers(&mut self, inline_rows: u64) {
        self.parts.evaluation.use_workers(inline_rows);
        self.parts.placement.use_workers(inline_rows);
        self.parts
            .inventory
            .discovered_mut()
            .set_batch_time(DISCOVERY_BATCH_TIME);
    }

    /// Returns work to run on any thread, and to give back with `handle_job`.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.parts.evaluation.poll_job()
    }

    pub fn handle_job(&mut self, job: Job) {
        self.parts.evaluation.handle_job(job);
    }

    /// Whether `poll_analysis` has work.
    pub fn has_analysis(&self) -> bool {
        self.parts.placement.has_analysis()
    }

    /// Returns the root's analysis of its rules, to run on any thread and to give back with
    /// `handle_analysis`. Meanwhile the rules run where they are.
    pub fn poll_analysis(&mut self) -> Option<Analysis> {
        self.parts
            .placement
            .poll_analysis(&self.parts.config, &self.parts.inventory)
    }

    pub fn handle_analysis(&mut self, analysis: Analysis) {
        self.parts.placement.take_analysis(analysis);
        self.parts.scheduler.reconcile();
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
        let (node, time) = (&self.parts.config.name, time.unwrap_or(now));
        let convert = |own: &Sensor| own.convert(value);
        self.parts
            .inventory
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
        let (node, time) = (&self.parts.config.name, time.unwrap_or(now));
        let check = |own: &Sensor| own.check_converted(value);
        self.parts
            .inventory
            .check_reading(node, sensor, check, time, now)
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
        self.parts.scheduler.push(Input::Reading(reading));
    }

    /// Ends the current reading of one of this node's sensors, as an expiry does. Returns whether it
    /// has queued anything. Step the node between a reading and its end.
    pub fn handle_reading_ended(&mut self, sensor: &str, now: Time) -> bool {
        let own = self.sensor(sensor).map(|own| &own.name);
        let held = self.parts.inventory.last_held(sensor).cloned();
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
        if let Some(link) = self.parts.upstream.parent_link() {
            link.connected();
        }
    }

    /// Under failover, the node needs a step afterwards.
    pub fn handle_parent_disconnected(&mut self) {
        if let Some(link) = self.parts.upstream.parent_link() {
            link.disconnected();
        }
    }

    pub fn handle_from_parent(&mut self, frame: DownFrame) -> Result<(), LinkError> {
        let is_welcome = matches!(frame, DownFrame::Welcome { .. });
        self.parts.scheduler.reconcile_if(is_welcome);
        let link = self
            .parts
            .upstream
            .parent_link()
            .ok_or(LinkError::NoParent)?;
        if let Some(request) = link.handle(frame)? {
            self.parts.scheduler.push(Input::FromParent(request));
        }
        records::save_acknowledgements(&mut self.parts);
        Ok(())
    }

    pub fn poll_to_parent(&mut self) -> Option<UpFrame> {
        let is_safe = self.is_safe();
        let link = self.parts.upstream.parent_link()?;
        link.poll(&self.parts.config.name, is_safe)
    }

    // Failover.

    /// Says since when the open connection to the parent has carried nothing, or that it has again.
    /// Call it once [`Failover::silence`](crate::Failover::silence) has passed.
    pub fn handle_parent_silence(&mut self, since: Option<Time>) {
        self.recovery.set_silence(since);
    }

    /// As `handle_parent_silence`, for a child.
    pub fn handle_child_silence(&mut self, name: &str, is_silent: bool) {
        if let Some(child) = self.parts.downstream.child_mut(name) {
            child.set_silent(is_silent);
            self.parts.scheduler.review(child.name());
        }
    }

    /// Returns an ancestor to ask for its [`answer_probe`](Self::answer_probe). A probe that fails
    /// needs no call.
    pub fn poll_probe(&mut self) -> Option<Arc<str>> {
        self.recovery.poll_probe()
    }

    /// Returns `None` unless the asker may link to this node.
    pub fn answer_probe(&self, asker: &str) -> Option<ProbeAnswer> {
        (self.parts.inventory.roster().has(asker)).then(|| ProbeAnswer {
            incarnation: self.incarnation,
            reaches_root: self.recovery.reaches_root(&self.parts),
            is_ready: self.parts.inventory.agreement().may_announce(),
        })
    }

    pub fn handle_probe_answer(&mut self, ancestor: &str, answer: ProbeAnswer, now: Time) {
        if let Some(settings) = &self.parts.config.failover {
            self.recovery.take_answer(ancestor, answer, settings, now);
        }
    }

    /// Counts, on the root, the events that have come from a node whose groups had been taken over.
    pub fn superseded_event_count(&self) -> u64 {
        self.parts.outbox.stamps().superseded_count()
    }

    // Load.

    /// Returns the smoothed share of its time that the node is busy, if it measures that.
    pub fn load(&self) -> Option<f64> {
        self.parts.balancer.load()
    }

    /// Says how long the last step has taken. Only a node with `max_load_percent` needs to know.
    pub fn handle_busy(&mut self, busy: Busy) {
        self.parts.balancer.take_busy(busy);
    }

    /// Says how long a job of this rule has taken.
    pub fn handle_job_time(&mut self, rule: &Arc<str>, time: Duration) {
        self.parts.balancer.take_job_time(rule, time);
    }

    /// Says what the driver has measured of the link to the parent. It needs no step.
    pub fn handle_uplink_quality(&mut self, quality: UplinkQuality) {
        let now = self.parts.scheduler.stepped_at();
        self.parts.balancer.take_quality(quality, now);
    }

    // The link straight to the root.

    /// Whether the driver should keep a connection to the root.
    pub fn wants_root_link(&self) -> bool {
        self.parts.upstream.wants_root_link()
    }

    pub fn handle_root_connected(&mut self) {
        self.parts.upstream.root_mut().link_mut().connected();
    }

    pub fn handle_root_disconnected(&mut self) {
        self.parts.upstream.root_mut().link_mut().disconnected();
    }

    pub fn handle_from_root(&mut self, frame: DownFrame) -> Result<(), LinkError> {
        let root = self.parts.upstream.root_mut();
        let request = root.link_mut().handle(frame)?;
        let is_lifted = root.lift_barrier(self.parts.scheduler.stepped_at());
        self.parts.scheduler.reconcile_if(is_lifted);
        records::save_acknowledgements(&mut self.parts);
        match request {
            Some(_) => Err(LinkError::OutOfStep("only a parent may send requests")),
            None => Ok(()),
        }
    }

    pub fn poll_to_root(&mut self) -> Option<UpFrame> {
        let is_safe = self.is_safe();
        let link = self.parts.upstream.root_mut().link_mut();
        link.poll(&self.parts.config.name, is_safe)
    }

    // The links from children, and on the root from descendants.

    /// A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_child(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        let is_hello = matches!(frame, UpFrame::Hello(_));
        self.handle_from_below(Route::Parent, name, frame)?;
        let Parts {
            scheduler,
            downstream,
            inventory,
            ..
        } = &mut self.parts;
        if is_hello && let Some(child) = downstream.child(name) {
            scheduler.reconcile_if(inventory.roster().is_elsewhere(name));
            scheduler.review(child.name());
            scheduler.note_sender(child.name());
        }
        Ok(())
    }

    /// On the root. A `Hello` opens the link, in place of any earlier connection.
    pub fn handle_from_descendant(&mut self, name: &str, frame: UpFrame) -> Result<(), LinkError> {
        self.handle_from_below(Route::Root, name, frame)
    }

    fn handle_from_below(&mut self, by: Route, name: &str, up: UpFrame) -> Result<(), LinkError> {
        let parts = &mut self.parts;
        let (roster, transit) = (parts.inventory.roster(), parts.placement.transit_mut());
        let now = parts.scheduler.stepped_at();
        let received =
            parts
                .downstream
                .handle((by, name), up, &parts.config, roster, transit, now)?;
        if let Some(received) = received {
            parts.scheduler.push(Input::FromBelow(received));
        }
        Ok(())
    }

    /// Whether the node still counts a connection from below as open.
    pub fn is_linked_to(&self, route: Route, name: &str) -> bool {
        self.parts.downstream.is_connected(route, name)
    }

    /// Appends each link from below that may have a frame to poll, or that the node has closed. A
    /// driver that polls only these does no work for its idle children.
    pub fn list_active_links(&mut self, links: &mut Vec<(Route, Arc<str>)>) {
        let is_safe = self.is_safe();
        self.parts.downstream.list_awake(is_safe, links);
    }

    /// Starts the child's link timeout.
    pub fn handle_child_disconnected(&mut self, name: &str, now: Time) {
        if let Some(child) = self.parts.downstream.child_mut(name)
            && child.disconnect(now + self.parts.config.link_timeout)
        {
            self.parts.scheduler.review(child.name());
        }
    }

    pub fn handle_descendant_disconnected(&mut self, name: &str) {
        self.parts.downstream.disconnect_descendant(name);
    }

    pub fn poll_to_child(&mut self, name: &str) -> Option<DownFrame> {
        let flow = self
            .parts
            .upstream
            .flow_control(self.parts.config.children.len());
        let flow = flow.paused_if(self.engine().is_far_behind());
        self.parts
            .downstream
            .poll(Route::Parent, name, self.is_safe(), flow)
    }

    pub fn poll_to_descendant(&mut self, name: &str) -> Option<DownFrame> {
        let flow = FlowControl::default().paused_if(self.engine().is_far_behind());
        self.parts
            .downstream
            .poll(Route::Root, name, self.is_safe(), flow)
    }

    /// Whether a [`Burst`](crate::Burst) has arrived and has steps left.
    pub fn is_in_burst(&self) -> bool {
        self.parts.scheduler.has_burst()
    }

    /// Takes the burst's steps up to the first that concerns a rule or a node above, and returns
    /// that step's trace context. The steps before it only add kept readings, and need no `step`.
    pub fn take_from_burst(&mut self, now: Time) -> Option<TraceContext> {
        let ((route, sender, message), mut next_step) = self.parts.scheduler.take_burst()?;
        let Up::Burst(burst) = &*message else {
            return None;
        };
        self.parts.run_rules(Engine::catch_up, now);
        loop {
            let (readings, trace) = burst.step(next_step)?;
            next_step += 1;
            if let Some(meter) = &mut self.meter {
                meter.note_message(readings, &[], self.parts.evaluation.engine());
            }
            input::take_readings(&mut self.parts, route, &sender, readings, now);
            // A metered node takes time for each step, so it may not run through several.
            if self.parts.evaluation.engine().awaits_step()
                || self.parts.upstream.has_outgoing()
                || self.meter.is_some()
            {
                if next_step < burst.steps.len() {
                    self.parts
                        .scheduler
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
        let (_, deliveries_before) = self.parts.outbox.untaken_counts();
        self.take_input(now);
        balance::advance(&mut self.parts, now);
        let reviewed = self.parts.scheduler.take_reviews();
        let is_reconciling = self.must_reconcile(now)
            || (!reviewed.is_empty()
                && !reconciliation::review(&mut self.parts, &self.recovery, &reviewed, now));
        if is_reconciling {
            reconciliation::reconcile(&mut self.parts, &mut self.arbiter, &mut self.recovery, now);
        }
        self.arbitrate(is_reconciling, now);
        let parts = &mut self.parts;
        parts.run_rules(Engine::step, now);
        // The log cannot be judged before a child's new session has said what is raised.
        let is_in_doubt = !parts.downstream.is_resyncing() && parts.outbox.take_doubt();
        if (is_in_doubt || is_reconciling) && parts.config.is_root() {
            let raised = || parts.placement.raised(&parts.downstream, &parts.evaluation);
            parts.outbox.repair_log(raised, &parts.placement, now);
        }
        parts
            .placement
            .restate(&parts.evaluation, &mut parts.upstream);
        let (upstream, engine) = (&mut parts.upstream, parts.evaluation.engine());
        upstream.open_root_session(engine, now);
        if let Some(meter) = &mut self.meter {
            let delivery_count = parts.outbox.untaken_counts().1 - deliveries_before;
            let sent_count = upstream.outgoing_count() + delivery_count;
            meter.end_step(sent_count, is_reconciling, engine);
        }
        if upstream.has_outgoing() {
            let work = self.meter.as_deref().map(Meter::work);
            upstream.flush(trace(work.unwrap_or_default()));
        }
        parts
            .downstream
            .secure_events(parts.scheduler.take_senders(), upstream);
        let has_failed = failures_before != self.failure_count();
        let parts = &mut self.parts;
        let has_news = parts.evaluation.take_news() | is_reconciling || has_failed;
        let has_reviewed = !reviewed.is_empty();
        if parts.scheduler.end_step(has_news, has_reviewed)
            || (has_reviewed && !self.reporter.update_parent_on(parts, reviewed.keys()))
        {
            self.reporter
                .update_parent(parts, self.arbiter.take_upwards(), now);
        }
        let journal = parts.outbox.journal_mut();
        parts.inventory.discovered_mut().save_changes(journal, now);
        parts.placement.transit_mut().save_clears(journal);
        if journal.is_on() {
            records::save_step(parts, has_news, reviewed.keys(), now);
        }
        parts.outbox.end_step();
    }

    fn take_input(&mut self, now: Time) {
        let (parts, arbiter) = (&mut self.parts, &mut self.arbiter);
        let mut inputs = parts.scheduler.begin_step(now);
        if let Some(meter) = &mut self.meter {
            meter.note_inputs(&inputs, parts.evaluation.engine(), now);
        }
        parts.run_rules(Engine::catch_up, now);
        for reading in parts.inventory.discovered_mut().release(now) {
            input::take_reading(parts, Cow::Owned(reading), now);
        }
        for input in inputs.drain(..) {
            match input {
                Input::Reading(reading) if !parts.inventory.hear(&reading, now) => {}
                Input::Reading(reading) => {
                    input::count_if_expired(parts, &reading, now);
                    input::take_reading(parts, Cow::Owned(reading), now);
                }
                Input::FromParent(request) => input::take_request(parts, arbiter, &request, now),
                Input::FromBelow((route, sender, message)) => match &*message {
                    Up::Step(step) => input::take_step(parts, route, &sender, step, now),
                    other if route == Route::Parent => {
                        input::take_message(parts, arbiter, &sender, other)
                    }
                    _ => {}
                },
            }
        }
        parts.inventory.discovered_mut().forget_silent(now);
        parts.scheduler.end_input(inputs);
    }

    /// It may change the parent, which is one of the reasons.
    fn must_reconcile(&mut self, now: Time) -> bool {
        let parts = &mut self.parts;
        let has_failover_news = parts.config.failover.is_some()
            && (self.recovery.choose_parent(parts, now) || !self.recovery.is_current(parts));
        parts.scheduler.take_reconciliation()
            || has_failover_news
            || parts.downstream.deadline().is_some_and(|due| due <= now)
            || parts.inventory.discovered().announces_by(now)
    }

    fn arbitrate(&mut self, has_reconciled: bool, now: Time) {
        let parts = Surroundings {
            config: &self.parts.config,
            inventory: &mut self.parts.inventory,
            upstream: &mut self.parts.upstream,
            downstream: &mut self.parts.downstream,
            evaluation: &mut self.parts.evaluation,
            is_settled: self.parts.placement.is_settled(),
            now,
        };
        if self.arbiter.advance(parts, has_reconciled)
            | self.parts.inventory.discovered_mut().take_news()
        {
            self.parts.scheduler.report();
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
        self.parts.scheduler.may_reconcile(now)
            || self
                .parts
                .downstream
                .deadline()
                .is_some_and(|due| due <= now)
            || self.parts.inventory.discovered().announces_by(now)
            || self.engine().next_retry().is_some_and(|due| due <= now)
    }

    /// Returns when to call `step` if no input comes first.
    pub fn poll_timeout(&self) -> Option<Time> {
        let claims = earliest(
            self.parts.inventory.discovered().deadline(),
            self.arbiter.deadline(),
        );
        let soonest = self.parts.scheduler.stepped_at() + Duration::from_micros(1);
        let own = earliest(
            self.parts.scheduler.deadline(),
            claims.map(|time| time.max(soonest)),
        );
        let links = earliest(self.parts.downstream.deadline(), self.recovery.deadline());
        let own = earliest(own, self.parts.balancer.deadline());
        earliest(self.engine().poll_timeout(), earliest(own, links))
    }

    /// Grows when events are dropped or superseded, which changes the report.
    fn failure_count(&self) -> u64 {
        u64::from(self.queues().parent.unretained_event_count > 0)
            + self.parts.upstream.lost_event_count()
            + self.parts.outbox.stamps().superseded_count()
    }

    // Events and deliveries.

    /// Returns the next entry of the event log, which has the events of the whole subtree.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.parts.outbox.poll_event()
    }

    /// Returns the next event that this node is to hand to its rule's sinks.
    pub fn poll_delivery(&mut self) -> Option<Event> {
        self.parts.outbox.poll_delivery()
    }

    /// Counts the events and the deliveries yet to be polled, with those that wait for the disk.
    pub fn untaken_counts(&self) -> (usize, usize) {
        self.parts.outbox.untaken_counts()
    }

    /// Returns the raise of each conclusion that is raised in the subtree, oldest first. Events
    /// that wait for the disk are not reflected.
    pub fn raised(&self) -> Vec<Event> {
        self.parts
            .outbox
            .logged_raises(self.parts.raised_conclusions())
    }

    /// Returns those of `raised` that this node delivers.
    pub fn raised_deliveries(&self) -> Vec<Event> {
        let is_direct = |conclusion: &Arc<Conclusion>| {
            let assignment = self.parts.placement.assigned().get(&conclusion.rule);
            assignment.is_none_or(|one| one.rule.delivery_config.delivery == Delivery::Direct)
        };
        let mut raised: Vec<_> = self.engine().raised().cloned().collect();
        raised.retain(is_direct);
        if self.parts.config.is_root() {
            let all = self.parts.raised_conclusions().into_iter();
            raised.extend(all.filter(|conclusion| !is_direct(conclusion)));
        }
        self.parts.outbox.delivered_raises(raised)
    }

    /// Returns `None` if this node has not heard of the rule, as on a root that has just started.
    pub fn sinks_of(&self, rule: &str) -> Option<KnownSinks<'_>> {
        self.parts.outbox.sinks().get(rule, self.awaits_rules())
    }

    /// Returns the sinks of all rules that have not departed.
    pub fn present_sinks(&self) -> impl Iterator<Item = &leafward_endpoint::Sink> {
        self.parts.outbox.sinks().present(self.awaits_rules())
    }

    fn awaits_rules(&self) -> bool {
        self.parts.config.is_root() && self.rule_book().is_none()
    }

    /// Changes whenever an answer of `sinks_of` may have.
    pub fn sinks_version(&self) -> u64 {
        self.parts.outbox.sinks().version()
    }

    // Saving.

    /// Makes output wait for commits. The first commit has the node's whole state.
    pub fn start_saving(&mut self) {
        self.stop_saving();
        records::save_all(&mut self.parts);
    }

    /// Call it when a commit has failed. Held output is released, and the node runs from memory.
    pub fn stop_saving(&mut self) {
        self.parts.outbox.journal_mut().stop();
        records::track_changes(&mut self.parts);
        records::advance_gates(&mut self.parts, Progress::Safe);
    }

    pub fn is_saving(&self) -> bool {
        self.parts.outbox.journal().is_on()
    }

    /// Returns when to call `begin_commit`, which is `Time::MIN` if output waits for it. Returns
    /// `None` while nothing has changed, a commit is under way, or input awaits its step.
    pub fn commit_due(&self) -> Option<Time> {
        let due = self.parts.outbox.journal().due();
        due.filter(|_| !self.parts.scheduler.awaits_step())
    }

    /// Returns all changes, whether due or not. Returns `None` whenever `commit_due` does.
    pub fn begin_commit(&mut self) -> Option<Commit> {
        self.commit_due()?;
        let (journal, stepped_at) = (
            self.parts.outbox.journal_mut(),
            self.parts.scheduler.stepped_at(),
        );
        self.parts
            .inventory
            .discovered_mut()
            .save_changes(journal, stepped_at);
        self.parts.evaluation.save_readings(journal);
        let commit = self
            .parts
            .outbox
            .begin_commit(self.parts.scheduler.stepped_at());
        records::advance_gates(&mut self.parts, Progress::Proposed);
        Some(commit)
    }

    /// Says that the last commit is on disk. There may then be frames and events to poll.
    pub fn handle_committed(&mut self) {
        if self.parts.outbox.journal_mut().confirm() {
            records::advance_gates(&mut self.parts, Progress::Confirmed);
        }
    }

    pub fn ticket(&self) -> Ticket {
        self.parts.outbox.journal().ticket()
    }

    /// Whether the events made before the ticket was taken are on disk, or saving has stopped.
    pub fn has_saved(&self, ticket: Ticket) -> bool {
        self.parts.outbox.journal().has_saved(ticket)
    }

    /// Whether no output has to wait for a commit.
    fn is_safe(&self) -> bool {
        !self.is_saving() || (self.has_saved(self.ticket()) && !self.parts.scheduler.awaits_step())
    }

    // Inspection.

    /// Whether the rules have evaluated all input, and the nodes above have acknowledged everything
    /// that is queued for them.
    pub fn is_drained(&self) -> bool {
        !self.engine().is_behind() && !self.parts.upstream.any_link(|link| !link.is_drained())
    }

    /// Whether all input should pause until the disk has caught up.
    pub fn awaits_disk(&self) -> bool {
        self.parts.outbox.is_congested()
    }

    /// Whether the disk, or one of this node's links upwards, is far behind. A link that is down
    /// never causes this.
    pub fn is_congested(&self) -> bool {
        self.awaits_disk() || self.parts.upstream.any_link(Uplink::is_congested)
    }

    /// Whether streams of readings should pause, because this node or one above it is congested, or
    /// has a rule that is far behind its input.
    pub fn holds_back_streams(&self) -> bool {
        self.awaits_disk()
            || self.engine().is_far_behind()
            || self.parts.upstream.any_link(Uplink::holds_back_streams)
    }

    pub fn queues(&self) -> Queues {
        self.parts.upstream.queues()
    }

    /// Returns the sensor's newest reading, even if it has expired.
    pub fn latest_reading(&self, sensor: &Arc<str>) -> Option<Reading> {
        self.parts.evaluation.latest_reading(sensor)
    }

    /// Returns the rules that are evaluated on this node, in order of name.
    pub fn running_rules(&self) -> impl Iterator<Item = &Arc<str>> {
        self.engine().assignments().map(|running| running.name())
    }

    pub fn report(&self) -> Report {
        let mut nodes = self.reporter.node_reports(&self.parts);
        let is_settled = self.parts.placement.is_settled()
            && !self.parts.scheduler.must_reconcile()
            && !self.parts.downstream.is_resyncing();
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
        self.parts.scheduler.report_version()
    }

    /// Returns the troubles of this node's rules and windows. Its report has them too.
    pub fn evaluation_troubles(&self) -> Vec<Trouble> {
        self.parts
            .evaluation
            .troubles(self.parts.placement.notices())
    }

    /// Returns the triples that strategies see, and those of the rules' states, the raised
    /// conclusions and the current readings. Confined readings are left out.
    pub fn knowledge(&self) -> Knowledge {
        let (config, placement, evaluation) = (
            &self.parts.config,
            &self.parts.placement,
            &self.parts.evaluation,
        );
        let known = self.parts.neighbourhood();
        let mut stated = known.triples_beside_context(placement.inferred());
        for rule in placement.assigned().iter() {
            let state =
                introspection::rule_state(rule, placement, evaluation, &self.parts.downstream);
            stated.extend(state);
        }
        let now = self.parts.scheduler.stepped_at();
        Knowledge {
            node: config.name.clone(),
            context: config.context.clone(),
            stated,
            raised: self.raised(),
            readings: introspection::current_readings(
                config,
                &self.parts.inventory,
                evaluation,
                now,
            ),
        }
    }

    /// Returns each rule that the subtree holds, with its modules and its state here.
    pub fn rule_listing(&self) -> RuleListing {
        RuleListing::of(
            &self.parts.placement,
            &self.parts.evaluation,
            &self.parts.downstream,
        )
    }

    pub fn inspect(&self) -> Inspection<'_> {
        Inspection(&self.parts)
    }

    pub(crate) fn rule_book(&self) -> Option<&RuleBook> {
        self.parts.placement.rule_book()
    }

    pub fn engine(&self) -> &Engine {
        self.parts.evaluation.engine()
    }
}
