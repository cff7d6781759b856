//! `leafward job`: the program in the pods of a Scenario or an Analysis. Only the operator starts
//! it.

mod analysis;
mod download;
mod parts;
mod scenario;
mod shards;
mod supervisor;
mod sweep;
mod worker;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use leafward_client::access::{Credentials, Files, file};
use leafward_operator::CONTROL_PORT;
use leafward_operator::control::{self, Service};
use tokio::net::TcpListener;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Wait for a Scenario or an Analysis, or for a shard of one, and run it
    Work(Access),
    /// Start and kill an agent at the request of a Scenario's runner
    Supervise {
        #[command(flatten)]
        access: Access,
        #[arg(last = true)]
        agent_args: Vec<String>,
    },
}

#[derive(clap::Args)]
pub struct Access {
    #[arg(long, value_name = "FOLDER")]
    tls_dir: Option<PathBuf>,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    crate::output::start_log();
    match command {
        Command::Work(access) => {
            let worker = Arc::new(worker::Worker::new(access.tls_dir.clone()));
            tokio::select! {
                stopped = serve(&access, worker.clone()) => stopped,
                () = worker.released.notified() => Ok(()),
            }
        }
        Command::Supervise {
            access,
            mut agent_args,
        } => {
            let flag = |folder: &PathBuf| format!("--tls-dir={}", folder.display());
            agent_args.extend(access.tls_dir.as_ref().map(flag));
            serve(&access, Arc::new(supervisor::Supervisor::new(agent_args))).await
        }
    }
}

/// Serves requests until a signal arrives. That is a failure, so that the Job does not count the
/// work as done.
async fn serve(access: &Access, service: Arc<impl Service>) -> anyhow::Result<()> {
    let stop = super::stop_signal()?;
    let credentials = access.tls_dir.as_deref().map(credentials_in).transpose()?;
    // The IPv6 address also accepts IPv4. The second address is for a pod without IPv6.
    let addresses = [
        SocketAddr::from(([0_u16; 8], CONTROL_PORT)),
        SocketAddr::from(([0_u8; 4], CONTROL_PORT)),
    ];
    let listener = TcpListener::bind(&addresses[..])
        .await
        .with_context(|| format!("cannot listen on port {CONTROL_PORT}"))?;
    tokio::select! {
        () = control::serve(listener, credentials, service) => {}
        () = stop => {}
    }
    bail!("stopped by a signal")
}

/// The certificates outlast any run, so they are read only once.
fn credentials_in(folder: &Path) -> anyhow::Result<Credentials> {
    let read = |name: &str| {
        Some((
            name.to_owned(),
            std::fs::read_to_string(folder.join(name)).ok()?,
        ))
    };
    let names = [file::AUTHORITY, file::CERTIFICATE, file::KEY, file::TOKEN];
    let files: Files = names.into_iter().filter_map(read).collect();
    Credentials::new(&files).with_context(|| format!("in {}", folder.display()))
}
