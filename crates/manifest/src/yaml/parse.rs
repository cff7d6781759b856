//! From the parser's events to trees, with aliases and merge keys resolved.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use serde_saphyr::granit_parser::{Event, Marker, Parser};

use super::{Content, Entry, Node, Scalar};
use crate::Diagnostic;
use crate::source::Source;

const NESTING_MAX_LEVELS: usize = 128;
/// What all the aliases of a file may stand for.
const EXPANSION_MAX_BYTES: usize = 64 << 20;
/// What a node counts for in that, besides its text.
const NODE_BYTES: usize = 32;
/// A node takes far more memory than its text, which may be two bytes.
const NODES_MAX: usize = 8_000_000;
const SYNTAX_ERRORS_MAX: usize = 100;

pub(crate) struct SyntaxError {
    offset: usize,
    message: String,
}

/// Each document of `text`. After a fault, reading goes on at the next `---`.
pub(crate) fn parse(text: &str) -> Vec<Result<Rc<Node>, SyntaxError>> {
    let mut builder = Builder::default();
    let mut start = 0;
    for _ in 0..SYNTAX_ERRORS_MAX {
        let Err(error) = builder.read(text, start) else {
            break;
        };
        let from = text.floor_char_boundary(error.offset.saturating_sub(1).max(start));
        builder.documents.push(Err(error));
        let next = text[from..].find("\n---");
        let Some(distance) = next.filter(|_| builder.node_count <= NODES_MAX) else {
            break;
        };
        start = from + distance + 1;
    }
    builder.documents
}

/// A node with the size and height that it has once its aliases are expanded.
#[derive(Clone)]
struct Measured {
    node: Rc<Node>,
    size_bytes: usize,
    levels: usize,
}

struct OpenCollection {
    span: Range<usize>,
    anchor_id: usize,
    children: Vec<Measured>,
}

#[derive(Default)]
struct Builder {
    documents: Vec<Result<Rc<Node>, SyntaxError>>,
    open: Vec<OpenCollection>,
    anchors: HashMap<usize, Measured>,
    expansion_bytes: usize,
    node_count: usize,
}

impl Builder {
    fn read(&mut self, text: &str, start: usize) -> Result<(), SyntaxError> {
        self.open.clear();
        self.anchors.clear();
        let offset_of = |marker: &Marker| start + marker.byte_offset().unwrap_or_default();
        let mut parser = Parser::new_from_str(&text[start..]);
        while let Some(next) = parser.next_event() {
            let (event, span) = next.map_err(|error| match error.info().to_string() {
                // The parser's own bound, which is above ours.
                cause if cause.contains("recursion limit") => too_deep(offset_of(error.marker())),
                cause => SyntaxError::new(offset_of(error.marker()), cause),
            })?;
            self.handle(event, offset_of(&span.start)..offset_of(&span.end))?;
        }
        Ok(())
    }

    fn handle(&mut self, event: Event<'_>, span: Range<usize>) -> Result<(), SyntaxError> {
        match event {
            Event::Scalar {
                value,
                style,
                anchor_id,
                tag,
                ..
            } => {
                let is_tagged_string = tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
                let size_bytes = NODE_BYTES + value.len();
                let content =
                    Content::Scalar(Scalar::new(value.into_owned(), style, is_tagged_string));
                self.add(
                    Measured {
                        node: Rc::new(Node { span, content }),
                        size_bytes,
                        levels: 1,
                    },
                    anchor_id,
                )
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                self.open.push(OpenCollection {
                    span,
                    anchor_id,
                    children: Vec::new(),
                });
                Ok(())
            }
            Event::SequenceEnd { .. } => self.close(|items| Ok(Content::List(items))),
            Event::MappingEnd { .. } => self.close(mapping),
            Event::Alias { anchor_id, .. } => {
                let Some(target) = self.anchors.get(&anchor_id).cloned() else {
                    return Err(SyntaxError::new(
                        span.start,
                        "an alias cannot be inside its own anchor",
                    ));
                };
                self.expansion_bytes += target.size_bytes;
                if self.expansion_bytes > EXPANSION_MAX_BYTES {
                    let message = format!(
                        "aliases expand past the limit of {} MiB",
                        EXPANSION_MAX_BYTES >> 20
                    );
                    return Err(SyntaxError::new(span.start, message));
                }
                self.add(target, 0)
            }
            _ => Ok(()),
        }
    }

