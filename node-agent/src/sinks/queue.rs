//! The events that wait for one sink, and that sink's health.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_engine::EventKind;
use leafward_protocol::{Subject, Trouble};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::set_aside::{Holding, SetAside};
use crate::store::{Entry, RestoredEvents, SavedQueue, SetAsideRaise, SinkHeader};
use crate::telemetry::OutboundEvent;

/// Beyond this, the oldest tenth is dropped. A `raised` event is dropped together with its `cleared`
/// event, so that the sink still learns which conclusions are raised.
pub const QUEUE_MAX_EVENTS: usize = 100_000;
/// How long a failing sink is retried after it, or its rule, has left this node.
const GRACE_PERIOD: Duration = Duration::from_secs(24 * 3600);
/// A lasting failure is logged at most this often, because a sink's answer may differ each time.
const LOG_PAUSE: Duration = Duration::from_secs(10);

/// Whether a queue can expect more events. Only a queue that is not `Current` is ever closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SinkStatus {
    Current,
    /// The sink's rule was deleted, or has moved to another node. Its last events may still come.
    Departed,
    /// An edit has removed the sink from its rule.
    Removed,
}

/// The queue between the driver and one sink's worker.
///
/// The driver calls [`push`](Self::push) and [`set`](Self::set). The worker reads a batch with
/// [`front`](Self::front), and reports the outcome with [`confirm`](Self::confirm),
/// [`fail`](Self::fail) or [`set_aside`](Self::set_aside). The queue has a lock of its own, which may
/// be taken under the driver's.
pub struct SinkQueue {
    pub rule: Arc<str>,
    state: Mutex<QueueState>,
    /// Signals that an event can be sent, or that the status has changed.
    pub has_work: Arc<Notify>,
    /// Makes the worker abandon its attempt or its pause, and start again.
    pub interrupt: Notify,
    troubles_changed: Arc<Notify>,
}

struct QueueState {
    sink: Sink,
    status: SinkStatus,
    status_since: Instant,
    is_closed: bool,
    events: SavedQueue,
    /// How many events at the front were sent but not confirmed. They are never dropped, because the
    /// sink may have them.
    sent_count: usize,
    dropped_count: u64,
    is_failing: bool,
    last_cause: Option<String>,
    /// The cause that was last logged since the last success, and when.
    logged: Option<(String, Instant)>,
    /// The end of the pause that the sink has asked for.
    paused_until: Instant,
    /// Whether events were dropped for lack of memory, and not because the queue was full.
    has_shed: bool,
    set_aside: SetAside,
    /// Counts the events that the sink refused, and the clears of the raises among them.
    set_aside_count: u64,
    last_refusal: String,
}

/// What a queue adds to the metrics.
#[derive(Clone, Copy, Default)]
pub struct SetAsideCounts {
    pub event_count: u64,
    /// The raises that are set aside and have not been cleared.
    pub raise_count: usize,
}

/// The events at the front of the queue. They stay queued until they are confirmed.
pub struct Batch {
    pub sink: Sink,
    pub events: Vec<OutboundEvent>,
}

impl SinkQueue {
    pub fn new(header: SinkHeader, queue: SavedQueue, troubles_changed: Arc<Notify>) -> Self {
        queue.set_header(Some(header.clone()));
        let has_work = queue.has_work.clone();
        let state = QueueState {
            sink: header.sink,
            status: if header.is_removed {
                SinkStatus::Removed
            } else {
                SinkStatus::Current
            },
            status_since: Instant::now(),
            is_closed: false,
            set_aside: SetAside::new(queue.pool().charge()),
            events: queue,
            sent_count: 0,
            dropped_count: header.dropped_count,
            is_failing: false,
            last_cause: None,
            logged: None,
            paused_until: Instant::now(),
            has_shed: false,
            set_aside_count: header.set_aside_count,
            last_refusal: header.last_refusal,
        };
        SinkQueue {
            rule: header.rule,
            state: Mutex::new(state),
            has_work,
            interrupt: Notify::new(),
            troubles_changed,
        }
    }

