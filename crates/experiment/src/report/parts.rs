//! Where the time went: on average, and for the slowest event.

use std::collections::BTreeMap;

use super::html::{
    PARTS, details, joined, part_ms, part_name, percent, row, section, stacked_bar, table_of_html,
    text,
};
use crate::journey::Journey;
use crate::sample::millis;
use crate::summary::{Breakdown, VariantResult};
use crate::units;
use crate::variant::Variant;

/// For one variant, by rule or by node. The JSON has them all.
const LISTED_MAX_ROWS: usize = 100;

pub fn breakdown(variants: &[Variant]) -> String {
    let results = || variants.iter().map(|variant| &variant.result);
    let means = || results().filter_map(|result| Some((result, result.mean_ms?)));
    let Some(longest_ms) = means().map(|(_, mean)| mean.delay).reduce(f64::max) else {
        return String::new();
    };
    let rows = joined(means(), |(result, mean)| {
        let figures = joined(PARTS, |part| {
            let (name, figure) = (part_name(part), units::delay(part_ms(part, &mean)));
            format!("<span><i class='key {name}'></i>{name} {figure}</span>")
        });
        let bar = stacked_bar(&mean, longest_ms);
        let whole = units::delay(mean.delay);
        let body = format!("{bar}<p class='figures'><b>{whole}</b>{figures}</p>");
        row(&text(&result.variant), &body)
    });
    let by = |name, groups: fn(&VariantResult) -> &BTreeMap<String, Breakdown>| {
        joined(means(), |(result, _)| {
            format!(
                "<h3>{}</h3>{}",
                text(&result.variant),
                group_table(name, groups(result))
            )
        })
    };
    let lead = "The mean delay, split into time on links, in rules, and in queues. Waiting out a cut is idle.";
    let body = rows
        + &details("By rule", &by("rule", |result| &result.by_rule))
        + &details(
            "By the node that made the event",
            &by("node", |result| &result.by_node),
        );
    section("breakdown", "Where the time went", lead, &body)
}

/// The slowest first.
fn group_table(name: &str, groups: &BTreeMap<String, Breakdown>) -> String {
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
    let mut rows = vec![header.map(str::to_owned).to_vec()];
    for (name, group) in groups.iter().take(LISTED_MAX_ROWS) {
        let (delay, mean) = (group.delay_ms, group.mean_ms);
        let figures = [
            delay.p50,
            delay.p99,
            mean.transfer,
            mean.reasoning,
            mean.idle,
        ];
        let mut row = vec![text(name), units::count(group.samples)];
        row.extend(figures.map(units::rounded));
        row.push(stacked_bar(&mean, longest_ms));
        rows.push(row);
    }
    match groups.len().saturating_sub(LISTED_MAX_ROWS) {
        0 => table_of_html(&rows),
        more => format!(
            "{}<p class='faint'>And {more} quicker ones.</p>",
            table_of_html(&rows)
        ),
    }
}

pub fn slowest(variants: &[Variant]) -> String {
    let journeys = variants
        .iter()
        .filter_map(|variant| Some((variant, variant.slowest.as_ref()?)));
    let mut journeys: Vec<_> = journeys.collect();
    journeys.sort_by_key(|(_, journey)| std::cmp::Reverse(journey.delay_ns()));
    let Some(((variant, journey), others)) = journeys.split_first() else {
        return String::new();
    };
    let others = joined(others, |(variant, journey)| {
        let (name, delay) = (
            text(&variant.result.variant),
            units::delay(millis(journey.delay_ns())),
        );
        let body = format!(
            "<p class='lead'>{}</p>{}",
            introduce(variant, journey),
            waterfall(journey)
        );
        details(&format!("{name}'s slowest: {delay}"), &body)
    });
    let body = waterfall(journey) + &others;
    section(
        "slowest",
        "The slowest event",
        &introduce(variant, journey),
        &body,
    )
}

fn introduce(variant: &Variant, journey: &Journey) -> String {
    let result = &variant.result;
    let delay_ms = millis(journey.delay_ns());
    let max_ms = result.delay_ms.map_or(0.0, |delay| delay.max);
    let caveat = if delay_ms < max_ms * 0.99 {
        format!(
            " One took {}, but its spans are not all in the trace.",
            units::delay(max_ms)
        )
    } else {
        String::new()
    };
    let repeat = match result.repeat_p50_ms.len() {
        1 => "the run".to_owned(),
        _ => format!("repeat {}", journey.repeat),
    };
    format!(
        "<b>{}</b> for an event of <b>{}</b> under {}, {} into {repeat}.{caveat} Its trace is <code>{:032x}</code>.",
        units::delay(delay_ms),
        text(&journey.rule),
        text(&result.variant),
        units::delay(millis(journey.start_ns)),
        journey.trace_id,
    )
}

fn waterfall(journey: &Journey) -> String {
    let whole_ns = journey.delay_ns() as f64;
    let mut elapsed_ns = 0;
    let legs = joined(&journey.legs, |leg| {
        let left = percent(elapsed_ns as f64 / whole_ns);
        let width = percent(leg.length_ns as f64 / whole_ns);
        elapsed_ns += leg.length_ns;
        format!(
            "<div class='leg'><span>{}</span><div class='track'><i class='{name}' title='{name}' style='left:{left};width:{width}'></i></div><span>{}</span></div>",
            text(&leg.what),
            units::delay(millis(leg.length_ns)),
            name = part_name(leg.part),
        )
    });
    format!("<div class='waterfall'>{legs}</div>")
}
