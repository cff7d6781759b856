//! What `run` says of brokers, sensors' messages and sinks.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;

use anyhow::anyhow;
use leafward_endpoint::Secret;
use leafward_node_agent::Agent;
use leafward_protocol::{NodeConfig, Report, RuleSpec, Subject};

use crate::output;

/// Without a cluster, no Secret can turn up later, so one that is of no use is an error.
pub fn require_secrets(nodes: &[NodeConfig], rules: &[RuleSpec]) -> anyhow::Result<()> {
    let check = |kind: &str, name: &str, secret: &Secret| {
        secret
            .data()
            .map(drop)
            .map_err(|cause| anyhow!("{kind} {name}: {cause}"))
    };
    for node in nodes {
        node.secrets()
            .try_for_each(|secret| check("node", &node.name, secret))?;
    }
    for rule in rules {
        rule.secrets()
            .try_for_each(|secret| check("rule", &rule.source.name, secret))?;
    }
    Ok(())
}

/// The causes that the user has been told, by node.
#[derive(Default, PartialEq)]
pub struct Told(BTreeMap<(Arc<str>, Subject), String>);

impl Told {
    fn of(report: &Report) -> Self {
        let causes = report.nodes.iter().flat_map(|node| {
            node.troubles.iter().map(|trouble| {
                (
                    (node.name.clone(), trouble.subject.clone()),
                    trouble.last_cause.clone(),
                )
            })
        });
        Told(causes.collect())
    }

    /// Tells each cause once, however many messages or tries have it.
    pub async fn tell_during<T>(&mut self, work: impl Future<Output = T>, root: &Agent) -> T {
        tokio::select! {
            outcome = work => outcome,
            never = self.keep_telling(root) => match never {},
        }
    }

    async fn keep_telling(&mut self, root: &Agent) -> Infallible {
        loop {
            let news = Told::of(&root.report_when(|report| Told::of(report) != *self).await);
            for (key @ (node, subject), cause) in &news.0 {
                if self.0.remove(key).as_ref() != Some(cause) {
                    output::note(format_args!("warning: node {node}, {subject}: {cause}"));
                }
            }
            for (node, subject) in std::mem::replace(self, news).0.into_keys() {
                output::note(format_args!("node {node}, {subject}: the trouble is over"));
            }
        }
    }
}
