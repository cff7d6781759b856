//! The sinks: servers to which the agent sends a rule's events.
//!
//! [`Sinks`] puts each delivered event into a `queue` for each of its rule's sinks. Each queue has a
//! `worker`, which sends the events over a `connection`. Each kind of sink has a folder, whose
//! `mod.rs` has a function `open` and an implementation of `SinkConnection`, or of the `Format` of
//! an `http` connection. The worker asks `pacing` what to do after each attempt. The queue keeps the
//! raises that a sink refuses in `set_aside`, the events whose `templates` fail in `held_back`, and
//! what Alertmanager must hear again in `repeats`.

mod alertmanager;
mod answer;
mod connection;
#[cfg(test)]
mod format_tests;
mod held_back;
mod http;
mod mqtt;
mod ntfy;
mod pacing;
mod queue;
mod repeats;
mod root_link;
mod set_aside;
mod slack;
mod templates;
#[cfg(test)]
mod tests;
mod trial;
mod webhook;
mod wording;
mod worker;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_endpoint::Sink;
use leafward_engine::{Event, Severity};
use leafward_protocol::{KnownSinks, Node, Subject, Trouble};
use queue::{QUEUE_MAX_EVENTS, SetAsideCounts, SinkQueue, SinkStatus};
pub use repeats::keep_repeated;
use root_link::RootLinkEvents;
use set_aside::{Holding, raise_id};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;
pub use trial::{Rendering, SinkTrial};

use crate::driver::NodeDriver;
use crate::memory::{Interner, Pool};
use crate::store::{Journal, QueueId, RestoredQueue, SavedQueue, SinkHeader};
use crate::telemetry::OutboundEvent;

/// The queues of all sinks that this node sends to.
///
/// The driver calls [`follow`](Self::follow) after each step, and then [`deliver`](Self::deliver)
/// for each event. [`serve`] starts the workers, and [`keep_repeated`] the rounds of repeats.
pub struct Sinks {
    /// The queues of each rule that has had an event here, in the order of the rule's sinks. The
    /// queues of removed sinks follow, until they are drained.
    queues: BTreeMap<Arc<str>, Vec<Arc<SinkQueue>>>,
    /// Events that arrived before their rule, so that their sinks are not known yet.
    early: SavedQueue,
    early_dropped_counts: BTreeMap<Arc<str>, u64>,
    /// The events that were dropped by queues that have since been closed.
    closed_dropped_count: u64,
    closed_set_aside_count: u64,
    closed_expired_count: u64,
    /// The shortest interval of any sink that needs repeats.
    repeat_interval: Option<Duration>,
    needs_round: Arc<Notify>,
    root_link: RootLinkEvents,
    pool: Arc<Pool>,
    /// How much of the pool was in use after the last search for events to shed.
    searched_bytes: usize,
    interner: Interner,
    /// The version of the node's report at which the raises that are set aside were last reviewed.
    reviewed_version: u64,
    /// The version of the node's sinks that the queues match.
    version: u64,
    without_worker: Vec<Arc<SinkQueue>>,
    needs_worker: Arc<Notify>,
    troubles_changed: Arc<Notify>,
    journal: Journal,
    next_queue_id: QueueId,
}

impl Sinks {
    pub fn new(troubles_changed: Arc<Notify>, journal: Journal, pool: &Arc<Pool>) -> Self {
        Sinks {
            queues: BTreeMap::new(),
            early: SavedQueue::new(SavedQueue::EARLY, journal.clone(), QUEUE_MAX_EVENTS, pool),
            early_dropped_counts: BTreeMap::new(),
            closed_dropped_count: 0,
            closed_set_aside_count: 0,
            closed_expired_count: 0,
            repeat_interval: None,
            needs_round: Arc::default(),
            root_link: RootLinkEvents::new(journal.clone(), pool),
            pool: pool.clone(),
            searched_bytes: 0,
            interner: Interner::default(),
            reviewed_version: 0,
            version: 0,
            without_worker: Vec::new(),
            needs_worker: Arc::default(),
            troubles_changed,
            journal,
            next_queue_id: SavedQueue::FIRST_SINK,
        }
    }

