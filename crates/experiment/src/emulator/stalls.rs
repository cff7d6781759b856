//! Measures how long the host keeps a thread from running, which delays events just as a slow node
//! does.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use super::now_ns;

/// An idle host wakes a thread up to this late, which is no stall.
const USUAL_LATENESS_NS: i64 = 1_000_000;

/// A thread that sleeps in short intervals, and adds up how late it wakes. It ends with the period,
/// or when the meter is dropped.
pub struct StallMeter(Arc<Stalls>);

#[derive(Default)]
struct Stalls {
    longest_ns: AtomicU64,
    total_ns: AtomicU64,
}

impl StallMeter {
    /// A stall may be measured up to `interval` too short.
    pub fn start(interval: Duration, period_ns: Range<i64>) -> io::Result<StallMeter> {
        let stalls = Arc::default();
        let shared = Arc::downgrade(&stalls);
        let thread = thread::Builder::new().name("stalls".into());
        let started = thread.spawn(move || measure(&shared, interval, period_ns));
        started.map_err(|error| {
            io::Error::other(format!(
                "cannot start the thread that measures stalls: {error}"
            ))
        })?;
        Ok(StallMeter(stalls))
    }

    pub fn longest_ns(&self) -> u64 {
        self.0.longest_ns.load(Ordering::Relaxed)
    }

    pub fn total_ns(&self) -> u64 {
        self.0.total_ns.load(Ordering::Relaxed)
    }
}

fn measure(stalls: &Weak<Stalls>, interval: Duration, period_ns: Range<i64>) {
    let mut woke_ns = now_ns();
    while woke_ns < period_ns.end {
        let due_ns = woke_ns + interval.as_nanos() as i64;
        thread::sleep(interval);
        woke_ns = now_ns();
        let Some(stalls) = stalls.upgrade() else {
            return;
        };
        stalls.add(due_ns..woke_ns, &period_ns);
    }
}

impl Stalls {
    fn add(&self, late_ns: Range<i64>, period_ns: &Range<i64>) {
        let length_ns = late_ns.end.min(period_ns.end) - late_ns.start.max(period_ns.start);
        if length_ns > USUAL_LATENESS_NS {
            self.longest_ns
                .fetch_max(length_ns as u64, Ordering::Relaxed);
            self.total_ns.fetch_add(length_ns as u64, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unusual_lateness_within_the_period_is_a_stall() {
        const MS: i64 = 1_000_000;
        let meter = StallMeter(Arc::default());
        for (start_ms, end_ms) in [(0, 90), (95, 103), (110, 111), (120, 150), (195, 400)] {
            meter
                .0
                .add(start_ms * MS..end_ms * MS, &(100 * MS..200 * MS));
        }
        assert_eq!(
            [meter.longest_ns(), meter.total_ns()],
            [30, 3 + 30 + 5].map(|ms| ms * MS as u64)
        );
    }
}
