//! Measured delays, and their percentiles and means.

use std::collections::{BTreeMap, BinaryHeap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::summary::{Breakdown, Parts, Percentiles};

/// Beyond this many delays, percentiles come from a uniform sample of this size.
pub const SAMPLES_MAX: usize = 250_000;

/// One event's delay.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sample {
    pub rule: Arc<str>,
    /// The node that made the event.
    pub node: Arc<str>,
    /// When its reading or timer was due, measured from the start of the workload.
    pub start_ns: i64,
    pub delay_ns: u64,
    pub transfer_ns: u64,
    pub reasoning_ns: u64,
    pub idle_ns: u64,
}

/// The figures that stay exact however many samples there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Totals {
    count: u64,
    min_ns: u64,
    max_ns: u64,
    /// Of the delay, transfer, reasoning and idle time.
    sums_ns: [u128; 4],
}

impl Totals {
    fn of(sample: &Sample) -> Totals {
        let Sample {
            delay_ns,
            transfer_ns,
            reasoning_ns,
            idle_ns,
            ..
        } = *sample;
        Totals {
            count: 1,
            min_ns: delay_ns,
            max_ns: delay_ns,
            sums_ns: [delay_ns, transfer_ns, reasoning_ns, idle_ns].map(u128::from),
        }
    }

    fn plus(self, other: Totals) -> Totals {
        match (self.count, other.count) {
            (0, _) => other,
            (_, 0) => self,
            _ => Totals {
                count: self.count + other.count,
                min_ns: self.min_ns.min(other.min_ns),
                max_ns: self.max_ns.max(other.max_ns),
                sums_ns: std::array::from_fn(|part| self.sums_ns[part] + other.sums_ns[part]),
            },
        }
    }

    fn break_down(&self, delays: &SortedDelays) -> Option<Breakdown> {
        let [p50, p90, p99] = [50, 90, 99].map(|percent| delays.percentile_ms(percent));
        let [delay, transfer, reasoning, idle] =
            (self.sums_ns).map(|sum| millis((sum / u128::from(self.count.max(1))) as u64));
        Some(Breakdown {
            samples: self.count,
            delay_ms: Percentiles {
                min: millis(self.min_ns),
                p50: p50?,
                p90: p90?,
                p99: p99?,
                max: millis(self.max_ns),
            },
            mean_ms: Parts {
                delay,
                transfer,
                reasoning,
                idle,
            },
        })
    }
}

/// The delays of one run or of several. Each sample gets a pseudo-random key, and those with the
/// lowest keys are kept. That choice is uniform, repeatable, and stays so when runs are merged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "StoredSamples", into = "StoredSamples")]
pub struct Samples {
    kept: BinaryHeap<(u64, Sample)>,
    totals: Totals,
}

impl Samples {
    pub fn add(&mut self, sample: Sample) {
        let seed = sample.delay_ns ^ (sample.start_ns as u64).rotate_left(32);
        let key = xxh3_64_with_seed(&self.totals.count.to_le_bytes(), seed);
        self.totals = self.totals.plus(Totals::of(&sample));
        self.keep((key, sample));
    }

    pub fn merge(&mut self, other: Samples) {
        self.totals = self.totals.plus(other.totals);
        other.kept.into_iter().for_each(|entry| self.keep(entry));
    }

    fn keep(&mut self, entry: (u64, Sample)) {
        if self.kept.len() < SAMPLES_MAX {
            self.kept.push(entry);
        } else if let Some(mut highest) = self.kept.peek_mut()
            && entry < *highest
        {
            *highest = entry;
        }
    }

    /// Returns the samples that are kept, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Sample> {
        self.kept.iter().map(|(_, sample)| sample)
    }

    pub fn delays(&self) -> SortedDelays {
        SortedDelays::of(self.iter())
    }

    /// Returns the percentiles and the means, or `None` if there are no samples.
    pub fn break_down(&self) -> Option<Breakdown> {
        self.totals.break_down(&self.delays())
    }

    /// Breaks down the samples that are kept, in groups.
    pub fn break_down_by(&self, key: fn(&Sample) -> &str) -> BTreeMap<String, Breakdown> {
        let mut groups: BTreeMap<&str, Vec<&Sample>> = BTreeMap::new();
        for sample in self.iter() {
            groups.entry(key(sample)).or_default().push(sample);
        }
        let break_down = |(name, group): (&str, Vec<&Sample>)| {
            let each = group.iter().map(|sample| Totals::of(sample));
            let totals = each.fold(Totals::default(), Totals::plus);
            let delays = SortedDelays::of(group.into_iter());
            Some((name.to_owned(), totals.break_down(&delays)?))
        };
        groups.into_iter().filter_map(break_down).collect()
    }
}

/// The form of [`Samples`] in a shard's file, which has each pair of names only once.
#[derive(Serialize, Deserialize)]
struct StoredSamples {
    totals: Totals,
    groups: Vec<StoredGroup>,
}

#[derive(Serialize, Deserialize)]
struct StoredGroup {
    rule: String,
    node: String,
    /// The key, the start, and the delay with its three parts.
    rows: Vec<(u64, i64, [u64; 4])>,
}

