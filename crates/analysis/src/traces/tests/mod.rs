//! Helpers for the tests of the trace readers.

pub(crate) mod agents;
mod formats;
mod motion;
mod untidy;

use std::collections::BTreeSet;
use std::io::Cursor;

use super::model::{ANY_LABEL, Fact, Trace};
use super::{Request, Text, Traces, read};

pub(crate) fn text(name: &str, content: impl AsRef<[u8]>) -> Text {
    Text::from_reader(name, Cursor::new(content.as_ref().to_vec())).unwrap()
}

fn with_ranges() -> Request {
    Request {
        ranges: [("safe".to_owned(), 10.0), ("near".to_owned(), 20.0)].into(),
        ..Request::default()
    }
}

/// Reads the files, and returns a line for each configuration, message and warning, or else the
/// error.
fn outline(request: &Request, files: &[&str]) -> Vec<String> {
    let texts = files
        .iter()
        .zip('a'..)
        .map(|(content, name)| text(&name.to_string(), content));
    let traces = match read(texts, request) {
        Ok(traces) => traces,
        Err(error) => return vec![error.to_string()],
    };
    let runs = traces.runs.iter().flat_map(|run| outline_run(&traces, run));
    runs.chain(traces.warnings.clone()).collect()
}

fn outline_run(traces: &Traces, run: &Trace) -> Vec<String> {
    let text = |symbol| traces.symbols.text(symbol);
    let name = |node: u32| text(run.names[node as usize]);
    let mut lines = Vec::from_iter((!run.run.is_empty()).then(|| format!("{:?}", run.run)));
    for (configuration, seconds) in (0..).zip(&run.times_seconds) {
        let facts = run.flips.keys().filter(|&&f| run.holds(f, configuration));
        let words = facts.filter_map(|fact| match *fact {
            Fact::Present(node) => Some((0, name(node).to_owned())),
            Fact::Link(.., ANY_LABEL) => None,
            Fact::Link(a, b, label) => {
                Some((1, format!("{}-{}:{}", name(a), name(b), text(label))))
            }
            Fact::Has(n, key, value) => {
                Some((2, format!("{}.{}={}", name(n), text(key), text(value))))
            }
        });
        let words = BTreeSet::from_iter(words).into_iter().map(|word| word.1);
        lines.push(format!("{seconds}: {}", Vec::from_iter(words).join(" ")));
    }
    for message in &run.messages {
        let (seconds, from, to) = (message.time_seconds, name(message.from), name(message.to));
        lines.push(format!("{seconds}: {from}>{to}:{}", text(message.name)));
    }
    lines
}

#[track_caller]
fn check(request: &Request, file: &str, expected: &[&str]) {
    assert_eq!(outline(request, &[file]), expected);
}
