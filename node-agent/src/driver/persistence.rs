//! What is on disk, what must still be written, and whether the disk works.

use std::sync::Arc;

use leafward_client::Upstream;
use leafward_client::names::NAMES;
use leafward_protocol::{Change, Node, Subject, Trouble};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::advance_alarm;
use crate::store::{Journal, PendingWrite, Profile, SourceChange, Store, Transaction};

/// Gathers the changes of the node, the queues and the profile into commits.
///
/// The [`saver`](super::saver) task makes one commit at a time, with
/// [`begin_commit`](Self::begin_commit) and [`end_commit`](Self::end_commit). When a commit fails,
/// saving is turned off, so that the rules keep running from memory.
/// [`start_afresh`](Self::start_afresh) turns it on again, with a commit of the whole state.
#[derive(Default)]
pub struct Persistence {
    /// `None` without a state folder, and once the agent has stopped.
    store: Option<Store>,
    journal: Journal,
    profile: Profile,
    saved_profile: Option<Profile>,
    is_committing: bool,
    /// When the sources want their changes written.
    sources_due: Option<Instant>,
    /// When the saver will next wake by itself.
    alarm: Option<Instant>,
    health: DiskHealth,
    troubles_changed: Arc<Notify>,
}

#[derive(Default)]
pub struct DiskHealth {
    /// Whether the agent runs from memory, because it cannot write.
    pub is_failing: bool,
    pub commit_count: u64,
    /// Consecutive failures count as one.
    pub failure_count: u64,
    last_failure: String,
}

impl Persistence {
    /// A saved identity replaces `identity` when the state is restored.
    pub(super) fn new(identity: u64, troubles_changed: Arc<Notify>) -> Self {
        let mut persistence = Persistence::default();
        (persistence.profile.identity, persistence.troubles_changed) = (identity, troubles_changed);
        persistence
    }

    /// Returns a random number that stays the same for as long as the saved state lasts.
    pub fn identity(&self) -> u64 {
        self.profile.identity
    }

    pub fn is_in_use(&self) -> bool {
        self.store.is_some()
    }

    pub fn health(&self) -> &DiskHealth {
        &self.health
    }

    /// A failure is still reported after it has ended, because it may have cost events.
    pub fn trouble(&self) -> Option<Trouble> {
        let health = &self.health;
        let outcome = if health.is_failing {
            "the rules run from memory"
        } else {
            "it is being saved again"
        };
        (health.failure_count > 0).then(|| Trouble {
            subject: Subject::Disk,
            is_ongoing: health.is_failing,
            count: health.failure_count,
            waiting_count: 0,
            last_cause: format!("{}; {outcome}", health.last_failure),
        })
    }

    pub(super) fn journal(&self) -> &Journal {
        &self.journal
    }

    /// `failure` says why the store could not be read, or cannot be written.
    pub(super) fn attach(&mut self, store: Store, failure: Option<String>) {
        self.store = Some(store);
        if let Some(failure) = failure {
            self.record_failure(failure);
        }
    }

    /// Gives up the store. Nothing more is written, and events that wait for the disk stay
    /// unreleased.
    pub fn detach(&mut self) -> Option<Store> {
        self.store.take()
    }

    /// Continues from the saved state, which `node` was restored from.
    pub(super) fn resume(&mut self, profile: Profile, node: &mut Node) {
        NAMES.restore(&profile.addresses);
        self.saved_profile = Some(profile.clone());
        self.profile = profile;
        if self.health.is_failing {
            node.stop_saving()
        } else {
            self.journal.turn_on()
        }
    }

    pub(super) fn set_upstream(&mut self, upstream: &Upstream) {
        if self.profile.upstream != *upstream {
            self.profile.upstream = upstream.clone();
            self.journal.has_changes.notify_one();
        }
    }

    /// Saves the addresses that the process remembers, if they have changed.
    pub fn save_addresses(&mut self) {
        let addresses = NAMES.remembered();
        if self.profile.addresses != addresses {
            self.profile.addresses = addresses;
            self.journal.has_changes.notify_one();
        }
    }

    pub(super) fn start_afresh(&mut self, node: &mut Node) {
        node.start_saving();
        self.journal.turn_on();
        self.saved_profile = None;
    }

