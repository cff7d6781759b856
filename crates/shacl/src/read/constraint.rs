//! Reads a shape's constraints: those of SHACL Core, SPARQL constraints, and uses of the constraint
//! components that the text declares.

use oxrdf::{Literal, NamedNode, Term};
use spargebra::algebra::{Expression, Function, PropertyPathExpression as Path};

use super::query::PreBinding;
use super::values::name;
use super::{Read, Reader};
use crate::algebra::call;
use crate::model::{Check, Constraint, Form, ShapeId, variable, variables_of};
use crate::run::holds;
use crate::term::{SH, sh};
use crate::turtle::Statement;

/// Bounds `sh:languageIn`, whose members become one chain of `||`, on which evaluation recurses.
const LANGUAGES_MAX: usize = 64;

fn value() -> Expression {
    variable("value").into()
}

type Comparison = fn(Box<Expression>, Box<Expression>) -> Expression;

impl Reader<'_> {
    pub(super) fn constraints(
        &mut self,
        node: &Term,
        path: Option<&Path>,
    ) -> Read<Vec<(NamedNode, Constraint)>> {
        let mut constraints = Vec::new();
        for at in self.document.about(node) {
            let Some(name) = name(at) else { continue };
            let constraint = match self.check(at, node, name)? {
                Some(check) => Some(Constraint::Each(check)),
                None => self.constraint(at, node, name, path)?,
            };
            if let Some(constraint) = constraint {
                let start = if name == "sparql" { name.len() } else { 1 };
                let component = format!(
                    "{}{}ConstraintComponent",
                    name[..start].to_uppercase(),
                    &name[start..]
                );
                constraints.push((sh(&component), constraint));
            }
        }
        self.add_components(node, path, &mut constraints)?;
        Ok(constraints)
    }

    fn check(&mut self, at: &Statement, node: &Term, name: &str) -> Read<Option<Check>> {
        let object = &at.triple.object;
        let compare = |how: Comparison| -> Read<Check> {
            let bound = Expression::from(self.literal(at)?.clone());
            Ok(Check::Test(how(value().into(), bound.into())))
        };
        let compare_length = |how: Comparison| -> Read<Check> {
            let length = call(Function::StrLen, call(Function::Str, value()));
            let bound = Expression::from(Literal::from(self.count(at)? as i64));
            Ok(Check::Test(how(length.into(), bound.into())))
        };
        Ok(Some(match name {
            "class" => Check::Class(self.iri(at)?),
            "datatype" => Check::Datatype(self.iri(at)?),
            "nodeKind" => Check::Test(self.node_kind(at)?),
            "minExclusive" => compare(Expression::Greater)?,
            "minInclusive" => compare(Expression::GreaterOrEqual)?,
            "maxExclusive" => compare(Expression::Less)?,
            "maxInclusive" => compare(Expression::LessOrEqual)?,
            "minLength" => compare_length(Expression::GreaterOrEqual)?,
            "maxLength" => compare_length(Expression::LessOrEqual)?,
            "pattern" => Check::Test(self.pattern(at, node)?),
            "languageIn" => Check::Test(self.language_in(at)?),
            "in" => Check::In(self.list(at, object)?.into_iter().cloned().collect()),
            "not" => Check::Not(self.shape_at(at, object)?),
            "node" => Check::And(vec![self.shape_at(at, object)?]),
            "and" => Check::And(self.shapes_in_list(at)?),
            "or" => Check::Or(self.shapes_in_list(at)?),
            "xone" => Check::Xone(self.shapes_in_list(at)?),
            "expression" => Check::Expression(self.expression(at, object, 0)?),
            _ => return Ok(None),
        }))
    }

    fn constraint(
        &mut self,
        at: &Statement,
        node: &Term,
        name: &str,
        path: Option<&Path>,
    ) -> Read<Option<Constraint>> {
        let object = &at.triple.object;
        let against_other =
            |how: Comparison| how(value().into(), Box::new(variable("other").into()));
        Ok(Some(match name {
            "minCount" | "maxCount" | "uniqueLang" | "lessThan" | "lessThanOrEquals"
                if path.is_none() =>
            {
                return self.expected(at, "a property shape; add sh:path beside it");
            }
            "minCount" | "maxCount" | "qualifiedMinCount" | "qualifiedMaxCount" => {
                let (qualified, siblings) = match self.one(node, "qualifiedValueShape")? {
                    _ if !name.starts_with("qualified") => (None, Vec::new()),
                    Some(shape) => (
                        Some(self.shape_at(shape, &shape.triple.object)?),
                        self.siblings(node, shape)?,
                    ),
                    None => return Ok(None),
                };
                let count = self.count(at)?;
                let (min, max) = if name.ends_with("inCount") {
                    (count, None)
                } else {
                    (0, Some(count))
                };
                Constraint::Count {
                    min,
                    max,
                    qualified,
                    siblings,
                }
            }
            "uniqueLang" if self.flag(node, name)? => Constraint::UniqueLang,
            "equals" => Constraint::Equals(self.iri(at)?),
            "disjoint" => Constraint::Disjoint(self.iri(at)?),
            "lessThan" => Constraint::Compare(self.iri(at)?, against_other(Expression::Less)),
            "lessThanOrEquals" => {
                Constraint::Compare(self.iri(at)?, against_other(Expression::LessOrEqual))
            }
            "hasValue" => Constraint::HasValue(object.clone()),
            "closed" if self.flag(node, name)? => Constraint::Closed(self.allowed(node)?),
            "property" => {
                self.required(at, object, "path")?;
                Constraint::Property(self.id(object))
            }
            "sparql" if !self.flag(object, "deactivated")? => {
                let binding = PreBinding::strict(vec![variable("this")], path);
                let select = self.required(at, object, "select")?;
                Constraint::Select(self.query(select, Form::Select, &binding)?, Vec::new())
            }
            _ => return Ok(None),
        }))
    }

    fn node_kind(&self, at: &Statement) -> Read<Expression> {
        let is = |function| call(function, value());
        let is_not = |function| Expression::Not(is(function).into());
        Ok(match self.iri(at)?.as_str().strip_prefix(SH) {
            Some("IRI") => is(Function::IsIri),
            Some("BlankNode") => is(Function::IsBlank),
            Some("Literal") => is(Function::IsLiteral),
            Some("BlankNodeOrIRI") => is_not(Function::IsLiteral),
            Some("BlankNodeOrLiteral") => is_not(Function::IsIri),
            Some("IRIOrLiteral") => is_not(Function::IsBlank),
            _ => {
                return self.expected(
                    at,
                    "sh:IRI, sh:BlankNode, sh:Literal, or two of them as in sh:IRIOrLiteral",
                );
            }
        })
    }

    fn pattern(&self, at: &Statement, node: &Term) -> Read<Expression> {
        let mut arguments = vec![
            call(Function::Str, value()),
            self.literal(at)?.clone().into(),
        ];
        if let Some(flags) = self.one(node, "flags")? {
            arguments.push(self.literal(flags)?.clone().into());
        }
        let test = Expression::FunctionCall(Function::Regex, arguments);
        match holds(&test, &[(variable("value"), Literal::from("").into())]) {
            Some(_) => Ok(test),
            None => self.expected(
                at,
                "a regular expression, with flags among s, m, i, x and q",
            ),
        }
    }

    fn language_in(&mut self, at: &Statement) -> Read<Expression> {
        let mut test = Literal::from(false).into();
        for (index, range) in self.list(at, &at.triple.object)?.into_iter().enumerate() {
            let (Term::Literal(range), ..LANGUAGES_MAX) = (range, index) else {
                return self.expected(at, &format!("a list of at most {LANGUAGES_MAX} strings"));
            };
            let arguments = vec![call(Function::Lang, value()), range.clone().into()];
            let matches = Expression::FunctionCall(Function::LangMatches, arguments);
            test = Expression::Or(Box::new(test), matches.into());
        }
        Ok(test)
    }

    fn siblings(&mut self, node: &Term, own: &Statement) -> Read<Vec<ShapeId>> {
        let mut siblings = Vec::new();
        if !self.flag(node, "qualifiedValueShapesDisjoint")? {
            return Ok(siblings);
        }
        let statements = self.document.statements.iter();
        for parent in
            statements.filter(|at| name(at) == Some("property") && at.triple.object == *node)
        {
            for property in self.all(&parent.triple.subject.clone().into(), "property") {
                for other in self.all(&property.triple.object, "qualifiedValueShape") {
                    if other.triple.object != own.triple.object {
                        siblings.push(self.shape_at(other, &other.triple.object)?);
                    }
                }
            }
        }
        Ok(siblings)
    }

    fn allowed(&mut self, node: &Term) -> Read<Vec<NamedNode>> {
        let mut allowed = Vec::new();
        for property in self.all(node, "property") {
            allowed.extend(
                self.one(&property.triple.object, "path")?
                    .map(|at| &at.triple.object),
            );
        }
        if let Some(ignored) = self.one(node, "ignoredProperties")? {
            allowed.extend(self.list(ignored, &ignored.triple.object)?);
        }
        Ok(allowed
            .into_iter()
            .filter_map(|term| term.clone().try_into().ok())
            .collect())
    }

    fn add_components(
        &mut self,
        node: &Term,
        path: Option<&Path>,
        constraints: &mut Vec<(NamedNode, Constraint)>,
    ) -> Read<()> {
        for (iri, parameters) in self.components.clone() {
            let is_argument = |at: &&Statement| {
                parameters
                    .iter()
                    .any(|parameter| parameter.property == at.triple.predicate)
            };
            let Some(at) = self.document.about(node).find(is_argument) else {
                continue;
            };
            let component = iri.clone().into();
            let specific = if path.is_some() {
                "propertyValidator"
            } else {
                "nodeValidator"
            };
            let validators = [
                self.all(&component, specific),
                self.all(&component, "validator"),
            ]
            .concat();
            let Some(validator) = validators.first() else {
                continue;
            };
            let mut variables = vec![variable("this")];
            variables.extend(variables_of(&parameters));
            let (statement, form) = match self.one(&validator.triple.object, "ask")? {
                Some(ask) => {
                    variables.push(variable("value"));
                    (ask, Form::Ask)
                }
                None => (
                    self.required(validator, &validator.triple.object, "select")?,
                    Form::Select,
                ),
            };
            let query = self.query(statement, form, &PreBinding::strict(variables, path))?;
            for arguments in self.arguments(at, node, &parameters)? {
                let constraint = match form {
                    Form::Ask => Constraint::Each(Check::Ask(query.clone(), arguments)),
                    _ => Constraint::Select(query.clone(), arguments),
                };
                constraints.push((iri.clone(), constraint));
            }
        }
        Ok(())
    }
}
