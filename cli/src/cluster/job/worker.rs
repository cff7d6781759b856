//! Takes one piece of work from the operator, and keeps the results until the operator has fetched
//! them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, bail, ensure};
use leafward_operator::control::{Request, Service, State, WORK_PATH, Work};
use leafward_operator::results::PARTS_MAX;
use tokio::sync::Notify;

use super::{analysis, parts, scenario};

pub struct Worker {
    tls_dir: Option<PathBuf>,
    state: Mutex<State>,
    /// This pod's shard, and the number of shards.
    shard: Mutex<(usize, usize)>,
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
        match work {
            Work::Scenario(work) => {
                let show = |progress| {
                    *lock(&self.state) = State::Working {
                        progress,
                        share_done: 0.0,
                    }
                };
                let outcome = scenario::run(*work, self.tls_dir.as_deref(), folder, &show).await?;
                Ok(State::Done(outcome))
            }
            Work::Simulation { .. } => bail!("it cannot share the runs of a Scenario"),
            Work::Analysis {
                analysis,
                input,
                shard,
                shard_count,
            } => {
                *lock(&self.shard) = (shard, shard_count);
                let outcome =
                    analysis::search(*analysis, input, (shard, shard_count), folder).await?;
                match shard_count {
                    1 => Ok(State::Done(analysis::merge(1, folder).await?)),
                    _ => Ok(State::Searched(outcome)),
                }
            }
        }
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
                let path = parts::packed_path(folder, &analysis::shard_file(shard));
                parts::write_part(&path, part, body)?;
            }
            Request::Merge => {
                let merge =
                    async move { Ok(State::Done(analysis::merge(shard_count, folder).await?)) };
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
