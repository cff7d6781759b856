//! `leafward replay --against` prints how the events of two sets of manifests differ.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::io::Write;

use leafward_engine::{Event, Prefixes, earliest};
use serde_json::{Value as Json, json};

use crate::offline::playback::Playback;
use crate::output::{self, Format, Progress, counted, short};

/// The fields that say which raise an event belongs to, and who made it. They differ as a
/// consequence of other differences, or of an edit that changes no meaning.
const IGNORED_FIELDS: [&str; 4] = ["id", "version", "node", "since"];

#[derive(Default)]
pub struct Tally {
    added: usize,
    removed: usize,
    changed: usize,
    same: usize,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (added, removed, changed) = (self.added, self.removed, self.changed);
        let same = counted(self.same, "event");
        write!(
            f,
            "{same} stayed the same: {added} added, {removed} removed, {changed} changed"
        )
    }
}

enum Change {
    Added,
    Removed,
    /// Has the old value of each field that differs.
    Changed(BTreeMap<String, Json>),
}

pub fn print_changes(
    old: &mut Playback,
    new: &mut Playback,
    format: Format,
    prefixes: &Prefixes,
    mut progress: Progress,
) -> anyhow::Result<Tally> {
    let mut tally = Tally::default();
    while let Some(time) = earliest(old.next_time()?, new.next_time()?) {
        let count_before = new.reading_count();
        let changes = compare(old.step(time)?, new.step(time)?, &mut tally);
        let mut lines = Vec::new();
        for (event, change) in changes {
            match format {
                Format::Text => writeln!(lines, "{}", describe(&event, &change, prefixes))?,
                Format::Json => writeln!(lines, "{}", to_json(&event, change))?,
            }
        }
        output::flush_lines(&mut lines)?;
        progress.advance(new.reading_count() - count_before);
    }
    Ok(tally)
}

/// Pairs the events of one instant by their rule, kind and values.
fn compare(
    old: impl Iterator<Item = Event>,
    new: impl Iterator<Item = Event>,
    tally: &mut Tally,
) -> Vec<(Event, Change)> {
    let identity = |event: &Event| {
        let mut values = event.conclusion.values.clone();
        values.sort();
        (event.conclusion.rule.clone(), event.kind.as_str(), values)
    };
    let mut unpaired: BTreeMap<_, VecDeque<Event>> = BTreeMap::new();
    for event in old {
        let alike = unpaired.entry(identity(&event)).or_default();
        alike.push_back(event);
    }
    let mut changes = Vec::new();
    for event in new {
        let alike = unpaired.get_mut(&identity(&event));
        let before = alike.and_then(VecDeque::pop_front);
        match before.map(|before| old_fields(&before, &event)) {
            None => {
                tally.added += 1;
                changes.push((event, Change::Added));
            }
            Some(fields) if fields.is_empty() => tally.same += 1,
            Some(fields) => {
                tally.changed += 1;
                changes.push((event, Change::Changed(fields)));
            }
        }
    }
    let removed = unpaired.into_values().flatten();
    let mut all = Vec::from_iter(removed.map(|event| (event, Change::Removed)));
    tally.removed += all.len();
    all.append(&mut changes);
    all
}

fn old_fields(old: &Event, new: &Event) -> BTreeMap<String, Json> {
    let both = [old, new].map(|event| {
        let mut json = json!(event);
        // A blank node's label depends on the raise, and the order of a template means nothing.
        let triples = event.conclusion.triples.iter().map(|triple| {
            let terms = triple.each_ref().map(|term| match term.as_term() {
                Some(term) if term.is_blank_node() => "[]".to_owned(),
                _ => term.to_string(),
            });
            format!("{} .", terms.join(" "))
        });
        json["triples"] = json!(BTreeSet::from_iter(triples));
        json
    });
    let [old, new] = &both;
    let names = both.iter().filter_map(Json::as_object).flatten();
    names
        .map(|(name, _)| name)
        .filter(|name| !IGNORED_FIELDS.contains(&name.as_str()) && old[name] != new[name])
        .map(|name| (name.clone(), old[name].clone()))
        .collect()
}

fn describe(event: &Event, change: &Change, prefixes: &Prefixes) -> String {
    let mark = match change {
        Change::Added => '+',
        Change::Removed => '-',
        Change::Changed(_) => '~',
    };
    let (time, kind, rule) = (event.time, event.kind.as_str(), &event.conclusion.rule);
    let mut line = format!("{mark} {time}  {kind:7}  {rule}");
    for (name, value) in &event.conclusion.values {
        line += &format!("  {name}={}", short(value, prefixes));
    }
    if let Change::Changed(fields) = change {
        let new = json!(event);
        for (name, old) in fields {
            line += &format!("\n    {name}: {old} -> {}", new[name]);
        }
    }
    line
}

fn to_json(event: &Event, change: Change) -> Json {
    let mut json = json!(event);
    json["change"] = match change {
        Change::Added => "added".into(),
        Change::Removed => "removed".into(),
        Change::Changed(fields) => {
            json["was"] = json!(fields);
            "changed".into()
        }
    };
    json
}
