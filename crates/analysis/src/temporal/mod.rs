//! Model checking of RDF graphs and traces, following the ScaleSem paper, and SPARQL on the same
//! data.
//!
//! A [`Graph`] is read once. For each [`Spec`], `model` turns the graph into a Kripke structure,
//! `syntax` parses the formula and `logic` normalizes it. A formula without placeholders is checked
//! at the root by `ctl` or `ltl`, and `verdict` adds a witness or a counterexample. For a formula
//! with placeholders, `query` finds the states that make it true. `export` writes the model for
//! other tools.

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
