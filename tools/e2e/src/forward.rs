//! Runs `kubectl port-forward`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::command;

/// A child process that is killed when this value is dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

pub struct Forward {
    /// The local port, on the loopback interface.
    pub port: u16,
    _process: Process,
}

impl Forward {
    /// Forwards a local port to the pod's `port`. Returns `None` if the pod is not running.
    pub fn open(namespace: &str, pod: &str, port: &str) -> Option<Forward> {
        let child = command("kubectl", &["port-forward", "-n", namespace, pod])
            .args(["--address=127.0.0.1", &format!(":{port}")])
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .expect("kubectl on the PATH");
        let mut process = Process(child);
        let mut lines = BufReader::new(process.0.stdout.take()?).lines();
        let first = lines.next()?.ok()?;
        // kubectl prints a line for each connection, and would stop if nobody read its output.
        std::thread::spawn(move || lines.count());
        Some(Forward {
            port: first.split([':', ' ']).nth(3)?.parse().ok()?,
            _process: process,
        })
    }
}
