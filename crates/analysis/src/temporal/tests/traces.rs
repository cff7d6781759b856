//! Tests of checking formulas on Leafward's own traces.

use std::sync::Arc;

use leafward_trace::names::{attribute, span};
use leafward_trace::{Attributes, Span, Writer};

use super::*;

const DELIVERED: &str = "AG (is lw:Raised -> EF is lw:Delivery)";

/// Builds a trace in which each variant raises the events `e1` and `e2`, and delivers the listed
/// ones.
fn trace(variants: &[(&str, &[&str])]) -> Vec<u8> {
    trace_with(&Attributes::default(), variants)
}

fn trace_with(resource: &Attributes, variants: &[(&str, &[&str])]) -> Vec<u8> {
    let mut spans = Vec::new();
    for (variant, delivered) in variants {
        let resource = resource.clone().with(attribute::NODE, "hall");
        let resource = Arc::new(
            resource
                .with(attribute::VARIANT, *variant)
                .with(attribute::REPEAT, 0),
        );
        let mut add = |name: &'static str, parent_id, event: Option<&str>| {
            let described = |id| {
                let named = Attributes::default().with(attribute::EVENT_ID, id);
                named
                    .with(attribute::EVENT_KIND, "raised")
                    .with(attribute::RULE, "cold")
            };
            spans.push(Span {
                trace_id: 1,
                span_id: spans.len() as u64 + 1,
                parent_id,
                name: name.into(),
                attributes: event.map(described).unwrap_or_default(),
                resource: resource.clone(),
                ..Span::default()
            });
            Some(spans.len() as u64)
        };
        let reading = add(span::READING, None, None);
        let step = add(span::STEP, reading, None);
        for id in ["e1", "e2"] {
            add(span::EVENT, step, Some(id));
            if delivered.contains(&id) {
                add(span::DELIVERY, step, Some(id));
            }
        }
    }
    spans.reverse();
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes);
    writer.write(&spans).unwrap();
    writer.finish().unwrap();
    bytes
}

#[test]
fn an_event_that_was_not_delivered_is_named_though_another_run_delivered_it() {
    let whole = read(&[&trace(&[("a", &["e1", "e2"])])]).unwrap();
    let outcome = ask(&whole, Language::Ctl, DELIVERED).outcome;
    assert_eq!((outcome.holds, outcome.warnings), (Some(true), Vec::new()));

    let lossy = read(&[&trace(&[("a", &["e1", "e2"]), ("cut link", &["e1"])])]).unwrap();
    let reply = ask(&lossy, Language::Ctl, DELIVERED);
    assert_eq!(reply.outcome.holds, Some(false));
    assert_eq!(
        reply.path.last().unwrap(),
        "urn:leafward:event:cut%20link:0:e2"
    );
    assert!(reply.outcome.path_text.unwrap().contains("lw:Reading"));
    let lost = "EF (is lw:Raised & !EF is lw:Delivery & EX[lw:event.id] ?id & EX[lw:rule] ?rule & EX[lw:node] ?node)";
    assert_eq!(ask(&lossy, Language::Ctl, lost).rows, ["e2 cold hall"]);
    let counts =
        "SELECT ?v (COUNT(*) AS ?n) { [] a lw:Delivery ; lw:variant ?v } GROUP BY ?v ORDER BY ?v";
    assert_eq!(
        ask(&lossy, Language::Sparql, counts).rows,
        ["a 2", "cut link 1"]
    );
}

#[test]
fn a_trace_that_was_cut_short_is_read_with_a_warning() {
    let mut bytes = trace(&[("a", &["e1"])]);
    bytes.extend(b"{\"resourceSpans\":[");
    let graph = read(&[&bytes]).unwrap();
    assert!(graph.warnings()[0].contains("the file ends inside"));
    assert_eq!(
        ask(&graph, Language::Ctl, DELIVERED).outcome.holds,
        Some(false)
    );
}

#[test]
fn runs_that_differ_only_by_seed_or_by_parameters_stay_apart() {
    for key in [attribute::SEED, attribute::PARAMETERS] {
        let run = |value, delivered| {
            trace_with(&Attributes::default().with(key, value), &[("a", delivered)])
        };
        let graph = read(&[&[run("1", &["e1", "e2"]), run("2", &["e1"])].concat()]).unwrap();
        let reply = ask(&graph, Language::Ctl, DELIVERED);
        assert_eq!(reply.path.last().unwrap(), "urn:leafward:event:a:0:2:e2");
    }
}

#[test]
fn a_sampled_trace_is_read_with_a_warning_that_has_its_share() {
    let sampled = Attributes::default().with(attribute::TRACED_SHARE, 0.25);
    let graph = read(&[&trace_with(&sampled, &[("a", &["e1"])])]).unwrap();
    assert!(matches!(graph.warnings(), [only] if only.contains("only 25% of the readings")));
}
