//! Converts RDF terms, conclusions and events.

use std::sync::Arc;

use leafward_engine::{Conclusion, Event, EventKind, Triple, Value};
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Literal, NamedNode, Term};

use crate::alarm::{decode_reason, encode_reason};
use crate::control::{decode_delivery, encode_delivery};
use crate::field::{
    DecodeError, decode_all, decode_each, decode_key, encode_all, encode_key, encode_names,
    encode_time, optional, required, required_time,
};
use crate::v1alpha1::{self as wire, term::Kind};

impl From<&Value> for wire::Term {
    fn from(value: &Value) -> Self {
        let kind = match value {
            Value::Boolean(value) => Some(Kind::Boolean(*value)),
            Value::Integer(value) => Some(Kind::Integer(*value)),
            Value::Double(value) => Some(Kind::Number(*value)),
            Value::Shared(_) => value.as_term().map(encode_term),
        };
        wire::Term { kind }
    }
}

fn encode_term(term: &Term) -> Kind {
    match term {
        Term::NamedNode(iri) => Kind::Iri(iri.as_str().into()),
        Term::BlankNode(node) => Kind::BlankNode(node.as_str().into()),
        Term::Literal(literal) if literal.datatype() == xsd::STRING => {
            Kind::Text(literal.value().into())
        }
        Term::Literal(literal) => Kind::Literal(wire::Literal {
            text: literal.value().into(),
            datatype: literal.datatype().as_str().into(),
            language: literal.language().unwrap_or_default().into(),
        }),
    }
}

fn decode_literal(literal: wire::Literal) -> Literal {
    if literal.language.is_empty() {
        Literal::new_typed_literal(literal.text, NamedNode::new_unchecked(literal.datatype))
    } else {
        Literal::new_language_tagged_literal_unchecked(literal.text, literal.language)
    }
}

/// IRIs are not validated here. They were validated where they entered the tree, and every hop
/// would pay for it again.
impl TryFrom<wire::Term> for Value {
    type Error = DecodeError;

    fn try_from(term: wire::Term) -> Result<Self, DecodeError> {
        Ok(match term.kind.ok_or(DecodeError::Missing("Term.kind"))? {
            Kind::Iri(iri) => Value::iri(iri),
            Kind::Number(value) => Value::Double(value),
            Kind::Integer(value) => Value::Integer(value),
            Kind::Boolean(value) => Value::Boolean(value),
            Kind::Text(text) => Value::string(text),
            Kind::Literal(literal) => Term::from(decode_literal(literal)).into(),
            Kind::BlankNode(label) => Term::from(BlankNode::new_unchecked(label)).into(),
        })
    }
}

impl From<&Triple> for wire::Triple {
    fn from(triple: &Triple) -> Self {
        let [subject, predicate, object] = triple.each_ref().map(|value| Some(value.into()));
        wire::Triple {
            subject,
            predicate,
            object,
        }
    }
}

impl TryFrom<wire::Triple> for Triple {
    type Error = DecodeError;

    fn try_from(triple: wire::Triple) -> Result<Self, DecodeError> {
        Ok([
            required(triple.subject, "Triple.subject")?,
            required(triple.predicate, "Triple.predicate")?,
            required(triple.object, "Triple.object")?,
        ])
    }
}

pub(crate) fn encode_bindings(bindings: &[(Arc<str>, Value)]) -> Vec<wire::Binding> {
    let encode = |(variable, value): &(Arc<str>, Value)| wire::Binding {
        variable: (**variable).into(),
        value: Some(value.into()),
    };
    bindings.iter().map(encode).collect()
}

pub(crate) fn decode_bindings(
    bindings: Vec<wire::Binding>,
) -> Result<Vec<(Arc<str>, Value)>, DecodeError> {
    decode_each(bindings, |wire::Binding { variable, value }| {
        Ok((variable.into(), required(value, "Binding.value")?))
    })
}

impl From<&Conclusion> for wire::Conclusion {
    fn from(conclusion: &Conclusion) -> Self {
        wire::Conclusion {
            key: encode_key(&conclusion.key),
            rule: (*conclusion.rule).into(),
            version: conclusion.version,
            node: (*conclusion.node).into(),
            since: Some(encode_time(conclusion.since)),
            is_pending: !conclusion.is_raised,
            values: encode_bindings(&conclusion.values),
            annotations: conclusion.annotations.as_deref().map(Into::into),
            status: conclusion.status.as_deref().map(Into::into),
            triples: encode_all(&conclusion.triples),
        }
    }
}

impl TryFrom<wire::Conclusion> for Conclusion {
    type Error = DecodeError;

    fn try_from(conclusion: wire::Conclusion) -> Result<Self, DecodeError> {
        Ok(Conclusion {
            key: decode_key(conclusion.key)?,
            rule: conclusion.rule.into(),
            version: conclusion.version,
            node: conclusion.node.into(),
            since: required_time(conclusion.since, "Conclusion.since")?,
            is_raised: !conclusion.is_pending,
            values: decode_bindings(conclusion.values)?,
            annotations: optional(conclusion.annotations)?.map(Arc::new),
            status: optional(conclusion.status)?.map(Arc::new),
            triples: decode_all(conclusion.triples)?,
        })
    }
}

impl wire::Event {
    /// Encodes an event for an application, which cannot compute the id itself.
    pub fn with_id(event: &Event) -> Self {
        wire::Event {
            id: event.id().to_string(),
            stamp: None,
            ..event.into()
        }
    }
}

impl From<&Event> for wire::Event {
    fn from(event: &Event) -> Self {
        let kind = match event.kind {
            EventKind::Raised => wire::EventKind::Raised,
            EventKind::Cleared => wire::EventKind::Cleared,
            EventKind::Unknown => wire::EventKind::Unknown,
            EventKind::Known => wire::EventKind::Known,
        };
        wire::Event {
            id: String::new(),
            kind: kind.into(),
            reason: encode_reason(event.reason).into(),
            missing: encode_names(event.missing.names()),
            delivery: encode_delivery(event.delivery).into(),
            time: Some(encode_time(event.time)),
            version: event.version,
            node: (*event.node).into(),
            conclusion: Some((&*event.conclusion).into()),
            stamp: event.stamp.as_deref().map(Into::into),
        }
    }
}

impl TryFrom<wire::Event> for Event {
    type Error = DecodeError;

    fn try_from(event: wire::Event) -> Result<Self, DecodeError> {
        Ok(Event {
            kind: match event.kind() {
                wire::EventKind::Raised => EventKind::Raised,
                wire::EventKind::Cleared => EventKind::Cleared,
                wire::EventKind::Unknown => EventKind::Unknown,
                wire::EventKind::Known => EventKind::Known,
                wire::EventKind::Unspecified => return Err(DecodeError::Missing("Event.kind")),
            },
            delivery: decode_delivery(event.delivery(), "Event.delivery")?,
            reason: decode_reason(event.reason()),
            missing: event.missing.into_iter().map(Arc::from).collect(),
            time: required_time(event.time, "Event.time")?,
            version: event.version,
            node: event.node.into(),
            conclusion: Arc::new(required(event.conclusion, "Event.conclusion")?),
            stamp: event.stamp.map(|stamp| Arc::new(stamp.into())),
        })
    }
}
