//! What a node knows of itself and of its neighbours, as triples, and which part it tells them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Triple, Value};

use super::vocabulary::{EDR, both_spellings, node_iri, node_name, respelt_value};
use crate::{Description, NodeConfig};

/// The most statements that a node accepts from one neighbour.
const STATEMENTS_MAX: usize = 100_000;

/// A predicate and an object. The subject is the node that says it.
type Statement = (Value, Value);

/// What one node says about itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Statements(BTreeSet<Statement>);

impl Statements {
    /// Applies an update, and returns whether anything changed.
    pub fn apply(&mut self, update: &Description) -> bool {
        let before = if update.is_complete {
            std::mem::take(&mut self.0)
        } else {
            self.0.clone()
        };
        let room = STATEMENTS_MAX.saturating_sub(self.0.len());
        self.0.extend(update.statements.iter().take(room).cloned());
        before != self.0
    }

    /// Returns the update for a neighbour that has `sent`. An update that only adds is partial.
    pub fn update_from(&self, sent: Option<&Statements>) -> Option<Description> {
        match sent {
            Some(sent) if sent == self => None,
            Some(sent) if sent.0.is_subset(&self.0) => Some(Description {
                is_complete: false,
                statements: self.0.difference(&sent.0).cloned().collect(),
            }),
            _ => Some(self.description()),
        }
    }

    pub fn without_measures(&self) -> Statements {
        let measures = [&EDR.load, &EDR.uplink_delay, &EDR.uplink_bandwidth];
        let others = self
            .0
            .iter()
            .filter(|(predicate, _)| !measures.contains(&predicate));
        Statements(others.cloned().collect())
    }

    pub fn description(&self) -> Description {
        Description {
            is_complete: true,
            statements: self.0.iter().cloned().collect(),
        }
    }
}

/// What the strategies have inferred from the rules that a node holds.
#[derive(Default)]
pub(crate) struct Inferred {
    pub triples: BTreeSet<Triple>,
    /// Statements that a module has marked with `edr:announceTo`, by child.
    pub for_child: BTreeMap<Arc<str>, BTreeSet<Statement>>,
}

/// A node's configuration, and what its neighbours have said about themselves.
pub(crate) struct Neighbourhood<'a> {
    pub config: &'a NodeConfig,
    /// The node's load, and the quality of its uplink.
    pub measures: &'a [Statement],
    /// The node's own sensors beyond those of `config`.
    pub discovered: Vec<&'a Arc<leafward_engine::Sensor>>,
    pub parent: Option<(&'a Arc<str>, &'a Statements)>,
    pub children: Vec<(&'a Arc<str>, &'a Statements)>,
}

/// Returns whether a node sees a triple of the context. What the context says about another node is
/// left out, because a node knows its neighbours only by what they announce.
pub(crate) fn is_known_to(node: &str, triple: &Triple) -> bool {
    node_name(&triple[0]).is_none_or(|name| name == node)
}

fn built_in_declarations() -> [Triple; 4] {
    [
        (&EDR.produces_data_on, &EDR.parent_announced),
        (&EDR.produces_data_on, &EDR.parent_proxied),
        (&EDR.is_interested_in, &EDR.some_children_announced),
        (&EDR.is_interested_in, &EDR.children_proxied),
    ]
    .map(|(property, class)| [property.clone(), EDR.a.clone(), class.clone()])
}

