//! `leafward bundle` prints manifests that need no other file.

use std::io::Write;

use leafward_manifest::{Inputs, bundle, load_files};

use crate::manifests::{FilenameArgs, report};
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: FilenameArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let files = Inputs::new(args.files.filenames).read();
    report(&load_files(&files).diagnostics)?;
    let text = bundle(&files).map_err(anyhow::Error::msg)?;
    Ok(output::stdout().write_all(text.as_bytes())?)
}
