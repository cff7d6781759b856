//! The sinks of the rules whose events this node may have to deliver.
//!
//! They outlast their rule, since a deleted rule's last events are made after it has gone.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_endpoint::Sink;
use leafward_engine::Assignment;

use super::Node;
use crate::{Record, Trouble};

/// Past this many, the rules that left first are forgotten.
const DEPARTED_MAX: usize = 10_000;
/// The same for rules without a sink, whose late events have nowhere to go anyway.
const DEPARTED_WITHOUT_SINKS_MAX: usize = 64;

#[derive(Default)]
pub(super) struct SinkBook {
    entries: BTreeMap<Arc<str>, Entry>,
    round: u64,
    present_count: usize,
    version: u64,
}

struct Entry {
    sinks: Vec<Sink>,
    /// The last round in which the rule was present.
    round: u64,
}

/// A rule's sinks, as they were last heard of.
pub struct KnownSinks<'a> {
    pub sinks: &'a [Sink],
    /// The rule was deleted, or has left this subtree.
    pub has_departed: bool,
}

impl SinkBook {
    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.entries.iter().map(|(rule, entry)| Record::Sinks {
            rule: rule.clone(),
            sinks: entry.sinks.clone(),
        })
    }

    /// The next round tells whether the rule is still there.
    pub fn restore(&mut self, rule: Arc<str>, sinks: Vec<Sink>) {
        let round = self.round;
        self.entries.insert(rule, Entry { sinks, round });
        self.version += 1;
    }

    /// The first word on a rule in each round counts.
    fn note(&mut self, rule: &Arc<str>, sinks: &[Sink]) {
        match self.entries.get_mut(rule) {
            Some(entry) if entry.round == self.round => return,
            Some(entry) if entry.round + 1 == self.round && entry.sinks == sinks => {
                entry.round = self.round
            }
            _ => {
                let entry = Entry {
                    sinks: sinks.to_vec(),
                    round: self.round,
                };
                self.entries.insert(rule.clone(), entry);
                self.version += 1;
            }
        }
        self.present_count += 1;
    }

    /// For what a child holds, which is no newer than what this node has heard itself.
    fn note_if_unknown(&mut self, rule: &Arc<str>, sinks: &[Sink]) {
        if !self.entries.contains_key(rule) {
            let entry = Entry {
                sinks: sinks.to_vec(),
                round: self.round - 1,
            };
            self.entries.insert(rule.clone(), entry);
            self.version += 1;
        }
    }

    /// Rules that left together are forgotten together.
    fn forget_oldest(&mut self) {
        for (has_sinks, max_count) in [(true, DEPARTED_MAX), (false, DEPARTED_WITHOUT_SINKS_MAX)] {
            let is_counted =
                |entry: &Entry| entry.round != self.round && entry.sinks.is_empty() != has_sinks;
            let departed = self.entries.values().filter(|entry| is_counted(entry));
            let mut rounds: Vec<u64> = departed.map(|entry| entry.round).collect();
            if let Some(excess_count @ 1..) = rounds.len().checked_sub(max_count) {
                let (_, &mut oldest_kept, _) = rounds.select_nth_unstable(excess_count);
                self.entries
                    .retain(|_, entry| !is_counted(entry) || entry.round >= oldest_kept);
            }
        }
    }
}

/// Of the rule, and of each Rule that shares its envelope.
fn sinks_in(assignment: &Assignment) -> impl Iterator<Item = (&Arc<str>, &[Sink])> {
    let delivery_config = &assignment.rule.delivery_config;
    let names = std::iter::once(assignment.name()).chain(&delivery_config.aliases);
    names.map(|name| {
        (
            name,
            delivery_config
                .sinks
                .get(name)
                .map_or(&[][..], Vec::as_slice),
        )
    })
}

impl Node {
    /// `None` if this node has yet to hear of the rule, as a root that has just started.
    pub fn sinks_of(&self, rule: &str) -> Option<KnownSinks<'_>> {
        let entry = self.sink_book.entries.get(rule)?;
        let awaits_rules = self.parent.is_none() && self.rule_book.is_none();
        Some(KnownSinks {
            sinks: &entry.sinks,
            has_departed: entry.round != self.sink_book.round && !awaits_rules,
        })
    }

    /// Changes whenever an answer of `sinks_of` may have.
    pub fn sinks_version(&self) -> u64 {
        self.sink_book.version
    }

    /// Replaces what this node's report says of its broker, its sensors' messages and its sinks.
    pub fn handle_troubles(&mut self, troubles: Vec<Trouble>) {
        if troubles != self.troubles {
            self.troubles = troubles;
            self.must_report = true;
        }
    }

    /// Before rules move, while a child's word on a deleted rule is still there.
    pub(super) fn learn_sinks(&mut self) {
        let book = &mut self.sink_book;
        let earlier_count = std::mem::take(&mut book.present_count);
        book.round += 1;
        if let Some(rule_book) = &self.rule_book {
            rule_book
                .specs()
                .for_each(|spec| book.note(&spec.source.name, &spec.sinks));
        } else {
            let given = self.placement.given.iter().flat_map(sinks_in);
            given.for_each(|(rule, sinks)| book.note(rule, sinks));
        }
        if self.parent.is_none() {
            let held = self.children.values().flat_map(|child| child.held.iter());
            held.flat_map(sinks_in)
                .for_each(|(rule, sinks)| book.note_if_unknown(rule, sinks));
        }
        book.version += u64::from(book.present_count != earlier_count);
        book.forget_oldest();
    }
}
