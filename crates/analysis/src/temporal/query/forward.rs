//! Finds all values of one placeholder in a single top-down pass over a CTL formula.
//!
//! The pass starts with the set that holds the root, and each operator maps the set forward: `EX`
//! to its successors, `EF` to the reachable states, and so on. The states that arrive at the
//! placeholder are its values. Operators that have no such rule fall back on `bit_parallel`.
//!
//! Earlier placeholders already have values. Later placeholders are approximated as in
//! [`Checker::label`], which keeps every value that can be part of an answer.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::bit_parallel::Subgraph;
use super::values::{Union, ValueSet};
use crate::temporal::adjacency::Adjacency;
use crate::temporal::budget::{Bounded, fits_memory};
use crate::temporal::ctl::Checker;
use crate::temporal::logic::{Atom, Id, Node, not};
use crate::temporal::model::{Model, State};
use crate::temporal::syntax::Paths;

/// A sorted set of states.
type States = Rc<[State]>;

/// The fixed cost of visiting one formula with one set of states.
const CALL_STEPS: usize = 32;
/// The cost of adding one state to a set.
const STATE_STEPS: usize = 4;

/// The cache that the passes of one query share.
pub struct Forward {
    root: States,
    /// The latest input and output states of a formula, by the formula, the number of earlier
    /// values and `is_optimistic`.
    cache: FxHashMap<(Id, usize, bool), (States, States)>,
    cached_count: usize,
}

impl Forward {
    pub fn new(model: &Model<'_>) -> Self {
        Forward {
            root: Rc::new([model.root]),
            cache: FxHashMap::default(),
            cached_count: 0,
        }
    }

    /// Returns the values of the next placeholder for which `id` can hold at the root.
    pub fn at_root(
        &mut self,
        checker: &mut Checker<'_>,
        id: Id,
        earlier: &[State],
    ) -> Bounded<ValueSet> {
        let root = self.root.clone();
        let mut pass = Pass {
            forward: self,
            checker,
            earlier,
        };
        pass.values(id, &root, true)
    }
}

struct Pass<'a, 'b> {
    forward: &'b mut Forward,
    checker: &'b mut Checker<'a>,
    earlier: &'b [State],
}

impl Pass<'_, '_> {
    /// Returns whether `id` contains neither the current placeholder nor an earlier one, so that
    /// its label can be used as it is.
    fn is_fixed(&self, id: Id) -> bool {
        !self.checker.formulas.uses_first(id, self.earlier.len() + 1)
    }

    /// Returns the values for which `id` holds in at least one of `states`.
    fn values(&mut self, id: Id, states: &States, is_optimistic: bool) -> Bounded<ValueSet> {
        let (model, budget) = (self.checker.model, self.checker.budget);
        budget.spend(CALL_STEPS)?;
        if states.is_empty() {
            return Ok(ValueSet::default());
        }
        if self.is_fixed(id) {
            let holding = self.cached(id, states, is_optimistic, |it| {
                it.holding(&[id], states, is_optimistic)
            })?;
            return Ok(ValueSet::all_if(!holding.is_empty()));
        }
        match self.checker.formulas.node(id) {
            Node::Atom(Atom::Placeholder(index), sign) => self.placeholder(index, sign, states),
            Node::Or(a, b) => {
                let mut union = Union::default();
                union.add(self.values(a, states, is_optimistic)?);
                if !union.is_all() {
                    union.add(self.values(b, states, is_optimistic)?);
                }
                Ok(union.finish())
            }
            Node::And(..) => self.conjunction(id, states, is_optimistic),
            Node::Next(Paths::Some, along, a) => {
                let next = self.cached(id, states, is_optimistic, |it| {
                    let next = states.iter().flat_map(|&state| model.along(state, along));
                    it.sorted(next.collect())
                })?;
                self.values(a, &next, is_optimistic)
            }
            Node::Until(Paths::Some, a, b) if self.is_fixed(a) => {
                let reached = self.cached(id, states, is_optimistic, |it| {
                    let through = it.checker.label(a, is_optimistic)?;
                    it.reached(&model.successors, states, |state| through[state as usize])
                })?;
                self.values(b, &reached, is_optimistic)
            }
            Node::Next(Paths::All, ..) => self.by_negation(id, states, is_optimistic),
            Node::Release(Paths::All, a, _) if self.is_fixed(a) => {
                self.by_negation(id, states, is_optimistic)
            }
            _ => {
                let subgraph = Subgraph::new(self.checker, states)?;
                subgraph.values(self.checker, id, self.earlier, is_optimistic)
            }
        }
    }

    fn placeholder(&self, index: usize, is_positive: bool, states: &States) -> Bounded<ValueSet> {
        if let Some(value) = self.earlier.get(index) {
            return Ok(ValueSet::all_if(if is_positive {
                states.binary_search(value).is_ok()
            } else {
                **states != [*value]
            }));
        }
        if !is_positive && states.len() > 1 {
            return Ok(ValueSet::all_if(true));
        }
        self.checker.budget.spend(STATE_STEPS * states.len())?;
        let term_count = states.partition_point(|&state| state < self.checker.model.sink());
        let set = ValueSet::of(states[..term_count].to_vec());
        Ok(if is_positive { set } else { set.complement() })
    }

    /// Handles a universal formula through its existential negation. In a single state, a formula
    /// holds for exactly the values for which its negation does not.
    fn by_negation(&mut self, id: Id, states: &States, is_optimistic: bool) -> Bounded<ValueSet> {
        self.in_each(states, |it, one| {
            Ok(it.values(not(id), one, !is_optimistic)?.complement())
        })
    }

