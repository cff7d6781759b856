//! Measures Scenarios on the virtual clock: the time for the EDR paper's largest tree, and the
//! memory for the largest tree that a Topology can have.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Deserializer, Value};

use crate::measure::{Process, ROUND_COUNT, median};
use crate::row::{Row, Target};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples");
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// With the root, these levels have 10,000 nodes.
const FANOUT: &str = "9,10,10,10";
const LARGE: &str = r#"
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: shaking}
spec: {topology: tree, construct: "CONSTRUCT { ?x a f:Shaking } WHERE { ?x f:vibration ?v FILTER(?v > 9.9) }"}
---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: large}
spec:
  topology: tree
  duration: 1m
  clock: virtual
  compare: [MECHANISM]
  workload: [{property: "f:vibration", every: 1s, uniform: [0, 10]}]
  nodes: [{select: "*", stepTime: 50us}]
  links: [{select: "*", latency: 5ms, jitter: 1ms}]
"#;

pub fn virtual_time(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let read = |file| fs::read_to_string(format!("{EXAMPLES}/{file}"));
    let scenario =
        read("scenarios/paper.yaml")?.replace("duration: 30s", "duration: 5m\n  clock: virtual");
    let paper = [
        read("factory/paper/s2.yaml")?,
        read("factory/paper/rules.yaml")?,
        scenario,
    ]
    .join("\n---\n");
    let rounds = (0..ROUND_COUNT).map(|_| Ok(run(binary, &paper, 5)?.0));
    let seconds = median(rounds.collect::<anyhow::Result<_>>()?);
    let work = "Five virtual minutes of s2 under five mechanisms";
    let mut rows = vec![Row::amount(work, seconds, "s", Target::AtMost(5.0))];

    let mut generate = Command::new(binary);
    generate.args([
        "generate",
        "tree",
        "--fanout",
        FANOUT,
        "--sensor",
        "f:vibration",
    ]);
    let tree = String::from_utf8(generate.stderr(Stdio::inherit()).output()?.stdout)?;
    for mechanism in ["CIP", "CIR"] {
        let manifests = format!("{tree}---{}", LARGE.replace("MECHANISM", mechanism));
        let (seconds, peak_bytes) = run(binary, &manifests, 1)?;
        let work = format!("A virtual minute of 10,000 nodes under {mechanism}");
        rows.push(Row::amount(&work, seconds, "s", Target::None));
        rows.push(Row::amount(
            "Its peak memory",
            peak_bytes / 1e9,
            "GB",
            Target::AtMost(2.0),
        ));
    }
    Ok(rows)
}

/// Runs a Scenario with all of its files. Returns the seconds on the wall clock, and the peak memory.
fn run(binary: &Path, manifests: &str, variant_count: usize) -> anyhow::Result<(f64, f64)> {
    let folder = tempfile::tempdir()?;
    let [input, output, log] = ["in.yaml", "out.json", "log"].map(|name| folder.path().join(name));
    fs::write(input, manifests)?;
    let mut command = Command::new(binary);
    command
        .args(["run", "-f", "in.yaml", "-o", "json", "--out", "results"])
        .current_dir(&folder);
    command
        .stdout(File::create(&output)?)
        .stderr(File::create(&log)?);
    let (started, mut process, mut peak_bytes) =
        (Instant::now(), Process::start(&mut command)?, None);
    let status = loop {
        if let Some(status) = process.0.try_wait()? {
            break status;
        }
        // A process that has just ended has no such line.
        peak_bytes = process.memory_bytes("VmHWM").ok().or(peak_bytes);
        std::thread::sleep(POLL_INTERVAL);
    };
    let seconds = started.elapsed().as_secs_f64();
    ensure!(
        status.success(),
        "the Scenario failed: {}",
        fs::read_to_string(log)?
    );
    let results: Vec<Value> = Deserializer::from_slice(&fs::read(output)?)
        .into_iter()
        .collect::<Result<_, _>>()?;
    let is_central = |one: &Value| one["lost"] == 0 && one["missed"] == 0 && one["events"] != 0;
    ensure!(
        results.len() == variant_count && results.iter().all(is_central),
        "the answers differ from the central ones, or there are none"
    );
    Ok((seconds, peak_bytes.context("its memory could not be read")?))
}
