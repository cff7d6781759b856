//! Tests `leafward run` with a Scenario.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::process::Process;

const SHAKES: &str = "workload: [{property: 'f:vibration', every: 20ms, uniform: [0, 14]}, {property: 'f:active', every: 20ms, chance: 1}]";

/// Creates a folder with the dairy example, and one Scenario for each pair of a name and its
/// fields.
fn dairy(scenarios: &[(&str, &str)]) -> TempDir {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/factory/leafward.yaml");
    let mut manifest = fs::read_to_string(example).unwrap();
    for (name, fields) in scenarios {
        manifest += &format!(
            "---\napiVersion: leafward.dev/v1alpha1\nkind: Scenario\nmetadata: {{name: {name}}}\nspec: {{topology: factory, {SHAKES}, {fields}}}\n"
        );
    }
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("m.yaml"), manifest).unwrap();
    folder
}

#[test]
fn each_variant_is_one_json_line_and_the_run_leaves_its_files() {
    let folder = dairy(&[(
        "trial",
        "duration: 500ms, compare: [CIR, ADP], expect: {lost: 0, max: 1m}",
    )]);
    let (status, lines) = Process::start(folder.path(), "run -f m.yaml -o json --out a/b").finish();
    assert_eq!((status, lines.len()), (Some(0), 2), "{lines:?}");
    let mut event_count = 0;
    for (line, variant) in lines.iter().zip(["CIR", "ADP"]) {
        let line: Value = serde_json::from_str(line).unwrap();
        let number = |pointer: &str| line.pointer(pointer).unwrap().as_f64().unwrap();
        assert_eq!(
            (&line["variant"], &line["lost"]),
            (&variant.into(), &0.into())
        );
        assert!(number("/uplinkBytes") > 0.0 && number("/delayMs/p50") <= number("/delayMs/p99"));
        let parts =
            ["transfer", "reasoning", "idle"].map(|part| number(&format!("/meanMs/{part}")));
        assert!((parts.iter().sum::<f64>() - number("/meanMs/delay")).abs() < 1e-4);
        event_count += number("/events") as usize;
    }
    let read = |name| fs::read_to_string(folder.path().join("a/b").join(name)).unwrap();
    assert_eq!(read("events.csv").lines().count(), event_count + 1);
    assert!(read("report.html").contains("Expectations met"));
    let is_otlp = |line| serde_json::from_str::<Value>(line).unwrap()["resourceSpans"].is_array();
    let trace = read("trace.jsonl");
    assert!(!trace.is_empty() && trace.lines().all(is_otlp));

    let handover = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/analyses/handover");
    fs::copy(
        handover.join("analyses.yaml"),
        folder.path().join("analyses.yaml"),
    )
    .unwrap();
    for command in ["analyze -f analyses.yaml", "query --ctl true"] {
        let process = Process::start(folder.path(), &format!("{command} a/b/events.csv"));
        process.note_after("events.csv: the file is a Scenario's table of events");
        assert_eq!(process.finish().0, Some(2));
    }
}

#[test]
fn a_failed_expectation_gives_status_1_with_the_figure_and_the_others_still_run() {
    let slow = "duration: 300ms, links: [{node: site, latency: 50ms}], expect: {p50: 10ms}";
    let folder = dairy(&[("slow", slow), ("quick", "duration: 300ms")]);
    let process = Process::start(folder.path(), "run -f m.yaml --out out");
    let failure = process.note_after("failed: slow, default: p50 is ");
    assert!(failure.ends_with("s, over the expected 10 ms"), "{failure}");
    let (status, lines) = process.finish();
    assert_eq!(status, Some(1));
    let tables = lines.windows(2).filter(|pair| pair[0].contains(" p50 "));
    let with_rows = tables.filter(|pair| pair[1].starts_with("default "));
    assert_eq!(with_rows.count(), 2, "{lines:#?}");
    assert!(folder.path().join("out/quick/report.html").exists());

    let (status, _) = Process::start(folder.path(), "run -f m.yaml --scenario quick").finish();
    assert_eq!(status, Some(0));
}

