//! Compiles the patterns into conditions on facts, with every name replaced by a number.

use rustc_hash::{FxHashMap, FxHashSet};

use super::spec::{MessagePattern, Pattern, Spec, Word, parse_value};
use crate::traces::model::{ANY_LABEL, Fact, Node, Symbol, Symbols};

/// The index of a pattern node, which a match binds to a node of the trace.
pub(super) type Slot = usize;
/// The index of a variable or a constant. The variables come first, then [`Plan::any_label`], then
/// the other constants.
pub(super) type Term = usize;

pub(super) const UNBOUND: u32 = u32::MAX;
/// The value of a constant that does not occur in the trace. No fact has this symbol.
const UNKNOWN: Symbol = ANY_LABEL - 1;

/// A [`Fact`] with slots and terms in place of nodes and symbols.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Atom {
    Present(Slot),
    /// The lesser slot comes first.
    Link(Slot, Slot, Term),
    Has(Slot, Term, Term),
}

impl Atom {
    pub fn slots(self) -> [Slot; 2] {
        match self {
            Atom::Present(slot) | Atom::Has(slot, ..) => [slot, slot],
            Atom::Link(one, other, _) => [one, other],
        }
    }

    pub fn value(self) -> Option<Term> {
        match self {
            Atom::Present(_) => None,
            Atom::Link(.., term) | Atom::Has(.., term) => Some(term),
        }
    }
}

/// An atom that must be true, or must be false.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Condition {
    pub atom: Atom,
    pub holds: bool,
}

/// A partial valuation: the node of each slot and the symbol of each term, or [`UNBOUND`].
#[derive(Clone, Debug)]
pub(super) struct Binding {
    pub nodes: Vec<Node>,
    pub terms: Vec<Symbol>,
}

impl Binding {
    /// Instantiates the atom. Returns `None` while one of its slots or terms is unbound.
    pub fn fact(&self, atom: Atom) -> Option<Fact> {
        let node = |slot: Slot| Some(self.nodes[slot]).filter(|&node| node != UNBOUND);
        let term = |term: Term| Some(self.terms[term]).filter(|&symbol| symbol != UNBOUND);
        Some(match atom {
            Atom::Present(slot) => Fact::Present(node(slot)?),
            Atom::Link(one, other, label) => Fact::link(node(one)?, node(other)?, term(label)?),
            Atom::Has(slot, key, value) => Fact::Has(node(slot)?, term(key)?, term(value)?),
        })
    }
}

/// A compiled [`MessagePattern`]. Each term is paired with whether the message must have that value
/// (`true`) or must not.
#[derive(Debug)]
pub(super) struct MessageTest {
    pub from: Option<Slot>,
    pub to: Option<Slot>,
    pub name: Option<(Term, bool)>,
    pub attributes: Vec<(Term, Term, bool)>,
    pub is_forbidden: bool,
}

/// A compiled [`Pattern`].
#[derive(Debug)]
pub(super) struct Stage {
    /// Properties 1 and 2: the pattern holds, and the nodes that only other patterns have are
    /// absent.
    pub conditions: Vec<Condition>,
    /// The slots that no earlier pattern uses.
    pub new_slots: Vec<Slot>,
    pub messages: Vec<MessageTest>,
    pub never: Vec<MessageTest>,
}

/// The compiled patterns. A plan does not depend on any trace.
#[derive(Debug)]
pub(super) struct Plan {
    pub slot_names: Vec<String>,
    pub variable_names: Vec<String>,
    /// The texts of the terms that follow [`Plan::any_label`].
    constants: Vec<String>,
    pub stages: Vec<Stage>,
}

impl Plan {
    /// Compiles a spec, which must have passed validation.
    pub fn new(spec: &Spec) -> Plan {
        let nodes = spec.patterns.iter().flat_map(|pattern| &pattern.nodes);
        let slot_names = distinct(nodes.map(String::as_str));
        let variable_names = distinct(spec.variables());
        let variables = variable_names.iter().map(|&name| Word::Variable(name));
        let mut compiler = Compiler {
            slots: slot_names.iter().copied().zip(0..).collect(),
            terms: variables.zip(0..).collect(),
            any_label: variable_names.len(),
            constants: Vec::new(),
            seen_slots: 0,
        };
        let stages = spec.patterns.iter().map(|p| compiler.stage(p)).collect();
        Plan {
            slot_names: slot_names.into_iter().map(str::to_owned).collect(),
            variable_names: variable_names.into_iter().map(str::to_owned).collect(),
            constants: compiler.constants,
            stages,
        }
    }

