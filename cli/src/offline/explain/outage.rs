//! `leafward explain --without NODE` says what the loss of one node would do to each rule.

use std::fmt::Write as _;
use std::io::Write;

use anyhow::Context;
use leafward_api::did_you_mean;
use leafward_protocol::{Fate, NodeConfig, RuleSpec, fates_without};
use serde_json::{Value, json};

use super::{Explainer, key_values};
use crate::output::{self, Format, counted};

pub(super) fn print(
    explainer: &Explainer<'_>,
    name: &str,
    is_asked: impl Fn(&str) -> bool,
    format: Format,
) -> anyhow::Result<()> {
    let (system, replay) = (explainer.system, explainer.replay);
    let nodes = &system.topology.nodes;
    let lost = nodes.iter().find(|node| *node.name == *name);
    let lost = lost.with_context(|| {
        let names = nodes.iter().map(|node| &*node.name);
        format!(
            "the Topology has no node {name:?}; {}",
            did_you_mean(name, "nodes", names)
        )
    })?;
    let fates = fates_without(lost, nodes, replay);
    let (mut text, mut counts) = (String::new(), [0; 4]);
    for rule in system.rules.iter().filter(|it| is_asked(&it.source.name)) {
        // Rules that share an envelope are evaluated once, under the first one's name.
        let influence = replay.influence(&rule.source.name);
        let evaluated = influence.map_or(&rule.source.name, |it| it.assignment.name());
        let start = fates.partition_point(|it| it.assignment.name() < evaluated);
        let end = fates.partition_point(|it| it.assignment.name() <= evaluated);
        let own = &fates[start..end];
        own.iter()
            .for_each(|fate| counts[Outcome::of(fate) as usize] += 1);
        match format {
            Format::Text => describe_rule(explainer, rule, own, &mut text)?,
            Format::Json => {
                let groups = Value::from_iter(own.iter().map(as_json));
                let line = json!({"rule": &*rule.source.name, "without": name, "groups": groups});
                writeln!(text, "{line}")?;
            }
        }
    }
    if format == Format::Text {
        let [blind, partly_blind, moved, unaffected] = counts;
        let all = counted(counts.iter().sum(), "group");
        text = format!(
            "{}\nOf {all}: {blind} blind, {partly_blind} partly blind, {moved} moved, {unaffected} unaffected.\n{text}",
            describe_links(explainer, lost)
        );
    }
    Ok(output::stdout().write_all(text.as_bytes())?)
}

/// The worst that happens to a group, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Blind,
    PartlyBlind,
    Moved,
    Unaffected,
}

impl Outcome {
    fn of(fate: &Fate<'_>) -> Self {
        if fate.is_blind {
            Outcome::Blind
        } else if fate.lacks_inputs() {
            Outcome::PartlyBlind
        } else if fate.moves() {
            Outcome::Moved
        } else {
            Outcome::Unaffected
        }
    }
}

fn describe_links(explainer: &Explainer<'_>, lost: &NodeConfig) -> String {
    let (name, children) = (&lost.name, lost.children.iter().map(ToString::to_string));
    let children = explainer.list(children.collect(), ", ", "other node");
    let waiting =
        "Events that go hop by hop wait there, and so do the entries for the root's record.";
    match (&lost.parent, &lost.failover) {
        _ if lost.children.is_empty() => format!("No node is below {name}."),
        (None, _) => format!(
            "Nobody stands in for {name}, which is the root. These go on alone: {children}. Only `direct` events are delivered meanwhile."
        ),
        (Some(parent), Some(failover)) => format!(
            "After {}s without {name}, {parent} stands in for it, and these link to {parent}: {children}.",
            failover.after.as_secs_f64()
        ),
        (Some(_), None) => format!(
            "The Topology has no `failover`, so without {name} these go on alone: {children}. {waiting}"
        ),
    }
}

fn describe_rule(
    explainer: &Explainer<'_>,
    rule: &RuleSpec,
    fates: &[Fate<'_>],
    text: &mut String,
) -> std::fmt::Result {
    let mut affected = Vec::from_iter(
        fates
            .iter()
            .filter(|it| Outcome::of(it) != Outcome::Unaffected),
    );
    affected.sort_by_key(|fate| Outcome::of(fate));
    if !affected.is_empty() {
        writeln!(text, "\n{}", rule.source.name)?;
    }
    for fate in affected.iter().take(explainer.items_max) {
        let subject = explainer.subject(fate.assignment, fate.group);
        let verdict = ["blind", "partly blind", "moved"][Outcome::of(fate) as usize];
        writeln!(
            text,
            "  {verdict}{subject}: {}",
            describe_fate(explainer, rule, fate)
        )?;
    }
    if let Some(more @ 1..) = affected.len().checked_sub(explainer.items_max) {
        writeln!(text, "  and {more} more; name the rule to see all")?;
    }
    Ok(())
}

fn describe_fate(explainer: &Explainer<'_>, rule: &RuleSpec, fate: &Fate<'_>) -> String {
    let (node, has_modules) = (
        fate.node,
        fate.assignment.rule.delivery_config.envelope.is_some(),
    );
    let mut text = match fate.next_node {
        None => return format!("stops with {node}, and what it has raised stays raised"),
        Some(next) if next == node => format!("stays on {node}"),
        Some(next) if has_modules => {
            format!("goes from {node} to {next}, whose modules place it anew")
        }
        Some(next) => format!("goes from {node} to {next}"),
    };
    if fate.lacks_inputs() {
        let sensors = fate.lost_sensors.iter().map(ToString::to_string);
        let rules = fate.lost_rules.iter().map(|name| format!("rule {name}"));
        let inputs = explainer.list(sensors.chain(rules).collect(), ", ", "other input");
        let effect = if rule.source.alarm.holds {
            "with `onMissing: hold`, what it has raised stays raised, as unknown"
        } else {
            "what it has raised may be cleared; `onMissing: hold` would prevent that"
        };
        text += &format!(", and lacks {inputs}; {effect}");
    }
    text
}

fn as_json(fate: &Fate<'_>) -> Value {
    json!({
        "values": key_values(fate.assignment, fate.group),
        "outcome": (["blind", "partlyBlind", "moved", "unaffected"][Outcome::of(fate) as usize]),
        "node": &**fate.node,
        "nextNode": fate.next_node.map(|name| &**name),
        "lostSensors": Value::from_iter(fate.lost_sensors.iter().map(|name| &***name)),
        "lostRules": Value::from_iter(fate.lost_rules.iter().map(|name| &***name)),
    })
}
