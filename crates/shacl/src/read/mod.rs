//! Builds the model from a shapes graph. Every ill-formed shape is refused here, before anything
//! runs.

mod constraint;
mod expression;
mod query;
mod reader;

use constraint::read_constraints;
use expression::{read_expression, read_path};
use leafward_sparql::TextError;
use oxrdf::vocab::{rdf, rdfs};
use oxrdf::{NamedNode, Term};
use query::{PreBinding, read_query};
use reader::{Reader, name};

use crate::ONCE;
use crate::model::{
    Bindings, Body, Form, Function, Model, Parameter, Rule, Shape, Target, variable, variables_of,
};
use crate::term::sh;
use crate::turtle::{Document, Statement};

type Read<T> = Result<T, TextError>;

pub(crate) fn read(document: &Document<'_>) -> Read<Model> {
    let reader = &mut Reader::new(document);
    let mut model = Model::default();
    for (iri, statement) in reader.read_declarations()? {
        let function = read_function(reader, &iri, statement)?;
        model.functions.insert(iri, function);
    }
    for statement in &document.statements {
        let is_typed = statement.predicate == rdf::TYPE
            && ["NodeShape", "PropertyShape"]
                .iter()
                .any(|class| statement.object == sh(class).into());
        if is_typed
            || name(statement).is_some_and(|name| name == "rule" || name.starts_with("target"))
        {
            reader.id(&statement.subject.clone().into());
        }
    }
    while let Some(node) = reader.node(model.shapes.len()) {
        model.shapes.push(read_shape(reader, node)?);
    }
    Ok(model)
}

fn read_shape(reader: &mut Reader<'_>, node: Term) -> Read<Shape> {
    let path = reader.one(&node, "path")?;
    let path = path
        .map(|at| read_path(reader, at, &at.object, 0))
        .transpose()?;
    let targets = read_targets(reader, &node)?;
    let is_once = matches!(&targets[..], [Target::Node(Term::NamedNode(iri))] if iri == ONCE);
    let rules = reader
        .all(&node, "rule")
        .into_iter()
        .map(|at| read_rule(reader, at, !is_once));
    Ok(Shape {
        rules: rules.collect::<Read<_>>()?,
        constraints: read_constraints(reader, &node, path.as_ref())?,
        severity: reader
            .one(&node, "severity")?
            .map_or(sh("Violation").into(), |at| at.object.clone()),
        order: reader.order(&node)?,
        is_deactivated: reader.flag(&node, "deactivated")?,
        node,
        path,
        targets,
    })
}

fn read_targets(reader: &mut Reader<'_>, node: &Term) -> Read<Vec<Target>> {
    let mut targets = Vec::new();
    if let Term::NamedNode(iri) = node
        && reader.is_a(node, &rdfs::CLASS.into_owned().into())
    {
        targets.push(Target::Class(iri.clone()));
    }
    for at in reader.document.about(node) {
        targets.push(match name(at) {
            Some("targetNode") => Target::Node(at.object.clone()),
            Some("targetClass") => Target::Class(reader.iri(at)?),
            Some("targetSubjectsOf") => Target::SubjectsOf(reader.iri(at)?),
            Some("targetObjectsOf") => Target::ObjectsOf(reader.iri(at)?),
            Some("target") => match read_sparql_target(reader, at)? {
                Some(target) => target,
                None => continue,
            },
            _ => continue,
        });
    }
    Ok(targets)
}

