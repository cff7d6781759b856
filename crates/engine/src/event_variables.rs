//! Lists the variables that a rule's events show.

use std::sync::Arc;

use crate::Rule;

#[derive(Debug, Default)]
pub struct EventVariables {
    /// The keys of an event's `values`.
    pub values: Vec<Arc<str>>,
    /// The keys that an event's `details` has.
    pub details: Vec<Arc<str>>,
}

impl EventVariables {
    pub fn of(rule: &Rule) -> Self {
        let details = rule.template.details().iter();
        EventVariables {
            values: rule.template.names.clone(),
            details: details.map(|variable| variable.as_str().into()).collect(),
        }
    }
}
