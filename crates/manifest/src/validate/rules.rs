//! Validates Rules, and converts them to the specs that the root receives.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_api::limits::RULES_MAX;
use leafward_api::{Delivery, FieldError, FieldPath, Rule, Strategy, Topology};
use leafward_engine::{self as engine, Language, Prefixes, RuleField, RuleSource, find_cycles};
use leafward_protocol as protocol;

use super::hierarchy::format_cycle;
use super::sinks::{self, SharedSinks};
use super::{Errors, ValidTopology, names, terms};
use crate::entailment::LiveTerms;

/// Returns one result for each rule, in order. A dependency cycle invalidates only the rules that
/// are on the cycle.
pub fn validate_rules(
    topology: &ValidTopology,
    rules: &[Rule],
) -> Vec<Result<protocol::RuleSpec, Vec<FieldError>>> {
    let sinks = SharedSinks::new(&topology.sinks);
    let live = LiveTerms::new(topology, rules);
    validate(
        &topology.prefixes,
        &topology.nodes,
        &sinks,
        live.as_ref(),
        rules,
    )
}

/// Returns the errors of each rule that can be found even though the topology is invalid.
pub fn find_rule_errors(topology: &Topology, rules: &[Rule]) -> Vec<Vec<FieldError>> {
    let prefixes = terms::prefixes(&topology.spec.prefixes, &mut Errors::default());
    let outcomes = validate(
        &Arc::new(prefixes),
        &[],
        &SharedSinks::default(),
        None,
        rules,
    )
    .into_iter();
    outcomes
        .map(|outcome| outcome.err().unwrap_or_default())
        .collect()
}

struct Candidate {
    spec: protocol::RuleSpec,
    parsed: Option<engine::Rule>,
    text_path: FieldPath,
    errors: Errors,
}

/// Validates the rules. `nodes` is empty if the topology is invalid.
fn validate(
    prefixes: &Arc<Prefixes>,
    nodes: &[protocol::NodeConfig],
    shared: &SharedSinks,
    live: Option<&LiveTerms<'_>>,
    rules: &[Rule],
) -> Vec<Result<protocol::RuleSpec, Vec<FieldError>>> {
    let (admitted, excess) = rules.split_at(rules.len().min(RULES_MAX));
    let mut candidates: Vec<Candidate> = admitted
        .iter()
        .map(|rule| read(rule, prefixes, shared))
        .collect();
    if let Some(live) = live {
        for (index, candidate) in candidates.iter_mut().enumerate() {
            widen(candidate, index, live);
        }
    }
    refuse_cycles(&mut candidates, nodes);
    let outcomes =
        candidates
            .into_iter()
            .map(|Candidate { spec, errors, .. }| match errors.0[..] {
                [] => Ok(spec),
                _ => Err(errors.0),
            });
    let refusals = excess.iter().map(|_| {
        let message = format!("the topology already has its limit of {RULES_MAX} rules");
        let path = FieldPath::in_spec("topology");
        Err(vec![FieldError::new(path, message)])
    });
    outcomes.chain(refusals).collect()
}

fn read(rule: &Rule, prefixes: &Arc<Prefixes>, shared: &SharedSinks) -> Candidate {
    let mut errors = Errors::default();
    let name = names::object_name(&rule.metadata, &mut errors);
    let path = FieldPath::in_spec;
    let hold_for = errors.duration(&rule.spec.hold_for, path("for"));
    let window = errors.duration(&rule.spec.window, path("window"));
    if window.is_some_and(|window| window.is_zero()) {
        let message = "a window of 0 would hold no reading";
        let advice = "leave it out to see the current readings";
        errors.advise(path("window"), message, advice);
    }
    let generation = rule.metadata.generation.unwrap_or(1);
    let text_path = rule.spec.text_path();
    let text = errors.ok(text_of(&rule.spec));
    let (language, written) = text.unwrap_or_default();
    let source = RuleSource {
        name: name.into(),
        version: generation.max(1) as u64,
        language,
        text: written.to_owned(),
        prefixes: prefixes.clone(),
        hold_for: hold_for.unwrap_or_default(),
        window,
        alarm: super::alarm::alarm(rule, &mut errors),
    };
    let parsed = text.and_then(|_| {
        let parsed = engine::Rule::parse_fields(source.clone());
        let place = |(field, error)| {
            let path = match field {
                RuleField::Text => text_path.clone(),
                RuleField::ClearWhen => path("clearWhen"),
                RuleField::Message => path("message"),
            };
            errors.push(super::error_in_text(path, error, None));
        };
        parsed
            .map_err(|found| found.into_iter().for_each(place))
            .ok()
    });
    let sinks = if source.alarm.gives_readings {
        Vec::new()
    } else {
        sinks::of_rule(rule, parsed.as_ref(), shared, &mut errors)
    };
    Candidate {
        spec: protocol::RuleSpec {
            source,
            strategy: strategy(rule.spec.strategy),
            delivery: delivery(rule.spec.delivery),
            sinks,
        },
        parsed,
        text_path,
        errors,
    }
}

