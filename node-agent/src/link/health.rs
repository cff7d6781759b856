//! Watches the links, and words their lasting failures for the status and the log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use leafward_client::names::NAMES;
use leafward_protocol::{Node, Queue, Route, Subject, Trouble};
use tokio::sync::oneshot;

use super::{Links, ROUTES, upper_end};
use crate::driver::NodeDriver;
use crate::warning::ThrottledWarning;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A link is behind when a message waits this long for its acknowledgement.
const LAG_MAX: Duration = Duration::from_secs(3);
/// An overflow counts as ongoing for this long after the last drop.
const OVERFLOW_LASTS: Duration = Duration::from_secs(10);
/// The most nodes that one cause names.
const NAMES_SHOWN_MAX: usize = 5;

/// Checks once a second while anything waits or is wrong. An idle agent causes no wake-ups.
pub async fn keep_checked(driver: Arc<NodeDriver>) {
    loop {
        let name_used = NAMES.next_use();
        if let Some(news) = check_once(&driver) {
            tokio::select! {
                _ = news => {}
                () = name_used => {}
            }
        }
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

/// Returns what to wait for, if time alone cannot change the outcome.
fn check_once(driver: &NodeDriver) -> Option<oneshot::Receiver<()>> {
    for failure in NAMES.take_new_failures() {
        tracing::warn!("{failure}");
    }
    let (state, now) = (&mut *driver.lock(), Instant::now());
    state.persistence.save_addresses();
    let has_duplicates = state.links.forget_old_duplicates(now);
    let queues = state.node().map(Node::queues).unwrap_or_default();
    let health = &mut state.link_health;
    if health.check(&state.links, [queues.parent, queues.root], now) {
        driver.troubles_changed().notify_one();
    }
    let has_trouble = health.trouble().is_some_and(|trouble| trouble.is_ongoing);
    let is_drained = state.node().is_none_or(Node::is_drained);
    (is_drained && !has_trouble && !has_duplicates).then(|| state.links.next_news(queues))
}

/// The outcome of the last check. All failures of the links share one trouble, whose count is that
/// of the dropped readings.
#[derive(Default)]
pub struct LinkHealth {
    uplinks: [UplinkHealth; ROUTES.len()],
    duplicate_count: usize,
    trouble: Option<Trouble>,
    log: ThrottledWarning,
}

#[derive(Default)]
struct UplinkHealth {
    /// How many steps will have been acknowledged once those that waited at that time are.
    mark: Option<(u64, Instant)>,
    is_behind: bool,
    /// The dropped readings and events at the last check.
    dropped_count: Option<u64>,
    dropped_at: Option<Instant>,
    /// While the link is behind: since when, and how many bytes it had carried by then.
    full_since: Option<(Instant, u64)>,
    /// What the link carried when it was last full.
    bits_per_second: Option<f64>,
}

impl LinkHealth {
    pub fn trouble(&self) -> Option<Trouble> {
        self.trouble.clone()
    }

    pub fn is_behind(&self, route: Route) -> bool {
        self.uplinks[route as usize].is_behind
    }

    /// Returns the bandwidth of the link to the parent, if that link has ever been full.
    pub fn bits_per_second(&self) -> Option<f64> {
        self.uplinks[Route::Parent as usize].bits_per_second
    }

    /// Counts the names that two agents claim, this node's own included.
    pub fn duplicate_count(&self) -> usize {
        self.duplicate_count
    }

    /// Returns whether the trouble has changed.
    fn check(&mut self, links: &Links, queues: [Queue; ROUTES.len()], now: Instant) -> bool {
        let mut causes = Vec::new();
        for route in ROUTES {
            let (uplink, queue) = (&mut self.uplinks[route as usize], &queues[route as usize]);
            uplink.check_lag(links.linked_peer(route).is_some(), queue, now);
            uplink.check_bandwidth(links.traffic(route).up_bytes, now);
            let peer = upper_end(route);
            if let Some(refusal) = links.refusal_as_duplicate(route) {
                causes.push(format!("the {peer} refuses this agent: {refusal}"));
            }
            if uplink.is_behind {
                causes.push(format!(
                    "the link to the {peer} is too slow, so messages queue up"
                ));
            }
            if uplink.is_overflowing(queue, now) {
                causes.push(format!(
                    "the queue for the {peer} has overflowed, so readings or events are dropped"
                ));
            }
            causes.extend(links.name_failure(route));
        }
        causes.extend(links.ancestor_failures().cloned());
        let duplicates = links.duplicate_names(now);
        let is_duplicate = |route| links.refusal_as_duplicate(route).is_some();
        self.duplicate_count = duplicates.len() + usize::from(ROUTES.into_iter().any(is_duplicate));
        causes.extend(list(duplicates).map(|names| {
            format!("a second agent claims to be {names}, and is refused; stop one of the two")
        }));
        causes.extend(list(links.names_behind()).map(|names| {
            format!("the link from {names} is too slow, so the rules here get its input late")
        }));
        let count = queues.iter().map(|queue| queue.dropped_reading_count).sum();
        self.report(&causes, count)
    }

    fn report(&mut self, causes: &[String], dropped_reading_count: u64) -> bool {
        let is_ongoing = !causes.is_empty();
        let mut last_cause = causes.join("; ");
        if is_ongoing {
            self.log.warn(format!("link: {last_cause}"));
        } else {
            last_cause = "a queue was full, so readings for the rules above were dropped".into();
            if self.trouble.as_ref().is_some_and(|last| last.is_ongoing) {
                tracing::info!("link: the trouble is over");
                self.log = ThrottledWarning::default();
            }
        }
        let trouble = (is_ongoing || dropped_reading_count > 0).then_some(Trouble {
            subject: Subject::Link,
            is_ongoing,
            count: dropped_reading_count,
            waiting_count: 0,
            last_cause,
        });
        std::mem::replace(&mut self.trouble, trouble) != self.trouble
    }
}

fn list<'a>(names: impl IntoIterator<Item = &'a Arc<str>>) -> Option<String> {
    let mut names: Vec<&str> = names.into_iter().map(|name| &**name).collect();
    if names.len() > NAMES_SHOWN_MAX {
        names.truncate(NAMES_SHOWN_MAX);
        names.push("others");
    }
    (!names.is_empty()).then(|| names.join(" and "))
}

impl UplinkHealth {
    /// Follows one message at a time. A link stays behind until such a message gets through in time.
    fn check_lag(&mut self, is_linked: bool, queue: &Queue, now: Instant) {
        let end = queue.acknowledged_count + queue.message_count as u64;
        let Some((mark, since)) = self.mark.filter(|_| is_linked && queue.message_count > 0) else {
            (self.mark, self.is_behind) = (Some((end, now)), false);
            return;
        };
        let is_late = now - since >= LAG_MAX;
        if queue.acknowledged_count >= mark {
            (self.mark, self.is_behind) = (Some((end, now)), self.is_behind && is_late);
        } else {
            // An overflow shortens the queue.
            (self.mark, self.is_behind) = (Some((mark.min(end), since)), self.is_behind || is_late);
        }
    }

    fn check_bandwidth(&mut self, sent_bytes: u64, now: Instant) {
        let earlier = self.full_since.take().unwrap_or((now, sent_bytes));
        self.full_since = self.is_behind.then_some(earlier);
        let (length, bytes) = (now - earlier.0, sent_bytes - earlier.1);
        // The socket takes data in large portions, so a shorter time would give a wrong rate.
        if self.is_behind && length >= LAG_MAX && bytes > 0 {
            self.bits_per_second = Some(bytes as f64 * 8.0 / length.as_secs_f64());
        }
    }

    fn is_overflowing(&mut self, queue: &Queue, now: Instant) -> bool {
        // The count of events survives a restart, so the first check only notes it.
        let count = queue.dropped_reading_count + queue.lost_event_count;
        let before = self.dropped_count.replace(count);
        if before.unwrap_or(queue.lost_event_count) < count {
            self.dropped_at = Some(now);
        }
        self.dropped_at.is_some_and(|at| now - at < OVERFLOW_LASTS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each sample has the steps that were acknowledged and those that wait, one second apart.
    fn lags(samples: &[(u64, usize)]) -> String {
        let (mut uplink, start) = (UplinkHealth::default(), Instant::now());
        let check = |(second, &(acknowledged_count, message_count))| {
            let queue = Queue {
                acknowledged_count,
                message_count,
                ..Queue::default()
            };
            uplink.check_lag(true, &queue, start + Duration::from_secs(second));
            if uplink.is_behind { 'B' } else { '-' }
        };
        (0..).zip(samples).map(check).collect()
    }

    #[test]
    fn the_check_sleeps_through_local_work_and_wakes_for_a_failure() {
        use oneshot::error::TryRecvError::{Closed, Empty};
        let driver = crate::samples::driver();
        crate::samples::configure(&driver, Vec::new());
        let mut news = check_once(&driver).unwrap();
        crate::samples::heat(&driver, 35.0);
        assert_eq!(news.try_recv(), Err(Empty));
        driver
            .lock()
            .links
            .set_failure(Route::Parent, Some("refused".into()));
        assert_eq!(news.try_recv(), Err(Closed));
    }

    #[test]
    fn a_long_queue_that_moves_quickly_is_not_behind() {
        let samples = Vec::from_iter((0..6).map(|second| (second * 9000, 4096)));
        assert_eq!(lags(&samples), "------");
    }

    #[test]
    fn a_slow_link_is_behind_until_a_message_gets_through_in_time() {
        let samples = [(0, 9), (2, 9), (4, 9), (6, 9), (9, 9), (11, 9), (18, 2)];
        assert_eq!(lags(&samples), "---BBB-");
    }

    #[test]
    fn dropped_readings_stay_reported_after_the_overflow() {
        let (mut health, start) = (LinkHealth::default(), Instant::now());
        let mut check = |second, dropped_reading_count| {
            let parent = Queue {
                dropped_reading_count,
                lost_event_count: 4,
                ..Queue::default()
            };
            let now = start + Duration::from_secs(second);
            health.check(&Links::default(), [parent, Queue::default()], now);
            health.trouble().map(|one| (one.is_ongoing, one.count))
        };
        assert_eq!(check(0, 0), None);
        assert_eq!(check(1, 7), Some((true, 7)));
        assert_eq!(check(11, 7), Some((false, 7)));
    }
}
