//! A rule's text, and what is read from it.

use std::sync::Arc;
use std::time::Duration;

use crate::Prefixes;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleSource {
    pub name: Arc<str>,
    pub version: u64,
    /// A SPARQL 1.1 CONSTRUCT query.
    pub construct: String,
    /// The topology's, without the built-in ones.
    pub prefixes: Arc<Prefixes>,
    /// How long a conclusion must hold before it is raised.
    pub hold_for: Duration,
    pub window: Option<Duration>,
}
