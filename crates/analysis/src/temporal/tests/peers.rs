//! Compares our verdicts with those of the real SPIN and NuSMV on our exports.

use std::path::Path;
use std::process::Command;

use fastrand::Rng;

use super::exports::AWKWARD;
use super::reference::{CTL, LTL, Reference, Tree};
use super::*;

fn output(folder: &Path, program: &str, arguments: &[&str]) -> String {
    let done = Command::new(program)
        .args(arguments)
        .current_dir(folder)
        .output();
    let done = done.unwrap_or_else(|error| panic!("{program}: {error}"));
    String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into_owned()
}

fn spin_holds(promela: &str) -> bool {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    std::fs::write(folder.join("model.pml"), promela).unwrap();
    let translated = output(folder, "spin", &["-a", "model.pml"]);
    let compiled = output(folder, "cc", &["-w", "-DNOREDUCE", "-o", "pan", "pan.c"]);
    assert!(
        folder.join("pan").exists(),
        "{translated}{compiled}{promela}"
    );
    let report = output(
        folder,
        folder.join("pan").to_str().unwrap(),
        &["-a", "-w12"],
    );
    assert!(
        report.contains("errors: ") && !report.contains("too small"),
        "{report}"
    );
    report.contains("errors: 0")
}

fn nusmv_holds(model: &str) -> bool {
    let program = std::env::var("LEAFWARD_NUSMV").expect("LEAFWARD_NUSMV names the NuSMV program");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, model).unwrap();
    let report = output(
        Path::new("."),
        &program,
        &["-dcx", file.path().to_str().unwrap()],
    );
    let line = report
        .lines()
        .find(|line| line.starts_with("-- specification"));
    line.unwrap_or_else(|| panic!("{report}{model}"))
        .trim_end()
        .ends_with("is true")
}

/// Returns a random graph and formula. Seed 0 gives a fixed case whose text needs escaping.
fn case(seed: u64, language: Language, depth: usize) -> (Graph, Spec) {
    if seed == 0 {
        let text = if language == Language::Ltl {
            "X !'*/ oops /* \\\\'"
        } else {
            "AX !'é\\u0000'"
        };
        return (
            turtle(&format!(":a :p {AWKWARD} .")),
            Spec::new(language, text),
        );
    }
    let rng = &mut Rng::with_seed(seed);
    let reference = Reference::random(rng, 9);
    let operators: &[&str] = if language == Language::Ltl {
        &LTL
    } else {
        &CTL
    };
    let mut trees = std::iter::repeat_with(|| Tree::random(rng, depth, operators, 0).to_string());
    let text = trees.find(|text| text.len() > 30).unwrap();
    (turtle(&reference.text), Reference::spec(language, text))
}

fn assert_agreement(usual_count: u64, check: impl Fn(u64) -> (Graph, Spec, bool)) {
    let mut counts = [0, 0];
    for seed in seeds(usual_count) {
        let (graph, spec, holds) = check(seed);
        assert_eq!(
            ask_spec(&graph, &spec).outcome.holds,
            Some(holds),
            "seed {seed}: {}",
            spec.text
        );
        counts[usize::from(holds)] += 1;
    }
    println!(
        "agreed on {} formulas that fail and {} that hold",
        counts[0], counts[1]
    );
    assert!(counts[0] > 0 && counts[1] > 0);
}

#[test]
#[ignore = "needs the NuSMV that LEAFWARD_NUSMV names"]
fn nusmv_agrees() {
    assert_agreement(60, |seed| {
        let (graph, spec) = case(seed, [Language::Ctl, Language::Ltl][seed as usize % 2], 4);
        let holds = nusmv_holds(&exported(&graph, &spec, Target::NuSmv).unwrap());
        (graph, spec, holds)
    });
}

#[test]
#[ignore = "needs spin and cc"]
fn spin_agrees() {
    assert_agreement(25, |seed| {
        let language = if seed % 5 == 4 {
            Language::Ctl
        } else {
            Language::Ltl
        };
        // Most CTL formulas have no LTL equivalent, so derived seeds are tried until one exports.
        let attempts = (0..).map(|step| case(seed + (step << 32), language, 3));
        let mut exports = attempts.filter_map(|(graph, spec)| {
            let promela = exported(&graph, &spec, Target::Promela).ok()?;
            Some((graph, spec, spin_holds(&promela)))
        });
        exports.next().unwrap()
    });
}
