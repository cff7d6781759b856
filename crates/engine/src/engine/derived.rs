//! Holds the raised conclusions that rules can read, and passes their changes to those rules.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::scheduler::Scheduler;
use crate::instance::Fact;
use crate::{Conclusion, ConclusionKey, Event, EventKind, Time};

/// The raised conclusions, whichever node raised them, by the name of their rule.
#[derive(Default)]
pub(super) struct DerivedFacts(FxHashMap<Arc<str>, RuleOutput>);

#[derive(Default)]
struct RuleOutput {
    raised: FxHashMap<ConclusionKey, Fact>,
    /// The ids of the rule instances that read these conclusions.
    readers: Vec<usize>,
}

impl DerivedFacts {
    /// Returns the rule's conclusions, with which the new reader starts.
    pub fn subscribe(&mut self, rule: Arc<str>, id: usize) -> impl Iterator<Item = &Fact> {
        let output = self.0.entry(rule).or_default();
        output.readers.push(id);
        output.raised.values()
    }

    pub fn unsubscribe(&mut self, id: usize) {
        for output in self.0.values_mut() {
            output.readers.retain(|other| *other != id);
        }
    }

    pub fn get(&self, conclusion: &Conclusion) -> Option<&Fact> {
        self.0.get(&conclusion.rule)?.raised.get(&conclusion.key)
    }

    pub fn of_rule(&self, rule: &str) -> impl Iterator<Item = &Fact> {
        self.0
            .get(rule)
            .into_iter()
            .flat_map(|it| it.raised.values())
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

    /// `late_since` is the time of the event, if it comes from a rule that was behind.
    pub fn take_event(
        &mut self,
        event: &Event,
        is_visible: bool,
        late_since: Option<Time>,
        scheduler: &mut Scheduler,
    ) {
        let conclusion = &event.conclusion;
        let new = match event.kind {
            EventKind::Raised => Some(Fact {
                conclusion: conclusion.clone(),
                is_visible,
            }),
            EventKind::Cleared => None,
            EventKind::Unknown | EventKind::Known => return,
        };
        for &id in self.set(conclusion, new, late_since, scheduler) {
            if let Some(instance) = scheduler.get_mut(id)
                && instance.take_event(event, late_since)
            {
                scheduler.wake(id);
            }
        }
    }

    /// Replaces or removes the fact with the key of `conclusion`, and returns the rule's readers.
    pub fn set(
        &mut self,
        conclusion: &Conclusion,
        new: Option<Fact>,
        late_since: Option<Time>,
        scheduler: &mut Scheduler,
    ) -> &[usize] {
        let output = self.0.entry(conclusion.rule.clone()).or_default();
        let old = match &new {
            Some(new) => output.raised.insert(conclusion.key, new.clone()),
            None => output.raised.remove(&conclusion.key),
        };
        for &id in &output.readers {
            if old != new
                && let Some(instance) = scheduler.wake(id)
            {
                instance.replace_fact(old.as_ref(), new.as_ref(), late_since);
            }
        }
        &output.readers
    }

    pub fn replace_all(
        &mut self,
        wanted: BTreeMap<ConclusionKey, Fact>,
        scheduler: &mut Scheduler,
    ) {
        let known = self.0.values().flat_map(|output| output.raised.values());
        let unwanted = known.filter(|fact| !wanted.contains_key(&fact.conclusion.key));
        let unwanted = Vec::from_iter(unwanted.map(|fact| fact.conclusion.clone()));
        for fact in wanted.into_values() {
            self.set(&fact.conclusion.clone(), Some(fact), None, scheduler);
        }
        for conclusion in &unwanted {
            self.set(conclusion, None, None, scheduler);
        }
        self.0
            .retain(|_, output| !output.raised.is_empty() || !output.readers.is_empty());
    }
}
