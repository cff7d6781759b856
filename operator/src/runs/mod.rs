//! Scenarios and Analyses, which run once for each generation.
//!
//! A task takes each from its spec to its end, and then stops. It learns where the run stands from
//! the status and the pods, so a new leader goes on where the last stopped.

mod analysis;
mod input;
mod jobs;
mod keys;
mod objects;
mod plan;
mod pods;
pub mod results;
mod scenario;
mod search;
mod standing;

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use kube::Resource;
use leafward_api::Phase;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use crate::dispatch::Task;
use crate::fetch::{self, Cache, Change, Key, Seen, Store};
use crate::reconcile::Shared;
use crate::report::{Status, Writer};
use objects::{Keep, Run};
use standing::{Standing, Step};

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_MAX: Duration = Duration::from_secs(30);
const PASS_TIMEOUT: Duration = Duration::from_secs(120);

/// A new leader sweeps after every run that has ended, and there may be thousands.
static SWEEPS: Semaphore = Semaphore::const_new(4);

/// What differs between the two kinds.
trait Driver: Default + Send + Sync + 'static {
    type Object: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + Send
        + Sync;
    type Status: Status + Into<Standing> + Clone + PartialEq + Send + Sync;
    /// What stays of a run that has its results.
    const KEEP: Keep;

    fn store(cache: &Cache) -> &Store<Arc<Seen<Self::Object, Self::Status>>>;

    fn status(step: Step, generation: i64, before: &Standing) -> Self::Status;

    /// An error is tried again.
    fn advance(
        &mut self,
        run: &Run,
        object: &Self::Object,
        has_started: bool,
    ) -> impl Future<Output = Result<Step, String>> + Send;
}

/// Returns only if a watch ends.
pub async fn run(shared: Arc<Shared>) {
    let (client, namespace) = (&shared.client, shared.settings.namespace.as_deref());
    let (scenarios, analyses) = fetch::watch_runs(client, namespace, &shared.cache);
    tokio::select! {
        () = dispatch::<scenario::Conductor>(&shared, scenarios) => {}
        () = dispatch::<analysis::Searcher>(&shared, analyses) => {}
    }
}

async fn dispatch<D: Driver>(
    shared: &Arc<Shared>,
    mut changes: impl futures::Stream<Item = Change> + Unpin,
) {
    let store = D::store(&shared.cache);
    let mut tasks: HashMap<Key, ((String, i64), Task)> = HashMap::new();
    while let Some(change) = changes.next().await {
        let keys = match change {
            Change::Keys(keys) => keys,
            Change::Everything => {
                let listed = store.map_all(|key, _| key.clone());
                listed.into_iter().chain(tasks.keys().cloned()).collect()
            }
        };
        for key in keys {
            let Some(seen) = store.get(&key) else {
                tasks.remove(&key);
                continue;
            };
            let version = (seen.uid.clone(), seen.generation);
            if tasks.get(&key).is_none_or(|(known, _)| *known != version) {
                let task = Task::spawn(Reconciler::<D>::new(shared, &key, seen).run());
                tasks.insert(key, (version, task));
            }
        }
    }
}

struct Reconciler<D: Driver> {
    run: Run,
    seen: Arc<Seen<D::Object, D::Status>>,
    /// As last written. Nobody else writes it, and the watch may lag.
    status: Option<D::Status>,
    writer: Writer<D::Object, D::Status>,
    driver: D,
    has_swept_earlier_runs: bool,
}

impl<D: Driver> Reconciler<D> {
    fn new(shared: &Arc<Shared>, key: &Key, seen: Arc<Seen<D::Object, D::Status>>) -> Self {
        let is_current = |status: &D::Status| {
            let standing: Standing = status.clone().into();
            standing.observed_generation == Some(seen.generation)
        };
        Reconciler {
            run: Run {
                shared: shared.clone(),
                kind: D::Object::kind(&()).into(),
                key: key.clone(),
                uid: seen.uid.clone(),
                generation: seen.generation,
            },
            status: seen.status.clone().filter(is_current),
            writer: Writer::new(&shared.client, key),
            driver: D::default(),
            has_swept_earlier_runs: false,
            seen,
        }
    }

    fn standing(&self) -> Standing {
        self.status.clone().map(Into::into).unwrap_or_default()
    }

    async fn run(mut self) {
        let mut delay = POLL_INTERVAL;
        loop {
            let (began, has_ended) = (Instant::now(), self.standing().has_ended());
            let outcome = if has_ended {
                self.clean_up().await
            } else {
                within_time(self.pass()).await
            };
            let Run {
                shared, kind, key, ..
            } = &self.run;
            shared
                .metrics
                .count_pass(kind, began.elapsed(), outcome.is_err());
            match outcome {
                Ok(()) if has_ended => return,
                Ok(()) if self.standing().has_ended() => continue,
                Ok(()) => delay = POLL_INTERVAL,
                Err(cause) => {
                    delay = (delay * 2).min(RETRY_MAX);
                    tracing::warn!(kind, object = %key, "{cause}; trying again in {delay:?}");
                }
            }
            sleep(delay).await;
        }
    }

    async fn pass(&mut self) -> Result<(), String> {
        let cache = &self.run.shared.cache;
        if !(cache.is_synced() && cache.scenarios.is_synced()) {
            return Ok(());
        }
        if !self.has_swept_earlier_runs {
            self.run.sweep(Keep::All).await?;
            self.has_swept_earlier_runs = true;
        }
        let before = self.standing();
        let has_started = before.phase == Some(Phase::Running);
        let outcome = match &self.seen.object {
            Ok(object) => self.driver.advance(&self.run, object, has_started).await,
            Err(cause) => Ok(Step::Failed("Invalid", cause.clone())),
        };
        let fault = outcome.as_ref().err().cloned();
        let step = outcome.unwrap_or_else(|cause| Step::Waiting("ApplyFailed", cause));
        let status = D::status(step, self.run.generation, &before);
        if self.status.as_ref() != Some(&status) {
            self.writer
                .write_one(&self.seen, &before.conditions, &status)
                .await?;
            self.status = Some(status);
        }
        fault.map_or(Ok(()), Err)
    }

    async fn clean_up(&self) -> Result<(), String> {
        let _turn = SWEEPS.acquire().await;
        let keep = match self.standing().stored {
            Some(_) => D::KEEP,
            None => Keep::Results,
        };
        within_time(self.run.sweep(keep)).await
    }
}

async fn within_time(work: impl Future<Output = Result<(), String>>) -> Result<(), String> {
    let outcome = timeout(PASS_TIMEOUT, work).await;
    outcome.unwrap_or_else(|_| Err("the pass timed out".into()))
}
