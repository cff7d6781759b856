//! Spans for the coming and going of the agent, its link and its rules.

use std::collections::BTreeSet;
use std::sync::Arc;

use leafward_protocol::Node;
use leafward_trace::Attributes;
use leafward_trace::names::{attribute, span};

use super::Telemetry;
use crate::clock::steady_ns;

/// What the spans so far have said.
#[derive(Default)]
pub struct Changes {
    parent: Option<Arc<str>>,
    rules: BTreeSet<Arc<str>>,
}

impl Telemetry {
    pub fn note_presence(&mut self, is_present: bool) {
        self.note(span::PRESENCE, is_present, Attributes::default());
    }

    /// `parent` is `None` while there is no link to one.
    pub fn note_link(&mut self, parent: Option<&Arc<str>>) {
        if !self.tracer.is_on() || self.changes.parent.as_ref() == parent {
            return;
        }
        let earlier = std::mem::replace(&mut self.changes.parent, parent.cloned());
        for (parent, is_up) in [(earlier, false), (parent.cloned(), true)] {
            if let Some(parent) = parent {
                let ends = Attributes::default().with(attribute::FROM, self.tracer.node.clone());
                self.note(span::LINK, is_up, ends.with(attribute::TO, parent));
            }
        }
    }

    pub fn note_rules(&mut self, node: &Node) {
        if !self.tracer.is_on() {
            return;
        }
        let present: BTreeSet<_> = node.running_rules().cloned().collect();
        let earlier = std::mem::take(&mut self.changes.rules);
        for rule in earlier.symmetric_difference(&present) {
            let attributes = Attributes::default().with(attribute::RULE, rule.clone());
            self.note(span::PLACEMENT, present.contains(rule), attributes);
        }
        self.changes.rules = present;
    }

    fn note(&mut self, name: &'static str, is_active: bool, attributes: Attributes) {
        let cause = self.tracer.lone_cause(steady_ns());
        self.tracer.mark(&cause, name, || {
            attributes.with(attribute::ACTIVE, is_active)
        });
    }
}
