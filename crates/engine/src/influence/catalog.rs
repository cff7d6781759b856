//! Indexes every triple that the sensors and the rules could ever assert, with abstract values for
//! what is not known in advance.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::domain::{AbstractValue, SourceId};
use crate::rule::matching::may_match_observation;
use crate::vocabulary::ObservationObject;
use crate::{Context, GroupKey, Rule, Sensor, Time, Triple, TriplePattern, Value};

/// What asserts a fact: a sensor, one group of a rule, the sensor that such a group computes, or
/// one of the sensors' fixed facts.
pub(crate) enum Origin {
    Sensor(Arc<Sensor>),
    Group(Arc<str>, GroupKey),
    Computed(Arc<str>, GroupKey, Arc<Sensor>),
    Fact(Box<Triple>),
}

pub(crate) struct Fact {
    pub bindings: [AbstractValue; 3],
    pub source: SourceId,
}

type Positions = smallvec::SmallVec<[usize; 2]>;

#[derive(Default)]
pub(crate) struct Catalog {
    pub origins: Vec<Origin>,
    facts: Vec<Fact>,
    /// The indexes into `facts`, by predicate and then by subject. An unknown term is under `None`.
    index: FxHashMap<Option<Value>, FxHashMap<Option<Value>, Positions>>,
    pub properties: FxHashSet<Value>,
    /// The rules whose conclusions are among the facts, by name.
    pub rules: FxHashMap<Arc<str>, RuleOrigins>,
}

pub(crate) struct RuleOrigins {
    pub key_variables: Vec<Arc<str>>,
    /// The sources that stand for the rule's groups.
    pub sources: Range<SourceId>,
}

impl Catalog {
    /// Makes the catalog of the sensors' facts. It leaves out the properties that no rule reads,
    /// and the observations if no rule can match them, which are six of a sensor's seven facts.
    pub fn of(sensors: &[Arc<Sensor>], rules: &[&Rule], context: &Context) -> Catalog {
        let (mut predicates, mut has_observations) = (FxHashSet::default(), false);
        for pattern in rules
            .iter()
            .flat_map(|rule| rule.triple_patterns_in(context))
        {
            has_observations |= may_match_observation(&pattern);
            predicates.insert(pattern[1].clone());
        }
        let mut catalog = Catalog::default();
        let mut known_facts = FxHashSet::default();
        for sensor in sensors {
            for fact @ [_, predicate, _] in &sensor.facts {
                if (predicates.contains(&None) || predicates.contains(&Some(predicate.clone())))
                    && known_facts.insert(fact)
                {
                    let source = catalog.add_origin(Origin::Fact(fact.clone().into()));
                    catalog.add_fact(fact.each_ref().map(AbstractValue::of), source);
                }
            }
            let is_read =
                predicates.contains(&None) || predicates.contains(&Some(sensor.property.clone()));
            let source = catalog.add_origin(Origin::Sensor(sensor.clone()));
            catalog.add_sensor(sensor, source, is_read, has_observations);
        }
        catalog
    }

    pub fn add_origin(&mut self, origin: Origin) -> SourceId {
        self.origins.push(origin);
        (self.origins.len() - 1) as SourceId
    }

    /// Returns the key and the source of each of a rule's groups.
    pub fn groups(&self, rule: &RuleOrigins) -> impl Iterator<Item = (&GroupKey, SourceId)> {
        rule.sources
            .clone()
            .filter_map(|source| match &self.origins[source as usize] {
                Origin::Group(_, key) => Some((key, source)),
                Origin::Sensor(_) | Origin::Computed(..) | Origin::Fact(_) => None,
            })
    }

    pub fn add_fact(&mut self, bindings: [AbstractValue; 3], source: SourceId) {
        let by_subject = self.index.entry(bindings[1].known()).or_default();
        by_subject
            .entry(bindings[0].known())
            .or_default()
            .push(self.facts.len());
        self.facts.push(Fact { bindings, source });
    }

    pub fn add_sensor(
        &mut self,
        sensor: &Sensor,
        source: SourceId,
        is_read: bool,
        has_observations: bool,
    ) {
        self.properties.insert(sensor.property.clone());
        let result = AbstractValue::Literal(sensor.confined_to.as_ref().map(|_| source));
        if is_read {
            let [feature, property] = [&sensor.feature, &sensor.property].map(AbstractValue::of);
            self.add_fact([feature, property, result.clone()], source);
        }
        if !has_observations {
            return;
        }
        let observation = AbstractValue::of(&sensor.observation_iri(Time::default()));
        for (predicate, object) in sensor.observation_view() {
            let object = match object {
                ObservationObject::Fixed(value) => AbstractValue::of(&value),
                ObservationObject::Result => result.clone(),
                ObservationObject::Time => AbstractValue::Literal(None),
            };
            self.add_fact(
                [observation.clone(), AbstractValue::of(predicate), object],
                source,
            );
        }
    }

    /// Returns the facts that may match `pattern`. If `subjects` is given, facts about other
    /// subjects may be left out.
    pub fn matching<'a>(
        &'a self,
        pattern: &TriplePattern,
        subjects: Option<&'a [Value]>,
    ) -> impl Iterator<Item = &'a Fact> + use<'a> {
        let wanted = pattern.each_ref().map(|value| {
            value
                .as_ref()
                .map_or(AbstractValue::Open, AbstractValue::of)
        });
        let tables: Vec<_> = match &pattern[1] {
            Some(_) => [&pattern[1], &None]
                .into_iter()
                .filter_map(|predicate| self.index.get(predicate))
                .collect(),
            None => self.index.values().collect(),
        };
        let only_subject = wanted[0].known();
        let lists = tables.into_iter().flat_map(
            move |by_subject| -> Box<dyn Iterator<Item = &Positions>> {
                let subjects = only_subject
                    .clone()
                    .map(|subject| vec![subject])
                    .or_else(|| subjects.map(<[Value]>::to_vec));
                match subjects {
                    Some(subjects) => Box::new(
                        subjects
                            .into_iter()
                            .map(Some)
                            .chain([None])
                            .filter_map(|subject| by_subject.get(&subject)),
                    ),
                    None => Box::new(by_subject.values()),
                }
            },
        );
        let is_match = move |fact: &&Fact| {
            fact.bindings
                .iter()
                .zip(&wanted)
                .all(|(binding, wanted)| binding.meet(wanted).is_some())
        };
        lists
            .flatten()
            .map(|position| &self.facts[*position])
            .filter(is_match)
    }
}
