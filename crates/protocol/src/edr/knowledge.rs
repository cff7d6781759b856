//! What a node knows of itself and of its neighbours, and what of that it tells them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use leafward_engine::{Triple, Value};

use super::vocabulary::{EDR, both_spellings, node_iri, node_name, respelt_value};
use crate::{Description, NodeConfig};

/// The most that a node takes of a neighbour's description.
const STATEMENTS_MAX: usize = 100_000;

/// What one node says of itself: predicates and objects.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Statements(BTreeSet<(Value, Value)>);

impl Statements {
    /// Gives whether anything changed.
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

    /// The update for a neighbour that has `sent`: partial if it only adds.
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

    pub fn description(&self) -> Description {
        Description {
            is_complete: true,
            statements: self.0.iter().cloned().collect(),
        }
    }
}

/// What follows from the rules that a node holds.
#[derive(Default)]
pub(crate) struct Inferred {
    pub triples: BTreeSet<Triple>,
    /// Statements that a module has marked with `edr:announceTo`, by child.
    pub for_child: BTreeMap<Arc<str>, BTreeSet<(Value, Value)>>,
}

pub(crate) struct Neighbourhood<'a> {
    pub config: &'a NodeConfig,
    pub parent: Option<&'a Statements>,
    pub children: Vec<(&'a Arc<str>, &'a Statements)>,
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
    /// The properties of a class such as `edr:ParentAnnouncedProperty`.
    pub fn declared(&self, class: &Value, inferred: &Inferred) -> BTreeSet<Value> {
        let built_in = built_in_declarations();
        let in_context = both_spellings(class).into_iter().flat_map(|class| {
            self.config
                .context
                .triples([None, Some(EDR.a.clone()), Some(class)])
        });

        let others = built_in
            .iter()
            .chain(&inferred.triples)
            .filter(|[_, predicate, object]| *predicate == EDR.a && object == class);
        in_context
            .chain(others)
            .map(|[property, _, _]| respelt_value(property))
            .collect()
    }

    /// Not what it only proxies: that would come back to where it came from.
    fn own_statements(&self, inferred: &Inferred) -> Vec<(Value, Value)> {
        let me = node_iri(&self.config.name);
        let stated = self
            .config
            .context
            .triples([Some(me.clone()), None, None])
            .chain(
                inferred
                    .triples
                    .iter()
                    .filter(|[subject, _, _]| *subject == me),
            );
        let sensed = self
            .config
            .sensors
            .iter()
            .map(|sensor| (EDR.produces_data_on.clone(), sensor.property.clone()));
        stated
            .map(|[_, predicate, object]| (respelt_value(predicate), respelt_value(object)))
            .chain(sensed)
            .collect()
    }

    fn proxied_up(&self, inferred: &Inferred) -> impl Iterator<Item = (Value, Value)> {
        let proxied = self.declared(&EDR.parent_proxied, inferred);
        self.children
            .iter()
            .flat_map(|(_, said)| &said.0)
            .filter(move |(predicate, _)| proxied.contains(predicate))
            .cloned()
    }

    fn proxied_down(&self, inferred: &Inferred) -> impl Iterator<Item = (Value, Value)> {
        let proxied = self.declared(&EDR.children_proxied, inferred);
        self.parent
            .into_iter()
            .flat_map(|said| &said.0)
            .filter(move |(predicate, _)| proxied.contains(predicate))
            .cloned()
    }

    fn announced(
        &self,
        class: &Value,
        inferred: &Inferred,
    ) -> impl Iterator<Item = (Value, Value)> {
        let announced = self.declared(class, inferred);
        self.own_statements(inferred)
            .into_iter()
            .filter(move |(predicate, _)| announced.contains(predicate))
    }

    pub fn for_parent(&self, inferred: &Inferred) -> Statements {
        Statements(
            self.announced(&EDR.parent_announced, inferred)
                .chain(self.proxied_up(inferred))
                .collect(),
        )
    }

    /// What each of the children is told.
    pub fn for_children(&self, inferred: &Inferred) -> BTreeMap<Arc<str>, Statements> {
        let for_all: BTreeSet<_> = self
            .announced(&EDR.all_children_announced, inferred)
            .chain(self.proxied_down(inferred))
            .collect();
        let for_one = |child: &Arc<str>| {
            for_all
                .iter()
                .chain(inferred.for_child.get(child).into_iter().flatten())
                .cloned()
                .collect()
        };
        self.config
            .children
            .iter()
            .map(|child| (child.clone(), Statements(for_one(child))))
            .collect()
    }

    /// All that modules see. What the context says of another node is left out: a node knows its
    /// neighbours only by what they announce.
    pub fn triples(&self, inferred: &Inferred) -> Vec<Triple> {
        let (config, me) = (self.config, node_iri(&self.config.name));
        let is_known_here =
            |[subject, _, _]: &&Triple| node_name(subject).is_none_or(|name| name == &*config.name);
        let context = config
            .context
            .triples([None, None, None])
            .filter(is_known_here);
        let mut triples: Vec<Triple> = context
            .map(|triple| triple.each_ref().map(respelt_value))
            .chain(built_in_declarations())
            .collect();
        triples.extend(inferred.triples.iter().cloned());
        let mut describe =
            |subject: &Value,
             is_reasoning: bool,
             statements: &mut dyn Iterator<Item = (Value, Value)>| {
                let basics = [
                    (EDR.a.clone(), EDR.node.clone()),
                    (EDR.reasoning_node.clone(), Value::Boolean(is_reasoning)),
                ];
                triples.extend(
                    basics
                        .into_iter()
                        .chain(statements)
                        .map(|(predicate, object)| [subject.clone(), predicate, object]),
                );
            };
        let below_me = (EDR.has_upstream_node.clone(), me.clone());
        let mut own = self.own_statements(inferred);
        own.push((EDR.a.clone(), EDR.host_node.clone()));
        if let Some(parent) = config.parent.as_deref().map(node_iri) {
            let said = self.parent.into_iter().flat_map(|said| &said.0).cloned();
            describe(
                &parent,
                true,
                &mut said.chain([(EDR.has_downstream_node.clone(), me.clone())]),
            );
            own.push((EDR.has_upstream_node.clone(), parent));
        }
        for (child, said) in &self.children {
            describe(
                &node_iri(child),
                true,
                &mut said.0.iter().cloned().chain([below_me.clone()]),
            );
            own.push((EDR.has_downstream_node.clone(), node_iri(child)));
        }
        for sensor in &config.sensors {
            describe(
                &sensor.iri(),
                false,
                &mut [
                    (EDR.produces_data_on.clone(), sensor.property.clone()),
                    below_me.clone(),
                ]
                .into_iter(),
            );
            own.push((EDR.has_downstream_node.clone(), sensor.iri()));
        }
        describe(
            &me,
            true,
            &mut own
                .into_iter()
                .chain(self.proxied_up(inferred))
                .chain(self.proxied_down(inferred)),
        );
        triples
    }
}
