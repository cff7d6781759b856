//! Measures time and memory at two graph sizes, with each formula in a process of its own.

use std::ops::ControlFlow;
use std::path::Path;
use std::process::Command;

use leafward_analysis::temporal::{Graph, Language, Spec, run};
use oxrdfio::RdfFormat;

use crate::{building, timed};

/// Tells the child process which question to ask.
pub const QUESTION_VARIABLE: &str = "LEAFWARD_BENCH_QUESTION";
const FILE_BYTES: [usize; 2] = [5_300_000, 53_000_000];
const ROUND_COUNT: usize = 3;
const QUESTIONS: [(Language, &str); 5] = [
    (Language::Ctl, "AG (is b:Room -> EF is b:Door)"),
    (Language::Ctl, "EF (?x & is b:Door & EX EF b:element7)"),
    (Language::Ctl, "EF (?x & is b:Door & EX (?y & is b:Room))"),
    (Language::Ltl, "G F is b:Room -> G F is b:Door"),
    (
        Language::Sparql,
        "SELECT ?c (COUNT(*) AS ?n) { [] b:touches [ a ?c ] } GROUP BY ?c",
    ),
];

pub fn show(folder: &Path) {
    let paths = FILE_BYTES.map(|size_bytes| {
        let path = folder.join(format!("{size_bytes}.ttl"));
        let bytes = building::of_size(RdfFormat::Turtle, size_bytes);
        std::fs::write(&path, bytes).expect("the folder takes it");
        path
    });
    println!("\n| question | answers | seconds | peak MiB |\n|---|---|---|---|");
    for (index, (_, text)) in QUESTIONS.iter().enumerate() {
        let [small, large] = paths.each_ref().map(|path| {
            let rounds = (0..ROUND_COUNT).map(|_| timed(|| in_child(index, path)));
            rounds.min_by(|a, b| a.1.total_cmp(&b.1)).expect("a round")
        });
        println!(
            "| `{text}` | {}, {} | {:.2}, {:.2} | {}, {} |",
            small.0.0, large.0.0, small.1, large.1, small.0.1, large.0.1
        );
    }
}

/// Asks one question in a child process, and returns the number of answers and the peak memory in
/// MiB.
fn in_child(index: usize, path: &Path) -> (u64, u64) {
    let mut command = Command::new(std::env::current_exe().expect("this program's path"));
    let command = command.env(QUESTION_VARIABLE, index.to_string()).arg(path);
    let output = command.output().expect("this program starts");
    let errors = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{errors}"))
}

/// Answers one question, in the child process.
pub fn ask(index: usize, path: &str) {
    let graph = Graph::read(&[path]).expect("it is valid");
    let spec = Spec::new(QUESTIONS[index].0, QUESTIONS[index].1);
    let outcome = run(&graph, &spec, (0, 1), &mut |_| ControlFlow::Continue(()));
    let outcome = outcome.expect("the formula is valid");
    assert_eq!(outcome.limit, None);
    let status = std::fs::read_to_string("/proc/self/status").expect("this is Linux");
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let peak_kib = peak.and_then(|it| it.split_whitespace().next()?.parse::<u64>().ok());
    let peak_mib = peak_kib.expect("a peak in KiB") >> 10;
    println!("[{}, {peak_mib}]", outcome.answer_count);
}
