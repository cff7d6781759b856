//! A syntax tree for YAML and JSON, in which every node has its position in the file.

mod parse;
mod scalar;

use std::ops::Range;
use std::rc::Rc;

use leafward_api::{FieldPath, PathStep, nearest};

pub(crate) use parse::parse;
pub(crate) use scalar::Scalar;

pub(crate) struct Node {
    /// The node's byte range. For a list or a mapping, it covers only the start.
    pub span: Range<usize>,
    pub content: Content,
}

/// The content of a node. An alias shares the node of its anchor.
pub(crate) enum Content {
    Scalar(Scalar),
    List(Vec<Rc<Node>>),
    /// The entries, with merge keys resolved. A duplicate key is kept, so that it can be reported.
    Mapping(Vec<Entry>),
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub key: Rc<Node>,
    pub value: Rc<Node>,
}

impl Entry {
    pub fn name(&self) -> &str {
        self.key.text().unwrap_or_default()
    }

    /// Returns the span to underline: the value if it is a one-line scalar, and otherwise the key.
    pub fn span(&self) -> Range<usize> {
        match self.value.scalar() {
            Some(scalar) if !scalar.is_null() && !scalar.text.contains('\n') => {
                self.value.span.clone()
            }
            _ => self.key.span.clone(),
        }
    }
}

impl Node {
    pub fn scalar(&self) -> Option<&Scalar> {
        match &self.content {
            Content::Scalar(scalar) => Some(scalar),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        self.scalar().map(|scalar| scalar.text.as_str())
    }

    pub fn is_null(&self) -> bool {
        self.scalar().is_some_and(Scalar::is_null)
    }

    pub fn items(&self) -> &[Rc<Node>] {
        match &self.content {
            Content::List(items) => items,
            _ => &[],
        }
    }

    pub fn entries(&self) -> &[Entry] {
        match &self.content {
            Content::Mapping(entries) => entries,
            _ => &[],
        }
    }

    /// Returns the entry called `name`, or else the entry whose key is likely a typo for `name`.
    pub fn entry_or_typo(&self, name: &str) -> Option<&Entry> {
        let find = |name: &str| self.entries().iter().find(|entry| entry.name() == name);
        find(name).or_else(|| find(nearest(name, self.entries().iter().map(Entry::name))?))
    }

    pub fn text_of(&self, name: &str) -> Option<&str> {
        let value = &self.entry_or_typo(name)?.value;
        value.text().filter(|_| !value.is_null())
    }

    /// Returns the node at `path`, or its deepest existing ancestor, with the span to underline.
    pub fn find(&self, path: &FieldPath) -> (&Node, Range<usize>) {
        let mut found = (self, self.span.clone());
        for step in &path.0 {
            let (node, _) = found;
            let next = match step {
                PathStep::Index(index) => node
                    .items()
                    .get(*index)
                    .map(|item| (&**item, item.span.clone())),
                PathStep::Field(name) => node
                    .entry_or_typo(name)
                    .map(|entry| (&*entry.value, entry.span())),
            };
            let Some(next) = next else { break };
            found = next;
        }
        found
    }
}
