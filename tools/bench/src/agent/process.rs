//! Runs a real `leafward agent`, and defines the threshold rule that most of its benchmarks use.

use std::fs;
use std::io::{Write, read_to_string};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail};
use leafward_proto::v1alpha1::application_client::ApplicationClient;
use leafward_proto::v1alpha1::{GetStatusRequest, WatchEventsRequest, WatchEventsResponse};
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::Streaming;
use tonic::transport::{Channel, Endpoint};

use crate::measure::Process;

pub const WAIT_TIMEOUT: Duration = Duration::from_secs(300);
pub const LIMIT: f64 = 30.0;

/// Returns manifests for a chain of nodes, with the root first. The last node has the sensor `t`,
/// and the rule runs on the root.
pub fn threshold(names: &[&str], broker_url: Option<&str>) -> String {
    let mut nodes: Vec<Value> = names.iter().map(|name| json!({"name": name})).collect();
    for (node, parent) in nodes[1..].iter_mut().zip(names) {
        node["parent"] = json!(parent);
    }
    let leaf = &mut nodes[names.len() - 1];
    leaf["sensors"] = json!([{"name": "t", "feature": "f:hall", "property": "f:temperature"}]);
    if let Some(url) = broker_url {
        leaf["broker"] = json!({"url": url});
        leaf["sensors"][0]["mqtt"] = json!({"topic": "hall", "value": "/temperature"});
    }
    let construct = format!(
        "CONSTRUCT {{ ?room a f:Hot }} WHERE {{ ?room f:temperature ?t FILTER(?t > {LIMIT}) }}"
    );
    manifests(
        &nodes,
        json!({"topology": "hot", "strategy": "central", "construct": construct}),
    )
}

/// Returns a Topology with these nodes and the prefix `f`, and one Rule. Both are named `hot`.
pub fn manifests(nodes: &[Value], rule_spec: Value) -> String {
    let object = |kind, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": "hot"}, "spec": spec});
    let topology = object(
        "Topology",
        json!({"prefixes": {"f": "https://example.org/factory#"}, "nodes": nodes}),
    );
    let rule = object("Rule", rule_spec);
    format!("{topology}\n---\n{rule}\n")
}

/// Returns a varying value that crosses the limit at every `period`th reading, starting with the
/// first.
pub fn temperature(number: usize, period: usize) -> f64 {
    let offset = (1 + number % 7) as f64 / 4.0;
    if (number / period).is_multiple_of(2) {
        LIMIT + offset
    } else {
        LIMIT - offset
    }
}

pub fn free_port() -> anyhow::Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

pub fn channel_to(port: u16) -> anyhow::Result<Channel> {
    Ok(Endpoint::from_shared(format!("http://127.0.0.1:{port}"))?.connect_lazy())
}

pub struct Agent {
    pub process: Process,
    pub port: u16,
    pub client: ApplicationClient<Channel>,
    folder: TempDir,
}

impl Agent {
    /// Starts an agent in a folder of its own. `adjust` adds flags and environment variables.
    pub fn start(
        binary: &Path,
        manifests: &str,
        name: &str,
        adjust: impl FnOnce(&mut Command) -> &mut Command,
    ) -> anyhow::Result<Agent> {
        // The folder is next to the build, because the system's temporary folder is often in
        // memory.
        let folder = tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?;
        fs::write(folder.path().join("tree.yaml"), manifests)?;
        let port = free_port()?;
        let mut command = Command::new(binary);
        command.args([
            "agent",
            "-f",
            "tree.yaml",
            "--name",
            name,
            "--listen",
            &port.to_string(),
        ]);
        command.current_dir(&folder).stdout(Stdio::null());
        command.stderr(fs::File::create(folder.path().join("log"))?);
        Ok(Agent {
            process: Process::start(adjust(&mut command))?,
            port,
            client: ApplicationClient::new(channel_to(port)?),
            folder,
        })
    }

    pub async fn settled(mut self) -> anyhow::Result<Agent> {
        self.await_settling().await?;
        Ok(self)
    }

    /// Waits until this agent, which must be the root, runs its rules and reaches all its nodes.
    pub async fn await_settling(&mut self) -> anyhow::Result<()> {
        self.await_rules(None).await
    }

    /// Like `await_settling`, for rules that run on another node.
    pub async fn await_rule_on(&mut self, node: &str) -> anyhow::Result<()> {
        self.await_rules(Some(node)).await
    }

    async fn await_rules(&mut self, node: Option<&str>) -> anyhow::Result<()> {
        let deadline = std::time::Instant::now() + WAIT_TIMEOUT;
        while std::time::Instant::now() < deadline && self.process.0.try_wait()?.is_none() {
            let status = self.client.get_status(GetStatusRequest {}).await.ok();
            if let Some(report) = status.and_then(|status| status.into_inner().report)
                && report.is_settled
                && report.nodes.iter().all(|node| node.is_reachable)
                && let Some(host) =
                    (report.nodes.iter()).find(|it| node.is_none_or(|name| it.name == name))
                && !host.rules.is_empty()
            {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bail!(
            "the agent did not settle: {}",
            fs::read_to_string(self.folder.path().join("log"))?
        )
    }

    /// Returns whether the agent's metrics include the delay of some event.
    pub fn has_metrics(&self) -> anyhow::Result<bool> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        Ok(read_to_string(stream)?.contains("leafward_event_delay_seconds_count"))
    }

    /// Subscribes to events on a separate connection, so that the setup is the same whether this
    /// agent or another one receives the readings.
    pub async fn watch(&self) -> anyhow::Result<Events> {
        let request = WatchEventsRequest::default();
        let mut client = ApplicationClient::new(channel_to(self.port)?);
        Ok(Events(client.watch_events(request).await?.into_inner()))
    }
}

pub struct Events(Streaming<WatchEventsResponse>);

impl Events {
    /// Waits for `count` events, and fails if fewer come or if the last batch has too many.
    pub async fn take(&mut self, count: usize) -> anyhow::Result<()> {
        let mut taken_count = 0;
        while taken_count < count {
            let batch = tokio::time::timeout(WAIT_TIMEOUT, self.0.message()).await;
            let batch =
                batch.with_context(|| format!("{taken_count} of {count} events came"))??;
            taken_count += batch.context("the events have ended")?.events.len();
        }
        anyhow::ensure!(
            taken_count == count,
            "{taken_count} events came, not {count}"
        );
        Ok(())
    }
}
