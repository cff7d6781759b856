//! Applies `from`, `until` and `step` to a run's clock.

use super::context::Request;

/// A clock that starts after this time, which is in 1973, is taken to show Unix time.
pub(crate) const UNIX_TIME_MIN_SECONDS: f64 = 1e8;
/// Above this time, an `f64` is too coarse for rounding to nanoseconds to be of use.
const ROUNDED_MAX_SECONDS: f64 = 4e6;

/// The requested time range of a run, and the times at which the run is sampled.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clip {
    pub start_seconds: f64,
    pub until_seconds: f64,
    pub step_seconds: Option<f64>,
    first_sample_seconds: f64,
}

impl Clip {
    /// If the run's clock shows Unix time, a small `from` or `until` counts from the run's start.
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
        clip.start_seconds = clip.observed_at(rounded(clip.start_seconds));
        clip
    }

    /// Returns the time at which a change at `seconds` is first observed: the next sample if there
    /// is a step, and never before the start of the range.
    pub fn observed_at(&self, seconds: f64) -> f64 {
        let seconds = rounded(seconds).max(self.start_seconds);
        let Some(step) = self.step_seconds else {
            return seconds;
        };
        let nearest = ((seconds - self.first_sample_seconds) / step).round();
        let sample = |number: f64| rounded(self.first_sample_seconds + number * step);
        // A sample that is early by only a rounding error still observes the change.
        if sample(nearest).next_up() >= seconds {
            sample(nearest)
        } else {
            sample(nearest + 1.0)
        }
    }
}

/// Rounds to a nanosecond, so that two computations of the same instant give the same number.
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
