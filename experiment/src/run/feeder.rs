//! Plays one node's sensors.

use std::sync::Arc;
use std::time::Duration;

use futures::SinkExt;
use futures::channel::mpsc;
use leafward_engine::{Reading, Time};
use leafward_node_agent::ClientError;
use leafward_node_agent::experiment::{TimedStep, now_ns};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::session::Inlet;
use crate::workload::{Schedule, Step, Steps};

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

/// `inlets` has `None` while the node is down. What falls due meanwhile is sent once it is back.
pub async fn feed(
    schedule: Arc<Schedule>,
    period: Period,
    mut inlets: watch::Receiver<Option<Inlet>>,
) -> Fed {
    let mut steps = schedule.steps();
    let mut feeder = Feeder {
        next: steps.next(),
        later: steps,
        period,
        overtime_count: 0,
        fed: Fed::default(),
    };
    let work = async {
        loop {
            let inlet = inlets.borrow_and_update().clone();
            let session = async {
                match &inlet {
                    Some(inlet) => feeder.feed_through(inlet).await,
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
    feeder.fed.is_whole = feeder.next.is_none();
    feeder.fed
}

struct Feeder<'a> {
    next: Option<Step>,
    later: Steps<'a>,
    period: Period,
    overtime_count: usize,
    fed: Fed,
}

impl Feeder<'_> {
    async fn feed_through(&mut self, inlet: &Inlet) -> Result<(), ClientError> {
        let (queue, queued) = mpsc::channel(QUEUE_MAX_STEPS);
        let taken = inlet.client.send_timed_steps(&inlet.clock, queued);
        let (_, last_sent) = tokio::try_join!(taken, async { Ok(self.pump(queue).await) })?;
        self.fed.lag = self.fed.lag.max(last_sent.elapsed());
        Ok(())
    }

    /// A step leaves the schedule only as it enters the queue, so this may be dropped at any wait.
    async fn pump(&mut self, mut queue: mpsc::Sender<TimedStep>) -> Instant {
        let opened = Instant::now();
        while let Some(Step { due, .. }) = self.next {
            let due_at = self.period.start + due;
            if due_at > Instant::now() {
                sleep_until(due_at).await;
            }
            tokio::task::coop::consume_budget().await;
            let has_room = std::future::poll_fn(|context| queue.poll_ready_unpin(context));
            if has_room.await.is_err() {
                break;
            }
            let now = Instant::now();
            self.overtime_count += usize::from(now > self.period.end);
            self.fed.lag = self.fed.lag.max(now - due_at.max(opened));
            let is_in_time = |_: &mut Step| self.overtime_count <= OVERTIME_MAX_STEPS;
            let Some(step) = self.next.take_if(is_in_time) else {
                break;
            };
            self.next = self.later.next();
            let due_ns = match now - due_at > LATENESS_FORGIVEN {
                true => self.period.start_ns + due.as_nanos() as i64,
                false => now_ns(),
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
            self.fed.step_count += usize::from(queue.start_send(step).is_ok());
        }
        Instant::now()
    }
}
