//! Represents an RDF term in sixteen bytes.
//!
//! Booleans, integers and doubles are held inline. Other terms are reference-counted and not
//! interned, so memory does not grow with the number of readings seen.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::num::NonZeroU64;
use std::sync::Arc;

use leafward_sparql::values::Number;
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, Term};
use oxsdatatypes::{DateTime, Decimal, Double};
use spareval::ExpressionTerm;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::Time;
use crate::vocabulary::OBSERVATION_IRI_START;

/// An RDF term. Literals are canonical: `"01"^^xsd:integer` and `1` are one value.
#[derive(Clone, Debug)]
pub enum Value {
    Boolean(bool),
    Integer(i64),
    Double(f64),
    /// Any other term.
    Shared(Arc<SharedTerm>),
}

#[derive(Debug)]
pub struct SharedTerm {
    digest: u64,
    term: Term,
    /// The value of a decimal or a float as a double, for fast comparison with a reading.
    /// It holds the double's inverted bits, which makes every term's allocation 16 bytes smaller
    /// than an `Option<f64>` would. Only a NaN has all bits set, and not the canonical one.
    number: Option<NonZeroU64>,
}

impl Value {
    /// Makes an IRI. The caller must have checked that `iri` is valid.
    pub fn iri(iri: impl Into<String>) -> Self {
        Self::shared(NamedNode::new_unchecked(iri).into(), None)
    }

    pub fn string(text: impl Into<String>) -> Self {
        Self::shared(Literal::new_simple_literal(text).into(), None)
    }

    pub(crate) fn blank(label: String) -> Self {
        Self::shared(BlankNode::new_unchecked(label).into(), None)
    }

    pub(crate) fn date_time(time: Time) -> Self {
        Self::shared(
            Literal::new_typed_literal(time.to_string(), xsd::DATE_TIME).into(),
            None,
        )
    }

    fn shared(term: Term, number: Option<f64>) -> Self {
        let digest = match &term {
            Term::NamedNode(iri) => xxh3_64_with_seed(iri.as_str().as_bytes(), 1),
            Term::BlankNode(node) => xxh3_64_with_seed(node.as_str().as_bytes(), 2),
            Term::Literal(literal) => {
                let kind = literal.language().unwrap_or(literal.datatype().as_str());
                xxh3_64_with_seed(literal.value().as_bytes(), xxh3_64(kind.as_bytes()))
            }
        };
        Value::Shared(Arc::new(SharedTerm {
            digest,
            term,
            number: number.and_then(|number| NonZeroU64::new(!canonical_bits(number))),
        }))
    }

    pub fn to_term(&self) -> Term {
        match self {
            Value::Boolean(value) => Literal::from(*value).into(),
            Value::Integer(value) => Literal::from(*value).into(),
            Value::Double(value) => Literal::from(Double::from(*value)).into(),
            Value::Shared(shared) => shared.term.clone(),
        }
    }

    pub(crate) fn to_expression_term(&self) -> ExpressionTerm {
        match self {
            Value::Boolean(value) => (*value).into(),
            Value::Integer(value) => Number::Integer(*value).into(),
            Value::Double(value) => Number::Double(*value).into(),
            Value::Shared(shared) => shared.term.clone().into(),
        }
    }

    /// Returns the size of the text that the value keeps on the heap.
    pub(crate) fn text_bytes(&self) -> usize {
        match self.as_term() {
            Some(Term::NamedNode(iri)) => iri.as_str().len(),
            Some(Term::Literal(literal)) => literal.value().len(),
            _ => 0,
        }
    }

    /// Returns the term, unless the value is held inline.
    pub fn as_term(&self) -> Option<&Term> {
        match self {
            Value::Shared(shared) => Some(&shared.term),
            _ => None,
        }
    }

    pub fn as_iri(&self) -> Option<&str> {
        match self.as_term()? {
            Term::NamedNode(iri) => Some(iri.as_str()),
            _ => None,
        }
    }

