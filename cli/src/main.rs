//! The `leafward` binary, which contains the command line, the agent and the operator.

mod analysis;
mod cluster;
mod files;
mod inspect;
mod live;
mod manifests;
mod messages;
mod offline;
mod output;
mod recordings;

use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
use leafward_sparql::is_unprintable;

const FIRST_STEPS: &str = "\
The manual and the examples are in Leafward's repository, not in this binary. In a clone, try:
  leafward run -f examples/factory --feed examples/factory/readings.csv
  leafward explain -f examples/factory

Its README.md lists the manual's pages; docs/tutorial.md starts from an empty folder.";

/// Rules about your sensors, run on the lowest gateway that sees their inputs.
#[derive(Parser)]
#[command(name = "leafward", version, after_help = FIRST_STEPS)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Live(live::Command),
    #[command(flatten)]
    Inspect(inspect::Command),
    #[command(flatten)]
    Offline(offline::Command),
    #[command(flatten)]
    Analysis(analysis::Command),
    #[command(flatten)]
    Cluster(cluster::Command),
}

const EXIT_VERDICT_FAILED: u8 = 1;
/// The exit status for bad input, and for a failure to do the work.
const EXIT_ERROR: u8 = 2;

/// Any thread may parse users' SPARQL and Turtle, so each gets as much stack as the main one.
const THREAD_STACK_BYTES: usize = 8 << 20;

const PLUGIN_NAME: &str = "kubectl-leafward";

/// Returns whether this binary was started under the name of the kubectl plugin.
fn is_plugin() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    Path::new(&program)
        .file_stem()
        .is_some_and(|stem| stem == PLUGIN_NAME)
}

fn has_unprintable_argument() -> bool {
    std::env::args_os().any(|argument| argument.to_string_lossy().contains(is_unprintable))
}

fn main() -> ExitCode {
    let name = if is_plugin() {
        "kubectl leafward"
    } else {
        "leafward"
    };
    let matches = match Cli::command().bin_name(name).try_get_matches() {
        Ok(matches) => matches,
        // clap would repeat the argument as it is.
        Err(error) if error.use_stderr() && has_unprintable_argument() => {
            output::note(error.to_string().trim_end());
            return ExitCode::from(EXIT_ERROR);
        }
        Err(error) => error.exit(),
    };
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match cli.command {
        Command::Live(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Offline(command) => command.run(),
        Command::Analysis(command) => command.run(),
        Command::Cluster(command) => command.run(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) if error.is::<output::VerdictFailed>() => {
            if !error.to_string().is_empty() {
                output::note(format_args!("failed: {error:#}"));
            }
            ExitCode::from(EXIT_VERDICT_FAILED)
        }
        Err(error) => {
            output::note(format_args!("error: {error:#}"));
            ExitCode::from(EXIT_ERROR)
        }
    }
}
