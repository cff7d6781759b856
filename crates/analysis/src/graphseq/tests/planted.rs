//! The paper's validation method: each random trace is built around one planted match, which the
//! search must find.
//!
//! As in the paper, a case has 1 to 5 patterns of 1 to 5 nodes, up to 100 configurations of up to
//! 25 nodes, windows of 1 to 20 steps, and up to 5 changes from one pattern to the next.

use fastrand::Rng;

use super::definition::Valuation;
use super::*;

const LABELS: [&str; 2] = ["safe", "near"];
const KEYS: [&str; 2] = ["p", "q"];
const VALUES: u8 = 6;
/// The planted nodes are `n0` to `n4`, and the patterns call them `s0` to `s4`.
const PLANTED: usize = 5;

fn random_attributes(rng: &mut Rng) -> BTreeMap<String, BTreeSet<String>> {
    let attribute = |key: &str| (key.to_owned(), [rng.u8(..VALUES).to_string()].into());
    KEYS.map(attribute).into()
}

/// Adds or removes the node `one`, changes its attributes, or changes its link to `other`.
fn change(now: &mut Configuration, one: &str, other: &str, rng: &mut Rng) {
    match rng.u8(..4) {
        0 if now.nodes.len() > 1 && now.nodes.remove(one).is_some() => {
            now.links.retain(|link| link[0] != one && link[1] != one);
        }
        2.. if one != other && now.nodes.contains_key(one) && now.nodes.contains_key(other) => {
            let new = link(one, other, LABELS[rng.usize(..2)]);
            let was_there = now.links.contains(&new);
            now.links.retain(|old| old[..2] != new[..2]);
            now.links.extend((!was_there).then_some(new));
        }
        _ => _ = now.nodes.insert(one.to_owned(), random_attributes(rng)),
    }
}

fn slot(node: &str) -> String {
    node.replace('n', "s")
}

/// Returns a pattern that describes the planted nodes exactly, with some values as variables.
fn exact_pattern(core: &Configuration, values: &mut Valuation, rng: &mut Rng) -> Pattern {
    let mut pattern = Pattern::default();
    for (node, attributes) in &core.nodes {
        pattern.nodes.push(slot(node));
        values.insert(slot(node), node.clone());
        for (key, value) in attributes {
            let mut wanted = value.first().unwrap().clone();
            if rng.u8(..4) == 0 {
                values.insert(format!("v{wanted}"), wanted.clone());
                wanted = format!("?v{wanted}");
            }
            let attributes = pattern.attributes.entry(slot(node)).or_default();
            attributes.insert(key.clone(), wanted);
        }
        let wildcard = ("noise".to_owned(), "*".to_owned());
        pattern
            .attributes
            .entry(slot(node))
            .or_default()
            .extend([wildcard]);
    }
    let renamed = |[a, b, label]: &[String; 3]| [slot(a), slot(b), label.clone()];
    pattern.links = core.links.iter().map(renamed).collect();
    pattern
}

/// Surrounds the planted nodes with other nodes. The attribute `noise` differs at each time, so
/// that consecutive configurations are not merged.
fn with_noise(core: &Configuration, others: &Configuration, time: usize) -> Configuration {
    let mut whole = core.clone();
    whole.nodes.extend(others.nodes.clone());
    whole.links.extend(others.links.clone());
    let first = core.nodes.keys().next().unwrap();
    let neighbours = others.nodes.keys().skip(time % 3).step_by(7);
    whole
        .links
        .extend(neighbours.map(|n| link(first, n, LABELS[0])));
    let noise = ("noise".to_owned(), [time.to_string()].into());
    whole.nodes.get_mut(first).unwrap().extend([noise]);
    whole
}

#[test]
fn the_planted_match_is_found_in_900_cases() {
    for seed in seeds(900) {
        let rng = &mut Rng::with_seed(seed);
        let (core_size, other_count) = (rng.usize(1..=PLANTED), rng.usize(0..=20));
        let mut change_some = |now: &mut Configuration, ids: Range<usize>, most: usize| {
            for _ in 0..rng.usize(1..=most) {
                let [one, other] = [(); 2].map(|()| format!("n{}", rng.usize(ids.clone())));
                change(now, &one, &other, rng);
            }
        };
        let rng = &mut Rng::with_seed(!seed);
        // The first and last cores do not become patterns; they only delimit the match.
        let mut cores = vec![Configuration::default()];
        change_some(&mut cores[0], 0..core_size, 15);
        let count = rng.usize(1..=5);
        while cores.len() < count + 2 {
            let last = &cores[cores.len() - 1];
            let mut next = last.clone();
            change_some(&mut next, 0..core_size, 5);
            let is_edge = cores.len() == 1 || cores.len() == count + 1;
            // The delimiting cores keep their neighbours' nodes, because a node that is in no
            // pattern would not end a window.
            if next != *last && (!is_edge || next.nodes.keys().eq(last.nodes.keys())) {
                cores.push(next);
            }
        }

        let (mut spec, mut values) = (Spec::default(), Valuation::new());
        let (mut trace, mut index) = (Vec::new(), Vec::new());
        let mut others = Configuration::default();
        // Most windows are short, to keep the test quick.
        let longest = if seed % 10 == 0 { 20 } else { 3 };
        for (number, core) in cores.iter().enumerate() {
            let is_pattern = (1..=count).contains(&number);
            let room = 100 - trace.len() - count.saturating_sub(number);
            for _ in 0..rng.usize(usize::from(is_pattern)..=longest).min(room) {
                if other_count > 0 {
                    let most = if trace.is_empty() { 60 } else { 4 };
                    change_some(&mut others, PLANTED..PLANTED + other_count, most);
                }
                trace.push(with_noise(core, &others, trace.len()));
            }
            if number <= count {
                index.push(trace.len() as u32 - u32::from(is_pattern));
            }
            if is_pattern {
                spec.patterns.push(exact_pattern(core, &mut values, rng));
            }
        }
        let matches = search(&spec, &json_lines(&trace));
        let is_planted = |found: &&Match| found.values == values && found.index == index;
        assert_eq!(matches.iter().filter(is_planted).count(), 1, "seed {seed}");
    }
}
