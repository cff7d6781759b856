//! Tests sinks and their Secrets under `leafward run`.

mod plant;
mod servers;
mod templates;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::process::{BINARY, Process, get, post};

/// Starts a webhook. Returns its address, and a channel of the events that it receives, each with
/// the request's headers.
pub fn webhook() -> (String, Receiver<(String, Value)>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            // The result is ignored, because a client that is killed leaves an incomplete request.
            answer(stream.unwrap(), &sender);
        }
    });
    (address, receiver)
}

fn answer(stream: TcpStream, events: &Sender<(String, Value)>) -> Option<()> {
    let (mut stream, mut head) = (BufReader::new(stream), String::new());
    while stream.read_line(&mut head).ok()? > 2 {}
    let length = head
        .lines()
        .find_map(|line| line.strip_prefix("Content-Length: "));
    let mut body = vec![0; length?.parse().ok()?];
    stream.read_exact(&mut body).ok()?;
    let body: Value = serde_json::from_slice(&body).unwrap();
    for event in body.as_array().cloned().unwrap_or(vec![body]) {
        drop(events.send((head.clone(), event)));
    }
    stream.get_mut().write_all(b"HTTP/1.0 200 OK\r\n\r\n").ok()
}

#[track_caller]
pub fn next_event(events: &Receiver<(String, Value)>) -> Value {
    events.recv_timeout(Duration::from_secs(60)).unwrap().1
}

