//! An agent's state on disk: its node's records, its queues of events, and the URLs that it dials.

mod file;
mod folder;
mod format;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use folder::Folder;
use leafward_client::Upstream;
use leafward_client::names::Addresses;
use leafward_protocol::{Change, Record};
use tokio::sync::oneshot;

pub use queue::{
    Entry, EntryKey, Journal, QueueId, RestoredEvents, RestoredQueue, SavedQueue, SetAsideRaise,
    SinkHeader,
};

/// Why an agent cannot start. A full or damaged disk is not among the reasons.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot keep state in {folder}: {cause}")]
    Unusable { folder: PathBuf, cause: String },
    #[error("another agent keeps its state in {0}; each needs a folder of its own")]
    InUse(PathBuf),
    #[error(
        "{file} has format {format}, from a later version of Leafward; run that version, or move the file away to start without state"
    )]
    LaterFormat { file: PathBuf, format: u32 },
    #[error("{folder} holds the state of node {found}, not {own}")]
    OtherNode {
        folder: PathBuf,
        found: String,
        own: String,
    },
}

/// What the agent saves apart from its node and its queues.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    /// A random number that stays the same for as long as the state lasts.
    pub identity: u64,
    pub upstream: Upstream,
    /// The addresses to dial if a host's name does not resolve.
    pub addresses: Addresses,
}

/// A row of what the sources save, in formats of their own. `None` removes the row.
pub type SourceChange = (String, Option<Vec<u8>>);

/// Everything in a store.
#[derive(Default)]
pub struct Contents {
    pub profile: Profile,
    pub records: Vec<Record>,
    pub sources: Vec<(String, Vec<u8>)>,
    pub queues: BTreeMap<QueueId, RestoredQueue>,
}

/// What was found when a store was opened.
#[derive(Default)]
pub struct Opened {
    /// `None` if there is no state, or none that can be read.
    pub contents: Option<Contents>,
    /// Why the state could not be read, or cannot be written.
    pub failure: Option<String>,
}

/// Changes that are written atomically.
#[derive(Default)]
pub struct Transaction {
    /// Whether the transaction holds the whole state, and replaces what was saved.
    pub starts_afresh: bool,
    pub profile: Option<Profile>,
    pub changes: Vec<Change>,
    pub sources: Vec<SourceChange>,
    /// `None` removes the entry.
    pub entries: Vec<(EntryKey, Option<Entry>)>,
}

impl Transaction {
    pub fn is_empty(&self) -> bool {
        self.profile.is_none()
            && self.changes.is_empty()
            && self.sources.is_empty()
            && self.entries.is_empty()
    }
}

/// Completes when a transaction is on disk, or has failed.
pub type PendingWrite = oneshot::Receiver<Result<(), String>>;

/// The handle of the thread that writes. Dropping it ends that thread, which unlocks the folder.
pub struct Store {
    jobs: mpsc::Sender<(Transaction, oneshot::Sender<Result<(), String>>)>,
    closed: oneshot::Receiver<()>,
}

impl Store {
    /// Locks the folder. Blocks while it checks and reads the whole file.
    pub fn open(path: &Path, node: &str) -> Result<(Store, Opened), StoreError> {
        let mut folder = Folder::claim(path)?;
        let opened = folder.load(node)?;
        let ((jobs, queued), (is_open, closed)) = (mpsc::channel(), oneshot::channel());
        let store = Store { jobs, closed };
        let write = move || {
            for (transaction, outcome) in queued {
                drop(outcome.send(folder.write(&transaction)));
            }
            drop((folder, is_open));
        };
        let thread = std::thread::Builder::new().name("store".into());
        thread.spawn(write).map_err(|cause| StoreError::Unusable {
            folder: path.into(),
            cause: cause.to_string(),
        })?;
        Ok((store, opened))
    }

    /// Queues a transaction. After a failure, only one that starts afresh can succeed.
    pub fn write(&self, transaction: Transaction) -> PendingWrite {
        let (sender, outcome) = oneshot::channel();
        drop(self.jobs.send((transaction, sender)));
        outcome
    }

    pub async fn close(self) {
        drop(self.jobs);
        drop(self.closed.await);
    }
}
