//! Parses, rewrites and runs SPARQL, for rules, SHACL shapes, analyses and the agent's endpoint.
//!
//! A caller parses a query with [`syntax::parse_query`], bounds its size with
//! [`syntax::check_depth`], inspects or changes it with [`walk`] and [`rewrite`], and runs it with
//! [`execute()`] on its own [`MeteredGraph`]. [`values`] defines what its expressions compute.
//!
//! The crate does no I/O and reads no clock, and the work that a text can cause is bounded.

mod calls;
mod contain;
mod corrections;
mod error;
mod execute;
pub mod functions;
mod lints;
mod metering;
mod observations;
pub mod parse_cost;
mod printable;
pub mod rewrite;
pub mod spelling;
pub mod syntax;
pub mod tokens;
mod turtle;
pub mod values;
pub mod walk;

pub use calls::{check_calls, is_built_in};
pub use contain::{Panic, contain, is_contained};
pub use corrections::pass_errors;
pub use error::TextError;
pub use execute::{Interruption, execute, holds, select};
pub use lints::invalid_constants;
pub use metering::{MeteredGraph, Origin, Quad, or_stop};
pub use observations::time_and_value;
pub use printable::{is_unprintable, printable};
pub use turtle::{ExpansionLimit, check_turtle_nesting};

/// Maps a prefix, without its colon, to its IRI.
pub type Prefixes = std::collections::BTreeMap<String, String>;
