//! The output of the commands: results go to stdout, and progress and warnings to stderr.

mod events;
mod progress;
mod stream;
mod terminal;
mod tree;

use std::fmt::{self, Display};
use std::io::{self, Write};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub use events::{EventPrinter, short, shortened};
pub use progress::Progress;
pub use stream::Stream;
pub use terminal::stdout;
pub use tree::{draw_report, in_columns};

/// The size at which buffered lines are written to stdout.
const BUFFER_MAX_BYTES: usize = 32 * 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    /// One JSON object on each line
    Json,
}

#[derive(Clone, Copy, clap::Args)]
pub struct OutputArgs {
    /// How to print results
    #[arg(
        short = 'o',
        long = "output",
        value_enum,
        default_value_t,
        value_name = "FORMAT"
    )]
    pub format: Format,
}

/// The error of a command that ran to its end, but found that an expectation or a formula does not
/// hold. It gives exit status 1.
#[derive(Debug)]
pub struct VerdictFailed(pub String);

impl Display for VerdictFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for VerdictFailed {}

/// Writes a line to stderr. Unlike `eprintln!`, it does not panic if stderr is closed.
pub fn note(message: impl Display) {
    progress::suspended(|| drop(writeln!(terminal::stderr(), "{message}")));
}

pub fn warn(message: impl Display) {
    note(format_args!("warning: {message}"));
}

/// Writes a buffer of whole lines to stdout, and empties the buffer.
pub fn flush_lines(buffer: &mut Vec<u8>) -> io::Result<()> {
    if buffer.is_empty() {
        return Ok(());
    }
    let written = progress::suspended(|| stdout().write_all(buffer));
    buffer.clear();
    written
}

/// Returns whether the reader closed stdout. That is not a failure, as in `leafward replay … |
/// head`.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Starts logging to stderr, for the long-running commands. As with [`note`], a closed stderr is
/// ignored.
pub fn start_log() {
    start_log_of("");
}

/// Starts logging, but only for the targets that begin with `target`.
pub fn start_log_of(target: &str) {
    tracing_subscriber::fmt()
        .with_writer(|| terminal::LogWriter(terminal::stderr()))
        .with_target(false)
        .log_internal_errors(false)
        .finish()
        .with(Targets::new().with_target(target, tracing::Level::INFO))
        .init();
}
