//! Scenarios and Analyses after validation, as their runners take them.

pub mod analysis;
pub mod rule_test;
pub mod scenario;
