//! Tests that this build works with the released binary and its saved state. `cargo xtask upgrade`
//! builds the release and runs these tests.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::chain::{Chain, Setup};
use crate::process::{BINARY, Process, first_event, get, post, subscribe};
use crate::sinks::{next_event, webhook};

/// Manifests whose rule sums a window, so that its conclusion shows which readings the agent has
/// kept.
const MANIFESTS: &str = "
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: store}
spec:
  nodes:
    - name: gateway
      sensors: [{name: door, feature: 'urn:door', property: 'urn:openings', type: integer}]
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: busy}
spec:
  topology: store
  window: 1h
  construct: |
    CONSTRUCT { <urn:door> <urn:total> ?total }
    WHERE { SELECT (SUM(?n) AS ?total) { ?o sosa:hasSimpleResult ?n } HAVING (SUM(?n) > 5) }
";

fn released_binary() -> String {
    std::env::var("LEAFWARD_RELEASED_BIN")
        .expect("LEAFWARD_RELEASED_BIN is not set; run `cargo xtask upgrade`")
}

fn start_agent(binary: &str, folder: &Path, flags: &str) -> (Process, String) {
    let arguments = format!("agent --name gateway --state state --listen 0{flags}");
    let agent = Process::start_as(Command::new(binary), folder, &arguments);
    let address = agent.note_after("listens on http://");
    (agent, address)
}

#[test]
#[ignore = "needs the released binary"]
fn the_released_state_opens_with_its_rules_readings_and_conclusions() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("store.yaml"), MANIFESTS).unwrap();
    let send = |address: &str, value: u8| {
        let answer = post(
            address,
            &json!({"sensor": "door", "value": value}).to_string(),
        );
        assert!(answer.contains(" 200 "), "{answer}");
    };
    let (old, address) = start_agent(&released_binary(), folder.path(), " -f store.yaml");
    send(&address, 2);
    send(&address, 4);
    let mut raised: Value = first_event(&address).parse().unwrap();
    assert_eq!(raised["values"]["total"], 6);
    // The release's events lack this field.
    raised["since"] = raised["time"].clone();
    old.terminate();
    assert_eq!(old.finish().0, Some(0));

    // Without `-f`, the configuration and the rule can only come from the state.
    let (_new, address) = start_agent(BINARY, folder.path(), "");
    let mut events =
        subscribe(&address, "/v1/events?raised=true").map(|line| line.parse::<Value>().unwrap());
    assert_eq!(events.next().unwrap(), raised);
    send(&address, 1);
    let changes = events
        .take(2)
        .map(|event| json!([event["event"], event["values"]["total"]]));
    assert_eq!(
        Value::from_iter(changes),
        json!([["cleared", 6], ["raised", 7]])
    );
}

/// Together, the three upgrade orders pass through all six mixes of old and new agents.
#[test]
#[ignore = "needs the released binary"]
fn a_rolling_upgrade_loses_no_event_and_raises_none_twice() {
    let released = released_binary();
    for order in [[0, 1, 2], [1, 2, 0], [2, 0, 1]] {
        for is_killed in [false, true] {
            let mut chain = Chain::start([&released; 3].map(String::as_str), "complete");
            for index in order {
                chain.wait_for_readings(100);
                if !is_killed {
                    chain.stop(index);
                }
                chain.restart(index, BINARY, Setup::SavedState);
            }
            chain.wait_for_readings(100);
            chain.check_events();
        }
    }
}

/// Each agent computes the topology's revision itself, and no rule moves unless the agents agree on
/// the revision. `complete` sends rules down the tree and events up, and `central` sends readings
/// up.
#[test]
#[ignore = "needs the released binary"]
fn every_mix_of_the_two_versions_places_rules_and_delivers_their_events() {
    let released = released_binary();
    for mix in 1..7 {
        let binaries = [1, 2, 4].map(|bit| if mix & bit == 0 { &released } else { BINARY });
        for strategy in ["complete", "central"] {
            let chain = Chain::start(binaries, strategy);
            chain.wait_for_readings(100);
            chain.check_events();
        }
    }
}

#[test]
#[ignore = "needs the released binary"]
fn the_released_agent_sends_nothing_to_a_sink_that_it_does_not_know_and_keeps_the_events() {
    let (folder, (hook, requests)) = (TempDir::new().unwrap(), webhook());
    let sinks = format!(
        r#"  sinks: [{{webhook: {{url: 'http://{hook}', body: '{{"is": "{{{{ event }}}}"}}', events: [raised]}}}}]"#
    );
    fs::write(
        folder.path().join("store.yaml"),
        MANIFESTS.to_owned() + &sinks,
    )
    .unwrap();
    let stop = |agent: Process| {
        agent.terminate();
        assert_eq!(agent.finish().0, Some(0));
    };
    let (new, address) = start_agent(BINARY, folder.path(), " -f store.yaml");
    assert!(post(&address, r#"{"sensor": "door", "value": 1}"#).contains(" 200 "));
    stop(new);

    let (old, address) = start_agent(&released_binary(), folder.path(), "");
    assert!(post(&address, r#"{"sensor": "door", "value": 6}"#).contains(" 200 "));
    old.note_after("too old for this sink");
    stop(old);
    assert_eq!(requests.try_iter().count(), 0);

    let _new = start_agent(BINARY, folder.path(), " -f store.yaml");
    assert_eq!(next_event(&requests), json!({"is": "raised"}));
}

#[test]
#[ignore = "needs the released binary"]
fn a_rule_that_the_released_agent_cannot_run_has_a_warning() {
    let folder = TempDir::new().unwrap();
    let nodes = "- name: top\n    - name: gateway\n      parent: top";
    let manifests = MANIFESTS.replace("- name: gateway", nodes);
    let (topology, _) = manifests.split_once("---").unwrap();
    fs::write(folder.path().join("old.yaml"), topology).unwrap();
    fs::write(
        folder.path().join("new.yaml"),
        manifests + "  severity: info",
    )
    .unwrap();
    let root = Process::start(folder.path(), "agent --name top --listen 0 -f new.yaml");
    let address = root.note_after("listens on http://");
    let flags = format!(" -f old.yaml --parent http://{address}");
    let _old = start_agent(&released_binary(), folder.path(), &flags);
    let has_warning = |_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        get(&address, "/v1/status").contains("no node runs 1 of its 1 groups")
    };
    assert!((0..600).any(has_warning));
}
