//! Builds the model from a shapes graph. Every ill-formed shape is refused here, before anything
//! runs.

mod constraint;
mod expression;
mod query;
mod values;

use leafward_sparql::TextError;
use oxrdf::vocab::{rdf, rdfs};
use oxrdf::{NamedNode, Term};
use query::PreBinding;
use rustc_hash::FxHashMap;
use values::name;

use crate::ONCE;
use crate::model::{
    Bindings, Body, Form, Function, Model, Parameter, Rule, Shape, ShapeId, Target, variable,
    variables_of,
};
use crate::term::{local_name, sh};
use crate::turtle::{Document, Statement};

type Read<T> = Result<T, TextError>;

/// The state of building a model. In its methods, `at` is the statement at which errors are
/// reported.
struct Reader<'a> {
    document: &'a Document<'a>,
    /// The shapes referred to so far, by id. A reference only assigns an id, and the shape is read
    /// later, so shapes may refer to each other in cycles.
    nodes: Vec<Term>,
    ids: FxHashMap<Term, ShapeId>,
    /// The parameters of each declared function.
    signatures: FxHashMap<NamedNode, Vec<Parameter>>,
    /// The declared constraint components, with their parameters.
    components: Vec<(NamedNode, Vec<Parameter>)>,
    part_count: usize,
}

pub(crate) fn read(document: &Document<'_>) -> Read<Model> {
    let mut reader = Reader {
        document,
        nodes: Vec::new(),
        ids: FxHashMap::default(),
        signatures: FxHashMap::default(),
        components: Vec::new(),
        part_count: 0,
    };
    reader.check_vocabulary()?;
    let functions = reader.instances("SPARQLFunction");
    for (iri, _) in &functions {
        let parameters = reader.parameters(&iri.clone().into())?;
        reader.signatures.insert(iri.clone(), parameters);
    }
    for (iri, _) in reader.instances("ConstraintComponent") {
        let parameters = reader.parameters(&iri.clone().into())?;
        reader.components.push((iri, parameters));
    }
    let mut model = Model::default();
    for (iri, statement) in functions {
        let function = reader.function(&iri, statement)?;
        model.functions.insert(iri, function);
    }
    for statement in &document.statements {
        let triple = &statement.triple;
        let is_typed = triple.predicate == rdf::TYPE
            && ["NodeShape", "PropertyShape"]
                .iter()
                .any(|class| triple.object == sh(class).into());
        if is_typed
            || name(statement).is_some_and(|name| name == "rule" || name.starts_with("target"))
        {
            reader.id(&triple.subject.clone().into());
        }
    }
    while let Some(node) = reader.nodes.get(model.shapes.len()).cloned() {
        model.shapes.push(reader.shape(node)?);
    }
    Ok(model)
}

impl<'a> Reader<'a> {
    fn id(&mut self, node: &Term) -> ShapeId {
        *self.ids.entry(node.clone()).or_insert_with(|| {
            self.nodes.push(node.clone());
            self.nodes.len() - 1
        })
    }

    fn shape_at(&mut self, at: &Statement, node: &Term) -> Read<ShapeId> {
        if node.is_literal() {
            return self.expected(at, "a shape, not a literal");
        }
        Ok(self.id(node))
    }

    fn shape(&mut self, node: Term) -> Read<Shape> {
        let path = self.one(&node, "path")?;
        let path = path
            .map(|at| self.path(at, &at.triple.object, 0))
            .transpose()?;
        let targets = self.targets(&node)?;
        let is_once = matches!(&targets[..], [Target::Node(Term::NamedNode(iri))] if iri == ONCE);
        let rules = self
            .all(&node, "rule")
            .into_iter()
            .map(|at| self.rule(at, !is_once));
        Ok(Shape {
            rules: rules.collect::<Read<_>>()?,
            constraints: self.constraints(&node, path.as_ref())?,
            severity: self
                .one(&node, "severity")?
                .map_or(sh("Violation").into(), |at| at.triple.object.clone()),
            order: self.order(&node)?,
            is_deactivated: self.flag(&node, "deactivated")?,
            node,
            path,
            targets,
        })
    }