    pub(crate) fn as_literal(&self) -> Option<&Literal> {
        match self.as_term()? {
            Term::Literal(literal) => Some(literal),
            _ => None,
        }
    }

    pub(crate) fn is_literal(&self) -> bool {
        !matches!(
            self.as_term(),
            Some(Term::NamedNode(_) | Term::BlankNode(_))
        )
    }

    /// Returns the value of a numeric literal of any type.
    pub fn as_f64(&self) -> Option<f64> {
        match self {
            Value::Boolean(_) => None,
            Value::Integer(value) => Some(*value as f64),
            Value::Double(value) => Some(*value),
            Value::Shared(shared) => shared.number.map(|bits| f64::from_bits(!bits.get())),
        }
    }

    pub(crate) fn as_number(&self) -> Option<Number> {
        match self {
            Value::Integer(value) => Some(Number::Integer(*value)),
            Value::Double(value) => Some(Number::Double(*value)),
            _ => self
                .as_f64()
                .and_then(|_| Number::of(&self.to_expression_term())),
        }
    }

    /// Maps all observation IRIs of one sensor to one IRI, so that they share a group key. Any
    /// other value is returned unchanged.
    pub(crate) fn without_observation_time(&self) -> Value {
        let observation = self
            .as_iri()
            .and_then(|iri| iri.strip_prefix(OBSERVATION_IRI_START));
        match observation.and_then(|rest| rest.split_once(':')) {
            Some((sensor, _)) => Value::iri(format!("{OBSERVATION_IRI_START}{sensor}")),
            None => self.clone(),
        }
    }

    /// Returns a hash that must stay the same on every machine and in every release, because event
    /// ids are derived from it.
    pub(crate) fn digest(&self) -> u64 {
        match self {
            Value::Boolean(value) => 0x9e37_79b9_7f4a_7c15 ^ u64::from(*value),
            Value::Integer(value) => 0xc2b2_ae3d_27d4_eb4f ^ value.cast_unsigned(),
            Value::Double(value) => canonical_bits(*value).rotate_left(32),
            Value::Shared(shared) => shared.digest,
        }
    }

    /// Orders blank nodes, IRIs and literals as SPARQL does. Among literals, where SPARQL leaves
    /// the order open, numbers come first and booleans second.
    fn rank(&self) -> u8 {
        match self.as_term() {
            Some(Term::BlankNode(_)) => 0,
            Some(Term::NamedNode(_)) => 1,
            _ if self.as_f64().is_some() => 2,
            None => 3,
            Some(Term::Literal(_)) => 4,
        }
    }
}

/// Maps every NaN to one bit pattern, because processors differ in the NaN that they produce.
fn canonical_bits(value: f64) -> u64 {
    if value.is_nan() {
        0x7ff8 << 48
    } else {
        value.to_bits()
    }
}

impl From<ExpressionTerm> for Value {
    fn from(term: ExpressionTerm) -> Self {
        let number = match &term {
            ExpressionTerm::BooleanLiteral(value) => return Value::Boolean((*value).into()),
            ExpressionTerm::IntegerLiteral(value) => return Value::Integer((*value).into()),
            ExpressionTerm::DoubleLiteral(value) => return Value::Double((*value).into()),
            ExpressionTerm::DecimalLiteral(value) => Some(Double::from(*value).into()),
            ExpressionTerm::FloatLiteral(value) => Some(Double::from(*value).into()),
            _ => None,
        };
        Value::shared(term.into(), number)
    }
}

impl From<Term> for Value {
    fn from(term: Term) -> Self {
        ExpressionTerm::from(term).into()
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Value::Boolean(a), Value::Boolean(b)) => a == b,
            (Value::Integer(a), Value::Integer(b)) => a == b,
            (Value::Double(a), Value::Double(b)) => canonical_bits(*a) == canonical_bits(*b),
            (Value::Shared(a), Value::Shared(b)) => {
                Arc::ptr_eq(a, b) || (a.digest == b.digest && a.term == b.term)
            }
            _ => false,
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.digest());
    }
}

