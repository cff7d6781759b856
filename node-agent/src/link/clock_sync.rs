//! Estimates the offset between the clocks at a link's ends, from the timestamps on its batches.
//!
//! A batch's *lag* is its arrival on the receiver's clock minus its departure on the sender's
//! clock. That is its transfer time, plus or minus the offset. The least lag in each direction
//! belongs to a batch that met no queue. If both directions are equally fast, the offset is half
//! the difference of the two least lags. If they are not, the error is still below half their sum.

use crate::clock::{steady_ns, wall_ns};

const MS: i64 = 1_000_000;
/// Clocks drift, so a least lag may rise by one part in this many of the time that passes.
const DRIFT_DIVISOR: i64 = 5000;
/// A smaller change of the least lag is not sent to the peer.
const CHANGE_MIN_NS: u64 = 20_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClockOffset {
    /// One clock minus the other.
    pub offset_ns: i64,
    /// The most by which the offset may be wrong.
    pub uncertainty_ns: i64,
}

/// The timestamps on a batch: when it was sent, and its sender's least lag if that has changed.
pub type SentAt = (i64, Option<i64>);

/// One end's estimate for one connection. Stamp each outgoing batch with
/// [`sent_at`](Self::sent_at), and pass each incoming batch's stamp to [`receive`](Self::receive).
#[derive(Default)]
pub struct ClockSync {
    /// The least lag of incoming batches, with the arrival time of the latest batch.
    least_lag_here_ns: Option<(i64, i64)>,
    least_lag_there_ns: Option<i64>,
    last_sent_lag_ns: Option<i64>,
    /// The peer's latest [`wall_lead_ms`].
    pub peer_wall_lead_ms: i64,
}

/// Returns how far the wall clock has jumped since the process started, as when NTP first sets it.
pub fn wall_lead_ms() -> i64 {
    (wall_ns() - steady_ns()) / MS
}

impl ClockSync {
    pub fn sent_at(&mut self, sent_ns: i64) -> SentAt {
        let has_changed = |least_ns: &i64| {
            self.last_sent_lag_ns.is_none_or(|last_sent_lag_ns| {
                last_sent_lag_ns.abs_diff(*least_ns) >= CHANGE_MIN_NS
            })
        };
        let least_lag_ns = self
            .least_lag_here_ns
            .map(|(least_ns, _)| least_ns)
            .filter(has_changed);
        self.last_sent_lag_ns = least_lag_ns.or(self.last_sent_lag_ns);
        (sent_ns, least_lag_ns)
    }

    /// Returns the batch's transfer time, which is never negative. It is zero until each end has
    /// heard from the other.
    pub fn receive(&mut self, (sent_ns, least_lag_ns): SentAt, received_ns: i64) -> i64 {
        if sent_ns == 0 {
            return 0;
        }
        let lag_ns = received_ns.saturating_sub(sent_ns);
        let aged = |(least_ns, at_ns): (i64, i64)| {
            least_ns.saturating_add((received_ns - at_ns) / DRIFT_DIVISOR)
        };
        let least_ns = self.least_lag_here_ns.map_or(lag_ns, aged).min(lag_ns);
        self.least_lag_here_ns = Some((least_ns, received_ns));
        self.least_lag_there_ns = least_lag_ns.or(self.least_lag_there_ns);
        self.offset()
            .map_or(0, |clocks| lag_ns.saturating_sub(clocks.offset_ns).max(0))
    }

    /// Returns this end's steady clock minus the peer's.
    pub fn offset(&self) -> Option<ClockOffset> {
        let (here_ns, there_ns) = (self.least_lag_here_ns?.0 / 2, self.least_lag_there_ns? / 2);
        Some(ClockOffset {
            offset_ns: here_ns - there_ns,
            uncertainty_ns: (here_ns + there_ns).max(0),
        })
    }

    /// Returns the offset between the wall clocks, which date the readings.
    pub fn wall_offset(&self, wall_lead_here_ms: i64) -> Option<ClockOffset> {
        let lead_ms = wall_lead_here_ms.saturating_sub(self.peer_wall_lead_ms);
        self.offset().map(|clocks| ClockOffset {
            offset_ns: clocks.offset_ns.saturating_add(lead_ms.saturating_mul(MS)),
            ..clocks
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends a batch and its answer every second for an hour. Each takes 20 ms, but every third
    /// batch meets a queue. From the tenth on, each measured transfer must be right to a
    /// millisecond.
    #[track_caller]
    fn check(offset_ns: i64, drift_ppm: i64) {
        let (mut child, mut parent) = (ClockSync::default(), ClockSync::default());
        let child_ns = |true_ns: i64| true_ns + offset_ns + true_ns / MS * drift_ppm;
        for second in 1..3600 {
            let (sent_ns, up_ns) = (
                second * 1000 * MS,
                if second % 3 == 1 { 500 * MS } else { 20 * MS },
            );
            let up = parent.receive(child.sent_at(child_ns(sent_ns)), sent_ns + up_ns);
            let down = child.receive(
                parent.sent_at(sent_ns + up_ns),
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
    fn clocks_that_are_days_apart_and_drift_give_true_transfers() {
        check(-3 * 86_400_000 * MS, 100);
        check(0, -100);
    }

    #[test]
    fn a_wall_clock_that_is_set_after_the_start_is_no_longer_apart() {
        let (mut child, mut parent, day_ms) =
            (ClockSync::default(), ClockSync::default(), 86_400_000);
        parent.receive(child.sent_at(MS), (day_ms + 2) * MS);
        child.receive(parent.sent_at((day_ms + 2) * MS), 3 * MS);
        let apart_ms =
            |child: &ClockSync, lead_ms| child.wall_offset(lead_ms).unwrap().offset_ns / MS;
        assert_eq!(
            [apart_ms(&child, 0), apart_ms(&child, day_ms)],
            [-day_ms, 0]
        );
        child.peer_wall_lead_ms = -day_ms;
        assert_eq!(apart_ms(&child, 0), 0);
    }

    #[test]
    fn wild_times_from_a_peer_do_not_overflow() {
        let mut clock_sync = ClockSync::default();
        for (sent_ns, lag_ns) in [
            (i64::MIN, i64::MIN),
            (i64::MAX, i64::MAX),
            (i64::MAX, i64::MIN),
        ] {
            assert!(clock_sync.receive((sent_ns, Some(lag_ns)), 1) >= 0);
        }
    }
}
