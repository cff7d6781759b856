//! A Topology validated together with its rules.

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Fault, FieldPath, Rule, Topology};

use crate::Severity::{Error, Warning};
use crate::diagnostic::Diagnostics;
use crate::object::Resource;
use crate::{System, find_rule_faults, find_warnings, trial, validate_rules, validate_topology};

/// Nothing if the topology has a fault, as no more can then be said of what uses it.
pub(crate) fn validate(
    topology: &Resource<'_, Topology>,
    config_maps: &[Resource<'_, ConfigMap>],
    rules: &[Resource<'_, Rule>],
    diagnostics: &mut Diagnostics,
) -> Option<System> {
    let mut rule_values: Vec<Rule> = rules.iter().map(|rule| rule.value.clone()).collect();
    let config_map_values: Vec<ConfigMap> = config_maps
        .iter()
        .map(|found| found.value.clone())
        .collect();
    let valid = match validate_topology(&topology.value, &config_map_values) {
        Ok(valid) => valid,
        Err(mut faults) => {
            // Without its prefixes, every name in the topology and its rules would be a fault.
            if topology.lacks(&FieldPath::spec().field("prefixes")) {
                faults.retain(|fault| !fault.message.contains("prefix"));
                rule_values.clear();
            }
            for fault in faults {
                report_topology_fault(fault, topology, config_maps, diagnostics);
            }
            for (rule, faults) in rules
                .iter()
                .zip(find_rule_faults(&topology.value, &rule_values))
            {
                faults
                    .into_iter()
                    .for_each(|fault| rule.report(Error, fault, diagnostics));
            }
            return None;
        }
    };

    let warnings = find_warnings(&topology.value, &valid, &rule_values);
    warnings
        .topology
        .into_iter()
        .for_each(|warning| topology.report(Warning, warning, diagnostics));
    let mut specs = Vec::new();
    for ((rule, outcome), warnings) in rules
        .iter()
        .zip(validate_rules(&valid, &rule_values))
        .zip(warnings.rules)
    {
        let (severity, faults) = match outcome {
            Ok(spec) => {
                specs.push(spec);
                (Warning, warnings)
            }
            Err(faults) => (Error, faults),
        };
        faults
            .into_iter()
            .for_each(|fault| rule.report(severity, fault, diagnostics));
    }
    // What stands in for a bad value, such as a `maxRules` of 0, would be blamed on its users.
    if topology.lacks(&FieldPath::spec()) {
        return None;
    }
    let system = System {
        topology: valid,
        rules: specs,
    };
    report_trial(&system, topology, rules, diagnostics);
    Some(system)
}

fn report_trial(
    system: &System,
    topology: &Resource<'_, Topology>,
    rules: &[Resource<'_, Rule>],
    diagnostics: &mut Diagnostics,
) {
    let verdicts = trial::run(system).unwrap_or_else(|error| {
        let message = format!("a trial run of the tree failed: {error}");
        topology.report(Error, Fault::new(FieldPath::spec(), message), diagnostics);
        Vec::new()
    });
    for rule in rules {
        let Ok(index) = verdicts.binary_search_by(|verdict| (*verdict.name).cmp(&rule.object.name))
        else {
            continue;
        };
        let refusal = verdicts[index].refusal.iter().map(|text| (Error, text));
        let warnings = verdicts[index].warnings.iter().map(|text| (Warning, text));
        for (severity, text) in refusal.chain(warnings) {
            rule.report(
                severity,
                Fault::advising(rule.value.spec.text_path(), text),
                diagnostics,
            );
        }
    }
}

/// A fault in a ConfigMap's Turtle is shown there, and not where the Topology names it.
fn report_topology_fault(
    fault: Fault,
    topology: &Resource<'_, Topology>,
    config_maps: &[Resource<'_, ConfigMap>],
    diagnostics: &mut Diagnostics,
) {
    let origin = fault
        .position
        .as_ref()
        .and_then(|position| position.config_map.clone());
    let holder = |name: &str| {
        config_maps
            .iter()
            .find(|config_map| config_map.object.name == name)
    };
    match origin.and_then(|origin| Some((holder(&origin.name)?, origin.key))) {
        Some((config_map, key)) => {
            config_map.report(
                Error,
                Fault {
                    path: FieldPath::of(&["data", &key]),
                    ..fault
                },
                diagnostics,
            );
        }
        None => topology.report(Error, fault, diagnostics),
    }
}
