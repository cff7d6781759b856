//! Measured delays, and their statistics.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::summary::{Breakdown, Parts, Percentiles};

/// The limit for one variant. Beyond it, the statistics come from a uniform sample of the events.
const SAMPLES_MAX: usize = 250_000;

/// One event's delay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    pub rule: Arc<str>,
    /// The node that made the event.
    pub node: Arc<str>,
    pub repeat: u32,
    /// When its reading or timer was due, measured from the start of the workload.
    pub start_ns: i64,
    pub delay_ns: u64,
    pub transfer_ns: u64,
    pub reasoning_ns: u64,
    pub idle_ns: u64,
}

/// A reservoir sample that always holds the slowest event, so that `max` is exact.
#[derive(Default)]
pub struct Samples {
    /// The slowest is first.
    kept: Vec<Sample>,
    offered_count: u64,
}

impl Samples {
    pub fn add(&mut self, mut sample: Sample) {
        self.offered_count += 1;
        if let Some(slowest) = self.kept.first_mut()
            && slowest.delay_ns < sample.delay_ns
        {
            std::mem::swap(slowest, &mut sample);
        }
        if self.kept.len() < SAMPLES_MAX {
            return self.kept.push(sample);
        }
        let place = fastrand::u64(1..self.offered_count) as usize;
        if let Some(replaced) = self.kept.get_mut(place) {
            *replaced = sample;
        }
    }

    pub fn into_vec(self) -> Vec<Sample> {
        self.kept
    }
}

pub fn millis(nanos: u64) -> f64 {
    nanos as f64 / 1e6
}

/// Returns the percentiles and the means, or `None` if there are no samples.
pub fn break_down<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Option<Breakdown> {
    let samples: Vec<&Sample> = samples.into_iter().collect();
    let mut delays: Vec<u64> = samples.iter().map(|sample| sample.delay_ns).collect();
    delays.sort_unstable();
    let count = delays.len();
    // Percentiles are by nearest rank, so each is a delay that occurred.
    let percentile = |percent: usize| millis(delays[(count * percent).div_ceil(100) - 1]);
    let mean_ns = |part: fn(&Sample) -> u64| {
        let sum: u128 = samples.iter().map(|sample| u128::from(part(sample))).sum();
        (sum / count as u128) as u64
    };
    let min = millis(*delays.first()?);
    let transfer_ns = mean_ns(|sample| sample.transfer_ns);
    let reasoning_ns = mean_ns(|sample| sample.reasoning_ns);
    let idle_ns = mean_ns(|sample| sample.idle_ns);
    Some(Breakdown {
        samples: count as u64,
        delay_ms: Percentiles {
            min,
            p50: percentile(50),
            p90: percentile(90),
            p99: percentile(99),
            max: percentile(100),
        },
        mean_ms: Parts {
            delay: millis(mean_ns(|sample| sample.delay_ns)),
            transfer: millis(transfer_ns),
            reasoning: millis(reasoning_ns),
            idle: millis(idle_ns),
        },
    })
}

pub fn break_down_by(samples: &[Sample], key: fn(&Sample) -> &str) -> BTreeMap<String, Breakdown> {
    let mut groups: BTreeMap<&str, Vec<&Sample>> = BTreeMap::new();
    for sample in samples {
        groups.entry(key(sample)).or_default().push(sample);
    }
    groups
        .into_iter()
        .filter_map(|(name, group)| Some((name.to_owned(), break_down(group)?)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_millis(ms: u64) -> Sample {
        Sample {
            rule: if ms <= 3 { "quick" } else { "slow" }.into(),
            node: "hall".into(),
            repeat: 1,
            start_ns: 0,
            delay_ns: ms * 1_000_000,
            transfer_ns: ms * 700_000,
            reasoning_ns: ms * 200_000,
            idle_ns: ms * 100_000,
        }
    }

    #[test]
    fn percentiles_are_by_nearest_rank_and_means_by_part() {
        let samples: Vec<Sample> = (1..=200).rev().map(of_millis).collect();
        let all = break_down(&samples).unwrap();
        let (delay, mean) = (all.delay_ms, all.mean_ms);
        assert_eq!(
            [delay.min, delay.p50, delay.p90, delay.p99, delay.max],
            [1.0, 100.0, 180.0, 198.0, 200.0]
        );
        assert_eq!(
            [mean.delay, mean.transfer, mean.reasoning, mean.idle],
            [100.5, 70.35, 20.1, 10.05]
        );
        let quick = &break_down_by(&samples, |sample| &sample.rule)["quick"];
        assert_eq!((quick.samples, quick.delay_ms.p50), (3, 2.0));
        assert_eq!(break_down([]), None);
    }

    #[test]
    fn a_full_reservoir_keeps_the_slowest_and_a_fair_choice() {
        let mut samples = Samples::default();
        let count = 2 * SAMPLES_MAX as u64;
        let mut sample = of_millis(0);
        for delay_ns in (1..=count).rev() {
            sample.delay_ns = delay_ns;
            samples.add(sample.clone());
        }
        let kept = samples.into_vec();
        assert_eq!((kept.len(), kept[0].delay_ns), (SAMPLES_MAX, count));
        let late_count = kept.iter().filter(|kept| kept.delay_ns < count / 2).count();
        assert!(late_count.abs_diff(SAMPLES_MAX / 2) < SAMPLES_MAX / 50);
    }
}
