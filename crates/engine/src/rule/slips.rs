//! What is valid SPARQL, but hardly what its author meant.

use spargebra::algebra::{Expression, GraphPattern};

use super::walk::{Variables, children, in_scope};
use super::{Language, Rule};
use crate::vocabulary::TERMS;

impl Rule {
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let is_observation_term = |term: &crate::Value| {
            term.as_iri()
                .is_some_and(|iri| iri.starts_with(crate::vocabulary::SOSA))
        };
        let reads_observations = self
            .shapes
            .iter()
            .any(|[_, predicate, object]| match predicate {
                Some(predicate) if *predicate == TERMS.rdf_type => {
                    object.as_ref().is_some_and(is_observation_term)
                }
                predicate => predicate.as_ref().is_none_or(is_observation_term),
            });
        if self.source.window.is_some() && !reads_observations {
            warnings.push("its window has no effect, since it reads only current readings; match observations with sosa:hasSimpleResult".to_owned());
        }
        if self.source.language == Language::Sparql {
            let mut unseen = Variables::new();
            find_unseen(&self.body, &Variables::new(), &mut unseen);
            let describe = |variable| {
                format!(
                    "a FILTER or BIND uses {variable}, which is never bound there; check its spelling, and that it is in the same group"
                )
            };
            warnings.extend(unseen.iter().map(describe));
        }
        warnings
    }
}

/// `outer` is what an EXISTS gets from around it.
fn find_unseen(pattern: &GraphPattern, outer: &Variables, unseen: &mut Variables) {
    let parts = children(pattern);
    let visible = parts
        .iter()
        .fold(outer.clone(), |visible, part| &visible | &in_scope(part));
    let mut to_visit = super::walk::expressions(pattern);
    while let Some(expression) = to_visit.pop() {
        match expression {
            Expression::Variable(variable) if !visible.contains(variable) => {
                unseen.insert(variable.clone());
            }
            Expression::Exists(inner) => find_unseen(inner, &visible, unseen),
            // There an unbound variable is the usual way to give no value.
            Expression::If(test, _, _) => to_visit.push(test),
            other => to_visit.extend(super::walk::operands(other)),
        }
    }
    parts
        .into_iter()
        .for_each(|part| find_unseen(part, outer, unseen));
}
