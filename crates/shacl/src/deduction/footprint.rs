//! Works out which triples rules can read and write.

use leafward_sparql::rewrite::number;
use leafward_sparql::walk::{Part, terms};
use oxrdf::vocab::{rdf, rdfs};
use oxrdf::{NamedNode, Term};
use rustc_hash::FxHashSet;
use spargebra::algebra::{GraphPattern, PropertyPathExpression as Path};
use spargebra::term::{TermPattern, TriplePattern};

use crate::model::{
    Body, Check, Constraint, Model, NodeExpression, Query, Rule, SelectedRule, Shape, ShapeId,
    Target,
};

/// A pattern of subject, predicate and object, in which `None` matches any term.
pub type Mask = [Option<Term>; 3];

/// An upper bound on what some rules read and write.
#[derive(Debug, Default)]
pub struct Footprint {
    pub reads: Vec<Mask>,
    /// The rules also read which nodes are instances of these classes and of their subclasses.
    pub classes: Vec<NamedNode>,
    pub writes: Vec<Mask>,
    pub reads_clock: bool,
}

/// Whether a rule can read a triple that a rule of a lower order infers.
pub fn is_chained(model: &Model, rules: &[SelectedRule]) -> bool {
    let mut written: Vec<Mask> = Vec::new();
    for stage in rules.chunk_by(|a, b| a.stage == b.stage) {
        let mut found = footprint(model, stage);
        // The data decides which classes are subclasses, so any rdf:type triple may be read.
        if !found.classes.is_empty() {
            found.reads.push(property(&rdf::TYPE.into_owned()));
        }
        let is_written = |read: &Mask| written.iter().any(|write| overlap(read, write));
        if found.reads.iter().any(is_written) {
            return true;
        }
        written.append(&mut found.writes);
    }
    false
}

fn overlap(a: &Mask, b: &Mask) -> bool {
    a.iter().zip(b).all(|pair| match pair {
        (Some(Term::Literal(a)), Some(Term::Literal(b))) if number(a).is_some() => {
            number(a) == number(b)
        }
        (Some(a), Some(b)) => a == b,
        _ => true,
    })
}

fn property(iri: &NamedNode) -> Mask {
    [None, Some(iri.clone().into()), None]
}

fn mask(triple: &TriplePattern) -> Mask {
    terms(triple).map(|term| match term {
        TermPattern::NamedNode(iri) => Some(iri.into()),
        TermPattern::Literal(literal) => Some(literal.into()),
        _ => None,
    })
}

pub fn footprint(model: &Model, rules: &[SelectedRule]) -> Footprint {
    let mut builder = FootprintBuilder::default();
    for selected in rules {
        let shape = &model.shapes[selected.shape];
        builder.rule(shape, &shape.rules[selected.rule]);
    }
    let (mut seen_shapes, mut seen_functions) = (FxHashSet::default(), FxHashSet::default());
    while let Some(id) = builder.shapes.pop() {
        if seen_shapes.insert(id) && !model.shapes[id].is_deactivated {
            builder.shape(&model.shapes[id]);
        }
    }
    while let Some(name) = builder.functions.pop() {
        if seen_functions.insert(name.clone()) {
            builder.query(&model.functions[&name].query);
        }
    }
    let mut found = builder.found;
    for masks in [&mut found.reads, &mut found.writes] {
        let mut seen = FxHashSet::default();
        masks.retain(|mask| seen.insert(mask.clone()));
    }
    found.classes.sort();
    found.classes.dedup();
    found
}

#[derive(Default)]
struct FootprintBuilder {
    found: Footprint,
    /// The shapes and the functions that have been referred to, and are still to be visited.
    shapes: Vec<ShapeId>,
    functions: Vec<NamedNode>,
}

