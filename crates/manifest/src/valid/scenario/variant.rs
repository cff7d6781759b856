//! The ways to run the rules that a Scenario compares.

use std::sync::Arc;

use leafward_api::Mechanism;
use leafward_engine::Delivery;
use leafward_protocol::{RuleSpec, Strategy};

/// An entry of `compare` or of `variants`. A field that is `None` changes nothing.
#[derive(Clone, Debug, PartialEq)]
pub struct Variant {
    pub name: String,
    pub mechanism: Option<Mechanism>,
    pub strategy: Option<Strategy>,
    pub delivery: Option<Delivery>,
    /// The names of the only rules that run, sorted.
    pub rules: Option<Vec<Arc<str>>>,
    /// What it sets replaces the Topology's own.
    pub adaptation: crate::Adaptation,
}

impl Variant {
    /// Returns the only variant of a Scenario that compares nothing.
    pub fn as_written() -> Variant {
        Variant {
            name: "default".to_owned(),
            mechanism: None,
            strategy: None,
            delivery: None,
            rules: None,
            adaptation: Default::default(),
        }
    }

    pub fn of_mechanism(mechanism: Mechanism) -> Variant {
        let (strategy, delivery) = match mechanism {
            Mechanism::Cir => (Some(Strategy::Central), Delivery::HopByHop),
            Mechanism::Cdr => (Some(Strategy::Central), Delivery::ViaRoot),
            Mechanism::Cip => (None, Delivery::HopByHop),
            Mechanism::Cdp => (None, Delivery::ViaRoot),
            Mechanism::Adp => (None, Delivery::Direct),
        };
        Variant {
            name: mechanism.name().to_owned(),
            mechanism: Some(mechanism),
            strategy,
            delivery: Some(delivery),
            rules: None,
            adaptation: Default::default(),
        }
    }

    pub fn includes(&self, rule: &str) -> bool {
        let has_rule = |names: &Vec<Arc<str>>| names.binary_search_by(|name| (**name).cmp(rule));
        (self.rules.as_ref()).is_none_or(|names| has_rule(names).is_ok())
    }

    /// Returns the rule as this variant runs it. A distributed mechanism keeps the rule's own
    /// strategy if that is distributed too.
    pub fn convert(&self, rule: &RuleSpec) -> RuleSpec {
        let own = match rule.strategy {
            Strategy::Central if self.mechanism.is_some() => Strategy::Complete,
            own => own,
        };
        RuleSpec {
            source: rule.source.clone(),
            strategy: self.strategy.unwrap_or(own),
            delivery: self.delivery.unwrap_or(rule.delivery),
            sinks: Vec::new(),
        }
    }
}
