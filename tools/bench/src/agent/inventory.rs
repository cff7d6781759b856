//! Measures how soon the rules cover one more sensor among many, and how long that holds up the
//! readings of the others.

use std::cell::Cell;
use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::load::{reading, request};
use super::mqtt::{connect, packet, start_broker};
use super::process::{Agent, LIMIT};
use crate::measure::{ROUND_COUNT, median};
use crate::row::{Row, Target};

const SENSOR_COUNT: usize = 100_000;
/// How long the readings are timed after the event, since the tree's work goes on after it.
const AFTERMATH: Duration = Duration::from_millis(1500);

/// The root has the sensor `t`. The others are spread over its leaves, or are its own if it has none.
/// The last node has the sensor `u`, and discovers sensors.
fn manifests(leaf_count: usize, broker_port: u16) -> String {
    let sensor = |name: &str| json!({"name": name, "feature": format!("f:{name}"), "property": "f:temperature"});
    let share = SENSOR_COUNT / leaf_count.max(1);
    let sensors =
        |node: usize| Vec::from_iter((0..share).map(|one| sensor(&format!("s{node}-{one}"))));
    let mut own = if leaf_count == 0 {
        sensors(0)
    } else {
        Vec::new()
    };
    own.push(sensor("t"));
    let leaf =
        |node| json!({"name": format!("leaf{node}"), "parent": "root", "sensors": sensors(node)});
    let mut nodes: Vec<Value> = vec![json!({"name": "root", "sensors": own})];
    nodes.extend((0..leaf_count).map(leaf));
    if let Some(own) = nodes[leaf_count]["sensors"].as_array_mut() {
        own.push(sensor("u"));
    }
    nodes[leaf_count]["broker"] = json!({"url": format!("mqtt://127.0.0.1:{broker_port}")});
    nodes[leaf_count]["discover"] = json!([{
        "mqtt": {"topic": "new/{id}", "readings": [{"value": "/t", "property": "f:temperature"}]},
        "feature": "f:new-{id}",
    }]);
    let object = |kind, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": "hot"}, "spec": spec});
    let topology = object(
        "Topology",
        json!({"prefixes": {"f": "https://example.org/factory#"}, "nodes": nodes}),
    );
    let construct = format!(
        "CONSTRUCT {{ ?room a f:Hot }} WHERE {{ ?room f:temperature ?t FILTER(?t > {LIMIT}) }}"
    );
    let rule = object("Rule", json!({"topology": "hot", "construct": construct}));
    format!("{topology}\n---\n{rule}\n")
}

/// Returns the milliseconds from a new sensor's first message until its event is on the root, and
/// the longest that the root and the sensor's node each take to answer a reading meanwhile.
async fn measure(binary: &Path, leaf_count: usize) -> anyhow::Result<[f64; 3]> {
    let folder = tempfile::tempdir()?;
    let (_broker, port) = start_broker(folder.path())?;
    let manifests = manifests(leaf_count, port);
    let mut root = Agent::start(binary, &manifests, "root", |command| command)?;
    let parent = format!("--parent=http://127.0.0.1:{}", root.port);
    let start = |node| {
        Agent::start(binary, &manifests, &format!("leaf{node}"), |command| {
            command.arg(&parent)
        })
    };
    let leaves: Vec<_> = (0..leaf_count).map(start).collect::<Result<_, _>>()?;
    root.await_settling().await?;
    tokio::time::sleep(AFTERMATH).await;
    let (mut events, mut broker, mut rounds) = (root.watch().await?, connect(port)?, Vec::new());
    for round in 0..ROUND_COUNT {
        let (started, is_over) = (Instant::now(), Cell::new(false));
        broker.write_all(&packet(
            &format!("new/{round}"),
            &format!("{{\"t\": {}}}", LIMIT + 1.0),
        )?)?;
        let live = async {
            events.take(1).await?;
            let elapsed = started.elapsed();
            tokio::time::sleep(AFTERMATH).await;
            is_over.set(true);
            anyhow::Ok(elapsed)
        };
        let (live, on_root, on_home) = tokio::try_join!(
            live,
            longest_wait(&root, "t", &is_over),
            longest_wait(leaves.last().unwrap_or(&root), "u", &is_over)
        )?;
        rounds.push([live, on_root, on_home].map(|time| time.as_secs_f64() * 1e3));
    }
    Ok([0, 1, 2].map(|column| median(rounds.iter().map(|round| round[column]).collect())))
}

async fn longest_wait(
    agent: &Agent,
    sensor: &str,
    is_over: &Cell<bool>,
) -> anyhow::Result<Duration> {
    let (mut client, mut longest, mut cool) =
        (agent.client.clone(), Duration::ZERO, reading(0.0, None));
    cool.sensor = sensor.into();
    while !is_over.get() {
        let sent = Instant::now();
        client.send_readings(request(vec![cool.clone()])).await?;
        longest = longest.max(sent.elapsed());
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    Ok(longest)
}

pub async fn new_sensor(binary: &Path) -> anyhow::Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (leaf_count, place) in [(10, "on ten leaves"), (0, "on one node")] {
        let [live, on_root, on_home] = measure(binary, leaf_count).await?;
        let work = format!("A new sensor's first event, among 100,000 {place}");
        rows.push(Row::amount(&work, live, "ms", Target::AtMost(100.0)));
        let waits = [("its node", on_home), ("the root", on_root)];
        for (node, wait) in &waits[..1 + usize::from(leaf_count > 0)] {
            let work = format!("The longest wait of a reading on {node} meanwhile");
            rows.push(Row::amount(&work, *wait, "ms", Target::AtMost(10.0)));
        }
    }
    Ok(rows)
}
