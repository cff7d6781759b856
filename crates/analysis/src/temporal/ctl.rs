//! The CTL model checker. It is the labelling algorithm of Clarke, Emerson and Sistla, which makes
//! one pass over the model for each operator.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::budget::{Bounded, Budget, fits_memory};
use super::logic::{Atom, Formulas, Id, Node, not};
use super::model::{Model, State};
use super::syntax::Paths;

/// The truth value of a formula in each state.
pub type Label = Rc<[bool]>;

/// Labels one model with formulas, and caches the label of each subformula.
pub struct Checker<'a> {
    pub model: &'a Model<'a>,
    pub budget: &'a Budget,
    pub formulas: Formulas,
    labels: FxHashMap<(Id, bool), Label>,
}

impl<'a> Checker<'a> {
    pub fn new(model: &'a Model<'a>, budget: &'a Budget) -> Self {
        Checker {
            model,
            budget,
            formulas: Formulas::default(),
            labels: FxHashMap::default(),
        }
    }

    /// Returns the states in which a formula holds.
    ///
    /// Placeholders are approximated: each placeholder literal, negated or not, is read as
    /// `is_optimistic`. With `true`, the label includes every state in which some values satisfy
    /// the formula. With `false`, it includes only states in which all values do.
    pub fn label(&mut self, id: Id, is_optimistic: bool) -> Bounded<Label> {
        let has_placeholders = self.formulas.contents(id).placeholders != 0;
        let key = (id, is_optimistic && has_placeholders);
        if let Some(label) = self.labels.get(&key) {
            return Ok(label.clone());
        }
        let node = self.formulas.node(id);
        let is_dual = matches!(node, Node::Release(..) | Node::Next(Paths::All, ..));
        let label: Label = if is_dual {
            let opposite = self.label(not(id), !is_optimistic)?;
            opposite.iter().map(|holds| !holds).collect()
        } else {
            let mut operands = Vec::new();
            for operand in node.operands() {
                operands.push(self.label(operand, is_optimistic)?);
            }
            self.budget.spend(self.model.pass_steps())?;
            self.apply(node, &operands, is_optimistic).into()
        };
        fits_memory(self.labels.len() * label.len())?;
        self.labels.insert(key, label.clone());
        Ok(label)
    }

    fn apply(&self, node: Node, operands: &[Label], is_optimistic: bool) -> Vec<bool> {
        let model = self.model;
        let each = |holds: &dyn Fn(usize) -> bool| (0..model.state_count()).map(holds).collect();
        let only = |states: &mut dyn Iterator<Item = State>, is_positive: bool| {
            let mut label = vec![!is_positive; model.state_count()];
            states.for_each(|state| label[state as usize] = is_positive);
            label
        };
        match (node, operands) {
            (Node::Constant(value), _) => each(&|_| value),
            (Node::Atom(Atom::Term(term), sign), _) => {
                only(&mut model.state(term).into_iter(), sign)
            }
            (Node::Atom(Atom::Class(class), sign), _) => only(&mut model.instances(class), sign),
            (Node::And(..), [a, b]) => each(&|state| a[state] && b[state]),
            (Node::Or(..), [a, b]) => each(&|state| a[state] || b[state]),
            (Node::Next(_, along, _), [a]) => {
                each(&|state| model.along(state as State, along).any(|it| a[it as usize]))
            }
            (Node::Until(paths, ..), [a, b]) => self.until(paths, a, b),
            // The only remaining case is a placeholder.
            _ => each(&|_| is_optimistic),
        }
    }

    /// Computes the least fixpoint of `through U goal` by a backward search from the `goal` states.
    /// A `through` state joins once one of its successors has joined (`E`), or all of them have
    /// (`A`).
    fn until(&self, paths: Paths, through: &[bool], goal: &[bool]) -> Vec<bool> {
        let successors = &self.model.successors;
        let mut label = goal.to_vec();
        let needed = |state| match paths {
            Paths::All => successors.of(state).len() as u32,
            _ => 1,
        };
        let mut missing_successors: Vec<u32> = successors.nodes().map(needed).collect();
        let mut worklist: Vec<State> = successors.nodes().filter(|&it| goal[it as usize]).collect();
        while let Some(state) = worklist.pop() {
            for &before in self.model.predecessors.of(state) {
                let index = before as usize;
                if through[index] && !label[index] {
                    missing_successors[index] -= 1;
                    if missing_successors[index] == 0 {
                        label[index] = true;
                        worklist.push(before);
                    }
                }
            }
        }
        label
    }
}
