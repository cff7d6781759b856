//! Finds what an edit removes, because an unfinished write looks like such an edit.

use std::collections::{HashMap, HashSet};

use super::Manifests;
use crate::manifests::System;

/// Names something that `before` has and `after` lacks, if there is any.
pub fn first_removal(before: &Manifests, after: &Manifests) -> Option<String> {
    let (old, new) = (&before.system, &after.system);
    removed_from_rules(old, new)
        .or_else(|| removed_from_topology(old, new))
        .or_else(|| shortened_file(before, after).filter(|_| !means_the_same(old, new)))
}

/// Names a file that had text and has none. A failed command or a power cut leaves such a file.
pub fn emptied_file<'a>(before: &Manifests, after: &'a Manifests) -> Option<&'a str> {
    let is_blank = |text: &str| text.trim().is_empty();
    let had_text = |name| {
        before
            .files
            .texts()
            .any(|old| old.0 == name && !is_blank(old.1))
    };
    let mut files = after.files.texts();
    let (name, _) = files.find(|(name, text)| is_blank(text) && had_text(*name))?;
    Some(name)
}

fn removed_from_rules(old: &System, new: &System) -> Option<String> {
    let by_name: HashMap<_, _> = new.rules.iter().map(|it| (&it.source.name, it)).collect();
    old.rules.iter().find_map(|old| {
        let name = &old.source.name;
        let Some(new) = by_name.get(name) else {
            return Some(format!("rule {name}"));
        };
        let part = if new.sinks.len() < old.sinks.len() {
            "a sink"
        } else if new.source.hold_for.is_zero() && !old.source.hold_for.is_zero() {
            "the `for`"
        } else if new.source.window.is_none() && old.source.window.is_some() {
            "the window"
        } else {
            return None;
        };
        Some(format!("{part} of rule {name}"))
    })
}

fn has_broker(sources: &[leafward_endpoint::Source]) -> bool {
    sources.iter().any(|source| source.as_mqtt().is_some())
}

fn removed_from_topology(old: &System, new: &System) -> Option<String> {
    let (old, new) = (&old.topology, &new.topology);
    let nodes: HashMap<_, _> = new.nodes.iter().map(|node| (&node.name, node)).collect();
    for node in &old.nodes {
        match nodes.get(&node.name) {
            None => return Some(format!("node {}", node.name)),
            Some(new) if has_broker(&node.sources) && !has_broker(&new.sources) => {
                return Some(format!("the broker of node {}", node.name));
            }
            Some(new) if new.sources.len() < node.sources.len() => {
                return Some(format!("a Modbus device of node {}", node.name));
            }
            Some(_) => {}
        }
    }
    let sensors: HashSet<_> = new.sensors().map(|sensor| &sensor.name).collect();
    if let Some(sensor) = old.sensors().find(|it| !sensors.contains(&it.name)) {
        return Some(format!("sensor {}", sensor.name));
    }
    let [old_count, new_count] = [old, new].map(|it| it.nodes[0].context.triple_count());
    (new_count < old_count).then(|| "a part of the context".into())
}

/// A cut can also change a value, as from `1m30s` to `1m`.
fn shortened_file(before: &Manifests, after: &Manifests) -> Option<String> {
    let texts: HashMap<_, _> = after.files.texts().collect();
    let is_cut = |old: &str, new: &str| new.len() < old.len() && old.starts_with(new);
    let mut files = before.files.texts();
    let (name, _) =
        files.find(|(name, old)| texts.get(name).is_some_and(|new| is_cut(old, new)))?;
    Some(format!("the end of {name}"))
}

fn means_the_same(old: &System, new: &System) -> bool {
    let mut pairs = old.rules.iter().zip(&new.rules);
    old.topology == new.topology && !pairs.any(|(old, new)| super::versions::is_edited(old, new))
}

#[cfg(test)]
mod tests {
    use leafward_manifest::{Files, load_files};

    use super::*;

    const TOPOLOGY: &str = "apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: t}
spec:
  prefixes: {f: 'urn:f:'}
  nodes:
    - name: a
      sensors:
        - {name: s, feature: 'f:x', property: 'f:p'}
        - {name: u, feature: 'f:y', property: 'f:p'}
      broker: {url: 'mqtt://broker'}
    - {name: b, parent: a}
  context: |
    f:x f:limit 5 .
    f:y f:limit 6 .
";
    const RULE: &str = "---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: r}
spec:
  topology: t
  construct: CONSTRUCT { ?x a f:Hot } WHERE { ?x f:p ?v FILTER(?v > 30) }
  for: 1m30s
  sinks:
    - webhook:
        url: http://hook/alarm
";

    fn load(text: &str) -> Option<Manifests> {
        let files = Files::from_texts(vec![("m.yaml".into(), text.into())]);
        let (_, system) = load_files(&files).systems.pop()?;
        Some(Manifests { files, system })
    }

    #[test]
    fn every_valid_beginning_of_a_file_is_a_removal() {
        let text = format!("{TOPOLOGY}{RULE}");
        let whole = load(&text).unwrap();
        let cuts = Vec::from_iter((0..text.len() - 1).filter_map(|end| load(&text[..end])));
        assert!(cuts.len() > 20);
        for cut in cuts {
            assert!(first_removal(&whole, &cut).is_some(), "{:?}", cut.files);
        }
    }

    #[test]
    fn a_removal_is_named_and_other_edits_are_none() {
        let text = format!("{TOPOLOGY}{RULE}");
        let before = load(&text).unwrap();
        for (from, to, expected) in [
            ("> 30", "> 5", None),
            ("limit 5", "limit 7", None),
            ("1m30s", "1m", None),
            ("hook/alarm", "hook/b", None),
            ("name: r", "name: q", Some("rule r")),
            ("  for: 1m30s\n", "", Some("the `for` of rule r")),
            ("name: u", "name: v", Some("sensor u")),
            ("name: b", "name: c", Some("node b")),
            (
                "      broker: {url: 'mqtt://broker'}\n",
                "",
                Some("the broker of node a"),
            ),
            ("    f:x f:limit 5 .\n", "", Some("a part of the context")),
        ] {
            let after = load(&text.replace(from, to)).unwrap();
            assert_eq!(first_removal(&before, &after).as_deref(), expected);
        }
    }
}
