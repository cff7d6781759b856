//! The tables of main results, which the terminal and the report share.

use leafward_api::text_of;
use leafward_manifest::scenario::Point;

use crate::metric::Metric;
use crate::sample::SAMPLES_MAX;
use crate::statistics::Estimate;
use crate::summary::{Settling, Summary, VariantResult};
use crate::units;

/// The first row is the header.
pub type Rows = Vec<Vec<String>>;

pub const NO_VALUE: &str = "-";
const HEADLINE: [Metric; 12] = [
    Metric::Events,
    Metric::Lost,
    Metric::Missed,
    Metric::Spurious,
    Metric::P50,
    Metric::P90,
    Metric::P99,
    Metric::Max,
    Metric::Transfer,
    Metric::Reasoning,
    Metric::Idle,
    Metric::UplinkBytes,
];
const WITH_INTERVALS: [Metric; 6] = [
    Metric::P50,
    Metric::P90,
    Metric::P99,
    Metric::Mean,
    Metric::Events,
    Metric::Missed,
];
pub const INTERVALS_LEAD: &str =
    "The mean of the seeds' own figures for one run, ± its 95% confidence interval.";

/// Returns all tables, for a terminal.
pub fn text(summary: &Summary) -> String {
    let mut text = format!(
        "Scenario {}, {}{}. Delays are in ms; transfer, reasoning and idle are means.\n{}",
        summary.scenario,
        summary.describe_seeds(),
        if summary.simulated { ", simulated" } else { "" },
        align(&headline(summary))
    );
    if let Some(rows) = intervals(summary) {
        text += &format!("\n{INTERVALS_LEAD}\n{}", align(&rows));
    }
    for rows in [bottlenecks(summary), settling(summary), failovers(summary)]
        .iter()
        .flatten()
    {
        text += &format!("\n{}", align(rows));
    }
    if let Some(note) = sampling_note(summary) {
        text += &format!("{note}\n");
    }
    if !summary.simulated {
        let uncertainty = units::delay(summary.clock_uncertainty_ms());
        text += &format!("Clocks: within {uncertainty}.\n");
    }
    if let Some(incomplete) = &summary.incomplete {
        let (finished, planned) = (incomplete.finished_runs, incomplete.planned_runs);
        text += &format!("Incomplete: {finished} of {planned} runs have finished.\n");
    }
    text.trim_end().to_owned()
}

pub fn sampling_note(summary: &Summary) -> Option<String> {
    let limit = SAMPLES_MAX as u64;
    (summary.variants.iter().any(|one| one.samples > limit)).then(|| {
        let limit = units::count(limit);
        format!("Percentiles of more than {limit} events come from a uniform sample of that size.")
    })
}

/// Returns a row for each result, which begins with its variant and its parameters.
fn rows(summary: &Summary, header: &[&str], cells: impl Fn(&VariantResult) -> Vec<String>) -> Rows {
    let first = summary.variants.iter().take(1);
    let mut names = vec!["variant".to_owned()];
    names.extend(first.flat_map(|result| result.parameters.keys().cloned()));
    names.extend(header.iter().map(|name| (*name).to_owned()));
    let rows = summary.variants.iter().map(|result| {
        let mut row = vec![result.variant.clone()];
        row.extend(result.parameters.values().cloned().map(text_of));
        row.extend(cells(result));
        row
    });
    std::iter::once(names).chain(rows).collect()
}

/// Formats a figure. A delay has no unit, because its table states that.
pub fn cell(metric: Metric, value: f64) -> String {
    match metric {
        Metric::UplinkBytes => units::bytes(value.round() as u64),
        Metric::EnergyJ => units::energy(value),
        _ if !metric.is_delay() && (value.fract() == 0.0 || value >= 100.0) => {
            units::count(value.round() as u64)
        }
        _ => units::rounded(value),
    }
}

pub fn estimate_cell(metric: Metric, estimate: Option<Estimate>) -> String {
    let Some(Estimate { value, interval }) = estimate else {
        return NO_VALUE.to_owned();
    };
    let margin = interval.map(|[low, high]| format!(" ± {}", cell(metric, (high - low) / 2.0)));
    cell(metric, value) + &margin.unwrap_or_default()
}

