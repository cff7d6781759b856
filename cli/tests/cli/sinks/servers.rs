//! Tests the sinks against a real Alertmanager, ntfy and Mosquitto. `scripts/check install servers`
//! installs those and runs these tests.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::plant::{Plant, eventually};
use super::{next_event, webhook};
use crate::broker::Broker;
use crate::process::{Process, get};

/// A server on loopback, in a folder of its own.
struct Server {
    address: String,
    command: Command,
    process: Child,
    _folder: TempDir,
}

impl Server {
    /// `arguments` are split at spaces, and get the address at their end. The server can read its
    /// `configuration` from `server.yaml`.
    fn start(program: &str, arguments: &str, configuration: Value) -> Server {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("server.yaml"), configuration.to_string()).unwrap();
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
        let address = free.unwrap().to_string();
        let mut command = Command::new(program);
        command.args(format!("{arguments}{address}").split(' '));
        command.current_dir(&folder).stderr(Stdio::null());
        let process = serve(&mut command, &address);
        Server {
            address,
            command,
            process,
            _folder: folder,
        }
    }

    fn ntfy() -> Server {
        Server::start(
            "ntfy",
            "serve --config=server.yaml --listen-http=",
            json!({}),
        )
    }

    /// The server loses what it has only in memory.
    fn restart(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        self.process = serve(&mut self.command, &self.address);
    }

    fn get(&self, path: &str) -> String {
        let response = get(&self.address, path);
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    /// Waits until Alertmanager has exactly one alert, which `is_wanted`.
    #[track_caller]
    fn alert_when(&self, is_wanted: impl Fn(&Value) -> bool) -> Value {
        eventually(|| match self.get("/api/v2/alerts").parse().unwrap() {
            Value::Array(mut alerts) if alerts.len() == 1 => alerts.pop().filter(&is_wanted),
            _ => None,
        })
    }
}

