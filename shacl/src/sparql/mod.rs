//! Reading and rewriting SPARQL, for the queries in shapes and for the engine's rules alike.

pub(crate) mod bind;
pub mod effort;
pub mod rewrite;
pub mod syntax;
pub(crate) mod tokens;
pub mod walk;
