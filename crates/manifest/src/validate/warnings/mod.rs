//! Warns about input that is valid but likely a mistake. In RDF, a misspelt term is not an error,
//! and simply never matches.

mod mentions;

use std::collections::HashMap;

use self::mentions::{Mention, mentions};
use leafward_api::limits::ERRORS_MAX;
use leafward_api::{FieldError, FieldPath, Rule, SensorType, TextPosition, Topology, quoted};
use leafward_engine::{Prefixes, Value};

use super::terms::expand;
use super::{ValidTopology, sensor_path, sinks};
use crate::entailment::LiveTerms;

/// Bounds the search for misspellings, which would otherwise grow with the square of the terms.
const COMPARISONS_MAX: usize = 2_000_000;
/// Shorter names, such as `co` and `no`, are often one letter apart by chance.
const COMPARED_MIN_BYTES: usize = 4;
/// Longer names are usually generated identifiers, which have no typos.
const COMPARED_MAX_BYTES: usize = 64;

#[derive(Debug, Default)]
pub struct Warnings {
    pub topology: Vec<FieldError>,
    /// The warnings of each rule, in the order of the rules.
    pub rules: Vec<Vec<FieldError>>,
}

pub fn find_warnings(topology: &Topology, valid: &ValidTopology, rules: &[Rule]) -> Warnings {
    let prefixes = &valid.prefixes;
    let root = valid.nodes.first();
    let mut known = KnownTerms {
        iris: Vec::new(),
        comparisons_left: COMPARISONS_MAX,
    };
    let in_context = root.into_iter().flat_map(|root| root.context.terms());
    known.add(in_context.filter_map(Value::as_iri));
    let mut warnings = unterminated_prefixes(prefixes);
    warnings.extend(ambiguous_recorded_names(topology));
    warnings.extend(misspelt_features(topology, prefixes, &mut known));
    warnings.extend(unexported_sensors(topology));
    warnings.extend(sinks::warnings(&topology.spec.sinks));
    warnings.truncate(ERRORS_MAX);

    let mut others =
        Vec::from(OBSERVATION_TERMS.map(|name| format!("http://www.w3.org/ns/sosa/{name}")));
    let mentioned: Vec<_> = rules
        .iter()
        .map(|rule| mentions(rule.spec.construct.as_deref().unwrap_or_default(), prefixes))
        .collect();
    let concluded = mentioned
        .iter()
        .flatten()
        .filter(|term| term.is_in_template);
    others.extend(concluded.map(|mention| mention.iri.clone()));
    // A SHACL rule may conclude any term that it mentions.
    for text in rules.iter().filter_map(|rule| rule.spec.shacl.as_ref()) {
        others.extend(named_iris(text, prefixes));
    }
    let of_sensors = valid
        .sensors()
        .flat_map(|sensor| [&sensor.feature, &sensor.property])
        .filter_map(Value::as_iri);
    known.add(of_sensors.chain(others.iter().map(String::as_str)));
    let may_be_discovered = |iri: &str| {
        let mut patterns = root.into_iter().flat_map(|root| &root.discoverable);
        let term = Value::iri(iri);
        patterns.any(|one| one.may_have_feature(&term) || one.may_have_property(&term))
    };
    let live = LiveTerms::new(valid, rules);
    let rules = mentioned.iter().zip(rules).enumerate();
    let rules = rules.map(|(index, (mentions, rule))| {
        let warnings = mentions
            .iter()
            .filter(|mention| !may_be_discovered(&mention.iri))
            .filter_map(|mention| misspelt_input(mention, &mut known))
            .chain(sinks::warnings(&rule.spec.sinks))
            .chain(live.as_ref().and_then(|live| live.warning(index, rule)))
            .chain(outlasted_after(rule));
        warnings.take(ERRORS_MAX).collect()
    });
    Warnings {
        topology: warnings,
        rules: rules.collect(),
    }
}

/// Returns the IRIs of the prefixed names in SHACL shapes, including those in their quoted queries.
pub(crate) fn named_iris(shapes: &str, prefixes: &Prefixes) -> Vec<String> {
    let unquoted = shapes.replace(['"', '\''], " ");
    let terms = mentions(&unquoted, prefixes).into_iter();
    terms.map(|mention| mention.iri).collect()
}

fn unexported_sensors(topology: &Topology) -> Vec<FieldError> {
    let mut warnings = Vec::new();
    for (node_index, node) in topology.spec.nodes.iter().enumerate() {
        for (index, sensor) in node.sensors.iter().enumerate().filter(|(_, it)| it.metric) {
            let message = match sensor.value_type {
                _ if sensor.confined_to.is_some() => {
                    "a confined sensor is never exported, because metrics need no credential"
                }
                SensorType::String => {
                    "a `string` sensor is never exported, because a gauge is a number"
                }
                _ => continue,
            };
            let path = sensor_path(node_index, index).field("metric");
            warnings.push(FieldError::new(path, message).suggest("leave `metric` out"));
        }
    }
    warnings
}

/// The body stops holding at the end of `within`, and that starts `for` again.
fn outlasted_after(rule: &Rule) -> Option<FieldError> {
    let path = FieldPath::in_spec("for");
    let hold_for = rule.spec.hold_for.as_ref()?.parse(path.clone()).ok()?;
    let within = rule.spec.after.as_ref()?.within.parse(path.clone()).ok()?;
    let message = "`for` is at least as long as `after.within`, so a single event of the other rule never raises this one";
    let advice = "make `within` longer than `for`";
    (hold_for >= within).then(|| FieldError::new(path, message).suggest(advice))
}

