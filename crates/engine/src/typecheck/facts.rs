//! Looks up the triples that the context, the sensors and the rules can ever assert.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::discoverable;
use super::domain::{Domain, Member};
use super::kinds::{ANY, DATE_TIME, DECIMAL, DOUBLE, Kinds, NONE, RESOURCE};
use crate::rule::dependencies::index_term;
use crate::rule::template::TemplateTerm;
use crate::vocabulary::TERMS;
use crate::{Context, Graph, Rule, Sensor, SensorPattern, Value};

/// The most triples that one lookup visits, which also bounds the size of a domain.
const LOOKUP_VISITS_MAX: usize = 50_000;

pub(super) struct Facts<'a> {
    context: &'a Context,
    sensors: &'a [Arc<Sensor>],
    discoverable: &'a [SensorPattern],
    rules: &'a [&'a Rule],
    /// The facts that come with the sensors.
    of_sensors: Graph,
    by_feature: OnceCell<SensorsBy>,
    by_property: OnceCell<SensorsBy>,
    /// Each triple of each template, as the indexes of its rule and of itself, by `index_term`.
    templates: FxHashMap<Option<Value>, Vec<(usize, usize)>>,
    /// The indexes of the rules that give readings, by their property.
    computed: FxHashMap<Value, Vec<usize>>,
    /// What is known of the rules that have been checked and that others read.
    refined: FxHashMap<usize, Refined>,
    object_types: RefCell<FxHashMap<Value, Domain>>,
}

struct Refined {
    variables: Vec<Domain>,
    reads_sensors: bool,
}

/// The sensors' indexes, sorted by the digest of one of their terms.
struct SensorsBy(Vec<(u64, usize)>);

impl SensorsBy {
    fn new(sensors: &[Arc<Sensor>], term: fn(&Sensor) -> &Value) -> Self {
        let mut all = Vec::from_iter(sensors.iter().map(|one| term(one).digest()).zip(0..));
        all.sort_unstable();
        SensorsBy(all)
    }

    fn find(&self, term: &Value) -> impl Iterator<Item = usize> + use<'_> {
        let digest = term.digest();
        let rest = &self.0[self.0.partition_point(|(other, _)| *other < digest)..];
        (rest.iter()).map_while(move |(other, index)| (*other == digest).then_some(*index))
    }
}

/// What a triple pattern can match.
#[derive(Default)]
pub(super) struct Matches {
    /// The subjects, the predicates and the objects.
    pub domains: [Domain; 3],
    /// The sensors whose readings or observations match, by index.
    pub sensors: BTreeSet<usize>,
    /// The rules whose conclusions match, by index.
    pub rules: BTreeSet<usize>,
    /// There were too many triples to look at, or discovery may bring more. The domains are wider
    /// than they need be, and the lists are incomplete.
    pub is_approximate: bool,
}

impl Matches {
    pub fn is_empty(&self) -> bool {
        self.domains.iter().any(Domain::is_empty)
    }
}

