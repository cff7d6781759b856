//! The reconciler of one Topology and the Rules that name it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, Service};
use kube::Api;
use leafward_api::quoted;
use leafward_client::Backoff;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::apply::{Links, Objects};
use crate::build::{self, Agent};
use crate::fetch::{self, CachedRule, Key, Snapshot, Version};
use crate::identity::Identities;
use crate::k8s::{cannot, delete};
use crate::last_valid::LastValid;
use crate::report::{Reporter, StatusInputs, TreeHealth, TroubleThrottle};
use crate::secrets::Secrets;
use crate::task::{off_thread, with_timeout};
use crate::validate::{self, Decision, TopologyValidation, UnusableSecrets};
use crate::volumes::Volumes;
use crate::{Shared, rollout};

const RETRY_MIN: Duration = Duration::from_millis(500);
const RETRY_MAX: Duration = Duration::from_secs(60);
/// Lets a burst of changes, such as one `kubectl apply` of many Rules, share a pass.
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(50);

/// Makes one pass at the start, and another whenever `wake` is notified.
///
/// Most passes follow a change of status. They reuse the earlier validation and objects, and send
/// no request unless a status has to be written.
pub struct TopologyReconciler {
    shared: Arc<Shared>,
    key: Key,
    wake: Arc<Notify>,
    /// The versions of the Topology and its ConfigMaps that `candidate` was validated from.
    topology_inputs: Option<(Version, BTreeMap<String, String>)>,
    candidate: TopologyValidation,
    /// What `decision` was made from, besides `candidate`.
    decision_inputs: Option<(Vec<Version>, UnusableSecrets)>,
    decision: Decision,
    last_valid: LastValid,
    agents: Vec<Agent>,
    identities: Identities,
    links: Links,
    secrets: Secrets,
    troubles: TroubleThrottle,
    volumes: Volumes,
    services: Objects<Service>,
    workloads: Objects<StatefulSet>,
    reporter: Reporter,
}

