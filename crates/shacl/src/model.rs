//! Shapes, rules and functions, as read from a shapes graph.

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
    /// Each with its constraint component.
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

#[derive(Debug)]
pub(crate) enum Constraint {
    /// Must hold for each value.
    Each(Check),
    /// Of the values that conform to `qualified` and to none of `siblings`.
    Count {
        min: usize,
        max: Option<usize>,
        qualified: Option<ShapeId>,
        siblings: Vec<ShapeId>,
    },
    UniqueLang,
    Equals(NamedNode),
    Disjoint(NamedNode),
    /// A test on `?value` and each `?other` value of the property.
    Compare(NamedNode, Expression),
    HasValue(Term),
    Closed(Vec<NamedNode>),
    Property(ShapeId),
    /// Each solution is a violation.
    Select(Arc<Query>, Bindings),
}

#[derive(Debug)]
pub(crate) enum Check {
    Class(NamedNode),
    Datatype(NamedNode),
    /// On `?value`. An error is a violation.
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
    /// The columns of its solutions.
    pub variables: Vec<Variable>,
    pub template: Vec<TriplePattern>,
    pub base_iri: Option<String>,
    /// Every variable written in the pattern.
    pub mentioned: Variables,
    /// The SHACL functions that it calls.
    pub calls: Vec<NamedNode>,
    pub digest: u64,
}

/// A rule chosen to run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Selected {
    pub shape: ShapeId,
    pub rule: usize,
    /// Rules see what those of a lower stage have inferred.
    pub stage: usize,
    /// Whether the shape's own constraints are a condition.
    pub must_conform: bool,
}

impl Model {
    pub fn active_rules(&self) -> Vec<Selected> {
        self.select(|shape, rule| !shape.is_deactivated && !rule.is_deactivated)
    }

    /// By the order of their shapes, and then by their own.
    pub fn select(&self, is_wanted: impl Fn(&Shape, &Rule) -> bool) -> Vec<Selected> {
        let mut found = Vec::new();
        for (id, shape) in self.shapes.iter().enumerate() {
            let rules = shape.rules.iter().enumerate();
            let wanted = rules.filter(|(_, rule)| is_wanted(shape, rule));
            found.extend(wanted.map(|(index, rule)| ([shape.order, rule.order], id, index)));
        }
        found.sort_by(|(a, ..), (b, ..)| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
        let stages = found.chunk_by(|a, b| a.0 == b.0).enumerate();
        let selected = stages.flat_map(|(stage, rules)| {
            rules.iter().map(move |&(_, shape, rule)| Selected {
                shape,
                rule,
                stage,
                must_conform: false,
            })
        });
        selected.collect()
    }
}
