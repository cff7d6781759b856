//! The history on disk: numbered files of JSON Lines, in the folder `history-1`.
//!
//! 1 is the version of the format. A line is an event as subscribers get it, or a [`MarkLine`].

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use leafward_engine::{Event, Time};
use leafward_inspection::Timestamp;
use serde::{Deserialize, Serialize};

use super::{HistoryLimits, time_of};

const FOLDER: &str = "history-1";
/// A file is closed at this share of either limit, because files are dropped whole.
const SEGMENT_COUNT: u32 = 16;
/// The history leaves this much of the disk to the node's state.
const RESERVE_BYTES: u64 = 16 << 20;
const TAIL_BYTES: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mark {
    /// The agent has stopped in order, and has written all its events.
    Stopped,
    /// Events from just before the mark's time may be missing.
    Gap,
    /// The events before this line were dropped for the limit on size.
    Cut,
}

#[derive(Serialize, Deserialize)]
pub struct MarkLine {
    pub mark: Mark,
    pub time: Timestamp,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub cause: String,
}

pub struct Segment {
    pub path: PathBuf,
    pub modified: Time,
    number: u64,
    size_bytes: u64,
}

pub struct Log {
    folder: PathBuf,
    limits: HistoryLimits,
    /// The newest file's number, and when this process first wrote to it. `None` before any write.
    current: Option<(u64, Time)>,
    /// The events that were not written since the last write: their number, and the first cause and time.
    loss: Option<(u64, String, Time)>,
}

impl Log {
    pub fn new(state_folder: &Path, limits: HistoryLimits) -> Self {
        Log {
            folder: state_folder.join(FOLDER),
            limits,
            current: None,
            loss: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.current.is_some()
    }

    pub fn note_loss(&mut self, count: u64, cause: &str, now: Time) {
        if count > 0 {
            self.loss.get_or_insert_with(|| (0, cause.into(), now)).0 += count;
        }
    }

    /// Returns the files, oldest first.
    pub fn segments(&self) -> io::Result<Vec<Segment>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut segments = Vec::new();
        for entry in entries {
            let (entry, number) =
                entry.map(|it| (it.path(), it.file_name().to_str().and_then(number_of)))?;
            if let Some(number) = number {
                let metadata = entry.metadata()?;
                let (modified, size_bytes) = (time_of(metadata.modified()?), metadata.len());
                segments.push(Segment {
                    path: entry,
                    modified,
                    number,
                    size_bytes,
                });
            }
        }
        segments.sort_by_key(|segment| segment.number);
        Ok(segments)
    }

    /// If it fails, the next write that succeeds marks the gap.
    pub fn append(&mut self, events: &[Event], mark: Option<Mark>, now: Time) -> io::Result<()> {
        let chunk_length = (self.segment_max_bytes() / 1024).max(1) as usize;
        let mut chunks = events.chunks(chunk_length);
        let mut left_count = events.len();
        loop {
            let chunk = chunks.next().unwrap_or_default();
            let is_last = chunk.len() == left_count;
            if let Err(error) = self.write(chunk, mark.filter(|_| is_last), now) {
                self.note_loss(left_count as u64, &error.to_string(), now);
                return Err(error);
            }
            left_count -= chunk.len();
            if is_last {
                return Ok(());
            }
        }
    }

    fn segment_max_bytes(&self) -> u64 {
        self.limits.max_bytes / u64::from(SEGMENT_COUNT)
    }

