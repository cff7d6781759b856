//! Pairs the events of a test with its expectations.

use std::collections::BTreeMap;
use std::sync::Arc;

use leafward_engine::{Event, Time};
use leafward_manifest::rule_test::{Expectation, RuleTest};
use serde_json::json;

/// The unexpected events that are kept for each test.
const LISTED_MAX: usize = 100;

#[derive(Default)]
pub struct Difference<'a> {
    /// The expectations that no event met.
    pub absent: Vec<&'a Expectation>,
    /// The earliest events that met no expectation.
    pub unexpected: Vec<Event>,
    pub unexpected_count: usize,
}

impl Difference<'_> {
    pub fn is_empty(&self) -> bool {
        self.absent.is_empty() && self.unexpected_count == 0
    }
}

pub struct Comparison<'a> {
    test: &'a RuleTest,
    groups: BTreeMap<(Time, Arc<str>, &'static str), Group<'a>>,
    difference: Difference<'a>,
}

/// The expectations and the events that have one time, rule and kind.
#[derive(Default)]
struct Group<'a> {
    expected: Vec<&'a Expectation>,
    events: Vec<Event>,
}

impl<'a> Comparison<'a> {
    pub fn new(test: &'a RuleTest) -> Self {
        let mut groups: BTreeMap<_, Group<'a>> = BTreeMap::new();
        for one in &test.expected {
            let group = groups.entry((one.time, one.rule.clone(), one.kind));
            group.or_default().expected.push(one);
        }
        Comparison {
            test,
            groups,
            difference: Difference::default(),
        }
    }

    /// Events must come in order of time.
    pub fn add(&mut self, event: Event) {
        let rule = &event.conclusion.rule;
        if (self.test.rules.as_ref()).is_some_and(|compared| !compared.contains(rule)) {
            return;
        }
        let key = (event.time, rule.clone(), event.kind.as_str());
        if let Some(group) = self.groups.get_mut(&key) {
            return group.events.push(event);
        }
        self.difference.unexpected_count += 1;
        if self.difference.unexpected.len() < LISTED_MAX {
            self.difference.unexpected.push(event);
        }
    }

    pub fn finish(self) -> Difference<'a> {
        let mut difference = self.difference;
        for Group { expected, events } in self.groups.into_values() {
            let mut candidates = vec![Vec::new(); expected.len()];
            for (index, event) in events.iter().enumerate() {
                let json = json!(event);
                for (one, own) in expected.iter().zip(&mut candidates) {
                    // With as many candidates as there are expectations, one is always free.
                    if own.len() < expected.len() && one.admits(&json) {
                        own.push(index);
                    }
                }
            }
            let mut owners = vec![None; events.len()];
            for (index, one) in expected.iter().enumerate() {
                let mut is_tried = vec![false; expected.len()];
                if !pair(index, &candidates, &mut owners, &mut is_tried) {
                    difference.absent.push(one);
                }
            }
            for (event, owner) in events.into_iter().zip(owners) {
                if owner.is_none() {
                    difference.unexpected_count += 1;
                    difference.unexpected.push(event);
                }
            }
        }
        difference.unexpected.sort_by_key(|event| event.time);
        difference.unexpected.truncate(LISTED_MAX);
        difference
    }
}

/// Finds an event for an expectation, by an augmenting path. An expectation that leaves out a
/// variable admits several events, and must not take the only one that another admits.
fn pair(
    expectation: usize,
    candidates: &[Vec<usize>],
    owners: &mut [Option<usize>],
    is_tried: &mut [bool],
) -> bool {
    if std::mem::replace(&mut is_tried[expectation], true) {
        return false;
    }
    let own = || candidates[expectation].iter().copied();
    let found = own().find(|event| owners[*event].is_none()).or_else(|| {
        own().find(|event| {
            owners[*event].is_some_and(|owner| pair(owner, candidates, owners, is_tried))
        })
    });
    found
        .inspect(|event| owners[*event] = Some(expectation))
        .is_some()
}
