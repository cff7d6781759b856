//! The list of rules, and all about one rule.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use leafward_client::route_of;
use leafward_inspection::{Activity, Explanation, PastEvent, RuleActivity, RuleDescription};
use leafward_protocol::Report;
use maud::{Markup, html};

use super::parts::{
    counted, empty, filters, node_link, paged, quantity, rule_link, sentence, tone, waiting,
};
use super::{Page, history, why};

const PAGE_RULES: usize = 100;
const SHOWN_MAX_NODES: usize = 12;
const SHOWN_MAX_SUBJECTS: usize = 4;

pub(super) fn names(report: &Report) -> BTreeSet<&str> {
    let running = report
        .nodes
        .iter()
        .flat_map(|node| &node.rules)
        .map(|rule| &*rule.name);
    (report.rules.iter().flatten().map(|rule| &*rule.name))
        .chain(running)
        .collect()
}

/// Returns why the rule does not run as it should, and then its warnings.
fn problems(report: &Report, rule: &str) -> (Vec<String>, Vec<String>) {
    let verdict = report.rules.iter().flatten().find(|it| *it.name == *rule);
    let mut failures = Vec::from_iter(
        verdict.and_then(|it| Some(format!("it is refused: {}", it.refusal.as_ref()?))),
    );
    for node in &report.nodes {
        let Some(running) = node.rules.iter().find(|it| *it.name == *rule) else {
            continue;
        };
        failures.extend(
            running
                .fault
                .iter()
                .map(|fault| format!("it is stopped on `{}`: {fault}", node.name)),
        );
        failures.extend(
            (!node.is_reachable).then(|| format!("it runs on `{}`, which is cut off", node.name)),
        );
    }
    failures.truncate(SHOWN_MAX_NODES);
    let mut warnings = Vec::from_iter(
        verdict
            .iter()
            .flat_map(|it| &it.warnings)
            .map(ToString::to_string),
    );
    if verdict.is_some_and(|it| it.group_count == 0 && it.refusal.is_none()) {
        warnings.push("no sensor can match it, so it runs nowhere".into());
    }
    (failures, warnings)
}

pub(super) fn list(page: &mut Page<'_>) -> Markup {
    let (report, wanted) = (&page.tree.report, page.address.get("q"));
    let (mut hosts, mut raised) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
    for node in &report.nodes {
        node.rules
            .iter()
            .for_each(|rule| hosts.entry(&*rule.name).or_default().push(&*node.name));
    }
    page.tree
        .raised
        .values()
        .for_each(|alarm| raised.entry(&*alarm.rule).or_default().push(alarm));
    let matching = Vec::from_iter(
        names(report)
            .into_iter()
            .filter(|name| name.contains(&wanted.to_lowercase())),
    );
    let (shown, pages) = paged(page.address, &matching, PAGE_RULES);
    html! {
        h1 { "Rules" }
        p.lead { "Choose a rule to see where it runs, how quick it is, and why it has not fired." }
        (filters(html! { label { "Name" input type="search" name="q" value=(wanted); } }))
        section.flush {
            @if shown.is_empty() { (empty("There is no such rule.")) }
            ul.alarms { @for rule in shown {
                @let ((failures, warnings), own) = (problems(report, rule), raised.get(rule));
                @let on = hosts.get(rule).map_or(&[][..], Vec::as_slice);
                li data-key=(rule) class=(own.map_or("quiet", |all| tone(all[0].severity.as_deref()))) { a href=(rule_link(rule)) {
                    span.tag { @if let Some(all) = own { (all.len()) " raised" } @else { "quiet" } }
                    span.what {
                        b { (rule) }
                        small { @match on.len() {
                            0 => "runs nowhere",
                            1..=4 => { "on " (on.join(", ")) },
                            count => { "on " (count) " gateways" },
                        } }
                        @if let Some(problem) = failures.iter().chain(&warnings).next() { small.doubt { (sentence(problem)) } }
                    }
                } }
            } }
        }
        (pages)
    }
}

