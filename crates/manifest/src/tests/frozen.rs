//! Tests the compatibility of v1alpha1: its manifests keep their meaning, and its CRDs keep their
//! fields.
//!
//! If a test here fails, fix the code. Lines may be added to the fixtures, but never changed.

use std::collections::BTreeSet;

use leafward_endpoint::{Endpoint, Sink, SinkKind, Source};
use serde_json::{Value, json};

use super::*;
use crate::analysis::{Input, Question};
use crate::scenario::{Action, Arrivals, Values, Workload};

const MANIFESTS: &str = include_str!("../../fixtures/v1alpha1/manifests.yaml");
const MEANING: &str = include_str!("../../fixtures/v1alpha1/meaning.txt");
const FIELDS: &str = include_str!("../../fixtures/v1alpha1/fields.txt");

/// Describes a system field by field, so that a change to our internal types does not count as a
/// change of meaning.
fn meaning_of_system(system: &System) -> Vec<String> {
    let mut lines = vec![format!("topology {}", system.topology.name)];
    let context = &system.topology.nodes[0].context;
    lines.push(format!("  context {:?}", context.documents()));
    for node in &system.topology.nodes {
        let (name, parent, rules_max) = (&node.name, &node.parent, node.max_rules);
        lines.push(format!(
            "  node {name} under {parent:?}, rules {rules_max:?}, recorded as {:?}",
            node.recorded_as
        ));
        for sensor in &node.sensors {
            let missing: Vec<_> = sensor.missing.iter().map(|value| json!(value)).collect();
            lines.push(format!(
                "    sensor {} {} {} {:?}, age {:?}, missing {}, confined {:?}",
                sensor.name,
                sensor.feature,
                sensor.property,
                sensor.value_type,
                sensor.max_age,
                json!(missing),
                sensor.confined_to
            ));
        }
        for broker in node.sources.iter().filter_map(Source::as_mqtt) {
            let has_secret = node.secrets().any(|secret| secret.content.is_ok());
            lines.push(format!(
                "    broker {}, secret {has_secret}",
                broker.endpoint.url
            ));
            lines.extend(broker.sensors.iter().map(|source| {
                format!(
                    "      {} from {} {:?} {:?}",
                    source.sensor, source.topic, source.value, source.time
                )
            }));
        }
    }
    for rule in &system.rules {
        let source = &rule.source;
        lines.push(format!(
            "  rule {} v{} {:?} of {} bytes, for {:?}, window {:?}, {:?}, {:?}, {} secrets",
            source.name,
            source.version,
            source.language,
            source.text.len(),
            source.hold_for,
            source.window,
            rule.strategy,
            rule.delivery,
            rule.secrets().count()
        ));
        lines.extend(rule.sinks.iter().map(|sink| {
            let (url, secret) = (sink.url.clone().unwrap(), sink.secret.clone());
            let line = format!("    sink {url}");
            let (plain, topic) = match &sink.kind {
                SinkKind::Mqtt(own) => (
                    Sink::mqtt(Endpoint { url, secret }, own.topic.clone()),
                    Some(&own.topic),
                ),
                _ => (Sink::webhook(Endpoint { url, secret }), None),
            };
            assert_eq!(*sink, plain);
            format!("{line} {topic:?}")
        }));
    }
    lines
}

