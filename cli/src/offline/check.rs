//! `leafward check` reports every error in the manifests at once.

use std::io::Write;
use std::time::Duration;

use anyhow::{bail, ensure};
use leafward_manifest::ValidSweep;
use leafward_manifest::scenario::ClockKind;
use serde_json::json;

use crate::manifests::ManifestArgs;
use crate::output::{self, Format, OutputArgs, counted};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manifests: ManifestArgs,
    /// Fail if there is any warning
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut loaded = leafward_manifest::load_with_dry_run(args.manifests.inputs());
    let mut stdout = output::stdout();
    let is_json = args.output.format == Format::Json;
    let warnings = loaded.diagnostics.iter().filter(|found| !found.is_error());
    let warning_count = warnings.count();
    let refuse_warnings = || {
        let warnings = counted(warning_count, "warning");
        let is_accepted = !args.strict || warning_count == 0;
        ensure!(
            is_accepted,
            "the manifests have {warnings}, and --strict is given"
        );
        Ok(())
    };
    if is_json {
        let diagnostics = std::mem::take(&mut loaded.diagnostics);
        let written = diagnostics
            .iter()
            .try_for_each(|found| writeln!(stdout, "{}", json!(found)));
        // Errors in the manifests take precedence over a closed pipe, which alone would count as
        // success.
        match diagnostics.iter().filter(|found| found.is_error()).count() {
            0 => refuse_warnings().and(written.map_err(Into::into))?,
            count => bail!("the manifests have {}", counted(count, "error")),
        }
    }
    let scenarios = std::mem::take(&mut loaded.scenarios);
    let analyses = std::mem::take(&mut loaded.analyses);
    let systems = args.manifests.choose(loaded)?;
    refuse_warnings()?;
    for (name, system) in systems.iter().filter(|_| !is_json) {
        let nodes = &system.topology.nodes;
        let sensor_count = nodes.iter().map(|node| node.sensors.len()).sum();
        let counts = [
            (nodes.len(), "node"),
            (sensor_count, "sensor"),
            (system.rules.len(), "rule"),
        ];
        let counts = counts.map(|(count, noun)| counted(count, noun)).join(", ");
        writeln!(stdout, "Topology {name} is valid: {counts}")?;
    }
    let sweeps = args.manifests.narrow(scenarios, &systems);
    for sweep in sweeps.iter().filter(|_| !is_json) {
        writeln!(
            stdout,
            "Scenario {} is valid: {}",
            sweep.name,
            describe_runs(sweep)
        )?;
    }
    for analysis in analyses.iter().filter(|_| !is_json) {
        writeln!(stdout, "Analysis {} is valid", analysis.name)?;
    }
    Ok(())
}

/// Says how many runs the Scenario has, and how long they will take.
fn describe_runs(sweep: &ValidSweep) -> String {
    let durations = sweep.points.iter().map(|point| point.scenario.duration);
    let [shortest, longest] = [durations.clone().min(), durations.max()]
        .map(|duration| duration.unwrap_or_default().as_secs_f64());
    let runs = counted(sweep.run_count() as usize, "run");
    let mut text = format!("{runs} of {shortest}s");
    if longest > shortest {
        text += &format!(" to {longest}s");
    }
    if sweep.points.len() > 1 {
        text += &format!(" in {} combinations", sweep.points.len());
    }
    let time = rounded(sweep.estimate_time());
    match sweep.clock() {
        ClockKind::Real => format!("{text}, which will take at least {time}"),
        ClockKind::Virtual => {
            format!("{text}, which will take about {time} of processor time with the virtual clock")
        }
    }
}

fn rounded(time: Duration) -> String {
    let seconds = time.as_secs_f64().max(0.1);
    let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let fitting = units.into_iter().find(|(size, _)| seconds >= 2.0 * size);
    match fitting {
        Some((size, unit)) => format!("{} {unit}", (10.0 * seconds / size).floor() / 10.0),
        None => format!("{}s", (10.0 * seconds).floor() / 10.0),
    }
}
