//! The application's side of a node: each delivered event goes into the queue of each of its rule's sinks.

mod courier;
mod outlet;
mod publisher;
mod webhook;

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_endpoint::Sink;
use leafward_protocol::{Node, Subject, Trouble};
use outlet::{Outlet, QUEUE_MAX_EVENTS, Standing};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::driver::NodeDriver;
use crate::store::{Entry, EntryKey, Journal, QueueId, SavedQueue, SinkHeader};
use crate::telemetry::OutboundEvent;

pub struct Sinks {
    /// Only of rules that have had an event here. Removed sinks stay until they are drained.
    outlets: BTreeMap<Arc<str>, Vec<Arc<Outlet>>>,
    /// Events of rules that the node has yet to hear of.
    early: SavedQueue,
    early_drop_counts: BTreeMap<Arc<str>, u64>,
    /// By outlets that have closed.
    earlier_drop_count: u64,
    version: u64,
    /// Outlets that have no courier yet.
    unserved: Vec<Arc<Outlet>>,
    has_unserved: Arc<Notify>,
    troubles_changed: Arc<Notify>,
    journal: Journal,
    next_queue_id: QueueId,
}

impl Sinks {
    pub fn new(troubles_changed: Arc<Notify>, journal: Journal) -> Self {
        Sinks {
            outlets: BTreeMap::new(),
            early: SavedQueue::new(SavedQueue::EARLY, journal.clone(), QUEUE_MAX_EVENTS),
            early_drop_counts: BTreeMap::new(),
            earlier_drop_count: 0,
            version: 0,
            unserved: Vec::new(),
            has_unserved: Arc::default(),
            troubles_changed,
            journal,
            next_queue_id: SavedQueue::FIRST_SINK,
        }
    }

    /// In order of key, before the first step.
    pub fn restore(&mut self, (queue, serial): EntryKey, entry: Entry) {
        // No version of the node's is this one, so the first step looks at every outlet.
        self.version = u64::MAX;
        match entry {
            Entry::Sink(header) => {
                self.next_queue_id = queue;
                let outlet = self.open(*header);
                self.outlets
                    .entry(outlet.rule.clone())
                    .or_default()
                    .push(outlet);
            }
            Entry::Event(outbound) if queue == SavedQueue::EARLY => {
                self.early.restore(serial, outbound)
            }
            Entry::Event(outbound) => {
                if let Some(outlet) = self.unserved.last() {
                    outlet.restore(serial, outbound);
                }
            }
        }
    }

    /// For a store that starts afresh.
    pub fn journal_all(&self) {
        self.early.journal_all();
        self.all().for_each(|outlet| outlet.journal_all());
    }

    /// Cuts short the pause of each sink that is failing.
    pub fn try_again(&self) {
        self.all().for_each(|outlet| outlet.try_again());
    }

    fn open(&mut self, header: SinkHeader) -> Arc<Outlet> {
        let queue = SavedQueue::new(self.next_queue_id, self.journal.clone(), QUEUE_MAX_EVENTS);
        self.next_queue_id += 1;
        let outlet = Arc::new(Outlet::new(header, queue, self.troubles_changed.clone()));
        self.unserved.push(outlet.clone());
        self.has_unserved.notify_one();
        outlet
    }

    /// After each step, before its events are delivered.
    pub fn follow(&mut self, node: &Node) {
        if std::mem::replace(&mut self.version, node.sinks_version()) == self.version {
            return;
        }
        for (rule, outlets) in std::mem::take(&mut self.outlets) {
            let (sinks, has_departed) = node
                .sinks_of(&rule)
                .map_or((&[][..], true), |known| (known.sinks, known.has_departed));
            self.assign(rule, outlets, sinks, has_departed);
        }
        for event in self.early.pop(self.early.len()) {
            self.deliver(&event, node);
        }
        self.troubles_changed.notify_one();
    }

