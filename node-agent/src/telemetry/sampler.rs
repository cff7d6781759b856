//! Which steps start a trace.

/// The default pace, and how many traces may come at once after a lull.
const INTERVAL_NS: i64 = 100_000_000;
const BURST_TRACES: i64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    /// `None` is the default: the steps that have an outcome, at a bounded pace. A share of all
    /// steps would show nothing of a quiet site, and cost a busy one much.
    ratio: Option<f64>,
    /// A `traceparent` decides for its readings.
    follows_parent: bool,
    paid_until_ns: i64,
}

impl Default for Sampler {
    fn default() -> Self {
        Sampler {
            ratio: None,
            follows_parent: true,
            paid_until_ns: 0,
        }
    }
}

impl Sampler {
    pub fn share(ratio: f64, follows_parent: bool) -> Self {
        Sampler {
            ratio: Some(ratio),
            follows_parent,
            paid_until_ns: 0,
        }
    }

    /// `draw` is the low half of the trace id, so that all who go by one ratio agree.
    pub fn takes(
        &mut self,
        draw: u64,
        parent_is_sampled: Option<bool>,
        has_outcome: bool,
        now_ns: i64,
    ) -> bool {
        match (
            parent_is_sampled.filter(|_| self.follows_parent),
            self.ratio,
        ) {
            (Some(is_sampled), _) => is_sampled,
            (None, Some(ratio)) => ((draw >> 11) as f64) < ratio * (1_u64 << 53) as f64,
            (None, None)
                if has_outcome
                    && self.paid_until_ns < now_ns + (BURST_TRACES - 1) * INTERVAL_NS + 1 =>
            {
                self.paid_until_ns = self.paid_until_ns.max(now_ns) + INTERVAL_NS;
                true
            }
            (None, None) => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 10,000 steps in ten seconds.
    fn taken_count(mut sampler: Sampler, parent: Option<bool>, has_outcome: bool) -> usize {
        let draw = |index: i64| u64::MAX / 9999 * index as u64;
        (0..10_000)
            .filter(|index| sampler.takes(draw(*index), parent, has_outcome, index * 1_000_000))
            .count()
    }

    #[test]
    fn the_default_takes_ten_outcomes_a_second_and_what_a_parent_asks_for() {
        assert_eq!(taken_count(Sampler::default(), None, true), 119);
        assert_eq!(taken_count(Sampler::default(), None, false), 0);
        assert_eq!(taken_count(Sampler::default(), Some(true), false), 10_000);
        assert_eq!(taken_count(Sampler::default(), Some(false), true), 0);
    }

    #[test]
    fn a_ratio_takes_its_share_of_all_steps() {
        for (ratio, expected) in [(0.0, 0), (0.25, 2500), (1.0, 10_000)] {
            assert_eq!(
                taken_count(Sampler::share(ratio, false), Some(true), false),
                expected
            );
        }
    }
}
