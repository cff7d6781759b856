//! Counts what one agent's node and connections do in the period that a run measures.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_client::transport::wire_bytes;
use leafward_node_agent::extension::StepObserver;
use leafward_proto::v1alpha1::{self as wire, up_frame, up_message};
use prost::Message;

use super::now_ns;
use super::stalls::StallMeter;

/// Dozens of agents may share a small host, so each wakes less often than the runner does.
const STALL_INTERVAL: Duration = Duration::from_millis(10);

/// What a batch puts on a link.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub size_bytes: u64,
    /// The messages with readings or events.
    pub message_count: u64,
}

impl Load {
    pub fn of_up_batch(batch: &wire::UpBatch) -> Load {
        let count = |frame: &wire::UpFrame| {
            let Some(up_frame::Kind::Message(message)) = &frame.kind else {
                return 0;
            };
            match &message.kind {
                Some(up_message::Kind::Step(step)) => {
                    let event_count = step.events.len() + step.late_events.len();
                    u64::from(step.readings.len() + event_count > 0)
                }
                Some(up_message::Kind::Burst(bytes)) => BurstSteps::decode(&**bytes)
                    .map_or(0, |burst| burst.reading_counts.len() as u64),
                _ => 0,
            }
        };
        Load {
            size_bytes: wire_bytes(batch),
            message_count: batch.frames.iter().map(count).sum(),
        }
    }
}

/// The first field of a [`wire::Burst`]. Decoding skips the others, which are far larger.
#[derive(Message)]
struct BurstSteps {
    #[prost(uint32, repeated, tag = "1")]
    reading_counts: Vec<u32>,
}

/// It counts nothing before [`measure`](Self::measure).
#[derive(Default)]
pub struct Usage(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    period_ns: Option<Range<i64>>,
    totals: wire::GetUsageResponse,
    stalls: Option<StallMeter>,
}

impl Usage {
    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn measure(&self, period_ns: Range<i64>, measures_stalls: bool) -> io::Result<()> {
        let mut counts = self.lock();
        // The runner may put off the start, and its estimate of this clock may change at any time.
        let is_ahead = now_ns() < period_ns.start;
        if measures_stalls && (is_ahead || counts.stalls.is_none()) {
            counts.stalls = Some(StallMeter::start(STALL_INTERVAL, period_ns.clone())?);
        }
        if is_ahead {
            counts.totals = wire::GetUsageResponse::default();
        }
        counts.period_ns = Some(period_ns);
        Ok(())
    }

    /// Counts the steps if they begin in the period, and the part of their time that lies in it.
    pub fn add_steps(&self, step_count: u64, busy_ns: Range<i64>) {
        let Counts {
            period_ns, totals, ..
        } = &mut *self.lock();
        let Some(period_ns) = period_ns else { return };
        if period_ns.contains(&busy_ns.start) {
            totals.step_count += step_count;
        }
        let (start_ns, end_ns) = (
            busy_ns.start.max(period_ns.start),
            busy_ns.end.min(period_ns.end),
        );
        totals.busy_ns = totals
            .busy_ns
            .saturating_add(end_ns.saturating_sub(start_ns).max(0) as u64);
    }

    /// Counts a batch that has just crossed the uplink of `node`.
    pub fn add_load(&self, node: &str, is_downwards: bool, is_at_root: bool, load: Load) {
        let Counts {
            period_ns, totals, ..
        } = &mut *self.lock();
        let (Some(period_ns), now_ns) = (period_ns, now_ns()) else {
            return;
        };
        if is_at_root && !is_downwards && now_ns >= period_ns.start {
            totals.root_bytes += load.size_bytes;
        }
        if !period_ns.contains(&now_ns) {
            return;
        }
        // An agent's paths have only a few links.
        let index = totals.links.iter().position(|link| link.node == node);
        let index = index.unwrap_or_else(|| {
            totals.links.push(wire::LinkUsage {
                node: node.to_owned(),
                ..wire::LinkUsage::default()
            });
            totals.links.len() - 1
        });
        let link = &mut totals.links[index];
        let (bytes, messages) = if is_downwards {
            (&mut link.down_bytes, &mut link.down_messages)
        } else {
            (&mut link.up_bytes, &mut link.up_messages)
        };
        *bytes += load.size_bytes;
        *messages += load.message_count;
    }

    pub fn totals(&self) -> wire::GetUsageResponse {
        let counts = self.lock();
        wire::GetUsageResponse {
            stall_ns: counts.stalls.as_ref().map_or(0, StallMeter::longest_ns),
            stalled_ns: counts.stalls.as_ref().map_or(0, StallMeter::total_ns),
            ..counts.totals.clone()
        }
    }
}

impl StepObserver for Usage {
    fn note_queue(&self, step_count: usize) {
        let Counts {
            period_ns, totals, ..
        } = &mut *self.lock();
        if period_ns
            .as_ref()
            .is_some_and(|period_ns| period_ns.contains(&now_ns()))
        {
            totals.queue_max = totals.queue_max.max(step_count as u64);
        }
    }

    fn note_steps(&self, step_count: usize, busy_ns: Range<i64>) {
        self.add_steps(step_count as u64, busy_ns);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_part_of_a_step_within_the_period_is_busy_time() {
        let usage = Usage::default();
        usage.add_steps(1, 120..130);
        usage.measure(100..200, false).unwrap();
        for busy_ns in [0..50, 90..110, 150..160, 195..300, 300..400] {
            usage.add_steps(1, busy_ns);
        }
        let totals = usage.totals();
        assert_eq!((totals.step_count, totals.busy_ns), (2, 10 + 10 + 5));
    }

    #[test]
    fn each_step_of_a_burst_is_a_message_and_a_report_is_none() {
        let burst = wire::Burst {
            reading_counts: vec![1, 2, 1],
            delays_ns: vec![7; 9],
            ..wire::Burst::default()
        };
        let step = wire::Step {
            readings: vec![Default::default(); 2],
            ..wire::Step::default()
        };
        let kinds = [
            up_message::Kind::Burst(burst.encode_to_vec()),
            up_message::Kind::Step(step),
            up_message::Kind::Step(wire::Step::default()),
            up_message::Kind::Report(Default::default()),
        ];
        let frames = kinds.map(|kind| wire::UpFrame {
            kind: Some(up_frame::Kind::Message(wire::UpMessage {
                sequence: 1,
                kind: Some(kind),
            })),
        });
        let batch = wire::UpBatch {
            frames: frames.into(),
            ..wire::UpBatch::default()
        };
        assert_eq!(Load::of_up_batch(&batch).message_count, 4);
    }
}
