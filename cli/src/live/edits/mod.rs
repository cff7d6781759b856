//! Watches the manifest files, and decides when a change to them is an edit to apply.
//!
//! A file that is half written is often valid, and merely lacks its last rules. So nothing is loaded
//! while a program is writing a file, and a change that removes something must last for a while.

mod removals;
mod saved;
mod versions;
mod writers;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::bail;
use leafward_manifest::Files;
use leafward_protocol::{Subject, Trouble};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::manifests::{InvalidManifests, ManifestArgs, System};
use crate::output;
use removals::{emptied_file, first_removal};
use saved::SavedManifests;
use versions::RuleVersions;
use writers::Writers;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The files must be unchanged for this long before they are loaded.
const QUIET_TIME: Duration = Duration::from_millis(100);
/// The same for an edit that removes something. A program may close a file between two writes, or
/// replace the files of a folder one by one.
const REMOVAL_QUIET_TIME: Duration = Duration::from_secs(10);
/// A write that has paused for this long is a trouble.
const STALLED_WRITE_TIME: Duration = Duration::from_secs(10);
const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(10);
const CAUSE_MAX_BYTES: usize = 500;

/// Returns an error if the command cannot run these valid manifests.
pub type Check = Box<dyn Fn(&System) -> anyhow::Result<()> + Send + Sync>;

/// Valid manifests, with the text that they came from.
struct Manifests {
    files: Files,
    system: System,
}

/// How far the watcher has got with the files' present content.
enum Stage {
    Changed,
    /// The edit removes something, and has yet to last for long enough.
    Waiting(Manifests),
    /// The edit has been returned, and the caller has yet to confirm or refuse it.
    Offered(Manifests),
    Done,
}

pub struct ManifestWatcher {
    args: Arc<ManifestArgs>,
    check: Check,
    writers: Writers,
    running: Manifests,
    versions: RuleVersions,
    /// `None` without a state folder.
    saved: Option<SavedManifests>,
    fingerprint: u64,
    changed_at: Instant,
    /// The last poll has found a change or a write, so the next one comes soon.
    is_busy: bool,
    /// The present content arrived by a rename.
    is_whole: bool,
    stage: Stage,
    /// Why the files are not what runs.
    refusal: Option<String>,
    refused_count: u64,
    /// When and why `running` could not be saved.
    save_failure: Option<(Instant, String)>,
}

impl ManifestWatcher {
    /// Returns the watcher and the system to start with. That is the one `loaded` from `files`,
    /// unless a watcher that had kept running would not have applied it, and `state` has the last
    /// valid manifests. Call [`confirm`](Self::confirm) once the system runs.
    pub fn start(
        args: ManifestArgs,
        files: Files,
        loaded: anyhow::Result<System>,
        state: Option<&Path>,
        check: Check,
    ) -> anyhow::Result<(Self, System)> {
        let fingerprint = files.fingerprint();
        let mut writers = Writers::new(args.paths());
        writers.poll(&files);
        let saved = state.map(|folder| SavedManifests::new(folder, args.paths()));
        let mut versions = RuleVersions::default();
        let last = saved.as_ref().and_then(|saved| {
            let (files, numbers) = saved.read().map_err(output::warn).ok()??;
            let mut system = match &loaded {
                Ok(system) if files.fingerprint() == fingerprint => system.clone(),
                _ => args.load_from(&files).ok()?,
            };
            versions.restore(&mut system, &numbers);
            check(&system).ok().map(|()| Manifests { files, system })
        });
        let latest = loaded.and_then(|system| check(&system).map(|()| Manifests { files, system }));
        let mut is_doubtful = |last: &Manifests, latest: &Manifests| {
            first_removal(last, latest).is_some()
                && (emptied_file(last, latest).is_some()
                    || writers.may_be_unfinished(&latest.files, REMOVAL_QUIET_TIME))
        };
        let (mut running, stage) = match (last, latest) {
            (Some(last), Ok(latest)) if !is_doubtful(&last, &latest) => (latest, Stage::Done),
            (Some(last), _) => {
                output::warn("starting with the last valid manifests, from the state folder");
                (last, Stage::Changed)
            }
            (None, latest) => (latest?, Stage::Done),
        };
        versions.assign(&mut running.system);
        let system = running.system.clone();
        let watcher = ManifestWatcher {
            args: Arc::new(args),
            check,
            writers,
            running,
            versions,
            saved,
            fingerprint,
            changed_at: Instant::now(),
            is_busy: true,
            is_whole: false,
            stage,
            refusal: None,
            refused_count: 0,
            save_failure: None,
        };
        Ok((watcher, system))
    }

    /// Waits for an edit to apply, which the caller must then confirm or refuse. Returns `None` if
    /// only the [`trouble`](Self::trouble) has changed.
    pub async fn next(&mut self) -> Option<System> {
        let trouble = self.trouble();
        while self.trouble() == trouble {
            sleep(if self.is_busy {
                QUIET_TIME
            } else {
                POLL_INTERVAL
            })
            .await;
            if let Some(mut edit) = self.poll().await {
                self.versions.assign(&mut edit.system);
                let system = edit.system.clone();
                self.stage = Stage::Offered(edit);
                return Some(system);
            }
            let is_due = |(at, _): &(Instant, _)| at.elapsed() > SAVE_RETRY_INTERVAL;
            if self.save_failure.as_ref().is_some_and(is_due) {
                self.save().await;
            }
        }
        None
    }