impl<'a> Facts<'a> {
    pub fn new(
        context: &'a Context,
        sensors: &'a [Arc<Sensor>],
        discoverable: &'a [SensorPattern],
        rules: &'a [&'a Rule],
    ) -> Self {
        let mut templates: FxHashMap<_, Vec<_>> = FxHashMap::default();
        let mut computed: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (index, rule) in rules.iter().enumerate() {
            if let Some(output) = &rule.output {
                computed
                    .entry(output.property.clone())
                    .or_default()
                    .push(index);
            }
            for (place, triple) in rule.template.triple_patterns().iter().enumerate() {
                let alike = templates.entry(index_term(triple).cloned()).or_default();
                alike.push((index, place));
            }
        }
        Facts {
            context,
            sensors,
            discoverable,
            rules,
            of_sensors: (sensors.iter().flat_map(|one| &one.facts).cloned()).collect(),
            by_feature: OnceCell::new(),
            by_property: OnceCell::new(),
            templates,
            computed,
            refined: FxHashMap::default(),
            object_types: RefCell::default(),
        }
    }

    pub fn context(&self) -> &'a Context {
        self.context
    }

    pub fn sensors(&self) -> &'a [Arc<Sensor>] {
        self.sensors
    }

    pub fn rule(&self, index: usize) -> &'a Rule {
        self.rules[index]
    }

    /// Records the domains of a rule's template variables, which until then can have any value.
    pub fn refine(&mut self, rule: usize, variables: &[Domain], reads_sensors: bool) {
        let refined = Refined {
            variables: variables.to_vec(),
            reads_sensors,
        };
        self.refined.insert(rule, refined);
    }

    /// Whether the rule is known to depend on a sensor, directly or through other rules.
    pub fn reads_sensors(&self, rule: usize) -> bool {
        (self.refined.get(&rule)).is_some_and(|refined| refined.reads_sensors)
    }

    pub fn is_measured(&self, property: &Value) -> bool {
        self.by_property().find(property).next().is_some()
            || self.computed.contains_key(property)
            || (self.discoverable.iter()).any(|pattern| pattern.may_have_property(property))
    }

    fn by_feature(&self) -> &SensorsBy {
        (self.by_feature).get_or_init(|| SensorsBy::new(self.sensors, |sensor| &sensor.feature))
    }

    fn by_property(&self) -> &SensorsBy {
        (self.by_property).get_or_init(|| SensorsBy::new(self.sensors, |sensor| &sensor.property))
    }

    /// Returns the triples whose terms are in the `wanted` domains, as the rule `reader` sees them.
    /// It uses at most half of the remaining `visits`, so that later patterns get some too.
    pub fn matching(&self, wanted: &[Domain; 3], reader: usize, visits: &mut usize) -> Matches {
        let allowed = (*visits / 2).min(LOOKUP_VISITS_MAX);
        let mut lookup = Lookup {
            wanted,
            visits_left: allowed,
            found: Matches::default(),
            open_objects: NONE,
            has_measured_object: false,
        };
        let outcome = (self.add_context(&mut lookup))
            .and_then(|()| self.add_readings(&mut lookup))
            .and_then(|()| self.add_observations(&mut lookup))
            .and_then(|()| self.add_conclusions(reader, &mut lookup));
        *visits -= allowed - lookup.visits_left;
        let mut found = match outcome {
            Some(()) => lookup.finish(),
            None => self.approximate(wanted),
        };
        for pattern in self.discoverable {
            discoverable::add_matches(pattern, wanted, &mut found);
        }
        found
    }

    /// Returns the matching triples of the context and of the sensors' facts.
    fn fixed(&self, pattern: crate::TriplePattern) -> impl Iterator<Item = &crate::Triple> {
        (self.context.triples(pattern.clone())).chain(self.of_sensors.matching(pattern))
    }

    fn add_context(&self, lookup: &mut Lookup<'_>) -> Option<()> {
        let wanted = lookup.wanted;
        let pattern = wanted.each_ref().map(|domain| domain.only_term().cloned());
        let mut probe = |pattern| {
            lookup.visit(1)?;
            for triple in self.fixed(pattern) {
                lookup.visit(1)?;
                lookup.offer(triple.clone().map(Member::Term));
            }
            Some(())
        };
        let Some(place) = [0, 2].into_iter().find(|place| wanted[*place].is_listed()) else {
            return probe(pattern);
        };
        wanted[place].terms().try_for_each(|term| {
            let mut pattern = pattern.clone();
            pattern[place] = Some(term.clone());
            probe(pattern)
        })
    }

    fn add_readings(&self, lookup: &mut Lookup<'_>) -> Option<()> {
        let [features, properties, _] = lookup.wanted;
        if (properties.only_term()).is_some_and(|property| !self.is_measured(property)) {
            return Some(());
        }
        for index in self.candidates(features, properties) {
            lookup.visit(1)?;
            let sensor = &self.sensors[index];
            let start = [&sensor.feature, &sensor.property].map(|term| Member::Term(term.clone()));
            if lookup.offer_open(start, Kinds::of_sensor(sensor.value_type)) {
                lookup.found.sensors.insert(index);
            }
        }
        Some(())
    }

    /// Returns at least the sensors that have one of these features and one of these properties.
    fn candidates<'s>(
        &'s self,
        features: &'s Domain,
        properties: &'s Domain,
    ) -> Box<dyn Iterator<Item = usize> + 's> {
        if features.is_listed() {
            Box::new(features.terms().flat_map(|it| self.by_feature().find(it)))
        } else if properties.is_listed() {
            Box::new(
                properties
                    .terms()
                    .flat_map(|it| self.by_property().find(it)),
            )
        } else {
            Box::new(0..self.sensors.len())
        }
    }

    fn add_observations(&self, lookup: &mut Lookup<'_>) -> Option<()> {
        let ([subjects, predicates, objects], any) = (lookup.wanted, Domain::any());
        let class = (objects.contains_term(&TERMS.observation)).then_some(&TERMS.rdf_type);
        let all = TERMS.observation_properties().into_iter().chain(class);
        for predicate in all.filter(|predicate| predicates.contains_term(predicate)) {
            let objects_if = |other: &Value| if predicate == other { objects } else { &any };
            let candidates = if subjects.is_listed() {
                Box::new(subjects.observed())
            } else {
                let features = objects_if(&TERMS.has_feature_of_interest);
                self.candidates(features, objects_if(&TERMS.observed_property))
            };
            for index in candidates {
                lookup.visit(1)?;
                let sensor = &self.sensors[index];
                let start = [Member::Observation(index), Member::Term(predicate.clone())];
                let is_match = match object_of_observation(sensor, predicate) {
                    Ok(object) => {
                        let [subject, predicate] = start;
                        lookup.offer([subject, predicate, Member::Term(object)])
                    }
                    Err(kinds) => lookup.offer_open(start, kinds),
                };
                lookup.found.sensors.extend(is_match.then_some(index));
            }
            for &index in self.computed.values().flatten() {
                lookup.visit(1)?;
                if subjects.contains(&Member::Computed(index)) {
                    lookup.offer_of_rule(index, &self.computed_observation(index, predicate))?;
                }
            }
        }
        Some(())
    }

    fn add_conclusions(&self, reader: usize, lookup: &mut Lookup<'_>) -> Option<()> {
        let wanted = lookup.wanted;
        let pattern = wanted.each_ref().map(|domain| domain.only_term().cloned());
        let lists: Box<dyn Iterator<Item = _>> = match index_term(&pattern) {
            None => Box::new(self.templates.values()),
            term => Box::new(
                ([term.cloned(), None].into_iter()).filter_map(|it| self.templates.get(&it)),
            ),
        };
        for &(index, place) in lists.flatten() {
            let rule = self.rules[index];
            if index == reader && rule.shacl.is_none() {
                continue;
            }
            lookup.offer_of_rule(index, &self.template_triple(index, place))?;
        }
        Some(())
    }

    fn template_triple(&self, index: usize, place: usize) -> [Domain; 3] {
        let (rule, refined) = (self.rules[index], self.refined.get(&index));
        let mut domains = rule.template.triples[place]
            .each_ref()
            .map(|term| match term {
                TemplateTerm::Constant(value) => Domain::of(value.clone()),
                TemplateTerm::Blank(_) => Domain::open(RESOURCE),
                TemplateTerm::Variable(slot) => {
                    refined.map_or_else(Domain::any, |rule| rule.variables[*slot].clone())
                }
            });
        // A computed sensor turns a decimal into a double.
        if rule.output.is_some() && domains[2].kinds().overlaps(DECIMAL) {
            domains[2].add(&Domain::open(DOUBLE));
        }
        domains
    }

    /// Returns one triple of the observations of the sensors that a rule computes.
    fn computed_observation(&self, index: usize, predicate: &Value) -> [Domain; 3] {
        let [features, property, values] = self.template_triple(index, 0);
        let objects = match predicate {
            _ if *predicate == TERMS.rdf_type => Domain::of(TERMS.observation.clone()),
            _ if *predicate == TERMS.made_by_sensor => Domain::open(RESOURCE),
            _ if *predicate == TERMS.observed_property => property,
            _ if *predicate == TERMS.has_feature_of_interest => features,
            _ if *predicate == TERMS.result_time => Domain::open(DATE_TIME).measured_if(true),
            _ => values,
        };
        let mut observation = Domain::default();
        observation.insert(Member::Computed(index));
        [observation, Domain::of(predicate.clone()), objects]
    }

    /// Narrows only the object, and only to the types that the predicate has anywhere.
    fn approximate(&self, wanted: &[Domain; 3]) -> Matches {
        let mut domains = wanted.clone();
        if let Some(predicate) = wanted[1].only_term() {
            let mut known = self.object_types.borrow_mut();
            let entry = known.entry(predicate.clone());
            let types = entry.or_insert_with(|| self.find_object_types(predicate));
            domains[2] = types.within(&wanted[2]);
        }
        Matches {
            domains,
            is_approximate: true,
            ..Matches::default()
        }
    }

    fn find_object_types(&self, predicate: &Value) -> Domain {
        let is_concluded = |term| self.templates.contains_key(&term);
        let of_others = match predicate {
            _ if is_concluded(None) || is_concluded(Some(predicate.clone())) => ANY,
            _ if *predicate == TERMS.result_time => DATE_TIME,
            _ if *predicate == TERMS.rdf_type => ANY,
            _ if TERMS.observation_properties().contains(&predicate) => ANY,
            _ => NONE,
        };
        let sensors = self.by_property().find(predicate);
        let of_sensors = sensors.map(|index| Kinds::of_sensor(self.sensors[index].value_type));
        let of_sensors = of_sensors.fold(NONE, |all, kind| all | kind);
        let triples = self.fixed([None, Some(predicate.clone()), None]);
        let all = triples.fold(of_sensors | of_others, |all, [.., it]| all | Kinds::of(it));
        Domain::open(all).measured_if(of_sensors.overlaps(DOUBLE))
    }
}

