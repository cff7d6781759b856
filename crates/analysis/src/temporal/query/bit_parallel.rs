//! Checks any CTL formula for 64 values of a placeholder at once. This is the labelling algorithm
//! with a word for each state, and a bit of the word for each value.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::values::ValueSet;
use crate::temporal::adjacency::{Adjacency, NONE};
use crate::temporal::budget::{Bounded, fits_memory};
use crate::temporal::ctl::Checker;
use crate::temporal::logic::{Atom, Id, Node};
use crate::temporal::model::State;
use crate::temporal::syntax::Paths;

/// One truth value for each value of a batch.
type Mask = u64;
pub const BATCH_SIZE: usize = Mask::BITS as usize;
/// The cost of adding one transition to a subgraph, which takes two hash lookups.
const BUILDING_STEPS: usize = 8;

/// Returns the values of the batch whose bits are set.
pub fn selected(batch: &[State], mask: Mask) -> impl Iterator<Item = State> {
    let values = batch.iter().enumerate();
    values.filter_map(move |(bit, &value)| (mask >> bit & 1 == 1).then_some(value))
}

fn all_if(is_all: bool) -> Mask {
    if is_all { Mask::MAX } else { 0 }
}

/// The part of a model that is reachable from some start states. Nodes are numbered in reverse
/// topological order of their components, so that fixpoints converge in few rounds.
pub struct Subgraph {
    states: Vec<State>,
    numbers: FxHashMap<State, u32>,
    starts: Vec<u32>,
    successors: Adjacency,
    predecessors: Adjacency,
}

impl Subgraph {
    pub fn new(checker: &Checker<'_>, starts: &[State]) -> Bounded<Subgraph> {
        let model = checker.model;
        let mut numbers: FxHashMap<State, u32> = starts.iter().map(|&it| (it, NONE)).collect();
        let mut states = starts.to_vec();
        let mut index = 0;
        while let Some(&state) = states.get(index) {
            let next = model.successors.of(state);
            checker.budget.spend(BUILDING_STEPS * (1 + next.len()))?;
            let is_new = |it: &&State| numbers.insert(**it, NONE).is_none();
            states.extend(next.iter().filter(is_new));
            index += 1;
        }
        states.reverse();
        states.sort_by_key(|&state| model.components[state as usize]);
        numbers.extend(states.iter().copied().zip(0..));
        let mut successors = Adjacency::default();
        for &state in &states {
            successors.push(model.successors.of(state).iter().map(|next| numbers[next]));
        }
        Ok(Subgraph {
            starts: starts.iter().map(|state| numbers[state]).collect(),
            predecessors: successors.reversed(),
            successors,
            states,
            numbers,
        })
    }

    fn pass_steps(&self) -> usize {
        self.states.len() + self.successors.edge_count()
    }

    /// Returns the values for which `id` holds in at least one start state. All values outside the
    /// subgraph give the same result, so the single candidate `NONE` represents them.
    pub fn values(
        &self,
        checker: &mut Checker<'_>,
        id: Id,
        earlier: &[State],
        is_optimistic: bool,
    ) -> Bounded<ValueSet> {
        let mut candidates = vec![NONE];
        candidates.extend(self.states.iter().filter(|&&it| it < checker.model.sink()));
        candidates[1..].sort_unstable();
        let estimated_steps = candidates.len() / BATCH_SIZE * self.pass_steps() * 4;
        checker.budget.check_remaining(estimated_steps)?;
        let mut set = ValueSet::default();
        for batch in candidates.chunks(BATCH_SIZE) {
            let mask = self.holds(checker, id, earlier, batch, is_optimistic)?;
            set.is_complement |= batch[0] == NONE && mask & 1 == 1;
            set.listed
                .extend(selected(batch, mask ^ all_if(set.is_complement)));
        }
        Ok(set)
    }

