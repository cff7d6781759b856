//! Limits how often statuses change because of troubles with brokers, sensors, sinks, disks and
//! uplinks.
//!
//! A trouble changes with every bad message, and a status must not be written that often. The less
//! important a change is, the longer it waits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_api::TroubleStatus;
use leafward_protocol::{Report, Subject};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::task::Task;

const LISTED_MAX: usize = 20;
const UPLINK: &str = "uplink";
/// The wait before showing that a trouble has begun or ended.
const TRANSITION_PAUSE: Duration = Duration::from_secs(2);
/// The wait before showing a new cause, or a count that has doubled.
const DETAIL_PAUSE: Duration = Duration::from_secs(30);
const COUNT_PAUSE: Duration = Duration::from_secs(600);

/// The resource whose status lists a trouble: a Rule's name, or `None` for the Topology.
type Owner = Option<Arc<str>>;

#[derive(Default)]
pub struct TroubleThrottle {
    shown: BTreeMap<Owner, Shown>,
    has_report: bool,
    timer: Option<Task>,
}

struct Shown {
    list: Vec<TroubleStatus>,
    since: Instant,
    /// The wait before showing an ongoing trouble's next cause. It starts short, for a user who is
    /// trying out corrections.
    cause_pause: Duration,
}

impl Shown {
    fn new(list: Vec<TroubleStatus>, since: Instant) -> Self {
        Shown {
            list,
            since,
            cause_pause: TRANSITION_PAUSE,
        }
    }
}

impl TroubleThrottle {
    /// Takes the root's latest report. `wake` is notified when a delayed change becomes due.
    pub fn follow(&mut self, report: Option<&Report>, wake: &Arc<Notify>) {
        let Some(report) = report else { return };
        let wake = wake.clone();
        self.timer = self.update(report, Instant::now()).map(|due| {
            Task::spawn(async move {
                sleep_until(due).await;
                wake.notify_one();
            })
        });
    }

    /// Returns the troubles of a Rule, or with `None`, of the Topology. Until the root has
    /// answered, they stay as `before`.
    pub fn of(
        &self,
        rule: Option<&str>,
        before: Option<&Vec<TroubleStatus>>,
    ) -> Vec<TroubleStatus> {
        let shown = self.shown.get(&rule.map(Arc::from)).map(|it| &it.list);
        let list = if self.has_report { shown } else { before };
        list.cloned().unwrap_or_default()
    }

    fn update(&mut self, report: &Report, now: Instant) -> Option<Instant> {
        self.has_report = true;
        let mut latest = lists_in(report);
        let mut dues = Vec::new();
        self.shown.retain(|owner, shown| {
            let list = latest.remove(owner).unwrap_or_default();
            match pause_before(shown, &list).map(|pause| shown.since + pause) {
                Some(due) if due <= now => {
                    let is_new_cause = shown.list.len() == list.len();
                    let doubled = (shown.cause_pause * 2).min(DETAIL_PAUSE);
                    *shown = Shown::new(list, now);
                    if is_new_cause {
                        shown.cause_pause = doubled;
                    }
                }
                due => dues.extend(due),
            }
            !shown.list.is_empty() || now < shown.since + TRANSITION_PAUSE
        });
        for (owner, list) in latest {
            self.shown.insert(owner, Shown::new(list, now));
        }
        dues.into_iter().min()
    }
}

pub fn is_of_disk(trouble: &TroubleStatus) -> bool {
    trouble.subject == Subject::Disk.to_string()
}

fn lists_in(report: &Report) -> BTreeMap<Owner, Vec<TroubleStatus>> {
    let mut lists: BTreeMap<Owner, Vec<TroubleStatus>> = BTreeMap::new();
    for node in &report.nodes {
        for trouble in &node.troubles {
            let (owner, subject) = match &trouble.subject {
                Subject::Sink { rule, address } => (Some(rule.clone()), format!("sink {address}")),
                Subject::Rule { name } => (Some(name.clone()), "evaluation".to_owned()),
                Subject::Expression { rule } => (Some(rule.clone()), "expression".to_owned()),
                other => (None, other.to_string()),
            };
            lists.entry(owner).or_default().push(TroubleStatus {
                node: node.name.to_string(),
                subject,
                ongoing: trouble.is_ongoing,
                count: i64::try_from(trouble.count).unwrap_or(i64::MAX),
                cause: trouble.last_cause.clone(),
            });
        }
        if node.lost_event_count > 0 {
            lists.entry(None).or_default().push(TroubleStatus {
                node: node.name.to_string(),
                subject: UPLINK.into(),
                ongoing: false,
                count: i64::try_from(node.lost_event_count).unwrap_or(i64::MAX),
                cause: "its queue was full, so the oldest events were dropped".into(),
            });
        }
    }
    for list in lists.values_mut() {
        // Troubles that lose events come first, so that sensors' troubles cannot push them off the
        // list.
        list.sort_by_key(|trouble| {
            (
                !is_of_disk(trouble),
                trouble.subject != UPLINK,
                !trouble.ongoing,
            )
        });
        list.truncate(LISTED_MAX);
    }
    lists
}

