//! A syntax tree for YAML and JSON, in which every node has its position in the file.

mod parse;
mod scalar;

use std::ops::Range;

use leafward_api::{FieldPath, PathStep, nearest};

use parse::SyntaxError;
pub(crate) use parse::parse;
pub(crate) use scalar::Scalar;
use scalar::Style;

/// The documents of one file. A large topology has millions of nodes, so they share two
/// allocations.
#[derive(Default)]
pub(crate) struct Tree {
    documents: Vec<Result<StoredNode, SyntaxError>>,
    /// The children of each list and mapping, side by side. A mapping's keys and values alternate.
    children: Vec<StoredNode>,
    texts: String,
}

/// An alias is a copy of its anchor's node, and so shares its content.
#[derive(Clone, Copy)]
struct StoredNode {
    span: ShortRange,
    kind: Kind,
    /// A range of the tree's `texts` for a scalar, and otherwise of its `children`.
    content: ShortRange,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Scalar(Style),
    List,
    Mapping,
}

/// The limits on a file's size and nodes keep every offset far below 2^32.
#[derive(Clone, Copy)]
struct ShortRange(u32, u32);

impl ShortRange {
    fn new(range: Range<usize>) -> Self {
        ShortRange(range.start as u32, range.end as u32)
    }

    fn get(self) -> Range<usize> {
        self.0 as usize..self.1 as usize
    }
}

impl Tree {
    pub fn documents(&self) -> impl Iterator<Item = Result<Node<'_>, &SyntaxError>> {
        let documents = self.documents.iter();
        documents.map(|document| document.as_ref().map(|root| self.node(*root)))
    }

    fn node(&self, stored: StoredNode) -> Node<'_> {
        Node { tree: self, stored }
    }

    fn add_text(&mut self, text: &str) -> ShortRange {
        self.texts.push_str(text);
        ShortRange::new(self.texts.len() - text.len()..self.texts.len())
    }

    fn add_children(&mut self, children: &[StoredNode]) -> ShortRange {
        self.children.extend_from_slice(children);
        ShortRange::new(self.children.len() - children.len()..self.children.len())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    tree: &'a Tree,
    stored: StoredNode,
}

pub(crate) enum Content<'a> {
    Scalar(Scalar<'a>),
    List,
    Mapping,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    pub key: Node<'a>,
    pub value: Node<'a>,
}

impl<'a> Entry<'a> {
    pub fn name(self) -> &'a str {
        self.key.text().unwrap_or_default()
    }

    /// Returns the span to underline: the value if it is a one-line scalar, and otherwise the key.
    pub fn span(self) -> Range<usize> {
        match self.value.scalar() {
            Some(scalar) if !scalar.is_null() && !scalar.text.contains('\n') => self.value.span(),
            _ => self.key.span(),
        }
    }
}

impl<'a> Node<'a> {
    /// Returns the node's byte range. For a list or a mapping, it covers only the start.
    pub fn span(self) -> Range<usize> {
        self.stored.span.get()
    }

    pub fn content(self) -> Content<'a> {
        match self.stored.kind {
            Kind::Scalar(style) => {
                let text = &self.tree.texts[self.stored.content.get()];
                Content::Scalar(Scalar::new(text, style))
            }
            Kind::List => Content::List,
            Kind::Mapping => Content::Mapping,
        }
    }

    pub fn scalar(self) -> Option<Scalar<'a>> {
        match self.content() {
            Content::Scalar(scalar) => Some(scalar),
            _ => None,
        }
    }

    pub fn text(self) -> Option<&'a str> {
        self.scalar().map(|scalar| scalar.text)
    }

    pub fn is_null(self) -> bool {
        self.scalar().is_some_and(|scalar| scalar.is_null())
    }

    /// Returns the node's children if it is of this kind, and otherwise none.
    fn children(self, kind: Kind) -> &'a [StoredNode] {
        if self.stored.kind == kind {
            &self.tree.children[self.stored.content.get()]
        } else {
            &[]
        }
    }

    pub fn items(self) -> impl Iterator<Item = Node<'a>> {
        let items = self.children(Kind::List).iter();
        items.map(move |item| self.tree.node(*item))
    }

    /// Returns the entries, with merge keys resolved. A duplicate key is kept, so that it can be
    /// reported.
    pub fn entries(self) -> impl Iterator<Item = Entry<'a>> + Clone {
        let (pairs, _) = self.children(Kind::Mapping).as_chunks();
        pairs.iter().map(move |[key, value]| Entry {
            key: self.tree.node(*key),
            value: self.tree.node(*value),
        })
    }

    /// Returns the entry called `name`, or else the entry whose key is likely a typo for `name`.
    pub fn entry_or_typo(self, name: &str) -> Option<Entry<'a>> {
        let find = |name: &str| self.entries().find(|entry| entry.name() == name);
        find(name).or_else(|| find(nearest(name, self.entries().map(Entry::name))?))
    }

    pub fn text_of(self, name: &str) -> Option<&'a str> {
        let value = self.entry_or_typo(name)?.value;
        value.text().filter(|_| !value.is_null())
    }

    /// Returns the node at `path`, or its deepest existing ancestor, with the span to underline.
    pub fn find(self, path: &FieldPath) -> (Node<'a>, Range<usize>) {
        let mut found = (self, self.span());
        for step in &path.0 {
            let (node, _) = found;
            let next = match step {
                PathStep::Index(index) => {
                    let item = node.children(Kind::List).get(*index);
                    item.map(|item| (self.tree.node(*item), item.span.get()))
                }
                PathStep::Field(name) => node
                    .entry_or_typo(name)
                    .map(|entry| (entry.value, entry.span())),
            };
            let Some(next) = next else { break };
            found = next;
        }
        found
    }
}
