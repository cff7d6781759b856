//! The guard through which the node is changed.

use std::ops::{Deref, DerefMut};

use leafward_engine::Time;
use leafward_protocol::{Node, QUEUE_MAX_EVENTS, QUEUE_MAX_READINGS};

use super::State;
use super::stepper::StepStart;
use crate::clock::steady_ns;
use crate::link::Links;
use crate::memory::{MemoryBudget, Share};
use crate::slow::SlowNode;
use crate::sources::Sources;
use crate::telemetry::{Origin, TakenReadings, Trigger};

/// After a long pause, overdue timers beyond this number share one step.
const TIMER_STEPS_MAX: usize = 64;

/// Mutable access to the node. It dereferences to the [`State`].
///
/// When the guard is dropped, it steps the node if an input still awaits its step. Then it brings
/// the parts up to date and wakes their tasks, once for all the steps that it made. A guard that
/// never touched the node does nothing.
///
/// A simple change is therefore one expression: `state.update().node_mut()?.handle_rules(rules)`.
///
/// An input whose delay is traced takes three calls, which may be repeated under one guard:
/// 1. [`begin_step`](Self::begin_step), or [`begin_burst_step`](Self::begin_burst_step) for one of
///    many inputs that arrived together;
/// 2. [`node_mut`](Self::node_mut), to hand the node the input;
/// 3. [`step`](Self::step), with the [`Trigger`] that describes the input.
pub struct Update<'a> {
    state: &'a mut State,
    pending: Pending,
    /// When the guard's first step began.
    started_ns: Option<i64>,
}

/// What is left to do when the guard is dropped.
#[derive(PartialEq)]
enum Pending {
    Nothing,
    /// The node has stepped, and the parts have not caught up.
    Propagation,
    /// The node may have had an input since its last step.
    Step,
}

impl<'a> Update<'a> {
    pub(super) fn new(state: &'a mut State) -> Self {
        let pending = Pending::Nothing;
        Update {
            state,
            pending,
            started_ns: None,
        }
    }

    /// Makes sure that the node steps before the guard is gone.
    pub(super) fn request_step(&mut self) {
        self.pending = Pending::Step;
    }

    pub(super) fn install(&mut self, mut node: Node, memory: &MemoryBudget) {
        node.set_queue_limits(
            memory.scaled(QUEUE_MAX_EVENTS),
            memory.scaled(QUEUE_MAX_READINGS),
        );
        node.limit_rule_memory(memory.pool(Share::Rules).limit_bytes());
        if self.state.slow.is_some() {
            node.meter_work();
        }
        self.request_step();
        self.state.stepper.install(node);
    }

    /// Returns `None` until the agent is configured.
    pub fn node_mut(&mut self) -> Option<&mut Node> {
        self.request_step();
        self.state.stepper.node_mut()
    }

    /// Runs a change of the links that the node must hear of.
    pub fn with_links<T>(&mut self, change: impl FnOnce(&mut Links, Option<&mut Node>) -> T) -> T {
        self.request_step();
        change(&mut self.state.links, self.state.stepper.node_mut())
    }

    /// Brings the node's discovered sensors in line with the configuration that it has been given.
    pub(super) fn reconcile_sources(&mut self) {
        self.request_step();
        let now = self.state.now();
        if let Some(node) = self.state.stepper.node_mut() {
            self.state.sources.reconcile(node, now);
        }
    }

    /// Makes a step of the readings that `take` hands to the node, unless there are none.
    pub fn take_from_sources(
        &mut self,
        origin: Origin,
        take: impl FnOnce(&mut Sources, &mut Node, Time) -> TakenReadings,
    ) {
        let start = self.begin_step();
        let Some(node) = self.state.stepper.node_mut() else {
            return;
        };
        let taken = take(&mut self.state.sources, node, start.now);
        if taken.count > 0 {
            self.step(start, Trigger::Readings(origin, &taken));
        }
    }

    /// Reads the clock for the next step. Each overdue timer first gets a step of its own, so that
    /// no event is attributed to an input that did not cause it.
    pub fn begin_step(&mut self) -> StepStart {
        let now = self.state.now();
        let mut start = self.stepper.start_at(now);
        let mut count = 0;
        while count < TIMER_STEPS_MAX
            && let Some((mut time, trigger)) = self.stepper.overdue(now)
        {
            count += 1;
            if count == TIMER_STEPS_MAX {
                time = Time::from_micros(now.as_micros() - 1);
            }
            self.step(StepStart { now: time, ..start }, trigger);
            start.started_ns = steady_ns();
        }
        if count > 0 {
            // A timer may have closed the link whose frame the caller is about to hand over.
            self.state.propagate();
            self.pending = Pending::Nothing;
        }
        start
    }

    /// Like [`begin_step`](Self::begin_step), for a slow node's input that has waited since
    /// `arrived_ns`.
    pub fn begin_step_of(&mut self, arrived_ns: i64) -> StepStart {
        StepStart {
            started_ns: arrived_ns,
            ..self.begin_step()
        }
    }

    /// Like [`begin_step`](Self::begin_step), but steps that make no event share a time. If each
    /// took a microsecond of its own, a fast burst would push the node's clock ahead of the wall
    /// clock.
    pub fn begin_burst_step(&mut self) -> StepStart {
        self.stepper.continue_burst().unwrap_or_else(|| {
            let start = self.begin_step();
            self.stepper.begin_burst(start)
        })
    }

