//! Runs a chain of three agents that save their state, and sends them a steady flow of readings.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::Process;
use crate::sinks::{next_event, webhook};

const SENSOR_COUNT: usize = 4;
pub const DELIVERIES: [&str; 3] = ["direct", "viaRoot", "hopByHop"];
/// The nodes, from the root down.
const NODES: [&str; 3] = ["cloud", "hub", "leaf"];

/// Returns a free port on a loopback address that only this process uses, so that no other process
/// takes the port while its agent is down.
pub fn free_address(host: usize) -> String {
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let own = TcpListener::bind(format!(
        "127.{}.{middle}.{low}:0",
        64 * host + usize::from(high)
    ));
    let listener = own.or_else(|_| TcpListener::bind("127.0.0.1:0")).unwrap();
    listener.local_addr().unwrap().to_string()
}

/// Creates a folder with `plant.yaml`, which has one rule for each delivery mode. In each rule, a
/// sensor's new value raises a conclusion and clears the conclusion about the previous value.
pub fn plant(sink: &str, strategy: &str) -> TempDir {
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
            "strategy": strategy,
            "sinks": [{"webhook": {"url": format!("http://{sink}/in")}}],
        });
        text += &format!("\n---\n{}", object("Rule", &delivery.to_lowercase(), spec));
    }
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("plant.yaml"), text).unwrap();
    folder
}

#[track_caller]
pub fn wait_until(mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(
            started.elapsed() < Duration::from_secs(120),
            "it did not happen"
        );
        thread::sleep(Duration::from_millis(5));
    }
}

/// Sends a request, and returns the response's body. Returns `None` if the agent is down, dies
/// before it responds, or responds with a status other than 200.
pub fn try_request(address: &str, route: &str, body: &str) -> Option<String> {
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

/// Waits until all three rules run on the node with the index `host`.
fn wait_until_placed(root: &str, host: usize) {
    wait_until(|| {
        let status = try_request(root, "GET /v1/status", "")
            .map_or(Value::Null, |body| body.parse().unwrap());
        status["settled"] == true
            && status["nodes"][2]["reachable"] == true
            && status["nodes"][host]["rules"][2].is_object()
    });
}

/// Sends the readings 1, 2, 3 and so on until `is_over` is set, and retries each until the agent
/// accepts it. Returns the last number sent.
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

/// Checks that the events of each rule and sensor are exactly: raised 1, cleared 1, raised 2, and
/// so on. An event whose id has already arrived is ignored.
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

/// Where a starting agent gets its configuration and its rules.
#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    Manifests,
    SavedState,
}

pub struct Chain {
    agents: [Option<Process>; 3],
    folder: TempDir,
    addresses: [String; 3],
    events: Receiver<(String, Value)>,
    senders: Vec<JoinHandle<u64>>,
    /// The number of readings that the leaf has accepted, and a flag that stops the senders.
    progress: Arc<(AtomicUsize, AtomicBool)>,
}

impl Chain {
    /// Starts an agent from each binary, and starts sending readings once the rules are placed.
    pub fn start(binaries: [&str; 3], strategy: &str) -> Chain {
        let (sink, events) = webhook();
        let mut chain = Chain {
            agents: [None, None, None],
            folder: plant(&sink, strategy),
            addresses: [1, 2, 3].map(free_address),
            events,
            senders: Vec::new(),
            progress: Arc::default(),
        };
        for (index, binary) in binaries.into_iter().enumerate() {
            chain.restart(index, binary, Setup::Manifests);
        }
        wait_until_placed(
            &chain.addresses[0],
            if strategy == "central" { 0 } else { 2 },
        );
        chain.senders.extend((0..SENSOR_COUNT).map(|sensor| {
            let (leaf, progress) = (chain.addresses[2].clone(), chain.progress.clone());
            thread::spawn(move || count_up(&leaf, sensor, &progress.0, &progress.1))
        }));
        chain
    }

    /// Stops an agent with SIGTERM, as Kubernetes does.
    pub fn stop(&mut self, index: usize) {
        let agent = self.agents[index].take().unwrap();
        agent.terminate();
        assert_eq!(agent.finish().0, Some(0));
    }

    /// Kills the agent if it is running, and starts `binary` in its place.
    pub fn restart(&mut self, index: usize, binary: &str, setup: Setup) {
        self.agents[index] = None;
        let (name, address) = (NODES[index], &self.addresses[index]);
        let mut arguments = format!("agent --name {name} --state {name} --listen {address}");
        if setup == Setup::Manifests {
            arguments += " -f plant.yaml";
            if index > 0 {
                let (root, parent) = (&self.addresses[0], &self.addresses[index - 1]);
                arguments += &format!(" --root http://{root} --parent http://{parent}");
            }
        }
        let command = Command::new(binary);
        self.agents[index] = Some(Process::start_as(command, self.folder.path(), &arguments));
    }

    pub fn wait_for_readings(&self, count: usize) {
        let goal = self.progress.0.load(Relaxed) + count;
        wait_until(|| self.progress.0.load(Relaxed) >= goal);
    }

    /// Stops sending readings, and checks that the sink receives every event that they caused, in
    /// order.
    pub fn check_events(self) {
        self.progress.1.store(true, Relaxed);
        let last_numbers = self
            .senders
            .into_iter()
            .map(|sender| sender.join().unwrap());
        check_events(&self.events, &Vec::from_iter(last_numbers));
    }
}
