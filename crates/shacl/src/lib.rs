//! Implements SHACL Advanced Features (SHACL-AF): rules, and the validation that their conditions
//! need.
//!
//! [`Shapes`] parses a shapes graph, and runs its rules or validates data. [`DeductionRules`]
//! selects the rules that make a Leafward rule's conclusions, and can translate them to SPARQL.
//! Inside, `turtle` parses the text, `read` checks it and builds the `model`, and `run` interprets
//! the model.
//!
//! The crate does no I/O and reads no clock, so the same calls give the same triples.

mod algebra;
mod bind;
mod deduction;
mod error;
mod model;
mod read;
mod run;
mod term;
mod turtle;

use leafward_sparql::{Prefixes, TextError};
use oxrdf::{Graph, NamedOrBlankNode, Term, Triple};

pub use deduction::{
    CLASS_VARIABLE_START, Construct, DeductionRules, Footprint, Inexpressible, Mask,
};
pub use error::InferError;
pub use run::Violation;
pub use turtle::parse_data;

use model::{Model, SelectedRule};
use turtle::Document;

const SHAPES_MAX_BYTES: usize = 4 * 1024 * 1024;

/// A special `sh:targetNode`. The SPARQL rules of a shape with only this target run once, and
/// `?this` is an ordinary variable in them.
pub const ONCE: &str = "urn:leafward:once";

/// A shapes graph that has been checked, and whose queries have been parsed.
///
/// Parse it once, and then call [`infer`](Self::infer) or [`validate`](Self::validate) on any
/// number of data graphs. Neither call changes the shapes or the data.
#[derive(Debug)]
pub struct Shapes {
    graph: Graph,
    model: Model,
}

/// The settings of one run of inference or validation.
#[derive(Clone, Debug)]
pub struct Options {
    /// The value of `NOW()`, in microseconds since 1970.
    pub now_micros: i64,
    /// If set, only these shapes' rules run, even if deactivated, and only on the focus nodes that
    /// conform to the shape. This is how the modules of an EDR envelope run.
    pub only: Option<Vec<NamedOrBlankNode>>,
    /// Determines new blank nodes, `UUID()` and `RAND()`, together with the query and the focus
    /// node.
    pub seed: u64,
    /// The IRIs of the properties on which a numeric constant matches by value, so that 0 matches
    /// 0.0.
    pub measured: Vec<String>,
    /// The limit on a run's work. A step is roughly one term read or copied.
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
    /// Parses Turtle. The text and its queries may use `prefixes` without declaring them.
    pub fn parse(turtle: &str, prefixes: &Prefixes) -> Result<Shapes, TextError> {
        Self::parse_at(turtle, prefixes, None)
    }

    /// Works like `parse`, and resolves relative IRIs against `base_iri`.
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

    /// Runs each rule once, by `sh:order`. Returns the inferred triples that `data` lacks, sorted.
    pub fn infer(&self, data: &Graph, options: &Options) -> Result<Vec<Triple>, InferError> {
        let selected: Vec<SelectedRule> = match &options.only {
            None => self.model.active_rules(),
            Some(nodes) => {
                let is_named =
                    |node: &Term| nodes.iter().any(|n| node.as_ref() == n.as_ref().into());
                let rules = self.model.select(|shape, _| is_named(&shape.node));
                let as_module = |rule| SelectedRule {
                    must_conform: true,
                    ..rule
                };
                rules.into_iter().map(as_module).collect()
            }
        };
        let (mut triples, _) = run::infer(self, data, options, &selected)?;
        triples.retain(|triple| !data.contains(triple));
        Ok(triples)
    }

    /// Validates `data` against every active shape that has a target.
    pub fn validate(&self, data: &Graph, options: &Options) -> Result<Vec<Violation>, InferError> {
        run::validate(self, data, options)
    }
}
