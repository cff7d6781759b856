//! GraphSeq finds every occurrence of a sequence of graph patterns in a sequence of configurations.
//!
//! It follows "GraphSeq: a Graph Matching tool for the extraction of mobility patterns" by Nguyen,
//! Waeselynck and Riviere. A match is a valuation of the patterns' nodes and variables, with a
//! window of consecutive configurations for each pattern. The windows are adjacent, and satisfy the
//! paper's three properties:
//!
//! - Property 1: each pattern holds throughout its window.
//! - Property 2: the nodes that only other patterns have are absent throughout the window.
//! - Property 3: no window could start earlier or end later.
//!
//! `plan` compiles the patterns into conditions. For each change in the trace, `matcher` finds the
//! valuations of the first two patterns, `windows` extends them through the remaining patterns, and
//! `messages` gives the verdict. `workers` spreads the changes over threads.

mod anchor;
mod found;
mod graph;
mod matcher;
mod messages;
mod picture;
mod plan;
mod search;
mod spec;
mod symmetry;
#[cfg(test)]
mod tests;
mod validate;
mod warnings;
mod windows;
mod workers;

pub use found::{Match, SeenMessage, Verdict};
pub use picture::Gallery;
pub use search::{MATCHES_MAX, Options, STEPS_MAX, Search, Summary};
pub use spec::{MessagePattern, Pattern, Spec};
pub use validate::{MESSAGES_MAX, NODES_MAX, PATTERNS_MAX, PathStep, SpecError, VARIABLES_MAX};