    /// Adds a saved queue. Call this in order of id, before the first step.
    pub fn restore(&mut self, id: QueueId, saved: RestoredQueue) {
        // The node never has this version, so the first step checks every queue against its rule.
        self.version = u64::MAX;
        if id == SavedQueue::EARLY {
            self.early.restore(saved.events);
        } else if id == SavedQueue::ROOT_LINK {
            for (serial, outbound) in saved.events.into_entries() {
                self.root_link.insert(serial, outbound.event);
            }
        } else if let Some(header) = saved.header {
            self.next_queue_id = id;
            let queue = self.open(header);
            queue.restore(saved.events, saved.set_aside);
            let queues = self.queues.entry(queue.rule.clone()).or_default();
            queues.push(queue);
        }
    }

    /// Records every queue as changed, for a commit that rewrites the whole store.
    pub fn journal_all(&self) {
        self.early.journal_all();
        self.root_link.journal_all();
        self.all().for_each(|queue| queue.journal_all());
    }

    /// Retries each failing sink at once.
    pub fn try_again(&self) {
        self.all().for_each(|queue| queue.try_again());
    }

    fn open(&mut self, header: SinkHeader) -> Arc<SinkQueue> {
        let queue = SavedQueue::new(
            self.next_queue_id,
            self.journal.clone(),
            QUEUE_MAX_EVENTS,
            &self.pool,
        );
        self.next_queue_id += 1;
        let queue = Arc::new(SinkQueue::new(header, queue, self.troubles_changed.clone()));
        self.without_worker.push(queue.clone());
        self.needs_worker.notify_one();
        queue
    }

    /// Updates the queues if the rules' sinks or their placement have changed.
    pub fn follow(&mut self, node: &Node) {
        let is_edited = std::mem::replace(&mut self.version, node.sinks_version()) != self.version;
        if is_edited {
            self.assign_all(node);
        }
        let reviewed_version = std::mem::replace(&mut self.reviewed_version, node.report_version());
        if is_edited || reviewed_version != self.reviewed_version {
            self.review_set_aside(node);
            if self.repeat_interval.is_some() {
                self.needs_round.notify_one();
            }
        }
    }

    /// Offers the raised conclusions to the sinks that need repeats. Returns when to do so again.
    fn repeat(&mut self, node: &Node) -> Option<Instant> {
        let latest = Instant::now() + self.repeat_interval?;
        let mut by_rule: BTreeMap<Arc<str>, Vec<Event>> = BTreeMap::new();
        for raise in self.root_link.raised(node) {
            let rule = &raise.conclusion.rule;
            let known = node.sinks_of(rule).filter(|known| !known.has_departed);
            if let Some(known) = known.filter(needs_repeats) {
                // After a move, or for a new sink, no event has opened the queues.
                self.open_queues(rule, &known);
                by_rule.entry(rule.clone()).or_default().push(raise);
            }
        }
        let raises_of = |queue: &SinkQueue| by_rule.get(&queue.rule).map_or(&[][..], Vec::as_slice);
        let dues = self
            .all()
            .filter_map(|queue| queue.offer_repeats(raises_of(queue)));
        dues.chain([latest]).min()
    }

    fn review_set_aside(&self, node: &Node) {
        let holding = LazyCell::new(|| Holding {
            node: node.config().name.clone(),
            raises: (node.raised().into_iter())
                .map(|raise| (raise_id(&raise), raise))
                .collect(),
            is_complete: node.untaken_counts() == (0, 0) && node.report().is_settled,
        });
        for queue in self.all() {
            if queue.set_aside_counts().raise_count > 0 {
                queue.review_set_aside(&holding);
            }
        }
    }

    fn assign_all(&mut self, node: &Node) {
        self.repeat_interval = node.present_sinks().filter_map(Sink::repeat_interval).min();
        for (rule, queues) in std::mem::take(&mut self.queues) {
            let (sinks, has_departed) = node
                .sinks_of(&rule)
                .map_or((&[][..], true), |known| (known.sinks, known.has_departed));
            self.assign(rule, queues, sinks, has_departed);
        }
        for event in self.early.pop(self.early.len()) {
            self.deliver(&event, node);
        }
        self.troubles_changed.notify_one();
    }