fn meaning_of_scenario(scenario: &ValidScenario) -> Vec<String> {
    let compare: Vec<_> = (scenario.variants.iter())
        .filter_map(|found| Some(found.mechanism?.name()))
        .collect();
    let mut lines = vec![format!(
        "scenario {} of {}, {:?}, seed {}, {} times, {compare:?}, application at {}",
        scenario.name,
        scenario.topology,
        scenario.duration,
        scenario.seed,
        scenario.repeat,
        scenario.application_at
    )];
    lines.extend(scenario.workloads.iter().map(|workload| match workload {
        Workload::Generated {
            sensors,
            every,
            arrivals,
            values,
        } => {
            assert_eq!(*arrivals, Arrivals::Periodic);
            let names: Vec<_> = sensors.iter().map(|sensor| &sensor.name).collect();
            let values = match values {
                Values::Uniform { low, high } => format!("from {low} to {high}"),
                Values::Chance(chance) => format!("with chance {chance}"),
                Values::OneOf(choices) => format!("one of {}", json!(choices)),
                other => format!("{other:?}"),
            };
            format!("  {names:?} every {every:?} {values}")
        }
        Workload::Recorded(found) => {
            let options = &found.options;
            format!(
                "  {} at speed {}, zone {}, {:?} {:?} {:?}",
                found.file_name,
                found.speed,
                options.time_zone.is_some(),
                options.date_order,
                options.time_unit,
                options.decimal_mark
            )
        }
    }));
    lines.extend(scenario.links.iter().map(|link| {
        let bandwidth = link.bandwidth_bits_per_second;
        format!(
            "  link {} {:?} {:?} {bandwidth:?} bit/s",
            link.node, link.latency, link.jitter
        )
    }));
    lines.extend(
        scenario
            .clocks
            .iter()
            .map(|clock| format!("  clock {} {} µs", clock.node, clock.skew_micros)),
    );
    lines.extend(scenario.events.iter().map(|event| {
        let action = match &event.action {
            Action::Cut { node, lasts } => format!("cut {node} for {lasts:?}"),
            Action::Kill { node, lasts } => format!("kill {node} for {lasts:?}"),
            Action::Unplug { sensor, lasts } => format!("unplug {sensor} for {lasts:?}"),
            Action::Move { node, to } => format!("move {node} to {to}"),
            other => format!("{other:?}"),
        };
        format!("  at {:?} {action}", event.at)
    }));
    let expect = scenario.expect;
    let delays = [expect.p50, expect.p90, expect.p99, expect.max];
    lines.push(format!("  expect {delays:?}, lost {:?}", expect.lost));
    lines
}

fn meaning_of_analysis(analysis: &ValidAnalysis) -> Vec<String> {
    let input = analysis.input.as_ref().map(|input| match input {
        Input::Scenario(name) => format!("scenario {name}"),
        Input::ConfigMap(source) => format!("ConfigMap {} {}", source.name, json!(source.key)),
        Input::Volume(volume) => format!("volume {} {}", volume.claim_name, volume.path),
        Input::Url(url) => format!("URL at {url}"),
    });
    let mut lines = vec![format!(
        "analysis {} of {}, {} pods, {} results, steps {:?}",
        analysis.name,
        input.as_deref().unwrap_or("files"),
        analysis.parallelism,
        analysis.results_max,
        analysis.steps_max
    )];
    match &analysis.question {
        Question::Temporal(spec) => {
            let language = spec.language.name();
            lines.push(format!(
                "  {language} {}, follow {:?}, {:?}",
                spec.text, spec.follow, spec.prefixes
            ));
        }
        Question::GraphSeq(spec) => {
            let seconds = [spec.from_seconds, spec.until_seconds, spec.step_seconds];
            lines.push(format!(
                "  graphSeq {:?}, {seconds:?}, fold {}",
                spec.ranges, spec.fold
            ));
            for pattern in &spec.patterns {
                lines.push(format!(
                    "    {:?} {:?} {:?}",
                    pattern.nodes, pattern.attributes, pattern.links
                ));
                for (word, messages) in [("message", &pattern.messages), ("never", &pattern.never)]
                {
                    lines.extend(messages.iter().map(|found| {
                        let ends = [&found.from, &found.to, &found.name];
                        format!(
                            "      {word} {ends:?} {:?}, forbidden {}",
                            found.attributes, found.forbidden
                        )
                    }));
                }
            }
        }
    }
    lines
}

