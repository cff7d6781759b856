//! Measures the `leafward` binary against comparable programs, checks that both gave the same
//! answers, and prints a table. `docs/reference/performance.md` describes the methods.
//!
//! The benchmark reads `/proc`, so it needs Linux.

mod agent;
mod external;
mod measure;
mod row;
mod rules;
mod top_link;
mod virtual_time;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::ensure;
use clap::{Parser, ValueEnum};

use row::Row;

#[derive(Parser)]
struct Args {
    /// The benchmarks to run. Default: all
    parts: Vec<Part>,
    /// The binary to measure. Default: a release build of this checkout
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Act as the server of the bare gRPC stream, which is the baseline for a hop
    #[arg(long, hide = true)]
    serve_bare: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    Oxigraph,
    /// Needs Java 17 and Maven
    Topbraid,
    Growth,
    Operators,
    Alarms,
    Windows,
    ManyRules,
    /// Needs mosquitto and mosquitto_sub
    Mqtt,
    /// Needs mosquitto
    NewSensor,
    Hop,
    Wide,
    /// Needs Chromium
    Console,
    Tracing,
    Disk,
    Idle,
    /// Needs LEAFWARD_BRICK and LEAFWARD_BUILDING, the paths of Brick.ttl and of a building's model
    Building,
    TopLink,
    VirtualTime,
    /// Installs the operator and 80 pods on the cluster of KUBECONFIG; needs LEAFWARD_IMAGE and LEAFWARD_BIN
    Cluster,
    /// Needs LEAFWARD_PYTHON, a Python with rustworkx and igraph
    Graphseq,
    /// Needs LEAFWARD_NUSMV, the path of NuSMV
    Temporal,
}

impl Part {
    fn measure(self, binary: &Path) -> anyhow::Result<Vec<Row>> {
        match self {
            Part::Oxigraph => rules::beside_oxigraph(binary),
            Part::Topbraid => rules::beside_topbraid(binary),
            Part::Growth => rules::growth(binary),
            Part::Operators => rules::operators(binary),
            Part::Alarms => rules::alarms(binary),
            Part::Windows => rules::window_lengths(binary),
            Part::ManyRules => rules::many_rules(binary),
            Part::Mqtt => block_on(agent::mqtt(binary)),
            Part::NewSensor => block_on(agent::new_sensor(binary)),
            Part::Hop => block_on(agent::hop(binary)),
            Part::Wide => block_on(agent::wide(binary)),
            Part::Console => block_on(agent::console(binary)),
            Part::Tracing => block_on(agent::tracing(binary)),
            Part::Disk => block_on(agent::disk(binary)),
            Part::Idle => block_on(agent::idle(binary)),
            Part::Building => block_on(agent::building(binary)),
            Part::TopLink => top_link::top_link(binary),
            Part::VirtualTime => virtual_time::virtual_time(binary),
            Part::Cluster => external::cluster(),
            Part::Graphseq => external::analysis("graphseq", "LEAFWARD_PYTHON"),
            Part::Temporal => external::analysis("temporal", "LEAFWARD_NUSMV"),
        }
    }
}

/// Runs `work` on one thread, which leaves the other cores to the measured processes.
fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build()?.block_on(work)
}

fn main() -> anyhow::Result<ExitCode> {
    let args = Args::parse();
    if args.serve_bare {
        tokio::runtime::Runtime::new()?.block_on(agent::serve_bare())?;
        return Ok(ExitCode::SUCCESS);
    }
    ensure!(
        !cfg!(debug_assertions),
        "a debug build would slow the peers; add --release"
    );
    let binary = args.binary.map_or_else(build, Ok)?.canonicalize()?;
    let parts = match args.parts.as_slice() {
        [] => Part::value_variants(),
        chosen => chosen,
    };
    println!("{}", Row::HEADER);
    let mut status = ExitCode::SUCCESS;
    for part in parts {
        match part.measure(&binary) {
            Ok(rows) => rows.iter().for_each(|row| println!("{row}")),
            Err(error) => {
                eprintln!("{part:?} was not measured: {error:#}");
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

fn build() -> anyhow::Result<PathBuf> {
    external::cargo("build --release --package leafward")?;
    Ok(std::env::current_exe()?.with_file_name("leafward"))
}
