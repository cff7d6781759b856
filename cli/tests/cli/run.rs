//! Tests `leafward run` and `leafward agent`.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Process, first_event, get, post, subscribe};

const NODES: &str = "
    - {name: cloud}
    - {name: hall, parent: cloud, sensors: [{name: limit, feature: 'f:oven', property: 'f:limit'}]}
    - {name: oven, parent: hall, sensors: [{name: heat, feature: 'f:oven', property: 'f:heat'}]}";
const HOT: (&str, &str) = ("hot", "?m f:heat ?t FILTER(?t > 30)");
const OVER: (&str, &str) = ("over", "?m f:heat ?t ; f:limit ?limit FILTER(?t > ?limit)");

fn write_manifests(folder: &TempDir, nodes: &str, rules: &[(&str, &str)]) {
    let head = |kind, name| {
        format!(
            "---\napiVersion: leafward.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec:\n"
        )
    };
    let mut text = head("Topology", "plant") + "  prefixes: {f: 'urn:f:'}\n  nodes:" + nodes + "\n";
    for (name, body) in rules {
        text += &head("Rule", name);
        text += &format!(
            "  topology: plant\n  construct: CONSTRUCT {{ ?m a f:{name} }} WHERE {{ {body} }}\n"
        );
    }
    std::fs::write(folder.path().join("plant.yaml"), text).unwrap();
}

fn plant(rules: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    write_manifests(&folder, NODES, rules);
    folder
}

fn summary(line: &str) -> String {
    let event: Value = line.parse().unwrap();
    format!(
        "{} {} v{} on {}",
        event["event"], event["rule"], event["version"], event["node"]
    )
    .replace('"', "")
}

#[track_caller]
fn send(address: &str, readings: &[(&str, i32)]) {
    let readings: Value = readings
        .iter()
        .map(|(sensor, value)| json!({"sensor": sensor, "value": value}))
        .collect();
    let answer = post(address, &readings.to_string());
    assert!(answer.contains(" 200 "), "{answer}");
}

#[track_caller]
fn check(process: &Process, expected: &str) {
    assert_eq!(summary(&process.next_line()), expected);
}

#[test]
fn a_feed_prints_every_event_and_exits() {
    let idle = (
        "idle",
        "?m f:limit ?limit FILTER NOT EXISTS { ?m f:owner ?owner }",
    );
    let folder = plant(&[HOT, idle]);
    let rows: String = (0..3000)
        .map(|row| format!("{},{},1\n", 1_700_000_000 + row, [35, 20][row % 2]))
        .collect();
    std::fs::write(
        folder.path().join("day.csv"),
        format!("time,heat,limit\n{rows}"),
    )
    .unwrap();

    let (code, lines) =
        Process::start(folder.path(), "run -f plant.yaml --feed day.csv -o json").finish();
    let (hot, idle): (Vec<_>, Vec<_>) = lines
        .iter()
        .map(|line| summary(line))
        .partition(|event| event.contains("hot"));
    assert_eq!(code, Some(0));
    assert_eq!(
        hot,
        ["raised hot v1 on oven", "cleared hot v1 on oven"].repeat(1500)
    );
    assert_eq!(idle, ["raised idle v1 on hall"]);
}

#[test]
fn the_tree_comes_before_the_events() {
    let folder = plant(&[HOT]);
    std::fs::write(
        folder.path().join("day.csv"),
        "time,heat\n1700000000,20\n1700000001,35\n",
    )
    .unwrap();
    let (code, lines) = Process::start(
        folder.path(),
        "run -f plant.yaml --feed day.csv --speed 100",
    )
    .finish();
    assert_eq!((code, lines.len()), (Some(0), 5), "{lines:#?}");
    assert_eq!(
        lines[..4],
        [
            "cloud",
            "└─ hall     1 sensor",
            "   └─ oven  1 sensor  hot",
            ""
        ]
    );
    assert!(
        lines[4].contains("raised   hot  on oven  m=f:oven"),
        "{lines:#?}"
    );
}

