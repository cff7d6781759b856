//! Reading, rewriting and running SPARQL, for the queries in shapes and for the engine's rules alike.

pub(crate) mod bind;
pub mod effort;
mod execute;
pub mod rewrite;
pub mod syntax;
pub(crate) mod tokens;
pub mod walk;

pub use execute::execute;
