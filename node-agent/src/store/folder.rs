//! The state folder: its lock, and the files in it.
//!
//! The whole state is always written to a draft, which then replaces the file. The file is
//! therefore never half written, and a file that is damaged or has had a failed write is never
//! written again.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use leafward_protocol::Record;
use redb::StorageBackend;
use redb::backends::{FileBackend, InMemoryBackend};

use super::file::{FileError, StoreFile, size_bytes};
use super::{Contents, Opened, StoreError, Transaction};

/// The format is in the file's name, so that a later format is recognized without opening the file.
const FORMAT: u32 = 1;
/// The file holds the secrets of brokers and sinks.
const FILE_MODE: u32 = 0o600;
const FOLDER_MODE: u32 = 0o700;
/// An agent that was just stopped may still be closing its file.
const LOCK_WAIT_MAX: Duration = Duration::from_secs(5);
const LOCK_PAUSE: Duration = Duration::from_millis(10);
/// A file takes at most this many times the size of its contents, plus the overhead below.
const SIZE_FACTOR: u64 = 3;
const OVERHEAD_BYTES: u64 = 256 << 10;

pub struct Folder {
    path: PathBuf,
    /// `None` until the first write, and after a failure.
    file: Option<StoreFile>,
    /// The last field, so that the folder stays locked until the file is closed.
    _lock: File,
}

impl Folder {
    /// Creates and locks the folder, and checks that it is writable and holds no later format.
    pub fn claim(path: &Path) -> Result<Folder, StoreError> {
        let unusable = |cause: io::Error| StoreError::Unusable {
            folder: path.into(),
            cause: match cause.kind() {
                ErrorKind::AlreadyExists => "it is a file, not a folder".into(),
                _ => cause.to_string(),
            },
        };
        let made = DirBuilder::new()
            .recursive(true)
            .mode(FOLDER_MODE)
            .create(path);
        let handle = made.and_then(|()| File::open(path)).map_err(unusable)?;
        let started = Instant::now();
        // Where a folder cannot be locked at all, redb still locks the file.
        while let Err(TryLockError::WouldBlock) = handle.try_lock() {
            if started.elapsed() > LOCK_WAIT_MAX {
                return Err(StoreError::InUse(path.into()));
            }
            std::thread::sleep(LOCK_PAUSE);
        }
        for entry in fs::read_dir(path).map_err(unusable)? {
            let file = entry.map_err(unusable)?.path();
            if let Some(format) = format_of(&file).filter(|format| *format > FORMAT) {
                return Err(StoreError::LaterFormat { file, format });
            }
        }
        let folder = Folder {
            path: path.into(),
            file: None,
            _lock: handle,
        };
        match folder.create_draft() {
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Err(unusable(cause)),
            _ => {
                drop(fs::remove_file(folder.named("draft")));
                Ok(folder)
            }
        }
    }

    fn named(&self, extension: &str) -> PathBuf {
        self.path.join(format!("state-{FORMAT}.{extension}"))
    }

    /// Reads the state. A damaged file is renamed, and the agent starts without state.
    pub fn load(&mut self, node: &str) -> Result<Opened, StoreError> {
        let (path, mut failure) = (self.named("redb"), None);
        let (mut read, started) = (self.read_in_place(&path), Instant::now());
        while matches!(read, Err(FileError::InUse)) && started.elapsed() < LOCK_WAIT_MAX {
            std::thread::sleep(LOCK_PAUSE);
            read = self.read_in_place(&path);
        }
        // Opening a file writes to it, which a full or read-only disk does not allow.
        if let Err(FileError::Io(cause)) = &read {
            failure = Some(self.explain(cause));
            read = read_copy(&path);
        }
        let cause = match read.map(|contents| (node_in(&contents), contents)) {
            Ok((Some(found), contents)) if found == node => {
                let contents = Some(contents);
                return Ok(Opened { contents, failure });
            }
            Ok((Some(found), _)) => {
                let (folder, own) = (self.path.clone(), node.into());
                return Err(StoreError::OtherNode { folder, found, own });
            }
            Err(FileError::InUse) => return Err(StoreError::InUse(self.path.clone())),
            Err(FileError::LaterFormat(format)) => {
                return Err(StoreError::LaterFormat { file: path, format });
            }
            Err(FileError::Io(cause)) if cause.kind() == ErrorKind::NotFound => {
                return Ok(Opened::default());
            }
            Err(FileError::Io(cause)) if cause.kind() == ErrorKind::PermissionDenied => {
                let (folder, cause) = (self.path.clone(), format!("{}: {cause}", path.display()));
                return Err(StoreError::Unusable { folder, cause });
            }
            Ok((None, _)) => "it holds no node".to_owned(),
            Err(cause) => cause.to_string(),
        };
        self.file = None;
        let aside = self.named("damaged");
        let location = fs::rename(&path, &aside).map_or(String::new(), |()| {
            format!("; the file is now {}", aside.display())
        });
        let failure =
            format!("its state was damaged ({cause}), so the agent started without it{location}");
        Ok(Opened {
            contents: None,
            failure: Some(failure),
        })
    }

