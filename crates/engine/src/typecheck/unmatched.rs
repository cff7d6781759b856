//! Explains why a triple pattern never matches.

use oxrdf::vocab::rdfs;
use spargebra::term::TriplePattern;

use super::checker::Checker;
use super::domain::Domain;
use super::expressions::advise_conversion;
use super::kinds::{ANY, NUMBER, RESOURCE};
use super::patterns::{Need, Scope, predicate_of, wanted_by};
use super::text::Anchor;
use crate::Value;
use crate::rule::matching::constant;
use crate::vocabulary::TERMS;

pub(super) const NUMBERS_ADVICE: &str = "a variable joins only numbers of one datatype, so give \
    each number a variable of its own, and compare them in a FILTER";

/// Advice that lists the sensors' properties looks at no more sensors than this.
const SENSORS_SHOWN_MAX: usize = 1000;

pub(super) fn explain(
    checker: &mut Checker<'_>,
    triple: &TriplePattern,
    scope: &Scope<'_>,
    need: Need,
) {
    let wanted = wanted_by(checker, triple, scope);
    let (cause, advice) = match wrong_type(checker, triple, &wanted) {
        Some(explanation) => explanation,
        None if need == Need::Optional => return,
        None => absent(checker, triple, &wanted),
    };
    let pattern = checker.text().spell_triple(triple);
    let cause = format!("{pattern} can never match, because {cause}");
    checker.warn(&Anchor::of_triple(triple), cause, advice);
}

/// Explains a pattern whose subject and predicate occur, but only with other types of object.
fn wrong_type(
    checker: &mut Checker<'_>,
    triple: &TriplePattern,
    [subjects, predicates, objects]: &[Domain; 3],
) -> Option<(String, String)> {
    let loose = checker.matching(&[subjects.clone(), predicates.clone(), Domain::any()]);
    let (found, given) = (loose.domains[2].kinds(), objects.kinds());
    if loose.is_empty() || found.overlaps(given) {
        return None;
    }
    let text = checker.text();
    let predicate = text.spell_term(&triple.predicate.clone().into());
    let object = text.spell_term(&triple.object);
    if found.families().overlaps(given & NUMBER) {
        let cause =
            format!("{object} and the value of `{predicate}` are numbers of different datatypes");
        return Some((cause, NUMBERS_ADVICE.to_owned()));
    }
    let cause = format!(
        "the value of `{predicate}` is {}, and {object} is {}",
        found.describe(),
        given.describe()
    );
    Some((
        cause,
        advise_conversion(found, given, constant(&triple.object).as_ref()),
    ))
}

fn absent(
    checker: &mut Checker<'_>,
    triple: &TriplePattern,
    wanted: &[Domain; 3],
) -> (String, String) {
    let [subjects, predicates, objects] = wanted.clone();
    let alone = checker.matching(&wanted_by(checker, triple, &Scope::new()));
    let anywhere = checker.matching(&[Domain::any(), predicates.clone(), Domain::any()]);
    let is_reversed = subjects.kinds() != ANY || objects.kinds() != ANY;
    let reversed = checker.matching(&[objects.clone(), predicates.clone(), subjects.clone()]);
    let is_reversed = is_reversed && !reversed.is_empty() && !reversed.is_approximate;
    let of_subjects = checker.matching(&[subjects.clone(), predicates, Domain::any()]);

    let (text, facts) = (checker.text(), checker.facts());
    let [subject, object] = [&triple.subject, &triple.object].map(|term| text.spell_term(term));
    let predicate = text.spell_term(&triple.predicate.clone().into());
    let class =
        constant(&triple.object).filter(|_| predicate_of(triple).as_ref() == Some(&TERMS.rdf_type));
    let examples = |domain: &Domain, start: &str| match domain.terms().next() {
        Some(_) if domain.is_listed() => format!("{start} {}", text.list_terms(domain.terms())),
        _ => "check its terms against the context and the sensors".to_owned(),
    };
    if let Some(class) = class.filter(|_| alone.is_empty() && constant(&triple.subject).is_none()) {
        let below = [
            None,
            Some(Value::iri(rdfs::SUB_CLASS_OF.as_str())),
            Some(class),
        ];
        let advice = match facts.context().triples(below).next() {
            Some(_) => format!("to include its subclasses, write `a/rdfs:subClassOf* {object}`"),
            None => "state it in the context, or conclude it in another rule".to_owned(),
        };
        return (format!("nothing has the class `{object}`"), advice);
    }
    if anywhere.is_empty() {
        let sensors = facts.sensors().iter().take(SENSORS_SHOWN_MAX);
        let advice = match text.list_terms(sensors.map(|sensor| &sensor.property)) {
            properties if properties.is_empty() => "the topology has no sensors".to_owned(),
            properties => format!("the sensors have {properties}"),
        };
        let cause = format!("no sensor, rule or context gives anything a `{predicate}`");
        return (cause, advice);
    }
    if !subjects.kinds().overlaps(RESOURCE) {
        let cause = format!("{subject} is {}", subjects.kinds().describe());
        return (cause, "only an IRI can be a subject".to_owned());
    }
    let is_constant = constant(&triple.subject).is_some();
    let (cause, advice) = match (of_subjects.is_empty(), is_constant) {
        (true, true) => (
            format!("`{subject}` has no `{predicate}`"),
            examples(&anywhere.domains[0], "it is given for"),
        ),
        (true, false) => (
            format!("nothing that {subject} can be has a `{predicate}`"),
            examples(&subjects, &format!("{subject} can only be")),
        ),
        (false, _) => (
            format!("{object} is never among the values of `{subject} {predicate}`"),
            examples(&of_subjects.domains[2], "those are"),
        ),
    };
    if is_reversed && !objects.contains_term(&Value::Boolean(true)) {
        return (
            cause,
            format!("did you mean `{object} {predicate} {subject}`?"),
        );
    }
    (cause, advice)
}