fn plant(address: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("plant.yaml", &format!("
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {{name: plant}}
spec:
  nodes: [{{name: cloud}}, {{name: oven, parent: cloud, sensors: [{{name: heat, feature: 'urn:oven', property: 'urn:heat'}}]}}]
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {{name: hot}}
spec:
  topology: plant
  construct: CONSTRUCT {{ ?m a <urn:Hot> }} WHERE {{ ?m <urn:heat> ?t FILTER(?t > 30) }}
  sinks: [{{webhook: {{url: 'http://{address}/in?key=hush', secretRef: {{name: hook}}}}}}]
"));
    write(
        "secret.yaml",
        "{apiVersion: v1, kind: Secret, metadata: {name: hook}, stringData: {username: me, password: hush}}",
    );
    let rows: String = (0..1000)
        .map(|row| format!("{},{}\n", 1_700_000_000 + row, [35, 20][row % 2]))
        .collect();
    write("day.csv", &format!("time,heat\n{rows}"));
    folder
}

#[test]
fn a_feed_exits_only_once_the_sink_has_every_event() {
    let (address, events) = webhook();
    let folder = plant(&address);
    let (status, lines) = Process::start(folder.path(), "run -f . --feed day.csv -o json").finish();
    let printed: Vec<Value> = lines.iter().map(|line| line.parse().unwrap()).collect();
    let (heads, posted): (Vec<String>, Vec<Value>) = events.try_iter().unzip();
    assert_eq!((status, posted.len()), (Some(0), 1000));
    assert_eq!(posted, printed);
    assert!(
        heads[0].starts_with("POST /in?key=hush ") && heads[0].contains("Basic bWU6aHVzaA=="),
        "{}",
        heads[0]
    );
}

/// Starts `leafward` with `proxy` as its only HTTP proxy.
fn start_behind(proxy: &str, folder: &TempDir, arguments: &str) -> Process {
    let mut command = Command::new(BINARY);
    command
        .env("HTTP_PROXY", format!("http://{proxy}"))
        .env("NO_PROXY", "");
    Process::start_as(command, folder.path(), arguments)
}

const FEED: &str = "run -f . --feed day.csv";

#[test]
fn a_webhook_is_called_through_the_proxy() {
    let (proxy, events) = webhook();
    let folder = plant("hook.test:8123");
    assert_eq!(start_behind(&proxy, &folder, FEED).finish().0, Some(0));
    let heads = Vec::from_iter(events.try_iter().map(|(head, _)| head));
    assert_eq!(heads.len(), 1000);
    for expected in [
        "POST http://hook.test:8123/in?key=hush HTTP/1.1\r\n",
        "\nHost: hook.test:8123\r\n",
        "\nAuthorization: Basic bWU6aHVzaA==\r\n",
    ] {
        assert!(heads[0].contains(expected), "{}", heads[0]);
    }
}

#[test]
fn a_webhook_on_loopback_bypasses_the_proxy() {
    let ((proxy, proxied), (address, direct)) = (webhook(), webhook());
    let folder = plant(&address);
    assert_eq!(start_behind(&proxy, &folder, FEED).finish().0, Some(0));
    assert_eq!(
        [proxied, direct].map(|events| events.try_iter().count()),
        [0, 1000]
    );
}

#[test]
fn a_proxy_that_is_down_is_reported_without_any_secret() {
    let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
    not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let proxy = format!("me:hush@{}", not_listening.local_addr().unwrap());
    let folder = plant("hook.test");
    let run = start_behind(&proxy, &folder, "run -f .");
    post(&run.gateway_address(), r#"{"sensor": "heat", "value": 35}"#);
    let cause = run.note_after("http://hook.test of rule hot: cannot connect through the proxy: ");
    assert!(
        cause.contains("refused") && !cause.contains("hush"),
        "{cause}"
    );
}

#[test]
fn the_nodes_of_a_run_share_one_memory_budget() {
    let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
    not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let folder = plant(&not_listening.local_addr().unwrap().to_string());
    let run = Process::start(folder.path(), "run -f . --memory-budget 8Mi");
    let address = run.gateway_address();
    for first in (0..12_000).step_by(1000) {
        let rows = (first..first + 1000)
            .map(|row| format!("{},{}\n", 1_700_000_000 + row, [35, 20][row % 2]));
        let answer = post(
            &address,
            &format!("time,heat\n{}", rows.collect::<String>()),
        );
        assert!(answer.contains(r#""taken":1000"#), "{answer}");
    }
    // The oven's queue fills the share, and the root reports it.
    run.note_after("the sinks have used up their 2 MiB of the memory budget of 8 MiB");
    let metrics = get(&address, "/metrics");
    let budgets = metrics
        .lines()
        .filter(|line| line.starts_with("leafward_memory_budget_bytes"));
    let [budget] = Vec::from_iter(budgets)[..] else {
        panic!("{metrics}")
    };
    assert!(
        budget.contains("cloud") && budget.contains(" 8388608"),
        "{budget}"
    );
}

#[test]
fn only_run_needs_the_secret_or_calls_the_sink() {
    let (address, events) = webhook();
    let folder = plant(&address);
    for command in [
        "check -f plant.yaml",
        "explain -f plant.yaml",
        "replay -f plant.yaml day.csv",
        "replay -f . day.csv",
    ] {
        assert_eq!(
            Process::start(folder.path(), command).finish().0,
            Some(0),
            "{command}"
        );
    }
    let run = Process::start(folder.path(), "run -f plant.yaml");
    run.note_after("rule hot: the Secret `hook` is not in the manifests");
    assert_eq!((run.finish().0, events.try_iter().count()), (Some(2), 0));
}

#[test]
fn no_page_shows_a_secret() {
    let folder = plant(&webhook().0);
    let run = Process::start(folder.path(), "run -f .");
    let address = run.gateway_address();
    for page in [
        "/v1/status",
        "/v1/rules",
        "/v1/knowledge",
        "/v1/knowledge?node=oven",
    ] {
        let answer = get(&address, page);
        assert!(
            answer.contains(" 200 ") && !answer.contains("hush"),
            "{page}: {answer}"
        );
    }
}

#[test]
fn a_stop_tells_of_the_events_that_a_sink_never_got() {
    // This server accepts connections, but never responds.
    let deaf = TcpListener::bind("127.0.0.1:0").unwrap();
    let folder = plant(&deaf.local_addr().unwrap().to_string());
    let run = Process::start(folder.path(), "run -f .");
    let address = run.gateway_address();
    assert!(get(&address, "/metrics").contains(r#"topology="plant""#));
    assert!(post(&address, r#"{"sensor": "heat", "value": 35}"#).contains(" 200 "));
    run.terminate();
    let rest = run.note_after("node oven has stopped with 1 event undelivered");
    assert!(rest.contains("lost"), "{rest}");
}