    /// A sink keeps its queue through an edit. Failing a sink with the same address, a queue goes
    /// to one that is new, so that events wait for a mistyped URL to be put right.
    fn assign(
        &mut self,
        rule: Arc<str>,
        mut earlier: Vec<Arc<Outlet>>,
        sinks: &[Sink],
        has_departed: bool,
    ) {
        earlier.retain(|outlet| !outlet.is_closed());
        let mut take = |is_heir: &dyn Fn(&Outlet) -> bool| {
            let index = earlier.iter().position(|outlet| is_heir(outlet))?;
            Some(earlier.remove(index))
        };
        let mut kept: Vec<_> = sinks
            .iter()
            .map(|sink| take(&|outlet| outlet.has_address_of(sink)))
            .collect();
        for heir in kept.iter_mut().filter(|heir| heir.is_none()) {
            *heir = take(&|outlet| outlet.standing() != Standing::Removed);
        }
        let standing = if has_departed {
            Standing::Departed
        } else {
            Standing::Current
        };
        let mut outlets = Vec::new();
        for (sink, outlet) in sinks.iter().zip(kept) {
            let outlet = outlet.unwrap_or_else(|| {
                self.open(SinkHeader {
                    rule: rule.clone(),
                    sink: sink.clone(),
                    is_removed: false,
                    dropped_count: 0,
                })
            });
            outlet.set(Some(sink), standing);
            outlets.push(outlet);
        }
        earlier
            .iter()
            .for_each(|outlet| outlet.set(None, Standing::Removed));
        outlets.extend(earlier);
        if !outlets.is_empty() {
            self.outlets.insert(rule, outlets);
        }
    }

    /// Gives false if the rule is known to have no sink.
    pub fn deliver(&mut self, outbound: &OutboundEvent, node: &Node) -> bool {
        let rule = &outbound.event.conclusion.rule;
        let Some(known) = node.sinks_of(rule) else {
            self.keep_early(outbound.clone());
            return true;
        };
        if known.sinks.is_empty() {
            return false;
        }
        if known.has_departed || !self.outlets.contains_key(rule) {
            // A departed rule's couriers leave once they are done, and only under the station's lock.
            let earlier = self.outlets.remove(rule).unwrap_or_default();
            self.assign(rule.clone(), earlier, known.sinks, known.has_departed);
        }
        let dropped_count = self.early_drop_counts.remove(rule).unwrap_or(0);
        for outlet in self.outlets[rule].iter().take(known.sinks.len()) {
            outlet.push(outbound.clone(), dropped_count);
        }
        true
    }

    fn keep_early(&mut self, event: OutboundEvent) {
        self.early.push(event);
        for dropped in self.early.trim(0) {
            let rule = dropped.event.conclusion.rule.clone();
            *self.early_drop_counts.entry(rule).or_default() += 1;
            self.troubles_changed.notify_one();
        }
    }

    /// Gives whether the outlet is done with: it is empty, and its rule or its sink has gone.
    fn close_if_done(&mut self, outlet: &Outlet) -> bool {
        let is_closed = outlet.close_if_done();
        if let Some(outlets) = self.outlets.get_mut(&outlet.rule).filter(|_| is_closed) {
            self.earlier_drop_count += outlet.counts().1;
            outlets.retain(|outlet| !outlet.is_closed());
            if outlets.is_empty() {
                self.outlets.remove(&outlet.rule);
            }
            self.troubles_changed.notify_one();
        }
        is_closed
    }

    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        let early = self.early_drop_counts.iter().map(|(rule, count)| Trouble {
            subject: Subject::Sink {
                rule: rule.clone(),
                address: "(not known yet)".into(),
            },
            is_ongoing: true,
            count: *count,
            waiting_count: 0,
            last_cause: "the node has events of this rule, but not the rule".into(),
        });
        let listed = self
            .all()
            .filter(|outlet| outlet.standing() != Standing::Removed);
        listed.filter_map(|outlet| outlet.trouble()).chain(early)
    }

    /// The sinks that have events waiting, or have dropped some.
    pub fn arrears(&self) -> Vec<Trouble> {
        let states = self.all().map(|outlet| outlet.state());
        states
            .filter(|state| state.count > 0 || state.waiting_count > 0)
            .collect()
    }

    pub fn waiting_count(&self) -> usize {
        self.early.len() + self.all().map(|outlet| outlet.counts().0).sum::<usize>()
    }

    pub fn dropped_count(&self) -> u64 {
        let counts = self
            .all()
            .map(|outlet| outlet.counts().1)
            .chain(self.early_drop_counts.values().copied());
        self.earlier_drop_count + counts.sum::<u64>()
    }

    pub fn failing_count(&self) -> usize {
        self.all().filter(|outlet| outlet.counts().2).count()
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Outlet>> {
        self.outlets.values().flatten()
    }
}

/// Gives each outlet a task of its own, so that none waits for another.
pub async fn serve(driver: Arc<NodeDriver>) {
    let has_unserved = driver.lock().sinks.has_unserved.clone();
    let mut couriers = JoinSet::new();
    loop {
        has_unserved.notified().await;
        while couriers.try_join_next().is_some() {}
        let unserved = std::mem::take(&mut driver.lock().sinks.unserved);
        for outlet in unserved {
            couriers.spawn(courier::run(driver.clone(), outlet));
        }
    }
}
