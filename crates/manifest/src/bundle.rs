//! Turns manifests that name files into manifests that a cluster takes.
//!
//! It edits the manifests' text, so that comments stay, and so that kubectl reads each value as it
//! would have in the original.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::Compression;
use flate2::write::GzEncoder;
use leafward_api::limits::CONTINUATIONS_MAX;
use leafward_api::quoted;
use serde_json::json;

use crate::diagnostic::Diagnostics;
use crate::kinds::{SCENARIO, TOPOLOGY};
use crate::object::{self, Object};
use crate::source::Source;
use crate::test_files::is_test_document;
use crate::yaml::{self, Entry, Node};
use crate::{Files, context_files, load_files};

/// `kubectl apply` copies an object into an annotation of at most 256 KiB, and base64 adds a third.
const PART_MAX_BYTES: usize = 180_000;
/// A recording cannot be split, and a ConfigMap holds at most 1 MiB.
const RECORDING_MAX_BYTES: usize = 1_000_000;
const CONTEXT_KEY: &str = "context.ttl.gz";

/// Returns one YAML stream: ConfigMaps with the files that the manifests name, and then the
/// manifests without their tests. The manifests must be valid.
pub fn bundle(files: &Files) -> Result<String, String> {
    let (mut config_maps, mut manifests) = (String::new(), String::new());
    for (name, text) in files.manifest_texts() {
        let source = Source::new(name, text);
        let tree = yaml::parse(&source.text);
        let mut editor = Editor {
            text: &source.text,
            edits: BTreeMap::new(),
            config_maps: &mut config_maps,
        };
        let (mut objects, ignored) = (Vec::new(), Diagnostics::default());
        for root in tree.documents().flatten() {
            if is_test_document(root) {
                editor.remove_document(root);
            } else {
                object::collect(&source, root, &mut objects, &ignored);
            }
        }
        for object in &objects {
            match object.kind {
                TOPOLOGY => editor.pack_context(object, files),
                SCENARIO => editor.pack_recordings(object),
                _ => Ok(()),
            }
            .map_err(|cause| format!("{}: {cause}", object.place()))?;
        }
        let edited = editor.finish();
        if !edited.trim().is_empty() {
            let marker = if is_marker(&edited) { "" } else { "---\n" };
            let end = if edited.ends_with('\n') { "" } else { "\n" };
            manifests.extend([marker, &edited, end]);
        }
    }
    let whole = config_maps + &manifests;
    let loaded = load_files(&Files::from_texts(vec![("bundle".into(), whole.clone())]));
    match loaded.diagnostics.iter().find(|found| found.is_error()) {
        Some(error) => Err(format!(
            "the bundle would not be valid: {}; write each file's entry out in full, without YAML anchors, and give no ConfigMap a name of the bundle's",
            error.message
        )),
        None => Ok(whole),
    }
}

/// Whether the text starts with the marker of a YAML document.
fn is_marker(text: &str) -> bool {
    let rest = text.strip_prefix("---");
    rest.is_some_and(|rest| rest.chars().next().is_none_or(char::is_whitespace))
}

/// Collects the edits of one manifest.
struct Editor<'a> {
    text: &'a str,
    /// The end and the replacement of each edited range, by its start.
    edits: BTreeMap<usize, (usize, String)>,
    config_maps: &'a mut String,
}

