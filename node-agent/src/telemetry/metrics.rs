//! The counters and histograms that are kept only for `/metrics`.

use std::sync::{Arc, LazyLock};

use leafward_engine::{Event, EventKind};
use leafward_trace::Delay;
use rustc_hash::FxHashMap;

/// Further rules share one label, because each rule has about a hundred series.
pub const RULES_NAMED_MAX: usize = 200;
/// The label of those further rules. It is not a valid name for a rule.
pub const OTHER_RULES: &str = "(other)";

pub const EVENT_KINDS: [EventKind; 4] = [
    EventKind::Raised,
    EventKind::Cleared,
    EventKind::Unknown,
    EventKind::Known,
];

const BOUND_COUNT: usize = 22;
/// 10 µs, 25 µs, 50 µs, 100 µs, and so on to 100 s.
static BOUNDS_NS: LazyLock<[i64; BOUND_COUNT]> = LazyLock::new(|| {
    std::array::from_fn(|index| [10_000, 25_000, 50_000][index % 3] * 10_i64.pow(index as u32 / 3))
});

/// A histogram of plain numbers. The driver's lock is already held, and the library's histogram
/// would take a second lock.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    counts: [u64; BOUND_COUNT + 1],
    sum_ns: f64,
}

impl Histogram {
    fn observe(&mut self, length_ns: i64) {
        self.counts[BOUNDS_NS.partition_point(|bound_ns| *bound_ns < length_ns)] += 1;
        self.sum_ns += length_ns as f64;
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn sum_seconds(&self) -> f64 {
        self.sum_ns / 1e9
    }

    /// Returns each bucket's upper bound in seconds, with its count. The counts are not cumulative.
    pub fn buckets(&self) -> Vec<(f64, u64)> {
        let bounds = BOUNDS_NS.iter().map(|bound_ns| *bound_ns as f64 / 1e9);
        bounds.chain([f64::INFINITY]).zip(self.counts).collect()
    }
}

#[derive(Clone, Default)]
pub struct RuleMetrics {
    /// The counts of events, in the order of [`EVENT_KINDS`].
    pub event_counts: [u64; 4],
    /// The total delay, and then its parts: transfer, reasoning and idle.
    pub delays: [Histogram; 4],
}

/// To add a counter, give it a field here and a line in `exposition.rs`. A value that a part
/// already knows needs only the line there.
#[derive(Default)]
pub struct Metrics {
    pub(super) is_off: bool,
    pub(super) is_operated: bool,
    /// The time that the node has spent in steps on the agent's own thread.
    pub busy_ns: i64,
    pub reading_count: u64,
    pub refused_reading_count: u64,
    /// The fields of points that no sensor took. It is `None` until the first write of points.
    pub unused_field_count: Option<u64>,
    named: FxHashMap<Arc<str>, Box<RuleMetrics>>,
    others: Option<Box<RuleMetrics>>,
}

impl RuleMetrics {
    pub fn delay(&self) -> leafward_inspection::Delay {
        let [total, transfer, reasoning, idle] = &self.delays;
        leafward_inspection::Delay {
            count: total.count(),
            transfer_seconds: transfer.sum_seconds(),
            reasoning_seconds: reasoning.sum_seconds(),
            idle_seconds: idle.sum_seconds(),
        }
    }
}

impl Metrics {
    pub fn busy_seconds(&self) -> f64 {
        self.busy_ns as f64 / 1e9
    }

    pub fn of_rule(&self, rule: &str) -> Option<&RuleMetrics> {
        self.named.get(rule).map(Box::as_ref)
    }

    pub fn count(&mut self, event: &Event) {
        let index = EVENT_KINDS
            .iter()
            .take_while(|kind| **kind != event.kind)
            .count();
        self.update(&event.conclusion.rule, |metrics| {
            metrics.event_counts[index] += 1
        });
    }

    pub fn observe(&mut self, rule: &Arc<str>, delay: Delay) {
        let lengths_ns = [
            delay.total_ns(),
            delay.transfer_ns,
            delay.reasoning_ns,
            delay.idle_ns,
        ];
        self.update(rule, |metrics| {
            for (histogram, length_ns) in metrics.delays.iter_mut().zip(lengths_ns) {
                histogram.observe(length_ns);
            }
        });
    }

    fn update(&mut self, rule: &Arc<str>, change: impl FnOnce(&mut RuleMetrics)) {
        if self.is_off {
            return;
        }
        if let Some(metrics) = self.named.get_mut(rule) {
            change(metrics);
        } else if self.named.len() < RULES_NAMED_MAX {
            change(self.named.entry(rule.clone()).or_default());
        } else {
            change(self.others.get_or_insert_default());
        }
    }

    /// Drops the metrics of deleted rules, but only once the limit on named rules is reached.
    pub fn make_room(&mut self, is_present: impl Fn(&str) -> bool) {
        if self.named.len() == RULES_NAMED_MAX {
            self.named.retain(|rule, _| is_present(rule));
        }
    }

    pub fn by_rule(&self) -> impl Iterator<Item = (&str, &RuleMetrics)> {
        let named = self
            .named
            .iter()
            .map(|(rule, metrics)| (&**rule, &**metrics));
        named.chain(self.others.iter().map(|metrics| (OTHER_RULES, &**metrics)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_past_the_bound_share_one_label_until_there_is_room() {
        let mut metrics = Metrics::default();
        let count = |metrics: &Metrics, name: &str| {
            let found = metrics.by_rule().find(|(rule, _)| *rule == name);
            found.map(|(_, metrics)| metrics.delays[0].count())
        };
        for index in 0..RULES_NAMED_MAX + 5 {
            metrics.observe(&format!("r{index}").into(), Delay::default());
        }
        assert_eq!(metrics.by_rule().count(), RULES_NAMED_MAX + 1);
        assert_eq!(count(&metrics, OTHER_RULES), Some(5));
        metrics.make_room(|rule| rule != "r0");
        metrics.observe(&"new".into(), Delay::default());
        assert_eq!(
            [count(&metrics, "r0"), count(&metrics, "new")],
            [None, Some(1)]
        );
    }

    #[test]
    fn a_bucket_includes_its_bound() {
        let mut histogram = Histogram::default();
        for length_ns in [10_000, 10_001, 100_000_000_000, i64::MAX] {
            histogram.observe(length_ns);
        }
        let mut buckets = histogram.buckets();
        buckets.retain(|(_, count)| *count > 0);
        assert_eq!(
            buckets,
            [(1e-5, 1), (2.5e-5, 1), (100.0, 1), (f64::INFINITY, 1)]
        );
    }
}
