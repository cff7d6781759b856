//! The constraints that a match must satisfy at its anchor, the configuration where the search for
//! the match begins.
//!
//! The anchor is the first configuration of the second pattern's window, or of the only window if
//! there is one pattern. Windows are maximal (Property 3), so the pattern does not hold just before
//! the anchor, and some change at the anchor made one of its conditions true. The conditions that
//! can play this role are the seeds. The search starts from changes that match a seed, and so never
//! scans the unchanged parts of the graph.

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::plan::{Atom, Condition, Plan, Slot, Term};

/// Selects the anchor's configuration (`After`) or its predecessor (`Before`). The discriminant is
/// the distance from the anchor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    After = 0,
    Before = 1,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct LinkTest {
    pub side: Side,
    /// The label is always a constant; conditions on variables are in
    /// `Anchor::variable_conditions`.
    pub label: Term,
    pub holds: bool,
}

/// The binary constraints on an ordered pair of slots.
#[derive(Clone, Debug, Default)]
pub(super) struct PairTests {
    pub links: SmallVec<[LinkTest; 2]>,
    /// The symmetry-breaking constraint, if any: whether the first slot's node must be less than
    /// the second slot's node.
    pub is_less: Option<bool>,
}

/// The unary constraints on one slot.
#[derive(Clone, Debug, Default)]
pub(super) struct SlotTests {
    pub presence: SmallVec<[(Side, bool); 2]>,
    /// Each entry is a side, a key, a constant value, and whether the node must have that value.
    pub attributes: Vec<(Side, Term, Term, bool)>,
    /// Each entry is a side, a label, and the node's minimum degree in links with that label.
    pub degrees: Vec<(Side, Term, usize)>,
}

impl SlotTests {
    /// Measures how constrained the slot is. Binding heavier slots first prunes the search earlier.
    pub fn weight(&self) -> usize {
        self.attributes.len() + self.degrees.iter().map(|degree| degree.2).sum::<usize>()
    }
}

/// The conditions of the patterns on both sides of the anchor, indexed by slot for the matcher.
#[derive(Debug)]
pub(super) struct Anchor {
    /// The index of the pattern that starts at the anchor.
    pub stage: usize,
    /// The constraints on each slot of the anchor's pattern and the preceding pattern. Slots are
    /// numbered in order of first use, so these slots form a prefix of the plan's slots.
    pub slots: Vec<SlotTests>,
    /// A square matrix over `slots`, in row-major order.
    pairs: Vec<PairTests>,
    /// The conditions that mention a variable.
    pub variable_conditions: Vec<(Side, Condition)>,
    /// In every match, at least one of these conditions becomes true at the anchor.
    pub seeds: Vec<Condition>,
    /// The only seed for a trace's first configuration, in which every fact is new.
    pub first_seed: Condition,
}

impl Anchor {
    /// In each pair of `ordered`, the first slot's node must be less than the second slot's node.
    pub fn new(plan: &Plan, ordered: &[(Slot, Slot)]) -> Anchor {
        let stage = usize::from(plan.stages.len() > 1);
        let stages = &plan.stages[..=stage];
        let count: usize = stages.iter().map(|s| s.new_slots.len()).sum();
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
            variable_conditions: Vec::new(),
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
            atom if plan.variable_of(atom).is_some() => {
                self.variable_conditions.push((side, condition))
            }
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

/// Chooses the seeds. A condition that the earlier pattern contradicts must change at the anchor,
/// so it suffices alone. Otherwise every condition that the earlier pattern lacks is a seed.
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
    let unshared = after.iter().copied().filter(|c| !known.contains(c));
    match after.iter().find(is_contradicted) {
        Some(&certain) => vec![certain],
        None => unshared.collect(),
    }
}
