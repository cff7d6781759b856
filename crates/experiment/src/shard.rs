//! Shares a sweep's runs among processes, and carries their records to the one that merges them.
//!
//! A shard's file is text. It has a header, then each run's entry followed by its record, its events
//! and its spans, and last an entry for the end. Only the release that wrote the file reads it.

use std::fs::File;
use std::io::{self, BufRead, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use leafward_manifest::scenario::ValidSweep;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::RunError;
use crate::plan::PlannedRun;
use crate::record::{FinishedRun, Spools, copy_spool};

/// Several times the size of a record with the most samples, nodes and faults.
const LINE_MAX_BYTES: u64 = 256 << 20;

/// One of `count` parts of a sweep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// Counted from 0.
    pub index: u32,
    pub count: u32,
}

impl Shard {
    /// Runs are dealt out in rounds that each begin with the next shard. Otherwise five shards
    /// would each get one of five variants, and one would have all the slow runs.
    pub(crate) fn includes(self, run: &PlannedRun) -> bool {
        let (index, count) = (run.number - 1, self.count.max(1));
        (index + index / count) % count == self.index
    }
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Header {
    version: String,
    manifests_digest: u64,
}

impl Header {
    fn of(sweep: &ValidSweep) -> Header {
        Header {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            manifests_digest: xxh3_64(sweep.manifests.as_bytes()),
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Entry {
    Run {
        number: u32,
        events_bytes: u64,
        spans_bytes: u64,
    },
    End {
        failure: Option<String>,
    },
}

pub struct ShardWriter {
    path: PathBuf,
    output: BufWriter<File>,
}

impl ShardWriter {
    pub fn create(path: &Path, sweep: &ValidSweep) -> Result<Self, RunError> {
        let mut writer = ShardWriter {
            path: path.to_owned(),
            output: BufWriter::new(File::create(path).map_err(RunError::writing(path))?),
        };
        let written = writer.write_line(&Header::of(sweep));
        written.map(|()| writer).map_err(RunError::writing(path))
    }

    pub fn add(&mut self, finished: FinishedRun) -> Result<(), RunError> {
        let written = self.write_run(&finished);
        written.map_err(RunError::writing(&self.path))
    }

    pub fn finish(mut self, failure: Option<&RunError>) -> Result<(), RunError> {
        let failure = failure.map(RunError::with_causes);
        let written = self.write_line(&Entry::End { failure });
        written.map_err(RunError::writing(&self.path))
    }

    fn write_run(&mut self, finished: &FinishedRun) -> io::Result<()> {
        let spools = finished.spools.as_ref();
        let Spools { events, spans } = spools.ok_or(io::ErrorKind::NotFound)?;
        self.write_line(&Entry::Run {
            number: finished.run.number,
            events_bytes: events.metadata()?.len(),
            spans_bytes: spans.metadata()?.len(),
        })?;
        self.write_line(&finished.record)?;
        copy_spool(events, &mut self.output)?;
        copy_spool(spans, &mut self.output)?;
        self.output.flush()
    }

    fn write_line(&mut self, value: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.output, value)?;
        self.output.write_all(b"\n")?;
        self.output.flush()
    }
}

/// Reads a shard's runs in order. A file that is damaged ends at its last whole run.
pub struct ShardReader<R> {
    input: R,
    next: Entry,
}

impl<R: BufRead> ShardReader<R> {
    pub fn open(input: R, sweep: &ValidSweep) -> Self {
        let mut reader = ShardReader {
            input,
            next: Entry::End { failure: None },
        };
        let first = reader.read_line().and_then(|header: Header| {
            if header != Header::of(sweep) {
                return Err(io::Error::other(
                    "it is of other manifests or of another release",
                ));
            }
            reader.read_line()
        });
        reader.next = first.unwrap_or_else(unreadable);
        reader
    }

    /// Returns the run if it is this shard's next. Its events and spans are kept only if there is a
    /// folder for them.
    pub fn take(
        &mut self,
        run: PlannedRun,
        folder: Option<&Path>,
    ) -> Result<Option<FinishedRun>, RunError> {
        let Entry::Run {
            number,
            events_bytes,
            spans_bytes,
        } = self.next
        else {
            return Ok(None);
        };
        if number != run.number {
            return Ok(None);
        }
        let create = |folder| Spools::create_in(folder).map_err(RunError::writing(folder));
        let spools = folder.map(create).transpose()?;
        let record = self.read_line().and_then(|record| {
            self.copy(events_bytes, spools.as_ref().map(|spools| &spools.events))?;
            self.copy(spans_bytes, spools.as_ref().map(|spools| &spools.spans))?;
            Ok(record)
        });
        match record {
            Ok(record) => {
                self.next = self.read_line().unwrap_or_else(unreadable);
                Ok(Some(FinishedRun {
                    run,
                    record,
                    spools,
                }))
            }
            Err(error) => {
                self.next = unreadable(error);
                Ok(None)
            }
        }
    }

    /// Returns why the shard has ended early, if it has.
    pub fn into_failure(self) -> Option<String> {
        match self.next {
            Entry::End { failure } => failure,
            Entry::Run { .. } => None,
        }
    }

    fn read_line<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        (self.input.by_ref().take(LINE_MAX_BYTES)).read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(serde_json::from_slice(&line)?)
    }

    fn copy(&mut self, size_bytes: u64, target: Option<&File>) -> io::Result<()> {
        let mut part = self.input.by_ref().take(size_bytes);
        let copied_bytes = match target {
            Some(mut file) => io::copy(&mut part, &mut file)?,
            None => io::copy(&mut part, &mut io::sink())?,
        };
        if copied_bytes < size_bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }
}

fn unreadable(error: io::Error) -> Entry {
    Entry::End {
        failure: Some(format!("a shard's file cannot be read: {error}")),
    }
}
