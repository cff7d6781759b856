//! The product of a model and a tableau, built on the fly, and its emptiness check.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::tableau::{EMPTY, SetId, Tableau};
use crate::temporal::adjacency::NONE;
use crate::temporal::budget::{Bounded, fits_memory};
use crate::temporal::ctl::Label;
use crate::temporal::logic::{Atom, Id, Node, TRUE};
use crate::temporal::model::{Model, State};

const NODE_BYTES: usize = 64;
/// Following an edge takes a hash lookup, which costs as much as several plain steps.
const EDGE_STEPS: usize = 4;

/// The set of states in which one of the tableau's leaves holds.
pub enum Leaf {
    Label(Label),
    /// The leaf holds in this state only, or with `false` in all other states.
    At(State, bool),
}

impl Leaf {
    pub fn holds(&self, state: State) -> bool {
        match self {
            Leaf::Label(label) => label[state as usize],
            Leaf::At(only, is_positive) => (*only == state) == *is_positive,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Edge {
    pub target: u32,
    pub promises: SetId,
}

pub struct Product<'a, 'b> {
    pub tableau: &'b mut Tableau<'a>,
    /// Without a model, every sequence of letters counts as a path.
    model: Option<&'a Model<'a>>,
    pub leaves: Vec<Leaf>,
    /// Each node is a state and its obligations. Nodes are in order of discovery, so 0 is initial.
    pub nodes: Vec<(State, SetId)>,
    numbers: FxHashMap<(State, SetId), u32>,
}

/// A strongly connected component that the depth-first search has not finished.
struct OpenComponent {
    /// The position of the component's root on the stack of open nodes.
    position: u32,
    /// The promises of the edge by which the search entered the component.
    entry: SetId,
    /// The promises that all of the component's edges share, or `None` if it has no edge yet.
    unfulfilled: Option<SetId>,
}

impl<'a, 'b> Product<'a, 'b> {
    pub fn new(
        tableau: &'b mut Tableau<'a>,
        model: Option<&'a Model<'a>>,
        leaves: Vec<Leaf>,
    ) -> Self {
        let start = (model.map_or(0, |model| model.root), tableau.start);
        Product {
            tableau,
            model,
            leaves,
            nodes: vec![start],
            numbers: FxHashMap::from_iter([(start, 0)]),
        }
    }

    pub fn has_no_obligations(&self, node: u32) -> bool {
        self.nodes[node as usize].1 == EMPTY
    }

    /// Returns whether looping in `state` forever satisfies all the obligations.
    pub fn accepts_forever(&self, state: State, obligations: SetId) -> bool {
        let holds = |&id: &Id| self.holds_on_lasso(id, &[state], 0);
        self.tableau.set(obligations).iter().all(holds)
    }

    /// Evaluates a formula on the lasso that runs through `states` and then returns to
    /// `loop_start`.
    pub fn holds_on_lasso(&self, id: Id, states: &[State], loop_start: usize) -> bool {
        let (formulas, leaves) = (self.tableau.formulas(), &self.tableau.leaves);
        let after = |at: usize| {
            if at + 1 == states.len() {
                loop_start
            } else {
                at + 1
            }
        };
        let mut rows: FxHashMap<Id, Vec<bool>> = FxHashMap::default();
        for part in formulas.subformulas(id, |part| leaves.binary_search(&part).is_ok()) {
            let (node, leaf) = (formulas.node(part), leaves.binary_search(&part).ok());
            let mut row = vec![matches!(node, Node::Release(..)); states.len()];
            // Two backward passes reach the fixpoint. The first settles the value at the loop's
            // start, and the second settles all other positions.
            let backward_to = |first: usize| (first..states.len()).rev();
            for at in backward_to(loop_start).chain(backward_to(0)) {
                let now = |id: Id| rows[&id][at];
                row[at] = match (leaf, node) {
                    (Some(leaf), _) => self.leaves[leaf].holds(states[at]),
                    (_, Node::Atom(Atom::Along(predicate), _)) => self.model.is_some_and(|model| {
                        let mut successors = model.along(states[at], Some(predicate));
                        successors.any(|it| it == states[after(at)])
                    }),
                    (_, Node::And(a, b)) => now(a) && now(b),
                    (_, Node::Or(a, b)) => now(a) || now(b),
                    (_, Node::Next(_, _, a)) => rows[&a][after(at)],
                    (_, Node::Until(_, a, b)) => now(b) || (now(a) && row[after(at)]),
                    (_, Node::Release(_, a, b)) => now(b) && (now(a) || row[after(at)]),
                    (_, Node::Constant(_) | Node::Atom(..)) => part == TRUE,
                };
            }
            rows.insert(part, row);
        }
        rows[&id][0]
    }

    pub fn edges(&mut self, node: u32) -> Bounded<Vec<Edge>> {
        let (state, obligations) = self.nodes[node as usize];
        let letter: SmallVec<[bool; 32]> = self.leaves.iter().map(|it| it.holds(state)).collect();
        let mut edges = Vec::new();
        for transition in self.tableau.transitions(obligations, &letter)?.iter() {
            let conditions = self.tableau.set(transition.conditions).iter();
            let along = conditions
                .copied()
                .find_map(|id| match self.tableau.formulas().node(id) {
                    Node::Atom(Atom::Along(predicate), _) => Some(predicate),
                    _ => None,
                });
            let mut add = |next: State| {
                let pair = (next, transition.obligations);
                let target = *self.numbers.entry(pair).or_insert_with(|| {
                    self.nodes.push(pair);
                    self.nodes.len() as u32 - 1
                });
                let promises = transition.promises;
                edges.push(Edge { target, promises });
            };
            match self.model {
                Some(model) => model.along(state, along).for_each(add),
                None => add(0),
            }
            fits_memory(self.nodes.len() * NODE_BYTES + size_of_val(&edges[..]))?;
        }
        let steps = letter.len() + EDGE_STEPS * (4 + edges.len());
        self.tableau.budget.spend(steps)?;
        Ok(edges)
    }

    /// Searches for an accepting run with Couvreur's SCC-based emptiness check, which stops at the
    /// first cycle that fulfils every promise. Returns a set of states that contains such a run.
    pub fn accepted_run(&mut self) -> Bounded<Option<Vec<State>>> {
        // Each visited node's position in `open_nodes`, or `NONE` once its component is finished.
        let mut positions: FxHashMap<u32, u32> = FxHashMap::default();
        let mut open_nodes: Vec<u32> = Vec::new();
        let mut components: Vec<OpenComponent> = Vec::new();
        let start = Edge {
            target: 0,
            promises: EMPTY,
        };
        let mut calls = vec![(NONE, vec![start].into_iter())];
        let mut waiting_count = 1;
        while let Some((position, edges)) = calls.last_mut() {
            let Some(edge) = edges.next() else {
                if components.pop_if(|it| it.position == *position).is_some() {
                    let finished = open_nodes.drain(*position as usize..);
                    positions.extend(finished.map(|node| (node, NONE)));
                }
                calls.pop();
                continue;
            };
            waiting_count -= 1;
            let is_accepted = match positions.get(&edge.target) {
                _ if self.has_no_obligations(edge.target) => true,
                Some(&NONE) => false,
                Some(&back) => self.merge(&mut components, back, edge.promises) == EMPTY,
                None => {
                    let position = open_nodes.len() as u32;
                    positions.insert(edge.target, position);
                    open_nodes.push(edge.target);
                    components.push(OpenComponent {
                        position,
                        entry: edge.promises,
                        unfulfilled: None,
                    });
                    let edges = self.edges(edge.target)?;
                    waiting_count += edges.len();
                    fits_memory(waiting_count * size_of::<Edge>())?;
                    calls.push((position, edges.into_iter()));
                    false
                }
            };
            if is_accepted {
                let states = open_nodes.iter().map(|&node| self.nodes[node as usize].0);
                return Ok(Some(states.collect()));
            }
        }
        Ok(None)
    }

    /// Merges the components on a cycle back to the open node at `position`, and returns the
    /// promises that the merged component leaves unfulfilled.
    fn merge(
        &mut self,
        components: &mut Vec<OpenComponent>,
        position: u32,
        mut unfulfilled: SetId,
    ) -> SetId {
        while let Some(inner) = components.pop_if(|it| it.position > position) {
            unfulfilled = self.tableau.intersect(inner.unfulfilled, unfulfilled);
            unfulfilled = self.tableau.intersect(Some(inner.entry), unfulfilled);
        }
        if let Some(outer) = components.last_mut() {
            unfulfilled = self.tableau.intersect(outer.unfulfilled, unfulfilled);
            outer.unfulfilled = Some(unfulfilled);
        }
        unfulfilled
    }
}
