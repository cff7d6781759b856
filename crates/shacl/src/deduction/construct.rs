//! Translates a SHACL rule into one CONSTRUCT query that covers all of its focus nodes.

use std::mem::take;

use leafward_sparql::rewrite::can_be_empty;
use leafward_sparql::walk::{Part, certain, children_mut, expressions, in_scope, terms};
use oxrdf::{Term, Variable};
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{GroundTerm, TriplePattern};

use super::condition::conforms;
use super::inline::inline_calls;
use super::translator::Translator;
use super::triple_rule::triple_rule;
use crate::algebra::{all, exists, filter, join, this, triple_pattern, union};
use crate::bind::{ground, mentioned, pre_bind, rename};
use crate::model::{Body, Query, Rule, Shape, Target, variable};

/// A CONSTRUCT query that infers the same triples as one SHACL rule.
#[derive(Clone, Debug)]
pub struct Construct {
    pub template: Vec<TriplePattern>,
    pub pattern: GraphPattern,
    pub base_iri: Option<String>,
}

/// Why rules cannot be written as one SPARQL query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Inexpressible {
    #[error("one of its SHACL rules can read what one of a lower sh:order infers")]
    Chained,
    #[error("its shapes are recursive, or too large to be one query")]
    Size,
    #[error(
        "a condition uses sh:closed, sh:expression, a constraint component, ?failure or a count above 3"
    )]
    Constraint,
    #[error("a shape has a sh:zeroOrMorePath or a sh:zeroOrOnePath")]
    EmptyPath,
    #[error("it calls a SHACL function that is more than an expression of its arguments")]
    Function,
    #[error("a query has a LIMIT or a subquery that applies to each focus node separately")]
    Subquery,
    #[error("it reads the shapes graph, or a constraint or a target has a BASE")]
    Environment,
    #[error(
        "it has several SHACL rules, and one has a BASE or makes values from a blank node, the clock or a random function"
    )]
    NewValues,
}

pub(super) type Translated<T> = Result<T, Inexpressible>;

pub fn constant(term: &Term) -> Translated<Expression> {
    match term {
        Term::NamedNode(iri) => Ok(iri.clone().into()),
        Term::Literal(literal) => Ok(literal.clone().into()),
        Term::BlankNode(_) => Err(Inexpressible::Environment),
    }
}

pub fn translate_rule(
    translator: &mut Translator<'_>,
    shape: &Shape,
    rule: &Rule,
) -> Translated<Construct> {
    let targets = target_pattern(translator, shape)?;
    let conditions = rule
        .conditions
        .iter()
        .map(|id| conforms(translator, *id, &this()))
        .collect::<Translated<Vec<_>>>()?;
    let is_unconditional = conditions.is_empty();
    let mut focus = if is_unconditional {
        targets.clone()
    } else {
        filter(targets.clone(), all(conditions))
    };
    let (query, binds_this) = match &rule.body {
        Body::Triple(parts) => return triple_rule(translator, parts, focus),
        Body::Construct { query, binds_this } => (query, *binds_this),
    };
    let mut pattern = match query_pattern(translator, query)? {
        GraphPattern::Project { inner, .. } => *inner,
        other => other,
    };
    let in_template = |name: &str| {
        let mut written = query.template.iter().flat_map(terms);
        written.any(|term| term == variable(name).into())
    };
    let is_node_target = |target: &Target| matches!(target, Target::Node(_));
    if binds_this && (in_template("currentShape") || in_template("shapesGraph")) {
        return Err(Inexpressible::Environment);
    }
    if binds_this && (in_template("this") || query.mentioned.contains(&this())) {
        if matches!(pattern, GraphPattern::Slice { .. }) {
            return Err(Inexpressible::Subquery);
        }
        push_down_targets(translator, &mut pattern, &targets)?;
        pattern = join(focus, pattern);
    } else if !is_unconditional || !shape.targets.iter().any(is_node_target) {
        rename(&mut focus, "-focus", &translator.fresh("focus-"));
        pattern = filter(pattern, exists(focus));
    }
    Ok(Construct {
        template: query.template.clone(),
        pattern,
        base_iri: query.base_iri.clone(),
    })
}

