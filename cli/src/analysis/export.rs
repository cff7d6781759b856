//! `leafward export` writes the Kripke model of the input for other tools.

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use leafward_analysis::temporal::{self, ExportError, Target};

use super::formula::{FormulaArgs, FormulaError};
use super::inputs::Inputs;
use crate::output::{self, warn};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Tool {
    /// For SPIN
    Promela,
    /// For NuSMV and nuXmv
    Nusmv,
    /// For Graphviz
    Dot,
}

#[derive(clap::Args)]
#[command(mut_arg("sparql", |flag| flag.hide(true)))]
pub struct Args {
    /// The language to write
    #[arg(long, value_enum, value_name = "LANGUAGE", ignore_case = true)]
    to: Tool,
    #[command(flatten)]
    formula: FormulaArgs,
    /// RDF files or traces, folders of them, or - for stdin
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let spec = args.formula.into_spec()?;
    let target = match args.to {
        Tool::Promela => Target::Promela,
        Tool::Nusmv => Target::NuSmv,
        Tool::Dot => Target::Dot,
    };
    let inputs = Inputs::open(&args.files, 1)?;
    let graph = inputs.graph()?;
    let mut stdout = BufWriter::new(output::stdout());
    let warnings = match temporal::export(graph, &spec, target, &mut stdout) {
        Ok(warnings) => warnings,
        Err(ExportError::Spec(error)) => return Err(FormulaError::new(&spec, &error).into()),
        Err(ExportError::Io(error)) => return Err(error.into()),
    };
    for warning in graph.warnings().iter().chain(&warnings) {
        warn(warning);
    }
    Ok(stdout.flush()?)
}
