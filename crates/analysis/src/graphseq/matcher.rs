//! Finds every valuation of the anchor's patterns that one change makes true.
//!
//! This is induced subgraph isomorphism, solved by backtracking with forward checking and the
//! minimum-remaining-values heuristic. A slot's domain is built only when a neighbouring slot is
//! bound, so the cost depends on the change's neighbourhood and not on the size of the graph.

use std::ops::{ControlFlow, Range};

use super::Search;
use super::anchor::{Anchor, Side};
use super::graph::Graph;
use super::plan::{Atom, Binding, Condition, Slot, Term, UNBOUND};
use super::windows::{Extender, MatchSink};
use crate::traces::model::{Change, Fact, Node, Trace};

/// Each slot's candidate nodes, as a range of [`Matcher::pool`]. `None` stands for all nodes.
type Domains = [Option<Range<usize>>];

pub(super) struct Matcher<'a, M> {
    pub extender: Extender<'a, M>,
    anchor: &'a Anchor,
    /// The configurations on both sides of the anchor, indexed by [`Side`].
    graphs: [Graph; 2],
    /// The anchor's configuration.
    configuration: u32,
    /// The slots of the current seed, with the nodes that the change gives them.
    forced: [(Slot, Node); 2],
    /// The seeds that precede the current seed; see [`Matcher::finish`].
    earlier_seeds: &'a [Condition],
    /// A stack that stores the domains of all levels of the recursion.
    pool: Vec<Node>,
}

impl<'a, M: MatchSink> Matcher<'a, M> {
    pub fn new(search: &'a Search, trace: &'a Trace, binding: Binding, sink: M) -> Self {
        Matcher {
            extender: Extender::new(search, trace, binding, sink),
            anchor: &search.anchor,
            graphs: [Graph::new(trace), Graph::new(trace)],
            configuration: 0,
            forced: [(0, 0); 2],
            earlier_seeds: &[],
            pool: Vec::new(),
        }
    }

    /// Finds the matches that are anchored at this change. Changes must be passed in trace order.
    /// After a `Break`, the matcher must not be used again.
    pub fn search_from(&mut self, change: Change) -> ControlFlow<()> {
        let anchor = self.anchor;
        let seeds = match change.configuration {
            0 if anchor.stage > 0 => &[],
            0 => std::slice::from_ref(&anchor.first_seed),
            _ => &anchor.seeds[..],
        };
        self.configuration = change.configuration;
        self.extender.sink.spend(seeds.len())?;
        for (number, seed) in seeds.iter().enumerate() {
            let terms = &self.extender.binding.terms;
            let value = match (seed.atom, change.fact) {
                _ if seed.holds != change.holds => continue,
                (Atom::Present(_), Fact::Present(_)) => None,
                (Atom::Link(.., term), Fact::Link(.., label)) => Some((term, label)),
                (Atom::Has(_, name, term), Fact::Has(_, key, value)) if terms[name] == key => {
                    Some((term, value))
                }
                _ => continue,
            };
            let fits = |(term, symbol): (usize, u32)| match terms[term] {
                UNBOUND => symbol != terms[self.extender.plan.any_label()],
                constant => constant == symbol,
            };
            if !value.is_none_or(fits) {
                continue;
            }
            let variable = value.filter(|&(term, _)| terms[term] == UNBOUND);
            self.earlier_seeds = &seeds[..number];
            self.set_variable(variable);
            self.search_seed(seed.atom.slots(), change.fact.nodes())?;
            self.set_variable(variable.map(|(term, _)| (term, UNBOUND)));
        }
        ControlFlow::Continue(())
    }

    fn set_variable(&mut self, variable: Option<(usize, u32)>) {
        if let Some((term, symbol)) = variable {
            self.extender.binding.terms[term] = symbol;
        }
    }

