//! Defines the settings that make a rule an alarm, and what they add to its conclusions and events.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::{Time, Value};

/// The most names in a list of inputs.
pub const INPUT_NAMES_MAX: usize = 64;

pub type Labels = BTreeMap<String, String>;

/// When a rule's conclusions begin and end, and how they are described. With the default, a
/// conclusion is raised exactly while the rule's body holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Alarm {
    /// The inside of a SPARQL group, which must match before a raised conclusion is released.
    pub clear_when: Option<String>,
    /// How long a conclusion must be released before it is cleared.
    pub clear_after: Duration,
    pub after: Option<After>,
    /// Whether missing data leaves a raised conclusion as it is, or makes a computed sensor missing.
    pub holds: bool,
    /// A Jinja template.
    pub message: Option<String>,
    pub severity: Option<Severity>,
    pub labels: Arc<Labels>,
    /// Whether the rule is no alarm at all, and gives readings in place of events.
    pub gives_readings: bool,
    /// Whether agents export those readings as metrics.
    pub is_metric: bool,
}

/// Lets a rule's body hold only for a while after an event of another rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct After {
    pub rule: Arc<str>,
    /// Whether the event is a clear. Otherwise it is a raise.
    pub is_clear: bool,
    pub within: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Severity {
    Info,
    Warning,
    Critical,
}

impl Severity {
    pub fn as_str(self) -> &'static str {
        match self {
            Severity::Info => "info",
            Severity::Warning => "warning",
            Severity::Critical => "critical",
        }
    }
}

/// Why a conclusion was cleared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    Recovered,
    /// An input's newest reading has expired, or has left the rule's window.
    Expired,
    /// An input's node is unreachable, or has lost its readings.
    Unreachable,
    Edited,
    Deleted,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Reason::Recovered => "recovered",
            Reason::Expired => "expired",
            Reason::Unreachable => "unreachable",
            Reason::Edited => "edited",
            Reason::Deleted => "deleted",
        }
    }
}

/// The first [`INPUT_NAMES_MAX`] names of some sensors or nodes, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InputNames(Option<Arc<Vec<Arc<str>>>>);

/// The inputs that are missing.
pub type Missing = InputNames;

impl InputNames {
    pub fn names(&self) -> &[Arc<str>] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}

impl FromIterator<Arc<str>> for InputNames {
    fn from_iter<I: IntoIterator<Item = Arc<str>>>(names: I) -> Self {
        let sorted = BTreeSet::from_iter(names);
        let names = Vec::from_iter(sorted.into_iter().take(INPUT_NAMES_MAX));
        InputNames((!names.is_empty()).then(|| Arc::new(names)))
    }
}

/// What a conclusion tells people. It is fixed when the conclusion is raised.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Annotations {
    pub message: Option<String>,
    /// The variables that the message uses beyond the template's.
    pub details: Vec<(Arc<str>, Value)>,
    pub severity: Option<Severity>,
    pub labels: Arc<Labels>,
}

/// The part of a raised conclusion that changes until it is cleared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    pub unknown: Option<Unknown>,
    pub release: Option<Release>,
    /// Under `hold`, the sensors that have had a reading since the raise. If a node has no reading
    /// of one of them, then that reading was lost, and the conclusion cannot be judged without it.
    pub reported: InputNames,
    /// If that list is full, the number of sensors that have had no reading. Otherwise it is zero.
    pub unreported_count: u32,
    /// How many times the conclusion has become unknown or known.
    pub change_count: u32,
}

/// Says that a raised conclusion's body does not hold while one of its inputs is missing.
#[derive(Clone, Debug, PartialEq)]
pub struct Unknown {
    pub since: Time,
    pub missing: Missing,
}

/// Says that a raised conclusion waits out its rule's `clearAfter`.
#[derive(Clone, Debug, PartialEq)]
pub struct Release {
    pub since: Time,
    pub reason: Reason,
    pub missing: Missing,
}
