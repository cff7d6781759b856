//! Finds the errors in a spec that can be found without reading a trace.

use std::collections::BTreeSet;
use std::fmt;

use super::spec::{MessagePattern, Pattern, Spec, Word, is_wildcard, parse_value};
use super::warnings::suggestion;
use crate::traces::quoted;

pub const PATTERNS_MAX: usize = 32;
/// This limit and the next two apply to all patterns together.
pub const NODES_MAX: usize = 400;
pub const VARIABLES_MAX: usize = 100;
pub const MESSAGES_MAX: usize = 1_000;
const RANGES_MAX: usize = 100;
const RANGE_MAX: f64 = 1e15;
const STEP_MIN_SECONDS: f64 = 1e-6;
const ERRORS_MAX: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PathStep {
    Field(String),
    Index(usize),
}

/// An error in a [`Spec`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpecError {
    /// The path of the field below `graphSeq`, with the field names that a manifest uses.
    pub path: Vec<PathStep>,
    pub message: String,
}

impl fmt::Display for SpecError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "graphSeq")?;
        for step in &self.path {
            match step {
                PathStep::Field(name) => write!(out, ".{name}")?,
                PathStep::Index(index) => write!(out, "[{index}]")?,
            }
        }
        write!(out, ": {}", self.message)
    }
}

impl std::error::Error for SpecError {}

#[derive(Clone, Default)]
struct FieldPath(Vec<PathStep>);

impl FieldPath {
    fn field(&self, name: &str) -> FieldPath {
        FieldPath([&self.0[..], &[PathStep::Field(name.to_owned())]].concat())
    }

    fn index(&self, index: usize) -> FieldPath {
        FieldPath([&self.0[..], &[PathStep::Index(index)]].concat())
    }
}

pub fn find_errors(spec: &Spec) -> Vec<SpecError> {
    let nodes = spec.patterns.iter().flat_map(|pattern| &pattern.nodes);
    let mut validator = Validator {
        nodes: nodes.map(String::as_str).collect(),
        variables: spec.variables().collect(),
        errors: Vec::new(),
    };
    validator.check_clock_and_ranges(spec);
    if validator.fits_limits(spec) {
        let patterns = FieldPath::default().field("patterns");
        for (number, pattern) in spec.patterns.iter().enumerate() {
            validator.check_pattern(pattern, &patterns.index(number));
        }
    }
    validator.errors
}

struct Validator<'a> {
    nodes: BTreeSet<&'a str>,
    variables: BTreeSet<&'a str>,
    errors: Vec<SpecError>,
}

