//! The delays between attempts, for loops that retry without end.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Exponential delays with jitter, so that clients that lose a server together do not return together.
pub struct Backoff {
    policy: ExponentialBuilder,
    delays: ExponentialBackoff,
}

impl Backoff {
    /// Every delay is between `min` and `max`, provided that `max` is at least twice `min`.
    pub fn new(min: Duration, max: Duration) -> Self {
        // The jitter comes on top of a delay, and can double it.
        let policy = ExponentialBuilder::new()
            .with_min_delay(min)
            .with_max_delay(max / 2)
            .with_jitter()
            .without_max_times();
        let delays = policy.build();
        Backoff { policy, delays }
    }

    pub fn next_delay(&mut self) -> Duration {
        // The policy has no limit on attempts, so the delays never end.
        self.delays.next().unwrap_or_default()
    }

    /// Starts again at the shortest delay. Call this after a success.
    pub fn reset(&mut self) {
        self.delays = self.policy.build();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_within_their_bounds_until_a_reset() {
        let (min, max) = (Duration::from_secs(1), Duration::from_secs(16));
        let mut backoff = Backoff::new(min, max);
        let delays: Vec<_> = (0..100).map(|_| backoff.next_delay()).collect();
        assert!(delays.iter().all(|delay| (min..=max).contains(delay)));
        assert!(delays[3..].iter().all(|delay| *delay >= max / 2));
        backoff.reset();
        assert!(backoff.next_delay() <= min * 2);
    }
}
