//! Computes all triples that follow from a graph. The comments name the rules of OWL 2 RL, from
//! section 4.3 of the W3C's "OWL 2 Profiles".

use std::collections::{BTreeSet, HashMap};

use leafward_api::Entailment;
use leafward_engine::{Triple, Value};
use oxrdf::Term;

const TRIPLES_MAX: usize = 1_000_000;
/// Bounds the triples that are derived, counting each as often as it is derived.
const DERIVATIONS_MAX: usize = 30_000_000;

/// An index into `Closure::terms`.
type Id = u32;

/// The terms that the rules mention. Each has its position here as its id.
const VOCABULARY: [&str; 10] = [
    "http://www.w3.org/1999/02/22-rdf-syntax-ns#type",
    "http://www.w3.org/2000/01/rdf-schema#subClassOf",
    "http://www.w3.org/2000/01/rdf-schema#subPropertyOf",
    "http://www.w3.org/2000/01/rdf-schema#domain",
    "http://www.w3.org/2000/01/rdf-schema#range",
    "http://www.w3.org/2002/07/owl#equivalentClass",
    "http://www.w3.org/2002/07/owl#equivalentProperty",
    "http://www.w3.org/2002/07/owl#inverseOf",
    "http://www.w3.org/2002/07/owl#SymmetricProperty",
    "http://www.w3.org/2002/07/owl#TransitiveProperty",
];
const TYPE: Id = 0;
const SUBCLASS: Id = 1;
const SUBPROPERTY: Id = 2;
const DOMAIN: Id = 3;
const RANGE: Id = 4;
const EQUIVALENT_CLASS: Id = 5;
const EQUIVALENT_PROPERTY: Id = 6;
const INVERSE: Id = 7;
const SYMMETRIC: Id = 8;
const TRANSITIVE: Id = 9;

/// A graph that is closed under the rules. Its order depends only on that of the stated triples.
pub(super) struct Closure {
    terms: Vec<Value>,
    /// Each triple as subject, predicate and object.
    by_subject: BTreeSet<[Id; 3]>,
    /// Each triple as predicate, object and subject.
    by_predicate: BTreeSet<[Id; 3]>,
}

