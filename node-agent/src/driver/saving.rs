//! Takes the state to disk, one commit at a time, and goes on from memory when the disk fails.

use std::sync::Arc;
use std::time::Duration;

use leafward_protocol::{Node, Subject, Ticket, Trouble};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::{NodeDriver, State};
use crate::store::{Contents, Entry, Journal, Opened, Outcome, Profile, SavedQueue};
use crate::store::{Store, Transaction};

/// While events keep coming, commits begin no closer than this, so that each takes more of them.
const COMMIT_GAP: Duration = Duration::from_millis(5);
/// Events wait no longer than this for a disk that hangs.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);
/// Each try writes the whole state, so the pauses between them double.
const RETRY_MIN: Duration = Duration::from_secs(1);
const RETRY_MAX: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Disk {
    /// `None` without a state folder, and once the agent has stopped.
    store: Option<Store>,
    pub journal: Journal,
    pub profile: Profile,
    saved_profile: Option<Profile>,
    is_committing: bool,
    /// When the saver will look again by itself.
    armed: Option<Instant>,
    /// The agent runs from memory.
    pub is_failing: bool,
    pub commit_count: u64,
    pub failure_count: u64,
    last_cause: String,
}

impl Disk {
    /// `identity` holds unless one was saved.
    pub fn new(identity: u64) -> Self {
        let mut disk = Disk::default();
        disk.profile.identity = identity;
        disk
    }

    pub fn is_in_use(&self) -> bool {
        self.store.is_some()
    }

    /// It stays when it is over, since a crash meanwhile, or the damage, may have cost events.
    pub fn trouble(&self) -> Option<Trouble> {
        (self.failure_count > 0).then(|| Trouble {
            subject: Subject::Disk,
            is_ongoing: self.is_failing,
            count: self.failure_count,
            waiting_count: 0,
            last_cause: if self.is_failing {
                format!("{}; the rules run from memory", self.last_cause)
            } else {
                format!("{}; it is being saved again", self.last_cause)
            },
        })
    }
}

impl State {
    fn commit_due(&self) -> Option<Instant> {
        let node = self.node.as_ref().filter(|node| node.is_saving())?;
        let own = node.commit_due().map(|time| self.clock.instant_of(time));
        let is_new = self.disk.saved_profile.as_ref() != Some(&self.disk.profile);
        let dues = [own, self.disk.journal.due(), is_new.then(Instant::now)];
        dues.into_iter().flatten().min()
    }

    /// After each step.
    pub(super) fn wake_saver(&mut self) {
        let due = self
            .node
            .as_ref()
            .and_then(Node::commit_due)
            .map(|due| self.clock.instant_of(due));
        if due.is_some_and(|due| self.disk.armed.is_none_or(|armed| due < armed)) {
            self.disk.armed = due;
            self.disk.journal.has_news.notify_one();
        }
    }

    /// The next commit has the whole state.
    pub(super) fn start_saving(&mut self) {
        let Some(node) = self.node.as_mut().filter(|_| self.disk.is_in_use()) else {
            return;
        };
        node.start_saving();
        self.disk.journal.turn_on();
        self.disk.saved_profile = None;
        self.sinks.note_all();
        if let Some(experiment) = &self.experiment {
            experiment.outbox.queue.note_all();
        }
    }

    /// `None` if no event that the node has made so far waits for the disk.
    pub fn unsaved(&self) -> Option<Ticket> {
        let node = self.node.as_ref()?;
        Some(node.ticket()).filter(|ticket| !node.has_saved(*ticket))
    }
}

impl NodeDriver {
    /// Before any task runs. With `awaits_upstream`, the saved URLs are not dialled.
    pub fn restore(&self, store: Store, opened: Opened, awaits_upstream: bool) {
        let state = &mut *self.lock();
        state.disk.store = Some(store);
        let is_writable = opened.fault.is_none();
        if let Some(cause) = opened.fault {
            self.note_failure(state, cause);
        }
        let Some(Contents {
            profile,
            records,
            entries,
        }) = opened.contents
        else {
            return;
        };
        let now = state.now();
        let Ok(mut node) = Node::restore(records, self.incarnation, now) else {
            return;
        };
        for ((queue, serial), entry) in entries {
            match (queue, entry, &mut state.experiment) {
                (SavedQueue::APPLICATION, Entry::Event(outbound), Some(experiment)) => {
                    experiment.outbox.queue.restore(serial, outbound)
                }
                (_, entry, _) => state.sinks.restore((queue, serial), entry),
            }
        }
        if is_writable {
            state.disk.journal.turn_on()
        } else {
            node.stop_saving()
        }
        let config = node.config().clone();
        state.node = Some(node);
        state.disk.saved_profile = Some(profile.clone());
        if !awaits_upstream && let Err(error) = self.dial_upwards(state, &config, &profile.upstream)
        {
            tracing::warn!("the saved URL of the parent or the root is of no use: {error}");
        }
        state.disk.profile = profile;
        self.follow_config(state, &config);
        self.step(state);
        tracing::info!("node {} goes on from its saved state", self.name);
    }

    /// Waits until the events that were made before the ticket are on disk, or the disk has failed.
    pub async fn saved(&self, ticket: Option<Ticket>) {
        let Some(ticket) = ticket else { return };
        loop {
            let committed = self.committed.notified();
            if self
                .lock()
                .node
                .as_ref()
                .is_none_or(|node| node.has_saved(ticket))
            {
                return;
            }
            committed.await;
        }
    }

