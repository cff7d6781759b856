//! The commands that query traces and RDF, and the parts of them that a cluster's Job runs.

mod analyze;
mod export;
mod formula;
mod inputs;
mod page;
mod printer;
mod query;
mod results;
mod search;
mod session;
mod shards;

pub use search::Shard;
pub use shards::{merge_shards, print_results, run_shard};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run the manifests' Analyses on traces or RDF files
    Analyze(analyze::Args),
    /// Run one temporal-logic or SPARQL query on traces or RDF files
    Query(query::Args),
    /// Write the Kripke model of traces or RDF files for SPIN, NuSMV or Graphviz
    Export(export::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Analyze(args) => analyze::run(args),
            Command::Query(args) => query::run(args),
            Command::Export(args) => export::run(args),
        }
    }
}
