//! A connection to each agent, which keeps the agent configured and follows its status.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use leafward_client::access::Credentials;
use leafward_client::{Backoff, Client, ClientError, Upstream};
use leafward_protocol::{NodeConfig, Report, RuleSpec};
use tokio::sync::{Notify, watch};

use crate::build::Agent;
use crate::fetch::AgentPod;
use crate::names::AGENT_PORT;
use crate::task::Task;

const RETRY_MIN: Duration = Duration::from_millis(100);
const RETRY_MAX: Duration = Duration::from_secs(5);

// These go into the Topology's status, so they must not vary between attempts. The log has details.
const NO_ANSWER: &str = "its agent does not answer";
const TLS_FAILED: &str = "the TLS handshake with its agent fails; see its log and the operator's";
const CONFIG_REFUSED: &str = "its agent did not take its configuration; see the operator's log";
const RULES_REFUSED: &str = "its agent did not take the rules; see the operator's log";

#[derive(Clone, PartialEq)]
pub enum AgentState {
    /// The first attempt is in progress. The agent may be healthy, if the operator has just started.
    Unknown,
    Failed(&'static str),
    /// The agent answers. Only the root's report is kept, because it covers the whole tree.
    Up {
        revision: Option<u64>,
        report: Option<Arc<Report>>,
    },
}

/// Everything that the operator sends to one agent.
#[derive(Clone)]
struct Desired {
    config: Arc<NodeConfig>,
    upstream: Upstream,
    /// Only the root is given rules.
    rules: Option<Arc<[RuleSpec]>>,
    /// While the root runs one of these Rules, it is sent no rules, because they would end that one.
    rules_without_copy: BTreeSet<Arc<str>>,
}

impl Desired {
    /// Compares whole configurations, so no field can be left unsent. Between edits the pointers
    /// are equal, and the comparison costs nothing.
    fn has_config_of(&self, other: &Desired) -> bool {
        (Arc::ptr_eq(&self.config, &other.config) || self.config == other.config)
            && self.upstream == other.upstream
    }

