//! Generates a synthetic building, because the ScaleSem paper's graphs are models of buildings.

use oxrdf::vocab::rdf;
use oxrdf::{Literal, NamedNode, Term, Triple};
use oxrdfio::{RdfFormat, RdfSerializer};

pub const NAMESPACE: &str = "https://example.org/building#";

/// Generates about `size_bytes` of RDF. Names grow longer with the element count, so the count is
/// found by iteration.
pub fn of_size(format: RdfFormat, size_bytes: usize) -> Vec<u8> {
    let closer = |count: usize, _| count * size_bytes / write(format, count).len();
    write(format, (0..2).fold(1000, closer))
}

/// Each element has a class, a name and a size, is part of an earlier one, and touches any other.
pub fn write(format: RdfFormat, element_count: usize) -> Vec<u8> {
    let iri = |local: &str| NamedNode::new_unchecked(format!("{NAMESPACE}{local}"));
    let element = |number: usize| iri(&format!("element{number}"));
    let serializer = RdfSerializer::from_format(format).with_prefix("b", NAMESPACE);
    let mut writer = serializer.expect("a full IRI").for_writer(Vec::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for number in 0..element_count {
        let class = ["Wall", "Door", "Room", "Duct"][rng.usize(..4)];
        let facts: [(NamedNode, Term); 5] = [
            (rdf::TYPE.into(), iri(class).into()),
            (
                iri("name"),
                Literal::from(format!("{class} number {number}")).into(),
            ),
            (iri("widthMm"), Literal::from(rng.i64(100..9000)).into()),
            (iri("partOf"), element(rng.usize(..=number / 2)).into()),
            (iri("touches"), element(rng.usize(..element_count)).into()),
        ];
        for (predicate, object) in facts {
            let triple = Triple::new(element(number), predicate, object);
            writer.serialize_triple(&triple).expect("memory takes it");
        }
    }
    writer.finish().expect("memory takes it")
}
