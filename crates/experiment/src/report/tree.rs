//! The tree, with the rules on the nodes that run them.

use std::collections::BTreeMap;

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Link;
use leafward_protocol::{NodeReport, Report};

use super::html::{details, joined, section, text};
use crate::units;
use crate::variant::Variant;

const SHOWN_MAX_RULES: usize = 10;
/// More leaves than this under one parent are set side by side, as a column would grow too long.
const STACKED_MAX_LEAVES: usize = 4;

pub fn placements(scenario: &ValidScenario, variants: &[Variant]) -> String {
    let mut groups: Vec<(&Report, Vec<&str>)> = Vec::new();
    for variant in variants {
        let name = &*variant.result.variant;
        let is_same = |report: &Report| rules_by_node(report) == rules_by_node(&variant.placement);
        match groups.iter_mut().find(|(report, _)| is_same(report)) {
            Some((_, names)) => names.push(name),
            None => groups.push((&variant.placement, vec![name])),
        }
    }
    // The most spread out is the one worth a picture.
    groups.sort_by_key(|(report, _)| std::cmp::Reverse(rules_by_node(report).len()));
    let Some(((first, names), others)) = groups.split_first() else {
        return String::new();
    };
    let others = joined(others, |(report, names)| {
        let hosts = rules_by_node(report);
        let place = match hosts.first_key_value() {
            Some((only, _)) if hosts.len() == 1 => format!("all on {}", text(only)),
            _ => format!("on {}", units::counted(hosts.len() as u64, "node")),
        };
        details(
            &format!("{}: {place}", text(&names.join(", "))),
            &draw(scenario, report),
        )
    });
    let lead = match variants.len() {
        1 => "As the workload began.".to_owned(),
        _ => format!("Under {}, as the workload began.", text(&names.join(", "))),
    };
    section(
        "tree",
        "Where the rules ran",
        &lead,
        &(draw(scenario, first) + &others),
    )
}

fn rules_by_node(report: &Report) -> BTreeMap<&str, Vec<&str>> {
    let hosts = report.nodes.iter().filter(|node| !node.rules.is_empty());
    hosts
        .map(|node| {
            (
                &*node.name,
                node.rules.iter().map(|rule| &*rule.name).collect(),
            )
        })
        .collect()
}

fn draw(scenario: &ValidScenario, report: &Report) -> String {
    let mut children: BTreeMap<Option<&str>, Vec<&NodeReport>> = BTreeMap::new();
    for node in &report.nodes {
        children
            .entry(node.parent.as_deref())
            .or_default()
            .push(node);
    }
    let roots = children.get(&None).into_iter().flatten();
    let tree = joined(roots, |root| branch(scenario, root, &children));
    format!("<div class='scroll' tabindex='0'><ul class='tree'><li>{tree}</li></ul></div>")
}

fn branch(
    scenario: &ValidScenario,
    node: &NodeReport,
    children: &BTreeMap<Option<&str>, Vec<&NodeReport>>,
) -> String {
    let Some(below) = children.get(&Some(&*node.name)) else {
        return card(scenario, node);
    };
    let is_leaf = |child: &&NodeReport| !children.contains_key(&Some(&*child.name));
    let (leaves, others): (Vec<&NodeReport>, Vec<_>) = below.iter().copied().partition(is_leaf);
    let item = |child: &&NodeReport| format!("<li>{}</li>", branch(scenario, child, children));
    let items = if leaves.len() > STACKED_MAX_LEAVES {
        let cards = joined(leaves, |leaf| card(scenario, leaf));
        format!(
            "{}<li><div class='leaves'>{cards}</div></li>",
            joined(&others, item)
        )
    } else {
        joined(below, item)
    };
    format!("{}<ul>{items}</ul>", card(scenario, node))
}

fn card(scenario: &ValidScenario, node: &NodeReport) -> String {
    let mut facts = Vec::new();
    if node.sensor_count > 0 {
        facts.push(units::counted(node.sensor_count.into(), "sensor"));
    }
    let links = scenario.links.iter().filter(|link| link.node == node.name);
    facts.extend(links.map(describe_link));
    let mut clocks = scenario
        .clocks
        .iter()
        .filter(|clock| clock.node == node.name);
    if let Some(clock) = clocks.next() {
        let side = if clock.skew_micros < 0 {
            "behind"
        } else {
            "ahead"
        };
        let skew = units::exact_delay(clock.skew_micros.unsigned_abs() as f64 / 1000.0);
        facts.push(format!("clock {skew} {side}"));
    }
    let mut chips = joined(node.rules.iter().take(SHOWN_MAX_RULES), |rule| {
        format!("<span class='rule'>{}</span>", text(&rule.name))
    });
    if let more @ 1.. = node.rules.len().saturating_sub(SHOWN_MAX_RULES) {
        chips += &format!("<small>and {more} more</small>");
    }
    if node.name == scenario.application_at {
        chips += "<span class='application'>application</span>";
    }
    format!(
        "<div class='node{}'><b>{}</b> {}<div class='chips'>{chips}</div></div>",
        if node.rules.is_empty() { "" } else { " busy" },
        text(&node.name),
        joined(facts, |fact| format!("<small>{fact}</small> ")),
    )
}

fn describe_link(link: &Link) -> String {
    let mut words = format!("↑ {}", units::exact_duration(link.latency));
    if !link.jitter.is_zero() {
        words += &format!(" ± {}", units::exact_duration(link.jitter));
    }
    if let Some(rate) = link.bandwidth_bits_per_second {
        words += &format!(", {}", units::bandwidth(rate));
    }
    words
}
