//! Estimates the memory of queued events, and makes them share what they have in common.

use std::collections::HashSet;
use std::hash::Hash;
use std::sync::Arc;

use leafward_engine::{Conclusion, ConclusionKey, Event, Time, Value};
use oxrdf::Term;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::Pool;

/// What the allocator adds to each block, with rounding.
const BLOCK_BYTES: usize = 16;
/// The reference counts of an `Arc`.
const COUNTS_BYTES: usize = 16;
/// A term with no more references than this may belong to one conclusion alone.
const PRIVATE_MAX_REFERENCES: usize = 8;
/// A table starts again when it has this many entries.
const TABLE_MAX_ENTRIES: usize = 2048;
/// Longer terms rarely repeat, and would make the table large.
const INTERNED_MAX_BYTES: usize = 256;
/// While the queues hold less than this, sharing is not worth its time.
const BACKLOG_MIN_BYTES: usize = 256 << 10;

/// Estimates the memory that dropping the conclusion would free.
pub fn conclusion_bytes(conclusion: &Conclusion) -> usize {
    let (values, triples) = (&conclusion.values, &conclusion.triples);
    let lists_bytes = size_of_val(&values[..]) + size_of_val(&triples[..]);
    let terms = values.iter().map(|(_, value)| value);
    let terms_bytes: usize = terms.chain(triples.iter().flatten()).map(term_bytes).sum();
    let annotations_bytes = conclusion.annotations.as_deref().map_or(0, |own| {
        let details = own
            .details
            .iter()
            .map(|pair| size_of_val(pair) + term_bytes(&pair.1));
        let labels = own
            .labels
            .iter()
            .map(|(name, value)| name.len() + value.len() + 4 * BLOCK_BYTES);
        let labels_bytes = labels.sum::<usize>() / Arc::strong_count(&own.labels);
        size_of_val(own)
            + own.message.as_ref().map_or(0, String::len)
            + details.sum::<usize>()
            + labels_bytes
    });
    let status_bytes = conclusion.status.as_deref().map_or(0, size_of_val);
    size_of::<Conclusion>()
        + COUNTS_BYTES
        + 3 * BLOCK_BYTES
        + lists_bytes
        + terms_bytes
        + annotations_bytes
        + status_bytes
}

fn term_bytes(value: &Value) -> usize {
    let Value::Shared(shared) = value else {
        return 0;
    };
    let size_bytes = size_of_val(&**shared) + COUNTS_BYTES + 2 * BLOCK_BYTES + text_bytes(value);
    match Arc::strong_count(shared) {
        ..=PRIVATE_MAX_REFERENCES => size_bytes,
        count => size_bytes / count,
    }
}

fn text_bytes(value: &Value) -> usize {
    match value.as_term() {
        Some(Term::NamedNode(iri)) => iri.as_str().len(),
        Some(Term::BlankNode(node)) => node.as_str().len(),
        Some(Term::Literal(literal)) => literal.value().len() + literal.datatype().as_str().len(),
        None => 0,
    }
}

/// Gives equal names, terms and conclusions one allocation.
///
/// An event that this node has made shares most of its parts with its rule. An event that was
/// decoded, from a link or from the disk, has copies of its own, which take four times as much.
#[derive(Default)]
pub struct Interner {
    names: FxHashSet<Arc<str>>,
    terms: FxHashSet<Value>,
    conclusions: FxHashMap<(ConclusionKey, Time), Arc<Conclusion>>,
    last_rule: Option<Arc<str>>,
    keeps_whole_rule: bool,
}

impl Interner {
    /// Returns an interner for reading a store. It remembers all conclusions of the rule at hand,
    /// because the queues of a rule's sinks follow each other and hold the same ones.
    pub fn for_store() -> Self {
        Interner {
            keeps_whole_rule: true,
            ..Interner::default()
        }
    }

