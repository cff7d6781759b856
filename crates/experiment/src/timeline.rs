//! Turns a Scenario's timed events into changes of the tree, in order of time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::{Action, TimedEvent};

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Cut(Arc<str>),
    Reconnect(Arc<str>),
    Kill(Arc<str>),
    Revive(Arc<str>),
    Move {
        node: Arc<str>,
        to: Arc<str>,
    },
    /// `by` is the product of the node's slowdowns that are under way, and so 1 after the last.
    Slow {
        node: Arc<str>,
        by: f64,
    },
    /// Any other change of the layout: a node joins or leaves, a sensor moves, or the rules change.
    Edit(Action),
}

#[derive(Clone, Debug, PartialEq)]
pub struct TimedChange {
    pub at: Duration,
    /// The index of the timed event that the change belongs to.
    pub event: usize,
    pub change: Change,
}

/// An `unplug` gives no change here, because the workload applies it.
pub fn changes(scenario: &ValidScenario) -> Vec<TimedChange> {
    let mut changes = Vec::new();
    for (event, timed) in scenario.events.iter().enumerate() {
        let Range { start, end } = period(timed, scenario.duration);
        let mut add = |at, change| changes.push(TimedChange { at, event, change });
        match timed.action.clone() {
            Action::Cut { node, .. } => {
                add(start, Change::Cut(node.clone()));
                add(end, Change::Reconnect(node));
            }
            Action::Kill { node, .. } => {
                add(start, Change::Kill(node.clone()));
                add(end, Change::Revive(node));
            }
            Action::Slow { node, .. } => {
                for at in [start, end] {
                    let (by, node) = (slowdown(scenario, &node, at), node.clone());
                    add(at, Change::Slow { node, by });
                }
            }
            Action::Move { node, to } => add(start, Change::Move { node, to }),
            Action::Unplug { .. } => {}
            edit @ (Action::Join { .. }
            | Action::Leave { .. }
            | Action::MoveSensor { .. }
            | Action::AddRule { .. }
            | Action::RemoveRule { .. }
            | Action::EditRule { .. }) => add(start, Change::Edit(edit)),
        }
    }
    // The sort is stable, so an outage that ends just as the next begins ends first.
    changes.sort_by_key(|timed_change| timed_change.at);
    changes
}

fn slowdown(scenario: &ValidScenario, slowed: &Arc<str>, at: Duration) -> f64 {
    let factor = |event: &TimedEvent| match &event.action {
        Action::Slow { node, by, .. }
            if node == slowed && period(event, scenario.duration).contains(&at) =>
        {
            *by
        }
        _ => 1.0,
    };
    scenario.events.iter().map(factor).product()
}

/// Returns when an event begins and ends. Every fault ends with the workload at the latest, so that
/// the tree can settle.
pub fn period(event: &TimedEvent, duration: Duration) -> Range<Duration> {
    let lasts = match event.action {
        Action::Cut { lasts, .. } | Action::Unplug { lasts, .. } | Action::Slow { lasts, .. } => {
            lasts.unwrap_or(duration)
        }
        Action::Kill { lasts, .. } => lasts,
        _ => Duration::ZERO,
    };
    event.at..(event.at + lasts).min(duration)
}

pub fn describe(action: &Action) -> String {
    match action {
        Action::Cut { node, .. } => format!("cut {node}"),
        Action::Kill { node, .. } => format!("kill {node}"),
        Action::Unplug { sensor, .. } => format!("unplug {sensor}"),
        Action::Move { node, to } => format!("move {node} to {to}"),
        Action::Slow { node, by, .. } => format!("slow {node} by {by}"),
        Action::Join { node } => format!("join {node}"),
        Action::Leave { node } => format!("leave {node}"),
        Action::MoveSensor { sensor, to } => format!("move sensor {sensor} to {to}"),
        Action::AddRule { rule } => format!("add rule {rule}"),
        Action::RemoveRule { rule } => format!("remove rule {rule}"),
        Action::EditRule { rule, to } => format!("edit rule {rule} to {to}"),
    }
}

/// Returns the longest time for which a cut or a kill holds up a reading.
pub fn longest_outage(scenario: &ValidScenario) -> Duration {
    let is_outage =
        |event: &&TimedEvent| matches!(event.action, Action::Cut { .. } | Action::Kill { .. });
    let periods = scenario
        .events
        .iter()
        .filter(is_outage)
        .map(|event| period(event, scenario.duration));
    periods
        .map(|period| period.end - period.start)
        .max()
        .unwrap_or_default()
}
