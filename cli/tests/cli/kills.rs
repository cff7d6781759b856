//! Agents with `--state`, killed and stopped. `LEAFWARD_KILLS=200` makes the long run.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{BINARY, Process, post};
use crate::sinks::{next_event, webhook};

const SENSOR_COUNT: usize = 4;
const DELIVERIES: [&str; 3] = ["direct", "viaRoot", "hopByHop"];
/// From the root down.
const NODES: [&str; 3] = ["cloud", "hub", "leaf"];

/// On a loopback address of this process's own, so that nothing takes the port while its agent is down.
fn free_address(host: usize) -> String {
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let own = TcpListener::bind(format!(
        "127.{}.{middle}.{low}:0",
        64 * host + usize::from(high)
    ));
    let listener = own.or_else(|_| TcpListener::bind("127.0.0.1:0")).unwrap();
    listener.local_addr().unwrap().to_string()
}

/// Under each rule, every new value of a sensor clears the last and is raised.
fn plant(sink: &str) -> TempDir {
    let object = |kind, name: &str, spec| json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let sensor = |index| json!({"name": format!("s{index}"), "feature": format!("urn:s{index}"), "property": "urn:count", "type": "integer"});
    let sensors = Value::from_iter((0..SENSOR_COUNT).map(sensor));
    let nodes = json!([{"name": "cloud"}, {"name": "hub", "parent": "cloud"}, {"name": "leaf", "parent": "hub", "sensors": sensors}]);
    let mut text = object("Topology", "plant", json!({"nodes": nodes})).to_string();
    for delivery in DELIVERIES {
        let spec = json!({
            "topology": "plant",
            "construct": format!("CONSTRUCT {{ ?s <urn:{delivery}> ?n }} WHERE {{ ?s <urn:count> ?n }}"),
            "delivery": delivery,
            "sinks": [{"webhook": {"url": format!("http://{sink}/in")}}],
        });
        text += &format!("\n---\n{}", object("Rule", &delivery.to_lowercase(), spec));
    }
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("plant.yaml"), text).unwrap();
    folder
}

#[track_caller]
fn wait_until(mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(
            started.elapsed() < Duration::from_secs(120),
            "it did not happen"
        );
        thread::sleep(Duration::from_millis(5));
    }
}

fn next_call(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let mut call = None;
    wait_until(|| {
        call = listener.accept().ok();
        call.is_some()
    });
    call.unwrap().0
}