    fn targets(&mut self, node: &Term) -> Read<Vec<Target>> {
        let mut targets = Vec::new();
        if let Term::NamedNode(iri) = node
            && self.is_a(node, &rdfs::CLASS.into_owned().into())
        {
            targets.push(Target::Class(iri.clone()));
        }
        for at in self.document.about(node) {
            targets.push(match name(at) {
                Some("targetNode") => Target::Node(at.triple.object.clone()),
                Some("targetClass") => Target::Class(self.iri(at)?),
                Some("targetSubjectsOf") => Target::SubjectsOf(self.iri(at)?),
                Some("targetObjectsOf") => Target::ObjectsOf(self.iri(at)?),
                Some("target") => match self.sparql_target(at)? {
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
    fn sparql_target(&mut self, at: &Statement) -> Read<Option<Target>> {
        let node = &at.triple.object;
        let mut holders = std::iter::once(node).chain(self.objects(node, rdf::TYPE));
        let Some(holder) = holders.find(|holder| !self.all(holder, "select").is_empty()) else {
            return self.expected(
                at,
                "a node with sh:select, or of a sh:SPARQLTargetType in this text",
            );
        };
        let parameters = self.parameters(holder)?;
        let select = self.required(at, holder, "select")?;
        let binding = PreBinding::lenient(variables_of(&parameters));
        let query = self.query(select, Form::Select, &binding)?;
        if !query.variables.contains(&variable("this")) {
            return self.expected(select, "a query that selects ?this");
        }
        let arguments = self.arguments(at, node, &parameters)?.into_iter().next();
        Ok(arguments.map(|arguments| Target::Select(query, arguments)))
    }

    fn rule(&mut self, at: &Statement, binds_this: bool) -> Read<Rule> {
        let node = &at.triple.object;
        let is_triple_rule = ["subject", "predicate", "object"]
            .iter()
            .any(|name| !self.all(node, name).is_empty());
        let body = match self.one(node, "construct")? {
            Some(construct) if !is_triple_rule => {
                let bound = binds_this.then(|| variable("this")).into_iter().collect();
                let query = self.query(construct, Form::Construct, &PreBinding::lenient(bound))?;
                Body::Construct { query, binds_this }
            }
            None if is_triple_rule => {
                let mut part = |name| {
                    let statement = self.required(at, node, name)?;
                    self.expression(statement, &statement.triple.object, 0)
                };
                Body::Triple([part("subject")?, part("predicate")?, part("object")?])
            }
            _ => {
                return self.expected(
                    at,
                    "either sh:construct, or sh:subject, sh:predicate and sh:object",
                );
            }
        };
        let mut conditions = Vec::new();
        for at in self.all(node, "condition") {
            let shape = &at.triple.object;
            if self.objects(shape, rdf::FIRST).next().is_some() {
                conditions.extend(self.shapes_in_list(at)?);
            } else if shape.is_named_node() && self.document.about(shape).next().is_none() {
                // Every node conforms to an empty shape, so a misspelt name would make the rule
                // always fire.
                return self.expected(
                    at,
                    &format!("a shape, but this text says nothing of {shape}"),
                );
            } else {
                conditions.push(self.shape_at(at, shape)?);
            }
        }
        Ok(Rule {
            body,
            conditions,
            order: self.order(node)?,
            is_deactivated: self.flag(node, "deactivated")?,
        })
    }

    fn function(&mut self, iri: &NamedNode, at: &Statement) -> Read<Function> {
        let node = iri.clone().into();
        let parameters = self.signatures[iri].clone();
        let (statement, form) = match (self.one(&node, "select")?, self.one(&node, "ask")?) {
            (Some(select), None) => (select, Form::Select),
            (None, Some(ask)) => (ask, Form::Ask),
            _ => {
                return self.fail(
                    at,
                    format!("the function {iri} needs either sh:select or sh:ask"),
                );
            }
        };
        let binding = PreBinding::lenient(variables_of(&parameters));
        let query = self.query(statement, form, &binding)?;
        if form == Form::Select && query.variables.len() != 1 {
            return self.expected(
                statement,
                "a query that selects one variable, the function's result",
            );
        }
        Ok(Function { parameters, query })
    }

    /// Checks that the text declares `function`, and that it takes at least `given` arguments.
    fn check_call(&self, function: &NamedNode, given: usize) -> Result<(), String> {
        match self.signatures.get(function).map(Vec::len) {
            Some(count) if given <= count => Ok(()),
            Some(count) => Err(format!(
                "{function} is given {given} arguments, and takes {count}"
            )),
            None => Err(format!(
                "unknown function {function}; declare it as a sh:SPARQLFunction in this text"
            )),
        }
    }

    /// Reads the node's parameters, sorted by `sh:order` and then by name.
    fn parameters(&self, node: &Term) -> Read<Vec<Parameter>> {
        let mut found = Vec::new();
        for at in self.all(node, "parameter") {
            let node = &at.triple.object;
            let property = self.iri(self.required(at, node, "path")?)?;
            let parameter = Parameter {
                variable: variable(local_name(property.as_str())),
                is_optional: self.flag(node, "optional")?,
                property,
            };
            found.push((self.order(node)?, parameter));
        }
        found.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.variable.cmp(&b.1.variable)));
        Ok(found.into_iter().map(|(_, parameter)| parameter).collect())
    }

    /// Returns each combination of the values that `node` gives to the parameters.
    fn arguments(
        &mut self,
        at: &Statement,
        node: &Term,
        parameters: &[Parameter],
    ) -> Read<Vec<Bindings>> {
        let mut combinations = vec![Bindings::new()];
        for parameter in parameters {
            let values: Vec<&Term> = self.objects(node, parameter.property.as_ref()).collect();
            if values.is_empty() && parameter.is_optional {
                continue;
            }
            let mut longer = Vec::new();
            for start in &combinations {
                for &value in &values {
                    self.count_part(at, 0)?;
                    let mut combination = start.clone();
                    combination.push((parameter.variable.clone(), value.clone()));
                    longer.push(combination);
                }
            }
            combinations = longer;
        }
        Ok(combinations)
    }
}
