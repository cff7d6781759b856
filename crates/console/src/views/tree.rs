//! The gateways, with the rules that run on each.

use std::collections::{HashMap, VecDeque};

use leafward_client::route_of;
use leafward_inspection::{Activity, Alarm, AlarmState, Reply};
use leafward_protocol::NodeReport;
use maud::{Markup, html};

use super::parts::{counted, empty, node_link, paged, quantity, rule_link, sentence, tone};
use super::{Page, alarms};

/// The most nodes on a page, and the most children of one node, unless that is the page's top.
const SHOWN_MAX_NODES: usize = 120;
const SHOWN_MAX_CHILDREN: usize = 12;
const SHOWN_MAX_DEPTH: usize = 6;
/// With more children than this, none of which shows children, they are set side by side.
const STACKED_MAX_LEAVES: usize = 6;
const SHOWN_MAX_RULES: usize = 5;
const SHOWN_MAX_ALARMS: usize = 8;

#[derive(Clone, Copy, Default)]
struct Rates {
    readings: f64,
    uplink_bytes: f64,
    load: f64,
}

/// What a subtree has, without its top node.
#[derive(Clone, Copy, Default)]
struct Totals {
    nodes: usize,
    alarms: usize,
    lost: usize,
}

struct Layout<'a> {
    page: &'a Page<'a>,
    nodes: &'a [NodeReport],
    /// By position in the report. A node's children that need attention come first.
    children: Vec<Vec<usize>>,
    below: Vec<Totals>,
    shown: Vec<Vec<usize>>,
    alarms: HashMap<&'a str, Vec<&'a Alarm>>,
    rates: HashMap<&'a str, Rates>,
}

pub(super) fn view(page: &mut Page<'_>) -> Markup {
    let (all_alarms, activity) = (
        page.alarms(),
        page.ask_with_previous::<Vec<Activity>>("/v1/activity"),
    );
    // The tree itself shows which nodes are cut off.
    let nodes = &page.tree.report.clone().nodes;
    let lost_count = nodes.iter().filter(|node| !node.is_reachable).count();
    page.unanswered.take_if(|_| lost_count > 0);
    let focus = page.address.get("node");
    let top = nodes.iter().position(|node| *node.name == *focus);
    if top.is_none() && !focus.is_empty() {
        page.notices
            .insert(format!("the tree has no node `{focus}`"));
    }
    let (top, page) = (top.unwrap_or(0), &*page);
    let rates = activity
        .iter()
        .flat_map(|(latest, previous)| rates(latest, previous.as_deref()))
        .collect();
    let mut layout = Layout::new(page, nodes, &all_alarms, rates);
    let (first, pages) = paged(page.address, &layout.children[top], SHOWN_MAX_NODES / 2);
    layout.choose(top, first.to_vec());

    let raised_count = page.tree.raised.len();
    let sensor_count: usize = nodes.iter().map(|node| node.sensor_count as usize).sum();
    let reading_rate =
        (!layout.rates.is_empty()).then(|| layout.rates.values().map(|it| it.readings).sum());
    let troubled = nodes
        .iter()
        .filter(|node| focus.is_empty() || *node.name == *focus);
    let troubles = troubled.flat_map(|node| {
        node.troubles
            .iter()
            .filter(|it| it.is_ongoing)
            .map(move |it| (node, it))
    });
    let troubles = Vec::from_iter(troubles.take(SHOWN_MAX_ALARMS));
    html! {
        h1.hidden { "Tree" }
        .tiles {
            .tile.bad[lost_count > 0] { b { (nodes.len() - lost_count) small { " of " (nodes.len()) } } "gateways up" }
            a.tile.bad[raised_count > 0] href="/alarms" { b { (raised_count) } "raised now" }
            a.tile href="/rules" { b { (super::rules::names(&page.tree.report).len()) } "rules" }
            a.tile href="/sensors" { b { (sensor_count) } "sensors" }
            .tile { b { (reading_rate.map_or("–".into(), |rate| quantity(rate, ""))) } "readings a second" }
        }
        .columns {
            section {
                h2 { "Where the rules run" }
                p.lead {
                    "Each " span.chip { "rule" } " runs on the lowest gateway that sees all its inputs, so only what the rules above need goes up a link."
                }
                @if top > 0 { p.lead {
                    a href="/" { "Whole tree" }
                    @if let Some(parent) = &nodes[top].parent { " · " a href=(node_link(parent)) { "Up to " (parent) } }
                } }
                .scroll tabindex="0" role="region" aria-label="The tree of gateways" { ul.tree { (layout.branch(top, true)) } }
                (pages)
            }
            aside {
                section.flush {
                    h2 { "Alarms" }
                    @if all_alarms.is_empty() { (empty("Nothing is raised.")) }
                    (alarms::list(page, &all_alarms[..all_alarms.len().min(SHOWN_MAX_ALARMS)]))
                    @if all_alarms.len() > SHOWN_MAX_ALARMS { p.more { a href="/alarms" { "All " (all_alarms.len()) " alarms" } } }
                }
                @if !troubles.is_empty() { section {
                    h2 { "Troubles" }
                    ul.plain { @for (node, trouble) in troubles {
                        li { a href=(node_link(&node.name)) { (node.name) } ": " (sentence(&trouble.to_string())) }
                    } }
                } }
            }
        }
    }
}

