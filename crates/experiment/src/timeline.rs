//! Turns a Scenario's timed events into changes of the tree, in order of time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::{Action, TimedEvent};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Cut(Arc<str>),
    Reconnect(Arc<str>),
    Kill(Arc<str>),
    Revive(Arc<str>),
    Move { node: Arc<str>, to: Arc<str> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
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
            Action::Move { node, to } => add(start, Change::Move { node, to }),
            _ => {}
        }
    }
    // The sort is stable, so an outage that ends just as the next begins ends first.
    changes.sort_by_key(|timed_change| timed_change.at);
    changes
}

/// Returns when an event begins and ends. Every outage ends with the workload at the latest, so
/// that the tree can settle.
pub fn period(event: &TimedEvent, duration: Duration) -> Range<Duration> {
    let lasts = match event.action {
        Action::Cut { lasts, .. } | Action::Unplug { lasts, .. } => lasts.unwrap_or(duration),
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
        other => format!("{other:?}"),
    }
}

pub fn holds_up_readings(action: &Action) -> bool {
    matches!(action, Action::Cut { .. } | Action::Kill { .. })
}