fn serve(command: &mut Command, address: &str) -> Child {
    let spawned = command.spawn();
    let mut process = spawned.unwrap_or_else(|_| panic!("this test needs {command:?}"));
    eventually(|| {
        assert_eq!(process.try_wait().unwrap(), None, "{command:?} has ended");
        TcpStream::connect(address).ok()
    });
    process
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

/// Starts an Alertmanager that by itself forgets an alert after a second.
fn alertmanager(receiver: Value) -> Server {
    let configuration = json!({
        "global": {"resolve_timeout": "1s"},
        "route": {"receiver": "people", "group_wait": "0s", "group_interval": "200ms"},
        "receivers": [{"name": "people", "webhook_configs": receiver}],
    });
    let arguments = "--config.file=server.yaml --storage.path=data --cluster.listen-address= --web.listen-address=";
    Server::start("prometheus-alertmanager", arguments, configuration)
}

fn time_of(alert: &Value, field: &str) -> k8s_openapi::jiff::Timestamp {
    alert[field].as_str().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn alertmanager_keeps_the_alert_through_its_timeout_and_a_restart_and_then_resolves_it() {
    let (hook, notifications) = webhook();
    let server = alertmanager(json!([{"url": format!("http://{hook}")}]));
    let url = format!("http://{}", server.address);
    let plant = Plant::with(json!([{"alertmanager": {"url": url, "repeatEvery": "1s"}}]));
    let running = plant.run();
    running.send("cellar", 1);
    let first = server.alert_when(|_| true);
    let labels = json!({"alertname": "leak", "severity": "critical", "team": "facilities", "valve": "urn:f:v1"});
    assert_eq!(first["labels"], labels);
    assert_eq!(first["annotations"]["summary"], r#"Water at Küche "A/B""#);
    assert_eq!(next_event(&notifications)["status"], "firing");

    // Nothing repeats the alert until Alertmanager's own timeout is over.
    drop(running);
    let last = server.alert_when(|_| true);
    let now = k8s_openapi::jiff::Timestamp::now;
    let timeout = time_of(&last, "updatedAt") + std::time::Duration::from_millis(1500);
    eventually(|| (now() > timeout).then_some(()));
    assert_eq!(server.alert_when(|_| true)["status"]["state"], "active");

    let running = plant.run();
    let repeated = server.alert_when(|alert| time_of(alert, "updatedAt") > timeout);
    server.alert_when(|alert| time_of(alert, "endsAt") > time_of(&repeated, "endsAt"));
    running.send("cellar", 0);
    // This is the next notification, so the alert was not resolved in between.
    let notification = next_event(&notifications);
    assert_eq!(notification["status"], "resolved");
    assert_eq!(
        notification["alerts"][0]["annotations"]["reason"],
        "recovered"
    );
    assert_eq!(server.get("/api/v2/alerts").trim(), "[]");
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn an_added_alertmanager_gets_the_alert_from_whichever_node_delivers_it() {
    let mut server = alertmanager(json!([]));
    let mut plant = Plant::with(json!([]));
    let running = plant.run();
    running.send("cellar", 1);
    let url = format!("http://{}/", server.address);
    plant.topology["sinks"] = json!([{"alertmanager": {"url": url, "repeatEvery": "1s"}}]);
    for (strategy, delivery) in [
        ("complete", "direct"),
        ("central", "direct"),
        ("complete", "viaRoot"),
    ] {
        plant.rule["strategy"] = strategy.into();
        plant.rule["delivery"] = delivery.into();
        plant.write();
        running.process.note_after("The edit is applied");
        server.restart();
        server.alert_when(|alert| alert["labels"]["valve"] == "urn:f:v1");
    }
    running.send("cellar", 0);
    running.send("hall", 1);
    let other = server.alert_when(|alert| alert["labels"]["valve"] == "urn:f:v2");
    // A further round has not brought the first alert back.
    server.alert_when(|alert| time_of(alert, "updatedAt") > time_of(&other, "updatedAt"));

    running.send("hall", 0);
    assert_eq!(plant.notify("").0, Some(0));
    server.alert_when(|alert| alert["labels"]["test"] == "true");
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn the_alert_of_a_dead_sensor_keeps_firing_as_unknown() {
    let mut server = alertmanager(json!([]));
    let url = format!("http://{}", server.address);
    let mut plant = Plant::with(json!([{"alertmanager": {"url": url, "repeatEvery": "1s"}}]));
    plant.rule["onMissing"] = "hold".into();
    plant.topology["nodes"][1]["sensors"][0]["maxAge"] = "1s".into();
    let running = plant.run();
    running.send("cellar", 1);
    let is_unknown = |alert: &Value| alert["annotations"]["state"] == "unknown";
    server.alert_when(is_unknown);
    server.restart();
    assert_eq!(
        server.alert_when(is_unknown)["annotations"]["missing"],
        "cellar"
    );
    let page = get(&running.address, "/metrics");
    let mut counts = page
        .lines()
        .filter(|line| line.contains(r#"event="unknown""#));
    assert!(counts.any(|line| line.ends_with(" 1")), "{page}");
}

#[test]
#[ignore = "needs ntfy"]
fn ntfy_shows_the_message_and_then_that_it_is_resolved() {
    let server = Server::ntfy();
    let plant = Plant::with(json!([{"ntfy": {"url": format!("http://{}/plant", server.address)}}]));
    assert_eq!(plant.notify(" --set valve=f:v2").0, Some(0));
    let running = plant.run();
    running.send("cellar", 1);
    running.send("cellar", 0);
    let shown = eventually(|| {
        let show = |line: &str| {
            let message: Value = line.parse().unwrap();
            json!([message["title"], message["message"], message["priority"]])
        };
        let shown = Vec::from_iter(server.get("/plant/json?poll=1").lines().map(show));
        (shown.len() == 3).then_some(shown)
    });
    let expected = [
        json!(["[test] leak: raised (critical)", "[test] Water at v2", 5]),
        json!(["leak: raised (critical)", r#"Water at Küche "A/B""#, 5]),
        json!([
            "leak: resolved",
            r#"When it was raised: Water at Küche "A/B""#,
            3
        ]),
    ];
    assert_eq!(shown, expected);
}

/// Runs an example with its brokers and its ntfy server replaced by the test's own. After the
/// sensors' `messages`, ntfy must show what the `guide` quotes, and then the recovery.
#[track_caller]
fn check_example(example: &str, guide: &str, messages: &[&str]) {
    let (broker, server) = (Broker::start(), Server::ntfy());
    let replace_url = |line: &str| match line.split_once("{url:") {
        Some((head, _)) if head.contains("ntfy") => {
            format!("{head}{{url: 'http://{}/alarms'}}", server.address)
        }
        Some((head, _)) => format!("{head}{{url: 'mqtt://127.0.0.1:{}'}}", broker.port),
        None => line.to_owned(),
    };
    let manifest = Vec::from_iter(example.lines().map(replace_url)).join("\n");
    fs::write(broker.folder.path().join("m.yaml"), manifest).unwrap();
    let running = Process::start(broker.folder.path(), "run -f m.yaml");
    running.gateway_address();
    for message in messages {
        broker.publish(&format!("-q 1 -t zigbee2mqtt/{message}"));
    }
    let shown = eventually(|| {
        let show = |line: &str| {
            let message: Value = line.parse().unwrap();
            ["title", "message"].map(|key| message[key].as_str().unwrap().to_owned())
        };
        let shown = Vec::from_iter(server.get("/alarms/json?poll=1").lines().map(show));
        (shown.len() >= 2).then_some(shown)
    });
    let quoted = format!("```text\n{}\n```", shown[0].join("\n"));
    assert!(guide.contains(&quoted), "the guide lacks {quoted}");
    assert!(shown[1][0].ends_with(": resolved"), "{shown:?}");
}

#[test]
#[ignore = "needs mosquitto and ntfy"]
fn the_zigbee_example_ends_with_the_message_in_its_guide() {
    check_example(
        include_str!("../../../../examples/zigbee/leafward.yaml"),
        include_str!("../../../../docs/guides/mqtt.md"),
        &[
            r#"kitchen/window -m {"contact":false}"#,
            r#"kitchen/climate -m {"temperature":14.5}"#,
            r#"kitchen/window -m {"contact":true}"#,
        ],
    );
}

#[test]
#[ignore = "needs mosquitto and ntfy"]
fn the_k3s_example_ends_with_the_message_in_its_guide() {
    check_example(
        include_str!("../../../../examples/k3s/leafward.yaml"),
        include_str!("../../../../docs/guides/k3s.md"),
        &[
            r#"freezer -m {"temperature":-3.5}"#,
            r#"freezer -m {"temperature":-14}"#,
        ],
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn a_command_reaches_mosquitto_with_the_devices_own_payload_unless_it_is_late() {
    let mut broker = Broker::start();
    let url = format!("mqtt://127.0.0.1:{}", broker.port);
    let mut plant = Plant::with(json!([
        {"mqtt": {
            "url": url, "topic": "zigbee2mqtt/{{ valve | label }}/set", "payload": r#"{"state": "OFF"}"#,
            "events": ["raised"], "expiresAfter": "1ms",
        }},
        {"mqtt": {"url": url, "topic": "state/{{ valve | label }}", "payload": "{{ event }}", "retain": true}},
    ]));
    let listen = |broker: &Broker, arguments: &str| {
        let arguments = format!("-q 1 -W 60 -v {arguments}");
        let output = broker.client("mosquitto_sub", &arguments).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stdout).unwrap()
    };
    broker.kill();
    let running = plant.run();
    running.send("hall", 1);
    running.process.note_after("older than expiresAfter: 1");
    broker.start_again();
    let device = "-c -i device -t zigbee2mqtt/+/set";
    listen(&broker, &format!("{device} -E"));
    plant.rule["sinks"][0]["mqtt"]["expiresAfter"] = "10m".into();
    let (_, output) = plant.notify("");
    assert!(
        output.contains("--unmarked sends it\n  topic: zigbee2mqtt/Küche \"A%2FB\"/set"),
        "{output}"
    );
    running.process.note_after("The edit is applied");

    for (sensor, value) in [("hall", 0), ("cellar", 1), ("hall", 1)] {
        running.send(sensor, value);
    }
    let expected = "zigbee2mqtt/Küche \"A%2FB\"/set {\"state\": \"OFF\"}\nzigbee2mqtt/v2/set {\"state\": \"OFF\"}\n";
    assert_eq!(listen(&broker, &format!("{device} -C 2")), expected);
    // The topic has had only one message, so the second subscriber gets the retained one.
    for _ in 0..2 {
        let state = listen(&broker, "-t state/+ -T state/v2 -C 1");
        assert_eq!(state, "state/Küche \"A%2FB\" raised\n");
    }
}
