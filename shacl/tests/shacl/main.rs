//! Shapes, through the crate's public interface.

mod conformance;
mod errors;
mod expansion;
mod rules;
