//! Runs a rule with TopBraid's SHACL engine on Jena, as the EDR paper did, again after each
//! reading.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};

use super::Answer;
use super::factory::{Factory, NAMESPACE};
use super::replay::Replay;

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/topbraid");

fn output_of(command: &mut Command, folder: &Path) -> anyhow::Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.current_dir(folder).output();
    let output = output.with_context(|| format!("cannot start {program}"))?;
    let [out, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{program} failed: {out}{stderr}");
    Ok(out.into_owned())
}

/// Returns the mean cost of the `count` readings after the first `warm_up_count`, and the answer
/// after each of them.
pub fn run(
    factory: &Factory,
    replay: &Replay,
    warm_up_count: usize,
    count: usize,
) -> anyhow::Result<(f64, Vec<Answer>)> {
    let folder = replay.folder.path();
    // The shape has one target, so that one query serves all rooms, which is fastest for TopBraid.
    let shapes = format!(
        "@prefix sh: <http://www.w3.org/ns/shacl#> . @prefix f: <{NAMESPACE}> .
        f:shape a sh:NodeShape ; sh:targetNode f:room0 ;
            sh:rule [ a sh:SPARQLRule ; sh:construct '''PREFIX f: <{NAMESPACE}> {}''' ] .",
        factory.rules[0].construct
    );
    fs::write(folder.join("shapes.ttl"), shapes)?;
    fs::write(folder.join("context.ttl"), factory.context())?;
    let mut maven = Command::new("mvn");
    maven.args(["-q", "-f", PROJECT, "dependency:build-classpath"]);
    output_of(
        maven.arg(format!("-Dmdep.outputFile={}/classpath", folder.display())),
        folder,
    )?;
    let mut java = Command::new("java");
    java.args(["-cp", &fs::read_to_string(folder.join("classpath"))?]);
    java.args([
        &format!("{PROJECT}/Peer.java"),
        NAMESPACE,
        &count.to_string(),
    ]);
    let lines = output_of(java.arg(replay.recording(warm_up_count + count)?), folder)?;
    let mut lines = lines.lines();
    let cost_micros = lines.next().context("it printed nothing")?.parse()?;
    let answer = |line: &str| line.split_terminator('\t').map(str::to_owned).collect();
    Ok((cost_micros, lines.map(answer).collect()))
}
