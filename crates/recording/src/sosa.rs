//! Extracts observations from Turtle, in SOSA or in the 2011 SSN vocabulary that the EDR paper
//! uses.
//!
//! Terms are recognised by their local names, because each of these vocabularies is used under
//! several namespaces in practice.

use leafward_engine::Value;
use leafward_sparql::{ExpansionLimit, check_turtle_nesting, printable};
use oxrdf::Term;
use oxttl::TurtleParser;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::{Problem, quoted};
use crate::names;
use crate::observations::{LabelledObservation, Observation, ObservationTime, last_segment};
use crate::options::Options;
use crate::time_literal::{TimeWarning, parse_time_literal};
use crate::timestamp::ParsedTime;

const PREFIXES: [(&str, &str); 4] = [
    ("rdf", "http://www.w3.org/1999/02/22-rdf-syntax-ns#"),
    ("rdfs", "http://www.w3.org/2000/01/rdf-schema#"),
    ("xsd", "http://www.w3.org/2001/XMLSchema#"),
    ("sosa", "http://www.w3.org/ns/sosa/"),
];
const IRI_MAX_BYTES: usize = 2048;
const TIME_MAX_BYTES: usize = 64;
/// The most links that are followed from a result to its value, or from a time to its literal.
const HOPS_MAX: usize = 4;
/// The most objects that are kept for one subject and link. No observation needs more, and the
/// limit bounds the work for each observation.
const OBJECTS_MAX: usize = 8;

/// The meaning of a predicate, whichever vocabulary it comes from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Link {
    Type,
    Sensor,
    Property,
    Observes,
    Feature,
    PropertyOf,
    MemberOf,
    Result,
    Value,
    Unit,
    ResultTime,
    PhenomenonTime,
    ArrivalTime,
    Instant,
    /// An unknown predicate that seems to give a time. The graph holds it in place of its object.
    UnreadTime,
}

/// Returns the link that a predicate stands for, and whether it runs from the object to the
/// subject.
fn link(predicate: &str) -> Option<(Link, bool)> {
    let forward = match last_segment(predicate) {
        "madeObservation" => return Some((Link::Sensor, true)),
        "isObservedBy" => return Some((Link::Observes, true)),
        "isFeatureOfInterestOf" => return Some((Link::Feature, true)),
        "hasProperty" => return Some((Link::PropertyOf, true)),
        "hasMember" => return Some((Link::MemberOf, true)),
        "isResultOf" => return Some((Link::Result, true)),
        "type" => Link::Type,
        "madeBySensor" | "observedBy" => Link::Sensor,
        "observedProperty" => Link::Property,
        "observes" => Link::Observes,
        "hasFeatureOfInterest" | "featureOfInterest" => Link::Feature,
        "isPropertyOf" => Link::PropertyOf,
        "hasSimpleResult" | "hasResult" | "observationResult" => Link::Result,
        "hasValue" | "hasDataValue" | "hasRegionDataValue" | "numericValue"
        | "hasNumericalValue" | "value" => Link::Value,
        "unit" | "hasUnit" => Link::Unit,
        "resultTime" | "observationResultTime" => Link::ResultTime,
        "phenomenonTime" | "observationSamplingTime" | "hasDateTime" => Link::PhenomenonTime,
        "receivedAt" => Link::ArrivalTime,
        "inXSDDateTimeStamp" | "inXSDDateTime" | "hasTimeStamp" | "hasEnd" => Link::Instant,
        _ => return None,
    };
    Some((forward, false))
}

fn is_like_time(triple: &oxrdf::Triple) -> bool {
    let name = last_segment(triple.predicate.as_str());
    let is_dated = matches!(&triple.object, Term::Literal(literal)
        if literal.value().len() <= TIME_MAX_BYTES
            && matches!(ParsedTime::parse(literal.value()), Some(ParsedTime::Civil(..))));
    is_dated
        || (name.len() <= TIME_MAX_BYTES
            && (names::time_rank(name).is_some() || names::is_plain_time(name)))
}

/// An index into the graph's terms.
type Id = usize;

/// The triples whose predicates are a [`Link`], indexed by subject.
#[derive(Default)]
struct Graph {
    terms: Vec<Term>,
    ids: FxHashMap<Term, Id>,
    objects: FxHashMap<(Id, Link), Vec<Id>>,
    /// The subjects that have a result, in the document's order.
    results: Vec<Id>,
}

