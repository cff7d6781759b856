//! The testbed whose agents are threads of this process, linked over loopback.

use leafward_client::Client;
use leafward_manifest::scenario::{Action, TimedEvent};
use leafward_manifest::{ValidSweep, ValidTopology};
use leafward_node_agent::{Launcher, MetricsSource, Options, Threading};
use tempfile::TempDir;
use tokio::sync::Mutex;

use crate::emulator;
use crate::testbed::{Machine, RunAgent, RunAgents, Testbed, TestbedError};

pub struct LocalTestbed {
    launcher: Mutex<Launcher>,
    has_disk: bool,
    /// The current run's state, with a folder for each agent.
    state: Mutex<Option<TempDir>>,
}

impl LocalTestbed {
    /// The agents keep their state on disk only if the Scenario kills one. They share one disk
    /// here, so they would wait for each other's writes, which gateways with their own disks do
    /// not.
    pub fn new(sweep: &ValidSweep) -> Self {
        let is_kill = |event: &TimedEvent| matches!(event.action, Action::Kill { .. });
        let mut scenarios = sweep.points.iter().map(|point| &point.scenario);
        LocalTestbed {
            launcher: Mutex::new(Launcher::new(Threading::PerAgent)),
            has_disk: scenarios.any(|one| !one.churn.is_empty() || one.events.iter().any(is_kill)),
            state: Mutex::default(),
        }
    }

    /// Returns the metrics of the agents that are running, in Prometheus's text format.
    pub async fn metrics(&self) -> String {
        let source = MetricsSource::of(self.launcher.lock().await.agents());
        source.text()
    }

    fn machine(&self) -> Machine {
        let core_count = std::thread::available_parallelism().map_or(1, usize::from);
        let (system, architecture) = (std::env::consts::OS, std::env::consts::ARCH);
        let plural = if core_count == 1 { "" } else { "s" };
        let state = if self.has_disk {
            "on disk"
        } else {
            "in memory"
        };
        Machine {
            name: "One machine".to_owned(),
            description: format!(
                "{system}/{architecture}, {core_count} core{plural}, state {state}"
            ),
        }
    }
}

impl Testbed for LocalTestbed {
    const SHARES_PROCESS: bool = true;

    async fn start(&self, topology: &ValidTopology) -> Result<RunAgents, TestbedError> {
        let state = self.has_disk.then(tempfile::tempdir).transpose();
        *self.state.lock().await = state
            .map_err(|error| format!("cannot make a folder for the agents' state: {error}"))?;
        let mut agents = RunAgents::new();
        for node in &topology.nodes {
            agents.insert(node.name.clone(), self.revive(&node.name, false).await?);
        }
        Ok(agents)
    }

    async fn kill(&self, node: &str) -> Result<(), TestbedError> {
        let killed = self.launcher.lock().await.kill(node).await;
        killed.ok_or_else(|| format!("node {node} is not running").into())
    }

    async fn revive(&self, node: &str, is_fresh: bool) -> Result<RunAgent, TestbedError> {
        let (mut launcher, state) = (self.launcher.lock().await, self.state.lock().await);
        let mut options = emulator::plug_in(Options::default(), true);
        options.state = state.as_ref().map(|folder| folder.path().join(node));
        if let Some(folder) = options.state.as_ref().filter(|_| is_fresh) {
            std::fs::remove_dir_all(folder)
                .map_err(|error| format!("cannot remove the state of node {node}: {error}"))?;
        }
        let started = launcher.start(node, options).await;
        let url = started
            .map_err(|error| format!("node {node}: {error}"))?
            .url();
        Ok(RunAgent {
            client: Client::connect_lazy(&url)?,
            url,
            machine: self.machine(),
        })
    }

    async fn stop(&self) -> Result<(), TestbedError> {
        self.launcher.lock().await.kill_all().await;
        *self.state.lock().await = None;
        Ok(())
    }
}