    /// Tries both orientations of a changed link, since links are undirected.
    fn search_seed(&mut self, slots: [Slot; 2], [one, other]: [Node; 2]) -> ControlFlow<()> {
        self.graphs[0].advance(self.extender.trace, self.configuration);
        if self.anchor.stage > 0 {
            self.graphs[1].advance(self.extender.trace, self.configuration - 1);
        }
        let domains = vec![None; self.anchor.slots.len()];
        for nodes in [[one, other], [other, one]] {
            self.forced = [(slots[0], nodes[0]), (slots[1], nodes[1])];
            self.bind_slots(&domains)?;
            if one == other {
                break;
            }
        }
        ControlFlow::Continue(())
    }

    fn graph(&self, side: Side) -> &Graph {
        &self.graphs[side as usize]
    }

    fn is_free(&self, slot: Slot) -> bool {
        self.extender.binding.nodes[slot] == UNBOUND
    }

    /// Binds one more slot to each of its candidates in turn, and recurses.
    fn bind_slots(&mut self, domains: &Domains) -> ControlFlow<()> {
        let pool_start = self.pool.len();
        let Some((slot, candidates)) = self.choose_slot(domains) else {
            return self.finish();
        };
        let is_checked = domains[slot].as_ref() == Some(&candidates);
        let pool_end = self.pool.len();
        let mut narrowed = domains.to_vec();
        for index in candidates {
            let node = self.pool[index];
            self.extender.sink.spend(domains.len())?;
            if is_checked || self.is_candidate(slot, node) {
                self.extender.binding.nodes[slot] = node;
                let is_viable = self.forward_check(slot, domains, &mut narrowed)?;
                if is_viable {
                    self.bind_variables(&narrowed)?;
                }
                self.extender.binding.nodes[slot] = UNBOUND;
                self.pool.truncate(pool_end);
            }
        }
        self.pool.truncate(pool_start);
        ControlFlow::Continue(())
    }

    /// Chooses the next slot to bind, with its candidates: a slot of the seed if one is free, and
    /// otherwise the free slot with the smallest domain. Returns `None` if all slots are bound.
    fn choose_slot(&mut self, domains: &Domains) -> Option<(Slot, Range<usize>)> {
        let pool_start = self.pool.len();
        if let Some(&(slot, node)) = self.forced.iter().find(|forced| self.is_free(forced.0)) {
            self.pool.push(node);
            return Some((slot, pool_start..pool_start + 1));
        }
        let slot = (0..domains.len())
            .filter(|&slot| self.is_free(slot))
            .min_by_key(|&slot| {
                let count = domains[slot].as_ref().map_or(usize::MAX, Range::len);
                (count, usize::MAX - self.anchor.slots[slot].weight())
            })?;
        if let Some(candidates) = &domains[slot] {
            return Some((slot, candidates.clone()));
        }
        let presence = &self.anchor.slots[slot].presence;
        let side = presence.iter().find(|p| p.1).map_or(Side::After, |p| p.0);
        self.pool.extend(&self.graphs[side as usize].present);
        Some((slot, pool_start..self.pool.len()))
    }

    /// Writes to `narrowed` the domains without the candidates that conflict with the newly bound
    /// slot. Returns `false` if a domain becomes empty.
    fn forward_check(
        &mut self,
        bound: Slot,
        domains: &Domains,
        narrowed: &mut Domains,
    ) -> ControlFlow<(), bool> {
        let node = self.extender.binding.nodes[bound];
        let mut pool = std::mem::take(&mut self.pool);
        let (mut steps, mut is_viable) = (0, true);
        for slot in (0..domains.len()).filter(|&slot| self.is_free(slot)) {
            let start = pool.len();
            let link = self.anchor.pair(bound, slot).links.iter().find(|l| l.holds);
            if let Some(candidates) = domains[slot].clone() {
                steps += candidates.len();
                for index in candidates {
                    if self.are_compatible((bound, node), (slot, pool[index])) {
                        pool.push(pool[index]);
                    }
                }
            } else if let Some(link) = link
                && self.forced[1].0 != slot
            {
                let label = self.extender.binding.terms[link.label];
                let neighbours = self.graph(link.side).neighbours(node, label);
                steps += neighbours.len() * domains.len().div_ceil(2);
                pool.extend(neighbours.filter(|&neighbour| self.is_candidate(slot, neighbour)));
            } else {
                continue;
            }
            narrowed[slot] = Some(start..pool.len());
            if start == pool.len() {
                is_viable = false;
                break;
            }
        }
        self.pool = pool;
        self.extender.sink.spend(steps)?;
        ControlFlow::Continue(is_viable)
    }