pub(super) fn strategy(written: Strategy) -> protocol::Strategy {
    match written {
        Strategy::Complete => protocol::Strategy::Complete,
        Strategy::Lowest => protocol::Strategy::Lowest,
        Strategy::Central => protocol::Strategy::Central,
    }
}

pub(super) fn delivery(written: Delivery) -> engine::Delivery {
    match written {
        Delivery::Direct => engine::Delivery::Direct,
        Delivery::ViaRoot => engine::Delivery::ViaRoot,
        Delivery::HopByHop => engine::Delivery::HopByHop,
    }
}

/// Makes the rule's patterns match the subclasses and subproperties of readings and conclusions.
fn widen(candidate: &mut Candidate, index: usize, live: &LiveTerms<'_>) {
    let parsed = candidate.parsed.as_ref();
    let Some(source) = parsed.and_then(|rule| live.widen(index, rule.source())) else {
        return;
    };
    match engine::Rule::parse(source.clone()) {
        Ok(parsed) => (candidate.spec.source, candidate.parsed) = (source, Some(parsed)),
        Err(error) => {
            let cause = error.message.split("; ").next().unwrap_or_default();
            let message = format!("with a pattern for each subclass and subproperty, {cause}");
            let advice = "name narrower terms, or split the rule";
            candidate
                .errors
                .advise(candidate.text_path.clone(), message, advice);
        }
    }
}

fn text_of(spec: &leafward_api::RuleSpec) -> Result<(Language, &str), FieldError> {
    match (&spec.construct, &spec.shacl) {
        (Some(text), None) => Ok((Language::Sparql, text)),
        (None, Some(text)) => Ok((Language::Shacl, text)),
        (Some(_), Some(_)) => Err(FieldError::new(
            spec.text_path(),
            "the rule has both `construct` and `shacl`",
        )
        .suggest("keep one, or make two Rules")),
        (None, None) => Err(FieldError::new(
            FieldPath::spec(),
            "the rule has neither `construct` nor `shacl`",
        )
        .suggest("give it a SPARQL CONSTRUCT query or SHACL rules")),
    }
}

fn refuse_cycles(candidates: &mut [Candidate], nodes: &[protocol::NodeConfig]) {
    let parsed = Vec::from_iter(candidates.iter().filter_map(|rule| rule.parsed.as_ref()));
    let context = nodes.first().map(|root| root.context.clone());
    let sensors = Vec::from_iter(nodes.iter().flat_map(|node| &node.sensors).cloned());
    let cycles = find_cycles(&parsed, &context.unwrap_or_default(), &sensors);
    let mut errors: HashMap<&str, FieldError> = HashMap::new();
    for cycle in &cycles {
        let names: Vec<&str> = cycle.iter().map(AsRef::as_ref).collect();
        let (message, suggestion) = match names[..] {
            [_] => (
                "the rule reads its own conclusions".to_owned(),
                "conclude a class or property that the WHERE clause does not match",
            ),
            _ => (
                format!("the rules form a cycle: {}", format_cycle(&names)),
                "one of them must stop reading what another concludes",
            ),
        };
        let error = FieldError::new(FieldPath::spec(), message).suggest(suggestion);
        errors.extend(names.into_iter().map(|name| (name, error.clone())));
    }
    for candidate in candidates {
        if let Some(error) = errors.remove(&*candidate.spec.source.name) {
            let path = candidate.text_path.clone();
            candidate.errors.push(FieldError { path, ..error });
        }
    }
}