/// Returns how long the change to `latest` must wait, or `None` if nothing has changed.
fn pause_before(shown: &Shown, latest: &[TroubleStatus]) -> Option<Duration> {
    let (cause_pause, shown) = (shown.cause_pause, &shown.list);
    if shown.len() != latest.len() {
        return Some(TRANSITION_PAUSE);
    }
    let pauses = shown
        .iter()
        .zip(latest)
        .filter(|(old, new)| old != new)
        .map(|(old, new)| {
            if (&old.node, &old.subject, old.ongoing) != (&new.node, &new.subject, new.ongoing) {
                TRANSITION_PAUSE
            } else if old.cause != new.cause && new.ongoing {
                cause_pause
            } else if old.cause != new.cause || new.count / 2 >= old.count {
                DETAIL_PAUSE
            } else {
                COUNT_PAUSE
            }
        });
    pauses.min()
}

#[cfg(test)]
mod tests {
    use leafward_protocol::{NodeReport, Trouble};

    use super::*;

    fn node(troubles: Vec<Trouble>) -> NodeReport {
        NodeReport {
            name: "n".into(),
            parent: None,
            is_reachable: true,
            revision: 1,
            sensor_count: 1,
            rules: Vec::new(),
            lost_event_count: 0,
            notices: Vec::new(),
            troubles,
            linked_to: None,
            load_percent: None,
        }
    }

    #[test]
    fn a_failing_disk_and_lost_events_come_before_all_sensors() {
        let trouble = |subject, is_ongoing| Trouble {
            subject,
            is_ongoing,
            count: 1,
            waiting_count: 0,
            last_cause: String::new(),
        };
        let mut all = vec![trouble(Subject::Sensor { name: "s".into() }, false); LISTED_MAX];
        all.push(trouble(Subject::Disk, true));
        let nodes = vec![NodeReport {
            lost_event_count: 6,
            ..node(all)
        }];
        let list = &lists_in(&Report {
            nodes,
            ..Report::default()
        })[&None];
        assert!(list.len() == LISTED_MAX && is_of_disk(&list[0]));
        assert_eq!((&*list[1].subject, list[1].count), ("uplink", 6));
    }

    /// A trouble's count grows by one each second for half an hour. Expects the seconds at which
    /// the status is written.
    #[track_caller]
    fn check(is_ongoing: bool, cause_at: fn(u64) -> String, expected: &[u64]) {
        let (mut troubles, start) = (TroubleThrottle::default(), Instant::now());
        let mut written = Vec::new();
        let writes = (0..1800).filter(|&second| {
            let trouble = Trouble {
                subject: Subject::Sensor { name: "s".into() },
                is_ongoing,
                count: second + 1,
                waiting_count: 0,
                last_cause: cause_at(second),
            };
            troubles.update(
                &Report {
                    nodes: vec![node(vec![trouble])],
                    ..Report::default()
                },
                start + Duration::from_secs(second),
            );
            std::mem::replace(&mut written, troubles.of(None, None)) != written
        });
        assert_eq!(writes.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn bad_messages_cause_few_writes() {
        check(
            false,
            |_| "not JSON".into(),
            &[0, 30, 61, 123, 247, 495, 991, 1591],
        );
        check(
            false,
            |second| second.to_string(),
            &Vec::from_iter((0..1800).step_by(30)),
        );
    }

    #[test]
    fn an_ongoing_troubles_first_causes_show_soon() {
        check(
            true,
            |second| second.min(70).to_string(),
            &[0, 2, 6, 14, 30, 60, 90, 181, 363, 727, 1327],
        );
    }
}
