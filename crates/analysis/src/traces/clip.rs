//! The part of a run that is asked for, and the instants at which it is sampled.

use super::context::Request;

/// 1973. A clock that starts later than this shows Unix time.
pub(crate) const UNIX_TIME_MIN_SECONDS: f64 = 1e8;
/// Beyond this a float has no nanoseconds to round away.
const ROUNDED_MAX_SECONDS: f64 = 4e6;

#[derive(Clone, Copy, Debug)]
pub(super) struct Clip {
    pub start_seconds: f64,
    pub until_seconds: f64,
    pub step_seconds: Option<f64>,
    first_sample_seconds: f64,
}

impl Clip {
    pub fn new(request: &Request, run_start_seconds: f64) -> Clip {
        let on_the_clock = |seconds: f64| {
            let is_offset =
                seconds < UNIX_TIME_MIN_SECONDS && run_start_seconds >= UNIX_TIME_MIN_SECONDS;
            rounded(seconds + if is_offset { run_start_seconds } else { 0.0 })
        };
        let from_seconds = request.from_seconds.map_or(run_start_seconds, on_the_clock);
        let mut clip = Clip {
            start_seconds: from_seconds.max(run_start_seconds),
            until_seconds: request.until_seconds.map_or(f64::INFINITY, on_the_clock),
            step_seconds: request.step_seconds,
            first_sample_seconds: from_seconds,
        };
        clip.start_seconds = clip.seen_at(rounded(clip.start_seconds));
        clip
    }

    /// When something that happens at `seconds` first shows.
    pub fn seen_at(&self, seconds: f64) -> f64 {
        let seconds = rounded(seconds).max(self.start_seconds);
        let Some(step) = self.step_seconds else {
            return seconds;
        };
        let nearest = ((seconds - self.first_sample_seconds) / step).round();
        let sample = |number: f64| rounded(self.first_sample_seconds + number * step);
        // A sample that misses only by a float's last digit is on time.
        if sample(nearest).next_up() >= seconds {
            sample(nearest)
        } else {
            sample(nearest + 1.0)
        }
    }
}

/// To a nanosecond, so that two ways to work out one instant give one number.
pub(super) fn rounded(seconds: f64) -> f64 {
    if seconds.abs() < ROUNDED_MAX_SECONDS {
        // Adding zero turns -0 into 0.
        (seconds * 1e9).round() / 1e9 + 0.0
    } else {
        seconds
    }
}

pub(super) fn seconds_of(nanos: i64) -> f64 {
    (nanos / 1_000_000_000) as f64 + (nanos % 1_000_000_000) as f64 / 1e9
}
