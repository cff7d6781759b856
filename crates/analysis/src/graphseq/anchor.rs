//! The instant at which a search takes hold of a match, and what must be so around it.
//!
//! That is where the second pattern starts, or the only one. By Property 3 the pattern does not
//! hold just before, so one of the changes at that instant made one of its conditions true. The
//! search starts from that change, and never looks at the parts of the graph that stood still.

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::plan::{Atom, Condition, Plan, Slot, Term};

/// The configuration that starts at the anchor, or the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    After = 0,
    Before = 1,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct LinkTest {
    pub side: Side,
    /// A constant.
    pub label: Term,
    pub holds: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct PairTests {
    pub links: SmallVec<[LinkTest; 2]>,
    /// For folding: whether the first slot's node must rank below the second's, or above.
    pub is_less: Option<bool>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct SlotTests {
    pub presence: SmallVec<[(Side, bool); 2]>,
    /// A side, an attribute, a constant, and whether the node has it.
    pub attributes: Vec<(Side, Term, Term, bool)>,
    /// A side, a label, and the fewest such links that the node needs.
    pub degrees: Vec<(Side, Term, usize)>,
}

impl SlotTests {
    /// The more is asked of a slot, the earlier it is worth binding.
    pub fn weight(&self) -> usize {
        self.attributes.len() + self.degrees.iter().map(|degree| degree.2).sum::<usize>()
    }
}

#[derive(Debug)]
pub(super) struct Anchor {
    /// The pattern that starts here.
    pub stage: usize,
    /// For the slots of that pattern and the one before, which are the first slots.
    pub slots: Vec<SlotTests>,
    pairs: Vec<PairTests>,
    /// The conditions that have a variable.
    pub valued: Vec<(Side, Condition)>,
    /// In every match, at least one of these becomes true at the anchor.
    pub seeds: Vec<Condition>,
    /// The one seed in a trace's first configuration, before which nothing holds.
    pub first_seed: Condition,
}

impl Anchor {
    /// In each of the `ordered` pairs, the first slot's node must rank below the second's.
    pub fn new(plan: &Plan, ordered: &[(Slot, Slot)]) -> Anchor {
        let stage = usize::from(plan.stages.len() > 1);
        let count: usize = plan.stages[..=stage]
            .iter()
            .map(|s| s.new_slots.len())
            .sum();
        let within = |stage: usize| {
            let conditions = plan.stages[stage].conditions.iter().copied();
            conditions.filter(move |condition| condition.atom.slots()[1] < count)
        };
        let after: Vec<Condition> = within(stage).collect();
        let before: Vec<Condition> = within(0).filter(|_| stage > 0).collect();
        let present = |slot| Condition {
            atom: Atom::Present(slot),
            holds: true,
        };
        let mut anchor = Anchor {
            stage,
            slots: vec![SlotTests::default(); count],
            pairs: vec![PairTests::default(); count * count],
            valued: Vec::new(),
            seeds: seeds(&before, &after, plan.any_label()),
            first_seed: present(0),
        };
        for (side, conditions) in [(Side::After, after), (Side::Before, before)] {
            for condition in conditions {
                anchor.add(side, condition, plan);
            }
        }
        for &(less, greater) in ordered.iter().filter(|pair| pair.0.max(pair.1) < count) {
            anchor.pairs[less * count + greater].is_less = Some(true);
            anchor.pairs[greater * count + less].is_less = Some(false);
        }
        let heaviest = (0..count).rev().max_by_key(|&s| anchor.slots[s].weight());
        anchor.first_seed = present(heaviest.unwrap_or(0));
        anchor
    }

    pub fn pair(&self, one: Slot, other: Slot) -> &PairTests {
        &self.pairs[one * self.slots.len() + other]
    }

    fn add(&mut self, side: Side, condition: Condition, plan: &Plan) {
        let holds = condition.holds;
        match condition.atom {
            atom if plan.variable_of(atom).is_some() => self.valued.push((side, condition)),
            Atom::Present(slot) => self.slots[slot].presence.push((side, holds)),
            Atom::Has(slot, key, value) => {
                self.slots[slot].attributes.push((side, key, value, holds));
            }
            Atom::Link(one, other, label) => {
                for (slot, peer) in [(one, other), (other, one)] {
                    let links = &mut self.pairs[slot * self.slots.len() + peer].links;
                    links.push(LinkTest { side, label, holds });
                    let degrees = &mut self.slots[slot].degrees;
                    match degrees.iter_mut().find(|d| (d.0, d.1) == (side, label)) {
                        Some(degree) => degree.2 += usize::from(holds),
                        None => degrees.extend(holds.then_some((side, label, 1))),
                    }
                }
            }
        }
    }
}

/// One condition that the earlier pattern contradicts, or else all that it does not share.
fn seeds(before: &[Condition], after: &[Condition], any_label: Term) -> Vec<Condition> {
    let with_implied = |&condition: &Condition| match condition.atom {
        Atom::Link(one, other, _) if condition.holds => {
            let atom = Atom::Link(one, other, any_label);
            [condition, Condition { atom, holds: true }]
        }
        _ => [condition; 2],
    };
    let known: FxHashSet<Condition> = before.iter().flat_map(with_implied).collect();
    let is_contradicted = |condition: &&Condition| {
        let opposite = |Condition { atom, holds }| Condition {
            atom,
            holds: !holds,
        };
        with_implied(condition)
            .iter()
            .any(|&implied| known.contains(&opposite(implied)))
    };
    match after.iter().find(is_contradicted) {
        Some(&certain) => vec![certain],
        None => after
            .iter()
            .copied()
            .filter(|c| !known.contains(c))
            .collect(),
    }
}
