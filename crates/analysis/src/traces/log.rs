//! The log of fact changes that each reader produces, and its conversion to configurations.

use std::cmp::Ordering;

use rustc_hash::{FxHashMap, FxHashSet};

use super::clip::{Clip, rounded};
use super::context::Context;
use super::model::{ANY_LABEL, Change, Fact, ID, Message, Node, Symbol, Symbols, Trace};

/// The limit on changes of presence, links and attributes in one run.
pub const CHANGES_MAX: usize = 40_000_000;
/// The time of a fact that holds from the start of the run.
pub(super) const ALWAYS: f64 = f64::NEG_INFINITY;

/// The changes and messages of one run, in any order.
///
/// A node is identified by the symbol of its name. While a node is absent, its links and attributes
/// are hidden, and they reappear when it returns.
#[derive(Debug, Default)]
pub(super) struct Log {
    pub start_seconds: f64,
    pub end_seconds: f64,
    /// Each entry is a time, a fact, and whether the fact holds from then on. Of several entries
    /// for the same fact and time, the last one wins.
    pub entries: Vec<(f64, Fact, bool)>,
    pub messages: Vec<Message>,
}

impl Log {
    pub fn new(start_seconds: f64, end_seconds: f64) -> Log {
        Log {
            start_seconds,
            end_seconds,
            ..Log::default()
        }
    }

    pub fn set(&mut self, seconds: f64, fact: Fact, holds: bool) {
        self.entries.push((seconds, fact, holds));
    }

    pub fn always_present(&mut self, nodes: impl IntoIterator<Item = Node>) {
        for node in FxHashSet::from_iter(nodes) {
            self.set(ALWAYS, Fact::Present(node), true);
        }
    }

    /// Logs single-valued attributes from rows in time order. Each value replaces the previous one,
    /// and an attribute's first value holds from the start of the run.
    pub fn assign(&mut self, rows: impl IntoIterator<Item = (f64, Node, Symbol, Symbol)>) {
        let mut current = FxHashMap::default();
        for (seconds, node, key, value) in rows {
            match current.insert((node, key), value) {
                None => self.set(ALWAYS, Fact::Has(node, key, value), true),
                Some(old) if old != value => {
                    self.set(seconds, Fact::Has(node, key, old), false);
                    self.set(seconds, Fact::Has(node, key, value), true);
                }
                Some(_) => {}
            }
        }
    }

    pub fn check_size(&self) -> Result<(), String> {
        check_changes(self.entries.len())
    }

    /// Converts the log to configurations. Returns `None` if the run starts after `until`.
    pub fn into_trace(mut self, context: &mut Context<'_>) -> Result<Option<Trace>, String> {
        let clip = Clip::new(context.request, self.start_seconds);
        if clip.start_seconds > clip.until_seconds {
            return Ok(None);
        }
        let names = self.rank_nodes(&context.traces.symbols);
        let id = context.symbol(ID);
        let is_id = |fact| matches!(fact, Fact::Has(_, key, _) if key == id);
        if context.request.node_keys.contains(ID) && !self.entries.iter().any(|e| is_id(e.1)) {
            for (node, &name) in (0..).zip(&names) {
                self.set(ALWAYS, Fact::Has(node, id, name), true);
            }
        }
        self.entries.sort_by(|a, b| by_time(a.0, b.0));

        let mut builder = TraceBuilder::new(names);
        let mut now_seconds = clip.start_seconds;
        for (seconds, fact, holds) in self.entries {
            let seconds = clip.observed_at(seconds);
            if seconds > clip.until_seconds {
                break;
            }
            if seconds > now_seconds {
                builder.close_instant(now_seconds)?;
                now_seconds = seconds;
            }
            builder.set_fact(fact, holds);
        }
        builder.close_instant(now_seconds)?;

        let mut trace = builder.trace;
        trace.end_seconds = self.end_seconds.min(clip.until_seconds).max(now_seconds);
        trace.messages = self.messages;
        trace.messages.retain_mut(|message| {
            message.time_seconds = rounded(message.time_seconds);
            (clip.start_seconds..=clip.until_seconds).contains(&message.time_seconds)
        });
        trace
            .messages
            .sort_by(|a, b| by_time(a.time_seconds, b.time_seconds));
        context.traces.node_keys.extend(trace.values.keys());
        context.traces.node_keys.insert(id);
        Ok(Some(trace))
    }

