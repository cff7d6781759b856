//! Takes one piece of work from the operator, and keeps the results until the operator has fetched
//! them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::{Context, bail, ensure};
use leafward_experiment::Progress;
use leafward_manifest::ValidSweep;
use leafward_operator::control::{Outcome, Request, Service, State, WORK_PATH, Work};
use leafward_operator::results::PARTS_MAX;
use tokio::sync::Notify;

use super::{analysis, parts, scenario, shards, sweep};

pub struct Worker {
    tls_dir: Option<PathBuf>,
    state: Mutex<State>,
    /// This pod's shard, and the number of shards.
    shard: Mutex<(usize, usize)>,
    /// The Scenario that the shards are of, or nothing if they are of an Analysis.
    simulated: OnceLock<ValidSweep>,
    pub released: Notify,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Worker {
    pub fn new(tls_dir: Option<PathBuf>) -> Self {
        Worker {
            tls_dir,
            state: Mutex::default(),
            shard: Mutex::default(),
            simulated: OnceLock::new(),
            released: Notify::new(),
        }
    }

    /// Starts `work` only if `is_due` accepts the state, so a repeated request has no effect.
    fn begin(
        self: &Arc<Self>,
        is_due: fn(&State) -> bool,
        work: impl Future<Output = anyhow::Result<State>> + Send + 'static,
    ) {
        let mut state = lock(&self.state);
        if !is_due(&state) {
            return;
        }
        *state = State::Working {
            progress: "0%".into(),
            share_done: 0.0,
        };
        let worker = self.clone();
        tokio::spawn(async move {
            // The work has its own task, so that a panic is also reported in the status.
            let outcome = tokio::spawn(work)
                .await
                .unwrap_or_else(|error| Err(error.into()));
            *lock(&worker.state) = outcome.unwrap_or_else(|error| {
                tracing::error!("{error:#}");
                State::Failed {
                    cause: format!("{error:#}"),
                }
            });
        });
    }

    async fn run(self: Arc<Self>, work: Work) -> anyhow::Result<State> {
        let folder = Path::new(WORK_PATH);
        let show = |progress: &Progress| {
            *lock(&self.state) = State::Working {
                progress: progress.to_string(),
                share_done: progress.share_done,
            }
        };
        let outcome = match work {
            Work::Scenario(work) => {
                let outcome = scenario::run(*work, self.tls_dir.as_deref(), folder, &show).await?;
                return Ok(State::Done(outcome));
            }
            Work::Simulation {
                work,
                shard,
                shard_count,
            } => {
                *lock(&self.shard) = (shard, shard_count);
                let valid = sweep::validate(&work)?;
                let valid = self.simulated.get_or_init(|| valid);
                sweep::simulate(valid, (shard, shard_count), folder, &show).await?
            }
            Work::Analysis {
                analysis,
                input,
                shard,
                shard_count,
            } => {
                *lock(&self.shard) = (shard, shard_count);
                analysis::search(*analysis, input, (shard, shard_count), folder).await?
            }
        };
        let (_, shard_count) = *lock(&self.shard);
        match shard_count {
            1 => self.merge().await,
            _ => Ok(State::Searched(outcome)),
        }
    }

    async fn merge(self: Arc<Self>) -> anyhow::Result<State> {
        let (folder, (_, shard_count)) = (Path::new(WORK_PATH), *lock(&self.shard));
        let merge = move || -> anyhow::Result<Outcome> {
            match self.simulated.get() {
                Some(simulated) => sweep::merge(simulated, shard_count, folder),
                None => analysis::merge(shard_count, folder),
            }
        };
        Ok(State::Done(tokio::task::spawn_blocking(merge).await??))
    }

    fn handle(self: &Arc<Self>, request: Request, body: &[u8]) -> anyhow::Result<Vec<u8>> {
        let (folder, (own_shard, shard_count)) = (Path::new(WORK_PATH), *lock(&self.shard));
        match request {
            Request::State => return Ok(serde_json::to_vec(&*lock(&self.state))?),
            Request::Start => {
                let work = serde_json::from_slice(body).context("cannot read the work")?;
                self.begin(|state| matches!(state, State::Idle), self.clone().run(work));
            }
            Request::Get { file, part } => {
                let (State::Searched(outcome) | State::Done(outcome)) = &*lock(&self.state) else {
                    bail!("it has no results");
                };
                let name = &outcome.files.get(file).context("it has no such file")?.name;
                return Ok(parts::read_part(&parts::packed_path(folder, name), part)?);
            }
            Request::Put { shard, part } => {
                ensure!(
                    shard != own_shard && shard < shard_count && part < PARTS_MAX,
                    "it needs no such part"
                );
                let path = parts::packed_path(folder, &shards::file_name(shard));
                parts::write_part(&path, part, body)?;
            }
            Request::Merge => {
                let merge = self.clone().merge();
                self.begin(|state| matches!(state, State::Searched(_)), merge);
            }
            Request::Quit => {}
            Request::Launch { .. } | Request::Kill => bail!("it is no agent's pod"),
        }
        Ok(Vec::new())
    }
}

impl Service for Worker {
    async fn answer(self: &Arc<Self>, request: Request, body: Vec<u8>) -> Result<Vec<u8>, String> {
        self.handle(request, &body)
            .map_err(|error| format!("{error:#}"))
    }

    fn quit(&self) {
        self.released.notify_one();
    }
}