/// Parses the observations in `text`. One without a result holds no reading, and is ignored.
pub(crate) fn parse(text: &str, options: &Options) -> Result<Vec<LabelledObservation>, Problem> {
    let graph = Graph::parse(text)?;
    let mut seen = FxHashSet::default();
    let ids = graph
        .results
        .iter()
        .filter(|&&id| seen.insert(id) && graph.is_observation(id));
    let found = ids.enumerate().map(|(index, &id)| {
        let label = match graph.iri(id) {
            Some(iri) => format!("the observation {}", quoted(iri)),
            None => format!("the observation at index {index}"),
        };
        (label, graph.observation(id, options))
    });
    Ok(found.collect())
}

impl Graph {
    fn parse(text: &str) -> Result<Graph, Problem> {
        let syntax = |cause: String| Problem::Syntax {
            format: "Turtle",
            cause,
        };
        check_turtle_nesting(text).map_err(|error| syntax(error.to_string()))?;
        let parser = TurtleParser::new()
            .with_base_iri("file:///")
            .and_then(|parser| {
                PREFIXES.iter().try_fold(parser, |parser, (name, iri)| {
                    parser.with_prefix(*name, *iri)
                })
            })
            .map_err(|error| syntax(error.to_string()))?;
        let (mut graph, mut expansion) = (Graph::default(), ExpansionLimit::of_text(text.len()));
        for triple in parser.for_slice(text) {
            let triple = triple.map_err(|error| {
                let start = error.location().start;
                let cause: String = printable(error.message()).chars().take(200).collect();
                let (line, column) = (start.line + 1, start.column + 1);
                syntax(format!("line {line}, column {column}: {cause}"))
            })?;
            expansion.add(&triple).map_err(Problem::ExpansionLimit)?;
            if link(triple.predicate.as_str()).is_none() && is_like_time(&triple) {
                let ends: [Term; 2] = [
                    triple.subject.clone().into(),
                    triple.predicate.clone().into(),
                ];
                let [subject, predicate] = ends.map(|term| graph.intern(term));
                graph.add(subject, Link::UnreadTime, predicate);
            }
            let ends: [Term; 2] = [triple.subject.into(), triple.object];
            let is_too_long = |end: &Term| matches!(end, Term::NamedNode(iri) if iri.as_str().len() > IRI_MAX_BYTES);
            if ends.iter().any(is_too_long) {
                return Err(Problem::TooLong("an IRI", IRI_MAX_BYTES));
            }
            if let Some((link, is_inverse)) = link(triple.predicate.as_str()) {
                match ends.map(|term| graph.intern(term)) {
                    [subject, object] if is_inverse => graph.add(object, link, subject),
                    [subject, object] => graph.add(subject, link, object),
                }
            }
        }
        Ok(graph)
    }

    fn intern(&mut self, term: Term) -> Id {
        *self.ids.entry(term).or_insert_with_key(|term| {
            self.terms.push(term.clone());
            self.terms.len() - 1
        })
    }

    fn add(&mut self, subject: Id, link: Link, object: Id) {
        let objects = self.objects.entry((subject, link)).or_default();
        if objects.len() < OBJECTS_MAX && !objects.contains(&object) {
            objects.push(object);
            self.results
                .extend((link == Link::Result).then_some(subject));
        }
    }

    fn all(&self, subject: Id, link: Link) -> &[Id] {
        self.objects
            .get(&(subject, link))
            .map_or(&[], Vec::as_slice)
    }

    /// Returns the observation's own objects for `link`, or else those of its collection.
    fn stated(&self, id: Id, link: Link) -> &[Id] {
        match (self.all(id, link), self.all(id, Link::MemberOf)) {
            ([], [collection]) => self.all(*collection, link),
            (own, _) => own,
        }
    }

    fn iri(&self, id: Id) -> Option<&str> {
        match &self.terms[id] {
            Term::NamedNode(iri) => Some(iri.as_str()),
            _ => None,
        }
    }

