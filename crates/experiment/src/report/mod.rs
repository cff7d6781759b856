//! The page `report.html`, with one module for each group of its sections.

mod about;
mod bars;
mod faults;
mod load;
mod parts;
mod tree;

use leafward_api::Mechanism;
use leafward_html::{Stylesheet, details, section, table};
use leafward_manifest::scenario::{Expectations, Point, ValidSweep};
use maud::{Markup, Render, html};

use crate::figures::{Kind, NamedFigure};
use crate::metric::Metric;
use crate::table::{self as tables, INTERVALS_LEAD, Rows};
use crate::variant::Variant;
use crate::{Summary, units};

/// A phone has room for this many variants side by side.
const TRANSPOSED_MAX_VARIANTS: usize = 5;
/// A table of results shows this many rows, and folds the others away.
const OPEN_MAX_ROWS: usize = 40;

/// A part of the report on one point. It is a section of its own unless there are several points.
struct Topic {
    id: &'static str,
    title: &'static str,
    lead: Markup,
    body: Markup,
}

pub fn page(
    sweep: &ValidSweep,
    summary: &Summary,
    variants: &[Variant],
    figures: &[NamedFigure],
) -> String {
    let points = variants.chunk_by(|a, b| a.point == b.point);
    let points = points.filter(|at_point| at_point[0].details.is_some());
    let topics = |at_point: &[Variant]| topics(&sweep.points[at_point[0].point], at_point, figures);
    let content = html! {
        (header(sweep, summary))
        @if sweep.points.len() == 1 {
            (results(sweep, summary))
            @for topic in points.flat_map(topics) { (section(topic.id, topic.title, topic.lead, topic.body)) }
        } @else {
            (over_parameters(sweep, figures))
            (results(sweep, summary))
            (section("combinations", "Each combination", "The distributions, the load and the tree for each combination of the parameters.", html! {
                @for at_point in points {
                    (details(&sweep.points[at_point[0].point].label(), html! {
                        @for topic in topics(at_point) { h3 { (topic.title) } p.lead { (topic.lead) } (topic.body) }
                    }))
                }
            }))
        }
        @if let Some(rows) = tables::settling(summary) {
            (section("settling", "Settling", "From a change, or the end of an outage, until the root reports every node back and every rule in place. Of several runs, the median.", long_table(&rows)))
        }
        @if let Some(rows) = tables::failovers(summary) {
            (section("failover", "Failover", "From a kill, until the root reports the other nodes linked and their rules in place. Of several runs, the median.", long_table(&rows)))
        }
        (about::section(sweep, summary, variants))
    };
    let title = format!("{} · Leafward", sweep.name);
    leafward_html::page(&title, Stylesheet::Report, content)
}

fn topics(point: &Point, variants: &[Variant], figures: &[NamedFigure]) -> Vec<Topic> {
    let index = variants[0].point;
    let shown = |kinds: &[Kind]| gallery(figures, |kind| kinds.contains(kind));
    let distributions = shown(&[Kind::Distributions(index), Kind::Boxes(Some(index))]);
    let topics = [
        distributions.map(|body| Topic {
            id: "distributions",
            title: "Delay",
            lead: "From the newest reading behind an event to its arrival at the application."
                .render(),
            body,
        }),
        shown(&[Kind::Breakdown(Some(index))]).map(|figure| parts::breakdown(figure, variants)),
        load::topic(variants),
        faults::topic(shown(&[Kind::OverTime(index)]), variants),
        parts::slowest(variants),
        tree::placements(&point.scenario, variants),
    ];
    topics.into_iter().flatten().collect()
}

/// Returns the chosen figures side by side, or `None` if there are none.
fn gallery(figures: &[NamedFigure], is_chosen: impl Fn(&Kind) -> bool) -> Option<Markup> {
    let chosen = Vec::from_iter(figures.iter().filter(|one| is_chosen(&one.kind)));
    (!chosen.is_empty()).then(|| {
        html! { .gallery { @for one in chosen {
            figure { (one.figure) figcaption { (one.file_name) } }
        } } }
    })
}

fn over_parameters(sweep: &ValidSweep, figures: &[NamedFigure]) -> Markup {
    const OTHERS: [(Metric, &str); 4] = [
        (Metric::P99, "The 99th percentile of the delay"),
        (Metric::UplinkBytes, "Bytes towards the root"),
        (Metric::Missed, "Missed raises"),
        (Metric::EnergyJ, "Energy"),
    ];
    let overview = gallery(figures, |kind| {
        matches!(kind, Kind::Boxes(None) | Kind::Breakdown(None))
    });
    html! {
        @for (index, name) in sweep.points[0].parameters.keys().enumerate() {
            @let shown = |wanted| gallery(figures, |kind| {
                matches!(kind, Kind::OverParameter(slice, metric) if slice.parameter == index && *metric == wanted)
            });
            @let body = html! {
                (shown(Metric::P50).unwrap_or_default())
                @for (metric, title) in OTHERS {
                    @if let Some(figures) = shown(metric) { (details(title, figures)) }
                }
            };
            @if !body.0.is_empty() {
                (section(&format!("parameter-{index}"), &format!("Over {name}"), "The median delay, with a line for each variant.", body))
            }
        }
        @if let Some(overview) = overview {
            (section("overview", "All combinations", "The delay's distribution, and the parts of its mean.", overview))
        }
    }
}

