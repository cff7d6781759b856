//! `leafward query` runs one formula or query without a manifest.

use leafward_api::limits::RESULTS_MAX_DEFAULT;
use leafward_manifest::ValidAnalysis;
use leafward_manifest::analysis::Question;

use super::formula::FormulaArgs;
use super::session::{self, SessionArgs};

#[derive(clap::Args)]
#[command(mut_group("formula", |group| group.required(true)))]
pub struct Args {
    #[command(flatten)]
    formula: FormulaArgs,
    #[command(flatten)]
    session: SessionArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let analysis = ValidAnalysis {
        name: "query".to_owned(),
        question: Question::Temporal(args.formula.into_spec()?),
        input: None,
        parallelism: 1,
        results_max: RESULTS_MAX_DEFAULT,
        steps_max: None,
    };
    session::run(vec![analysis], None, &args.session)
}
