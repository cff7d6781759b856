//! The charts of single events' delays: their distribution, and their course over time.

use std::collections::BTreeSet;

use leafward_html::chart::{axis, percent, row, vertical_line};
use leafward_html::scale::{DelayScale, even_ticks};
use leafward_html::section;
use leafward_manifest::ValidScenario;
use maud::{Markup, html};

use crate::sample::millis;
use crate::variant::Variant;
use crate::{timeline, units};

const BIN_COUNT: usize = 80;
/// The events in one cell of this grid are drawn as one dot, which bounds the page's size.
const GRID_CELLS: (f64, f64) = (480.0, 70.0);
/// With more injected faults than this, their numbers would hide the chart.
const NUMBERED_MAX_FAULTS: usize = 12;

fn no_samples() -> Markup {
    html! { p.faint { "No samples." } }
}

fn common_scale(variants: &[Variant]) -> Option<DelayScale> {
    let delays = variants
        .iter()
        .filter_map(|variant| variant.result.delay_ms);
    let ranges = delays.map(|delay| (delay.min, delay.max));
    let (low, high) = ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
    Some(DelayScale::covering(low, high))
}

pub fn distributions(variants: &[Variant]) -> Markup {
    let Some(scale) = common_scale(variants) else {
        return html! {};
    };
    // Many labels fit a phone only without their unit.
    let label = |ms: f64| {
        if scale.ticks_ms.len() > 5 && ms < 1000.0 {
            units::exact_delay(ms).replace(" ms", "")
        } else {
            units::exact_delay(ms)
        }
    };
    let ticks = scale
        .ticks_ms
        .iter()
        .map(|&ms| (scale.share(ms), label(ms)));
    let lead = "From the newest reading behind an event to its arrival at the application, in ms on a logarithmic scale. The solid line is the median, and the dashed one p99.";
    let body = html! {
        @for variant in variants { (row(&variant.result.variant, histogram(variant, &scale))) }
        (row("", axis(ticks)))
    };
    section("distributions", "Delay", lead, body)
}

fn histogram(variant: &Variant, scale: &DelayScale) -> Markup {
    let Some(delay) = variant.result.delay_ms else {
        return no_samples();
    };
    let mut counts = [0u32; BIN_COUNT];
    for sample in &variant.samples {
        let bin = (scale.share(millis(sample.delay_ns)) * BIN_COUNT as f64) as usize;
        counts[bin.min(BIN_COUNT - 1)] += 1;
    }
    let most = f64::from(counts.iter().copied().max().unwrap_or(1));
    let filled = counts.into_iter().enumerate().filter(|bin| bin.1 > 0);
    let (median, figure) = (scale.share(delay.p50), units::delay(delay.p50));
    // The median's label goes to its left, away from the tail, if there is room.
    let (shift, side) = if median < 0.22 {
        (6, "start")
    } else {
        (-6, "end")
    };
    html! {
        svg.plot height="64" role="img" aria-label={ "Histogram with a median of " (figure) } {
            @for &ms in &scale.ticks_ms { (vertical_line("grid", scale.share(ms))) }
            @for (bin, count) in filled {
                // A bin with a single event must still be visible.
                @let height = (0.86 * f64::from(count) / most).max(0.03);
                rect.bin x=(percent(bin as f64 / BIN_COUNT as f64)) y=(percent(1.0 - height))
                    width=(percent(0.9 / BIN_COUNT as f64)) height=(percent(height)) {
                    title { (units::counted(count.into(), "event")) }
                }
            }
            (vertical_line("median", median))
            (vertical_line("tail", scale.share(delay.p99)))
            text.figure x=(percent(median)) dx=(shift) y="12" text-anchor=(side) { (figure) }
        }
    }
}

pub fn over_time(scenario: &ValidScenario, variants: &[Variant]) -> Markup {
    let Some(scale) = common_scale(variants) else {
        return html! {};
    };
    let duration_ms = scenario.duration.as_secs_f64() * 1000.0;
    let ticks = even_ticks(duration_ms).into_iter().map(|ms| {
        if ms > 0.0 {
            (ms / duration_ms, units::exact_delay(ms))
        } else {
            (0.0, "0".to_owned())
        }
    });
    let lead = html! {
        "Each dot is an event, at the time of its reading."
        @if scenario.repeat > 1 { " The repeats lie on top of each other." }
    };
    let numbers = html! {
        .numbers { @for ((start, _), number) in fault_shares(scenario).zip(1..) {
            span.number style={ "left:" (percent(start)) } { (number) }
        } }
    };
    let body = html! {
        .course {
            @if (1..=NUMBERED_MAX_FAULTS).contains(&scenario.events.len()) { (row("", numbers)) }
            @for variant in variants { (row(&variant.result.variant, scatter(scenario, variant, &scale))) }
            (row("", axis(ticks)))
        }
        ul.faults { @for (event, number) in scenario.events.iter().zip(1..) {
            @let period = timeline::period(event, scenario.duration);
            li {
                span.number { (number) } " "
                (timeline::describe(&event.action)) " at " (units::exact_duration(event.at))
                @if !period.is_empty() { ", for " (units::exact_duration(period.end - period.start)) }
            }
        } }
    };
    section("over-time", "Delay over time", lead, body)
}

fn scatter(scenario: &ValidScenario, variant: &Variant, scale: &DelayScale) -> Markup {
    if variant.samples.is_empty() {
        return no_samples();
    }
    let (width, height) = GRID_CELLS;
    let cells = variant.samples.iter().map(|sample| {
        let x = (sample.start_ns as f64 / scenario.duration.as_nanos() as f64).min(1.0) * width;
        let y = (1.0 - scale.share(millis(sample.delay_ns))) * height;
        (x.round() as u32, y.round() as u32)
    });
    html! {
        svg.plot height="96" role="img" aria-label="Delay over time" {
            @for (start, end) in fault_shares(scenario) {
                rect.outage x=(percent(start)) width=(percent(end - start)) height="100%" {}
                (vertical_line("fault", start))
            }
            @for &ms in scale.ticks_ms.iter().step_by(scale.ticks_ms.len().div_ceil(5)) {
                @let y = percent(1.0 - scale.share(ms));
                line.grid x1="0" x2="100%" y1=(y) y2=(y) {}
                text x="-6" y=(y) dy="4" text-anchor="end" { (units::exact_delay(ms)) }
            }
            svg viewBox={ "0 0 " (width) " " (height) } preserveAspectRatio="none" {
                path.dots d={ @for (x, y) in BTreeSet::from_iter(cells) { "M" (x) " " (y) "h0" } } {}
            }
        }
    }
}

/// Returns each injected fault's start and end, as shares of the run's duration.
fn fault_shares(scenario: &ValidScenario) -> impl Iterator<Item = (f64, f64)> {
    scenario.events.iter().map(|event| {
        let period = timeline::period(event, scenario.duration);
        let share = |time: std::time::Duration| time.div_duration_f64(scenario.duration);
        (share(period.start), share(period.end))
    })
}
