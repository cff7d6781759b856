//! Plays one node's sensors.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::mpsc;
use futures::{SinkExt, TryStreamExt};
use leafward_client::ClientError;
use leafward_engine::{Reading, Time};
use leafward_node_agent::experiment::ExperimentClient;
use leafward_node_agent::experiment::{TimedStep, now_ns};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::session::Inlet;
use crate::workload::Schedule;

const QUEUE_MAX_STEPS: usize = 64;
/// Up to this, a late step is put down to the runner's own timer, and its delay starts when it is sent.
const LATENESS_FORGIVEN: Duration = Duration::from_millis(50);
/// A feeder that is behind at the end may still send this many, so a mere hiccup changes no reading.
const OVERTIME_MAX_STEPS: usize = 1000;
/// For those, and for the agent to take what is on its way.
pub const OVERTIME_MAX: Duration = Duration::from_secs(60);

/// When the workload runs.
#[derive(Clone, Copy)]
pub struct Period {
    pub start: Instant,
    pub start_ns: i64,
    pub end: Instant,
}

#[derive(Debug, Default)]
pub struct Fed {
    /// They are the first ones of the schedule.
    pub step_count: usize,
    pub is_whole: bool,
    /// The most that the agent fell behind the workload.
    pub lag: Duration,
    pub fault: Option<ClientError>,
}

/// `inlets` has `None` while the node is down. Once it is back, it gets every step that it has not
/// answered, as it would from a broker.
pub async fn feed(
    schedule: Arc<Schedule>,
    period: Period,
    mut inlets: watch::Receiver<Option<Inlet>>,
) -> Fed {
    let mut answered_count = 0;
    let mut feeder = Feeder {
        schedule: &schedule,
        period,
        overtime_count: 0,
        fed: Fed::default(),
    };
    let work = async {
        loop {
            let inlet = inlets.borrow_and_update().clone();
            let session = async {
                match &inlet {
                    Some(inlet) => feeder.feed_through(inlet, &mut answered_count).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                change = inlets.changed() => if change.is_err() { return Ok(()) },
                outcome = session => return outcome,
            }
        }
    };
    match timeout_at(period.end + OVERTIME_MAX, work).await {
        Ok(outcome) => feeder.fed.fault = outcome.err(),
        Err(_) => feeder.fed.lag = feeder.fed.lag.max(OVERTIME_MAX),
    }
    feeder.fed
}

struct Feeder<'a> {
    schedule: &'a Schedule,
    period: Period,
    overtime_count: usize,
    fed: Fed,
}

impl Feeder<'_> {
    async fn feed_through(
        &mut self,
        inlet: &Inlet,
        answered_count: &mut usize,
    ) -> Result<(), ClientError> {
        let (queue, queued) = mpsc::channel(QUEUE_MAX_STEPS);
        let first = *answered_count;
        let answered = async {
            let mut answers = ExperimentClient(&inlet.client)
                .stream_timed_steps(&inlet.clock, queued)
                .await?;
            while answers.try_next().await?.is_some() {
                *answered_count += 1;
            }
            Ok::<_, ClientError>(())
        };
        let ((), last_sent) =
            tokio::try_join!(answered, async { Ok(self.pump(first, queue).await) })?;
        self.fed.lag = self.fed.lag.max(last_sent.elapsed());
        Ok(())
    }

    /// Sends the schedule from its step `first`, and gives when it ceased.
    async fn pump(&mut self, first: usize, mut queue: mpsc::Sender<TimedStep>) -> Instant {
        let opened = Instant::now();
        for (index, step) in self.schedule.steps().enumerate().skip(first) {
            let due = step.due;
            let due_at = self.period.start + due;
            if due_at > Instant::now() {
                sleep_until(due_at).await;
            }
            tokio::task::coop::consume_budget().await;
            let has_room = std::future::poll_fn(|context| queue.poll_ready_unpin(context));
            if has_room.await.is_err() {
                return Instant::now();
            }
            let now = Instant::now();
            self.overtime_count +=
                usize::from(now > self.period.end && index >= self.fed.step_count);
            self.fed.lag = self.fed.lag.max(now - due_at.max(opened));
            if self.overtime_count > OVERTIME_MAX_STEPS && index >= self.fed.step_count {
                return now;
            }
            let due_ns = if now - due_at > LATENESS_FORGIVEN {
                self.period.start_ns + due.as_nanos() as i64
            } else {
                now_ns()
            };
            // The agent dates them by its own clock.
            let readings = step.readings.into_iter().map(|(sensor, value)| Reading {
                sensor,
                time: Time::default(),
                value,
            });
            let step = TimedStep {
                readings: readings.collect(),
                due_ns: Some(due_ns),
            };
            if queue.start_send(step).is_ok() {
                self.fed.step_count = self.fed.step_count.max(index + 1);
            }
        }
        self.fed.is_whole = true;
        Instant::now()
    }
}
