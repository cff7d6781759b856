//! Reports problems with Secrets, brokers, sensors' messages and sinks, for `run` and `agent`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use anyhow::anyhow;
use leafward_node_agent::Agent;
use leafward_protocol::{NodeConfig, Report, RuleSpec, Subject};

use crate::output;

/// Checks that every Secret is usable. Without a cluster, a Secret cannot appear later, so a
/// missing or invalid one is an error.
pub fn require_secrets(nodes: &[NodeConfig], rules: &[RuleSpec]) -> anyhow::Result<()> {
    for node in nodes {
        for secret in node.secrets() {
            (secret.data()).map_err(|cause| anyhow!("node {}: {cause}", node.name))?;
        }
    }
    for rule in rules {
        for sink in &rule.sinks {
            (sink.endpoint()).map_err(|cause| anyhow!("rule {}: {cause}", rule.source.name))?;
        }
    }
    Ok(())
}

/// The last cause that was printed for each trouble, by node and subject.
#[derive(Default, PartialEq)]
pub struct TroubleLog(BTreeMap<(Arc<str>, Subject), String>);

impl TroubleLog {
    fn of(report: &Report) -> Self {
        let mut causes = BTreeMap::new();
        for node in &report.nodes {
            for trouble in &node.troubles {
                let key = (node.name.clone(), trouble.subject.clone());
                causes.insert(key, trouble.last_cause.clone());
            }
        }
        TroubleLog(causes)
    }

    /// Runs `work`, and meanwhile prints the tree's troubles. Each cause is printed once, however
    /// many messages or retries it affects.
    pub async fn print_during<T>(&mut self, work: impl Future<Output = T>, root: &Agent) -> T {
        tokio::select! {
            outcome = work => outcome,
            never = self.print_changes(root) => match never {},
        }
    }

    async fn print_changes(&mut self, root: &Agent) -> Infallible {
        loop {
            let current = TroubleLog::of(
                &root
                    .report_when(|report| TroubleLog::of(report) != *self)
                    .await,
            );
            for (key @ (node, subject), cause) in &current.0 {
                if self.0.remove(key).as_ref() != Some(cause) {
                    output::warn(format_args!("node {node}, {subject}: {cause}"));
                }
            }
            for (node, subject) in std::mem::replace(self, current).0.into_keys() {
                output::note(format_args!("node {node}, {subject}: the trouble is over"));
            }
        }
    }
}
