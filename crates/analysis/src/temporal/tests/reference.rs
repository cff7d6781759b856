//! Random models and formulas, and a slow reference checker that follows the logics' definitions.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;

/// A random model. The sink is state `size`, and the virtual root is state `size + 1`.
#[derive(Debug)]
pub struct Reference {
    pub size: usize,
    /// Each edge is a source, a predicate and a target. Edges that are not triples have predicate
    /// 9.
    pub edges: BTreeSet<(usize, usize, usize)>,
    pub states: BTreeSet<usize>,
    /// The instances of each class, with one bit for each state.
    classes: [u128; 2],
    pub root: usize,
    pub text: String,
}

impl Reference {
    pub fn random(rng: &mut Rng, size_max: usize) -> Reference {
        let size = rng.usize(1..=size_max);
        let edge_count = rng.usize(size..=2 * size);
        let edge = |_| (rng.usize(..size), rng.usize(..2), rng.usize(..size));
        let mut edges: BTreeSet<_> = (0..edge_count).map(edge).collect();
        let states: BTreeSet<usize> = edges.iter().flat_map(|it| [it.0, it.2]).collect();
        let classes = [rng.u128(..), rng.u128(..)].map(|bits| bits & ((1 << size) - 1));
        let mut lines = Vec::from_iter(
            edges
                .iter()
                .map(|(s, p, o)| format!(":s{s} :p{p} :s{o} .\n")),
        );
        for (class, state) in (0..2).flat_map(|class| (0..size).map(move |it| (class, it))) {
            lines.extend(
                (classes[class] >> state & 1 == 1).then(|| format!(":s{state} a :C{class} .\n")),
            );
        }
        rng.shuffle(&mut lines);

        let mut reach: Vec<u128> = (0..size).map(|state| 1 << state).collect();
        for _ in 0..size {
            edges.iter().for_each(|&(s, _, o)| reach[s] |= reach[o]);
        }
        let reaches = |a: usize, b: usize| reach[a] >> b & 1 == 1;
        let is_elected = |&&a: &&usize| {
            let is_no_better = |&b: &usize| reaches(a, b) && format!("{a}>") <= format!("{b}>");
            states.iter().filter(|&&b| reaches(b, a)).all(is_no_better)
        };
        let sources: Vec<usize> = states.iter().filter(is_elected).copied().collect();
        for &state in states.iter().chain([&size]) {
            if edges.iter().all(|it| it.0 != state) {
                edges.insert((state, 9, size));
            }
        }
        edges.extend(sources.iter().map(|&source| (size + 1, 9, source)));
        Reference {
            root: if sources.len() == 1 {
                sources[0]
            } else {
                size + 1
            },
            text: lines.concat(),
            size,
            edges,
            states,
            classes,
        }
    }

    pub fn spec(language: Language, text: String) -> Spec {
        let mut spec = Spec::new(language, text);
        spec.follow = vec![":p0".to_owned(), format!("{EX}p1")];
        spec
    }

    pub fn next(&self, state: usize) -> BTreeSet<usize> {
        self.edges
            .range((state, 0, 0)..(state + 1, 0, 0))
            .map(|it| it.2)
            .collect()
    }

    /// Returns the states in which a CTL formula holds, with one bit for each state.
    pub fn label(&self, tree: &Tree, values: &[usize]) -> u128 {
        let before = |set: u128, along: Option<usize>| {
            let taken = self
                .edges
                .iter()
                .filter(|it| along.is_none_or(|p| p == it.1));
            taken.fold(0, |bits, it| bits | (set >> it.2 & 1) << it.0)
        };
        let (a, b) = match &tree.1[..] {
            [a, b] => (self.label(a, values), self.label(b, values)),
            [a] => (self.label(a, values), 0),
            _ => (0, 0),
        };
        let fixpoint = |mut set: u128, step: &dyn Fn(u128) -> u128| {
            while step(set) != set {
                set = step(set);
            }
            set
        };
        let (some, all) = (|set| before(set, None), |set: u128| !before(!set, None));
        let number = || {
            tree.0
                .trim_matches(|c: char| !c.is_ascii_digit())
                .parse::<usize>()
                .unwrap()
        };
        match &*tree.0 {
            "true" => !0,
            "false" => 0,
            "!" => !a,
            "&" => a & b,
            "|" => a | b,
            "->" => !a | b,
            "<->" => !(a ^ b),
            "EX" => some(a),
            "AX" => all(a),
            "EF" => fixpoint(0, &|set| a | some(set)),
            "AF" => fixpoint(0, &|set| a | all(set)),
            "EG" => fixpoint(!0, &|set| a & some(set)),
            "AG" => fixpoint(!0, &|set| a & all(set)),
            "E" => fixpoint(0, &|set| b | a & some(set)),
            "A" => fixpoint(0, &|set| b | a & all(set)),
            word if word.starts_with("EX") => before(a, Some(number())),
            word if word.starts_with("AX") => !before(!a, Some(number())),
            word if word.starts_with("is") => self.classes[number()],
            word if word.starts_with('?') => 1 << values[number()],
            _ => u128::from(number() < self.size) << number(),
        }
    }

