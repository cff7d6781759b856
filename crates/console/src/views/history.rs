//! Past events, on a timeline and in a list.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use leafward_client::route_of;
use leafward_engine::Time;
use leafward_inspection::{PastEvent, Timestamp, describe_values, parse_moment};
use maud::{Markup, html};

use super::Page;
use super::parts::{clock, empty, filters, menu, paged, rule_link, tone, waiting, why_link};

const FILTERS: [&str; 6] = ["since", "until", "rule", "node", "event", "severity"];
const ASKED_MAX_EVENTS: &str = "2000";
const PAGE_EVENTS: usize = 50;
const SHOWN_MAX_LANES: usize = 20;
/// The positions on the timeline. Spans that begin and end at the same ones are drawn once.
const POSITION_COUNT: f64 = 500.0;

pub(super) fn view(page: &mut Page<'_>) -> Markup {
    let address = page.address;
    let mut parameters = Vec::from(FILTERS.map(|name| (name, address.get(name))));
    parameters.push(("limit", ASKED_MAX_EVENTS));
    let answer = page.ask::<Vec<PastEvent>>(&route_of(&["v1", "history"], &parameters));
    let events = answer.as_ref().map_or(&[][..], |it| &it.body);
    let newest_first = Vec::from_iter(events.iter().rev());
    let (shown, pages) = paged(address, &newest_first, PAGE_EVENTS);
    html! {
        h1 { "History" }
        p.lead { "The root's record of events. The address keeps the filters, so you can share it." }
        (filters(html! {
            (menu(address, "since", "Last", "24h", ["15m", "1h", "12h", "7d", "30d"]))
            (menu(address, "rule", "Rule", "any", super::rules::names(&page.tree.report)))
            (menu(address, "node", "Gateway", "any", BTreeSet::from_iter(events.iter().map(|it| &*it.node))))
            (menu(address, "event", "Event", "any", ["raised", "cleared", "unknown", "known"]))
            (menu(address, "severity", "Severity", "any", ["critical", "warning", "info"]))
            @if !address.get("until").is_empty() { (menu(address, "until", "Until", "now", [])) }
        }))
        @if answer.is_none() { section { (waiting(page.is_complete)) } }
        @else if events.is_empty() { section { (empty("No event passes these filters.")) } }
        @else {
            section { h2 { "When each rule had something raised" } (timeline(page, events)) }
            section.flush { (list(page, shown)) }
            (pages)
        }
    }
}

/// The axis begins at the first event, so that a short history is not squeezed into a corner.
fn timeline(page: &Page<'_>, events: &[PastEvent]) -> Markup {
    let start = events[0].time.0;
    let end = parse_moment(page.address.get("until"), page.now)
        .unwrap_or(page.now)
        .max(events[events.len() - 1].time.0);
    let length = end.since(start).as_secs_f64().max(1e-3);
    let position = |time: Time| (POSITION_COUNT * time.since(start).as_secs_f64() / length) as u32;
    let still_raised =
        HashSet::<_>::from_iter(page.tree.raised.values().map(|it| (&it.rule, it.since)));
    let mut lanes = BTreeMap::<_, BTreeSet<_>>::new();
    for event in events {
        // A raise whose clear is filtered out, or comes later in the list, is only a mark.
        let until = if still_raised.contains(&(&event.rule, event.since)) {
            end
        } else {
            event.time.0
        };
        let span = (
            tone(event.severity.as_deref()),
            position(event.since.0),
            position(until),
        );
        lanes.entry(&event.rule).or_default().insert(span);
    }
    let percent = |position: u32| 100.0 * f64::from(position) / POSITION_COUNT;
    html! {
        .lanes {
            @for (rule, spans) in lanes.iter().take(SHOWN_MAX_LANES) {
                a href=(rule_link(rule)) { (rule) }
                .lane role="img" aria-label={ "When " (rule) " was raised" } { @for (class, from, until) in spans {
                    i.(class) style={ "left:" (percent(*from)) "%;width:" (percent(until.saturating_sub(*from))) "%" } {}
                } }
            }
            span {}
            .axis { @for share in [0.0, 0.5, 1.0] { (clock(Timestamp(start + end.since(start).mul_f64(share)))) } }
        }
        @if lanes.len() > SHOWN_MAX_LANES { p.lead { (lanes.len() - SHOWN_MAX_LANES) " more rules have events. Choose one above." } }
    }
}

pub(super) fn list(page: &Page<'_>, events: &[&PastEvent]) -> Markup {
    html! { ul.alarms.events { @for event in events {
        @let is_raise = event.event == "raised";
        @let class = match &*event.event {
            "raised" => tone(event.severity.as_deref()),
            "unknown" => "pending",
            _ => "quiet",
        };
        @let subject = describe_values(&event.values, page.prefixes());
        li data-key=(event.id) class=(class) { a href=(why_link(&event.rule, &event.values)) title="Why, as of now" {
            span.tag { (event.event) }
            span.what {
                b { (event.message.as_ref().filter(|_| is_raise).unwrap_or(&event.rule)) }
                small {
                    @if is_raise && event.message.is_some() { (event.rule) " " }
                    @if !subject.is_empty() { code { (subject) } " " }
                    "on " (event.node)
                    @if event.event == "cleared" { ", after " (leafward_engine::describe_duration(event.time.0.since(event.since.0))) }
                }
                @if let Some(reason) = event.reason.as_ref().filter(|it| *it != "recovered") { small.doubt { "Reason: " (reason) } }
                @if !event.missing.is_empty() { small.doubt { "Missing: " (event.missing.join(", ")) } }
            }
            (clock(event.time))
        } }
    } } }
}
