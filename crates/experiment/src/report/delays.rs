//! The charts of single events' delays: their distribution, and their course over time.

use std::collections::BTreeSet;

use leafward_manifest::ValidScenario;

use super::html::{joined, percent, row, section, text};
use super::scale::{DelayScale, anchor, even_ticks};
use crate::sample::millis;
use crate::variant::Variant;
use crate::{timeline, units};

const BIN_COUNT: usize = 80;
/// Events in one cell are one dot, which bounds the page's size.
const GRID_CELLS: (f64, f64) = (480.0, 70.0);
/// More would bury the chart under their numbers.
const NUMBERED_MAX_FAULTS: usize = 12;
const NO_SAMPLES: &str = "<p class='faint'>No samples.</p>";

fn common_scale(variants: &[Variant]) -> Option<DelayScale> {
    let delays = variants
        .iter()
        .filter_map(|variant| variant.result.delay_ms);
    let ranges = delays.map(|delay| (delay.min, delay.max));
    let (low, high) = ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
    Some(DelayScale::covering(low, high))
}

fn axis(ticks: impl IntoIterator<Item = (f64, String)>) -> String {
    let labels = joined(ticks, |(share, label)| {
        let (x, anchor) = (percent(share), anchor(share));
        format!("<text x='{x}' y='13' text-anchor='{anchor}'>{label}</text>")
    });
    format!("<svg class='axis' height='18'>{labels}</svg>")
}

fn upright(class: &str, share: f64) -> String {
    let x = percent(share);
    format!("<line class='{class}' x1='{x}' x2='{x}' y1='0' y2='100%'/>")
}

pub fn distributions(variants: &[Variant]) -> String {
    let Some(scale) = common_scale(variants) else {
        return String::new();
    };
    let rows = joined(variants, |variant| {
        row(&text(&variant.result.variant), &histogram(variant, &scale))
    });
    // Milliseconds go unnamed where the labels are many, so that they fit a phone.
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
    section(
        "distributions",
        "Delay",
        "From the newest reading behind an event to its arrival at the application, in ms on a logarithmic scale. The solid line is the median, and the dashed one p99.",
        &(rows + &row("", &axis(ticks))),
    )
}

fn histogram(variant: &Variant, scale: &DelayScale) -> String {
    let Some(delay) = variant.result.delay_ms else {
        return NO_SAMPLES.to_owned();
    };
    let mut counts = [0u32; BIN_COUNT];
    for sample in &variant.samples {
        let bin = (scale.share(millis(sample.delay_ns)) * BIN_COUNT as f64) as usize;
        counts[bin.min(BIN_COUNT - 1)] += 1;
    }
    let most = f64::from(counts.iter().copied().max().unwrap_or(1));
    let filled = counts.iter().enumerate().filter(|(_, count)| **count > 0);
    let bars = joined(filled, |(bin, &count)| {
        // A lone event must still show.
        let height = (0.86 * f64::from(count) / most).max(0.03);
        format!(
            "<rect class='bin' x='{}' y='{}' width='{}' height='{}'><title>{}</title></rect>",
            percent(bin as f64 / BIN_COUNT as f64),
            percent(1.0 - height),
            percent(0.9 / BIN_COUNT as f64),
            percent(height),
            units::counted(count.into(), "event"),
        )
    });
    let grid = joined(&scale.ticks_ms, |&ms| upright("grid", scale.share(ms)));
    let median = scale.share(delay.p50);
    // To the left, away from the tail, if there is room.
    let (shift, side) = if median < 0.22 {
        (6, "start")
    } else {
        (-6, "end")
    };
    let figure = units::delay(delay.p50);
    format!(
        "<svg class='plot' height='64' role='img' aria-label='Histogram with a median of {figure}'>{grid}{bars}{}{}\
         <text class='figure' x='{}' dx='{shift}' y='12' text-anchor='{side}'>{figure}</text></svg>",
        upright("median", median),
        upright("tail", scale.share(delay.p99)),
        percent(median),
    )
}