    /// Returns whether an LTL formula has the value `sign` at position `at` of a run. A run without
    /// a loop must decide the formula within its own states.
    pub fn shows(&self, tree: &Tree, sign: bool, run: &Run, at: usize) -> bool {
        let after = |at: usize| {
            Some(at + 1)
                .filter(|&it| it < run.states.len())
                .or(run.loop_start)
        };
        let part = |index: usize, sign: bool, at: usize| self.shows(&tree.1[index], sign, run, at);
        // `may_last` distinguishes the weak until `W` from `U`.
        let until = |a: &dyn Fn(usize) -> bool, b: &dyn Fn(usize) -> bool, may_last: bool| {
            let mut ahead = std::iter::successors(Some(at), |&it| after(it)).take(run.states.len());
            let decided = ahead.find_map(|it| {
                if b(it) {
                    Some(true)
                } else {
                    (!a(it)).then_some(false)
                }
            });
            decided.unwrap_or(may_last && run.loop_start.is_some())
        };
        let (a, b) = (|at| part(0, sign, at), |at| part(1, sign, at));
        match (&*tree.0, sign) {
            ("!", _) => part(0, !sign, at),
            ("&", true) | ("|", false) => a(at) && b(at),
            ("|", true) | ("&", false) => a(at) || b(at),
            ("->", true) => part(0, false, at) || b(at),
            ("->", false) => part(0, true, at) && b(at),
            ("<->", _) => part(0, true, at) && b(at) || part(0, false, at) && part(1, !sign, at),
            ("X" | "EX", _) => after(at).is_some_and(a),
            ("EX[:p0]", _) => after(at).is_some_and(|it| {
                self.edges.contains(&(run.states[at], 0, run.states[it])) && a(it)
            }),
            ("F" | "EF", true) | ("G", false) => until(&|_| true, &a, false),
            ("G" | "EG", true) | ("F", false) => until(&a, &|_| false, true),
            ("U" | "E", true) | ("R", false) => until(&a, &b, false),
            ("W", true) => until(&a, &b, true),
            ("R", true) | ("U", false) => until(&b, &|it| a(it) && b(it), true),
            ("W", false) => until(&b, &|it| a(it) && b(it), false),
            _ => (self.label(tree, &[]) >> run.states[at] & 1 == 1) == sign,
        }
    }

    /// Returns every extension of `states` by at most `more` states, with each possible loop and
    /// without a loop.
    pub fn runs(&self, states: &[usize], more: usize) -> Vec<Run> {
        let next = self.next(states[states.len() - 1]);
        let starts = (0..states.len())
            .filter(|&at| next.contains(&states[at]))
            .map(Some);
        let run = |loop_start| Run {
            states: states.to_vec(),
            loop_start,
        };
        let mut runs: Vec<Run> = starts.chain([None]).map(run).collect();
        if more > 0 {
            runs.extend(
                next.iter()
                    .flat_map(|&it| self.runs(&[states, &[it]].concat(), more - 1)),
            );
        }
        runs
    }
}

#[derive(Debug)]
pub struct Run {
    pub states: Vec<usize>,
    pub loop_start: Option<usize>,
}

/// A formula's syntax tree: an operator or an atom, and its operands.
#[derive(Clone, Debug)]
pub struct Tree(pub String, pub Vec<Tree>);

pub const CONNECTIVES: [&str; 7] = ["!", "&", "&", "|", "|", "->", "<->"];
pub const CTL: [&str; 11] = [
    "EX", "AX", "EF", "EF", "AF", "EG", "AG", "E", "A", "EX[:p0]", "AX[:p1]",
];
pub const LTL: [&str; 8] = ["X", "F", "G", "F", "G", "U", "W", "R"];

impl Tree {
    pub fn random(
        rng: &mut Rng,
        depth: usize,
        operators: &[&str],
        placeholder_count: usize,
    ) -> Tree {
        if depth == 0 || rng.u8(..8) == 0 {
            let atom = match rng.u8(..16) {
                _ if placeholder_count > 0 && rng.u8(..3) > 0 => {
                    format!("?v{}", rng.usize(..placeholder_count))
                }
                0 => rng.bool().to_string(),
                1..6 => format!(":s{}", rng.u8(..4)),
                _ => format!("is :C{}", rng.u8(..2)),
            };
            return Tree(atom, Vec::new());
        }
        let list = if operators.is_empty() || rng.u8(..5) < 2 {
            &CONNECTIVES
        } else {
            operators
        };
        let word = list[rng.usize(..list.len())];
        let count = if ["&", "|", "->", "<->", "E", "A", "U", "W", "R"].contains(&word) {
            2
        } else {
            1
        };
        let operands =
            (0..count).map(|_| Tree::random(rng, depth - 1, operators, placeholder_count));
        Tree(word.to_owned(), operands.collect())
    }

    /// Returns a random CTL formula for which a single path can be a witness.
    pub fn random_existential(rng: &mut Rng, depth: usize) -> Tree {
        let state_formula = Tree::random(rng, 1, &[], 0);
        if depth == 0 {
            return state_formula;
        }
        let inner = Tree::random_existential(rng, depth - 1);
        let word = ["EX", "EX[:p0]", "EF", "EF", "EG", "E", "&"][rng.usize(..7)];
        let operands = match word {
            "EG" => vec![state_formula],
            "E" | "&" => vec![state_formula, inner],
            _ => vec![inner],
        };
        Tree(word.to_owned(), operands)
    }
}

impl std::fmt::Display for Tree {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&*self.0, &self.1[..]) {
            (word @ ("E" | "A"), [a, b]) => write!(out, "{word}[{a} U {b}]"),
            (word, [a, b]) => write!(out, "({a} {word} {b})"),
            (word, [a]) => write!(out, "{word} {a}"),
            (word, _) => write!(out, "{word}"),
        }
    }
}
