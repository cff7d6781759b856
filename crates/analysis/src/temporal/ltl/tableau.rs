//! Translates an LTL formula lazily to a transition-based generalized Büchi automaton.
//!
//! This is a tableau construction in the style of Couvreur. A state is a set of obligations: the
//! formulas that the rest of the path must satisfy. Obligations are expanded by the laws
//! `a U b = b | (a & X (a U b))` and `a R b = b & (a | X (a R b))`.
//!
//! A transition that postpones an until carries a promise to satisfy it later. A run is accepting
//! unless some promise is on all of its transitions from some point on.

use std::hash::Hash;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::temporal::budget::{Bounded, Budget, fits_memory};
use crate::temporal::logic::{Formulas, Id, Node};

/// Identifies a sorted set of formulas that the tableau has interned.
pub type SetId = u32;
pub const EMPTY: SetId = 0;

/// The estimated memory of a table's entry, without its items.
const ENTRY_BYTES: usize = 64;
/// The top two bits of an item of a [`Branch`] say whether the formula is a condition on the
/// current state (0), an obligation for the next state, or a promise.
const OBLIGATION: u32 = 1 << 30;
const PROMISE: u32 = 2 << 30;
const PART: u32 = 3 << 30;

#[derive(Clone, Copy)]
pub struct Transition {
    /// The atoms that must hold in the current state, and that the letter does not decide.
    pub conditions: SetId,
    pub obligations: SetId,
    pub promises: SetId,
}

/// One alternative in the disjunctive expansion of some formulas: a sorted conjunction of items.
#[derive(Clone, Default)]
struct Branch {
    items: Vec<u32>,
    /// A 64-bit Bloom filter of the items, which refutes most subsumption tests quickly.
    signature: u64,
}

impl Branch {
    fn of(items: Vec<u32>) -> Branch {
        let bit = |item: &u32| 1 << (item.wrapping_mul(0x9e37_79b9) >> 26);
        let signature = items.iter().fold(0, |bits, item| bits | bit(item));
        Branch { items, signature }
    }

    /// Returns the conjunction of two branches, or `None` if the merge meets a formula and its
    /// negation.
    fn conjoin(&self, other: &Branch) -> Option<Branch> {
        let (mut a, mut b) = (&self.items[..], &other.items[..]);
        let mut items = Vec::with_capacity(a.len() + b.len());
        while let ([x, after_x @ ..], [y, after_y @ ..]) = (a, b) {
            if *x ^ *y == 1 {
                return None;
            }
            items.push(if *x < *y { *x } else { *y });
            (a, b) = (
                if *x <= *y { after_x } else { a },
                if *y <= *x { after_y } else { b },
            );
        }
        items.extend_from_slice(a);
        items.extend_from_slice(b);
        let signature = self.signature | other.signature;
        Some(Branch { items, signature })
    }

    /// Returns whether every item of this branch is in `other`, which makes `other` redundant.
    fn subsumes(&self, other: &Branch) -> bool {
        let mut others = other.items.iter();
        self.signature & !other.signature == 0 && self.items.iter().all(|x| others.any(|y| x == y))
    }

    fn part(&self, part: u32) -> Vec<Id> {
        let items = self.items.iter().filter(|&&item| item & PART == part);
        items.map(|item| item & !PART).collect()
    }
}

/// Interns lists, and numbers them in order of first appearance.
struct Interner<T> {
    lists: Vec<Rc<[T]>>,
    numbers: FxHashMap<Rc<[T]>, u32>,
}

impl<T: Copy + Eq + Hash> Interner<T> {
    /// Creates an interner in which the empty list has number 0.
    fn new() -> Self {
        Interner {
            lists: vec![Rc::from([])],
            numbers: FxHashMap::from_iter([(Rc::from([]), 0)]),
        }
    }

    fn number(&mut self, list: &[T], size_bytes: &mut usize) -> u32 {
        if let Some(&number) = self.numbers.get(list) {
            return number;
        }
        *size_bytes += ENTRY_BYTES + size_of_val(list);
        let (list, number) = (Rc::<[T]>::from(list), self.lists.len() as u32);
        self.lists.push(list.clone());
        self.numbers.insert(list, number);
        number
    }
}

