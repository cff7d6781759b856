//! The node with its clock: the time of each step, and when the next step is due.

use std::time::Duration;

use leafward_engine::{INLINE_ROWS, Job, Time};
use leafward_protocol::{Analysis, Busy, DownFrame, Node, Route, TraceContext, UpFrame, Work};
use tokio::time::Instant;

use super::advance_alarm;
use crate::clock::{Clock, Now, stamp_ns, steady_ns};
use crate::link::route;
use crate::telemetry::Trigger;

/// How long the steps of a burst may share one time.
const SHARED_TIME_MAX_NS: i64 = 100_000;

/// The start of a step, on both clocks.
#[derive(Clone, Copy)]
pub struct StepStart {
    /// The time that the node is told.
    pub now: Time,
    /// Where the step's span begins, on the steady clock. On a slow node, it begins no earlier.
    pub started_ns: i64,
}

/// Owns the node, and keeps its time.
///
/// Outside the driver, it gives out only the node's frames and a shared reference to the node.
/// Every other change goes through an [`Update`](super::Update), which calls [`step`](Self::step).
pub struct Stepper {
    node: Option<Node>,
    /// An experiment's nodes have none, because a trace cannot follow a reading through a job.
    has_workers: bool,
    clock: Clock,
    stepped_at: Time,
    /// The start of the latest step of a burst, while the next step may share its time.
    burst: Option<StepStart>,
    /// When the last step ended, if its trace has already read the clock for that.
    ended_ns: Option<i64>,
    /// When the node wants its next step.
    timeout: Option<Time>,
    /// The same time on the monotonic clock.
    due: Option<Instant>,
    /// When the timer task will next wake by itself.
    alarm: Option<Instant>,
    /// The smoothed time that it takes to pack a message for a node above.
    packing_ns: i64,
}

impl Stepper {
    pub(super) fn new(has_workers: bool) -> Self {
        Stepper {
            node: None,
            has_workers,
            clock: Clock::new(),
            stepped_at: Time::MIN,
            burst: None,
            ended_ns: None,
            timeout: None,
            due: None,
            alarm: None,
            packing_ns: 0,
        }
    }

    pub fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    pub(super) fn node_mut(&mut self) -> Option<&mut Node> {
        self.node.as_mut()
    }

    pub(super) fn install(&mut self, mut node: Node) {
        if self.has_workers {
            node.use_workers(INLINE_ROWS);
            // The console plots them.
            node.remember_readings();
        }
        self.node = Some(node);
    }

