//! `leafward check` reports every error in the manifests at once.

use std::io::Write;

use anyhow::{bail, ensure};
use serde_json::json;

use crate::manifests::{ManifestArgs, full_name};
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
        for (namespace, scenario) in &scenarios {
            if full_name(namespace, &scenario.topology) == *name {
                let run_count = scenario.run_count() as usize;
                let (runs, seconds) = (counted(run_count, "run"), scenario.duration.as_secs_f64());
                writeln!(
                    stdout,
                    "Scenario {} is valid: {runs} of {seconds}s",
                    scenario.name
                )?;
            }
        }
    }
    for analysis in analyses.iter().filter(|_| !is_json) {
        writeln!(stdout, "Analysis {} is valid", analysis.name)?;
    }
    Ok(())
}
