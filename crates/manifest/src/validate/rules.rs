//! From Rules as they are written to what the root is handed.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_api::limits::RULES_MAX;
use leafward_api::{Delivery, DurationText, Fault, FieldPath, Rule, Strategy, Topology};
use leafward_engine::{self as engine, Language, Prefixes, RuleSource, find_cycles};
use leafward_protocol as protocol;

use super::tree::draw_cycle;
use super::{Faults, ValidTopology, endpoints, names, terms};

/// One outcome for each rule, in order. Each rule on a cycle is refused, and no other.
pub fn validate_rules(
    topology: &ValidTopology,
    rules: &[Rule],
) -> Vec<Result<protocol::RuleSpec, Vec<Fault>>> {
    validate(&topology.prefixes, &topology.nodes, rules)
}

/// The faults of each rule, for when the topology has faults of its own.
pub fn find_rule_faults(topology: &Topology, rules: &[Rule]) -> Vec<Vec<Fault>> {
    let prefixes = terms::prefixes(&topology.spec.prefixes, &mut Faults::default());
    let outcomes = validate(&Arc::new(prefixes), &[], rules).into_iter();
    outcomes
        .map(|outcome| outcome.err().unwrap_or_default())
        .collect()
}

struct Candidate {
    spec: protocol::RuleSpec,
    parsed: Option<engine::Rule>,
    text_path: FieldPath,
    faults: Faults,
}

/// `nodes` is empty if the topology has faults.
fn validate(
    prefixes: &Arc<Prefixes>,
    nodes: &[protocol::NodeConfig],
    rules: &[Rule],
) -> Vec<Result<protocol::RuleSpec, Vec<Fault>>> {
    let (admitted, excess) = rules.split_at(rules.len().min(RULES_MAX));
    let mut candidates: Vec<Candidate> = admitted.iter().map(|rule| read(rule, prefixes)).collect();
    refuse_cycles(&mut candidates, nodes);
    let outcomes =
        candidates
            .into_iter()
            .map(|Candidate { spec, faults, .. }| match faults.0[..] {
                [] => Ok(spec),
                _ => Err(faults.0),
            });
    let refusals = excess.iter().map(|_| {
        let message = format!("the topology already has its limit of {RULES_MAX} rules");
        Err(vec![Fault::new(
            FieldPath::spec().field("topology"),
            message,
        )])
    });
    outcomes.chain(refusals).collect()
}

fn read(rule: &Rule, prefixes: &Arc<Prefixes>) -> Candidate {
    let mut faults = Faults::default();
    let name = names::object_name(&rule.metadata, &mut faults);
    let mut duration = |field: &str, text: &Option<DurationText>| {
        faults.ok(text.as_ref()?.parse(FieldPath::spec().field(field)))
    };
    let hold_for = duration("for", &rule.spec.hold_for).unwrap_or_default();
    let window = duration("window", &rule.spec.window);
    if window.is_some_and(|window| window.is_zero()) {
        let fault = Fault::new(
            FieldPath::spec().field("window"),
            "a window of 0 would hold no reading",
        );
        faults.push(fault.suggest("leave it out to see the current readings"));
    }
    let generation = rule
        .metadata
        .generation
        .and_then(|generation| u64::try_from(generation).ok());
    let text_path = rule.spec.text_path();
    let text = faults.ok(text_of(&rule.spec));
    let (language, written) = text.unwrap_or_default();
    let source = RuleSource {
        name: name.into(),
        version: generation.unwrap_or(1).max(1),
        language,
        text: written.to_owned(),
        prefixes: prefixes.clone(),
        hold_for,
        window,
    };
    let parsed = text.and_then(|_| {
        let parsed = engine::Rule::parse(source.clone());
        faults.ok(parsed.map_err(|error| super::error_in_text(text_path.clone(), error, None)))
    });
    let strategy = match rule.spec.strategy {
        Strategy::Complete => protocol::Strategy::Complete,
        Strategy::Lowest => protocol::Strategy::Lowest,
        Strategy::Central => protocol::Strategy::Central,
    };
    let delivery = match rule.spec.delivery {
        Delivery::Direct => engine::Delivery::Direct,
        Delivery::ViaRoot => engine::Delivery::ViaRoot,
        Delivery::HopByHop => engine::Delivery::HopByHop,
    };
    Candidate {
        spec: protocol::RuleSpec {
            source,
            strategy,
            delivery,
            sinks: endpoints::sinks(&rule.spec.sinks, &mut faults),
        },
        parsed,
        text_path,
        faults,
    }
}

fn text_of(spec: &leafward_api::RuleSpec) -> Result<(Language, &str), Fault> {
    match (&spec.construct, &spec.shacl) {
        (Some(text), None) => Ok((Language::Sparql, text)),
        (None, Some(text)) => Ok((Language::Shacl, text)),
        (Some(_), Some(_)) => Err(Fault::new(
            spec.text_path(),
            "the rule has both `construct` and `shacl`",
        )
        .suggest("keep one, or make two Rules")),
        (None, None) => Err(Fault::new(
            FieldPath::spec(),
            "the rule has neither `construct` nor `shacl`",
        )
        .suggest("give it a SPARQL CONSTRUCT query or SHACL rules")),
    }
}

fn refuse_cycles(candidates: &mut [Candidate], nodes: &[protocol::NodeConfig]) {
    let parsed: Vec<_> = candidates
        .iter()
        .filter_map(|candidate| candidate.parsed.as_ref())
        .collect();
    let context = nodes
        .first()
        .map(|root| root.context.clone())
        .unwrap_or_default();
    let sensors: Vec<_> = nodes
        .iter()
        .flat_map(|node| node.sensors.iter().cloned())
        .collect();
    let cycles = find_cycles(&parsed, &context, &sensors);
    let mut faults: HashMap<&str, Fault> = HashMap::new();
    for cycle in &cycles {
        let names: Vec<&str> = cycle.iter().map(AsRef::as_ref).collect();
        let (message, suggestion) = match names[..] {
            [_] => (
                "the rule reads its own conclusions".to_owned(),
                "conclude a class or property that the WHERE clause does not match",
            ),
            _ => (
                format!("the rules form a cycle: {}", draw_cycle(&names)),
                "one of them must stop reading what another concludes",
            ),
        };
        let fault = Fault::new(FieldPath::spec(), message).suggest(suggestion);
        faults.extend(names.into_iter().map(|name| (name, fault.clone())));
    }
    for candidate in candidates {
        if let Some(fault) = faults.remove(&*candidate.spec.source.name) {
            let path = candidate.text_path.clone();
            candidate.faults.push(Fault { path, ..fault });
        }
    }
}
