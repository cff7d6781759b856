//! Names the queries that one rule evaluates, and what a step of them gives.

use std::sync::Arc;

use super::presence::Presence;
use crate::dataflow::Change;
use crate::expression::ExpressionErrors;
use crate::{Alarm, Conclusion, Event};

/// One of a rule's queries, together with the data that it sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum View {
    /// The body, on the present data. Every rule has this view.
    Body,
    /// Under `hold`, the body on the last-known data: each sensor's newest reading, the window that
    /// ended with it, and the conclusions of unreachable nodes.
    LastKnown,
    /// The `clearWhen` pattern. It sees the last-known data under `hold`, and otherwise the present.
    ClearWhen,
}

impl View {
    pub const ALL: [View; 3] = [View::Body, View::LastKnown, View::ClearWhen];

    pub fn is_last_known(self, alarm: &Alarm) -> bool {
        self != View::Body && alarm.holds
    }
}

/// A view, and the index of one of its patterns.
pub(super) type Port = (View, usize);

/// Input that concerns the tracker and no query. It passes through the evaluator, so that it keeps
/// its place among the changes of the solutions when a rule is behind.
pub(super) enum Note {
    /// The sensor with this index has another presence.
    Sensor(usize, Presence),
    /// The node that raised this conclusion of another rule has become unreachable, or has ceased to be.
    Unreachable(Arc<Conclusion>, bool),
    /// Another rule has raised or cleared a conclusion.
    Event(Box<Event>),
    /// Another rule's conclusion is raised, and its event may have passed this rule by.
    Raised(Arc<Conclusion>),
}

/// What one step of an evaluator gives.
#[derive(Default)]
pub(super) struct Outcome {
    /// The changes of each view's solutions, whose rows start with the template's variables.
    pub changes: [Vec<Change>; 3],
    pub notes: Vec<Note>,
    pub errors: ExpressionErrors,
}
