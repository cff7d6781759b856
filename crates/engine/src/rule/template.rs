//! Represents a rule's CONSTRUCT template, and derives the keys and triples of its conclusions.

use std::sync::Arc;

use oxrdf::Term;
use spargebra::term::{TermPattern, Variable};
use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use super::walk::{Variables, terms};
use crate::{ConclusionKey, Time, Triple, TriplePattern, Value};

/// The variables of a conclusion that consists of one inferred triple.
pub(super) const TRIPLE_VARIABLES: [&str; 3] = ["subject", "predicate", "object"];

#[derive(Clone, Debug)]
pub(crate) enum TemplateTerm {
    Constant(Value),
    /// An index into `Template::variables`.
    Variable(usize),
    Blank(usize),
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    /// The variables that identify a conclusion, followed by the volatile ones, which get their
    /// values when the conclusion is raised. The details of the rule's message come last.
    pub variables: Vec<Variable>,
    /// The names of the variables, without the details.
    pub names: Vec<Arc<str>>,
    /// How many of the variables identify a conclusion.
    pub identity_count: usize,
    pub triples: Vec<[TemplateTerm; 3]>,
    /// A digest of the rule's name and of the triples, which does not depend on their order.
    digest: u128,
    /// Whether each conclusion is one inferred triple, whose three terms are its values. `triples`
    /// then only describes which triples are possible.
    is_one_triple: bool,
}

impl Template {
    pub fn new(
        rule: &str,
        triples: &[spargebra::term::TriplePattern],
        volatile: &Variables,
    ) -> Self {
        let triples: Vec<[TermPattern; 3]> = triples.iter().map(terms).collect();
        let mut variables: Vec<Variable> = Vec::new();
        let mut blanks = Vec::new();
        for term in triples.iter().flatten() {
            match term {
                TermPattern::Variable(variable) if !variables.contains(variable) => {
                    variables.push(variable.clone())
                }
                TermPattern::BlankNode(node) if !blanks.contains(&node) => blanks.push(node),
                _ => {}
            }
        }
        variables.sort_by_key(|variable| volatile.contains(variable));
        let convert = |term: &TermPattern| match term {
            TermPattern::NamedNode(iri) => TemplateTerm::Constant(Term::from(iri.clone()).into()),
            TermPattern::Literal(literal) => {
                TemplateTerm::Constant(Term::from(literal.clone()).into())
            }
            TermPattern::Variable(name) => {
                TemplateTerm::Variable(variables.iter().take_while(|v| *v != name).count())
            }
            TermPattern::BlankNode(node) => {
                TemplateTerm::Blank(blanks.iter().take_while(|b| **b != node).count())
            }
        };
        let triples: Vec<_> = triples
            .iter()
            .map(|triple| triple.each_ref().map(convert))
            .collect();
        let spell = |term: &TemplateTerm| match term {
            TemplateTerm::Constant(value) => value.to_string(),
            TemplateTerm::Variable(index) => variables[*index].to_string(),
            TemplateTerm::Blank(index) => format!("_:{index}"),
        };
        let mut lines: Vec<String> = triples
            .iter()
            .map(|triple| triple.each_ref().map(spell).join(" "))
            .collect();
        lines.sort();
        Template {
            digest: xxh3_128(format!("{rule}\n{}", lines.join("\n")).as_bytes()),
            names: variables
                .iter()
                .map(|variable| variable.as_str().into())
                .collect(),
            identity_count: variables
                .iter()
                .filter(|variable| !volatile.contains(variable))
                .count(),
            is_one_triple: false,
            variables,
            triples,
        }
    }

    /// Makes the template for SHACL rules that have no template in common. The digest leaves out
    /// `triple_patterns`, so that editing one of the rules keeps the conclusions of the others.
    pub fn of_one_triple(rule: &str, triple_patterns: &[TriplePattern]) -> Self {
        let [subject, predicate, object] = TRIPLE_VARIABLES.map(Variable::new_unchecked);
        let any = spargebra::term::TriplePattern {
            subject: subject.into(),
            predicate: predicate.into(),
            object: object.into(),
        };
        let convert = |pattern: &TriplePattern| {
            [0, 1, 2].map(|index| {
                pattern[index]
                    .clone()
                    .map_or(TemplateTerm::Variable(index), TemplateTerm::Constant)
            })
        };
        Template {
            triples: triple_patterns.iter().map(convert).collect(),
            is_one_triple: true,
            ..Template::new(rule, &[any], &Variables::new())
        }
    }

    /// Returns the variables that the rule's message uses beyond the template's.
    pub fn details(&self) -> &[Variable] {
        &self.variables[self.names.len()..]
    }

    /// Returns the slot of the variable with this name.
    pub fn slot_of(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|other| &**other == name)
    }

    /// Returns the key of the conclusion with this identity.
    pub fn key(&self, identity: &[Value]) -> ConclusionKey {
        key_from(self.digest, &self.names, identity)
    }

    /// Returns a conclusion's triples. Like CONSTRUCT, it leaves out a triple that is not valid
    /// RDF.
    pub fn instantiate(
        &self,
        values: &[Value],
        key: ConclusionKey,
        raised_at: Time,
    ) -> Vec<Triple> {
        if self.is_one_triple {
            return vec![[0, 1, 2].map(|index| values[index].clone())];
        }
        let fill = |term: &TemplateTerm| match term {
            TemplateTerm::Constant(value) => value.clone(),
            TemplateTerm::Variable(index) => values[*index].clone(),
            TemplateTerm::Blank(index) => {
                let raise =
                    xxh3_128_with_seed(&key.0.to_le_bytes(), raised_at.as_micros().cast_unsigned());
                Value::blank(format!("b{index}x{raise:032x}"))
            }
        };
        let mut triples: Vec<Triple> = Vec::with_capacity(self.triples.len());
        for terms in &self.triples {
            let triple = terms.each_ref().map(fill);
            let is_rdf = !triple[0].is_literal() && triple[1].as_iri().is_some();
            if is_rdf && !triples.contains(&triple) {
                triples.push(triple);
            }
        }
        triples
    }

    pub fn triple_patterns(&self) -> Vec<TriplePattern> {
        let constant = |term: &TemplateTerm| match term {
            TemplateTerm::Constant(value) => Some(value.clone()),
            _ => None,
        };
        self.triples
            .iter()
            .map(|triple| triple.each_ref().map(constant))
            .collect()
    }
}

/// The key is a sum over the variables, so that an edit that only reorders the template keeps its
/// conclusions.
pub(crate) fn key_from(digest: u128, names: &[Arc<str>], values: &[Value]) -> ConclusionKey {
    let parts = names.iter().zip(values).map(|(name, value)| {
        let kind = match value {
            Value::Boolean(_) => 0,
            Value::Integer(_) => 1,
            Value::Double(_) => 2,
            Value::Shared(_) => 3,
        };
        let mut bytes = [kind; 9];
        bytes[1..].copy_from_slice(&value.digest().to_le_bytes());
        xxh3_128_with_seed(&bytes, xxh3_128(name.as_bytes()) as u64)
    });
    ConclusionKey(parts.fold(digest, u128::wrapping_add))
}
