//! Compares GraphSeq's speed with rustworkx and igraph's LAD, which are run on each configuration.
//!
//! `LEAFWARD_PYTHON` names a Python that has both libraries. `docs/reference/performance.md`
//! describes the method.

use std::collections::BTreeSet;
use std::error::Error;
use std::io::{Cursor, Write};
use std::ops::ControlFlow;
use std::process::{Command, Stdio};
use std::time::Instant;

use fastrand::Rng;
use leafward_analysis::graphseq::{Options, Pattern, Search, Spec};
use leafward_analysis::traces::Text;
use serde::Deserialize;
use serde_json::json;

const RATIO_MIN: f64 = 10.0;
const ROUNDS: usize = 5;
const SLOTS: [&str; 3] = ["a", "b", "c"];
const RANGE_METRES: f64 = 250.0;
const TICK_SECONDS: f64 = 0.1;

type Pair = [usize; 2];
/// A match: the node of each pattern node, and the paper's `index`.
type Answer = (Vec<usize>, Vec<u32>);

struct Workload {
    name: &'static str,
    nodes: usize,
    side_metres: f64,
    configurations: usize,
    /// The links of each pattern.
    patterns: [&'static [Pair]; 3],
}

const WORKLOADS: [Workload; 2] = [
    Workload {
        name: "handover",
        nodes: 30,
        side_metres: 1_200.0,
        configurations: 500,
        patterns: [&[[0, 1]], &[[0, 1], [0, 2]], &[[0, 2]]],
    },
    Workload {
        name: "triangle",
        nodes: 50,
        side_metres: 1_800.0,
        configurations: 1_000,
        patterns: [
            &[[0, 1], [1, 2]],
            &[[0, 1], [1, 2], [0, 2]],
            &[[0, 1], [0, 2]],
        ],
    },
];

#[derive(Deserialize)]
struct PeerResult {
    name: String,
    seconds: f64,
    matches: BTreeSet<Answer>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut is_met = true;
    for workload in &WORKLOADS {
        let configurations = random_waypoints(workload);
        let (seconds, matches) = run_ours(workload, &configurations)?;
        println!(
            "{}: {} nodes, {} configurations, {} matches",
            workload.name,
            workload.nodes,
            configurations.len(),
            matches.len()
        );
        println!("  {:<22}{:>10.1} ms", "leafward", seconds * 1e3);
        for peer in run_peers(workload, &configurations)? {
            if peer.matches != matches || matches.is_empty() {
                return Err(format!("{} finds {} matches", peer.name, peer.matches.len()).into());
            }
            let (millis, ratio) = (peer.seconds * 1e3, peer.seconds / seconds);
            println!("  {:<22}{millis:>10.1} ms{ratio:>8.0} times", peer.name);
            is_met &= ratio >= RATIO_MIN;
        }
    }
    if is_met {
        Ok(())
    } else {
        Err(format!("a ratio is below {RATIO_MIN}").into())
    }
}

/// Returns the links of each configuration under the random waypoint mobility model.
fn random_waypoints(workload: &Workload) -> Vec<BTreeSet<Pair>> {
    let mut rng = Rng::with_seed(1);
    let mut point = || [(); 2].map(|()| rng.f64() * workload.side_metres);
    let mut nodes = Vec::from_iter((0..workload.nodes).map(|_| (point(), point())));
    let distance = |a: [f64; 2], b: [f64; 2]| (a[0] - b[0]).hypot(a[1] - b[1]);
    let mut configurations: Vec<BTreeSet<Pair>> = Vec::new();
    while configurations.len() < workload.configurations {
        for (number, (place, goal)) in nodes.iter_mut().enumerate() {
            let stride_metres = (5 + number % 15) as f64 * TICK_SECONDS;
            let share = (stride_metres / distance(*place, *goal)).min(1.0);
            *place = [0, 1].map(|axis| place[axis] + (goal[axis] - place[axis]) * share);
            if share == 1.0 {
                *goal = point();
            }
        }
        let pairs = (0..nodes.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        let links = pairs.filter(|&[a, b]| distance(nodes[a].0, nodes[b].0) <= RANGE_METRES);
        configurations.push(links.collect());
        configurations.dedup();
    }
    configurations
}

/// Writes the configurations as the ONE's connection events. Each node first gets a line of its
/// own, so that a node without links is present too.
fn connection_events(workload: &Workload, configurations: &[BTreeSet<Pair>]) -> String {
    let mut lines = Vec::from_iter((1..workload.nodes).map(|node| format!("0 CONN 0 {node} down")));
    let mut last = &BTreeSet::new();
    for (time, links) in configurations.iter().enumerate() {
        for pair @ [one, other] in links.symmetric_difference(last) {
            let state = if links.contains(pair) { "up" } else { "down" };
            lines.push(format!("{time} CONN {one} {other} {state}"));
        }
        last = links;
    }
    lines.join("\n")
}

/// Measures the median time from the file's text to all matches. It uses one thread, as the other
/// tools do.
fn run_ours(
    workload: &Workload,
    configurations: &[BTreeSet<Pair>],
) -> Result<(f64, BTreeSet<Answer>), Box<dyn Error>> {
    let link = |&[one, other]: &Pair| [SLOTS[one], SLOTS[other], "linked"].map(String::from);
    let pattern = |links: &[Pair]| Pattern {
        nodes: SLOTS.map(String::from).into(),
        links: links.iter().map(link).collect(),
        ..Pattern::default()
    };
    let spec = Spec {
        patterns: workload.patterns.map(pattern).into(),
        ..Spec::default()
    };
    let options = Options {
        threads: 1,
        ..Options::default()
    };
    let events = connection_events(workload, configurations);
    let (mut times_seconds, mut matches) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        matches.clear();
        let start = Instant::now();
        let search = Search::new(&spec)?;
        let traces = search.read([Text::from_reader("events", Cursor::new(events.clone()))?])?;
        search.run(&traces, &options, |found| {
            matches.push(found);
            ControlFlow::Continue(())
        });
        times_seconds.push(start.elapsed().as_secs_f64());
    }
    times_seconds.sort_by(f64::total_cmp);
    let mut answers = BTreeSet::new();
    for found in matches {
        let nodes = SLOTS.iter().map(|&slot| found.values[slot].parse());
        if !answers.insert((nodes.collect::<Result<_, _>>()?, found.index)) {
            return Err("a match came twice".into());
        }
    }
    Ok((times_seconds[ROUNDS / 2], answers))
}

fn run_peers(
    workload: &Workload,
    configurations: &[BTreeSet<Pair>],
) -> Result<Vec<PeerResult>, Box<dyn Error>> {
    let python = std::env::var("LEAFWARD_PYTHON").unwrap_or_else(|_| "python3".to_owned());
    let mut peers = Command::new(&python)
        .args(["-c", include_str!("peers.py")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .map_err(|error| format!("{python}: {error}"))?;
    let task = json!({
        "nodes": workload.nodes,
        "slots": SLOTS.len(),
        "patterns": workload.patterns,
        "configurations": configurations,
    });
    let mut input = peers.stdin.take().ok_or("the peers have no input")?;
    let sent = input.write_all(task.to_string().as_bytes());
    drop(input);
    let output = peers.wait_with_output()?;
    if !output.status.success() {
        return Err("the peers failed; LEAFWARD_PYTHON needs rustworkx and igraph".into());
    }
    sent?;
    Ok(serde_json::from_slice(&output.stdout)?)
}