#[test]
fn manifests_of_all_kinds_mean_what_they_did() {
    let loaded = load_bytes(MANIFESTS.as_bytes());
    assert!(
        !loaded.diagnostics.iter().any(Diagnostic::is_error),
        "{:#?}",
        loaded.diagnostics
    );
    let systems = loaded
        .systems
        .iter()
        .flat_map(|(_, found)| meaning_of_system(found));
    let scenarios = loaded
        .scenarios
        .iter()
        .flat_map(|(_, found)| meaning_of_scenario(&found.points[0].scenario));
    let analyses = loaded.analyses.iter().flat_map(meaning_of_analysis);
    let lines: Vec<String> = systems.chain(scenarios).chain(analyses).collect();
    assert!(
        lines == MEANING.lines().collect::<Vec<_>>(),
        "it is now\n{}\n",
        lines.join("\n")
    );
}

/// Adds a line `PATH FACT` to `facts` for each type, default, allowed value and required field in
/// the schema.
fn add_facts(path: &str, schema: &Value, facts: &mut BTreeSet<String>) {
    let is_int_or_string = schema["x-kubernetes-int-or-string"] == true;
    let untyped = if is_int_or_string {
        "integer or string"
    } else {
        "scalar"
    };
    facts.insert(format!(
        "{path} is {}",
        schema["type"].as_str().unwrap_or(untyped)
    ));
    let items = |keyword: &str| schema[keyword].as_array().into_iter().flatten();
    facts.extend(
        items("enum")
            .flat_map(Value::as_str)
            .map(|choice| format!("{path} takes {choice}")),
    );
    facts.extend(
        items("required")
            .flat_map(Value::as_str)
            .map(|name| format!("{path} needs {name}")),
    );
    facts.extend(
        schema
            .get("default")
            .map(|value| format!("{path} defaults to {value}")),
    );
    // Kubernetes guarantees the compatibility of its own types.
    if path.ends_with(".conditions") || path.ends_with(".tolerations") {
        return;
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        add_facts(&format!("{path}.{name}"), field, facts);
    }
    for (keyword, mark) in [("items", "[]"), ("additionalProperties", "{}")] {
        if let Some(inner) = schema.get(keyword) {
            add_facts(&format!("{path}{mark}"), inner, facts);
        }
    }
}

fn facts() -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    for crd in leafward_api::crds() {
        let names = crd.spec.names;
        let aliases = names
            .short_names
            .into_iter()
            .flatten()
            .chain([names.plural]);
        facts.extend(aliases.map(|alias| format!("{} is called {alias}", names.kind)));
        let version = crd
            .spec
            .versions
            .iter()
            .find(|version| version.name == "v1alpha1");
        let schema = json!(version.filter(|version| version.served).unwrap().schema);
        add_facts(&names.kind, &schema["openAPIV3Schema"], &mut facts);
    }
    facts
}

/// Returns the frozen facts that are missing, and the new requirements that an old object would not
/// meet.
fn broken_promises(facts: &BTreeSet<String>) -> Vec<&str> {
    let frozen: BTreeSet<&str> = FIELDS.lines().collect();
    let is_new_need = |fact: &&str| {
        let holder = fact
            .split_once(" needs ")
            .map(|(path, _)| format!("{path} is object"));
        holder.is_some_and(|holder| frozen.contains(&*holder)) && !frozen.contains(fact)
    };
    let gone = FIELDS
        .lines()
        .filter(|fact| !fact.contains(" needs ") && !facts.contains(*fact));
    gone.chain(facts.iter().map(String::as_str).filter(is_new_need))
        .collect()
}

#[test]
fn no_field_vanishes_changes_type_or_becomes_required() {
    let mut facts = facts();
    assert_eq!(broken_promises(&facts), [""; 0]);

    let (gone, needed) = ("Scenario.spec.seed is integer", "Rule.spec needs window");
    facts.remove(gone);
    facts.insert(needed.to_owned());
    assert_eq!(broken_promises(&facts), [gone, needed]);
}
