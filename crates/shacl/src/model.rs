//! The shapes, rules and functions of a shapes graph, in the form that the crate runs and
//! translates.

use std::sync::Arc;

use leafward_sparql::walk::Variables;
use oxrdf::{NamedNode, Term, Variable};
use rustc_hash::FxHashMap;
use spargebra::algebra::{Expression, GraphPattern, PropertyPathExpression as Path};
use spargebra::term::TriplePattern;

/// An index into `Model::shapes`.
pub(crate) type ShapeId = usize;
pub(crate) type Bindings = Vec<(Variable, Term)>;

pub(crate) fn variable(name: &str) -> Variable {
    Variable::new_unchecked(name)
}

#[derive(Debug, Default)]
pub(crate) struct Model {
    pub shapes: Vec<Shape>,
    pub functions: FxHashMap<NamedNode, Function>,
}

#[derive(Debug)]
pub(crate) struct Shape {
    pub node: Term,
    pub path: Option<Path>,
    pub targets: Vec<Target>,
    /// The constraints, each with the IRI of its constraint component.
    pub constraints: Vec<(NamedNode, Constraint)>,
    pub rules: Vec<Rule>,
    pub severity: Term,
    pub order: f64,
    pub is_deactivated: bool,
}

#[derive(Debug)]
pub(crate) enum Target {
    Node(Term),
    Class(NamedNode),
    SubjectsOf(NamedNode),
    ObjectsOf(NamedNode),
    Select(Arc<Query>, Bindings),
}

/// A constraint on the whole set of a focus node's value nodes.
#[derive(Debug)]
pub(crate) enum Constraint {
    /// A check that each value node must pass.
    Each(Check),
    /// Bounds the number of value nodes that conform to `qualified` and to none of `siblings`.
    Count {
        min: usize,
        max: Option<usize>,
        qualified: Option<ShapeId>,
        siblings: Vec<ShapeId>,
    },
    UniqueLang,
    Equals(NamedNode),
    Disjoint(NamedNode),
    /// A test that must hold between each `?value` and each `?other` value of the property.
    Compare(NamedNode, Expression),
    HasValue(Term),
    Closed(Vec<NamedNode>),
    Property(ShapeId),
    /// A query whose every solution is a violation.
    Select(Arc<Query>, Bindings),
}

/// A constraint on a single value node.
#[derive(Debug)]
pub(crate) enum Check {
    Class(NamedNode),
    Datatype(NamedNode),
    /// An expression on `?value`. An evaluation error counts as a violation.
    Test(Expression),
    In(Vec<Term>),
    Not(ShapeId),
    And(Vec<ShapeId>),
    Or(Vec<ShapeId>),
    Xone(Vec<ShapeId>),
    Ask(Arc<Query>, Bindings),
    Expression(NodeExpression),
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub body: Body,
    pub conditions: Vec<ShapeId>,
    pub order: f64,
    pub is_deactivated: bool,
}

#[derive(Debug)]
pub(crate) enum Body {
    Triple([NodeExpression; 3]),
    Construct { query: Arc<Query>, binds_this: bool },
}

#[derive(Debug)]
pub(crate) enum NodeExpression {
    This,
    Constant(Term),
    Path(Path, Box<NodeExpression>),
    Filter(ShapeId, Box<NodeExpression>),
    Union(Vec<NodeExpression>),
    Intersection(Vec<NodeExpression>),
    Call(NamedNode, Vec<NodeExpression>),
}

#[derive(Clone, Debug)]
pub(crate) struct Parameter {
    pub property: NamedNode,
    pub variable: Variable,
    pub is_optional: bool,
}

/// Returns the variables that the parameters bind.
pub(crate) fn variables_of(parameters: &[Parameter]) -> Vec<Variable> {
    let variable = |parameter: &Parameter| parameter.variable.clone();
    parameters.iter().map(variable).collect()
}

#[derive(Debug)]
pub(crate) struct Function {
    pub parameters: Vec<Parameter>,
    pub query: Arc<Query>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Select,
    Ask,
    Construct,
}

#[derive(Debug)]
pub(crate) struct Query {
    pub form: Form,
    pub pattern: GraphPattern,
    /// The variables that the query's solutions have, in order.
    pub variables: Vec<Variable>,
    pub template: Vec<TriplePattern>,
    pub base_iri: Option<String>,
    /// Every variable that occurs in the pattern.
    pub mentioned: Variables,
    /// The SHACL functions that the query calls.
    pub calls: Vec<NamedNode>,
    /// A hash of the query's text, which seeds its random functions and new blank nodes.
    pub digest: u64,
}

/// A rule that has been selected to run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SelectedRule {
    pub shape: ShapeId,
    pub rule: usize,
    /// Rules of equal order share a stage. A rule sees what rules of lower stages have inferred.
    pub stage: usize,
    /// Whether the rule runs only on focus nodes that meet its shape's own constraints.
    pub must_conform: bool,
}

impl Model {
    /// Returns the queries of all targets, constraints, rules and functions.
    pub fn queries(&self) -> impl Iterator<Item = &Arc<Query>> {
        let of_shapes = self.shapes.iter().flat_map(|shape| {
            let targets = shape.targets.iter().filter_map(|target| match target {
                Target::Select(query, _) => Some(query),
                _ => None,
            });
            let constraints = shape.constraints.iter().filter_map(|(_, one)| match one {
                Constraint::Select(query, _) | Constraint::Each(Check::Ask(query, _)) => {
                    Some(query)
                }
                _ => None,
            });
            let rules = shape.rules.iter().filter_map(|rule| match &rule.body {
                Body::Construct { query, .. } => Some(query),
                Body::Triple(_) => None,
            });
            targets.chain(constraints).chain(rules)
        });
        of_shapes.chain(self.functions.values().map(|function| &function.query))
    }

    pub fn active_rules(&self) -> Vec<SelectedRule> {
        self.select(|shape, rule| !shape.is_deactivated && !rule.is_deactivated)
    }

    /// Returns the wanted rules, sorted by their shapes' `sh:order` and then by their own.
    pub fn select(&self, is_wanted: impl Fn(&Shape, &Rule) -> bool) -> Vec<SelectedRule> {
        let mut found = Vec::new();
        for (id, shape) in self.shapes.iter().enumerate() {
            let rules = shape.rules.iter().enumerate();
            let wanted = rules.filter(|(_, rule)| is_wanted(shape, rule));
            found.extend(wanted.map(|(index, rule)| ([shape.order, rule.order], id, index)));
        }
        found.sort_by(|(a, ..), (b, ..)| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
        let stages = found.chunk_by(|a, b| a.0 == b.0).enumerate();
        let selected = stages.flat_map(|(stage, rules)| {
            rules.iter().map(move |&(_, shape, rule)| SelectedRule {
                shape,
                rule,
                stage,
                must_conform: false,
            })
        });
        selected.collect()
    }
}
