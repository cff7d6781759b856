//! Compares the search on small random cases with the brute-force reference, and with itself under
//! threads, shards and folding.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::definition::{self, Valuation};
use super::*;

/// Labels and attributes share their values, so that one variable can join the two.
const VALUES: [&str; 2] = ["x", "y"];
const WANTED: [&str; 10] = ["x", "x", "y", "any", "any", "?u", "?u", "?v", "!x", "!?u"];
const IDS: [&str; 5] = ["1", "2", "3", "4", "5"];
const SLOTS: [&str; 4] = ["a", "b", "c", "d"];

fn pick<'a>(rng: &mut Rng, words: &[&'a str]) -> &'a str {
    words[rng.usize(..words.len())]
}

fn random_trace(rng: &mut Rng) -> Vec<Configuration> {
    let mut now = Configuration::default();
    let mut trace = Vec::new();
    for step in 0..rng.usize(1..25) {
        for _ in 0..if step == 0 { 9 } else { rng.usize(1..4) } {
            let (one, other, value) = (pick(rng, &IDS), pick(rng, &IDS), pick(rng, &VALUES));
            let has_other = one != other && now.nodes.contains_key(other);
            match (now.nodes.get_mut(one), rng.u8(..8)) {
                (None, _) => _ = now.nodes.insert(one.to_owned(), BTreeMap::new()),
                (Some(_), 0) => {
                    now.nodes.remove(one);
                    now.links.retain(|link| link[0] != one && link[1] != one);
                }
                (Some(_), 1..=5) if has_other => {
                    if !now.links.remove(&link(one, other, value)) {
                        now.links.insert(link(one, other, value));
                    }
                }
                (Some(attributes), _) => {
                    let values = attributes.entry("k".to_owned()).or_default();
                    if !values.remove(value) {
                        values.insert(value.to_owned());
                    }
                    attributes.retain(|_, values| !values.is_empty());
                }
            }
        }
        trace.push(now.clone());
    }
    trace
}

/// Each pattern is a small edit of the previous one, because otherwise few cases would have a
/// match.
fn random_spec(rng: &mut Rng) -> Spec {
    loop {
        let slots = &SLOTS[..rng.usize(2..=4)];
        let (mut now, mut spec) = (Pattern::default(), Spec::default());
        for step in 0..rng.usize(1..=4) {
            for _ in 0..if step == 0 { 5 } else { rng.usize(1..3) } {
                edit(&mut now, slots, rng);
            }
            spec.patterns.push(now.clone());
        }
        if spec.errors().is_empty() {
            return spec;
        }
    }
}

fn edit(pattern: &mut Pattern, slots: &[&str], rng: &mut Rng) {
    let (one, other, value) = (pick(rng, slots), pick(rng, slots), pick(rng, &WANTED));
    let has = |name| pattern.nodes.iter().any(|node| node == name);
    match rng.u8(..8) {
        _ if !has(one) => pattern.nodes.push(one.to_owned()),
        0 => {
            pattern.nodes.retain(|node| node != one);
            pattern
                .links
                .retain(|link| link[0] != one && link[1] != one);
            pattern.attributes.remove(one);
        }
        1..=5 if has(other) && one != other => {
            let new = link(one, other, value);
            match pattern.links.iter().position(|old| old[..2] == new[..2]) {
                Some(place) => _ = pattern.links.remove(place),
                None => pattern.links.push(new),
            }
        }
        _ => {
            let attributes = [("k".to_owned(), value.to_owned())];
            pattern.attributes.insert(one.to_owned(), attributes.into());
        }
    }
}

fn sorted(matches: Vec<Match>) -> Vec<(Valuation, Vec<u32>)> {
    let mut matches: Vec<_> = matches.into_iter().map(|m| (m.values, m.index)).collect();
    matches.sort();
    matches
}

#[test]
fn the_search_equals_the_three_properties() {
    let mut cases_with_matches = [0; 4];
    for seed in seeds(700) {
        let rng = &mut Rng::with_seed(seed);
        let (mut trace, spec) = (random_trace(rng), random_spec(rng));
        let found = sorted(search(&spec, &json_lines(&trace)));
        trace.dedup();
        let variables = spec.variables().collect();
        let expected = definition::matches(&spec.patterns, &trace, &variables, &VALUES);
        assert_eq!(found, expected, "seed {seed}: {spec:#?}");
        cases_with_matches[spec.patterns.len() - 1] += usize::from(!found.is_empty());
    }
    assert!(!cases_with_matches.contains(&0), "{cases_with_matches:?}");
}

