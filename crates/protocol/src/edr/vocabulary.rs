//! The paper's terms. It spells their namespaces with `https`, and its authors' data with `http`.

use std::sync::LazyLock;

use leafward_engine::Value;

const EDR_NAMESPACE: &str = "https://w3id.org/laas-iot/edr#";
const LMU_NAMESPACE: &str = "https://w3id.org/laas-iot/lmu#";
const RDF_NAMESPACE: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#";
const NODE_NAMESPACE: &str = "urn:leafward:node:";

/// For writing a node's knowledge.
pub const TURTLE_PREFIXES: &[(&str, &str)] = &[
    ("edr", EDR_NAMESPACE),
    ("lmu", LMU_NAMESPACE),
    ("sh", "http://www.w3.org/ns/shacl#"),
    ("rdf", RDF_NAMESPACE),
    ("owl", "http://www.w3.org/2002/07/owl#"),
    ("lw", "urn:leafward:vocabulary:"),
    ("node", NODE_NAMESPACE),
    ("sensor", "urn:leafward:sensor:"),
    ("rule", "urn:leafward:rule:"),
];

pub(crate) struct Vocabulary {
    pub a: Value,
    pub subject: Value,
    pub predicate: Value,
    pub object: Value,
    pub version_info: Value,
    pub node: Value,
    pub host_node: Value,
    pub reasoning_node: Value,
    pub has_upstream_node: Value,
    pub has_downstream_node: Value,
    pub produces_data_on: Value,
    /// Ours. `producesDataOn` also covers what a node only proxies for its children.
    pub deduces: Value,
    pub is_interested_in: Value,
    pub announce_to: Value,
    pub transferable_to: Value,
    pub transferred_to: Value,
    pub is_rule_active: Value,
    pub consumes_result: Value,
    pub rule_originated_from: Value,
    pub parent_announced: Value,
    pub parent_proxied: Value,
    pub all_children_announced: Value,
    pub some_children_announced: Value,
    pub children_proxied: Value,
}

pub(crate) fn edr(name: &str) -> String {
    format!("{EDR_NAMESPACE}{name}")
}

pub(crate) static EDR: LazyLock<Vocabulary> = LazyLock::new(|| {
    let edr = |name| Value::iri(edr(name));
    let lmu = |name| Value::iri(format!("{LMU_NAMESPACE}{name}"));
    let rdf = |name| Value::iri(format!("{RDF_NAMESPACE}{name}"));
    Vocabulary {
        a: rdf("type"),
        subject: rdf("subject"),
        predicate: rdf("predicate"),
        object: rdf("object"),
        version_info: Value::iri("http://www.w3.org/2002/07/owl#versionInfo"),
        node: lmu("Node"),
        host_node: lmu("HostNode"),
        reasoning_node: lmu("reasoningNode"),
        has_upstream_node: lmu("hasUpstreamNode"),
        has_downstream_node: lmu("hasDownstreamNode"),
        produces_data_on: edr("producesDataOn"),
        deduces: Value::iri("urn:leafward:vocabulary:deduces"),
        is_interested_in: edr("isInterestedIn"),
        announce_to: edr("announceTo"),
        transferable_to: edr("transferableTo"),
        transferred_to: edr("transferredTo"),
        is_rule_active: edr("isRuleActive"),
        consumes_result: edr("consumesResult"),
        rule_originated_from: edr("ruleOriginatedFrom"),
        parent_announced: edr("ParentAnnouncedProperty"),
        parent_proxied: edr("ParentProxiedProperty"),
        all_children_announced: edr("AllChildrenAnnouncedProperty"),
        some_children_announced: edr("SomeChildrenAnnouncedProperty"),
        children_proxied: edr("ChildrenProxiedProperty"),
    }
});

pub(crate) fn node_iri(name: &str) -> Value {
    Value::iri(format!("{NODE_NAMESPACE}{name}"))
}

pub(crate) fn node_name(value: &Value) -> Option<&str> {
    value.as_iri()?.strip_prefix(NODE_NAMESPACE)
}

/// For a rule that does not bring its own.
pub(crate) fn rule_iri(name: &str) -> Value {
    Value::iri(format!("urn:leafward:rule:{name}"))
}

/// Whoever subscribes to a Rule's events.
pub(crate) fn application_iri(rule: &str) -> Value {
    Value::iri(format!("urn:leafward:application:{rule}"))
}

fn with_http(text: &str) -> String {
    text.replacen("https:", "http:", 1)
}

/// The text with both namespaces in the paper's spelling.
pub(crate) fn respelt(text: &str) -> String {
    [EDR_NAMESPACE, LMU_NAMESPACE]
        .iter()
        .fold(text.to_owned(), |text, namespace| {
            text.replace(&with_http(namespace), namespace)
        })
}

pub(crate) fn respelt_value(value: &Value) -> Value {
    match value.as_iri() {
        Some(iri) if iri.starts_with("http://w3id.org/laas-iot/") => Value::iri(respelt(iri)),
        _ => value.clone(),
    }
}

pub(crate) fn both_spellings(term: &Value) -> [Value; 2] {
    [
        term.clone(),
        Value::iri(with_http(term.as_iri().unwrap_or_default())),
    ]
}