pub(super) fn one(page: &mut Page<'_>, name: &str) -> Markup {
    let no_query: [(&str, &str); 0] = [];
    let Some(rule) = page.ask::<RuleDescription>(&route_of(&["v1", "rules", name], &no_query))
    else {
        return html! { h1 { (name) } (waiting(page.is_complete)) };
    };
    let activity = page.ask::<Vec<Activity>>(&route_of(&["v1", "activity"], &[("rule", name)]));
    let explanations =
        page.ask::<Vec<Explanation>>(&route_of(&["v1", "rules", name, "why"], &no_query));
    // These caveats are about the lists' lengths, and this page shows only their first entries.
    let notices = page
        .notices
        .iter()
        .filter(|it| !it.contains("more subjects"))
        .cloned()
        .collect();
    let is_root = page.tree.report.nodes[0].parent.is_none();
    let route = route_of(
        &["v1", "history"],
        &[("rule", name), ("since", "7d"), ("limit", "8")],
    );
    let events = is_root
        .then(|| page.ask::<Vec<PastEvent>>(&route))
        .flatten();
    page.notices = notices;
    let nodes = activity.iter().flat_map(|it| &it.body);
    let nodes = BTreeMap::from_iter(nodes.filter_map(|it| Some((&*it.node, it.rule.as_ref()?))));
    let (rule, (failures, warnings)) = (&rule.body, problems(&page.tree.report, name));
    html! {
        p.kind { "Rule · version " (rule.version) }
        h1 { (name) }
        @for failure in &failures { p.notice.failed { (sentence(failure)) } }
        @for warning in &warnings { p.notice.warned { (sentence(warning)) } }
        .halves {
            div {
                section {
                    h2 { "Why, or why not" }
                    (why::form(rule, page.address))
                    @match &explanations {
                        Some(all) => {
                            @for one in all.body.iter().take(SHOWN_MAX_SUBJECTS) { (why::explanation(page, one)) }
                            @if all.body.len() > SHOWN_MAX_SUBJECTS { p.more { a href=(route_of(&["why", name], &no_query)) { "More subjects" } } }
                        },
                        None => (waiting(page.is_complete)),
                    }
                }
                section.flush {
                    h2 { "Recent events" }
                    @match &events {
                        Some(events) if events.body.is_empty() => (empty("The history has none from the last week.")),
                        Some(events) => (history::list(page, &Vec::from_iter(events.body.iter().rev()))),
                        None if is_root => (waiting(page.is_complete)),
                        None => (empty("Only the root keeps a history.")),
                    }
                    p.more { a href=(route_of(&["history"], &[("rule", name)])) { "Its history" } }
                }
            }
            div {
                section {
                    h2 { "Text" }
                    pre tabindex="0" { (rule.text.trim_end()) }
                    dl { @for (field, value) in &rule.settings { dt { (field) } dd { (value) } } }
                }
                section { h2 { "Where it runs" } @if activity.is_some() { (places(&nodes)) } @else { (waiting(page.is_complete)) } }
                @if activity.is_some() {
                    section { h2 { "Delay" } (delay(&nodes)) }
                    section { h2 { "Sinks" } (sinks(rule, &nodes, page.unanswered.is_none())) }
                }
            }
        }
    }
}

fn places(nodes: &BTreeMap<&str, &RuleActivity>) -> Markup {
    let hosts = Vec::from_iter(nodes.iter().filter(|(_, it)| it.groups > 0));
    html! {
        @if hosts.is_empty() { p.lead { "No gateway that has answered runs it." } }
        ul.plain { @for (node, own) in hosts.iter().take(SHOWN_MAX_NODES) {
            li { a href=(node_link(node)) { b { (node) } } small { " " (counted(own.groups, "group")) } br; (sentence(&own.reason)) }
        } }
        @if hosts.len() > SHOWN_MAX_NODES { p.lead { "It runs on " (hosts.len() - SHOWN_MAX_NODES) " more gateways." } }
    }
}

fn delay(nodes: &BTreeMap<&str, &RuleActivity>) -> Markup {
    let count: u64 = nodes.values().map(|it| it.delay.count).sum();
    let mean = |part: fn(&RuleActivity) -> f64| {
        nodes.values().map(|it| part(it)).sum::<f64>() / count.max(1) as f64
    };
    let parts = [
        ("transfer", mean(|it| it.delay.transfer_seconds)),
        ("reasoning", mean(|it| it.delay.reasoning_seconds)),
        ("idle", mean(|it| it.delay.idle_seconds)),
    ];
    let total: f64 = parts.iter().map(|(_, seconds)| seconds).sum();
    html! {
        @if count == 0 { p.lead { "It has delivered no event since its agents started." } } @else {
            p.lead { b { (quantity(total, "s")) } " from cause to delivery, in the mean of " (counted(count as usize, "event")) " since its agents started." }
            .bar { @for (name, seconds) in parts { i.(name) style={ "width:" (format!("{:.1}", 100.0 * seconds / total.max(1e-12))) "%" } {} } }
            .keys { @for (name, seconds) in parts { span { i.key.(name) {} (name) " " (quantity(seconds, "s")) } } }
        }
    }
}

fn sinks(rule: &RuleDescription, nodes: &BTreeMap<&str, &RuleActivity>, is_whole: bool) -> Markup {
    let backlogs = Vec::from_iter(
        nodes
            .iter()
            .flat_map(|(node, it)| it.sinks.iter().map(move |sink| (node, sink))),
    );
    let addresses = BTreeSet::from_iter(
        rule.sinks
            .iter()
            .chain(backlogs.iter().map(|(_, it)| &it.address)),
    );
    html! {
        @if addresses.is_empty() { p.lead { "It has none, so its events go only to subscribers and to the history." } }
        ul.plain { @for address in addresses {
            @let own = Vec::from_iter(backlogs.iter().filter(|(_, it)| it.address == *address));
            li {
                code { (address) } " "
                @if own.iter().any(|(_, it)| it.failing) { span.verdict.failed { "failing" } }
                @else if is_whole { span.verdict.passed { "no failure" } }
                @else { span.verdict.warned { "not known on all gateways" } }
                @for (node, it) in own.iter().take(SHOWN_MAX_NODES) {
                    br; small { "On " (node) ": " (it.waiting) " waiting, " (it.dropped) " dropped. " (it.cause) }
                }
            }
        } }
    }
}
