//! `leafward operator`.

use std::net::SocketAddr;

use anyhow::Context;
use leafward_operator::Settings;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

#[derive(clap::Args)]
pub struct Args {
    /// The image of the agents' pods
    #[arg(long, value_name = "IMAGE")]
    agent_image: String,
    /// When the agents' hosts pull that image
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    agent_pull_policy: String,
    /// An architecture that the image has; agents with no `arch` stay on these [default: any]
    #[arg(long, value_name = "ARCH", value_delimiter = ',')]
    agent_arch: Vec<String>,
    /// Serve this namespace alone [default: all]
    #[arg(short, long)]
    namespace: Option<String>,
    /// Where to serve /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .init();
    let client = kube::Client::try_default()
        .await
        .context("found no cluster to serve")?;
    let probes = TcpListener::bind(args.listen)
        .await
        .with_context(|| format!("cannot listen on {}", args.listen))?;
    let settings = Settings {
        namespace: args.namespace,
        agent_image: args.agent_image,
        agent_pull_policy: args.agent_pull_policy,
        agent_architectures: args.agent_arch,
    };
    // As a container's first process, it would otherwise ignore both signals.
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    tokio::select! {
        outcome = leafward_operator::run(client, settings, probes) => Ok(outcome?),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}
