//! Where the time went: on average, and for the slowest event.

use std::collections::BTreeMap;

use leafward_html::chart::percent;
use leafward_html::{details, table};
use maud::{Markup, Render, html};

use super::Topic;
use super::bars::{PARTS, part_name, stacked_bar};
use crate::journey::Journey;
use crate::plan::PlannedRun;
use crate::sample::millis;
use crate::summary::{Breakdown, VariantResult};
use crate::units;
use crate::variant::Variant;

/// The most rules or nodes that a variant's table lists. The JSON output has more.
const LISTED_MAX_ROWS: usize = 20;

pub fn breakdown(figure: Markup, variants: &[Variant]) -> Topic {
    let results = || variants.iter().map(|variant| &variant.result);
    let by = |name, groups: fn(&VariantResult) -> &BTreeMap<String, Breakdown>| {
        html! { @for result in results().filter(|result| result.samples > 0) {
            h4 { (result.variant) } (group_table(name, groups(result)))
        } }
    };
    Topic {
        id: "breakdown",
        title: "Where the time went",
        lead: "The mean delay, split into time on links, in rules, and in queues. Waiting out a cut is idle.".render(),
        body: html! {
            (figure)
            (details("By rule", by("rule", |result| &result.by_rule)))
            (details("By the node that made the event", by("node", |result| &result.by_node)))
        },
    }
}

/// A table of rules or nodes, with the slowest first.
fn group_table(name: &str, groups: &BTreeMap<String, Breakdown>) -> Markup {
    let mut groups: Vec<_> = groups.iter().collect();
    groups.sort_by(|a, b| b.1.mean_ms.delay.total_cmp(&a.1.mean_ms.delay));
    let longest_ms = groups.first().map_or(0.0, |(_, first)| first.mean_ms.delay);
    let header = [
        name,
        "samples",
        "p50",
        "p99",
        "transfer",
        "reasoning",
        "idle",
        "mean, in ms",
    ];
    let mut rows = vec![header.map(Render::render).to_vec()];
    for (name, group) in groups.iter().take(LISTED_MAX_ROWS) {
        let (delay, mean) = (group.delay_ms, group.mean_ms);
        let figures = [
            delay.p50,
            delay.p99,
            mean.transfer,
            mean.reasoning,
            mean.idle,
        ];
        let mut row = vec![name.render(), units::count(group.samples).render()];
        row.extend(figures.map(|ms| units::rounded(ms).render()));
        row.push(stacked_bar(&mean, longest_ms));
        rows.push(row);
    }
    html! {
        (table(&rows))
        @if let more @ 1.. = groups.len().saturating_sub(LISTED_MAX_ROWS) {
            p.faint { "And " (more) " quicker ones." }
        }
    }
}

pub fn slowest(variants: &[Variant]) -> Option<Topic> {
    let journeys = variants.iter().filter_map(|variant| {
        let (run, journey) = variant.details.as_ref()?.slowest.as_ref()?;
        Some((variant, run, journey))
    });
    let mut journeys = Vec::from_iter(journeys);
    journeys.sort_by_key(|(_, _, journey)| std::cmp::Reverse(journey.delay_ns()));
    let ((variant, run, journey), others) = journeys.split_first()?;
    let body = html! {
        (waterfall(journey))
        p.keys { @for name in PARTS.map(part_name) { span { i.key.(name) {} (name) } } }
        @for (variant, run, journey) in others {
            details {
                summary { (variant.result.variant) "'s slowest: " (units::delay(millis(journey.delay_ns()))) }
                p.lead { (introduce(variant, run, journey)) }
                (waterfall(journey))
            }
        }
    };
    Some(Topic {
        id: "slowest",
        title: "The slowest event",
        lead: introduce(variant, run, journey),
        body,
    })
}

fn introduce(variant: &Variant, run: &PlannedRun, journey: &Journey) -> Markup {
    let result = &variant.result;
    let delay_ms = millis(journey.delay_ns());
    let max_ms = result.delay_ms.map_or(0.0, |delay| delay.max);
    html! {
        b { (units::delay(delay_ms)) } " for an event of " b { (journey.rule) }
        " under " (result.variant) ", " (units::delay(millis(journey.start_ns))) " into "
        @if result.runs == 1 { "the run." } @else { "run " (run.number) " (seed " (run.seed) ", repeat " (run.repeat) ")." }
        @if delay_ms < max_ms * 0.99 {
            " One took " (units::delay(max_ms)) ", but its spans are not all in the trace."
        }
        " Its trace is " code { (format!("{:032x}", journey.trace_id)) } "."
    }
}

fn waterfall(journey: &Journey) -> Markup {
    let share = |ns| percent(ns as f64 / journey.delay_ns() as f64);
    let legs = journey.legs.iter().scan(0, |elapsed_ns, leg| {
        *elapsed_ns += leg.length_ns;
        Some((*elapsed_ns - leg.length_ns, leg))
    });
    html! {
        .waterfall { @for (start_ns, leg) in legs {
            @let name = part_name(leg.part);
            .leg {
                span { (leg.what) }
                .track { i class=(name) title=(name) style={ "left:" (share(start_ns)) ";width:" (share(leg.length_ns)) } {} }
                span { (units::delay(millis(leg.length_ns))) }
            }
        } }
    }
}
