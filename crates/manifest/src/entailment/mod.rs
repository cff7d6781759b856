//! Applies a Topology's `entailment` during validation, so that agents need no reasoner.
//!
//! The context does not change, so `closure` computes all that follows from it, and the agents get
//! the result as plain Turtle. Readings and conclusions do change. For them, `live` finds the
//! subclasses and subproperties that can occur, and `patterns` adds those to each rule's text.

mod closure;
mod lexer;
mod live;
mod patterns;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;

use leafward_api::Entailment;
use leafward_api::limits::CONTEXT_MAX_BYTES;
use leafward_engine::{Context, Triple, Value};
use oxrdf::{NamedNodeRef, NamedOrBlankNodeRef, Term, TripleRef};
use oxttl::TurtleSerializer;

use closure::Closure;
pub(crate) use live::LiveTerms;

const SHACL_RULE: &str = "http://www.w3.org/ns/shacl#rule";
/// How many of the most used namespaces get a prefix in the agents' Turtle.
const NAMESPACES_MAX: usize = 32;

/// Returns the context with all that it entails. An error has the form `cause; advice`.
pub(crate) fn apply(stated: Context, entailment: Entailment) -> Result<Context, String> {
    if entailment == Entailment::None {
        return Ok(stated);
    }
    let prefixes = stated.prefixes().clone();
    let closure = Closure::of(without_shacl_rules(&stated), entailment)?;
    drop(stated);
    // One document holds everything, because a blank node belongs to its document.
    let turtle = to_turtle(&closure).map_err(|error| error.to_string())?;
    drop(closure);
    Context::parse(vec![turtle], prefixes).map_err(|errors| {
        let causes = errors.into_iter().map(|(_, error)| error.message);
        let cause = causes.take(1).collect::<String>();
        format!("the context cannot hold what it entails: {cause}")
    })
}

/// Leaves out each `sh:rule`, and the blank nodes that only such rules lead to. Nothing runs the
/// rules of a context, and they are more than half of the Brick ontology.
fn without_shacl_rules(context: &Context) -> impl Iterator<Item = &Triple> {
    let is_blank = |term: &Value| term.as_term().is_some_and(Term::is_blank_node);
    let rule = Value::iri(SHACL_RULE);
    let mut reference_counts: HashMap<&Value, usize> = HashMap::new();
    for [_, _, object] in context.triples([None, None, None]) {
        if is_blank(object) {
            *reference_counts.entry(object).or_default() += 1;
        }
    }
    let mut dropped = HashSet::new();
    let mut pending = Vec::from_iter(context.triples([None, Some(rule.clone()), None]));
    while let Some([_, _, object]) = pending.pop() {
        let Some(count) = reference_counts.get_mut(object) else {
            continue;
        };
        *count -= 1;
        if *count == 0 {
            dropped.insert(object);
            let about = context.triples([Some(object.clone()), None, None]);
            pending.extend(about.filter(|[_, predicate, _]| *predicate != rule));
        }
    }
    let all = context.triples([None, None, None]);
    all.filter(move |[subject, predicate, _]| *predicate != rule && !dropped.contains(subject))
}

fn to_turtle(closure: &Closure) -> io::Result<String> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for iri in closure.triples().flatten().filter_map(Value::as_iri) {
        let end = iri.rfind(['#', '/', ':']).map_or(0, |last| last + 1);
        *counts.entry(&iri[..end]).or_default() += 1;
    }
    let mut namespaces = Vec::from_iter(counts);
    namespaces.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    namespaces.retain(|(namespace, _)| NamedNodeRef::new(namespace).is_ok());
    let mut serializer = TurtleSerializer::new();
    for (index, (namespace, _)) in namespaces.into_iter().take(NAMESPACES_MAX).enumerate() {
        serializer = serializer
            .with_prefix(format!("n{index}"), namespace)
            .map_err(io::Error::other)?;
    }
    let mut writer = serializer.for_writer(BoundedText(Vec::new()));
    for triple in closure.triples() {
        let [subject, predicate, object] = triple.map(Value::to_term);
        let subject: NamedOrBlankNodeRef<'_> = match &subject {
            Term::NamedNode(iri) => iri.into(),
            Term::BlankNode(node) => node.into(),
            _ => continue,
        };
        if let Term::NamedNode(predicate) = &predicate {
            writer.serialize_triple(TripleRef::new(subject, predicate, &object))?;
        }
    }
    String::from_utf8(writer.finish()?.0).map_err(io::Error::other)
}

/// Refuses to grow beyond the size of a context.
struct BoundedText(Vec<u8>);

impl io::Write for BoundedText {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > CONTEXT_MAX_BYTES {
            return Err(io::Error::other(format!(
                "with what it entails, the context is over the limit of {} MiB; leave out the ontologies that no rule needs",
                CONTEXT_MAX_BYTES >> 20
            )));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
