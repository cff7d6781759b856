//! Conformance to a shape, as a SPARQL test that is never an error.

use leafward_sparql::syntax::is_cast;
use leafward_sparql::walk::{Part, rewrite_expression};
use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode, Variable};
use spargebra::algebra::{Expression, Function, GraphPattern};

use super::construct::{Inexpressible, Writer, Written, check_shares_this, constant, link};
use crate::bind::{join, mentioned, rename};
use crate::model::{Check, Constraint, Query, Shape, ShapeId, variable};

/// A count is written as that many values, all different.
const COUNT_MAX: usize = 4;

pub(super) fn filter(inner: GraphPattern, expr: Expression) -> GraphPattern {
    GraphPattern::Filter {
        expr,
        inner: inner.into(),
    }
}

pub(super) fn exists(pattern: GraphPattern) -> Expression {
    Expression::Exists(pattern.into())
}

pub(super) fn not(test: Expression) -> Expression {
    match test {
        Expression::Not(inner) => *inner,
        other => Expression::Not(other.into()),
    }
}

pub(super) fn all(tests: Vec<Expression>) -> Expression {
    let joined = tests
        .into_iter()
        .reduce(|a, b| Expression::And(a.into(), b.into()));
    joined.unwrap_or(Literal::from(true).into())
}

fn any(tests: Vec<Expression>) -> Expression {
    let joined = tests
        .into_iter()
        .reduce(|a, b| Expression::Or(a.into(), b.into()));
    joined.unwrap_or(Literal::from(false).into())
}

pub(super) fn or_false(test: Expression) -> Expression {
    Expression::Coalesce(vec![test, Literal::from(false).into()])
}

fn same(a: &Variable, b: impl Into<Expression>) -> Expression {
    Expression::SameTerm(Box::new(a.clone().into()), Box::new(b.into()))
}

fn call(function: Function, argument: impl Into<Expression>) -> Expression {
    Expression::FunctionCall(function, vec![argument.into()])
}

/// `test` with these for `?value` and `?other`.
fn applied(test: &Expression, value: &Variable, other: &Variable) -> Expression {
    let mut test = test.clone();
    rewrite_expression(&mut test, &mut |part| {
        if let Expression::Variable(name) = part {
            *name = if name.as_str() == "value" {
                value
            } else {
                other
            }
            .clone();
        }
    });
    or_false(test)
}

fn has_datatype(value: &Variable, datatype: &NamedNode) -> Expression {
    let mut tests = vec![Expression::SameTerm(
        call(Function::Datatype, value.clone()).into(),
        Box::new(datatype.clone().into()),
    )];
    // A cast fails on a text that is no value of its type.
    if is_cast(datatype) && *datatype != xsd::STRING {
        tests.push(call(
            Function::IsLiteral,
            call(Function::Custom(datatype.clone()), value.clone()),
        ));
    }
    or_false(all(tests))
}

