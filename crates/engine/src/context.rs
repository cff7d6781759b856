//! Parses and holds a topology's static knowledge.

use oxrdf::Term;
use oxrdf::vocab::rdfs;
use oxttl::TurtleParser;
use percent_encoding::percent_decode_str;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::graph::Graph;
use crate::value::terms_of;
use crate::vocabulary::with_built_in;
use crate::{Prefixes, TextError, Value};

/// The static RDF graph that every rule can read, parsed from a topology's Turtle documents.
///
/// A context is immutable. Two contexts are equal if their documents and prefixes are, and equal
/// contexts give their blank nodes the same labels on every node.
#[derive(Debug, Default)]
pub struct Context {
    documents: Vec<String>,
    prefixes: Prefixes,
    pub(crate) graph: Graph,
}

/// The most syntax errors that are reported. A document can have one on every line.
const ERRORS_MAX: usize = 20;

impl Context {
    /// Parses the documents into one graph. Each error comes with the index of its document.
    pub fn parse(
        documents: Vec<String>,
        prefixes: Prefixes,
    ) -> Result<Self, Vec<(usize, TextError)>> {
        let mut triples = Vec::new();
        let mut errors = Vec::new();
        let mut values = Interner::default();
        for (index, document) in documents.iter().enumerate() {
            let fatal = |error: TextError| vec![(index, error)];
            let mut parser = TurtleParser::new();
            for (name, iri) in with_built_in(&prefixes) {
                parser = parser.with_prefix(name, iri).map_err(|error| {
                    fatal(TextError::at("", 0, format!("prefix {name}: {error}")))
                })?;
            }
            let text = document.trim_start_matches('\u{feff}');
            leafward_sparql::check_turtle_nesting(text).map_err(fatal)?;
            let mut expansion = leafward_sparql::ExpansionLimit::of_text(text.len());
            for parsed in parser.for_slice(text) {
                match parsed {
                    Ok(triple) => {
                        expansion
                            .add(&triple)
                            .map_err(|message| fatal(TextError::at(text, 0, message)))?;
                        triples.push(terms_of(triple).map(|term| values.intern(index, term)));
                    }
                    Err(_) if errors.len() == ERRORS_MAX => break,
                    Err(error) => {
                        let offset = usize::try_from(error.location().start.offset).unwrap_or(0);
                        errors.push((index, TextError::at(text, offset, error.message())));
                    }
                }
            }
        }
        // The parser's recovery often reports further errors on the same line.
        errors.dedup_by_key(|(index, error)| (*index, error.line));
        if !errors.is_empty() {
            return Err(errors);
        }
        drop(values);
        Ok(Context {
            documents,
            prefixes,
            graph: triples.into_iter().collect(),
        })
    }

    pub fn documents(&self) -> &[String] {
        &self.documents
    }

    pub fn triples(&self, pattern: crate::TriplePattern) -> impl Iterator<Item = &crate::Triple> {
        self.graph.matching(pattern)
    }

    /// Returns the `rdfs:label` of an IRI, or else its decoded local name. Of several labels, it prefers one
    /// without a language, and then an English one. Any other text is returned as it is.
    pub fn label(&self, iri: &str) -> String {
        self.label_beside(&Graph::default(), iri)
    }

    /// As `label`, where `facts` may have the label too.
    pub(crate) fn label_beside(&self, facts: &Graph, iri: &str) -> String {
        let [subject, predicate] = [iri, rdfs::LABEL.as_str()].map(|iri| Some(Value::iri(iri)));
        let pattern = [subject, predicate, None];
        let graph = if self.graph.matching(pattern.clone()).next().is_some() {
            &self.graph
        } else {
            facts
        };
        let labels = graph.matching(pattern);
        let ranked = labels.filter_map(|[_, _, label]| {
            let label = label.as_literal()?;
            let rank = label.language().map(|tag| !tag.starts_with("en"));
            Some((rank, label.value()))
        });
        if let Some((_, label)) = ranked.min() {
            return label.to_owned();
        }
        // A reading such as `error:42` has the form of an IRI too, so the scheme must be a known one.
        let mut namespaces = self
            .prefixes
            .values()
            .map(String::as_str)
            .chain(["http://", "https://", "urn:"]);
        let local = iri.rsplit(['#', '/', ':']).find(|part| !part.is_empty());
        let local = local.filter(|_| namespaces.any(|start| iri.starts_with(start)));
        let decoded = local.map(|local| percent_decode_str(local).decode_utf8_lossy());
        decoded.as_deref().unwrap_or(iri).to_owned()
    }

    /// Returns each term of the graph, at most once for each place that it has in a triple.
    pub fn terms(&self) -> impl Iterator<Item = &Value> {
        self.graph.terms()
    }

    pub fn triple_count(&self) -> usize {
        self.graph.triple_count()
    }

    /// Returns the topology's own prefixes, without the built-in ones.
    pub fn prefixes(&self) -> &Prefixes {
        &self.prefixes
    }
}

/// Makes equal terms share one allocation.
#[derive(Default)]
struct Interner {
    /// Most terms are IRIs, which need no second copy as a key.
    iris: FxHashSet<Value>,
    others: FxHashMap<(usize, Term), Value>,
}

impl Interner {
    /// Blank nodes are scoped to their document and numbered in order of appearance, so that every
    /// node labels them alike.
    fn intern(&mut self, document: usize, term: Term) -> Value {
        if term.is_named_node() {
            let iri = Value::from(term);
            return self.iris.get(&iri).cloned().unwrap_or_else(|| {
                self.iris.insert(iri.clone());
                iri
            });
        }
        let count = self.iris.len() + self.others.len();
        let scope = if term.is_blank_node() { document } else { 0 };
        let entry = self.others.entry((scope, term));
        let value = entry.or_insert_with_key(|(_, term)| match term {
            Term::BlankNode(_) => Value::blank(format!("context{count}")),
            _ => term.clone().into(),
        });
        value.clone()
    }
}

impl PartialEq for Context {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
            || (self.documents == other.documents && self.prefixes == other.prefixes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blank_node_is_numbered_by_the_distinct_terms_before_it() {
        let documents = [
            "<urn:a> <urn:a> 1, 01, _:b . _:b <urn:a> _:b .",
            "_:b <urn:a> 1 .",
        ];
        let context = Context::parse(documents.map(String::from).into(), Prefixes::new()).unwrap();
        let subjects = context
            .triples([None, None, None])
            .map(|[subject, ..]| subject.to_string());
        assert_eq!(
            Vec::from_iter(subjects),
            ["<urn:a>", "<urn:a>", "_:context3", "_:context4"]
        );
    }

    #[test]
    fn a_label_falls_back_on_the_local_name_and_leaves_other_text_alone() {
        let text = r#"<urn:a> rdfs:label "Halle"@de, "Hall"@en . <urn:b> rdfs:label "B"@en, "b" ."#;
        let context = Context::parse(vec![text.into()], Prefixes::new()).unwrap();
        let terms = [
            "urn:a",
            "urn:b",
            "https://example.org/x#wine%20cellar",
            "error:42",
        ];
        assert_eq!(
            terms.map(|term| context.label(term)),
            ["Hall", "b", "wine cellar", "error:42"]
        );
    }

    #[test]
    fn nesting_is_bounded() {
        let text = format!("[] <urn:p> {}", "(".repeat(100_000));
        let errors = Context::parse(vec![text], Prefixes::new()).unwrap_err();
        assert!(errors[0].1.message.contains("nested more than 256 deep"));
    }
}