#[test]
fn edits_are_applied_while_serving() {
    let folder = plant(&[HOT]);
    let run = Process::start(folder.path(), "run -f plant.yaml -o json");
    let address = run.note_after("http://").replace("/v1/readings", "");
    let edit = |nodes: &str, rules: &[(&str, &str)], outcome: &str| {
        write_manifests(&folder, nodes, rules);
        run.note_after(outcome);
    };
    send(&address, &[("heat", 35), ("limit", 32)]);
    check(&run, "raised hot v1 on oven");
    assert!(
        post(&address, r#"{"sensor": "heet", "value": 1}"#).contains(r#"did you mean \"heat\"?"#)
    );

    // An invalid edit changes nothing.
    edit(NODES, &[("hot", "?m f:heat")], "is not applied");
    // An edited rule keeps the conclusions that still hold, and a new rule sees the current
    // readings.
    let hotter = ("hot", "?m f:heat ?t FILTER(?t > 34)");
    edit(NODES, &[hotter, OVER], "The manifests have changed.");
    run.note_after("is applied");
    check(&run, "raised over v1 on hall");
    send(&address, &[("heat", 33)]);
    check(&run, "cleared hot v2 on oven");

    // The oven gets a new parent, so the rule that joins the oven's and the hall's readings moves
    // up to the cloud. The move emits no event.
    let moved = NODES.replace("parent: hall", "parent: cloud");
    edit(&moved, &[hotter, OVER], "is applied");
    send(&address, &[("limit", 50)]);
    check(&run, "cleared over v1 on cloud");

    // The root and the oven are replaced by new nodes, and a rule is deleted.
    let replaced = moved
        .replace("cloud", "sky")
        .replace("name: oven", "name: kiln");
    edit(&replaced, &[hotter], "is applied");
    send(&address, &[("heat", 60)]);
    check(&run, "raised hot v2 on kiln");

    run.terminate();
    assert_eq!(run.finish(), (Some(0), Vec::new()));
}

#[test]
fn agents_form_a_tree_without_an_operator() {
    let folder = plant(&[HOT]);
    let start = |arguments: &str| {
        let agent = Process::start(
            folder.path(),
            &format!("agent -f plant.yaml --listen 0 --name {arguments}"),
        );
        let address = agent.note_after("listens on http://");
        (agent, address)
    };
    let (cloud, cloud_address) = start("cloud");
    let (hall, hall_address) = start(&format!("hall --parent http://{cloud_address}"));
    let (oven, oven_address) = start(&format!("oven --parent http://{hall_address}"));
    send(&oven_address, &[("heat", 35)]);

    let event = first_event(&cloud_address);
    assert_eq!(summary(&event), "raised hot v1 on oven");
    for agent in [cloud, oven, hall] {
        agent.terminate();
        assert_eq!(agent.finish().0, Some(0));
    }
}

#[test]
fn bad_arguments_are_named() {
    let folder = plant(&[HOT]);
    for (arguments, cause) in [
        (
            "agent -f plant.yaml --listen 0 --name attic",
            "no node \"attic\"; it has cloud, hall, oven",
        ),
        (
            "agent -f plant.yaml --listen 0 --name hall",
            "needs --parent",
        ),
        (
            "run -f plant.yaml --listen 127.0.0.1:99999",
            "cannot listen on 127.0.0.1:99999",
        ),
        (
            "run -f plant.yaml --feed day.csv --speed 0",
            "a number above 0",
        ),
        ("run -f plant.yaml --feed absent.csv", "absent.csv"),
    ] {
        let process = Process::start(folder.path(), arguments);
        process.note_after(cause);
        assert_eq!(process.finish(), (Some(2), Vec::new()), "{arguments}");
    }
}

/// Appends a field to the last Rule in `plant.yaml`.
fn append(folder: &TempDir, field: &str) {
    let path = folder.path().join("plant.yaml");
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::write(path, format!("{text}  {field}\n")).unwrap();
}

#[test]
fn the_five_mechanisms_reach_a_subscriber() {
    for (fields, node) in [
        ("delivery: direct", "oven"),
        ("delivery: viaRoot", "oven"),
        ("delivery: hopByHop", "oven"),
        ("delivery: viaRoot\n  strategy: central", "cloud"),
        ("delivery: hopByHop\n  strategy: central", "cloud"),
    ] {
        let folder = plant(&[HOT]);
        append(&folder, fields);
        let run = Process::start(folder.path(), "run -f plant.yaml -o json");
        let address = run.note_after("http://").replace("/v1/readings", "");
        let mut lines = subscribe(&address, "/v1/rules/hot/events");
        for (heat, kind) in [(35, "raised"), (20, "cleared")] {
            send(&address, &[("heat", heat)]);
            let expected = format!("{kind} hot v1 on {node}");
            assert_eq!(summary(&lines.next().unwrap()), expected, "{fields}");
            check(&run, &expected);
        }
    }
}

#[test]
fn a_subscriber_follows_its_rule_to_a_new_node() {
    let folder = plant(&[HOT]);
    let run = Process::start(folder.path(), "run -f plant.yaml -o json");
    let address = run.note_after("http://").replace("/v1/readings", "");
    let mut lines = subscribe(&address, "/v1/rules/hot/events");
    let kiln = "\n    - {name: kiln, parent: hall, sensors: [{name: fire, feature: 'f:kiln', property: 'f:heat'}]}";
    write_manifests(&folder, &format!("{NODES}{kiln}"), &[HOT]);
    run.note_after("is applied");
    send(&address, &[("fire", 900)]);
    assert_eq!(summary(&lines.next().unwrap()), "raised hot v1 on kiln");

    let ask = "/v1/sparql?query=ASK%7Bf:kiln+f:heat+%3Ft%7D";
    for (node, expected) in [
        ("", ":false"),
        ("&node=kiln", ":true"),
        ("&node=klin", " 404 "),
    ] {
        let answer = get(&address, &format!("{ask}{node}"));
        assert!(answer.contains(expected), "{answer}");
    }
}

#[test]
fn a_node_far_down_needs_the_roots_url_for_via_root() {
    let folder = plant(&[HOT]);
    append(&folder, "delivery: viaRoot");
    let hall = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let arguments = format!(
        "agent -f plant.yaml --name oven --listen 127.0.0.1:0 --parent http://{}",
        hall.local_addr().unwrap()
    );
    let agent = Process::start(folder.path(), &arguments);
    agent.note_after("needs --root");
    assert_eq!(agent.finish().0, Some(2));
}

#[test]
fn posted_csv_names_a_sensor_as_recordings_do() {
    let folder = TempDir::new().unwrap();
    write_manifests(
        &folder,
        &NODES.replace("name: heat,", "name: heat, recordedAs: T1,"),
        &[HOT],
    );
    let run = Process::start(folder.path(), "run -f plant.yaml -o json");
    let address = run.note_after("http://").replace("/v1/readings", "");
    let answer = post(&address, "time,T1\n1700000000,35\n");
    assert!(answer.contains(" 200 "), "{answer}");
    check(&run, "raised hot v1 on oven");
}

#[test]
fn run_says_why_its_spans_do_not_arrive() {
    let folder = plant(&[HOT]);
    // Nothing listens on the local port of a connected socket.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let collector = format!("http://{}", socket.local_addr().unwrap());
    for (exporter, warning) in [
        ("OTLP", format!("cannot export spans to {collector}: ")),
        (
            "zipkin",
            "no spans are exported: OTEL_TRACES_EXPORTER ".into(),
        ),
    ] {
        let mut command = std::process::Command::new(crate::process::BINARY);
        command.env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector);
        command.env("OTEL_TRACES_EXPORTER", exporter);
        Process::start_as(command, folder.path(), "run -f plant.yaml --listen 0")
            .note_after(&warning);
    }
}
