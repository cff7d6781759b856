//! A connection to each agent, which keeps it configured and follows its status.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use leafward_client::access::Credentials;
use leafward_client::{Client, Upstream};
use leafward_protocol::{NodeConfig, Report, RuleSpec};
use tokio::sync::{Notify, watch};

use crate::build::Agent;
use crate::dispatch::Task;
use crate::fetch::AgentPod;
use crate::names::AGENT_PORT;

const RETRY_MIN: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq)]
pub enum AgentState {
    /// The first try is under way. The agent may well be fine: the operator may just have started.
    Unknown,
    Failed(String),
    /// It answers. Its report is kept for the root alone, which covers the whole tree.
    Up {
        revision: Option<u64>,
        report: Option<Arc<Report>>,
    },
}

#[derive(Clone)]
struct Orders {
    config: NodeConfig,
    upstream: Upstream,
    /// For the root.
    rules: Option<Arc<[RuleSpec]>>,
}

impl Orders {
    fn has_config_of(&self, other: &Orders) -> bool {
        // The revision leaves out what is secret.
        self.config.revision == other.config.revision && self.config.sources == other.config.sources
    }

    fn has_rules_of(&self, other: &Orders) -> bool {
        self.rules.as_ref().map(Arc::as_ptr) == other.rules.as_ref().map(Arc::as_ptr)
    }
}

struct Link {
    pod: AgentPod,
    orders: watch::Sender<Orders>,
    state: watch::Receiver<AgentState>,
    _task: Task,
}

/// By pod name. Pods are dialled at their own address, which is known before DNS has it.
#[derive(Default)]
pub struct Links(BTreeMap<String, Link>);

impl Links {
    /// Returns at once. `wake` is notified whenever an agent's state changes.
    pub fn sync(
        &mut self,
        agents: &[Agent],
        rules: &Arc<[RuleSpec]>,
        pods: &BTreeMap<String, AgentPod>,
        credentials: Option<&Credentials>,
        wake: &Arc<Notify>,
    ) {
        let mut before = std::mem::take(&mut self.0);
        for agent in agents {
            let Some(pod) = pods.get(&agent.pod_name) else {
                continue;
            };
            let Some(ip) = pod
                .ip
                .as_ref()
                .ok()
                .and_then(|ip| ip.parse::<IpAddr>().ok())
            else {
                continue;
            };
            let orders = Orders {
                config: agent.config.clone(),
                upstream: agent.upstream.clone(),
                rules: agent.config.parent.is_none().then(|| rules.clone()),
            };
            let link = match before
                .remove(&agent.pod_name)
                .filter(|link| link.pod.uid == pod.uid && link.pod.ip == pod.ip)
            {
                Some(link) => {
                    link.orders.send_if_modified(|old| {
                        let is_new = !(old.has_config_of(&orders) && old.has_rules_of(&orders));
                        *old = orders;
                        is_new
                    });
                    link
                }
                None => {
                    let (orders, ordered) = watch::channel(orders);
                    let (publish, state) = watch::channel(AgentState::Unknown);
                    let keeper = Keeper {
                        pod_name: agent.pod_name.clone(),
                        address: SocketAddr::new(ip, AGENT_PORT),
                        credentials: credentials.cloned(),
                        ordered,
                        publish,
                        wake: wake.clone(),
                    };
                    Link {
                        pod: pod.clone(),
                        orders,
                        state,
                        _task: Task::spawn(keeper.run()),
                    }
                }
            };
            self.0.insert(agent.pod_name.clone(), link);
        }
    }

    pub fn state(&self, pod_name: &str) -> Option<AgentState> {
        Some(self.0.get(pod_name)?.state.borrow().clone())
    }
}

struct Keeper {
    pod_name: String,
    address: SocketAddr,
    /// `None` where agents run without TLS.
    credentials: Option<Credentials>,
    ordered: watch::Receiver<Orders>,
    publish: watch::Sender<AgentState>,
    wake: Arc<Notify>,
}

/// `summary` goes into the status, so it is the same each time; `detail` goes to the log.
struct Failure {
    summary: &'static str,
    detail: String,
}

impl Failure {
    const NO_ANSWER: &str = "its agent does not answer";

    fn new(summary: &'static str, detail: impl ToString) -> Self {
        Failure {
            summary,
            detail: detail.to_string(),
        }
    }

    /// Only the text of a handshake's error gets through the layers of HTTP/2.
    fn of_first_call(error: impl ToString) -> Self {
        let detail = error.to_string();
        let summary = if detail.contains("certificate") || detail.contains("TLS") {
            "the TLS handshake with its agent fails; see its log and the operator's"
        } else {
            Failure::NO_ANSWER
        };
        Failure { summary, detail }
    }
}

impl Keeper {
    async fn run(mut self) {
        let mut delay = RETRY_MIN;
        loop {
            let Err(Failure { summary, detail }) = self.follow().await;
            if matches!(*self.publish.borrow(), AgentState::Up { .. }) {
                delay = RETRY_MIN;
            }
            if self.set_state(AgentState::Failed(summary.to_owned())) {
                tracing::warn!(pod = self.pod_name, "{summary}: {detail}");
            }
            tokio::time::sleep(delay).await;
            delay = (delay * 2).min(RETRY_MAX);
        }
    }

    /// One status stream is one life of the agent at most, so each begins by sending everything.
    async fn follow(&mut self) -> Result<Infallible, Failure> {
        let (address, node) = (self.address, self.ordered.borrow().config.name.clone());
        let client = match &self.credentials {
            Some(own) => Client::connect_securely(&format!("https://{address}"), &node, own),
            None => Client::connect_lazy(&format!("http://{address}")),
        }
        .map_err(|error| Failure::new(Failure::NO_ANSWER, error))?;
        let statuses = client
            .watch_status()
            .await
            .map_err(Failure::of_first_call)?;
        let mut statuses = pin!(statuses);
        let mut sent: Option<Orders> = None;
        loop {
            let orders = self.ordered.borrow_and_update().clone();
            if !sent
                .as_ref()
                .is_some_and(|sent| sent.has_config_of(&orders))
            {
                client
                    .configure(&orders.config, &orders.upstream)
                    .await
                    .map_err(|error| {
                        Failure::new(
                            "its agent did not take its configuration; see the operator's log",
                            error,
                        )
                    })?;
            }
            if let Some(rules) = &orders.rules
                && !sent.as_ref().is_some_and(|sent| sent.has_rules_of(&orders))
            {
                client.set_rules(rules).await.map_err(|error| {
                    Failure::new(
                        "its agent did not take the rules; see the operator's log",
                        error,
                    )
                })?;
            }
            sent = Some(orders);
            tokio::select! {
                Ok(()) = self.ordered.changed() => {}
                status = statuses.next() => {
                    let status = status.ok_or_else(|| Failure::new(Failure::NO_ANSWER, "it ended the stream"))?;
                    let report = status.map_err(|error| Failure::new(Failure::NO_ANSWER, error))?.report;
                    let own = report.as_ref().and_then(|report| report.nodes.first());
                    let (revision, is_root) = (own.map(|own| own.revision), own.is_some_and(|own| own.parent.is_none()));
                    self.set_state(AgentState::Up { revision, report: report.filter(|_| is_root).map(Arc::new) });
                }
            }
        }
    }

    fn set_state(&self, state: AgentState) -> bool {
        let is_new = *self.publish.borrow() != state;
        if is_new {
            self.publish.send_replace(state);
            self.wake.notify_one();
        }
        is_new
    }
}
