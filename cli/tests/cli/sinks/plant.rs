//! The manifests of a plant with one alarm, for the tests of each kind of sink.

use std::fs;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Process, post};

/// The rule `leak` holds for the valve of each room that is wet.
pub struct Plant {
    pub folder: TempDir,
    pub topology: Value,
    pub rule: Value,
    pub secret: Value,
}

impl Plant {
    pub fn with(sinks: Value) -> Plant {
        let sensor =
            |name| json!({"name": name, "feature": format!("f:{name}"), "property": "f:water"});
        let plant = Plant {
            folder: TempDir::new().unwrap(),
            topology: json!({
                "prefixes": {"f": "urn:f:"},
                "context": r#"f:cellar f:valve f:v1 . f:v1 rdfs:label "Küche \"A/B\"" . f:hall f:valve f:v2 ."#,
                "nodes": [{"name": "hub"}, {"name": "pi", "parent": "hub", "sensors": [sensor("cellar"), sensor("hall")]}],
            }),
            rule: json!({
                "topology": "plant",
                "construct": "CONSTRUCT { ?valve a f:Shut } WHERE { ?room f:valve ?valve ; f:water ?mm FILTER(?mm > 0) }",
                "severity": "critical",
                "message": "Water at {{ valve | label }}",
                "sinks": sinks,
            }),
            secret: json!({"token": "unused"}),
        };
        plant.write();
        plant
    }

    /// Replaces the file in one step, so that an edit takes effect at once.
    pub fn write(&self) {
        let object = |kind, name, spec| {
            let metadata = json!({"name": name, "labels": {"team": "facilities"}});
            json!({"apiVersion": "leafward.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec})
        };
        let items = json!([
            object("Topology", "plant", &self.topology),
            object("Rule", "leak", &self.rule),
            {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "sink"}, "stringData": self.secret},
        ]);
        let list = json!({"apiVersion": "v1", "kind": "List", "items": items});
        let path = |name| self.folder.path().join(name);
        fs::write(path("next"), list.to_string()).unwrap();
        fs::rename(path("next"), path("m.json")).unwrap();
    }

    pub fn run(&self) -> Running {
        self.write();
        let process = Process::start(self.folder.path(), "run -f m.json -o json --state state");
        let address = process.gateway_address();
        Running { process, address }
    }

    /// Returns the exit status and the output of `leafward notify`.
    pub fn notify(&self, flags: &str) -> (Option<i32>, String) {
        self.write();
        let arguments = format!("notify -f m.json leak{flags}");
        let (status, lines) = Process::start(self.folder.path(), &arguments).finish();
        (status, lines.join("\n"))
    }
}

pub struct Running {
    pub process: Process,
    pub address: String,
}

impl Running {
    pub fn send(&self, sensor: &str, value: u8) {
        let reading = json!({"sensor": sensor, "value": value});
        let answer = post(&self.address, &reading.to_string());
        assert!(answer.contains(" 200 "), "{answer}");
    }
}

/// Polls until `attempt` has a result. The limit only ends a test that hangs.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(Instant::now() < deadline, "it did not happen");
        std::thread::sleep(Duration::from_millis(50));
    }
}