    /// Returns the union of `values` applied to each state alone.
    fn in_each(
        &mut self,
        states: &States,
        values: impl Fn(&mut Self, &States) -> Bounded<ValueSet>,
    ) -> Bounded<ValueSet> {
        if states.len() == 1 {
            return values(self, states);
        }
        let mut union = Union::default();
        // The order is reversed because the sink is among the last states, and often yields all
        // values at once.
        for &state in states.iter().rev() {
            union.add(values(self, &States::from([state]))?);
            if union.is_all() {
                break;
            }
        }
        Ok(union.finish())
    }

    fn conjunction(&mut self, id: Id, states: &States, is_optimistic: bool) -> Bounded<ValueSet> {
        let conjuncts = self.checker.formulas.conjuncts(id);
        self.checker.budget.spend(CALL_STEPS * conjuncts.len())?;
        let (fixed, open): (Vec<Id>, Vec<Id>) =
            conjuncts.iter().partition(|&&it| self.is_fixed(it));
        let mut states = self.cached(id, states, is_optimistic, |it| {
            it.holding(&fixed, states, is_optimistic)
        })?;
        for &conjunct in &open {
            if states.len() > 1
                && let Some(mut support) = self.support(conjunct, states.len())?
            {
                support.retain(|state| states.binary_search(state).is_ok());
                states = support.into();
            }
        }
        if let [only] = open[..] {
            return self.values(only, &states, is_optimistic);
        }
        self.in_each(&states, |it, one| {
            let mut common = ValueSet::all_if(true);
            for &conjunct in &open {
                if !common.is_empty() {
                    common = common.intersection(it.values(conjunct, one, is_optimistic)?);
                }
            }
            Ok(common)
        })
    }

    /// Returns a superset of the states in which `id` holds, by searching backward from an earlier
    /// placeholder's value, or `None` if no such set is cheap to find. The set will filter `count`
    /// states, so a long search is skipped when `count` is small.
    fn support(&mut self, id: Id, count: usize) -> Bounded<Option<Vec<State>>> {
        if !self.checker.formulas.uses_first(id, self.earlier.len()) {
            return Ok(None);
        }
        self.checker.budget.spend(CALL_STEPS)?;
        let before = &self.checker.model.predecessors;
        match self.checker.formulas.node(id) {
            Node::Atom(Atom::Placeholder(index), true) => Ok(Some(vec![self.earlier[index]])),
            Node::And(a, b) => match self.support(a, count)? {
                None => self.support(b, count),
                found => Ok(found),
            },
            Node::Next(Paths::Some, _, a) => {
                let Some(states) = self.support(a, count)? else {
                    return Ok(None);
                };
                let previous = states.iter().flat_map(|&it| before.of(it));
                self.sorted(previous.copied().collect()).map(Some)
            }
            Node::Until(_, _, b) if count > CALL_STEPS => self
                .support(b, count)?
                .map(|states| self.reached(before, &states, |_| true))
                .transpose(),
            _ => Ok(None),
        }
    }

    /// Runs `work`, which must not depend on the earlier values, unless its result for these same
    /// states is cached.
    fn cached(
        &mut self,
        id: Id,
        states: &States,
        is_optimistic: bool,
        work: impl FnOnce(&mut Self) -> Bounded<Vec<State>>,
    ) -> Bounded<States> {
        let key = (id, self.earlier.len(), is_optimistic);
        if let Some((before, after)) = self.forward.cache.get(&key)
            && Rc::ptr_eq(before, states)
        {
            return Ok(after.clone());
        }
        let after: States = work(self)?.into();
        let forward = &mut *self.forward;
        let replaced = forward.cache.insert(key, (states.clone(), after.clone()));
        forward.cached_count += after.len();
        forward.cached_count -= replaced.map_or(0, |it| it.1.len());
        fits_memory(forward.cached_count * size_of::<State>())?;
        Ok(after)
    }

    /// Returns those of `states` in which all the formulas hold.
    fn holding(
        &mut self,
        ids: &[Id],
        states: &[State],
        is_optimistic: bool,
    ) -> Bounded<Vec<State>> {
        self.checker.budget.spend(states.len() * (1 + ids.len()))?;
        let mut states = states.to_vec();
        for &id in ids {
            let label = self.checker.label(id, is_optimistic)?;
            states.retain(|&state| label[state as usize]);
        }
        Ok(states)
    }

    fn sorted(&self, mut states: Vec<State>) -> Bounded<Vec<State>> {
        self.checker.budget.spend(STATE_STEPS * states.len())?;
        states.sort_unstable();
        states.dedup();
        Ok(states)
    }

    /// Returns the states that are reachable from `from` by leaving only states that `may_leave`
    /// accepts.
    fn reached(
        &self,
        edges: &Adjacency,
        from: &[State],
        may_leave: impl Fn(State) -> bool,
    ) -> Bounded<Vec<State>> {
        let mut seen: FxHashSet<State> = from.iter().copied().collect();
        let mut states = from.to_vec();
        let mut index = 0;
        while let Some(&state) = states.get(index) {
            if may_leave(state) {
                let successors = edges.of(state);
                self.checker.budget.spend(STATE_STEPS * successors.len())?;
                states.extend(successors.iter().filter(|&&next| seen.insert(next)));
            }
            index += 1;
        }
        self.sorted(states)
    }
}
