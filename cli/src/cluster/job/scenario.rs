//! The work of a Scenario's runner, whose testbed is a pod for each agent.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use backon::{ConstantBuilder, Retryable};
use futures::future::{join_all, try_join_all};
use leafward_api::{EVENTS_FILE, REPORT_FILE, SUMMARY_FILE, TRACE_FILE};
use leafward_client::Client;
use leafward_client::access::Credentials;
use leafward_experiment::{
    Experiment, Machine, Progress, RunAgent, RunAgents, Testbed, TestbedError,
};
use leafward_manifest::ValidTopology;
use leafward_manifest::{ScenarioInputs, validate_scenario, validate_topology};
use leafward_operator::control::{
    CLIENT_FOLDER, CallError, Host, Outcome, Peer, Request, ScenarioSummary, ScenarioWork,
};
use leafward_operator::results::PARTS_MAX;
use leafward_operator::{AGENT_PORT, CONTROL_PORT};
use tokio::time::Instant;

use super::{credentials_in, first_error, parts};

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
    show: &(dyn Fn(String) + Sync),
) -> anyhow::Result<Outcome> {
    let topology = validate_topology(&work.topology, &work.config_maps).map_err(first_error)?;
    let inputs = ScenarioInputs {
        topologies: &[(&work.topology, topology.into())],
        rules: &work.rules,
        config_maps: &work.config_maps,
        folder: None,
    };
    let sweep = validate_scenario(&work.scenario, &inputs).map_err(first_error)?;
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
    let on_progress = |progress: &Progress| show(progress.to_string());
    let summary = experiment
        .run(&testbed, std::future::pending(), &on_progress)
        .await?;
    let figures = ScenarioSummary {
        variants: serde_json::from_value(serde_json::to_value(&summary.variants)?)?,
        failures: summary.failures(),
        warnings: summary.warnings(),
    };
    let names = [SUMMARY_FILE, REPORT_FILE, EVENTS_FILE, TRACE_FILE];
    let files = tokio::task::spawn_blocking(move || parts::pack(folder, &names, PARTS_MAX)).await?;
    Ok(Outcome {
        figures: serde_json::to_value(figures)?,
        files: files.context("cannot pack the results")?,
    })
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
