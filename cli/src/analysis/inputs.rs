//! Opens the input files of analyses, as many times as the analyses need.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, ensure};
use leafward_analysis::temporal::{Graph, GraphBuilder};
use leafward_analysis::traces::Text;
use leafward_api::{EVENTS_FILE, TRACE_FILE};

use crate::files::{self, is_stdin};
use crate::output::Progress;

const FILES_MAX: usize = 20_000;
const SPOOL_MAX_BYTES: u64 = 16 << 30;

pub struct Inputs {
    sources: Vec<Source>,
    graph: OnceCell<Graph>,
}

struct Source {
    path: PathBuf,
    /// A temporary copy of a pipe's content, because a pipe can be read only once.
    spool: Option<File>,
}

impl Inputs {
    /// Lists the input files. `pass_count` is how often they will be read: once for the graph, and
    /// once for each call of [`Self::texts`].
    pub fn open(given: &[PathBuf], pass_count: usize) -> anyhow::Result<Inputs> {
        let mut sources = Vec::new();
        for path in given {
            for path in expand(path).with_context(|| unreadable(path))? {
                let mut source = Source { path, spool: None };
                if pass_count > 1 && (is_stdin(&source.path) || !source.path.is_file()) {
                    source.spool = Some(spool(&source).with_context(|| unreadable(&source.path))?);
                }
                sources.push(source);
            }
            ensure!(
                sources.len() <= FILES_MAX,
                "there are more files than the limit of {FILES_MAX}"
            );
        }
        Ok(Inputs {
            sources,
            graph: OnceCell::new(),
        })
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.sources.iter().map(Source::name)
    }

    /// Returns the inputs as text. Each file is opened only when the iterator reaches it.
    pub fn texts(&self) -> impl Iterator<Item = anyhow::Result<Text>> {
        self.readers().map(|opened| {
            let (name, reader) = opened?;
            Ok(Text::from_reader(&name, reader)?)
        })
    }

    pub fn graph(&self) -> anyhow::Result<&Graph> {
        if let Some(graph) = self.graph.get() {
            return Ok(graph);
        }
        let mut builder = GraphBuilder::default();
        for opened in self.readers() {
            let (name, reader) = opened?;
            builder.add(&name, reader)?;
        }
        Ok(self.graph.get_or_init(|| builder.finish()))
    }

    fn readers(&self) -> impl Iterator<Item = anyhow::Result<(String, ProgressReader)>> {
        let total = files::total_bytes(self.sources.iter().map(|source| &source.path));
        let progress =
            (total > 0).then(|| Arc::new(Mutex::new(Progress::new("Reading bytes", total))));
        self.sources.iter().map(move |source| {
            let reader = source.reader().with_context(|| unreadable(&source.path))?;
            let progress = progress.clone();
            Ok((source.name(), ProgressReader { reader, progress }))
        })
    }
}

impl Source {
    fn name(&self) -> String {
        files::name(&self.path)
    }

    fn reader(&self) -> io::Result<Box<dyn Read + Send>> {
        let Some(spool) = &self.spool else {
            return files::open(&self.path);
        };
        let mut file = spool.try_clone()?;
        file.rewind()?;
        Ok(Box::new(file))
    }
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

/// Expands a folder to the files directly inside it. A Scenario's output folder expands to its
/// trace alone.
fn expand(given: &Path) -> anyhow::Result<Vec<PathBuf>> {
    if is_stdin(given) || !fs::metadata(given)?.is_dir() {
        return Ok(vec![given.to_owned()]);
    }
    if given.join(EVENTS_FILE).is_file() && given.join(TRACE_FILE).is_file() {
        return Ok(vec![given.join(TRACE_FILE)]);
    }
    let mut paths = Vec::new();
    for entry in fs::read_dir(given)? {
        let entry = entry?;
        if !entry.file_name().as_encoded_bytes().starts_with(b".") && entry.path().is_file() {
            paths.push(entry.path());
        }
    }
    ensure!(
        !paths.is_empty(),
        "the folder has no file; folders inside it are not searched"
    );
    paths.sort();
    Ok(paths)
}

fn spool(source: &Source) -> anyhow::Result<File> {
    let mut file = tempfile::tempfile().context("cannot create a temporary copy")?;
    let copied_bytes = io::copy(&mut source.reader()?.take(SPOOL_MAX_BYTES + 1), &mut file)?;
    let limit_gib = SPOOL_MAX_BYTES >> 30;
    ensure!(
        copied_bytes <= SPOOL_MAX_BYTES,
        "the input is over the limit of {limit_gib} GiB"
    );
    Ok(file)
}

struct ProgressReader {
    reader: Box<dyn Read + Send>,
    progress: Option<Arc<Mutex<Progress>>>,
}

impl Read for ProgressReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        if let Some(progress) = &self.progress {
            let mut progress = progress.lock().unwrap_or_else(PoisonError::into_inner);
            progress.advance(count);
        }
        Ok(count)
    }
}
