//! The operator's `/metrics`. Apart from the counts of passes, the values are read from the
//! statuses at each scrape.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use leafward_api::{Phase, Scenario, ScenarioStatus};
use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::fetch::{Cache, Cached, Key, Store};
use crate::report::{Status, is_stalled, ready_at};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

const RECONCILED_KINDS: [&str; 3] = ["Topology", "Scenario", "Analysis"];
const BLOCKING_REASONS: [&str; 3] = ["SecretMissing", "TopologyNotFound", "ApplyFailed"];
const TOPOLOGIES_MAX: usize = 1000;
/// Only this many Scenarios have metrics: those that ended last.
const SCENARIOS_MAX: usize = 100;
/// The entries of one Scenario's `status.variants` that have metrics.
const VARIANTS_MAX: usize = 40;

type Labels = Vec<(&'static str, String)>;
type Gauges = Family<Labels, Gauge<f64, AtomicU64>>;

pub struct Metrics {
    registry: Registry,
    pub leader: Gauge,
    passes: Family<Labels, Counter>,
    failures: Family<Labels, Counter>,
    durations: Family<Labels, Histogram>,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut metrics = Metrics {
            registry: Registry::with_prefix("leafward_operator"),
            leader: Gauge::default(),
            passes: Family::default(),
            failures: Family::default(),
            durations: Family::new_with_constructor(|| {
                Histogram::new(exponential_buckets(0.001, 4.0, 9))
            }),
        };
        let registry = &mut metrics.registry;
        registry.register(
            "leader",
            "Whether this replica holds the Lease",
            metrics.leader.clone(),
        );
        registry.register(
            "reconciles",
            "Passes over an object",
            metrics.passes.clone(),
        );
        registry.register(
            "reconcile_errors",
            "Passes that failed, and are tried again",
            metrics.failures.clone(),
        );
        registry.register(
            "reconcile_duration_seconds",
            "How long a pass took",
            metrics.durations.clone(),
        );
        // Every series starts at zero, because one that first appeared at 1 would hide its first
        // increase.
        for kind in RECONCILED_KINDS {
            let labels = vec![("kind", kind.to_owned())];
            metrics.passes.get_or_create_owned(&labels);
            metrics.failures.get_or_create_owned(&labels);
            metrics.durations.get_or_create_owned(&labels);
        }
        metrics
    }
}

impl Metrics {
    pub fn count_pass(&self, kind: &str, duration: Duration, has_failed: bool) {
        let labels = vec![("kind", kind.to_owned())];
        self.passes.get_or_create(&labels).inc();
        self.failures
            .get_or_create(&labels)
            .inc_by(has_failed.into());
        self.durations
            .get_or_create(&labels)
            .observe(duration.as_secs_f64());
    }

    /// A standby has an empty cache, so it exports no metrics about objects.
    pub fn render(&self, cache: &Cache) -> String {
        let mut objects = Registry::with_prefix("leafward");
        if cache.is_synced() {
            count_objects(&mut objects, cache);
            describe_topologies(&mut objects, cache);
            describe_scenarios(&mut objects, &statuses(entries(&cache.scenarios)));
        }
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = encode_registry(&mut text, &self.registry)
            .and_then(|()| encode_registry(&mut text, &objects))
            .and_then(|()| encode_registry(&mut text, &describe_process()))
            .and_then(|()| encode_eof(&mut text));
        text
    }
}

/// Exports resident memory under the name that Prometheus's own clients use.
fn describe_process() -> Registry {
    let mut registry = Registry::with_prefix("process");
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let figure = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    if let Some(Ok(kib)) = figure.map(|text| text.trim_end_matches("kB").trim().parse::<i64>()) {
        let resident = ConstGauge::new(kib * 1024);
        registry.register("resident_memory_bytes", "Resident memory", resident);
    }
    registry
}

fn gauges(registry: &mut Registry, name: &str, help: &str) -> Gauges {
    let family = Gauges::default();
    registry.register(name, help, family.clone());
    family
}

fn set(gauges: &Gauges, labels: &Labels, value: f64) {
    gauges.get_or_create(labels).set(value);
}

fn labels_of(kind: &'static str, key: &Key) -> Labels {
    // Prometheus uses the label `namespace` for the pod that it scrapes.
    vec![
        ("resource_namespace", key.namespace.clone()),
        (kind, key.name.clone()),
    ]
}

