//! Finds the filters that are never true, because of what the rule's patterns bind.

use spargebra::algebra::{Expression, GraphPattern};

use super::bounds::Comparison;
use super::checker::Checker;
use super::expressions::constant_of;
use super::kinds::{Kinds, RESOURCE, STRING};
use super::patterns::{Scope, plain_triples};
use super::text::Anchor;
use crate::rule::walk::{conjuncts, in_scope};

/// `inner` is the pattern that the filter tests, and `scope` is that pattern's.
pub(super) fn check(
    checker: &mut Checker<'_>,
    filter: &Expression,
    inner: &GraphPattern,
    scope: &Scope<'_>,
) {
    for test in conjuncts(filter) {
        check_equality(checker, test, scope);
        check_count(checker, test, scope);
        check_unbound(checker, test, inner);
    }
}

/// Warns of `?name = "hall"` if the context has only "Hall".
fn check_equality(checker: &mut Checker<'_>, test: &Expression, scope: &Scope<'_>) -> Option<()> {
    let Expression::Equal(a, b) = test else {
        return None;
    };
    let ((Expression::Variable(variable), other) | (other, Expression::Variable(variable))) =
        (&**a, &**b)
    else {
        return None;
    };
    let (value, domain) = (constant_of(other)?, &scope.get(variable)?.domain);
    // Equal numbers and times may be different terms, and a wrong type has its own warning.
    let is_comparable = Kinds::of(&value).overlaps((RESOURCE | STRING) & domain.kinds());
    let is_known = domain.is_listed() && domain.terms().count() == domain.member_count();
    if is_comparable && is_known && !domain.contains_term(&value) {
        let text = checker.text();
        let cause = format!("{variable} is never {}", text.spell(&value));
        let advice = format!("it can only be {}", text.list_terms(domain.terms()));
        checker.warn(&Anchor::of_operator(a, "=", b), cause, advice);
    }
    Some(())
}

/// Warns of `HAVING(COUNT(?o) = 0)`.
fn check_count(checker: &mut Checker<'_>, test: &Expression, scope: &Scope<'_>) -> Option<()> {
    let comparison = Comparison::of(test)?;
    let Expression::Variable(count) = comparison.subject else {
        return None;
    };
    if scope.get(count)?.counts_group && comparison.is_false_from(1) {
        let cause = "this count is never 0, because GROUP BY makes no group without a match";
        let advice = "use FILTER NOT EXISTS, or put what is counted in an OPTIONAL";
        let anchor = Anchor::of_call("COUNT", None);
        checker.warn(&anchor, cause.to_owned(), advice);
    }
    Some(())
}

/// Warns of `!BOUND(?t)` without an OPTIONAL.
fn check_unbound(checker: &mut Checker<'_>, test: &Expression, inner: &GraphPattern) {
    if let Expression::Not(negated) = test
        && let Expression::Bound(variable) = &**negated
        && plain_triples(inner).is_some()
        && in_scope(inner).contains(variable)
    {
        let cause = format!("{variable} is always bound here, so this test is never true");
        let advice = "put its pattern in an OPTIONAL, or use FILTER NOT EXISTS";
        checker.warn(&Anchor::of_call("BOUND", Some(negated)), cause, advice);
    }
}
