//! Holds the raised conclusions that rules can read, and passes their changes to those rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::scheduler::Scheduler;
use crate::{Conclusion, ConclusionKey};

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

    pub fn insert(&mut self, conclusion: &Arc<Conclusion>, scheduler: &mut Scheduler) {
        let output = self.0.entry(conclusion.rule.clone()).or_default();
        let replaced = output.raised.insert(conclusion.key, conclusion.clone());
        for &id in &output.readers {
            if replaced.as_ref() != Some(conclusion)
                && let Some(instance) = scheduler.wake(id)
            {
                instance.offer_conclusion(conclusion, 1);
                if let Some(replaced) = &replaced {
                    instance.offer_conclusion(replaced, -1);
                }
            }
        }
    }

    pub fn remove(&mut self, conclusion: &Conclusion, scheduler: &mut Scheduler) {
        if let Some(output) = self.0.get_mut(&conclusion.rule)
            && let Some(removed) = output.raised.remove(&conclusion.key)
        {
            for &id in &output.readers {
                if let Some(instance) = scheduler.wake(id) {
                    instance.offer_conclusion(&removed, -1);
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
            self.insert(conclusion, scheduler);
        }
        for conclusion in &unwanted {
            self.remove(conclusion, scheduler);
        }
        self.0
            .retain(|_, output| !output.raised.is_empty() || !output.readers.is_empty());
    }
}