#[test]
fn threads_and_shards_change_nothing() {
    let mut compared = 0;
    for seed in seeds(150) {
        let rng = &mut Rng::with_seed(seed);
        let (trace, spec) = (json_lines(&random_trace(rng)), random_spec(rng));
        let run = |threads, shard, steps_max| {
            let options = Options {
                threads,
                shard,
                steps_max,
                ..Options::default()
            };
            search_with(&spec, &trace, &options)
        };
        let whole = run(1, (0, 1), u64::MAX).0;
        let count = rng.usize(1..6);
        let shard = |index| run(3, (index, count), u64::MAX).0;
        let mut joined: Vec<Match> = (0..count).rev().flat_map(shard).collect();
        joined.sort_by_key(|found| found.position);
        assert_eq!(joined, whole, "seed {seed}");

        let steps_max = rng.u64(..1_000);
        let cut = run(1, (0, 1), steps_max);
        assert_eq!(run(4, (0, 1), steps_max), cut, "seed {seed}");
        assert!(whole.starts_with(&cut.0), "seed {seed}");
        assert!(cut.1.partial.is_some() || cut.0 == whole, "seed {seed}");
        compared += whole.len();
    }
    assert!(compared > 500, "{compared}");
}

fn permutations(items: &[String]) -> Vec<Vec<String>> {
    let starting_with = |first: usize| {
        let rest = [&items[..first], &items[first + 1..]].concat();
        permutations(&rest)
            .into_iter()
            .map(move |tail| [&items[first..=first], &tail].concat())
    };
    match items.len() {
        0 => vec![Vec::new()],
        count => (0..count).flat_map(starting_with).collect(),
    }
}

/// Returns all the patterns' constraints after renaming their nodes and variables.
fn statements(spec: &Spec, renaming: &Valuation) -> BTreeSet<(usize, [String; 3])> {
    let value = |text: &str| match text.split_once('?') {
        Some((sign, name)) => format!("{sign}?{}", renaming[name]),
        None => text.to_owned(),
    };
    let mut all = BTreeSet::new();
    for (number, pattern) in spec.patterns.iter().enumerate() {
        let nodes = pattern.nodes.iter().map(|n| link(&renaming[n], "", ""));
        let links = pattern
            .links
            .iter()
            .map(|[one, other, label]| link(&renaming[one], &renaming[other], &value(label)));
        let attributes = pattern
            .attribute_values()
            .filter(|a| a.2 != "any")
            .map(|(node, key, text)| link(&renaming[node], key, &value(text)));
        all.extend(nodes.chain(links).chain(attributes).map(|s| (number, s)));
    }
    all
}

fn symmetries(spec: &Spec) -> Vec<Valuation> {
    let nodes = Vec::from_iter(definition::nodes_of(&spec.patterns).into_iter().cloned());
    let variables = Vec::from_iter(BTreeSet::from_iter(spec.variables().map(str::to_owned)));
    let mut renamings: Vec<Valuation> = Vec::new();
    for new_nodes in permutations(&nodes) {
        for new_variables in permutations(&variables) {
            let old = nodes.iter().chain(&variables).cloned();
            renamings.push(
                old.zip(new_nodes.iter().cloned().chain(new_variables))
                    .collect(),
            );
        }
    }
    let own = statements(spec, &renamings[0]);
    renamings.retain(|renaming| statements(spec, renaming) == own);
    renamings
}

#[test]
fn folding_keeps_one_match_of_each_family() {
    let fixed = [
        spec(&["a b a.k=?u b.k=?v a-b:any"]),
        spec(&["a b c a.k=?u b.k=?v c.k=?u"]),
        spec(&["a b c d a-b:?u c-d:?v"]),
        spec(&[
            "a b c a-b:any b-c:any a-c:any",
            "a b c d a-b:any b-c:any a-c:any",
        ]),
    ];
    let mut folded_away = 0;
    for seed in seeds(400) {
        let rng = &mut Rng::with_seed(seed);
        let trace = json_lines(&random_trace(rng));
        let chosen = fixed.get(seed as usize % 16).cloned();
        let mut spec = chosen.unwrap_or_else(|| random_spec(rng));
        let whole = sorted(search(&spec, &trace));
        spec.fold = true;
        let (folded, symmetries) = (search(&spec, &trace), symmetries(&spec));
        let mut unfolded = Vec::new();
        for (found, renaming) in folded
            .iter()
            .flat_map(|f| symmetries.iter().map(move |s| (f, s)))
        {
            let renamed =
                |(name, value): (&String, &String)| (renaming[name].clone(), value.clone());
            unfolded.push((
                found.values.iter().map(renamed).collect(),
                found.index.clone(),
            ));
        }
        unfolded.sort();
        assert_eq!(unfolded, whole, "seed {seed}: {spec:#?}");
        folded_away += whole.len() - folded.len();
    }
    assert!(folded_away > 500, "{folded_away}");
}