/// The automaton of one formula. Transitions are computed and cached for each state and letter.
pub struct Tableau<'a> {
    formulas: Formulas,
    pub budget: &'a Budget,
    /// The sorted state formulas that are not expanded. A letter holds one truth value for each.
    pub leaves: Vec<Id>,
    pub start: SetId,
    /// If this is false, conditions are dropped, and a transition means only that some letter
    /// allows it.
    keeps_conditions: bool,
    sets: Interner<Id>,
    letters: Interner<bool>,
    branches: FxHashMap<(Id, u32), Rc<[Branch]>>,
    transitions: FxHashMap<(SetId, u32), Rc<[Transition]>>,
    size_bytes: usize,
}

impl<'a> Tableau<'a> {
    /// Creates an automaton that reads a model's states. Its leaves are the largest state formulas
    /// without placeholders, and the placeholders themselves.
    pub fn for_model(formulas: &Formulas, id: Id, budget: &'a Budget) -> Self {
        let is_leaf = |id| {
            let contents = formulas.contents(id);
            let is_atom = matches!(formulas.node(id), Node::Atom(..));
            !contents.is_linear && (contents.placeholders == 0 || is_atom)
        };
        Tableau {
            leaves: formulas.leaves(id, is_leaf),
            ..Tableau::for_any(formulas, id, budget, true)
        }
    }

    /// Creates an automaton without leaves, whose atoms become conditions on its transitions.
    pub fn for_any(
        formulas: &Formulas,
        id: Id,
        budget: &'a Budget,
        keeps_conditions: bool,
    ) -> Self {
        let mut sets = Interner::new();
        Tableau {
            formulas: formulas.clone(),
            budget,
            leaves: Vec::new(),
            start: sets.number(&[id], &mut 0),
            keeps_conditions,
            sets,
            letters: Interner::new(),
            branches: FxHashMap::default(),
            transitions: FxHashMap::default(),
            size_bytes: 0,
        }
    }

    pub fn formulas(&self) -> &Formulas {
        &self.formulas
    }

    pub fn set(&self, set: SetId) -> &[Id] {
        &self.sets.lists[set as usize]
    }

    /// Intersects two sets of promises. `None` stands for the set of all promises.
    pub fn intersect(&mut self, a: Option<SetId>, b: SetId) -> SetId {
        let Some(a) = a.filter(|&a| a != b && b != EMPTY) else {
            return b;
        };
        let mut both = self.set(a).to_vec();
        both.retain(|id| self.set(b).contains(id));
        self.sets.number(&both, &mut self.size_bytes)
    }

    /// Returns the transitions from a state on a letter, with the least demanding ones first.
    pub fn transitions(
        &mut self,
        obligations: SetId,
        letter: &[bool],
    ) -> Bounded<Rc<[Transition]>> {
        let letter = self.letters.number(letter, &mut self.size_bytes);
        if let Some(transitions) = self.transitions.get(&(obligations, letter)) {
            return Ok(transitions.clone());
        }
        let obligation_ids = self.sets.lists[obligations as usize].clone();
        let mut branches = Vec::new();
        for branch in self.all_of(&obligation_ids, letter)? {
            self.budget.spend(8 * branch.items.len())?;
            branches.push(self.reduced(branch));
        }
        let mut transitions = Vec::new();
        for branch in self.without_subsumed(branches)? {
            let [conditions, obligations, promises] = [0, OBLIGATION, PROMISE]
                .map(|part| self.sets.number(&branch.part(part), &mut self.size_bytes));
            transitions.push(Transition {
                conditions,
                obligations,
                promises,
            });
        }
        self.size_bytes += ENTRY_BYTES + size_of_val(&transitions[..]);
        fits_memory(self.size_bytes)?;
        let transitions: Rc<[Transition]> = transitions.into();
        self.transitions
            .insert((obligations, letter), transitions.clone());
        Ok(transitions)
    }

    /// Drops the obligations that other obligations imply. `a R b` implies `b`, so `G F a` needs
    /// only one state. It also drops the conditions if they are not kept.
    fn reduced(&self, mut branch: Branch) -> Branch {
        let mut implied = Vec::new();
        for id in branch.part(OBLIGATION) {
            if let Node::Release(_, _, b) = self.formulas.node(id) {
                implied.extend(self.formulas.conjuncts(b));
            }
        }
        branch.items.retain(|&item| match item & PART {
            0 => self.keeps_conditions,
            OBLIGATION => !implied.contains(&(item & !PART)),
            _ => true,
        });
        Branch::of(branch.items)
    }

