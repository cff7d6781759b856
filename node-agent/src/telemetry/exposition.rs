//! Serves `GET /metrics`. The names and labels are public, so none may change.
//!
//! To add a metric, declare its `Family` here, add it in one of the `add_` functions, and
//! list it in `docs/reference/metrics.md`.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use leafward_protocol::{Node, Subject};
use leafward_trace::names::attribute;

use super::contents::add_contents;
use super::metrics::{EVENT_KINDS, OTHER_RULES, RULES_NAMED_MAX};
use super::snapshot::{Family, Sample, Snapshot};
use crate::Agent;
use crate::driver::{NodeDriver, State};
use crate::link::{ROUTES, upper_end, wall_lead_ms};
use crate::memory::{MemoryBudget, Share};
use crate::outbox::Outbox;

const DELAYS: [Family; 4] = [
    (
        "event_delay_seconds",
        "From the reading or timer behind an event to its arrival at the application.",
    ),
    (
        "event_transfer_seconds",
        "The part of an event's delay from send to receive, over all hops.",
    ),
    (
        "event_reasoning_seconds",
        "The part of an event's delay in which nodes evaluated rules.",
    ),
    (
        "event_idle_seconds",
        "The part of an event's delay that it spent waiting.",
    ),
];
const READINGS: Family = ("readings", "Readings taken from this node's own sensors.");
const READINGS_REFUSED: Family = ("readings_refused", "Readings that were refused.");
const MQTT_CONNECTED: Family = (
    "mqtt_connected",
    "Whether this node is connected to the broker of its sensors.",
);
const MQTT_UNUSED: Family = (
    "mqtt_messages_unused",
    "MQTT messages that gave no sensor a current reading.",
);
const MQTT_SENSORS_FAILING: Family = (
    "mqtt_sensors_failing",
    "How many sensors get messages but no readings, or are refused their subscription.",
);
const MODBUS_FAILING: Family = (
    "modbus_failing",
    "Whether a Modbus unit is absent, slow, or answers with an exception.",
);
const MODBUS_FAILURES: Family = (
    "modbus_polls_failed",
    "Polls of a Modbus unit that left a sensor without a value.",
);
const INFLUX_UNUSED: Family = (
    "influx_fields_unused",
    "Fields that were written in line protocol, and that no sensor takes.",
);
const EVENTS: Family = ("events", "Events made on this node.");
const DROPPED: Family = ("events_dropped", "Events dropped from a full queue.");
const QUEUE_DEPTH: Family = (
    "queue_depth",
    "Messages that wait for the parent or the root, events that wait for sinks or subscribers, or spans.",
);
const SPANS_DROPPED: Family = ("spans_dropped", "Spans that never reached their collector.");
const LINK_BYTES: Family = (
    "link_bytes",
    "Bytes of gRPC messages on a link, counted at its lower end.",
);
const LINK_UP: Family = ("link_up", "Whether a link that this node needs is up.");
const LINK_BEHIND: Family = (
    "link_behind",
    "Whether messages wait for seconds on a link that is up.",
);
const LINK_NAME_FAILING: Family = (
    "link_name_failing",
    "Whether the peer's name does not resolve, so that its last address is used.",
);
const READINGS_DROPPED: Family = (
    "readings_dropped",
    "Readings for the rules above that a full queue has dropped.",
);
const DUPLICATE_AGENTS: Family = (
    "duplicate_agents",
    "How many names of this node and the nodes below it are claimed by two agents.",
);
const FAILED_OVER: Family = (
    "failed_over",
    "Whether this node is linked to an ancestor in place of its parent.",
);
const ANCESTORS_FAILING: Family = (
    "ancestors_failing",
    "How many ancestors have never answered, so that failover cannot use them.",
);
const SUPERSEDED: Family = (
    "events_superseded",
    "Events that a node made after its rules had been taken over. Only the root counts them.",
);
const LOAD: Family = (
    "load_ratio",
    "The share of its time that this node is busy.",
);
const OFFSET: Family = (
    "link_clock_offset_seconds",
    "This host's wall clock less its peer's.",
);
const UNCERTAINTY: Family = (
    "link_clock_uncertainty_seconds",
    "The most by which that offset may be wrong.",
);
const RULE_RUNNING: Family = ("rule_running", "1 for each rule that this node evaluates.");
const RULE_FAILING: Family = (
    "rule_failing",
    "Whether a rule is stopped on this node, or far behind its input.",
);
const RULE_STOPS: Family = ("rule_stops", "Times that a rule was stopped on this node.");
const EXPRESSION_ERRORS: Family = (
    "rule_expression_errors",
    "Times that an expression of a rule was an error on this node.",
);
const RULES: Family = ("rules", "How many rules this node evaluates.");
const SINKS_FAILING: Family = (
    "sinks_failing",
    "How many sinks failed at their last try, or have a template that fails.",
);
const SET_ASIDE: Family = (
    "sink_events_set_aside",
    "Events that a sink kept refusing, and the later events of the raises among them.",
);
const EXPIRED: Family = (
    "sink_events_expired",
    "Events that were dropped because they were older than their sink's expiresAfter.",
);
const RAISES_SET_ASIDE: Family = (
    "sink_raises_set_aside",
    "Raised conclusions that a sink has refused, and that have not been cleared.",
);
const MEMORY_BUDGET: Family = ("memory_budget_bytes", "The memory budget of the process.");
const MEMORY_LIMIT: Family = (
    "memory_share_limit_bytes",
    "The size of a share of the budget.",
);
const MEMORY_USED: Family = ("memory_share_used_bytes", "The estimated use of a share.");
const MEMORY_SHED: Family = (
    "memory_shed",
    "Events dropped, and requests refused, because a share of the budget was used up.",
);
const READY: Family = (
    "agent_ready",
    "Whether the agent is configured and not stopping.",
);
const CONGESTED: Family = (
    "agent_congested",
    "Whether the agent's disk or uplink is far behind, so that streams of readings wait.",
);
const DISK_FAILING: Family = (
    "disk_failing",
    "Whether the agent runs from memory, because its state cannot be written.",
);
const DISK_FAILURES: Family = (
    "disk_failures",
    "Times that the state was found damaged, or could no longer be written.",
);
const DISK_COMMITS: Family = ("disk_commits", "Writes of the state, each with one sync.");
const MANIFESTS_FAILING: Family = (
    "manifests_failing",
    "Whether an edit of the manifests is refused, or the last valid ones cannot be saved.",
);
const INFO: Family = ("agent_info", "The agent's version and parent.");
const OPERATED: Family = (
    "agent_operated",
    "Whether the agent depends on the operator for its configuration.",
);
const BUSY: Family = ("busy_seconds", "The time that the node has spent in steps.");
const HISTORY_FAILING: Family = (
    "history_failing",
    "Whether the root cannot write its history of events.",
);

