//! Shows a node's rules and readings as RDF.

use std::fmt;
use std::sync::Arc;

use leafward_engine::{
    Assignment, BUILT_IN_PREFIXES, Context, Event, Graph, Language, Reading, Rule, Sensor, Time,
    Triple, TriplePattern, Value,
};

use crate::edr::{
    EDR, is_known_to, may_need_respelling, node_iri, respelt_value, rule_iri, standalone_envelope,
};
use crate::{Downstream, Evaluation, Inventory, NodeConfig, Placement};

/// What a node knew at one instant. It shares the context and the conclusions with the node, so it
/// is cheap to take. The work is in [`index`](Self::index), which needs no access to the node.
pub struct Knowledge {
    pub(crate) node: Arc<str>,
    pub(crate) context: Arc<Context>,
    /// The triples about the node, its neighbours and its rules.
    pub(crate) stated: Vec<Triple>,
    pub(crate) raised: Vec<Event>,
    pub(crate) readings: Vec<(Arc<Sensor>, Reading)>,
}

impl Knowledge {
    pub fn index(self) -> KnowledgeGraph {
        let (node, context, mut own) = (self.node, self.context, self.stated);
        for raise in self.raised {
            own.extend(raise.conclusion.triples.iter().cloned());
        }
        for (sensor, reading) in self.readings {
            own.extend(sensor.triples(reading.time, &reading.value));
        }
        let respelt = context
            .triples([None, None, None])
            .filter(|triple| triple.iter().any(may_need_respelling) && is_known_to(&node, triple));
        own.extend(respelt.map(|triple| triple.each_ref().map(respelt_value)));
        own.retain(|triple| {
            let mut in_context = context.triples(triple.clone().map(Some));
            !is_shown_as_written(&node, triple) || in_context.next().is_none()
        });
        // Sorting makes the order of a query's results repeatable.
        own.sort();
        let own = own.into_iter().collect();
        KnowledgeGraph { node, context, own }
    }
}

fn is_shown_as_written(node: &str, triple: &Triple) -> bool {
    is_known_to(node, triple) && !triple.iter().any(may_need_respelling)
}

/// A node's knowledge as a set of triples. The context is read in place, through its own indexes.
pub struct KnowledgeGraph {
    node: Arc<str>,
    context: Arc<Context>,
    /// Has no triple that is shown from the context.
    own: Graph,
}

impl KnowledgeGraph {
    pub fn matching(&self, pattern: TriplePattern) -> impl Iterator<Item = &Triple> {
        let in_context = self.context.triples(pattern.clone());
        let shown = in_context.filter(|triple| is_shown_as_written(&self.node, triple));
        self.own.matching(pattern).chain(shown)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Triple> {
        self.matching([None, None, None])
    }
}

/// Returns the unexpired readings. Confined sensors are left out, since the asker may be anywhere.
pub(crate) fn current_readings(
    config: &NodeConfig,
    inventory: &Inventory,
    evaluation: &Evaluation,
    now: Time,
) -> Vec<(Arc<Sensor>, Reading)> {
    let indexed = inventory.index().map(|index| &index.announcement().sensors);
    let mut readings = Vec::new();
    for sensor in config.sensors.iter().chain(indexed.into_iter().flatten()) {
        if sensor.confined_to.is_none()
            && let Some(reading) = evaluation.latest_reading(&sensor.name)
            && !reading.is_end()
            && sensor.max_age.is_none_or(|age| reading.time + age > now)
        {
            readings.push((sensor.clone(), reading));
        }
    }
    readings.extend(evaluation.engine().computed_values());
    readings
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

/// The rules that a node held at one instant, each with its state there. It displays as SHACL in
/// Turtle, which parses every rule again and needs no access to the node.
pub struct RuleListing(Vec<(Assignment, Vec<Triple>)>);

impl RuleListing {
    pub(crate) fn of(
        placement: &Placement,
        evaluation: &Evaluation,
        downstream: &Downstream,
    ) -> Self {
        let rules = placement.assigned().iter().map(|assignment| {
            let state = rule_state(assignment, placement, evaluation, downstream);
            (assignment.clone(), state)
        });
        RuleListing(rules.collect())
    }
}

impl fmt::Display for RuleListing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (assignment, state) in &self.0 {
            let source = &assignment.rule.source;
            let Ok(rule) = Rule::parse(source.clone()) else {
                continue;
            };
            let declared = source.prefixes.iter().map(|(name, iri)| (&**name, &**iri));
            for (name, iri) in BUILT_IN_PREFIXES.into_iter().chain(declared) {
                writeln!(f, "@prefix {name}: <{iri}> .")?;
            }
            let envelope = assignment.rule.delivery_config.envelope.as_deref();
            match (source.language, envelope) {
                (Language::Shacl, Some(own)) if own == source.text => writeln!(f, "{own}")?,
                _ => f.write_str(&standalone_envelope(&rule, envelope.unwrap_or_default()))?,
            }
            for [subject, predicate, object] in state {
                writeln!(f, "{subject} {predicate} {object} .")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::Node;
    use crate::edr::{Inferred, Neighbourhood};
    use crate::testing::{at, config};

    #[test]
    fn the_graph_has_each_triple_that_modules_see_once_and_shares_the_context() {
        let mut config = config(None, &[], &["own"]);
        let (me, other) = (node_iri(&config.name), node_iri("other"));
        let text = format!(
            "<urn:a> <urn:p> <urn:b>, 1 . {me} <urn:p> <urn:b> . {other} <urn:p> <urn:hidden> .
            <urn:a> <urn:q> <http://w3id.org/laas-iot/edr#X>, <https://w3id.org/laas-iot/edr#X>,
                <http://w3id.org/laas-iot/edr#Y>, <http://w3id.org/laas-iot/unknown> ."
        );
        config.context = Arc::new(Context::parse(vec![text], Default::default()).unwrap());
        let neighbourhood = Neighbourhood {
            config: &config,
            discovered: Vec::new(),
            measures: &[],
            parent: None,
            children: Vec::new(),
        };
        let copied = BTreeSet::from_iter(neighbourhood.triples(&Inferred::default()));

        let graph = Node::new(config.clone(), 1, at(0)).knowledge().index();
        assert!(Arc::ptr_eq(&graph.context, &config.context));
        assert!(
            graph
                .own
                .matching([None, None, Some(Value::Integer(1))])
                .next()
                .is_none()
        );
        for triple in copied
            .iter()
            .chain(config.context.triples([None, None, None]))
        {
            for bound in 0..8 {
                let pattern =
                    [0, 1, 2].map(|at| (bound >> at & 1 == 1).then(|| triple[at].clone()));
                let is_match = |one: &&Triple| {
                    (0..3).all(|at| pattern[at].iter().all(|term| *term == one[at]))
                };
                let mut found = Vec::from_iter(graph.matching(pattern.clone()));
                found.sort();
                assert_eq!(found, Vec::from_iter(copied.iter().filter(is_match)));
            }
        }
    }
}
