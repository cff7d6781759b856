//! What a Scenario's pods do under either clock, and the work of a pod with a virtual one.

use std::path::Path;

use anyhow::{Context, anyhow};
use leafward_api::limits::STATUS_VARIANTS_MAX;
use leafward_experiment::{Experiment, Progress, Shard, Summary};
use leafward_manifest::ValidSweep;
use leafward_operator::control::{Outcome, ScenarioSummary, ScenarioWork};
use leafward_operator::results::PARTS_MAX;
use leafward_operator::validate_scenario_work;
use tokio::task::spawn_blocking;

use super::{parts, shards};
use crate::cluster::figures;

/// The operator has validated the work, so an error means that this pod runs another release.
pub fn validate(work: &ScenarioWork) -> anyhow::Result<ValidSweep> {
    let topologies = [std::slice::from_ref(&work.topology), &work.other_topologies].concat();
    validate_scenario_work(&work.scenario, &topologies, &work.rules, &work.config_maps)
        .map_err(|(_, message)| anyhow!(message))
}

/// Performs one shard's runs in virtual time.
pub async fn simulate(
    sweep: &ValidSweep,
    (index, count): (usize, usize),
    folder: &'static Path,
    on_progress: &(dyn Fn(&Progress) + Sync),
) -> anyhow::Result<Outcome> {
    // The pods are the parallelism, and their memory limit is for one run at a time.
    let experiment = Experiment {
        cores: 1,
        ..Experiment::new(sweep)
    };
    let shard = Shard {
        index: index.try_into()?,
        count: count.try_into()?,
    };
    let (file, stop) = (
        folder.join(shards::file_name(index)),
        std::future::pending(),
    );
    // The file has the runs that have finished and the cause of a failure, for the merge to report.
    if let Err(error) = experiment.run_shard(shard, &file, stop, on_progress).await {
        tracing::error!("{:#}", anyhow!(error));
    }
    let advice = "use fewer runs, or `leafward run`";
    spawn_blocking(move || shards::pack(folder, (index, count), advice)).await?
}

/// Makes the results from the files of all shards.
pub fn merge(sweep: &ValidSweep, shard_count: usize, folder: &Path) -> anyhow::Result<Outcome> {
    let experiment = Experiment {
        out: Some(folder),
        ..Experiment::new(sweep)
    };
    pack(
        &experiment.merge(shards::open(folder, shard_count)?)?,
        folder,
    )
}

/// Prepares the results in `folder` for the operator.
pub fn pack(summary: &Summary, folder: &Path) -> anyhow::Result<Outcome> {
    let listed = &summary.variants[..summary.variants.len().min(STATUS_VARIANTS_MAX)];
    let status = ScenarioSummary {
        variants: serde_json::from_value(serde_json::to_value(listed)?)?,
        failures: summary.failures(),
        warnings: summary.warnings(),
    };
    let files = figures::bundle(folder, &summary.files)
        .and_then(|names| parts::pack(folder, &names, PARTS_MAX));
    Ok(Outcome {
        figures: serde_json::to_value(status)?,
        files: files.context("cannot pack the results")?,
    })
}
