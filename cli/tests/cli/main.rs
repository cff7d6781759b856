//! Tests the `leafward` binary by running it as users do.

mod analysis;
mod analysis_examples;
mod broker;
mod chain;
mod code_map;
mod confinement;
mod cookbook;
mod edits;
mod examples;
mod frozen;
mod help;
mod incremental;
mod infer;
mod kills;
mod kubeconfig;
mod mosquitto;
mod paper;
mod plugin;
mod process;
mod routes;
mod rule_tests;
mod run;
mod scenario;
mod sinks;
mod terminal;
mod upgrade;
