//! Finds and reads the files that `-f` names.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use xxhash_rust::xxh3::Xxh3;

use crate::context_files::ContextReader;
use crate::{Decoded, Diagnostic};

const FILE_MAX_BYTES: usize = 64 << 20;
pub(crate) const ALL_FILES_MAX_BYTES: usize = 256 << 20;
const FOLDER_MAX_FILES: usize = 20_000;
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

pub(crate) type Content = Result<Arc<Decoded>, Box<Diagnostic>>;

/// The name and the content of each file, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Files {
    manifests: Vec<(String, Content)>,
    /// The files that the manifests name in `contextFrom`.
    contexts: Vec<(String, Content)>,
}

fn contents_of(texts: Vec<(String, String)>) -> Vec<(String, Content)> {
    let is_legacy = false;
    let file = |(name, text)| (name, Ok(Arc::new(Decoded { text, is_legacy })));
    texts.into_iter().map(file).collect()
}

fn texts_of(contents: &[(String, Content)]) -> impl Iterator<Item = (&str, &str)> {
    let contents = contents.iter();
    contents.filter_map(|(name, content)| Some((&**name, &*content.as_ref().ok()?.text)))
}

impl Files {
    /// Takes the name and the text of each manifest.
    pub fn from_texts(texts: Vec<(String, String)>) -> Self {
        Files {
            manifests: contents_of(texts),
            contexts: Vec::new(),
        }
    }

    /// Takes the name and the text of each file that `contextFrom` names.
    pub fn with_contexts(self, texts: Vec<(String, String)>) -> Self {
        let contexts = contents_of(texts);
        Files { contexts, ..self }
    }

    /// Returns the name and the text of each file of either kind that could be read.
    pub fn texts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.manifest_texts().chain(self.context_texts())
    }

    pub fn manifest_texts(&self) -> impl Iterator<Item = (&str, &str)> {
        texts_of(&self.manifests)
    }

    pub fn context_texts(&self) -> impl Iterator<Item = (&str, &str)> {
        texts_of(&self.contexts)
    }

    /// Returns a hash that changes when a file is edited, added or removed.
    pub fn fingerprint(&self) -> u64 {
        let mut digest = Xxh3::new();
        for (name, content) in self.manifests.iter().chain(&self.contexts) {
            let bytes: &[u8] = match content {
                Ok(decoded) => decoded.text.as_bytes(),
                Err(error) => error.message.as_bytes(),
            };
            for part in [name.as_bytes(), bytes] {
                digest.update(&part.len().to_le_bytes());
                digest.update(part);
            }
        }
        digest.digest()
    }

    pub(crate) fn contents(&self) -> &[(String, Content)] {
        &self.manifests
    }

    pub(crate) fn context(&self, name: &str) -> Option<&Content> {
        let found = self.contexts.iter().find(|(other, _)| other == name);
        found.map(|(_, content)| content)
    }
}

/// Files, folders, and `-` for standard input. They can be read any number of times.
#[derive(Debug)]
pub struct Inputs {
    paths: Vec<PathBuf>,
    /// The content of pipes, which is cached because a pipe can be read only once.
    piped: Mutex<HashMap<PathBuf, Content>>,
    contexts: Mutex<ContextReader>,
}

impl Inputs {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        Inputs {
            paths,
            piped: Mutex::default(),
            contexts: Mutex::default(),
        }
    }

    /// Reads the files as they are now. A file that is named twice is read once.
    pub fn read(&self) -> Files {
        let mut files = Files {
            manifests: self.read_manifests(),
            contexts: Vec::new(),
        };
        let mut reader = self.contexts.lock().unwrap_or_else(PoisonError::into_inner);
        files.contexts = reader.read(&files);
        files
    }

    fn read_manifests(&self) -> Vec<(String, Content)> {
        let mut files = Vec::new();
        let mut seen = HashSet::new();
        let mut total_bytes = 0;
        for given in &self.paths {
            let paths = expand(given).unwrap_or_else(|error| {
                files.push((name_of(given), Err(error)));
                Vec::new()
            });
            for path in paths {
                if !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                    continue;
                }
                let (name, content) = (name_of(&path), self.content(&path));
                total_bytes += content.as_ref().map_or(0, |decoded| decoded.text.len());
                if total_bytes > ALL_FILES_MAX_BYTES {
                    let limit = ALL_FILES_MAX_BYTES >> 20;
                    let message = format!("the manifests are over the limit of {limit} MiB in all");
                    let error = Diagnostic::in_file(&name, message);
                    files.push((name, Err(error.into())));
                    return files;
                }
                files.push((name, content));
            }
        }
        files
    }

    fn content(&self, path: &Path) -> Content {
        let is_pipe = is_stdin(path) || fs::metadata(path).is_ok_and(|found| !found.is_file());
        if !is_pipe {
            return read_bounded(path);
        }
        let mut piped = self.piped.lock().unwrap_or_else(PoisonError::into_inner);
        piped
            .entry(path.to_owned())
            .or_insert_with(|| read_bounded(path))
            .clone()
    }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn name_of(path: &Path) -> String {
    if is_stdin(path) {
        "<stdin>".to_owned()
    } else {
        path.display().to_string()
    }
}

/// Expands a folder to the manifests directly inside it, as kubectl does.
fn expand(given: &Path) -> Result<Vec<PathBuf>, Box<Diagnostic>> {
    if is_stdin(given) || !given.is_dir() {
        return Ok(vec![given.to_owned()]);
    }
    let error = |message: &str| Diagnostic::in_file(&name_of(given), message);
    let mut paths = Vec::new();
    for entry in fs::read_dir(given).map_err(|error| unreadable(given, &error))? {
        let path = entry.map_err(|error| unreadable(given, &error))?.path();
        if is_manifest(&path) {
            paths.push(path);
        }
        if paths.len() > FOLDER_MAX_FILES {
            let message = format!("the folder is over the limit of {FOLDER_MAX_FILES} manifests");
            return Err(error(&message).into());
        }
    }
    if paths.is_empty() {
        let error = error("the folder has no .yaml, .yml or .json file");
        let advice = "folders inside it are not searched; give each its own -f";
        return Err(error.suggest(advice).into());
    }
    paths.sort();
    Ok(paths)
}

/// Hidden files are skipped, because they are editors' lock files or macOS's `._` metadata.
fn is_manifest(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default();
    let extension = path.extension().unwrap_or_default();
    let is_extension = |known: &&str| extension.eq_ignore_ascii_case(known);
    !name.as_encoded_bytes().starts_with(b".")
        && EXTENSIONS.iter().any(is_extension)
        && !path.is_dir()
}

fn read_bounded(path: &Path) -> Content {
    let reader: Box<dyn Read + Send> = if is_stdin(path) {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(|error| unreadable(path, &error))?)
    };
    let decoded = Decoded::read(reader, FILE_MAX_BYTES)
        .map_err(|message| Diagnostic::in_file(&name_of(path), message))?;
    Ok(Arc::new(decoded))
}

fn unreadable(path: &Path, error: &io::Error) -> Box<Diagnostic> {
    let name = name_of(path);
    let error = Diagnostic::in_file(&name, format!("cannot read it: {error}"));
    Box::new(if name.contains("://") {
        error.suggest("URLs are not fetched; download it, or pipe it to `-f -`")
    } else {
        error
    })
}
