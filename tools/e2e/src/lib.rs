//! Drives a real cluster as a user does: with `kubectl`, `helm` and `leafward`.
//!
//! `docs/guides/kubernetes.md` lists the programs and the environment variables that the tests
//! need. Without them, the tests fail.

mod client;
mod cluster;
mod forward;
mod link;
mod mosquitto;
mod proxy;
mod watch;
mod webhook;

use std::fmt::Debug;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

pub use client::AgentClient;
pub use cluster::{Cluster, NAMESPACE, OPERATOR_NAMESPACE};
pub use forward::{Forward, Process};
pub use link::LinkOutage;
pub use mosquitto::Mosquitto;
pub use proxy::Proxy;
pub use watch::Watch;
pub use webhook::Webhook;

/// The timeout of every wait. It is generous, because it only decides how soon a failure is
/// reported.
const WAIT_TIMEOUT: Duration = Duration::from_secs(300);

/// Waits until `observe` returns `expected`, and panics after `WAIT_TIMEOUT`.
#[track_caller]
pub fn eventually<T: PartialEq<U> + Debug, U: Debug>(observe: impl Fn() -> T, expected: U) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        let observed = observe();
        if observed == expected {
            return;
        }
        assert!(
            Instant::now() < deadline,
            "expected {expected:?}, but it stays {observed:?}"
        );
        std::thread::sleep(Duration::from_millis(250));
    }
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// Returns a Leafward resource of this kind.
pub fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

pub fn variable(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set; see the tests in docs/guides/kubernetes.md"))
}

pub fn repository_root() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn command(program: impl AsRef<std::ffi::OsStr>, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).current_dir(repository_root());
    command
}

/// Runs a command with `input` on stdin. Returns its stdout, or its stderr if it fails.
fn try_run(command: &mut Command, input: &str) -> Result<String, String> {
    let spawned = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = spawned.map_err(|error| format!("cannot start it: {error}"))?;
    // A write error is ignored, because a command that exits before reading explains why on stderr.
    drop(
        child
            .stdin
            .take()
            .map(|mut stdin| stdin.write_all(input.as_bytes())),
    );
    let output = child
        .wait_with_output()
        .map_err(|error| error.to_string())?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() {
        Ok(text(&output.stdout))
    } else {
        Err(text(&output.stderr))
    }
}

#[track_caller]
fn run(command: &mut Command, input: &str) -> String {
    match try_run(command, input) {
        Ok(stdout) => stdout,
        Err(stderr) => panic!("{command:?} failed:\n{stderr}"),
    }
}
