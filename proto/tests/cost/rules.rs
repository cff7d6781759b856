//! What thousands of rules cost one node, when each rule reads a few sensors.

use leafward_engine::{Reading, Time, Value};
use leafward_protocol::{NodeConfig, Replay};

use crate::size_from;
use crate::tree::{configs, rule};

const RULE_MAX_BYTES: i64 = 20_000;

/// Returns the bytes that the node holds, and the allocations of a reading that raises a conclusion.
fn costs(room_count: usize, rule_count: usize) -> (i64, u64) {
    let rooms = configs(room_count + 1, room_count, 1);
    let node = NodeConfig {
        children: Vec::new(),
        sensors: rooms.iter().flat_map(|room| room.sensors.clone()).collect(),
        ..rooms[0].clone()
    };
    let rule_for = |room| {
        let body = format!(":room-{room} :light ?l ; :power ?p ; :noise ?n FILTER(?p > ?l + ?n)");
        let template = format!(":room-{room} a :Waste");
        rule(&format!("waste-{room}"), &template, &body)
    };
    let reading = |property: &str, seconds, value| Reading {
        sensor: format!("{property}-1").into(),
        time: Time::from_seconds(seconds),
        value: Value::Double(value),
    };
    let first = ["light", "power", "noise"].map(|property| reading(property, 0, 1.0));
    let mut replay = None;
    let held = allocation_counter::measure(|| {
        let rules = (1..=rule_count).map(rule_for).collect();
        let started = replay.insert(Replay::new(
            std::slice::from_ref(&node),
            rules,
            first[0].time,
        ));
        started.step(first[0].time, &first).unwrap();
    });
    let (mut replay, next) = (replay.unwrap(), [reading("power", 1, 3.0)]);
    assert_eq!(replay.report().nodes[0].rules.len(), rule_count);
    let step = allocation_counter::measure(|| replay.step(next[0].time, &next).unwrap());
    assert_eq!(std::iter::from_fn(|| replay.poll_event()).count(), 1);
    (held.bytes_current, step.count_total)
}

/// `LEAFWARD_RULES` sets another number of rules.
#[test]
fn each_holds_little_and_costs_the_others_readings_nothing() {
    let rule_count = size_from("LEAFWARD_RULES", 600);
    let (alone, among_many) = (costs(rule_count, 1), costs(rule_count, rule_count));
    let rule_bytes = (among_many.0 - alone.0) / (rule_count as i64 - 1);
    println!("{rule_bytes} bytes for each of {rule_count} rules");
    assert!(rule_bytes <= RULE_MAX_BYTES);
    assert_eq!(among_many.1, alone.1);
}
