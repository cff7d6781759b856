//! Reads the files that `contextFrom` names, and shows errors at their lines.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File, Metadata};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use leafward_api::limits::{CONTEXT_MAX_BYTES, CONTEXT_SOURCES_MAX};
use leafward_api::{FieldError, FieldPath, Topology, quoted};

use crate::diagnostic::Diagnostics;
use crate::inputs::{ALL_FILES_MAX_BYTES, Content};
use crate::kinds::TOPOLOGY;
use crate::object::{self, Object, Resource};
use crate::source::Source;
use crate::{Decoded, Diagnostic, Files, yaml};

/// A file system may give the same time to two writes that are this close together.
const TIME_RESOLUTION: Duration = Duration::from_secs(3);

/// Returns the name under which [`Files`] has a file that the Topology names.
pub(crate) fn name_of(topology: &Object<'_>, written: &str) -> String {
    topology.folder().join(written).display().to_string()
}

/// Reads the files again and again for a command that follows edits. An ontology has megabytes, so
/// a file that has not changed is not read again.
#[derive(Debug, Default)]
pub(crate) struct ContextReader {
    /// The fingerprint of the manifests that `names` were found in.
    fingerprint: Option<u64>,
    names: BTreeSet<String>,
    unchanged: HashMap<String, (Stamp, Arc<Decoded>)>,
}

impl ContextReader {
    pub fn read(&mut self, manifests: &Files) -> Vec<(String, Content)> {
        let fingerprint = Some(manifests.fingerprint());
        if std::mem::replace(&mut self.fingerprint, fingerprint) != fingerprint {
            self.names = find_names(manifests);
        }
        let mut before = std::mem::take(&mut self.unchanged);
        let (mut files, mut total_bytes) = (Vec::new(), 0);
        for name in &self.names {
            let stamp = fs::metadata(name).ok().and_then(|found| Stamp::of(&found));
            let content = match before.remove(name) {
                _ if total_bytes > ALL_FILES_MAX_BYTES => Err(format!(
                    "the files of all contexts are over the limit of {} MiB",
                    ALL_FILES_MAX_BYTES >> 20
                )),
                Some((old, decoded)) if Some(old) == stamp => Ok(decoded),
                _ => read_file(name).map(Arc::new),
            };
            if let Ok(decoded) = &content {
                total_bytes += decoded.text.len();
                let entry = stamp.map(|stamp| (name.clone(), (stamp, decoded.clone())));
                self.unchanged.extend(entry);
            }
            let content = content.map_err(|cause| Box::new(Diagnostic::in_file(name, cause)));
            files.push((name.clone(), content));
        }
        files
    }
}

/// What changes when a file is written or replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Stamp {
    inode: u64,
    size_bytes: u64,
    changed_at: SystemTime,
}

impl Stamp {
    /// Returns `None` for a file that could still change and keep its stamp.
    fn of(metadata: &Metadata) -> Option<Self> {
        use std::os::unix::fs::MetadataExt;
        // Unlike the time of modification, a copy cannot preserve this one.
        let seconds = Duration::from_secs(metadata.ctime().try_into().ok()?);
        let changed_at = SystemTime::UNIX_EPOCH.checked_add(seconds)?;
        (changed_at.elapsed().ok()? > TIME_RESOLUTION).then_some(Stamp {
            inode: metadata.ino(),
            size_bytes: metadata.len(),
            changed_at,
        })
    }
}

fn find_names(manifests: &Files) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    let may_name_files = |text: &str| text.contains("contextFrom") && text.contains("file");
    for (name, text) in manifests
        .manifest_texts()
        .filter(|(_, text)| may_name_files(text))
    {
        let source = Source::new(name, text);
        let tree = yaml::parse(&source.text);
        // Loading the manifests reports their errors.
        let (mut objects, ignored) = (Vec::new(), Diagnostics::default());
        for root in tree.documents().flatten() {
            object::collect(&source, root, &mut objects, &ignored);
        }
        for topology in objects.iter().filter(|object| object.kind == TOPOLOGY) {
            let entries = topology
                .items_in_spec("contextFrom")
                .take(CONTEXT_SOURCES_MAX);
            let written = entries.filter_map(|entry| entry.text_of("file"));
            names.extend(written.map(|file| name_of(topology, file)));
        }
    }
    names
}

fn read_file(name: &str) -> Result<Decoded, String> {
    let unreadable = |error| {
        let advice = if name.contains("://") {
            "URLs are not fetched, so download it"
        } else {
            "a relative path starts at the manifest's folder"
        };
        format!("cannot read it: {error}; {advice}")
    };
    // Opening a pipe would wait for its writer.
    if !fs::metadata(name).map_err(unreadable)?.is_file() {
        return Err("it is not a regular file; give each file an entry of its own".to_owned());
    }
    Decoded::read(File::open(name).map_err(unreadable)?, CONTEXT_MAX_BYTES)
}

/// The files of one Topology, or why each cannot be used, by their index in `contextFrom`. On a
/// cluster there are none.
#[derive(Default)]
pub(crate) struct ContextFiles<'a>(BTreeMap<usize, Result<Source<'a>, String>>);

impl<'a> ContextFiles<'a> {
    /// Also reports problems with the files' encoding.
    pub fn of(
        topology: &Resource<'_, Topology>,
        files: &'a Files,
        diagnostics: &Diagnostics,
    ) -> Self {
        let open = |name: &str| {
            let decoded = match files.context(name) {
                Some(Ok(decoded)) => decoded,
                Some(Err(error)) => return Err(error.message.clone()),
                None => return Err("it has not been read".to_owned()),
            };
            let start = decoded.text.trim_start();
            if start.is_empty() {
                return Err("it is empty".to_owned());
            }
            if ["<?xml", "<rdf:RDF", "<!DOCTYPE", "{"]
                .iter()
                .any(|sign| start.starts_with(sign))
            {
                return Err(
                    "it looks like XML or JSON; convert it to Turtle or N-Triples".to_owned(),
                );
            }
            Source::checked(name, decoded, diagnostics).ok_or_else(|| "it is not Turtle".to_owned())
        };
        let entries = topology.value.spec.context_from.iter().enumerate();
        let named = entries
            .take(CONTEXT_SOURCES_MAX)
            .filter_map(|(index, entry)| {
                let name = name_of(topology.object, entry.file.as_ref()?);
                let source = open(&name).map_err(|cause| format!("{}: {cause}", quoted(&name)));
                Some((index, source))
            });
        ContextFiles(named.collect())
    }

    pub fn text(&self, index: usize) -> Option<Result<&str, &str>> {
        let file = self.0.get(&index)?.as_ref();
        Some(file.map(|source| &*source.text).map_err(String::as_str))
    }

    /// Returns the error at its line, if it is an error in the Turtle of one of the files.
    pub fn locate(&self, error: &FieldError) -> Option<Diagnostic> {
        let position = error.position.as_ref()?;
        let path_of = |index| FieldPath::in_spec("contextFrom").index(index).field("file");
        let (_, file) = self
            .0
            .iter()
            .find(|(index, _)| path_of(**index) == error.path)?;
        let source = file.as_ref().ok()?;
        let offset = source.offset_of(position.line, position.column);
        let mut diagnostic = Diagnostic::at(source, offset..offset, &*error.message);
        diagnostic.suggestion = error.suggestion.clone();
        Some(diagnostic)
    }
}
