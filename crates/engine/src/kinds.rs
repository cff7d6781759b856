//! The EDR paper's "property types": the kinds of data that a rule reads and concludes.

use std::collections::BTreeSet;

use crate::vocabulary::TERMS;
use crate::{Assignment, TriplePattern, Upstream, Value};

impl Upstream {
    /// The classes that the rule concludes, or else its predicates. If the template leaves both
    /// open, the rule itself stands for its kind.
    pub fn kinds(&self) -> BTreeSet<Value> {
        let is_typing =
            |[_, predicate, _]: &&TriplePattern| predicate.as_ref() == Some(&TERMS.rdf_type);
        let classes = self
            .template
            .iter()
            .filter(is_typing)
            .filter_map(|[_, _, class]| class.clone());
        let predicates = self
            .template
            .iter()
            .filter(|shape| !is_typing(shape))
            .filter_map(|[_, predicate, _]| predicate.clone());
        let mut kinds: BTreeSet<Value> = classes.filter(|class| class.as_iri().is_some()).collect();
        if kinds.is_empty() {
            kinds.extend(predicates);
        }
        if kinds.is_empty() {
            kinds.insert(Value::iri(format!("urn:leafward:rule:{}", self.rule)));
        }
        kinds
    }
}

impl Assignment {
    /// The properties of its sensors, and what the rules that it reads conclude.
    pub fn kinds_read(&self) -> BTreeSet<Value> {
        let read: BTreeSet<&str> = self
            .groups
            .iter()
            .flat_map(|group| &group.conclusions)
            .map(|(rule, _)| &**rule)
            .collect();
        let upstream = self
            .rule
            .upstream
            .iter()
            .filter(|upstream| read.contains(&*upstream.rule));
        let properties = self
            .groups
            .iter()
            .flat_map(|group| &group.sensors)
            .map(|sensor| sensor.property.clone());
        properties
            .chain(upstream.flat_map(Upstream::kinds))
            .collect()
    }
}

impl crate::Rule {
    pub fn kinds_concluded(&self) -> BTreeSet<Value> {
        self.as_upstream().kinds()
    }

    pub(crate) fn as_upstream(&self) -> Upstream {
        Upstream {
            rule: self.source.name.clone(),
            template: self.template.shapes(),
        }
    }
}
