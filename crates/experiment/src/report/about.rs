//! What a reader needs to judge the results, and to repeat them.

use std::collections::BTreeSet;

use leafward_manifest::scenario::{Expectations, ValidSweep};
use maud::{Markup, html};

use crate::folder::MANIFESTS_FILE;
use crate::variant::Variant;
use crate::{Summary, table, units};

pub fn section(sweep: &ValidSweep, summary: &Summary, variants: &[Variant]) -> Markup {
    let machines = summary.machines.iter();
    let machines = machines.map(|machine| format!("{} ({})", machine.name, machine.description));
    let expected = sweep
        .points
        .iter()
        .map(|point| expected(&point.scenario.expect));
    let seeds = summary.seeds.iter().map(u64::to_string);
    let facts = [
        ("Seeds", Vec::from_iter(seeds).join(", ")),
        ("Readings", readings(summary)),
        (
            "Expected",
            Vec::from_iter(BTreeSet::from_iter(expected)).join("; "),
        ),
        ("Versions", versions(summary, variants)),
        ("Machines", Vec::from_iter(machines).join("; ")),
        ("Clocks", clocks(summary)),
        ("Stalls", stalls(summary)),
        ("Trace", trace(summary)),
        (
            "Sampling",
            table::sampling_note(summary).unwrap_or_default(),
        ),
    ];
    html! {
        section #about {
            h2 { "About these runs" }
            dl {
                @for (name, fact) in facts { @if !fact.is_empty() { dt { (name) } dd { (fact) } } }
                dt { "To repeat" } dd { code { "leafward run -f " (MANIFESTS_FILE) } }
            }
        }
    }
}

fn expected(expect: &Expectations) -> String {
    let duration = |limit: Option<_>| limit.map(units::exact_duration);
    let count = |limit: Option<_>| limit.map(units::count);
    let limits = [
        ("p50", duration(expect.p50)),
        ("p90", duration(expect.p90)),
        ("p99", duration(expect.p99)),
        ("max", duration(expect.max)),
        ("lost", count(expect.lost)),
        ("missed", count(expect.missed)),
        ("spurious", count(expect.spurious)),
    ];
    let stated =
        (limits.into_iter()).filter_map(|(name, limit)| Some(format!("{name} ≤ {}", limit?)));
    Vec::from_iter(stated).join(", ")
}

fn readings(summary: &Summary) -> String {
    let all = &summary.variants;
    let is_alike = |a: usize, b: usize| {
        (all[a].readings, &all[a].readings_digest) == (all[b].readings, &all[b].readings_digest)
    };
    match all.first() {
        Some(first) if (1..all.len()).all(|index| is_alike(0, index)) => format!(
            "{} for each variant. Those of its first run have the digest {}.",
            units::count(first.readings),
            first.readings_digest
        ),
        _ => format!(
            "{} in all. runs.csv has each run's number and digest.",
            units::count(all.iter().map(|one| one.readings).sum())
        ),
    }
}

fn versions(summary: &Summary, variants: &[Variant]) -> String {
    let agents = variants.iter().flat_map(|one| &one.agent_versions);
    let agents = Vec::from_iter(BTreeSet::from_iter(agents.map(String::as_str)));
    let mut text = format!("Leafward {}; ", summary.version);
    if !agents.is_empty() {
        text += &format!("agents {}; ", agents.join(", "));
    }
    text + &format!("trace format {}", leafward_trace::FORMAT_VERSION)
}

fn clocks(summary: &Summary) -> String {
    if summary.simulated {
        return "Virtual. Only the Scenario's links and slow nodes take time, so these results are the same on every machine.".to_owned();
    }
    format!(
        "Corrected for their offsets. No traced delay can be off by more than {}.",
        units::delay(summary.clock_uncertainty_ms())
    )
}

fn stalls(summary: &Summary) -> String {
    let results = || summary.variants.iter();
    match results().map(|one| one.stall_max_ms).fold(0.0, f64::max) {
        0.0 => String::new(),
        longest_ms => format!(
            "The host stalled for {} in all, and for up to {} at a time.",
            units::delay(results().map(|one| one.stalled_ms).sum()),
            units::delay(longest_ms)
        ),
    }
}

fn trace(summary: &Summary) -> String {
    let shares = summary.variants.iter().map(|one| one.traced_share);
    match shares.fold(1.0, f64::min) {
        1.0.. => "The spans of all readings.".to_owned(),
        least => format!(
            "The spans of a sample of the readings, which is at least {}% of each run's. The figures are of all events.",
            units::rounded(least * 100.0)
        ),
    }
}
