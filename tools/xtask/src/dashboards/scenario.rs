//! The dashboard of one Scenario, while it runs and afterwards.

use serde_json::{Value, json};

use super::panel::{COUNT, PER_SECOND, Panel, SECONDS, SHARE};
use super::{Row, variable, with_all};

const CHOSEN: &str = r#"resource_namespace=~"$namespace", scenario="$scenario""#;
const VARIANT: &str = "{{variant}}";
const LOST: &str = "Never delivered, or different from a central evaluation.";

pub fn dashboard() -> Value {
    let variables = vec![
        with_all(variable(
            "Namespace",
            "leafward_scenario_progress_ratio",
            "resource_namespace",
        )),
        variable(
            "Scenario",
            r#"leafward_scenario_progress_ratio{resource_namespace=~"$namespace"}"#,
            "scenario",
        ),
    ];
    let description = "A Scenario while it runs, and its results.";
    super::dashboard(
        "Leafward: compare variants",
        description,
        "1h",
        variables,
        rows(),
    )
}

/// Without a cluster the series end with the process, so this falls back on their last values.
fn latest(name: &str, more: &str, by: &str) -> String {
    let series = format!("leafward_scenario_{name}{{{CHOSEN}{more}}}");
    format!("(max by ({by}) ({series}) or max by ({by}) (last_over_time({series}[$__range])))")
}

/// An earlier run's results are hidden until this run has its own.
fn result(name: &str, more: &str, by: &str) -> String {
    format!(
        "{} unless on () {} < 1",
        latest(name, more, by),
        latest("progress_ratio", "", "")
    )
}

fn agents_rate(name: &str, more: &str) -> String {
    format!(
        r#"rate(leafward_{name}{{namespace=~"$namespace", scenario="$scenario"{more}}}[$__rate_interval])"#
    )
}

fn rows() -> Vec<Row> {
    let by_variant = |name| result(name, "", "variant");
    let delay = |statistic: &str| {
        Panel::bars(
            &format!("Delay, {statistic}"),
            "From the newest reading behind an event to the application.",
            SECONDS,
        )
        .query(
            VARIANT,
            result(
                "delay_seconds",
                &format!(r#", statistic="{statistic}""#),
                "variant",
            ),
        )
    };
    vec![
        (4, vec![
            Panel::stat("Progress", "The share of the Scenario that has run.", SHARE).query("", latest("progress_ratio", "", "")),
            Panel::stat("Expectations", "Those under `expect`.", COUNT)
                .colours("text", &[(0.0, "red"), (1.0, "green")])
                .set("mappings", json!([{"type": "value", "options": {"0": {"text": "failed"}, "1": {"text": "met"}}}]))
                .query("", result("passed", "", "")),
            Panel::stat("Events", "Over all variants.", COUNT).query("", format!("sum({})", by_variant("events"))),
            Panel::stat("Lost", LOST, COUNT).of_faults().query("", format!("sum({})", by_variant("lost_events"))),
        ]),
        (8, vec![
            Panel::lines("Live delay, p50", "As the Scenario's agents measure it while they run.", SECONDS).query(
                VARIANT,
                format!("histogram_quantile(0.5, sum by (le, variant) ({}))", agents_rate("event_delay_seconds_bucket", "")),
            ),
            Panel::lines("Live events", "Raised and cleared, each second.", PER_SECOND)
                .query(VARIANT, format!("sum by (variant) ({})", agents_rate("events_total", ""))),
            Panel::lines("Live bytes on uplinks", "What all agents send to their parents.", "Bps")
                .query(VARIANT, format!("sum by (variant) ({})", agents_rate("link_bytes_total", r#", link="parent", direction="up""#))),
        ]),
        (7, ["p50", "p99", "max"].map(delay).into()),
        (9, vec![
            Panel::stacked_bars("Where the time goes", "The mean of each part, for each variant.", SECONDS)
                .of_parts()
                .matrix("variant", "part", result("delay_part_seconds", "", "variant, part")),
        ]),
        (7, vec![
            Panel::bars("Bytes on uplinks", "What each variant costs the network.", "decbytes").query(VARIANT, by_variant("uplink_bytes")),
            Panel::bars("Events by variant", "Those that reached the application.", COUNT).query(VARIANT, by_variant("events")),
            Panel::bars("Lost by variant", LOST, COUNT).of_faults().query(VARIANT, by_variant("lost_events")),
        ]),
    ]
}
