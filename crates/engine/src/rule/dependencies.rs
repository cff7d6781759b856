//! Which rules read the conclusions of which.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::Rule;
use super::shape::overlap;
use crate::vocabulary::TERMS;
use crate::{Context, TriplePattern, Value};

/// Indexes are into the rules that it was made from.
pub(crate) struct Dependencies {
    pub upstream: Vec<Vec<usize>>,
    /// Every rule outside a cycle, after those that it reads.
    pub order: Vec<usize>,
    pub cycles: Vec<Vec<usize>>,
}

impl Dependencies {
    /// For each rule, those whose templates fit one of its patterns, or a subclass in the context.
    pub fn by_text(rules: &[&Rule], context: &Context) -> Vec<Vec<usize>> {
        upstream_of_each(rules, context)
    }

    pub fn new(mut upstream: Vec<Vec<usize>>) -> Self {
        let mut cycles = Vec::new();
        let mut is_refused = vec![false; upstream.len()];
        let mut is_ordered = vec![false; upstream.len()];
        for rule in sorted(&upstream) {
            is_ordered[rule] = true;
        }
        for start in 0..upstream.len() {
            if !is_ordered[start]
                && !is_refused[start]
                && let Some(cycle) = shortest_cycle(start, &upstream)
            {
                cycle.iter().for_each(|&rule| is_refused[rule] = true);
                cycles.push(cycle);
            }
        }
        for sources in &mut upstream {
            sources.retain(|&source| !is_refused[source]);
        }
        let order = sorted(&upstream)
            .into_iter()
            .filter(|&rule| !is_refused[rule])
            .collect();
        Dependencies {
            upstream,
            order,
            cycles,
        }
    }
}

/// What a triple says of its subject: its predicate and, for `rdf:type`, its class.
fn topic([_, predicate, object]: &TriplePattern) -> Option<&Value> {
    match predicate.as_ref()? {
        predicate if *predicate == TERMS.rdf_type => object.as_ref(),
        predicate => Some(predicate),
    }
}

fn upstream_of_each(rules: &[&Rule], context: &Context) -> Vec<Vec<usize>> {
    let written: Vec<(usize, TriplePattern)> = rules
        .iter()
        .enumerate()
        .flat_map(|(index, rule)| {
            rule.template
                .shapes()
                .into_iter()
                .map(move |shape| (index, shape))
        })
        .collect();
    let mut by_topic: FxHashMap<Option<&Value>, Vec<&(usize, TriplePattern)>> =
        FxHashMap::default();
    for entry in &written {
        by_topic.entry(topic(&entry.1)).or_default().push(entry);
    }
    let upstream_of = |(reader, rule): (usize, &&Rule)| {
        let mut sources = Vec::new();
        for read in &rule.shapes_within(context) {
            let candidates: Vec<&(usize, TriplePattern)> = match topic(read) {
                None => written.iter().collect(),
                topic => [topic, None]
                    .iter()
                    .filter_map(|topic| by_topic.get(topic))
                    .flatten()
                    .copied()
                    .collect(),
            };
            // A rule never sees its own conclusions. Asking for them by name is a mistake worth
            // refusing; sweeping them up with `?x a ?class` is not, and SHACL says what it means.
            let counts = |(writer, shape): &&(usize, TriplePattern)| {
                overlap(read, shape)
                    && (*writer != reader
                        || (rule.shacl.is_none()
                            && topic(read).is_some()
                            && topic(shape).is_some()))
            };
            sources.extend(
                candidates
                    .into_iter()
                    .filter(counts)
                    .map(|(writer, _)| *writer),
            );
        }
        sources.sort_unstable();
        sources.dedup();
        sources
    };
    rules.iter().enumerate().map(upstream_of).collect()
}

/// Leaves out the rules in a cycle or downstream of one.
fn sorted(upstream: &[Vec<usize>]) -> Vec<usize> {
    let mut readers = vec![Vec::new(); upstream.len()];
    for (reader, sources) in upstream.iter().enumerate() {
        sources
            .iter()
            .for_each(|&source| readers[source].push(reader));
    }
    let mut waiting_for: Vec<usize> = upstream.iter().map(Vec::len).collect();
    let mut order: Vec<usize> = (0..upstream.len())
        .filter(|&rule| waiting_for[rule] == 0)
        .collect();
    let mut next = 0;
    while let Some(&rule) = order.get(next) {
        for &reader in &readers[rule] {
            waiting_for[reader] -= 1;
            order.extend((waiting_for[reader] == 0).then_some(reader));
        }
        next += 1;
    }
    order
}

fn shortest_cycle(start: usize, upstream: &[Vec<usize>]) -> Option<Vec<usize>> {
    let mut reached_from = FxHashMap::default();
    let mut queue = VecDeque::from([start]);
    while let Some(rule) = queue.pop_front() {
        if upstream[rule].contains(&start) {
            let mut cycle: Vec<usize> =
                std::iter::successors(Some(rule), |rule| reached_from.get(rule).copied()).collect();
            cycle.reverse();
            return Some(cycle);
        }
        for &source in &upstream[rule] {
            reached_from.entry(source).or_insert_with(|| {
                queue.push_back(source);
                rule
            });
        }
    }
    None
}
