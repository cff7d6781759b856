//! Formulas in negation normal form. They are hash-consed, and each is stored next to its negation.

use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::TermId;
use super::syntax::{Expression, Operator, Paths};

/// Identifies a formula. `id ^ 1` is its negation, and its operands have lower ids.
pub type Id = u32;
pub const TRUE: Id = 0;
pub const FALSE: Id = 1;

pub fn not(id: Id) -> Id {
    id ^ 1
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Atom {
    Term(TermId),
    Class(TermId),
    Placeholder(usize),
    /// The path's next transition has this predicate. Only [`Formulas::witness`] creates this atom.
    Along(TermId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Constant(bool),
    /// An atom, or with `false` the atom's negation.
    Atom(Atom, bool),
    And(Id, Id),
    Or(Id, Id),
    /// The predicate, if given, restricts the operator to the transitions with that predicate.
    Next(Paths, Option<TermId>, Id),
    Until(Paths, Id, Id),
    Release(Paths, Id, Id),
}

impl Node {
    fn negated(self) -> Node {
        let dual = |paths| match paths {
            Paths::Some => Paths::All,
            Paths::All => Paths::Some,
            Paths::This => Paths::This,
        };
        match self {
            Node::Constant(value) => Node::Constant(!value),
            Node::Atom(atom, is_positive) => Node::Atom(atom, !is_positive),
            Node::And(a, b) => Node::Or(not(a), not(b)),
            Node::Or(a, b) => Node::And(not(a), not(b)),
            Node::Next(paths, along, a) => Node::Next(dual(paths), along, not(a)),
            Node::Until(paths, a, b) => Node::Release(dual(paths), not(a), not(b)),
            Node::Release(paths, a, b) => Node::Until(dual(paths), not(a), not(b)),
        }
    }

    pub fn operands(self) -> impl Iterator<Item = Id> {
        let (first, second) = match self {
            Node::Constant(_) | Node::Atom(..) => (None, None),
            Node::Next(_, _, a) => (Some(a), None),
            Node::And(a, b) | Node::Or(a, b) => (Some(a), Some(b)),
            Node::Until(_, a, b) | Node::Release(_, a, b) => (Some(a), Some(b)),
        };
        first.into_iter().chain(second)
    }

    fn paths(self) -> Option<Paths> {
        match self {
            Node::Next(paths, ..) | Node::Until(paths, ..) | Node::Release(paths, ..) => {
                Some(paths)
            }
            _ => None,
        }
    }
}

/// A summary of what a formula contains, at any depth.
#[derive(Clone, Copy, Default)]
pub struct Contents {
    /// Bit `i` is set if the formula contains placeholder `i`.
    pub placeholders: u32,
    pub is_temporal: bool,
    /// Whether this is a path formula, whose truth depends on a path and not on a state alone.
    pub is_linear: bool,
}

/// An arena of formulas, in which equal formulas have the same [`Id`].
#[derive(Clone)]
pub struct Formulas {
    nodes: Vec<(Node, Contents)>,
    ids: FxHashMap<Node, Id>,
}

impl Default for Formulas {
    fn default() -> Self {
        let mut formulas = Formulas {
            nodes: Vec::new(),
            ids: FxHashMap::default(),
        };
        formulas.add(Node::Constant(true));
        formulas
    }
}

impl Formulas {
    pub fn node(&self, id: Id) -> Node {
        self.nodes[id as usize].0
    }

    pub fn contents(&self, id: Id) -> Contents {
        self.nodes[id as usize].1
    }

    /// Returns the id of a formula, after simplifying it.
    pub fn add(&mut self, node: Node) -> Id {
        let known = self.ids.get(&node).copied();
        let simpler = || {
            self.simplified(node)
                .or_else(|| self.simplified(node.negated()).map(not))
        };
        if let Some(id) = known.or_else(simpler) {
            return id;
        }
        let mut contents = Contents {
            placeholders: match node {
                Node::Atom(Atom::Placeholder(index), _) => 1 << index,
                _ => 0,
            },
            is_temporal: node.paths().is_some(),
            is_linear: node.paths() == Some(Paths::This)
                || matches!(node, Node::Atom(Atom::Along(_), _)),
        };
        for inner in node.operands().map(|id| self.contents(id)) {
            contents.placeholders |= inner.placeholders;
            contents.is_temporal |= inner.is_temporal;
            contents.is_linear |= inner.is_linear;
        }
        let id = self.nodes.len() as Id;
        self.nodes
            .extend([(node, contents), (node.negated(), contents)]);
        self.ids.extend([(node, id), (node.negated(), not(id))]);
        id
    }

    /// Applies simplification rules. Only one of each pair of dual operators needs rules, because
    /// [`Formulas::add`] also tries the negation.
    fn simplified(&self, node: Node) -> Option<Id> {
        match node {
            Node::And(a, b) if a == FALSE || b == FALSE || a == not(b) => Some(FALSE),
            Node::And(a, TRUE) | Node::And(TRUE, a) => Some(a),
            Node::And(a, b) if a == b => Some(a),
            Node::Next(Paths::Some, _, FALSE) => Some(FALSE),
            Node::Until(_, a, b) if b == TRUE || b == FALSE || a == FALSE || a == b => Some(b),
            Node::Until(paths, a, b) => {
                let is_repeated =
                    matches!(self.node(b), Node::Until(p, c, _) if (p, c) == (paths, a));
                is_repeated.then_some(b)
            }
            _ => None,
        }
    }

    /// Converts a parsed expression to negation normal form. `terms` holds the term of each of the
    /// formula's mentions. `replaced` names a subexpression and the constant to put in its place.
    pub fn lower(
        &mut self,
        expression: &Expression,
        terms: &[TermId],
        replaced: Option<(&Expression, Id)>,
    ) -> Id {
        if let Some((_, constant)) = replaced.filter(|it| std::ptr::eq(it.0, expression)) {
            return constant;
        }
        let mut ids = Vec::new();
        for operand in &expression.operands {
            ids.push(self.lower(operand, terms, replaced));
        }
        let node = match expression.operator {
            Operator::Constant(value) => Node::Constant(value),
            Operator::Term(mention) => Node::Atom(Atom::Term(terms[mention]), true),
            Operator::Class(mention) => Node::Atom(Atom::Class(terms[mention]), true),
            Operator::Placeholder(index) => Node::Atom(Atom::Placeholder(index), true),
            Operator::Not => return not(ids[0]),
            Operator::And => return self.balanced(&ids, Node::And),
            Operator::Or => return self.balanced(&ids, Node::Or),
            Operator::Implies => Node::Or(not(ids[0]), ids[1]),
            Operator::Equivalent => Node::Or(
                self.add(Node::And(ids[0], ids[1])),
                self.add(Node::And(not(ids[0]), not(ids[1]))),
            ),
            Operator::Next(paths, along) => Node::Next(paths, along.map(|it| terms[it]), ids[0]),
            Operator::Finally(paths) => Node::Until(paths, TRUE, ids[0]),
            Operator::Globally(paths) => Node::Release(paths, FALSE, ids[0]),
            Operator::Until(paths) => Node::Until(paths, ids[0], ids[1]),
            Operator::Release => Node::Release(Paths::This, ids[0], ids[1]),
            Operator::WeakUntil => {
                Node::Release(Paths::This, ids[1], self.add(Node::Or(ids[0], ids[1])))
            }
        };
        self.add(node)
    }

    /// Joins the operands into a balanced tree, so that a long list does not make a deep formula.
    fn balanced(&mut self, ids: &[Id], join: fn(Id, Id) -> Node) -> Id {
        if let [only] = ids {
            return *only;
        }
        let (left, right) = ids.split_at(ids.len() / 2);
        let node = join(self.balanced(left, join), self.balanced(right, join));
        self.add(node)
    }

    /// Returns `id` and its subformulas, operands first. It does not descend into a formula that
    /// `is_leaf` accepts.
    pub fn subformulas(&self, id: Id, is_leaf: impl Fn(Id) -> bool) -> Vec<Id> {
        let mut seen = FxHashSet::from_iter([id]);
        let mut waiting = vec![id];
        while let Some(part) = waiting.pop() {
            if !is_leaf(part) {
                waiting.extend(self.node(part).operands().filter(|&it| seen.insert(it)));
            }
        }
        let mut parts = Vec::from_iter(seen);
        parts.sort_unstable();
        parts
    }

    /// Returns the outermost subformulas of `id` that `is_leaf` accepts, in order of their ids.
    pub fn leaves(&self, id: Id, is_leaf: impl Fn(Id) -> bool) -> Vec<Id> {
        if is_leaf(id) {
            return vec![id];
        }
        let mut parts = self.subformulas(id, &is_leaf);
        parts.retain(|&part| is_leaf(part));
        parts
    }

    pub fn conjuncts(&self, id: Id) -> Vec<Id> {
        match id {
            TRUE => Vec::new(),
            _ => self.leaves(id, |part| !matches!(self.node(part), Node::And(..))),
        }
    }

    /// Returns whether the formula contains any of the first `count` placeholders.
    pub fn uses_first(&self, id: Id, count: usize) -> bool {
        (self.contents(id).placeholders.trailing_zeros() as usize) < count
    }

    /// Returns whether the formula is in a fragment that LTL and CTL share, where it means the same
    /// with `A` before each temporal operator. The faster CTL checker can then decide it.
    pub fn is_ltl_and_ctl(&self, id: Id) -> bool {
        let is_plain = |id| !self.contents(id).is_temporal;
        let fits = |part| match self.node(part) {
            node if node.paths() == Some(Paths::Some) => false,
            Node::Or(a, b) => is_plain(a) || is_plain(b),
            Node::Next(_, along, _) => along.is_none(),
            Node::Until(_, a, b) => is_plain(a) && is_plain(b),
            Node::Release(_, a, _) => is_plain(a),
            _ => true,
        };
        self.subformulas(id, is_plain).into_iter().all(fits)
    }

    /// Returns the formula with the quantifier of each temporal operator replaced by `paths`.
    pub fn requantified(&mut self, id: Id, paths: Paths) -> Id {
        let mut new: FxHashMap<Id, Id> = FxHashMap::default();
        for part in self.subformulas(id, |_| false) {
            let node = match self.node(part) {
                Node::And(a, b) => Node::And(new[&a], new[&b]),
                Node::Or(a, b) => Node::Or(new[&a], new[&b]),
                Node::Next(_, along, a) => Node::Next(paths, along, new[&a]),
                Node::Until(_, a, b) => Node::Until(paths, new[&a], new[&b]),
                Node::Release(_, a, b) => Node::Release(paths, new[&a], new[&b]),
                leaf => leaf,
            };
            new.insert(part, self.add(node));
        }
        new[&id]
    }

    /// Turns a CTL formula into a path formula that describes its witnesses.
    ///
    /// A subformula that no single path can demonstrate stays a state formula. If both sides of a
    /// conjunction need a path, the witness follows the right-hand side.
    pub fn witness(&mut self, id: Id) -> Id {
        let mut shown: FxHashMap<Id, Id> = FxHashMap::default();
        for part in self.subformulas(id, |_| false) {
            let is_path = |it: Id| self.contents(shown[&it]).is_linear;
            let node = match self.node(part) {
                Node::And(a, b) if is_path(b) => Node::And(a, shown[&b]),
                Node::And(a, b) => Node::And(shown[&a], b),
                Node::Or(a, b) => Node::Or(shown[&a], shown[&b]),
                Node::Next(Paths::Some, None, a) => Node::Next(Paths::This, None, shown[&a]),
                Node::Next(Paths::Some, Some(predicate), a) => Node::And(
                    self.add(Node::Atom(Atom::Along(predicate), true)),
                    self.add(Node::Next(Paths::This, None, shown[&a])),
                ),
                Node::Until(Paths::Some, a, b) => Node::Until(Paths::This, a, shown[&b]),
                Node::Release(Paths::Some, a, b) => Node::Release(Paths::This, shown[&a], b),
                other => other,
            };
            shown.insert(part, self.add(node));
        }
        shown[&id]
    }
}
