//! An agent's clock, as the runner sees it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use leafward_client::{Client, ClientError, answer};
use leafward_proto::v1alpha1 as wire;
use tokio::task::JoinSet;

use super::{ClockOffset, now_ns};

const FIRST_PROBES: usize = 16;
const LATER_PROBES: usize = 4;
const INTERVAL: Duration = Duration::from_secs(5);
/// How far two clocks may drift apart in that time.
const DRIFT_NS: i64 = 500_000;

/// Keeps itself current until its last clone is dropped.
#[derive(Clone, Debug)]
pub struct AgentClock {
    offset: Arc<Mutex<ClockOffset>>,
    _task: Arc<JoinSet<()>>,
}

impl AgentClock {
    /// The agent's clock less [`now_ns`].
    pub fn offset(&self) -> ClockOffset {
        *lock(&self.offset)
    }
}

fn lock(offset: &Mutex<ClockOffset>) -> MutexGuard<'_, ClockOffset> {
    offset.lock().unwrap_or_else(PoisonError::into_inner)
}

impl AgentClock {
    /// Call it after the set-up, which may skew the clock.
    pub async fn follow(client: &Client) -> Result<AgentClock, ClientError> {
        let unknown = ClockOffset {
            offset_ns: 0,
            uncertainty_ns: i64::MAX,
        };
        let offset = Arc::new(Mutex::new(revised(
            unknown,
            Self::offset_bounds(client, FIRST_PROBES).await?,
        )));
        let (client, shared, mut task) = (client.clone(), offset.clone(), JoinSet::new());
        task.spawn(async move {
            loop {
                tokio::time::sleep(INTERVAL).await;
                if let Ok(bounds) = Self::offset_bounds(&client, LATER_PROBES).await {
                    let mut offset = lock(&shared);
                    *offset = revised(*offset, bounds);
                }
            }
        });
        Ok(AgentClock {
            offset,
            _task: Arc::new(task),
        })
    }

    /// The agent reads its clock at some time between each question and its answer.
    async fn offset_bounds(client: &Client, probe_count: usize) -> Result<(i64, i64), ClientError> {
        let (mut low_ns, mut high_ns) = (i64::MIN, i64::MAX);
        for _ in 0..probe_count {
            let asked_ns = now_ns();
            let read = answer(client.experiment().read_clock(wire::ReadClockRequest {})).await?;
            low_ns = low_ns.max(read.now_ns.saturating_sub(now_ns()));
            high_ns = high_ns.min(read.now_ns.saturating_sub(asked_ns));
        }
        Ok((low_ns.min(high_ns), low_ns.max(high_ns)))
    }
}

/// An offset moves only when the bounds rule it out. So agents on the runner's own clock stay at
/// exactly zero, and their spans meet without a seam.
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
