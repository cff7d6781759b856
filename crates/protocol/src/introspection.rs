//! Shows a node's rules and readings as RDF.

use std::collections::BTreeSet;

use leafward_engine::{Assignment, BUILT_IN_PREFIXES, Language, Rule, Time, Triple, Value};

use crate::edr::{EDR, node_iri, rule_iri, standalone_envelope};
use crate::{Downstream, Evaluation, Inventory, NodeConfig, Placement};

/// Adds the unexpired readings. Confined sensors are left out, since the asker may be anywhere.
pub(crate) fn add_readings(
    triples: &mut BTreeSet<Triple>,
    config: &NodeConfig,
    inventory: &Inventory,
    evaluation: &Evaluation,
    now: Time,
) {
    let indexed = inventory.index().map(|index| &index.announcement().sensors);
    for sensor in config.sensors.iter().chain(indexed.into_iter().flatten()) {
        if sensor.confined_to.is_none()
            && let Some(reading) = evaluation.latest_reading(&sensor.name)
            && sensor.max_age.is_none_or(|age| reading.time + age > now)
        {
            triples.extend(sensor.triples(reading.time, &reading.value));
        }
    }
}

/// States a rule's version, whether it runs here, and which children hold groups of it.
pub(crate) fn rule_state(
    assignment: &Assignment,
    placement: &Placement,
    evaluation: &Evaluation,
    downstream: &Downstream,
) -> Vec<Triple> {
    let name = assignment.name();
    let own_iri = placement.strategies().envelope_iri(name);
    let iri = own_iri.cloned().unwrap_or_else(|| rule_iri(name));
    let triple = |predicate: &Value, object| [iri.clone(), predicate.clone(), object];
    let version = Value::string(assignment.rule.source.version.to_string());
    let mut state = vec![triple(&EDR.version_info, version)];
    if evaluation.engine().assignment(name).is_some() {
        state.push(triple(&EDR.is_rule_active, Value::Boolean(true)));
    }
    for child in downstream.children() {
        if child.assignments().get(name).is_some() {
            state.push(triple(&EDR.transferred_to, node_iri(child.name())));
        }
    }
    state
}

/// Writes each assigned rule as SHACL in Turtle, with its modules and its state on this node.
pub(crate) fn rules_as_turtle(
    placement: &Placement,
    evaluation: &Evaluation,
    downstream: &Downstream,
) -> String {
    let mut turtle = String::new();
    for assignment in placement.assigned().iter() {
        let source = &assignment.rule.source;
        let Ok(rule) = Rule::parse(source.clone()) else {
            continue;
        };
        let declared = source.prefixes.iter().map(|(name, iri)| (&**name, &**iri));
        for (name, iri) in BUILT_IN_PREFIXES.into_iter().chain(declared) {
            turtle += &format!("@prefix {name}: <{iri}> .\n");
        }
        let envelope = assignment.rule.delivery_config.envelope.as_deref();
        turtle += &match (source.language, envelope) {
            (Language::Shacl, Some(own)) if own == source.text => format!("{own}\n"),
            _ => standalone_envelope(&rule, envelope.unwrap_or_default()),
        };
        let state = rule_state(assignment, placement, evaluation, downstream);
        for [subject, predicate, object] in state {
            turtle += &format!("{subject} {predicate} {object} .\n");
        }
        turtle.push('\n');
    }
    turtle
}