/// Returns a pattern that binds `?this` to each focus node exactly once.
fn target_pattern(translator: &mut Translator<'_>, shape: &Shape) -> Translated<GraphPattern> {
    let (mut parts, mut nodes) = (Vec::new(), Vec::new());
    for target in &shape.targets {
        match target {
            Target::Node(Term::BlankNode(_)) => return Err(Inexpressible::Environment),
            Target::Node(node) => nodes.push(vec![Some(ground(node))]),
            Target::Class(class) => parts.push(translator.instance(&this(), class)),
            Target::SubjectsOf(iri) => parts.push(triple_pattern(
                &this(),
                iri.clone(),
                translator.fresh("object-"),
            )),
            Target::ObjectsOf(iri) => parts.push(triple_pattern(
                &translator.fresh("subject-"),
                iri.clone(),
                this(),
            )),
            Target::Select(query, arguments) => {
                if query.base_iri.is_some()
                    || arguments.iter().any(|(_, value)| value.is_blank_node())
                {
                    return Err(Inexpressible::Environment);
                }
                let values: Vec<(Variable, GroundTerm)> = arguments
                    .iter()
                    .map(|(name, value)| (name.clone(), ground(value)))
                    .collect();
                let mut pattern = query_pattern(translator, query)?;
                pre_bind(&mut pattern, &values);
                rename(&mut pattern, translator.fresh("-target").as_str(), &this());
                parts.push(filter(pattern, Expression::Bound(this())));
            }
        }
        translator.charge(0)?;
    }
    if !nodes.is_empty() {
        parts.push(GraphPattern::Values {
            variables: vec![this()],
            bindings: nodes,
        });
    }
    let projected = GraphPattern::Project {
        inner: union(parts).into(),
        variables: vec![this()],
    };
    Ok(GraphPattern::Distinct {
        inner: projected.into(),
    })
}

/// Returns the query's pattern, with its calls of SHACL functions inlined.
pub fn query_pattern(translator: &mut Translator<'_>, query: &Query) -> Translated<GraphPattern> {
    let is_named_graph = |pattern: &GraphPattern| matches!(pattern, GraphPattern::Graph { .. });
    if Part::Pattern(&query.pattern).patterns().any(is_named_graph)
        || ["shapesGraph", "currentShape"]
            .iter()
            .any(|name| query.mentioned.contains(&variable(name)))
    {
        return Err(Inexpressible::Environment);
    }
    let mut pattern = query.pattern.clone();
    inline_calls(translator, &mut pattern)?;
    Ok(pattern)
}

/// Joins `targets` below each operator that needs `?this` before the pattern binds it. After
/// that, joining the focus nodes to the whole pattern is equivalent to pre-binding each of
/// them.
fn push_down_targets(
    translator: &mut Translator<'_>,
    pattern: &mut GraphPattern,
    targets: &GraphPattern,
) -> Translated<()> {
    let uses_this = |pattern: &GraphPattern| mentioned(pattern).contains(&this());
    if !uses_this(pattern) && !in_scope(pattern).contains(&this()) {
        return Ok(());
    }
    check_shares_this(pattern)?;
    for child in children_mut(pattern) {
        push_down_targets(translator, child, targets)?;
    }
    let is_tested = expressions(pattern)
        .into_iter()
        .any(|test| Part::Expression(test).variables().contains(&this()));
    let unbound_inputs: Vec<&mut GraphPattern> = match pattern {
        GraphPattern::Path { path, .. } if can_be_empty(path) => vec![pattern],
        GraphPattern::Minus { left, right } if uses_this(right) => vec![left, right],
        GraphPattern::LeftJoin { left, right, .. } if is_tested || uses_this(right) => {
            vec![left]
        }
        GraphPattern::Project { inner, .. } | GraphPattern::Group { inner, .. } => vec![inner],
        _ if is_tested => children_mut(pattern),
        _ => Vec::new(),
    };
    for input in unbound_inputs {
        if matches!(input, GraphPattern::Path { .. }) || !certain(input).contains(&this()) {
            translator.charge(1)?;
            *input = join(targets.clone(), take(input));
        }
    }
    Ok(())
}

/// Fails if an operator that uses `?this` would mix the solutions of different focus nodes, as
/// LIMIT does, or a projection or grouping without `?this`.
pub fn check_shares_this(pattern: &GraphPattern) -> Translated<()> {
    match pattern {
        GraphPattern::Slice { .. } => Err(Inexpressible::Subquery),
        GraphPattern::Project { variables, .. } | GraphPattern::Group { variables, .. }
            if !variables.contains(&this()) =>
        {
            Err(Inexpressible::Subquery)
        }
        _ => Ok(()),
    }
}
