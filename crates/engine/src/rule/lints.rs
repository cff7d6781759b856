//! Warns of constructs that are valid SPARQL, but probably not what the author meant.

use std::collections::BTreeSet;

use spargebra::algebra::{Expression, GraphPattern};

use super::walk::{Variables, children, in_scope};
use super::{Language, Rule};
use crate::vocabulary::TERMS;

pub(super) fn warnings(rule: &Rule) -> Vec<String> {
    let mut warnings = Vec::new();
    let is_observation_term = |term: &crate::Value| {
        term.as_iri()
            .is_some_and(|iri| iri.starts_with(crate::vocabulary::SOSA))
    };
    let reads_observations =
        rule.triple_patterns
            .iter()
            .any(|[_, predicate, object]| match predicate {
                Some(predicate) if *predicate == TERMS.rdf_type => {
                    object.as_ref().is_some_and(is_observation_term)
                }
                predicate => predicate.as_ref().is_none_or(is_observation_term),
            });
    if rule.source.window.is_some() && !reads_observations {
        warnings.push("its window has no effect, since it reads only current readings; match observations with sosa:hasSimpleResult".to_owned());
    }
    if rule.source.language == Language::Sparql {
        let mut out_of_scope = Variables::new();
        find_out_of_scope(&rule.body, &Variables::new(), &mut out_of_scope);
        let describe = |variable| {
            format!(
                "a FILTER or BIND uses {variable}, which is never bound there; check its spelling, and that it is in the same group"
            )
        };
        warnings.extend(out_of_scope.iter().map(describe));
    }
    // The body lacks the queries that could not be translated, and those of an envelope's modules.
    let queries = rule
        .shacl
        .iter()
        .flat_map(|shacl| shacl.core.query_patterns());
    let patterns = queries.chain([&rule.body]);
    warnings.extend(BTreeSet::from_iter(
        patterns.flat_map(leafward_sparql::invalid_constants),
    ));
    warnings
}

/// Collects the variables that an expression uses where they are not in scope. `outer` has the
/// variables that an enclosing EXISTS makes visible.
fn find_out_of_scope(pattern: &GraphPattern, outer: &Variables, out_of_scope: &mut Variables) {
    let parts = children(pattern);
    let visible = parts
        .iter()
        .fold(outer.clone(), |visible, part| &visible | &in_scope(part));
    let mut to_visit = super::walk::expressions(pattern);
    while let Some(expression) = to_visit.pop() {
        match expression {
            Expression::Variable(variable) if !visible.contains(variable) => {
                out_of_scope.insert(variable.clone());
            }
            Expression::Exists(inner) => find_out_of_scope(inner, &visible, out_of_scope),
            // In the branches of an IF, an unbound variable is the idiom for giving no value.
            Expression::If(test, _, _) => to_visit.push(test),
            other => to_visit.extend(super::walk::operands(other)),
        }
    }
    parts
        .into_iter()
        .for_each(|part| find_out_of_scope(part, outer, out_of_scope));
}
