//! Finds out whether a program is in the middle of writing a manifest.
//!
//! Linux reports each write and each close through inotify. Other systems, and writes from another
//! machine to a network share, give no such reports, so only the watcher's waits apply there.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use leafward_manifest::Files;

/// A write is taken to have ended after this pause. A few calls, such as `truncate`, report a write
/// and never a close.
const PAUSE_MAX: Duration = Duration::from_secs(600);
/// The most files whose last change is remembered. The watched folders may hold other files too.
const TRACKED_MAX: usize = 50_000;

#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
enum Change {
    Written(Instant),
    /// The file was closed, deleted or moved away.
    Ended,
    MovedIn,
}

#[derive(Default)]
pub struct Writes {
    /// A file was written to, closed or replaced since the last poll.
    pub has_new: bool,
    /// A file that was written to, and has not been closed.
    pub unfinished: Option<String>,
    /// Every file got its content by a rename, which cannot leave it half written.
    pub is_whole: bool,
}

pub struct Writers {
    given: Vec<PathBuf>,
    reports: reports::Reports,
    last_changes: HashMap<PathBuf, Change>,
}

impl Writers {
    pub fn new(given: &[PathBuf]) -> Self {
        Writers {
            given: given.to_vec(),
            reports: reports::Reports::default(),
            last_changes: HashMap::new(),
        }
    }

    pub fn poll(&mut self, files: &Files) -> Writes {
        let paths = real_paths(files);
        // A folder also reports on its new files. A file is watched too, because it may be mounted
        // from another folder.
        let given = self.given.iter().flat_map(|path| path.canonicalize());
        let folders = paths
            .iter()
            .filter_map(|(_, path)| Some(path.parent()?.to_owned()));
        for path in BTreeSet::from_iter(given.chain(folders)) {
            self.reports.watch(path);
        }
        let mut changed = HashSet::new();
        let reports = self.reports.take();
        if reports.is_none() || self.last_changes.len() > TRACKED_MAX {
            self.last_changes.clear();
        }
        for (path, change) in reports.into_iter().flatten() {
            changed.insert(path.clone());
            match change {
                Change::Ended => self.last_changes.remove(&path),
                change => self.last_changes.insert(path, change),
            };
        }
        let is_open = |path| matches!(self.last_changes.get(path), Some(Change::Written(at)) if at.elapsed() < PAUSE_MAX);
        let is_moved_in = |path| matches!(self.last_changes.get(path), Some(Change::MovedIn));
        let unfinished = paths.iter().find(|(_, path)| is_open(path));
        Writes {
            has_new: paths.iter().any(|(_, path)| changed.contains(path)),
            unfinished: unfinished.map(|(name, _)| (*name).to_owned()),
            is_whole: !paths.is_empty() && paths.iter().all(|(_, path)| is_moved_in(path)),
        }
    }

    /// For the start, when there are no reports yet: returns whether a file is open for writing, or
    /// whether a file or a folder has changed within `quiet_time`.
    pub fn may_be_unfinished(&mut self, files: &Files, quiet_time: Duration) -> bool {
        let paths = HashSet::from_iter(real_paths(files).into_iter().map(|(_, path)| path));
        let open = open_for_writing(&paths);
        let is_recent = |path: &PathBuf| {
            let modified = path.metadata().and_then(|metadata| metadata.modified());
            modified.is_ok_and(|time| time.elapsed().is_ok_and(|age| age < quiet_time))
        };
        let folders = self.given.iter().filter(|path| path.is_dir());
        let is_doubtful = !open.is_empty() || paths.iter().chain(folders).any(is_recent);
        let written = |path| (path, Change::Written(Instant::now()));
        self.last_changes.extend(open.into_iter().map(written));
        is_doubtful
    }
}

/// Returns the name and the path without links of each file, except for pipes.
fn real_paths(files: &Files) -> Vec<(&str, PathBuf)> {
    let real = |name| {
        Path::new(name)
            .canonicalize()
            .ok()
            .filter(|path| path.is_file())
    };
    let names = files.texts().map(|(name, _)| name);
    names.filter_map(|name| Some((name, real(name)?))).collect()
}

/// Looks through the open files of the processes that this user may inspect. The permissions of a
/// descriptor's link show how the file was opened.
fn open_for_writing(paths: &HashSet<PathBuf>) -> Vec<PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let descriptors =
        entries("/proc".into()).flat_map(|process| entries(process.path().join("fd")));
    descriptors
        .filter(|link| link.metadata().is_ok_and(|link| link.mode() & 0o200 != 0))
        .filter_map(|link| fs::read_link(link.path()).ok())
        .filter(|path| paths.contains(path))
        .collect()
}

#[cfg(target_os = "linux")]
mod reports {
    use std::collections::HashMap;
    use std::ffi::OsStr;
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::os::unix::ffi::OsStrExt;
    use std::path::PathBuf;
    use std::time::Instant;

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
    use rustix::io::Errno;

    use super::Change;

    /// The kernel's default length of the queue. Further reports wait for the next poll.
    const REPORTS_PER_POLL: usize = 16_384;

    pub struct Reports {
        queue: Result<OwnedFd, Errno>,
        watched: HashMap<i32, PathBuf>,
        has_warned: bool,
    }

    impl Default for Reports {
        fn default() -> Self {
            Reports {
                queue: inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC),
                watched: HashMap::new(),
                has_warned: false,
            }
        }
    }

    impl Reports {
        pub fn watch(&mut self, path: PathBuf) {
            let flags = WatchFlags::MODIFY
                | WatchFlags::CLOSE_WRITE
                | WatchFlags::MOVE
                | WatchFlags::DELETE;
            let queue = self.queue.as_ref().map_err(|error| *error);
            match queue.and_then(|queue| inotify::add_watch(queue, &path, flags)) {
                Ok(id) => drop(self.watched.insert(id, path)),
                Err(error) if error != Errno::NOENT && !self.has_warned => {
                    self.has_warned = true;
                    crate::output::warn(format_args!(
                        "cannot watch {} with inotify, so a write that pauses for long is taken for an edit: {error}",
                        path.display()
                    ));
                }
                Err(_) => {}
            }
        }

        /// Returns the changes in order, or `None` if the kernel has dropped some.
        pub fn take(&mut self) -> Option<Vec<(PathBuf, Change)>> {
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(self.queue.as_ref().ok()?, &mut buffer);
            let (mut changes, mut is_complete) = (Vec::new(), true);
            while changes.len() < REPORTS_PER_POLL || !reader.is_buffer_empty() {
                let Ok(event) = reader.next() else { break };
                let flags = event.events();
                is_complete &= !flags.contains(ReadFlags::QUEUE_OVERFLOW);
                if flags.contains(ReadFlags::IGNORED) {
                    self.watched.remove(&event.wd());
                }
                let Some(mut path) = self.watched.get(&event.wd()).cloned() else {
                    continue;
                };
                path.extend(
                    event
                        .file_name()
                        .map(|name| OsStr::from_bytes(name.to_bytes())),
                );
                let change = if flags.contains(ReadFlags::MODIFY) {
                    Change::Written(Instant::now())
                } else if flags.contains(ReadFlags::MOVED_TO) {
                    Change::MovedIn
                } else {
                    Change::Ended
                };
                changes.push((path, change));
            }
            is_complete.then_some(changes)
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod reports {
    use std::path::PathBuf;

    #[derive(Default)]
    pub struct Reports {}

    impl Reports {
        pub fn watch(&mut self, _: PathBuf) {}

        pub fn take(&mut self) -> Option<Vec<(PathBuf, super::Change)>> {
            None
        }
    }
}
