//! Measures a leaf's memory with the Brick ontology and a building's model as its context.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use serde_json::json;

use super::no_options;
use super::process::Agent;
use crate::measure::drop_from_cache;
use crate::row::{Row, Target};

/// Long enough for the leaf to look for edits of its files several times.
const REST_TIME: Duration = Duration::from_secs(5);
const SENSORS: &str = "SELECT (?feature AS ?name) ?feature (f:value AS ?property) ('leaf' AS ?node)
    WHERE { ?feature a brick:Point ; brick:isPointOf [] }";
const RULE: &str = "CONSTRUCT { ?equipment a f:Hot }
    WHERE { ?point a brick:Temperature_Sensor ; brick:isPointOf ?equipment ; f:value ?t FILTER(?t > 30) }";

fn manifests() -> anyhow::Result<String> {
    let source = |variable: &str| {
        let path = std::env::var_os(variable)
            .with_context(|| format!("{variable} is not set; see --help"))?;
        anyhow::Ok(json!({"file": std::path::absolute(path)?}))
    };
    let object = |kind, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": "site"}, "spec": spec});
    let spec = json!({
        "prefixes": {"brick": "https://brickschema.org/schema/Brick#", "f": "https://example.org/site#"},
        "contextFrom": [source("LEAFWARD_BRICK")?, source("LEAFWARD_BUILDING")?],
        "entailment": "owl-rl",
        "sensorsFrom": SENSORS,
        "nodes": [{"name": "root"}, {"name": "leaf", "parent": "root"}],
    });
    let rule = object("Rule", json!({"topology": "site", "construct": RULE}));
    Ok(format!("{}\n---\n{rule}\n", object("Topology", spec)))
}

/// The leaf reads the files and reasons for itself, so it needs more than one that an operator
/// configures.
pub async fn building(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let manifests = manifests()?;
    drop_from_cache(binary)?;
    let mut root = Agent::start(binary, &manifests, "root", no_options)?;
    let parent = format!("--parent=http://127.0.0.1:{}", root.port);
    let leaf = Agent::start(binary, &manifests, "leaf", |command| command.arg(parent))?;
    root.await_rule_on("leaf").await?;
    tokio::time::sleep(REST_TIME).await;
    let row = |work, field, target| {
        let mebibytes = leaf.process.memory_bytes(field)? / f64::from(1 << 20);
        anyhow::Ok(Row::amount(work, mebibytes, "MiB", target))
    };
    Ok(vec![
        row(
            "A leaf with Brick, a building's points and a rule",
            "VmRSS",
            Target::AtMost(40.0),
        )?,
        row(
            "The part of that which is not pages of the binary",
            "RssAnon",
            Target::None,
        )?,
        row("That leaf's peak, while it starts", "VmHWM", Target::None)?,
    ])
}
