//! A tonic stream between two processes, with nothing behind it.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Instant, SystemTime};

use anyhow::{Context, ensure};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use leafward_proto::v1alpha1::application_client::ApplicationClient;
use leafward_proto::v1alpha1::application_server::{Application, ApplicationServer};
use leafward_proto::v1alpha1::*;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Status, Streaming};

use super::load::{PING_COUNT, READING_COUNT, reading, request};
use super::process::client_of;
use crate::measure::{Process, median, micros_each};

type Answer<T> = Result<Response<T>, Status>;
type Answers<T> = BoxStream<'static, Result<T, Status>>;

/// It answers only an empty request, with how many readings have come.
struct Counter;

#[tonic::async_trait]
impl Application for Counter {
    type StreamReadingsStream = Answers<SendReadingsResponse>;
    type WatchEventsStream = Answers<WatchEventsResponse>;
    type WatchDeliveriesStream = Answers<WatchEventsResponse>;
    type WatchStatusStream = Answers<AgentStatus>;

    async fn stream_readings(
        &self,
        requests: Request<Streaming<SendReadingsRequest>>,
    ) -> Answer<Self::StreamReadingsStream> {
        let mut taken_count = 0;
        let answers = requests.into_inner().try_filter_map(move |request| {
            taken_count += request.readings.len() as u32;
            let answer = SendReadingsResponse {
                taken_count,
                empty_count: 0,
            };
            std::future::ready(Ok(request.readings.is_empty().then_some(answer)))
        });
        Ok(Response::new(answers.boxed()))
    }

    async fn send_readings(&self, _: Request<SendReadingsRequest>) -> Answer<SendReadingsResponse> {
        Err(Status::unimplemented(""))
    }

    async fn flush(&self, _: Request<FlushRequest>) -> Answer<FlushResponse> {
        Err(Status::unimplemented(""))
    }

    async fn watch_events(
        &self,
        _: Request<WatchEventsRequest>,
    ) -> Answer<Self::WatchEventsStream> {
        Err(Status::unimplemented(""))
    }

    async fn watch_deliveries(
        &self,
        _: Request<WatchEventsRequest>,
    ) -> Answer<Self::WatchEventsStream> {
        Err(Status::unimplemented(""))
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<AgentStatus> {
        Err(Status::unimplemented(""))
    }

    async fn watch_status(
        &self,
        _: Request<WatchStatusRequest>,
    ) -> Answer<Self::WatchStatusStream> {
        Err(Status::unimplemented(""))
    }
}

/// Prints its port, and serves until it is killed.
pub async fn serve_bare() -> anyhow::Result<()> {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())?.with_nodelay(Some(true));
    println!("{}", incoming.local_addr()?.port());
    let router = Server::builder().add_service(ApplicationServer::new(Counter));
    Ok(router.serve_with_incoming(incoming).await?)
}

pub struct Bare {
    _process: Process,
    client: ApplicationClient<Channel>,
}

impl Bare {
    pub fn start() -> anyhow::Result<Bare> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = Process::start(command.arg("--serve-bare").stdout(Stdio::piped()))?;
        let mut lines = BufReader::new(process.0.stdout.take().context("no stdout")?).lines();
        let port = lines.next().context("it gave no port")??.parse()?;
        Ok(Bare {
            _process: process,
            client: client_of(port)?,
        })
    }

    /// Half of the median round trip.
    pub async fn delay_micros(&mut self) -> anyhow::Result<f64> {
        let (sender, requests) = mpsc::channel(1);
        let answers = self.client.stream_readings(ReceiverStream::new(requests));
        let mut answers = answers.await?.into_inner();
        let mut times = Vec::new();
        for _ in 0..PING_COUNT {
            let started = Instant::now();
            sender.send(request(Vec::new())).await?;
            answers
                .message()
                .await?
                .context("it has closed the stream")?;
            times.push(micros_each(started.elapsed(), 2));
        }
        Ok(median(times))
    }

    /// Thousands of messages a second, each with one reading.
    pub async fn throughput(&mut self) -> anyhow::Result<f64> {
        let one = request(vec![reading(21.5, Some(SystemTime::now()))]);
        let requests = std::iter::repeat_n(one, READING_COUNT).chain([request(Vec::new())]);
        let started = Instant::now();
        let mut answers = self
            .client
            .stream_readings(stream::iter(requests))
            .await?
            .into_inner();
        let answer = answers
            .message()
            .await?
            .context("it has closed the stream")?;
        ensure!(
            answer.taken_count as usize == READING_COUNT,
            "some readings did not come"
        );
        Ok(READING_COUNT as f64 / 1e3 / started.elapsed().as_secs_f64())
    }
}