impl Closure {
    /// An error has the form `cause; advice`.
    pub fn of<'a>(
        stated: impl Iterator<Item = &'a Triple>,
        entailment: Entailment,
    ) -> Result<Self, String> {
        let mut terms = Vec::from(VOCABULARY.map(Value::iri));
        let mut ids: HashMap<Value, Id> = terms.iter().cloned().zip(0..).collect();
        let mut id_of = |term: &Value| {
            *ids.entry(term.clone()).or_insert_with(|| {
                terms.push(term.clone());
                terms.len() as Id - 1
            })
        };
        let mut found = Vec::from_iter(stated.map(|triple| triple.each_ref().map(&mut id_of)));
        drop(ids);
        let mut closure = Closure {
            terms,
            by_subject: BTreeSet::new(),
            by_predicate: BTreeSet::new(),
        };
        let (mut pending, mut derivation_count) = (Vec::new(), 0);
        loop {
            pending.extend(found.drain(..).filter(|triple| closure.insert(*triple)));
            let excess = if closure.by_subject.len() > TRIPLES_MAX {
                format!("the context entails more than {TRIPLES_MAX} triples")
            } else if derivation_count > DERIVATIONS_MAX {
                format!("the entailment takes more than {DERIVATIONS_MAX} steps")
            } else if let Some(triple) = pending.pop() {
                closure.apply_rdfs(triple, &mut found);
                if entailment == Entailment::OwlRl {
                    closure.apply_owl(triple, &mut found);
                }
                derivation_count += found.len();
                continue;
            } else {
                return Ok(closure);
            };
            return Err(format!(
                "{excess}; look for a long chain of subclasses, or of a transitive property"
            ));
        }
    }

    /// Returns the triples, with those of one subject together.
    pub fn triples(&self) -> impl Iterator<Item = [&Value; 3]> {
        let triples = self.by_subject.iter();
        triples.map(|triple| triple.map(|id| &self.terms[id as usize]))
    }

    /// Adds the triple if it is valid RDF, and returns whether it is new.
    fn insert(&mut self, [s, p, o]: [Id; 3]) -> bool {
        let term = |id: Id| self.terms[id as usize].as_term();
        let is_rdf = term(s).is_some_and(|subject| !subject.is_literal())
            && term(p).is_some_and(Term::is_named_node);
        is_rdf && self.by_subject.insert([s, p, o]) && self.by_predicate.insert([p, o, s])
    }

    fn objects(&self, s: Id, p: Id) -> impl Iterator<Item = Id> {
        let triples = self.by_subject.range([s, p, 0]..=[s, p, Id::MAX]);
        triples.map(|[_, _, o]| *o)
    }

    fn subjects(&self, p: Id, o: Id) -> impl Iterator<Item = Id> {
        let triples = self.by_predicate.range([p, o, 0]..=[p, o, Id::MAX]);
        triples.map(|[_, _, s]| *s)
    }

    /// Returns the subject and the object of each triple with this predicate.
    fn pairs(&self, p: Id) -> impl Iterator<Item = (Id, Id)> {
        let triples = self.by_predicate.range([p, 0, 0]..[p + 1, 0, 0]);
        triples.map(|[_, o, s]| (*s, *o))
    }

    /// Extends a triple of a transitive property by one step at either end.
    fn chain(&self, [s, p, o]: [Id; 3], found: &mut Vec<[Id; 3]>) {
        found.extend(self.objects(o, p).map(|end| [s, p, end]));
        found.extend(self.subjects(p, s).map(|start| [start, p, o]));
    }

    /// Finds what follows from one triple and the others. The triple is tried as each premise of
    /// each rule, so the order in which triples arrive does not matter.
    fn apply_rdfs(&self, [s, p, o]: [Id; 3], found: &mut Vec<[Id; 3]>) {
        // prp-spo1, prp-dom and prp-rng
        found.extend(self.objects(p, SUBPROPERTY).map(|above| [s, above, o]));
        found.extend(self.objects(p, DOMAIN).map(|class| [s, TYPE, class]));
        found.extend(self.objects(p, RANGE).map(|class| [o, TYPE, class]));
        match p {
            SUBPROPERTY => found.extend(self.pairs(s).map(|(x, y)| [x, o, y])),
            DOMAIN => found.extend(self.pairs(s).map(|(x, _)| [x, TYPE, o])),
            RANGE => found.extend(self.pairs(s).map(|(_, y)| [y, TYPE, o])),
            // cax-sco
            TYPE => found.extend(self.objects(o, SUBCLASS).map(|above| [s, TYPE, above])),
            SUBCLASS => found.extend(self.subjects(TYPE, s).map(|x| [x, TYPE, o])),
            _ => {}
        }
        // scm-sco and scm-spo
        if p == SUBCLASS || p == SUBPROPERTY {
            self.chain([s, p, o], found);
        }
    }

    /// Like `apply_rdfs`, for the rules that `owl-rl` adds.
    fn apply_owl(&self, [s, p, o]: [Id; 3], found: &mut Vec<[Id; 3]>) {
        // prp-inv1, prp-inv2, prp-symp and prp-trp
        let inverses = self.objects(p, INVERSE).chain(self.subjects(INVERSE, p));
        found.extend(inverses.map(|inverse| [o, inverse, s]));
        if self.by_subject.contains(&[p, TYPE, SYMMETRIC]) {
            found.push([o, p, s]);
        }
        if self.by_subject.contains(&[p, TYPE, TRANSITIVE]) {
            self.chain([s, p, o], found);
        }
        match (p, o) {
            (INVERSE, _) => {
                found.extend(self.pairs(s).map(|(x, y)| [y, o, x]));
                found.extend(self.pairs(o).map(|(x, y)| [y, s, x]));
            }
            (TYPE, SYMMETRIC) => found.extend(self.pairs(s).map(|(x, y)| [y, s, x])),
            (TYPE, TRANSITIVE) => {
                let longer = self
                    .pairs(s)
                    .flat_map(|(x, y)| self.objects(y, s).map(move |z| [x, s, z]));
                // Whatever is cut off here is beyond the limit on steps, which then ends the work.
                found.extend(longer.take(DERIVATIONS_MAX + 1));
            }
            // scm-eqc1 and scm-eqp1, from which cax-eqc and prp-eqp follow
            (EQUIVALENT_CLASS, _) => found.extend([[s, SUBCLASS, o], [o, SUBCLASS, s]]),
            (EQUIVALENT_PROPERTY, _) => found.extend([[s, SUBPROPERTY, o], [o, SUBPROPERTY, s]]),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const TERM_COUNT: Id = 14;

    /// Tries every rule on every pair of triples, until nothing new follows.
    fn plain_closure(mut all: BTreeSet<[Id; 3]>, has_owl: bool) -> BTreeSet<[Id; 3]> {
        loop {
            let mut next = all.clone();
            for (&[a, kind, b], &[s, p, o]) in
                all.iter().flat_map(|x| all.iter().map(move |y| (x, y)))
            {
                let is_transitive = [SUBCLASS, SUBPROPERTY].contains(&p)
                    || (has_owl && all.contains(&[p, TYPE, TRANSITIVE]));
                let rules = [
                    (kind == SUBCLASS && p == TYPE && o == a, [s, TYPE, b]),
                    (kind == SUBPROPERTY && p == a, [s, b, o]),
                    (kind == DOMAIN && p == a, [s, TYPE, b]),
                    (kind == RANGE && p == a, [o, TYPE, b]),
                    (is_transitive && kind == p && b == s, [a, p, o]),
                    (has_owl && kind == INVERSE && p == a, [o, b, s]),
                    (has_owl && kind == INVERSE && p == b, [o, a, s]),
                    (has_owl && [a, kind, b] == [p, TYPE, SYMMETRIC], [o, p, s]),
                    (has_owl && kind == EQUIVALENT_CLASS, [a, SUBCLASS, b]),
                    (has_owl && kind == EQUIVALENT_CLASS, [b, SUBCLASS, a]),
                    (has_owl && kind == EQUIVALENT_PROPERTY, [a, SUBPROPERTY, b]),
                    (has_owl && kind == EQUIVALENT_PROPERTY, [b, SUBPROPERTY, a]),
                ];
                next.extend(rules.iter().filter(|rule| rule.0).map(|rule| rule.1));
            }
            if next == all {
                return all;
            }
            all = next;
        }
    }

    fn term(id: Id) -> Value {
        let known = VOCABULARY.get(id as usize);
        known.map_or_else(|| Value::iri(format!("urn:{id}")), |iri| Value::iri(*iri))
    }

    fn triple() -> impl Strategy<Value = [Id; 3]> {
        let own = || VOCABULARY.len() as Id..TERM_COUNT;
        prop_oneof![
            [own(), own(), own()],
            [own(), TYPE..SYMMETRIC, own()],
            [own(), TYPE..SUBCLASS, SYMMETRIC..TRANSITIVE + 1],
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]
        #[test]
        fn the_closure_is_that_of_the_plain_rules(stated in prop::collection::vec(triple(), 0..10), has_owl: bool) {
            let entailment = if has_owl { Entailment::OwlRl } else { Entailment::Rdfs };
            let triples = Vec::from_iter(stated.iter().map(|triple| triple.map(term)));
            let closure = Closure::of(triples.iter(), entailment).unwrap();
            let ours = BTreeSet::from_iter(closure.triples().map(|triple| triple.map(Value::clone)));
            let plain = plain_closure(stated.into_iter().collect(), has_owl);
            prop_assert_eq!(ours, BTreeSet::from_iter(plain.iter().map(|triple| triple.map(term))));
        }
    }
}
