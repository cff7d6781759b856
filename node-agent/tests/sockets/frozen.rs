//! Tests the compatibility of the formats that programs rely on. A later version may add to the
//! formats, but must keep everything in `tests/frozen/`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use futures::StreamExt;
use leafward_protocol::RuleSpec;
use serde_json::{Value, json};

use crate::fixture::*;
use crate::hook::{Behaviour, Hook};
use crate::requests::request;

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// Checks that `given` contains everything in `frozen`, where the string `*` matches any string.
#[track_caller]
fn check_keeps(given: &Value, frozen: &Value, place: &str) {
    match (given, frozen) {
        (Value::Object(given), Value::Object(frozen)) => {
            for (key, value) in frozen {
                assert!(given.contains_key(key), "{place}/{key} is gone");
                check_keeps(&given[key], value, &format!("{place}/{key}"));
            }
        }
        (Value::Array(given), Value::Array(frozen)) if given.len() == frozen.len() => {
            for (index, value) in frozen.iter().enumerate() {
                check_keeps(&given[index], value, &format!("{place}/{index}"));
            }
        }
        (Value::String(_), Value::String(frozen)) if frozen == "*" => {}
        _ => assert_eq!(given, frozen, "{place}"),
    }
}

#[tokio::test]
async fn events_answers_and_the_status_keep_their_json() {
    let hook = Hook::start(Behaviour::Fails).await;
    let sinks = vec![hook.sink()];
    let chain = Chain::start(&[RuleSpec { sinks, ..hot() }]).await;
    let mut events = client(&chain.cloud).watch_events(false).await.unwrap();
    let post = async |body| request(&chain.leaf, "POST /v1/readings", body).await.1;
    let taken = post(r#"{"sensor": "temperature", "value": 35}"#).await;
    let refused = post(r#"{"sensor": "temperature", "value": "warm"}"#).await;
    let event = soon(events.next()).await.unwrap().unwrap();
    soon(
        chain
            .cloud
            .report_when(|report| !report.nodes[2].troubles.is_empty()),
    )
    .await;
    let given = json!({
        "taken": taken,
        "refused": refused,
        "event": event,
        "rootStatus": request(&chain.cloud, "GET /v1/status", "").await.1,
        "leafStatus": request(&chain.leaf, "GET /v1/status", "").await.1,
    });
    check_keeps(
        &given,
        &read("tests/frozen/output.json").parse().unwrap(),
        "",
    );
}

/// Lists each field, enum value and call, prefixed by the blocks that contain it.
fn declarations(source: &str) -> Vec<String> {
    let (mut blocks, mut found) = (Vec::new(), Vec::new());
    for line in source
        .lines()
        .map(str::trim)
        .filter(|line| !line.starts_with("//"))
    {
        match line.strip_suffix(" {") {
            Some(block) => blocks.extend(block.split(' ').nth(1)),
            None if line == "}" => drop(blocks.pop()),
            None if line.ends_with(';') && !blocks.is_empty() => {
                found.push(format!("{}: {line}", blocks.join(".")))
            }
            None => {}
        }
    }
    found
}

#[test]
fn no_grpc_call_or_field_is_gone_or_has_another_type_or_number() {
    let files = [
        "application",
        "control",
        "endpoint",
        "event",
        "link",
        "report",
    ];
    let sources = files.map(|file| read(&format!("../proto/leafward/v1alpha1/{file}.proto")));
    let present: BTreeSet<_> = sources
        .iter()
        .flat_map(|source| declarations(source))
        .collect();
    let frozen = read("tests/frozen/grpc.txt");
    let gone = Vec::from_iter(frozen.lines().filter(|line| !present.contains(*line)));
    assert!(gone.is_empty() && frozen.lines().count() > 100, "{gone:#?}");
}
