//! Translates conformance to a shape into a SPARQL expression that is true or false, and never an
//! error.

use leafward_sparql::syntax::is_cast;
use leafward_sparql::walk::{Part, rewrite_expression};
use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode, Variable};
use spargebra::algebra::{Expression, Function, GraphPattern};

use super::construct::{Inexpressible, Translated, check_shares_this, constant, query_pattern};
use super::translator::Translator;
use crate::algebra::{
    all, any, call, exists, filter, join, not, or_false, same_term, triple_pattern,
};
use crate::bind::{mentioned, rename};
use crate::model::{Check, Constraint, Query, Shape, ShapeId, variable};

/// Bounds a count, because "at least n" is translated into n variables with pairwise different
/// values.
const COUNT_MAX: usize = 4;

/// Substitutes the given variables for `?value` and `?other` in `test`, and makes an error false.
fn applied(test: &Expression, value: &Variable, other: &Variable) -> Expression {
    let mut test = test.clone();
    rewrite_expression(&mut test, &mut |part| {
        if let Expression::Variable(name) = part {
            let is_value = name.as_str() == "value";
            name.clone_from(if is_value { value } else { other });
        }
    });
    or_false(test)
}

fn has_datatype(value: &Variable, datatype: &NamedNode) -> Expression {
    let mut tests = vec![Expression::SameTerm(
        call(Function::Datatype, value.clone()).into(),
        Box::new(datatype.clone().into()),
    )];
    // A cast fails on a literal that is ill-formed for its datatype.
    if is_cast(datatype) && *datatype != xsd::STRING {
        let cast = call(Function::Custom(datatype.clone()), value.clone());
        tests.push(call(Function::IsLiteral, cast));
    }
    or_false(all(tests))
}

pub fn conforms(
    translator: &mut Translator<'_>,
    id: ShapeId,
    focus: &Variable,
) -> Translated<Expression> {
    let shape = &translator.model.shapes[id];
    let constraints = shape.constraints.iter().filter(|_| !shape.is_deactivated);
    let tests = constraints.map(|(_, constraint)| {
        translator.nested(|translator| meets(translator, shape, constraint, focus))
    });
    Ok(all(tests.collect::<Translated<_>>()?))
}

fn each_conforms(
    translator: &mut Translator<'_>,
    ids: &[ShapeId],
    focus: &Variable,
) -> Translated<Vec<Expression>> {
    translator.charge(ids.len())?;
    ids.iter()
        .map(|id| conforms(translator, *id, focus))
        .collect()
}

/// Returns a pattern, and the variable that it binds to each of the shape's value nodes.
fn value_nodes(
    translator: &mut Translator<'_>,
    shape: &Shape,
    focus: &Variable,
) -> Translated<(GraphPattern, Variable)> {
    let Some(path) = &shape.path else {
        return Ok((GraphPattern::default(), focus.clone()));
    };
    let value = translator.fresh("member-");
    Ok((translator.path(focus, path, value.clone())?, value))
}

fn meets(
    translator: &mut Translator<'_>,
    shape: &Shape,
    constraint: &Constraint,
    focus: &Variable,
) -> Translated<Expression> {
    let (values, value) = value_nodes(translator, shape, focus)?;
    let for_each = |test: Expression| match shape.path {
        Some(_) => not(exists(filter(values.clone(), not(test)))),
        None => test,
    };
    let is_value = |wanted: Expression| not(for_each(not(same_term(&value, wanted))));
    Ok(match constraint {
        Constraint::Each(check) => for_each(passes(translator, check, &value)?),
        Constraint::Property(inner) => for_each(conforms(translator, *inner, &value)?),
        Constraint::Count {
            min,
            max,
            qualified,
            siblings,
        } => {
            let counted = (*qualified, &siblings[..]);
            match max {
                None => at_least(translator, *min, shape, counted, focus)?,
                Some(max) => not(at_least(translator, max + 1, shape, counted, focus)?),
            }
        }
        Constraint::HasValue(wanted) => match (&shape.path, constant(wanted)?) {
            (Some(path), _) => exists(translator.path(focus, path, wanted.clone())?),
            (None, wanted) => is_value(wanted),
        },
        Constraint::Disjoint(property) => not(exists(join(
            values.clone(),
            triple_pattern(focus, property.clone(), value.clone()),
        ))),
        Constraint::Equals(property) => {
            let other = translator.fresh("other-");
            let is_shared = match &shape.path {
                Some(path) => exists(translator.path(focus, path, other.clone())?),
                None => same_term(focus, other.clone()),
            };
            let has_more = exists(filter(
                triple_pattern(focus, property.clone(), other),
                not(is_shared),
            ));
            all(vec![
                for_each(exists(triple_pattern(
                    focus,
                    property.clone(),
                    value.clone(),
                ))),
                not(has_more),
            ])
        }
        Constraint::Compare(property, test) => {
            let other = translator.fresh("other-");
            let pairs = join(
                values.clone(),
                triple_pattern(focus, property.clone(), other.clone()),
            );
            not(exists(filter(pairs, not(applied(test, &value, &other)))))
        }
        Constraint::UniqueLang => {
            let (others, other) = value_nodes(translator, shape, focus)?;
            let language = |name: &Variable| Box::new(call(Function::Lang, name.clone()));
            let clash = all(vec![
                not(same_term(&value, other.clone())),
                Expression::Equal(language(&value), language(&other)),
                not(Expression::Equal(
                    language(&value),
                    Box::new(Literal::from("").into()),
                )),
            ]);
            not(exists(filter(join(values.clone(), others), clash)))
        }
        Constraint::Select(query, arguments) if arguments.is_empty() => {
            not(exists(violations(translator, query, focus)?))
        }
        Constraint::Select(..) | Constraint::Closed(_) => {
            return Err(Inexpressible::Constraint);
        }
    })
}