    /// Returns whether the disk's contents are unknown, after a commit that failed or never ended.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.is_committing || self.health.is_failing
    }

    /// Wakes the saver if it would sleep past `node_due`, when the node wants a commit.
    pub(super) fn schedule(&mut self, node_due: Option<Instant>) {
        if advance_alarm(&mut self.alarm, node_due) {
            self.journal.has_changes.notify_one();
        }
    }

    /// Says when the sources need a commit, or that they need none.
    pub fn set_sources_due(&mut self, due: Option<Instant>) {
        if self.is_in_use() {
            self.sources_due = due;
            self.schedule(due);
        }
    }

    /// Returns when the next commit is due, which is when the saver is to wake.
    pub(super) fn arm(
        &mut self,
        is_node_saving: bool,
        node_due: Option<Instant>,
    ) -> Option<Instant> {
        let profile_due = (self.saved_profile.as_ref() != Some(&self.profile)).then(Instant::now);
        let earliest = [node_due, self.sources_due, self.journal.due(), profile_due]
            .into_iter()
            .flatten()
            .min();
        self.alarm = earliest.filter(|_| is_node_saving && self.is_in_use());
        self.alarm
    }

    /// Writes the node's changes, with those of the sources, the queues and the profile. Returns
    /// `None` if there are none.
    pub(super) fn begin_commit(
        &mut self,
        starts_afresh: bool,
        changes: Vec<Change>,
        sources: Vec<SourceChange>,
    ) -> Option<PendingWrite> {
        self.sources_due = None;
        let is_new_profile = self.saved_profile.replace(self.profile.clone()) != self.saved_profile;
        let transaction = Transaction {
            starts_afresh,
            profile: is_new_profile.then(|| self.profile.clone()),
            changes,
            sources,
            entries: self.journal.propose(),
        };
        let store = self.store.as_ref().filter(|_| !transaction.is_empty())?;
        self.is_committing = true;
        Some(store.write(transaction))
    }

    pub(super) fn end_commit(&mut self, written: Result<(), String>, node: &mut Node) {
        self.is_committing = false;
        if let Err(failure) = written {
            node.stop_saving();
            self.journal.turn_off();
            return self.record_failure(failure);
        }
        node.handle_committed();
        self.journal.confirm();
        self.health.commit_count += 1;
        if std::mem::take(&mut self.health.is_failing) {
            tracing::info!("the state is being saved again");
            self.troubles_changed.notify_one();
        }
    }

    fn record_failure(&mut self, failure: String) {
        if !std::mem::replace(&mut self.health.is_failing, true) {
            tracing::warn!("disk: {failure}");
            self.health.failure_count += 1;
        }
        self.health.last_failure = failure;
        self.troubles_changed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples;

    #[test]
    fn consecutive_failures_count_once_and_stay_reported_after_a_commit() {
        let (mut persistence, mut node) = (Persistence::default(), samples::node());
        let mut commit = |written: Result<(), &str>| {
            persistence.start_afresh(&mut node);
            node.begin_commit();
            persistence.end_commit(written.map_err(String::from), &mut node);
            assert_eq!(node.is_saving(), written.is_ok());
            let trouble = persistence.trouble()?;
            Some((trouble.is_ongoing, trouble.count, trouble.last_cause))
        };
        assert_eq!(commit(Ok(())), None);
        commit(Err("gone"));
        assert_eq!(
            commit(Err("full")),
            Some((true, 1, "full; the rules run from memory".into()))
        );
        assert_eq!(
            commit(Ok(())),
            Some((false, 1, "full; it is being saved again".into()))
        );
    }

    #[test]
    fn the_profile_is_written_only_when_it_has_changed() {
        let (folder, mut persistence) = (tempfile::tempdir().unwrap(), Persistence::default());
        persistence.attach(Store::open(folder.path(), "oven").unwrap().0, None);
        persistence.resume(Profile::default(), &mut samples::node());
        persistence.set_upstream(&Upstream::default());
        assert_eq!(persistence.arm(true, None), None);
        assert!(
            persistence
                .begin_commit(false, Vec::new(), Vec::new())
                .is_none()
        );

        let parent_url = Some("http://hub.invalid".into());
        persistence.set_upstream(&Upstream {
            parent_url,
            root_url: None,
            ancestor_urls: Vec::new(),
        });
        assert!(persistence.arm(true, None).is_some());
        assert!(
            persistence
                .begin_commit(false, Vec::new(), Vec::new())
                .is_some()
        );
        assert!(persistence.is_in_doubt());
    }
}
