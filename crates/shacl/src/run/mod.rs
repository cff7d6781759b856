//! Interprets the model on a data graph: runs each rule once, or validates.

mod nodes;
mod query;
mod store;
mod validate;

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Mutex};

use leafward_sparql::walk::terms;
use oxrdf::{Graph, Term, Triple};
use query::{Calls, digest, new_blank_node, value_in};
use rustc_hash::{FxHashMap, FxHashSet};
use spargebra::term::TermPattern;
use store::{SHAPES_GRAPH, Store};

use crate::model::{Bindings, Body, Model, Query, SelectedRule, Shape, ShapeId, variable};
use crate::term::{triple, triple_key};
use crate::{InferError, Options, Shapes};

pub(crate) use query::holds;
pub use validate::Violation;

const DEPTH_MAX: usize = 64;
/// The cost of inferring a triple. Keeping one takes far more memory than reading one.
const TRIPLE_STEPS: usize = 20;

type Outcome<T> = Result<T, InferError>;

/// The state of one call of `infer` or `validate`.
pub(crate) struct Run<'a> {
    model: &'a Model,
    options: &'a Options,
    store: Store<'a>,
    calls: Arc<Mutex<Calls>>,
    depth: Cell<usize>,
    /// The shapes and nodes being validated. If one recurs, the node is assumed to conform.
    in_progress: RefCell<Vec<(ShapeId, Term)>>,
}

impl<'a> Run<'a> {
    pub fn new(shapes: &'a Shapes, data: &'a Graph, options: &'a Options) -> Self {
        Run {
            model: &shapes.model,
            options,
            store: Store::new(data, &shapes.graph, options.steps_max),
            calls: Arc::default(),
            depth: Cell::new(0),
            in_progress: RefCell::default(),
        }
    }

    /// Returns every triple that the rules conclude, sorted, even those that the data already has.
    pub fn infer(mut self, selected: &[SelectedRule]) -> Outcome<Vec<Triple>> {
        let mut triples: Vec<Triple> = Vec::new();
        let mut stored_count = 0;
        for stage in selected.chunk_by(|a, b| a.stage == b.stage) {
            for triple in &triples[stored_count..] {
                if !self.store.data.contains(triple) {
                    self.store.inferred.insert(triple);
                }
            }
            stored_count = triples.len();
            self.clear_call_results();
            for of_shape in stage.chunk_by(|a, b| a.shape == b.shape) {
                let SelectedRule {
                    shape,
                    must_conform,
                    ..
                } = of_shape[0];
                for focus in self.focus_nodes(&self.model.shapes[shape])? {
                    if !must_conform || self.meets_constraints(shape, &focus)? {
                        of_shape
                            .iter()
                            .try_for_each(|rule| self.apply(rule, &focus, &mut triples))?;
                    }
                }
            }
        }
        triples.sort_unstable_by(|a, b| triple_key(a.as_ref()).cmp(&triple_key(b.as_ref())));
        triples.dedup();
        Ok(triples)
    }

    fn apply(
        &self,
        selected: &SelectedRule,
        focus: &Term,
        triples: &mut Vec<Triple>,
    ) -> Outcome<()> {
        let shape = &self.model.shapes[selected.shape];
        let rule = &shape.rules[selected.rule];
        if self.conforming_count(&rule.conditions, focus)? < rule.conditions.len() {
            return Ok(());
        }
        match &rule.body {
            Body::Triple([subjects, predicates, objects]) => {
                let (predicates, objects) =
                    (self.nodes(predicates, focus)?, self.nodes(objects, focus)?);
                for subject in self.nodes(subjects, focus)? {
                    for predicate in &predicates {
                        self.store.charge(objects.len() * TRIPLE_STEPS)?;
                        triples.extend(
                            objects
                                .iter()
                                .filter_map(|object| triple(&subject, predicate, object)),
                        );
                    }
                }
                Ok(())
            }
            Body::Construct { query, binds_this } => {
                let bindings = if *binds_this {
                    shape_bindings(shape, focus)
                } else {
                    Vec::new()
                };
                let seed = self.options.seed ^ query.digest ^ selected.rule as u64;
                self.construct(query, &bindings, seed, triples)
            }
        }
    }

    /// Runs a SPARQL rule. A new blank node's label is derived from its solution, so that it stays
    /// the same when other data changes.
    fn construct(
        &self,
        query: &Query,
        bindings: &Bindings,
        seed: u64,
        triples: &mut Vec<Triple>,
    ) -> Outcome<()> {
        let template: Vec<[TermPattern; 3]> = query.template.iter().map(terms).collect();
        let mut seen = FxHashSet::default();
        let is_new_blank = |term: &&TermPattern| {
            matches!(term, TermPattern::BlankNode(_)) && seen.insert((*term).clone())
        };
        let blanks: Vec<&TermPattern> = template.iter().flatten().filter(is_new_blank).collect();
        let mut repeats: FxHashMap<u64, u64> = FxHashMap::default();
        for row in self.rows(query, bindings)? {
            self.store.charge(template.len() * TRIPLE_STEPS)?;
            let mut row_seed = 0;
            if !blanks.is_empty() {
                let values = bindings.iter().map(|(_, value)| Some(value));
                row_seed = digest(seed, values.chain(row.iter().map(Option::as_ref)));
                let count = repeats.entry(row_seed).or_default();
                *count += 1;
                row_seed = row_seed.wrapping_add(*count);
            }
            let fill = |term: &TermPattern| match term {
                TermPattern::NamedNode(iri) => Some(Term::from(iri.clone())),
                TermPattern::Literal(literal) => Some(literal.clone().into()),
                TermPattern::Variable(name) => value_in(query, &row, bindings, name).cloned(),
                TermPattern::BlankNode(_) => {
                    let number = blanks.iter().position(|blank| *blank == term)?;
                    Some(new_blank_node(row_seed, number as u64).into())
                }
            };
            triples.extend(
                template
                    .iter()
                    .filter_map(|[s, p, o]| triple(&fill(s)?, &fill(p)?, &fill(o)?)),
            );
        }
        Ok(())
    }

    fn nested<T>(&self, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        if self.depth.get() == DEPTH_MAX {
            return Err(InferError::TooDeep(DEPTH_MAX));
        }
        self.store.charge(1)?;
        self.depth.update(|depth| depth + 1);
        let outcome = work();
        self.depth.update(|depth| depth - 1);
        outcome
    }

    fn is_measured(&self, property: &str) -> bool {
        self.options.measured.iter().any(|iri| iri == property)
    }
}

/// Returns the variables that are pre-bound in every query of a shape.
fn shape_bindings(shape: &Shape, focus: &Term) -> Bindings {
    vec![
        (variable("this"), focus.clone()),
        (variable("currentShape"), shape.node.clone()),
        (variable("shapesGraph"), SHAPES_GRAPH.into_owned().into()),
    ]
}
