//! One node's own answers.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_engine::Sensor;
use leafward_inspection::{
    Activity, NodeAlarm, NodeInquiries, Question, RuleActivity, SensorStatus, SinkBacklog,
    Timestamp, add_recent, sensors_of,
};
use leafward_protocol::{InputOrigins, Node, Route, Subject, Trouble};
use serde::Serialize;

use super::aside;
use crate::driver::{NodeDriver, State};

/// The node's lock is released after this many sensors, so that its readings do not wait.
const SENSORS_AT_ONCE: usize = 256;
const NAMED_MAX_CHILDREN: usize = 4;

/// Returns `None` if the node is not configured.
pub async fn answer(driver: &NodeDriver, question: Question) -> Option<Vec<u8>> {
    match question {
        Question::Alarms => {
            let conclusions = Vec::from_iter(driver.lock().node()?.engine().active_conclusions());
            let is_long = conclusions.len() > SENSORS_AT_ONCE;
            encode(is_long, move || {
                Vec::from_iter(conclusions.iter().map(|it| NodeAlarm::of(it)))
            })
            .await
        }
        Question::Sensors { names } => {
            let statuses = sensors(driver, &names).await?;
            encode(statuses.len() > SENSORS_AT_ONCE, || statuses).await
        }
        Question::Why { asks } => {
            let inquiries = {
                let state = &mut *driver.lock();
                let now = state.now();
                NodeInquiries::of(state.node()?, &asks, false, now)
            };
            encode(!inquiries.is_empty(), || inquiries.answer()).await
        }
        Question::Activity { rule } => {
            let activity = activity(driver, rule.as_deref())?;
            encode(false, || activity).await
        }
    }
}

async fn encode<T: Serialize>(
    is_long: bool,
    make: impl FnOnce() -> T + Send + 'static,
) -> Option<Vec<u8>> {
    aside(is_long, || serde_json::to_vec(&make()).ok()).await?
}

async fn sensors(driver: &NodeDriver, names: &[String]) -> Option<Vec<SensorStatus>> {
    let (sensors, lacking_counts, troubles) = {
        let state = driver.lock();
        let sensors = sensors_of(state.node()?, names);
        if sensors.is_empty() {
            return Some(Vec::new());
        }
        let by_sensor = |trouble: Trouble| match &trouble.subject {
            Subject::Sensor { name } => Some((name.clone(), trouble)),
            _ => None,
        };
        let troubles: HashMap<_, _> = state.sources.troubles().filter_map(by_sensor).collect();
        (sensors, state.sources.lacking_counts(), troubles)
    };
    let mut statuses = Vec::with_capacity(sensors.len());
    for chunk in sensors.chunks(SENSORS_AT_ONCE) {
        if !statuses.is_empty() {
            tokio::task::yield_now().await;
        }
        let state = &mut *driver.lock();
        let now = state.now();
        let node = state.node()?;
        let describe = |sensor: &Arc<Sensor>| {
            let (trouble, refusal) = (troubles.get(&sensor.name), state.refusals.of(&sensor.name));
            SensorStatus {
                lacking_field: lacking_counts.get(&sensor.name).copied().unwrap_or(0),
                refused: trouble.map_or(0, |it| it.count) + refusal.map_or(0, |(count, _)| *count),
                problem: (trouble
                    .map(|it| &it.last_cause)
                    .or(refusal.map(|(_, cause)| cause)))
                .cloned(),
                ..SensorStatus::of(sensor, node, now)
            }
        };
        statuses.extend(chunk.iter().map(describe));
    }
    if !names.is_empty() {
        add_recent(&mut statuses, driver.lock().node()?.engine());
    }
    Some(statuses)
}

fn activity(driver: &NodeDriver, rule: Option<&str>) -> Option<Activity> {
    let state = &mut *driver.lock();
    let now = state.now();
    let (node, metrics) = (state.node()?, &state.telemetry.metrics);
    Some(Activity {
        node: driver.name.to_string(),
        incarnation: format!("{:016x}", driver.incarnation),
        time: Timestamp(now),
        readings: metrics.reading_count,
        uplink_bytes: state.links.traffic(Route::Parent).up_bytes,
        busy_seconds: metrics.busy_seconds(),
        rule: (rule.map(|rule| rule_activity(state, node, rule)))
            .filter(|it| *it != RuleActivity::default()),
    })
}

fn rule_activity(state: &State, node: &Node, rule: &str) -> RuleActivity {
    let evaluated = node.inspect().assignment(rule).map_or(rule, |it| it.name());
    let (own, metrics) = (
        node.engine().assignment(evaluated),
        state.telemetry.metrics.of_rule(rule),
    );
    let backlog = |trouble: Trouble| match trouble.subject {
        Subject::Sink { rule: own, address } if *own == *rule => Some(SinkBacklog {
            address,
            failing: trouble.is_ongoing,
            waiting: trouble.waiting_count,
            dropped: trouble.count,
            cause: trouble.last_cause,
        }),
        _ => None,
    };
    let mut sinks = Vec::from_iter(
        state
            .sinks
            .troubles()
            .chain(state.sinks.arrears())
            .filter_map(backlog),
    );
    sinks.sort_by(|a, b| a.address.cmp(&b.address));
    sinks.dedup_by(|a, b| a.address == b.address);
    RuleActivity {
        groups: own.map_or(0, |it| it.groups.len()),
        reason: own
            .map(|it| reason(&node.inspect().input_origins(it), it.groups.len()))
            .unwrap_or_default(),
        events: metrics.map_or(0, |it| it.event_counts.iter().sum()),
        delay: metrics.map(|it| it.delay()).unwrap_or_default(),
        sinks,
    }
}

fn reason(origins: &InputOrigins, group_count: usize) -> String {
    let mut children = Vec::from_iter(
        origins
            .children
            .iter()
            .take(NAMED_MAX_CHILDREN)
            .map(ToString::to_string),
    );
    if let more @ 1.. = origins.children.len() - children.len() {
        children.push(format!("{more} more"));
    }
    let last = children.pop();
    let children = last.map(|last| {
        if children.is_empty() {
            last
        } else {
            format!("{} and {last}", children.join(", "))
        }
    });
    let held_up = "its strategy, `maxRules`, load or an outage";
    match (children, origins.raised_group_count) {
        (None, _) => "All its inputs are on this node.".into(),
        (Some(children), count) if count == group_count => {
            format!("Its inputs come from {children}. It runs above them because of {held_up}.")
        }
        (Some(children), count) => {
            let own = if origins.has_own {
                "its own inputs and those"
            } else {
                "the inputs"
            };
            let rest = if count > 0 {
                format!(" {count} groups could run lower, but for {held_up}.")
            } else {
                String::new()
            };
            format!("This is the lowest node that sees {own} from {children}.{rest}")
        }
    }
}
