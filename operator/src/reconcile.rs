//! The five steps, for one Topology and the Rules that name it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Service;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use crate::apply::{Links, Objects};
use crate::fetch::{self, Cache, Key, Snapshot};
use crate::identity::Identities;
use crate::metrics::Metrics;
use crate::report::{Reported, Reporter, Situation, Tree, Troubles};
use crate::secrets::Secrets;
use crate::validate::{self, RuleVerdicts, TopologyVerdict};
use crate::volumes::Volumes;
use crate::{Settings, build, describe_error, rollout};

const RETRY_MIN: Duration = Duration::from_millis(500);
const RETRY_MAX: Duration = Duration::from_secs(60);
/// Lets a burst of changes, such as one `kubectl apply` of many Rules, share a pass.
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(50);
/// A request on a dead connection would otherwise hold up its topology for good.
const PASS_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Shared {
    pub client: kube::Client,
    pub settings: Settings,
    pub cache: Cache,
    pub metrics: Metrics,
}

/// A uid and a generation, which together name one version of a spec.
type Version = (String, i64);

pub struct Reconciler {
    shared: Arc<Shared>,
    key: Key,
    wake: Arc<Notify>,
    /// What the verdicts were reached from. Most passes are about a status, and validate nothing.
    topology_inputs: Option<(Version, BTreeMap<String, String>)>,
    rule_inputs: Option<Vec<Version>>,
    topology: TopologyVerdict,
    rules: Arc<RuleVerdicts>,
    agents: Vec<build::Agent>,
    identities: Identities,
    links: Links,
    secrets: Secrets,
    troubles: Troubles,
    volumes: Volumes,
    services: Objects<Service>,
    workloads: Objects<StatefulSet>,
    reporter: Reporter,
}

impl Reconciler {
    pub fn new(shared: Arc<Shared>, key: Key, wake: Arc<Notify>) -> Self {
        Reconciler {
            topology_inputs: None,
            rule_inputs: None,
            topology: TopologyVerdict::default(),
            rules: Arc::default(),
            agents: Vec::new(),
            identities: Identities::new(&shared.client, &key),
            links: Links::default(),
            secrets: Secrets::new(&shared.client, &key.namespace),
            troubles: Troubles::default(),
            volumes: Volumes::new(&shared.client, &key),
            services: Objects::new(&shared.client, &key),
            workloads: Objects::new(&shared.client, &key),
            reporter: Reporter::new(&shared.client, &key),
            shared,
            key,
            wake,
        }
    }

    pub async fn run(mut self) {
        let mut delay = RETRY_MIN;
        loop {
            let began = Instant::now();
            let outcome = timeout(PASS_TIMEOUT, self.pass()).await;
            let outcome = outcome.unwrap_or_else(|_| Err("the pass timed out".into()));
            self.shared
                .metrics
                .count_pass("Topology", began.elapsed(), outcome.is_err());
            match outcome {
                Ok(Reported { has_more }) => {
                    delay = RETRY_MIN;
                    if !has_more {
                        sleep(PAUSE_BETWEEN_PASSES).await;
                        self.wake.notified().await;
                    }
                }
                Err(cause) => {
                    tracing::warn!(topology = %self.key, "{cause}; trying again within {delay:?}");
                    sleep(RETRY_MIN).await;
                    drop(timeout(delay - RETRY_MIN, self.wake.notified()).await);
                    delay = (delay * 2).min(RETRY_MAX);
                }
            }
        }
    }

