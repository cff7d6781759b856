//! A small tree of agent processes, for the tests of the inspecting commands and of the console.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::chain::{free_address, try_request, wait_until};
use crate::process::{BINARY, Process};

pub const MARKUP: &str = "<img src=x onerror=alert(1)><b id=injected>";
/// The reading of the confined sensor, which no other text contains.
pub const SECRET: f64 = 7351.25;
pub const CLOUD: usize = 0;
pub const FREEZER: usize = 2;
const NODES: [&str; 3] = ["cloud", "hall", "freezer"];

const MANIFESTS: &str = r#"
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: store}
spec:
  prefixes: {f: "https://example.org/store#"}
  context: f:freezer rdfs:label "MARKUP" .
  nodes:
    - {name: cloud}
    - {name: hall, parent: cloud, sensors: [{name: door, feature: "f:hall", property: "f:open", type: boolean}]}
    - name: freezer
      parent: hall
      sensors:
        - {name: heat, feature: "f:freezer", property: "f:heat", metric: true}
        - {name: note, feature: "f:freezer", property: "f:note", type: string}
        - {name: weight, feature: "f:freezer", property: "f:weight", confinedTo: freezer, metric: true}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm}
spec:
  topology: store
  construct: CONSTRUCT { ?room a f:Warm } WHERE { ?room f:heat ?t FILTER(?t > 5) }
  severity: warning
  message: "{{ room | label }} is at {{ t }}"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: thawing}
spec:
  topology: store
  construct: CONSTRUCT { ?room a f:Thawing } WHERE { ?room a f:Warm . f:hall f:open true }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: heavy}
spec:
  topology: store
  construct: CONSTRUCT { ?room a f:Heavy } WHERE { ?room f:weight ?w FILTER(?w > 7351) }
"#;

pub struct Store {
    pub agents: [Option<Process>; 3],
    pub addresses: [String; 3],
    pub folder: TempDir,
}

impl Store {
    pub fn start() -> Store {
        let folder = TempDir::new().unwrap();
        fs::write(
            folder.path().join("store.yaml"),
            MANIFESTS.replace("MARKUP", MARKUP),
        )
        .unwrap();
        let mut store = Store {
            agents: [None, None, None],
            addresses: [1, 2, 3].map(free_address),
            folder,
        };
        (0..NODES.len()).for_each(|index| store.start_agent(index));
        store.wait_until_whole();
        store
    }

    pub fn start_agent(&mut self, index: usize) {
        let (name, address) = (NODES[index], &self.addresses[index]);
        let mut arguments =
            format!("agent -f store.yaml --name {name} --state {name} --listen {address}");
        if index != CLOUD {
            arguments += &format!(" --parent http://{}", self.addresses[index - 1]);
        }
        self.agents[index] = Some(Process::start(self.folder.path(), &arguments));
    }

    pub fn wait_until_whole(&self) {
        wait_until(|| {
            let body = try_request(&self.addresses[CLOUD], "GET /v1/status", "");
            let status = body.map_or(Value::Null, |body| body.parse().unwrap());
            let freezer = &status["nodes"][FREEZER];
            status["settled"] == true
                && freezer["reachable"] == true
                && freezer["rules"].to_string().contains("warm")
        });
    }

    pub fn send(&self, sensor: &str, value: impl Into<Value>) {
        let address = &self.addresses[if sensor == "door" { 1 } else { FREEZER }];
        let body = json!({"sensor": sensor, "value": value.into()}).to_string();
        assert!(try_request(address, "POST /v1/readings", &body).is_some());
    }

    /// Runs a command against the root, and returns its status, stdout and stderr.
    pub fn ask(&self, arguments: &str) -> (Option<i32>, String, String) {
        let url = format!("--url=http://{}", self.addresses[CLOUD]);
        let output = Command::new(BINARY)
            .args(arguments.split(' '))
            .arg(url)
            .output()
            .unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        (output.status.code(), stdout, stderr)
    }

    /// Starts `leafward ui`, and returns once it serves.
    pub fn console(&self, address: &str) -> Process {
        let arguments = format!(
            "ui --url http://{} --listen {address}",
            self.addresses[CLOUD]
        );
        let console = Process::start(self.folder.path(), &arguments);
        console.note_after("The console of ");
        console
    }
}
