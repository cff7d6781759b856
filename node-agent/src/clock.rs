//! The agent's two clocks: the node's clock, which follows the wall clock and reports its jumps,
//! and the steady clock, on which spans are measured.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use leafward_engine::Time;
use tokio::time::Instant;

/// A smaller difference from the wall clock counts as drift, which does no harm to timers.
const JUMP_MIN: Duration = Duration::from_secs(1);
/// After a small step back of the wall clock, the node's clock runs slower by one part in this many
/// until the wall clock has caught up.
const SLEW_DIVISOR: u32 = 100;
const TICK: Duration = Duration::from_micros(1);

/// The monotonic clock and the wall clock, read together once. The steady clock counts from here.
static START: LazyLock<(Instant, i64)> = LazyLock::new(|| (Instant::now(), wall_ns()));

/// Returns nanoseconds since 1970 on the steady clock, which never jumps.
pub fn steady_ns() -> i64 {
    stamp_ns(Instant::now())
}

/// Converts an instant to the steady clock.
pub fn stamp_ns(instant: Instant) -> i64 {
    let (start, start_ns) = *START;
    let elapsed_ns = instant.saturating_duration_since(start).as_nanos();
    start_ns.saturating_add(elapsed_ns.try_into().unwrap_or(i64::MAX))
}

pub fn wall_ns() -> i64 {
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH);
    since_1970.unwrap_or_default().as_nanos() as i64
}

/// The node's clock. It goes back only when the wall clock jumps, and between jumps it never
/// returns the same time twice.
pub struct Clock {
    /// The latest reading, and when it was taken.
    time: Time,
    instant: Instant,
    /// An artificial offset, added to the wall clock and to every time that leaves the agent.
    skew_ns: i64,
}

#[derive(Debug, PartialEq)]
pub struct Now {
    pub time: Time,
    /// If the wall clock has jumped, the time that it would show without the jump.
    pub jumped_from: Option<Time>,
}

impl Clock {
    pub fn new() -> Self {
        Clock {
            time: wall_time(0),
            instant: Instant::now(),
            skew_ns: 0,
        }
    }

    pub fn now(&mut self) -> Now {
        let read = || (Instant::now(), wall_time(self.skew_ns));
        let (mut instant, mut wall) = read();
        // The process may have been suspended between the two readings, which is not a jump.
        if self.jump_at(instant, wall).is_some() {
            (instant, wall) = read();
        }
        self.advance(instant, wall)
    }

    pub fn skew_ns(&self) -> i64 {
        self.skew_ns
    }

    /// `is_in_use` says that a node has read this clock. The change then reaches that node as a
    /// jump.
    pub fn set_skew(&mut self, skew_ns: i64, is_in_use: bool) {
        self.skew_ns = skew_ns;
        if !is_in_use {
            (self.time, self.instant) = (wall_time(skew_ns), Instant::now());
        }
    }

    /// Returns when `now` was last called, on the steady clock.
    pub fn read_ns(&self) -> i64 {
        stamp_ns(self.instant)
    }

    /// Converts a past time to the steady clock.
    pub fn past_ns(&self, time: Time) -> i64 {
        let age_ns = self.time.since(time).as_nanos();
        self.read_ns()
            .saturating_sub(age_ns.try_into().unwrap_or(i64::MAX))
    }

    fn jump_at(&self, instant: Instant, wall: Time) -> Option<Time> {
        let steady = self.time + (instant - self.instant);
        (wall.since(steady).max(steady.since(wall)) >= JUMP_MIN).then_some(steady)
    }

    fn advance(&mut self, instant: Instant, wall: Time) -> Now {
        let (elapsed, jumped_from) = (instant - self.instant, self.jump_at(instant, wall));
        self.time = match jumped_from {
            Some(_) => wall,
            None => wall.max(self.time + (elapsed - elapsed / SLEW_DIVISOR).max(TICK)),
        };
        self.instant = instant;
        Now {
            time: self.time,
            jumped_from,
        }
    }

    /// Converts a future time to the monotonic clock.
    pub fn instant_of(&self, time: Time) -> Instant {
        self.instant + time.since(self.time)
    }
}

fn wall_time(skew_ns: i64) -> Time {
    Time::from_micros((wall_ns() + skew_ns) / 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step has the time since the start, the wall clock, the expected time and the expected
    /// `jumped_from`, all in milliseconds.
    #[track_caller]
    fn check(steps: &[(u64, i64, i64, Option<i64>)]) {
        let (start, time) = (Instant::now(), |ms| Time::from_micros(ms * 1000));
        let mut clock = Clock {
            time: time(0),
            instant: start,
            skew_ns: 0,
        };
        for &(elapsed, wall, expected, from) in steps {
            let now = clock.advance(start + Duration::from_millis(elapsed), time(wall));
            assert_eq!(
                (now.time, now.jumped_from),
                (time(expected), from.map(time))
            );
        }
    }

    #[test]
    fn a_small_step_back_is_made_up_slowly() {
        check(&[(1000, 500, 990, None), (100_000, 99_500, 99_500, None)]);
    }

    #[test]
    fn a_jump_either_way_is_followed_at_once_and_told_once() {
        check(&[
            (1000, 900_000, 900_000, Some(1000)),
            (2000, 901_000, 901_000, None),
            (3000, 3000, 3000, Some(902_000)),
            (4000, 4000, 4000, None),
        ]);
    }

    #[test]
    fn time_strictly_increases() {
        let mut clock = Clock::new();
        let (instant, wall) = (clock.instant, clock.time);
        assert!(clock.advance(instant, wall).time < clock.advance(instant, wall).time);
    }
}
