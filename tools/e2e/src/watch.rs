//! Runs `leafward watch`, and reads its events.

use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use serde_json::Value;

use crate::{Process, WAIT_TIMEOUT};

pub struct Watch {
    _process: Process,
    events: Receiver<String>,
    messages: Receiver<String>,
}

impl Watch {
    /// Starts the command, and waits until it has subscribed.
    pub(crate) fn start(mut command: Command) -> Watch {
        let mut child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("leafward starts");
        let (events, messages) = (
            lines(child.stdout.take().expect("piped")),
            lines(child.stderr.take().expect("piped")),
        );
        let watch = Watch {
            _process: Process(child),
            events,
            messages,
        };
        watch.await_message("Watching");
        watch
    }

    #[track_caller]
    pub fn await_message(&self, text: &str) {
        let mut messages = std::iter::from_fn(|| self.messages.recv_timeout(WAIT_TIMEOUT).ok())
            .inspect(|message| eprintln!("watch: {message}"));
        assert!(
            messages.any(|message| message.contains(text)),
            "the watch never said {text:?}"
        );
    }

    /// Returns the summaries of the next `count` events, or of fewer if the wait times out.
    pub fn next(&self, count: usize) -> Vec<String> {
        self.summaries().take(count).collect()
    }

    /// Returns the summary of a rule's next event, and skips the events of other rules.
    pub fn next_of(&self, rule: &str) -> String {
        self.summaries()
            .find(|summary| summary.split(' ').nth(1) == Some(rule))
            .unwrap_or_default()
    }

    fn summaries(&self) -> impl Iterator<Item = String> {
        std::iter::from_fn(|| self.events.recv_timeout(WAIT_TIMEOUT).ok())
            .map(|line| summarize(&line))
    }
}

/// Summarizes a line of JSON as `raised RULE v1 on NODE VALUES`.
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
