//! Builds the dependency graph of rules, sorts it topologically and finds its cycles.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::Rule;
use super::matching::overlap;
use super::output::observed_properties;
use crate::vocabulary::TERMS;
use crate::{Context, TriplePattern, Value};

/// A dependency graph, in which each rule is an index into the analyzed list of rules.
pub(crate) struct Dependencies {
    /// For each rule, the rules that it reads, except those in a cycle.
    pub upstream: Vec<Vec<usize>>,
    /// The rules that are in no cycle, each after those that it reads.
    pub order: Vec<usize>,
    pub cycles: Vec<Vec<usize>>,
}

impl Dependencies {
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

/// Returns the term by which a pattern is indexed: its class for `rdf:type`, otherwise its
/// predicate.
pub(crate) fn index_term([_, predicate, object]: &TriplePattern) -> Option<&Value> {
    match predicate.as_ref()? {
        predicate if *predicate == TERMS.rdf_type => object.as_ref(),
        predicate => Some(predicate),
    }
}

/// Returns, for each rule, the rules whose templates can match one of its patterns. This is a
/// syntactic test, which uses the context only for subclasses.
pub(crate) fn upstream_by_text(rules: &[&Rule], context: &Context) -> Vec<Vec<usize>> {
    let mut written: Vec<(usize, TriplePattern)> = Vec::new();
    for (index, rule) in rules.iter().enumerate() {
        written.extend(std::iter::repeat(index).zip(rule.template.triple_patterns()));
    }
    let mut by_term: FxHashMap<Option<&Value>, Vec<&(usize, TriplePattern)>> = FxHashMap::default();
    for entry in &written {
        by_term.entry(index_term(&entry.1)).or_default().push(entry);
    }
    let names = rules.iter().map(|rule| &rule.source.name);
    let by_name: FxHashMap<_, usize> = names.zip(0..).collect();
    let outputs = rules.iter().map(|rule| rule.output.as_ref()).enumerate();
    let computed = Vec::from_iter(outputs.filter_map(|(index, own)| Some((index, &own?.property))));
    let upstream_of = |(reader, rule): (usize, &&Rule)| {
        let mut sources = Vec::new();
        for read in &rule.triple_patterns_in(context) {
            let candidates: Vec<&(usize, TriplePattern)> = match index_term(read) {
                None => written.iter().collect(),
                term => [term, None]
                    .iter()
                    .filter_map(|term| by_term.get(term))
                    .flatten()
                    .copied()
                    .collect(),
            };
            // A rule never sees its own conclusions. Matching them by name is a mistake, and counts
            // as a cycle. Matching them by accident, as with `?x a ?class`, does not. Nor does it
            // in SHACL, which defines what a rule sees of its own inferences.
            let counts = |(writer, pattern): &&(usize, TriplePattern)| {
                overlap(read, pattern)
                    && (*writer != reader
                        || (rule.shacl.is_none()
                            && index_term(read).is_some()
                            && index_term(pattern).is_some()))
            };
            let matching = candidates.into_iter().filter(counts);
            sources.extend(matching.map(|(writer, _)| *writer));
        }
        if !computed.is_empty() {
            // A rule that observes every property does not observe the one that it computes.
            let observed = observed_properties(rule);
            let is_observed = |(writer, property): &&(usize, &Value)| match &observed {
                Some(properties) => properties.contains(*property),
                None => *writer != reader,
            };
            sources.extend(
                computed
                    .iter()
                    .filter(is_observed)
                    .map(|(writer, _)| *writer),
            );
        }
        let after = rule.source.alarm.after.as_ref();
        sources.extend(after.and_then(|after| by_name.get(&after.rule)));
        sources.sort_unstable();
        sources.dedup();
        sources
    };
    rules.iter().enumerate().map(upstream_of).collect()
}

/// Sorts topologically, and leaves out the rules that are in a cycle or downstream of one.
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