    fn has_rules_of(&self, other: &Desired) -> bool {
        self.rules.as_ref().map(Arc::as_ptr) == other.rules.as_ref().map(Arc::as_ptr)
    }
}

struct Link {
    /// The pod's uid and address. If either changes, the link is replaced.
    target: (String, SocketAddr),
    desired: watch::Sender<Desired>,
    state: watch::Receiver<AgentState>,
    _task: Task,
}

/// The links by pod name. A pod is reached at its own IP address, which is known before DNS has it.
#[derive(Default)]
pub struct Links(BTreeMap<String, Link>);

impl Links {
    /// Opens, updates and closes links without waiting for any agent. `wake` is notified whenever
    /// an agent's state changes.
    pub fn sync(
        &mut self,
        agents: &[Agent],
        rules: &Arc<[RuleSpec]>,
        rules_without_copy: &BTreeSet<Arc<str>>,
        pods: &BTreeMap<String, AgentPod>,
        credentials: Option<&Credentials>,
        wake: &Arc<Notify>,
    ) {
        let mut before = std::mem::take(&mut self.0);
        for agent in agents {
            let Some(AgentPod {
                uid, ip: Ok(ip), ..
            }) = pods.get(&agent.pod_name)
            else {
                continue;
            };
            let target = (uid.clone(), SocketAddr::new(*ip, AGENT_PORT));
            let is_root = agent.config.parent.is_none();
            let desired = Desired {
                config: agent.config.clone(),
                upstream: agent.upstream.clone(),
                rules: is_root.then(|| rules.clone()),
                rules_without_copy: if is_root {
                    rules_without_copy.clone()
                } else {
                    BTreeSet::new()
                },
            };
            let link = match before.remove(&agent.pod_name) {
                Some(link) if link.target == target => {
                    link.desired.send_if_modified(|old| {
                        let is_new = !(old.has_config_of(&desired) && old.has_rules_of(&desired));
                        *old = desired;
                        is_new
                    });
                    link
                }
                _ => {
                    let worker = LinkWorker {
                        address: target.1,
                        credentials: credentials.cloned(),
                        desired: watch::Sender::new(desired),
                        state: watch::Sender::new(AgentState::Unknown),
                        wake: wake.clone(),
                    };
                    Link {
                        target,
                        desired: worker.desired.clone(),
                        state: worker.state.subscribe(),
                        _task: Task::spawn(worker.run(agent.pod_name.clone())),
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

/// The task behind one [`Link`].
struct LinkWorker {
    address: SocketAddr,
    /// `None` if agents run without TLS.
    credentials: Option<Credentials>,
    desired: watch::Sender<Desired>,
    state: watch::Sender<AgentState>,
    wake: Arc<Notify>,
}

/// A summary for the status, and a detail for the log.
type Failure = (&'static str, String);

fn failure(summary: &'static str) -> impl Fn(ClientError) -> Failure {
    move |error| (summary, error.to_string())
}

async fn runs_any(root: &Client, names: &BTreeSet<Arc<str>>) -> Result<bool, Failure> {
    if names.is_empty() {
        return Ok(false);
    }
    let report = root.status().await.map_err(failure(NO_ANSWER))?.report;
    let rules = report.and_then(|report| report.rules).unwrap_or_default();
    Ok(rules.iter().any(|rule| names.contains(&rule.name)))
}

impl LinkWorker {
    async fn run(self, pod: String) {
        let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
        loop {
            let Err((summary, detail)) = self.follow().await;
            if matches!(*self.state.borrow(), AgentState::Up { .. }) {
                backoff.reset();
            }
            if self.set_state(AgentState::Failed(summary)) {
                tracing::warn!(pod, "{summary}: {detail}");
            }
            tokio::time::sleep(backoff.next_delay()).await;
        }
    }

    /// Serves one connection. The agent may have restarted since the last one, so this begins by
    /// sending everything.
    async fn follow(&self) -> Result<Infallible, Failure> {
        let mut updates = self.desired.subscribe();
        let node = updates.borrow().config.name.clone();
        let client = Client::connect_to(self.address, &node, self.credentials.as_ref());
        let client = client.map_err(failure(NO_ANSWER))?;
        let mut statuses = match client.watch_status().await {
            Err(error) if error.is_tls_failure() => return Err(failure(TLS_FAILED)(error)),
            result => result.map_err(failure(NO_ANSWER))?,
        };
        let mut sent: Option<Desired> = None;
        loop {
            let desired = updates.borrow_and_update().clone();
            if !sent.iter().any(|sent| sent.has_config_of(&desired)) {
                let result = client.configure(&desired.config, &desired.upstream).await;
                result.map_err(failure(CONFIG_REFUSED))?;
            }
            if let Some(rules) = &desired.rules
                && !sent.iter().any(|sent| sent.has_rules_of(&desired))
                && !runs_any(&client, &desired.rules_without_copy).await?
            {
                let result = client.set_rules(rules).await;
                result.map_err(failure(RULES_REFUSED))?;
            }
            sent = Some(desired);
            let status = tokio::select! {
                Ok(()) = updates.changed() => continue,
                status = statuses.next() => status,
            };
            let status = status.ok_or_else(|| (NO_ANSWER, "the agent ended the stream".into()))?;
            let report = status.map_err(failure(NO_ANSWER))?.report;
            let own = report.as_ref().and_then(|report| report.nodes.first());
            let is_root = own.is_some_and(|own| own.parent.is_none());
            self.set_state(AgentState::Up {
                revision: own.map(|own| own.revision),
                report: report.filter(|_| is_root).map(Arc::new),
            });
        }
    }

    /// Returns whether the state has changed.
    fn set_state(&self, state: AgentState) -> bool {
        let is_new = *self.state.borrow() != state;
        if is_new {
            self.state.send_replace(state);
            self.wake.notify_one();
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures;

    #[test]
    fn a_change_that_leaves_the_revision_alone_is_still_sent() {
        let config = &fixtures::accepted(json!({})).valid.nodes[0];
        let desired = |config: &NodeConfig| Desired {
            config: Arc::new(config.clone()),
            upstream: Upstream::default(),
            rules: None,
            rules_without_copy: BTreeSet::new(),
        };
        let edited = NodeConfig {
            max_rules: Some(1),
            ..config.clone()
        };
        assert!(desired(config).has_config_of(&desired(config)));
        assert!(!desired(config).has_config_of(&desired(&edited)));
    }
}