/// Returns the object that all the sensor's observations have, or else the type of theirs.
fn object_of_observation(sensor: &Sensor, predicate: &Value) -> Result<Value, Kinds> {
    match predicate {
        _ if *predicate == TERMS.rdf_type => Ok(TERMS.observation.clone()),
        _ if *predicate == TERMS.made_by_sensor => Ok(sensor.iri()),
        _ if *predicate == TERMS.observed_property => Ok(sensor.property.clone()),
        _ if *predicate == TERMS.has_feature_of_interest => Ok(sensor.feature.clone()),
        _ if *predicate == TERMS.result_time => Err(DATE_TIME),
        _ => Err(Kinds::of_sensor(sensor.value_type)),
    }
}

struct Lookup<'a> {
    wanted: &'a [Domain; 3],
    visits_left: usize,
    found: Matches,
    /// The types of the matching objects whose values are not known in advance.
    open_objects: Kinds,
    has_measured_object: bool,
}

impl Lookup<'_> {
    /// Returns `None` once the lookup has had its share of the work.
    fn visit(&mut self, count: usize) -> Option<()> {
        self.visits_left = self.visits_left.checked_sub(count)?;
        Some(())
    }

    /// Adds the leading terms of a triple if all are wanted, and returns whether they are.
    fn offer<const N: usize>(&mut self, terms: [Member; N]) -> bool {
        let is_match = (self.wanted.iter().zip(&terms)).all(|(wanted, term)| wanted.contains(term));
        if is_match {
            let domains = self.found.domains.iter_mut().zip(terms);
            domains.for_each(|(domain, term)| domain.insert(term));
        }
        is_match
    }

    /// As `offer`, for a triple whose object can be any value of a type.
    fn offer_open(&mut self, start: [Member; 2], object: Kinds) -> bool {
        let is_match = self.wanted[2].kinds().overlaps(object) && self.offer(start);
        if is_match {
            self.open_objects = self.open_objects | object;
            self.has_measured_object |= object.overlaps(DOUBLE | DATE_TIME);
        }
        is_match
    }

    /// Adds the wanted ones of the triples that a rule can assert.
    fn offer_of_rule(&mut self, rule: usize, terms: &[Domain; 3]) -> Option<()> {
        let domains = terms.iter().chain(self.wanted);
        self.visit(1 + domains.map(Domain::member_count).sum::<usize>())?;
        let common = [0, 1, 2].map(|place| terms[place].within(&self.wanted[place]));
        if !common.iter().any(Domain::is_empty) {
            let domains = self.found.domains.iter_mut().zip(&common);
            domains.for_each(|(all, more)| all.add(more));
            self.found.rules.insert(rule);
        }
        Some(())
    }

    fn finish(mut self) -> Matches {
        let open = Domain::open(self.open_objects).measured_if(self.has_measured_object);
        self.found.domains[2].add(&open.within(&self.wanted[2]));
        self.found
    }
}
