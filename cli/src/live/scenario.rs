//! `leafward run` with a Scenario among the manifests.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, bail};
use leafward_api::{REPORT_FILE, did_you_mean, quoted};
use leafward_experiment::{Experiment, LocalTestbed, Stage, Summary};
use leafward_manifest::ValidSweep;
use leafward_manifest::scenario::ClockKind;

use super::process::StopSignals;
use super::scenario_metrics::ScenarioMetrics;
use crate::output::{self, Format, Progress, VerdictFailed};

const PROGRESS_STEPS: usize = 100;

#[derive(clap::Args)]
pub struct ScenarioArgs {
    /// Run only this Scenario [default: each one in the manifests]
    #[arg(
        long,
        value_name = "NAME",
        conflicts_with = "feed",
        help_heading = "Scenarios"
    )]
    scenario: Option<String>,
    /// Write the report, the figures, the CSV files and the trace here; for several Scenarios, in a folder each
    #[arg(
        long,
        value_name = "FOLDER",
        conflicts_with = "feed",
        help_heading = "Scenarios"
    )]
    out: Option<PathBuf>,
    /// Serve /metrics here while the Scenarios run, and then wait for a last scrape of their results
    #[arg(
        long,
        value_name = "ADDRESS",
        conflicts_with = "feed",
        help_heading = "Scenarios"
    )]
    metrics_listen: Option<String>,
}

impl ScenarioArgs {
    /// Those to run. With none, the flags are a mistake.
    pub fn choose(&self, mut scenarios: Vec<ValidSweep>) -> anyhow::Result<Vec<ValidSweep>> {
        if scenarios.is_empty() && (self.scenario.is_some() || self.out.is_some()) {
            bail!(
                "--scenario and --out need a Scenario, and the manifests have none for this Topology"
            );
        }
        if scenarios.is_empty() && self.metrics_listen.is_some() {
            bail!(
                "--metrics-listen needs a Scenario; a tree's metrics are at /metrics on --listen"
            );
        }
        if let Some(wanted) = &self.scenario {
            let names = scenarios.iter().map(|scenario| &*scenario.name);
            let suggestion = did_you_mean(wanted, "scenarios", names);
            scenarios.retain(|scenario| scenario.name == *wanted);
            if scenarios.is_empty() {
                bail!(
                    "the manifests have no Scenario {}; {suggestion}",
                    quoted(wanted)
                );
            }
        }
        Ok(scenarios)
    }

    pub async fn run(&self, scenarios: &[ValidSweep], format: Format) -> anyhow::Result<()> {
        let (mut stop_signals, metrics) = (StopSignals::new()?, Arc::<ScenarioMetrics>::default());
        if let Some(address) = &self.metrics_listen {
            metrics.clone().serve(address).await?;
        }
        let is_alone = scenarios.len() == 1;
        let mut failures = Vec::new();
        for (index, scenario) in scenarios.iter().enumerate() {
            let name = &scenario.name;
            let out = self.out.as_ref().map(|out| {
                if is_alone {
                    out.clone()
                } else {
                    out.join(name)
                }
            });
            let summary = run_one(scenario, out.as_deref(), &metrics, stop_signals.next()).await;
            let summary = summary.with_context(|| format!("scenario {name}"))?;
            metrics.set_results(&summary)?;
            // The manifests' warnings were printed when they were read.
            let printed = Vec::from_iter(scenario.warnings.iter().map(ToString::to_string));
            for warning in summary.warnings().iter().filter(|it| !printed.contains(it)) {
                output::note(format_args!("warning: {warning}"));
            }
            let gap = if index == 0 { "" } else { "\n" };
            match format {
                Format::Text => writeln!(output::stdout(), "{gap}{}", summary.table())?,
                Format::Json => {
                    for variant in &summary.variants {
                        writeln!(output::stdout(), "{}", serde_json::to_string(variant)?)?;
                    }
                }
            }
            if let Some(out) = out {
                output::note(format_args!(
                    "The report is {}",
                    out.join(REPORT_FILE).display()
                ));
            }
            let named = |failure| {
                if is_alone {
                    failure
                } else {
                    format!("{name}, {failure}")
                }
            };
            if let Some(incomplete) = &summary.incomplete {
                bail!("scenario {name}: {incomplete}");
            }
            failures.extend(summary.failures().into_iter().map(named));
        }
        if self.metrics_listen.is_some() {
            tokio::select! {
                () = metrics.await_last_scrape() => {}
                () = stop_signals.next() => {}
            }
        }
        if failures.is_empty() {
            Ok(())
        } else {
            Err(VerdictFailed(failures.join("\n        ")).into())
        }
    }
}

async fn run_one(
    sweep: &ValidSweep,
    out: Option<&Path>,
    metrics: &ScenarioMetrics,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Summary> {
    let experiment = Experiment {
        out,
        ..Experiment::new(sweep)
    };
    let shown = Mutex::new((Progress::new("running", PROGRESS_STEPS), 0, 0));
    let on_progress = |progress: &leafward_experiment::Progress| {
        let (bar, shown_steps, named_run) =
            &mut *shown.lock().unwrap_or_else(PoisonError::into_inner);
        metrics.set_progress(&sweep.name, progress.to_string());
        let steps = (progress.share_done * PROGRESS_STEPS as f64) as usize;
        // A virtual sweep can have thousands of short runs, so it is logged only when it advances.
        let is_news = sweep.clock() == ClockKind::Real || steps > *shown_steps || *named_run == 0;
        bar.advance(steps.saturating_sub(*shown_steps));
        *shown_steps = steps.max(*shown_steps);
        // A log has no bar, and a run can take minutes.
        let is_new_run = progress.stage == Stage::Running && *named_run != progress.run;
        if is_new_run && is_news && !io::stderr().is_terminal() {
            *named_run = progress.run;
            output::note(format_args!("{}: {progress}", sweep.name));
        }
    };
    let testbed = Arc::new(LocalTestbed::new(sweep));
    metrics.follow(testbed.clone());
    Ok(experiment.run(&*testbed, stop, &on_progress).await?)
}
