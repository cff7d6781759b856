//! The events that wait for one sink, and that sink's health.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_endpoint::{Sink, SinkKind};
use leafward_engine::{Event, EventKind, Time};
use leafward_protocol::{Subject, Trouble};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::connection::takes;
use super::held_back::HeldBack;
use super::repeats::{Repeats, unknown_of};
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
/// [`fail`](Self::fail), [`set_aside`](Self::set_aside) or [`hold_back`](Self::hold_back). The queue
/// has a lock of its own, which may be taken under the driver's.
///
/// The kinds of event that the sink does not take are queued too, and are passed over when their
/// turn comes. A full queue could not drop a raise without its clear.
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
    /// How many events at the front are held back, or were sent but not confirmed. They are never
    /// dropped, because the sink may have them.
    sent_count: usize,
    held_back: HeldBack,
    repeats: Repeats,
    /// Repeats and events take turns, so that neither can keep the other waiting.
    is_turn_of_repeats: bool,
    dropped_count: u64,
    expired_count: u64,
    is_failing: bool,
    last_cause: Option<String>,
    /// The cause that was last logged since the last success, and when.
    logged: Option<(String, Instant)>,
    /// The end of the pause that the sink has asked for.
    paused_until: Instant,
    /// Whether events were dropped for lack of memory, and not because the queue was full.
    has_shed: bool,
    set_aside: SetAside,
    /// Counts the events that the sink refused, and the later events of the raises among them.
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
    /// Whether these are repeats of raised conclusions, and not queued events.
    pub is_repeat: bool,
}

impl Batch {
    /// Returns when the first of the events becomes too old for the sink.
    pub fn expires_at(&self) -> Option<Time> {
        let age = self.sink.filter.expires_after.filter(|_| !self.is_repeat)?;
        let events = self.events.iter().map(|one| &one.event);
        let taken = events.filter(|event| takes(&self.sink.filter, event));
        taken.map(|event| event.time + age).min()
    }
}

/// Why an event at the front of the queue is not sent.
enum Obstacle {
    /// The sink does not take events of this kind or severity.
    Unwanted,
    /// The sink never got the raise, which was set aside.
    RaiseSetAside,
    Expired,
    /// An earlier event of the same conclusion is held back.
    BehindHeldBack,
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
            held_back: HeldBack::default(),
            repeats: Repeats::default(),
            is_turn_of_repeats: false,
            dropped_count: header.dropped_count,
            expired_count: header.expired_count,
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
            expired_count: state.expired_count,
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

    pub fn is_closed(&self) -> bool {
        self.lock().is_closed
    }

    /// Returns how well the queue's events suit `sink`. Higher is better, and `None` is not at all.
    pub fn fit_for(&self, sink: &Sink) -> Option<u8> {
        let QueueState {
            sink: own, status, ..
        } = &*self.lock();
        let url_of = |sink: &Sink| sink.url.clone().or_else(|| Some(sink.endpoint().ok()?.url));
        let is_command =
            |sink: &Sink| matches!(&sink.kind, SinkKind::Mqtt(own) if own.payload.is_some());
        if is_command(sink) && !is_command(own) && *own != Sink::stand_in() {
            // The backlog of another sink must not turn into commands.
            None
        } else if url_of(own) == url_of(sink) && own.address() == sink.address() {
            // Two sinks often share an address, such as a topic with a command for each event.
            Some(1 + u8::from(own.filter.events == sink.filter.events))
        } else {
            (*status != SinkStatus::Removed).then_some(0)
        }
    }

