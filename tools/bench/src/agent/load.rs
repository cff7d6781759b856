//! Sends readings to an agent over gRPC, to measure its throughput or its latency.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use futures::{TryStreamExt, stream};
use leafward_proto::v1alpha1::reading::Value;
use leafward_proto::v1alpha1::{Reading, SendReadingsRequest};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::process::{Agent, temperature};
use crate::measure::{median, micros_each};

pub const READING_COUNT: usize = 500_000;
const READINGS_PER_EVENT: usize = 100;
/// Each reading has its own time, and so causes its own step. With one reading in a request, the
/// benchmark would mostly measure gRPC.
const READINGS_PER_REQUEST: usize = 100;
pub const PING_COUNT: usize = 3000;

pub fn request(readings: Vec<Reading>) -> SendReadingsRequest {
    SendReadingsRequest {
        readings,
        ..Default::default()
    }
}

pub fn reading(value: f64, time: Option<SystemTime>) -> Reading {
    Reading {
        sensor: "t".into(),
        value: Some(Value::Number(value)),
        time: time.map(prost_types::Timestamp::from),
        is_converted: false,
    }
}

/// Returns thousands of readings per second, timed from the first one sent to `leaf` until `root`
/// has delivered every event.
pub async fn throughput(leaf: &Agent, root: &Agent) -> anyhow::Result<f64> {
    let start = SystemTime::now() - Duration::from_secs(10);
    // The requests are built in advance, so that the sender takes little processor time from the
    // agents.
    let requests: Vec<_> = (0..READING_COUNT)
        .step_by(READINGS_PER_REQUEST)
        .map(|first| {
            let dated = |number| {
                let time = start + Duration::from_micros(number as u64);
                reading(temperature(number, READINGS_PER_EVENT), Some(time))
            };
            request((first..first + READINGS_PER_REQUEST).map(dated).collect())
        })
        .collect();
    let mut events = root.watch().await?;
    let started = Instant::now();
    let answers = leaf
        .client
        .clone()
        .stream_readings(stream::iter(requests))
        .await?
        .into_inner();
    let answered = answers.err_into().try_for_each(async |_| Ok(()));
    tokio::try_join!(answered, events.take(READING_COUNT / READINGS_PER_EVENT))?;
    Ok(READING_COUNT as f64 / 1e3 / started.elapsed().as_secs_f64())
}

/// Returns the median time from sending a reading to `leaf` until its event arrives from `root`.
pub async fn round_trip_micros(leaf: &Agent, root: &Agent) -> anyhow::Result<f64> {
    let mut events = root.watch().await?;
    let (sender, requests) = mpsc::channel(1);
    let mut client = leaf.client.clone();
    let mut answers = client
        .stream_readings(ReceiverStream::new(requests))
        .await?
        .into_inner();
    let mut times = Vec::new();
    for number in 0..PING_COUNT {
        let started = Instant::now();
        sender
            .send(request(vec![reading(temperature(number, 1), None)]))
            .await?;
        events.take(1).await?;
        times.push(micros_each(started.elapsed(), 1));
        answers
            .message()
            .await?
            .context("the agent has closed the stream")?;
    }
    Ok(median(times))
}