/// The metrics of some agents of this process, for a port that is none of theirs.
pub struct MetricsSource(Vec<Arc<NodeDriver>>);

impl MetricsSource {
    pub fn of<'a>(agents: impl Iterator<Item = &'a Agent>) -> Self {
        MetricsSource(agents.map(|agent| agent.driver().clone()).collect())
    }

    pub fn text(&self) -> String {
        text_of(&self.0)
    }
}

pub fn expose(drivers: &[Arc<NodeDriver>]) -> Response {
    let text = text_of(drivers);
    if text.is_empty() {
        return (StatusCode::NOT_FOUND, "this agent runs with --no-metrics\n").into_response();
    }
    let headers = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    (headers, text).into_response()
}

fn text_of(drivers: &[Arc<NodeDriver>]) -> String {
    let mut snapshot = Snapshot::default();
    for driver in drivers {
        let state = &mut *driver.lock();
        if state.telemetry.metrics.is_off {
            continue;
        }
        for add in [
            add_agent,
            add_sources,
            add_rules,
            add_expression_errors,
            add_links,
            add_adaptation,
            add_queues,
        ] {
            add(&mut snapshot, state);
        }
        let now = state.now();
        state
            .node()
            .into_iter()
            .for_each(|node| add_contents(&mut snapshot, node, now));
        if driver.memory.is_reported_by(state.node()) {
            add_memory(&mut snapshot, &driver.memory);
        }
    }
    snapshot.into_text()
}

fn add_agent(snapshot: &mut Snapshot, state: &State) {
    let resource = state.telemetry.tracer.resource();
    let names = [
        ("agent", attribute::NODE),
        ("topology", attribute::TOPOLOGY),
        ("scenario", attribute::SCENARIO),
        ("variant", attribute::VARIANT),
    ];
    let common = names
        .into_iter()
        .filter_map(|(label, key)| Some((label, resource.get(key)?.to_string())))
        .collect();
    snapshot.set_common(common);
    let parent = state
        .node()
        .and_then(|node| node.config().parent.as_deref());
    let version = env!("CARGO_PKG_VERSION");
    let labels = [("version", version), ("parent", parent.unwrap_or_default())];
    snapshot.gauge(INFO, &labels, 1);
    snapshot.gauge(
        MANIFESTS_FAILING,
        &[],
        state.manifest_trouble.is_some().into(),
    );
    snapshot.gauge(OPERATED, &[], state.telemetry.metrics.is_operated.into());
    snapshot.add(
        BUSY,
        &[],
        Sample::Seconds(state.telemetry.metrics.busy_seconds()),
    );
    if parent.is_none() && state.persistence.is_in_use() {
        snapshot.gauge(HISTORY_FAILING, &[], state.history.failure.is_some().into());
    }
    snapshot.gauge(READY, &[], state.is_ready().into());
    snapshot.gauge(CONGESTED, &[], state.is_congested().into());
    snapshot.counter(READINGS, &[], state.telemetry.metrics.reading_count);
    snapshot.counter(
        READINGS_REFUSED,
        &[],
        state.telemetry.metrics.refused_reading_count,
    );
    if state.persistence.is_in_use() {
        let disk = state.persistence.health();
        snapshot.gauge(DISK_FAILING, &[], disk.is_failing.into());
        snapshot.counter(DISK_FAILURES, &[], disk.failure_count);
        snapshot.counter(DISK_COMMITS, &[], disk.commit_count);
    }
}

