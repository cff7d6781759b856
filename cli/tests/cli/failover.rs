//! Tests `failover` with one process for each node, and what `explain --without` says of it.

use std::collections::HashSet;
use std::fs;
use std::sync::mpsc::Receiver;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::chain::{DELIVERIES, free_address, try_request, wait_until};
use crate::process::{Process, get};
use crate::sinks::{next_event, webhook};

const NODES: [&str; 5] = ["cloud", "site", "hall", "left", "right"];
const HALL: usize = 2;

/// Creates a folder with `store.yaml`. Each `warm-` rule needs both freezers, so it runs on `hall`.
fn cold_store(sink: &str, settings: &str) -> TempDir {
    let mut text = format!(
        "
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {{name: store}}
spec:
  {settings}
  nodes:
    - {{name: cloud}}
    - {{name: site, parent: cloud}}
    - {{name: hall, parent: site, sensors: [{{name: door, feature: 'urn:hall', property: 'urn:open'}}]}}
    - {{name: left, parent: hall, sensors: [{{name: left, feature: 'urn:left', property: 'urn:heat'}}]}}
    - {{name: right, parent: hall, sensors: [{{name: right, feature: 'urn:right', property: 'urn:heat'}}]}}
"
    );
    let both = "<urn:left> <urn:heat> ?l . <urn:right> <urn:heat> ?r FILTER(?l > 0 && ?r > 0)";
    let door = "<urn:hall> <urn:open> ?o FILTER(?o > 0)";
    let draught = format!("{door} <urn:left> <urn:heat> ?l FILTER(?l > 0)");
    let warm = DELIVERIES.map(|it| (format!("warm-{}", it.to_lowercase()), both, it));
    let others =
        [("open", door), ("draught", &draught)].map(|(name, body)| (name.into(), body, "direct"));
    for (name, body, delivery) in warm.into_iter().chain(others) {
        let spec = json!({
            "topology": "store",
            "construct": format!("CONSTRUCT {{ <urn:store> a <urn:{name}> }} WHERE {{ {body} }}"),
            "delivery": delivery,
            "sinks": [{"webhook": {"url": format!("http://{sink}/in")}}],
        });
        let rule = json!({"apiVersion": "leafward.dev/v1alpha1", "kind": "Rule", "metadata": {"name": name}, "spec": spec});
        text += &format!("---\n{rule}\n");
    }
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("store.yaml"), text).unwrap();
    folder
}

struct Tree {
    agents: Vec<Process>,
    folder: TempDir,
    addresses: [String; 5],
    events: Receiver<(String, Value)>,
    ids: HashSet<String>,
}

impl Tree {
    fn start() -> Tree {
        let (sink, events) = webhook();
        let mut tree = Tree {
            agents: Vec::new(),
            folder: cold_store(&sink, "failover: {after: 2s}"),
            addresses: [1, 1, 2, 3, 3].map(free_address),
            events,
            ids: HashSet::new(),
        };
        tree.agents = (0..NODES.len()).map(|it| tree.start_agent(it)).collect();
        tree.wait_for_rules_on("hall");
        tree
    }

    fn start_agent(&self, index: usize) -> Process {
        let (name, address) = (NODES[index], &self.addresses[index]);
        let mut arguments =
            format!("agent -f store.yaml --name {name} --state {name} --listen {address}");
        for (count, above) in self.addresses[..index.min(HALL + 1)]
            .iter()
            .rev()
            .enumerate()
        {
            let flag = if count == 0 { "parent" } else { "ancestor" };
            arguments += &format!(" --{flag} http://{above}");
        }
        Process::start(self.folder.path(), &arguments)
    }

    /// Returns the root's report of the nodes, once it has the `warm-` rules on `host` alone.
    fn wait_for_rules_on(&self, host: &str) -> Value {
        let mut status = Value::Null;
        wait_until(|| {
            let body = try_request(&self.addresses[0], "GET /v1/status", "");
            status = body.map_or(Value::Null, |body| body.parse().unwrap());
            let nodes = status["nodes"].as_array().into_iter().flatten();
            let hosts = nodes.filter(|node| node["rules"].to_string().contains("warm-direct"));
            let hosts = Vec::from_iter(hosts.map(|node| node["name"].clone()));
            let is_linked = |index: usize| {
                let node = &status["nodes"][index];
                node["reachable"] == true && node["linkedTo"].as_str().unwrap_or("hall") == host
            };
            status["settled"] == true && hosts == [host] && is_linked(3) && is_linked(4)
        });
        status["nodes"].take()
    }

