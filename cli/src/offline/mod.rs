//! The commands that need neither a cluster nor a network.

mod bundle;
mod check;
mod compare;
mod completions;
mod explain;
mod generate;
mod infer;
mod playback;
mod replay;
mod test;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run recordings through the tree in virtual time, and print the events
    Replay(replay::Args),
    /// Report every error in the manifests
    Check(check::Args),
    /// Run tests of rules in virtual time, and compare their events with the expected ones
    Test(test::Args),
    /// Show where each rule runs, and why it cannot run lower in the tree
    Explain(explain::Args),
    /// Print the manifests for a cluster, with the files that they name as ConfigMaps
    Bundle(bundle::Args),
    /// Print a manifest that is too long to write by hand
    #[command(subcommand)]
    Generate(generate::Command),
    /// Set the results of two Scenarios side by side
    Compare(compare::Args),
    /// Run SHACL rules over RDF files, and print the inferred triples
    Infer(infer::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Command::Replay(args) => replay::run(args),
            Command::Check(args) => check::run(args),
            Command::Test(args) => test::run(args),
            Command::Explain(args) => explain::run(args),
            Command::Bundle(args) => bundle::run(args),
            Command::Generate(command) => generate::run(command),
            Command::Compare(args) => compare::run(args),
            Command::Infer(args) => infer::run(args),
            Command::Completions(args) => completions::run(args),
        }
    }
}
