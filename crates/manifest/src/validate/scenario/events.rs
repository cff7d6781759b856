//! The timeline of faults and moves.

use std::collections::HashMap;
use std::time::Duration;

use leafward_api::limits::{TIMED_EVENTS_MAX, TREE_LEVELS_MAX};
use leafward_api::scenario::EventSpec;
use leafward_api::{Fault, FieldPath, quoted};

use super::Known;
use crate::scenario::{Action, TimedEvent};
use crate::validate::{Faults, ValidTopology};

/// `duration` is `None` if it has a fault of its own.
pub(super) fn read(
    written: &[EventSpec],
    duration: Option<Duration>,
    known: &Known<'_>,
    faults: &mut Faults,
) -> Vec<TimedEvent> {
    let list_path = FieldPath::spec().field("events");
    if !faults.within(&list_path, written.len(), TIMED_EVENTS_MAX, "events") {
        return Vec::new();
    }
    let mut events = Vec::new();
    for (index, event) in written.iter().enumerate() {
        let path = list_path.index(index);
        let at = faults.ok(event.at.parse(path.field("at")));
        if at.zip(duration).is_some_and(|(at, end)| at >= end) {
            let message = format!("the run is over by {}", quoted(&event.at.0));
            let fault = Fault::new(path.field("at"), message);
            faults.push(fault.suggest("make it earlier, or `duration` longer"));
        }
        if let (Some(action), Some(at)) = (action(event, known, &path, faults), at) {
            events.push((TimedEvent { at, action }, path));
        }
    }
    events.sort_by_key(|(event, _)| event.at);

    let mut parents: Parents<'_> = known
        .topology
        .nodes
        .iter()
        .filter_map(|node| Some((&*node.name, node.parent.as_deref()?)))
        .collect();
    for (event, path) in &events {
        if let Action::Move { node, to } = &event.action {
            match flaw_in_move(node, to, &parents, known.topology) {
                Some(flaw) => faults.push(Fault::new(path.field("to"), flaw)),
                None => drop(parents.insert(node, to)),
            }
        }
    }
    events.into_iter().map(|(event, _)| event).collect()
}

fn action(
    event: &EventSpec,
    known: &Known<'_>,
    path: &FieldPath,
    faults: &mut Faults,
) -> Option<Action> {
    let kinds = [
        ("cut", event.cut.is_some()),
        ("kill", event.kill.is_some()),
        ("move", event.moved.is_some()),
        ("unplug", event.unplug.is_some()),
    ];
    let lasts = faults.duration(&event.lasts, path.field("for"));
    if faults.is_full() || !faults.exactly_one(path, &kinds) {
        return None;
    }
    if event.to.is_some() && event.moved.is_none() {
        let fault = Fault::new(path.field("to"), "`to` goes only with `move`");
        faults.push(fault.suggest("leave it out"));
    }
    if let Some(name) = &event.cut {
        let node = faults.ok(known.node_with_uplink(name, path.field("cut")))?;
        let node = node.name.clone();
        return Some(Action::Cut { node, lasts });
    }
    if let Some(name) = &event.kill {
        let node = faults.ok(known.node(name, path.field("kill")))?;
        return Some(Action::Kill {
            node: node.name.clone(),
            lasts: lasts.unwrap_or_default(),
        });
    }
    if let Some(name) = &event.unplug {
        let sensor = faults.ok(known.sensor(name, path.field("unplug")))?;
        let sensor = sensor.name.clone();
        return Some(Action::Unplug { sensor, lasts });
    }
    if lasts.is_some() {
        let fault = Fault::new(path.field("for"), "a move is for good");
        faults.push(fault.suggest("add a later event that moves the node back"));
    }
    let node = faults.ok(known.node_with_uplink(event.moved.as_ref()?, path.field("move")));
    let to = faults.ok(match &event.to {
        Some(name) => known.node(name, path.field("to")),
        None => Err(Fault::new(path.clone(), "`to` is missing").suggest("name the new parent")),
    });
    Some(Action::Move {
        node: node?.name.clone(),
        to: to?.name.clone(),
    })
}

/// By child, after the moves so far.
type Parents<'a> = HashMap<&'a str, &'a str>;

fn way_up<'a>(node: &'a str, parents: &'a Parents<'a>) -> impl Iterator<Item = &'a str> {
    std::iter::successors(Some(node), |name| parents.get(name).copied())
}

fn flaw_in_move(
    node: &str,
    to: &str,
    parents: &Parents<'_>,
    topology: &ValidTopology,
) -> Option<String> {
    let above: Vec<&str> = way_up(to, parents).collect();
    if above.contains(&node) {
        let node = quoted(node);
        return Some(format!("{node} would be below itself"));
    }
    if parents.get(node) == Some(&to) {
        let (node, to) = (quoted(node), quoted(to));
        return Some(format!("{to} is already the parent of {node} by then"));
    }
    for carried in &topology.nodes {
        let Some(steps) = way_up(&carried.name, parents).position(|name| name == node) else {
            continue;
        };
        let new_way_up = || {
            way_up(&carried.name, parents)
                .take(steps + 1)
                .chain(above.clone())
        };
        if new_way_up().count() > TREE_LEVELS_MAX {
            return Some(format!(
                "the tree would be deeper than the limit of {TREE_LEVELS_MAX} levels"
            ));
        }
        for sensor in &carried.sensors {
            if let Some(boundary) = sensor.confined_to.as_deref()
                && !new_way_up().any(|name| name == boundary)
            {
                let (sensor, boundary) = (quoted(&sensor.name), quoted(boundary));
                return Some(format!(
                    "sensor {sensor} would leave {boundary}, to which it is confined"
                ));
            }
        }
    }
    None
}
