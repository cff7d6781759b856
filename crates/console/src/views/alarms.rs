//! What is raised, unknown or pending.

use std::collections::BTreeSet;

use leafward_inspection::{Alarm, AlarmState, describe_values};
use maud::{Markup, html};

use super::Page;
use super::parts::{ago, empty, filters, menu, paged, tone, why_link};

const PAGE_ALARMS: usize = 100;

pub(super) fn view(page: &mut Page<'_>) -> Markup {
    let (all, address) = (page.alarms(), page.address);
    let admits =
        |name, own: Option<&str>| address.get(name).is_empty() || Some(address.get(name)) == own;
    let is_shown = |alarm: &&Alarm| {
        admits("rule", Some(&alarm.rule))
            && admits("node", Some(&alarm.node))
            && admits("severity", alarm.severity.as_deref())
            && admits("state", Some(alarm.state.as_str()))
    };
    let matching = Vec::from_iter(all.iter().filter(is_shown).cloned());
    let (shown, pages) = paged(address, &matching, PAGE_ALARMS);
    html! {
        h1 { "Alarms" }
        p.lead { "The most severe come first, and then the newest. Choose one to see why it is raised." }
        (filters(html! {
            (menu(address, "severity", "Severity", "any", ["critical", "warning", "info"]))
            (menu(address, "state", "State", "any", AlarmState::ALL.map(AlarmState::as_str)))
            (menu(address, "rule", "Rule", "any", super::rules::names(&page.tree.report)))
            (menu(address, "node", "Gateway", "any", BTreeSet::from_iter(all.iter().map(|it| &*it.node))))
        }))
        section.flush {
            @if all.is_empty() { (empty("Nothing is raised.")) }
            @else if shown.is_empty() { (empty("No alarm passes these filters.")) }
            (list(page, shown))
        }
        (pages)
    }
}

pub(super) fn list(page: &Page<'_>, alarms: &[Alarm]) -> Markup {
    html! { ul.alarms { @for alarm in alarms {
        @let (subject, link) = (describe_values(&alarm.values, page.prefixes()), why_link(&alarm.rule, &alarm.values));
        @let is_pending = alarm.state == AlarmState::Pending;
        li data-key=(link) class=(if is_pending { "pending" } else { tone(alarm.severity.as_deref()) }) { a href=(link) {
            span.tag { @if is_pending { "pending" } @else { (alarm.severity.as_deref().unwrap_or("raised")) } }
            span.what {
                b { (alarm.message.as_ref().unwrap_or(&alarm.rule)) }
                small {
                    @if alarm.message.is_some() { (alarm.rule) " " }
                    @if !subject.is_empty() { code { (subject) } " " }
                    "on " (alarm.node)
                }
                @if alarm.state == AlarmState::Unknown { small.doubt { "Unknown, as these are missing: " (alarm.missing.join(", ")) } }
                @if alarm.stale { small.doubt { "Last known: " (alarm.node) " is cut off" } }
            }
            (ago(alarm.since, page.now))
        } }
    } } }
}