/// A total order that must stay the same in every release, because a node searches lists that
/// another node has sorted. It is not quite that of ORDER BY.
impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        if self == other {
            return Ordering::Equal;
        }
        if let (Value::Double(a), Value::Double(b)) = (self, other)
            && let Some(order @ (Ordering::Less | Ordering::Greater)) = a.partial_cmp(b)
        {
            return order;
        }
        self.rank().cmp(&other.rank()).then_with(|| {
            if let (Some(a), Some(b)) = (self.as_f64(), other.as_f64()) {
                let bits = |number| f64::from_bits(canonical_bits(number));
                return bits(a)
                    .total_cmp(&bits(b))
                    .then_with(|| number_tie_break(self).cmp(&number_tie_break(other)));
            }
            match (self.as_term(), other.as_term()) {
                (Some(a), Some(b)) => term_order_key(a).cmp(&term_order_key(b)),
                _ => {
                    matches!(self, Value::Boolean(true)).cmp(&matches!(other, Value::Boolean(true)))
                }
            }
        })
    }
}

fn number_tie_break(value: &Value) -> (Option<i64>, Option<(&str, &str)>) {
    let integer = match value {
        Value::Integer(integer) => Some(*integer),
        _ => None,
    };
    let literal = value.as_literal();
    (
        integer,
        literal.map(|literal| (literal.value(), literal.datatype().as_str())),
    )
}

fn term_order_key(term: &Term) -> (&str, Option<Decimal>, &str, Option<&str>) {
    match term {
        Term::NamedNode(iri) => ("", None, iri.as_str(), None),
        Term::BlankNode(node) => ("", None, node.as_str(), None),
        Term::Literal(literal) => {
            let datatype = literal.datatype().as_str();
            (
                datatype,
                seconds_of(literal),
                literal.value(),
                literal.language(),
            )
        }
    }
}

fn seconds_of(literal: &Literal) -> Option<Decimal> {
    let duration = match literal.datatype() {
        xsd::DAY_TIME_DURATION => literal.value().parse().ok()?,
        xsd::DATE_TIME => {
            let time: DateTime = literal.value().parse().ok()?;
            let epoch = match time.timezone_offset() {
                Some(_) => "1970-01-01T00:00:00Z",
                None => "1970-01-01T00:00:00",
            };
            time.checked_sub(epoch.parse::<DateTime>().ok()?)?
        }
        _ => return None,
    };
    Some(duration.as_seconds())
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Formats as in N-Triples.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_term() {
            Some(term) => term.fmt(f),
            None => self.to_term().fmt(f),
        }
    }
}

/// Serializes as plain JSON: a number, a boolean, a full IRI or a literal's text.
impl serde::Serialize for Value {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self, self.as_f64()) {
            (Value::Boolean(value), _) => serializer.serialize_bool(*value),
            (Value::Integer(value), _) => serializer.serialize_i64(*value),
            (_, Some(number)) if number.is_finite() => serializer.serialize_f64(number),
            (Value::Double(value), _) => serializer.collect_str(&Double::from(*value)),
            (Value::Shared(shared), _) => match &shared.term {
                Term::NamedNode(iri) => serializer.serialize_str(iri.as_str()),
                Term::BlankNode(node) => serializer.collect_str(node),
                Term::Literal(literal) => serializer.serialize_str(literal.value()),
            },
        }
    }
}

/// Subject, predicate and object.
pub type Triple = [Value; 3];

pub(crate) fn terms_of(triple: oxrdf::Triple) -> [Term; 3] {
    let (subject, predicate) = (triple.subject.into(), triple.predicate.into());
    [subject, predicate, triple.object]
}