    /// Returns, for each value in `batch` of the placeholder that follows `earlier`, whether `id`
    /// holds in at least one start state.
    pub fn holds(
        &self,
        checker: &mut Checker<'_>,
        id: Id,
        earlier: &[State],
        batch: &[State],
        is_optimistic: bool,
    ) -> Bounded<Mask> {
        let is_fixed =
            |checker: &Checker<'_>, id| !checker.formulas.uses_first(id, earlier.len() + 1);
        let parts = checker
            .formulas
            .subformulas(id, |part| is_fixed(checker, part));
        fits_memory(parts.len() * self.states.len() * size_of::<Mask>())?;
        let mut rows: FxHashMap<Id, Vec<Mask>> = FxHashMap::default();
        for part in parts {
            checker.budget.spend(BATCH_SIZE + self.states.len())?;
            let pairs = |a: Id, b: Id| rows[&a].iter().zip(&rows[&b]);
            let row = match (checker.formulas.node(part), is_fixed(checker, part)) {
                (Node::Atom(Atom::Placeholder(index), sign), false) => match earlier.get(index) {
                    Some(&value) => self.placeholder(&[value; BATCH_SIZE], sign),
                    None => self.placeholder(batch, sign),
                },
                (Node::And(a, b), false) => pairs(a, b).map(|(a, b)| a & b).collect(),
                (Node::Or(a, b), false) => pairs(a, b).map(|(a, b)| a | b).collect(),
                (Node::Next(paths, along, a), false) => {
                    checker.budget.spend(self.pass_steps())?;
                    let (model, row) = (checker.model, &rows[&a]);
                    let next = |(&state, node)| {
                        let predicates = &model.predicates[model.successors.edges(state)];
                        let edges = self.successors.of(node).iter().zip(predicates);
                        let taken = edges.filter(|it| along.is_none_or(|wanted| wanted == *it.1));
                        quantified(paths, taken.map(|it| row[*it.0 as usize]))
                    };
                    self.states.iter().zip(0..).map(next).collect()
                }
                (Node::Until(paths, a, b), false) => {
                    let (a, b) = (&rows[&a], &rows[&b]);
                    self.fixpoint(checker, paths, 0, |at, next| b[at] | (a[at] & next))?
                }
                (Node::Release(paths, a, b), false) => {
                    let (a, b) = (&rows[&a], &rows[&b]);
                    self.fixpoint(checker, paths, Mask::MAX, |at, next| b[at] & (a[at] | next))?
                }
                _ => {
                    let label = checker.label(part, is_optimistic)?;
                    let masks = self.states.iter().map(|&it| all_if(label[it as usize]));
                    masks.collect()
                }
            };
            rows.insert(part, row);
        }
        let row = &rows[&id];
        let at_starts = self.starts.iter().map(|&it| row[it as usize]);
        Ok(quantified(Paths::Some, at_starts))
    }

    fn placeholder(&self, batch: &[State], is_positive: bool) -> Vec<Mask> {
        let mut row = vec![all_if(!is_positive); self.states.len()];
        for (bit, value) in batch.iter().enumerate() {
            if let Some(&node) = self.numbers.get(value) {
                row[node as usize] ^= 1 << bit;
            }
        }
        row
    }

    /// Computes a fixpoint with a worklist. Every node starts at `first`, and `rule` gives a node's
    /// new mask from the combined masks of its successors.
    fn fixpoint(
        &self,
        checker: &Checker<'_>,
        paths: Paths,
        first: Mask,
        rule: impl Fn(usize, Mask) -> Mask,
    ) -> Bounded<Vec<Mask>> {
        let mut row = vec![first; self.states.len()];
        let mut worklist: VecDeque<u32> = self.successors.nodes().collect();
        let mut is_queued = vec![true; self.states.len()];
        while let Some(node) = worklist.pop_front() {
            let (at, next) = (node as usize, self.successors.of(node));
            checker.budget.spend(1 + next.len())?;
            is_queued[at] = false;
            let mask = rule(
                at,
                quantified(paths, next.iter().map(|&it| row[it as usize])),
            );
            if std::mem::replace(&mut row[at], mask) != mask {
                let before = self.predecessors.of(node);
                checker.budget.spend(before.len())?;
                let is_new = |it: &&u32| !std::mem::replace(&mut is_queued[**it as usize], true);
                worklist.extend(before.iter().filter(is_new));
            }
        }
        Ok(row)
    }
}

fn quantified(paths: Paths, mask: impl Iterator<Item = Mask>) -> Mask {
    match paths {
        Paths::All => mask.fold(Mask::MAX, |all, one| all & one),
        _ => mask.fold(0, |any, one| any | one),
    }
}
