//! Finds the shortest lasso that satisfies a formula. A lasso is a stem followed by a loop.
//!
//! The shortest accepting lasso of the product is found first. If the automaton needs several
//! rounds of the model's loop, the model has a shorter lasso than the product, so the model's
//! shorter paths are then enumerated too.

use rustc_hash::{FxHashMap, FxHashSet};

use super::path::{Explored, Path};
use super::product::Product;
use super::tableau::{EMPTY, SetId};
use crate::temporal::budget::{Bounded, Stop, fits_memory};
use crate::temporal::logic::Id;
use crate::temporal::model::{Model, State};

/// Finding the shortest lasso is NP-hard, so the work is limited to this once some lasso is known.
const SHORTENING_STEPS: usize = 50_000_000;
const VISIT_STEPS: usize = 8;
const VISIT_BYTES: usize = 48;

pub struct LassoSearch<'a, 'b, 'c> {
    model: &'a Model<'a>,
    product: &'c mut Product<'a, 'b>,
    explored: &'c Explored,
    id: Id,
    components: Vec<u32>,
    /// For each product node, whether it is the lowest-numbered node of a possible loop in an
    /// accepting component. A component is accepting if it fulfils every promise.
    is_loop_start: Vec<bool>,
    /// For each component, whether an accepting component is reachable from it.
    is_live: Vec<bool>,
}

fn length(best: &Option<Path>) -> usize {
    best.as_ref().map_or(usize::MAX, |path| path.states.len())
}

impl<'a, 'b, 'c> LassoSearch<'a, 'b, 'c> {
    pub fn new(
        model: &'a Model<'a>,
        product: &'c mut Product<'a, 'b>,
        explored: &'c Explored,
        id: Id,
    ) -> Bounded<Self> {
        let successors = &explored.successors;
        let pass_steps = successors.node_count() + successors.edge_count();
        product.tableau.budget.spend(4 * pass_steps)?;
        let components = successors.components();
        let component = |node: u32| components[node as usize] as usize;
        let mut unfulfilled: Vec<Option<SetId>> = vec![None; components.len()];
        let mut is_loop_start = vec![false; components.len()];
        let is_real = |&node: &u32| product.nodes[node as usize].0 != model.sink();
        let mut nodes: Vec<u32> = successors.nodes().filter(is_real).collect();
        for &node in &nodes {
            for edge in successors.edges(node) {
                let target = successors.target(edge);
                if component(target) == component(node) {
                    let known = &mut unfulfilled[component(node)];
                    *known = Some(product.tableau.intersect(*known, explored.promises[edge]));
                    is_loop_start[target as usize] |= target <= node;
                }
            }
        }
        let mut is_live: Vec<bool> = unfulfilled.iter().map(|&it| it == Some(EMPTY)).collect();
        nodes.sort_by_key(|&node| component(node));
        for node in nodes {
            is_loop_start[node as usize] &= unfulfilled[component(node)] == Some(EMPTY);
            is_live[component(node)] |=
                successors.of(node).iter().any(|&it| is_live[component(it)]);
        }
        Ok(LassoSearch {
            model,
            product,
            explored,
            id,
            components,
            is_loop_start,
            is_live,
        })
    }

    /// Replaces `best` by a shorter lasso, if there is one. After an error, `best` holds the
    /// shortest path found so far.
    pub fn improve(&mut self, best: &mut Option<Path>) -> Bounded<()> {
        let nodes = self.explored.successors.nodes();
        let starts: Vec<u32> = nodes
            .filter(|&it| self.is_loop_start[it as usize])
            .collect();
        let Some((&first, others)) = starts.split_first() else {
            return Ok(());
        };
        self.try_loop(first, best)?;
        let budget = self.product.tableau.budget;
        let shortened = budget.attempt(SHORTENING_STEPS, || {
            for &start in others {
                if !self.try_loop(start, best)? {
                    break;
                }
            }
            self.try_all_shorter(best)
        });
        shortened.ok_or(Stop::Steps)
    }

    fn state(&self, node: u32) -> State {
        self.product.nodes[node as usize].0
    }