fn entries<T: Clone + Send>(store: &Store<T>) -> Vec<(Key, T)> {
    store.map_all(|key, item| (key.clone(), item.clone()))
}

fn states<K: Send + Sync, S: Status + Send + Sync>(
    store: &Store<Arc<Cached<K, S>>>,
) -> Vec<&'static str> {
    store.map_all(|_, object| {
        let conditions = object.status.as_ref().map_or(&[][..], S::conditions);
        match ready_at(conditions, object.generation) {
            Some(ready) if ready.status == "True" => "ready",
            Some(ready) if is_stalled(&ready.reason) => "stalled",
            _ => "reconciling",
        }
    })
}

/// Counts the objects that are not stalled, because no edit of them is needed, but that still wait
/// for somebody to act.
fn count_blocked<K: Send + Sync, S: Status + Send + Sync>(
    store: &Store<Arc<Cached<K, S>>>,
) -> usize {
    let verdicts = store.map_all(|_, object| {
        let conditions = object.status.as_ref().map_or(&[][..], S::conditions);
        let ready = ready_at(conditions, object.generation);
        ready.is_some_and(|ready| BLOCKING_REASONS.contains(&&*ready.reason))
    });
    verdicts
        .into_iter()
        .filter(|is_blocked| *is_blocked)
        .count()
}

fn count_objects(registry: &mut Registry, cache: &Cache) {
    let help =
        "Objects that lack a Secret or their Topology, or whose parts the API server refuses";
    let blocked = gauges(registry, "operator_blocked_objects", help);
    for (kind, count) in [
        ("Topology", count_blocked(&cache.topologies)),
        ("Rule", count_blocked(&cache.rules)),
    ] {
        set(&blocked, &vec![("kind", kind.to_owned())], count as f64);
    }
    let objects = gauges(registry, "operator_objects", "Objects, by their conditions");
    for (kind, states) in [
        ("Topology", states(&cache.topologies)),
        ("Rule", states(&cache.rules)),
        ("Scenario", states(&cache.scenarios)),
        ("Analysis", states(&cache.analyses)),
    ] {
        for state in ["ready", "reconciling", "stalled"] {
            let count = states.iter().filter(|found| **found == state).count();
            let labels = vec![("kind", kind.to_owned()), ("state", state.to_owned())];
            set(&objects, &labels, count as f64);
        }
    }
}

fn describe_topologies(registry: &mut Registry, cache: &Cache) {
    let nodes = gauges(registry, "topology_nodes", "A Topology's nodes");
    let ready = gauges(
        registry,
        "topology_ready_nodes",
        "A Topology's nodes that are ready",
    );
    for (key, topology) in entries(&cache.topologies).iter().take(TOPOLOGIES_MAX) {
        if let Some(status) = &topology.status {
            let labels = labels_of("topology", key);
            set(&nodes, &labels, status.node_count.into());
            set(&ready, &labels, status.ready_node_count.into());
        }
    }
}

fn statuses(all: Vec<(Key, Arc<Cached<Scenario, ScenarioStatus>>)>) -> Vec<(Key, ScenarioStatus)> {
    (all.into_iter()
        .filter_map(|(key, cached)| Some((key, cached.status.clone()?))))
    .collect()
}

/// Returns the metrics of Scenarios that run without a cluster, and so have no namespace.
pub fn scenario_metrics(by_name: &BTreeMap<String, ScenarioStatus>) -> String {
    let key = |name: &String| Key {
        namespace: String::new(),
        name: name.clone(),
    };
    let all = Vec::from_iter(
        by_name
            .iter()
            .map(|(name, status)| (key(name), status.clone())),
    );
    let (mut registry, mut text) = (Registry::with_prefix("leafward"), String::new());
    describe_scenarios(&mut registry, &all);
    // Writing to a String cannot fail.
    let _ = encode_registry(&mut text, &registry);
    text
}

