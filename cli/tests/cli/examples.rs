//! Tests that the examples behave as the docs describe.

use std::fs;
use std::path::{Path, PathBuf};

use crate::process::Process;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

#[track_caller]
fn output(arguments: &str) -> Vec<String> {
    let (status, lines) = Process::start(&root(), arguments).finish();
    assert_eq!(status, Some(0), "{arguments}");
    lines
}

#[track_caller]
fn check_page_shows(page: &str, lines: &[String]) {
    let text = fs::read_to_string(root().join(page)).unwrap();
    assert!(
        lines.len() > 2 && text.contains(&lines.join("\n")),
        "{page} lacks {lines:#?}"
    );
}

fn tree(lines: Vec<String>) -> Vec<String> {
    lines
        .into_iter()
        .take_while(|line| !line.is_empty())
        .collect()
}

#[test]
fn the_docs_show_the_trees_that_the_commands_draw() {
    check_page_shows(
        "README.md",
        &tree(output(
            "run -f examples/factory --feed examples/factory/readings.csv",
        )),
    );
    check_page_shows(
        "docs/guides/strategies.md",
        &tree(output("explain -f examples/strategies/mains.yaml")),
    );
    check_page_shows(
        "docs/concepts/failover.md",
        &output("explain -f examples/failover --without hall"),
    );
}

#[test]
fn the_strategy_by_load_relieves_only_the_gateway_with_a_quick_uplink() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().display();
    output(&format!("run -f examples/strategies/busy.yaml --out {out}"));
    let events = fs::read_to_string(folder.path().join("events.csv")).unwrap();
    let hosts = |place: &str| {
        let rows = events.lines().filter(|row| row.contains(place));
        let mut hosts = Vec::from_iter(rows.filter_map(|row| row.split(',').nth(6)));
        hosts.dedup();
        hosts
    };
    assert_eq!(hosts("#barn"), ["barn", "farm", "barn"]);
    assert_eq!(hosts("#meadow"), ["meadow"]);
}

#[test]
fn the_readme_shows_the_events_of_its_example() {
    let without_time = |line: &str| Some(line.split_once("Z  ")?.1.to_owned());
    let readme = include_str!("../../../README.md");
    let mut shown = Vec::from_iter(readme.lines().filter_map(without_time));
    let printed = output("run -f examples/factory --feed examples/factory/readings.csv");
    let mut printed = Vec::from_iter(printed.iter().filter_map(|line| without_time(line)));
    // Only the events of the same node have a defined order.
    shown.sort();
    printed.sort();
    assert_eq!((shown.len(), &shown), (6, &printed));
}

#[test]
fn a_replay_gives_the_same_bytes_each_time() {
    let replay = || output("replay -f examples/factory examples/factory/readings.csv -o json");
    let first = replay();
    assert_eq!((first.len(), &first), (8, &replay()));
}

#[test]
fn lowest_misses_the_labeller_and_check_warns_of_it() {
    let events =
        output("replay -f examples/strategies/missed.yaml examples/strategies/missed.csv -o json");
    let count = |rule: &str| {
        events
            .iter()
            .filter(|event| event.contains(rule) && event.contains("labeller"))
            .count()
    };
    assert_eq!(
        (events.len(), count("by-complete"), count("by-lowest")),
        (3, 1, 0)
    );
    let check = Process::start(&root(), "check -f examples/strategies/missed.yaml");
    assert!(
        check
            .note_after("can miss conclusions")
            .contains("`annex-temperature`, `labeller-active`")
    );
    assert_eq!(check.finish().0, Some(0));
}

#[test]
fn the_mains_strategy_follows_the_power_supply() {
    let folder = tempfile::tempdir().unwrap();
    let manifest = fs::read_to_string(root().join("examples/strategies/mains.yaml")).unwrap();
    fs::write(
        folder.path().join("farm.yaml"),
        manifest.replace("f:power f:battery", "f:power f:mains"),
    )
    .unwrap();
    let (_, lines) = Process::start(folder.path(), "explain -f farm.yaml").finish();
    assert_eq!(
        tree(lines),
        [
            "farm",
            "├─ barn    1 sensor  frost",
            "└─ meadow  1 sensor  frost"
        ]
    );
}

#[test]
fn a_printed_envelope_can_be_applied_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let manifest = fs::read_to_string(root().join("examples/strategies/missed.yaml")).unwrap();
    let envelope = output("explain -f examples/strategies/missed.yaml --envelope by-lowest");
    let (head, _) = manifest.split_once("  strategy: lowest").unwrap();
    fs::write(
        folder.path().join("plant.yaml"),
        format!("{head}  shacl: |\n    {}\n", envelope.join("\n    ")),
    )
    .unwrap();
    fs::copy(
        root().join("examples/strategies/missed.csv"),
        folder.path().join("missed.csv"),
    )
    .unwrap();
    let (_, applied) =
        Process::start(folder.path(), "replay -f plant.yaml missed.csv -o json").finish();
    assert_eq!(
        applied,
        output("replay -f examples/strategies/missed.yaml examples/strategies/missed.csv -o json")
    );
}
