//! A brute-force reference for GraphSeq, which tests the paper's three properties on every
//! valuation.

use std::collections::{BTreeMap, BTreeSet};

use super::{Configuration, Pattern, link};

pub type Valuation = BTreeMap<String, String>;

fn accepts<'a>(wanted: &str, mut values: impl Iterator<Item = &'a String>, v: &Valuation) -> bool {
    if wanted == "any" {
        return true;
    }
    let word = wanted.trim_start_matches('!');
    let value = word.strip_prefix('?').map_or(word, |name| &v[name]);
    values.any(|other| other == value) != wanted.starts_with('!')
}

/// Checks Property 1 for one configuration.
fn contains(configuration: &Configuration, pattern: &Pattern, v: &Valuation) -> bool {
    let has_node = |node: &String| {
        configuration.nodes.get(&v[node]).is_some_and(|has| {
            let mut wanted = pattern.attributes.get(node).into_iter().flatten();
            wanted.all(|(key, value)| accepts(value, has.get(key).into_iter().flatten(), v))
        })
    };
    let has_link = |one: &String, other: &String| {
        let ends = link(&v[one], &v[other], "");
        let between = configuration.links.iter().filter(|l| l[..2] == ends[..2]);
        let mut labels = between.map(|link| &link[2]);
        let is_pair = |l: &&[String; 3]| link(&l[0], &l[1], "") == link(one, other, "");
        match pattern.links.iter().find(is_pair) {
            Some([.., label]) => accepts(label, labels, v),
            None => labels.next().is_none(),
        }
    };
    let nodes = || pattern.nodes.iter();
    nodes().all(has_node) && nodes().all(|a| nodes().all(|b| a >= b || has_link(a, b)))
}

pub fn nodes_of(patterns: &[Pattern]) -> BTreeSet<&String> {
    patterns.iter().flat_map(|p| &p.nodes).collect()
}

/// Returns each `index` for which the valuation is a match.
pub fn indexes(patterns: &[Pattern], trace: &[Configuration], v: &Valuation) -> Vec<Vec<u32>> {
    let all_nodes = nodes_of(patterns);
    let row = |pattern: &Pattern| {
        let forbidden = || all_nodes.iter().filter(|n| !pattern.nodes.contains(n));
        let fits = |c: &Configuration| {
            let lacks_forbidden = forbidden().all(|node| !c.nodes.contains_key(&v[*node]));
            lacks_forbidden && contains(c, pattern, v)
        };
        trace.iter().map(fits).collect()
    };
    let fits: Vec<Vec<bool>> = patterns.iter().map(row).collect();
    let is_window = |fits: &[bool], start: usize, end: usize| {
        let is_maximal = (start == 0 || !fits[start - 1]) && fits.get(end + 1) != Some(&true);
        is_maximal && fits[start..=end].iter().all(|&fits| fits)
    };
    let mut indexes: Vec<Vec<usize>> = (0..trace.len()).map(|start| vec![start]).collect();
    for (number, fits) in fits.iter().enumerate() {
        let extend = |index: &Vec<usize>| {
            let start = index[number] + usize::from(number > 0);
            let ends = (start..trace.len()).filter(|&end| is_window(fits, start, end));
            Vec::from_iter(ends.map(|end| [&index[..], &[end]].concat()))
        };
        indexes = indexes.iter().flat_map(extend).collect();
    }
    let narrow = |index: Vec<usize>| index.into_iter().map(|i| i as u32).collect();
    indexes.into_iter().map(narrow).collect()
}

/// Returns all matches, sorted. The variables range over `values`.
pub fn matches(
    patterns: &[Pattern],
    trace: &[Configuration],
    variables: &BTreeSet<&str>,
    values: &[&str],
) -> Vec<(Valuation, Vec<u32>)> {
    let concrete: BTreeSet<&String> = trace.iter().flat_map(|c| c.nodes.keys()).collect();
    let with = |v: &Valuation, name: &str, value: &str| {
        let mut v = v.clone();
        v.insert(name.to_owned(), value.to_owned());
        v
    };
    let mut valuations = vec![Valuation::new()];
    for node in nodes_of(patterns) {
        let extend = |v: &Valuation| {
            let unused = concrete.iter().filter(|id| v.values().all(|x| x != **id));
            Vec::from_iter(unused.map(|id| with(v, node, id)))
        };
        valuations = valuations.iter().flat_map(extend).collect();
    }
    for variable in variables {
        let extend = |v: &Valuation| Vec::from_iter(values.iter().map(|x| with(v, variable, x)));
        valuations = valuations.iter().flat_map(extend).collect();
    }
    let of = |v: Valuation| {
        let indexes = indexes(patterns, trace, &v).into_iter();
        indexes.map(move |index| (v.clone(), index))
    };
    let mut matches: Vec<_> = valuations.into_iter().flat_map(of).collect();
    matches.sort();
    matches
}
