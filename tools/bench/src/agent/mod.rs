//! Measures the latency, throughput, processor time and memory of running agents.

mod bare;
mod building;
mod console;
mod inventory;
mod load;
mod mqtt;
mod process;
mod wide;

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::measure::{ROUND_COUNT, medians};
use crate::row::{Row, Target};
use bare::BareStream;
use load::{round_trip_micros, throughput};
use process::{Agent, threshold};

pub use bare::serve_bare;
pub use building::building;
pub use console::console;
pub use inventory::new_sensor;
pub use mqtt::mqtt;
pub use wide::wide;

const RATE_UNIT: &str = "k/s";
/// How long the idle agents are observed, which is long enough for two pings on a link.
const IDLE_TIME: Duration = Duration::from_secs(25);

fn no_options(command: &mut Command) -> &mut Command {
    command
}

async fn single_agent(
    binary: &Path,
    adjust: impl FnOnce(&mut Command) -> &mut Command,
) -> anyhow::Result<Agent> {
    Agent::start(binary, &threshold(&["root"], None), "root", adjust)?
        .settled()
        .await
}

/// Starts a chain of agents, each the child of the one before it. The first is the root.
async fn chain<const N: usize>(binary: &Path, names: [&str; N]) -> anyhow::Result<[Agent; N]> {
    let (manifests, mut agents) = (threshold(&names, None), Vec::<Agent>::new());
    for name in names {
        let url = agents
            .last()
            .map(|parent| format!("--parent=http://127.0.0.1:{}", parent.port));
        agents.push(Agent::start(binary, &manifests, name, |command| {
            command.args(url)
        })?);
    }
    agents[0].await_settling().await?;
    agents.try_into().ok().context("an agent is missing")
}

async fn chain_round_trip_micros<const N: usize>(
    binary: &Path,
    names: [&str; N],
) -> anyhow::Result<f64> {
    let agents = chain(binary, names).await?;
    round_trip_micros(&agents[N - 1], &agents[0]).await
}

async fn single_agent_throughput(
    binary: &Path,
    adjust: impl FnOnce(&mut Command) -> &mut Command,
) -> anyhow::Result<f64> {
    let agent = single_agent(binary, adjust).await?;
    throughput(&agent, &agent).await
}

pub async fn resident_bytes_with(binary: &Path, manifests: &str) -> anyhow::Result<f64> {
    let agent = Agent::start(binary, manifests, "gateway", no_options)?;
    agent.settled().await?.process.memory_bytes("VmRSS")
}

pub async fn hop(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut bare = BareStream::start()?;
    let (mut first_delays, mut further_delays, mut rates) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUND_COUNT {
        let none = chain_round_trip_micros(binary, ["root"]).await?;
        let one = chain_round_trip_micros(binary, ["root", "leaf"]).await?;
        let two = chain_round_trip_micros(binary, ["root", "relay", "leaf"]).await?;
        let theirs = bare.delay_micros().await?;
        first_delays.push([one - none, theirs]);
        further_delays.push([two - one, theirs]);
        let [root, leaf] = chain(binary, ["root", "leaf"]).await?;
        rates.push([throughput(&leaf, &root).await?, bare.throughput().await?]);
    }
    Ok(vec![
        Row::ratio(
            "The delay that a first hop adds, beside a bare tonic stream",
            medians(&first_delays),
            "µs",
            Target::AtMost(2.0),
        ),
        Row::ratio(
            "The delay that a second hop adds, likewise",
            medians(&further_delays),
            "µs",
            Target::AtMost(2.0),
        ),
        Row::ratio(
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
        // A round is shorter than the default batch delay, so with the default no export would be
        // measured.
        let variables = [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*url),
            ("OTEL_BSP_SCHEDULE_DELAY", "50"),
        ];
        let agent = single_agent(binary, |command| command.envs(variables)).await?;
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

        let agent = single_agent(binary, |command| {
            command.env("OTEL_SDK_DISABLED", "true").arg("--no-metrics")
        })
        .await?;
        rounds.push([with, throughput(&agent, &agent).await?]);
        ensure!(!agent.has_metrics()?, "the metrics are not off");
    }
    let work = "Throughput with default tracing and metrics, beside none";
    Ok(vec![Row::ratio(
        work,
        medians(&rounds),
        RATE_UNIT,
        Target::AtLeast(0.9),
    )])
}

pub async fn disk(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut rounds = Vec::new();
    for _ in 0..ROUND_COUNT {
        let with =
            single_agent_throughput(binary, |command| command.args(["--state", "state"])).await?;
        rounds.push([with, single_agent_throughput(binary, no_options).await?]);
    }
    let work = "Throughput with state on disk, beside none";
    Ok(vec![Row::ratio(
        work,
        medians(&rounds),
        RATE_UNIT,
        Target::AtLeast(0.5),
    )])
}

pub async fn idle(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let [root, leaf] = chain(binary, ["root", "leaf"]).await?;
    let before = [leaf.process.cpu_time()?, root.process.cpu_time()?];
    tokio::time::sleep(IDLE_TIME).await;
    let busier = (leaf.process.cpu_time()? - before[0]).max(root.process.cpu_time()? - before[1]);
    let percent = busier.div_duration_f64(IDLE_TIME) * 100.0;
    Ok(vec![Row::amount(
        "An idle agent with a link",
        percent,
        "% of a core",
        Target::AtMost(0.2),
    )])
}
