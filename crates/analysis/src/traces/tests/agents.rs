//! Tests of reading Leafward's own traces, as the real writer produces them.

use std::sync::Arc;

use leafward_trace::names::{attribute, span as name};
use leafward_trace::{Attributes, Span, Value, Writer};

use super::*;

struct Recorder {
    variant: String,
    spans: Vec<Span>,
}

impl Recorder {
    fn add(&mut self, seconds: i64, node: &str, name: &'static str, attributes: Attributes) {
        let resource = Attributes::default()
            .with(attribute::NODE, node)
            .with(attribute::VARIANT, &*self.variant)
            .with(attribute::REPEAT, 0);
        self.spans.push(Span {
            trace_id: self.variant.bytes().map(u128::from).sum(),
            span_id: self.spans.len() as u64 + 1,
            name: name.into(),
            start_ns: seconds * 1_000_000_000,
            end_ns: seconds * 1_000_000_000,
            attributes,
            resource: Arc::new(resource),
            ..Span::default()
        });
    }

    fn presence(&mut self, seconds: i64, node: &str, is_active: bool) {
        self.add(seconds, node, name::PRESENCE, active(is_active));
    }

    fn placement(&mut self, seconds: i64, node: &str, rule: &str, is_active: bool) {
        let attributes = active(is_active).with(attribute::RULE, rule);
        self.add(seconds, node, name::PLACEMENT, attributes);
    }

    fn message(&mut self, seconds: i64, from: &str, to: &str, message: &str) {
        let attributes = Attributes::default()
            .with(attribute::FROM, from)
            .with(attribute::TO, to)
            .with(attribute::MESSAGE, message)
            .with(attribute::RULES, Value::from_iter(["hot"]));
        self.add(seconds, to, name::TRANSFER, attributes);
    }

    /// Starts a trace in which `west` and `east` are children of `root`, and `west` has two rules.
    fn started(variant: &str) -> Recorder {
        let mut recorder = Recorder {
            variant: variant.to_owned(),
            spans: Vec::new(),
        };
        recorder.presence(0, "root", true);
        for child in ["west", "east"] {
            recorder.presence(0, child, true);
            let link = active(true).with(attribute::FROM, child);
            recorder.add(0, child, name::LINK, link.with(attribute::TO, "root"));
        }
        recorder.placement(0, "west", "cold", true);
        recorder.placement(0, "west", "hot", true);
        recorder
    }

    /// Writes the spans newest first, because the reader must not rely on their order.
    fn finish(mut self) -> String {
        self.spans.reverse();
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes);
        writer.write(&self.spans).unwrap();
        writer.finish().unwrap();
        String::from_utf8(bytes).unwrap()
    }
}

fn active(is_active: bool) -> Attributes {
    Attributes::default().with(attribute::ACTIVE, is_active)
}

/// Returns a trace in which the rule `hot` moves from `west` to `east`.
pub(crate) fn handover_trace(variant: &str, waits_for_done: bool) -> String {
    let mut recorder = Recorder::started(variant);
    recorder.message(1, "root", "west", "recall");
    recorder.placement(2, "west", "hot", false);
    recorder.message(if waits_for_done { 2 } else { 5 }, "west", "root", "done");
    recorder.message(3, "root", "east", "plan");
    recorder.placement(4, "east", "hot", true);
    recorder.finish()
}

#[test]
fn a_killed_agent_comes_back_without_its_links_and_rules() {
    let mut recorder = Recorder::started("only");
    recorder.message(1, "root", "west", "plan");
    recorder.add(1, "west", name::EVENT, Attributes::default());
    recorder.presence(2, "west", false);
    recorder.presence(3, "west", true);
    let expected = [
        "0: east root west east-root:linked root-west:linked west.rule=cold west.rule=hot",
        "2: east root east-root:linked",
        "3: east root west east-root:linked",
        "1: west>west:event",
        "1: root>west:plan",
    ];
    check(&Request::default(), &recorder.finish(), &expected);
}

#[test]
fn two_traces_of_one_scenario_are_two_runs() {
    let trace = |start_seconds: i64| {
        let mut recorder = Recorder::started("only");
        for span in &mut recorder.spans {
            span.start_ns += start_seconds * 1_000_000_000;
            span.end_ns = span.start_ns;
            span.resource = Arc::new((*span.resource).clone().with(attribute::SCENARIO, "s"));
        }
        recorder.finish()
    };
    let lines = outline(&Request::default(), &[&trace(0), &trace(9)]);
    let starts = [r#"{"file": "a""#, "0: east", r#"{"file": "b""#, "9: east"];
    assert_eq!(lines.len(), starts.len(), "{lines:?}");
    assert!(
        lines
            .iter()
            .zip(starts)
            .all(|(line, start)| line.starts_with(start))
    );
}

fn trace_with(added: Attributes) -> String {
    let mut recorder = Recorder::started("only");
    for span in &mut recorder.spans {
        Arc::make_mut(&mut span.resource).0.extend(added.0.clone());
    }
    recorder.finish()
}

/// The spans of both runs have the same ids and times, as they may in virtual time.
#[test]
fn runs_that_differ_only_by_seed_or_by_parameters_are_two_runs() {
    for key in [attribute::SEED, attribute::PARAMETERS] {
        let runs = ["1", "2"].map(|value| trace_with(Attributes::default().with(key, value)));
        let lines = outline(&Request::default(), &[&runs.concat()]);
        let [one, first, other, second] = &lines[..] else {
            panic!("{lines:?}");
        };
        assert!(
            one.contains(r#""1""#) && other.contains(r#""2""#),
            "{lines:?}"
        );
        assert!(first == second && first.contains("west.rule=hot"));
    }
}

#[test]
fn a_partial_trace_is_read_with_warnings_that_say_what_it_lacks() {
    let run = |seed: i64, share: f64| {
        let resource = Attributes::default().with(attribute::SEED, seed);
        let resource = resource.with(attribute::DROPPED_SPAN_COUNT, 20);
        trace_with(resource.with(attribute::TRACED_SHARE, share))
    };
    let lines = outline(&Request::default(), &[&(run(1, 0.9999) + &run(2, 0.00123))]);
    let [.., sampled, dropped] = &lines[..] else {
        panic!("{lines:?}");
    };
    assert!(
        sampled.starts_with("a: the trace is partial: only 0.12% to 99% of the readings"),
        "{sampled}"
    );
    assert!(
        dropped.starts_with("a: the trace is partial: it lacks 40 of its spans"),
        "{dropped}"
    );
}
