//! Why a conclusion is raised, or why it is not.

use leafward_client::route_of;
use leafward_inspection::{Explanation, Input, RuleDescription, SensorState, Verdict};
use maud::{Markup, html};

use super::parts::{ago, node_link, rule_link, sentence, tone, waiting, with_code};
use super::{Address, Page};

const SHOWN_MAX_INPUTS: usize = 30;
const NO_QUERY: [(&str, &str); 0] = [];

pub(super) fn view(page: &mut Page<'_>, name: &str) -> Markup {
    let rule = page.ask::<RuleDescription>(&route_of(&["v1", "rules", name], &NO_QUERY));
    let answer = page.ask::<Vec<Explanation>>(&route_of(
        &["v1", "rules", name, "why"],
        &page.address.parameters,
    ));
    html! {
        p.kind { "Why, or why not" }
        h1 { a href=(rule_link(name)) { (name) } }
        section.narrow {
            @if let Some(rule) = &rule { (form(&rule.body, page.address)) }
            @match &answer {
                Some(all) => @for one in &all.body { (explanation(page, one)) },
                None => (waiting(page.is_complete)),
            }
        }
    }
}

pub(super) fn form(rule: &RuleDescription, address: &Address) -> Markup {
    html! { @if !rule.key_variables.is_empty() {
        form.ask action=(route_of(&["why", &rule.name], &NO_QUERY)) {
            @for name in &rule.key_variables {
                label { code { "?" (name) } input name=(name) value=(address.get(name)) placeholder="any" autocapitalize="off" spellcheck="false"; }
            }
            button { "Explain" }
        }
    } }
}

pub(super) fn explanation(page: &Page<'_>, one: &Explanation) -> Markup {
    let class = match one.state {
        Verdict::Raised | Verdict::Unknown => tone(one.severity.as_deref()),
        Verdict::Pending => "pending",
        Verdict::Computed | Verdict::NotRaised => "quiet",
    };
    html! { article.why.(class) data-key={ (one.rule) " " (one.subject) } {
        header {
            span.tag { (one.state.describe()) }
            a href=(rule_link(&one.rule)) { b { (one.rule) } }
            @if !one.subject.is_empty() { code { (one.subject) } }
            small {
                @if let Some(node) = &one.node { "on " a href=(node_link(node)) { (node) } }
                @if let Some(since) = one.since { ", " (ago(since, page.now)) }
            }
        }
        @if let Some(message) = &one.message { p.message { (message) } }
        @if let Some(miss) = &one.miss { p.miss { (sentence(&miss.text)) } }
        @for remark in &one.remarks { p { (with_code(remark)) } }
        @if !one.inputs.is_empty() || !one.facts.is_empty() { ul.inputs {
            (inputs(page, &one.inputs))
            @for fact in &one.facts { li.fact { span { "The context has " code { (fact) } } } }
        } }
        @if !one.other_inputs.is_empty() {
            details { summary { "Its other inputs" } ul.inputs { (inputs(page, &one.other_inputs)) } }
        }
        @for cause in &one.causes { (explanation(page, cause)) }
    } }
}

fn inputs(page: &Page<'_>, inputs: &[Input]) -> Markup {
    html! {
        @for input in inputs.iter().take(SHOWN_MAX_INPUTS) { li.missing[input.state != SensorState::Current] {
            span {
                @match (&input.sensor, &input.rule) {
                    (Some(name), _) => a href=(route_of(&["sensors"], &[("q", name)])) { (name) },
                    (_, Some(name)) => a href=(rule_link(name)) { (name) },
                    _ => {},
                }
                @if let Some(node) = &input.node { " on " (node) }
                " " b { (input.says) }
            }
            @if let Some(time) = input.time { small { (ago(time, page.now)) } }
        } }
        @if inputs.len() > SHOWN_MAX_INPUTS { li { span { "And " (inputs.len() - SHOWN_MAX_INPUTS) " more" } } }
    }
}
