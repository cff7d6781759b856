//! The time that a node is given: the wall clock's, but safe for timers. And the time of spans.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use leafward_engine::Time;
use tokio::time::Instant;

/// A smaller difference from the wall clock is drift, and no timer suffers from it.
const JUMP_MIN: Duration = Duration::from_secs(1);
/// How long a jump forward may be put off for the sake of running timers.
const DEFERRAL_MAX: Duration = Duration::from_secs(60);
/// After a jump back, time runs slower by one part in this many until the wall clock catches up.
const SLEW_DIVISOR: u32 = 100;
const TICK: Duration = Duration::from_micros(1);

/// Where the steady clock was set by the wall clock.
static START: LazyLock<(Instant, i64)> = LazyLock::new(|| (Instant::now(), wall_ns()));

/// Nanoseconds since 1970, on a clock that never jumps. Spans are measured on it.
pub fn steady_ns() -> i64 {
    stamp_ns(Instant::now())
}

pub fn stamp_ns(instant: Instant) -> i64 {
    let (start, start_ns) = *START;
    let elapsed_ns = instant.saturating_duration_since(start).as_nanos();
    start_ns.saturating_add(elapsed_ns.try_into().unwrap_or(i64::MAX))
}

pub fn wall_ns() -> i64 {
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH);
    since_1970.unwrap_or_default().as_nanos() as i64
}

/// Never goes back, and never gives the same time twice.
pub struct Clock {
    time: Time,
    instant: Instant,
    behind_since: Option<Instant>,
    /// In an experiment, added to the wall clock and to every time that leaves the agent.
    pub skew_ns: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Jump {
    Follow,
    /// A jump forward would end the running timers early.
    Defer,
}

impl Clock {
    pub fn new() -> Self {
        Clock {
            time: wall_time(0),
            instant: Instant::now(),
            behind_since: None,
            skew_ns: 0,
        }
    }

    pub fn now(&mut self, jump: Jump) -> Time {
        self.advance(Instant::now(), wall_time(self.skew_ns), jump)
    }

    /// Once a node has been told the time, it must not go back.
    pub fn set_skew(&mut self, skew_ns: i64, is_in_use: bool) {
        self.skew_ns = skew_ns;
        if !is_in_use {
            (self.time, self.instant) = (wall_time(skew_ns), Instant::now());
        }
    }

    /// When `now` was last called, on the steady clock.
    pub fn read_ns(&self) -> i64 {
        stamp_ns(self.instant)
    }

    /// When an earlier `time` was, on the steady clock.
    pub fn past_ns(&self, time: Time) -> i64 {
        let age_ns = self.time.since(time).as_nanos();
        self.read_ns()
            .saturating_sub(age_ns.try_into().unwrap_or(i64::MAX))
    }

    fn advance(&mut self, instant: Instant, wall: Time, jump: Jump) -> Time {
        let elapsed = instant - self.instant;
        let steady = self.time + elapsed;
        let has_jumped_forward = wall.since(steady) >= JUMP_MIN;
        self.behind_since = (has_jumped_forward && jump == Jump::Defer)
            .then(|| self.behind_since.unwrap_or(instant))
            .filter(|since| instant - *since < DEFERRAL_MAX);
        let time = match self.behind_since {
            Some(_) => steady,
            None => wall.max(steady - elapsed / SLEW_DIVISOR),
        };
        self.time = time.max(self.time + TICK);
        self.instant = instant;
        self.time
    }

    /// When `time` will have come, on the monotonic clock.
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

    /// Each step is the seconds since the start, the wall clock, and the time expected.
    #[track_caller]
    fn check(jump: Jump, steps: &[(u64, i64, i64)]) {
        let start = Instant::now();
        let mut clock = Clock {
            time: Time::from_seconds(1000),
            instant: start,
            behind_since: None,
            skew_ns: 0,
        };
        for &(seconds, wall, expected) in steps {
            let time = clock.advance(
                start + Duration::from_secs(seconds),
                Time::from_seconds(wall),
                jump,
            );
            assert_eq!(time, Time::from_seconds(expected), "after {seconds} s");
        }
    }

    #[test]
    fn a_jump_back_is_made_up_slowly() {
        check(
            Jump::Follow,
            &[(100, 1090, 1099), (200, 1190, 1198), (2000, 2990, 2990)],
        );
    }

    #[test]
    fn a_jump_forward_waits_a_minute_for_running_timers() {
        check(
            Jump::Defer,
            &[
                (1, 9001, 1001),
                (31, 9031, 1031),
                (61, 9061, 9061),
                (62, 9062, 9062),
            ],
        );
        check(Jump::Follow, &[(1, 9001, 9001)]);
    }

    #[test]
    fn time_strictly_increases() {
        let mut clock = Clock::new();
        let (instant, wall) = (clock.instant, clock.time);
        assert!(
            clock.advance(instant, wall, Jump::Follow) < clock.advance(instant, wall, Jump::Follow)
        );
    }
}
