//! The tree, with the rules on the nodes that run them.

use std::collections::{BTreeMap, HashMap};

use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Costs;
use maud::{Markup, Render, html};

use super::Topic;
use crate::record::PlacedNode;
use crate::units;
use crate::variant::Variant;

const SHOWN_MAX_RULES: usize = 10;
/// More leaves than this under one parent are set side by side, as a column would grow too long.
const STACKED_MAX_LEAVES: usize = 4;
/// In a larger tree, one branch stands for all its siblings that are like it.
const WHOLE_MAX_NODES: usize = 40;
/// Beyond this many nodes in one drawing, the rest are only counted.
const DRAWN_MAX_NODES: usize = 80;

pub fn placements(scenario: &ValidScenario, variants: &[Variant]) -> Option<Topic> {
    let mut groups: Vec<(&[PlacedNode], Vec<&str>)> = Vec::new();
    for variant in variants {
        let (name, own) = (
            &*variant.result.variant,
            &variant.details.as_ref()?.placement,
        );
        match groups.iter_mut().find(|(nodes, _)| nodes == own) {
            Some((_, names)) => names.push(name),
            None => groups.push((own, vec![name])),
        }
    }
    // The placement with the most nodes is shown open, and the others are folded away.
    groups.sort_by_key(|(nodes, _)| std::cmp::Reverse(hosts(nodes).len()));
    let ((first, names), others) = groups.split_first()?;
    let mut lead = match variants.len() {
        1 => "As the workload began.".to_owned(),
        _ => format!("Under {}, as the workload began.", names.join(", ")),
    };
    if first.len() > WHOLE_MAX_NODES {
        lead += " A branch with × stands for that many siblings that are alike.";
    }
    let body = html! {
        (Drawing::new(scenario, first).draw())
        @for (nodes, names) in others {
            details {
                summary { (names.join(", ")) ": " @match &hosts(nodes)[..] {
                    [only] => { "all on " (only.name) },
                    all => { "on " (units::counted(all.len() as u64, "node")) },
                } }
                (Drawing::new(scenario, nodes).draw())
            }
        }
    };
    Some(Topic {
        id: "tree",
        title: "Where the rules ran",
        lead: lead.render(),
        body,
    })
}

fn hosts(nodes: &[PlacedNode]) -> Vec<&PlacedNode> {
    nodes.iter().filter(|node| !node.rules.is_empty()).collect()
}

/// A node with all below it.
struct Branch<'a> {
    node: &'a PlacedNode,
    /// Branches that differ only in the names of their nodes have the same shape.
    shape: usize,
    /// How many siblings this branch stands for, itself included, and the number of their nodes.
    count: usize,
    node_count: usize,
    children: Vec<Branch<'a>>,
}

struct Drawing<'a> {
    children: BTreeMap<Option<&'a str>, Vec<&'a PlacedNode>>,
    /// The small print of each node's card.
    facts: HashMap<&'a str, Vec<String>>,
    application_at: &'a str,
    is_condensed: bool,
    shapes: HashMap<(String, Vec<(usize, usize)>), usize>,
    drawn_count: usize,
}

impl<'a> Drawing<'a> {
    fn new(scenario: &'a ValidScenario, nodes: &'a [PlacedNode]) -> Self {
        let mut children: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for node in nodes {
            children
                .entry(node.parent.as_deref())
                .or_default()
                .push(node);
        }
        Drawing {
            children,
            facts: facts(scenario, nodes),
            application_at: &scenario.application_at,
            is_condensed: nodes.len() > WHOLE_MAX_NODES,
            shapes: HashMap::new(),
            drawn_count: 0,
        }
    }

    fn draw(mut self) -> Markup {
        let roots = self.branches(None);
        html! { .scroll tabindex="0" { ul.tree { li { @for root in &roots { (self.branch(root)) } } } } }
    }