    /// Steps the node, records the step's trace, and dispatches the events that need not wait.
    pub fn step(&mut self, start: StepStart, trigger: Trigger<'_>) {
        self.pending = Pending::Propagation;
        // A slow node's step starts when its input arrives, and its work is only modelled.
        if self.state.slow.is_none() {
            self.started_ns.get_or_insert(start.started_ns);
        }
        let state = &mut *self.state;
        if let Trigger::Readings(_, taken) = trigger {
            state.telemetry.metrics.reading_count += u64::from(taken.count);
        }
        let (tracer, slow) = (&mut state.telemetry.tracer, &mut state.slow);
        let trace_of = |tracer: &mut _, slow: &mut Option<Box<SlowNode>>, work| match slow {
            None => trigger.trace_step(tracer, start.started_ns),
            Some(slow) => trigger.trace_during(tracer, slow.book(trigger, start.started_ns, work)),
        };
        let may_plan = state
            .stepper
            .node()
            .is_some_and(|node| node.may_plan(start.now));
        // Planning is no steady load, and moving a group would not spare the node any of it.
        let timed_from_ns = (!may_plan && state.stepper.measures_load()).then(steady_ns);
        let mut step = || {
            state
                .stepper
                .step(start.now, |work| trace_of(tracer, slow, work))
        };
        let sent = if may_plan {
            state.signals.long_work.run(step)
        } else {
            step()
        };
        let measured = timed_from_ns.map(|from_ns| state.stepper.busy_since(from_ns));
        let Some(node) = state.stepper.node_mut() else {
            return;
        };
        let (work, is_behind) = (node.take_work(), node.engine().is_behind());
        if let Some(busy) = slow.as_ref().map(|slow| slow.busy(work)).or(measured) {
            node.handle_busy(busy);
        }
        state.sinks.follow(node);
        if state.held.record_step(node.untaken_counts(), || {
            sent.unwrap_or_else(|| trace_of(tracer, slow, work))
        }) {
            // An event's id includes its time, so the next step needs another time.
            state.stepper.end_burst();
            state.dispatch_events();
        } else if sent.is_none() {
            match slow {
                None => trigger.trace_quiet_step(tracer, start.started_ns),
                Some(slow) => {
                    let step_ns = slow.book(trigger, start.started_ns, work);
                    trigger.trace_quiet_during(tracer, step_ns);
                }
            }
        }
        if let (Some(observer), None) = (&state.step_observer, &state.slow) {
            // The links count the messages, because one step may take several of a burst.
            let is_own = matches!(trigger, Trigger::Readings(..) | Trigger::Timer { .. });
            observer.note_steps(is_own.into(), start.started_ns..steady_ns());
        }
        if is_behind {
            // The step may yet make events.
            state.stepper.end_burst();
        }
    }
}

impl Drop for Update<'_> {
    fn drop(&mut self) {
        // After a panic in a step the node cannot be trusted, and a second panic would abort.
        if self.pending == Pending::Nothing || std::thread::panicking() {
            return;
        }
        if self.pending == Pending::Step && self.node().is_some() {
            let now = self.state.now();
            let overdue = self.stepper.overdue(now);
            let trigger = overdue.map_or(Trigger::Change, |(_, trigger)| trigger);
            self.step(self.stepper.start_at(now), trigger);
        }
        self.state.propagate();
        if let Some(started_ns) = self.started_ns {
            self.state.telemetry.metrics.busy_ns += (steady_ns() - started_ns).max(0);
        }
    }
}

impl Deref for Update<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state
    }
}

impl DerefMut for Update<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.state
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use leafward_trace::names::{attribute, span};

    use crate::samples;
    use crate::telemetry::SpanQueue;

    #[test]
    fn a_change_is_stepped_and_announced_when_the_guard_is_dropped() {
        let driver = samples::driver();
        samples::configure(&driver, Vec::new());
        let (status, state) = (driver.watch_status(), &mut *driver.lock());
        drop(state.update());
        let mut update = state.update();
        let rules = vec![samples::rule("hot", Duration::ZERO)];
        update.node_mut().unwrap().handle_rules(rules).unwrap();
        assert!(!status.has_changed().unwrap());
        drop(update);
        assert!(status.has_changed().unwrap());
        assert_eq!(state.node().unwrap().running_rules().count(), 1);
    }

    /// No timer task runs, so the timer is overdue when the second reading arrives.
    #[test]
    fn an_overdue_timer_is_not_attributed_to_the_reading_that_finds_it() {
        let driver = samples::driver();
        let mut quick = samples::rule("quick", Duration::ZERO);
        quick.source.text = quick.source.text.replace("30", "40");
        let slow = samples::rule("slow", Duration::from_millis(1));
        samples::configure(&driver, vec![slow, quick]);
        driver.lock().telemetry.tracer.recording = Some(SpanQueue::new(100, 100));
        for value in [35.0, 45.0] {
            std::thread::sleep(Duration::from_millis(20));
            samples::heat(&driver, value);
        }
        let recording = driver.lock().telemetry.tracer.recording.take();
        let spans = recording.unwrap().take_batch();
        let origin_of = |rule| {
            let event = spans
                .iter()
                .find(|span| span.text(attribute::RULE) == Some(rule))
                .unwrap();
            spans
                .iter()
                .find(|first| first.trace_id == event.trace_id)
                .unwrap()
        };
        assert_eq!(
            [&origin_of("slow").name, &origin_of("quick").name],
            [span::TIMER, span::READING]
        );
        assert!(origin_of("slow").duration_ns() >= 18_000_000);
    }
}
