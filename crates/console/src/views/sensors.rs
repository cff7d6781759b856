//! What the sensors say, with the silent ones first.

use std::collections::HashMap;

use leafward_client::route_of;
use leafward_engine::{Value, describe_term};
use leafward_inspection::{SensorState, SensorStatus, Timestamp, describe_json};
use maud::{Markup, html};

use super::Page;
use super::parts::{ago, counted, empty, filters, menu, node_link, paged, sentence, waiting};

const PAGE_SENSORS: usize = 50;
const PLOT_SIZE: (f64, f64) = (120.0, 28.0);

pub(super) fn view(page: &mut Page<'_>) -> Markup {
    let (answer, address) = (page.ask::<Vec<SensorStatus>>("/v1/sensors"), page.address);
    let all = answer.as_ref().map_or(&[][..], |it| &it.body);
    let is_silent = |sensor: &SensorStatus| sensor.state != SensorState::Current;
    let words = Vec::from_iter(address.get("q").split_whitespace().map(str::to_lowercase));
    let is_wanted = |sensor: &&SensorStatus| {
        let texts = [
            &sensor.name,
            &sensor.node,
            &sensor.feature,
            &sensor.property,
        ];
        // A prefixed name is found by its local part.
        let has = |word: &String| {
            texts.iter().any(|text| {
                text.to_lowercase()
                    .contains(word.rsplit(':').next().unwrap_or(word))
            })
        };
        words.iter().all(has)
            && ["", &sensor.node].contains(&address.get("node"))
            && [
                "",
                if is_silent(sensor) {
                    "silent"
                } else {
                    "current"
                },
            ]
            .contains(&address.get("state"))
    };
    let mut matching = Vec::from_iter(all.iter().filter(is_wanted));
    matching.sort_by_key(|sensor| !is_silent(sensor));
    let (shown, pages) = paged(address, &matching, PAGE_SENSORS);
    let names = Vec::from_iter(shown.iter().map(|sensor| ("name", &sensor.name)));
    let details = (!names.is_empty())
        .then(|| page.ask::<Vec<SensorStatus>>(&route_of(&["v1", "sensors"], &names)))
        .flatten();
    let details: HashMap<_, _> = details
        .iter()
        .flat_map(|it| &it.body)
        .map(|it| (&it.name, it))
        .collect();
    let lost = page
        .tree
        .report
        .nodes
        .iter()
        .filter(|node| !node.is_reachable);
    let lost_count: usize = lost.map(|node| node.sensor_count as usize).sum();
    html! {
        h1 { "Sensors" }
        p.lead { @if answer.is_some() {
            (counted(all.len(), "sensor")) ", of which " b { (all.iter().filter(|it| is_silent(it)).count()) " silent" } ". A silent sensor has no current reading, and comes first."
            @if lost_count > 0 { " " b { (lost_count) " more are on gateways that are cut off." } }
        } }
        (filters(html! {
            label.wide { "Search" input type="search" name="q" value=(address.get("q")) placeholder="name, gateway, feature or property"; }
            (menu(address, "state", "State", "any", ["silent", "current"]))
            @if !address.get("node").is_empty() { (menu(address, "node", "Gateway", "any", [])) }
        }))
        section.flush {
            @if answer.is_none() { (waiting(page.is_complete)) } @else if shown.is_empty() { (empty("No sensor passes these filters.")) }
            ul.sensors { @for sensor in shown { (row(page, details.get(&sensor.name).unwrap_or(sensor))) } }
        }
        (pages)
    }
}

fn row(page: &Page<'_>, sensor: &SensorStatus) -> Markup {
    let term = |iri: &String| describe_term(&Value::iri(iri), page.prefixes());
    let errors = [
        (sensor.lacking_field, "lacked its field"),
        (sensor.refused, "refused"),
        (sensor.out_of_date, "out of date"),
    ];
    html! { li data-key=(sensor.name) .silent[sensor.state != SensorState::Current] {
        span.what {
            b { (sensor.name) }
            small { code { (term(&sensor.feature)) " " (term(&sensor.property)) } " on " a href=(node_link(&sensor.node)) { (sensor.node) } }
            @if let Some(problem) = &sensor.problem { small.doubt { (sentence(problem)) } }
        }
        span.plot { (plot(&sensor.recent, sensor.value.is_boolean())) }
        span.value {
            @if sensor.confined { small { "confined" } } @else if sensor.value.is_null() { "–" } @else {
                b { (describe_json(&sensor.value, page.prefixes())) } @if let Some(unit) = &sensor.unit { " " (unit) }
            }
        }
        span.when {
            @match (sensor.state, sensor.time) {
                (_, None) => span.tag { "no reading" },
                (SensorState::Current, Some(time)) => (ago(time, page.now)),
                (state, Some(time)) => { span.tag { (state.as_str()) } " " (ago(time, page.now)) },
            }
            small {
                (sensor.taken) " taken"
                @for (count, label) in errors { @if count > 0 { span.doubt { ", " (count) " " (label) } } }
            }
        }
    } }
}

/// A boolean keeps its value until the next reading, so it is drawn in steps.
fn plot(points: &[(Timestamp, f64)], has_steps: bool) -> Markup {
    let [(first, _), .., (last, _)] = points else {
        return html! {};
    };
    let values = points.iter().map(|(_, value)| *value);
    let (low, high) = (
        values.clone().fold(f64::MAX, f64::min),
        values.fold(f64::MIN, f64::max),
    );
    let (span, (width, height)) = (last.0.since(first.0).as_secs_f64().max(1e-6), PLOT_SIZE);
    let mut path = String::new();
    for (time, value) in points {
        let x = 2.0 + (width - 4.0) * time.0.since(first.0).as_secs_f64() / span;
        let share = Some((value - low) / (high - low))
            .filter(|it| it.is_finite())
            .unwrap_or(0.5);
        let y = height - 2.0 - (height - 4.0) * share;
        path += &match path.is_empty() {
            false if has_steps => format!("H{x:.1}V{y:.1}"),
            is_first => format!("{}{x:.1} {y:.1}", if is_first { 'M' } else { 'L' }),
        };
    }
    let label = format!("The last {} readings, from {low} to {high}", points.len());
    html! { svg viewBox={ "0 0 " (width) " " (height) } preserveAspectRatio="none" role="img" { title { (label) } path d=(path) {} } }
}