    /// Returns whether the node satisfies the slot's own constraints and is compatible with every
    /// bound slot.
    fn is_candidate(&self, slot: Slot, node: Node) -> bool {
        let (tests, binding) = (&self.anchor.slots[slot], &self.extender.binding);
        let terms = &binding.terms;
        let bound = binding.nodes.iter().copied().enumerate();
        let mut bound = bound.filter(|other| other.1 != UNBOUND);
        let has_degree = |&(side, label, count): &(Side, Term, usize)| {
            self.graph(side).neighbours(node, terms[label]).len() >= count
        };
        let has_presence =
            |&(side, holds): &(Side, bool)| self.graph(side).present.contains(&node) == holds;
        tests.degrees.iter().all(has_degree)
            && bound.all(|other| self.are_compatible(other, (slot, node)))
            && tests.presence.iter().all(has_presence)
            && tests.attributes.iter().all(|&(side, key, value, holds)| {
                let fact = Fact::Has(node, terms[key], terms[value]);
                self.extender.trace.holds(fact, self.at(side)) == holds
            })
    }

    fn are_compatible(&self, one: (Slot, Node), other: (Slot, Node)) -> bool {
        let tests = self.anchor.pair(one.0, other.0);
        one.1 != other.1
            && tests.is_less.is_none_or(|less| less == (one.1 < other.1))
            && tests.links.iter().all(|link| {
                let label = self.extender.binding.terms[link.label];
                self.graph(link.side).is_linked(one.1, other.1, label) == link.holds
            })
    }

    fn at(&self, side: Side) -> u32 {
        self.configuration - side as u32
    }

    /// Binds each variable as soon as a bound node offers values for it, which prunes the search
    /// early, and then continues with the next slot.
    fn bind_variables(&mut self, domains: &Domains) -> ControlFlow<()> {
        let anchor = self.anchor;
        self.extender.sink.spend(anchor.variable_conditions.len())?;
        let is_violated = |&(side, c): &(Side, Condition)| self.extender.violates(c, self.at(side));
        if anchor.variable_conditions.iter().any(is_violated) {
            return ControlFlow::Continue(());
        }
        let has_all_nodes = (0..domains.len()).all(|slot| !self.is_free(slot));
        let conditions = anchor.variable_conditions.iter().map(|entry| entry.1);
        let Some((variable, values)) = self.extender.unbound_variable(conditions, has_all_nodes)
        else {
            return self.bind_slots(domains);
        };
        for value in values {
            self.extender.binding.terms[variable] = value;
            self.bind_variables(domains)?;
        }
        self.extender.binding.terms[variable] = UNBOUND;
        ControlFlow::Continue(())
    }

    /// Passes a complete valuation on to the extender. If several seeds became true at the anchor,
    /// only the first seed does so, and the match is therefore reported once.
    fn finish(&mut self) -> ControlFlow<()> {
        self.extender.sink.spend(self.earlier_seeds.len())?;
        let came_true = |&seed: &Condition| self.extender.violates(seed, self.at(Side::Before));
        if self.earlier_seeds.iter().any(came_true) {
            return ControlFlow::Continue(());
        }
        self.extender.start(self.anchor.stage, self.configuration)
    }
}
