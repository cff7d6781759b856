//! A Scenario's timed events, as changes in order of time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::{Action, TimedEvent};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Cut(Arc<str>),
    Mend(Arc<str>),
    Kill(Arc<str>),
    Revive(Arc<str>),
    Move { node: Arc<str>, to: Arc<str> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cue {
    pub at: Duration,
    /// Its index among the Scenario's.
    pub event: usize,
    pub change: Change,
}

/// An unplugged sensor is the workload's matter, so it has none.
pub fn cues(scenario: &ValidScenario) -> Vec<Cue> {
    let mut cues = Vec::new();
    for (index, event) in scenario.events.iter().enumerate() {
        let Range { start, end } = period(event, scenario.duration);
        let changes = match event.action.clone() {
            Action::Cut { node, .. } => {
                vec![
                    (start, Change::Cut(node.clone())),
                    (end, Change::Mend(node)),
                ]
            }
            Action::Kill { node, .. } => {
                vec![
                    (start, Change::Kill(node.clone())),
                    (end, Change::Revive(node)),
                ]
            }
            Action::Move { node, to } => vec![(start, Change::Move { node, to })],
            Action::Unplug { .. } => Vec::new(),
        };
        cues.extend(changes.into_iter().map(|(at, change)| Cue {
            at,
            event: index,
            change,
        }));
    }
    // Stable, so an outage that ends as the next begins ends first.
    cues.sort_by_key(|cue| cue.at);
    cues
}

/// Every outage ends with the workload at the latest, so that the tree can settle.
pub fn period(event: &TimedEvent, duration: Duration) -> Range<Duration> {
    let lasts = match event.action {
        Action::Cut { lasts, .. } | Action::Unplug { lasts, .. } => lasts.unwrap_or(duration),
        Action::Kill { lasts, .. } => lasts,
        Action::Move { .. } => Duration::ZERO,
    };
    event.at..(event.at + lasts).min(duration)
}

pub fn describe(action: &Action) -> String {
    match action {
        Action::Cut { node, .. } => format!("cut {node}"),
        Action::Kill { node, .. } => format!("kill {node}"),
        Action::Unplug { sensor, .. } => format!("unplug {sensor}"),
        Action::Move { node, to } => format!("move {node} to {to}"),
    }
}

pub fn holds_up_readings(action: &Action) -> bool {
    matches!(action, Action::Cut { .. } | Action::Kill { .. })
}
