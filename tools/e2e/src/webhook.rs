//! Serves HTTP from the test's own process, at an address that pods can reach.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::Value;

use crate::variable;

/// A server that records the events posted to it, and answers a GET with the text from `set_file`.
pub struct Webhook {
    pub url: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    events: Vec<Value>,
    is_refusing: bool,
    file: String,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("no thread has panicked")
}

impl Webhook {
    pub fn start() -> Webhook {
        let ip = variable("LEAFWARD_WEBHOOK_IP");
        let listener = TcpListener::bind((ip, 0)).expect("an address of this machine");
        let url = format!("http://{}/hook", listener.local_addr().expect("bound"));
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = shared.clone();
                std::thread::spawn(move || serve(stream, &state));
            }
        });
        Webhook { url, state }
    }

    /// Returns the events in order of arrival, without repetitions of an `id`.
    pub fn events(&self) -> Vec<Value> {
        lock(&self.state).events.clone()
    }

    /// Sets whether the server refuses events, with status 503.
    pub fn set_refusing(&self, is_refusing: bool) {
        lock(&self.state).is_refusing = is_refusing;
    }

    pub fn set_file(&self, text: &str) {
        lock(&self.state).file = text.to_owned();
    }
}

fn serve(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(&stream);
    let (mut length_bytes, mut is_get) = (0, false);
    for line in (&mut reader).lines() {
        let line = line?.to_lowercase();
        is_get |= line.starts_with("get ");
        match line.split_once(": ") {
            Some(("content-length", value)) => length_bytes = value.parse().unwrap_or_default(),
            _ if line.is_empty() => break,
            _ => {}
        }
    }
    let (status, body) = if is_get {
        ("200 OK", lock(state).file.clone())
    } else {
        let sent = serde_json::from_reader(reader.take(length_bytes))?;
        (take(sent, &mut lock(state)), String::new())
    };
    let length = body.len();
    write!(
        stream,
        "HTTP/1.1 {status}\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{body}"
    )
}

fn take(sent: Value, state: &mut State) -> &'static str {
    if state.is_refusing {
        return "503 Service Unavailable";
    }
    let events = match sent {
        Value::Array(events) => events,
        event => vec![event],
    };
    for event in events {
        if state.events.iter().all(|old| old["id"] != event["id"]) {
            state.events.push(event);
        }
    }
    "200 OK"
}
