//! The root's history: its record of past events, for people to look up.
//!
//! The history is no part of the promise. It is written after each event's commit, gives way when
//! the disk is short, and says where it has gaps.

mod log;
mod search;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_engine::{Event, Time};
use leafward_inspection::HistoryQuery;
use serde_json::value::RawValue;
use tokio::sync::Notify;

use crate::driver::NodeDriver;
use crate::warning::ThrottledWarning;
use log::{Log, Mark};
use search::Search;

/// The events that wait for the disk. Beyond this, the oldest are dropped and leave a gap.
const QUEUED_MAX_EVENTS: usize = 16_384;
/// The length of the history of an agent that has no state folder.
const MEMORY_MAX_EVENTS: usize = 2000;
const WRITE_PAUSE: Duration = Duration::from_millis(100);
/// How often an idle history drops what is too old.
const REVIEW_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug)]
pub struct HistoryLimits {
    pub max_age: Duration,
    pub max_bytes: u64,
}

impl Default for HistoryLimits {
    fn default() -> Self {
        HistoryLimits {
            max_age: Duration::from_secs(30 * 86_400),
            max_bytes: 64 << 20,
        }
    }
}

/// The part under the driver's lock: the events that are not on disk.
pub struct RecentEvents {
    events: VecDeque<Event>,
    has_disk: bool,
    dropped_count: u64,
    has_news: Arc<Notify>,
    /// Why the last write has failed.
    pub failure: Option<String>,
}

impl RecentEvents {
    pub fn new(has_disk: bool) -> Self {
        RecentEvents {
            events: VecDeque::new(),
            has_disk,
            dropped_count: 0,
            has_news: Arc::default(),
            failure: None,
        }
    }

    pub fn push(&mut self, event: &Event) {
        if self.events.len()
            >= if self.has_disk {
                QUEUED_MAX_EVENTS
            } else {
                MEMORY_MAX_EVENTS
            }
        {
            self.events.pop_front();
            self.dropped_count += 1;
        }
        if self.has_disk && self.events.is_empty() {
            self.has_news.notify_one();
        }
        self.events.push_back(event.clone());
    }
}

/// The part outside the driver's lock. All its methods block.
pub struct History {
    log: Option<Mutex<Log>>,
    limits: HistoryLimits,
}

impl History {
    pub fn new(state_folder: Option<&Path>, limits: HistoryLimits) -> Self {
        History {
            log: state_folder.map(|folder| Log::new(folder, limits).into()),
            limits,
        }
    }

    /// Writes the queued events, and returns the log. Only a root has one.
    fn flush(&self, driver: &NodeDriver, mark: Option<Mark>) -> Option<MutexGuard<'_, Log>> {
        let mut log = self
            .log
            .as_ref()?
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let (events, dropped_count, now) = {
            let state = &mut *driver.lock();
            let node = state.node().filter(|node| node.config().parent.is_none())?;
            // A crash may have come between the commit of a raise and its line. A reader drops repeats.
            let mut events = if log.is_open() {
                Vec::new()
            } else {
                node.raised()
            };
            events.extend(std::mem::take(&mut state.history.events));
            (
                events,
                std::mem::take(&mut state.history.dropped_count),
                state.now(),
            )
        };
        log.note_loss(
            dropped_count,
            "events came faster than the disk took them",
            now,
        );
        driver.lock().history.failure = None;
        if let Err(error) = log.append(&events, mark, now) {
            driver.lock().history.failure = Some(error.to_string());
        }
        Some(log)
    }

    /// Returns the events in order of time, and sentences on what the history lacks.
    pub fn search(
        &self,
        driver: &NodeDriver,
        mut query: HistoryQuery,
    ) -> (Vec<Box<RawValue>>, Vec<String>) {
        let now = driver.lock().now();
        let oldest = now - self.limits.max_age;
        let is_too_old = query.since < oldest;
        query.since = query.since.max(oldest);
        let mut search = Search::new(query);
        if is_too_old {
            search.warn(format!("the history keeps no event from before {oldest}"));
        }
        match self.flush(driver, None).map(|log| log.segments()) {
            Some(Ok(segments)) => search.read_segments(&segments),
            Some(Err(error)) => search.warn(format!("the history cannot be read: {error}")),
            None => search_memory(driver, &mut search),
        }
        if let Some(failure) = &driver.lock().history.failure {
            search.warn(format!(
                "new events are not being added to the history: {failure}"
            ));
        }
        search.finish()
    }
}

fn search_memory(driver: &NodeDriver, search: &mut Search) {
    let (events, dropped_count) = {
        let recent = &driver.lock().history;
        (recent.events.clone(), recent.dropped_count)
    };
    let lines = events
        .iter()
        .rev()
        .filter_map(|event| serde_json::to_string(event).ok());
    lines.for_each(|line| search.take_line(&line));
    let start = match events.front().filter(|_| dropped_count > 0) {
        Some(oldest) => format!(
            "its last {MEMORY_MAX_EVENTS} events, from {} on",
            oldest.time
        ),
        None => "the events since it started".into(),
    };
    search.warn(format!("without --state, the root has only {start}"));
}

pub async fn keep_written(driver: Arc<NodeDriver>) {
    let (has_news, mut log) = (
        driver.lock().history.has_news.clone(),
        ThrottledWarning::default(),
    );
    driver
        .wait_for(|state| state.is_ready().then_some(()))
        .await;
    loop {
        write(driver.clone(), None).await;
        let failure = driver.lock().history.failure.clone();
        if let Some(failure) = &failure {
            log.warn(format!("cannot write the history of events: {failure}"));
        }
        tokio::time::sleep(WRITE_PAUSE).await;
        let pause = if failure.is_some() {
            100 * WRITE_PAUSE
        } else {
            REVIEW_PAUSE
        };
        drop(tokio::time::timeout(pause, has_news.notified()).await);
    }
}

/// Writes the last events, and says in the log that none is missing.
pub async fn close(driver: Arc<NodeDriver>) {
    write(driver, Some(Mark::Stopped)).await;
}

async fn write(driver: Arc<NodeDriver>, mark: Option<Mark>) {
    let is_root = driver
        .lock()
        .node()
        .is_some_and(|node| node.config().parent.is_none());
    if is_root && driver.history.log.is_some() {
        drop(tokio::task::spawn_blocking(move || drop(driver.history.flush(&driver, mark))).await);
    }
}

fn time_of(instant: std::time::SystemTime) -> Time {
    jiff::Timestamp::try_from(instant).map_or(Time::MAX, Time::from)
}
