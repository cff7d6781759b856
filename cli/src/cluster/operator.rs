//! `leafward operator`.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use anyhow::Context;
use leafward_operator::{Candidacy, Settings};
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
    /// An architecture that the image has; agents with no `arch` stay on these, and prefer the first [default: any]
    #[arg(long, value_name = "ARCH", value_delimiter = ',')]
    agent_arch: Vec<String>,
    /// A Secret, in each Topology's namespace, with which to pull the image
    #[arg(long, value_name = "NAME")]
    agent_pull_secret: Vec<String>,
    /// How many of a Topology's agents an upgrade may have down at once
    #[arg(long, value_name = "COUNT", default_value = "2")]
    agent_max_unavailable: NonZeroUsize,
    /// The Lease, in the operator's own namespace, whose holder does the work
    #[arg(long, value_name = "NAME", default_value = "leafward-operator")]
    lease: String,
    /// This replica's name in the Lease [default: a random one]
    #[arg(long, value_name = "NAME")]
    identity: Option<String>,
    /// Give agents mutual TLS, from a CA for each Topology
    #[arg(long, value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    agent_tls: bool,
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
        has_agent_tls: args.agent_tls,
        agent_pull_secrets: args.agent_pull_secret,
        agent_unavailable_max: args.agent_max_unavailable.get(),
    };
    // As a container's first process, it would otherwise ignore both signals.
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let random = || format!("{:016x}", RandomState::new().hash_one(()));
    let candidacy = Candidacy {
        lease_name: args.lease,
        identity: args.identity.unwrap_or_else(random),
    };
    Ok(leafward_operator::run(client, settings, candidacy, probes, stop).await?)
}
