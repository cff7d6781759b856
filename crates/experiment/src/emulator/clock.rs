//! Measures the offset of an agent's clock from the runner's.

use std::time::Duration;

use leafward_client::{Client, ClientError, with_call_timeout};
use leafward_node_agent::extension::ClockOffset;
use leafward_proto::v1alpha1 as wire;
use tokio::sync::watch;

use super::now_ns;

const FIRST_PROBES: usize = 16;
const LATER_PROBES: usize = 4;
const INTERVAL: Duration = Duration::from_secs(5);
/// How far two clocks may drift apart in one interval.
const DRIFT_NS: i64 = 500_000;

/// An offset that is measured again and again, until its last clone is dropped.
#[derive(Clone, Debug)]
pub struct AgentClock(watch::Receiver<ClockOffset>);

impl AgentClock {
    /// Returns the agent's clock minus [`now_ns`].
    pub fn offset(&self) -> ClockOffset {
        *self.0.borrow()
    }

    pub async fn follow(client: &Client) -> Result<AgentClock, ClientError> {
        let unknown = ClockOffset {
            offset_ns: 0,
            uncertainty_ns: i64::MAX,
        };
        let bounds = Self::offset_bounds(client, FIRST_PROBES).await?;
        let ((sender, offset), client) = (watch::channel(revised(unknown, bounds)), client.clone());
        tokio::spawn(async move {
            while tokio::time::timeout(INTERVAL, sender.closed())
                .await
                .is_err()
            {
                if let Ok(bounds) = Self::offset_bounds(&client, LATER_PROBES).await {
                    sender.send_modify(|offset| *offset = revised(*offset, bounds));
                }
            }
        });
        Ok(AgentClock(offset))
    }

    /// Returns the least and the greatest possible offset. The agent reads its clock at some time
    /// between each request and its answer.
    async fn offset_bounds(client: &Client, probe_count: usize) -> Result<(i64, i64), ClientError> {
        let (mut low_ns, mut high_ns) = (i64::MIN, i64::MAX);
        for _ in 0..probe_count {
            let asked_ns = now_ns();
            let read = with_call_timeout(client.experiment().read_clock(wire::ReadClockRequest {}))
                .await?;
            low_ns = low_ns.max(read.now_ns.saturating_sub(now_ns()));
            high_ns = high_ns.min(read.now_ns.saturating_sub(asked_ns));
        }
        Ok((low_ns.min(high_ns), low_ns.max(high_ns)))
    }
}

/// Changes the offset only if the bounds rule it out. Agents that share the runner's clock thus
/// stay at exactly zero, and their spans join without gaps.
fn revised(earlier: ClockOffset, (low_ns, high_ns): (i64, i64)) -> ClockOffset {
    let (offset_ns, known_ns) = if (low_ns..=high_ns).contains(&earlier.offset_ns) {
        (
            earlier.offset_ns,
            earlier.uncertainty_ns.saturating_add(DRIFT_NS),
        )
    } else {
        (low_ns.midpoint(high_ns), i64::MAX)
    };
    let reach_ns = offset_ns
        .saturating_sub(low_ns)
        .max(high_ns.saturating_sub(offset_ns));
    ClockOffset {
        offset_ns,
        uncertainty_ns: reach_ns.min(known_ns),
    }
}
