//! Compares the temporal checker's speed with the RDF parser alone and with NuSMV.
//! `docs/reference/performance.md` describes the method.

mod building;
mod loading;
mod query;
mod scale;

use std::ops::ControlFlow;
use std::process::ExitCode;
use std::time::Instant;

use leafward_analysis::temporal::{Answer, Graph, Outcome, Spec, run};

fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    let result = work();
    (result, start.elapsed().as_secs_f64())
}

fn answers(graph: &Graph, spec: &Spec) -> (Vec<Answer>, Outcome) {
    let mut answers = Vec::new();
    let outcome = run(graph, spec, (0, 1), &mut |answer| {
        answers.push(answer);
        ControlFlow::Continue(())
    });
    (answers, outcome.expect("the formula is valid"))
}

/// The argument `loading`, `query` or `scale` selects a single benchmark.
fn main() -> ExitCode {
    let only = std::env::args().skip(1).find(|it| !it.starts_with('-'));
    if let (Ok(index), Some(path)) = (std::env::var(scale::QUESTION_VARIABLE), &only) {
        scale::ask(index.parse().expect("a question's number"), path);
        return ExitCode::SUCCESS;
    }
    let is_wanted = |name: &str| only.as_ref().is_none_or(|only| only == name);
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut is_met = true;
    if is_wanted("loading") {
        is_met &= loading::compare(folder.path());
    }
    if is_wanted("query") {
        is_met &= query::compare(folder.path());
    }
    if is_wanted("scale") {
        scale::show(folder.path());
    }
    if !is_met {
        println!("A target is missed.");
    }
    ExitCode::from(u8::from(!is_met))
}
