//! The commands that need a Kubernetes cluster, of which some take an agent's URL instead.

mod agents;
mod credential;
mod feed;
mod figures;
mod job;
mod kubeconfig;
mod operator;
mod place;
mod proxy;
mod report;
mod status;
mod target;
mod watch;
mod watch_rule;

pub use place::PlaceArgs;
use tokio::signal::unix::{SignalKind, signal};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a running tree, with where each rule runs
    Status(status::Args),
    /// Print the events of a running tree as they happen
    Watch(watch::Args),
    /// Send recordings to a running tree, stamped with the present time
    Feed(feed::Args),
    /// Fetch the results of a Scenario or an Analysis from a cluster
    Report(report::Args),
    /// Serve as the Kubernetes operator; the Helm chart runs this
    Operator(operator::Args),
    #[command(hide = true, subcommand)]
    Job(job::Command),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        // These commands mostly wait for I/O, and each further thread costs its own heap.
        if !matches!(self, Command::Job(job::Command::Work(_))) {
            builder.worker_threads(1).max_blocking_threads(4);
        }
        let runtime = builder
            .thread_stack_size(crate::THREAD_STACK_BYTES)
            .enable_all()
            .build()?;
        let outcome = runtime.block_on(async {
            match self {
                Command::Status(args) => status::run(args).await,
                Command::Watch(args) => watch::run(args).await,
                Command::Feed(args) => feed::run(args).await,
                Command::Report(args) => report::run(args).await,
                Command::Job(command) => job::run(command).await,
                Command::Operator(args) => operator::run(args).await,
            }
        });
        runtime.shutdown_background();
        outcome
    }
}

/// Completes at SIGTERM or SIGINT. A container's first process would otherwise ignore both.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
