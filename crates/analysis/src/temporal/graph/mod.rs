//! An in-memory RDF graph with interned terms, built from RDF files and traces.

mod loader;
mod prechecks;
mod prefixes;
mod rdf;
mod terms;
mod trace;

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::sync::OnceLock;

use leafward_sparql::Prefixes;
use oxrdf::TermRef;
use terms::Terms;

use crate::traces::{self, Text};

pub use crate::traces::TraceError as ReadError;
/// Terms are numbered in the order of the input, which is also the order of answers.
pub use terms::TermId;

/// The id of any term that the input lacks.
pub const ABSENT: TermId = TermId::MAX - 1;

/// The limit on the estimated memory of the terms' texts and of the tables.
const GRAPH_MAX_BYTES: usize = 4 << 30;
const TERM_BYTES: usize = 64;
const TRIPLE_BYTES: usize = 48;

const BUILT_IN_PREFIXES: [(&str, &str); 7] = [
    ("lw", trace::VOCABULARY),
    ("math", leafward_sparql::values::MATH_NAMESPACE),
    ("owl", "http://www.w3.org/2002/07/owl#"),
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("sosa", "http://www.w3.org/ns/sosa/"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
];

/// The merged triples of all input files. Build it with [`Graph::read`] or a [`GraphBuilder`].
#[derive(Default)]
pub struct Graph {
    terms: Terms,
    /// The triples of the default graph and of all named graphs, sorted.
    triples: Vec<[TermId; 3]>,
    /// The triples of named graphs again, each followed by its graph's name, sorted.
    quads: Vec<[TermId; 4]>,
    /// The POS and OSP indexes, built on first use: the triples rotated to start with the
    /// predicate, and with the object.
    rotated: [OnceLock<Vec<[TermId; 3]>>; 2],
    /// The sorted pairs of a class and one of its instances, built on first use.
    instances: OnceLock<Vec<[TermId; 2]>>,
    prefixes: Prefixes,
    /// The prefixes that the input files define differently.
    conflicting_prefixes: BTreeSet<String>,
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

    /// Returns the prefixes that the input declares, and the built-in prefixes.
    pub fn prefixes(&self) -> &Prefixes {
        &self.prefixes
    }

    pub(super) fn has_conflicting_prefix(&self, prefix: &str) -> bool {
        self.conflicting_prefixes.contains(prefix)
    }

    pub(super) fn term_count(&self) -> usize {
        self.terms.count()
    }

    /// Counts the terms that occur as a subject or an object.
    pub(super) fn node_count(&self) -> usize {
        let mut is_node = vec![false; self.terms.count()];
        for triple in &self.triples {
            (is_node[triple[0] as usize], is_node[triple[2] as usize]) = (true, true);
        }
        is_node.into_iter().filter(|&it| it).count()
    }

    pub(super) fn term(&self, id: TermId) -> TermRef<'_> {
        self.terms.get(id)
    }

    pub(super) fn id<'a>(&self, term: impl Into<TermRef<'a>>) -> TermId {
        self.terms.id(term.into()).unwrap_or(ABSENT)
    }

    pub(super) fn triples(&self) -> &[[TermId; 3]] {
        &self.triples
    }

    /// Returns the triples that match a subject, a predicate and an object. `None` matches any
    /// term.
    pub(super) fn matching(
        &self,
        mut wanted: [Option<TermId>; 3],
    ) -> impl Iterator<Item = [TermId; 3]> + use<'_> {
        let rotation = match wanted {
            [None, Some(_), _] => 1,
            [_, None, Some(_)] => 2,
            _ => 0,
        };
        let rotate = |mut triple: [TermId; 3]| {
            triple.rotate_left(rotation);
            triple
        };
        let sorted = match rotation {
            0 => &self.triples,
            _ => self.rotated[rotation - 1].get_or_init(|| {
                let triples: Vec<_> = self.triples.iter().copied().map(rotate).collect();
                sorted(&triples, self.terms.count())
            }),
        };
        wanted.rotate_left(rotation);
        let low = wanted.map(|id| id.unwrap_or(0));
        let high = wanted.map(|id| id.unwrap_or(TermId::MAX));
        let range =
            sorted.partition_point(|it| *it < low)..sorted.partition_point(|it| *it <= high);
        sorted[range].iter().map(move |&(mut triple)| {
            triple.rotate_right(rotation);
            triple
        })
    }

    /// Returns the named graphs that contain the triple.
    pub(super) fn graphs_of(&self, triple: [TermId; 3]) -> impl Iterator<Item = TermId> + use<'_> {
        let first = self.quads.partition_point(|quad| quad[..3] < triple[..]);
        let quads = self.quads[first..].iter();
        quads.map_while(move |quad| (quad[..3] == triple).then_some(quad[3]))
    }

    pub(super) fn type_id(&self) -> TermId {
        self.id(oxrdf::vocab::rdf::TYPE)
    }

    pub(super) fn instances(&self, class: TermId) -> impl Iterator<Item = TermId> {
        let pairs = self.instances.get_or_init(|| {
            let type_id = self.type_id();
            let typed = self.triples.iter().filter(|triple| triple[1] == type_id);
            let mut pairs: Vec<_> = typed.map(|triple| [triple[2], triple[0]]).collect();
            pairs.sort_unstable();
            pairs
        });
        let from_first = &pairs[pairs.partition_point(|pair| pair[0] < class)..];
        from_first
            .iter()
            .map_while(move |pair| (pair[0] == class).then_some(pair[1]))
    }
}

