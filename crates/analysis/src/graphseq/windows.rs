//! Extends a valuation at the anchor through the later patterns, into complete matches.
//!
//! No configuration is built here. Each fact keeps its truth value over an interval, and a
//! pattern's window is the intersection of the intervals of its conditions.

use std::ops::{ControlFlow, Range};

use super::Search;
use super::plan::{Atom, Binding, Condition, Plan, Slot, Term, UNBOUND};
use crate::traces::model::{Fact, Symbol, Trace};

/// Receives a search's costs and matches. Either method stops the search by returning `Break`.
pub(super) trait MatchSink {
    /// Records work. A step is roughly one lookup of a fact.
    fn spend(&mut self, steps: usize) -> ControlFlow<()>;
    /// Receives a match. `bounds` holds the first configuration of each window, followed by the
    /// configuration after the last window.
    fn found(&mut self, binding: &Binding, bounds: &[u32]) -> ControlFlow<()>;
}

/// Holds the partial match, and extends it by backtracking over the later patterns.
pub(super) struct Extender<'a, M> {
    pub plan: &'a Plan,
    pub trace: &'a Trace,
    pub binding: Binding,
    pub sink: M,
    ordered: &'a [(Slot, Slot)],
    bounds: Vec<u32>,
}

impl<'a, M: MatchSink> Extender<'a, M> {
    pub fn new(search: &'a Search, trace: &'a Trace, binding: Binding, sink: M) -> Self {
        Extender {
            plan: &search.plan,
            trace,
            binding,
            sink,
            ordered: &search.ordered,
            bounds: vec![0; search.plan.stages.len() + 1],
        }
    }

    /// Returns whether the condition is false in the configuration. A condition with an unbound
    /// slot or term is not violated yet.
    pub fn violates(&self, condition: Condition, configuration: u32) -> bool {
        self.binding
            .fact(condition.atom)
            .is_some_and(|fact| self.trace.holds(fact, configuration) != condition.holds)
    }

    /// Returns an unbound variable of the conditions, with the values to try for it.
    ///
    /// The values normally come from a positive condition whose nodes are bound. If there is no
    /// such condition and `must_bind` is set, the values come from the variable's first positive
    /// condition in any pattern.
    pub fn unbound_variable(
        &self,
        conditions: impl Iterator<Item = Condition> + Clone,
        must_bind: bool,
    ) -> Option<(Term, Vec<Symbol>)> {
        let Binding { nodes, terms } = &self.binding;
        let mut open = conditions.filter_map(|condition| {
            let variable = self.plan.variable_of(condition.atom)?;
            (terms[variable] == UNBOUND).then_some((variable, condition))
        });
        let has_nodes = |atom: Atom| atom.slots().iter().all(|&slot| nodes[slot] != UNBOUND);
        let (variable, source) = match open.clone().find(|(_, c)| c.holds && has_nodes(c.atom)) {
            Some(found) => found,
            None => {
                let (variable, _) = open.next().filter(|_| must_bind)?;
                let mut all = self.plan.stages.iter().flat_map(|stage| &stage.conditions);
                (
                    variable,
                    *all.find(|c| c.holds && c.atom.value() == Some(variable))?,
                )
            }
        };
        let values = match source.atom {
            Atom::Has(slot, key, _) if nodes[slot] != UNBOUND => {
                let values = self.trace.node_values.get(&(nodes[slot], terms[key]));
                values.cloned().unwrap_or_default()
            }
            Atom::Has(_, key, _) => {
                let values = self.trace.values.get(&terms[key]);
                values.into_iter().flatten().copied().collect()
            }
            _ => self.trace.labels.iter().copied().collect(),
        };
        Some((variable, values))
    }

    /// Extends the valuation, given that pattern `stage` starts at this configuration and that any
    /// preceding pattern ends just before it.
    pub fn start(&mut self, stage: usize, configuration: u32) -> ControlFlow<()> {
        self.bounds[stage] = configuration;
        self.extend_after(stage)
    }

