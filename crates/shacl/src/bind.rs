//! Pre-binds and renames a query's variables by rewriting its algebra.
//!
//! Pre-binding is SHACL's term for giving variables such as `$this` their values before a query
//! runs.

use std::mem::take;

use leafward_sparql::walk::{
    Part, Variables, children_mut, expressions_mut, rewrite_expression, rewrite_patterns,
};
use oxrdf::{BlankNode, NamedNode, Term, Variable};
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{GroundTerm, NamedNodePattern, TermPattern};

use crate::algebra::join;

/// A query cannot refer to a specific blank node, so an IRI with this prefix stands for the node
/// until the store converts it back.
pub(crate) const BLANK_IRI_START: &str = "urn:leafward:blank:";

/// Converts a term to a constant that a query can contain.
pub(crate) fn ground(term: &Term) -> GroundTerm {
    match term {
        Term::NamedNode(iri) => iri.clone().into(),
        Term::Literal(literal) => literal.clone().into(),
        Term::BlankNode(node) => {
            NamedNode::new_unchecked(format!("{BLANK_IRI_START}{}", node.as_str())).into()
        }
    }
}

/// Returns every variable that occurs in the pattern, including the names of graphs.
pub(crate) fn mentioned(pattern: &GraphPattern) -> Variables {
    let mut variables = Part::Pattern(pattern).variables();
    for part in Part::Pattern(pattern).patterns() {
        if let GraphPattern::Graph {
            name: NamedNodePattern::Variable(name),
            ..
        } = part
        {
            variables.insert(name.clone());
        }
    }
    variables
}

/// Joins `values` to every leaf of the pattern, as SHACL defines pre-binding. The values are also
/// substituted into the leaf, so that it becomes an index lookup and not a scan.
pub(crate) fn pre_bind(pattern: &mut GraphPattern, values: &[(Variable, GroundTerm)]) {
    if values.is_empty() {
        return;
    }
    let value_of = |wanted: &Variable| {
        values
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    };
    let fill = |term: &mut TermPattern| {
        if let TermPattern::Variable(name) = term
            && let Some(value) = value_of(name)
        {
            *term = Term::from(value.clone()).into();
        }
    };
    let fill_iri = |term: &mut NamedNodePattern| {
        if let NamedNodePattern::Variable(name) = term
            && let Some(GroundTerm::NamedNode(iri)) = value_of(name)
        {
            *term = iri.clone().into();
        }
    };
    // A subquery, an EXISTS or a MINUS gets only the variables that it mentions. Sharing any other
    // variable with the outer pattern would change its meaning.
    let bind_named = |inner: &mut GraphPattern| {
        let names = mentioned(inner);
        let mut named = values.to_vec();
        named.retain(|(name, _)| names.contains(name));
        pre_bind(inner, &named);
    };
    for expression in expressions_mut(pattern) {
        rewrite_expression(expression, &mut |part| {
            if let Expression::Exists(inner) = part {
                bind_named(inner);
            }
        });
    }
    match pattern {
        GraphPattern::Bgp { patterns } => {
            for triple in patterns {
                fill(&mut triple.subject);
                fill_iri(&mut triple.predicate);
                fill(&mut triple.object);
            }
        }
        GraphPattern::Path {
            subject, object, ..
        } => [subject, object].into_iter().for_each(fill),
        GraphPattern::Values { .. } => {}
        GraphPattern::Project { inner, .. } | GraphPattern::Group { inner, .. } => {
            bind_named(inner)
        }
        GraphPattern::Minus { left, right } => {
            bind_named(right);
            return pre_bind(left, values);
        }
        GraphPattern::Graph { name, inner } => {
            fill_iri(name);
            return pre_bind(inner, values);
        }
        _ => {
            return children_mut(pattern)
                .into_iter()
                .for_each(|child| pre_bind(child, values));
        }
    }
    let row = values.iter().map(|(_, value)| Some(value.clone()));
    let table = GraphPattern::Values {
        variables: values.iter().map(|(name, _)| name.clone()).collect(),
        bindings: vec![row.collect()],
    };
    *pattern = join(table, take(pattern));
}

/// Appends `suffix` to the name of every variable and blank node, except that `$this` becomes
/// `focus`.
pub(crate) fn rename(pattern: &mut GraphPattern, suffix: &str, focus: &Variable) {
    let change = |name: &mut Variable| {
        *name = match name.as_str() {
            "this" => focus.clone(),
            other => Variable::new_unchecked(format!("{other}{suffix}")),
        }
    };
    let change_term = |term: &mut TermPattern| match term {
        TermPattern::Variable(name) => change(name),
        TermPattern::BlankNode(node) => {
            *node = BlankNode::new_unchecked(format!("{}{suffix}", node.as_str()))
        }
        _ => {}
    };
    rewrite_patterns(pattern, &mut |part| {
        for expression in expressions_mut(part) {
            rewrite_expression(expression, &mut |part| {
                if let Expression::Variable(name) | Expression::Bound(name) = part {
                    change(name);
                }
            });
        }
        match part {
            GraphPattern::Bgp { patterns } => {
                for triple in patterns {
                    change_term(&mut triple.subject);
                    change_term(&mut triple.object);
                    if let NamedNodePattern::Variable(name) = &mut triple.predicate {
                        change(name);
                    }
                }
            }
            GraphPattern::Path {
                subject, object, ..
            } => [subject, object].into_iter().for_each(change_term),
            GraphPattern::Extend { variable, .. } => change(variable),
            GraphPattern::Values { variables, .. } | GraphPattern::Project { variables, .. } => {
                variables.iter_mut().for_each(change)
            }
            GraphPattern::Group {
                variables,
                aggregates,
                ..
            } => {
                variables.iter_mut().for_each(change);
                aggregates.iter_mut().for_each(|(name, _)| change(name));
            }
            _ => {}
        }
    });
}