    /// Applies an edit. `None` keeps the sink's settings.
    pub fn set(&self, sink: Option<&Sink>, status: SinkStatus) {
        let state = &mut *self.lock();
        if let Some(sink) = sink.filter(|sink| **sink != state.sink) {
            state.sink = sink.clone();
            (state.is_failing, state.logged) = (false, None);
            state.paused_until = Instant::now();
            state.set_aside.mark_due(&state.events);
            state.held_back.hurry();
            state.repeats = Repeats::default();
            self.interrupt.notify_waiters();
            self.has_work.notify_one();
            self.save_header(state);
        }
        if state.status != status {
            let was_removed = state.status == SinkStatus::Removed;
            (state.status, state.status_since) = (status, Instant::now());
            state.repeats = Repeats::default();
            if was_removed || status == SinkStatus::Removed {
                self.save_header(state);
            }
            self.has_work.notify_one();
        }
    }

    /// `dropped_count` counts the rule's events that were dropped before they could be queued here.
    pub fn push(&self, event: OutboundEvent, dropped_count: u64) {
        let state = &mut *self.lock();
        state.repeats.withdraw(&event.event);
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

    /// Takes the raises of the rule's conclusions that this node delivers, if the sink needs
    /// repeats. Returns when it next wants them.
    pub fn offer_repeats(&self, raises: &[Event]) -> Option<Instant> {
        let state = &mut *self.lock();
        let is_current = state.status == SinkStatus::Current;
        let interval = state.sink.repeat_interval().filter(|_| is_current)?;
        let is_taken = |event: &Event| takes(&state.sink.filter, event);
        let states = raises.iter().filter_map(|raise| {
            let unknown = unknown_of(raise).filter(is_taken);
            unknown.or_else(|| Some(raise.clone()).filter(is_taken))
        });
        let due = (state.repeats).offer(states.collect(), state.events.events(), interval);
        if !state.repeats.is_empty() {
            self.has_work.notify_one();
        }
        Some(due)
    }

    /// Returns whether the sink is failing, and the queue's size, if the queue has events to spare.
    pub fn shedding_rank(&self) -> Option<(bool, usize)> {
        let state = self.lock();
        let rank = (state.is_stuck(), state.events.size_bytes());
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

    /// Takes the events that are not to be sent from the front of the queue.
    fn clear_the_way(&self, state: &mut QueueState, now: Time) {
        let counts = (state.set_aside_count, state.expired_count);
        while !state.held_back.is_full() {
            let start = state.held_back.count();
            let next = state.events.sendable(start).next();
            match next.and_then(|next| state.obstacle_to(&next.event, now)) {
                None => break,
                Some(Obstacle::BehindHeldBack) => {
                    state.held_back.add_follower();
                    state.sent_count = state.sent_count.max(start + 1);
                    continue;
                }
                Some(Obstacle::Unwanted) => {}
                Some(Obstacle::RaiseSetAside) => state.set_aside_count += 1,
                Some(Obstacle::Expired) => state.expired_count += 1,
            }
            for passed in state.take(1) {
                if passed.event.kind == EventKind::Cleared {
                    state.set_aside.forget(&passed.event, &state.events);
                    if state.has_trouble() {
                        self.troubles_changed.notify_one();
                    }
                }
            }
        }
        if let count @ 1.. = state.expired_count - counts.1 {
            let subject = self.subject(state);
            tracing::warn!(
                "{subject}: events that are older than expiresAfter are dropped: {count}"
            );
        }
        if counts != (state.set_aside_count, state.expired_count) {
            self.save_header(state);
            self.troubles_changed.notify_one();
        }
    }

    /// Only the worker may call this, because it can change which events come first.
    pub fn front(&self, count_max: usize, now: Time) -> Option<Batch> {
        let state = &mut *self.lock();
        state.held_back.release_if_due();
        self.clear_the_way(state, now);
        let start = state.held_back.count();
        // The events that are held back stay on disk, so they count against the window.
        let room = state.events.send_window().saturating_sub(start);
        let room = if state.held_back.is_full() { 0 } else { room };
        let events = state.events.sendable(start).take(count_max.min(room));
        let is_clear = |next: &&OutboundEvent| {
            matches!(
                state.obstacle_to(&next.event, now),
                None | Some(Obstacle::Unwanted)
            )
        };
        let mut events = Vec::from_iter(events.take_while(is_clear).cloned());
        let is_repeat =
            !state.repeats.is_empty() && (events.is_empty() || state.is_turn_of_repeats);
        if is_repeat {
            let repeats = state.repeats.events().take(count_max).cloned();
            let trace = Default::default();
            events = repeats
                .map(|event| OutboundEvent { event, trace })
                .collect();
        } else {
            state.sent_count = state.sent_count.max(start + events.len());
        }
        if events.is_empty() && state.events.len() == start {
            // Nothing is left to fail, as when the last events have expired.
            if state.held_back.recover() | std::mem::take(&mut state.is_failing) {
                self.troubles_changed.notify_one();
            }
        }
        (!events.is_empty()).then(|| Batch {
            sink: state.sink.clone(),
            events,
            is_repeat,
        })
    }

    /// Returns when the events that are held back are to be tried again.
    pub fn retry_at(&self) -> Option<Instant> {
        self.lock().held_back.retry_at()
    }

    /// Notes that the sink may have the batch's first `count` events, although the attempt has failed.
    pub fn doubt(&self, count: usize) {
        let state = &mut *self.lock();
        state.events.mark_doubtful(state.held_back.count() + count);
    }

    /// Removes the batch's first `count` events, which the sink has confirmed.
    pub fn confirm(&self, batch: &Batch, count: usize) {
        let state = &mut *self.lock();
        if state.has_trouble() {
            self.troubles_changed.notify_one();
        }
        if !batch.is_repeat {
            state.take(count);
        }
        for OutboundEvent { event, .. } in &batch.events[..count] {
            if batch.is_repeat && state.sink == batch.sink {
                state.repeats.withdraw(event);
            }
            // A raise can be queued twice, and be taken the second time.
            if batch.is_repeat || matches!(event.kind, EventKind::Raised | EventKind::Cleared) {
                state.set_aside.forget(event, &state.events);
            }
        }
        state.is_turn_of_repeats = !batch.is_repeat;
        state.is_failing = false;
        state.held_back.recover();
        if state.logged.take().is_some() {
            tracing::info!("{} takes events again", self.subject(state));
        }
    }

    /// Lets later events pass the batch's first one, for which a template has failed. Once the grace
    /// period is over, this drops the event instead.
    pub fn hold_back(&self, batch: &Batch, cause: &str) {
        let state = &mut *self.lock();
        let Some(OutboundEvent { event, .. }) =
            batch.events.first().filter(|_| state.sink == batch.sink)
        else {
            return;
        };
        let cause = format!(
            "for the {} event {}, {cause}",
            event.kind.as_str(),
            event.id()
        );
        if batch.is_repeat {
            state.repeats.withdraw(event);
        } else if state.is_grace_over() {
            tracing::warn!("{}: giving up on an event; {cause}", self.subject(state));
            state.take(1);
            state.dropped_count += 1;
        } else if state.held_back.add(event.conclusion.key, cause.clone()) {
            tracing::warn!("{}: a template has failed {cause}", self.subject(state));
        }
        state.is_failing = false;
        self.troubles_changed.notify_one();
    }

    /// Removes the batch's first event, which the sink keeps refusing, unless the sink has just been
    /// edited.
    pub fn set_aside(&self, batch: &Batch, cause: &str) {
        let state = &mut *self.lock();
        let Some(outbound) = batch.events.first().filter(|_| state.sink == batch.sink) else {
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
        if batch.is_repeat {
            state.repeats.withdraw(&outbound.event);
        } else {
            state.put_aside(outbound);
        }
        state.is_turn_of_repeats = !batch.is_repeat;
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
        if state.is_grace_over() {
            let count = state.events.len();
            state.events.pop(count);
            (state.sent_count, state.held_back) = Default::default();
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

    pub fn expired_count(&self) -> u64 {
        self.lock().expired_count
    }

    pub fn is_failing(&self) -> bool {
        self.lock().is_stuck()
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
        let is_ongoing = state.is_stuck() || !state.set_aside.is_empty();
        is_listed.then(|| self.describe(&state, is_ongoing))
    }

    /// Describes the events that have not reached the sink, if there are any.
    pub fn arrears(&self) -> Option<Trouble> {
        let state = self.lock();
        let has_any = !state.events.is_empty() || state.lost_count() + state.set_aside_count > 0;
        has_any.then(|| self.describe(&state, state.is_stuck()))
    }

    fn describe(&self, state: &QueueState, is_ongoing: bool) -> Trouble {
        Trouble {
            subject: self.subject(state),
            is_ongoing,
            count: state.lost_count(),
            waiting_count: state.events.len() as u64,
            last_cause: state.cause(),
        }
    }
}

impl QueueState {
    fn obstacle_to(&self, event: &Event, now: Time) -> Option<Obstacle> {
        let filter = &self.sink.filter;
        if !takes(filter, event) {
            Some(Obstacle::Unwanted)
        } else if self.set_aside.withholds(event) {
            Some(Obstacle::RaiseSetAside)
        } else if (filter.expires_after).is_some_and(|age| now.since(event.time) >= age) {
            Some(Obstacle::Expired)
        } else {
            (self.held_back.has_conclusion_of(event)).then_some(Obstacle::BehindHeldBack)
        }
    }

    /// Removes the first `count` events that are not held back.
    fn take(&mut self, count: usize) -> Vec<OutboundEvent> {
        let start = self.held_back.count();
        self.sent_count = self.sent_count.saturating_sub(count).max(start);
        self.events.remove(start..start + count)
    }

    /// Takes `outbound`, which is the first event that is not held back, out of the queue. A raise
    /// is kept for as long as it holds.
    fn put_aside(&mut self, outbound: OutboundEvent) {
        let (index, event) = (self.held_back.count(), &outbound.event);
        let Some(serial) = self.events.serial_at(index) else {
            return;
        };
        // A sink that gets repeats may come to have the conclusion from one of those.
        let may_have_arrived = self.events.is_doubtful(serial)
            || self.set_aside.was_doubtful(event)
            || self.sink.repeat_interval().is_some();
        if matches!(event.kind, EventKind::Raised | EventKind::Cleared) {
            self.set_aside.forget(event, &self.events);
        }
        let raise = (event.kind == EventKind::Raised).then_some(SetAsideRaise {
            outbound,
            is_due: false,
            may_have_arrived,
        });
        self.events
            .replace(index, raise.clone().map(Entry::SetAside));
        self.sent_count -= 1;
        if let Some(raise) = raise {
            let has_forgotten_one = self.set_aside.insert(serial, raise, &self.events);
            self.dropped_count += u64::from(has_forgotten_one);
        }
    }

    fn is_grace_over(&self) -> bool {
        self.status != SinkStatus::Current && self.status_since.elapsed() >= GRACE_PERIOD
    }

    /// Whether events wait because the sink or one of its templates fails.
    fn is_stuck(&self) -> bool {
        self.is_failing || self.held_back.cause().is_some()
    }

    fn lost_count(&self) -> u64 {
        self.dropped_count + self.expired_count
    }

    fn has_trouble(&self) -> bool {
        self.is_stuck() || self.lost_count() > 0 || self.set_aside_count > 0
    }

    fn cause(&self) -> String {
        let mut causes = Vec::new();
        let failure = self.last_cause.clone();
        causes.extend(failure.filter(|_| self.is_failing || self.lost_count() > 0));
        if let Some(cause) = self.held_back.cause() {
            causes.push(format!(
                "events are held back until a template is corrected; {cause}"
            ));
        }
        if causes.is_empty()
            && (self.dropped_count > 0 || self.set_aside_count + self.expired_count == 0)
        {
            causes.push("it takes events more slowly than they come".to_owned());
        }
        if self.expired_count > 0 {
            causes.push(format!(
                "events that were older than expiresAfter: {}",
                self.expired_count
            ));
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