fn rates<'a>(
    latest: &'a Reply<Vec<Activity>>,
    previous: Option<&Reply<Vec<Activity>>>,
) -> Vec<(&'a str, Rates)> {
    let before: HashMap<_, _> = previous
        .iter()
        .flat_map(|it| &it.body)
        .map(|it| (&it.incarnation, it))
        .collect();
    let of_node = |now: &'a Activity| {
        let before = before.get(&now.incarnation)?;
        let seconds = Some(now.time.0.since(before.time.0).as_secs_f64()).filter(|it| *it > 0.0)?;
        let rates = Rates {
            readings: now.readings.saturating_sub(before.readings) as f64 / seconds,
            uplink_bytes: now.uplink_bytes.saturating_sub(before.uplink_bytes) as f64 / seconds,
            load: ((now.busy_seconds - before.busy_seconds) / seconds).clamp(0.0, 1.0),
        };
        Some((&*now.node, rates))
    };
    latest.body.iter().filter_map(of_node).collect()
}

impl<'a> Layout<'a> {
    fn new(
        page: &'a Page<'a>,
        nodes: &'a [NodeReport],
        all: &'a [Alarm],
        rates: HashMap<&'a str, Rates>,
    ) -> Self {
        let mut alarms = HashMap::<_, Vec<_>>::new();
        for alarm in all
            .iter()
            .filter(|alarm| alarm.state != AlarmState::Pending)
        {
            alarms.entry(&*alarm.node).or_default().push(alarm);
        }
        let positions: HashMap<_, _> = nodes
            .iter()
            .enumerate()
            .map(|(at, node)| (&node.name, at))
            .collect();
        let (mut children, mut below) = (
            vec![Vec::new(); nodes.len()],
            vec![Totals::default(); nodes.len()],
        );
        let mut needs_attention = vec![false; nodes.len()];
        // A report has every parent before its children.
        for (at, node) in nodes.iter().enumerate().skip(1).rev() {
            let parent = node
                .parent
                .as_ref()
                .and_then(|name| positions.get(name).copied());
            let parent = parent.filter(|parent| *parent < at).unwrap_or(0);
            let alarm_count = below[at].alarms + alarms.get(&*node.name).map_or(0, Vec::len);
            let lost_count = below[at].lost + usize::from(!node.is_reachable);
            needs_attention[at] = alarm_count + lost_count > 0;
            below[parent].nodes += below[at].nodes + 1;
            below[parent].alarms += alarm_count;
            below[parent].lost += lost_count;
            children[parent].push(at);
        }
        for own in &mut children {
            own.reverse();
            // A short list keeps its order, so that nothing jumps when an alarm comes.
            if own.len() > SHOWN_MAX_CHILDREN {
                own.sort_by_key(|at| !needs_attention[*at]);
            }
        }
        Layout {
            page,
            nodes,
            children,
            below,
            shown: vec![Vec::new(); nodes.len()],
            alarms,
            rates,
        }
    }

    /// Shows one level after another, as long as each whole level fits.
    fn choose(&mut self, top: usize, first: Vec<usize>) {
        let mut room = SHOWN_MAX_NODES - first.len();
        let mut levels = VecDeque::from([first.clone()]);
        self.shown[top] = first;
        for _ in 1..SHOWN_MAX_DEPTH {
            let level = levels.pop_front().unwrap_or_default();
            let some_of = |at: &usize| {
                self.children[*at][..self.children[*at].len().min(SHOWN_MAX_CHILDREN)].to_vec()
            };
            let lists = Vec::from_iter(level.iter().map(some_of));
            let Some(left) = room.checked_sub(lists.iter().map(Vec::len).sum()) else {
                return;
            };
            room = left;
            levels.push_back(lists.concat());
            for (at, list) in level.into_iter().zip(lists) {
                self.shown[at] = list;
            }
        }
    }

