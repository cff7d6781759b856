//! Builds syntax trees from the YAML parser's events, and resolves aliases and merge keys.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use serde_saphyr::granit_parser::{Event, Marker, Parser};

use super::{Kind, ShortRange, StoredNode, Style, Tree};
use crate::Diagnostic;
use crate::source::Source;

const NESTING_MAX_LEVELS: usize = 128;
/// The total size that the aliases of one file may expand to.
const EXPANSION_MAX_BYTES: usize = 64 << 20;
/// The size that each node adds to an expansion, apart from its text.
const NODE_BYTES: usize = 32;
/// Bounds memory, because a node is far larger than its text, which may be two bytes.
const NODES_MAX: usize = 8_000_000;
/// Merge keys copy nodes, and nested ones copy them again at each level.
const STORED_NODES_MAX: usize = 2 * NODES_MAX;
const SYNTAX_ERRORS_MAX: usize = 100;

pub(crate) struct SyntaxError {
    offset: usize,
    message: String,
    kind: ErrorKind,
}

/// The class of a syntax error, which decides the advice that goes with it.
#[derive(Clone, Copy, PartialEq)]
enum ErrorKind {
    /// A limit was exceeded, or an alias was misused. The message needs no advice.
    SelfExplanatory,
    UnknownAnchor,
    Tab,
    MissingColon,
    Other,
}

/// Parses each document of `text`. After a syntax error, parsing resumes at the next `---`.
pub(crate) fn parse(text: &str) -> Tree {
    let mut builder = Builder::default();
    let mut start = 0;
    for _ in 0..SYNTAX_ERRORS_MAX {
        let Err(error) = builder.read(text, start) else {
            break;
        };
        let from = text.floor_char_boundary(error.offset.saturating_sub(1).max(start));
        builder.tree.documents.push(Err(error));
        let next = text[from..].find("\n---");
        let Some(distance) = next.filter(|_| builder.node_count <= NODES_MAX) else {
            break;
        };
        start = from + distance + 1;
    }
    builder.tree
}

/// A node with the size and height that it has once its aliases are expanded.
#[derive(Clone, Copy)]
struct SizedNode {
    node: StoredNode,
    size_bytes: usize,
    levels: usize,
}

struct OpenCollection {
    span: Range<usize>,
    anchor_id: usize,
    children: Vec<SizedNode>,
}

#[derive(Default)]
struct Builder {
    tree: Tree,
    open: Vec<OpenCollection>,
    anchors: HashMap<usize, SizedNode>,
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
            let (event, span) = next
                .map_err(|error| classify(offset_of(error.marker()), error.info().to_string()))?;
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
                let node = StoredNode {
                    span: ShortRange::new(span),
                    kind: Kind::Scalar(Style::new(style, is_tagged_string)),
                    content: self.tree.add_text(&value),
                };
                self.add(
                    SizedNode {
                        node,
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
            Event::SequenceEnd { .. } => self.close(Kind::List),
            Event::MappingEnd { .. } => self.close(Kind::Mapping),
            Event::Alias { anchor_id, .. } => {
                let Some(target) = self.anchors.get(&anchor_id).copied() else {
                    let message = "an alias cannot be inside its own anchor";
                    return Err(ErrorKind::SelfExplanatory.at(span.start, message));
                };
                self.expansion_bytes += target.size_bytes;
                if self.expansion_bytes > EXPANSION_MAX_BYTES {
                    let limit = EXPANSION_MAX_BYTES >> 20;
                    let message = format!("aliases expand past the limit of {limit} MiB");
                    return Err(ErrorKind::SelfExplanatory.at(span.start, message));
                }
                self.add(target, 0)
            }
            _ => Ok(()),
        }
    }

    fn close(&mut self, kind: Kind) -> Result<(), SyntaxError> {
        let Some(open) = self.open.pop() else {
            return Ok(());
        };
        let (span, children) = (open.span, open.children);
        let size_bytes = NODE_BYTES + children.iter().map(|child| child.size_bytes).sum::<usize>();
        let levels = 1 + children.iter().map(|child| child.levels).max().unwrap_or(0);
        let mut children = Vec::from_iter(children.into_iter().map(|child| child.node));
        if kind == Kind::Mapping {
            children = resolve_merges(&self.tree, &children)?;
        }
        let node = StoredNode {
            span: ShortRange::new(span),
            kind,
            content: self.tree.add_children(&children),
        };
        self.add(
            SizedNode {
                node,
                size_bytes,
                levels,
            },
            open.anchor_id,
        )
    }

