//! Answers people's questions for a node's whole subtree.
//!
//! A question goes down the links, each node answers for itself, and the answers come back the same
//! way. So the asker needs to reach only one agent. None of this is part of the protocol: a node's
//! state is only read, and no question or answer is stored or repeated.

mod own;
mod relay;
mod tally;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use leafward_inspection::{Question, Reply};
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

pub use relay::{Relay, answer_parent};
pub use tally::Refusals;

use crate::driver::NodeDriver;
use crate::sparql::on_own_thread;

/// The threads that work on answers, for all agents of the process together.
static WORKERS: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(2)));
/// Less JSON than this is handled on the agent's own thread, where that is quicker than a handover.
const INLINE_MAX_BYTES: usize = 16 << 10;

/// By node: its answer as JSON.
type Answers = BTreeMap<String, Vec<u8>>;

/// Runs `work` without holding up the rules. Returns `None` if it meets a bug.
pub async fn aside<T: Send + 'static>(
    is_long: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    if !is_long {
        return Some(work());
    }
    let permit = WORKERS.clone().acquire_owned().await.ok()?;
    let outcome = on_own_thread(permit, || Ok(work())).await;
    outcome
        .inspect_err(|error| tracing::error!("cannot answer a question: {error}"))
        .ok()
}

/// Puts one or more questions to a subtree, and keeps track of the nodes that do not answer.
pub struct Survey {
    driver: Arc<NodeDriver>,
    timeout: Duration,
    /// The nodes that have answered every question so far, with whether the tree counts them as up.
    answering: Vec<(String, bool)>,
    silent: Vec<(String, bool)>,
}

impl Survey {
    pub fn new(driver: Arc<NodeDriver>, timeout: Duration) -> Self {
        let nodes = driver.status().report.unwrap_or_default().nodes;
        let answering = nodes
            .iter()
            .map(|node| (node.name.to_string(), node.is_reachable))
            .collect();
        Survey {
            driver,
            timeout,
            answering,
            silent: Vec::new(),
        }
    }

    /// Returns the answers by node. A node that has failed to answer once is not asked again.
    pub async fn ask<T: DeserializeOwned + Send + 'static>(
        &mut self,
        question: &Question,
    ) -> BTreeMap<String, T> {
        let json = serde_json::to_vec(question).unwrap_or_default();
        let skipped = self.silent.iter().map(|(name, _)| name.clone()).collect();
        let answers = relay::gather(&self.driver, json, self.timeout, skipped).await;
        let is_long = answers.values().map(Vec::len).sum::<usize>() > INLINE_MAX_BYTES;
        let decode =
            |(node, json): (String, Vec<u8>)| Some((node, serde_json::from_slice(&json).ok()?));
        let answers = aside(is_long, move || {
            BTreeMap::from_iter(answers.into_iter().filter_map(decode))
        })
        .await;
        let answers = answers.unwrap_or_default();
        self.silent.extend(
            self.answering
                .extract_if(.., |(name, _)| !answers.contains_key(name)),
        );
        answers
    }

    pub fn is_whole(&self) -> bool {
        self.silent.is_empty()
    }

    pub fn reply<T>(self, body: T) -> Reply<T> {
        let linked_count = self.silent.iter().filter(|(_, is_up)| *is_up).count();
        let warning = format!(
            "the tree counts {linked_count} of those nodes as reachable: a link is slow or has just failed, or an agent is busy or of version 0.1.0"
        );
        Reply {
            body,
            unreachable_count: self.silent.len(),
            unreachable: self.silent.into_iter().map(|(name, _)| name).collect(),
            warnings: Vec::from_iter((linked_count > 0).then_some(warning)),
        }
    }
}
