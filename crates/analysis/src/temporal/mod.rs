//! Temporal logic over RDF graphs and traces, after the ScaleSem paper, and SPARQL beside it.
//!
//! A [`Graph`] is read once. Each [`Spec`] makes a Kripke model of it and asks about its root.

mod adjacency;
mod budget;
mod ctl;
mod export;
mod graph;
mod logic;
mod ltl;
mod model;
mod names;
mod picture;
mod query;
mod question;
mod run;
mod sparql;
mod spec;
mod syntax;
mod verdict;

pub use export::{ExportError, Target, export};
pub use graph::{Graph, GraphBuilder, ReadError};
pub use run::{run, validate};
pub use spec::{Answer, Field, Language, Outcome, STEPS_MAX_DEFAULT, Spec, SpecError, Values};

#[cfg(test)]
mod tests;
