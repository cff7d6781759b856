//! Compares a query that has a placeholder with asking NuSMV about each state in turn.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use leafward_analysis::temporal::{Answer, Graph, Language, Spec, Target, export};
use oxrdfio::RdfFormat;

use crate::{answers, building, timed};

const ELEMENT_COUNT: usize = 200;
const ROUND_COUNT: usize = 7;
const RATIO_MIN: f64 = 100.0;
const FORMULAS: [&str; 3] = [
    "EF (b:element7 & EX ?x)",
    "EF (?x & is b:Door & EX EF b:element7)",
    "AG (is b:Room -> EF ?x)",
];

pub fn compare(folder: &Path) -> bool {
    let path = folder.join("small.ttl");
    let bytes = building::write(RdfFormat::Turtle, ELEMENT_COUNT);
    std::fs::write(&path, bytes).expect("the folder takes it");
    println!("\n| query | states | answers | Leafward, ms | NuSMV, s | ratio |");
    println!("|---|---|---|---|---|---|");
    let ratios = FORMULAS.map(|text| ratio(text, &path));
    ratios.iter().all(|&ratio| ratio >= RATIO_MIN)
}

/// Returns each solution, written as a formula would write it.
fn solutions(graph: &Graph, text: &str) -> BTreeSet<String> {
    let written = |answer: Answer| match answer {
        Answer::Solution { values } => match values.0[0].1.as_str() {
            Some(iri) if iri.starts_with(building::NAMESPACE) => format!("<{iri}>"),
            _ => values.0[0].1.to_string(),
        },
        Answer::Verdict { .. } => unreachable!("the formula has a placeholder"),
    };
    let (answers, _) = answers(graph, &Spec::new(Language::Ctl, text));
    answers.into_iter().map(written).collect()
}

fn ratio(text: &str, path: &Path) -> f64 {
    let read = || Graph::read(&[path]).expect("it is valid");
    let rounds = (0..ROUND_COUNT).map(|_| timed(|| solutions(&read(), text)));
    let (ours, our_seconds) = rounds.min_by(|a, b| a.1.total_cmp(&b.1)).expect("a round");

    let graph = read();
    let states = solutions(&graph, "EF ?x");
    let (verdicts, their_seconds) = nusmv(&one_claim_each(&graph, text, &states), path);
    assert_eq!(verdicts.len(), states.len());
    let theirs = states.iter().zip(verdicts).filter(|it| it.1).map(|it| it.0);
    assert!(ours.iter().eq(theirs), "the answers to {text} differ");
    let ratio = their_seconds / our_seconds;
    let (state_count, answer_count, our_ms) = (states.len(), ours.len(), our_seconds * 1e3);
    println!(
        "| `{text}` | {state_count} | {answer_count} | {our_ms:.2} | {their_seconds:.2} | {ratio:.0} |"
    );
    ratio
}

/// Writes one model with a claim for each state, so that NuSMV starts and builds the model only
/// once.
fn one_claim_each(graph: &Graph, text: &str, states: &BTreeSet<String>) -> String {
    let claims = Vec::from_iter(states.iter().map(|state| text.replace("?x", state)));
    let spec = Spec::new(Language::Ctl, claims.join(" & "));
    let mut bytes = Vec::new();
    export(graph, &spec, Target::NuSmv, &mut bytes).expect("it has no placeholder");
    let whole = String::from_utf8(bytes).expect("it is text");
    let (model, conjunction) = whole.rsplit_once("CTLSPEC ").expect("it has a claim");
    let inner = &conjunction.trim_end()[1..conjunction.trim_end().len() - 1];
    let mut depth = 0;
    let parts = inner.split(|c| {
        depth += i32::from(c == '(') - i32::from(c == ')');
        depth == 0 && c == '&'
    });
    parts.fold(model.to_owned(), |text, part| {
        text + "CTLSPEC " + part + "\n"
    })
}

/// Runs NuSMV, and returns its verdicts in order and its time minus that of a run on an empty
/// model.
fn nusmv(model: &str, beside: &Path) -> (Vec<bool>, f64) {
    let program =
        std::env::var_os("LEAFWARD_NUSMV").expect("LEAFWARD_NUSMV names the NuSMV program");
    let path = beside.with_extension("smv");
    let ask = |model: &str| {
        std::fs::write(&path, model).expect("the folder takes it");
        let mut command = Command::new(&program);
        timed(|| {
            command
                .arg("-dcx")
                .arg(&path)
                .output()
                .expect("NuSMV starts")
        })
    };
    let starts = (0..3).map(|_| ask("MODULE main\n").1);
    let start_seconds = starts.fold(f64::MAX, f64::min);
    let (output, seconds) = ask(model);
    let report = String::from_utf8_lossy(&output.stdout);
    let lines = report
        .lines()
        .filter(|line| line.starts_with("-- specification"));
    (
        lines.map(|line| line.ends_with("is true")).collect(),
        seconds - start_seconds,
    )
}
