//! Reads a shape's constraints: those of SHACL Core, SPARQL constraints, and uses of the constraint
//! components that the text declares.

use oxrdf::{Literal, NamedNode, Term};
use spargebra::algebra::{Expression, Function, PropertyPathExpression as Path};

use super::expression::read_expression;
use super::query::{PreBinding, read_query};
use super::reader::{Reader, name};
use super::{Read, read_arguments};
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

pub fn read_constraints(
    reader: &mut Reader<'_>,
    node: &Term,
    path: Option<&Path>,
) -> Read<Vec<(NamedNode, Constraint)>> {
    let mut constraints = Vec::new();
    for at in reader.document.about(node) {
        let Some(name) = name(at) else { continue };
        let constraint = match read_check(reader, at, node, name)? {
            Some(check) => Some(Constraint::Each(check)),
            None => read_constraint(reader, at, node, name, path)?,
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
    add_components(reader, node, path, &mut constraints)?;
    Ok(constraints)
}

fn read_check(
    reader: &mut Reader<'_>,
    at: &Statement,
    node: &Term,
    name: &str,
) -> Read<Option<Check>> {
    let object = &at.object;
    let compare = |how: Comparison| -> Read<Check> {
        let bound = Expression::from(reader.literal(at)?.clone());
        Ok(Check::Test(how(value().into(), bound.into())))
    };
    let compare_length = |how: Comparison| -> Read<Check> {
        let length = call(Function::StrLen, call(Function::Str, value()));
        let bound = Expression::from(Literal::from(reader.count(at)? as i64));
        Ok(Check::Test(how(length.into(), bound.into())))
    };
    Ok(Some(match name {
        "class" => Check::Class(reader.iri(at)?),
        "datatype" => Check::Datatype(reader.iri(at)?),
        "nodeKind" => Check::Test(read_node_kind(reader, at)?),
        "minExclusive" => compare(Expression::Greater)?,
        "minInclusive" => compare(Expression::GreaterOrEqual)?,
        "maxExclusive" => compare(Expression::Less)?,
        "maxInclusive" => compare(Expression::LessOrEqual)?,
        "minLength" => compare_length(Expression::GreaterOrEqual)?,
        "maxLength" => compare_length(Expression::LessOrEqual)?,
        "pattern" => Check::Test(read_pattern(reader, at, node)?),
        "languageIn" => Check::Test(read_language_in(reader, at)?),
        "in" => Check::In(reader.list(at, object)?.into_iter().cloned().collect()),
        "not" => Check::Not(reader.shape_at(at, object)?),
        "node" => Check::And(vec![reader.shape_at(at, object)?]),
        "and" => Check::And(reader.shapes_in_list(at)?),
        "or" => Check::Or(reader.shapes_in_list(at)?),
        "xone" => Check::Xone(reader.shapes_in_list(at)?),
        "expression" => Check::Expression(read_expression(reader, at, object, 0)?),
        _ => return Ok(None),
    }))
}

fn read_constraint(
    reader: &mut Reader<'_>,
    at: &Statement,
    node: &Term,
    name: &str,
    path: Option<&Path>,
) -> Read<Option<Constraint>> {
    let object = &at.object;
    let against_other = |how: Comparison| how(value().into(), Box::new(variable("other").into()));
    Ok(Some(match name {
        "minCount" | "maxCount" | "uniqueLang" | "lessThan" | "lessThanOrEquals"
            if path.is_none() =>
        {
            return reader.expected(at, "a property shape; add sh:path beside it");
        }
        "minCount" | "maxCount" | "qualifiedMinCount" | "qualifiedMaxCount" => {
            let (qualified, siblings) = match reader.one(node, "qualifiedValueShape")? {
                _ if !name.starts_with("qualified") => (None, Vec::new()),
                Some(shape) => (
                    Some(reader.shape_at(shape, &shape.object)?),
                    read_siblings(reader, node, shape)?,
                ),
                None => return Ok(None),
            };
            let count = reader.count(at)?;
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
        "uniqueLang" if reader.flag(node, name)? => Constraint::UniqueLang,
        "equals" => Constraint::Equals(reader.iri(at)?),
        "disjoint" => Constraint::Disjoint(reader.iri(at)?),
        "lessThan" => Constraint::Compare(reader.iri(at)?, against_other(Expression::Less)),
        "lessThanOrEquals" => {
            Constraint::Compare(reader.iri(at)?, against_other(Expression::LessOrEqual))
        }
        "hasValue" => Constraint::HasValue(object.clone()),
        "closed" if reader.flag(node, name)? => Constraint::Closed(read_allowed(reader, node)?),
        "property" => {
            reader.required(at, object, "path")?;
            Constraint::Property(reader.id(object))
        }
        "sparql" if !reader.flag(object, "deactivated")? => {
            let binding = PreBinding::strict(vec![variable("this")], path);
            let select = reader.required(at, object, "select")?;
            let query = read_query(reader, select, Form::Select, &binding)?;
            Constraint::Select(query, Vec::new())
        }
        _ => return Ok(None),
    }))
}

fn read_node_kind(reader: &Reader<'_>, at: &Statement) -> Read<Expression> {
    let is = |function| call(function, value());
    let is_not = |function| Expression::Not(is(function).into());
    Ok(match reader.iri(at)?.as_str().strip_prefix(SH) {
        Some("IRI") => is(Function::IsIri),
        Some("BlankNode") => is(Function::IsBlank),
        Some("Literal") => is(Function::IsLiteral),
        Some("BlankNodeOrIRI") => is_not(Function::IsLiteral),
        Some("BlankNodeOrLiteral") => is_not(Function::IsIri),
        Some("IRIOrLiteral") => is_not(Function::IsBlank),
        _ => {
            return reader.expected(
                at,
                "sh:IRI, sh:BlankNode, sh:Literal, or two of them as in sh:IRIOrLiteral",
            );
        }
    })
}

fn read_pattern(reader: &Reader<'_>, at: &Statement, node: &Term) -> Read<Expression> {
    let mut arguments = vec![
        call(Function::Str, value()),
        reader.literal(at)?.clone().into(),
    ];
    if let Some(flags) = reader.one(node, "flags")? {
        arguments.push(reader.literal(flags)?.clone().into());
    }
    let test = Expression::FunctionCall(Function::Regex, arguments);
    match holds(&test, &[(variable("value"), Literal::from("").into())]) {
        Some(_) => Ok(test),
        None => reader.expected(
            at,
            "a regular expression, with flags among s, m, i, x and q",
        ),
    }
}

fn read_language_in(reader: &mut Reader<'_>, at: &Statement) -> Read<Expression> {
    let mut test = Literal::from(false).into();
    for (index, range) in reader.list(at, &at.object)?.into_iter().enumerate() {
        let (Term::Literal(range), ..LANGUAGES_MAX) = (range, index) else {
            return reader.expected(at, &format!("a list of at most {LANGUAGES_MAX} strings"));
        };
        let arguments = vec![call(Function::Lang, value()), range.clone().into()];
        let matches = Expression::FunctionCall(Function::LangMatches, arguments);
        test = Expression::Or(Box::new(test), matches.into());
    }
    Ok(test)
}

fn read_siblings(reader: &mut Reader<'_>, node: &Term, own: &Statement) -> Read<Vec<ShapeId>> {
    let mut siblings = Vec::new();
    if !reader.flag(node, "qualifiedValueShapesDisjoint")? {
        return Ok(siblings);
    }
    let statements = reader.document.statements.iter();
    for parent in statements.filter(|at| name(at) == Some("property") && at.object == *node) {
        for property in reader.all(&parent.subject.clone().into(), "property") {
            for other in reader.all(&property.object, "qualifiedValueShape") {
                if other.object != own.object {
                    siblings.push(reader.shape_at(other, &other.object)?);
                }
            }
        }
    }
    Ok(siblings)
}

fn read_allowed(reader: &mut Reader<'_>, node: &Term) -> Read<Vec<NamedNode>> {
    let mut allowed = Vec::new();
    for property in reader.all(node, "property") {
        allowed.extend(reader.one(&property.object, "path")?.map(|at| &at.object));
    }
    if let Some(ignored) = reader.one(node, "ignoredProperties")? {
        allowed.extend(reader.list(ignored, &ignored.object)?);
    }
    Ok(allowed
        .into_iter()
        .filter_map(|term| term.clone().try_into().ok())
        .collect())
}

fn add_components(
    reader: &mut Reader<'_>,
    node: &Term,
    path: Option<&Path>,
    constraints: &mut Vec<(NamedNode, Constraint)>,
) -> Read<()> {
    for (iri, parameters) in reader.components() {
        let is_argument = |at: &&Statement| {
            parameters
                .iter()
                .any(|parameter| parameter.property == at.predicate)
        };
        let Some(at) = reader.document.about(node).find(is_argument) else {
            continue;
        };
        let component = iri.clone().into();
        let specific = if path.is_some() {
            "propertyValidator"
        } else {
            "nodeValidator"
        };
        let validators = [
            reader.all(&component, specific),
            reader.all(&component, "validator"),
        ]
        .concat();
        let Some(validator) = validators.first() else {
            continue;
        };
        let mut variables = vec![variable("this")];
        variables.extend(variables_of(&parameters));
        let (statement, form) = match reader.one(&validator.object, "ask")? {
            Some(ask) => {
                variables.push(variable("value"));
                (ask, Form::Ask)
            }
            None => (
                reader.required(validator, &validator.object, "select")?,
                Form::Select,
            ),
        };
        let binding = PreBinding::strict(variables, path);
        let query = read_query(reader, statement, form, &binding)?;
        for arguments in read_arguments(reader, at, node, &parameters)? {
            let constraint = match form {
                Form::Ask => Constraint::Each(Check::Ask(query.clone(), arguments)),
                _ => Constraint::Select(query.clone(), arguments),
            };
            constraints.push((iri.clone(), constraint));
        }
    }
    Ok(())
}
