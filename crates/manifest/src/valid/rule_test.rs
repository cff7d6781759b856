//! A test of rules that has passed validation.

use std::sync::Arc;

use leafward_engine::{Reading, Time};
use serde_json::Value as Json;

/// The kinds of event, as an expectation and an event's JSON spell them.
pub const EVENT_KINDS: [&str; 4] = ["raised", "cleared", "unknown", "known"];

/// The keys of an expectation that never stand for a variable.
pub const EXPECTATION_FIELDS: [&str; 11] = [
    "at", "raised", "cleared", "unknown", "known", "reason", "missing", "message", "severity",
    "values", "details",
];

/// Computed numbers differ in their last bits from what a person writes.
const RELATIVE_TOLERANCE: f64 = 1e-9;

#[derive(Clone, Debug)]
pub struct RuleTest {
    pub name: String,
    pub file: String,
    pub line: usize,
    /// When the rules start.
    pub start: Time,
    /// The time of the last step.
    pub end: Time,
    /// Whether the test writes all its times as durations since `start`.
    pub is_relative: bool,
    /// The readings from `start` to `end`, sorted by time.
    pub readings: Vec<Reading>,
    /// The rules whose events are compared. `None` stands for all rules.
    pub rules: Option<Vec<Arc<str>>>,
    pub expected: Vec<Expectation>,
}

/// An event that a test expects. Fields that it leaves out may have any value.
#[derive(Clone, Debug)]
pub struct Expectation {
    pub line: usize,
    pub time: Time,
    /// One of [`EVENT_KINDS`].
    pub kind: &'static str,
    pub rule: Arc<str>,
    pub fields: Vec<ExpectedField>,
}

#[derive(Clone, Debug)]
pub struct ExpectedField {
    /// The object of the event's JSON that holds the field, such as `values`. `None` stands for the
    /// event itself.
    pub parent: Option<&'static str>,
    pub name: String,
    pub value: Json,
    /// The IRI that the value stands for, if it is a prefixed name.
    pub iri: Option<String>,
}

impl Expectation {
    /// Returns whether an event's JSON has the expected fields. The caller compares the time, the
    /// kind and the rule.
    pub fn admits(&self, event: &Json) -> bool {
        self.fields.iter().all(|field| {
            let found = &field.parent.map_or(event, |parent| &event[parent])[&field.name];
            let is_iri = |iri: &String| found == iri;
            is_same(&field.value, found) || field.iri.as_ref().is_some_and(is_iri)
        })
    }
}

fn is_same(expected: &Json, found: &Json) -> bool {
    match (expected, found) {
        (Json::Number(a), Json::Number(b)) if a.is_f64() || b.is_f64() => {
            let close = |(a, b): (f64, f64)| (a - b).abs() <= RELATIVE_TOLERANCE * a.abs().max(1.0);
            a.as_f64().zip(b.as_f64()).is_some_and(close)
        }
        // The only list is `missing`, whose order means nothing.
        (Json::Array(a), Json::Array(b)) => {
            a.iter().all(|item| b.contains(item)) && b.iter().all(|item| a.contains(item))
        }
        (Json::Array(a), Json::Null) => a.is_empty(),
        _ => expected == found,
    }
}