    /// Matches a rule's queues to its sinks after an edit. A queue stays with the sink of the same
    /// address. Otherwise it goes to a new sink, so that correcting a mistyped URL loses no event.
    fn assign(
        &mut self,
        rule: Arc<str>,
        mut earlier: Vec<Arc<SinkQueue>>,
        sinks: &[Sink],
        has_departed: bool,
    ) {
        earlier.retain(|queue| !queue.is_closed());
        let mut kept = vec![None; sinks.len()];
        for least_fit in [2, 1, 0] {
            for (sink, kept) in sinks
                .iter()
                .zip(&mut kept)
                .filter(|(_, kept)| kept.is_none())
            {
                let fits = |queue: &Arc<SinkQueue>| queue.fit_for(sink) >= Some(least_fit);
                *kept = earlier
                    .iter()
                    .position(fits)
                    .map(|index| earlier.remove(index));
            }
        }
        let status = if has_departed {
            SinkStatus::Departed
        } else {
            SinkStatus::Current
        };
        let mut queues = Vec::new();
        for (sink, queue) in sinks.iter().zip(kept) {
            let queue = queue.unwrap_or_else(|| {
                self.open(SinkHeader {
                    rule: rule.clone(),
                    sink: sink.clone(),
                    is_removed: false,
                    dropped_count: 0,
                    expired_count: 0,
                    set_aside_count: 0,
                    last_refusal: String::new(),
                })
            });
            queue.set(Some(sink), status);
            queues.push(queue);
        }
        earlier
            .iter()
            .for_each(|queue| queue.set(None, SinkStatus::Removed));
        queues.extend(earlier);
        if !queues.is_empty() {
            self.queues.insert(rule, queues);
        }
    }

    /// Queues an event for each sink of its rule. Returns false if no sink is going to get it.
    pub fn deliver(&mut self, outbound: &OutboundEvent, node: &Node) -> bool {
        let rule = &outbound.event.conclusion.rule;
        let Some(known) = node.sinks_of(rule) else {
            self.keep_early(outbound);
            return true;
        };
        if known.sinks.is_empty() {
            return false;
        }
        self.open_queues(rule, &known);
        if needs_repeats(&known) {
            self.root_link.note(&outbound.event, &node.config().name);
        }
        let dropped_count = self.early_dropped_counts.remove(rule).unwrap_or(0);
        let outbound = self.interned(outbound);
        let severity = outbound.event.conclusion.severity().map(Severity::as_str);
        let mut is_queued = false;
        for (queue, sink) in self.queues[rule].iter().zip(known.sinks) {
            if sink.filter.takes_severity(severity) {
                queue.push(outbound.clone(), dropped_count);
                is_queued |= sink.filter.takes_kind(outbound.event.kind.as_str());
            }
        }
        // The search visits every queue, so it waits until the pool has grown a little.
        self.searched_bytes = self.searched_bytes.min(self.pool.used_bytes());
        let growth_bytes = self.pool.used_bytes().saturating_sub(self.searched_bytes);
        if self.pool.is_nearly_full() && growth_bytes > self.pool.limit_bytes() / 256 {
            self.shed();
            self.pool.ask_for_room();
        }
        is_queued
    }

    fn open_queues(&mut self, rule: &Arc<str>, known: &KnownSinks<'_>) {
        if known.has_departed || !self.queues.contains_key(rule) {
            // A departed rule's queues close once they are empty, so they may need to be reopened.
            // That cannot race with this call, because closing takes the driver's lock.
            let earlier = self.queues.remove(rule).unwrap_or_default();
            self.assign(rule.clone(), earlier, known.sinks, known.has_departed);
        }
    }

    fn interned(&mut self, outbound: &OutboundEvent) -> OutboundEvent {
        let mut outbound = outbound.clone();
        self.interner
            .intern_if_backlogged(&mut outbound.event, &self.pool);
        outbound
    }

