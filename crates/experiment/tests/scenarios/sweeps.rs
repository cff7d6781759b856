//! Tests whole sweeps in virtual time: their bytes, their shards, their statistics and an early end.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::future::pending;
use std::io::BufReader;
use std::path::Path;
use std::process::Command;

use leafward_experiment::{Comparison, Experiment, LocalTestbed, Progress, Shard, Summary};
use leafward_manifest::{Inputs, ValidSweep};
use tokio::sync::Notify;

use crate::fixture::{PLANT, block_on, load, run};

/// It has 12 runs, and uses each kind of randomness.
const SWEEP: &str = "clock: virtual, duration: 20s, warmup: 2s, seeds: [1, 2, 3], compare: [CIR],
    variants: [{name: mine, strategy: lowest, delivery: direct}], parameters: {latency: [5ms, 40ms]},
    workload: [{sensor: shake, every: 100ms, arrivals: poisson, normal: {mean: 5, stddev: 2}}],
    nodes: [{select: '*', stepTime: 20ms, watts: {idle: 2, busy: 5}}], churn: [{select: hall, up: 10s, down: 1s}],
    links: [{select: {depth: 1}, latency: '$(latency)', jitter: 2ms, loss: 1%, bandwidth: 1Mbit}],
    events: [{at: 5s, slow: press, by: 3, for: 2s}]";

type Files = BTreeMap<String, Vec<u8>>;

/// Returns the files that `perform` writes.
fn files_of(sweep: &ValidSweep, perform: impl FnOnce(Experiment<'_>) -> Summary) -> Files {
    let folder = tempfile::tempdir().unwrap();
    let summary = perform(Experiment {
        out: Some(folder.path()),
        ..Experiment::new(sweep)
    });
    let read = |name: String| (name.clone(), fs::read(folder.path().join(name)).unwrap());
    summary.files.into_iter().map(read).collect()
}

fn files_on_cores(sweep: &ValidSweep, cores: usize) -> Files {
    files_of(sweep, |experiment| {
        let (experiment, testbed) = (
            Experiment {
                cores,
                ..experiment
            },
            LocalTestbed::new(sweep),
        );
        block_on(experiment.run(&testbed, pending(), &|_| {})).unwrap()
    })
}

#[track_caller]
fn check_equal(found: &Files, expected: &Files) {
    assert!(found.keys().eq(expected.keys()), "{:?}", found.keys());
    for (name, bytes) in expected {
        assert!(found[name] == *bytes, "{name} differs");
    }
}

/// Writes the files of three shards into `folder`, and returns them opened.
fn run_shards(sweep: &ValidSweep, folder: &Path) -> Vec<BufReader<File>> {
    let open = |index| {
        let (file, shard) = (
            folder.join(format!("shard-{index}")),
            Shard { index, count: 3 },
        );
        block_on(Experiment::new(sweep).run_shard(shard, &file, pending(), &|_| {})).unwrap();
        BufReader::new(File::open(file).unwrap())
    };
    [2, 0, 1].map(open).into()
}

#[test]
fn a_sweep_gives_the_same_bytes_on_one_core_on_two_in_shards_and_from_its_own_manifests() {
    let (sweep, folder) = load(PLANT, SWEEP, &[]);
    let first = files_on_cores(&sweep, 1);
    assert!(
        first.contains_key("figures/p50-by-latency.svg") && first["trace.jsonl"].len() > 100_000
    );
    check_equal(&files_on_cores(&sweep, 2), &first);

    let shards = run_shards(&sweep, folder.path());
    check_equal(&files_of(&sweep, |it| it.merge(shards).unwrap()), &first);

    let manifest = folder.path().join("again.yaml");
    fs::write(&manifest, &first["as-run/manifests.yaml"]).unwrap();
    let mut loaded = leafward_manifest::load(&Inputs::new(vec![manifest]));
    check_equal(
        &files_on_cores(&loaded.scenarios.pop().unwrap().1, 1),
        &first,
    );
}

#[test]
fn a_shard_that_breaks_off_makes_the_results_incomplete() {
    let (sweep, folder) = load(PLANT, SWEEP, &[]);
    let shards = run_shards(&sweep, folder.path());
    let file = File::options()
        .write(true)
        .open(folder.path().join("shard-1"))
        .unwrap();
    file.set_len(file.metadata().unwrap().len() - 100).unwrap();
    let summary = Experiment::new(&sweep).merge(shards).unwrap();
    let failure = &summary.failures()[0];
    assert!(
        failure.starts_with("a shard's file cannot be read") && failure.ends_with("11 of 12 runs"),
        "{failure}"
    );
}

#[test]
fn an_interrupted_sweep_keeps_the_runs_that_it_finished() {
    let (sweep, _folder) = load(PLANT, SWEEP, &[]);
    let (whole, stop) = (files_on_cores(&sweep, 2), Notify::new());
    let on_progress = |progress: &Progress| {
        if progress.run == 8 {
            stop.notify_one();
        }
    };
    let mut finished_count = 0;
    let kept = files_of(&sweep, |experiment| {
        let (experiment, testbed) = (
            Experiment {
                cores: 1,
                ..experiment
            },
            LocalTestbed::new(&sweep),
        );
        let summary = block_on(experiment.run(&testbed, stop.notified(), &on_progress)).unwrap();
        finished_count = summary.incomplete.as_ref().unwrap().finished_runs as usize;
        let marks = summary.variants.iter().map(|one| one.incomplete);
        assert_eq!(Vec::from_iter(marks)[..3], [false, false, true]);
        summary
    });
    // The eighth run may end before it sees the request.
    assert!((7..=8).contains(&finished_count));
    let text = |name: &str| String::from_utf8_lossy(&kept[name]);
    assert_eq!(text("runs.csv").lines().count(), 1 + finished_count);
    for name in ["runs.csv", "events.csv", "nodes.csv", "trace.jsonl"] {
        assert!(whole[name].starts_with(&kept[name]), "{name}");
    }
    assert!(text("report.html").contains(">Incomplete<"));
}

#[test]
fn a_comparison_tells_a_real_difference_from_none() {
    let with_latency = |latency: &str| {
        let fields = format!(
            "clock: virtual, duration: 10s, seeds: [1, 2, 3], links: [{{node: hall, latency: {latency}, jitter: 1ms}}],
             workload: [{{sensor: shake, every: 100ms, uniform: [0, 10]}}]"
        );
        run(&fields).summary
    };
    let comparison = Comparison::new(&with_latency("10ms"), &with_latency("30ms"));
    let figures = &comparison.variants[0].figures;
    let [p50, events] =
        ["p50", "events"].map(|name| figures.iter().find(|one| one.figure == name).unwrap());
    assert!((p50.difference.unwrap() - 20.0).abs() < 0.5);
    assert_eq!(
        (
            p50.exceeds_intervals,
            events.difference,
            events.exceeds_intervals
        ),
        (Some(true), Some(0.0), Some(false))
    );
    assert_eq!(comparison.warnings(), [""; 0]);
}

#[test]
#[ignore = "needs Python with pandas and SciPy"]
fn pandas_and_scipy_get_the_same_percentiles_and_intervals_from_the_files() {
    let results = run(&format!("{SWEEP}, repeat: 2"));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scenarios/recompute.py");
    let output = Command::new("python3")
        .arg(script)
        .arg(results.path(""))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert_eq!(String::from_utf8_lossy(&output.stdout), "4 results agree\n");
}