    fn write(&mut self, events: &[Event], mark: Option<Mark>, now: Time) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(&self.folder) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let (mut segments, mut lines) = (self.segments()?, Vec::new());
        let tail = segments
            .last()
            .map(|last| tail_of(&last.path))
            .transpose()?
            .unwrap_or_default();
        let is_cut = self.make_room(&mut segments, now)?;
        let add_mark = |lines: &mut Vec<u8>, mark, cause| {
            add_line(
                lines,
                &MarkLine {
                    mark,
                    time: Timestamp(now),
                    cause,
                },
            )
        };
        if !tail.is_empty() && !tail.ends_with('\n') {
            lines.push(b'\n');
        }
        let has_stopped = tail
            .lines()
            .last()
            .is_none_or(|line| line.starts_with(r#"{"mark":"stopped""#));
        if self.current.is_none() && !has_stopped {
            add_mark(
                &mut lines,
                Mark::Gap,
                "the root has restarted without having stopped in order".into(),
            )?;
        }
        if let Some((count, cause, since)) = &self.loss {
            add_mark(
                &mut lines,
                Mark::Gap,
                format!("{count} events since {since} were not written: {cause}"),
            )?;
        }
        if is_cut {
            add_mark(&mut lines, Mark::Cut, String::new())?;
        }
        events
            .iter()
            .try_for_each(|event| add_line(&mut lines, event))?;
        mark.into_iter()
            .try_for_each(|mark| add_mark(&mut lines, mark, String::new()))?;

        let (number, opened_at) = self.choose_segment(segments.last(), now);
        if !lines.is_empty() || self.current.is_none() {
            // Until this process stops in order, the last line must not say that one has.
            if self.current.is_none() && lines.is_empty() && !tail.is_empty() {
                lines.push(b'\n');
            }
            let path = self.folder.join(format!("{number:08}.jsonl"));
            let mut file = OpenOptions::new()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path)?;
            file.write_all(&lines)?;
            if mark.is_some() {
                file.sync_data()?;
            }
            (self.current, self.loss) = (Some((number, opened_at)), None);
        }
        Ok(())
    }

    fn choose_segment(&self, last: Option<&Segment>, now: Time) -> (u64, Time) {
        let known = self.current.map_or(0, |(number, _)| number);
        let Some(last) = last else {
            return (known + 1, now);
        };
        let created = || {
            last.path
                .metadata()
                .and_then(|it| it.created())
                .map_or(last.modified, time_of)
        };
        let opened_at = self
            .current
            .filter(|_| known == last.number)
            .map_or_else(created, |(_, time)| time);
        let span = (self.limits.max_age / SEGMENT_COUNT).max(Duration::from_secs(1));
        if last.size_bytes >= self.segment_max_bytes() || opened_at + span <= now {
            (last.number + 1, now)
        } else {
            (last.number, opened_at)
        }
    }

    /// Drops the oldest files that exceed a limit. Returns whether one went before its time.
    fn make_room(&self, segments: &mut Vec<Segment>, now: Time) -> io::Result<bool> {
        let is_short = || {
            rustix::fs::statvfs(&self.folder)
                .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVE_BYTES)
        };
        let mut is_cut = false;
        while let Some(oldest) = segments.first() {
            let size_bytes: u64 = segments.iter().map(|segment| segment.size_bytes).sum();
            let is_old = oldest.modified + self.limits.max_age < now;
            if !is_old
                && size_bytes + self.segment_max_bytes() <= self.limits.max_bytes
                && !is_short()
            {
                break;
            }
            fs::remove_file(&segments.remove(0).path)?;
            is_cut |= !is_old;
        }
        if is_short() {
            return Err(io::Error::other(format!(
                "the disk has less than {} MiB free",
                RESERVE_BYTES >> 20
            )));
        }
        Ok(is_cut)
    }
}

fn number_of(file_name: &str) -> Option<u64> {
    file_name
        .strip_suffix(".jsonl")?
        .parse::<u32>()
        .ok()
        .map(u64::from)
}

fn add_line(lines: &mut Vec<u8>, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *lines, value)?;
    lines.write_all(b"\n")
}

fn tail_of(path: &Path) -> io::Result<String> {
    let file = File::open(path)?;
    let start = file.metadata()?.len().saturating_sub(TAIL_BYTES);
    let mut bytes = [0; TAIL_BYTES as usize];
    let length = file.read_at(&mut bytes, start)?;
    Ok(String::from_utf8_lossy(&bytes[..length]).into_owned())
}