    /// Returns the term that stands for [`ANY_LABEL`].
    pub fn any_label(&self) -> Term {
        self.variable_names.len()
    }

    pub fn variable_of(&self, atom: Atom) -> Option<Term> {
        atom.value().filter(|&term| term < self.any_label())
    }

    /// Returns a binding in which only the constants are bound.
    pub fn binding(&self, symbols: &Symbols) -> Binding {
        let mut terms = vec![UNBOUND; self.variable_names.len()];
        terms.push(ANY_LABEL);
        let constants = self.constants.iter();
        terms.extend(constants.map(|text| symbols.find(text).unwrap_or(UNKNOWN)));
        let nodes = vec![UNBOUND; self.slot_names.len()];
        Binding { nodes, terms }
    }

    pub fn constant(&self, term: Term) -> Option<&str> {
        Some(&self.constants[term.checked_sub(self.any_label() + 1)?])
    }
}

fn distinct<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = FxHashSet::default();
    names.filter(|&name| seen.insert(name)).collect()
}

/// Numbers the slots and terms while the patterns are compiled.
struct Compiler<'a> {
    slots: FxHashMap<&'a str, Slot>,
    terms: FxHashMap<Word<'a>, Term>,
    any_label: Term,
    constants: Vec<String>,
    /// The number of slots that the patterns so far have used. Slots are numbered in order of first
    /// use.
    seen_slots: usize,
}

impl<'a> Compiler<'a> {
    fn term(&mut self, word: Word<'a>) -> Term {
        *self.terms.entry(word).or_insert_with(|| {
            let (Word::Constant(text) | Word::Variable(text)) = word;
            self.constants.push(text.to_owned());
            self.any_label + self.constants.len()
        })
    }

    fn value(&mut self, text: &'a str) -> Option<(Term, bool)> {
        parse_value(text).map(|(word, holds)| (self.term(word), holds))
    }

    fn stage(&mut self, pattern: &'a Pattern) -> Stage {
        let mut slots: Vec<Slot> = pattern.nodes.iter().map(|n| self.slots[&**n]).collect();
        slots.sort_unstable();
        let mut conditions = Vec::new();
        let mut require = |atom, holds| conditions.push(Condition { atom, holds });
        for slot in 0..self.slots.len() {
            require(Atom::Present(slot), slots.contains(&slot));
        }
        for (node, key, value) in pattern.attribute_values() {
            if let Some((value, holds)) = self.value(value) {
                let key = self.term(Word::Constant(key));
                require(Atom::Has(self.slots[node], key, value), holds);
            }
        }
        let mut listed = FxHashSet::default();
        for [one, other, label] in &pattern.links {
            let (one, other) = (self.slots[&**one], self.slots[&**other]);
            let (one, other) = (one.min(other), one.max(other));
            listed.insert((one, other));
            if let Some((label, holds)) = self.value(label) {
                // The next condition implies this one, but the matcher can use this one to find
                // neighbours before the label's variable is bound.
                if holds && label < self.any_label {
                    require(Atom::Link(one, other, self.any_label), true);
                }
                require(Atom::Link(one, other, label), holds);
            }
        }
        for (number, &one) in slots.iter().enumerate() {
            for &other in &slots[number + 1..] {
                if !listed.contains(&(one, other)) {
                    require(Atom::Link(one, other, self.any_label), false);
                }
            }
        }
        slots.retain(|&slot| slot >= self.seen_slots);
        self.seen_slots += slots.len();
        Stage {
            conditions,
            new_slots: slots,
            messages: pattern.messages.iter().map(|m| self.test(m)).collect(),
            never: pattern.never.iter().map(|m| self.test(m)).collect(),
        }
    }

    fn test(&mut self, message: &'a MessagePattern) -> MessageTest {
        let slot = |node: &Option<String>| self.slots.get(node.as_deref()?).copied();
        let (from, to) = (slot(&message.from), slot(&message.to));
        let name = message.name.as_deref().and_then(|name| self.value(name));
        let attribute = |(key, value): (&'a String, &'a String)| {
            let (value, holds) = self.value(value)?;
            Some((self.term(Word::Constant(key)), value, holds))
        };
        MessageTest {
            from,
            to,
            name,
            attributes: message.attributes.iter().filter_map(attribute).collect(),
            is_forbidden: message.forbidden,
        }
    }
}