    /// Adds a finished node to its parent. An `anchor_id` of zero means that the node has no
    /// anchor.
    fn add(&mut self, sized: SizedNode, anchor_id: usize) -> Result<(), SyntaxError> {
        if self.open.len() + sized.levels > NESTING_MAX_LEVELS {
            return Err(too_deep(sized.node.span.get().start));
        }
        self.node_count += 1;
        if self.node_count > NODES_MAX || self.tree.children.len() > STORED_NODES_MAX {
            let message = format!("the file is over the limit of {NODES_MAX} keys and values");
            return Err(ErrorKind::SelfExplanatory.at(sized.node.span.get().start, message));
        }
        if anchor_id != 0 {
            self.anchors.insert(anchor_id, sized);
        }
        match self.open.last_mut() {
            Some(parent) => parent.children.push(sized),
            None => self.tree.documents.push(Ok(sized.node)),
        }
        Ok(())
    }
}

/// Classifies an error of the YAML parser by its text. Only this function depends on that text.
fn classify(offset: usize, message: String) -> SyntaxError {
    let kind = match &message {
        // The parser's own limit on nesting is above ours.
        text if text.contains("recursion limit") => return too_deep(offset),
        text if text.contains("limit") || text.contains("alias") => ErrorKind::SelfExplanatory,
        text if text.contains("anchor") => ErrorKind::UnknownAnchor,
        text if text.contains("a tab") => ErrorKind::Tab,
        text if text.contains("expected ':'") => ErrorKind::MissingColon,
        _ => ErrorKind::Other,
    };
    kind.at(offset, message)
}

fn too_deep(offset: usize) -> SyntaxError {
    let message = format!("nesting is over the limit of {NESTING_MAX_LEVELS} levels");
    ErrorKind::SelfExplanatory.at(offset, message)
}

/// Returns a mapping's keys and values. Its own keys override merged keys, and earlier merged keys
/// override later ones.
fn resolve_merges(tree: &Tree, written: &[StoredNode]) -> Result<Vec<StoredNode>, SyntaxError> {
    let mut entries = Vec::new();
    let mut merged = Vec::new();
    for pair @ [key, value] in written.as_chunks().0 {
        let (key, value) = (tree.node(*key), tree.node(*value));
        match (key.scalar(), value.stored.kind) {
            (None, _) => return Err(ErrorKind::Other.at(key.span().start, "a key must be text")),
            (Some(name), Kind::List) if name.is_merge_key() => merged.extend(value.items()),
            (Some(name), _) if name.is_merge_key() => merged.push(value),
            _ => entries.push(*pair),
        }
    }
    if !merged.is_empty() {
        let name = |[key, _]: &[StoredNode; 2]| tree.node(*key).text();
        let mut names: HashSet<_> = entries.iter().map(name).collect();
        for node in merged {
            if node.stored.kind != Kind::Mapping {
                return Err(ErrorKind::Other.at(node.span().start, "`<<` merges only mappings"));
            }
            let (more, _) = node.children(Kind::Mapping).as_chunks();
            entries.extend(more.iter().filter(|pair| names.insert(name(pair))));
        }
    }
    Ok(entries.into_flattened())
}

impl ErrorKind {
    fn at(self, offset: usize, message: impl Into<String>) -> SyntaxError {
        SyntaxError {
            offset,
            message: message.into(),
            kind: self,
        }
    }
}

impl SyntaxError {
    pub fn to_diagnostic(&self, source: &Source<'_>) -> Diagnostic {
        let mut offset = self.offset;
        // The parser reports a tab at the word before it.
        if self.kind == ErrorKind::Tab {
            let rest = source.text.get(offset..).unwrap_or_default();
            offset += rest.find('\t').unwrap_or(0);
        }
        let line = &source.text[source.line_at(offset).1];
        let indent = &line[..line.len() - line.trim_start().len()];
        let suggestion = match self.kind {
            ErrorKind::SelfExplanatory => None,
            ErrorKind::UnknownAnchor => Some("define it earlier in the same document, with `&`"),
            _ if indent.contains('\t') => Some("indent with spaces, not tabs"),
            _ if line.contains('\u{a0}') => Some("this line has no-break spaces; use plain ones"),
            _ if line.starts_with("```") => Some("remove the Markdown fences"),
            ErrorKind::MissingColon => Some("put a colon and a space after the key"),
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
