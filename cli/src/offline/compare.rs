//! `leafward compare` sets the results of two Scenarios side by side.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use leafward_api::SUMMARY_FILE;
use leafward_experiment::{Comparison, Summary};

use crate::output::{self, Format, OutputArgs};

#[derive(clap::Args)]
pub struct Args {
    /// The --out folder of a Scenario, or its summary.json
    a: PathBuf,
    /// The results to compare with those
    b: PathBuf,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let comparison = Comparison::new(&read(&args.a)?, &read(&args.b)?);
    comparison.warnings().iter().for_each(output::warn);
    if !comparison.has_matches() {
        bail!("A and B have no variant with the same name and parameters");
    }
    let mut stdout = output::stdout();
    match args.output.format {
        Format::Text => {
            let (a, b) = (args.a.display(), args.b.display());
            writeln!(stdout, "A is {a}, and B is {b}. {}", comparison.table())?;
        }
        Format::Json => {
            for variant in &comparison.variants {
                writeln!(stdout, "{}", serde_json::to_string(variant)?)?;
            }
        }
    }
    Ok(())
}

fn read(given: &Path) -> anyhow::Result<Summary> {
    let mut path = given.to_owned();
    if given.is_dir() {
        path.push(SUMMARY_FILE);
        if !path.exists() {
            bail!(
                "{} has no {SUMMARY_FILE}; give the folder of one Scenario's results, which is a subfolder of --out if there were several",
                given.display()
            );
        }
    }
    let summary = File::open(&path).and_then(Summary::read);
    let summary = summary.with_context(|| format!("cannot read {}", path.display()))?;
    if let (Some(incomplete), true) = (&summary.incomplete, summary.variants.is_empty()) {
        bail!("{} has no results: {}", path.display(), incomplete.cause);
    }
    Ok(summary)
}
