//! Tests of shapes, through the crate's public interface.

mod conformance;
mod errors;
mod expansion;
mod limits;
mod mutations;
mod rules;
