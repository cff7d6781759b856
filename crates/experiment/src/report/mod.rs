//! The page `report.html`, with one module for each group of its sections.

mod bars;
mod delays;
mod parts;
mod tree;

use std::collections::BTreeSet;

use leafward_api::Mechanism;
use leafward_html::{Stylesheet, section, table};
use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Expectations;
use maud::{Markup, html};

use crate::variant::Variant;
use crate::{Experiment, Summary, units};

const SETTLING_LEAD: &str = "From a move, or the end of an outage, until the root reports every node back and every rule in place. Of several repeats, the median.";

pub fn page(experiment: &Experiment<'_>, summary: &Summary, variants: &[Variant]) -> String {
    let scenario = experiment.scenario;
    let content = html! {
        (header(experiment, summary))
        (results(scenario, summary))
        (delays::distributions(variants))
        (parts::breakdown(variants))
        (delays::over_time(scenario, variants))
        @if let Some(rows) = summary.settling_rows() {
            (section("settling", "Settling", SETTLING_LEAD, table(&rows)))
        }
        (parts::slowest(variants))
        (tree::placements(scenario, variants))
        (about(experiment, summary, variants))
    };
    let title = format!("{} · Leafward", scenario.name);
    leafward_html::page(&title, Stylesheet::Report, content)
}

fn header(experiment: &Experiment<'_>, summary: &Summary) -> Markup {
    let (scenario, nodes) = (experiment.scenario, &experiment.topology.nodes);
    let (failures, warnings) = (summary.failures(), summary.warnings());
    let sensor_count: usize = nodes.iter().map(|node| node.sensors.len()).sum();
    html! {
        header {
            p.kind { "Leafward scenario" }
            h1 {
                (scenario.name) " "
                @if scenario.expect == Expectations::default() {
                } @else if failures.is_empty() {
                    span.verdict.passed { "Expectations met" }
                } @else {
                    span.verdict.failed { "Expectations failed" }
                }
            }
            p.lead {
                "Topology " b { (scenario.topology) } ": "
                (units::counted(nodes.len() as u64, "node")) ", "
                (units::counted(sensor_count as u64, "sensor")) " and "
                (units::counted(experiment.rules.len() as u64, "rule")) ". "
                (units::counted(scenario.repeat.into(), "run")) " of "
                (units::exact_duration(scenario.duration))
                @if summary.variants.len() > 1 { " for each variant" }
                ", with seed " (scenario.seed) "."
            }
            @for (class, notices) in [("failed", failures), ("warned", warnings)] {
                @if !notices.is_empty() {
                    ul.notice.(class) { @for notice in notices { li { (notice) } } }
                }
            }
        }
    }
}

fn results(scenario: &ValidScenario, summary: &Summary) -> Markup {
    let rows = summary.headline_rows();
    // A phone has room for five variants side by side but not for ten figures, so it gets the transpose.
    let column = |index: usize| rows.iter().map(|row| &row[index]).collect();
    let transposed: Vec<Vec<_>> = (0..rows[0].len()).map(column).collect();
    let lead = "Delays are in ms; transfer, reasoning and idle are means. Uplink is what the root's links carried towards it.";
    let body = html! {
        .wide { (table(&rows)) }
        .narrow { (table(&transposed)) }
        dl.meanings { @for mechanism in scenario.variants.iter().filter_map(|it| it.mechanism) {
            dt { (mechanism.name()) } dd { (meaning(mechanism)) }
        } }
    };
    section("figures", "Results", lead, body)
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

fn about(experiment: &Experiment<'_>, summary: &Summary, variants: &[Variant]) -> Markup {
    let expect = &experiment.scenario.expect;
    let delays = [
        ("p50", expect.p50),
        ("p90", expect.p90),
        ("p99", expect.p99),
        ("max", expect.max),
    ];
    let expected: Vec<String> = delays
        .into_iter()
        .filter_map(|(name, limit)| Some(format!("{name} ≤ {}", units::exact_duration(limit?))))
        .chain(expect.lost.map(|lost| format!("lost ≤ {lost}")))
        .collect();
    let machines = summary
        .machines
        .iter()
        .map(|machine| format!("{} ({})", machine.name, machine.description));
    let agent_versions: BTreeSet<&str> = variants
        .iter()
        .flat_map(|variant| variant.agent_versions.iter().map(String::as_str))
        .collect();
    let first = &summary.variants[0];
    let is_alike = summary
        .variants
        .iter()
        .all(|other| other.readings_digest == first.readings_digest);
    let readings = if is_alike {
        format!(
            "{} for each variant, with the digest {}",
            units::count(first.readings),
            first.readings_digest
        )
    } else {
        let each = summary
            .variants
            .iter()
            .map(|v| format!("{} {}", v.variant, units::count(v.readings)));
        Vec::from_iter(each).join("; ")
    };
    let facts = [
        ("Seed", summary.seed.to_string()),
        ("Readings", readings),
        ("Expected", expected.join(", ")),
        (
            "Versions",
            format!(
                "Leafward {}; agents {}; trace format {}",
                summary.version,
                Vec::from_iter(agent_versions).join(", "),
                leafward_trace::FORMAT_VERSION
            ),
        ),
        ("Machines", Vec::from_iter(machines).join("; ")),
        (
            "Clocks",
            format!(
                "Corrected for their offsets. No traced delay can be off by more than {}.",
                units::delay(summary.clock_uncertainty_ms())
            ),
        ),
        (
            "Trace",
            if first.traced_share < 1.0 {
                format!(
                    "The spans of {}% of the readings. The figures are of all events.",
                    units::rounded(first.traced_share * 100.0)
                )
            } else {
                "The spans of all readings.".to_owned()
            },
        ),
    ];
    html! {
        section #about {
            h2 { "About this run" }
            dl { @for (name, fact) in facts { @if !fact.is_empty() { dt { (name) } dd { (fact) } } } }
        }
    }
}
