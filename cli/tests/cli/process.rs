//! Starts a `leafward` process, and lets a test interact with it while it runs.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

/// How long a test waits for the process. The limit is generous, because it exists to fail a test
/// that hangs, and not to measure speed.
const PATIENCE: Duration = Duration::from_secs(60);

pub const BINARY: &str = env!("CARGO_BIN_EXE_leafward");

pub struct Process {
    child: Child,
    stdout: Receiver<String>,
    stderr: Receiver<String>,
}

impl Process {
    /// Starts `leafward` in `folder`. `arguments` are split at spaces.
    pub fn start(folder: &Path, arguments: &str) -> Process {
        Process::start_as(Command::new(BINARY), folder, arguments)
    }

    pub fn start_as(mut command: Command, folder: &Path, arguments: &str) -> Process {
        let mut child = command
            .args(arguments.split(' '))
            .current_dir(folder)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (stdout, stderr) = (
            lines(child.stdout.take().unwrap()),
            lines(child.stderr.take().unwrap()),
        );
        Process {
            child,
            stdout,
            stderr,
        }
    }

    #[track_caller]
    pub fn next_line(&self) -> String {
        self.stdout
            .recv_timeout(PATIENCE)
            .expect("nothing more on stdout")
    }

    /// Waits for `marker` on stderr, and returns the rest of its line.
    #[track_caller]
    pub fn note_after(&self, marker: &str) -> String {
        let mut passed = Vec::new();
        while let Ok(line) = self.stderr.recv_timeout(PATIENCE) {
            match line.split_once(marker) {
                Some((_, rest)) => return rest.to_owned(),
                None => passed.push(line),
            }
        }
        panic!("no {marker:?} in {passed:#?}");
    }

    /// Waits until `leafward run` serves HTTP, and returns the address that it listens on.
    #[track_caller]
    pub fn gateway_address(&self) -> String {
        self.note_after("POST readings to http://")
            .replace("/v1/readings", "")
    }

    pub fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the process to exit, and returns its status and the unread lines of stdout.
    pub fn finish(mut self) -> (Option<i32>, Vec<String>) {
        let rest = std::iter::from_fn(|| match self.stdout.recv_timeout(PATIENCE) {
            Err(mpsc::RecvTimeoutError::Timeout) => panic!("it does not exit"),
            line => line.ok(),
        });
        let rest = rest.collect();
        (self.child.wait().unwrap().code(), rest)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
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

/// Sends a request as HTTP/1.0, so that the response is not chunked.
fn request(address: &str, route: &str, body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(
        stream,
        "{route} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    stream
}

/// Posts readings, and returns the whole response, including its headers.
pub fn post(address: &str, body: &str) -> String {
    post_to(address, "/v1/readings", body)
}

pub fn post_to(address: &str, path: &str, body: &str) -> String {
    std::io::read_to_string(request(address, &format!("POST {path}"), body)).unwrap()
}

/// Requests `path`, and returns the whole response, including its headers.
pub fn get(address: &str, path: &str) -> String {
    std::io::read_to_string(request(address, &format!("GET {path}"), "")).unwrap()
}

/// Subscribes to `path`, and returns the lines that arrive after the subscription is active.
pub fn subscribe(address: &str, path: &str) -> impl Iterator<Item = String> + use<> {
    let mut lines = BufReader::new(request(address, &format!("GET {path}"), ""))
        .lines()
        .map(Result::unwrap);
    assert!(lines.next().unwrap().contains(" 200 "));
    lines.filter(|line| line.starts_with('{'))
}

pub fn first_event(address: &str) -> String {
    subscribe(address, "/v1/events?raised=true").next().unwrap()
}