    pub fn restore(&self, events: RestoredEvents, set_aside: Vec<(u64, SetAsideRaise)>) {
        let state = &mut *self.lock();
        state.events.restore(events);
        for (serial, raise) in set_aside {
            state.set_aside.insert(serial, raise, &state.events);
        }
    }

    pub fn journal_all(&self) {
        let state = self.lock();
        self.save_header(&state);
        state.events.journal_all();
        state.set_aside.journal_all(&state.events);
    }

    fn save_header(&self, state: &QueueState) {
        state.events.set_header(Some(SinkHeader {
            rule: self.rule.clone(),
            sink: state.sink.clone(),
            is_removed: state.status == SinkStatus::Removed,
            dropped_count: state.dropped_count,
            set_aside_count: state.set_aside_count,
            last_refusal: state.last_refusal.clone(),
        }));
    }

    /// Ends the pause after a failure, unless the sink has asked for it.
    pub fn try_again(&self) {
        let mut state = self.lock();
        if state.paused_until <= Instant::now() && std::mem::take(&mut state.is_failing) {
            self.interrupt.notify_waiters();
        }
    }

    pub fn pause_for(&self, requested_pause: Duration) {
        self.lock().paused_until = Instant::now() + requested_pause;
    }

    fn lock(&self) -> MutexGuard<'_, QueueState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn status(&self) -> SinkStatus {
        self.lock().status
    }

    pub fn is_closed(&self) -> bool {
        self.lock().is_closed
    }

    /// Compares the whole URL and the rest of the address, but not the Secret.
    pub fn has_address_of(&self, sink: &Sink) -> bool {
        let own = &self.lock().sink;
        own.endpoint().url == sink.endpoint().url && own.address() == sink.address()
    }

    /// Applies an edit. `None` keeps the sink's settings.
    pub fn set(&self, sink: Option<&Sink>, status: SinkStatus) {
        let state = &mut *self.lock();
        if let Some(sink) = sink.filter(|sink| **sink != state.sink) {
            state.sink = sink.clone();
            (state.is_failing, state.logged) = (false, None);
            state.paused_until = Instant::now();
            state.set_aside.mark_due(&state.events);
            self.interrupt.notify_waiters();
            self.save_header(state);
        }
        if state.status != status {
            let was_removed = state.status == SinkStatus::Removed;
            (state.status, state.status_since) = (status, Instant::now());
            if was_removed || status == SinkStatus::Removed {
                self.save_header(state);
            }
            self.has_work.notify_one();
        }
    }

    /// `dropped_count` counts the rule's events that were dropped before they could be queued here.
    pub fn push(&self, event: OutboundEvent, dropped_count: u64) {
        let state = &mut *self.lock();
        state.events.push(event);
        let dropped_count = dropped_count + state.events.trim(state.sent_count).len() as u64;
        if dropped_count > 0 {
            state.dropped_count += dropped_count;
            self.save_header(state);
        }
        if state.has_trouble() {
            self.troubles_changed.notify_one();
        }
    }

    /// Returns whether the sink is failing, and the queue's size, if the queue has events to spare.
    pub fn shedding_rank(&self) -> Option<(bool, usize)> {
        let state = self.lock();
        let rank = (state.is_failing, state.events.size_bytes());
        state.events.may_shed().then_some(rank)
    }

    /// Drops the oldest tenth of the events, to free memory.
    pub fn shed(&self) {
        let state = &mut *self.lock();
        let dropped_count = state.events.shed(state.sent_count).len() as u64;
        if dropped_count > 0 {
            state.dropped_count += dropped_count;
            state.has_shed = true;
            self.save_header(state);
            self.troubles_changed.notify_one();
        }
    }

    /// Sends the raises that were set aside before an edit of the sink, if they still hold.
    pub fn review_set_aside(&self, holding: &Holding) {
        let state = &mut *self.lock();
        let earlier_count = state.set_aside.len();
        let count = state.set_aside.review(holding, &mut state.events);
        if count > 0 {
            let subject = self.subject(state);
            tracing::info!(
                "{subject} was edited, so the raises that were set aside and still hold are sent again: {count}"
            );
        }
        let forgotten_count = earlier_count - state.set_aside.len() - count;
        if forgotten_count > 0 {
            let subject = self.subject(state);
            tracing::warn!(
                "{subject}: raises that were set aside are forgotten, because this node no longer has their conclusions: {forgotten_count}"
            );
        }
        if state.set_aside.len() != earlier_count {
            self.troubles_changed.notify_one();
        }
    }

    /// The sink never got a raise that was set aside, so it does not get its clear either.
    fn set_aside_leading_clears(&self, state: &mut QueueState) {
        loop {
            let oldest = state.events.sendable(0).next();
            if !oldest.is_some_and(|oldest| state.set_aside.withholds(&oldest.event)) {
                return;
            }
            for clear in state.events.pop(1) {
                state.set_aside.forget(&clear.event, &state.events);
            }
            state.sent_count = state.sent_count.saturating_sub(1);
            state.set_aside_count += 1;
            self.save_header(state);
            self.troubles_changed.notify_one();
        }
    }

    pub fn front(&self, count_max: usize) -> Option<Batch> {
        let state = &mut *self.lock();
        self.set_aside_leading_clears(state);
        let events = state
            .events
            .sendable(0)
            .take(count_max.min(state.events.send_window()));
        let events = events.take_while(|next| !state.set_aside.withholds(&next.event));
        let events: Vec<_> = events.cloned().collect();
        state.sent_count = state.sent_count.max(events.len());
        (!events.is_empty()).then(|| Batch {
            sink: state.sink.clone(),
            events,
        })
    }

    /// Notes that the sink may have the first `count` events, although the attempt has failed.
    pub fn doubt(&self, count: usize) {
        self.lock().events.mark_doubtful(count);
    }

    /// Removes the first `count` events, which the sink has confirmed.
    pub fn confirm(&self, count: usize) {
        let state = &mut *self.lock();
        for taken in state.events.pop(count) {
            // A raise can be queued twice, and be taken the second time.
            state.set_aside.forget(&taken.event, &state.events);
        }
        state.sent_count -= count;
        if state.has_trouble() {
            self.troubles_changed.notify_one();
        }
        state.is_failing = false;
        if state.logged.take().is_some() {
            tracing::info!("{} takes events again", self.subject(state));
        }
    }

    /// Removes the oldest event, which `sink` keeps refusing, unless the sink has just been edited.
    pub fn set_aside(&self, sink: &Sink, cause: &str) {
        let state = &mut *self.lock();
        let Some((serial, outbound)) = state.events.oldest().filter(|_| state.sink == *sink) else {
            return;
        };
        let outbound = outbound.clone();
        let (kind, id) = (outbound.event.kind, outbound.event.id());
        state.last_refusal = format!("to the {} event {id}, {cause}", kind.as_str());
        tracing::warn!(
            "{}: an event is set aside; {}",
            self.subject(state),
            state.last_refusal
        );
        let may_have_arrived =
            state.events.is_doubtful(serial) || state.set_aside.was_doubtful(&outbound.event);
        state.set_aside.forget(&outbound.event, &state.events);
        if kind == EventKind::Raised {
            let raise = SetAsideRaise {
                outbound,
                is_due: false,
                may_have_arrived,
            };
            state
                .events
                .replace_oldest(Some(Entry::SetAside(raise.clone())));
            let has_forgotten_one = state.set_aside.insert(serial, raise, &state.events);
            state.dropped_count += u64::from(has_forgotten_one);
        } else {
            state.events.replace_oldest(None);
        }
        state.sent_count -= 1;
        state.set_aside_count += 1;
        (state.is_failing, state.last_cause) = (false, None);
        self.save_header(state);
        self.troubles_changed.notify_one();
    }

    /// Records a failed attempt. Once the grace period is over, this drops all events.
    pub fn fail(&self, cause: String) {
        let mut state = self.lock();
        let is_news =
            |(logged, at): &(String, Instant)| *logged != cause && at.elapsed() >= LOG_PAUSE;
        if state.logged.as_ref().is_none_or(is_news) {
            tracing::warn!("{}: {cause}", self.subject(&state));
            state.logged = Some((cause.clone(), Instant::now()));
        }
        if !state.is_failing || state.last_cause.as_ref() != Some(&cause) {
            (state.is_failing, state.last_cause) = (true, Some(cause));
            self.troubles_changed.notify_one();
        }
        if state.status != SinkStatus::Current && state.status_since.elapsed() >= GRACE_PERIOD {
            let count = state.events.len();
            state.events.pop(count);
            state.sent_count = 0;
            state.dropped_count += count as u64;
            tracing::warn!("{}: giving up on {count} events", self.subject(&state));
        }
    }

    pub fn close_if_done(&self) -> bool {
        let state = &mut *self.lock();
        state.is_closed = state.status != SinkStatus::Current && state.events.is_empty();
        if state.is_closed {
            state.set_aside.forget_all(&state.events);
            state.events.set_header(None);
        }
        state.is_closed
    }

    fn subject(&self, state: &QueueState) -> Subject {
        Subject::Sink {
            rule: self.rule.clone(),
            address: state.sink.address(),
        }
    }

    pub fn waiting_count(&self) -> usize {
        self.lock().events.len()
    }

    pub fn dropped_count(&self) -> u64 {
        self.lock().dropped_count
    }

    pub fn is_failing(&self) -> bool {
        self.lock().is_failing
    }

    pub fn set_aside_counts(&self) -> SetAsideCounts {
        let state = self.lock();
        SetAsideCounts {
            event_count: state.set_aside_count,
            raise_count: state.set_aside.len(),
        }
    }

    /// A raise that is set aside keeps the trouble ongoing, because the sink is missing an alarm.
    pub fn trouble(&self) -> Option<Trouble> {
        let state = self.lock();
        let is_listed = state.has_trouble() && state.status != SinkStatus::Removed;
        let is_ongoing = state.is_failing || !state.set_aside.is_empty();
        is_listed.then(|| self.describe(&state, is_ongoing))
    }

    /// Describes the events that have not reached the sink, if there are any.
    pub fn arrears(&self) -> Option<Trouble> {
        let state = self.lock();
        let has_any = !state.events.is_empty() || state.dropped_count + state.set_aside_count > 0;
        has_any.then(|| self.describe(&state, state.is_failing))
    }

    fn describe(&self, state: &QueueState, is_ongoing: bool) -> Trouble {
        Trouble {
            subject: self.subject(state),
            is_ongoing,
            count: state.dropped_count,
            waiting_count: state.events.len() as u64,
            last_cause: state.cause(),
        }
    }
}

impl QueueState {
    fn has_trouble(&self) -> bool {
        self.is_failing || self.dropped_count > 0 || self.set_aside_count > 0
    }

    fn cause(&self) -> String {
        let mut causes = Vec::new();
        if self.is_failing || self.dropped_count > 0 || self.set_aside_count == 0 {
            let failure = self.last_cause.as_deref();
            let failure = failure.filter(|_| self.is_failing || self.dropped_count > 0);
            causes.push(
                failure
                    .unwrap_or("it takes events more slowly than they come")
                    .to_owned(),
            );
        }
        if self.has_shed {
            causes.push("its queue was shortened to fit the memory budget".to_owned());
        }
        if self.set_aside_count > 0 {
            causes.push(format!(
                "events set aside: {}, of which {} still raised; {}",
                self.set_aside_count,
                self.set_aside.len(),
                self.last_refusal
            ));
        }
        causes.join("; ")
    }
}
