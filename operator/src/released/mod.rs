//! The objects that release 0.1.0 built from `inputs.json`, frozen.
//!
//! If a builder's output differed, an upgrade would restart every agent or replace a running Job.

use serde_json::Value;

use crate::{Settings, fixtures};

/// Compares what `build` returns for the settings and inputs with the frozen objects of `kinds`:
/// once with every setting in use, and once with none.
#[track_caller]
pub fn check(kinds: &[&str], build: impl Fn(&Settings, &Value) -> Value) {
    let inputs: Value = serde_json::from_str(include_str!("inputs.json")).unwrap();
    let mut full = fixtures::settings();
    full.agent_variables = serde_json::from_value(inputs["variables"].clone()).unwrap();
    full.agent_storage.as_mut().unwrap().class = Some("fast".into());
    let bare = Settings {
        agent_architectures: Vec::new(),
        agent_pull_secrets: Vec::new(),
        agent_storage: None,
        agent_variables: Vec::new(),
        has_agent_tls: false,
        ..fixtures::settings()
    };
    for (settings, frozen) in [
        (full, include_str!("full.jsonl")),
        (bare, include_str!("bare.jsonl")),
    ] {
        let expected: Vec<Value> = frozen
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|object| kinds.contains(&object["kind"].as_str().unwrap()))
            .collect();
        let built = build(&settings, &inputs);
        let built = built.as_array().unwrap();
        assert_eq!(built.len(), expected.len());
        for (built, expected) in built.iter().zip(&expected) {
            assert_eq!(built, expected);
        }
    }
}
