//! Scenarios and Analyses, which run to an end once for each generation of their spec.
//!
//! [`RunLoop`] does what the two kinds share, and each kind has a reconciler that implements
//! [`RunKind`]. The state of a run is read from its status and its pods, so a new leader continues
//! where the last one stopped.

mod analysis;
mod build;
mod credentials;
mod input;
mod owner;
mod plan;
mod pods;
pub mod results;
mod run;
mod scenario;
mod shards;
mod simulation;
mod status;

use std::sync::Arc;
use std::time::Duration;

use kube::Resource;
use leafward_api::Phase;
use leafward_client::Backoff;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::Shared;
use crate::fetch::{Cache, Cached, Key, Store};
use crate::k8s::Kind;
use crate::report::{Status, Writer};
use crate::task::with_timeout;
pub use analysis::AnalysisReconciler;
use owner::Owner;
pub use plan::validate as validate_scenario_work;
use run::{Keep, Run};
pub use scenario::ScenarioReconciler;
use status::{RunStatus, Step};

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_MIN: Duration = Duration::from_secs(4);
const RETRY_MAX: Duration = Duration::from_secs(30);

/// Limits concurrent clean-ups. A new leader checks every run that has ended, of which there may
/// be thousands.
static CLEAN_UPS: Semaphore = Semaphore::const_new(4);

/// The reconciler of Scenarios or of Analyses.
pub trait RunKind: Default + Send + Sync + 'static {
    type Object: Kind + Send + Sync;
    type Status: Status + DeserializeOwned + Into<RunStatus> + Clone + PartialEq + Send + Sync;
    /// The objects that remain once a run has stored its results.
    const KEEP: Keep;

    fn store(cache: &Cache) -> &Store<Arc<Cached<Self::Object, Self::Status>>>;

    /// The fetch, validate, build and apply steps of one pass. After a failure it is called again.
    fn advance(
        &mut self,
        run: &mut Run,
        object: &Self::Object,
        has_started: bool,
    ) -> impl Future<Output = Result<Step, String>> + Send;

    /// The report step: the status that follows from `step`.
    fn status(step: Step, generation: i64, before: &RunStatus) -> Self::Status;
}

/// Makes passes over one generation of an object until its run has ended, and then cleans up.
pub struct RunLoop<K: RunKind> {
    run: Run,
    cached: Arc<Cached<K::Object, K::Status>>,
    /// The status as last written. Nobody else writes it, and the watch may lag.
    status: Option<K::Status>,
    writer: Writer<K::Object, K::Status>,
    reconciler: K,
    has_pruned_earlier_runs: bool,
}

impl<K: RunKind> RunLoop<K> {
    pub fn new(shared: &Arc<Shared>, key: &Key, cached: Arc<Cached<K::Object, K::Status>>) -> Self {
        let owner = Owner {
            kind: K::Object::kind(&()).into(),
            key: key.clone(),
            uid: cached.uid.clone(),
            generation: cached.generation,
        };
        let is_current = |status: &K::Status| {
            Into::<RunStatus>::into(status.clone()).observed_generation == Some(cached.generation)
        };
        RunLoop {
            run: Run::new(shared.clone(), owner),
            status: cached.status.clone().filter(is_current),
            writer: Writer::new(&shared.client, key),
            reconciler: K::default(),
            has_pruned_earlier_runs: false,
            cached,
        }
    }

    fn run_status(&self) -> RunStatus {
        self.status.clone().map(Into::into).unwrap_or_default()
    }

    pub async fn run(mut self) {
        let mut backoff = Backoff::new(RETRY_MIN, RETRY_MAX);
        loop {
            let (began, has_ended) = (Instant::now(), self.run_status().has_ended());
            let result = if has_ended {
                self.clean_up().await
            } else {
                with_timeout(self.pass()).await
            };
            let (Owner { kind, key, .. }, metrics) = (&self.run.owner, &self.run.shared.metrics);
            metrics.count_pass(kind, began.elapsed(), result.is_err());
            match result {
                Ok(()) if has_ended => return,
                Ok(()) if self.run_status().has_ended() => {}
                Ok(()) => {
                    backoff.reset();
                    sleep(POLL_INTERVAL).await;
                }
                Err(cause) => {
                    let delay = backoff.next_delay();
                    tracing::warn!(kind, object = %key, "{cause}; trying again in {delay:.1?}");
                    sleep(delay).await;
                }
            }
        }
    }

    async fn pass(&mut self) -> Result<(), String> {
        let before = self.run_status();
        let (run, cached) = (&mut self.run, &self.cached);
        if !(run.shared.cache.is_synced() && run.shared.cache.scenarios.is_synced()) {
            return Ok(());
        }
        if !self.has_pruned_earlier_runs {
            run.prune(Keep::All).await?;
            self.has_pruned_earlier_runs = true;
        }
        let has_started = before.phase == Some(Phase::Running);
        let result = match &cached.object {
            Ok(object) => self.reconciler.advance(run, object, has_started).await,
            Err(cause) => Ok(Step::Failed("Invalid", cause.clone())),
        };
        let failure = result.as_ref().err().cloned();
        let step = result.unwrap_or_else(|cause| Step::Waiting("ApplyFailed", cause));
        let status = K::status(step, cached.generation, &before);
        if self.status.as_ref() != Some(&status) {
            let written = self.writer.write_one(cached, &before.conditions, &status);
            written.await?;
            self.status = Some(status);
        }
        failure.map_or(Ok(()), Err)
    }

    async fn clean_up(&self) -> Result<(), String> {
        let _permit = CLEAN_UPS.acquire().await;
        let keep = self.run_status().stored.map_or(Keep::Results, |_| K::KEEP);
        with_timeout(self.run.prune(keep)).await
    }
}