impl FootprintBuilder {
    fn rule(&mut self, shape: &Shape, rule: &Rule) {
        for target in &shape.targets {
            match target {
                Target::Node(_) => {}
                Target::Class(class) => self.class(class),
                Target::SubjectsOf(iri) | Target::ObjectsOf(iri) => {
                    self.found.reads.push(property(iri))
                }
                Target::Select(query, _) => self.query(query),
            }
        }
        self.shapes.extend(&rule.conditions);
        match &rule.body {
            Body::Triple(parts) => {
                parts.iter().for_each(|part| self.expression(part));
                let written: Mask = parts.each_ref().map(|part| match part {
                    NodeExpression::Constant(term) => Some(term.clone()),
                    _ => None,
                });
                self.found.writes.push(written);
            }
            Body::Construct { query, .. } => {
                self.query(query);
                self.found.writes.extend(query.template.iter().map(mask));
            }
        }
    }

    fn class(&mut self, class: &NamedNode) {
        self.found.classes.push(class.clone());
        self.found
            .reads
            .push(property(&rdfs::SUB_CLASS_OF.into_owned()));
    }

    fn shape(&mut self, shape: &Shape) {
        shape.path.iter().for_each(|path| self.path(path));
        for (_, constraint) in &shape.constraints {
            match constraint {
                Constraint::Each(Check::Class(class)) => self.class(class),
                Constraint::Each(Check::Not(id)) | Constraint::Property(id) => {
                    self.shapes.push(*id)
                }
                Constraint::Each(Check::And(ids) | Check::Or(ids) | Check::Xone(ids)) => {
                    self.shapes.extend(ids)
                }
                Constraint::Each(Check::Ask(query, _)) | Constraint::Select(query, _) => {
                    self.query(query)
                }
                Constraint::Each(Check::Expression(expression)) => self.expression(expression),
                Constraint::Count {
                    qualified,
                    siblings,
                    ..
                } => self.shapes.extend(qualified.iter().chain(siblings)),
                Constraint::Equals(iri)
                | Constraint::Disjoint(iri)
                | Constraint::Compare(iri, _) => self.found.reads.push(property(iri)),
                Constraint::Closed(_) => self.found.reads.push([None, None, None]),
                Constraint::Each(Check::Datatype(_) | Check::Test(_) | Check::In(_))
                | Constraint::UniqueLang
                | Constraint::HasValue(_) => {}
            }
        }
    }

    fn expression(&mut self, expression: &NodeExpression) {
        match expression {
            NodeExpression::This | NodeExpression::Constant(_) => {}
            NodeExpression::Path(path, from) => {
                self.path(path);
                self.expression(from);
            }
            NodeExpression::Filter(shape, from) => {
                self.shapes.push(*shape);
                self.expression(from);
            }
            NodeExpression::Union(parts) | NodeExpression::Intersection(parts) => {
                parts.iter().for_each(|part| self.expression(part))
            }
            NodeExpression::Call(function, parts) => {
                self.functions.push(function.clone());
                parts.iter().for_each(|part| self.expression(part));
            }
        }
    }

    fn query(&mut self, query: &Query) {
        self.functions.extend(query.calls.iter().cloned());
        self.found.reads_clock |= Part::Pattern(&query.pattern).reads_clock();
        for pattern in Part::Pattern(&query.pattern).patterns() {
            match pattern {
                GraphPattern::Bgp { patterns } => {
                    self.found.reads.extend(patterns.iter().map(mask))
                }
                GraphPattern::Path { path, .. } => self.path(path),
                _ => {}
            }
        }
    }

    fn path(&mut self, path: &Path) {
        match path {
            Path::NamedNode(iri) => self.found.reads.push(property(iri)),
            Path::NegatedPropertySet(_) => self.found.reads.push([None, None, None]),
            Path::Reverse(inner)
            | Path::ZeroOrMore(inner)
            | Path::OneOrMore(inner)
            | Path::ZeroOrOne(inner) => self.path(inner),
            Path::Sequence(a, b) | Path::Alternative(a, b) => {
                [a, b].into_iter().for_each(|inner| self.path(inner))
            }
        }
    }
}