fn describe_scenarios(registry: &mut Registry, all: &[(Key, ScenarioStatus)]) {
    let mut gauges = |name, help| gauges(registry, &format!("scenario_{name}"), help);
    let passed = gauges(
        "passed",
        "Whether a Scenario that has ended met its expectations",
    );
    let events = gauges("events", "The events that reached the application");
    let lost = gauges(
        "lost_events",
        "The events that did not reach the application, and the conclusions that differ from a central evaluation",
    );
    let uplink = gauges("uplink_bytes", "The bytes that the uplinks carried");
    let delay = gauges(
        "delay_seconds",
        "From the newest reading behind an event to its arrival",
    );
    let parts = gauges("delay_part_seconds", "The parts of the mean delay");
    let progress = gauges("progress_ratio", "The finished share of a Scenario");
    let (mut ended, running): (Vec<_>, Vec<_>) = all
        .iter()
        .partition(|(_, status)| status.completion_time.is_some());
    for (key, status) in running.into_iter().take(SCENARIOS_MAX) {
        let percent = status
            .progress
            .split_once('%')
            .and_then(|(number, _)| number.parse().ok());
        set(
            &progress,
            &labels_of("scenario", key),
            percent.unwrap_or(0.0) / 100.0,
        );
    }
    ended.sort_by_key(|(_, status)| Reverse(&status.completion_time));
    for (key, status) in ended.into_iter().take(SCENARIOS_MAX) {
        let with = |labels: &Labels, name, value: &str| {
            [&labels[..], &[(name, value.to_owned())]].concat()
        };
        let labels = labels_of("scenario", key);
        set(&progress, &labels, 1.0);
        let has_passed = status.phase == Some(Phase::Succeeded);
        set(&passed, &labels, has_passed.into());
        for variant in status.variants.iter().take(VARIANTS_MAX) {
            // The encoder does not escape label values.
            let plain = |text: &str| text.replace(['"', '\\', '\n'], "_");
            let mut labels = with(&labels, "variant", &plain(&variant.variant));
            if !variant.parameters.is_empty() {
                let parameters = leafward_manifest::scenario::Point::label_of(&variant.parameters);
                labels = with(&labels, "parameters", &plain(&parameters));
            }
            set(&events, &labels, variant.events as f64);
            set(&lost, &labels, variant.lost as f64);
            set(&uplink, &labels, variant.uplink_bytes as f64);
            let (Some(spread), Some(mean)) = (variant.delay_ms, variant.mean_ms) else {
                continue;
            };
            for (statistic, ms) in [
                ("p50", spread.p50),
                ("p90", spread.p90),
                ("p99", spread.p99),
                ("max", spread.max),
                ("mean", mean.delay),
            ] {
                set(&delay, &with(&labels, "statistic", statistic), ms / 1000.0);
            }
            for (part, ms) in [
                ("transfer", mean.transfer),
                ("reasoning", mean.reasoning),
                ("idle", mean.idle),
            ] {
                set(&parts, &with(&labels, "part", part), ms / 1000.0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_figures_of_the_latest_scenarios_are_given_in_seconds() {
        let scenario = |number: usize| {
            let (delay, mean) = (json!({"p50": 500.0}), json!({"idle": 250.0}));
            let variant = json!({"variant": "ADP", "lost": 2, "delayMs": delay, "meanMs": mean});
            let end = format!("{}-01-01T00:00:00Z", 2000 + number);
            let status = json!({"phase": "Failed", "completionTime": end, "variants": [variant]});
            let object = json!({"metadata": {"name": "s", "uid": "u"}, "status": status});
            let cached = crate::fetch::summary::resource(serde_json::from_value(object).unwrap());
            (Key::new("lab", &format!("s{number}")), cached.unwrap())
        };
        let (mut registry, mut text) = (Registry::with_prefix("leafward"), String::new());
        describe_scenarios(
            &mut registry,
            &statuses((0..=SCENARIOS_MAX).map(scenario).collect()),
        );
        encode_registry(&mut text, &registry).unwrap();
        let text = text.replace(r#"resource_namespace="lab",scenario="s1""#, "S1");
        for line in [
            "leafward_scenario_passed{S1} 0.0",
            r#"leafward_scenario_lost_events{S1,variant="ADP"} 2.0"#,
            r#"leafward_scenario_delay_seconds{S1,variant="ADP",statistic="p50"} 0.5"#,
            r#"leafward_scenario_delay_part_seconds{S1,variant="ADP",part="idle"} 0.25"#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line}");
        }
        assert!(!text.contains(r#"scenario="s0""#));
    }

    #[test]
    fn a_standby_counts_from_zero_and_says_nothing_of_objects() {
        let text = Metrics::default().render(&Cache::default());
        assert!(text.contains("leafward_operator_leader 0\n"));
        assert!(text.contains("leafward_operator_reconcile_errors_total{kind=\"Analysis\"} 0\n"));
        assert!(!text.contains("leafward_operator_objects") && text.ends_with("# EOF\n"));
    }
}
