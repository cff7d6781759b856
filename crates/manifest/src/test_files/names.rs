//! Looks up the sensors, nodes, rules and variables that a test names.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_api::{did_you_mean, quoted};
use leafward_engine::{EventVariables, Rule, RuleSource, Sensor};

use super::Field;
use crate::{System, ValidTopology};

pub(super) struct Names<'a> {
    topology: &'a ValidTopology,
    sensors: BTreeMap<&'a str, &'a Sensor>,
    nodes: BTreeSet<&'a str>,
    /// A rule is parsed only if a test expects an event of it.
    rules: BTreeMap<&'a str, (&'a RuleSource, OnceCell<EventVariables>)>,
}

impl<'a> Names<'a> {
    pub fn new(System { topology, rules }: &'a System) -> Self {
        let sources = rules.iter().map(|rule| &rule.source);
        Names {
            topology,
            sensors: topology.sensors().map(|one| (&*one.name, &**one)).collect(),
            nodes: topology.nodes.iter().map(|node| &*node.name).collect(),
            rules: sources
                .map(|source| (&*source.name, (source, OnceCell::new())))
                .collect(),
        }
    }

    pub fn topology(&self) -> &'a ValidTopology {
        self.topology
    }

    /// Returns the sensor that has the entry's name.
    pub fn sensor(&self, entry: &Field<'_>) -> Option<&'a Sensor> {
        let found = self.sensors.get(entry.name()).copied();
        if found.is_none() {
            entry.refuse_name("sensor", "sensors", self.sensors.keys().copied());
        }
        found
    }

    /// Returns the field's value, which must name a sensor or a node.
    pub fn input(&self, field: &Field<'_>) -> Option<String> {
        let name = field.text()?;
        let is_known = self.sensors.contains_key(name) || self.nodes.contains(name);
        if !is_known && field.has_room() {
            let known = self.sensors.keys().chain(&self.nodes).copied();
            let advice = did_you_mean(name, "sensors and nodes", known);
            field.advise(format!("unknown sensor or node {}", quoted(name)), advice);
        }
        is_known.then(|| name.to_owned())
    }

    /// Returns the field's value, which must name a rule.
    pub fn rule(&self, field: &Field<'_>) -> Option<Arc<str>> {
        let name = field.text()?;
        let found = self.rules.get(name);
        if found.is_none() && field.has_room() {
            let advice = did_you_mean(name, "rules", self.rules.keys().copied());
            field.advise(format!("unknown rule {}", quoted(name)), advice);
        }
        if found.is_some_and(|(source, _)| source.alarm.gives_readings) {
            let message = format!("{} has `output: readings`, and so no events", quoted(name));
            field.advise(message, "name a rule that reads its values");
            return None;
        }
        found.map(|(source, _)| source.name.clone())
    }

    pub fn variables(&self, rule: &str) -> Option<&EventVariables> {
        let (source, variables) = self.rules.get(rule)?;
        let of = |rule: Rule| EventVariables::of(&rule);
        let parse = || Rule::parse((*source).clone()).map(of).unwrap_or_default();
        Some(variables.get_or_init(parse))
    }
}
