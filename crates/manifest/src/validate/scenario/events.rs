//! Validates a Scenario's timeline of injected faults and moves.

use std::collections::HashMap;
use std::time::Duration;

use leafward_api::limits::{TIMED_EVENTS_MAX, TREE_LEVELS_MAX};
use leafward_api::scenario::EventSpec;
use leafward_api::{FieldError, FieldPath, quoted};

use super::TopologyIndex;
use crate::scenario::{Action, TimedEvent};
use crate::validate::{Errors, ValidTopology};

/// Returns the events, sorted by time. `duration` is `None` if that field is invalid.
pub(super) fn read(
    written: &[EventSpec],
    duration: Option<Duration>,
    lookup: &TopologyIndex<'_>,
    errors: &mut Errors,
) -> Vec<TimedEvent> {
    let list_path = FieldPath::in_spec("events");
    if !errors.within(&list_path, written.len(), TIMED_EVENTS_MAX, "events") {
        return Vec::new();
    }
    let mut events = Vec::new();
    for (index, event) in written.iter().enumerate() {
        let path = list_path.index(index);
        let at = errors.ok(event.at.parse(path.field("at")));
        if at.zip(duration).is_some_and(|(at, end)| at >= end) {
            let message = format!("the run has already ended at {}", quoted(&event.at.0));
            let advice = "make it earlier, or `duration` longer";
            errors.advise(path.field("at"), message, advice);
        }
        if let (Some(action), Some(at)) = (action(event, lookup, &path, errors), at) {
            events.push((TimedEvent { at, action }, path));
        }
    }
    events.sort_by_key(|(event, _)| event.at);

    let mut parents: Parents<'_> = lookup
        .topology
        .nodes
        .iter()
        .filter_map(|node| Some((&*node.name, node.parent.as_deref()?)))
        .collect();
    for (event, path) in &events {
        if let Action::Move { node, to } = &event.action {
            match move_error(node, to, &parents, lookup.topology) {
                Some(problem) => errors.add(path.field("to"), problem),
                None => drop(parents.insert(node, to)),
            }
        }
    }
    events.into_iter().map(|(event, _)| event).collect()
}

fn action(
    event: &EventSpec,
    lookup: &TopologyIndex<'_>,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<Action> {
    let kinds = [
        ("cut", event.cut.is_some()),
        ("kill", event.kill.is_some()),
        ("move", event.moved.is_some()),
        ("unplug", event.unplug.is_some()),
    ];
    let lasts = errors.duration(&event.lasts, path.field("for"));
    if errors.is_full() || !errors.exactly_one(path, &kinds) {
        return None;
    }
    if event.to.is_some() && event.moved.is_none() {
        let message = "`to` goes only with `move`";
        errors.advise(path.field("to"), message, "leave it out");
    }
    if let Some(name) = &event.cut {
        let node = errors.ok(lookup.node_with_uplink(name, path.field("cut")))?;
        let node = node.name.clone();
        return Some(Action::Cut { node, lasts });
    }
    if let Some(name) = &event.kill {
        let node = errors.ok(lookup.node(name, path.field("kill")))?;
        return Some(Action::Kill {
            node: node.name.clone(),
            lasts: lasts.unwrap_or_default(),
        });
    }
    if let Some(name) = &event.unplug {
        let sensor = errors.ok(lookup.sensor(name, path.field("unplug")))?;
        let sensor = sensor.name.clone();
        return Some(Action::Unplug { sensor, lasts });
    }
    if lasts.is_some() {
        let advice = "add a later event that moves the node back";
        errors.advise(path.field("for"), "a move is permanent", advice);
    }
    let node = errors.ok(lookup.node_with_uplink(event.moved.as_ref()?, path.field("move")));
    let to = errors.ok(match &event.to {
        Some(name) => lookup.node(name, path.field("to")),
        None => {
            Err(FieldError::new(path.clone(), "`to` is missing").suggest("name the new parent"))
        }
    });
    Some(Action::Move {
        node: node?.name.clone(),
        to: to?.name.clone(),
    })
}

/// Maps each node to its parent, after the moves so far.
type Parents<'a> = HashMap<&'a str, &'a str>;

fn path_to_root<'a>(node: &'a str, parents: &'a Parents<'a>) -> impl Iterator<Item = &'a str> {
    std::iter::successors(Some(node), |name| parents.get(name).copied())
}

fn move_error(
    node: &str,
    to: &str,
    parents: &Parents<'_>,
    topology: &ValidTopology,
) -> Option<String> {
    let above: Vec<&str> = path_to_root(to, parents).collect();
    if above.contains(&node) {
        let node = quoted(node);
        return Some(format!("{node} would be below itself"));
    }
    if parents.get(node) == Some(&to) {
        let (node, to) = (quoted(node), quoted(to));
        return Some(format!("{to} is already the parent of {node} by then"));
    }
    for carried in &topology.nodes {
        let Some(steps) = path_to_root(&carried.name, parents).position(|name| name == node) else {
            continue;
        };
        let new_path_to_root = || {
            path_to_root(&carried.name, parents)
                .take(steps + 1)
                .chain(above.clone())
        };
        if new_path_to_root().count() > TREE_LEVELS_MAX {
            return Some(format!(
                "the tree would be deeper than the limit of {TREE_LEVELS_MAX} levels"
            ));
        }
        for sensor in &carried.sensors {
            if let Some(boundary) = sensor.confined_to.as_deref()
                && !new_path_to_root().any(|name| name == boundary)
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