pub fn headline(summary: &Summary) -> Rows {
    rows(summary, &HEADLINE.map(Metric::short_name), |result| {
        let cells = HEADLINE.map(|metric| Some(cell(metric, result.overall(metric)?)));
        Vec::from(cells.map(|cell| cell.unwrap_or_else(|| NO_VALUE.to_owned())))
    })
}

pub fn intervals(summary: &Summary) -> Option<Rows> {
    let has_seeds = summary.variants.iter().any(|one| one.seeds.len() > 1);
    let cells = |result: &VariantResult| {
        Vec::from(WITH_INTERVALS.map(|metric| estimate_cell(metric, result.estimate(metric))))
    };
    has_seeds.then(|| rows(summary, &WITH_INTERVALS.map(Metric::short_name), cells))
}

pub fn bottlenecks(summary: &Summary) -> Option<Rows> {
    let has_energy = summary.variants.iter().any(|one| one.energy_j.is_some());
    let has_bottleneck = summary.variants.iter().any(|one| one.bottleneck.is_some());
    let header = &["bottleneck", "busy", "energy per run"][..2 + usize::from(has_energy)];
    let cells = |result: &VariantResult| {
        let mut cells = match &result.bottleneck {
            Some(found) => vec![found.to_string(), units::percent(found.busy_share)],
            None => vec![NO_VALUE.to_owned(); 2],
        };
        let energy = || estimate_cell(Metric::EnergyJ, result.estimate(Metric::EnergyJ));
        cells.extend(has_energy.then(energy));
        cells
    };
    (has_energy || has_bottleneck).then(|| rows(summary, header, cells))
}

pub fn settling(summary: &Summary) -> Option<Rows> {
    times(summary, "ms to settle after", |result| &result.settling)
}

pub fn failovers(summary: &Summary) -> Option<Rows> {
    times(summary, "ms to fail over after", |result| &result.failovers)
}

/// Returns a row for each timed event at each point, with a column for each variant.
fn times(summary: &Summary, title: &str, of: fn(&VariantResult) -> &[Settling]) -> Option<Rows> {
    let mut names: Vec<&str> = Vec::new();
    for result in &summary.variants {
        if !names.contains(&&*result.variant) {
            names.push(&result.variant);
        }
    }
    let header = std::iter::once(title).chain(names.iter().copied());
    let mut rows = vec![Vec::from_iter(header.map(str::to_owned))];
    for point in (summary.variants).chunk_by(|a, b| a.parameters == b.parameters) {
        let events = point.iter().map(of).find(|all| !all.is_empty());
        for (index, Settling { event, at_ms, .. }) in events.into_iter().flatten().enumerate() {
            let mut row = vec![format!("{event} at {}", units::exact_delay(*at_ms))];
            if !point[0].parameters.is_empty() {
                row[0] += &format!(" ({})", Point::label_of(&point[0].parameters));
            }
            for name in &names {
                let result = point.iter().find(|result| result.variant == *name);
                let settling = result.and_then(|result| of(result).get(index));
                row.push(settling.map_or_else(|| NO_VALUE.to_owned(), median_settling));
            }
            rows.push(row);
        }
    }
    (rows.len() > 1).then_some(rows)
}

/// Returns "never" if any run did not settle, because that matters more than the median of the
/// others.
fn median_settling(settling: &Settling) -> String {
    let times: Option<Vec<f64>> = settling.settled_ms.iter().copied().collect();
    let Some(mut times) = times.filter(|times| !times.is_empty()) else {
        return "never".to_owned();
    };
    times.sort_by(f64::total_cmp);
    units::rounded(times[(times.len() - 1) / 2])
}

/// Aligns the first column to the left, and the others to the right.
pub fn align(rows: &Rows) -> String {
    let width_of = |column: usize| {
        let cells = rows.iter().flat_map(|row| row.get(column));
        // A wider cell juts out, so that it does not pad every other row.
        cells
            .map(|cell| cell.chars().count().min(200))
            .max()
            .unwrap_or(0)
    };
    let column_count = rows.iter().map(Vec::len).max().unwrap_or(0);
    let widths = Vec::from_iter((0..column_count).map(width_of));
    let mut text = String::new();
    for row in rows {
        let cells = row.iter().zip(&widths).enumerate();
        let line = String::from_iter(cells.map(|(column, (cell, &width))| match column {
            0 => format!("{cell:width$}"),
            _ => format!("  {cell:>width$}"),
        }));
        text += line.trim_end();
        text.push('\n');
    }
    text
}
