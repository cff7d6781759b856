//! Runs the benchmarks that belong to other crates, through cargo.

use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

use crate::row::{Row, Target};

/// Runs cargo and returns its standard output.
pub fn cargo(arguments: &str) -> anyhow::Result<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(arguments.split(' ')).stderr(Stdio::inherit());
    let output = cargo
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .context("cannot run cargo")?;
    let printed = String::from_utf8(output.stdout)?;
    ensure!(
        output.status.success(),
        "`cargo {arguments}` failed\n{printed}"
    );
    Ok(printed)
}

/// Runs a benchmark of the analysis crate. Its table has other columns than ours, so the table is
/// printed unchanged and no rows are returned.
pub fn analysis(name: &str, peer_variable: &str) -> anyhow::Result<Vec<Row>> {
    require(peer_variable)?;
    let table = cargo(&format!("bench --package leafward-analysis --bench {name}"))?;
    print!("\n{table}");
    Ok(Vec::new())
}

pub fn cluster() -> anyhow::Result<Vec<Row>> {
    require("LEAFWARD_IMAGE")?;
    let printed = cargo("test --package leafward-e2e --test scale -- --ignored --nocapture")?;
    let figure = |name: &str| -> anyhow::Result<f64> {
        let text = printed
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        Ok(text
            .with_context(|| format!("no {name} in\n{printed}"))?
            .parse()?)
    };
    let times = [figure("ready_s")?, figure("bare_ready_s")?];
    let work = "80 nodes and 500 Rules until Ready, beside 80 bare pods";
    Ok(vec![
        Row::ratio(work, times, "s", Target::AtMost(1.5)),
        Row::amount(
            "The slowest of ten rule edits there, until it is live",
            figure("slowest_edit_s")?,
            "s",
            Target::AtMost(1.0),
        ),
        Row::amount(
            "The operator's resident memory meanwhile",
            figure("operator_mib")?,
            "MiB",
            Target::AtMost(50.0),
        ),
    ])
}

fn require(variable: &str) -> anyhow::Result<()> {
    ensure!(
        std::env::var_os(variable).is_some(),
        "{variable} is not set; see --help"
    );
    Ok(())
}
