//! Sends one node's readings, each at its planned time.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::mpsc;
use futures::{SinkExt, TryStreamExt};
use leafward_client::{ClientError, encode_converted_reading};
use leafward_proto::v1alpha1::TimedStep;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::emulator::{EmulatorClient, now_ns};
use crate::workload::Schedule;

const QUEUE_MAX_STEPS: usize = 64;
/// Up to this lateness, the runner's own timer is to blame, so the step's delay starts when it is
/// sent.
const TIMER_TOLERANCE: Duration = Duration::from_millis(50);
/// A feeder that is behind at the end may still send this many steps, so that a brief stall does
/// not change the workload.
const OVERTIME_MAX_STEPS: usize = 1000;
/// The time allowed for those steps, and for the agent to take the steps in flight.
const OVERTIME_MAX: Duration = leafward_manifest::ValidScenario::OVERTIME_MAX;

/// How far a feeder got.
#[derive(Debug, Default)]
pub struct FeederResult {
    /// How many steps were sent, from the start of the schedule.
    pub step_count: usize,
    pub is_complete: bool,
    /// The most that the agent fell behind the workload.
    pub lag: Duration,
    pub failure: Option<ClientError>,
}

/// Where a feeder sends.
pub struct Target {
    /// It holds `None` while the node is down, and closes if the node will not return.
    pub agent: watch::Receiver<Option<EmulatorClient>>,
    /// When sensors are to move to the node. A later step waits until the agent has them.
    pub awaited_sensors: watch::Receiver<Vec<Duration>>,
}

/// When a node is back from a kill, it gets every step that it has not answered, as it would from a
/// broker.
pub async fn feed(
    schedule: Arc<Schedule>,
    start: Instant,
    start_ns: i64,
    target: Target,
) -> FeederResult {
    let mut agents = target.agent;
    let mut answered_count = 0;
    let mut feeder = Feeder {
        schedule: &schedule,
        start,
        start_ns,
        awaited_sensors: target.awaited_sensors,
        overtime_count: 0,
        fed: FeederResult::default(),
    };
    let work = async {
        loop {
            let agent = agents.borrow_and_update().clone();
            let session = async {
                match &agent {
                    Some(agent) => feeder.feed_through(agent, &mut answered_count).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                change = agents.changed() => if change.is_err() { break },
                outcome = session => return outcome,
            }
        }
        // The steps that were due as the node left the tree say nothing about the pace.
        feeder.fed.is_complete = true;
        Ok(())
    };
    match timeout_at(start + schedule.duration + OVERTIME_MAX, work).await {
        Ok(outcome) => feeder.fed.failure = outcome.err(),
        Err(_) => feeder.fed.lag = feeder.fed.lag.max(OVERTIME_MAX),
    }
    feeder.fed
}

struct Feeder<'a> {
    schedule: &'a Schedule,
    /// When the workload began, on the monotonic clock and on the steady clock.
    start: Instant,
    start_ns: i64,
    awaited_sensors: watch::Receiver<Vec<Duration>>,
    overtime_count: usize,
    fed: FeederResult,
}

impl Feeder<'_> {
    async fn feed_through(
        &mut self,
        agent: &EmulatorClient,
        answered_count: &mut usize,
    ) -> Result<(), ClientError> {
        let (queue, queued) = mpsc::channel(QUEUE_MAX_STEPS);
        let first = *answered_count;
        let answered = async {
            let mut answers = agent.stream_steps(queued).await?;
            while answers.try_next().await?.is_some() {
                *answered_count += 1;
            }
            Ok::<_, ClientError>(())
        };
        let ((), last_sent) =
            tokio::try_join!(answered, async { Ok(self.send_from(first, queue).await) })?;
        self.fed.lag = self.fed.lag.max(last_sent.elapsed());
        Ok(())
    }

    /// Sends the schedule from step `first` on, and returns when it stopped sending.
    async fn send_from(&mut self, first: usize, mut queue: mpsc::Sender<TimedStep>) -> Instant {
        let opened = Instant::now();
        for (index, step) in self.schedule.steps().enumerate().skip(first) {
            let due = step.due;
            let due_at = self.start + due;
            if due_at > Instant::now() {
                sleep_until(due_at).await;
            }
            let has_sensors = |times: &Vec<Duration>| times.iter().all(|at| *at > due);
            drop(self.awaited_sensors.wait_for(has_sensors).await);
            tokio::task::coop::consume_budget().await;
            let has_room = std::future::poll_fn(|context| queue.poll_ready_unpin(context));
            if has_room.await.is_err() {
                return Instant::now();
            }
            let now = Instant::now();
            let is_new = index >= self.fed.step_count;
            self.overtime_count += usize::from(is_new && now > self.start + self.schedule.duration);
            self.fed.lag = self.fed.lag.max(now - due_at.max(opened));
            if self.overtime_count > OVERTIME_MAX_STEPS && is_new {
                return now;
            }
            let due_ns = if now - due_at > TIMER_TOLERANCE {
                self.start_ns + due.as_nanos() as i64
            } else {
                now_ns()
            };
            // The readings have no time, so the agent dates them by its own clock.
            let readings = step.readings.iter();
            let readings =
                readings.map(|(sensor, value)| encode_converted_reading(sensor, value.into()));
            let step = TimedStep {
                readings: readings.collect(),
                due_ns: Some(due_ns),
            };
            if queue.start_send(step).is_ok() {
                self.fed.step_count = self.fed.step_count.max(index + 1);
            }
        }
        self.fed.is_complete = true;
        Instant::now()
    }
}