    async fn pass(&mut self) -> Result<Reported, String> {
        let snapshot = self.shared.cache.snapshot(&self.key);
        self.take_topology(&snapshot).await?;
        self.take_rules(&snapshot).await?;
        let mut faults = self.take_volumes(&snapshot).await;
        self.secrets
            .fill(&mut self.agents, &self.rules.specs, &self.wake)
            .await;

        let has_tls = self.shared.settings.has_agent_tls;
        if let Some(accepted) = self.topology.running.as_ref().filter(|_| has_tls) {
            let synced = self
                .identities
                .sync(&accepted.seen.uid, &self.agents, &self.wake);
            faults.extend(synced.await.err());
        }
        let credentials = self.identities.credentials();
        if credentials.is_some() || !has_tls {
            let (rules, pods) = (&self.secrets.rules, &snapshot.pods);
            self.links
                .sync(&self.agents, rules, pods, credentials, &self.wake);
        }
        let unavailable_max = self.shared.settings.agent_unavailable_max;
        let waiting = rollout::waiting(
            &self.agents,
            &snapshot.workloads,
            &snapshot.pods,
            unavailable_max,
        );
        // With no valid version, whatever pods there are go on as they were.
        if self.topology.running.is_some() {
            let services = self
                .agents
                .iter()
                .map(|agent| (agent.name.as_str(), &agent.service))
                .collect();
            faults.extend(self.services.sync(services, &snapshot.services).await);
            let workloads = self
                .agents
                .iter()
                .filter(|agent| !waiting.contains(agent.name.as_str()))
                .map(|agent| (agent.name.as_str(), &agent.workload))
                .collect();
            let mut existing = snapshot.workloads.clone();
            existing.retain(|name, _| !waiting.contains(name.as_str()));
            faults.extend(self.workloads.sync(workloads, &existing).await);
        }

        let tree = Tree::observe(
            &self.agents,
            &snapshot.pods,
            &waiting,
            &self.volumes.moving,
            |pod_name| self.links.state(pod_name),
        );
        self.troubles.follow(tree.report.as_deref(), &self.wake);
        let situation = Situation {
            snapshot: &snapshot,
            topology: &self.topology,
            rules: &self.rules,
            apply_faults: &faults,
            tree: &tree,
            secrets: &self.secrets,
            troubles: &self.troubles,
            losses: &self.volumes.losses,
        };
        let reported = self.reporter.report(&situation).await?;
        let Some(fault) = faults.into_iter().next() else {
            return Ok(reported);
        };
        // Statuses that are due do not wait for the fault's next try.
        if reported.has_more {
            self.wake.notify_one();
        }
        Err(fault)
    }

    async fn take_topology(&mut self, snapshot: &Snapshot) -> Result<(), String> {
        let inputs = snapshot.topology.as_ref().map(|seen| {
            (
                (seen.uid.clone(), seen.generation),
                snapshot.config_map_versions.clone(),
            )
        });
        if inputs == self.topology_inputs {
            return Ok(());
        }
        self.topology = match snapshot.topology.clone() {
            None => TopologyVerdict::default(),
            Some(seen) => {
                let names = snapshot.config_map_versions.keys().cloned().collect();
                let config_maps =
                    fetch::config_maps(&self.shared.client, &self.key.namespace, names)
                        .await
                        .map_err(|error| {
                            format!("cannot read contextFrom: {}", describe_error(&error))
                        })?;
                let before = self.topology.clone();
                off_thread(move || validate::topology(&seen, &config_maps, &before)).await?
            }
        };
        self.build_agents();
        self.topology_inputs = inputs;
        self.rule_inputs = None;
        Ok(())
    }

    fn build_agents(&mut self) {
        let (claims, settings) = (&self.volumes.claims, &self.shared.settings);
        self.agents = self
            .topology
            .running
            .iter()
            .flat_map(|accepted| build::agents(accepted, claims, settings))
            .collect();
    }

    /// Returns what went wrong.
    async fn take_volumes(&mut self, snapshot: &Snapshot) -> Vec<String> {
        let Some(accepted) = &self.topology.running else {
            return Vec::new();
        };
        let storage = self.shared.settings.agent_storage.as_ref();
        let faults = self
            .volumes
            .sync(accepted, &self.agents, snapshot, storage)
            .await;
        let is_built = |agent: &build::Agent| {
            agent.claim.as_ref() == self.volumes.claims.get(&*agent.config.name)
        };
        if !self.agents.iter().all(is_built) {
            self.build_agents();
        }
        faults
    }

    async fn take_rules(&mut self, snapshot: &Snapshot) -> Result<(), String> {
        let inputs = Some(
            snapshot
                .rules
                .iter()
                .map(|seen| (seen.uid.clone(), seen.generation))
                .collect(),
        );
        if inputs == self.rule_inputs {
            return Ok(());
        }
        self.rules = match self.topology.running.clone() {
            None => Arc::default(),
            Some(accepted) => {
                let (latest, before) = (snapshot.rules.clone(), self.rules.clone());
                Arc::new(
                    off_thread(move || validate::rules(&accepted.valid, &latest, &before)).await?,
                )
            }
        };
        self.rule_inputs = inputs;
        Ok(())
    }
}

/// Parsing a large context takes long enough to starve the probes and the other topologies.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, String> {
    spawn_blocking(work)
        .await
        .map_err(|error| format!("validation failed: {error}"))
}
