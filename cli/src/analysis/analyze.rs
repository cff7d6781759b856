//! `leafward analyze` runs the manifests' Analyses on local files.

use anyhow::{bail, ensure};
use leafward_api::{did_you_mean, quoted};
use leafward_manifest::Inputs;
use leafward_manifest::analysis::Question;

use super::session::{self, SessionArgs};
use crate::manifests::{self, FilenameArgs};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manifests: FilenameArgs,
    /// Run only this Analysis; may be given several times
    #[arg(long = "analysis", value_name = "NAME")]
    names: Vec<String>,
    /// Report matches that differ only by a symmetry of the patterns as one match
    #[arg(long)]
    fold: bool,
    /// The match whose graphs the page shows first, counted from 1 [default: the first that fails]
    #[arg(long = "match", value_name = "NUMBER", requires = "out", value_parser = clap::value_parser!(u64).range(1..))]
    chosen_match: Option<u64>,
    #[command(flatten)]
    session: SessionArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let loaded = leafward_manifest::load(&Inputs::new(args.manifests.filenames));
    manifests::report(&loaded.diagnostics)?;
    let mut analyses = loaded.analyses;
    ensure!(
        !analyses.is_empty(),
        "the manifests have no Analysis; add one, or ask a single question with `leafward query`"
    );
    for name in &args.names {
        let known = || analyses.iter().map(|analysis| analysis.name.as_str());
        if !known().any(|other| other == name) {
            let suggestion = did_you_mean(name, "analyses", known());
            bail!(
                "the manifests have no Analysis {}; {suggestion}",
                quoted(name)
            );
        }
    }
    analyses.retain(|analysis| args.names.is_empty() || args.names.contains(&analysis.name));
    for analysis in &mut analyses {
        if let Question::GraphSeq(spec) = &mut analysis.question {
            spec.fold |= args.fold;
        }
    }
    session::run(analyses, args.chosen_match, &args.session)
}
