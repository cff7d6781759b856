//! Reads how much memory Linux lets this process have.

use std::fs;
use std::path::{Path, PathBuf};

/// Each size is `None` if there is none, or if it cannot be read, as on another operating system.
#[derive(Debug, PartialEq)]
pub struct Memory {
    /// The tightest limit of the process's cgroup and its ancestors.
    pub limit_bytes: Option<u64>,
    pub machine_bytes: Option<u64>,
}

/// Version 1 of cgroups writes "no limit" as a number near 2^63.
const UNLIMITED_BYTES: u64 = 1 << 60;

impl Memory {
    /// `root` is the folder that holds `proc` and `sys`.
    pub fn read(root: &Path) -> Memory {
        let machine_kib = field(&text(&root.join("proc/meminfo")), "MemTotal:");
        let machine_bytes = machine_kib.map(|size| size.saturating_mul(1024));
        let limit_bytes = cgroup_folders(root)
            .iter()
            .flat_map(|folder| limits_in(folder))
            .min()
            .filter(|limit| *limit < machine_bytes.unwrap_or(UNLIMITED_BYTES));
        Memory {
            limit_bytes,
            machine_bytes,
        }
    }
}

fn text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// Returns the number that follows `name` at the start of a line.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn limits_in(folder: &Path) -> impl Iterator<Item = u64> {
    let read = |name| text(&folder.join(name));
    let own = ["memory.max", "memory.high", "memory.limit_in_bytes"];
    let own = own.map(|name| read(name).trim().parse().ok());
    // In version 1 this also covers the ancestors that a container cannot see.
    let inherited = field(&read("memory.stat"), "hierarchical_memory_limit ");
    own.into_iter().chain([inherited]).flatten()
}

/// Returns the folders of the process's cgroups and of their visible ancestors, in both versions.
fn cgroup_folders(root: &Path) -> Vec<PathBuf> {
    let memberships = text(&root.join("proc/self/cgroup"));
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let own_cgroup = |is_version_2: bool| {
        memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            let is_wanted = if is_version_2 {
                controllers.is_empty()
            } else {
                has_memory(controllers)
            };
            is_wanted.then(|| Path::new(path))
        })
    };
    let folders_of_mount = |line: &str| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let own = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => own_cgroup(true)?,
            ["cgroup", _, options] if has_memory(options) => own_cgroup(false)?,
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(|at| at.replace(r"\040", " "));
        let (top_cgroup, mount_point) = (paths.next()?, paths.next()?);
        // A container's mount may start at its own cgroup, while `own` is the host's path to it.
        let below = own.strip_prefix(top_cgroup).unwrap_or(Path::new(""));
        let top = root.join(mount_point.trim_start_matches('/'));
        Some(Vec::from_iter(below.ancestors().map(|at| top.join(at))))
    };
    let mounts = text(&root.join("proc/self/mountinfo"));
    let folders = mounts.lines().filter_map(folders_of_mount);
    folders.flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_2: &str = "29 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw";

    /// Returns the limit on a machine with 1,024,000 bytes. `files` are under `/sys/fs/cgroup`.
    fn limit(mounts: &str, memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, content: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{content}\n")).unwrap();
        };
        write("proc/meminfo", "MemTotal:    1000 kB\nMemFree: 5 kB");
        write("proc/self/mountinfo", mounts);
        write("proc/self/cgroup", memberships);
        for (path, content) in files {
            write(&format!("sys/fs/cgroup/{path}"), content);
        }
        let memory = Memory::read(root.path());
        assert_eq!(memory.machine_bytes, Some(1_024_000));
        memory.limit_bytes
    }

    #[test]
    fn version_2_gives_the_tightest_limit_of_all_ancestors() {
        let files = [
            ("a/memory.max", "500"),
            ("a/b/memory.max", "max"),
            ("a/b/c/memory.max", "700"),
            ("other/memory.max", "1"),
        ];
        assert_eq!(limit(VERSION_2, "0::/a/b/c", &files), Some(500));
        let container = [("memory.max", "900"), ("memory.high", "800")];
        assert_eq!(limit(VERSION_2, "0::/", &container), Some(800));
        assert_eq!(limit(VERSION_2, "0::/", &[("memory.max", "max")]), None);
    }

    #[test]
    fn version_1_is_read_on_a_host_and_in_a_container() {
        let mount = |top| format!("40 36 0:36 {top} /sys/fs/cgroup/memory rw - cgroup x rw,memory");
        let groups = "5:cpu:/other\n4:memory:/docker/a:b\n0::/";
        let on_host = [("memory/docker/a:b/memory.limit_in_bytes", "600")];
        assert_eq!(limit(&mount("/"), groups, &on_host), Some(600));

        let unlimited = ("memory/memory.limit_in_bytes", "9223372036854771712");
        let inherited = ("memory/memory.stat", "rss 1\nhierarchical_memory_limit 300");
        let inside = mount("/docker/a:b");
        assert_eq!(limit(&inside, groups, &[unlimited]), None);
        assert_eq!(limit(&inside, groups, &[unlimited, inherited]), Some(300));
    }

    #[test]
    fn a_system_without_these_files_has_no_sizes() {
        let memory = Memory::read(tempfile::tempdir().unwrap().path());
        assert_eq!((memory.limit_bytes, memory.machine_bytes), (None, None));
    }
}
