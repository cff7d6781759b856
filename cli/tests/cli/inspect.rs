//! Tests `alarms`, `sensors`, `why` and `events`, and their routes, on agent processes.

use std::process::Command;

use serde_json::{Value, json};

use crate::chain::wait_until;
use crate::process::{BINARY, get};
use crate::store::{CLOUD, FREEZER, SECRET, Store};

/// Returns the chosen fields of each line of a command's JSON output.
#[track_caller]
fn fields(store: &Store, command: &str, names: &[&str]) -> Value {
    let (status, stdout, stderr) = store.ask(&format!("{command} -o json"));
    assert_eq!(status, Some(0), "{stderr}");
    let pick = |line: Value| Value::from_iter(names.iter().map(|name| line[name].clone()));
    stdout
        .lines()
        .map(|line| pick(line.parse().unwrap()))
        .collect()
}

#[test]
fn the_commands_say_what_is_raised_and_why() {
    let store = Store::start();
    assert!(
        store
            .ask("why warm")
            .1
            .contains("`f:freezer` has no `f:heat`")
    );
    store.send("heat", 4.5);
    let miss = "`?t > 5` is false: `heat` on `freezer` says 4.5";
    assert!(store.ask("why warm room=f:freezer").1.contains(miss));

    store.send("heat", 6.5);
    store.send("door", true);
    let alarms = json!([
        ["warm", "raised", "freezer", "warning"],
        ["thawing", "raised", "hall", null]
    ]);
    wait_until(|| fields(&store, "alarms", &["rule", "state", "node", "severity"]) == alarms);
    let chain = store.ask("why thawing").1;
    for part in [
        "`door` on `hall` says true",
        "the rule `warm` on `freezer` has raised",
        "`heat` on `freezer` says 6.5",
    ] {
        assert!(chain.contains(part), "{chain}");
    }
    let sensors = fields(&store, "sensors", &["name", "node", "value", "taken"]);
    assert!(
        sensors
            .as_array()
            .unwrap()
            .contains(&json!(["heat", "freezer", 6.5, 2])),
        "{sensors}"
    );

    for (command, hint) in [
        ("why wram", "did you mean `warm`?"),
        ("why warm rom=f:freezer", "did you mean `room`?"),
    ] {
        let (status, _, stderr) = store.ask(command);
        assert!(status == Some(2) && stderr.contains(hint), "{stderr}");
    }
}

#[test]
fn a_lost_gateway_is_named_and_its_alarm_stays() {
    let mut store = Store::start();
    store.send("heat", 6.5);
    wait_until(|| fields(&store, "events", &["rule"]) == json!([["warm"]]));
    store.agents[FREEZER] = None;
    for command in ["alarms", "sensors", "why warm"] {
        let (status, _, stderr) = store.ask(&format!("{command} --timeout 1"));
        assert!(
            status == Some(0) && stderr.contains("freezer"),
            "{command}: {stderr}"
        );
    }
    assert_eq!(
        fields(&store, "alarms", &["rule", "stale"]),
        json!([["warm", true]])
    );
    let response = get(&store.addresses[CLOUD], "/v1/sensors");
    assert!(
        response.contains("leafward-unreachable: freezer\r\n"),
        "{response}"
    );
}

#[test]
fn the_history_outlives_the_root_and_marks_a_crash() {
    let mut store = Store::start();
    store.send("heat", 6.5);
    store.send("heat", 1.5);
    let events = json!([["raised", "warm"], ["cleared", "warm"]]);
    wait_until(|| fields(&store, "events --since 1h", &["event", "rule"]) == events);
    assert_eq!(store.ask("events").2, "");
    store.agents[CLOUD] = None;
    store.start_agent(CLOUD);
    store.wait_until_whole();
    assert_eq!(fields(&store, "events", &["event", "rule"]), events);
    assert_eq!(fields(&store, "events --rule heavy", &["event"]), json!([]));
    assert!(store.ask("events").2.contains("may be missing"));
}

#[test]
fn a_confined_value_shows_nowhere() {
    let store = Store::start();
    store.send("heat", 1.5);
    for (weight, raised) in [(SECRET - 1.0, json!([])), (SECRET, json!([["heavy"]]))] {
        store.send("weight", weight);
        wait_until(|| fields(&store, "alarms", &["rule"]) == raised);
        for address in &store.addresses {
            let routes = "/v1/alarms /v1/sensors /v1/sensors?name=weight /v1/rules/heavy/why /v1/history /metrics";
            for route in routes.split(' ') {
                let response = get(address, route);
                assert!(
                    !response.contains(&format!("{weight}")),
                    "{route}: {response}"
                );
            }
        }
        assert!(store.ask("sensors").1.contains("confined"));
    }
    assert!(store.ask("why heavy").1.contains("raised on freezer"));
    let metrics = get(&store.addresses[FREEZER], "/metrics");
    let values = Vec::from_iter(
        metrics
            .lines()
            .filter(|line| line.starts_with("leafward_sensor_value")),
    );
    assert!(
        matches!(values[..], [line] if line.contains(r#"sensor="heat""#) && line.ends_with(" 1.5")),
        "{values:?}"
    );
}

#[test]
fn a_replay_explains_an_instant_of_its_recording() {
    let arguments = "replay -f examples/factory examples/factory/readings.csv --why cold-chain machine=f:filler --at 2026-03-09T06:07:30Z";
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let output = Command::new(BINARY)
        .args(arguments.split(' '))
        .current_dir(root)
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        text.contains("`?t > 6` is false: `hall-temperature` on `hall` says 5.9"),
        "{text}"
    );
}
