//! Helpers for the tests of temporal formulas and SPARQL.

mod examples;
mod exports;
mod formulas;
mod limits;
mod peers;
mod public;
mod random;
mod reading;
mod reference;
mod sparql;
mod traces;

use std::io::Cursor;
use std::ops::{ControlFlow, Range};

use serde_json::Value;

use super::*;
use crate::seeds;

const EX: &str = "http://example.org/";

fn read(files: &[&[u8]]) -> Result<Graph, ReadError> {
    let mut builder = GraphBuilder::default();
    for file in files {
        builder.add("input", Cursor::new(file.to_vec()))?;
    }
    Ok(builder.finish())
}

/// Reads Turtle in which the empty prefix is already declared.
fn turtle(text: &str) -> Graph {
    read(&[format!("@prefix : <{EX}> .\n{text}").as_bytes()]).unwrap()
}

/// An outcome with its answers. The tests' namespace is removed from IRIs.
#[derive(Debug)]
struct Reply {
    outcome: Outcome,
    /// Each row is one solution's values, separated by spaces.
    rows: Vec<String>,
    path: Vec<String>,
    loop_start: Option<usize>,
}

fn ask_shard(graph: &Graph, spec: &Spec, shard: (usize, usize)) -> Reply {
    let short = |value: &Value| match value {
        Value::String(text) => text.trim_start_matches(EX).to_owned(),
        other => other.to_string(),
    };
    let (mut rows, mut states, mut start) = (Vec::new(), Vec::new(), None);
    let outcome = run(graph, spec, shard, &mut |answer| {
        match answer {
            Answer::Solution { values } => {
                rows.push(Vec::from_iter(values.0.iter().map(|it| short(&it.1))).join(" "));
            }
            Answer::Verdict {
                path, loop_start, ..
            } => {
                (states, start) = (path.iter().map(short).collect(), loop_start);
            }
        }
        ControlFlow::Continue(())
    });
    Reply {
        outcome: outcome.unwrap_or_else(|error| panic!("{}: {error}", spec.text)),
        rows,
        path: states,
        loop_start: start,
    }
}

fn ask_spec(graph: &Graph, spec: &Spec) -> Reply {
    ask_shard(graph, spec, (0, 1))
}

fn ask(graph: &Graph, language: Language, text: &str) -> Reply {
    ask_spec(graph, &Spec::new(language, text))
}

fn exported(graph: &Graph, spec: &Spec, target: Target) -> Result<String, ExportError> {
    let mut bytes = Vec::new();
    export(graph, spec, target, &mut bytes)?;
    Ok(String::from_utf8(bytes).unwrap())
}
