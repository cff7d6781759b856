//! Tests the dashboards and the alerts on agents that are processes of this machine, where a
//! test can kill a gateway for good and black-hole a link.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use leafward_e2e::{Process, eventually};

use crate::dashboard::Dashboard;
use crate::describe;
use crate::prometheus::Prometheus;

const MANIFESTS: &str = "
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: store}
spec:
  nodes:
    - {name: cloud}
    - {name: hall, parent: cloud, sensors: [{name: door, feature: 'urn:hall', property: 'urn:open'}]}
    - {name: freezer, parent: hall, sensors: [{name: t, feature: 'urn:freezer', property: 'urn:t', metric: true}]}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warm}
spec:
  topology: store
  construct: CONSTRUCT { ?x a <urn:Warm> } WHERE { ?x <urn:t> ?t FILTER(?t > 5) }
";
const SCENARIO: &str = "---
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: trial}
spec:
  topology: store
  duration: 25s
  compare: [ADP]
  workload: [{sensor: t, every: 50ms, uniform: [0, 10]}]
  expect: {lost: 0}
";
const HEALTH: [&str; 7] = [
    "Agents ready",
    "Gateways cut off",
    "Links down",
    "Raised by rule",
    "Raised now",
    "Sensor values",
    "Silent sensors",
];

fn start(folder: &Path, arguments: &str) -> Process {
    let mut command =
        Command::new(std::env::var("LEAFWARD_BIN").expect("LEAFWARD_BIN must be set"));
    Process(
        command
            .args(arguments.split(' '))
            .current_dir(folder)
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    )
}

/// Takes a free port on an address that no other socket of the tests binds to.
fn free_address(host: u8) -> String {
    TcpListener::bind(format!("127.0.19.{host}:0"))
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}

/// Forwards connections to `target`, and discards their bytes while `is_cut`.
fn proxy(target: String, is_cut: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&target) else {
                continue;
            };
            for (mut from, mut to) in [
                (near.try_clone().unwrap(), far.try_clone().unwrap()),
                (far, near),
            ] {
                let (is_cut, mut buffer) = (is_cut.clone(), [0; 4096]);
                thread::spawn(move || {
                    while let Ok(count @ 1..) = from.read(&mut buffer) {
                        if !is_cut.load(Relaxed) && to.write_all(&buffer[..count]).is_err() {
                            break;
                        }
                    }
                });
            }
        }
    });
    address
}