    pub async fn all_saved(&self) {
        let ticket = self.lock().unsaved();
        self.saved(ticket).await;
    }

    /// Sleeps for good while nothing changes.
    pub async fn keep_saved(self: Arc<Self>) {
        let has_news = self.lock().disk.journal.has_news.clone();
        let mut pause = RETRY_MIN;
        loop {
            if self
                .lock()
                .node
                .as_ref()
                .is_some_and(|node| !node.is_saving())
            {
                sleep(pause).await;
                pause = RETRY_MAX.min(pause * 2);
                let state = &mut *self.lock();
                if !state.disk.is_in_use() {
                    return;
                }
                state.start_saving();
            }
            let started = Instant::now();
            match self.next_due() {
                Some(due) if due <= Instant::now() => {
                    if !self.commit().await {
                        continue;
                    }
                    pause = RETRY_MIN;
                    if self.next_due().is_some_and(|due| due <= Instant::now()) {
                        sleep_until(started + COMMIT_GAP).await;
                    }
                }
                Some(due) => drop(timeout_at(due, has_news.notified()).await),
                None => has_news.notified().await,
            }
        }
    }

    fn next_due(&self) -> Option<Instant> {
        let state = &mut *self.lock();
        // A node makes no commit while some input awaits its step.
        if state.unsaved().is_some() && state.node.as_ref().and_then(Node::commit_due).is_none() {
            self.step(state);
        }
        state.disk.armed = state.commit_due().filter(|_| state.disk.is_in_use());
        state.disk.armed
    }

    /// Gives whether it is on disk.
    async fn commit(&self) -> bool {
        let Some(mut outcome) = self.begin_commit() else {
            return true;
        };
        let Ok(written) = timeout(COMMIT_TIMEOUT, &mut outcome).await else {
            let seconds = COMMIT_TIMEOUT.as_secs();
            self.end_commit(Err(format!("a write has taken over {seconds} s")));
            drop(outcome.await);
            return false;
        };
        self.end_commit(written.unwrap_or_else(|_| Err("its writer has ended".into())))
    }

    fn begin_commit(&self) -> Option<Outcome> {
        let state = &mut *self.lock();
        state.disk.store.as_ref()?;
        if state
            .node
            .as_ref()
            .filter(|node| node.is_saving())?
            .commit_due()
            .is_none()
        {
            self.step(state);
        }
        let commit = state.node.as_mut()?.begin_commit().unwrap_or_default();
        state.queue_held_deliveries(commit.deliveries);
        let disk = &mut state.disk;
        let earlier_profile = disk.saved_profile.replace(disk.profile.clone());
        let transaction = Transaction {
            starts_afresh: commit.starts_afresh,
            profile: disk
                .saved_profile
                .clone()
                .filter(|_| disk.saved_profile != earlier_profile),
            changes: commit.changes,
            entries: disk.journal.propose(),
        };
        if transaction.is_empty() {
            return None;
        }
        disk.is_committing = true;
        Some(disk.store.as_ref()?.write(transaction))
    }

    fn end_commit(&self, written: Result<(), String>) -> bool {
        let state = &mut *self.lock();
        state.disk.is_committing = false;
        match written {
            Ok(()) => {
                state.node.iter_mut().for_each(Node::handle_committed);
                state.disk.journal.confirm();
                state.disk.commit_count += 1;
                if std::mem::take(&mut state.disk.is_failing) {
                    tracing::info!("the state is being saved again");
                    self.troubles_changed.notify_one();
                }
            }
            Err(cause) => {
                state.node.iter_mut().for_each(Node::stop_saving);
                state.disk.journal.turn_off();
                self.note_failure(state, cause);
            }
        }
        if let Some(experiment) = &mut state.experiment {
            experiment.outbox.wake();
        }
        self.let_out(state);
        self.follow_node(state);
        self.committed.notify_waiters();
        !state.disk.is_failing
    }

    fn note_failure(&self, state: &mut State, cause: String) {
        let disk = &mut state.disk;
        if !std::mem::replace(&mut disk.is_failing, true) {
            tracing::warn!("disk: {cause}");
            disk.failure_count += 1;
        }
        disk.last_cause = cause;
        self.troubles_changed.notify_one();
    }

    /// Takes no more readings, and waits until the events so far are let out.
    pub async fn finish_input(&self) {
        self.lock().is_stopping = true;
        self.all_saved().await;
    }

    /// As in a crash, nothing more is written, and what waits for the disk is never let out.
    pub fn abandon_disk(&self) {
        if let Some(mut state) = self.lock_unless_panicked() {
            state.disk.store = None;
        }
    }

    /// Writes what is not due yet, and closes the file. `keep_saved` must have ended.
    pub async fn save_last(&self) {
        {
            let state = &mut *self.lock();
            // It is not known what became of a commit that was cut short.
            if state.disk.is_committing || state.disk.is_failing {
                state.disk.journal.turn_off();
                state.start_saving();
                self.let_out(state);
            }
        }
        self.commit().await;
        let store = self.lock().disk.store.take();
        if let Some(store) = store {
            store.close().await;
        }
    }
}