pub fn over_time(scenario: &ValidScenario, variants: &[Variant]) -> String {
    let Some(scale) = common_scale(variants) else {
        return String::new();
    };
    let duration_ms = scenario.duration.as_secs_f64() * 1000.0;
    let faults = fault_marks(scenario);
    let rows = joined(variants, |variant| {
        let body = if variant.samples.is_empty() {
            NO_SAMPLES.to_owned()
        } else {
            scatter(variant, &scale, duration_ms, &faults)
        };
        row(&text(&variant.result.variant), &body)
    });
    let ticks = even_ticks(duration_ms).into_iter();
    let ticks = ticks.map(|ms| {
        if ms > 0.0 {
            (ms / duration_ms, units::exact_delay(ms))
        } else {
            (0.0, "0".to_owned())
        }
    });
    let body = format!(
        "<div class='course'>{}{rows}{}</div>{}",
        fault_numbers(scenario),
        row("", &axis(ticks)),
        fault_list(scenario)
    );
    let lead = match scenario.repeat {
        1 => "Each dot is an event, at the time of its reading.",
        _ => {
            "Each dot is an event, at the time of its reading. The repeats lie on top of each other."
        }
    };
    section("over-time", "Delay over time", lead, &body)
}

fn scatter(variant: &Variant, scale: &DelayScale, duration_ms: f64, faults: &str) -> String {
    let (width, height) = GRID_CELLS;
    let cells = variant.samples.iter().map(|sample| {
        let x = (sample.start_ns as f64 / 1e6 / duration_ms).min(1.0) * width;
        let y = (1.0 - scale.share(millis(sample.delay_ns))) * height;
        (x.round() as u32, y.round() as u32)
    });
    let dots = joined(BTreeSet::from_iter(cells), |(x, y)| format!("M{x} {y}h0"));
    let stride = scale.ticks_ms.len().div_ceil(5);
    let grid = joined(scale.ticks_ms.iter().step_by(stride), |&ms| {
        let (y, label) = (percent(1.0 - scale.share(ms)), units::exact_delay(ms));
        format!(
            "<line class='grid' x1='0' x2='100%' y1='{y}' y2='{y}'/>\
             <text x='-6' y='{y}' dy='4' text-anchor='end'>{label}</text>"
        )
    });
    format!(
        "<svg class='plot' height='96' role='img' aria-label='Delay over time'>{faults}{grid}\
         <svg viewBox='0 0 {width} {height}' preserveAspectRatio='none'><path class='dots' d='{dots}'/></svg></svg>"
    )
}

/// Each timed event's start and end, as shares of the run.
fn fault_shares(scenario: &ValidScenario) -> impl Iterator<Item = (f64, f64)> {
    scenario.events.iter().map(|event| {
        let period = timeline::period(event, scenario.duration);
        let share = |time: std::time::Duration| time.div_duration_f64(scenario.duration);
        (share(period.start), share(period.end))
    })
}

fn fault_marks(scenario: &ValidScenario) -> String {
    joined(fault_shares(scenario), |(start, end)| {
        let (x, width) = (percent(start), percent(end - start));
        format!("<rect class='outage' x='{x}' width='{width}' height='100%'/>")
            + &upright("fault", start)
    })
}

fn fault_numbers(scenario: &ValidScenario) -> String {
    if !(1..=NUMBERED_MAX_FAULTS).contains(&scenario.events.len()) {
        return String::new();
    }
    let numbers = joined(fault_shares(scenario).zip(1..), |((start, _), number)| {
        format!(
            "<span class='number' style='left:{}'>{number}</span>",
            percent(start)
        )
    });
    row("", &format!("<div class='numbers'>{numbers}</div>"))
}

fn fault_list(scenario: &ValidScenario) -> String {
    let items = joined(scenario.events.iter().zip(1..), |(event, number)| {
        let period = timeline::period(event, scenario.duration);
        let lasts = if period.is_empty() {
            String::new()
        } else {
            format!(", for {}", units::exact_duration(period.end - period.start))
        };
        format!(
            "<li><span class='number'>{number}</span> {} at {}{lasts}</li>",
            text(&timeline::describe(&event.action)),
            units::exact_duration(event.at),
        )
    });
    format!("<ul class='faults'>{items}</ul>")
}
