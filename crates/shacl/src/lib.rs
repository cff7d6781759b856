//! SHACL Advanced Features: rules, and the validation that their conditions need.
//!
//! Nothing here does I/O or reads a clock: the same calls give the same triples.

mod bind;
mod core;
mod error;
mod model;
mod read;
mod run;
mod term;
mod turtle;

use leafward_sparql::{Prefixes, TextError};
use oxrdf::{Graph, NamedOrBlankNode, Term, Triple};

pub use crate::core::{CLASS_VARIABLE_START, Construct, Core, Footprint, Inexpressible, Mask};
pub use error::InferError;
pub use run::Violation;
pub use turtle::parse_data;

use model::{Model, Selected};
use run::Run;
use turtle::Document;

pub const SHAPES_MAX_BYTES: usize = 4 * 1024 * 1024;

/// The SPARQL rules of a shape with this `sh:targetNode` take `?this` as an ordinary variable.
pub const ONCE: &str = "urn:leafward:once";

/// A shapes graph, checked, with its queries parsed.
#[derive(Debug)]
pub struct Shapes {
    graph: Graph,
    model: Model,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// What `NOW()` gives, since 1970.
    pub now_micros: i64,
    /// Runs just these shapes' rules, deactivated or not, on the focus nodes that conform to the
    /// shape: this is how an envelope's modules run.
    pub only: Option<Vec<NamedOrBlankNode>>,
    /// New blank nodes, `UUID()` and `RAND()` follow from this, the query and the focus node.
    pub seed: u64,
    /// The IRIs of the properties on which a constant number matches by value.
    pub measured: Vec<String>,
    /// A step is about one term read or copied.
    pub steps_max: u64,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            now_micros: 0,
            only: None,
            seed: 0,
            measured: Vec::new(),
            steps_max: 20_000_000,
        }
    }
}

impl Shapes {
    /// The text and its queries may use `prefixes` without declaring them.
    pub fn parse(turtle: &str, prefixes: &Prefixes) -> Result<Shapes, TextError> {
        Self::parse_at(turtle, prefixes, None)
    }

    /// Relative IRIs in the text are resolved against `base_iri`.
    pub fn parse_at(
        turtle: &str,
        prefixes: &Prefixes,
        base_iri: Option<&str>,
    ) -> Result<Shapes, TextError> {
        Self::read(&Document::parse(turtle, prefixes, base_iri)?)
    }

    fn read(document: &Document<'_>) -> Result<Shapes, TextError> {
        Ok(Shapes {
            model: read::read(document)?,
            graph: document.triples().collect(),
        })
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Whether any rule is not deactivated.
    pub fn has_rules(&self) -> bool {
        !self.model.active_rules().is_empty()
    }

    /// One pass over the rules by `sh:order`. Gives the triples that `data` lacks, sorted.
    pub fn infer(&self, data: &Graph, options: &Options) -> Result<Vec<Triple>, InferError> {
        let selected: Vec<Selected> = match &options.only {
            None => self.model.active_rules(),
            Some(nodes) => {
                let is_named =
                    |node: &Term| nodes.iter().any(|n| node.as_ref() == n.as_ref().into());
                let rules = self.model.select(|shape, _| is_named(&shape.node));
                let as_module = |rule| Selected {
                    must_conform: true,
                    ..rule
                };
                rules.into_iter().map(as_module).collect()
            }
        };
        let mut triples = Run::new(self, data, options).infer(&selected)?;
        triples.retain(|triple| !data.contains(triple));
        Ok(triples)
    }

    /// The results of validating `data` against every shape that has a target.
    pub fn validate(&self, data: &Graph, options: &Options) -> Result<Vec<Violation>, InferError> {
        Run::new(self, data, options).validate()
    }
}