    /// Searches breadth first for an accepting cycle from `start` through higher-numbered nodes.
    /// Returns `false` if the stem to `start` is too long to improve on `best`. Nodes are numbered
    /// breadth first, so the same is then true of every later start.
    fn try_loop(&mut self, start: u32, best: &mut Option<Path>) -> Bounded<bool> {
        let (explored, budget) = (self.explored, self.product.tableau.budget);
        let mut states = explored.stem(self.product, start);
        let loop_start = states.len();
        budget.spend(loop_start)?;
        // A visit is a node, the promises unfulfilled on the way to it, the index of the previous
        // visit, and the loop's length so far.
        let mut visits: Vec<(u32, Option<SetId>, usize, usize)> = vec![(start, None, 0, 1)];
        let mut seen = FxHashSet::default();
        let mut index = 0;
        while let Some(&(node, unfulfilled, _, loop_length)) = visits.get(index) {
            if loop_start + loop_length >= length(best) {
                return Ok(index > 0);
            }
            budget.spend(VISIT_STEPS * explored.successors.of(node).len())?;
            fits_memory(VISIT_BYTES * visits.len())?;
            for edge in explored.successors.edges(node) {
                let target = explored.successors.target(edge);
                let is_inside = self.components[target as usize] == self.components[start as usize];
                if target < start || !is_inside {
                    continue;
                }
                let promises = explored.promises[edge];
                let unfulfilled = self.product.tableau.intersect(unfulfilled, promises);
                if target == start && unfulfilled == EMPTY {
                    let back = std::iter::successors(Some(index), |&at| Some(visits[at].2));
                    states.extend(back.take(loop_length).map(|at| self.state(visits[at].0)));
                    states[loop_start..].reverse();
                    *best = Some(with_shortest_stem(states, loop_start));
                    return Ok(true);
                }
                if seen.insert((target, unfulfilled)) {
                    visits.push((target, Some(unfulfilled), index, loop_length + 1));
                }
            }
            index += 1;
        }
        Ok(true)
    }

    /// Enumerates the model's paths that are shorter than `best`, depth first, and evaluates the
    /// formula on each lasso among them. A path is abandoned once it leads to no live product node.
    fn try_all_shorter(&self, best: &mut Option<Path>) -> Bounded<()> {
        let (successors, budget) = (&self.explored.successors, self.product.tableau.budget);
        let formulas = self.product.tableau.formulas();
        let part_count = formulas.subformulas(self.id, |_| false).len();
        let mut states: Vec<State> = Vec::new();
        let mut positions: FxHashMap<State, Vec<usize>> = FxHashMap::default();
        let mut waiting = vec![(0, self.model.root, vec![0])];
        while let Some((depth, state, nodes)) = waiting.pop() {
            if depth + 1 >= length(best) {
                continue;
            }
            for left in states.drain(depth..) {
                positions.entry(left).or_default().pop();
            }
            states.push(state);
            positions.entry(state).or_default().push(depth);
            let targets = nodes.iter().flat_map(|&node| successors.of(node));
            budget.spend(VISIT_STEPS * (1 + targets.clone().count()))?;
            let mut next: Vec<(State, u32)> = targets
                .filter(|&&node| self.is_live[self.components[node as usize] as usize])
                .map(|&node| (self.state(node), node))
                .collect();
            next.sort_unstable();
            next.dedup();
            for group in next.chunk_by(|a, b| a.0 == b.0) {
                for &loop_start in positions.get(&group[0].0).into_iter().flatten() {
                    budget.spend(VISIT_STEPS * states.len() * part_count)?;
                    if self.product.holds_on_lasso(self.id, &states, loop_start) {
                        *best = Some(with_shortest_stem(states.clone(), loop_start));
                    }
                }
                waiting.push((depth + 1, group[0].0, group.iter().map(|it| it.1).collect()));
            }
        }
        Ok(())
    }
}

/// Returns the same infinite path with its loop started as early as possible.
fn with_shortest_stem(mut states: Vec<State>, mut loop_start: usize) -> Path {
    while loop_start > 0 && states.last() == Some(&states[loop_start - 1]) {
        states.pop();
        loop_start -= 1;
    }
    Path {
        states,
        loop_start: Some(loop_start),
        may_be_longer: false,
    }
}
