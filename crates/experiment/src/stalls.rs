//! Finds the rankings of variants that the host's own stalls could have changed.

use std::time::Duration;

use crate::sample::{SortedDelays, millis};
use crate::units;
use crate::variant::Variant;

/// The percentiles by which variants are commonly ranked.
const PERCENTS: [usize; 2] = [50, 99];

/// The periods in which the host ran none of a variant's threads.
#[derive(Clone, Copy, Default)]
pub struct Stalls {
    pub longest_ns: u64,
    pub sum_ns: u64,
}

/// A percentile as measured, and the least that it could be on a host without stalls.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    percent: usize,
    measured_ms: f64,
    least_ms: f64,
}

impl Stalls {
    /// `duration` is that of all the variant's runs.
    ///
    /// Stalls that take a share of the time affect about that share of the short delays, and take
    /// that share of each long one. They add no more to a short delay than the longest stall.
    pub fn bounds(self, duration: Duration, delays: &SortedDelays) -> Vec<Bounds> {
        let share = Duration::from_nanos(self.sum_ns)
            .div_duration_f64(duration)
            .min(1.0);
        let bounds = |percent: usize| {
            let measured_ms = delays.percentile_ms(percent)?;
            let unaffected_ms = delays.quantile_ms(percent as f64 / 100.0 - share)?;
            let least_ms = unaffected_ms.max(measured_ms - millis(self.longest_ns));
            Some(Bounds {
                percent,
                measured_ms,
                least_ms: least_ms.min(measured_ms) * (1.0 - share),
            })
        };
        PERCENTS.into_iter().filter_map(bounds).collect()
    }
}

/// Warns of each variant that is behind another by no more than its stalls could explain. The
/// variants are those of one point.
pub fn warn_of_rankings(variants: &mut [Variant]) {
    for index in 0..variants.len() {
        let slower = &variants[index];
        let doubts = slower.stall_bounds.iter().filter_map(|own| {
            let is_near = |other: &Bounds| {
                other.percent == own.percent
                    && (own.least_ms..own.measured_ms).contains(&other.measured_ms)
            };
            let quicker = (variants.iter()).filter(|other| other.stall_bounds.iter().any(is_near));
            let names = Vec::from_iter(quicker.map(|other| &*other.result.variant));
            let doubt = format!(
                "its p{} is higher than that of {}",
                own.percent,
                names.join(" and ")
            );
            (!names.is_empty()).then_some(doubt)
        });
        let doubts = Vec::from_iter(doubts).join(", and why ");
        let result = &mut variants[index].result;
        if !doubts.is_empty() {
            result.warnings.push(format!(
                "the host stalled for {} in all, and for up to {} at a time, which could explain why {doubts}; use an idle machine, or `clock: virtual`",
                units::delay(result.stalled_ms),
                units::delay(result.stall_max_ms),
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample::{Sample, Samples};

    /// Returns a variant whose 100 delays are evenly spread over 10 ms from `least_ms` on.
    fn variant(name: &str, least_ms: u64, stalled_ms: u64) -> Variant {
        let mut samples = Samples::default();
        for index in 0..100 {
            samples.add(Sample {
                rule: "hot".into(),
                node: "hall".into(),
                start_ns: 0,
                delay_ns: least_ms * 1_000_000 + index * 100_000,
                transfer_ns: 0,
                reasoning_ns: 0,
                idle_ns: 0,
            });
        }
        let stalls = Stalls {
            longest_ns: stalled_ms.min(50) * 1_000_000,
            sum_ns: stalled_ms * 1_000_000,
        };
        let mut variant = Variant::default();
        variant.result.variant = name.to_owned();
        variant.stall_bounds = stalls.bounds(Duration::from_secs(1), &samples.delays());
        variant
    }

    #[test]
    fn only_a_lead_that_the_stalls_could_explain_is_doubted() {
        let mut variants = [
            variant("first", 10, 200),
            variant("near", 11, 200),
            variant("undisturbed", 12, 0),
            variant("far", 40, 200),
        ];
        warn_of_rankings(&mut variants);
        let counts = variants.each_ref().map(|one| one.result.warnings.len());
        assert_eq!(counts, [0, 1, 0, 0]);
        assert!(variants[1].result.warnings[0].contains("its p50 is higher than that of first"));
    }
}
