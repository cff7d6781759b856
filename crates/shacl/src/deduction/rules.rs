//! Selects the SHACL rules that make a Leafward rule's conclusions.

use leafward_sparql::{Prefixes, TextError};
use oxrdf::{Graph, Term, Triple};
use spargebra::algebra::GraphPattern;

use super::construct::{Construct, Inexpressible, translate_rule};
use super::footprint::{Footprint, footprint, is_chained};
use super::translator::{PARTS_MAX, Translator};
use crate::model::{Rule, SelectedRule, Shape};
use crate::term::sh;
use crate::turtle::{Document, Statement};
use crate::{InferError, Options, Shapes, run};

/// A shape that has rules but is a blank node gets an IRI made of this prefix and a number.
const UNNAMED_IRI_START: &str = "urn:leafward:unnamed-shape:";

/// The SHACL rules that make a Leafward rule's conclusions, which EDR calls the rule's core. These
/// are the rules of the shapes that `edr:hasDeductionShape` names, or else all active rules.
///
/// [`constructs`](Self::constructs) translates them to SPARQL, which the engine can plan. If that
/// fails, [`infer`](Self::infer) interprets them, and [`footprint`](Self::footprint) tells which
/// triples they depend on.
#[derive(Debug)]
pub struct DeductionRules {
    shapes: Shapes,
    selected: Vec<SelectedRule>,
}

fn is_deduction(statement: &&Statement) -> bool {
    matches!(
        statement.predicate.as_str(),
        "http://w3id.org/laas-iot/edr#hasDeductionShape"
            | "https://w3id.org/laas-iot/edr#hasDeductionShape"
    )
}

impl DeductionRules {
    pub fn parse(turtle: &str, prefixes: &Prefixes) -> Result<DeductionRules, TextError> {
        let document = Document::parse(turtle, prefixes, None)?;
        let mut deduction = DeductionRules {
            shapes: Shapes::read(&document)?,
            selected: Vec::new(),
        };
        let model = &deduction.shapes.model;
        let mut deductions: Vec<&Term> = Vec::new();
        for at in document.statements.iter().filter(is_deduction) {
            let named = &at.object;
            let is_named = |shape: &&Shape| {
                !shape.rules.is_empty()
                    && (shape.node == *named
                        || matches!(named, Term::NamedNode(iri) if iri.as_str() == deduction.iri(shape)))
            };
            let Some(shape) = model.shapes.iter().find(is_named) else {
                let message = format!("the deduction shape {named} has no sh:rule");
                return Err(document.error(at, message));
            };
            deductions.push(&shape.node);
        }
        // An envelope's deduction shape arrives deactivated, either on the shape or on all of its
        // rules. That does not stop the rules here.
        let selected = if deductions.is_empty() {
            model.active_rules()
        } else {
            model.select(|shape, rule| {
                deductions.contains(&&shape.node)
                    && (!rule.is_deactivated || shape.rules.iter().all(|rule| rule.is_deactivated))
            })
        };
        if !deductions.is_empty() {
            // Activate the shapes. A rule may have its own shape as a condition, and every node
            // conforms to a deactivated shape.
            for rule in &selected {
                deduction.shapes.model.shapes[rule.shape].is_deactivated = false;
            }
        }
        deduction.selected = selected;
        if deduction.selected.is_empty() {
            let message = "no rule here can run; give a shape a sh:rule that is not deactivated";
            return Err(TextError::at(turtle, 0, message));
        }
        for (shape, _) in deduction
            .rules()
            .filter(|(shape, _)| shape.targets.is_empty())
        {
            let mut statements = document.about(&shape.node);
            if let Some(at) = statements.find(|at| at.predicate == sh("rule")) {
                let message = "this rule never runs, as its shape has no target; add \
                    sh:targetClass or sh:targetSubjectsOf";
                return Err(document.error(at, message));
            }
        }
        Ok(deduction)
    }

    /// Returns the IRIs by which `edr:hasDeductionShape` can name the rules' shapes.
    pub fn shape_iris(&self) -> Vec<String> {
        let mut iris: Vec<String> = self.rules().map(|(shape, _)| self.iri(shape)).collect();
        iris.sort();
        iris.dedup();
        iris
    }

    /// Returns every triple that the rules conclude, sorted, even those that `data` already has,
    /// and the number of steps that it took. `options.only` is ignored.
    pub fn infer(&self, data: &Graph, options: &Options) -> Result<(Vec<Triple>, u64), InferError> {
        run::infer(&self.shapes, data, options, &self.selected)
    }

    /// Returns one query for each rule. Together the queries infer the same triples as the rules.
    pub fn constructs(&self) -> Result<Vec<Construct>, Inexpressible> {
        let model = &self.shapes.model;
        if self.selected.len() > PARTS_MAX {
            return Err(Inexpressible::Size);
        }
        if is_chained(model, &self.selected) {
            return Err(Inexpressible::Chained);
        }
        let mut translator = Translator::new(model);
        self.rules()
            .map(|(shape, rule)| translate_rule(&mut translator, shape, rule))
            .collect()
    }

    /// Returns the pattern of every query in the text, also of those outside the selected rules.
    pub fn query_patterns(&self) -> impl Iterator<Item = &GraphPattern> {
        self.shapes.model.queries().map(|query| &query.pattern)
    }

    pub fn footprint(&self) -> Footprint {
        footprint(&self.shapes.model, &self.selected)
    }

    fn iri(&self, shape: &Shape) -> String {
        if let Term::NamedNode(iri) = &shape.node {
            return iri.as_str().to_owned();
        }
        let shapes = self.shapes.model.shapes.iter();
        let number = shapes
            .take_while(|other| other.node != shape.node)
            .filter(|other| other.node.is_blank_node() && !other.rules.is_empty())
            .count();
        format!("{UNNAMED_IRI_START}{number}")
    }

    fn rules(&self) -> impl Iterator<Item = (&Shape, &Rule)> {
        self.selected.iter().map(|selected| {
            let shape = &self.shapes.model.shapes[selected.shape];
            (shape, &shape.rules[selected.rule])
        })
    }
}
