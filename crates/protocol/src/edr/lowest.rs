//! Writes the modules of `strategy: lowest`, the paper's EDR_T. No other code implements it.

use std::collections::BTreeSet;

use leafward_engine::{Assignment, Language, Rule, Value};

use super::vocabulary::{TURTLE_PREFIXES, edr, rule_iri};

/// Returns an envelope with the transfer, activation and delivery modules, and without a core.
pub(crate) fn envelope_for_lowest(rule: &Rule, assignment: &Assignment) -> String {
    let (reads, concludes) = (&assignment.kinds_read(), &rule.kinds_concluded());
    let rule = &rule.source().name;
    let list = |kinds: &BTreeSet<Value>, separator| {
        Vec::from_iter(kinds.iter().map(Value::to_string)).join(separator)
    };
    let produces_all = |node: &str| -> String {
        let pattern = |kind| format!("\n        {node} edr:producesDataOn {kind} .");
        reads.iter().map(pattern).collect()
    };
    let prefixes: String = TURTLE_PREFIXES
        .iter()
        .filter(|(name, _)| ["edr", "lmu", "sh", "rdf", "lw"].contains(name))
        .map(|(name, iri)| format!("@prefix {name}: <{iri}> .\n"))
        .collect();
    let envelope = rule_iri(rule);
    let module = |name| format!("<urn:leafward:rule:{rule}#{name}>");
    let [transfer, activation, delivery] = ["transfer", "activation", "delivery"].map(module);
    let this_produces_all = produces_all("$this");
    let provider_produces_all = produces_all("?provider").replace('\n', "\n  ");
    let child_produces_all = produces_all("?child");
    let (inputs, outputs) = (list(reads, " "), list(concludes, " "));
    let output_objects = list(concludes, ", ");
    let without_inputs = if reads.is_empty() {
        "\n      UNION { FILTER NOT EXISTS { $this lmu:hasUpstreamNode ?parent } }"
    } else {
        ""
    };
    format!(
        r#"{prefixes}
{envelope}
  edr:hasTransferShape {transfer} ;
  edr:hasApplyShape {activation} ;
  edr:hasDeliveryShape {delivery} .

# The rule goes on to each child that produces every kind of data that it reads.
{transfer} a sh:NodeShape ;
  sh:targetClass lmu:HostNode ;
  sh:rule [ a sh:SPARQLRule ; sh:construct """
    CONSTRUCT {{ {envelope} edr:transferableTo ?child }}
    WHERE {{
        $this lmu:hasDownstreamNode ?child . ?child lmu:reasoningNode true .{child_produces_all}
    }}""" ] .

# A node applies it if all those kinds meet there, and some come from a provider that cannot take
# the rule: a sensor, another rule on this node, or a child that has only some of them.
{activation} a sh:NodeShape ;
  sh:targetClass lmu:HostNode ;
  sh:rule [ a sh:SPARQLRule ; sh:construct """
    CONSTRUCT {{
      {envelope} edr:isRuleActive true .
      $this edr:producesDataOn {output_objects} ; edr:isInterestedIn ?kind .
      ?interest rdf:subject $this ; rdf:predicate edr:isInterestedIn ; rdf:object ?kind ;
        edr:announceTo ?provider .
    }}
    WHERE {{{this_produces_all}
      {{
        VALUES ?kind {{ {inputs} }}
        $this lmu:hasDownstreamNode ?provider .
        ?provider edr:producesDataOn ?kind .
        FILTER NOT EXISTS {{
          ?provider lmu:reasoningNode true .{provider_produces_all}
        }}
        BIND(IRI(CONCAT("urn:leafward:interest:", MD5(STR(?kind)))) AS ?interest)
      }}
      UNION {{ VALUES ?kind {{ {inputs} }} $this lw:deduces ?kind }}{without_inputs}
    }}""" ] .

# A parent that is interested in what the rule concludes gets its results as input.
{delivery} a sh:NodeShape ;
  sh:targetClass lmu:HostNode ;
  sh:rule [ a sh:SPARQLRule ; sh:construct """
    CONSTRUCT {{ ?parent edr:consumesResult {envelope} }}
    WHERE {{
      VALUES ?kind {{ {outputs} }}
      $this lmu:hasUpstreamNode ?parent . ?parent edr:isInterestedIn ?kind .
    }}""" ] .
"#
    )
}

/// Returns one Turtle document with the rule's core and its `modules`, which may be empty.
pub(crate) fn standalone_envelope(rule: &Rule, modules: &str) -> String {
    let name = &rule.source().name;
    let core = format!("urn:leafward:rule:{name}#core");
    let shapes = match rule.source().language {
        Language::Sparql => vec![core.clone()],
        Language::Shacl => rule.core_shapes(),
    };
    let (envelope, has_core) = (rule_iri(name), edr("hasDeductionShape"));
    let link = |shape| format!("{envelope} <{has_core}> <{shape}> .\n");
    let links: String = shapes.iter().map(link).collect();
    // The core comes last, since it may give the modules' prefixes another meaning.
    let core = rule.as_shacl_core(&core);
    format!("{modules}\n# The core.\n{links}{}\n", core.trim_end())
}
