//! The application's side of a node: each delivered event goes into the queue of each of its rule's sinks.

mod courier;
mod outlet;
mod publisher;
mod webhook;

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use leafward_engine::Sink;
use leafward_protocol::{Node, Subject, Trouble};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use outlet::{Outlet, QUEUE_MAX_EVENTS, Standing};
pub use webhook::Webhook;

use crate::station::Station;
use crate::telemetry::Outbound;

pub struct Sinks {
    /// Only of rules that have had an event here. Removed sinks stay until they are drained.
    outlets: BTreeMap<Arc<str>, Vec<Arc<Outlet>>>,
    /// Events of rules that the node has yet to hear of.
    early: VecDeque<Outbound>,
    early_drop_counts: BTreeMap<Arc<str>, u64>,
    /// By outlets that have closed.
    earlier_drop_count: u64,
    told_drop_count: Cell<u64>,
    version: u64,
    /// Outlets that have no courier yet.
    unserved: Vec<Arc<Outlet>>,
    has_unserved: Arc<Notify>,
    troubles_changed: Arc<Notify>,
}

impl Sinks {
    pub fn new(troubles_changed: Arc<Notify>) -> Self {
        Sinks {
            outlets: BTreeMap::new(),
            early: VecDeque::new(),
            early_drop_counts: BTreeMap::new(),
            earlier_drop_count: 0,
            told_drop_count: Cell::new(0),
            version: 0,
            unserved: Vec::new(),
            has_unserved: Arc::default(),
            troubles_changed,
        }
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
        for event in std::mem::take(&mut self.early) {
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
                let outlet = Arc::new(Outlet::new(
                    rule.clone(),
                    sink.clone(),
                    self.troubles_changed.clone(),
                ));
                self.unserved.push(outlet.clone());
                self.has_unserved.notify_one();
                outlet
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
    pub fn deliver(&mut self, outbound: &Outbound, node: &Node) -> bool {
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

    fn keep_early(&mut self, event: Outbound) {
        if self.early.len() == QUEUE_MAX_EVENTS
            && let Some(oldest) = self.early.pop_front()
        {
            *self
                .early_drop_counts
                .entry(oldest.event.conclusion.rule.clone())
                .or_default() += 1;
            self.troubles_changed.notify_one();
        }
        self.early.push_back(event);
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

    /// It never falls, though a drop is taken back if the sink turns out to have the event.
    pub fn dropped_count(&self) -> u64 {
        let counts = self
            .all()
            .map(|outlet| outlet.counts().1)
            .chain(self.early_drop_counts.values().copied());
        let count = self.earlier_drop_count + counts.sum::<u64>();
        self.told_drop_count.update(|told| told.max(count));
        self.told_drop_count.get()
    }

    pub fn failing_count(&self) -> usize {
        self.all().filter(|outlet| outlet.counts().2).count()
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Outlet>> {
        self.outlets.values().flatten()
    }
}

/// Gives each outlet a task of its own, so that none waits for another.
pub async fn serve(station: Arc<Station>) {
    let has_unserved = station.lock().sinks.has_unserved.clone();
    let mut couriers = JoinSet::new();
    loop {
        has_unserved.notified().await;
        while couriers.try_join_next().is_some() {}
        let unserved = std::mem::take(&mut station.lock().sinks.unserved);
        for outlet in unserved {
            couriers.spawn(courier::run(station.clone(), outlet));
        }
    }
}