fn add_sources(snapshot: &mut Snapshot, state: &State) {
    if let Some(count) = state.telemetry.metrics.unused_field_count {
        snapshot.counter(INFLUX_UNUSED, &[], count);
    }
    for unit in state.sources.modbus_metrics() {
        let device = [("device", unit.url)];
        snapshot.gauge(MODBUS_FAILING, &device, unit.is_failing.into());
        snapshot.counter(MODBUS_FAILURES, &device, unit.failure_count);
    }
    let Some(mqtt) = state.sources.mqtt_metrics() else {
        return;
    };
    let version = [("version", mqtt.version.unwrap_or_default())];
    snapshot.gauge(MQTT_CONNECTED, &version, mqtt.version.is_some().into());
    snapshot.gauge(MQTT_SENSORS_FAILING, &[], mqtt.failing_sensor_count);
    for (cause, count) in mqtt.unused_counts {
        snapshot.counter(MQTT_UNUSED, &[("cause", cause)], count);
    }
}

fn add_rules(snapshot: &mut Snapshot, state: &State) {
    let running: Vec<_> = state
        .node()
        .into_iter()
        .flat_map(Node::running_rules)
        .collect();
    snapshot.gauge(RULES, &[], running.len());
    if let Some(node) = state.node() {
        snapshot.counter(RULE_STOPS, &[], node.engine().stop_count());
        let troubles = node.evaluation_troubles().into_iter();
        let ongoing = troubles.filter(|one| one.is_ongoing).take(RULES_NAMED_MAX);
        let named = running.iter().take(RULES_NAMED_MAX);
        let mut failing = BTreeMap::from_iter(named.map(|rule| (Arc::clone(rule), 0)));
        for trouble in ongoing {
            if let Subject::Rule { name } = trouble.subject {
                failing.insert(name, 1);
            }
        }
        for (rule, level) in failing {
            snapshot.gauge(RULE_FAILING, &[("rule", &rule)], level);
        }
    }
    // A counter that starts at zero lets `increase` see a rule's first event.
    let mut event_counts = BTreeMap::new();
    for rule in running.iter().take(RULES_NAMED_MAX) {
        snapshot.gauge(RULE_RUNNING, &[("rule", rule)], 1);
        event_counts.insert(&***rule, [0; 4]);
    }
    if running.len() > RULES_NAMED_MAX {
        let other_count = running.len() - RULES_NAMED_MAX;
        snapshot.gauge(RULE_RUNNING, &[("rule", OTHER_RULES)], other_count);
        event_counts.clear();
    }
    for (rule, metrics) in state.telemetry.metrics.by_rule() {
        event_counts.insert(rule, metrics.event_counts);
        for (family, histogram) in DELAYS.into_iter().zip(&metrics.delays) {
            if histogram.count() > 0 {
                let sample = Sample::Histogram(Box::new(histogram.clone()));
                snapshot.add(family, &[("rule", rule)], sample);
            }
        }
    }
    for (rule, counts) in event_counts {
        for (kind, count) in EVENT_KINDS.into_iter().zip(counts) {
            snapshot.counter(EVENTS, &[("rule", rule), ("event", kind.as_str())], count);
        }
    }
}

fn add_expression_errors(snapshot: &mut Snapshot, state: &State) {
    let Some(node) = state.node() else {
        return;
    };
    let named = node.running_rules().take(RULES_NAMED_MAX);
    let mut counts = BTreeMap::from_iter(named.map(|rule| (&**rule, 0)));
    for (rule, trouble) in node.engine().expression_troubles() {
        let is_named = counts.contains_key(&**rule);
        let label = if is_named { rule } else { OTHER_RULES };
        *counts.entry(label).or_default() += trouble.count;
    }
    for (rule, count) in counts {
        snapshot.counter(EXPRESSION_ERRORS, &[("rule", rule)], count);
    }
}

