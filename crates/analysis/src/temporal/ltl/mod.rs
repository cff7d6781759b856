//! The LTL model checker, which also finds witnesses and counterexamples for CTL.
//!
//! It is automata-theoretic and works on the fly. `tableau` translates the negated formula to a
//! Büchi automaton, and `product` searches the product with the model for an accepting run. `path`
//! and `lasso` find the shortest such path, to show to the user.

mod lasso;
mod path;
mod product;
pub mod tableau;

pub use path::{Path, shortest_path};

use super::budget::{Bounded, Budget};
use super::ctl::Checker;
use super::logic::{Atom, Formulas, Id, Node, not};
use super::model::State;
use product::{Leaf, Product};
use tableau::Tableau;

/// Returns whether any infinite word satisfies the formula, with its atoms taken as independent.
pub fn is_satisfiable(formulas: &Formulas, id: Id, budget: &Budget) -> Bounded<bool> {
    let mut tableau = Tableau::for_any(formulas, id, budget, false);
    let run = Product::new(&mut tableau, None, Vec::new()).accepted_run()?;
    Ok(run.is_some())
}

pub struct Verdict {
    pub holds: bool,
    /// The verdict depends only on the atoms' values in these states, which are sorted.
    pub visited: Vec<State>,
}

/// Checks one formula on all paths from the root. The automaton is reused between checks with
/// different values for the placeholders.
pub struct Search<'a> {
    negation: Tableau<'a>,
}

impl<'a> Search<'a> {
    pub fn new(checker: &Checker<'a>, id: Id) -> Self {
        let negation = Tableau::for_model(&checker.formulas, not(id), checker.budget);
        Search { negation }
    }

    /// Checks the formula with `values` for the first placeholders. The remaining placeholders are
    /// approximated as in [`Checker::label`].
    pub fn check(
        &mut self,
        checker: &mut Checker<'a>,
        values: &[State],
        is_optimistic: bool,
    ) -> Bounded<Verdict> {
        let leaves = leaves(checker, &self.negation, values, !is_optimistic)?;
        let mut product = Product::new(&mut self.negation, Some(checker.model), leaves);
        let run = product.accepted_run()?;
        let holds = run.is_none();
        let mut visited = run.unwrap_or_else(|| product.nodes.iter().map(|it| it.0).collect());
        visited.sort_unstable();
        visited.dedup();
        Ok(Verdict { holds, visited })
    }
}

/// Computes where each of the tableau's leaves holds.
fn leaves(
    checker: &mut Checker<'_>,
    tableau: &Tableau<'_>,
    values: &[State],
    is_optimistic: bool,
) -> Bounded<Vec<Leaf>> {
    let leaf = |&id: &Id| match checker.formulas.node(id) {
        Node::Atom(Atom::Placeholder(index), sign) if index < values.len() => {
            Ok(Leaf::At(values[index], sign))
        }
        _ => checker.label(id, is_optimistic).map(Leaf::Label),
    };
    tableau.leaves.iter().map(leaf).collect()
}
