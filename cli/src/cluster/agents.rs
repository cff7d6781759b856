//! Reaches a Topology's agents through the API server, by port-forwarding.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::api::ListParams;
use kube::client::UpgradeConnectionError;
use kube::{Api, ResourceExt};
use leafward_api::Topology;
use leafward_client::Client;
use leafward_client::access::{Credentials, Role};
use leafward_operator::{AGENT_PORT, agent_ip, describe_error, has_tls, pod_name, selector};
use leafward_protocol::Report;
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::transport::Endpoint;

use super::credential;
use super::target::{Target, not_ready};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// Keepalive is needed because a port-forward to a pod that has vanished may stay open.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Agents<'a> {
    topology: &'a Topology,
    api: Api<Pod>,
    /// Whether each pod is running, by its name.
    pods: HashMap<String, bool>,
    /// `None` if the agents run without TLS.
    credentials: Option<Credentials>,
}

impl<'a> Agents<'a> {
    /// Finds the agents with the reader's role.
    pub async fn find(target: &Target, topology: &'a Topology) -> anyhow::Result<Self> {
        Agents::find_as(Role::Reader, target, topology).await
    }

    pub async fn find_as(
        role: Role,
        target: &Target,
        topology: &'a Topology,
    ) -> anyhow::Result<Self> {
        let api: Api<Pod> = target.api();
        let pods = target
            .ask(api.list(&ListParams::default().labels(&selector(&target.name))))
            .await?;
        let credentials = if pods.iter().any(has_tls) {
            Some(credential::fetch(target, topology, role).await?)
        } else {
            None
        };
        Ok(Agents {
            topology,
            credentials,
            api,
            pods: pods
                .iter()
                .map(|pod| (pod.name_any(), agent_ip(pod).is_ok()))
                .collect(),
        })
    }

    /// Returns a client that connects at its first call. Fails if the node's pod is not running.
    pub fn client(&self, node: &str) -> anyhow::Result<Client> {
        let pod = pod_name(&self.topology.name_any(), node);
        let cause = match self.pods.get(&pod) {
            Some(true) => return Ok(self.connect(node)),
            Some(false) => format!("the pod {pod} is not running"),
            None => format!("the node {node} has no pod"),
        };
        Err(not_ready(self.topology, cause))
    }

    /// Returns a client for each node, whether or not its pod is running.
    pub fn clients(&self) -> Vec<(Arc<str>, Client)> {
        self.topology
            .spec
            .nodes
            .iter()
            .map(|node| (node.name.as_str().into(), self.connect(&node.name)))
            .collect()
    }

    fn connect(&self, node: &str) -> Client {
        let (api, pod) = (self.api.clone(), pod_name(&self.topology.name_any(), node));
        let (node, credentials) = (node.to_owned(), self.credentials.clone());
        let connector = tower::service_fn(move |_| {
            let tunnel = tunnel(api.clone(), pod.clone());
            let (node, credentials) = (node.clone(), credentials.clone());
            async move {
                let stream = tunnel.await?;
                anyhow::Ok(TokioIo::new(match credentials {
                    Some(credentials) => Box::new(credentials.secure(&node, stream).await?),
                    None => stream,
                }))
            }
        });
        // The connector ignores this address.
        let channel = Endpoint::from_static("http://agent")
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .connect_with_connector_lazy(connector);
        Client::from_channel(channel, self.credentials.as_ref())
    }

    /// Returns the root's client and its report. After an invalid edit the spec may name no root,
    /// or two, while the last valid version still runs. So the candidates are asked which of them
    /// is the root.
    pub async fn root(&self) -> anyhow::Result<(Client, Report)> {
        let nodes = &self.topology.spec.nodes;
        let names_a_root = nodes.iter().any(|node| node.parent.is_none());
        let mut first_error = None;
        for node in nodes
            .iter()
            .filter(|node| node.parent.is_none() || !names_a_root)
        {
            match self.as_root(&node.name).await {
                Ok(root) => return Ok(root),
                Err(error) => drop(first_error.get_or_insert(error)),
            }
        }
        Err(first_error.unwrap_or_else(|| not_ready(self.topology, "it has no nodes")))
    }

    async fn as_root(&self, node: &str) -> anyhow::Result<(Client, Report)> {
        let client = self.client(node)?;
        let status = client
            .status()
            .await
            .with_context(|| format!("cannot reach the agent of {node}"))?;
        match status.report.filter(is_from_root) {
            Some(report) => Ok((client, report)),
            None => Err(not_ready(
                self.topology,
                format!("{node} has yet to be configured as the root"),
            )),
        }
    }
}

fn is_from_root(report: &Report) -> bool {
    report
        .nodes
        .first()
        .is_some_and(|node| node.parent.is_none())
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

async fn tunnel(api: Api<Pod>, pod: String) -> anyhow::Result<Box<dyn Stream>> {
    let mut forwarder = api.portforward(&pod, &[AGENT_PORT]).await.map_err(|error| match error {
        kube::Error::UpgradeConnection(UpgradeConnectionError::ProtocolSwitch(code)) if code == 403 => {
            anyhow!("you may not port-forward to {pod}; that takes `get` and `create` on pods/portforward")
        }
        other => anyhow!("cannot port-forward to {pod}: {}", describe_error(&other)),
    })?;
    forwarder
        .take_stream(AGENT_PORT)
        .map(|stream| Box::new(stream) as _)
        .context("the port-forward gave no stream")
}
