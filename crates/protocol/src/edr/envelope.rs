//! A rule's envelope: the individual that ties its modules together.

use leafward_engine::{BUILT_IN_PREFIXES, Prefixes, Triple, Value};
use leafward_shacl::Shapes;
use oxrdf::{NamedNode, NamedOrBlankNode, NamedOrBlankNodeRef, Term, TermRef};

use super::vocabulary::{edr, respelt};

pub(crate) struct Envelope {
    pub iri: Value,
    pub shapes: Shapes,
    /// The activation, transfer and delivery modules.
    pub modules: Vec<NamedOrBlankNode>,
    pub has_delivery_module: bool,
    /// What the document says besides SHACL, such as which properties are announced.
    pub facts: Vec<Triple>,
}

impl Envelope {
    /// `None` for SHACL rules with no envelope.
    pub fn parse(turtle: &str, prefixes: &Prefixes) -> Result<Option<Envelope>, String> {
        let built_in = BUILT_IN_PREFIXES.map(|(name, iri)| (name.to_owned(), iri.to_owned()));
        let prefixes = built_in
            .into_iter()
            .chain(
                prefixes
                    .iter()
                    .map(|(name, iri)| (name.clone(), respelt(iri))),
            )
            .collect();
        let shapes =
            Shapes::parse(&respelt(turtle), &prefixes).map_err(|error| error.to_string())?;
        let graph = shapes.graph();
        let link = |name| NamedNode::new_unchecked(edr(name));
        let links = [
            "hasApplyShape",
            "hasTransferShape",
            "hasDeliveryShape",
            "hasDeductionShape",
        ]
        .map(link);
        let mut subjects: Vec<NamedOrBlankNodeRef<'_>> = links
            .iter()
            .flat_map(|link| graph.triples_for_predicate(link))
            .map(|triple| triple.subject)
            .collect();
        subjects.sort_by_key(ToString::to_string);
        subjects.dedup();
        let iri = match subjects[..] {
            [] => return Ok(None),
            [NamedOrBlankNodeRef::NamedNode(iri)] => iri,
            [_] => return Err(
                "the envelope is a blank node; give it an IRI, which names the rule on every node"
                    .to_owned(),
            ),
            _ => {
                return Err(format!(
                    "the text has {} envelopes; put each in a Rule of its own",
                    subjects.len()
                ));
            }
        };
        let shapes_under = |link: &NamedNode| -> Vec<NamedOrBlankNode> {
            let as_shape =
                |object: TermRef<'_>| NamedOrBlankNode::try_from(object.into_owned()).ok();
            graph
                .objects_for_subject_predicate(iri, link)
                .filter_map(as_shape)
                .collect()
        };
        let [activation, transfer, delivery] = [&links[0], &links[1], &links[2]].map(shapes_under);
        if activation.is_empty() {
            return Err(format!(
                "the envelope {iri} has no edr:hasApplyShape, so no node would ever apply it"
            ));
        }
        let is_fact = |triple: &oxrdf::TripleRef<'_>| {
            triple.subject.is_named_node()
                && !triple
                    .predicate
                    .as_str()
                    .starts_with("http://www.w3.org/ns/shacl#")
        };
        let mut facts: Vec<Triple> = graph
            .iter()
            .filter(is_fact)
            .map(|triple| to_values(triple.into_owned()))
            .collect();
        facts.sort();
        Ok(Some(Envelope {
            iri: Value::iri(iri.as_str()),
            has_delivery_module: !delivery.is_empty(),
            modules: [activation, transfer, delivery].concat(),
            facts,
            shapes,
        }))
    }
}

pub(crate) fn to_values(triple: oxrdf::Triple) -> Triple {
    [
        triple.subject.into(),
        triple.predicate.into(),
        triple.object,
    ]
    .map(|term: Term| term.into())
}

pub(crate) fn to_rdf([subject, predicate, object]: &Triple) -> Option<oxrdf::Triple> {
    let subject = NamedOrBlankNode::try_from(subject.to_term()).ok()?;
    Some(oxrdf::Triple::new(
        subject,
        NamedNode::new_unchecked(predicate.as_iri()?),
        object.to_term(),
    ))
}
