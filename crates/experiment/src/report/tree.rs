//! The tree, with the rules on the nodes that run them.

use std::collections::BTreeMap;

use leafward_html::section;
use leafward_manifest::ValidScenario;
use leafward_protocol::{NodeReport, Report};
use maud::{Markup, html};

use crate::units;
use crate::variant::Variant;

const SHOWN_MAX_RULES: usize = 10;
/// More leaves than this under one parent are set side by side, as a column would grow too long.
const STACKED_MAX_LEAVES: usize = 4;

pub fn placements(scenario: &ValidScenario, variants: &[Variant]) -> Markup {
    let mut groups: Vec<(&Report, Vec<&str>)> = Vec::new();
    for variant in variants {
        let name = &*variant.result.variant;
        let is_same = |report: &Report| rules_by_node(report) == rules_by_node(&variant.placement);
        match groups.iter_mut().find(|(report, _)| is_same(report)) {
            Some((_, names)) => names.push(name),
            None => groups.push((&variant.placement, vec![name])),
        }
    }
    // The placement with the most nodes is shown open, and the others are folded away.
    groups.sort_by_key(|(report, _)| std::cmp::Reverse(rules_by_node(report).len()));
    let Some(((first, names), others)) = groups.split_first() else {
        return html! {};
    };
    let lead = match variants.len() {
        1 => "As the workload began.".to_owned(),
        _ => format!("Under {}, as the workload began.", names.join(", ")),
    };
    let body = html! {
        (draw(scenario, first))
        @for (report, names) in others {
            @let hosts = rules_by_node(report);
            details {
                summary { (names.join(", ")) ": " @match hosts.first_key_value() {
                    Some((only, _)) if hosts.len() == 1 => { "all on " (only) },
                    _ => { "on " (units::counted(hosts.len() as u64, "node")) },
                } }
                (draw(scenario, report))
            }
        }
    };
    section("tree", "Where the rules ran", lead, body)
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

fn draw(scenario: &ValidScenario, report: &Report) -> Markup {
    let mut children: BTreeMap<Option<&str>, Vec<&NodeReport>> = BTreeMap::new();
    for node in &report.nodes {
        children
            .entry(node.parent.as_deref())
            .or_default()
            .push(node);
    }
    let roots = children.get(&None).into_iter().flatten();
    html! {
        .scroll tabindex="0" { ul.tree { li { @for root in roots { (branch(scenario, root, &children)) } } } }
    }
}

fn branch(
    scenario: &ValidScenario,
    node: &NodeReport,
    children: &BTreeMap<Option<&str>, Vec<&NodeReport>>,
) -> Markup {
    let Some(below) = children.get(&Some(&*node.name)) else {
        return card(scenario, node);
    };
    let is_leaf = |child: &&NodeReport| !children.contains_key(&Some(&*child.name));
    let (leaves, others): (Vec<&NodeReport>, Vec<_>) = below.iter().copied().partition(is_leaf);
    let is_wide = leaves.len() > STACKED_MAX_LEAVES;
    let stacked = if is_wide { &others } else { below };
    html! {
        (card(scenario, node))
        ul {
            @for child in stacked { li { (branch(scenario, child, children)) } }
            @if is_wide { li { .leaves { @for leaf in leaves { (card(scenario, leaf)) } } } }
        }
    }
}

fn card(scenario: &ValidScenario, node: &NodeReport) -> Markup {
    let links = scenario.links.iter().filter(|link| link.node == node.name);
    let clock = scenario.clocks.iter().find(|clock| clock.node == node.name);
    html! {
        .node.busy[!node.rules.is_empty()] {
            b { (node.name) } " "
            @if node.sensor_count > 0 { small { (units::counted(node.sensor_count.into(), "sensor")) } " " }
            @for link in links {
                small {
                    "↑ " (units::exact_duration(link.latency))
                    @if !link.jitter.is_zero() { " ± " (units::exact_duration(link.jitter)) }
                    @if let Some(rate) = link.bandwidth_bits_per_second { ", " (units::bandwidth(rate)) }
                } " "
            }
            @if let Some(clock) = clock {
                small {
                    "clock " (units::exact_delay(clock.skew_micros.unsigned_abs() as f64 / 1000.0))
                    @if clock.skew_micros < 0 { " behind" } @else { " ahead" }
                }
            }
            .chips {
                @for rule in node.rules.iter().take(SHOWN_MAX_RULES) { span.rule { (rule.name) } }
                @if let more @ 1.. = node.rules.len().saturating_sub(SHOWN_MAX_RULES) {
                    small { "and " (more) " more" }
                }
                @if node.name == scenario.application_at { span.application { "application" } }
            }
        }
    }
}