    /// Takes a rule's work for a worker. That needs no step.
    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.node.as_mut()?.poll_job()
    }

    /// Takes the root's analysis of its rules for a worker. That needs no step.
    pub(super) fn poll_analysis(&mut self) -> Option<Analysis> {
        self.node.as_mut()?.poll_analysis()
    }

    /// Returns the trigger for a step that ends work which has been waiting since `time`.
    pub(super) fn waited_since(&self, time: Time) -> Trigger<'static> {
        let due_ns = self.clock.past_ns(time);
        Trigger::Timer { due_ns }
    }

    /// Takes the node's next frame for its parent or the root. That needs no step.
    pub fn poll_upwards(&mut self, route: Route) -> Option<UpFrame> {
        route::poll_upwards(self.node.as_mut()?, route)
    }

    /// Takes the node's next frame for a child or a descendant. That needs no step.
    pub fn poll_downwards(&mut self, route: Route, name: &str) -> Option<DownFrame> {
        route::poll_downwards(self.node.as_mut()?, route, name)
    }

    /// Returns what is added to the wall clock, and to every time that leaves the agent.
    pub fn skew_ns(&self) -> i64 {
        self.clock.skew_ns()
    }

    pub fn set_skew(&mut self, skew_ns: i64) {
        self.clock.set_skew(skew_ns, self.node.is_some());
    }

    /// Reads the clock. After a jump of the wall clock, the node's timers keep the time they had
    /// left.
    pub(super) fn now(&mut self) -> Now {
        let now = self.clock.now();
        if let (Some(from), Some(node)) = (now.jumped_from, &mut self.node) {
            let seconds = (now.time.as_micros() - from.as_micros()) / 1_000_000;
            tracing::warn!("the clock has jumped by {seconds} s; timers keep their time");
            node.handle_clock_jump(from, now.time);
            self.stepped_at = self.stepped_at.after_jump(from, now.time);
            self.timeout = node.poll_timeout();
        }
        now
    }

    /// Starts a step at `now`, which the clock has just returned.
    pub(super) fn start_at(&self, now: Time) -> StepStart {
        let started_ns = self.clock.read_ns();
        StepStart { now, started_ns }
    }

    /// If the node's timeout has passed, returns the time and the trigger for a step that handles
    /// it.
    pub(super) fn overdue(&self, now: Time) -> Option<(Time, Trigger<'static>)> {
        let timeout = self.timeout.filter(|timeout| *timeout < now)?;
        // A timer that a jump of the clock has ended early has not been waiting.
        let earliest_ns = self.due.map_or(i64::MIN, stamp_ns);
        let due_ns = self.clock.past_ns(timeout).max(earliest_ns);
        Some((timeout.max(self.stepped_at), Trigger::Timer { due_ns }))
    }

    /// Steps the node. Returns the result of `trace`, which is called only if the node sends a
    /// message.
    pub(super) fn step(
        &mut self,
        now: Time,
        mut trace: impl FnMut(Work) -> TraceContext,
    ) -> Option<TraceContext> {
        let (node, mut sent) = (self.node.as_mut()?, None);
        node.step_metered(now, |work| Some(*sent.insert(trace(work))));
        (self.stepped_at, self.timeout) = (now, node.poll_timeout());
        self.ended_ns = sent.map(|trace| trace.until_ns);
        sent
    }

    pub fn measures_load(&self) -> bool {
        self.node()
            .is_some_and(|node| node.config().max_load_percent.is_some())
    }

    /// Says that a batch for a node above has been packed since `started_ns`.
    pub fn note_packing(&mut self, started_ns: i64, frame_count: usize) {
        if self.measures_load() && frame_count > 0 {
            let each_ns = (steady_ns() - started_ns) / frame_count as i64;
            self.packing_ns += (each_ns - self.packing_ns) / 8;
        }
    }

    /// Returns the cost of a step that has run since `started_ns`. Nearly all of a step that is
    /// long enough to overload a node goes into its rules.
    pub(super) fn busy_since(&self, started_ns: i64) -> Busy {
        let length = |ns: i64| Duration::from_nanos(ns.try_into().unwrap_or(0));
        let total = length(steady_ns() - started_ns);
        Busy {
            total,
            rules: total,
            message: length(self.packing_ns),
        }
    }

    pub(super) fn begin_burst(&mut self, start: StepStart) -> StepStart {
        *self.burst.insert(start)
    }

    /// Starts a step at the same time as the previous one, if that is recent and no timer is due.
    pub(super) fn continue_burst(&mut self) -> Option<StepStart> {
        let is_before_timeout = |first: &StepStart| self.timeout.is_none_or(|due| due >= first.now);
        let first = self.burst.filter(is_before_timeout)?;
        let started_ns = self.ended_ns.take().unwrap_or_else(steady_ns);
        let is_recent = started_ns - first.started_ns < SHARED_TIME_MAX_NS;
        is_recent.then_some(StepStart {
            started_ns,
            ..first
        })
    }

    pub(super) fn end_burst(&mut self) {
        self.burst = None;
    }

    /// Converts the node's timeout to the monotonic clock. Returns whether the timer task would
    /// sleep past it.
    pub(super) fn reschedule(&mut self) -> bool {
        self.due = self.timeout.map(|time| self.clock.instant_of(time));
        advance_alarm(&mut self.alarm, self.due)
    }

    pub(super) fn is_timer_due(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now())
    }

    /// Returns the time until which the timer task is to sleep.
    pub(super) fn arm_timer(&mut self) -> Option<Instant> {
        self.alarm = self.due;
        self.alarm
    }

    /// Returns when the node wants its changes written to disk.
    pub(super) fn commit_due(&self) -> Option<Instant> {
        Some(self.clock.instant_of(self.node()?.commit_due()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples;

    #[test]
    fn a_for_keeps_the_time_that_it_has_left_when_the_clock_jumps_by_days() {
        let (driver, hour) = (samples::driver(), Duration::from_secs(3600));
        let day_ns = 24 * hour.as_nanos() as i64;
        driver.lock().stepper.set_skew(-3 * day_ns);
        samples::configure(&driver, vec![samples::rule("slow", hour)]);
        samples::heat(&driver, 35.0);
        let state = &mut *driver.lock();
        let first_due = state.stepper.due.unwrap();
        for days in [0, -5, 2] {
            state.stepper.set_skew(days * day_ns);
            state.update().request_step();
            let due = state.stepper.due.unwrap();
            let moved = due.max(first_due) - due.min(first_due);
            assert!(moved < hour / 60, "{days} days moved it by {moved:?}");
            assert_eq!(state.node().unwrap().raised(), []);
            let wall_ns = crate::clock::wall_ns() + days * day_ns;
            assert!((state.now().as_micros() - wall_ns / 1000).abs() < 60_000_000);
        }
    }

    #[test]
    fn steps_share_a_time_only_briefly_and_never_past_a_timeout() {
        let (now, time) = (Time::from_seconds(10), Time::from_seconds);
        let shared_time = |timeout, ended_ns| {
            let mut stepper = Stepper::new(true);
            stepper.begin_burst(StepStart { now, started_ns: 0 });
            (stepper.timeout, stepper.ended_ns) = (timeout, Some(ended_ns));
            stepper.continue_burst().map(|start| start.now)
        };
        assert_eq!(
            shared_time(Some(time(11)), SHARED_TIME_MAX_NS - 1),
            Some(now)
        );
        assert_eq!(shared_time(None, SHARED_TIME_MAX_NS), None);
        assert_eq!(shared_time(Some(time(9)), 1), None);
    }

    #[test]
    fn the_timer_task_is_woken_only_for_an_earlier_timeout() {
        let mut stepper = Stepper::new(true);
        let now = stepper.now().time;
        let wakes = [60, 90, 30].map(|seconds| {
            stepper.timeout = Some(now + Duration::from_secs(seconds));
            stepper.reschedule()
        });
        assert_eq!(wakes, [true, false, true]);
    }
}
