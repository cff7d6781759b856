//! A running `leafward watch`.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use serde_json::Value;

use crate::{PATIENCE, Process};

pub struct Watch {
    _process: Process,
    events: Receiver<String>,
    notes: Receiver<String>,
}

impl Watch {
    /// Returns once it is subscribed.
    pub(crate) fn start(mut command: Command) -> Watch {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("leafward starts");
        let (events, notes) = (
            lines(child.stdout.take().expect("piped")),
            lines(child.stderr.take().expect("piped")),
        );
        let watch = Watch {
            _process: Process(child),
            events,
            notes,
        };
        watch.await_note("Watching");
        watch
    }

    #[track_caller]
    pub fn await_note(&self, text: &str) {
        let mut notes = std::iter::from_fn(|| self.notes.recv_timeout(PATIENCE).ok())
            .inspect(|note| eprintln!("watch: {note}"));
        assert!(
            notes.any(|note| note.contains(text)),
            "the watch never said {text:?}"
        );
    }

    /// The next events, as `summarize` gives them; fewer, if they do not come.
    pub fn next(&self, count: usize) -> Vec<String> {
        self.summaries().take(count).collect()
    }

    /// The next event of one rule.
    pub fn next_of(&self, rule: &str) -> String {
        self.summaries()
            .find(|summary| summary.split(' ').nth(1) == Some(rule))
            .unwrap_or_default()
    }

    fn summaries(&self) -> impl Iterator<Item = String> {
        std::iter::from_fn(|| self.events.recv_timeout(PATIENCE).ok()).map(|line| summarize(&line))
    }
}

/// `raised RULE v1 on NODE VALUES`, from a line of JSON.
fn summarize(line: &str) -> String {
    let event: Value =
        serde_json::from_str(line).unwrap_or_else(|error| panic!("{line:?} is no event: {error}"));
    let [kind, rule, node] =
        ["event", "rule", "node"].map(|field| event[field].as_str().unwrap_or_default());
    format!(
        "{kind} {rule} v{} on {node} {}",
        event["version"], event["values"]
    )
}

fn lines(stream: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(stream)
            .lines()
            .map_while(Result::ok)
            .try_for_each(|line| sender.send(line))
    });
    receiver
}
