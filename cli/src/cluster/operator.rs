//! `leafward operator`: parses the operator's settings, and runs it.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use anyhow::Context;
use k8s_openapi::api::core::v1::EnvVar;
use leafward_operator::{ElectionConfig, Settings, Storage};
use tokio::net::TcpListener;

use super::kubeconfig::KubeconfigArgs;

const NO_VOLUME: &str = "none";

#[derive(clap::Args)]
pub struct Args {
    /// The image of the agents' pods
    #[arg(long, value_name = "IMAGE")]
    agent_image: String,
    /// The pull policy for the agents' image
    #[arg(long, value_name = "POLICY", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    agent_pull_policy: String,
    /// An architecture that the image supports; agents with no `arch` run only on these, and prefer
    /// the first [default: any]
    #[arg(long, value_name = "ARCH", value_delimiter = ',')]
    agent_arch: Vec<String>,
    /// An image pull Secret, which must exist in each Topology's namespace
    #[arg(long, value_name = "NAME")]
    agent_pull_secret: Vec<String>,
    /// How many of a Topology's agents an upgrade may have down at once
    #[arg(long, value_name = "COUNT", default_value = "2")]
    agent_max_unavailable: NonZeroUsize,
    /// The size of each agent's volume, or `none`
    #[arg(long, value_name = "SIZE", default_value = "1Gi", value_parser = size_or_none)]
    agent_volume_size: String,
    /// The StorageClass of the agents' volumes [default: the cluster's]
    #[arg(long, value_name = "NAME")]
    agent_volume_class: Option<String>,
    /// An environment variable for the agents, such as OTEL_EXPORTER_OTLP_ENDPOINT: NAME=VALUE, or
    /// JSON as in a Pod
    #[arg(long, value_name = "VARIABLE", value_parser = variable)]
    agent_env: Vec<EnvVar>,
    /// The memory limit of a Scenario's runner, and of each pod of an Analysis
    #[arg(long, value_name = "SIZE", default_value = "2Gi", value_parser = size)]
    job_memory_limit: String,
    /// The Lease for leader election, in the operator's own namespace
    #[arg(long, value_name = "NAME", default_value = "leafward-operator")]
    lease: String,
    /// This replica's name in the Lease [default: a random one]
    #[arg(long, value_name = "NAME")]
    identity: Option<String>,
    /// Give agents mutual TLS, from a CA for each Topology
    #[arg(long, value_name = "BOOL", default_value_t = true, action = clap::ArgAction::Set)]
    agent_tls: bool,
    /// Serve only this namespace [default: all]
    #[arg(short, long)]
    namespace: Option<String>,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    listen: SocketAddr,
    #[command(flatten)]
    kubeconfig: KubeconfigArgs,
}

fn size(text: &str) -> Result<String, &'static str> {
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let is_unit = ["", "k", "M", "G", "T", "Ki", "Mi", "Gi", "Ti"].contains(&&text[number.len()..]);
    if is_unit && number.parse().is_ok_and(|number: f64| number > 0.0) {
        Ok(text.to_owned())
    } else {
        Err("a size is written as 512Mi or 2Gi")
    }
}

fn size_or_none(text: &str) -> Result<String, &'static str> {
    match text {
        NO_VOLUME => Ok(text.to_owned()),
        _ => size(text),
    }
}

fn variable(text: &str) -> Result<EnvVar, String> {
    let variable = match text.split_once('=') {
        _ if text.starts_with('{') => {
            serde_json::from_str(text).map_err(|error| error.to_string())?
        }
        Some((name, value)) => EnvVar {
            name: name.to_owned(),
            value: Some(value.to_owned()),
            value_from: None,
        },
        None => EnvVar::default(),
    };
    if variable.name.is_empty() {
        Err("it takes NAME=VALUE, or JSON with a name".into())
    } else {
        Ok(variable)
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    crate::output::start_log();
    let (client, _) = args.kubeconfig.connect().await?;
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
        agent_storage: (args.agent_volume_size != NO_VOLUME).then_some(Storage {
            size: args.agent_volume_size,
            class: args.agent_volume_class.filter(|class| !class.is_empty()),
        }),
        agent_variables: args.agent_env,
        job_memory_limit: args.job_memory_limit,
    };
    let stop = super::stop_signal()?;
    let random = || format!("{:016x}", RandomState::new().hash_one(()));
    let config = ElectionConfig {
        lease_name: args.lease,
        identity: args.identity.unwrap_or_else(random),
    };
    Ok(leafward_operator::run(client, settings, config, probes, stop).await?)
}
