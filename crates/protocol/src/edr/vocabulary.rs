//! The EDR paper's terms. The paper spells their namespaces with `https`, and its authors' data
//! spells them with `http`, so both are accepted.

use std::sync::LazyLock;

use leafward_engine::Value;

const EDR_NAMESPACE: &str = "https://w3id.org/laas-iot/edr#";
const LMU_NAMESPACE: &str = "https://w3id.org/laas-iot/lmu#";
const RDF_NAMESPACE: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#";
pub(super) const SHACL_NAMESPACE: &str = "http://www.w3.org/ns/shacl#";
const OWL_NAMESPACE: &str = "http://www.w3.org/2002/07/owl#";
const LEAFWARD_NAMESPACE: &str = "urn:leafward:vocabulary:";
const NODE_NAMESPACE: &str = "urn:leafward:node:";

/// The prefixes with which a node's knowledge is written as Turtle.
pub const TURTLE_PREFIXES: &[(&str, &str)] = &[
    ("edr", EDR_NAMESPACE),
    ("lmu", LMU_NAMESPACE),
    ("sh", SHACL_NAMESPACE),
    ("rdf", RDF_NAMESPACE),
    ("owl", OWL_NAMESPACE),
    ("lw", LEAFWARD_NAMESPACE),
    ("node", NODE_NAMESPACE),
    ("sensor", "urn:leafward:sensor:"),
    ("rule", "urn:leafward:rule:"),
];

pub(crate) fn edr(name: &str) -> String {
    format!("{EDR_NAMESPACE}{name}")
}

/// Declares `Vocabulary` with a field for each term, and its one instance `EDR`.
macro_rules! vocabulary {
    ($($field:ident = $namespace:ident $name:literal,)*) => {
        pub(crate) struct Vocabulary {
            $(pub $field: Value,)*
        }

        pub(crate) static EDR: LazyLock<Vocabulary> = LazyLock::new(|| Vocabulary {
            $($field: Value::iri([$namespace, $name].concat()),)*
        });
    };
}

vocabulary! {
    a = RDF_NAMESPACE "type",
    subject = RDF_NAMESPACE "subject",
    predicate = RDF_NAMESPACE "predicate",
    object = RDF_NAMESPACE "object",
    version_info = OWL_NAMESPACE "versionInfo",
    node = LMU_NAMESPACE "Node",
    host_node = LMU_NAMESPACE "HostNode",
    reasoning_node = LMU_NAMESPACE "reasoningNode",
    has_upstream_node = LMU_NAMESPACE "hasUpstreamNode",
    has_downstream_node = LMU_NAMESPACE "hasDownstreamNode",
    produces_data_on = EDR_NAMESPACE "producesDataOn",
    // What a node's own rules conclude. `producesDataOn` also covers what it only proxies.
    deduces = LEAFWARD_NAMESPACE "deduces",
    load = LEAFWARD_NAMESPACE "load",
    uplink_delay = LEAFWARD_NAMESPACE "uplinkDelay",
    uplink_bandwidth = LEAFWARD_NAMESPACE "uplinkBandwidth",
    is_interested_in = EDR_NAMESPACE "isInterestedIn",
    announce_to = EDR_NAMESPACE "announceTo",
    transferable_to = EDR_NAMESPACE "transferableTo",
    transferred_to = EDR_NAMESPACE "transferredTo",
    is_rule_active = EDR_NAMESPACE "isRuleActive",
    consumes_result = EDR_NAMESPACE "consumesResult",
    rule_originated_from = EDR_NAMESPACE "ruleOriginatedFrom",
    parent_announced = EDR_NAMESPACE "ParentAnnouncedProperty",
    parent_proxied = EDR_NAMESPACE "ParentProxiedProperty",
    all_children_announced = EDR_NAMESPACE "AllChildrenAnnouncedProperty",
    some_children_announced = EDR_NAMESPACE "SomeChildrenAnnouncedProperty",
    children_proxied = EDR_NAMESPACE "ChildrenProxiedProperty",
}

pub(crate) fn node_iri(name: &str) -> Value {
    Value::iri(format!("{NODE_NAMESPACE}{name}"))
}

pub(crate) fn node_name(value: &Value) -> Option<&str> {
    value.as_iri()?.strip_prefix(NODE_NAMESPACE)
}

/// Names the envelope of a rule that does not bring its own.
pub(crate) fn rule_iri(name: &str) -> Value {
    Value::iri(format!("urn:leafward:rule:{name}"))
}

/// Names the application that receives a rule's events.
pub(crate) fn application_iri(rule: &str) -> Value {
    Value::iri(format!("urn:leafward:application:{rule}"))
}

fn with_http(text: &str) -> String {
    text.replacen("https:", "http:", 1)
}

/// Returns the text with both namespaces in the paper's spelling.
pub(crate) fn respelt(text: &str) -> String {
    text.replace(&with_http(EDR_NAMESPACE), EDR_NAMESPACE)
        .replace(&with_http(LMU_NAMESPACE), LMU_NAMESPACE)
}

pub(crate) fn may_need_respelling(value: &Value) -> bool {
    let iri = value.as_iri();
    iri.is_some_and(|iri| iri.starts_with("http://w3id.org/laas-iot/"))
}

pub(crate) fn respelt_value(value: &Value) -> Value {
    match value.as_iri() {
        Some(iri) if may_need_respelling(value) => Value::iri(respelt(iri)),
        _ => value.clone(),
    }
}

pub(crate) fn both_spellings(term: &Value) -> [Value; 2] {
    let other = with_http(term.as_iri().unwrap_or_default());
    [term.clone(), Value::iri(other)]
}