    fn read_in_place(&mut self, path: &Path) -> Result<Contents, FileError> {
        let file = OpenOptions::new().read(true).write(true).open(path)?;
        // Kubernetes makes a volume's files readable by the pod's group.
        drop(file.set_permissions(Permissions::from_mode(FILE_MODE)));
        let file = StoreFile::open(FileBackend::new(file))?;
        let contents = file.read()?;
        self.file = Some(file);
        Ok(contents)
    }

    pub fn write(&mut self, transaction: &Transaction) -> Result<(), String> {
        let written = match self.file.take().filter(|_| !transaction.starts_afresh) {
            // Writes to a deleted file would succeed, and all be lost.
            Some(file) => fs::metadata(self.named("redb"))
                .map_err(FileError::Io)
                .and_then(|_| file.write(transaction)),
            None if transaction.starts_afresh => self.replace(transaction),
            None => Err(FileError::Damaged("an earlier write has failed".into())),
        };
        self.file = Some(written.map_err(|cause| self.explain(&cause))?);
        Ok(())
    }

    fn explain(&self, cause: &dyn std::error::Error) -> String {
        format!("cannot write to {}: {cause}", self.path.display())
    }

    fn replace(&self, transaction: &Transaction) -> Result<StoreFile, FileError> {
        let path = self.named("redb");
        let mut drafted = self.draft(transaction);
        // Old files may be what fills the disk, and what they hold is out of date.
        for old in [&self.named("damaged"), &path] {
            let is_full = matches!(&drafted, Err(FileError::Io(cause))
                if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded));
            let would_make_room = |old: fs::Metadata| {
                old.blocks() * 512 >= SIZE_FACTOR * size_bytes(transaction) + OVERHEAD_BYTES
            };
            if is_full && fs::metadata(old).is_ok_and(would_make_room) {
                fs::remove_file(old)?;
                drafted = self.draft(transaction);
            }
        }
        let file = drafted?;
        fs::rename(self.named("draft"), path)?;
        File::open(&self.path)?.sync_all()?;
        Ok(file)
    }

    fn draft(&self, transaction: &Transaction) -> Result<StoreFile, FileError> {
        let drafted = StoreFile::open(FileBackend::new(self.create_draft()?))
            .and_then(|file| file.write(transaction));
        drafted.inspect_err(|_| drop(fs::remove_file(self.named("draft"))))
    }

    fn create_draft(&self) -> io::Result<File> {
        let path = self.named("draft");
        drop(fs::remove_file(&path));
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true);
        options.mode(FILE_MODE).open(path)
    }
}

fn format_of(file: &Path) -> Option<u32> {
    let name = file.file_name()?.to_str()?.strip_prefix("state-")?;
    name.split('.').next()?.parse().ok()
}

fn read_copy(path: &Path) -> Result<Contents, FileError> {
    let (bytes, copy) = (fs::read(path)?, InMemoryBackend::new());
    copy.set_len(bytes.len() as u64)
        .and_then(|()| copy.write(0, &bytes))
        .map_err(|cause| FileError::Damaged(cause.to_string()))?;
    drop(bytes);
    StoreFile::open(copy)?.read()
}

fn node_in(contents: &Contents) -> Option<String> {
    contents.records.iter().find_map(|record| match record {
        Record::Config(config) => Some(config.name.to_string()),
        _ => None,
    })
}
