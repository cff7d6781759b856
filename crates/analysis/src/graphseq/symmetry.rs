//! Breaks the patterns' symmetries, so that only one of a class of symmetric matches is found.
//!
//! This is the method of Grochow and Kellis. For each slot in turn, it computes the slot's orbit
//! under the automorphisms that fix all earlier slots, and requires the slot to have the least node
//! in that orbit.

use rustc_hash::{FxHashMap, FxHashSet};

use super::plan::{Atom, Condition, Plan, Slot, Term};

const STEPS_MAX: usize = 200_000_000;

/// The conditions on one slot or one pair of slots, each as a pattern's index, a key, a constant
/// and a sign. Variables are left out. An automorphism must preserve colours.
type Colour = Vec<(usize, Option<Term>, Option<Term>, bool)>;

/// Returns the pairs of slots whose first slot must have the lesser node, and whether the list is
/// complete. The list is incomplete if the search reached [`STEPS_MAX`].
pub(super) fn ordered_pairs(plan: &Plan) -> (Vec<(Slot, Slot)>, bool) {
    let mut search = AutomorphismSearch::new(plan);
    let count = search.count;
    let alike = |slot| {
        (0..count)
            .filter(|&other| search.are_alike(slot, other))
            .collect()
    };
    let mut domains: Vec<Vec<Slot>> = (0..count).map(alike).collect();
    let mut pairs = Vec::new();
    for slot in 0..count {
        for &image in domains[slot].iter().filter(|&&image| image != slot) {
            if search.extends(&domains, slot, image) {
                pairs.push((slot, image));
            }
        }
        search.images[slot] = Some(slot);
        domains = search.narrowed(&domains, slot, slot);
    }
    (pairs, search.steps <= STEPS_MAX)
}

/// A backtracking search for automorphisms of the whole sequence of patterns.
struct AutomorphismSearch<'a> {
    plan: &'a Plan,
    count: usize,
    /// The square matrix of the colours of slot pairs. The diagonal has each slot's own colour.
    colours: Vec<usize>,
    /// Each slot's row of colours, sorted. An automorphism maps a slot only to a slot with the same
    /// profile.
    profiles: Vec<Vec<usize>>,
    /// The slots and terms that messages mention. An automorphism must fix them, or else symmetric
    /// matches could have different verdicts.
    fixed_slots: FxHashSet<Slot>,
    fixed_terms: FxHashSet<Term>,
    /// The variable of each condition that has one, by pattern and by the condition without its
    /// value.
    variables: FxHashMap<(usize, Condition), Term>,
    /// The partial automorphism: each slot's image, if it has one yet.
    images: Vec<Option<Slot>>,
    steps: usize,
}

impl<'a> AutomorphismSearch<'a> {
    fn new(plan: &'a Plan) -> AutomorphismSearch<'a> {
        let count = plan.slot_names.len();
        let mut descriptions = vec![Colour::new(); count * count];
        let mut variables = FxHashMap::default();
        for (number, stage) in plan.stages.iter().enumerate() {
            for &condition in &stage.conditions {
                let (atom, variable) = (condition.atom, plan.variable_of(condition.atom));
                let key = match atom {
                    Atom::Has(_, key, _) => Some(key),
                    _ => None,
                };
                let constant = atom.value().filter(|_| variable.is_none());
                let [one, other] = atom.slots();
                for cell in [one * count + other, other * count + one] {
                    descriptions[cell].push((number, key, constant, condition.holds));
                }
                variables.extend(variable.map(|v| ((number, permuted(condition, |s| s)), v)));
            }
        }
        let mut numbers: FxHashMap<Colour, usize> = FxHashMap::default();
        let number = |colour| {
            let next = numbers.len();
            *numbers.entry(colour).or_insert(next)
        };
        let colours: Vec<usize> = descriptions.into_iter().map(number).collect();
        let mut profiles: Vec<Vec<usize>> = colours.chunks(count).map(Vec::from).collect();
        profiles.iter_mut().for_each(|row| row.sort_unstable());

        let stages = || plan.stages.iter();
        let tests = || stages().flat_map(|s| s.messages.iter().chain(&s.never));
        let names = tests().filter_map(|test| Some(test.name?.0));
        let values = tests().flat_map(|test| test.attributes.iter().map(|a| a.1));
        AutomorphismSearch {
            plan,
            count,
            colours,
            profiles,
            fixed_slots: tests().flat_map(|t| [t.from, t.to]).flatten().collect(),
            fixed_terms: names.chain(values).collect(),
            variables,
            images: vec![None; count],
            steps: 0,
        }
    }

    fn colour(&self, one: Slot, other: Slot) -> usize {
        self.colours[one * self.count + other]
    }

    fn are_alike(&self, one: Slot, other: Slot) -> bool {
        one == other
            || !self.fixed_slots.contains(&one)
                && !self.fixed_slots.contains(&other)
                && self.colour(one, one) == self.colour(other, other)
                && self.profiles[one] == self.profiles[other]
    }

    /// Returns the images that remain possible for each free slot once `slot` is mapped to `image`.
    fn narrowed(&mut self, domains: &[Vec<Slot>], slot: Slot, image: Slot) -> Vec<Vec<Slot>> {
        self.steps += domains.iter().map(|domain| 1 + domain.len()).sum::<usize>();
        let narrow = |(other, domain): (Slot, &Vec<Slot>)| {
            let fits =
                |&to: &Slot| to != image && self.colour(image, to) == self.colour(slot, other);
            domain.iter().copied().filter(fits).collect()
        };
        domains.iter().enumerate().map(narrow).collect()
    }

    /// Returns whether the partial automorphism has a completion that maps `slot` to `image`.
    fn extends(&mut self, domains: &[Vec<Slot>], slot: Slot, image: Slot) -> bool {
        if self.steps > STEPS_MAX {
            return false;
        }
        self.images[slot] = Some(image);
        let domains = self.narrowed(domains, slot, image);
        let free = (0..self.count).filter(|&other| self.images[other].is_none());
        let exists = match free.min_by_key(|&other| domains[other].len()) {
            Some(next) => domains[next]
                .iter()
                .any(|&to| self.extends(&domains, next, to)),
            None => self.maps_variables(),
        };
        self.images[slot] = None;
        exists
    }

    /// Returns whether the permutation of slots induces a consistent renaming of the variables.
    fn maps_variables(&mut self) -> bool {
        self.steps += self.variables.len();
        let mut renaming = vec![None; self.plan.variable_names.len()];
        self.variables
            .iter()
            .all(|(&(stage, condition), &variable)| {
                let image = permuted(condition, |slot| self.images[slot].unwrap_or(slot));
                self.variables.get(&(stage, image)).is_some_and(|&new| {
                    *renaming[variable].get_or_insert(new) == new
                        && (new == variable || !self.fixed_terms.contains(&variable))
                })
            })
    }
}

/// Applies a permutation to the condition's slots, and sets its value to 0.
fn permuted(condition: Condition, to: impl Fn(Slot) -> Slot) -> Condition {
    let atom = match condition.atom {
        Atom::Present(slot) => Atom::Present(to(slot)),
        Atom::Link(one, other, _) => Atom::Link(to(one).min(to(other)), to(one).max(to(other)), 0),
        Atom::Has(slot, key, _) => Atom::Has(to(slot), key, 0),
    };
    Condition { atom, ..condition }
}