    fn branches(&mut self, parent: Option<&'a str>) -> Vec<Branch<'a>> {
        let mut branches: Vec<Branch<'a>> = Vec::new();
        let mut places: HashMap<usize, usize> = HashMap::new();
        for node in self.children.remove(&parent).unwrap_or_default() {
            let children = self.branches(Some(&node.name));
            let node_count = 1 + children.iter().map(|child| child.node_count).sum::<usize>();
            let below = children.iter().map(|child| (child.shape, child.count));
            let mut below = Vec::from_iter(below);
            below.sort_unstable();
            let (key, unused) = ((self.description(node).0, below), self.shapes.len());
            let shape = *self.shapes.entry(key).or_insert(unused);
            if let Some(&place) = places.get(&shape).filter(|_| self.is_condensed) {
                branches[place].count += 1;
                branches[place].node_count += node_count;
                continue;
            }
            places.insert(shape, branches.len());
            branches.push(Branch {
                node,
                shape,
                count: 1,
                node_count,
                children,
            });
        }
        branches
    }

    fn branch(&mut self, branch: &Branch<'a>) -> Markup {
        let room = DRAWN_MAX_NODES.saturating_sub(self.drawn_count);
        let (shown, hidden) = branch.children.split_at(branch.children.len().min(room));
        self.drawn_count += shown.len();
        let hidden_count: usize = hidden.iter().map(|child| child.node_count).sum();
        let is_leaf = |child: &&Branch<'_>| child.children.is_empty();
        let is_wide = shown.iter().filter(is_leaf).count() > STACKED_MAX_LEAVES;
        let (leaves, stacked): (Vec<_>, Vec<_>) =
            shown.iter().partition(|child| is_wide && is_leaf(child));
        html! {
            (self.card(branch))
            @if !branch.children.is_empty() { ul {
                @for child in stacked { li { (self.branch(child)) } }
                @if is_wide { li { .leaves { @for leaf in leaves { (self.card(leaf)) } } } }
                @if hidden_count > 0 { li { small { (units::counted(hidden_count as u64, "more node")) } } }
            } }
        }
    }

    fn card(&self, branch: &Branch<'_>) -> Markup {
        html! {
            .node.busy[!branch.node.rules.is_empty()] {
                b { (branch.node.name) } " "
                @if branch.count > 1 { b.times { "× " (units::count(branch.count as u64)) } " " }
                (self.description(branch.node))
            }
        }
    }

    fn description(&self, node: &PlacedNode) -> Markup {
        html! {
            @for fact in self.facts.get(&*node.name).into_iter().flatten() { small { (fact) } " " }
            .chips {
                @for rule in node.rules.iter().take(SHOWN_MAX_RULES) { span.rule { (rule) } }
                @if let more @ 1.. = node.rules.len().saturating_sub(SHOWN_MAX_RULES) {
                    small { "and " (more) " more" }
                }
                @if node.name == self.application_at { span.application { "application" } }
            }
        }
    }
}

fn facts<'a>(
    scenario: &'a ValidScenario,
    nodes: &'a [PlacedNode],
) -> HashMap<&'a str, Vec<String>> {
    let mut facts: HashMap<&str, Vec<String>> = HashMap::new();
    let mut add = |node: &'a str, fact| facts.entry(node).or_default().push(fact);
    for node in nodes.iter().filter(|node| node.sensor_count > 0) {
        add(
            &node.name,
            units::counted(node.sensor_count.into(), "sensor"),
        );
    }
    for link in &scenario.links {
        let mut fact = format!("↑ {}", units::exact_duration(link.latency));
        if !link.jitter.is_zero() {
            fact += &format!(" ± {}", units::exact_duration(link.jitter));
        }
        if let Some(rate) = link.bandwidth_bits_per_second {
            fact += &format!(", {}", units::bandwidth(rate));
        }
        if link.loss > 0.0 {
            fact += &format!(", {}% loss", (link.loss * 1e8).round() / 1e6);
        }
        add(&link.node, fact);
    }
    for slow in &scenario.nodes {
        let Costs {
            step,
            rule,
            fact,
            message,
            cores,
        } = slow.costs;
        for (name, time) in [
            ("step", step),
            ("rule", rule),
            ("fact", fact),
            ("message", message),
        ] {
            if !time.is_zero() {
                add(
                    &slow.node,
                    format!("{}/{name}", units::exact_duration(time)),
                );
            }
        }
        if cores > 1 {
            add(&slow.node, format!("{cores} cores"));
        }
    }
    for clock in &scenario.clocks {
        let size = units::exact_delay(clock.skew_micros.unsigned_abs() as f64 / 1000.0);
        let direction = if clock.skew_micros < 0 {
            "behind"
        } else {
            "ahead"
        };
        add(&clock.node, format!("clock {size} {direction}"));
    }
    facts
}