    fn send(&self, node: &str, value: i32) {
        let address = &self.addresses[NODES.iter().position(|it| *it == node).unwrap()];
        let body = json!({"sensor": node, "value": value}).to_string();
        assert!(try_request(address, "POST /v1/readings", &body).is_some());
    }

    /// Checks the next new event of each `warm-` rule. A sink drops repeats by their id.
    #[track_caller]
    fn expect(&mut self, kind: &str, node: &str) {
        let mut rules = HashSet::new();
        while rules.len() < DELIVERIES.len() {
            let event = next_event(&self.events);
            if self.ids.insert(event["id"].to_string()) {
                let reason = (kind == "cleared").then_some("recovered");
                let found = json!([event["event"], event["node"], event["reason"]]);
                assert_eq!(found, json!([kind, node, reason]), "{event}");
                assert!(rules.insert(event["rule"].to_string()), "{event}");
            }
        }
    }
}

/// Any false clear or second raise would come before the real event that is expected next.
fn an_alarm_outlives_its_gateway(lose: impl Fn(&Process), bring_back: impl Fn(&mut Tree)) {
    let mut tree = Tree::start();
    tree.send("left", 5);
    tree.send("right", 5);
    tree.expect("raised", "hall");

    let lost_at = Instant::now();
    lose(&tree.agents[HALL]);
    let nodes = tree.wait_for_rules_on("site");
    println!("the rules ran again after {:?}", lost_at.elapsed());
    assert_eq!(nodes[HALL]["reachable"], false);
    wait_until(|| {
        get(&tree.addresses[0], "/v1/status")
            .contains("it is linked to site, which stands in for hall")
    });
    let metrics = get(&tree.addresses[3], "/metrics");
    let is_set = |line: &str| line.starts_with("leafward_failed_over{") && line.contains("} 1");
    assert!(metrics.lines().any(is_set), "{metrics}");
    tree.send("left", -20);
    tree.expect("cleared", "site");
    tree.send("left", 6);
    tree.expect("raised", "site");

    bring_back(&mut tree);
    tree.wait_for_rules_on("hall");
    tree.send("right", -20);
    tree.expect("cleared", "hall");
}

#[test]
fn an_alarm_outlives_a_gateway_that_is_killed() {
    let restart = |tree: &mut Tree| tree.agents[HALL] = tree.start_agent(HALL);
    an_alarm_outlives_its_gateway(|hall| hall.signal(Signal::KILL), restart);
}

/// The connections of a stopped process stay open, as those of a host without power do.
#[test]
fn an_alarm_outlives_a_gateway_that_falls_silent() {
    let resume = |tree: &mut Tree| tree.agents[HALL].signal(Signal::CONT);
    an_alarm_outlives_its_gateway(|hall| hall.signal(Signal::STOP), resume);
}

#[test]
fn an_agent_names_the_ancestors_whose_urls_it_lacks() {
    let folder = cold_store("127.0.0.1:1", "failover: {after: 2s}");
    let arguments = "agent -f store.yaml --name left --listen 0 --parent http://127.0.0.1:1";
    let agent = Process::start(folder.path(), arguments);
    assert_eq!(
        agent.note_after("one --ancestor for each of these, in this order: "),
        "site, cloud"
    );
    assert_eq!(agent.finish().0, Some(2));
}

#[test]
fn explain_says_what_goes_blind_and_what_moves() {
    let explain = |settings, flags| {
        let folder = cold_store("127.0.0.1:1", settings);
        let arguments = format!("explain -f store.yaml --without {flags}");
        Process::start(folder.path(), &arguments).finish().1
    };
    let text = explain("failover: {after: 10s}", "hall").join("\n");
    for part in [
        "After 10s without hall, site stands in for it, and these link to site: left, right.",
        "Of 5 groups: 1 blind, 1 partly blind, 3 moved, 0 unaffected.",
        "draught\n  partly blind: goes from hall to site, and lacks door;",
        "open\n  blind: stops with hall",
        "warm-direct\n  moved: goes from hall to site",
    ] {
        assert!(text.contains(part), "{text}");
    }
    assert_eq!(
        explain("", "hall")[1],
        "Of 5 groups: 5 blind, 0 partly blind, 0 moved, 0 unaffected."
    );
    let line: Value = explain("", "right -o json warm-direct")[0].parse().unwrap();
    let expected = json!({"values": {}, "outcome": "partlyBlind", "node": "hall", "nextNode": "hall", "lostSensors": ["right"], "lostRules": []});
    assert_eq!(line["groups"], json!([expected]));
}