fn at_least(
    translator: &mut Translator<'_>,
    count: usize,
    shape: &Shape,
    (qualified, siblings): (Option<ShapeId>, &[ShapeId]),
    focus: &Variable,
) -> Translated<Expression> {
    if count > COUNT_MAX {
        return Err(Inexpressible::Constraint);
    }
    let (mut pattern, mut tests, mut earlier) = (GraphPattern::default(), Vec::new(), Vec::new());
    for _ in 0..count {
        let (values, value) = value_nodes(translator, shape, focus)?;
        pattern = join(pattern, values);
        let differs = |other: &Variable| not(same_term(&value, other.clone()));
        tests.extend(earlier.iter().map(differs));
        tests.extend(each_conforms(translator, qualified.as_slice(), &value)?);
        tests.extend(
            each_conforms(translator, siblings, &value)?
                .into_iter()
                .map(not),
        );
        earlier.push(value);
    }
    Ok(if pattern == GraphPattern::default() {
        all(tests)
    } else if tests.is_empty() {
        exists(pattern)
    } else {
        exists(filter(pattern, all(tests)))
    })
}

fn passes(
    translator: &mut Translator<'_>,
    check: &Check,
    value: &Variable,
) -> Translated<Expression> {
    Ok(match check {
        Check::Class(class) => exists(translator.instance(value, class)),
        Check::Datatype(datatype) => has_datatype(value, datatype),
        Check::Test(test) => applied(test, value, value),
        Check::In(members) => {
            translator.charge(members.len())?;
            let mut tests = Vec::new();
            for member in members {
                tests.push(same_term(value, constant(member)?));
            }
            any(tests)
        }
        Check::Not(id) => not(conforms(translator, *id, value)?),
        Check::And(ids) => all(each_conforms(translator, ids, value)?),
        Check::Or(ids) => any(each_conforms(translator, ids, value)?),
        Check::Xone(ids) => {
            let number = |value: i64| Box::new(Expression::from(Literal::from(value)));
            let ones = each_conforms(translator, ids, value)?
                .into_iter()
                .map(|test| Expression::If(test.into(), number(1), number(0)));
            let sum = ones.fold(number(0), |sum, one| {
                Box::new(Expression::Add(sum, one.into()))
            });
            Expression::Equal(sum, number(1))
        }
        Check::Ask(..) | Check::Expression(_) => return Err(Inexpressible::Constraint),
    })
}

/// Returns a pattern that has a solution for each violation of a SPARQL constraint.
fn violations(
    translator: &mut Translator<'_>,
    query: &Query,
    focus: &Variable,
) -> Translated<GraphPattern> {
    if query.variables.contains(&variable("failure")) {
        return Err(Inexpressible::Constraint);
    }
    if query.base_iri.is_some() {
        return Err(Inexpressible::Environment);
    }
    let mut pattern = query_pattern(translator, query)?;
    while let GraphPattern::Project { inner, .. }
    | GraphPattern::Distinct { inner }
    | GraphPattern::Reduced { inner }
    | GraphPattern::OrderBy { inner, .. } = pattern
    {
        pattern = *inner;
    }
    let parts = Part::Pattern(&pattern).patterns();
    parts
        .filter(|part| mentioned(part).contains(&variable("this")))
        .try_for_each(check_shares_this)?;
    let suffix = translator.fresh("-constraint");
    rename(&mut pattern, suffix.as_str(), focus);
    Ok(pattern)
}
