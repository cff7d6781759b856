//! Decides which steps start a trace.

use opentelemetry::trace::SpanKind;
use opentelemetry_sdk::trace::Sampler::TraceIdRatioBased;
use opentelemetry_sdk::trace::{SamplingDecision, ShouldSample};

/// The default sampler allows one trace per interval on average, and up to `BURST_TRACES` at once
/// after a quiet period.
const INTERVAL_NS: i64 = 100_000_000;
const BURST_TRACES: i64 = 20;

/// Decides whether a step's trace is sampled.
///
/// By default it samples the steps that have an outcome (an event or a sent message), up to a rate
/// limit. A fixed ratio of all steps is a poor default, because it gives almost no traces on a
/// quiet site and is expensive on a busy one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sampler {
    ratio: Option<f64>,
    /// Whether to disregard the sampled flag of a `traceparent`. The SDK's parent-based sampler is
    /// not used for this, because it needs an allocated context for each step.
    ignores_parent: bool,
    /// The rate limiter's state. Each sampled trace moves this time one interval into the future,
    /// and a trace is not sampled if it would put this time more than `BURST_TRACES` intervals
    /// ahead of the clock.
    paid_until_ns: i64,
}

impl Sampler {
    /// Returns a sampler that samples this ratio of all steps. If `is_parent_based` is set, the
    /// sampled flag of a `traceparent` takes precedence.
    pub fn with_ratio(ratio: f64, is_parent_based: bool) -> Self {
        Sampler {
            ratio: Some(ratio),
            ignores_parent: !is_parent_based,
            paid_until_ns: 0,
        }
    }

    /// Returns whether to sample a step. `draw` is the low 64 bits of the trace id. A ratio is
    /// applied to those bits alone, so all agents with the same ratio sample the same traces.
    pub(super) fn should_sample(
        &mut self,
        draw: u64,
        parent_is_sampled: Option<bool>,
        has_outcome: bool,
        now_ns: i64,
    ) -> bool {
        if let Some(is_sampled) = parent_is_sampled.filter(|_| !self.ignores_parent) {
            return is_sampled;
        }
        if let Some(ratio) = self.ratio {
            let (sampler, id) = (TraceIdRatioBased(ratio), u128::from(draw).into());
            let result = sampler.should_sample(None, id, "", &SpanKind::Internal, &[], &[]);
            return result.decision == SamplingDecision::RecordAndSample;
        }
        let is_sampled =
            has_outcome && self.paid_until_ns <= now_ns + (BURST_TRACES - 1) * INTERVAL_NS;
        if is_sampled {
            self.paid_until_ns = self.paid_until_ns.max(now_ns) + INTERVAL_NS;
        }
        is_sampled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many of 10,000 steps in ten seconds are sampled.
    fn sampled_count(mut sampler: Sampler, parent: Option<bool>, has_outcome: bool) -> usize {
        let draw = |index: i64| u64::MAX / 9999 * index as u64;
        (0..10_000)
            .filter(|index| {
                sampler.should_sample(draw(*index), parent, has_outcome, index * 1_000_000)
            })
            .count()
    }

    #[test]
    fn the_default_takes_ten_outcomes_a_second_and_what_a_parent_asks_for() {
        assert_eq!(sampled_count(Sampler::default(), None, true), 119);
        assert_eq!(sampled_count(Sampler::default(), None, false), 0);
        assert_eq!(sampled_count(Sampler::default(), Some(true), false), 10_000);
        assert_eq!(sampled_count(Sampler::default(), Some(false), true), 0);
    }

    proptest::proptest! {
        #[test]
        fn a_ratio_samples_the_same_traces_as_in_the_first_release(draw: u64, ratio in 0.0..=1.0) {
            let released = ((draw >> 11) as f64) < ratio * (1_u64 << 53) as f64;
            let mut sampler = Sampler::with_ratio(ratio, false);
            assert_eq!(sampler.should_sample(draw, None, false, 0), released);
        }
    }

    #[test]
    fn a_ratio_takes_its_share_of_all_steps() {
        for (ratio, expected) in [(0.0, 0), (0.25, 2500), (1.0, 10_000)] {
            assert_eq!(
                sampled_count(Sampler::with_ratio(ratio, false), Some(true), false),
                expected
            );
        }
    }
}