impl From<Samples> for StoredSamples {
    fn from(samples: Samples) -> Self {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (key, sample) in samples.kept {
            let lengths = Totals::of(&sample).sums_ns.map(|ns| ns as u64);
            let rows = groups.entry((sample.rule, sample.node)).or_default();
            rows.push((key, sample.start_ns, lengths));
        }
        let groups = groups.into_iter().map(|((rule, node), rows)| StoredGroup {
            rule: rule.to_string(),
            node: node.to_string(),
            rows,
        });
        StoredSamples {
            totals: samples.totals,
            groups: groups.collect(),
        }
    }
}

impl From<StoredSamples> for Samples {
    fn from(stored: StoredSamples) -> Self {
        let mut samples = Samples {
            kept: BinaryHeap::new(),
            totals: stored.totals,
        };
        for group in stored.groups {
            let (rule, node): (Arc<str>, Arc<str>) = (group.rule.into(), group.node.into());
            for (key, start_ns, [delay_ns, transfer_ns, reasoning_ns, idle_ns]) in group.rows {
                let sample = Sample {
                    rule: rule.clone(),
                    node: node.clone(),
                    start_ns,
                    delay_ns,
                    transfer_ns,
                    reasoning_ns,
                    idle_ns,
                };
                samples.keep((key, sample));
            }
        }
        samples
    }
}

/// Delays in ascending order. Percentiles are by nearest rank, so each is a delay that occurred.
pub struct SortedDelays(Vec<u64>);

impl SortedDelays {
    fn of<'a>(samples: impl Iterator<Item = &'a Sample>) -> Self {
        let mut delays = Vec::from_iter(samples.map(|sample| sample.delay_ns));
        delays.sort_unstable();
        SortedDelays(delays)
    }

    pub fn percentile_ms(&self, percent: usize) -> Option<f64> {
        self.at_rank((self.0.len() * percent).div_ceil(100))
    }

    /// Returns the least delay that at least this fraction of the delays do not exceed.
    pub fn quantile_ms(&self, fraction: f64) -> Option<f64> {
        self.at_rank((self.0.len() as f64 * fraction).ceil() as usize)
    }

    /// Returns at most `count` + 1 points of the distribution function, including both ends.
    pub fn distribution(&self, count: usize) -> Vec<(f64, f64)> {
        let length = self.0.len();
        let ranks = (0..=count).map(|index| (length * index).div_ceil(count).max(1));
        let mut ranks = Vec::from_iter(ranks);
        ranks.dedup();
        let point = |rank| Some((self.at_rank(rank)?, rank as f64 / length as f64));
        ranks.into_iter().filter_map(point).collect()
    }

    fn at_rank(&self, rank: usize) -> Option<f64> {
        self.0.get(rank.saturating_sub(1)).copied().map(millis)
    }
}

pub fn millis(nanos: u64) -> f64 {
    nanos as f64 / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_millis(all: impl Iterator<Item = u64>) -> Samples {
        let mut samples = Samples::default();
        let (quick, slow, node): (Arc<str>, Arc<str>, Arc<str>) =
            ("quick".into(), "slow".into(), "hall".into());
        for ms in all {
            samples.add(Sample {
                rule: if ms <= 3 { &quick } else { &slow }.clone(),
                node: node.clone(),
                start_ns: 0,
                delay_ns: ms * 1_000_000,
                transfer_ns: ms * 700_000,
                reasoning_ns: ms * 200_000,
                idle_ns: ms * 100_000,
            });
        }
        samples
    }

    #[test]
    fn percentiles_are_by_nearest_rank_and_means_by_part() {
        let samples = of_millis((1..=200).rev());
        let all = samples.break_down().unwrap();
        let (delay, mean) = (all.delay_ms, all.mean_ms);
        assert_eq!(
            [delay.min, delay.p50, delay.p90, delay.p99, delay.max],
            [1.0, 100.0, 180.0, 198.0, 200.0]
        );
        assert_eq!(
            [mean.delay, mean.transfer, mean.reasoning, mean.idle],
            [100.5, 70.35, 20.1, 10.05]
        );
        let quick = &samples.break_down_by(|sample| &sample.rule)["quick"];
        assert_eq!((quick.samples, quick.delay_ms.p50), (3, 2.0));
        assert_eq!(
            samples.delays().distribution(2),
            [(1.0, 0.005), (100.0, 0.5), (200.0, 1.0)]
        );
        assert_eq!(Samples::default().break_down(), None);
    }

    #[test]
    fn beyond_the_limit_runs_of_unequal_size_are_sampled_evenly() {
        let count = 2 * SAMPLES_MAX as u64;
        let mut samples = of_millis(1..=count / 10);
        samples.merge(of_millis(count / 10 + 1..=count));
        assert_eq!(samples.iter().count(), SAMPLES_MAX);
        let all = samples.break_down().unwrap();
        assert_eq!(
            (all.delay_ms.min, all.delay_ms.max, all.mean_ms.delay),
            (1.0, count as f64, (count + 1) as f64 / 2.0)
        );
        let tenth = samples.delays().percentile_ms(10).unwrap();
        assert!((tenth / count as f64 - 0.1).abs() < 0.003, "{tenth}");
    }
}
