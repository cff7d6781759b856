//! Finds out whether a program is in the middle of writing a manifest.
//!
//! Linux reports each write and each close through inotify. Other systems, and writes from another
//! machine to a network share, give no such reports, so only the watcher's waits apply there.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use leafward_manifest::Files;

const OPEN_MAX: usize = 50_000;

#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
#[derive(Clone, Copy, PartialEq)]
enum Change {
    Written,
    /// The file was closed, deleted or moved away.
    Ended,
    MovedIn,
}

pub struct Writes {
    /// A file was written to, closed or replaced since the last poll.
    pub has_new: bool,
    /// A file that was written to, and has not been closed.
    pub unfinished: Option<String>,
    /// Every file got its content by a rename since the last poll, which cannot leave it half written.
    pub is_whole: bool,
}

pub struct Writers {
    given: Vec<PathBuf>,
    reports: reports::Reports,
    /// The files that were written to, and have not been closed since.
    open: HashSet<PathBuf>,
}

impl Writers {
    pub fn new(given: &[PathBuf]) -> Self {
        Writers {
            given: given.to_vec(),
            reports: reports::Reports::default(),
            open: HashSet::new(),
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
        let changes: HashMap<_, _> = self.reports.take().into_iter().collect();
        for (path, change) in &changes {
            if *change == Change::Written {
                self.open.insert(path.clone());
            } else {
                self.open.remove(path);
            }
        }
        // The watched folders may hold any number of other files.
        if self.open.len() > OPEN_MAX {
            let own = HashSet::<_>::from_iter(paths.iter().map(|(_, path)| path));
            self.open.retain(|path| own.contains(path));
        }
        let is_moved_in = |path| changes.get(path) == Some(&Change::MovedIn);
        let unfinished = paths.iter().find(|(_, path)| self.open.contains(path));
        Writes {
            has_new: paths.iter().any(|(_, path)| changes.contains_key(path)),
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
        self.open.extend(open);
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

        /// Returns the changes in order.
        pub fn take(&mut self) -> Vec<(PathBuf, Change)> {
            let Ok(queue) = &self.queue else {
                return Vec::new();
            };
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(queue, &mut buffer);
            let mut changes = Vec::new();
            while changes.len() < REPORTS_PER_POLL || !reader.is_buffer_empty() {
                let Ok(event) = reader.next() else { break };
                let flags = event.events();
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
                    Change::Written
                } else if flags.contains(ReadFlags::MOVED_TO) {
                    Change::MovedIn
                } else {
                    Change::Ended
                };
                changes.push((path, change));
            }
            changes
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

        pub fn take(&mut self) -> Vec<(PathBuf, super::Change)> {
            Vec::new()
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use leafward_manifest::Inputs;

    use super::*;

    #[test]
    fn a_rename_vouches_only_for_the_content_that_it_brought() {
        let folder = tempfile::tempdir().unwrap();
        let [path, draft] = ["m.yaml", "draft"].map(|name| folder.path().join(name));
        fs::write(&path, "a").unwrap();
        let given = vec![path.clone()];
        let (mut writers, files) = (Writers::new(&given), Inputs::new(given).read());
        writers.poll(&files);
        fs::write(&draft, "b").unwrap();
        fs::rename(draft, path).unwrap();
        assert!(writers.poll(&files).is_whole);
        assert!(!writers.poll(&files).is_whole);
    }
}