fn post(address: &str, sensor: &str) -> bool {
    let body = format!(r#"{{"sensor": "{sensor}", "value": 7}}"#);
    let arguments = [
        "-sf",
        "--noproxy",
        "*",
        "--json",
        &body,
        &format!("http://{address}/v1/readings"),
    ];
    Command::new("curl")
        .args(arguments)
        .output()
        .unwrap()
        .status
        .success()
}

#[test]
fn each_state_of_a_tree_shows_as_it_is() {
    let (prometheus, folder) = (Prometheus::start(), tempfile::tempdir().unwrap());
    fs::write(folder.path().join("store.yaml"), MANIFESTS).unwrap();
    let dashboard = Dashboard::read(
        "latency.json",
        &[("$namespace", ".*"), ("$topology", ".*"), ("$rule", ".*")],
    );
    let shown = || {
        let mut panels = dashboard.panels(&prometheus);
        let colours = dashboard.colours(&panels);
        panels.retain(|title, _| HEALTH.contains(&title.as_str()));
        let colours = Vec::from_iter(colours.into_values()).join(" ");
        (
            describe(&panels, &HEALTH).join("; "),
            colours,
            prometheus.active_alerts().join(" "),
        )
    };
    // The colours are those of Events dropped, Links down, Raised now and Silent sensors.
    let expect = |panels: [&str; 7], colours: &str, alerts: &str| {
        let panels = Vec::from_iter(
            HEALTH
                .iter()
                .zip(panels)
                .map(|(title, values)| format!("{title}: {values}")),
        );
        eventually(
            shown,
            (panels.join("; "), colours.to_owned(), alerts.to_owned()),
        );
    };
    assert!(
        dashboard
            .panels(&prometheus)
            .values()
            .all(|series| series.is_empty())
    );
    expect([""; 7], "orange orange orange orange", "");

    let (addresses, is_cut) = (
        [1, 2, 3].map(free_address),
        Arc::new(AtomicBool::new(false)),
    );
    let [cloud, hall, freezer] = &addresses;
    let agent = |rest: String| start(folder.path(), &format!("agent -f store.yaml --name {rest}"));
    let _cloud = agent(format!("cloud --listen {cloud}"));
    let _hall = agent(format!(
        "hall --listen {hall} --parent http://{}",
        proxy(cloud.clone(), is_cut.clone())
    ));
    let gateway = agent(format!("freezer --listen {freezer} --parent http://{hall}"));
    prometheus.scrape(&addresses);
    eventually(|| post(freezer, "t"), true);
    expect(
        ["in all=3, ready=3", "", "=0", "warm=1", "=1", "t=7", "=1"],
        "green green red red",
        "",
    );
    assert!(post(hall, "door"));
    let healthy = || {
        expect(
            ["in all=3, ready=3", "", "=0", "warm=1", "=1", "t=7", "=0"],
            "green green red green",
            "",
        )
    };
    healthy();

    // Prometheus is above the cut, so it loses the subtree too.
    is_cut.store(true, Relaxed);
    prometheus.scrape(&addresses[..1]);
    expect(
        [
            "in all=3, ready=1",
            "freezer=1, hall=1",
            "=1",
            "warm=1",
            "=1",
            "",
            "=2",
        ],
        "green red red red",
        "LeafwardLinkDown",
    );
    is_cut.store(false, Relaxed);
    prometheus.scrape(&addresses);
    healthy();

    drop(gateway);
    expect(
        [
            "in all=3, ready=2",
            "freezer=1",
            "=1",
            "warm=1",
            "=1",
            "",
            "=1",
        ],
        "green red red red",
        "LeafwardLinkDown",
    );
}

#[test]
fn a_scenario_shows_while_it_runs_and_after_its_process_has_ended() {
    let (prometheus, folder, address) = (
        Prometheus::start(),
        tempfile::tempdir().unwrap(),
        free_address(4),
    );
    fs::write(
        folder.path().join("store.yaml"),
        [MANIFESTS, SCENARIO].concat(),
    )
    .unwrap();
    let dashboard = Dashboard::read(
        "scenario.json",
        &[("$namespace", ".*"), ("$scenario", "trial")],
    );
    prometheus.scrape(std::slice::from_ref(&address));
    // Prometheus takes some seconds to find a new target.
    eventually(|| prometheus.query("up").len(), 1);
    let mut run = start(
        folder.path(),
        &format!("run -f store.yaml --metrics-listen {address}"),
    );
    let shown = || {
        let mut panels = dashboard.panels(&prometheus);
        panels.retain(|_, series| !series.is_empty());
        describe(&panels, &["Expectations"])
    };
    eventually(
        shown,
        [
            "Live bytes on uplinks: ADP=+",
            "Live delay, p50: ADP=+",
            "Live events: ADP=+",
            "Progress: =+",
        ],
    );

    assert!(run.0.wait().unwrap().success());
    eventually(|| prometheus.query("leafward_scenario_passed").len(), 0);
    let results = [
        "Bytes on uplinks: ADP=+",
        "Delay, max: ADP=+",
        "Delay, p50: ADP=+",
        "Delay, p99: ADP=+",
        "Events: =+",
        "Events by variant: ADP=+",
        "Expectations: =1",
        "Lost: =0",
        "Lost by variant: ADP=0",
        "Progress: =+",
        "Where the time goes: ADP idle=+, ADP reasoning=+, ADP transfer=+",
    ];
    eventually(shown, results);
}
