//! Solves formulas with placeholders, which is known as temporal logic query checking.
//!
//! The placeholders are bound one after another by backtracking, so each answer is found once, and
//! answers are in the order of the states.

mod bit_parallel;
mod forward;
mod values;

use std::ops::Range;

use super::adjacency::NONE;
use super::budget::{ANSWER_STEPS, Bounded};
use super::ctl::Checker;
use super::logic::Id;
use super::ltl::Search;
use super::model::State;
use super::syntax::Paths;
use bit_parallel::{BATCH_SIZE, Subgraph};
use forward::Forward;

/// The forward search may cost this many passes over the model for each subformula. Beyond that,
/// the bit-parallel checker tries all values in batches.
const FORWARD_PASSES_MAX: usize = 64;
const FORWARD_FREE_STEPS: usize = 10_000_000;

pub struct Query<'a, 'b> {
    checker: &'b mut Checker<'a>,
    placeholder_count: usize,
    /// The shard's index and the number of shards. Each shard takes a contiguous block of the first
    /// placeholder's values.
    shard: (usize, usize),
    /// The values of the placeholders that are bound so far.
    values: Vec<State>,
    emit: &'b mut dyn FnMut(&[State]) -> Bounded<()>,
}

impl<'a, 'b> Query<'a, 'b> {
    pub fn new(
        checker: &'b mut Checker<'a>,
        placeholder_count: usize,
        shard: (usize, usize),
        emit: &'b mut dyn FnMut(&[State]) -> Bounded<()>,
    ) -> Self {
        Query {
            checker,
            placeholder_count,
            shard,
            values: Vec::new(),
            emit,
        }
    }

    pub fn solve(&mut self, mut id: Id) -> Bounded<()> {
        let formulas = &mut self.checker.formulas;
        if formulas.contents(id).is_linear {
            if !formulas.is_ltl_and_ctl(id) {
                return self.solve_ltl(&mut Search::new(self.checker, id));
            }
            id = formulas.requantified(id, Paths::All);
        }
        let part_count = formulas.subformulas(id, |_| false).len();
        let pass_steps = self.checker.model.pass_steps() * part_count;
        let forward_steps = FORWARD_FREE_STEPS + FORWARD_PASSES_MAX * pass_steps;
        self.solve_ctl(&mut Forward::new(self.checker.model), id, forward_steps)
    }

    /// Returns the values that the next placeholder may take in this shard. The range depends only
    /// on the model, so the shards agree on it even if they stop at different limits.
    fn shard_range(&self) -> Range<State> {
        let (index, count) = if self.values.is_empty() {
            self.shard
        } else {
            (0, 1)
        };
        let state_count = u128::from(self.checker.model.sink());
        let border = |index: usize| (state_count * index as u128 / count as u128) as State;
        border(index)..border(index + 1)
    }

    /// Binds the next placeholder. It then emits an answer if all are bound, or else calls `rest`.
    fn bind(&mut self, value: State, rest: impl FnOnce(&mut Self) -> Bounded<()>) -> Bounded<()> {
        self.values.push(value);
        if self.values.len() == self.placeholder_count {
            self.checker.budget.spend(ANSWER_STEPS)?;
            (self.emit)(&self.values)?;
        } else {
            self.checker.budget.spend(1)?;
            rest(self)?;
        }
        self.values.pop();
        Ok(())
    }

    fn solve_ctl(&mut self, forward: &mut Forward, id: Id, forward_steps: usize) -> Bounded<()> {
        let (model, budget) = (self.checker.model, self.checker.budget);
        let found = budget.attempt(forward_steps, || {
            forward.at_root(self.checker, id, &self.values)
        });
        if let Some(found) = found {
            for value in found.within(self.shard_range()) {
                self.bind(value, |it| it.solve_ctl(forward, id, forward_steps))?;
            }
            return Ok(());
        }
        let subgraph = Subgraph::new(self.checker, &[model.root])?;
        for batch in Vec::from_iter(self.shard_range()).chunks(BATCH_SIZE) {
            let mask = subgraph.holds(self.checker, id, &self.values, batch, true)?;
            for value in bit_parallel::selected(batch, mask) {
                self.bind(value, |it| it.solve_ctl(forward, id, forward_steps))?;
            }
        }
        Ok(())
    }

    /// Solves an LTL formula. A first check makes the next placeholder false everywhere. Its
    /// verdict also applies to every value that the check did not visit, so only the visited states
    /// need checks of their own.
    fn solve_ltl(&mut self, search: &mut Search<'a>) -> Bounded<()> {
        let with = |values: &[State], last: State| [values, &[last]].concat();
        let nowhere = search.check(self.checker, &with(&self.values, NONE), true)?;
        let shard_range = self.shard_range();
        let candidates = if nowhere.holds {
            Vec::from_iter(shard_range)
        } else {
            let visited = nowhere.visited.iter().copied();
            Vec::from_iter(visited.filter(|it| shard_range.contains(it)))
        };
        for value in candidates {
            if nowhere.visited.binary_search(&value).is_err()
                || search
                    .check(self.checker, &with(&self.values, value), true)?
                    .holds
            {
                self.bind(value, |it| it.solve_ltl(search))?;
            }
        }
        Ok(())
    }
}
