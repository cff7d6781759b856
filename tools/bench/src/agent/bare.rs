//! Provides the baseline for a hop: a tonic stream between two processes that does no other work.

use std::convert::Infallible;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Instant, SystemTime};

use anyhow::{Context, ensure};
use futures::{Stream, TryStreamExt, future, stream};
use leafward_proto::v1alpha1::{SendReadingsRequest, SendReadingsResponse};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::body::Body;
use tonic::codegen::http;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Streaming, client, server};
use tonic_prost::ProstCodec;
use tower::service_fn;

use super::load::{PING_COUNT, READING_COUNT, reading, request};
use super::process::channel_to;
use crate::measure::{Process, median, micros_each};

/// Counts the readings that arrive, and answers each empty request with the count so far.
async fn count(call: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
    let answer = |requests: Request<Streaming<SendReadingsRequest>>| {
        let mut taken_count = 0;
        let answers = requests.into_inner().try_filter_map(move |request| {
            taken_count += request.readings.len() as u32;
            let answer = SendReadingsResponse {
                taken_count,
                empty_count: 0,
            };
            future::ok(request.readings.is_empty().then_some(answer))
        });
        future::ok(Response::new(answers))
    };
    let mut grpc = server::Grpc::new(ProstCodec::default());
    Ok(grpc.streaming(service_fn(answer), call).await)
}

/// Prints the server's port, and serves until the process is killed.
pub async fn serve_bare() -> anyhow::Result<()> {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into())?.with_nodelay(Some(true));
    println!("{}", incoming.local_addr()?.port());
    Ok(Server::builder()
        .serve_with_incoming(service_fn(count), incoming)
        .await?)
}

pub struct BareStream {
    _process: Process,
    client: client::Grpc<Channel>,
}

impl BareStream {
    pub fn start() -> anyhow::Result<BareStream> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = Process::start(command.arg("--serve-bare").stdout(Stdio::piped()))?;
        let mut lines = BufReader::new(process.0.stdout.take().context("no stdout")?).lines();
        let port = lines.next().context("it gave no port")??.parse()?;
        Ok(BareStream {
            _process: process,
            client: client::Grpc::new(channel_to(port)?),
        })
    }

    async fn call(
        &mut self,
        requests: impl Stream<Item = SendReadingsRequest> + Send + 'static,
    ) -> anyhow::Result<Streaming<SendReadingsResponse>> {
        self.client.ready().await?;
        let path = http::uri::PathAndQuery::from_static("/Bare/Count");
        let call = self
            .client
            .streaming(Request::new(requests), path, ProstCodec::default());
        Ok(call.await?.into_inner())
    }

    /// Returns half of the median round-trip time.
    pub async fn delay_micros(&mut self) -> anyhow::Result<f64> {
        let (sender, requests) = mpsc::channel(1);
        let mut answers = self.call(ReceiverStream::new(requests)).await?;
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

    /// Returns thousands of messages per second, where each message has one reading.
    pub async fn throughput(&mut self) -> anyhow::Result<f64> {
        let one = request(vec![reading(21.5, Some(SystemTime::now()))]);
        let requests = std::iter::repeat_n(one, READING_COUNT).chain([request(Vec::new())]);
        let started = Instant::now();
        let mut answers = self.call(stream::iter(requests)).await?;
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
