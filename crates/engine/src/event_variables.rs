//! Lists the variables that a rule's events show.

use std::sync::Arc;

use crate::Rule;
use crate::rule::walk::in_scope;

#[derive(Debug, Default)]
pub struct EventVariables {
    /// The keys of an event's `values`.
    pub values: Vec<Arc<str>>,
    /// The keys that an event's `details` can have.
    pub details: Vec<Arc<str>>,
}

impl EventVariables {
    pub fn of(rule: &Rule) -> Self {
        let values = rule.template.names.clone();
        let message = rule.source.alarm.message.as_deref().unwrap_or_default();
        let names = in_scope(&rule.body).into_iter();
        let details = names
            .map(|variable| Arc::from(variable.as_str()))
            .filter(|name: &Arc<str>| !values.contains(name) && message.contains(&**name));
        EventVariables {
            details: details.collect(),
            values,
        }
    }
}
