//! A node's knowledge and rules, as RDF.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

use leafward_engine::{Assignment, Language, Time, Triple, Value};

use super::Node;
use super::child::Presence;
use crate::NodeConfig;
use crate::edr::{EDR, Inferred, Neighbourhood, Statements, node_iri, rule_iri};

pub(super) fn neighbourhood<'a>(
    config: &'a NodeConfig,
    parent: Option<&'a Statements>,
    children: &'a super::Children,
) -> Neighbourhood<'a> {
    let present = children
        .iter()
        .filter(|(_, child)| child.presence != Presence::Removed);
    Neighbourhood {
        config,
        parent,
        children: present.map(|(name, child)| (name, &child.said)).collect(),
    }
}

impl Node {
    pub(super) fn neighbourhood(&self) -> Neighbourhood<'_> {
        neighbourhood(
            &self.config,
            self.parent.as_ref().map(|parent| &parent.said),
            &self.children,
        )
    }

    /// What modules see, with the state of its rules, its raised conclusions and its current
    /// readings. Confined readings are left out: whoever asks may be anywhere.
    pub fn knowledge(&self) -> Vec<Triple> {
        let nothing = Inferred::default();
        let mut triples: BTreeSet<Triple> = self
            .neighbourhood()
            .triples(self.placement.inferred().unwrap_or(&nothing))
            .into_iter()
            .collect();
        triples.extend(
            self.placement
                .given
                .iter()
                .flat_map(|assignment| self.rule_state(assignment)),
        );
        triples.extend(
            self.raised()
                .iter()
                .flat_map(|event| event.conclusion.triples.iter().cloned()),
        );
        let below = self
            .agreement
            .survey
            .iter()
            .flat_map(|survey| &survey.announcement.sensors);
        for sensor in self
            .config
            .sensors
            .iter()
            .chain(below)
            .filter(|sensor| sensor.confined_to.is_none())
        {
            let latest = self
                .engine
                .kept_readings(&sensor.name, Duration::ZERO, Time::MAX)
                .pop();
            let current = latest.filter(|reading| {
                sensor
                    .max_age
                    .is_none_or(|max_age| reading.time + max_age > self.stepped_at)
            });
            triples.extend(
                current
                    .iter()
                    .flat_map(|reading| sensor.triples(reading.time, &reading.value)),
            );
        }
        triples.into_iter().collect()
    }

    fn rule_state(&self, assignment: &Assignment) -> Vec<Triple> {
        let name = assignment.name();
        let iri = self
            .placement
            .dossiers
            .envelope_iri(name)
            .cloned()
            .unwrap_or_else(|| rule_iri(name));
        let mut state = vec![(
            EDR.version_info.clone(),
            Value::string(assignment.rule.source.version.to_string()),
        )];
        state.extend(
            self.engine
                .assignment(name)
                .map(|_| (EDR.is_rule_active.clone(), Value::Boolean(true))),
        );
        let holders = self
            .children
            .iter()
            .filter(|(_, child)| child.held.get(name).is_some());
        state.extend(holders.map(|(child, _)| (EDR.transferred_to.clone(), node_iri(child))));
        state
            .into_iter()
            .map(|(predicate, object)| [iri.clone(), predicate, object])
            .collect()
    }

    /// Each rule that it holds, as SHACL, with its modules and its state here.
    pub fn rules_as_turtle(&self) -> String {
        let mut turtle = String::new();
        for assignment in self.placement.given.iter() {
            let (source, envelope) = (
                &assignment.rule.source,
                assignment.rule.delivery_config.envelope.as_deref(),
            );
            let Ok(rule) = leafward_engine::Rule::parse(source.clone()) else {
                continue;
            };
            let built_in = leafward_engine::BUILT_IN_PREFIXES.into_iter();
            for (name, iri) in
                built_in.chain(source.prefixes.iter().map(|(name, iri)| (&**name, &**iri)))
            {
                let _ = writeln!(turtle, "@prefix {name}: <{iri}> .");
            }
            turtle += &match (source.language, envelope) {
                (Language::Shacl, Some(own)) if own == source.text => format!("{own}\n"),
                _ => crate::edr::standalone_envelope(&rule, envelope.unwrap_or_default()),
            };
            for [subject, predicate, object] in self.rule_state(assignment) {
                let _ = writeln!(turtle, "{subject} {predicate} {object} .");
            }
            turtle.push('\n');
        }
        turtle
    }
}
