//! Runs analyses one after another on local files, for `analyze` and `query`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::value_parser;
use leafward_engine::Prefixes;
use leafward_manifest::ValidAnalysis;
use leafward_manifest::analysis::Question;

use super::formula::FormulaError;
use super::inputs::Inputs;
use super::page::{Page, Section};
use super::printer::Printer;
use super::results::ResultKind;
use super::search::{PictureOptions, Search, Shard};
use crate::output::{OutputArgs, note};

#[derive(clap::Args)]
pub struct SessionArgs {
    /// Traces or RDF files, folders of them, or - for stdin
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Write a page with pictures of the results, analysis.html, to this folder
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Stop a search after this many results [default: 1000000]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    max_results: Option<u64>,
    /// Stop a search after this many steps; a search that reaches the default limit prints it
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    max_steps: Option<u64>,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(
    mut analyses: Vec<ValidAnalysis>,
    chosen_match: Option<u64>,
    args: &SessionArgs,
) -> anyhow::Result<()> {
    for analysis in &mut analyses {
        analysis.results_max = args.max_results.unwrap_or(analysis.results_max);
        analysis.steps_max = args.max_steps.or(analysis.steps_max);
    }
    let graph_seq_count = analyses
        .iter()
        .filter(|analysis| matches!(analysis.question, Question::GraphSeq(_)))
        .count();
    let pass_count = graph_seq_count + usize::from(graph_seq_count < analyses.len());
    let inputs = Inputs::open(&args.files, pass_count)?;
    let mut page = args
        .out
        .as_deref()
        .map(|folder| Page::new(folder, inputs.names().collect()))
        .transpose()?;
    let mut printer = Printer::new(args.output.format);
    let mut invalid = Vec::new();
    for analysis in &analyses {
        let search = Search {
            analysis,
            inputs: &inputs,
            shard: Shard::WHOLE,
            picture: page.as_ref().map(|_| PictureOptions { chosen_match }),
        };
        match run_one(&search, analyses.len() > 1, &mut printer) {
            Ok(section) => {
                if let Some(page) = &mut page {
                    page.add(section);
                }
            }
            // Some errors in a formula show only with the input. The other analyses still run.
            Err(error) if error.is::<FormulaError>() && analyses.len() > 1 => {
                printer.flush()?;
                note(format_args!("error: {}: {error}", analysis.name));
                invalid.push(analysis.name.as_str());
            }
            Err(error) => return Err(error),
        }
    }
    if let Some(page) = page {
        let path = page.write().context("cannot write the page")?;
        note(format_args!("wrote {}", path.display()));
    }
    ensure!(invalid.is_empty(), "could not run {}", invalid.join(", "));
    printer.conclude()
}

fn run_one(search: &Search<'_>, is_titled: bool, printer: &mut Printer) -> anyhow::Result<Section> {
    let analysis = search.analysis;
    let (noun, prefixes) = match &analysis.question {
        Question::GraphSeq(_) => (ResultKind::Match, Prefixes::new()),
        Question::Temporal(spec) => {
            let mut prefixes = search.inputs.graph()?.prefixes().clone();
            prefixes.extend(spec.prefixes.clone());
            (ResultKind::Answer, prefixes)
        }
    };
    let mut section = Section::new(analysis, noun, prefixes.clone());
    printer.begin(&analysis.name, is_titled, prefixes)?;
    let outcome = search.run(&mut |found| {
        section.offer(found);
        printer.print(found)
    })?;
    let summary = outcome.tally.into_summary();
    printer.end(&summary, noun, outcome.path_text.as_deref())?;
    Ok(section.finish(summary, outcome.extent, outcome.picture))
}