#[test]
fn check_reads_a_recording_as_run_does_and_explain_does_not() {
    let folder = dairy(&[("trial", "duration: 1s")]);
    let manifest = folder.path().join("m.yaml");
    let text = fs::read_to_string(&manifest).unwrap();
    fs::write(
        manifest,
        text.replace(SHAKES, "workload: [{recording: day.csv}]"),
    )
    .unwrap();
    fs::write(folder.path().join("day.csv"), "time,wind\n1773914400,3\n").unwrap();
    for command in ["check -f m.yaml", "run -f m.yaml"] {
        let process = Process::start(folder.path(), command);
        assert!(process.note_after("day.csv").contains("matches no sensor"));
        assert_eq!(process.finish().0, Some(2));
    }
    let (status, _) = Process::start(folder.path(), "explain -f m.yaml").finish();
    assert_eq!(status, Some(0));
}

#[test]
fn compare_sets_two_results_side_by_side_and_names_what_is_no_result() {
    let behind = |latency| {
        format!(
            "clock: virtual, duration: 2s, seeds: [1, 2], links: [{{node: site, latency: {latency}}}]"
        )
    };
    let folder = dairy(&[("near", &behind("10ms")), ("far", &behind("30ms"))]);
    let start = |command| Process::start(folder.path(), command);
    assert_eq!(start("run -f m.yaml --out out").finish().0, Some(0));
    let (status, lines) = start("compare out/near out/far -o json").finish();
    let p50 = serde_json::from_str::<Value>(&lines[0]).unwrap()["figures"][0].take();
    assert_eq!((status, &p50["difference"]), (Some(0), &20.0.into()));
    for (command, message) in [
        ("compare out out/far", "out has no summary.json"),
        ("compare m.yaml out/far", "it is not a Scenario's summary"),
    ] {
        let process = start(command);
        process.note_after(message);
        assert_eq!(process.finish().0, Some(2));
    }
}

#[test]
fn bad_flags_are_refused_before_anything_runs() {
    let (with, without) = (dairy(&[("trial", "duration: 1h")]), dairy(&[]));
    for (folder, flags, message) in [
        (
            &with,
            "--scenario trail",
            "no Scenario `trail`; did you mean `trial`",
        ),
        (&with, "--out m.yaml", "cannot write m.yaml"),
        (&without, "--out out", "need a Scenario"),
    ] {
        let process = Process::start(folder.path(), &format!("run -f m.yaml {flags}"));
        process.note_after(message);
        assert_eq!(process.finish(), (Some(2), Vec::new()));
    }
}

#[test]
fn a_signal_stops_a_scenario() {
    let folder = dairy(&[("trial", "duration: 1h")]);
    let process = Process::start(folder.path(), "run -f m.yaml");
    process.note_after("run 1/1, default, running");
    process.terminate();
    process.note_after("scenario trial: stopped before its end");
    assert_eq!(process.finish(), (Some(2), Vec::new()));
}

#[test]
fn the_example_scenarios_fit_their_trees() {
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    let on_paper_tree = |tree: &str, scenarios: &str| {
        format!(
            "-f factory/paper/{tree}.yaml -f factory/paper/rules.yaml -f scenarios/{scenarios}.yaml"
        )
    };
    let mut all = vec!["-f factory -f scenarios/first.yaml".to_owned()];
    all.extend(
        ["s0", "s1", "s2", "d0", "d1", "d2", "d3", "d4"].map(|tree| on_paper_tree(tree, "paper")),
    );
    all.extend(["rates", "uplink", "settling"].map(|scenarios| on_paper_tree("s2", scenarios)));
    all.extend(["edr", "edr-fit"].map(|scenarios| on_paper_tree("trees", scenarios)));
    all.push(on_paper_tree("d4", "adapt"));
    all.push("-f factory -f scenarios/sweep.yaml".to_owned());
    for files in all {
        let (status, _) = Process::start(&examples, &format!("check {files}")).finish();
        assert_eq!(status, Some(0), "{files}");
    }
}
