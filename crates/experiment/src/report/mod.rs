//! `report.html`: one file with no script, which may make no request.

mod delays;
mod html;
mod parts;
mod scale;
mod style;
mod tree;

use std::collections::BTreeSet;

use html::{joined, section, table, text};
use leafward_api::Mechanism;
use leafward_manifest::ValidScenario;
use leafward_manifest::scenario::Expectations;

use crate::variant::Variant;
use crate::{Experiment, Summary, units};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

pub fn page(experiment: &Experiment<'_>, summary: &Summary, variants: &[Variant]) -> String {
    let scenario = experiment.scenario;
    let sections = [
        header(experiment, summary),
        results(scenario, summary),
        delays::distributions(variants),
        parts::breakdown(variants),
        delays::over_time(scenario, variants),
        settling(summary),
        parts::slowest(variants),
        tree::placements(scenario, variants),
        about(experiment, summary, variants),
    ];
    format!(
        "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>\
         <meta http-equiv='Content-Security-Policy' content=\"{POLICY}\">\
         <meta name='viewport' content='width=device-width, initial-scale=1'>\
         <link rel='icon' href='data:,'><title>{} · Leafward</title>\n<style>{}</style></head>\n\
         <body><main>\n{}</main></body></html>\n",
        text(&scenario.name),
        style::STYLE,
        sections.concat(),
    )
}

fn header(experiment: &Experiment<'_>, summary: &Summary) -> String {
    let (scenario, nodes) = (experiment.scenario, &experiment.topology.nodes);
    let (failures, warnings) = (summary.failures(), summary.warnings());
    let verdict = if scenario.expect == Expectations::default() {
        ""
    } else if failures.is_empty() {
        "<span class='verdict passed'>Expectations met</span>"
    } else {
        "<span class='verdict failed'>Expectations failed</span>"
    };
    let list = |class: &str, sentences: Vec<String>| {
        if sentences.is_empty() {
            String::new()
        } else {
            let items = joined(sentences, |sentence| {
                format!("<li>{}</li>", text(&sentence))
            });
            format!("<ul class='notice {class}'>{items}</ul>")
        }
    };
    let sensor_count: usize = nodes.iter().map(|node| node.sensors.len()).sum();
    format!(
        "<header><p class='kind'>Leafward scenario</p><h1>{} {verdict}</h1>\
         <p class='lead'>Topology <b>{}</b>: {}, {} and {}. {} of {}{}, with seed {}.</p>{}{}</header>\n",
        text(&scenario.name),
        text(&scenario.topology),
        units::counted(nodes.len() as u64, "node"),
        units::counted(sensor_count as u64, "sensor"),
        units::counted(experiment.rules.len() as u64, "rule"),
        units::counted(scenario.repeat.into(), "run"),
        units::exact_duration(scenario.duration),
        if summary.variants.len() > 1 {
            " for each variant"
        } else {
            ""
        },
        scenario.seed,
        list("failed", failures),
        list("warned", warnings),
    )
}

fn results(scenario: &ValidScenario, summary: &Summary) -> String {
    let rows = summary.headline_rows();
    // A phone has room for five variants side by side, and not for ten figures.
    let column = |index: usize| rows.iter().map(|row| row[index].clone()).collect();
    let turned = (0..rows[0].len()).map(column).collect();
    let meanings = joined(&scenario.compare, |&mechanism| {
        format!(
            "<dt>{}</dt><dd>{}</dd>",
            mechanism.name(),
            meaning(mechanism)
        )
    });
    section(
        "figures",
        "Results",
        "Delays are in ms; transfer, reasoning and idle are means. Uplink is what the root's links carried towards it.",
        &format!(
            "<div class='wide'>{}</div><div class='narrow'>{}</div><dl class='meanings'>{meanings}</dl>",
            table(&rows),
            table(&turned)
        ),
    )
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

fn settling(summary: &Summary) -> String {
    summary.settling_rows().map_or_else(String::new, |rows| {
        section(
            "settling",
            "Settling",
            "From a move, or the end of an outage, until the root reports every node back and every rule in place. Of several repeats, the median.",
            &table(&rows),
        )
    })
}

fn about(experiment: &Experiment<'_>, summary: &Summary, variants: &[Variant]) -> String {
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
    let known = facts.iter().filter(|(_, fact)| !fact.is_empty());
    let items = joined(known, |(name, fact)| {
        format!("<dt>{name}</dt><dd>{}</dd>", text(fact))
    });
    format!("<section id='about'><h2>About this run</h2><dl>{items}</dl></section>\n")
}
