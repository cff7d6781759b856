//! The events for which one of a sink's templates has failed.

use std::time::Duration;

use leafward_engine::{ConclusionKey, Event};
use rustc_hash::FxHashSet;
use tokio::time::Instant;

/// With this many events held back, all later ones wait too. These events cannot be dropped when
/// the queue is full, and they take up room in its send window.
const EVENTS_MAX: usize = 256;
/// The templates are tried again this often, because an edit of the context can mend them.
const RETRY_EVERY: Duration = Duration::from_secs(60);

/// The events stay at the front of their queue, also on disk, and later events pass them. An event
/// of the same conclusion joins them instead, so that each conclusion's events stay in order.
#[derive(Default)]
pub struct HeldBack {
    count: usize,
    keys: FxHashSet<ConclusionKey>,
    /// Why the first event was held back. It stays during a retry.
    cause: Option<String>,
    retry_at: Option<Instant>,
}

impl HeldBack {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn is_full(&self) -> bool {
        self.count >= EVENTS_MAX
    }

    pub fn cause(&self) -> Option<&str> {
        self.cause.as_deref()
    }

    pub fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn has_conclusion_of(&self, event: &Event) -> bool {
        self.count > 0 && self.keys.contains(&event.conclusion.key)
    }

    /// Holds back the next event, whose template has failed. Returns whether the cause is news.
    pub fn add(&mut self, key: ConclusionKey, cause: String) -> bool {
        let is_news = self.count == 0 && self.cause.as_ref() != Some(&cause);
        if self.count == 0 {
            self.cause = Some(cause);
            self.retry_at = Some(Instant::now() + RETRY_EVERY);
        }
        self.keys.insert(key);
        self.count += 1;
        is_news
    }

    /// Holds back the next event, which follows one of the same conclusion.
    pub fn add_follower(&mut self) {
        self.count += 1;
    }

    /// Makes the retry due. The events are not released here, because the worker may be sending
    /// the ones behind them.
    pub fn hurry(&mut self) {
        self.retry_at = self.retry_at.map(|_| Instant::now());
    }

    /// Releases the events if their retry is due.
    pub fn release_if_due(&mut self) {
        if self.retry_at.take_if(|at| *at <= Instant::now()).is_some() {
            (self.count, self.keys) = Default::default();
        }
    }

    /// Forgets the cause unless events are held back. Returns whether it did.
    pub fn recover(&mut self) -> bool {
        self.count == 0 && self.cause.take().is_some()
    }
}
