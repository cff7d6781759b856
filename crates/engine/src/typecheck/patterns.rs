//! Walks a graph pattern from left to right, and narrows the domains of its variables.

use std::collections::BTreeMap;

use oxrdf::Term;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{GroundTerm, TermPattern, TriplePattern, Variable};

use super::checker::Checker;
use super::domain::Domain;
use super::facts::Matches;
use super::kinds::{Kinds, NUMBER};
use super::text::{Anchor, Word};
use super::{aggregates, alarm, bounds, expressions, filters, silence, unmatched};
use crate::Value;
use crate::rule::dependencies::index_term;
use crate::rule::matching::constant;
use crate::rule::walk::{Part, children, conjuncts, in_scope, terms};
use crate::vocabulary::TERMS;

#[derive(Clone)]
pub(super) struct Binding<'a> {
    pub domain: Domain,
    /// Whether every solution binds the variable. If not, a later pattern may give it any value.
    pub is_certain: bool,
    /// The first pattern that has the variable as its object.
    pub origin: Option<&'a TriplePattern>,
    /// Whether the variable counts something that every group has, so that it is at least 1.
    pub counts_group: bool,
}

impl<'a> Binding<'a> {
    pub fn new(domain: Domain, is_certain: bool) -> Self {
        Binding {
            domain,
            is_certain,
            origin: None,
            counts_group: false,
        }
    }

    /// Returns the pattern that binds the variable to the time of an observation.
    pub fn time_origin(&self) -> Option<&'a TriplePattern> {
        (self.origin).filter(|triple| has_predicate(triple, &TERMS.result_time))
    }
}

pub(super) type Scope<'a> = BTreeMap<Variable, Binding<'a>>;

/// What it means for the rule if a pattern never matches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Required,
    /// One branch of a UNION is dead.
    Branch,
    /// The pattern is optional or negated. It may provide for an exception that nothing has today.
    Optional,
}

/// Whether a union asks for one class or property, and then for some that are below it. Entailment
/// writes such unions, and it is no mistake if some of their branches never match.
fn lists_narrower_terms(checker: &Checker<'_>, union: &GraphPattern) -> bool {
    use oxrdf::vocab::rdfs::{SUB_CLASS_OF, SUB_PROPERTY_OF};
    let parts = Part::Pattern(union).patterns();
    let branches = parts.filter(|part| !matches!(part, GraphPattern::Union { .. }));
    let mut named = branches.map(|branch| match branch {
        GraphPattern::Bgp { patterns } if let [only] = &patterns[..] => {
            index_term(&terms(only).each_ref().map(constant)).cloned()
        }
        _ => None,
    });
    let Some(Some(broad)) = named.next() else {
        return false;
    };
    let is_narrower = |term: Value| {
        [SUB_CLASS_OF, SUB_PROPERTY_OF].iter().any(|relation| {
            let triple = [term.clone(), Value::iri(relation.as_str()), broad.clone()];
            checker.facts().context().graph.contains(&triple)
        })
    };
    named.all(|term| term.is_some_and(is_narrower))
}

pub(super) fn predicate_of(triple: &TriplePattern) -> Option<Value> {
    constant(&triple.predicate.clone().into())
}

pub(super) fn has_predicate(triple: &TriplePattern, predicate: &Value) -> bool {
    predicate_of(triple).as_ref() == Some(predicate)
}

pub(super) fn as_variable(term: &TermPattern) -> Option<&Variable> {
    match term {
        TermPattern::Variable(variable) => Some(variable),
        _ => None,
    }
}

/// Returns the triple patterns of a pattern that has nothing else.
pub(super) fn plain_triples(pattern: &GraphPattern) -> Option<Vec<&TriplePattern>> {
    let mut triples = Vec::new();
    for part in Part::Pattern(pattern).patterns() {
        match part {
            GraphPattern::Bgp { patterns } => triples.extend(patterns),
            GraphPattern::Join { .. } => {}
            _ => return None,
        }
    }
    Some(triples)
}

