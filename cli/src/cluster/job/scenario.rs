//! The work of a Scenario's runner with a real clock, whose testbed is a pod for each agent.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use backon::{ConstantBuilder, Retryable};
use futures::future::{join_all, try_join_all};
use leafward_client::Client;
use leafward_client::access::Credentials;
use leafward_experiment::{
    Experiment, Machine, Progress, RunAgent, RunAgents, Testbed, TestbedError,
};
use leafward_manifest::ValidTopology;
use leafward_operator::control::{
    CLIENT_FOLDER, CallError, Host, Outcome, Peer, Request, ScenarioWork,
};
use leafward_operator::{AGENT_PORT, CONTROL_PORT};
use tokio::time::Instant;

use super::{credentials_in, sweep};

/// A Raspberry Pi that starts dozens of agents at once needs a long time.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
/// Retries every 10 to 20 ms, because the time that a restart takes is part of the experiment.
const RETRY: ConstantBuilder = ConstantBuilder::new()
    .with_delay(Duration::from_millis(10))
    .with_jitter()
    .without_max_times();

pub async fn run(
    work: ScenarioWork,
    tls_dir: Option<&Path>,
    folder: &'static Path,
    on_progress: &(dyn Fn(&Progress) + Sync),
) -> anyhow::Result<Outcome> {
    let sweep = sweep::validate(&work)?;
    let testbed = Pods {
        hosts: work
            .hosts
            .into_iter()
            .map(|host| (host.node.clone(), host))
            .collect(),
        credentials: tls_dir
            .map(|own| credentials_in(&own.join(CLIENT_FOLDER)))
            .transpose()?,
    };
    let experiment = Experiment {
        out: Some(folder),
        ..Experiment::new(&sweep)
    };
    let summary = experiment
        .run(&testbed, std::future::pending(), on_progress)
        .await?;
    tokio::task::spawn_blocking(move || sweep::pack(&summary, folder)).await?
}

struct Pods {
    hosts: BTreeMap<String, Host>,
    credentials: Option<Credentials>,
}

impl Pods {
    fn host(&self, node: &str) -> anyhow::Result<&Host> {
        self.hosts
            .get(node)
            .with_context(|| format!("node {node} has no pod"))
    }

    async fn send(&self, host: &Host, request: Request) -> anyhow::Result<Vec<u8>> {
        let peer = Peer {
            address: SocketAddr::new(host.ip, CONTROL_PORT),
            name: host.node.clone(),
            credentials: self.credentials.clone(),
        };
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        // A pod counts as running a moment before it listens.
        let reply = (|| peer.call(&request, &[]))
            .retry(RETRY)
            .when(|error| matches!(error, CallError::NoAnswer(_)) && Instant::now() < deadline);
        reply
            .await
            .with_context(|| format!("the pod of node {}", host.node))
    }

    async fn launch(&self, node: &str, is_fresh: bool) -> anyhow::Result<RunAgent> {
        let host = self.host(node)?;
        let description = self.send(host, Request::Launch { is_fresh }).await?;
        let scheme = if self.credentials.is_some() {
            "https"
        } else {
            "http"
        };
        let address = SocketAddr::new(host.ip, AGENT_PORT);
        let url = format!("{scheme}://{address}");
        let client = Client::connect_to(address, node, self.credentials.as_ref())?;
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        (|| client.status())
            .retry(RETRY)
            .when(|_| Instant::now() < deadline)
            .await
            .map_err(|error| anyhow!("the agent of node {node} has not started: {error}"))?;
        let machine = Machine {
            name: host.machine.clone(),
            description: String::from_utf8_lossy(&description).into_owned(),
        };
        Ok(RunAgent {
            client,
            url,
            machine,
        })
    }
}

fn with_causes(error: anyhow::Error) -> TestbedError {
    format!("{error:#}").into()
}

impl Testbed for Pods {
    async fn start(&self, topology: &ValidTopology) -> Result<RunAgents, TestbedError> {
        let names = || topology.nodes.iter().map(|node| &node.name);
        let launches: Vec<_> = names().map(|name| self.launch(name, true)).collect();
        let members = try_join_all(launches).await.map_err(with_causes)?;
        Ok(names().cloned().zip(members).collect())
    }

    async fn kill(&self, node: &str) -> Result<(), TestbedError> {
        let send = self.send(self.host(node)?, Request::Kill);
        send.await.map(drop).map_err(with_causes)
    }

    async fn revive(&self, node: &str, is_fresh: bool) -> Result<RunAgent, TestbedError> {
        self.launch(node, is_fresh).await.map_err(with_causes)
    }

    async fn stop(&self) -> Result<(), TestbedError> {
        let kills: Vec<_> = self.hosts.keys().map(|node| self.kill(node)).collect();
        join_all(kills).await.into_iter().collect()
    }
}
