//! The state of a run, which bounds how deeply shapes, node expressions and functions nest.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Mutex};

use oxrdf::{Graph, Term};

use super::query::Calls;
use super::{Outcome, Store, Violation};
use crate::model::{Model, ShapeId};
use crate::{InferError, Options, Shapes};

const DEPTH_MAX: usize = 64;

/// The state of one call of `infer` or `validate`.
pub struct Run<'a> {
    pub model: &'a Model,
    pub options: &'a Options,
    pub store: Store<'a>,
    pub calls: Arc<Mutex<Calls>>,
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

    pub fn nested<T>(&self, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        if self.depth.get() == DEPTH_MAX {
            return Err(InferError::TooDeep(DEPTH_MAX));
        }
        self.store.charge(1)?;
        self.depth.update(|depth| depth + 1);
        let outcome = work();
        self.depth.update(|depth| depth - 1);
        outcome
    }

    /// Runs `check` one level deeper, unless the same shape is already being checked on `focus`.
    pub fn unless_recursive(
        &self,
        id: ShapeId,
        focus: &Term,
        check: impl FnOnce() -> Outcome<Vec<Violation>>,
    ) -> Outcome<Vec<Violation>> {
        let entry = (id, focus.clone());
        if self.in_progress.borrow().contains(&entry) {
            return Ok(Vec::new());
        }
        self.in_progress.borrow_mut().push(entry);
        let outcome = self.nested(check);
        self.in_progress.borrow_mut().pop();
        outcome
    }

    pub fn is_measured(&self, property: &str) -> bool {
        self.options.measured.iter().any(|iri| iri == property)
    }
}