    /// Returns the text of IRIs, and of the literals that some devices write in place of IRIs.
    fn names<'a>(&self, ids: impl IntoIterator<Item = &'a Id>) -> Vec<String> {
        let names = ids.into_iter().filter_map(|&id| match &self.terms[id] {
            Term::Literal(name) => Some(name.value()).filter(|name| name.len() <= IRI_MAX_BYTES),
            _ => self.iri(id),
        });
        names.take(OBJECTS_MAX).map(str::to_owned).collect()
    }

    /// Tells observations from actuations and samplings, which have results too.
    fn is_observation(&self, id: Id) -> bool {
        let mut classes = self
            .all(id, Link::Type)
            .iter()
            .filter_map(|&class| self.iri(class));
        classes.any(|class| last_segment(class) == "Observation")
            || !self.stated(id, Link::Sensor).is_empty()
            || !self.stated(id, Link::Property).is_empty()
    }

    /// Follows `links` from `start` to a literal. Returns the literal and the node that holds it.
    fn literal(&self, start: Id, links: &[Link]) -> Option<(&oxrdf::Literal, Id)> {
        let (mut holder, mut id) = (start, start);
        for _ in 0..=HOPS_MAX {
            if let Term::Literal(literal) = &self.terms[id] {
                return Some((literal, holder));
            }
            let next = links.iter().find_map(|&link| match self.all(id, link) {
                [only] => Some(*only),
                _ => None,
            })?;
            (holder, id) = (id, next);
        }
        None
    }

    fn observation(&self, id: Id, options: &Options) -> Result<Observation, String> {
        let sensors = self.stated(id, Link::Sensor);
        if sensors.len() > 1 {
            return Err("it has several sensors; give each observation its own IRI".to_owned());
        }
        let properties = match (self.stated(id, Link::Property), sensors) {
            ([], [sensor]) if let only @ [_] = self.all(*sensor, Link::Observes) => only,
            (properties, _) => properties,
        };
        let of_properties = |link| properties.iter().flat_map(move |&id| self.all(id, link));
        let features = match self.stated(id, Link::Feature) {
            [] => self.names(of_properties(Link::PropertyOf)),
            features => self.names(features),
        };
        let (value, unit) = self.result(id)?;
        let (when, time_warning) = self.when(id, options)?;
        let unread_time = self.names(self.stated(id, Link::UnreadTime)).pop();
        let unread_time = unread_time.filter(|_| !matches!(when, ObservationTime::At(_)));
        Ok(Observation {
            unread_time: unread_time.map(|predicate| {
                format!(
                    "its time is in {}, which is not read; write it as sosa:resultTime",
                    quoted(&predicate)
                )
            }),
            names: self.names(sensors),
            features,
            // In the 2011 SSN, each feature has its own property instance, whose class is the kind
            // of property.
            properties: self.names(properties.iter().chain(of_properties(Link::Type))),
            value: Some(value),
            unit,
            when,
            time_warning,
        })
    }

    fn result(&self, id: Id) -> Result<(Value, Option<String>), String> {
        let literals = self
            .all(id, Link::Result)
            .iter()
            .filter_map(|&result| self.literal(result, &[Link::Value]));
        let mut results = literals.map(|(literal, holder)| {
            let is_quantity = last_segment(literal.datatype().as_str()) == "ucum"
                || literal.datatype().as_str().contains("/custom_datatypes#");
            match literal.value().trim().split_once(' ') {
                Some((number, unit)) if is_quantity => (number, Some(unit)),
                _ => {
                    let unit = self
                        .all(holder, Link::Unit)
                        .iter()
                        .find_map(|&id| self.iri(id));
                    (literal.value(), unit.map(last_segment))
                }
            }
        });
        let (text, unit) = results.next().ok_or(
            "its result has no single value, such as a sosa:hasSimpleResult or a qudt:numericValue",
        )?;
        let is_same = |other: &str| {
            other == text
                || matches!((other.parse::<f64>(), text.parse::<f64>()), (Ok(a), Ok(b)) if a == b)
        };
        if !results.all(|(other, _)| is_same(other)) {
            return Err("it has several results; give each observation its own IRI".to_owned());
        }
        // The length is bounded because many observations may share one result, and each copies it.
        if text.len() + unit.map_or(0, str::len) > leafward_engine::TEXT_READING_MAX_BYTES {
            return Err(format!("its result {} is too long", quoted(text)));
        }
        Ok((Value::string(text), unit.map(str::to_owned)))
    }

    fn when(
        &self,
        id: Id,
        options: &Options,
    ) -> Result<(ObservationTime, Option<TimeWarning>), String> {
        let mut stated = [Link::ResultTime, Link::PhenomenonTime, Link::ArrivalTime]
            .into_iter()
            .map(|link| self.stated(id, link))
            .filter(|times| !times.is_empty())
            .peekable();
        match stated.peek() {
            None => return Ok((ObservationTime::AfterArrival { micros: 0 }, None)),
            Some([_, _, ..]) => {
                return Err("it has several times; give each observation its own IRI".to_owned());
            }
            Some(_) => {}
        }
        let (literal, _) = stated
            .find_map(|times| self.literal(times[0], &[Link::Instant, Link::Value]))
            .ok_or("its time has no text, such as a time:inXSDDateTimeStamp")?;
        let (time, time_warning) = parse_time_literal(literal.value().trim(), options)?;
        Ok((ObservationTime::At(time), time_warning))
    }
}
