//! Helpers for naming, ordering and checking RDF terms.

use oxrdf::vocab::{rdf, xsd};
use oxrdf::{Literal, NamedNode, NamedOrBlankNodeRef, Term, TermRef, Triple, TripleRef};
use oxsdatatypes::Double;

pub(crate) const SH: &str = "http://www.w3.org/ns/shacl#";

pub(crate) fn sh(name: &str) -> NamedNode {
    NamedNode::new_unchecked(format!("{SH}{name}"))
}

pub(crate) fn local_name(iri: &str) -> &str {
    iri.rsplit(['#', '/', ':']).next().unwrap_or_default()
}

type Key<'a> = (u8, &'a str, &'a str);

/// Returns a sort key. Results are sorted because a graph's iteration order changes from run to
/// run.
fn key(term: TermRef<'_>) -> Key<'_> {
    match term {
        TermRef::NamedNode(iri) => (0, iri.as_str(), ""),
        TermRef::BlankNode(node) => (1, node.as_str(), ""),
        TermRef::Literal(literal) => {
            let kind = literal.language().unwrap_or(literal.datatype().as_str());
            (2, literal.value(), kind)
        }
    }
}

/// Returns the subject, the predicate and the object.
pub(crate) fn terms_of(triple: TripleRef<'_>) -> [TermRef<'_>; 3] {
    [
        triple.subject.into(),
        triple.predicate.into(),
        triple.object,
    ]
}

/// Returns the key by which triples are sorted.
pub(crate) fn triple_key(triple: TripleRef<'_>) -> [Key<'_>; 3] {
    terms_of(triple).map(key)
}

/// Sorts the terms and removes duplicates.
pub(crate) fn into_set(mut terms: Vec<Term>) -> Vec<Term> {
    terms.sort_unstable_by(|a, b| key(a.as_ref()).cmp(&key(b.as_ref())));
    terms.dedup();
    terms
}

pub(crate) fn as_subject(term: TermRef<'_>) -> Option<NamedOrBlankNodeRef<'_>> {
    match term {
        TermRef::NamedNode(iri) => Some(iri.into()),
        TermRef::BlankNode(node) => Some(node.into()),
        TermRef::Literal(_) => None,
    }
}

/// Builds a triple, or returns `None` if RDF does not allow these terms in these positions.
pub(crate) fn triple(subject: &Term, predicate: &Term, object: &Term) -> Option<Triple> {
    let Term::NamedNode(predicate) = predicate else {
        return None;
    };
    Some(TripleRef::new(as_subject(subject.as_ref())?, predicate, object).into_owned())
}

pub(crate) fn is_true(term: &Term) -> bool {
    matches!(term, Term::Literal(literal)
        if literal.datatype() == xsd::BOOLEAN && matches!(literal.value(), "true" | "1"))
}

/// Whether the literal's text is valid for its datatype. Any text is valid for an unknown datatype.
pub(crate) fn is_well_formed(literal: &Literal) -> bool {
    use oxsdatatypes as types;
    let text = literal.value();
    let Some(name) = literal
        .datatype()
        .as_str()
        .strip_prefix("http://www.w3.org/2001/XMLSchema#")
    else {
        return literal.datatype() != rdf::LANG_STRING || literal.language().is_some();
    };
    let within =
        |min: i128, max: i128| text.parse().is_ok_and(|value| (min..=max).contains(&value));
    match name {
        "boolean" => text.parse::<types::Boolean>().is_ok(),
        "decimal" => text.parse::<types::Decimal>().is_ok(),
        "double" | "float" => text.parse::<Double>().is_ok(),
        "date" => text.parse::<types::Date>().is_ok(),
        "time" => text.parse::<types::Time>().is_ok(),
        "dateTime" => text.parse::<types::DateTime>().is_ok(),
        "gYear" => text.parse::<types::GYear>().is_ok(),
        "duration" => text.parse::<types::Duration>().is_ok(),
        "dayTimeDuration" => text.parse::<types::DayTimeDuration>().is_ok(),
        "yearMonthDuration" => text.parse::<types::YearMonthDuration>().is_ok(),
        "integer" => within(i128::MIN, i128::MAX),
        "nonNegativeInteger" => within(0, i128::MAX),
        "positiveInteger" => within(1, i128::MAX),
        "nonPositiveInteger" => within(i128::MIN, 0),
        "negativeInteger" => within(i128::MIN, -1),
        "long" => text.parse::<i64>().is_ok(),
        "int" => text.parse::<i32>().is_ok(),
        "short" => text.parse::<i16>().is_ok(),
        "byte" => text.parse::<i8>().is_ok(),
        "unsignedLong" => text.parse::<u64>().is_ok(),
        "unsignedInt" => text.parse::<u32>().is_ok(),
        "unsignedShort" => text.parse::<u16>().is_ok(),
        "unsignedByte" => text.parse::<u8>().is_ok(),
        _ => true,
    }
}
