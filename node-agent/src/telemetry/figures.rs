//! The counts that only metrics need.

use std::sync::{Arc, LazyLock};

use leafward_engine::{Event, EventKind};
use leafward_trace::Delay;
use rustc_hash::FxHashMap;

/// Each rule has about a hundred series.
pub const RULES_NAMED_MAX: usize = 200;
/// No rule can have this name.
pub const OTHER_RULES: &str = "(other)";

const BOUND_COUNT: usize = 22;
/// 10 µs, 25 µs, 50 µs, 100 µs, and so on to 100 s.
static BOUNDS_NS: LazyLock<[i64; BOUND_COUNT]> = LazyLock::new(|| {
    std::array::from_fn(|index| [10_000, 25_000, 50_000][index % 3] * 10_i64.pow(index as u32 / 3))
});

/// Plain numbers: the station's lock is already held, and the library's would take another.
#[derive(Clone, Default)]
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

    /// Each upper bound in seconds, with the count above the one before.
    pub fn buckets(&self) -> Vec<(f64, u64)> {
        let bounds = BOUNDS_NS.iter().map(|bound_ns| *bound_ns as f64 / 1e9);
        bounds.chain([f64::INFINITY]).zip(self.counts).collect()
    }
}

#[derive(Clone, Default)]
pub struct RuleFigures {
    pub raised_count: u64,
    pub cleared_count: u64,
    /// The whole delay, transfer, reasoning and idle.
    pub delays: [Histogram; 4],
}

#[derive(Default)]
pub struct Figures {
    pub is_off: bool,
    pub reading_count: u64,
    named: FxHashMap<Arc<str>, Box<RuleFigures>>,
    others: Option<Box<RuleFigures>>,
}

impl Figures {
    pub fn count(&mut self, event: &Event) {
        self.update(&event.conclusion.rule, |figures| match event.kind {
            EventKind::Raised => figures.raised_count += 1,
            EventKind::Cleared => figures.cleared_count += 1,
        });
    }

    pub fn observe(&mut self, rule: &Arc<str>, delay: Delay) {
        let lengths_ns = [
            delay.total_ns(),
            delay.transfer_ns,
            delay.reasoning_ns,
            delay.idle_ns,
        ];
        self.update(rule, |figures| {
            for (histogram, length_ns) in figures.delays.iter_mut().zip(lengths_ns) {
                histogram.observe(length_ns);
            }
        });
    }

    fn update(&mut self, rule: &Arc<str>, change: impl FnOnce(&mut RuleFigures)) {
        if self.is_off {
            return;
        }
        if let Some(figures) = self.named.get_mut(rule) {
            change(figures);
        } else if self.named.len() < RULES_NAMED_MAX {
            change(self.named.entry(rule.clone()).or_default());
        } else {
            change(self.others.get_or_insert_default());
        }
    }

    /// A rule that has gone keeps its figures until its place is needed.
    pub fn make_room(&mut self, is_present: impl Fn(&str) -> bool) {
        if self.named.len() == RULES_NAMED_MAX {
            self.named.retain(|rule, _| is_present(rule));
        }
    }

    pub fn by_rule(&self) -> impl Iterator<Item = (&str, &RuleFigures)> {
        let named = self
            .named
            .iter()
            .map(|(rule, figures)| (&**rule, &**figures));
        named.chain(self.others.iter().map(|figures| (OTHER_RULES, &**figures)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_past_the_bound_share_one_label_until_there_is_room() {
        let mut figures = Figures::default();
        let count = |figures: &Figures, name: &str| {
            let found = figures.by_rule().find(|(rule, _)| *rule == name);
            found.map(|(_, figures)| figures.delays[0].count())
        };
        for index in 0..RULES_NAMED_MAX + 5 {
            figures.observe(&format!("r{index}").into(), Delay::default());
        }
        assert_eq!(figures.by_rule().count(), RULES_NAMED_MAX + 1);
        assert_eq!(count(&figures, OTHER_RULES), Some(5));
        figures.make_room(|rule| rule != "r0");
        figures.observe(&"new".into(), Delay::default());
        assert_eq!(
            [count(&figures, "r0"), count(&figures, "new")],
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
