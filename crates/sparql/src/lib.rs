//! Parsing, rewriting and running SPARQL, for rules, SHACL shapes, analyses and the agent's endpoint.
//!
//! Nothing here does I/O or reads a clock, and the work that a text can cause is bounded.

pub mod effort;
mod error;
mod execute;
pub mod functions;
mod metering;
pub mod rewrite;
pub mod syntax;
pub mod tokens;
mod turtle;
pub mod walk;

pub use error::{TextError, printable};
pub use execute::{execute, select};
pub use metering::{MeteredGraph, Origin, Quad, or_stop};
pub use turtle::{Expansion, check_turtle_nesting};

/// Maps a prefix, without its colon, to its IRI.
pub type Prefixes = std::collections::BTreeMap<String, String>;
