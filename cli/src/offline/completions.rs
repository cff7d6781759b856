//! `leafward completions` prints a completion script for a shell.

use std::io::{self, Write};

use clap::CommandFactory;

#[derive(clap::Args)]
pub struct Args {
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // A shell registers completions for a single word, so the name cannot be `kubectl leafward`.
    let name = if crate::is_plugin() {
        crate::PLUGIN_NAME
    } else {
        "leafward"
    };
    // The script is buffered, because the generator panics if a write fails, as on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut crate::Cli::command(), name, &mut script);
    // For bash, the generator spells a hyphen in the name in two ways, which then never match.
    let script =
        String::from_utf8(script)?.replace("kubectl__subcmd__leafward", "kubectl__leafward");
    Ok(io::stdout().write_all(script.as_bytes())?)
}
