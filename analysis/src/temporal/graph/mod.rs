//! The input's triples, with each term stored once.

mod guards;
mod rdf;
mod trace;

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use leafward_shacl::Prefixes;
use oxrdf::Term;
use rustc_hash::FxHashMap;

use crate::traces::{self, Text};

pub use crate::traces::TraceError as ReadError;

/// In the order of the input, which is also the order of answers.
pub type TermId = u32;
/// Stands for any term that the input lacks.
pub const ABSENT: TermId = TermId::MAX - 1;

/// Counts the terms' texts and the tables that hold them.
const GRAPH_MAX_BYTES: usize = 4 << 30;
const TERM_BYTES: usize = 128;
const TRIPLE_BYTES: usize = 48;

const BUILT_IN_PREFIXES: [(&str, &str); 6] = [
    ("lw", trace::VOCABULARY),
    ("owl", "http://www.w3.org/2002/07/owl#"),
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("sosa", "http://www.w3.org/ns/sosa/"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

#[derive(Default)]
pub struct Graph {
    terms: Vec<Arc<Term>>,
    ids: FxHashMap<Arc<Term>, TermId>,
    /// Those of all graphs, sorted.
    triples: Vec<[TermId; 3]>,
    /// Those of named graphs again, each followed by its graph, sorted.
    quads: Vec<[TermId; 4]>,
    /// The triples, rotated to start with the predicate and with the object.
    rotated: [OnceLock<Vec<[TermId; 3]>>; 2],
    prefixes: Prefixes,
    /// Those to which the files give different meanings.
    disputed_prefixes: BTreeSet<String>,
    warnings: Vec<String>,
}

impl Graph {
    pub fn read(paths: &[impl AsRef<Path>]) -> Result<Graph, ReadError> {
        let mut builder = GraphBuilder::default();
        for path in paths {
            builder.add_path(path.as_ref())?;
        }
        Ok(builder.finish())
    }

    pub fn triple_count(&self) -> usize {
        self.triples.len()
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The input's, and the built-in ones.
    pub fn prefixes(&self) -> &Prefixes {
        &self.prefixes
    }

    pub(super) fn is_disputed(&self, prefix: &str) -> bool {
        self.disputed_prefixes.contains(prefix)
    }

    pub(super) fn term_count(&self) -> usize {
        self.terms.len()
    }

    /// Of the terms that are a subject or an object.
    pub(super) fn node_count(&self) -> usize {
        let mut is_node = vec![false; self.terms.len()];
        for triple in &self.triples {
            (is_node[triple[0] as usize], is_node[triple[2] as usize]) = (true, true);
        }
        is_node.into_iter().filter(|&it| it).count()
    }

    pub(super) fn term(&self, id: TermId) -> &Term {
        &self.terms[id as usize]
    }

    pub(super) fn id(&self, term: &Term) -> TermId {
        self.ids.get(term).copied().unwrap_or(ABSENT)
    }

    pub(super) fn triples(&self) -> &[[TermId; 3]] {
        &self.triples
    }

    /// The triples with these subjects, predicates and objects.
    pub(super) fn matching(
        &self,
        mut wanted: [Option<TermId>; 3],
    ) -> impl Iterator<Item = [TermId; 3]> + use<'_> {
        let turns = match wanted {
            [None, Some(_), _] => 1,
            [_, None, Some(_)] => 2,
            _ => 0,
        };
        let rotate = |mut triple: [TermId; 3]| {
            triple.rotate_left(turns);
            triple
        };
        let sorted = match turns {
            0 => &self.triples,
            _ => self.rotated[turns - 1].get_or_init(|| {
                let mut triples: Vec<_> = self.triples.iter().copied().map(rotate).collect();
                triples.sort_unstable();
                triples
            }),
        };
        wanted.rotate_left(turns);
        let low = wanted.map(|id| id.unwrap_or(0));
        let high = wanted.map(|id| id.unwrap_or(TermId::MAX));
        let range =
            sorted.partition_point(|it| *it < low)..sorted.partition_point(|it| *it <= high);
        sorted[range].iter().map(move |&(mut triple)| {
            triple.rotate_right(turns);
            triple
        })
    }

    /// The named graphs that have the triple.
    pub(super) fn graphs_of(&self, triple: [TermId; 3]) -> impl Iterator<Item = TermId> + use<'_> {
        let first = self.quads.partition_point(|quad| quad[..3] < triple[..]);
        let quads = self.quads[first..].iter();
        quads.map_while(move |quad| (quad[..3] == triple).then_some(quad[3]))
    }

    pub(super) fn type_id(&self) -> TermId {
        self.id(&oxrdf::vocab::rdf::TYPE.into())
    }

    pub(super) fn instances(&self, class: TermId) -> impl Iterator<Item = TermId> {
        let wanted = [self.type_id(), class];
        let triples = self
            .triples
            .iter()
            .filter(move |triple| triple[1..] == wanted);
        triples.map(|triple| triple[0])
    }
}

/// Merges files into one graph. After an error, it may hold a part of the file at fault.
#[derive(Default)]
pub struct GraphBuilder {
    graph: Graph,
    text_bytes: usize,
    blank_count: usize,
}

impl GraphBuilder {
    pub fn add_path(&mut self, path: &Path) -> Result<(), ReadError> {
        self.add_text(traces::open(path)?)
    }

    pub fn add(&mut self, name: &str, bytes: impl Read + Send + 'static) -> Result<(), ReadError> {
        self.add_text(Text::from_reader(name, bytes)?)
    }

    fn add_text(&mut self, mut text: Text) -> Result<(), ReadError> {
        let count_before = self.graph.triples.len();
        match trace::is_trace(text.start()) {
            true => trace::read(self, &mut text)?,
            false => rdf::read(self, &mut text)?,
        }
        if text.is_legacy() {
            self.warn(&text, "it is not UTF-8, and was read as Windows-1252");
        }
        if self.graph.triples.len() == count_before {
            self.warn(&text, "it holds no triples");
        }
        Ok(())
    }

    pub fn finish(self) -> Graph {
        let mut graph = self.graph;
        graph.triples.sort_unstable();
        graph.triples.dedup();
        graph.quads.sort_unstable();
        graph.quads.dedup();
        for (name, iri) in BUILT_IN_PREFIXES {
            (graph.prefixes.entry(name.to_owned())).or_insert_with(|| iri.to_owned());
        }
        graph
    }

    fn warn(&mut self, text: &Text, message: impl std::fmt::Display) {
        (self.graph.warnings).push(format!("{}: {message}", text.name()));
    }

    fn intern(&mut self, term: impl Into<Term>) -> TermId {
        let term = term.into();
        if let Some(&id) = self.graph.ids.get(&term) {
            return id;
        }
        self.text_bytes += match &term {
            Term::NamedNode(iri) => iri.as_str().len(),
            Term::BlankNode(node) => node.as_str().len(),
            Term::Literal(literal) => literal.value().len() + literal.datatype().as_str().len(),
        };
        let (term, id) = (Arc::new(term), self.graph.terms.len() as TermId);
        self.graph.terms.push(term.clone());
        self.graph.ids.insert(term, id);
        id
    }

    fn push(&mut self, triple: [TermId; 3]) -> Result<(), String> {
        let graph = &mut self.graph;
        graph.triples.push(triple);
        let table_bytes = TERM_BYTES * graph.terms.len() + TRIPLE_BYTES * graph.triples.len();
        if self.text_bytes + table_bytes > GRAPH_MAX_BYTES {
            let limit_gib = GRAPH_MAX_BYTES >> 30;
            return Err(format!(
                "the graph outgrows the limit of {limit_gib} GiB of memory"
            ));
        }
        Ok(())
    }

    /// Runs `read`, and takes back the terms and triples that it added if it fails.
    fn undoing<T, E>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, E>) -> Result<T, E> {
        let graph = &self.graph;
        let counts = (graph.terms.len(), graph.triples.len(), graph.quads.len());
        let tallies = (self.text_bytes, self.blank_count);
        read(self).inspect_err(|_| {
            for term in self.graph.terms.drain(counts.0..) {
                self.graph.ids.remove(&term);
            }
            self.graph.triples.truncate(counts.1);
            self.graph.quads.truncate(counts.2);
            (self.text_bytes, self.blank_count) = tallies;
        })
    }

    /// The first file to declare a prefix keeps it.
    fn declare(&mut self, prefixes: Prefixes) {
        for (name, iri) in prefixes {
            if *(self.graph.prefixes.entry(name.clone())).or_insert_with(|| iri.clone()) != iri {
                self.graph.disputed_prefixes.insert(name);
            }
        }
    }
}

/// Text as a part of an IRI.
fn escaped(text: &str) -> String {
    let mut part = String::with_capacity(text.len());
    for byte in text.bytes() {
        match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            true => part.push(byte.into()),
            false => part += &format!("%{byte:02X}"),
        }
    }
    part
}
