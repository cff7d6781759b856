//! Makes an experiment's node slow. An agent has none of this until an
//! [extension](crate::extension) asks for it.
//!
//! The node's input waits in one queue, in order of arrival but with the parent's first, until the [`Processor`] is free. The
//! step then runs at full speed, and its output is held back until the time that the processor has
//! booked for it. Bookings follow from the planned times, so a late wake-up delays no later step.
//!
//! A timer's step takes the next free core without queueing, because any step would fire the timer.
//! Acknowledgements, greetings and changes of the configuration do not queue either.

mod frames;
mod input;
mod readings;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_protocol::{Busy, Work};
use tokio::sync::Notify;

use crate::clock::steady_ns;
use crate::driver::{NodeDriver, State};
use crate::extension::{Processor, StepObserver};
use crate::telemetry::Trigger;

pub use frames::{Output, Release};
pub use input::{Arrival, Input};
pub use readings::answer_in_turn;

/// With this many steps waiting, the node reads no more readings and no more frames from below.
const QUEUE_MAX_STEPS: usize = 65_536;

pub struct SlowNode {
    processor: Arc<dyn Processor>,
    observer: Arc<dyn StepObserver>,
    queue: VecDeque<Input>,
    /// The steps in `queue`. A burst counts as its steps.
    waiting_count: usize,
    /// When the output of each step under way may leave, in order.
    releases_ns: VecDeque<i64>,
    /// No step is booked before the node became slow.
    since_ns: i64,
    /// Wakes [`serve`].
    has_changed: Arc<Notify>,
}

impl SlowNode {
    pub fn new(processor: Arc<dyn Processor>, observer: Arc<dyn StepObserver>) -> Self {
        SlowNode {
            processor,
            observer,
            queue: VecDeque::new(),
            waiting_count: 0,
            releases_ns: VecDeque::new(),
            since_ns: steady_ns(),
            has_changed: Arc::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.waiting_count >= QUEUE_MAX_STEPS
    }

    /// Whether no input waits, and no step is under way.
    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.releases_ns.is_empty()
    }

    pub fn wake(&self) {
        self.has_changed.notify_one();
    }

    pub fn push(&mut self, input: Input) {
        self.waiting_count += input.step_count();
        // Otherwise an overloaded node would not hear that its parent takes rules off it.
        let goes_first = |one: &&Input| matches!(one, Input::FromAbove(..) | Input::Burst(..));
        let position = match input {
            Input::FromAbove(..) => self.queue.iter().take_while(goes_first).count(),
            _ => self.queue.len(),
        };
        self.queue.insert(position, input);
        let begins_now = self.processor.free_ns() <= steady_ns();
        self.observer
            .note_queue(self.waiting_count.saturating_sub(begins_now.into()));
        self.wake();
    }

    /// Drops the frames that wait from a connection. Call it when a greeting starts a new session
    /// there: the sender repeats what still matters, as it does after a broken connection.
    pub fn drop_frames_of(&mut self, connection_id: u64) {
        self.queue.retain(|input| !input.is_frame_of(connection_id));
        self.waiting_count = self.queue.iter().map(Input::step_count).sum();
    }

    /// Returns the time that a step takes, whose input has been there since `arrived_ns`.
    pub fn book(&mut self, trigger: Trigger<'_>, arrived_ns: i64, work: Work) -> Range<i64> {
        if work == Work::default() {
            return arrived_ns..arrived_ns;
        }
        let ready_ns = match trigger {
            Trigger::Timer { due_ns } => due_ns.max(self.since_ns),
            _ => arrived_ns,
        };
        let start_ns = ready_ns.max(self.processor.free_ns());
        let end_ns = self.processor.book(start_ns, work);
        self.releases_ns.push_back(end_ns);
        self.wake();
        start_ns..end_ns
    }

    pub fn busy(&self, work: Work) -> Busy {
        self.processor.busy(work)
    }

    /// Returns what decides, at this moment, which output may leave.
    pub fn release(&self) -> Release {
        let last_ns = self.releases_ns.back().copied().unwrap_or(i64::MIN);
        Release::new(steady_ns(), last_ns)
    }

    /// Returns whether any step has ended since the last call.
    fn end_steps(&mut self, now_ns: i64) -> bool {
        let count = self.releases_ns.partition_point(|at_ns| *at_ns <= now_ns);
        self.releases_ns.drain(..count);
        count > 0
    }

    fn pop(&mut self, now_ns: i64) -> Option<Input> {
        let is_free = self.processor.free_ns() <= now_ns;
        let input = self.queue.pop_front_if(|_| is_free)?;
        self.waiting_count -= input.step_count();
        Some(input)
    }

    fn push_front(&mut self, input: Input) {
        self.waiting_count += input.step_count();
        self.queue.push_front(input);
    }

    /// Returns when a step ends next, or can begin.
    fn due_ns(&self) -> Option<i64> {
        let begins_ns = self.queue.front().map(|_| self.processor.free_ns());
        let ends_ns = self.releases_ns.front().copied();
        begins_ns.into_iter().chain(ends_ns).min()
    }
}

/// Begins and ends the steps of a slow node, until the agent stops.
pub async fn serve(driver: Arc<NodeDriver>) {
    loop {
        let Some((due_ns, has_changed)) = advance(&mut driver.lock()) else {
            return;
        };
        let wait_ns = due_ns.map(|due_ns| due_ns.saturating_sub(steady_ns()));
        match wait_ns.map(u64::try_from) {
            None => has_changed.notified().await,
            Some(Ok(wait_ns)) => {
                let wait = Duration::from_nanos(wait_ns);
                drop(tokio::time::timeout(wait, has_changed.notified()).await);
            }
            Some(Err(_)) => tokio::task::coop::consume_budget().await,
        }
    }
}

/// Releases the output that is due, and makes at most one step. Returns what to wait for.
fn advance(state: &mut State) -> Option<(Option<i64>, Arc<Notify>)> {
    if state.is_stopping() {
        // This ends the requests that wait for their turn.
        state.slow.as_mut()?.queue.clear();
        return None;
    }
    let now_ns = steady_ns();
    if state.slow.as_mut()?.end_steps(now_ns) {
        state.release_output();
    }
    if let Some(input) = state.slow.as_mut()?.pop(now_ns) {
        let rest = input.step(&mut state.update());
        match rest {
            Some(rest) => state.slow.as_mut()?.push_front(rest),
            // An input that needed no step has still made room in the queue.
            None => state.release_output(),
        }
    }
    let slow = state.slow.as_ref()?;
    Some((slow.due_ns(), slow.has_changed.clone()))
}
