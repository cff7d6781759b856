//! The offset between the clocks at a link's ends, from the times on its batches.
//!
//! A batch's *lag* is its arrival on one clock less its departure on the other: its transfer, plus
//! or minus the offset. The least lag each way is that of a batch that met no queue. If the two
//! ways are then equally quick, half their difference is the offset; if not, the error is still
//! under half their sum.

use crate::clock::{steady_ns, wall_ns};

const MS: i64 = 1_000_000;
/// Clocks drift, so a least lag is let rise by one part in this many of the time that passes.
const DRIFT_DIVISOR: i64 = 5000;
/// A smaller change is not worth its bytes.
const NEWS_MIN_NS: u64 = 20_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClockOffset {
    /// One clock less the other.
    pub offset_ns: i64,
    /// The most by which that may be wrong.
    pub uncertainty_ns: i64,
}

/// What a batch says of time.
#[derive(Clone, Copy, Debug)]
pub struct Postmark {
    pub sent_ns: i64,
    pub least_lag_ns: Option<i64>,
}

#[derive(Default)]
pub struct Timing {
    /// With the time of the last batch.
    least_here_ns: Option<(i64, i64)>,
    least_there_ns: Option<i64>,
    told_ns: Option<i64>,
    /// What the other end last gave as its [`wall_lead_ms`].
    pub wall_lead_there_ms: i64,
}

/// The sum of the wall clock's jumps since the start, as when NTP first sets it.
pub fn wall_lead_ms() -> i64 {
    (wall_ns() - steady_ns()) / MS
}

impl Timing {
    pub fn postmark(&mut self, sent_ns: i64) -> Postmark {
        let is_news = |least_ns: &i64| {
            self.told_ns
                .is_none_or(|told_ns| told_ns.abs_diff(*least_ns) >= NEWS_MIN_NS)
        };
        let least_lag_ns = self
            .least_here_ns
            .map(|(least_ns, _)| least_ns)
            .filter(is_news);
        self.told_ns = least_lag_ns.or(self.told_ns);
        Postmark {
            sent_ns,
            least_lag_ns,
        }
    }

    /// Gives the batch's transfer time, which is never negative. It is zero until both ends have spoken.
    pub fn receive(&mut self, postmark: Postmark, received_ns: i64) -> i64 {
        if postmark.sent_ns == 0 {
            return 0;
        }
        let lag_ns = received_ns.saturating_sub(postmark.sent_ns);
        let aged = |(least_ns, at_ns): (i64, i64)| {
            least_ns.saturating_add((received_ns - at_ns) / DRIFT_DIVISOR)
        };
        let least_ns = self.least_here_ns.map_or(lag_ns, aged).min(lag_ns);
        self.least_here_ns = Some((least_ns, received_ns));
        self.least_there_ns = postmark.least_lag_ns.or(self.least_there_ns);
        self.offset()
            .map_or(0, |clocks| lag_ns.saturating_sub(clocks.offset_ns).max(0))
    }

    /// This end's clock less the other's.
    pub fn offset(&self) -> Option<ClockOffset> {
        let (here_ns, there_ns) = (self.least_here_ns?.0 / 2, self.least_there_ns? / 2);
        Some(ClockOffset {
            offset_ns: here_ns - there_ns,
            uncertainty_ns: (here_ns + there_ns).max(0),
        })
    }

    /// The same for the wall clocks, which date the readings.
    pub fn wall_offset(&self, wall_lead_here_ms: i64) -> Option<ClockOffset> {
        let lead_ms = wall_lead_here_ms.saturating_sub(self.wall_lead_there_ms);
        self.offset().map(|clocks| ClockOffset {
            offset_ns: clocks.offset_ns.saturating_add(lead_ms.saturating_mul(MS)),
            ..clocks
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A batch and its answer each second for an hour, over 20 ms each way, with a queue on every
    /// third way up. Expects each transfer, from the tenth on, within a millisecond of the truth.
    #[track_caller]
    fn check(offset_ns: i64, drift_ppm: i64) {
        let (mut child, mut parent) = (Timing::default(), Timing::default());
        let child_ns = |true_ns: i64| true_ns + offset_ns + true_ns / MS * drift_ppm;
        for second in 1..3600 {
            let (sent_ns, up_ns) = (
                second * 1000 * MS,
                if second % 3 == 1 { 500 * MS } else { 20 * MS },
            );
            let up = parent.receive(child.postmark(child_ns(sent_ns)), sent_ns + up_ns);
            let down = child.receive(
                parent.postmark(sent_ns + up_ns),
                child_ns(sent_ns + up_ns + 20 * MS),
            );
            assert!(up >= 0 && down >= 0);
            let clocks = child.offset().unwrap();
            assert!(
                (clocks.offset_ns - (child_ns(sent_ns) - sent_ns)).abs() <= clocks.uncertainty_ns
            );
            if second >= 10 {
                assert!(
                    (up - up_ns).abs() < MS && (down - 20 * MS).abs() < MS,
                    "{second}: {up} {down}"
                );
            }
        }
    }

    #[test]
    fn clocks_300_ms_apart_give_no_negative_or_inflated_transfer() {
        check(300 * MS, 0);
        check(-300 * MS, 0);
    }

    #[test]
    fn nor_do_clocks_that_are_days_apart_and_drift() {
        check(-3 * 86_400_000 * MS, 100);
        check(0, -100);
    }

    #[test]
    fn a_wall_clock_that_is_set_after_the_start_is_no_longer_apart() {
        let (mut child, mut parent, day_ms) = (Timing::default(), Timing::default(), 86_400_000);
        parent.receive(child.postmark(MS), (day_ms + 2) * MS);
        child.receive(parent.postmark((day_ms + 2) * MS), 3 * MS);
        let apart_ms = |child: &Timing, lead_ms| child.wall_offset(lead_ms).unwrap().offset_ns / MS;
        assert_eq!(
            [apart_ms(&child, 0), apart_ms(&child, day_ms)],
            [-day_ms, 0]
        );
        child.wall_lead_there_ms = -day_ms;
        assert_eq!(apart_ms(&child, 0), 0);
    }

    #[test]
    fn wild_times_from_a_peer_do_not_overflow() {
        let mut timing = Timing::default();
        for (sent_ns, lag_ns) in [
            (i64::MIN, i64::MIN),
            (i64::MAX, i64::MAX),
            (i64::MAX, i64::MIN),
        ] {
            assert!(
                timing.receive(
                    Postmark {
                        sent_ns,
                        least_lag_ns: Some(lag_ns)
                    },
                    1
                ) >= 0
            );
        }
    }
}
