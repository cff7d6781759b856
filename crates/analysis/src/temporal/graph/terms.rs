//! Interns RDF terms. Ids follow the order of first appearance, and all texts share one string.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use oxrdf::vocab::xsd;
use oxrdf::{BlankNodeRef, LiteralRef, NamedNodeRef, TermRef};
use rustc_hash::FxBuildHasher;

pub type TermId = u32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Iri,
    Blank,
    Text,
    Tagged,
    Typed,
}

/// A term's kind, its text, and its language or datatype.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Parts<'a>(Kind, &'a str, &'a str);

impl<'a> Parts<'a> {
    fn of(term: TermRef<'a>) -> Self {
        match term {
            TermRef::NamedNode(iri) => Parts(Kind::Iri, iri.as_str(), ""),
            TermRef::BlankNode(node) => Parts(Kind::Blank, node.as_str(), ""),
            TermRef::Literal(literal) => match (literal.language(), literal.datatype()) {
                (Some(language), _) => Parts(Kind::Tagged, literal.value(), language),
                (_, xsd::STRING) => Parts(Kind::Text, literal.value(), ""),
                (_, datatype) => Parts(Kind::Typed, literal.value(), datatype.as_str()),
            },
        }
    }

    fn hash(self) -> u32 {
        let hash = match self.2 {
            "" => FxBuildHasher.hash_one(self.1),
            suffix => FxBuildHasher.hash_one((self.1, suffix)),
        };
        (hash >> 32 ^ hash) as u32
    }
}

/// Repeats a 32-bit hash in both halves, because hashbrown takes the bucket from the low bits and
/// the tag from the high bits.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

struct Entry {
    start: usize,
    text_bytes: u32,
    kind: Kind,
}

/// A compact list of terms, which may contain duplicates.
#[derive(Default)]
pub struct TermList {
    texts: String,
    entries: Vec<Entry>,
}

impl TermList {
    fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, id: TermId) -> TermRef<'_> {
        let Parts(kind, text, suffix) = self.parts(id);
        match kind {
            Kind::Iri => NamedNodeRef::new_unchecked(text).into(),
            Kind::Blank => BlankNodeRef::new_unchecked(text).into(),
            Kind::Text => LiteralRef::new_simple_literal(text).into(),
            Kind::Tagged => LiteralRef::new_language_tagged_literal_unchecked(text, suffix).into(),
            Kind::Typed => {
                LiteralRef::new_typed_literal(text, NamedNodeRef::new_unchecked(suffix)).into()
            }
        }
    }

    /// Appends a term. Its text must be shorter than 4 GiB, which the limits on files ensure.
    pub fn push(&mut self, term: TermRef<'_>) {
        let Parts(kind, text, suffix) = Parts::of(term);
        self.entries.push(Entry {
            start: self.texts.len(),
            text_bytes: text.len() as u32,
            kind,
        });
        self.texts.extend([text, suffix]);
    }

    fn parts(&self, id: TermId) -> Parts<'_> {
        let entry = &self.entries[id as usize];
        let middle = entry.start + entry.text_bytes as usize;
        let suffix = match entry.kind {
            Kind::Tagged | Kind::Typed => &self.texts[middle..self.start_of(id as usize + 1)],
            _ => "",
        };
        Parts(entry.kind, &self.texts[entry.start..middle], suffix)
    }

    fn start_of(&self, index: usize) -> usize {
        self.entries
            .get(index)
            .map_or(self.texts.len(), |entry| entry.start)
    }
}

/// A set of terms, each with a dense id.
#[derive(Default)]
pub struct Terms {
    list: TermList,
    /// Each id is stored with its hash, so that the table can grow without reading the texts.
    ids: HashTable<(TermId, u32)>,
}

impl Terms {
    pub fn count(&self) -> usize {
        self.list.count()
    }

    pub fn text_bytes(&self) -> usize {
        self.list.texts.len()
    }

    pub fn get(&self, id: TermId) -> TermRef<'_> {
        self.list.get(id)
    }

    pub fn id(&self, term: TermRef<'_>) -> Option<TermId> {
        let parts = Parts::of(term);
        self.find(parts, parts.hash())
    }

    fn find(&self, parts: Parts<'_>, hash: u32) -> Option<TermId> {
        let is_it = |it: &(TermId, u32)| it.1 == hash && self.list.parts(it.0) == parts;
        self.ids.find(widened(hash), is_it).map(|it| it.0)
    }

    pub fn intern(&mut self, term: TermRef<'_>) -> TermId {
        let parts = Parts::of(term);
        let hash = parts.hash();
        if let Some(id) = self.find(parts, hash) {
            return id;
        }
        let id = self.count() as TermId;
        self.list.push(term);
        self.ids
            .insert_unique(widened(hash), (id, hash), |it| widened(it.1));
        id
    }

    /// Removes all terms except the first `count`.
    pub fn truncate(&mut self, count: usize) {
        for id in count as TermId..self.count() as TermId {
            let hash = widened(self.list.parts(id).hash());
            if let Ok(entry) = self.ids.find_entry(hash, |it| it.0 == id) {
                entry.remove();
            }
        }
        self.list.texts.truncate(self.list.start_of(count));
        self.list.entries.truncate(count);
    }
}

#[cfg(test)]
mod tests {
    use oxrdf::{BlankNode, Literal, NamedNode, Term};

    use super::*;

    #[test]
    fn terms_are_numbered_as_a_plain_list_numbers_them() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let (mut terms, mut plain) = (Terms::default(), Vec::<Term>::new());
        for _ in 0..3000 {
            // Terms with the same letters but another split into text and suffix must stay
            // distinct.
            let [text, suffix] = [0, 1].map(|least| {
                String::from_iter((0..rng.usize(least..4)).map(|_| ['a', 'é'][rng.usize(..2)]))
            });
            let term: Term = match rng.u8(..6) {
                0 => NamedNode::new_unchecked(text).into(),
                1 => BlankNode::new_unchecked(suffix).into(),
                2 => Literal::new_simple_literal(text).into(),
                3 => Literal::new_typed_literal(text, xsd::STRING).into(),
                4 => Literal::new_language_tagged_literal_unchecked(text, suffix).into(),
                _ => Literal::new_typed_literal(text, NamedNode::new_unchecked(suffix)).into(),
            };
            let known = plain.iter().position(|it| *it == term);
            assert_eq!(terms.id(term.as_ref()), known.map(|it| it as TermId));
            let id = terms.intern(term.as_ref());
            assert_eq!(id as usize, known.unwrap_or(plain.len()));
            assert_eq!(terms.get(id), term.as_ref());
            plain.extend(known.is_none().then_some(term));
            if rng.u8(..) == 0 {
                plain.truncate(rng.usize(..=plain.len()));
                terms.truncate(plain.len());
            }
        }
    }
}