    fn branch(&self, at: usize, is_top: bool) -> Markup {
        let (node, shown) = (&self.nodes[at], &self.shown[at]);
        let is_grid = shown.len() > STACKED_MAX_LEAVES
            && shown.iter().all(|child| self.shown[*child].is_empty());
        let hidden_count = self.children[at].len() - shown.len();
        let rate = self
            .rates
            .get(&*node.name)
            .filter(|_| node.is_reachable && !is_top);
        html! { li data-key=(node.name) .cut[!node.is_reachable] .flowing[rate.is_some_and(|it| it.uplink_bytes > 0.0)] {
            @if !is_top { span.link title="What goes up this link" {
                @if let Some(rate) = rate { (quantity(rate.uplink_bytes, "B/s")) }
            } }
            (self.card(at))
            @if !shown.is_empty() { ul.grid[is_grid] {
                @for child in shown { (self.branch(*child, false)) }
                @if hidden_count > 0 && !is_top { li { span.link {} a.node.rest href=(node_link(&node.name)) { (hidden_count) " more" } } }
            } }
        } }
    }

    fn card(&self, at: usize) -> Markup {
        let (node, below) = (&self.nodes[at], self.below[at]);
        let alarms = self.alarms.get(&*node.name).map_or(&[][..], Vec::as_slice);
        let rates = self.rates.get(&*node.name).filter(|_| node.is_reachable);
        let load = node
            .load_percent
            .map(f64::from)
            .filter(|_| node.is_reachable)
            .or(rates.map(|it| 100.0 * it.load));
        let trouble_count = node.troubles.iter().filter(|it| it.is_ongoing).count();
        let mut rules = Vec::from_iter(&node.rules);
        if rules.len() > SHOWN_MAX_RULES {
            rules.sort_by_key(|rule| {
                rule.fault.is_none() && !alarms.iter().any(|it| *it.rule == *rule.name)
            });
        }
        html! { div.node.(alarms.first().map_or("quiet", |it| tone(it.severity.as_deref()))) data-node=(node.name) {
            .name {
                a href=(node_link(&node.name)) { (node.name) }
                @if let Some(percent) = load {
                    span.load title="The share of its time that it is busy" {
                        span.meter { i style={ "width:" (percent.ceil()) "%" } {} } (percent.round()) "%"
                    }
                }
            }
            @if !node.is_reachable { p.state.lost { "cut off" } }
            @else if let Some(stand_in) = &node.linked_to { p.state { "failed over to " (stand_in) } }
            @if node.sensor_count > 0 {
                a.facts href=(route_of(&["sensors"], &[("node", &*node.name)])) {
                    (counted(node.sensor_count as usize, "sensor"))
                    @if let Some(rates) = rates { " · " (quantity(rates.readings, "")) "/s" }
                }
            }
            .chips {
                @for rule in rules.iter().take(SHOWN_MAX_RULES) {
                    @let own = Vec::from_iter(alarms.iter().filter(|it| *it.rule == *rule.name));
                    @let from = self.page.tree.moved_from(&node.name, &rule.name);
                    a.chip.(own.first().map_or("quiet", |it| tone(it.severity.as_deref()))).stopped[rule.fault.is_some()]
                        href=(rule_link(&rule.name)) data-key=(rule.name) data-from=[from] {
                        (rule.name)
                        @if !own.is_empty() { b { (own.len()) span.hidden { " raised" } } }
                        @if rule.fault.is_some() { small { "stopped" } } @else if let Some(from) = from { small { "from " (from) } }
                    }
                }
                @if rules.len() > SHOWN_MAX_RULES { a.facts href="/rules" { (rules.len() - SHOWN_MAX_RULES) " more" } }
            }
            @if trouble_count > 0 { a.state href=(node_link(&node.name)) { (counted(trouble_count, "trouble")) } }
            @if self.shown[at].is_empty() && below.nodes > 0 {
                a.below href=(node_link(&node.name)) {
                    (below.nodes) " below"
                    @if below.alarms > 0 { b { " · " (below.alarms) " raised" } }
                    @if below.lost > 0 { b { " · " (below.lost) " cut off" } }
                }
            }
        } }
    }
}
