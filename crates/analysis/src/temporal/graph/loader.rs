//! Loads one file's parsed statements into the graph.
//!
//! Interning terms mostly waits for memory, so a second thread does it while the parser continues.

use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use oxrdf::{BlankNode, GraphName, TermRef, Triple};

use super::terms::TermList;
use super::{ABSENT, GraphBuilder, TermId, Terms};

const BATCH_TRIPLES: usize = 512;
const WAITING_BATCHES_MAX: usize = 16;
/// The parsers label an anonymous node with a random 128-bit number, and also read a label such as
/// `_:b1` as a number. A number above this limit is taken to be a random one.
const LABEL_NUMBER_MAX: u128 = 1 << 80;

#[derive(Default)]
struct Batch {
    /// Three terms for each triple, followed by a fourth if the triple is in a named graph.
    terms: TermList,
    has_graph: Vec<bool>,
}

/// Sends triples in batches from the parser's thread to the interning thread.
pub struct TripleSender {
    batch: Batch,
    batches: SyncSender<Batch>,
}

impl TripleSender {
    pub fn add(&mut self, triple: &Triple, graph: &GraphName) -> Result<(), String> {
        let graph: Option<TermRef<'_>> = match graph {
            GraphName::NamedNode(iri) => Some(iri.into()),
            GraphName::BlankNode(node) => Some(node.into()),
            GraphName::DefaultGraph => None,
        };
        let terms = &mut self.batch.terms;
        terms.push((&triple.subject).into());
        terms.push((&triple.predicate).into());
        terms.push(triple.object.as_ref());
        graph.into_iter().for_each(|graph| terms.push(graph));
        self.batch.has_graph.push(graph.is_some());
        if self.batch.has_graph.len() < BATCH_TRIPLES {
            Ok(())
        } else {
            self.flush()
        }
    }

    fn flush(&mut self) -> Result<(), String> {
        let sent = self.batches.send(std::mem::take(&mut self.batch));
        sent.map_err(|_| "the thread that stores triples has stopped".to_owned())
    }
}

/// Runs `parse`, and adds the triples that it sends to the graph.
pub fn load<T, E: From<String>>(
    builder: &mut GraphBuilder,
    parse: impl FnOnce(&mut TripleSender) -> Result<T, E>,
) -> Result<T, E> {
    let (batches, waiting) = sync_channel(WAITING_BATCHES_MAX);
    let mut file = FileLoader {
        builder,
        labels: Terms::default(),
        blanks: Vec::new(),
        last: None,
    };
    thread::scope(|scope| {
        let store = move || waiting.into_iter().try_for_each(|batch| file.add(&batch));
        let storing = thread::Builder::new()
            .spawn_scoped(scope, store)
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        let batch = Batch::default();
        let mut sender = TripleSender { batch, batches };
        let (parsed, flushed) = (parse(&mut sender), sender.flush());
        drop(sender);
        // If the interning thread failed, its error explains why sending failed, and so comes
        // first.
        storing
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        flushed?;
        parsed
    })
}

/// Interns the terms of one file. Blank node labels are local to the file.
struct FileLoader<'a> {
    builder: &'a mut GraphBuilder,
    /// The file's blank nodes, numbered in order of appearance. `blanks` maps those numbers to ids
    /// in the graph.
    labels: Terms,
    blanks: Vec<TermId>,
    /// The previous subject, which the next triple is likely to share.
    last: Option<TermId>,
}

impl FileLoader<'_> {
    fn add(&mut self, batch: &Batch) -> Result<(), String> {
        let mut first = 0;
        for &has_graph in &batch.has_graph {
            let term = |offset| batch.terms.get(first + offset);
            let subject = match (term(0), self.last) {
                (iri @ TermRef::NamedNode(_), Some(last))
                    if self.builder.graph.term(last) == iri =>
                {
                    last
                }
                (subject, _) => self.id(subject),
            };
            self.last = Some(subject);
            let (predicate, object) = (self.id(term(1)), self.id(term(2)));
            let quad = has_graph.then(|| [subject, predicate, object, self.id(term(3))]);
            self.builder.graph.quads.extend(quad);
            self.builder.push([subject, predicate, object])?;
            first += 3 + TermId::from(has_graph);
        }
        Ok(())
    }

    /// Interns a term. A blank node keeps its label unless the label is random or already taken.
    /// New labels are sequential, so the same input always gives the same labels.
    fn id(&mut self, term: TermRef<'_>) -> TermId {
        let TermRef::BlankNode(node) = term else {
            return self.builder.intern(term);
        };
        let builder = &mut *self.builder;
        let label = self.labels.intern(term) as usize;
        if let Some(&id) = self.blanks.get(label) {
            return id;
        }
        let is_generated = node.unique_id() > Some(LABEL_NUMBER_MAX);
        let mut name = (!is_generated).then(|| node.into_owned());
        let id = loop {
            if let Some(free) = name.filter(|it| builder.graph.id(it) == ABSENT) {
                break builder.intern(&free);
            }
            builder.blank_count += 1;
            let fresh = format!("anon{}", builder.blank_count);
            name = Some(BlankNode::new_unchecked(fresh));
        };
        self.blanks.push(id);
        id
    }
}