impl Validator<'_> {
    /// Records an error. The message is built lazily, because suggesting a name is expensive and
    /// errors beyond the limit are dropped.
    fn report(&mut self, path: FieldPath, message: impl FnOnce(&Self) -> String) {
        if self.errors.len() < ERRORS_MAX {
            let (path, message) = (path.0, message(self));
            self.errors.push(SpecError { path, message });
        }
    }

    fn require(&mut self, holds: bool, path: FieldPath, message: &str) {
        if !holds {
            self.report(path, |_| message.to_owned());
        }
    }

    fn check_clock_and_ranges(&mut self, spec: &Spec) {
        let field = |name| FieldPath::default().field(name);
        for (name, seconds) in [("from", spec.from_seconds), ("until", spec.until_seconds)] {
            let is_finite = seconds.is_none_or(f64::is_finite);
            self.require(is_finite, field(name), "this time must be a finite number");
        }
        let period = spec.from_seconds.zip(spec.until_seconds);
        let is_ordered = period.is_none_or(|(from, until)| from <= until);
        self.require(is_ordered, field("until"), "this time is before `from`");
        let is_step = |step: f64| step.is_finite() && step >= STEP_MIN_SECONDS;
        let message = "the step must be at least a microsecond; leave it out for exact times";
        let is_valid = spec.step_seconds.is_none_or(is_step);
        self.require(is_valid, field("step"), message);

        if spec.ranges.len() > RANGES_MAX {
            return self.report(field("ranges"), |_| {
                format!("the limit is {RANGES_MAX} ranges")
            });
        }
        let mut distances = BTreeSet::new();
        for (label, &range) in &spec.ranges {
            let path = || field("ranges").field(label);
            let is_distance = range > 0.0 && range <= RANGE_MAX;
            self.require(is_distance, path(), "a range must be a distance above 0");
            let message = "another range has this distance too; a link can get only one label";
            self.require(distances.insert(range.to_bits()), path(), message);
            let is_plain = parse_value(label) == Some((Word::Constant(label), true));
            let message = "a link would read this name as a wildcard, a variable or an operator; \
                           choose a plain word";
            self.require(is_plain, path(), message);
        }
    }

    fn fits_limits(&mut self, spec: &Spec) -> bool {
        let path = || FieldPath::default().field("patterns");
        let count_before = self.errors.len();
        self.require(!spec.patterns.is_empty(), path(), "there is no pattern");
        let messages = spec.patterns.iter().flat_map(Pattern::all_messages);
        for (count, limit, what) in [
            (spec.patterns.len(), PATTERNS_MAX, "patterns"),
            (self.nodes.len(), NODES_MAX, "nodes"),
            (self.variables.len(), VARIABLES_MAX, "variables"),
            (messages.count(), MESSAGES_MAX, "messages"),
        ] {
            if count > limit {
                self.report(path(), |_| {
                    format!("{count} {what} are over the limit of {limit}")
                });
            }
        }
        self.errors.len() == count_before
    }

    fn check_pattern(&mut self, pattern: &Pattern, path: &FieldPath) {
        let mut nodes = BTreeSet::new();
        for (number, node) in pattern.nodes.iter().enumerate() {
            let path = || path.field("nodes").index(number);
            self.require(!node.is_empty(), path(), "a node needs a name");
            self.require(nodes.insert(&**node), path(), "this node is listed twice");
        }
        let message = "no pattern has a node";
        self.require(!self.nodes.is_empty(), path.field("nodes"), message);

        for (node, attributes) in &pattern.attributes {
            let path = path.field("attributes").field(node);
            self.check_node(node, &nodes, path.clone());
            for (key, value) in attributes {
                self.check_value(value, path.field(key), true);
            }
        }
        let mut pairs = BTreeSet::new();
        for (number, [one, other, label]) in pattern.links.iter().enumerate() {
            let path = path.field("links").index(number);
            self.check_node(one, &nodes, path.index(0));
            self.check_node(other, &nodes, path.index(1));
            self.check_value(label, path.index(2), true);
            let message = "a link needs two different nodes";
            self.require(one != other, path.clone(), message);
            let is_new = pairs.insert((one.min(other), one.max(other)));
            let message = "an earlier link already joins these two nodes; links have no direction";
            self.require(is_new, path, message);
        }
        for (field, messages) in [("messages", &pattern.messages), ("never", &pattern.never)] {
            for (number, message) in messages.iter().enumerate() {
                self.check_message(message, &path.field(field).index(number));
            }
        }
    }

    fn check_node(&mut self, node: &str, nodes: &BTreeSet<&str>, path: FieldPath) {
        if !nodes.contains(node) {
            self.report(path, |_| {
                let advice = suggestion(node, nodes.iter().copied());
                let node = quoted(node);
                format!("{node} is not among this pattern's nodes; {advice}")
            });
        }
    }

    fn check_message(&mut self, message: &MessagePattern, path: &FieldPath) {
        for (field, node) in [("from", &message.from), ("to", &message.to)] {
            let is_unknown = |node: &&str| !self.nodes.contains(node) && !is_wildcard(node);
            if let Some(node) = node.as_deref().filter(is_unknown) {
                self.report(path.field(field), |validator| {
                    let advice = suggestion(node, validator.nodes.iter().copied());
                    format!("{} is not a node of any pattern; {advice}", quoted(node))
                });
            }
        }
        if let Some(name) = &message.name {
            self.check_value(name, path.field("name"), false);
        }
        for (key, value) in &message.attributes {
            self.check_value(value, path.field("attributes").field(key), false);
        }
    }

    /// Checks a label, a name or an attribute's value. `can_bind` says whether a variable in this
    /// field receives its value here, which is not so in a message.
    fn check_value(&mut self, text: &str, path: FieldPath, can_bind: bool) {
        if text.strip_prefix('!').is_some_and(is_wildcard) {
            let message = "a wildcard cannot be negated; to unlink two nodes, leave their link out";
            return self.require(false, path, message);
        }
        let Some((Word::Variable(name), holds)) = parse_value(text) else {
            return;
        };
        if name.is_empty() {
            self.require(false, path, "a variable needs a name, as in `?g`");
        } else if self.nodes.contains(name) && can_bind && holds {
            let message = "a node has this name too; rename the variable";
            self.require(false, path, message);
        } else if !self.variables.contains(name) {
            self.report(path, |validator| {
                let advice = suggestion(name, validator.variables.iter().copied());
                let name = quoted(&format!("?{name}"));
                format!("no node's attribute and no link gives {name} a value; {advice}")
            });
        }
    }
}