impl Neighbourhood<'_> {
    /// Returns the properties that are in a class such as `edr:ParentAnnouncedProperty`.
    pub fn declared(&self, class: &Value, inferred: &Inferred) -> BTreeSet<Value> {
        let (context, built_in) = (&self.config.context, built_in_declarations());
        let members = |class| context.triples([None, Some(EDR.a.clone()), Some(class)]);
        let in_context = both_spellings(class).into_iter().flat_map(members);
        let others = built_in.iter().chain(&inferred.triples);
        in_context
            .chain(others.filter(|[_, predicate, object]| *predicate == EDR.a && object == class))
            .map(|[property, _, _]| respelt_value(property))
            .collect()
    }

    /// Leaves out what the node only proxies, which would otherwise return to its origin.
    fn own_statements(&self, inferred: &Inferred) -> Vec<Statement> {
        let (config, me) = (self.config, node_iri(&self.config.name));
        let stated = config.context.triples([Some(me.clone()), None, None]);
        let sensors = config.sensors.iter().chain(self.discovered.iter().copied());
        let mut seen = rustc_hash::FxHashSet::default();
        let properties = sensors.map(|sensor| &sensor.property);
        let properties = properties.filter(|one| seen.insert(*one)).cloned();
        stated
            .chain(inferred.triples.iter().filter(|triple| triple[0] == me))
            .map(|[_, predicate, object]| (respelt_value(predicate), respelt_value(object)))
            .chain(self.measures.iter().cloned())
            .chain(properties.map(|property| (EDR.produces_data_on.clone(), property)))
            .collect()
    }

    fn proxied_up(&self, inferred: &Inferred) -> Vec<Statement> {
        let all = self.children.iter().flat_map(|(_, child)| &child.0);
        self.select(all, &EDR.parent_proxied, inferred)
    }

    fn proxied_down(&self, inferred: &Inferred) -> Vec<Statement> {
        let all = self.parent.iter().flat_map(|(_, parent)| &parent.0);
        self.select(all, &EDR.children_proxied, inferred)
    }

    /// Returns the statements whose predicate is in `class`.
    fn select<'s>(
        &self,
        statements: impl IntoIterator<Item = &'s Statement>,
        class: &Value,
        inferred: &Inferred,
    ) -> Vec<Statement> {
        let declared = self.declared(class, inferred);
        let is_declared = |(predicate, _): &&Statement| declared.contains(predicate);
        Vec::from_iter(statements.into_iter().filter(is_declared).cloned())
    }

    /// Returns what the parent is told.
    pub fn for_parent(&self, inferred: &Inferred) -> Statements {
        let own = self.own_statements(inferred);
        let own = self.select(&own, &EDR.parent_announced, inferred);
        let all = own.into_iter().chain(self.measures.iter().cloned());
        Statements(all.chain(self.proxied_up(inferred)).collect())
    }

    /// Returns what each child is told.
    pub fn for_children(&self, inferred: &Inferred) -> BTreeMap<Arc<str>, Statements> {
        let own = self.own_statements(inferred);
        let mut for_all = self.select(&own, &EDR.all_children_announced, inferred);
        for_all.extend(self.proxied_down(inferred));
        let for_one = |child: &Arc<str>| {
            let only_here = inferred.for_child.get(child).into_iter().flatten();
            let statements = for_all.iter().chain(only_here).cloned();
            (child.clone(), Statements(statements.collect()))
        };
        self.children
            .iter()
            .map(|(child, _)| for_one(child))
            .collect()
    }

    /// Returns all that modules see.
    pub fn triples(&self, inferred: &Inferred) -> Vec<Triple> {
        let context = self.config.context.triples([None, None, None]);
        context
            .filter(|triple| is_known_to(&self.config.name, triple))
            .map(|triple| triple.each_ref().map(respelt_value))
            .chain(self.triples_beside_context(inferred))
            .collect()
    }

    pub fn triples_beside_context(&self, inferred: &Inferred) -> Vec<Triple> {
        let (config, me) = (self.config, node_iri(&self.config.name));
        let mut triples = Vec::from(built_in_declarations());
        triples.extend(inferred.triples.iter().cloned());
        let mut add = |triple: [&Value; 3]| triples.push(triple.map(Value::clone));
        let mut describe = |node: &Value, is_reasoning, statements: Vec<&Statement>| {
            add([node, &EDR.a, &EDR.node]);
            add([node, &EDR.reasoning_node, &Value::Boolean(is_reasoning)]);
            for (predicate, object) in statements {
                add([node, predicate, object]);
            }
        };
        let below_me = (EDR.has_upstream_node.clone(), me.clone());
        let mut own = self.own_statements(inferred);
        own.push((EDR.a.clone(), EDR.host_node.clone()));
        if let Some((name, statements)) = self.parent {
            let (parent, above_me) = (
                node_iri(name),
                (EDR.has_downstream_node.clone(), me.clone()),
            );
            describe(
                &parent,
                true,
                statements.0.iter().chain([&above_me]).collect(),
            );
            own.push((EDR.has_upstream_node.clone(), parent));
        }
        for (child, statements) in &self.children {
            let statements = statements.0.iter().chain([&below_me]);
            describe(&node_iri(child), true, statements.collect());
            own.push((EDR.has_downstream_node.clone(), node_iri(child)));
        }
        for sensor in config.sensors.iter().chain(self.discovered.iter().copied()) {
            let produces = (EDR.produces_data_on.clone(), sensor.property.clone());
            describe(&sensor.iri(), false, vec![&produces, &below_me]);
            own.push((EDR.has_downstream_node.clone(), sensor.iri()));
        }
        own.extend(self.proxied_up(inferred));
        own.extend(self.proxied_down(inferred));
        describe(&me, true, own.iter().collect());
        triples
    }
}