/// Reads a `sh:target`. Returns `None` if it lacks a parameter of its type, and so selects
/// nothing.
fn read_sparql_target(reader: &mut Reader<'_>, at: &Statement) -> Read<Option<Target>> {
    let node = &at.object;
    let mut holders = std::iter::once(node).chain(reader.objects(node, rdf::TYPE));
    let Some(holder) = holders.find(|holder| !reader.all(holder, "select").is_empty()) else {
        return reader.expected(
            at,
            "a node with sh:select, or of a sh:SPARQLTargetType in this text",
        );
    };
    let parameters = reader.parameters(holder)?;
    let select = reader.required(at, holder, "select")?;
    let binding = PreBinding::lenient(variables_of(&parameters));
    let query = read_query(reader, select, Form::Select, &binding)?;
    if !query.variables.contains(&variable("this")) {
        return reader.expected(select, "a query that selects ?this");
    }
    let arguments = read_arguments(reader, at, node, &parameters)?
        .into_iter()
        .next();
    Ok(arguments.map(|arguments| Target::Select(query, arguments)))
}

fn read_rule(reader: &mut Reader<'_>, at: &Statement, binds_this: bool) -> Read<Rule> {
    let node = &at.object;
    let is_triple_rule = ["subject", "predicate", "object"]
        .iter()
        .any(|name| !reader.all(node, name).is_empty());
    let body = match reader.one(node, "construct")? {
        Some(construct) if !is_triple_rule => {
            let bound = binds_this.then(|| variable("this")).into_iter().collect();
            let binding = PreBinding::lenient(bound);
            let query = read_query(reader, construct, Form::Construct, &binding)?;
            Body::Construct { query, binds_this }
        }
        None if is_triple_rule => {
            let mut part = |name| {
                let statement = reader.required(at, node, name)?;
                read_expression(reader, statement, &statement.object, 0)
            };
            Body::Triple([part("subject")?, part("predicate")?, part("object")?])
        }
        _ => {
            return reader.expected(
                at,
                "either sh:construct, or sh:subject, sh:predicate and sh:object",
            );
        }
    };
    let mut conditions = Vec::new();
    for at in reader.all(node, "condition") {
        let shape = &at.object;
        if reader.starts_list(shape) {
            conditions.extend(reader.shapes_in_list(at)?);
        } else if shape.is_named_node() && reader.document.about(shape).next().is_none() {
            // Every node conforms to an empty shape, so a misspelt name would make the rule
            // always fire.
            return reader.expected(
                at,
                &format!("a shape, but this text says nothing of {shape}"),
            );
        } else {
            conditions.push(reader.shape_at(at, shape)?);
        }
    }
    Ok(Rule {
        body,
        conditions,
        order: reader.order(node)?,
        is_deactivated: reader.flag(node, "deactivated")?,
    })
}

fn read_function(reader: &Reader<'_>, iri: &NamedNode, at: &Statement) -> Read<Function> {
    let node = iri.clone().into();
    let parameters = reader.signatures()[iri].clone();
    let (statement, form) = match (reader.one(&node, "select")?, reader.one(&node, "ask")?) {
        (Some(select), None) => (select, Form::Select),
        (None, Some(ask)) => (ask, Form::Ask),
        _ => {
            return reader.fail(
                at,
                format!("the function {iri} needs either sh:select or sh:ask"),
            );
        }
    };
    let binding = PreBinding::lenient(variables_of(&parameters));
    let query = read_query(reader, statement, form, &binding)?;
    if form == Form::Select && query.variables.len() != 1 {
        return reader.expected(
            statement,
            "a query that selects one variable, the function's result",
        );
    }
    Ok(Function { parameters, query })
}

/// Returns each combination of the values that `node` gives to the parameters.
fn read_arguments(
    reader: &mut Reader<'_>,
    at: &Statement,
    node: &Term,
    parameters: &[Parameter],
) -> Read<Vec<Bindings>> {
    let mut combinations = vec![Bindings::new()];
    for parameter in parameters {
        let values: Vec<&Term> = reader.objects(node, parameter.property.as_ref()).collect();
        if values.is_empty() && parameter.is_optional {
            continue;
        }
        let mut longer = Vec::new();
        for start in &combinations {
            for &value in &values {
                reader.count_part(at, 0)?;
                let mut combination = start.clone();
                combination.push((parameter.variable.clone(), value.clone()));
                longer.push(combination);
            }
        }
        combinations = longer;
    }
    Ok(combinations)
}