/// Merges files into one graph. After an error, the builder may hold a part of the bad file.
#[derive(Default)]
pub struct GraphBuilder {
    graph: Graph,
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
        traces::refuse_events_table(text.start())
            .map_err(|message| ReadError::new(text.name(), None, message))?;
        let count_before = self.graph.triples.len();
        if trace::is_trace(text.start()) {
            trace::read(self, &mut text)?
        } else {
            rdf::read(self, &mut text)?
        }
        if text.is_legacy() {
            self.warn(&text, "the file is not UTF-8, and was read as Windows-1252");
        }
        if self.graph.triples.len() == count_before {
            self.warn(&text, "the file has no triples");
        }
        Ok(())
    }

    pub fn finish(self) -> Graph {
        let mut graph = self.graph;
        graph.triples = sorted(&graph.triples, graph.terms.count());
        graph.triples.dedup();
        graph.quads.sort_unstable();
        graph.quads.dedup();
        for (name, iri) in BUILT_IN_PREFIXES {
            let entry = graph.prefixes.entry(name.to_owned());
            entry.or_insert_with(|| iri.to_owned());
        }
        graph
    }

    fn warn(&mut self, text: &Text, message: impl std::fmt::Display) {
        let warning = format!("{}: {message}", text.name());
        self.graph.warnings.push(warning);
    }

    fn intern<'a>(&mut self, term: impl Into<TermRef<'a>>) -> TermId {
        self.graph.terms.intern(term.into())
    }

    fn push(&mut self, triple: [TermId; 3]) -> Result<(), String> {
        let graph = &mut self.graph;
        graph.triples.push(triple);
        let table_bytes = TERM_BYTES * graph.terms.count() + TRIPLE_BYTES * graph.triples.len();
        if graph.terms.text_bytes() + table_bytes > GRAPH_MAX_BYTES {
            let limit_gib = GRAPH_MAX_BYTES >> 30;
            return Err(format!(
                "the graph exceeds the limit of {limit_gib} GiB of memory"
            ));
        }
        Ok(())
    }

    /// Runs `read`, and removes the terms and triples that it added if it fails.
    fn with_rollback<T, E>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let graph = &self.graph;
        let counts = (graph.terms.count(), graph.triples.len(), graph.quads.len());
        let blank_count = self.blank_count;
        read(self).inspect_err(|_| {
            self.graph.terms.truncate(counts.0);
            self.graph.triples.truncate(counts.1);
            self.graph.quads.truncate(counts.2);
            self.blank_count = blank_count;
        })
    }

    /// Adds a file's prefixes. If files disagree on a prefix, the first declaration wins.
    fn declare(&mut self, prefixes: Prefixes) {
        for (name, iri) in prefixes {
            let entry = self.graph.prefixes.entry(name.clone());
            if *entry.or_insert_with(|| iri.clone()) != iri {
                self.graph.conflicting_prefixes.insert(name);
            }
        }
    }
}

/// Sorts triples by a counting sort on the first term, which leaves only short runs to sort by
/// comparison.
fn sorted(triples: &[[TermId; 3]], term_count: usize) -> Vec<[TermId; 3]> {
    let mut offsets = vec![0u32; term_count + 1];
    for triple in triples {
        offsets[triple[0] as usize + 1] += 1;
    }
    for term in 1..term_count {
        offsets[term] += offsets[term - 1];
    }
    let mut sorted = vec![[0; 3]; triples.len()];
    for triple in triples {
        let offset = &mut offsets[triple[0] as usize];
        sorted[*offset as usize] = *triple;
        *offset += 1;
    }
    for run in sorted.chunk_by_mut(|a, b| a[0] == b[0]) {
        run.sort_unstable_by_key(|triple| u64::from(triple[1]) << 32 | u64::from(triple[2]));
    }
    sorted
}

/// Percent-encodes text for use in an IRI.
fn escaped(text: &str) -> String {
    let mut part = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            part.push(byte.into())
        } else {
            part += &format!("%{byte:02X}")
        }
    }
    part
}
