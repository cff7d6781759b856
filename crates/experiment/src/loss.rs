//! Packet loss, which TCP turns into delay. Both clocks use it.

use std::time::Duration;

/// The payload of a TCP segment with timestamps on Ethernet.
const SEGMENT_BYTES: u64 = 1448;
/// Linux adds at least this to the round trip for its retransmission timeout.
pub const TIMEOUT_MARGIN: Duration = Duration::from_millis(200);
const TIMEOUT_MAX: Duration = Duration::from_secs(120);
/// Linux gives up after as many retransmissions. Here the last one gets through.
const RETRANSMISSIONS_MAX: usize = 15;
/// The further segments of a huge message are never lost.
const SEGMENTS_MAX: u64 = 4096;

/// Returns what retransmissions add to one message on one link.
///
/// Each segment is lost with the probability `loss`, and is sent again after a timeout that doubles
/// each time. The message waits for its last segment. Fast retransmission and the congestion window
/// are left out, because a link of sensor messages seldom has several segments in flight.
pub fn retransmission_delay(
    loss: f64,
    size_bytes: u64,
    latency: Duration,
    random: &mut fastrand::Rng,
) -> Duration {
    if loss <= 0.0 {
        return Duration::ZERO;
    }
    // Unlike the library's floats, this does not change with its version.
    let threshold = (loss * u64::MAX as f64) as u64;
    let segment_delay = |_| {
        let first = TIMEOUT_MARGIN + 2 * latency;
        let timeouts = std::iter::successors(Some(first), |last| Some(TIMEOUT_MAX.min(2 * *last)));
        let timeouts = timeouts.take(RETRANSMISSIONS_MAX);
        timeouts.take_while(|_| random.u64(..) < threshold).sum()
    };
    let segments = 0..size_bytes.div_ceil(SEGMENT_BYTES).min(SEGMENTS_MAX);
    segments.map(segment_delay).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many of 100,000 messages are delayed by exactly `delay_ms`.
    fn count(size_bytes: u64, delay_ms: u128) -> usize {
        let random = &mut fastrand::Rng::with_seed(1);
        let latency = Duration::from_millis(20);
        let delays = (0..100_000).map(|_| retransmission_delay(0.1, size_bytes, latency, random));
        delays.filter(|delay| delay.as_millis() == delay_ms).count()
    }

    #[test]
    fn each_loss_of_a_segment_doubles_the_wait() {
        assert!(count(100, 0).abs_diff(90_000) < 400);
        assert!(count(100, 240).abs_diff(9_000) < 400);
        assert!(count(100, 240 + 480).abs_diff(900) < 120);
        assert!(count(3 * SEGMENT_BYTES, 0).abs_diff(72_900) < 600);
    }
}