const OBSERVATION_TERMS: [&str; 6] = [
    "Observation",
    "madeBySensor",
    "observedProperty",
    "hasFeatureOfInterest",
    "hasSimpleResult",
    "resultTime",
];

fn unterminated_prefixes(prefixes: &Prefixes) -> Vec<FieldError> {
    let open_ended = prefixes
        .iter()
        .filter(|(_, iri)| iri.ends_with(char::is_alphanumeric));
    let warn = |(name, iri): (&String, &String)| {
        let message = format!("`{name}:x` will mean {}", quoted(&format!("{iri}x")));
        FieldError::new(FieldPath::of(&["spec", "prefixes", name]), message)
            .suggest("end the IRI with `#` or `/`")
    };
    open_ended.map(warn).collect()
}

fn ambiguous_recorded_names(topology: &Topology) -> Vec<FieldError> {
    let counts = topology.spec.nodes.iter().map(|node| node.sensors.len());
    let mut seen = HashMap::with_capacity(counts.sum());
    let mut warnings = Vec::new();
    for (node_index, node) in topology.spec.nodes.iter().enumerate() {
        for (index, sensor) in node.sensors.iter().enumerate() {
            let (field, key) = sensor
                .recorded_as
                .as_ref()
                .map_or(("name", &sensor.name), |key| ("recordedAs", key));
            let conditions = sensor.conditions.iter();
            let conditions = Vec::from_iter(conditions.map(|(field, value)| (field, &value.0)));
            if let Some(other) = seen.insert((key.to_lowercase(), conditions), &sensor.name) {
                let (key, other) = (quoted(key), quoted(other));
                let message = format!("in recordings, {key} also stands for sensor {other}");
                let error = FieldError::new(sensor_path(node_index, index).field(field), message);
                warnings.push(
                    error.suggest(
                        "keys ignore case; use `recordedAs: FILE/KEY` to distinguish files",
                    ),
                );
            }
        }
    }
    warnings
}

fn misspelt_features(
    topology: &Topology,
    prefixes: &Prefixes,
    known: &mut KnownTerms<'_>,
) -> Vec<FieldError> {
    let mut warnings = Vec::new();
    for (node_index, node) in topology.spec.nodes.iter().enumerate() {
        for (index, sensor) in node.sensors.iter().enumerate() {
            let path = || sensor_path(node_index, index).field("feature");
            let Ok(iri) = expand(&sensor.feature, prefixes, path) else {
                continue;
            };
            if let Some(suggestion) = known.correct(&iri, &sensor.feature) {
                let message = format!("the context does not mention {}", quoted(&sensor.feature));
                warnings.push(FieldError::new(path(), message).suggest(suggestion));
            }
        }
    }
    warnings
}

fn misspelt_input(mention: &Mention<'_>, known: &mut KnownTerms<'_>) -> Option<FieldError> {
    let suggestion = known.correct(&mention.iri, mention.written)?;
    let message = format!(
        "no sensor, rule or context mentions {}",
        quoted(mention.written)
    );
    let position = TextPosition {
        line: mention.line,
        column: mention.column,
        config_map: None,
    };
    Some(FieldError {
        position: Some(position),
        ..FieldError::new(FieldPath::in_spec("construct"), message).suggest(suggestion)
    })
}

struct KnownTerms<'a> {
    /// Sorted, and without duplicates.
    iris: Vec<&'a str>,
    comparisons_left: usize,
}

impl<'a> KnownTerms<'a> {
    fn add(&mut self, iris: impl Iterator<Item = &'a str>) {
        self.iris.extend(iris);
        self.iris.sort();
        self.iris.dedup();
    }

    /// Returns a suggestion if `iri` is unknown, and a known term in its namespace is one typo
    /// away.
    fn correct(&mut self, iri: &str, written: &str) -> Option<String> {
        let (namespace, name) = iri.split_at(iri.rfind(['#', '/', ':'])? + 1);
        if self.iris.binary_search(&iri).is_ok()
            || !(COMPARED_MIN_BYTES..=COMPARED_MAX_BYTES).contains(&name.len())
        {
            return None;
        }
        let start = self.iris.partition_point(|known| *known < namespace);
        let neighbours = self.iris[start..]
            .iter()
            .map_while(|known| known.strip_prefix(namespace));
        let mut comparisons = 0;
        let meant = neighbours.take(self.comparisons_left).find(|known| {
            comparisons += 1;
            is_one_typo_apart(name, known)
        });
        self.comparisons_left -= comparisons;
        let correction = match written.strip_suffix(name) {
            Some(start) => format!("{start}{}", meant?),
            None => format!("<{namespace}{}>", meant?),
        };
        Some(format!("did you mean {}?", quoted(&correction)))
    }
}

/// Returns whether two names differ by one typo. Members of a series, such as `desk4` and `desk5`,
/// or `lineA` and `lineB`, do not.
fn is_one_typo_apart(a: &str, b: &str) -> bool {
    fn series(name: &str) -> impl Iterator<Item = char> {
        name.trim_end_matches(char::is_uppercase)
            .chars()
            .filter(|c| !c.is_ascii_digit())
    }
    a.eq_ignore_ascii_case(b)
        || (a.len().abs_diff(b.len()) <= 1
            && !series(a).eq(series(b))
            && strsim::osa_distance(a, b) == 1)
}