    async fn poll(&mut self) -> Option<Manifests> {
        // Reading and loading large manifests takes seconds, and must not block the node.
        let args = self.args.clone();
        let read = spawn_blocking(move || {
            let files = args.inputs().read();
            (files.fingerprint(), files)
        });
        let (fingerprint, files) = read.await.ok()?;
        // This comes after the reading, so that a write that has just ended is not taken for one
        // that had ended before.
        let writes = self.writers.poll(&files);
        let is_changed = std::mem::replace(&mut self.fingerprint, fingerprint) != fingerprint;
        if is_changed {
            (self.stage, self.is_whole) = (Stage::Changed, writes.is_whole);
        }
        self.is_busy = is_changed || writes.has_new;
        if self.is_busy {
            // A program that keeps copying the same content must not put off a removal for ever.
            if matches!(self.stage, Stage::Changed) {
                self.changed_at = Instant::now();
            }
            return None;
        }
        let quiet_time = self.changed_at.elapsed();
        if let Some(name) = writes.unfinished {
            if quiet_time > STALLED_WRITE_TIME && !matches!(self.stage, Stage::Done) {
                let cause = format!(
                    "a program has stopped writing {name}, but has not closed it; if it has, touch the file"
                );
                if self.refusal.replace(cause.clone()).as_ref() != Some(&cause) {
                    output::warn(format_args!("{cause}; the previous manifests keep running"));
                }
            }
            return None;
        }
        match std::mem::replace(&mut self.stage, Stage::Done) {
            Stage::Changed => match self.load(files).await {
                Ok(edit) => return self.hold_if_it_removes(edit),
                Err(error) => self.refuse(&error),
            },
            Stage::Waiting(edit) if quiet_time >= REMOVAL_QUIET_TIME => return Some(edit),
            stage => self.stage = stage,
        }
        None
    }

    async fn load(&self, files: Files) -> anyhow::Result<Manifests> {
        let (args, given) = (self.args.clone(), files.clone());
        let system = spawn_blocking(move || args.load_from(&given)).await??;
        (self.check)(&system)?;
        let edit = Manifests { files, system };
        if let Some(name) = emptied_file(&self.running, &edit)
            && first_removal(&self.running, &edit).is_some()
        {
            bail!("{name} is empty; to remove what it had, delete it or leave a comment in it");
        }
        Ok(edit)
    }

    fn hold_if_it_removes(&mut self, edit: Manifests) -> Option<Manifests> {
        let is_only_file = self.is_whole && self.running.files.texts().count() == 1;
        let Some(removal) = first_removal(&self.running, &edit).filter(|_| !is_only_file) else {
            return Some(edit);
        };
        output::note(format_args!(
            "The manifests have lost {removal}. That takes effect once they have not changed for {} s.",
            REMOVAL_QUIET_TIME.as_secs()
        ));
        self.stage = Stage::Waiting(edit);
        None
    }

    /// Records that the system which was last returned runs, and saves its manifests.
    pub async fn confirm(&mut self) {
        match std::mem::replace(&mut self.stage, Stage::Done) {
            Stage::Offered(edit) => (self.running, self.refusal) = (edit, None),
            stage => self.stage = stage,
        }
        self.versions.record(&self.running.system);
        self.save().await;
    }

    /// Reports that the files' present content is not applied.
    pub fn refuse(&mut self, error: &anyhow::Error) {
        output::note(format_args!(
            "error: {error:#}\nThe edit is not applied; the previous manifests keep running."
        ));
        let mut cause = match error.downcast_ref::<InvalidManifests>() {
            Some(invalid) => invalid.summary(),
            None => format!("{error:#}"),
        };
        cause.truncate(cause.floor_char_boundary(CAUSE_MAX_BYTES));
        (self.stage, self.refusal) = (Stage::Done, Some(cause));
        self.refused_count += 1;
    }

    async fn save(&mut self) {
        let Some(saved) = self.saved.clone() else {
            return;
        };
        let files = self.running.files.clone();
        let numbers = versions::numbers_of(&self.running.system);
        let written = spawn_blocking(move || saved.write(&files, numbers)).await;
        let failure = written.unwrap_or_else(|error| Err(error.to_string())).err();
        if let (Some(cause), None) = (&failure, &self.save_failure) {
            output::warn(cause);
        }
        self.save_failure = failure.map(|cause| (Instant::now(), cause));
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let refusal = self.refusal.iter().map(|cause| {
            format!("the edit is refused, and the last valid manifests keep running: {cause}")
        });
        let unsaved = self.save_failure.iter().map(|(_, cause)| cause.clone());
        let causes = Vec::from_iter(refusal.chain(unsaved));
        (!causes.is_empty()).then(|| Trouble {
            subject: Subject::Manifests,
            is_ongoing: true,
            count: self.refused_count,
            waiting_count: 0,
            last_cause: causes.join("; "),
        })
    }
}