impl Editor<'_> {
    fn replace(&mut self, range: Range<usize>, text: String) {
        self.edits.insert(range.start, (range.end, text));
    }

    fn remove_document(&mut self, root: Node<'_>) {
        let (text, inside) = (self.text, root.span().start);
        let is_boundary = |offset: &usize| is_marker(&text[*offset..]);
        let before = text[..inside].rmatch_indices('\n');
        let start = before.map(|(offset, _)| offset + 1).find(is_boundary);
        let after = text[inside..].match_indices('\n');
        let end = after
            .map(|(offset, _)| inside + offset + 1)
            .find(is_boundary);
        self.replace(start.unwrap_or(0)..end.unwrap_or(text.len()), String::new());
    }

    /// Returns the text that goes between two entries of the mapping.
    fn separator(&self, mapping: Node<'_>, entry: Entry<'_>) -> String {
        if self.text[mapping.span().start..].starts_with('{') {
            return ", ".to_owned();
        }
        let before = self.text[..entry.key.span().start].chars().rev();
        format!(
            "\n{}",
            " ".repeat(before.take_while(|c| *c != '\n').count())
        )
    }

    fn pack_context(&mut self, topology: &Object<'_>, files: &Files) -> Result<(), String> {
        for (index, item) in topology.items_in_spec("contextFrom").enumerate() {
            let Some((entry, written)) = field(item, "file") else {
                continue;
            };
            let name = context_files::name_of(topology, written);
            let failed = |cause: String| format!("cannot pack {}: {cause}", quoted(&name));
            let found = files.context_texts().find(|(other, _)| *other == name);
            let (_, text) = found.ok_or_else(|| failed("it has not been read".into()))?;
            let packed =
                gzip(&Source::new(&name, text).text).map_err(|error| failed(error.to_string()))?;
            let parts = packed.chunks(PART_MAX_BYTES);
            if parts.len() > 1 + CONTINUATIONS_MAX {
                let count = 1 + CONTINUATIONS_MAX;
                return Err(failed(format!(
                    "it needs more than {count} ConfigMaps; split it"
                )));
            }
            let mut names = Vec::new();
            for (number, part) in parts.enumerate() {
                names.push(format!("{}-context-{index}-{number}", topology.name));
                self.add_config_map(&names[number], topology, CONTEXT_KEY, part);
            }
            let mut replacement = format!("name: {}", json!(names[0]));
            if names.len() > 1 {
                let separator = self.separator(item, entry);
                replacement += &format!("{separator}continuedIn: {}", json!(names[1..]));
            }
            self.replace(entry.key.span().start..entry.value.span().end, replacement);
        }
        Ok(())
    }

    fn pack_recordings(&mut self, scenario: &Object<'_>) -> Result<(), String> {
        for (index, item) in scenario.items_in_spec("workload").enumerate() {
            let (Some((entry, written)), None) =
                (field(item, "recording"), field(item, "configMap"))
            else {
                continue;
            };
            let failed = |cause: &str| format!("cannot pack {}: {cause}", quoted(written));
            let key = written.rsplit('/').next().unwrap_or(written);
            if !key
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            {
                return Err(failed(
                    "a ConfigMap's key takes only letters, digits, `-`, `_` and `.`; rename the file",
                ));
            }
            let mut bytes = Vec::new();
            File::open(scenario.folder().join(written))
                .and_then(|file| {
                    file.take(RECORDING_MAX_BYTES as u64 + 1)
                        .read_to_end(&mut bytes)
                })
                .map_err(|error| failed(&error.to_string()))?;
            if bytes.len() > RECORDING_MAX_BYTES {
                return Err(failed("a recording in a ConfigMap may have 1 MB; gzip it"));
            }
            let name = format!("{}-recording-{index}", scenario.name);
            self.add_config_map(&name, scenario, key, &bytes);
            let (start, separator) = (entry.key.span().start, self.separator(item, entry));
            self.replace(
                start..start,
                format!("configMap: {}{separator}", json!(name)),
            );
        }
        Ok(())
    }

    fn add_config_map(&mut self, name: &str, user: &Object<'_>, key: &str, bytes: &[u8]) {
        let mut metadata = json!({"name": name});
        if let Some(namespace) = &user.namespace {
            metadata["namespace"] = json!(namespace);
        }
        let data = json!({key: BASE64_STANDARD.encode(bytes)});
        self.config_maps.push_str(&format!(
            "---\napiVersion: v1\nkind: ConfigMap\nmetadata: {metadata}\nbinaryData: {data}\n"
        ));
    }

    fn finish(self) -> String {
        let (mut edited, mut done) = (String::new(), 0);
        for (start, (end, replacement)) in &self.edits {
            edited.extend([&self.text[done.min(*start)..*start], replacement]);
            done = *end;
        }
        edited + &self.text[done..]
    }
}

fn field<'a>(mapping: Node<'a>, name: &str) -> Option<(Entry<'a>, &'a str)> {
    let entry = mapping.entries().find(|entry| entry.name() == name)?;
    Some((
        entry,
        entry.value.text().filter(|_| !entry.value.is_null())?,
    ))
}

fn gzip(text: &str) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes())?;
    encoder.finish()
}