/// Returns the scope after the pattern, or `None` if the pattern never matches.
pub(super) fn check<'a>(
    checker: &mut Checker<'a>,
    pattern: &'a GraphPattern,
    mut scope: Scope<'a>,
    need: Need,
) -> Option<Scope<'a>> {
    match pattern {
        GraphPattern::Bgp { patterns } => check_triples(checker, patterns, scope, need),
        GraphPattern::Join { left, right } => {
            let scope = check(checker, left, scope, need)?;
            check(checker, right, scope, need)
        }
        GraphPattern::Union { left, right } => {
            // A path with `|` and the translation of shapes make unions too.
            let is_written = !(checker.text().offsets_of(&Word::of_name("UNION"))).is_empty();
            let need = match need {
                _ if lists_narrower_terms(checker, pattern) => Need::Optional,
                Need::Required | Need::Branch if is_written => Need::Branch,
                _ => Need::Optional,
            };
            let left = check(checker, left, scope.clone(), need);
            match (left, check(checker, right, scope, need)) {
                (Some(left), Some(right)) => Some(merge(left, right)),
                (left, right) => left.or(right),
            }
        }
        GraphPattern::LeftJoin {
            left,
            right,
            expression,
        } => {
            let scope = check(checker, left, scope, need)?;
            let Some(extended) = check(checker, right, scope.clone(), Need::Optional) else {
                return Some(scope);
            };
            if let Some(test) = expression {
                check_filter(checker, test, &extended, Need::Optional);
            }
            Some(merge(scope, extended))
        }
        GraphPattern::Minus { left, right } => {
            let scope = check(checker, left, scope, need)?;
            check(checker, right, scope.clone(), Need::Optional);
            silence::check_absence(checker, right, &scope);
            Some(scope)
        }
        GraphPattern::Filter { expr, inner } => {
            let scope = check(checker, inner, scope, need)?;
            silence::check_filter(checker, expr, inner, &scope);
            if need == Need::Required {
                filters::check(checker, expr, inner, &scope);
            }
            check_filter(checker, expr, &scope, need).then_some(scope)
        }
        GraphPattern::Extend {
            inner,
            variable,
            expression,
        } => {
            let mut scope = check(checker, inner, scope, need)?;
            let binding = expressions::bind(checker, expression, &scope);
            scope.insert(variable.clone(), binding);
            Some(scope)
        }
        GraphPattern::Values {
            variables,
            bindings,
        } => {
            for (column, variable) in variables.iter().enumerate() {
                let cells = bindings.iter().map(|row| row[column].as_ref());
                narrow_to_values(checker, variable, cells, &mut scope, need)?;
            }
            Some(scope)
        }
        GraphPattern::Project { inner, variables } => {
            let inside = check(checker, inner, only(&scope, variables), need)?;
            scope.extend(only(&inside, variables));
            Some(scope)
        }
        GraphPattern::Group {
            inner,
            variables,
            aggregates,
        } => {
            let inside = check(checker, inner, only(&scope, variables), need)?;
            aggregates::check_window(checker, inner, variables, aggregates, &inside);
            scope.extend(only(&inside, variables));
            for (variable, aggregate) in aggregates {
                let binding = Binding {
                    counts_group: !variables.is_empty()
                        && aggregates::counts_each_row(aggregate, &inside),
                    ..aggregates::bind(checker, aggregate, &inside)
                };
                scope.insert(variable.clone(), binding);
            }
            Some(scope)
        }
        other => match children(other)[..] {
            [inner] => check(checker, inner, scope, need),
            // A path that repeats can lead anywhere.
            _ => {
                for variable in in_scope(other) {
                    if scope.get(&variable).is_none_or(|known| !known.is_certain) {
                        scope.insert(variable, Binding::new(Domain::any(), true));
                    }
                }
                Some(scope)
            }
        },
    }
}

fn only<'a>(scope: &Scope<'a>, variables: &[Variable]) -> Scope<'a> {
    let entry = |variable: &Variable| Some((variable.clone(), scope.get(variable)?.clone()));
    variables.iter().filter_map(entry).collect()
}

/// Returns the scope of the solutions of either side.
fn merge<'a>(mut left: Scope<'a>, mut right: Scope<'a>) -> Scope<'a> {
    for (variable, binding) in &mut left {
        let other = right.remove(variable);
        binding.is_certain &= other.as_ref().is_some_and(|other| other.is_certain);
        if let Some(other) = other {
            binding.domain.add(&other.domain);
            binding.counts_group &= other.counts_group;
            binding.origin = binding.origin.filter(|_| binding.origin == other.origin);
        }
    }
    right.values_mut().for_each(|one| one.is_certain = false);
    left.append(&mut right);
    left
}