/// `None` if the agent is down, or dies on the way.
fn try_request(address: &str, route: &str, body: &str) -> Option<String> {
    let mut stream = TcpStream::connect(address).ok()?;
    let request = format!(
        "{route} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(request.as_bytes()).ok()?;
    let answer = std::io::read_to_string(stream).ok()?;
    let (head, body) = answer.split_once("\r\n\r\n")?;
    head.contains(" 200 ").then(|| body.to_owned())
}

fn wait_until_placed(root: &str) {
    wait_until(|| {
        let status = try_request(root, "GET /v1/status", "")
            .map_or(Value::Null, |body| body.parse().unwrap());
        status["settled"] == true && status["nodes"][2]["rules"][2].is_object()
    });
}

/// Counts from 1, and sends each number until it is answered with 200. Gives the last.
fn count_up(address: &str, sensor: usize, taken_count: &AtomicUsize, is_over: &AtomicBool) -> u64 {
    let mut number = 0;
    while !is_over.load(Relaxed) {
        number += 1;
        let body = json!({"sensor": format!("s{sensor}"), "value": number}).to_string();
        wait_until(|| try_request(address, "POST /v1/readings", &body).is_some());
        taken_count.fetch_add(1, Relaxed);
        thread::sleep(Duration::from_millis(5));
    }
    number
}

/// Leaving out repeats of an id, each rule and sensor has exactly: raised 1, cleared 1, raised 2, and so on.
fn check_events(events: &Receiver<(String, Value)>, last_numbers: &[u64]) {
    let pair_count: u64 = last_numbers.iter().sum();
    let expected_count = DELIVERIES.len() * (2 * pair_count as usize - SENSOR_COUNT);
    let (mut ids, mut counts, mut repeat_count) = (HashSet::new(), HashMap::new(), 0);
    while ids.len() < expected_count {
        let event = next_event(events);
        if !ids.insert(event["id"].to_string()) {
            repeat_count += 1;
            continue;
        }
        let series = format!("{} {}", event["rule"], event["values"]["s"]);
        let count: &mut usize = counts.entry(series).or_default();
        let expected = json!([(["raised", "cleared"][*count % 2]), *count / 2 + 1]);
        assert_eq!(
            json!([event["event"], event["values"]["n"]]),
            expected,
            "{event}"
        );
        *count += 1;
    }
    println!("{pair_count} readings, {expected_count} events, {repeat_count} sent again");
}

#[test]
fn agents_killed_at_random_lose_no_event_and_raise_none_twice() {
    let kill_count = std::env::var("LEAFWARD_KILLS").map_or(12, |count| count.parse().unwrap());
    let (sink, events) = webhook();
    let (folder, addresses) = (plant(&sink), [1, 2, 3].map(free_address));
    let start = |index: usize, has_manifests: bool| {
        let (name, [root, ..]) = (NODES[index], &addresses);
        let mut arguments = format!(
            "agent --name {name} --state {name} --listen {}",
            addresses[index]
        );
        if has_manifests {
            arguments += " -f plant.yaml";
        }
        if has_manifests && index > 0 {
            arguments += &format!(
                " --root http://{root} --parent http://{}",
                addresses[index - 1]
            );
        }
        Some(Process::start(folder.path(), &arguments))
    };
    let mut agents = [0, 1, 2].map(|index| start(index, true));
    wait_until_placed(&addresses[0]);

    let shared = Arc::new((AtomicUsize::new(0), AtomicBool::new(false)));
    let senders = Vec::from_iter((0..SENSOR_COUNT).map(|sensor| {
        let (leaf, shared) = (addresses[2].clone(), shared.clone());
        thread::spawn(move || count_up(&leaf, sensor, &shared.0, &shared.1))
    }));
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..kill_count {
        // Now and then the kill comes while an agent is still starting.
        let goal = shared.0.load(Relaxed) + [0, 10, 20, 40][random.usize(..4)];
        wait_until(|| shared.0.load(Relaxed) >= goal);
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        let index = [0, 1, 2, 2][random.usize(..4)];
        agents[index] = None;
        agents[index] = start(index, random.bool());
    }
    shared.1.store(true, Relaxed);
    let last_numbers = senders.into_iter().map(|sender| sender.join().unwrap());
    check_events(&events, &Vec::from_iter(last_numbers));
}

#[test]
fn a_stopping_agent_notes_how_many_events_still_wait() {
    // It takes connections, and never answers.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let folder = plant(&silent.local_addr().unwrap().to_string());
    let run = Process::start(folder.path(), "run -f plant.yaml --state state");
    let address = run.gateway_address();
    assert!(post(&address, r#"{"sensor": "s0", "value": 1}"#).contains(" 200 "));
    // A sink is called only once its event is on disk.
    let _calls = DELIVERIES.map(|_| next_call(&silent));
    drop(run);

    let mut command = Command::new(BINARY);
    command.envs([
        ("LEAFWARD_STATE", "state/cloud"),
        ("LEAFWARD_STOP_NOTE", "note"),
    ]);
    let agent = Process::start_as(command, folder.path(), "agent --name cloud --listen 0");
    agent.note_after("listens on");
    agent.terminate();
    assert_eq!(agent.finish().0, Some(0));
    let note = fs::read_to_string(folder.path().join("note")).unwrap();
    assert_eq!(note, r#"{"undeliveredEvents":2}"#);
}

#[test]
fn a_restarted_run_prints_the_events_that_waited_below_its_root() {
    let (sink, _events) = webhook();
    let folder = plant(&sink);
    let send = |process: &Process, marker: &str, value: u8| {
        let address = process.note_after(marker).replace("/v1/readings", "");
        let reading = json!({"sensor": "s0", "value": value}).to_string();
        assert!(post(&address, &reading).contains(" 200 "));
    };
    let start_run = || Process::start(folder.path(), "run -f plant.yaml --state state -o json");
    let run = start_run();
    send(&run, "POST readings to http://", 1);
    run.terminate();
    assert_eq!(run.finish().0, Some(0));

    let leaf = Process::start(
        folder.path(),
        "agent --name leaf --state state/leaf --listen 0",
    );
    send(&leaf, "listens on http://", 2);
    drop(leaf);

    let run = start_run();
    let kinds = (0..3 * DELIVERIES.len()).map(|_| {
        let event: Value = run.next_line().parse().unwrap();
        (event["event"] == "raised", event["values"]["n"].as_u64())
    });
    let expected = [(true, Some(1)), (false, Some(1)), (true, Some(2))];
    assert_eq!(HashSet::<_>::from_iter(kinds), HashSet::from(expected));
}

#[test]
#[ignore = "needs root, to give one process its own /etc/hosts"]
fn a_child_looks_up_its_parent_again_at_each_try() {
    let folder = plant(&webhook().0);
    let root = free_address(1);
    let (host, port) = root.split_once(':').unwrap();
    let old_host = free_address(2).split_once(':').unwrap().0.to_owned();
    let old = TcpListener::bind(format!("{old_host}:{port}")).unwrap();
    let name_as =
        |host: &str| fs::write(folder.path().join("hosts"), format!("{host} cloud.test\n"));
    name_as(&old_host).unwrap();
    let _cloud = Process::start(
        folder.path(),
        &format!("agent -f plant.yaml --name cloud --listen {root}"),
    );
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-c",
        r#"mount --bind hosts /etc/hosts && exec "$0" "$@""#,
        BINARY,
    ]);
    let arguments =
        format!("agent -f plant.yaml --name hub --listen 0 --parent http://cloud.test:{port}");
    let hub = Process::start_as(command, folder.path(), &arguments);
    hub.note_after("listens on");
    drop(next_call(&old));
    name_as(host).unwrap();
    hub.note_after("linked to the parent");
}