impl Writer<'_> {
    pub fn conforms(&mut self, id: ShapeId, focus: &Variable) -> Written<Expression> {
        let shape = &self.model.shapes[id];
        let constraints = shape.constraints.iter().filter(|_| !shape.is_deactivated);
        let tests = constraints.map(|(_, constraint)| {
            self.nested(|writer| writer.constraint(shape, constraint, focus))
        });
        Ok(all(tests.collect::<Written<_>>()?))
    }

    fn each_conforms(&mut self, ids: &[ShapeId], focus: &Variable) -> Written<Vec<Expression>> {
        self.spend(ids.len())?;
        ids.iter().map(|id| self.conforms(*id, focus)).collect()
    }

    /// A pattern that binds a variable to each of the shape's value nodes.
    fn values(&mut self, shape: &Shape, focus: &Variable) -> Written<(GraphPattern, Variable)> {
        let Some(path) = &shape.path else {
            return Ok((GraphPattern::default(), focus.clone()));
        };
        let value = self.fresh("member-");
        Ok((self.path(focus, path, value.clone())?, value))
    }

    fn constraint(
        &mut self,
        shape: &Shape,
        constraint: &Constraint,
        focus: &Variable,
    ) -> Written<Expression> {
        let (values, value) = self.values(shape, focus)?;
        let for_each = |test: Expression| match shape.path {
            Some(_) => not(exists(filter(values.clone(), not(test)))),
            None => test,
        };
        let is_value = |wanted: Expression| not(for_each(not(same(&value, wanted))));
        Ok(match constraint {
            Constraint::Each(check) => for_each(self.check(check, &value)?),
            Constraint::Property(inner) => for_each(self.conforms(*inner, &value)?),
            Constraint::Count {
                min,
                max,
                qualified,
                siblings,
            } => match max {
                None => self.at_least(*min, shape, (*qualified, siblings), focus)?,
                Some(max) => not(self.at_least(max + 1, shape, (*qualified, siblings), focus)?),
            },
            Constraint::HasValue(wanted) => match (&shape.path, constant(wanted)?) {
                (Some(path), _) => exists(self.path(focus, path, wanted.clone())?),
                (None, wanted) => is_value(wanted),
            },
            Constraint::Disjoint(property) => not(exists(join(
                values.clone(),
                link(focus, property.clone(), value.clone()),
            ))),
            Constraint::Equals(property) => {
                let other = self.fresh("other-");
                let is_shared = match &shape.path {
                    Some(path) => exists(self.path(focus, path, other.clone())?),
                    None => same(focus, other.clone()),
                };
                let has_more = exists(filter(link(focus, property.clone(), other), not(is_shared)));
                all(vec![
                    for_each(exists(link(focus, property.clone(), value.clone()))),
                    not(has_more),
                ])
            }
            Constraint::Compare(property, test) => {
                let other = self.fresh("other-");
                let pairs = join(values.clone(), link(focus, property.clone(), other.clone()));
                not(exists(filter(pairs, not(applied(test, &value, &other)))))
            }
            Constraint::UniqueLang => {
                let (others, other) = self.values(shape, focus)?;
                let language = |name: &Variable| Box::new(call(Function::Lang, name.clone()));
                let clash = all(vec![
                    not(same(&value, other.clone())),
                    Expression::Equal(language(&value), language(&other)),
                    not(Expression::Equal(
                        language(&value),
                        Box::new(Literal::from("").into()),
                    )),
                ]);
                not(exists(filter(join(values.clone(), others), clash)))
            }
            Constraint::Select(query, arguments) if arguments.is_empty() => {
                not(exists(self.violations(query, focus)?))
            }
            Constraint::Select(..) | Constraint::Closed(_) => {
                return Err(Inexpressible::Constraint);
            }
        })
    }

    fn at_least(
        &mut self,
        count: usize,
        shape: &Shape,
        (qualified, siblings): (Option<ShapeId>, &[ShapeId]),
        focus: &Variable,
    ) -> Written<Expression> {
        if count > COUNT_MAX {
            return Err(Inexpressible::Constraint);
        }
        let (mut pattern, mut tests, mut earlier) =
            (GraphPattern::default(), Vec::new(), Vec::new());
        for _ in 0..count {
            let (values, value) = self.values(shape, focus)?;
            pattern = join(pattern, values);
            tests.extend(
                earlier
                    .iter()
                    .map(|other: &Variable| not(same(&value, other.clone()))),
            );
            tests.extend(self.each_conforms(qualified.as_slice(), &value)?);
            tests.extend(self.each_conforms(siblings, &value)?.into_iter().map(not));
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

    fn check(&mut self, check: &Check, value: &Variable) -> Written<Expression> {
        Ok(match check {
            Check::Class(class) => exists(self.instance(value, class)),
            Check::Datatype(datatype) => has_datatype(value, datatype),
            Check::Test(test) => applied(test, value, value),
            Check::In(members) => {
                self.spend(members.len())?;
                any(members
                    .iter()
                    .map(|member| Ok(same(value, constant(member)?)))
                    .collect::<Written<_>>()?)
            }
            Check::Not(id) => not(self.conforms(*id, value)?),
            Check::And(ids) => all(self.each_conforms(ids, value)?),
            Check::Or(ids) => any(self.each_conforms(ids, value)?),
            Check::Xone(ids) => {
                let number = |value: i64| Box::new(Expression::from(Literal::from(value)));
                let ones = self
                    .each_conforms(ids, value)?
                    .into_iter()
                    .map(|test| Expression::If(test.into(), number(1), number(0)));
                Expression::Equal(
                    ones.fold(number(0), |sum, one| {
                        Expression::Add(sum, one.into()).into()
                    }),
                    number(1),
                )
            }
            Check::Ask(..) | Check::Expression(_) => return Err(Inexpressible::Constraint),
        })
    }

    /// A pattern that has a match for each violation of a SPARQL constraint.
    fn violations(&mut self, query: &Query, focus: &Variable) -> Written<GraphPattern> {
        if query.variables.contains(&variable("failure")) {
            return Err(Inexpressible::Constraint);
        }
        if query.base_iri.is_some() {
            return Err(Inexpressible::Surroundings);
        }
        let mut pattern = self.query(query)?;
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
        rename(&mut pattern, self.fresh("-constraint").as_str(), focus);
        Ok(pattern)
    }
}