    fn close(
        &mut self,
        build: impl FnOnce(Vec<Rc<Node>>) -> Result<Content, SyntaxError>,
    ) -> Result<(), SyntaxError> {
        let Some(OpenCollection {
            span,
            anchor_id,
            children,
        }) = self.open.pop()
        else {
            return Ok(());
        };
        let size_bytes = NODE_BYTES + children.iter().map(|child| child.size_bytes).sum::<usize>();
        let levels = 1 + children.iter().map(|child| child.levels).max().unwrap_or(0);
        let content = build(children.into_iter().map(|child| child.node).collect())?;
        self.add(
            Measured {
                node: Rc::new(Node { span, content }),
                size_bytes,
                levels,
            },
            anchor_id,
        )
    }

    /// An `anchor_id` of zero is no anchor.
    fn add(&mut self, measured: Measured, anchor_id: usize) -> Result<(), SyntaxError> {
        if self.open.len() + measured.levels > NESTING_MAX_LEVELS {
            return Err(too_deep(measured.node.span.start));
        }
        self.node_count += 1;
        if self.node_count > NODES_MAX {
            let message = format!("the file is over the limit of {NODES_MAX} keys and values");
            return Err(SyntaxError::new(measured.node.span.start, message));
        }
        if anchor_id != 0 {
            self.anchors.insert(anchor_id, measured.clone());
        }
        match self.open.last_mut() {
            Some(parent) => parent.children.push(measured),
            None => self.documents.push(Ok(measured.node)),
        }
        Ok(())
    }
}

fn too_deep(offset: usize) -> SyntaxError {
    let message = format!("nesting is over the limit of {NESTING_MAX_LEVELS} levels");
    SyntaxError::new(offset, message)
}

/// A mapping's own keys win over merged ones, and earlier merged ones over later.
fn mapping(keys_and_values: Vec<Rc<Node>>) -> Result<Content, SyntaxError> {
    let mut entries = Vec::new();
    let mut merged = Vec::new();
    for [key, value] in keys_and_values.as_chunks().0 {
        match (key.scalar(), &value.content) {
            (None, _) => return Err(SyntaxError::new(key.span.start, "a key must be text")),
            (Some(name), Content::List(items)) if name.is_merge_key() => merged.extend(items),
            (Some(name), _) if name.is_merge_key() => merged.push(value),
            _ => entries.push(Entry {
                key: key.clone(),
                value: value.clone(),
            }),
        }
    }
    if !merged.is_empty() {
        let mut names: HashSet<String> = entries
            .iter()
            .map(|entry| entry.name().to_owned())
            .collect();
        for node in merged {
            let Content::Mapping(more) = &node.content else {
                return Err(SyntaxError::new(
                    node.span.start,
                    "`<<` merges only mappings",
                ));
            };
            entries.extend(
                more.iter()
                    .filter(|entry| names.insert(entry.name().to_owned()))
                    .cloned(),
            );
        }
    }
    Ok(Content::Mapping(entries))
}

impl SyntaxError {
    fn new(offset: usize, message: impl Into<String>) -> Self {
        SyntaxError {
            offset,
            message: message.into(),
        }
    }

    pub fn to_diagnostic(&self, source: &Source) -> Diagnostic {
        // For a tab, the parser points at the word before it.
        let tab = source
            .text
            .get(self.offset..)
            .and_then(|rest| rest.find('\t'));
        let offset = self.offset + tab.filter(|_| self.message.contains("a tab")).unwrap_or(0);
        let line = &source.text[source.line_at(offset).1];
        let indent = &line[..line.len() - line.trim_start().len()];
        let suggestion = match &self.message {
            message if message.contains("limit") || message.contains("alias") => None,
            message if message.contains("anchor") => {
                Some("define it earlier in the same document, with `&`")
            }
            _ if indent.contains('\t') => Some("indent with spaces, not tabs"),
            _ if line.contains('\u{a0}') => Some("this line has no-break spaces; use plain ones"),
            _ if line.starts_with("```") => Some("remove the Markdown fences"),
            message if message.contains("expected ':'") => {
                Some("put a colon and a space after the key")
            }
            _ if line.contains("{{") => Some("if this is a template, render it first"),
            _ => Some(
                "check the indentation, brackets and quotes here and just above; \
                 SPARQL and Turtle go in a block, after `|`",
            ),
        };
        let message = format!("invalid YAML: {}", self.message);
        let mut diagnostic = Diagnostic::at(source, offset..offset, message);
        diagnostic.suggestion = suggestion.map(str::to_owned);
        diagnostic
    }
}
