//! What a running agent costs.

mod bare;
mod load;
mod mqtt;
mod process;

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::ensure;

use crate::measure::{ROUND_COUNT, medians};
use crate::row::{Row, Target};
use bare::Bare;
use load::{round_trip_micros, throughput};
use process::{Agent, threshold};

pub use bare::serve_bare;
pub use mqtt::mqtt;

const RATE_UNIT: &str = "k/s";
/// Long enough for two of a link's pings.
const IDLE_TIME: Duration = Duration::from_secs(25);

fn as_it_is(command: &mut Command) -> &mut Command {
    command
}

async fn lone(
    binary: &Path,
    adjust: impl FnOnce(&mut Command) -> &mut Command,
) -> anyhow::Result<Agent> {
    Agent::start(binary, &threshold(&["root"], None), "root", adjust)?
        .settled()
        .await
}

/// The leaf, and then the root.
async fn pair(binary: &Path) -> anyhow::Result<[Agent; 2]> {
    let manifests = threshold(&["root", "leaf"], None);
    let root = Agent::start(binary, &manifests, "root", as_it_is)?;
    let url = format!("http://127.0.0.1:{}", root.port);
    let leaf = Agent::start(binary, &manifests, "leaf", |command| {
        command.args(["--parent", &url])
    })?;
    Ok([leaf, root.settled().await?])
}

async fn lone_throughput(
    binary: &Path,
    adjust: impl FnOnce(&mut Command) -> &mut Command,
) -> anyhow::Result<f64> {
    let agent = lone(binary, adjust).await?;
    throughput(&agent, &agent).await
}

pub async fn resident_bytes_with(binary: &Path, manifests: &str) -> anyhow::Result<f64> {
    let agent = Agent::start(binary, manifests, "gateway", as_it_is)?;
    agent.settled().await?.process.resident_bytes()
}

pub async fn hop(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut bare = Bare::start()?;
    let (mut delays, mut rates) = (Vec::new(), Vec::new());
    for _ in 0..ROUND_COUNT {
        let (alone, [leaf, root]) = (lone(binary, as_it_is).await?, pair(binary).await?);
        let added =
            round_trip_micros(&leaf, &root).await? - round_trip_micros(&alone, &alone).await?;
        delays.push([added, bare.delay_micros().await?]);
        let [leaf, root] = pair(binary).await?;
        rates.push([throughput(&leaf, &root).await?, bare.throughput().await?]);
    }
    Ok(vec![
        Row::share(
            "A hop's delay, beside a bare tonic stream",
            medians(&delays),
            "µs",
            Target::AtMost(2.0),
        ),
        Row::share(
            "A hop's throughput, likewise",
            medians(&rates),
            RATE_UNIT,
            Target::AtLeast(0.5),
        ),
    ])
}

pub async fn tracing(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    let export_count = Arc::new(AtomicUsize::new(0));
    let counter = export_count.clone();
    let collect = async move |_: axum::body::Bytes| {
        counter.fetch_add(1, Ordering::Relaxed);
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(collect)).into_future());
    let mut rounds = Vec::new();
    for _ in 0..ROUND_COUNT {
        // A round is shorter than the usual wait for a batch, which would leave the export out.
        let variables = [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*url),
            ("OTEL_BSP_SCHEDULE_DELAY", "50"),
        ];
        let agent = lone(binary, |command| command.envs(variables)).await?;
        let with = throughput(&agent, &agent).await?;
        ensure!(
            export_count.swap(0, Ordering::Relaxed) > 0,
            "no span was exported"
        );
        ensure!(
            agent.has_metrics()?,
            "the agent has no histogram of its events"
        );
        drop(agent);

        let agent = lone(binary, |command| {
            command.env("OTEL_SDK_DISABLED", "true").arg("--no-metrics")
        })
        .await?;
        rounds.push([with, throughput(&agent, &agent).await?]);
        ensure!(!agent.has_metrics()?, "the metrics are not off");
    }
    let work = "Throughput with default tracing and metrics, beside none";
    Ok(vec![Row::share(
        work,
        medians(&rounds),
        RATE_UNIT,
        Target::AtLeast(0.9),
    )])
}

pub async fn disk(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut rounds = Vec::new();
    for _ in 0..ROUND_COUNT {
        let with = lone_throughput(binary, |command| command.args(["--state", "state"])).await?;
        rounds.push([with, lone_throughput(binary, as_it_is).await?]);
    }
    let work = "Throughput with state on disk, beside none";
    Ok(vec![Row::share(
        work,
        medians(&rounds),
        RATE_UNIT,
        Target::AtLeast(0.5),
    )])
}

pub async fn idle(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let [leaf, root] = pair(binary).await?;
    let before = [leaf.process.cpu_time()?, root.process.cpu_time()?];
    tokio::time::sleep(IDLE_TIME).await;
    let busier = (leaf.process.cpu_time()? - before[0]).max(root.process.cpu_time()? - before[1]);
    let percent = busier.div_duration_f64(IDLE_TIME) * 100.0;
    Ok(vec![Row::amount(
        "An idle agent with a link",
        percent,
        "% of a core",
        0.2,
    )])
}
