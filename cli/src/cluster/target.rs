//! Finds the cluster, and the object in it that a command is about.

use std::time::Duration;

use anyhow::{anyhow, bail};
use k8s_openapi::NamespaceResourceScope;
use kube::api::{ApiResource, DynamicObject, ListParams, PartialObjectMeta};
use kube::{Api, Resource, ResourceExt};
use leafward_api::{Rule, Topology, did_you_mean, quoted};
use leafward_operator::{describe_error, ready_condition};

use super::kubeconfig::KubeconfigArgs;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct ClusterArgs {
    /// The resource's namespace [default: the context's namespace]
    #[arg(short, long)]
    namespace: Option<String>,
    #[command(flatten)]
    kubeconfig: KubeconfigArgs,
}

pub struct Target {
    pub client: kube::Client,
    pub namespace: String,
    pub name: String,
    server: String,
}

impl ClusterArgs {
    pub async fn connect(self, kind: &str, name: String) -> anyhow::Result<Target> {
        let (client, server) = self.kubeconfig.connect().await?;
        let namespace = self
            .namespace
            .unwrap_or_else(|| client.default_namespace().to_owned());
        // Both names become part of a URL, so they are checked first.
        for (what, text) in [("namespace", &namespace), (kind, &name)] {
            let is_name = text.starts_with(|c: char| c.is_ascii_alphanumeric())
                && text
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
            anyhow::ensure!(is_name, "{} cannot be the name of a {what}", quoted(text));
        }
        Ok(Target {
            client,
            namespace,
            name,
            server,
        })
    }
}

impl Target {
    pub fn api<K>(&self) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    /// Sends a request with a timeout, and words any failure for the user.
    pub async fn ask<T>(
        &self,
        request: impl Future<Output = kube::Result<T>>,
    ) -> anyhow::Result<T> {
        let server = &self.server;
        match tokio::time::timeout(REQUEST_TIMEOUT, request).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(kube::Error::Api(status))) if status.code == 404 => {
                bail!(
                    "Leafward is not installed on the cluster at {server}; see `helm install` in docs/guides/kubernetes.md of its repository"
                )
            }
            Ok(Err(kube::Error::Api(status))) => {
                bail!("the cluster at {server} refused: {}", status.message)
            }
            Ok(Err(error @ kube::Error::SerdeError(_))) => bail!(
                "cannot read the cluster's answer: {}",
                describe_error(&error)
            ),
            Ok(Err(error)) => bail!(
                "cannot reach the cluster at {server}: {}",
                describe_error(&error)
            ),
            Err(_) => bail!(
                "the cluster at {server} gave no answer within {} s",
                REQUEST_TIMEOUT.as_secs()
            ),
        }
    }

    /// For commands that outlast an outage: returns `None` while the API server does not answer, and
    /// fails only if the Topology was deleted.
    pub async fn poll_topology(&self) -> anyhow::Result<Option<Topology>> {
        match self.ask(self.api().get_opt(&self.name)).await {
            Ok(None) => bail!("the Topology {} was deleted", quoted(&self.name)),
            result => Ok(result.unwrap_or_default()),
        }
    }

    /// Returns the Topology's Rules. They are read untyped, so that one with an unreadable spec
    /// hides no other.
    pub async fn rules(&self) -> anyhow::Result<Vec<DynamicObject>> {
        let resource = ApiResource::erase::<Rule>(&());
        let api: Api<DynamicObject> =
            Api::namespaced_with(self.client.clone(), &self.namespace, &resource);
        let mut rules = self.ask(api.list(&ListParams::default())).await?.items;
        rules.retain(|rule| rule.data["spec"]["topology"] == *self.name);
        Ok(rules)
    }

    pub async fn topology(&self) -> anyhow::Result<Topology> {
        if let Some(topology) = self.ask(self.api().get_opt(&self.name)).await? {
            return Ok(topology);
        }
        let missing = format!(
            "there is no Topology {} in the namespace {}",
            quoted(&self.name),
            self.namespace
        );
        let everything = ListParams::default();
        // A failure is ignored: this only gives a hint, and the user may not be allowed to list
        // other namespaces.
        let everywhere = self
            .ask(Api::<PartialObjectMeta<Topology>>::all(self.client.clone()).list(&everything))
            .await;
        if let Some(namesake) = everywhere
            .iter()
            .flatten()
            .find(|topology| topology.name_any() == self.name)
        {
            bail!(
                "{missing}; did you mean -n {}?",
                namesake.namespace().unwrap_or_default()
            );
        }
        let here = self
            .ask(self.api::<PartialObjectMeta<Topology>>().list(&everything))
            .await?;
        let names = here
            .iter()
            .filter_map(|topology| topology.metadata.name.as_deref());
        bail!(
            "{missing}; {}",
            did_you_mean(&self.name, "topologies", names)
        )
    }
}

/// Advice for an object without a status, which is also normal just after it was applied.
pub const CHECK_THE_OPERATOR: &str =
    "If that lasts more than a few seconds, check that it is running and serves this namespace.";

/// Returns why the Topology is not ready, according to its status.
pub fn unready_cause(topology: &Topology) -> Option<String> {
    let ready = topology
        .status
        .as_ref()
        .and_then(|status| ready_condition(&status.conditions));
    match ready.filter(|ready| ready.observed_generation == topology.metadata.generation) {
        None => Some(format!(
            "The operator has not taken it up yet. {CHECK_THE_OPERATOR}"
        )),
        Some(ready) => (ready.status != "True").then(|| ready.message.clone()),
    }
}

/// Makes an error that includes the message from the Topology's status, which is more likely to
/// name the root cause.
pub fn not_ready(topology: &Topology, cause: impl std::fmt::Display) -> anyhow::Error {
    let details =
        unready_cause(topology).map(|trouble| format!("\n  {}", trouble.replace('\n', "\n  ")));
    anyhow!(
        "the Topology {} is not ready: {cause}{}",
        quoted(&topology.name_any()),
        details.unwrap_or_default()
    )
}