fn add_links(snapshot: &mut Snapshot, state: &State) {
    let (links, health) = (&state.links, &state.link_health);
    snapshot.gauge(DUPLICATE_AGENTS, &[], health.duplicate_count());
    let queues = state.node().map(Node::queues).unwrap_or_default();
    for (name, queue) in [("parent", queues.parent), ("root", queues.root)] {
        snapshot.counter(
            READINGS_DROPPED,
            &[("queue", name)],
            queue.dropped_reading_count,
        );
    }
    for route in ROUTES {
        let (link, traffic) = (("link", upper_end(route)), links.traffic(route));
        for (direction, bytes) in [("up", traffic.up_bytes), ("down", traffic.down_bytes)] {
            snapshot.counter(LINK_BYTES, &[link, ("direction", direction)], bytes);
        }
        let peer = links.peer(route);
        if peer.is_none() && links.failure(route).is_none() {
            continue;
        }
        let labels = [link, ("peer", peer.as_ref().map_or("", |peer| &peer.name))];
        snapshot.gauge(LINK_UP, &labels, links.linked_peer(route).is_some().into());
        snapshot.gauge(LINK_BEHIND, &labels, health.is_behind(route).into());
        snapshot.gauge(
            LINK_NAME_FAILING,
            &labels,
            links.name_failure(route).is_some().into(),
        );
        let clocks = links.clocks(route);
        if let Some(offset) = clocks.and_then(|clocks| clocks.wall_offset(wall_lead_ms())) {
            let seconds = |length_ns| Sample::Gauge(length_ns as f64 / 1e9);
            snapshot.add(OFFSET, &labels, seconds(offset.offset_ns));
            snapshot.add(UNCERTAINTY, &labels, seconds(offset.uncertainty_ns));
        }
    }
    if let Some(outbox) = &state.outbox {
        let labels = [("link", "application"), ("direction", "up")];
        snapshot.counter(LINK_BYTES, &labels, outbox.confirmed_bytes());
    }
}

fn add_adaptation(snapshot: &mut Snapshot, state: &State) {
    let Some(node) = state.node() else { return };
    if node.config().failover.is_some() {
        let has_failed_over = node.parent() != node.config().parent.as_ref();
        snapshot.gauge(FAILED_OVER, &[], has_failed_over.into());
        snapshot.gauge(
            ANCESTORS_FAILING,
            &[],
            state.links.ancestor_failures().count(),
        );
        snapshot.counter(SUPERSEDED, &[], node.superseded_event_count());
    }
    if let Some(load) = node.load() {
        snapshot.add(LOAD, &[], Sample::Gauge(load));
    }
}

fn add_queues(snapshot: &mut Snapshot, state: &State) {
    let mut add = |queue, depth, dropped_count| {
        snapshot.gauge(QUEUE_DEPTH, &[("queue", queue)], depth);
        snapshot.counter(DROPPED, &[("queue", queue)], dropped_count);
    };
    let links = state.node().map(Node::queues).unwrap_or_default();
    for (queue, link) in [("parent", links.parent), ("root", links.root)] {
        add(queue, link.message_count, link.lost_event_count);
    }
    let (sinks, subscribers) = (&state.sinks, state.subscribers.counts());
    add("sinks", sinks.waiting_count(), sinks.dropped_count());
    let outbox = state.outbox.as_ref().map_or((0, 0), Outbox::counts);
    add(
        "subscribers",
        subscribers.0 + outbox.0,
        subscribers.1 + outbox.1,
    );
    let tracer = &state.telemetry.tracer;
    snapshot.gauge(QUEUE_DEPTH, &[("queue", "spans")], tracer.queued_count());
    snapshot.counter(SPANS_DROPPED, &[], tracer.dropped_count());
    snapshot.gauge(SINKS_FAILING, &[], sinks.failing_count());
    let set_aside = sinks.set_aside_counts();
    snapshot.counter(SET_ASIDE, &[], set_aside.event_count);
    snapshot.gauge(RAISES_SET_ASIDE, &[], set_aside.raise_count);
    snapshot.counter(EXPIRED, &[], sinks.expired_count());
}

fn add_memory(snapshot: &mut Snapshot, memory: &MemoryBudget) {
    snapshot.gauge(MEMORY_BUDGET, &[], memory.total_bytes());
    for share in Share::ALL {
        let (pool, labels) = (memory.pool(share), [("share", share.name())]);
        snapshot.gauge(MEMORY_LIMIT, &labels, pool.limit_bytes());
        if let Some(used_bytes) = memory.used_bytes(share) {
            snapshot.gauge(MEMORY_USED, &labels, used_bytes);
        }
        if share.loss().is_some() {
            snapshot.counter(MEMORY_SHED, &labels, pool.shed_count());
        }
    }
}
