//! Finds the classes and properties that readings and conclusions can have.

use std::collections::HashMap;

use leafward_api::limits::RULES_MAX;
use leafward_api::{Entailment, FieldError, Rule, quoted};
use leafward_engine::{Context, Language, Prefixes, RuleSource, Value};
use leafward_sparql::syntax::parse_query;
use oxrdf::vocab::{rdf, rdfs};
use spargebra::Query;
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};

use super::patterns::{Role, Vocabulary, prologue, widen_group, widen_query};
use crate::ValidTopology;
use crate::validate::{named_iris, with_built_in};

/// The terms of the triples that change at run time. The closure of the context covers all others.
pub(crate) struct LiveTerms<'a> {
    context: &'a Context,
    prefixes: Prefixes,
    /// Each term, with the index of the rule that concludes it if nothing else gives it.
    sole_sources: HashMap<String, Option<usize>>,
    /// The rules whose templates have a variable as a class or as a predicate.
    open_rules: Vec<usize>,
    rule_count: usize,
}

impl<'a> LiveTerms<'a> {
    /// Returns `None` if the topology has no entailment.
    pub fn new(topology: &'a ValidTopology, rules: &[Rule]) -> Option<Self> {
        let root = topology.nodes.first();
        let root = root.filter(|_| topology.entailment != Entailment::None)?;
        let mut live = LiveTerms {
            context: &root.context,
            prefixes: with_built_in(&topology.prefixes),
            sole_sources: HashMap::new(),
            open_rules: Vec::new(),
            rule_count: rules.len(),
        };
        for property in topology.sensors().filter_map(|it| it.property.as_iri()) {
            live.add(property, None);
        }
        let hierarchy = [None, Some(Value::iri(rdfs::SUB_PROPERTY_OF.as_str())), None];
        for [property, ..] in root.context.triples(hierarchy) {
            let mut patterns = root.discoverable.iter();
            if let Some(iri) = property.as_iri()
                && patterns.any(|pattern| pattern.may_have_property(property))
            {
                live.add(iri, None);
            }
        }
        for (index, rule) in rules.iter().enumerate().take(RULES_MAX) {
            // Shapes may conclude any term that they name. A term too many only adds an idle pattern.
            for iri in live.iris_in_shapes(rule) {
                live.add(&iri, Some(index));
            }
            for triple in live.template(rule.spec.construct.as_deref().unwrap_or_default()) {
                match (&triple.predicate, &triple.object) {
                    (NamedNodePattern::NamedNode(predicate), _) if *predicate != rdf::TYPE => {
                        live.add(predicate.as_str(), Some(index));
                    }
                    (NamedNodePattern::NamedNode(_), TermPattern::NamedNode(class)) => {
                        live.add(class.as_str(), Some(index));
                    }
                    _ => live.open_rules.push(index),
                }
            }
        }
        Some(live)
    }

    fn add(&mut self, iri: &str, source: Option<usize>) {
        let sole = self.sole_sources.entry(iri.to_owned()).or_insert(source);
        sole.take_if(|rule| Some(*rule) != source);
    }

    /// Returns the query's template, which is empty if the query has an error.
    fn template(&self, query: &str) -> Vec<TriplePattern> {
        match parse_query(query, &self.prefixes, "") {
            Ok(Query::Construct { template, .. }) => template,
            _ => Vec::new(),
        }
    }

    fn iris_in_shapes(&self, rule: &Rule) -> Vec<String> {
        named_iris(
            rule.spec.shacl.as_deref().unwrap_or_default(),
            &self.prefixes,
        )
    }

    /// Returns the live terms below `iri` that the rule with this index can see. A rule never sees
    /// its own conclusions.
    fn narrower(&self, index: usize, iri: &str, role: Role) -> Vec<String> {
        let relation = match role {
            Role::Class => rdfs::SUB_CLASS_OF,
            Role::Property => rdfs::SUB_PROPERTY_OF,
        };
        let [relation, above] = [relation.as_str(), iri].map(|iri| Some(Value::iri(iri)));
        let below = self.context.triples([None, relation, above]);
        let is_live = |term: &&str| {
            self.sole_sources
                .get(*term)
                .is_some_and(|sole| *sole != Some(index))
        };
        let terms = below.filter_map(|[term, ..]| term.as_iri().filter(|term| *term != iri));
        let mut terms = Vec::from_iter(terms.filter(is_live).map(str::to_owned));
        terms.sort();
        terms
    }

    /// Returns the valid rule with this index as it must run, unless that is as it is written.
    pub fn widen(&self, index: usize, source: &RuleSource) -> Option<RuleSource> {
        if source.language != Language::Sparql {
            return None;
        }
        let vocabulary = RuleVocabulary {
            live: self,
            index,
            prologue: prologue(&source.text),
        };
        let mut widened = source.clone();
        if let Some(text) = widen_query(&source.text, &vocabulary) {
            widened.text = text;
        }
        let clear_when = source.alarm.clear_when.as_deref();
        if let Some(text) = clear_when.and_then(|text| widen_group(text, &vocabulary)) {
            widened.alarm.clear_when = Some(text);
        }
        (widened != *source).then_some(widened)
    }

    /// Warns of a rule to or from which entailment does not carry over.
    pub fn warning(&self, index: usize, rule: &Rule) -> Option<FieldError> {
        let warning = |message: String| FieldError::new(rule.spec.text_path(), message);
        if self.rule_count > 1 && self.open_rules.contains(&index) {
            let message = "the template has a variable as a class or a predicate, so other rules may miss what its conclusions entail";
            return Some(
                warning(message.into()).suggest("write one Rule for each class or property"),
            );
        }
        self.iris_in_shapes(rule).iter().find_map(|iri| {
            let below = self.narrower(index, iri, Role::Property);
            let (iri, below) = (quoted(iri), quoted(below.first()?));
            let message = format!(
                "in shapes, {iri} does not match readings or conclusions of its subproperty {below}"
            );
            Some(
                warning(message)
                    .suggest("name the subproperty, or write the rule with `construct`"),
            )
        })
    }
}

struct RuleVocabulary<'a> {
    live: &'a LiveTerms<'a>,
    index: usize,
    prologue: &'a str,
}

impl Vocabulary for RuleVocabulary<'_> {
    /// Leaves the query's own prefixes, its base and escapes to the real parser.
    fn resolve(&self, written: &str) -> Option<String> {
        if !written.contains([':', '<']) {
            return None;
        }
        let query = format!(
            "{} CONSTRUCT {{ ?s ?p {written} }} WHERE {{}}",
            self.prologue
        );
        match self.live.template(&query).pop()?.object {
            TermPattern::NamedNode(iri) => Some(iri.into_string()),
            _ => None,
        }
    }

    fn narrower(&self, iri: &str, role: Role) -> Vec<String> {
        self.live.narrower(self.index, iri, role)
    }
}
