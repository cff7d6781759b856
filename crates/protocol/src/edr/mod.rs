//! The EDR paper's generic node: strategies that travel inside rules, as SHACL modules.
//!
//! No strategy is built in here. The node describes itself and its neighbours in triples, runs a
//! rule's modules on them, and does what the inferred triples say.

mod envelope;
mod knowledge;
mod lowest;
mod strategy;
mod vocabulary;

pub(crate) use envelope::Envelope;
pub(crate) use knowledge::{Inferred, Neighbourhood, Statements, is_known_to};
pub(crate) use lowest::{envelope_for_lowest, standalone_envelope};
pub(crate) use strategy::{Decision, StrategyRunner, StrategyStates};
pub use vocabulary::TURTLE_PREFIXES;
pub(crate) use vocabulary::{EDR, may_need_respelling, node_iri, respelt_value, rule_iri};
