//! Helpers for the GraphSeq tests.

mod definition;
mod examples;
mod planted;
mod public_data;
mod random;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use serde_json::json;

use super::{Gallery, Match, MessagePattern, Options, Pattern, Search, Spec, Summary};
use crate::seeds;
use crate::traces::tests::text;

/// Parses a pattern from words. `a` is a node, `a-b:safe` is a link, `a.role=x` is an attribute,
/// and `a>b:hello,k=v` is a message. A leading `~` forbids the message at its place in the order,
/// and `~~` forbids it in the whole window.
fn pattern(words: &str) -> Pattern {
    let mut pattern = Pattern::default();
    let pair = |text: &str, separator| {
        let (one, other) = text.split_once(separator).unwrap();
        (one.to_owned(), other.to_owned())
    };
    for word in words.split_whitespace() {
        if word.contains('>') {
            let (ends, rest) = pair(word.trim_start_matches('~'), ':');
            let ((from, to), mut parts) = (pair(&ends, '>'), rest.split(','));
            let message = MessagePattern {
                from: Some(from),
                to: Some(to),
                name: parts.next().map(str::to_owned),
                attributes: parts.map(|part| pair(part, '=')).collect(),
                forbidden: word.starts_with('~'),
            };
            if word.starts_with("~~") {
                pattern.never.push(message)
            } else {
                pattern.messages.push(message)
            }
        } else if let Some((place, value)) = word.split_once('=') {
            let (node, key) = pair(place, '.');
            let attributes = pattern.attributes.entry(node).or_default();
            attributes.insert(key, value.to_owned());
        } else if let Some((ends, label)) = word.split_once(':') {
            let (one, other) = pair(ends, '-');
            pattern.links.push([one, other, label.to_owned()]);
        } else {
            pattern.nodes.push(word.to_owned());
        }
    }
    pattern
}

fn spec(patterns: &[&str]) -> Spec {
    Spec {
        patterns: patterns.iter().map(|words| pattern(words)).collect(),
        ..Spec::default()
    }
}

fn search_with(spec: &Spec, trace: &str, options: &Options) -> (Vec<Match>, Summary) {
    let search = Search::new(spec).unwrap();
    let traces = search.read([text("trace", trace)]).unwrap();
    let mut matches = Vec::new();
    let summary = search.run(&traces, options, |found| {
        matches.push(found);
        ControlFlow::Continue(())
    });
    (matches, summary)
}

fn search(spec: &Spec, trace: &str) -> Vec<Match> {
    let (matches, summary) = search_with(spec, trace, &Options::default());
    assert_eq!(summary.partial, None);
    matches
}

/// A configuration as plain data, independent of the model that the search uses.
#[derive(Clone, Debug, Default, PartialEq)]
struct Configuration {
    nodes: BTreeMap<String, BTreeMap<String, BTreeSet<String>>>,
    /// Each link is the lesser node, the greater node and a label.
    links: BTreeSet<[String; 3]>,
}

fn link(one: &str, other: &str, label: &str) -> [String; 3] {
    [one.min(other), one.max(other), label].map(str::to_owned)
}

/// Writes configurations as JSON Lines, with each one's index as its time.
fn json_lines(configurations: &[Configuration]) -> String {
    let line = |(time, c): (usize, &Configuration)| {
        json!({"time": time, "nodes": c.nodes, "links": c.links}).to_string() + "\n"
    };
    configurations.iter().enumerate().map(line).collect()
}
