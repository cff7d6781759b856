//! Converts between the names that users write and a graph's terms.

use leafward_sparql::Prefixes;
use leafward_sparql::syntax::nearest;
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, Term, TermRef};
use serde_json::Value;
use spareval::ExpressionTerm;

use super::graph::{Graph, TermId};
use super::syntax::{Name, Span};
use super::{Spec, SpecError};
pub(super) use crate::excerpt;

/// A suggestion compares only this many characters of each name.
const COMPARED_MAX_CHARS: usize = 48;
const SHOWN_MAX_CHARS: usize = 200;

pub struct Names<'g> {
    pub graph: &'g Graph,
    pub prefixes: Prefixes,
}

impl<'g> Names<'g> {
    pub fn new(graph: &'g Graph, spec: &Spec) -> Self {
        let mut prefixes = graph.prefixes().clone();
        prefixes.extend(spec.prefixes.clone());
        Names { graph, prefixes }
    }

    pub fn term(&self, name: &Name, span: &Span) -> Result<Term, SpecError> {
        let error = |message: String| SpecError::at(span.clone(), message);
        Ok(match name {
            Name::Iri(iri) => NamedNode::new_unchecked(iri).into(),
            Name::Prefixed { prefix, local } if prefix == "_" => {
                BlankNode::new_unchecked(local).into()
            }
            Name::Prefixed { prefix, local } => match self.prefixes.get(prefix) {
                Some(start) => NamedNode::new_unchecked(format!("{start}{local}")).into(),
                None => {
                    let advice = match nearest(prefix, self.prefixes.keys().map(String::as_str)) {
                        Some(near) => {
                            format!("did you mean `{near}:`? If not, {UNDECLARED_ADVICE}")
                        }
                        None => UNDECLARED_ADVICE.to_owned(),
                    };
                    return Err(error(format!("unknown prefix `{prefix}:`; {advice}")));
                }
            },
            Name::Text { text, language } => match language {
                Some(language) => {
                    Literal::new_language_tagged_literal_unchecked(text, language).into()
                }
                None => Literal::new_simple_literal(text).into(),
            },
            Name::Typed { text, datatype } => match self.term(datatype, span)? {
                Term::NamedNode(datatype) => Literal::new_typed_literal(text, datatype).into(),
                _ => return Err(error("a datatype must be an IRI".to_owned())),
            },
        })
    }

    /// Formats a term as a formula would write it, on one line.
    pub fn short(&self, term: TermRef<'_>) -> String {
        match term {
            TermRef::NamedNode(iri) => self.short_iri(iri.as_str()),
            TermRef::Literal(literal) if literal.language().is_none() => {
                let quoted = Literal::new_simple_literal(literal.value()).to_string();
                match literal.datatype() {
                    xsd::STRING => quoted,
                    xsd::INTEGER if literal.value().parse::<i64>().is_ok() => {
                        literal.value().to_owned()
                    }
                    other => format!("{quoted}^^{}", self.short_iri(other.as_str())),
                }
            }
            _ => term.to_string(),
        }
    }

    /// Formats a term for display, truncated and without control characters.
    pub fn shown_term(&self, term: TermRef<'_>) -> String {
        excerpt(&self.short(term), SHOWN_MAX_CHARS)
    }

    pub fn shown(&self, id: TermId) -> String {
        self.shown_term(self.graph.term(id))
    }

    fn short_iri(&self, iri: &str) -> String {
        let is_plain_char = |c: char| c.is_alphanumeric() || "_-.%".contains(c);
        let is_plain = |local: &str| local.chars().all(is_plain_char);
        let forms = self.prefixes.iter().filter_map(|(prefix, start)| {
            let local = iri.strip_prefix(start.as_str()).filter(|it| is_plain(it))?;
            Some(format!("{prefix}:{local}"))
        });
        forms
            .min_by_key(String::len)
            .unwrap_or_else(|| format!("<{iri}>"))
    }

    /// Returns the end of a warning about `term`, which names the most similar of the `known`
    /// terms.
    pub fn suggestion(&self, term: TermRef<'_>, known: impl Iterator<Item = TermId>) -> String {
        let (namespace, wanted) = compared(term);
        let mut best: Option<((usize, bool), TermId)> = None;
        for id in known {
            let (other_namespace, other) = compared(self.graph.term(id));
            let distance = if wanted.len() > 2 && other.contains(&wanted) {
                2.min(other.len() - wanted.len())
            } else if best.is_some_and(|it| it.0.0 < other.len().abs_diff(wanted.len())) {
                continue;
            } else {
                strsim::osa_distance(&wanted, &other)
            };
            let rank = (distance, namespace != other_namespace);
            if best.is_none_or(|it| rank < it.0) {
                best = Some((rank, id));
            }
        }
        best.map_or_else(String::new, |(_, id)| {
            format!("; the nearest is {}", self.shown(id))
        })
    }
}

pub const UNDECLARED_ADVICE: &str = "add it to `prefixes`, or give `--prefix NAME=IRI`";

/// Splits a term into its namespace and the start of its local name in lower case.
fn compared(term: TermRef<'_>) -> (&str, String) {
    let (namespace, rest) = match term {
        TermRef::NamedNode(iri) => {
            let iri = iri.as_str();
            let last = iri.trim_end_matches(['#', '/']).rfind(['#', '/', ':']);
            iri.split_at(last.map_or(0, |at| at + 1))
        }
        TermRef::BlankNode(node) => ("_:", node.as_str()),
        TermRef::Literal(literal) => ("", literal.value()),
    };
    let start = rest.chars().take(COMPARED_MAX_CHARS);
    (namespace, start.flat_map(char::to_lowercase).collect())
}

/// Converts a term to a JSON number, boolean or string. An IRI is written in full, and a number
/// that JSON cannot represent, such as `INF`, stays a string.
pub fn json(term: TermRef<'_>) -> Value {
    let literal = match term {
        TermRef::NamedNode(iri) => return iri.as_str().into(),
        TermRef::BlankNode(node) => return node.to_string().into(),
        TermRef::Literal(literal) => literal,
    };
    let value = match ExpressionTerm::from(term.into_owned()) {
        ExpressionTerm::BooleanLiteral(value) => bool::from(value).into(),
        ExpressionTerm::IntegerLiteral(value) => i64::from(value).into(),
        ExpressionTerm::DecimalLiteral(_)
        | ExpressionTerm::FloatLiteral(_)
        | ExpressionTerm::DoubleLiteral(_) => literal.value().parse::<f64>().ok().into(),
        _ => Value::Null,
    };
    match value {
        Value::Null => literal.value().into(),
        value => value,
    }
}