    /// Returns the maximal range around `configuration` in which all of a pattern's bound
    /// conditions hold, or `None` if they do not hold in `configuration`.
    fn window(&mut self, stage: usize, configuration: u32) -> ControlFlow<(), Option<Range<u32>>> {
        let conditions = &self.plan.stages[stage].conditions;
        self.sink.spend(conditions.len())?;
        let mut window = 0..self.trace.configurations();
        for condition in conditions {
            if let Some(fact) = self.binding.fact(condition.atom) {
                let (holds, interval) = self.trace.interval(fact, configuration);
                if holds != condition.holds {
                    return ControlFlow::Continue(None);
                }
                window = window.start.max(interval.start)..window.end.min(interval.end);
            }
        }
        ControlFlow::Continue(Some(window))
    }

    /// Tries each possible start of the pattern that follows `stage`.
    fn extend_after(&mut self, stage: usize) -> ControlFlow<()> {
        let Some(next) = self.plan.stages.get(stage + 1) else {
            return self.finish();
        };
        let start = self.bounds[stage];
        let Some(window) = self.window(stage, start)? else {
            return ControlFlow::Continue(());
        };
        let last = window.end.min(self.trace.configurations() - 1);
        if next.new_slots.is_empty() {
            self.bounds[stage + 1] = window.end;
            if window.end == last {
                self.bind_variables(stage + 1)?;
            }
            return ControlFlow::Continue(());
        }
        // This window ends when the next pattern's new nodes appear, which can be at any time while
        // the bound conditions hold.
        self.bind_arrivals(stage + 1, &next.new_slots, start + 1..last + 1)
    }

    /// Binds the slots to nodes that all appear in the same configuration, which lies in `when`.
    fn bind_arrivals(&mut self, stage: usize, slots: &[Slot], when: Range<u32>) -> ControlFlow<()> {
        let Some((&slot, rest)) = slots.split_first() else {
            return self.bind_variables(stage);
        };
        let arrivals = &self.trace.arrivals;
        let first = arrivals.partition_point(|arrival| arrival.0 < when.start);
        for &(configuration, node) in arrivals[first..].iter().take_while(|a| a.0 < when.end) {
            self.sink.spend(self.binding.nodes.len())?;
            let (_, absence) = self.trace.interval(Fact::Present(node), configuration - 1);
            // By Property 2, the node must have been absent during the earlier windows.
            if absence.start >= self.bounds[1] || self.binding.nodes.contains(&node) {
                continue;
            }
            self.binding.nodes[slot] = node;
            self.bounds[stage] = configuration;
            if self.window(stage, configuration)?.is_some() {
                self.bind_arrivals(stage, rest, configuration..configuration + 1)?;
            }
            self.binding.nodes[slot] = UNBOUND;
        }
        ControlFlow::Continue(())
    }

    fn bind_variables(&mut self, stage: usize) -> ControlFlow<()> {
        let conditions = self.plan.stages[stage].conditions.iter().copied();
        let Some((variable, values)) = self.unbound_variable(conditions, true) else {
            return self.extend_after(stage);
        };
        for value in values {
            self.binding.terms[variable] = value;
            if self.window(stage, self.bounds[stage])?.is_some() {
                self.bind_variables(stage)?;
            }
        }
        self.binding.terms[variable] = UNBOUND;
        ControlFlow::Continue(())
    }

    /// Checks Property 3 on the complete valuation, and reports the match if the maximal windows
    /// are adjacent.
    fn finish(&mut self) -> ControlFlow<()> {
        let nodes = &self.binding.nodes;
        if self.ordered.iter().any(|&(a, b)| nodes[a] > nodes[b]) {
            return ControlFlow::Continue(());
        }
        let count = self.plan.stages.len();
        if self.trace.configurations() == 1 {
            return self.sink.found(&self.binding, &[0, 1]);
        }
        for stage in (0..count).rev() {
            let is_last = stage + 1 == count;
            let inside = if is_last {
                self.bounds[stage]
            } else {
                self.bounds[stage + 1] - 1
            };
            let Some(window) = self.window(stage, inside)? else {
                return ControlFlow::Continue(());
            };
            let starts_right = stage == 0 || window.start == self.bounds[stage];
            if !starts_right || !is_last && window.end != self.bounds[stage + 1] {
                return ControlFlow::Continue(());
            }
            (self.bounds[stage], self.bounds[stage + 1]) = (window.start, window.end);
        }
        self.sink.found(&self.binding, &self.bounds)
    }
}
