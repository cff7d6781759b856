//! Parses a rule's envelope: the RDF individual that links the rule's core to the SHACL modules
//! that place it.

use leafward_engine::{BUILT_IN_PREFIXES, Prefixes, Triple, Value};
use leafward_shacl::Shapes;
use leafward_sparql::contain;
use oxrdf::{NamedNode, NamedOrBlankNode, NamedOrBlankNodeRef, Term};

use super::vocabulary::{SHACL_NAMESPACE, edr, respelt};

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
    /// Returns `None` for SHACL rules that have no envelope.
    pub fn parse(turtle: &str, prefixes: &Prefixes) -> Result<Option<Envelope>, String> {
        contain(|| Envelope::parse_unguarded(turtle, prefixes))
            .map_err(|panic| panic.to_string())?
    }

    fn parse_unguarded(turtle: &str, prefixes: &Prefixes) -> Result<Option<Envelope>, String> {
        let built_in = BUILT_IN_PREFIXES.map(|(name, iri)| (name.to_owned(), iri.to_owned()));
        let respell = |(name, iri): (&String, &String)| (name.clone(), respelt(iri));
        let prefixes =
            Prefixes::from_iter(built_in.into_iter().chain(prefixes.iter().map(respell)));
        let shapes =
            Shapes::parse(&respelt(turtle), &prefixes).map_err(|error| error.to_string())?;
        let graph = shapes.graph();
        let links = ["Apply", "Transfer", "Delivery", "Deduction"]
            .map(|module| NamedNode::new_unchecked(edr(&format!("has{module}Shape"))));
        let mut subjects: Vec<NamedOrBlankNodeRef<'_>> = links
            .iter()
            .flat_map(|link| graph.triples_for_predicate(link))
            .map(|triple| triple.subject)
            .collect();
        subjects.sort_by_key(ToString::to_string);
        subjects.dedup();
        let count = subjects.len();
        let iri = match subjects[..] {
            [] => return Ok(None),
            [NamedOrBlankNodeRef::NamedNode(iri)] => iri,
            [_] => Err(
                "the envelope is a blank node; give it an IRI, which names the rule on every node",
            )?,
            _ => Err(format!(
                "the text has {count} envelopes; put each in a Rule of its own"
            ))?,
        };
        let shapes_under = |link: &NamedNode| -> Vec<NamedOrBlankNode> {
            let objects = graph.objects_for_subject_predicate(iri, link);
            Vec::from_iter(objects.filter_map(|one| one.into_owned().try_into().ok()))
        };
        let [activation, transfer, delivery] = [&links[0], &links[1], &links[2]].map(shapes_under);
        if activation.is_empty() {
            return Err(format!(
                "the envelope {iri} has no edr:hasApplyShape, so no node would ever apply it"
            ));
        }
        let mut facts: Vec<Triple> = graph
            .iter()
            .filter(|triple| triple.subject.is_named_node())
            .filter(|triple| !triple.predicate.as_str().starts_with(SHACL_NAMESPACE))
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
    let (subject, predicate) = (Term::from(triple.subject), Term::from(triple.predicate));
    [subject, predicate, triple.object].map(Value::from)
}

pub(crate) fn to_rdf([subject, predicate, object]: &Triple) -> Option<oxrdf::Triple> {
    let subject = NamedOrBlankNode::try_from(subject.to_term()).ok()?;
    let predicate = NamedNode::new_unchecked(predicate.as_iri()?);
    Some(oxrdf::Triple::new(subject, predicate, object.to_term()))
}
