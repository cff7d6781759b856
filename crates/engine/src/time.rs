//! Represents instants. The caller supplies them, because the engine reads no clock.

use std::fmt;
use std::time::Duration;

/// Microseconds since 1970-01-01T00:00:00Z.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

const MICROS_PER_SECOND: i64 = 1_000_000;

impl Time {
    /// 0001-01-01T00:00:00Z.
    pub const MIN: Time = Time(-62_135_596_800 * MICROS_PER_SECOND);
    /// 9999-01-01T00:00:00Z.
    pub const MAX: Time = Time(253_370_764_800 * MICROS_PER_SECOND);

    /// Clamps to the years that RFC 3339 can express, so that arithmetic and formatting cannot
    /// fail.
    pub fn from_micros(micros: i64) -> Self {
        Time(micros.clamp(Self::MIN.0, Self::MAX.0))
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self::from_micros(seconds.saturating_mul(MICROS_PER_SECOND))
    }

    pub fn as_micros(self) -> i64 {
        self.0
    }

    /// Returns the time elapsed since `earlier`, or zero if `earlier` is later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_micros(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }

    /// Returns this instant as the clock shows it after jumping from `from` to `to`.
    pub fn after_jump(self, from: Time, to: Time) -> Time {
        Time::from_micros(self.0 + (to.0 - from.0))
    }

    pub(crate) fn next_whole_second(self) -> Time {
        Self::from_seconds(self.0.div_euclid(MICROS_PER_SECOND) + 1)
    }
}

/// Returns the earlier of two deadlines, either of which may be absent.
pub fn earliest(a: Option<Time>, b: Option<Time>) -> Option<Time> {
    a.into_iter().chain(b).min()
}

fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

impl std::ops::Add<Duration> for Time {
    type Output = Time;

    fn add(self, duration: Duration) -> Time {
        Time::from_micros(self.0.saturating_add(micros(duration)))
    }
}

impl std::ops::Sub<Duration> for Time {
    type Output = Time;

    fn sub(self, duration: Duration) -> Time {
        Time::from_micros(self.0.saturating_sub(micros(duration)))
    }
}

impl From<jiff::Timestamp> for Time {
    fn from(timestamp: jiff::Timestamp) -> Self {
        Time::from_micros(timestamp.as_microsecond())
    }
}

/// Formats as RFC 3339 in UTC, with a fraction of a second only if it is not zero.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_microsecond(self.0)
            .map_err(|_| fmt::Error)?
            .fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_can_be_printed() {
        assert_eq!(
            Time::from_micros(i64::MIN).to_string(),
            "0001-01-01T00:00:00Z"
        );
        assert_eq!(
            (Time::MAX + Duration::MAX).to_string(),
            "9999-01-01T00:00:00Z"
        );
        assert_eq!(
            Time::from_micros(1_500_000).to_string(),
            "1970-01-01T00:00:01.5Z"
        );
    }
}