    /// Expands one formula into its branches, given the current letter.
    fn branches(&mut self, id: Id, letter: u32) -> Bounded<Rc<[Branch]>> {
        if let Some(branches) = self.branches.get(&(id, letter)) {
            return Ok(branches.clone());
        }
        let node = match self.leaves.binary_search(&id) {
            Ok(leaf) => Node::Constant(self.letters.lists[letter as usize][leaf]),
            Err(_) => self.formulas.node(id),
        };
        let branches = match node {
            Node::Constant(holds) => Vec::from_iter(holds.then(Branch::default)),
            Node::Atom(..) => vec![Branch::of(vec![id])],
            Node::And(a, b) => self.all_of(&[a, b], letter)?,
            Node::Or(a, b) => [self.branches(a, letter)?, self.branches(b, letter)?].concat(),
            Node::Next(_, _, a) => vec![Branch::of(vec![OBLIGATION | a])],
            Node::Until(_, a, b) => {
                let (a, b) = (self.branches(a, letter)?, self.branches(b, letter)?);
                let later = Branch::of(vec![OBLIGATION | id, PROMISE | id]);
                [&self.product(&a, &[later])?, &*b].concat()
            }
            Node::Release(_, a, b) => {
                let (a, b) = (self.branches(a, letter)?, self.branches(b, letter)?);
                self.product(&b, &[&*a, &[Branch::of(vec![OBLIGATION | id])]].concat())?
            }
        };
        let branches: Rc<[Branch]> = self.without_subsumed(branches)?.into();
        let item_count: usize = branches.iter().map(|branch| branch.items.len()).sum();
        self.size_bytes += ENTRY_BYTES * (1 + branches.len()) + 4 * item_count;
        fits_memory(self.size_bytes)?;
        self.branches.insert((id, letter), branches.clone());
        Ok(branches)
    }

    /// Expands a conjunction of formulas into its branches.
    fn all_of(&mut self, ids: &[Id], letter: u32) -> Bounded<Vec<Branch>> {
        let mut factors = Vec::new();
        for &id in ids {
            for conjunct in self.split(id) {
                factors.push(self.branches(conjunct, letter)?);
            }
        }
        // Factors with few branches come first, which keeps the intermediate products small.
        factors.sort_by_key(|branches| branches.len());
        let mut branches = vec![Branch::default()];
        for factor in factors {
            branches = self.without_subsumed(self.product(&branches, &factor)?)?;
        }
        Ok(branches)
    }

    /// Returns the conjuncts of `id`, without splitting a leaf.
    fn split(&self, id: Id) -> Vec<Id> {
        let is_whole = |id| {
            !matches!(self.formulas.node(id), Node::And(..))
                || self.leaves.binary_search(&id).is_ok()
        };
        self.formulas.leaves(id, is_whole)
    }

    /// Distributes a conjunction over two disjunctions of branches.
    fn product(&self, left: &[Branch], right: &[Branch]) -> Bounded<Vec<Branch>> {
        let mut branches = Vec::new();
        let mut size_bytes = 0;
        for a in left {
            self.budget.spend(right.len() * (8 + a.items.len()))?;
            if right.iter().any(|b| b.subsumes(a)) {
                branches.push(a.clone());
                continue;
            }
            for branch in right.iter().filter_map(|b| a.conjoin(b)) {
                size_bytes += ENTRY_BYTES + 4 * branch.items.len();
                branches.push(branch);
            }
            fits_memory(size_bytes)?;
        }
        Ok(branches)
    }

    /// Drops each branch that another branch subsumes.
    fn without_subsumed(&self, mut branches: Vec<Branch>) -> Bounded<Vec<Branch>> {
        branches.sort_by_key(|branch| branch.items.len());
        let mut kept: Vec<Branch> = Vec::new();
        for branch in branches {
            let within = kept.iter().position(|other| other.subsumes(&branch));
            self.budget.spend(1 + within.unwrap_or(kept.len()))?;
            if within.is_none() {
                kept.push(branch);
            }
        }
        Ok(kept)
    }
}
