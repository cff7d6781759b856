//! Finds the shortest path of a model that satisfies a formula.

use super::lasso::LassoSearch;
use super::leaves;
use super::product::Product;
use super::tableau::{SetId, Tableau};
use crate::temporal::adjacency::{Adjacency, NONE};
use crate::temporal::budget::{Bounded, fits_memory};
use crate::temporal::ctl::Checker;
use crate::temporal::logic::{Id, Node};
use crate::temporal::model::{Model, State};

/// A witness or counterexample. A path without a loop satisfies the formula however it continues;
/// after a dead end, the only continuation is the sink.
#[derive(Clone, Debug, Default)]
pub struct Path {
    pub states: Vec<State>,
    /// If the path is a lasso, the index of the state that follows the last state.
    pub loop_start: Option<usize>,
    /// Whether the search for a shorter path stopped at a limit.
    pub may_be_longer: bool,
}

/// The part of a product that a breadth-first search has explored.
#[derive(Default)]
pub struct Explored {
    pub successors: Adjacency,
    /// The promises of each edge of `successors`.
    pub promises: Vec<SetId>,
    /// Each node's predecessor on a shortest path from the initial node.
    parents: Vec<u32>,
}

impl Explored {
    /// Returns the model's states on the shortest path to `node`, excluding `node` itself.
    pub fn stem(&self, product: &Product<'_, '_>, node: u32) -> Vec<State> {
        let parent = |&node: &u32| Some(self.parents[node as usize]).filter(|&it| it != NONE);
        let nodes = std::iter::successors(parent(&node), parent);
        let mut states: Vec<State> = nodes.map(|node| product.nodes[node as usize].0).collect();
        states.reverse();
        states
    }

    fn expand(&mut self, product: &mut Product<'_, '_>, node: u32) -> Bounded<()> {
        let edges = product.edges(node)?;
        self.successors.push(edges.iter().map(|edge| edge.target));
        self.promises.extend(edges.iter().map(|edge| edge.promises));
        self.parents.resize(product.nodes.len(), node);
        fits_memory(12 * self.promises.len())
    }
}

/// Returns a shortest path from the root that satisfies `id`, or `None` if there is none. The sink
/// and the virtual root are left out of the result.
pub fn shortest_path(checker: &mut Checker<'_>, id: Id) -> Bounded<Option<Path>> {
    let model = checker.model;
    let mut tableau = Tableau::for_model(&checker.formulas, id, checker.budget);
    let leaves = leaves(checker, &tableau, &[], false)?;
    let formulas = &checker.formulas;
    let is_leaf = |part| !formulas.contents(part).is_linear;
    let is_endless = |part| !is_leaf(part) && matches!(formulas.node(part), Node::Release(..));
    let may_loop = formulas
        .subformulas(id, is_leaf)
        .into_iter()
        .any(is_endless)
        && has_cycle(model);

    let mut product = Product::new(&mut tableau, Some(model), leaves);
    let mut explored = Explored {
        parents: vec![NONE],
        ..Explored::default()
    };
    let mut best = shortest_finite_path(model, &mut product, &mut explored)?;
    if may_loop {
        let mut improve = |best: &mut Option<Path>| {
            while explored.successors.node_count() < product.nodes.len() {
                let node = explored.successors.node_count() as u32;
                explored.expand(&mut product, node)?;
            }
            LassoSearch::new(model, &mut product, &explored, id)?.improve(best)
        };
        match (improve(&mut best), &mut best) {
            (Err(stop), None) => return Err(stop),
            (Err(_), Some(path)) => path.may_be_longer = true,
            _ => {}
        }
    }
    Ok(best.map(|mut path| {
        let hidden_count = usize::from(model.term(model.root).is_none());
        path.loop_start = path.loop_start.map(|start| start - hidden_count);
        path.states.retain(|&state| model.term(state).is_some());
        path
    }))
}

fn has_cycle(model: &Model<'_>) -> bool {
    let component = |state: State| model.components[state as usize];
    (0..model.sink()).any(|state| {
        let mut successors = model.along(state, None);
        successors.any(|it| component(it) == component(state))
    })
}

/// Searches breadth first for a path that leaves no obligations, or that reaches the sink with only
/// obligations that the sink satisfies.
fn shortest_finite_path(
    model: &Model<'_>,
    product: &mut Product<'_, '_>,
    explored: &mut Explored,
) -> Bounded<Option<Path>> {
    let mut node = 0;
    while let Some(&(state, obligations)) = product.nodes.get(node as usize) {
        let is_end = product.has_no_obligations(node)
            || (state == model.sink() && product.accepts_forever(state, obligations));
        if is_end {
            return Ok(Some(Path {
                states: explored.stem(product, node),
                ..Path::default()
            }));
        }
        explored.expand(product, node)?;
        node += 1;
    }
    Ok(None)
}
