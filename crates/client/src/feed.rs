//! Sends a recording to the agents of a tree.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use leafward_engine::{Reading, Sensor};
use leafward_proto::v1alpha1 as wire;
use leafward_protocol::NodeConfig;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::client::{Client, ClientError, encode_converted_reading};

/// Rows are sent in rounds, and every agent finishes a round before any agent starts the next. So
/// no agent gets ahead by more than a thousandth of the recording, and a short recording is sent
/// row by row.
const ROUND_COUNT_MIN: usize = 1000;
const ROUND_ROWS_MAX: usize = 256;
/// A single agent cannot get ahead of another, and the end of each round waits for its disk, so its
/// rounds are long.
const SINGLE_NODE_ROUND_ROWS: usize = 16_384;
/// Keeps the sum of an instant and a wait from overflowing, however low the speed.
const WAIT_MAX: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    #[error("the speed must be a number above 0")]
    Speed,
    #[error("no node has the sensor {0:?}")]
    UnknownSensor(Arc<str>),
    #[error("node {node}: {cause}")]
    Agent { node: Arc<str>, cause: ClientError },
}

/// A port that takes readings: a node's agent, or the gateway of a whole tree.
pub struct FeedTarget {
    pub name: Arc<str>,
    pub sensors: Vec<Arc<Sensor>>,
    pub client: Client,
}

impl FeedTarget {
    pub fn of(node: &NodeConfig, client: Client) -> Self {
        FeedTarget {
            name: node.name.clone(),
            sensors: node.sensors.clone(),
            client,
        }
    }
}

/// Sends readings that are sorted by time, and returns once all their events have reached the root.
///
/// A row is the readings of one instant. Each node gets its part of a row as one step, and dates
/// that step itself.
///
/// `nodes` must list parents before their children. `speed` is a multiple of the recording's own
/// pace, and `None` sends as fast as the agents accept. `on_progress` is told how many more
/// readings the agents have accepted.
pub async fn feed(
    nodes: &[FeedTarget],
    readings: &[Reading],
    speed: Option<f64>,
    mut on_progress: impl FnMut(usize),
) -> Result<(), FeedError> {
    if speed.is_some_and(|speed| !(speed > 0.0 && speed.is_finite())) {
        return Err(FeedError::Speed);
    }
    let mut streams = NodeStreams::open(nodes, readings).await?;
    let round_rows = match streams.streams.len() {
        1 => SINGLE_NODE_ROUND_ROWS,
        _ => (rows(readings).count() / ROUND_COUNT_MIN).clamp(1, ROUND_ROWS_MAX),
    };
    let started = Instant::now();
    let mut unanswered_rows = 0;
    for row in rows(readings) {
        let due = speed.map(|speed| {
            let seconds = row[0].time.since(readings[0].time).as_secs_f64() / speed;
            started + Duration::from_secs_f64(seconds.min(WAIT_MAX.as_secs_f64()))
        });
        let pause_until = due.filter(|due| *due > Instant::now());
        if unanswered_rows == round_rows || pause_until.is_some() {
            on_progress(streams.finish_round().await?);
            unanswered_rows = 0;
        }
        if let Some(due) = pause_until {
            tokio::time::sleep_until(due).await;
        }
        streams.send(row).await;
        unanswered_rows += 1;
    }
    on_progress(streams.finish_round().await?);
    for target in nodes.iter().rev() {
        target
            .client
            .flush()
            .await
            .map_err(|cause| FeedError::Agent {
                node: target.name.clone(),
                cause,
            })?;
    }
    Ok(())
}

fn rows(readings: &[Reading]) -> impl Iterator<Item = &[Reading]> {
    readings.chunk_by(|a, b| a.time == b.time)
}

/// A stream to each node that the recording has readings for.
struct NodeStreams<'a> {
    streams: Vec<NodeStream>,
    by_sensor: HashMap<&'a str, usize>,
    /// For each step that is not answered yet, the index of its stream.
    unanswered: Vec<usize>,
}

struct NodeStream {
    node: Arc<str>,
    row: Vec<wire::Reading>,
    steps: mpsc::Sender<wire::SendReadingsRequest>,
    answers: Streaming<wire::SendReadingsResponse>,
}

impl<'a> NodeStreams<'a> {
    /// Fails before anything is sent, if a sensor is unknown or an agent is unreachable.
    async fn open(nodes: &'a [FeedTarget], readings: &[Reading]) -> Result<Self, FeedError> {
        let mut unopened = HashMap::new();
        for node in nodes {
            unopened.extend(node.sensors.iter().map(|sensor| (&*sensor.name, node)));
        }
        let mut open = NodeStreams {
            streams: Vec::new(),
            by_sensor: HashMap::new(),
            unanswered: Vec::new(),
        };
        for reading in readings {
            if open.by_sensor.contains_key(&*reading.sensor) {
                continue;
            }
            let target = *unopened
                .get(&*reading.sensor)
                .ok_or_else(|| FeedError::UnknownSensor(reading.sensor.clone()))?;
            let node = target.name.clone();
            let (steps, queued) = mpsc::channel(ROUND_ROWS_MAX);
            let answers = target
                .client
                .stream_readings(ReceiverStream::new(queued))
                .await
                .map_err(|cause| FeedError::Agent {
                    node: node.clone(),
                    cause,
                })?;
            open.by_sensor.extend(
                target
                    .sensors
                    .iter()
                    .map(|sensor| (&*sensor.name, open.streams.len())),
            );
            open.streams.push(NodeStream {
                node,
                row: Vec::new(),
                steps,
                answers,
            });
        }
        Ok(open)
    }

    async fn send(&mut self, row: &[Reading]) {
        let first_step = self.unanswered.len();
        for reading in row {
            let index = self.by_sensor[&*reading.sensor];
            let share = &mut self.streams[index].row;
            if share.is_empty() {
                self.unanswered.push(index);
            }
            share.push(encode_converted_reading(
                &reading.sensor,
                (&reading.value).into(),
            ));
        }
        for &index in &self.unanswered[first_step..] {
            let stream = &mut self.streams[index];
            let step = wire::SendReadingsRequest {
                readings: std::mem::take(&mut stream.row),
                ..Default::default()
            };
            // If the call has ended, `finish_round` reads the cause from the answers.
            drop(stream.steps.send(step).await);
        }
    }

    /// Waits for the answer to every step, and returns the number of readings in the round.
    async fn finish_round(&mut self) -> Result<usize, FeedError> {
        let mut reading_count = 0;
        for index in self.unanswered.drain(..) {
            let stream = &mut self.streams[index];
            let answer = stream
                .answers
                .message()
                .await
                .and_then(|answer| {
                    answer.ok_or_else(|| Status::unavailable("the agent has stopped"))
                })
                .map_err(|status| FeedError::Agent {
                    node: stream.node.clone(),
                    cause: ClientError::Call(status),
                })?;
            reading_count += answer.taken_count as usize + answer.empty_count as usize;
        }
        Ok(reading_count)
    }
}