    /// Drops events until all queues fit the budget, always from the largest queue. A sink that
    /// works loses events only if those that fail have none to spare.
    pub fn shed(&mut self) {
        while self.pool.is_nearly_full() {
            let ranked = self
                .all()
                .filter_map(|queue| Some((queue.shedding_rank()?, queue)));
            match ranked.max_by_key(|(rank, _)| *rank) {
                Some(((is_failing, _), queue)) if is_failing || self.pool.is_exceeded() => {
                    queue.shed()
                }
                _ => break,
            }
        }
        self.searched_bytes = self.pool.used_bytes();
    }

    fn keep_early(&mut self, outbound: &OutboundEvent) {
        let outbound = self.interned(outbound);
        self.early.push(outbound);
        for dropped in self.early.trim_or_shed(0) {
            let rule = dropped.event.conclusion.rule.clone();
            *self.early_dropped_counts.entry(rule).or_default() += 1;
            self.troubles_changed.notify_one();
        }
    }

    /// Closes the queue if it is empty and its rule or its sink has gone. Returns whether it did.
    fn close_if_done(&mut self, queue: &SinkQueue) -> bool {
        let is_closed = queue.close_if_done();
        if let Some(queues) = self.queues.get_mut(&queue.rule).filter(|_| is_closed) {
            self.closed_dropped_count += queue.dropped_count();
            self.closed_expired_count += queue.expired_count();
            self.closed_set_aside_count += queue.set_aside_counts().event_count;
            queues.retain(|queue| !queue.is_closed());
            if queues.is_empty() {
                self.queues.remove(&queue.rule);
            }
            self.troubles_changed.notify_one();
        }
        is_closed
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        let early = self
            .early_dropped_counts
            .iter()
            .map(|(rule, count)| Trouble {
                subject: Subject::Sink {
                    rule: rule.clone(),
                    address: "(not known yet)".into(),
                },
                is_ongoing: true,
                count: *count,
                waiting_count: 0,
                last_cause: "the node has events of this rule, but not the rule".into(),
            });
        self.all().filter_map(|queue| queue.trouble()).chain(early)
    }

    /// Returns the sinks that have events waiting, or have dropped or refused some.
    pub fn arrears(&self) -> Vec<Trouble> {
        self.all().filter_map(|queue| queue.arrears()).collect()
    }

    pub fn set_aside_counts(&self) -> SetAsideCounts {
        let mut sum = SetAsideCounts::default();
        for counts in self.all().map(|queue| queue.set_aside_counts()) {
            sum.event_count += counts.event_count;
            sum.raise_count += counts.raise_count;
        }
        sum.event_count += self.closed_set_aside_count;
        sum
    }

    pub fn waiting_count(&self) -> usize {
        self.early.len() + self.all().map(|queue| queue.waiting_count()).sum::<usize>()
    }

    pub fn dropped_count(&self) -> u64 {
        let counts = self
            .all()
            .map(|queue| queue.dropped_count())
            .chain(self.early_dropped_counts.values().copied());
        self.closed_dropped_count + counts.sum::<u64>()
    }

    pub fn expired_count(&self) -> u64 {
        self.closed_expired_count + self.all().map(|queue| queue.expired_count()).sum::<u64>()
    }

    pub fn failing_count(&self) -> usize {
        self.all().filter(|queue| queue.is_failing()).count()
    }

    fn all(&self) -> impl Iterator<Item = &Arc<SinkQueue>> {
        self.queues.values().flatten()
    }
}

fn needs_repeats(known: &KnownSinks<'_>) -> bool {
    let mut sinks = known.sinks.iter();
    sinks.any(|sink| sink.repeat_interval().is_some())
}

/// Starts a worker for each new queue, so that no sink waits for another.
pub async fn serve(driver: Arc<NodeDriver>) {
    let needs_worker = driver.lock().sinks.needs_worker.clone();
    let mut workers = JoinSet::new();
    loop {
        needs_worker.notified().await;
        while workers.try_join_next().is_some() {}
        let without_worker = std::mem::take(&mut driver.lock().sinks.without_worker);
        for queue in without_worker {
            workers.spawn(worker::run(driver.clone(), queue));
        }
    }
}
