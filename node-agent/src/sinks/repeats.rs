//! Tells a sink again of the conclusions that are raised, because Alertmanager forgets them.
//!
//! The node that delivers a rule's events also repeats them. A repeat is made from the node's
//! present state and is never saved, so it needs nothing from before a restart or a move. It is
//! sent by the same worker as the events, and is withdrawn as soon as an event of its conclusion is
//! queued. A repeat therefore never follows the clear.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{ConclusionKey, Event, EventKind};
use rustc_hash::FxHashSet;
use tokio::time::{Instant, sleep, timeout_at};

use crate::driver::NodeDriver;

/// A round visits every raised conclusion, so there is at least this much time between two.
const ROUND_PAUSE: Duration = Duration::from_millis(500);

/// The repeats that one sink has yet to confirm. There is at most one for each raised conclusion.
#[derive(Default)]
pub struct Repeats {
    pending: BTreeMap<ConclusionKey, Event>,
    /// `None` until the sink has been offered a conclusion.
    due: Option<Instant>,
}

impl Repeats {
    /// Takes the present state of the conclusions, and returns when it next wants that. Those with
    /// an event among `queued` are left out, since that event is at least as new.
    pub fn offer<'a>(
        &mut self,
        states: Vec<Event>,
        queued: impl Iterator<Item = &'a Event>,
        interval: Duration,
    ) -> Instant {
        let now = Instant::now();
        // Being early lets the sinks of many rules share a round.
        let is_due = self.due.is_none_or(|due| due <= now + interval / 4);
        if is_due && (self.due.is_some() || !states.is_empty()) {
            self.due = Some(now + interval);
        }
        let earlier = std::mem::take(&mut self.pending);
        if !states.is_empty() && (is_due || !earlier.is_empty()) {
            let queued = FxHashSet::from_iter(queued.map(|event| event.conclusion.key));
            let is_wanted = |key: &ConclusionKey| {
                !queued.contains(key) && (is_due || earlier.contains_key(key))
            };
            let by_key = states
                .into_iter()
                .map(|event| (event.conclusion.key, event));
            self.pending
                .extend(by_key.filter(|(key, _)| is_wanted(key)));
        }
        self.due.unwrap_or(now + interval)
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.pending.values()
    }

    /// Removes the repeat of the event's conclusion, if there is one.
    pub fn withdraw(&mut self, event: &Event) {
        self.pending.remove(&event.conclusion.key);
    }
}

/// Returns the event by which the raise's conclusion became unknown, if it is unknown.
pub fn unknown_of(raise: &Event) -> Option<Event> {
    let unknown = raise.conclusion.unknown()?;
    Some(Event {
        kind: EventKind::Unknown,
        time: unknown.since,
        missing: unknown.missing.clone(),
        ..raise.clone()
    })
}

/// Runs a round whenever a repeat is due, and after a change of the rules or of their placement.
/// A node without such a sink never wakes for this.
pub async fn keep_repeated(driver: Arc<NodeDriver>) {
    let needs_round = driver.lock().sinks.needs_round.clone();
    loop {
        let due = {
            let state = &mut *driver.lock();
            let node = state.stepper.node().filter(|_| state.outbox.is_none());
            node.and_then(|node| state.sinks.repeat(node))
        };
        sleep(ROUND_PAUSE).await;
        match due {
            Some(due) => drop(timeout_at(due, needs_round.notified()).await),
            None => needs_round.notified().await,
        }
    }
}
