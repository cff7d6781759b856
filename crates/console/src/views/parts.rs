//! The pieces that several pages share.

use leafward_client::route_of;
use leafward_engine::Time;
use leafward_inspection::{Timestamp, Values};
use maud::{Markup, html};

use super::Address;

const NO_QUERY: [(&str, &str); 0] = [];

/// Shows the parts between backticks as code.
pub fn with_code(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() {
        @if index % 2 == 1 { code { (part) } } @else { (part) }
    } }
}

/// As `with_code`, with a capital letter and a full stop.
pub fn sentence(text: &str) -> Markup {
    let mut letters = text.chars();
    let first = String::from_iter(letters.next().into_iter().flat_map(char::to_uppercase));
    let stop = if text.ends_with(['.', '?']) { "" } else { "." };
    with_code(&format!("{first}{}{stop}", letters.as_str()))
}

/// The script turns this into the browser's local time.
pub fn clock(time: Timestamp) -> Markup {
    let whole = Time::from_seconds(time.0.as_micros().div_euclid(1_000_000));
    html! { time.clock datetime=(whole) { (whole) } }
}

pub fn ago(time: Timestamp, now: Time) -> Markup {
    html! { time datetime=(time) title=(time) { (time.ago(now)) } }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Writes a positive number with about three digits, and a prefix of the SI before its unit.
pub fn quantity(number: f64, unit: &str) -> String {
    let scales = [(1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "µ")];
    let scales = &scales[..if unit == "s" { 5 } else { 3 }];
    let (size, prefix) = scales
        .iter()
        .find(|(size, _)| number >= *size)
        .unwrap_or(&scales[scales.len() - 1]);
    let scaled = number / size;
    let decimals = usize::from(scaled > 0.0 && scaled < 9.95);
    match unit {
        "" => format!("{scaled:.decimals$}{prefix}"),
        _ => format!("{scaled:.decimals$} {prefix}{unit}"),
    }
}

pub fn rule_link(rule: &str) -> String {
    route_of(&["rules", rule], &NO_QUERY)
}

pub fn node_link(node: &str) -> String {
    route_of(&[""], &[("node", node)])
}

pub fn why_link(rule: &str, values: &Values) -> String {
    let text =
        |value: &serde_json::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    route_of(
        &["why", rule],
        &Vec::from_iter(values.iter().map(|(name, value)| (name, text(value)))),
    )
}

/// The class that colours an alarm.
pub fn tone(severity: Option<&str>) -> &'static str {
    match severity {
        Some("critical") => "critical",
        Some("info") => "info",
        _ => "warning",
    }
}

/// A menu that sets one parameter. A value from the address is offered even if it is no usual one.
pub fn menu<'a>(
    address: &'a Address,
    name: &str,
    label: &str,
    all: &str,
    choices: impl IntoIterator<Item = &'a str>,
) -> Markup {
    let (chosen, mut choices) = (address.get(name), Vec::from_iter(choices));
    if !chosen.is_empty() && !choices.contains(&chosen) {
        choices.push(chosen);
    }
    html! { label { (label) select name=(name) {
        option value="" { (all) }
        @for choice in choices { option value=(choice) selected[choice == chosen] { (choice) } }
    } } }
}

pub fn filters(fields: Markup) -> Markup {
    html! { form.filters role="search" { (fields) noscript { button { "Filter" } } } }
}

/// Returns the items of the page that the address names, and the links to the other pages.
pub fn paged<'a, T>(address: &Address, items: &'a [T], size: usize) -> (&'a [T], Markup) {
    let last = items.len().div_ceil(size).max(1);
    let number = address.get("page").parse().unwrap_or(1).clamp(1, last);
    let range = (number - 1) * size..items.len().min(number * size);
    let links = html! { @if last > 1 { nav.pages aria-label="Pages" {
        @if number > 1 { a href=(address.with("page", &(number - 1).to_string())) { "← Previous" } }
        span { (range.start + 1) "–" (range.end) " of " (items.len()) }
        @if number < last { a href=(address.with("page", &(number + 1).to_string())) { "Next →" } }
    } } };
    (&items[range], links)
}

pub fn empty(text: &str) -> Markup {
    html! { p.empty { (text) } }
}

/// Stands in for an answer that has not come. If it has failed, the page has a notice of that.
pub fn waiting(is_complete: bool) -> Markup {
    empty(if is_complete {
        "There is no answer to show."
    } else {
        "Asking the gateways…"
    })
}
