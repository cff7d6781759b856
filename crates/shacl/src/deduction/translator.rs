//! Bounds a translation to SPARQL, and makes its variables and its smallest patterns.

use leafward_sparql::rewrite::can_be_empty;
use oxrdf::vocab::{rdf, rdfs};
use oxrdf::{NamedNode, Variable};
use spargebra::algebra::{GraphPattern, PropertyPathExpression as Path};
use spargebra::term::TermPattern;

use super::construct::{Inexpressible, Translated};
use crate::algebra::{join, triple_pattern};
use crate::model::{Model, variable};

/// The prefix of the variables generated for class tests. In `?node a ?class`, such a variable
/// stands only for one of [`Footprint::classes`](crate::Footprint::classes) or a subclass.
pub const CLASS_VARIABLE_START: &str = "class-";
/// Bounds the translation, because each use of a shape is expanded, and shapes may be recursive.
pub const PARTS_MAX: usize = 400;
const DEPTH_MAX: usize = 12;

/// The state of one translation to SPARQL algebra. Every part must be charged for, and every
/// recursion must go through [`Translator::nested`], so that the limits on size and depth hold.
pub struct Translator<'a> {
    pub model: &'a Model,
    part_count: usize,
    depth: usize,
}

impl<'a> Translator<'a> {
    pub fn new(model: &'a Model) -> Self {
        Translator {
            model,
            part_count: 0,
            depth: 0,
        }
    }

    pub fn charge(&mut self, parts: usize) -> Translated<()> {
        self.part_count += parts;
        (self.part_count <= PARTS_MAX)
            .then_some(())
            .ok_or(Inexpressible::Size)
    }

    pub fn nested<T>(&mut self, work: impl FnOnce(&mut Self) -> Translated<T>) -> Translated<T> {
        self.charge(1)?;
        if self.depth == DEPTH_MAX {
            return Err(Inexpressible::Size);
        }
        self.depth += 1;
        let outcome = work(self);
        self.depth -= 1;
        outcome
    }

    /// Returns a new variable. `start` contains `-`, so the name cannot clash with a user's
    /// variable.
    pub fn fresh(&mut self, start: &str) -> Variable {
        self.part_count += 1;
        variable(&format!("{start}{}", self.part_count))
    }

    pub fn instance(&mut self, node: &Variable, class: &NamedNode) -> GraphPattern {
        let own = self.fresh(CLASS_VARIABLE_START);
        let superclasses = GraphPattern::Path {
            subject: own.clone().into(),
            path: Path::ZeroOrMore(Box::new(rdfs::SUB_CLASS_OF.into_owned().into())),
            object: class.clone().into(),
        };
        join(
            triple_pattern(node, rdf::TYPE.into_owned(), own),
            superclasses,
        )
    }

    pub fn path(
        &mut self,
        from: &Variable,
        path: &Path,
        to: impl Into<TermPattern>,
    ) -> Translated<GraphPattern> {
        self.charge(1)?;
        match path {
            _ if can_be_empty(path) => Err(Inexpressible::EmptyPath),
            Path::NamedNode(iri) => Ok(triple_pattern(from, iri.clone(), to)),
            _ => Ok(GraphPattern::Path {
                subject: from.clone().into(),
                path: path.clone(),
                object: to.into(),
            }),
        }
    }
}
