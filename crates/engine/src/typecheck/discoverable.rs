//! Widens a lookup by the triples of the sensors that discovery may yet bring.

use super::domain::{Domain, Member};
use super::facts::Matches;
use super::kinds::{ANY, DATE_TIME, Kinds, RESOURCE, STRING};
use crate::vocabulary::TERMS;
use crate::{DEVICE_TERMS, SensorPattern, Value};

/// Adds the wanted triples that a sensor of this pattern can assert. Nothing is known of such a
/// sensor's `maxAge` or of how many there are, so the result is marked as approximate.
pub(super) fn add_matches(pattern: &SensorPattern, wanted: &[Domain; 3], found: &mut Matches) {
    let [subjects, predicates, objects] = wanted;
    let mut offer = |triple: [Domain; 3]| {
        if !triple.iter().any(Domain::is_empty) {
            (found.domains.iter_mut().zip(&triple)).for_each(|(all, more)| all.add(more));
            found.is_approximate = true;
        }
    };
    let features = resources(subjects, |term| pattern.may_have_feature(term));
    let properties = resources(predicates, |term| pattern.may_have_property(term));
    // An unknown type is any type, so that no operator is blamed for one of the possible ones.
    let values = pattern.value_type.map_or(ANY, Kinds::of_sensor);
    let open = |kinds| Domain::open(kinds).within(objects);
    offer([features.clone(), properties, open(values)]);

    let (device, things) = (&*DEVICE_TERMS, resources(subjects, |_| true));
    let of_feature = [
        &device.label,
        &device.model,
        &device.manufacturer,
        &device.area,
    ];
    let feature = resources(objects, |term| pattern.may_have_feature(term));
    let property = resources(objects, |term| pattern.may_have_property(term));
    let class = Domain::of(TERMS.observation.clone()).within(objects);
    let of_things = [
        (&device.unit, open(STRING)),
        (&device.is_hosted_by, feature.clone()),
        (&device.observes, property.clone()),
        (&TERMS.rdf_type, class),
        (&TERMS.made_by_sensor, open(RESOURCE)),
        (&TERMS.has_feature_of_interest, feature),
        (&TERMS.observed_property, property),
        (&TERMS.has_simple_result, open(values)),
        (&TERMS.result_time, open(DATE_TIME)),
    ];
    let of_feature = of_feature.map(|predicate| (&features, predicate, open(STRING)));
    let of_things = of_things.map(|(predicate, objects)| (&things, predicate, objects));
    for (subjects, predicate, objects) in of_feature.into_iter().chain(of_things) {
        if predicates.contains_term(predicate) {
            offer([subjects.clone(), Domain::of(predicate.clone()), objects]);
        }
    }
}

/// Returns a superset of the domain's resources that pass the test.
fn resources(domain: &Domain, passes: impl Fn(&Value) -> bool) -> Domain {
    if !domain.is_listed() {
        return Domain::open(RESOURCE).within(domain);
    }
    let mut kept = Domain::default();
    for term in (domain.terms()).filter(|term| term.as_iri().is_some() && passes(term)) {
        kept.insert(Member::Term(term.clone()));
    }
    kept
}
