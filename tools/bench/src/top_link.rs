//! Measures the traffic on the links into the root of the EDR paper's factory s2, with the rules
//! placed as low as possible and with all of them on the root.

use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use serde_json::{Deserializer, Value};

use crate::row::{Row, Target};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples");
const ROOT: &str = "datacenter";
/// The strategies `complete` and `central`, both with hop-by-hop delivery.
const VARIANTS: [&str; 2] = ["CIP", "CIR"];

pub fn top_link(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let (rare_bytes, rare_count) = run(binary, "rates.yaml")?;
    let (paper_bytes, paper_count) = run(binary, "paper.yaml")?;
    let row =
        |work, bytes: [f64; 2]| Row::ratio(work, bytes.map(|side| side / 1e3), "kB", Target::None);
    let work = "Raw readings on the top links of s2 under `complete`";
    Ok(vec![
        Row::amount(
            work,
            (rare_count + paper_count) as f64,
            "readings",
            Target::AtMost(0.0),
        ),
        row("Bytes there, beside `central`; alarms are rare", rare_bytes),
        row("The same with the EDR paper's workload", paper_bytes),
    ])
}

/// Runs the file's first Scenario. Returns each variant's bytes, and the number of readings that
/// reached the root in the first variant.
fn run(binary: &Path, file: &str) -> anyhow::Result<([f64; 2], u64)> {
    let folder = tempfile::tempdir()?;
    let scenarios = fs::read_to_string(format!("{EXAMPLES}/scenarios/{file}"))?;
    let first = scenarios.split("\n---\n").next().unwrap_or_default();
    let scenario = first.replace("CIR, CDR, CIP, CDP, ADP", &VARIANTS.join(", "));
    fs::write(folder.path().join(file), scenario)?;
    let mut command = Command::new(binary);
    command.args(["run", "-o", "json", "--out", "results", "-f", file]);
    for manifest in ["s2", "rules"] {
        command.args(["-f", &format!("{EXAMPLES}/factory/paper/{manifest}.yaml")]);
    }
    let output = command.current_dir(&folder).output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "the Scenario failed: {stderr}");

    let results = Deserializer::from_slice(&output.stdout).into_iter();
    let results: Vec<Value> = results.collect::<Result<_, _>>()?;
    let [ours, theirs] = &results[..] else {
        anyhow::bail!("it gave {} results", results.len());
    };
    for result in [ours, theirs] {
        ensure!(
            result["differing"] == 0 && result["lost"] == 0 && result["events"] != 0,
            "the answers differ, or there are none"
        );
        ensure!(
            result["tracedShare"] == 1.0,
            "some readings were not traced"
        );
    }
    let [our_count, their_count] = readings_to_root(&folder.path().join("results/trace.jsonl"))?;
    ensure!(
        theirs["readings"] == their_count,
        "the trace shows {their_count} readings reach a root that needs them all"
    );
    let bytes = |result: &Value| result["uplinkBytes"].as_f64().context("no uplinkBytes");
    Ok(([bytes(ours)?, bytes(theirs)?], our_count))
}

/// Counts the traced readings that reached the root, for each variant. Users get the same counts
/// from `examples/scenarios/readings-to-root.jq`; they are computed here so that the benchmark
/// needs no jq.
fn readings_to_root(trace: &Path) -> anyhow::Result<[u64; 2]> {
    let mut counts = [0; 2];
    for line in Deserializer::from_reader(BufReader::new(File::open(trace)?)).into_iter() {
        let line: Value = line?;
        for group in items(&line["resourceSpans"]) {
            let variant = attribute(&group["resource"], "variant");
            let side = VARIANTS.iter().position(|name| variant == Some(name));
            for span in items(&group["scopeSpans"]).flat_map(|scope| items(&scope["spans"])) {
                if span["name"] == "transfer"
                    && attribute(span, "to") == Some(ROOT)
                    && let (Some(side), Some(count)) = (side, attribute(span, "reading_count"))
                {
                    counts[side] += count.parse::<u64>()?;
                }
            }
        }
    }
    Ok(counts)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Returns an attribute as text. OTLP's JSON encodes integers as text too.
fn attribute<'a>(owner: &'a Value, name: &str) -> Option<&'a str> {
    let key = format!("leafward.{name}");
    let found = items(&owner["attributes"]).find(|attribute| attribute["key"] == key)?;
    found["value"].as_object()?.values().next()?.as_str()
}
