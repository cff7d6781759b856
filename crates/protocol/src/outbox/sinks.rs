//! The sinks of the rules whose events this node may have to deliver.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_endpoint::Sink;
use leafward_engine::Assignment;

use crate::{Downstream, Placement, Record};

/// The most departed rules that are remembered. Those that left first are forgotten first.
const DEPARTED_MAX: usize = 10_000;
/// The same bound for rules without sinks, whose late events have nowhere to go anyway.
const DEPARTED_WITHOUT_SINKS_MAX: usize = 64;

/// A rule's sinks, as the node last heard of them.
pub struct KnownSinks<'a> {
    pub sinks: &'a [Sink],
    /// The rule was deleted, or has left this subtree.
    pub has_departed: bool,
}

/// Remembers each rule's sinks beyond the rule's life, because a deleted rule's last clears are
/// made after it has gone. Each call of `update` is one *round*.
#[derive(Default)]
pub(crate) struct SinkRegistry {
    /// By rule: its sinks, and the last round in which it was present.
    entries: BTreeMap<Arc<str>, (Vec<Sink>, u64)>,
    round: u64,
    present_count: usize,
    version: u64,
}

impl SinkRegistry {
    /// No rule counts as departed while the root `awaits_rules`.
    pub fn get(&self, rule: &str, awaits_rules: bool) -> Option<KnownSinks<'_>> {
        let (sinks, round) = self.entries.get(rule)?;
        Some(KnownSinks {
            sinks,
            has_departed: *round != self.round && !awaits_rules,
        })
    }

    /// Returns the sinks of the rules that have not departed.
    pub fn present(&self, awaits_rules: bool) -> impl Iterator<Item = &Sink> {
        let entries = self.entries.values();
        let present = entries.filter(move |(_, round)| *round == self.round || awaits_rules);
        present.flat_map(|(sinks, _)| sinks)
    }

    /// Changes whenever an answer of `get` may have.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Call it before rules move, while the children still hold the assignments of deleted rules.
    pub fn update(&mut self, placement: &Placement, downstream: &Downstream, is_root: bool) {
        let earlier_count = std::mem::take(&mut self.present_count);
        self.round += 1;
        if let Some(rule_book) = placement.rule_book() {
            for spec in rule_book.specs() {
                self.note_present(&spec.source.name, &spec.sinks);
            }
        } else {
            for (rule, sinks) in placement.assigned().iter().flat_map(sinks_in) {
                self.note_present(rule, sinks);
            }
        }
        // What a child holds is never newer than what the root knows, so it only fills gaps.
        for child in downstream.children().filter(|_| is_root) {
            for (rule, sinks) in child.assignments().iter().flat_map(sinks_in) {
                if !self.entries.contains_key(rule) {
                    self.insert(rule, sinks, self.round - 1);
                }
            }
        }
        self.version += u64::from(self.present_count != earlier_count);
        self.forget_oldest();
    }

    /// Only the first mention of a rule in each round counts.
    fn note_present(&mut self, rule: &Arc<str>, sinks: &[Sink]) {
        match self.entries.get_mut(rule) {
            Some((_, round)) if *round == self.round => return,
            Some((known, round)) if *round + 1 == self.round && known == sinks => *round += 1,
            _ => self.insert(rule, sinks, self.round),
        }
        self.present_count += 1;
    }

    fn insert(&mut self, rule: &Arc<str>, sinks: &[Sink], round: u64) {
        self.entries.insert(rule.clone(), (sinks.to_vec(), round));
        self.version += 1;
    }

    /// Rules that departed in the same round are forgotten together.
    fn forget_oldest(&mut self) {
        for (has_sinks, max_count) in [(true, DEPARTED_MAX), (false, DEPARTED_WITHOUT_SINKS_MAX)] {
            let departed_in = |(sinks, round): &(Vec<Sink>, u64)| {
                (*round != self.round && sinks.is_empty() != has_sinks).then_some(*round)
            };
            let mut rounds: Vec<u64> = self.entries.values().filter_map(departed_in).collect();
            if let Some(excess_count @ 1..) = rounds.len().checked_sub(max_count) {
                let (_, &mut oldest, _) = rounds.select_nth_unstable(excess_count);
                self.entries
                    .retain(|_, entry| departed_in(entry).is_none_or(|round| round >= oldest));
            }
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.entries.iter().map(|(rule, (sinks, _))| Record::Sinks {
            rule: rule.clone(),
            sinks: sinks.clone(),
        })
    }

    /// The rule counts as present until the next round shows otherwise.
    pub fn restore(&mut self, rule: &Arc<str>, sinks: &[Sink]) {
        self.insert(rule, sinks, self.round);
    }
}

/// Returns the sinks of the rule, and of each of its aliases.
fn sinks_in(assignment: &Assignment) -> impl Iterator<Item = (&Arc<str>, &[Sink])> {
    let config = &assignment.rule.delivery_config;
    let names = std::iter::once(assignment.name()).chain(&config.aliases);
    names.map(|name| (name, config.sinks.get(name).map_or(&[][..], Vec::as_slice)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::rule;

    #[test]
    fn a_deleted_rule_stays_known_as_departed() {
        let (mut registry, mut placement) = (SinkRegistry::default(), Placement::default());
        let mut update = |rules| {
            placement.set_rules(rules);
            registry.update(&placement, &Downstream::default(), true);
            (
                registry.get("hot", false).unwrap().has_departed,
                registry.version(),
            )
        };
        let (has_departed, version) = update(vec![rule()]);
        assert!(!has_departed);
        assert_eq!(update(vec![rule()]), (false, version));
        assert_eq!(update(Vec::new()), (true, version + 1));
    }
}