/// Returns false if the filter needs a pattern that never matches.
fn check_filter<'a>(
    checker: &mut Checker<'a>,
    test: &'a Expression,
    scope: &Scope<'a>,
    need: Need,
) -> bool {
    bounds::check(checker, test);
    conjuncts(test).into_iter().all(|part| match part {
        Expression::Exists(pattern) => check(checker, pattern, scope.clone(), need).is_some(),
        other => {
            expressions::check_test(checker, "FILTER", other, scope);
            true
        }
    })
}

fn narrow_to_values<'a>(
    checker: &mut Checker<'a>,
    variable: &Variable,
    cells: impl Iterator<Item = Option<&'a GroundTerm>>,
    scope: &mut Scope<'a>,
    need: Need,
) -> Option<()> {
    let mut listed = Domain::default();
    for cell in cells {
        listed.add(&cell.map_or_else(Domain::any, |term| {
            Domain::of(Term::from(term.clone()).into())
        }));
    }
    let before = scope.get(variable).filter(|known| known.is_certain);
    let common = before.map_or(listed.clone(), |known| listed.within(&known.domain));
    if common.is_empty() {
        if need == Need::Required {
            let cause = format!("{variable} can never have one of these values");
            let advice = if listed.kinds().overlaps(NUMBER) {
                unmatched::NUMBERS_ADVICE
            } else {
                "check them against the context and the sensors"
            };
            let anchor = Anchor::of_call("VALUES", Some(&variable.clone().into()));
            checker.warn(&anchor, cause, advice);
        }
        return None;
    }
    // Only UNDEF makes the list open.
    let is_certain = before.is_some() || listed.is_listed();
    scope.insert(variable.clone(), Binding::new(common, is_certain));
    Some(())
}

/// A second pass, from right to left, lets later patterns narrow the variables of earlier ones.
fn check_triples<'a>(
    checker: &mut Checker<'a>,
    triples: &'a [TriplePattern],
    mut scope: Scope<'a>,
    need: Need,
) -> Option<Scope<'a>> {
    let first_pass = triples[..triples.len().saturating_sub(1)].iter();
    let second_pass = triples.iter().rev().map(|triple| (triple, true));
    for (triple, is_last_visit) in first_pass.map(|triple| (triple, false)).chain(second_pass) {
        let Some(matches) = narrow(checker, triple, &mut scope) else {
            unmatched::explain(checker, triple, &scope, need);
            return None;
        };
        if is_last_visit {
            checker.note_inputs(&matches);
            if need != Need::Optional {
                alarm::check_upstream(checker, triple, &matches);
            }
        }
    }
    Some(scope)
}

/// As `check`, for triple patterns alone and without warnings.
pub(super) fn narrow_all<'a>(
    checker: &mut Checker<'a>,
    triples: &[&'a TriplePattern],
    mut scope: Scope<'a>,
) -> Option<Scope<'a>> {
    for triple in triples.iter().chain(triples.iter().rev().skip(1)) {
        narrow(checker, triple, &mut scope).filter(|matches| !matches.is_approximate)?;
    }
    Some(scope)
}

/// Returns the domains that the pattern's terms have so far.
pub(super) fn wanted_by(
    checker: &Checker<'_>,
    triple: &TriplePattern,
    scope: &Scope<'_>,
) -> [Domain; 3] {
    let is_matched_by_value = || {
        predicate_of(triple).is_some_and(|predicate| {
            predicate == TERMS.has_simple_result || checker.facts().is_measured(&predicate)
        })
    };
    terms(triple).map(|term| match constant(&term) {
        Some(value) if Kinds::of(&value).overlaps(NUMBER) && is_matched_by_value() => {
            Domain::open(NUMBER)
        }
        Some(value) => Domain::of(value),
        None => match as_variable(&term).and_then(|variable| scope.get(variable)) {
            Some(binding) if binding.is_certain => binding.domain.clone(),
            _ => Domain::any(),
        },
    })
}

/// Leaves the scope as it is if the pattern never matches.
fn narrow<'a>(
    checker: &mut Checker<'a>,
    triple: &'a TriplePattern,
    scope: &mut Scope<'a>,
) -> Option<Matches> {
    let matches = checker.matching(&wanted_by(checker, triple, scope));
    if matches.is_empty() {
        return None;
    }
    for (place, term) in terms(triple).into_iter().enumerate() {
        if let TermPattern::Variable(variable) = term {
            let earlier = scope.get(&variable).and_then(|binding| binding.origin);
            let binding = Binding {
                origin: earlier.or((place == 2).then_some(triple)),
                ..Binding::new(matches.domains[place].clone(), true)
            };
            scope.insert(variable, binding);
        }
    }
    Some(matches)
}
