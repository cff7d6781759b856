//! GraphSeq: every place where a sequence of patterns occurs in a sequence of configurations.
//!
//! `plan` turns the patterns into conditions. From each change, `matcher` finds the valuations of
//! the first two patterns, `windows` follows them through the rest, and `events` gives the verdict.

mod anchor;
mod events;
mod faults;
mod found;
mod graph;
mod matcher;
mod picture;
mod plan;
mod search;
mod spec;
mod symmetry;
#[cfg(test)]
mod tests;
mod warnings;
mod windows;
mod workers;

pub use faults::{MESSAGES_MAX, NODES_MAX, PATTERNS_MAX, PathStep, SpecFault, VARIABLES_MAX};
pub use found::{Match, SeenMessage, Verdict};
pub use picture::Gallery;
pub use search::{MATCHES_MAX, Options, STEPS_MAX, Search, Summary};
pub use spec::{MessagePattern, Pattern, Spec};
