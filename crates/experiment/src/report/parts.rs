//! Where the time went: on average, and for the slowest event.

use std::collections::BTreeMap;

use leafward_html::chart::{percent, row};
use leafward_html::{details, section, table};
use maud::{Markup, Render, html};

use super::bars::{PARTS, part_ms, part_name, stacked_bar};
use crate::journey::Journey;
use crate::sample::millis;
use crate::summary::{Breakdown, VariantResult};
use crate::units;
use crate::variant::Variant;

/// The most rules or nodes that a variant's table lists. The JSON output has them all.
const LISTED_MAX_ROWS: usize = 100;

pub fn breakdown(variants: &[Variant]) -> Markup {
    let results = || variants.iter().map(|variant| &variant.result);
    let means = || results().filter_map(|result| Some((result, result.mean_ms?)));
    let Some(longest_ms) = means().map(|(_, mean)| mean.delay).reduce(f64::max) else {
        return html! {};
    };
    let by = |name, groups: fn(&VariantResult) -> &BTreeMap<String, Breakdown>| {
        html! { @for (result, _) in means() { h3 { (result.variant) } (group_table(name, groups(result))) } }
    };
    let lead = "The mean delay, split into time on links, in rules, and in queues. Waiting out a cut is idle.";
    let body = html! {
        @for (result, mean) in means() {
            (row(&result.variant, html! {
                (stacked_bar(&mean, longest_ms))
                p.figures {
                    b { (units::delay(mean.delay)) }
                    @for part in PARTS {
                        span { i.key.(part_name(part)) {} (part_name(part)) " " (units::delay(part_ms(part, &mean))) }
                    }
                }
            }))
        }
        (details("By rule", by("rule", |result| &result.by_rule)))
        (details("By the node that made the event", by("node", |result| &result.by_node)))
    };
    section("breakdown", "Where the time went", lead, body)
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

pub fn slowest(variants: &[Variant]) -> Markup {
    let journeys = variants
        .iter()
        .filter_map(|variant| Some((variant, variant.slowest.as_ref()?)));
    let mut journeys: Vec<_> = journeys.collect();
    journeys.sort_by_key(|(_, journey)| std::cmp::Reverse(journey.delay_ns()));
    let Some(((variant, journey), others)) = journeys.split_first() else {
        return html! {};
    };
    let body = html! {
        (waterfall(journey))
        @for (variant, journey) in others {
            details {
                summary { (variant.result.variant) "'s slowest: " (units::delay(millis(journey.delay_ns()))) }
                p.lead { (introduce(variant, journey)) }
                (waterfall(journey))
            }
        }
    };
    section(
        "slowest",
        "The slowest event",
        introduce(variant, journey),
        body,
    )
}

fn introduce(variant: &Variant, journey: &Journey) -> Markup {
    let result = &variant.result;
    let delay_ms = millis(journey.delay_ns());
    let max_ms = result.delay_ms.map_or(0.0, |delay| delay.max);
    html! {
        b { (units::delay(delay_ms)) } " for an event of " b { (journey.rule) }
        " under " (result.variant) ", " (units::delay(millis(journey.start_ns))) " into "
        @if result.repeat_p50_ms.len() == 1 { "the run." } @else { "repeat " (journey.repeat) "." }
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