impl TopologyReconciler {
    pub fn new(shared: Arc<Shared>, key: Key, wake: Arc<Notify>) -> Self {
        TopologyReconciler {
            topology_inputs: None,
            candidate: TopologyValidation::default(),
            decision_inputs: None,
            decision: Decision::default(),
            last_valid: LastValid::new(&shared.client, &key),
            agents: Vec::new(),
            identities: Identities::new(&shared.client, &key),
            links: Links::default(),
            secrets: Secrets::new(&shared.client, &key.namespace),
            troubles: TroubleThrottle::default(),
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
        let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
        loop {
            let began = Instant::now();
            let result = with_timeout(self.pass()).await;
            let (has_more, failure) = result.unwrap_or_else(|cause| (false, Some(cause)));
            let metrics = &self.shared.metrics;
            metrics.count_pass("Topology", began.elapsed(), failure.is_some());
            let (pause, wait_max) = if let Some(cause) = failure {
                let delay = backoff.next_delay();
                tracing::warn!(topology = %self.key, "{cause}; trying again within {delay:.1?}");
                (RETRY_MIN, delay.saturating_sub(RETRY_MIN))
            } else {
                backoff.reset();
                if has_more {
                    continue;
                }
                (PAUSE_BETWEEN_PASSES, Duration::MAX)
            };
            sleep(pause).await;
            // Statuses that are still to be written do not wait for the retry of a failure.
            if !has_more {
                drop(timeout(wait_max, self.wake.notified()).await);
            }
        }
    }

    /// Returns whether more statuses are to be written, and the first failure to apply something.
    async fn pass(&mut self) -> Result<(bool, Option<String>), String> {
        // Fetch and validate.
        let snapshot = self.shared.cache.snapshot(&self.key);
        self.validate_topology(&snapshot).await?;
        self.decide(&snapshot).await?;

        // Build. A pod's spec names its claim, so the claims are settled first.
        let mut failures = self.sync_volumes(&snapshot).await;
        let running = self.decision.topology.running.as_ref();
        let sink_count = running.map_or(0, |topology| topology.valid.sinks.len());
        self.secrets
            .fill(
                &mut self.agents,
                &self.decision.rules.specs,
                sink_count,
                &self.wake,
            )
            .await;

        // Apply.
        failures.extend(self.sync_agents(&snapshot).await.err());
        failures.extend(self.last_valid.save(&self.decision).await.err());
        let (agents, pods) = (&self.agents, &snapshot.pods);
        let unavailable_max = self.shared.settings.agent_unavailable_max;
        let waiting = rollout::waiting(agents, &snapshot.workloads, pods, unavailable_max);
        // Without a valid version of the Topology, existing pods are left as they are.
        if self.decision.topology.running.is_some() {
            let (all, existing) = (&BTreeSet::new(), &snapshot.services);
            let services = self.services.sync(agents, |a| &a.service, existing, all);
            failures.extend(services.await);
            let (workloads, existing) = (&mut self.workloads, &snapshot.workloads);
            let workloads = workloads.sync(agents, |a| &a.workload, existing, &waiting);
            failures.extend(workloads.await);
            failures.extend(self.delete_stuck_pods(&snapshot).await.err());
        }

        // Report.
        let state_of = |pod_name: &str| self.links.state(pod_name);
        let tree = TreeHealth::observe(agents, pods, &waiting, &self.volumes.moving, state_of);
        self.troubles.follow(tree.report.as_deref(), &self.wake);
        let inputs = StatusInputs {
            snapshot: &snapshot,
            topology: &self.decision.topology,
            rules: &self.decision.rules,
            apply_failures: &failures,
            tree: &tree,
            secrets: &self.secrets,
            troubles: &self.troubles,
            losses: &self.volumes.losses,
        };
        let has_more = self.reporter.report(&inputs).await?;
        Ok((has_more, failures.into_iter().next()))
    }

    /// Validates the Topology, if it or one of its ConfigMaps has changed.
    async fn validate_topology(&mut self, snapshot: &Snapshot) -> Result<(), String> {
        let (latest, versions) = (&snapshot.topology, &snapshot.config_map_versions);
        let inputs = latest.as_ref().map(|new| (new.version(), versions.clone()));
        if inputs == self.topology_inputs {
            return Ok(());
        }
        self.candidate = match latest.clone() {
            None => TopologyValidation::default(),
            Some(latest) => {
                let known_uid = self.topology_inputs.as_ref().map(|((uid, _), _)| uid);
                if known_uid != Some(&latest.uid) {
                    self.decision = self.last_valid.load(&latest).await?;
                    self.build_agents();
                }
                let names = versions.keys().cloned().collect();
                let found = fetch::config_maps(&self.shared.client, &self.key.namespace, names);
                let config_maps = found.await.map_err(cannot("read contextFrom"))?;
                let before = self.decision.topology.clone();
                off_thread(move || validate::topology(&latest, config_maps, &before)).await?
            }
        };
        self.topology_inputs = inputs;
        self.decision_inputs = None;
        Ok(())
    }

    /// Chooses the versions to run, if the Topology, a Rule or the state of a Secret has changed.
    async fn decide(&mut self, snapshot: &Snapshot) -> Result<(), String> {
        // A slip in `spec.topology` must not take a running Rule away.
        let strays = snapshot.stray_rules.iter();
        let kept = strays.filter(|rule| {
            self.decision.rules.running(&rule.uid).is_some()
                || rule.other_running_topology() == Some(&self.key.name)
        });
        let mut latest = snapshot.rules.clone();
        latest.extend(kept.map(|rule| without_topology(rule)));

        let topologies = self
            .candidate
            .running
            .iter()
            .chain(&self.decision.topology.running);
        let named = topologies.flat_map(|topology| {
            let of_brokers = topology.valid.nodes.iter().flat_map(|node| node.secrets());
            of_brokers.chain(topology.valid.sinks.iter().flat_map(|sink| &sink.secret))
        });
        let mut names = Vec::from_iter(named.map(|secret| &*secret.name));
        for rule in latest.iter().chain(self.decision.rules.all_running()) {
            names.extend(validate::secret_names(rule));
        }
        let secrets = self.secrets.find_unusable(names, &self.wake).await;

        let inputs = Some((
            latest.iter().map(|rule| rule.version()).collect(),
            secrets.clone(),
        ));
        if inputs == self.decision_inputs {
            return Ok(());
        }
        let (candidate, before) = (self.candidate.clone(), self.decision.clone());
        let decision =
            off_thread(move || validate::decide(&candidate, &latest, &secrets, &before)).await?;
        let running = |decision: &Decision| decision.topology.running.as_ref().map(Arc::as_ptr);
        let is_new_topology = running(&decision) != running(&self.decision);
        (self.decision, self.decision_inputs) = (decision, inputs);
        if is_new_topology {
            self.build_agents();
        }
        Ok(())
    }

    fn build_agents(&mut self) {
        let build = |accepted| build::agents(accepted, &self.volumes.claims, &self.shared.settings);
        self.agents = self
            .decision
            .topology
            .running
            .as_deref()
            .map_or(Vec::new(), build);
    }

    /// Settles each node's claim, and builds the agents again if one changed. Returns the failures.
    async fn sync_volumes(&mut self, snapshot: &Snapshot) -> Vec<String> {
        let Some(accepted) = &self.decision.topology.running else {
            return Vec::new();
        };
        let (volumes, storage) = (&mut self.volumes, &self.shared.settings.agent_storage);
        let synced = volumes.sync(&accepted.cached, &self.agents, snapshot, storage.as_ref());
        let failures = synced.await;
        let is_stale =
            |agent: &Agent| agent.claim.as_ref() != volumes.claims.get(&*agent.config.name);
        if self.agents.iter().any(is_stale) {
            self.build_agents();
        }
        failures
    }

    /// Issues the certificates, and hands each agent's configuration to the link that sends it.
    async fn sync_agents(&mut self, snapshot: &Snapshot) -> Result<(), String> {
        let (agents, wake) = (&self.agents, &self.wake);
        let has_tls = self.shared.settings.has_agent_tls;
        let issued = match self.decision.topology.running.as_ref().filter(|_| has_tls) {
            Some(accepted) => {
                self.identities
                    .sync(&accepted.cached.uid, agents, wake)
                    .await
            }
            None => Ok(()),
        };
        let credentials = self.identities.credentials();
        if credentials.is_some() || !has_tls {
            let (rules, pods) = (&self.secrets.rules, &snapshot.pods);
            let without_copy = &self.decision.rules.without_copy;
            self.links
                .sync(agents, rules, without_copy, pods, credentials, wake);
        }
        issued
    }

    /// Deletes the pods that their StatefulSets may never replace.
    async fn delete_stuck_pods(&self, snapshot: &Snapshot) -> Result<(), String> {
        let api: Api<Pod> = Api::namespaced(self.shared.client.clone(), &self.key.namespace);
        for Agent { name, pod_name, .. } in &self.agents {
            // Against a StatefulSet that the cache has yet to update, a new pod would look old.
            if let Some(pod) = snapshot.pods.get(pod_name)
                && self.workloads.is_up_to_date(name, &snapshot.workloads)
                && rollout::is_stuck(pod, snapshot.revisions.get(name))
            {
                tracing::info!(topology = %self.key, "replacing the outdated pod {pod_name}, which is not ready");
                delete(&api, pod_name, &pod.uid).await?;
            }
        }
        Ok(())
    }
}

/// Returns a version of the Rule that is invalid, because its Topology is missing.
fn without_topology(rule: &CachedRule) -> Arc<CachedRule> {
    let cause = format!(
        "spec.topology: there is no Topology {}",
        quoted(&rule.topology)
    );
    Arc::new(CachedRule {
        name: rule.name.clone(),
        uid: rule.uid.clone(),
        generation: rule.generation,
        resource_version: rule.resource_version.clone(),
        topology: rule.topology.clone(),
        object: Err(cause),
        status: None,
    })
}