fn header(sweep: &ValidSweep, summary: &Summary) -> Markup {
    let (failures, warnings) = (summary.failures(), summary.warnings());
    let range = |count: fn(&Point) -> usize, noun: &str| {
        let counts = || sweep.points.iter().map(|point| count(point) as u64);
        match (counts().min().unwrap_or(0), counts().max().unwrap_or(0)) {
            (least, most) if least == most => units::counted(most, noun),
            (least, most) => format!("{} to {}", units::count(least), units::counted(most, noun)),
        }
    };
    let distinct = |text: fn(&Point) -> String| {
        let mut all: Vec<String> = Vec::new();
        for text in sweep.points.iter().map(text) {
            if !all.contains(&text) {
                all.push(text);
            }
        }
        all.join(", ")
    };
    let first = &sweep.points[0];
    let scenario = &first.scenario;
    let has_expectations = scenario.expect != Expectations::default();
    html! {
        header {
            p.kind { "Leafward scenario" }
            h1 {
                (sweep.name) " "
                @if summary.simulated { span.verdict.simulated { "Simulated" } " " }
                @if summary.incomplete.is_some() {
                    span.verdict.failed { "Incomplete" }
                } @else if !failures.is_empty() {
                    span.verdict.failed { "Expectations failed" }
                } @else if has_expectations {
                    span.verdict.passed { "Expectations met" }
                }
            }
            p.lead {
                "Topology " b { (distinct(|point| point.scenario.topology.clone())) } ": "
                (range(|point| point.topology.nodes.len(), "node")) ", "
                (range(|point| point.topology.nodes.iter().map(|node| node.sensors.len()).sum(), "sensor")) " and "
                (range(|point| point.rules.len(), "rule")) ". "
                (units::counted(scenario.seeds.len() as u64 * u64::from(scenario.repeat), "run")) " of "
                (distinct(|point| units::exact_duration(point.scenario.duration)))
                @if scenario.variants.len() > 1 { " for each variant" }
                @if sweep.points.len() > 1 { " in each of " (sweep.points.len()) " combinations of parameters" }
                ", with " (summary.describe_seeds()) "."
                @if sweep.points.iter().any(|point| !point.scenario.warmup.is_zero()) {
                    " No figure counts the warm-up of " (distinct(|point| units::exact_duration(point.scenario.warmup))) "."
                }
            }
            @for (class, notices) in [("failed", failures), ("warned", warnings)] {
                @if !notices.is_empty() { (notice(class, &notices)) }
            }
        }
    }
}

fn notice(class: &str, messages: &[String]) -> Markup {
    let (first, others) = messages.split_at(messages.len().min(4));
    let list = |messages: &[String]| html! { ul { @for message in messages { li { (message) } } } };
    html! {
        .notice.(class) {
            (list(first))
            @if !others.is_empty() { (details(&format!("{} more", others.len()), list(others))) }
        }
    }
}

fn results(sweep: &ValidSweep, summary: &Summary) -> Markup {
    let lead = "Over all runs of each variant. Delays are in ms; transfer, reasoning and idle are means. Uplink is what the root's links carried towards it.";
    let variants = sweep.points[0].scenario.variants.iter();
    let mechanisms = variants.filter_map(|variant| Some((&variant.name, variant.mechanism?)));
    let body = html! {
        .headline { (fitted_table(&tables::headline(summary))) }
        dl.meanings { @for (name, mechanism) in mechanisms { dt { (name) } dd { (meaning(mechanism)) } } }
        @if let Some(rows) = tables::intervals(summary) {
            h3 { "Over the seeds" } p.lead { (INTERVALS_LEAD) } (long_table(&rows))
        }
        @if let Some(rows) = tables::bottlenecks(summary) {
            h3 { "Bottlenecks" }
            p.lead { "The node or link that was busy for the largest share of the time." }
            (long_table(&rows))
        }
    };
    section("figures", "Results", lead, body)
}

/// A phone has no room for all figures side by side, so it gets the transpose if that fits.
fn fitted_table(rows: &Rows) -> Markup {
    if rows.len() > 1 + TRANSPOSED_MAX_VARIANTS {
        return long_table(rows);
    }
    let column = |index: usize| rows.iter().map(|row| &row[index]).collect();
    let transposed: Vec<Vec<_>> = (0..rows[0].len()).map(column).collect();
    html! { .wide { (table(rows)) } .narrow { (table(&transposed)) } }
}

fn long_table(rows: &Rows) -> Markup {
    let (first, others) = rows.split_at(rows.len().min(1 + OPEN_MAX_ROWS));
    html! {
        (table(first))
        @if !others.is_empty() {
            (details(&units::counted(others.len() as u64, "more row"), table(&[&first[..1], others].concat())))
        }
    }
}

fn meaning(mechanism: Mechanism) -> &'static str {
    match mechanism {
        Mechanism::Cir => "Rules on the root. Readings climb to it hop by hop.",
        Mechanism::Cdr => "Rules on the root. Readings go straight to it.",
        Mechanism::Cip => {
            "Rules near the sensors. Events climb hop by hop, and the root delivers them."
        }
        Mechanism::Cdp => {
            "Rules near the sensors. Events go straight to the root, which delivers them."
        }
        Mechanism::Adp => "Rules near the sensors. Events go straight to the application.",
    }
}
