//! An HTTP server in the test's own process, which keeps the events that it is sent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::Value;

pub struct Webhook {
    pub url: String,
    events: Arc<Mutex<Vec<Value>>>,
}

impl Webhook {
    pub fn start(ip: &str) -> Webhook {
        let listener = TcpListener::bind((ip, 0)).expect("an address of this machine");
        let url = format!("http://{}/hook", listener.local_addr().expect("bound"));
        let events = Arc::<Mutex<Vec<Value>>>::default();
        let kept = events.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let kept = kept.clone();
                std::thread::spawn(move || serve(stream, &kept));
            }
        });
        Webhook { url, events }
    }

    /// In order of arrival, each once.
    pub fn events(&self) -> Vec<Value> {
        self.events.lock().expect("no thread has panicked").clone()
    }
}

fn serve(mut stream: TcpStream, kept: &Mutex<Vec<Value>>) -> io::Result<()> {
    let mut reader = BufReader::new(&stream);
    let mut length_bytes = 0;
    for line in (&mut reader).lines() {
        match line?.to_lowercase().split_once(": ") {
            Some(("content-length", value)) => length_bytes = value.parse().unwrap_or_default(),
            None if length_bytes > 0 => break,
            _ => {}
        }
    }
    let events = match serde_json::from_reader(reader.take(length_bytes))? {
        Value::Array(events) => events,
        event => vec![event],
    };
    let mut kept = kept.lock().expect("no thread has panicked");
    for event in events {
        if kept.iter().all(|old| old["id"] != event["id"]) {
            kept.push(event);
        }
    }
    stream.write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n")
}
