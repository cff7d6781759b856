//! `GET /metrics`. The names and labels are public, so none may change.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use leafward_trace::names::attribute;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;

use super::figures::{Histogram, OTHER_RULES, RULES_NAMED_MAX};
use crate::driver::{NodeDriver, State};
use crate::link::Route;

/// A name after `leafward_`, without a counter's `_total`, and its help.
type Family = (&'static str, &'static str);
type Labels = Vec<(&'static str, String)>;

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
const REFUSED: Family = ("readings_refused", "Readings that were refused.");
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
const OFFSET: Family = (
    "link_clock_offset_seconds",
    "This host's wall clock less its peer's.",
);
const UNCERTAINTY: Family = (
    "link_clock_uncertainty_seconds",
    "The most by which that offset may be wrong.",
);
const RULE_RUNNING: Family = ("rule_running", "1 for each rule that this node evaluates.");
const RULES: Family = ("rules", "How many rules this node evaluates.");
const SINKS_FAILING: Family = ("sinks_failing", "How many sinks failed at their last try.");
const READY: Family = (
    "agent_ready",
    "Whether the agent is configured and not stopping.",
);
const CONGESTED: Family = (
    "agent_congested",
    "Whether the agent makes its inputs wait.",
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
const INFO: Family = ("agent_info", "The agent's version and parent.");

enum Figure {
    Counter(u64),
    Gauge(f64),
    Histogram(Box<Histogram>),
}

/// Copied under each station's lock, and written out after it.
#[derive(Default)]
struct Snapshot {
    families: BTreeMap<Family, Vec<(Labels, Figure)>>,
    /// Of the station that is being copied.
    common: Labels,
}

pub fn expose(stations: &[Arc<NodeDriver>]) -> Response {
    let mut snapshot = Snapshot::default();
    for driver in stations {
        let state = driver.lock();
        if state.telemetry.figures.is_off {
            continue;
        }
        snapshot.add_agent(&state);
        snapshot.add_rules(&state);
        snapshot.add_links(driver, &state);
        snapshot.add_queues(&state);
    }
    if snapshot.families.is_empty() {
        return (StatusCode::NOT_FOUND, "this agent runs with --no-metrics\n").into_response();
    }
    let (mut registry, mut text) = (Registry::with_prefix("leafward"), String::new());
    registry.register_collector(Box::new(snapshot));
    prometheus_text::encode(&mut text, &registry).expect("a String takes any text");
    (
        [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        text,
    )
        .into_response()
}

impl Snapshot {
    fn add(&mut self, family: Family, labels: &[(&'static str, &str)], figure: Figure) {
        let own = labels
            .iter()
            .map(|(key, value)| (*key, (*value).to_owned()));
        let labels = self.common.iter().cloned().chain(own).collect();
        self.families
            .entry(family)
            .or_default()
            .push((labels, figure));
    }

    fn counter(&mut self, family: Family, labels: &[(&'static str, &str)], count: u64) {
        self.add(family, labels, Figure::Counter(count));
    }

    fn gauge(&mut self, family: Family, labels: &[(&'static str, &str)], level: usize) {
        self.add(family, labels, Figure::Gauge(level as f64));
    }

    fn add_agent(&mut self, state: &State) {
        let resource = &state.telemetry.tracer.resource;
        let names = [
            ("agent", attribute::NODE),
            ("topology", attribute::TOPOLOGY),
            ("scenario", attribute::SCENARIO),
            ("variant", attribute::VARIANT),
        ];
        self.common = names
            .into_iter()
            .filter_map(|(label, key)| Some((label, resource.get(key)?.to_string())))
            .collect();
        let parent = state
            .node
            .as_ref()
            .and_then(|node| node.config().parent.as_deref());
        let version = env!("CARGO_PKG_VERSION");
        self.gauge(
            INFO,
            &[("version", version), ("parent", parent.unwrap_or_default())],
            1,
        );
        self.gauge(READY, &[], state.is_ready().into());
        self.gauge(CONGESTED, &[], state.is_congested().into());
        self.counter(READINGS, &[], state.telemetry.figures.reading_count);
        self.counter(REFUSED, &[], state.refused_reading_count);
        if state.disk.is_in_use() {
            self.gauge(DISK_FAILING, &[], state.disk.is_failing.into());
            self.counter(DISK_FAILURES, &[], state.disk.failure_count);
            self.counter(DISK_COMMITS, &[], state.disk.commit_count);
        }
    }

    fn add_rules(&mut self, state: &State) {
        let running: Vec<_> = state
            .node
            .iter()
            .flat_map(|node| node.running_rules())
            .collect();
        self.gauge(RULES, &[], running.len());
        // A counter that starts at zero lets `increase` see a rule's first event.
        let mut event_counts = BTreeMap::new();
        for rule in running.iter().take(RULES_NAMED_MAX) {
            self.gauge(RULE_RUNNING, &[("rule", rule)], 1);
            event_counts.insert(&***rule, [0, 0]);
        }
        if running.len() > RULES_NAMED_MAX {
            self.gauge(
                RULE_RUNNING,
                &[("rule", OTHER_RULES)],
                running.len() - RULES_NAMED_MAX,
            );
            event_counts.clear();
        }
        for (rule, figures) in state.telemetry.figures.by_rule() {
            event_counts.insert(rule, [figures.raised_count, figures.cleared_count]);
            for (family, histogram) in DELAYS.into_iter().zip(&figures.delays) {
                if histogram.count() > 0 {
                    self.add(
                        family,
                        &[("rule", rule)],
                        Figure::Histogram(Box::new(histogram.clone())),
                    );
                }
            }
        }
        for (rule, [raised_count, cleared_count]) in event_counts {
            self.counter(EVENTS, &[("rule", rule), ("event", "raised")], raised_count);
            self.counter(
                EVENTS,
                &[("rule", rule), ("event", "cleared")],
                cleared_count,
            );
        }
    }

    fn add_links(&mut self, driver: &NodeDriver, state: &State) {
        for route in Route::ALL {
            let (link, traffic) = (route.upper_end(), state.links.traffic[route]);
            self.counter(
                LINK_BYTES,
                &[("link", link), ("direction", "up")],
                traffic.up_bytes,
            );
            self.counter(
                LINK_BYTES,
                &[("link", link), ("direction", "down")],
                traffic.down_bytes,
            );
            let peer = driver.peers[route].borrow();
            if peer.is_none() && state.link_fault(route).is_none() {
                continue;
            }
            let labels = [
                ("link", link),
                ("peer", peer.as_ref().map_or("", |peer| &peer.name)),
            ];
            self.gauge(
                LINK_UP,
                &labels,
                state.links.linked_peer(route).is_some().into(),
            );
            if let Some(offset) = state.links.wall_clock_offset(route) {
                self.add(
                    OFFSET,
                    &labels,
                    Figure::Gauge(offset.offset_ns as f64 / 1e9),
                );
                self.add(
                    UNCERTAINTY,
                    &labels,
                    Figure::Gauge(offset.uncertainty_ns as f64 / 1e9),
                );
            }
        }
        if let Some(bench) = &state.experiment {
            let labels = [("link", "application"), ("direction", "up")];
            self.counter(LINK_BYTES, &labels, bench.outbox.sent_bytes);
        }
    }

    fn add_queues(&mut self, state: &State) {
        let links = state
            .node
            .as_ref()
            .map(|node| node.queues())
            .unwrap_or_default();
        let outbox = state.experiment.as_ref().map(|bench| &bench.outbox);
        let queues = [
            (
                "parent",
                links.parent.message_count,
                links.parent.lost_event_count,
            ),
            (
                "root",
                links.root.message_count,
                links.root.lost_event_count,
            ),
            (
                "sinks",
                state.sinks.waiting_count(),
                state.sinks.dropped_count(),
            ),
            (
                "subscribers",
                state.subscribers.waiting_count() + outbox.map_or(0, |outbox| outbox.len()),
                state.subscribers.dropped_count + outbox.map_or(0, |outbox| outbox.dropped_count),
            ),
        ];
        for (queue, depth, dropped_count) in queues {
            self.gauge(QUEUE_DEPTH, &[("queue", queue)], depth);
            self.counter(DROPPED, &[("queue", queue)], dropped_count);
        }
        let tracer = &state.telemetry.tracer;
        self.gauge(QUEUE_DEPTH, &[("queue", "spans")], tracer.queued_count());
        self.counter(SPANS_DROPPED, &[], tracer.dropped_count);
        self.gauge(SINKS_FAILING, &[], state.sinks.failing_count());
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for ((name, help), series) in &self.families {
            let kind = match series[0].1 {
                Figure::Counter(_) => MetricType::Counter,
                Figure::Gauge(_) => MetricType::Gauge,
                Figure::Histogram(_) => MetricType::Histogram,
            };
            let mut family = encoder.encode_descriptor(name, help, None, kind)?;
            for (labels, figure) in series {
                let mut line = family.encode_family(labels)?;
                match figure {
                    Figure::Counter(count) => ConstCounter::new(*count).encode(line)?,
                    Figure::Gauge(level) => line.encode_gauge(level)?,
                    Figure::Histogram(histogram) => line.encode_histogram::<NoLabelSet>(
                        histogram.sum_seconds(),
                        histogram.count(),
                        &histogram.buckets(),
                        None,
                    )?,
                }
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.families.keys()).finish()
    }
}
