//! The `leafward` binary: command line, agent and operator in one.

mod cluster;
mod live;
mod manifests;
mod offline;
mod output;
mod recordings;

use std::process::ExitCode;

use clap::Parser;

/// Rules about your sensors, run on the lowest gateway that sees their inputs.
#[derive(Parser)]
#[command(name = "leafward", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Live(live::Command),
    #[command(flatten)]
    Offline(offline::Command),
    #[command(flatten)]
    Cluster(cluster::Command),
}

/// Bad input, or a fault.
const EXIT_FAULT: u8 = 2;

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Live(command) => command.run(),
        Command::Offline(command) => command.run(),
        Command::Cluster(command) => command.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("error: {error:#}"));
            ExitCode::from(EXIT_FAULT)
        }
    }
}