    /// Interns an event that is about to be queued, if the pool's queues have a backlog.
    pub fn intern_if_backlogged(&mut self, event: &mut Event, pool: &Pool) {
        self.intern_if(pool.used_bytes() >= BACKLOG_MIN_BYTES, [event]);
    }

    /// Interns the events if there is a backlog, and otherwise frees the tables.
    pub fn intern_if<'a>(
        &mut self,
        has_backlog: bool,
        events: impl IntoIterator<Item = &'a mut Event>,
    ) {
        if has_backlog {
            events.into_iter().for_each(|event| self.intern(event));
        } else if !self.conclusions.is_empty() {
            *self = Interner::default();
        }
    }

    pub fn intern(&mut self, event: &mut Event) {
        intern_in(&mut self.names, &mut event.node);
        self.intern_conclusion(&mut event.conclusion);
    }

    pub fn intern_conclusion(&mut self, conclusion: &mut Arc<Conclusion>) {
        let raise = (conclusion.key, conclusion.since);
        if let Some(known) = self.conclusions.get(&raise)
            && known == conclusion
        {
            *conclusion = known.clone();
            return;
        }
        // A copy has lists of the exact size. Shrinking them in place would leave holes in the heap.
        let mut parts = Conclusion::clone(conclusion);
        intern_in(&mut self.names, &mut parts.rule);
        intern_in(&mut self.names, &mut parts.node);
        for (name, value) in &mut parts.values {
            intern_in(&mut self.names, name);
            self.intern_term(value);
        }
        for value in parts.triples.iter_mut().flatten() {
            self.intern_term(value);
        }
        let is_same_rule = self.last_rule.replace(parts.rule.clone()) == self.last_rule;
        if self.conclusions.len() >= TABLE_MAX_ENTRIES && !(self.keeps_whole_rule && is_same_rule) {
            self.conclusions.clear();
        }
        *conclusion = Arc::new(parts);
        self.conclusions.insert(raise, conclusion.clone());
    }

    fn intern_term(&mut self, value: &mut Value) {
        if (1..=INTERNED_MAX_BYTES).contains(&text_bytes(value)) {
            intern_in(&mut self.terms, value);
        }
    }
}

fn intern_in<T: Clone + Eq + Hash>(table: &mut HashSet<T, FxBuildHasher>, item: &mut T) {
    if let Some(known) = table.get(item) {
        return item.clone_from(known);
    }
    if table.len() >= TABLE_MAX_ENTRIES {
        table.clear();
    }
    table.insert(item.clone());
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns an event with its own copy of every part, as a decoder would.
    fn decoded(key: u128, text: &str) -> Event {
        let iri = |name| Value::iri(format!("https://plant.example/{name}"));
        Event::raising(Arc::new(Conclusion {
            key: ConclusionKey(key),
            rule: "r".into(),
            version: 1,
            node: "n".into(),
            since: Time::from_seconds(1),
            is_raised: true,
            annotations: None,
            status: None,
            values: vec![("x".into(), iri("oven")), ("v".into(), Value::string(text))],
            triples: vec![[iri("oven"), iri("says"), Value::string(text)]],
        }))
    }

    #[test]
    fn interning_changes_no_event_and_shares_what_repeats() {
        let mut interner = Interner::default();
        let mut intern = |key, text| {
            let mut event = decoded(key, text);
            interner.intern(&mut event);
            assert_eq!(event, decoded(key, text));
            event.conclusion
        };
        let queued = Vec::from_iter((0..100).map(|key| intern(key, "hot")));
        assert!(Arc::ptr_eq(&intern(7, "hot"), &queued[7]));
        assert!(!Arc::ptr_eq(&intern(7, "cold"), &queued[7]));
        let alone_bytes = conclusion_bytes(&decoded(0, "hot").conclusion);
        assert!(conclusion_bytes(&queued[99]) * 3 < alone_bytes);
        assert!(conclusion_bytes(&decoded(0, &"x".repeat(4000)).conclusion) > 8000);
    }
}
