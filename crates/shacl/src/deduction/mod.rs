//! The rules of a text that make its conclusions: what they read and write, and the same as SPARQL.

mod condition;
mod construct;
mod footprint;
mod inline;
mod triple_rule;

use leafward_sparql::{Prefixes, TextError};
use oxrdf::{Graph, Term, Triple};

use crate::model::{Selected, Shape};
use crate::run::Run;
use crate::term::sh;
use crate::turtle::{Document, Statement};
use crate::{InferError, Options, Shapes};

pub use construct::{CLASS_VARIABLE_START, Construct, Inexpressible};
pub use footprint::{Footprint, Mask};

/// Followed by a number, it names a shape with rules that is a blank node.
const UNNAMED_IRI_START: &str = "urn:leafward:unnamed-shape:";

/// The rules of an EDR envelope's deduction shapes, or else all that are not deactivated.
#[derive(Debug)]
pub struct Core {
    shapes: Shapes,
    selected: Vec<Selected>,
}

fn is_deduction(statement: &&Statement) -> bool {
    matches!(
        statement.triple.predicate.as_str(),
        "http://w3id.org/laas-iot/edr#hasDeductionShape"
            | "https://w3id.org/laas-iot/edr#hasDeductionShape"
    )
}

impl Core {
    pub fn parse(turtle: &str, prefixes: &Prefixes) -> Result<Core, TextError> {
        let document = Document::parse(turtle, prefixes, None)?;
        let mut core = Core {
            shapes: Shapes::read(&document)?,
            selected: Vec::new(),
        };
        let model = &core.shapes.model;
        let mut deductions: Vec<&Term> = Vec::new();
        for at in document.statements.iter().filter(is_deduction) {
            let named = &at.triple.object;
            let is_named = |shape: &&Shape| {
                !shape.rules.is_empty()
                    && (shape.node == *named
                        || matches!(named, Term::NamedNode(iri) if iri.as_str() == core.iri(shape)))
            };
            match model.shapes.iter().find(is_named) {
                Some(shape) => deductions.push(&shape.node),
                None => {
                    return Err(
                        document.error(at, format!("the deduction shape {named} has no sh:rule"))
                    );
                }
            }
        }
        // An envelope's core comes switched off, on the shape or on all of its rules.
        let selected = if deductions.is_empty() {
            model.active_rules()
        } else {
            model.select(|shape, rule| {
                deductions.contains(&&shape.node)
                    && (!rule.is_deactivated || shape.rules.iter().all(|rule| rule.is_deactivated))
            })
        };
        if !deductions.is_empty() {
            // A rule may have its own shape as a condition, which would otherwise always hold.
            for rule in &selected {
                core.shapes.model.shapes[rule.shape].is_deactivated = false;
            }
        }
        core.selected = selected;
        if core.selected.is_empty() {
            let message = "no rule here can run; give a shape a sh:rule that is not deactivated";
            return Err(TextError::at(turtle, 0, message));
        }
        for shape in core
            .rules()
            .map(|(shape, _)| shape)
            .filter(|shape| shape.targets.is_empty())
        {
            if let Some(at) = document
                .about(&shape.node)
                .find(|at| at.triple.predicate == sh("rule"))
            {
                return Err(document.error(at, "this rule never runs, as its shape has no target; add sh:targetClass or sh:targetSubjectsOf"));
            }
        }
        Ok(core)
    }

    /// As `edr:hasDeductionShape` may name them.
    pub fn shape_iris(&self) -> Vec<String> {
        let mut iris: Vec<String> = self.rules().map(|(shape, _)| self.iri(shape)).collect();
        iris.sort();
        iris.dedup();
        iris
    }

    /// All that the rules conclude, sorted, whether or not `data` has it. `options.only` is not read.
    pub fn infer(&self, data: &Graph, options: &Options) -> Result<Vec<Triple>, InferError> {
        Run::new(&self.shapes, data, options).infer(&self.selected)
    }

    fn iri(&self, shape: &Shape) -> String {
        if let Term::NamedNode(iri) = &shape.node {
            return iri.as_str().to_owned();
        }
        let earlier = self
            .shapes
            .model
            .shapes
            .iter()
            .take_while(|other| other.node != shape.node);
        let number = earlier
            .filter(|other| other.node.is_blank_node() && !other.rules.is_empty())
            .count();
        format!("{UNNAMED_IRI_START}{number}")
    }

    fn rules(&self) -> impl Iterator<Item = (&Shape, &crate::model::Rule)> {
        self.selected.iter().map(|selected| {
            let shape = &self.shapes.model.shapes[selected.shape];
            (shape, &shape.rules[selected.rule])
        })
    }
}