    /// Renumbers the nodes in order of name, so that the order of results does not depend on the
    /// order of the file. Returns each node's name.
    fn rank_nodes(&mut self, symbols: &Symbols) -> Vec<Symbol> {
        let in_entries = self.entries.iter().flat_map(|entry| entry.1.nodes());
        let in_messages = self.messages.iter().flat_map(|m| [m.from, m.to]);
        let mut names = Vec::from_iter(FxHashSet::from_iter(in_entries.chain(in_messages)));
        // Shorter names come first, so that 9 precedes 10.
        names.sort_by_key(|&name| (symbols.text(name).len(), symbols.text(name)));
        let rank: FxHashMap<Symbol, Node> = names.iter().copied().zip(0..).collect();
        for (_, fact, _) in &mut self.entries {
            *fact = match *fact {
                Fact::Present(node) => Fact::Present(rank[&node]),
                Fact::Link(one, other, label) => Fact::link(rank[&one], rank[&other], label),
                Fact::Has(node, key, value) => Fact::Has(rank[&node], key, value),
            };
        }
        for message in &mut self.messages {
            (message.from, message.to) = (rank[&message.from], rank[&message.to]);
        }
        names
    }
}

/// Compares times, which are never NaN. Unlike `total_cmp`, this treats -0 and 0 as equal.
pub(super) fn by_time(one: f64, other: f64) -> Ordering {
    one.partial_cmp(&other).unwrap_or(Ordering::Equal)
}

fn check_changes(count: usize) -> Result<(), String> {
    if count > CHANGES_MAX {
        return Err(format!(
            "the run has more than {CHANGES_MAX} changes, which is the limit; \
             take a part with `from` and `until`, or sample it with `step`"
        ));
    }
    Ok(())
}

/// Builds a [`Trace`] from a log's entries in time order.
struct TraceBuilder {
    trace: Trace,
    /// For each node, the facts about it that the log currently asserts, including hidden facts.
    asserted: Vec<FxHashSet<Fact>>,
    /// The number of labels on each pair of nodes, by the pair's [`ANY_LABEL`] link.
    label_counts: FxHashMap<Fact, u32>,
    /// The facts that may have changed at the current instant.
    touched: Vec<Fact>,
}

impl TraceBuilder {
    fn new(names: Vec<Symbol>) -> TraceBuilder {
        TraceBuilder {
            asserted: vec![FxHashSet::default(); names.len()],
            trace: Trace {
                names,
                ..Trace::default()
            },
            label_counts: FxHashMap::default(),
            touched: Vec::new(),
        }
    }

    fn is_asserted(&self, fact: Fact) -> bool {
        self.asserted[fact.nodes()[0] as usize].contains(&fact)
    }

    fn set_fact(&mut self, fact: Fact, holds: bool) {
        let is_loop = matches!(fact, Fact::Link(one, other, _) if one == other);
        if is_loop || self.is_asserted(fact) == holds {
            return;
        }
        for node in fact.nodes() {
            let asserted = &mut self.asserted[node as usize];
            if holds {
                asserted.insert(fact);
            } else {
                asserted.remove(&fact);
            }
        }
        self.touched.push(fact);
        if let Fact::Link(one, other, label) = fact
            && label != ANY_LABEL
        {
            let linked = Fact::Link(one, other, ANY_LABEL);
            let count = self.label_counts.entry(linked).or_default();
            *count = if holds { *count + 1 } else { *count - 1 };
            let is_linked = *count > 0;
            self.set_fact(linked, is_linked);
        }
    }

    /// Ends the current instant. It adds a configuration unless nothing visible has changed.
    fn close_instant(&mut self, seconds: f64) -> Result<(), String> {
        let mut touched = std::mem::take(&mut self.touched);
        touched.sort_unstable();
        touched.dedup();
        // A node that appears or disappears also reveals or hides its links and attributes.
        for number in 0..touched.len() {
            if let Fact::Present(node) = touched[number] {
                touched.extend(&self.asserted[node as usize]);
            }
        }
        touched.sort_unstable();
        touched.dedup();

        let configuration = self.trace.configurations();
        let count_before = self.trace.changes.len();
        for fact in touched {
            let is_present = |node| self.is_asserted(Fact::Present(node));
            let holds = self.is_asserted(fact) && fact.nodes().into_iter().all(is_present);
            if holds != self.trace.holds(fact, configuration) {
                self.record(Change {
                    configuration,
                    fact,
                    holds,
                });
            }
        }
        if configuration == 0 || self.trace.changes.len() > count_before {
            self.trace.times_seconds.push(seconds);
        }
        check_changes(self.trace.changes.len())
    }

    fn record(&mut self, change: Change) {
        let trace = &mut self.trace;
        let flips = trace.flips.entry(change.fact).or_default();
        let is_new = flips.is_empty();
        flips.push(change.configuration);
        trace.changes.push(change);
        match change.fact {
            Fact::Present(node) if change.holds => {
                trace.arrivals.push((change.configuration, node));
            }
            Fact::Link(.., label) if is_new && label != ANY_LABEL => {
                trace.labels.insert(label);
            }
            Fact::Has(node, key, value) if is_new => {
                let of_node = trace.node_values.entry((node, key)).or_default();
                of_node.push(value);
                trace.values.entry(key).or_default().insert(value);
            }
            _ => {}
        }
    }
}
