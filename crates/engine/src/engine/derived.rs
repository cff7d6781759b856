//! Holds the raised conclusions that rules can read, and passes their changes to those rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::scheduler::Scheduler;
use crate::{Conclusion, ConclusionKey, Time};

/// The visible conclusions, whichever node raised them, by the name of their rule.
#[derive(Default)]
pub(super) struct DerivedFacts(FxHashMap<Arc<str>, RuleOutput>);

#[derive(Default)]
struct RuleOutput {
    raised: FxHashMap<ConclusionKey, Arc<Conclusion>>,
    /// The ids of the rule instances that read these conclusions.
    readers: Vec<usize>,
}

impl DerivedFacts {
    /// Returns the rule's visible conclusions, with which the new reader starts.
    pub fn subscribe(
        &mut self,
        rule: Arc<str>,
        id: usize,
    ) -> impl Iterator<Item = &Arc<Conclusion>> {
        let output = self.0.entry(rule).or_default();
        output.readers.push(id);
        output.raised.values()
    }

    pub fn unsubscribe(&mut self, id: usize) {
        for output in self.0.values_mut() {
            output.readers.retain(|other| *other != id);
        }
    }

    pub fn get(&self, conclusion: &Conclusion) -> Option<&Arc<Conclusion>> {
        self.0.get(&conclusion.rule)?.raised.get(&conclusion.key)
    }

    /// Returns the ids of the instances that read the rule's conclusions.
    pub fn readers(&self, rule: &str) -> &[usize] {
        self.0.get(rule).map_or(&[], |output| &output.readers)
    }

    pub fn wake_readers(&self, rule: &str, scheduler: &mut Scheduler) {
        for &id in self.readers(rule) {
            scheduler.wake(id);
        }
    }

    /// `late_since` is the time of the raise, if it comes from a rule that was behind.
    pub fn insert(
        &mut self,
        conclusion: &Arc<Conclusion>,
        late_since: Option<Time>,
        scheduler: &mut Scheduler,
    ) {
        let output = self.0.entry(conclusion.rule.clone()).or_default();
        let replaced = output.raised.insert(conclusion.key, conclusion.clone());
        for &id in &output.readers {
            if replaced.as_ref() != Some(conclusion)
                && let Some(instance) = scheduler.wake(id)
            {
                instance.offer_conclusion(conclusion, 1, late_since);
                if let Some(replaced) = &replaced {
                    instance.offer_conclusion(replaced, -1, late_since);
                }
            }
        }
    }

    pub fn remove(
        &mut self,
        conclusion: &Conclusion,
        late_since: Option<Time>,
        scheduler: &mut Scheduler,
    ) {
        if let Some(output) = self.0.get_mut(&conclusion.rule)
            && let Some(removed) = output.raised.remove(&conclusion.key)
        {
            for &id in &output.readers {
                if let Some(instance) = scheduler.wake(id) {
                    instance.offer_conclusion(&removed, -1, late_since);
                }
            }
        }
    }

    pub fn replace_all(
        &mut self,
        wanted: &BTreeMap<ConclusionKey, Arc<Conclusion>>,
        scheduler: &mut Scheduler,
    ) {
        let visible = self.0.values().flat_map(|output| output.raised.values());
        let unwanted: Vec<Arc<Conclusion>> = visible
            .filter(|conclusion| !wanted.contains_key(&conclusion.key))
            .cloned()
            .collect();
        for conclusion in wanted.values() {
            self.insert(conclusion, None, scheduler);
        }
        for conclusion in &unwanted {
            self.remove(conclusion, None, scheduler);
        }
        self.0
            .retain(|_, output| !output.raised.is_empty() || !output.readers.is_empty());
    }
}
