//! Why a Scenario could not run to its end.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use leafward_client::ClientError;

use crate::TestbedError;

#[derive(Debug, thiserror::Error)]
pub enum RunError {
    #[error("{0}")]
    Recording(String),
    #[error(transparent)]
    Testbed(#[from] TestbedError),
    #[error("node {node}: {cause}")]
    Agent { node: Arc<str>, cause: ClientError },
    #[error("{0}")]
    Unsettled(String),
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("stopped before its end")]
    Cancelled,
    #[error("{run}: {}", cause.with_causes())]
    InRun { run: String, cause: Box<RunError> },
    /// Why the shards of a sweep lack a run.
    #[error("{0}")]
    Shard(String),
    #[error(transparent)]
    Task(#[from] tokio::task::JoinError),
}

impl RunError {
    pub(crate) fn with_causes(&self) -> String {
        let chain = std::iter::successors(Some(self as &dyn Error), |&error| error.source());
        Vec::from_iter(chain.map(ToString::to_string)).join(": ")
    }

    pub(crate) fn writing(path: &Path) -> impl FnOnce(io::Error) -> RunError + use<> {
        let path = path.to_owned();
        |cause| RunError::Write { path, cause }
    }
}
