//! Resolves the references between objects: from Rules and Scenarios to their Topology, and from
//! those to ConfigMaps and Secrets.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{
    Analysis, FieldError, FieldPath, Rule, Scenario, Topology, did_you_mean, nearest, quoted,
};

use crate::Severity::{Error, Warning};
use crate::context_files::ContextFiles;
use crate::diagnostic::Diagnostics;
use crate::kinds::{ANALYSIS, CONFIG_MAP, RULE, SCENARIO, SECRET, TOPOLOGY};
use crate::object::{Object, Resource};
use crate::{Depth, Files, Loaded, References, System, scenarios, systems, validate_analysis};

/// Validates all objects. Errors go to `diagnostics`, and the result's own list stays empty.
pub(crate) fn all(
    objects: &[Object<'_>],
    files: &Files,
    depth: Depth,
    diagnostics: &Diagnostics,
) -> Loaded {
    let of_kind = |kind| Vec::from_iter(objects.iter().filter(|object| object.kind == kind));
    let (topologies, config_maps) = (of_kind(TOPOLOGY), of_kind(CONFIG_MAP));
    let secrets = of_kind(SECRET);
    // A missing topology is reported only if all input was readable. Otherwise it may be in text
    // that did not parse, or may be the one that lacks a name.
    let is_complete =
        !diagnostics.has_errors() && topologies.iter().all(|topology| !topology.name.is_empty());
    for kind in [TOPOLOGY, CONFIG_MAP, SECRET, RULE, SCENARIO, ANALYSIS] {
        let group = of_kind(kind).into_iter();
        report_duplicates(group.map(|object| (namespace_of(object), object)));
    }
    let should_report_missing = || is_complete && diagnostics.has_room(Error);

    let scenarios = of_kind(SCENARIO)
        .into_iter()
        .filter_map(Object::read::<Scenario>);
    let scenarios =
        Vec::from_iter(scenarios.map(|found| (References::of(&found.value.spec), found)));
    let borrowers = (scenarios.iter()).filter(|(_, found)| found.value.spec.rules_from.is_some());
    let borrowed: HashSet<_> = borrowers
        .flat_map(|(names, _)| &names.rule_topologies)
        .collect();

    // These are the Rules that only a Scenario's `rulesFrom` names, because no Topology has them.
    let mut lent_rules = Vec::new();
    let mut rules_by_topology = Vec::from_iter(topologies.iter().map(|_| Vec::new()));
    for object in of_kind(RULE) {
        let Some(rule) = object.read::<Rule>() else {
            continue;
        };
        let name = &rule.value.spec.topology;
        let index = find(&topologies, name, object);
        if index.is_none() && borrowed.contains(name) {
            lent_rules.push(rule);
            continue;
        }
        if index.is_none() && should_report_missing() {
            rule.report(Error, unknown_topology(name, object, &topologies));
        }
        // If there is only one topology, the rest of the rule can still be checked against it.
        if let Some(index) = index.or((topologies.len() == 1).then_some(0)) {
            rules_by_topology[index].push(rule);
        }
    }

    let mut topologies_by_scenario = Vec::new();
    for (references, scenario) in &scenarios {
        let find_or_report = |name: &String| {
            let index = find(&topologies, name, scenario.object);
            if index.is_none() && should_report_missing() {
                scenario.report(Error, unknown_topology(name, scenario.object, &topologies));
            }
            index
        };
        topologies_by_scenario.push(Vec::from_iter(
            references.topologies.iter().map(find_or_report),
        ));
    }
    let used: HashSet<_> = topologies_by_scenario.iter().flatten().flatten().collect();

    let mut loaded = Loaded::default();
    let mut tested = HashMap::new();
    for (index, (object, rules)) in topologies.iter().zip(&rules_by_topology).enumerate() {
        report_duplicates(rules.iter().map(|rule| (namespace_of(object), rule.object)));
        let Some(topology) = object.read::<Topology>() else {
            continue;
        };
        let named = named_config_maps(&topology, &config_maps);
        let files = ContextFiles::of(&topology, files, diagnostics);
        let written = used.contains(&index).then(|| topology.value.clone());
        let mut system = systems::validate(topology, named, &files, rules, diagnostics);
        let mut contents = HashMap::new();
        for secret in system.iter_mut().flat_map(System::secrets_mut) {
            let content = contents.entry(secret.name.clone()).or_insert_with(|| {
                let found = find(&secrets, &secret.name, object);
                found.map_or_else(
                    || Err("is not in the manifests; add it, with `kind: Secret`".into()),
                    |index| secrets[index].as_secret(),
                )
            });
            secret.content = content.clone();
        }
        let Some(system) = system else { continue };
        tested.extend(written.map(|written| (index, (written, Arc::new(system.topology.clone())))));
        loaded.systems.push((object.namespace.clone(), system));
    }
    for ((references, scenario), indexes) in scenarios.iter().zip(&topologies_by_scenario) {
        let valid_tree = |index: &Option<usize>| {
            let (written, valid) = tested.get(&(*index)?)?;
            Some((written, valid.clone()))
        };
        // A Topology that is missing or invalid has been reported.
        let Some(trees) = indexes.iter().map(valid_tree).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let mut rules = Vec::new();
        for name in &references.rule_topologies {
            let own = find(&topologies, name, scenario.object);
            let candidates = own.map_or(&lent_rules, |index| &rules_by_topology[index]);
            let is_named = |rule: &&Resource<'_, Rule>| {
                rule.value.spec.topology == *name
                    && (own.is_some() || may_share_namespace(rule.object, scenario.object))
            };
            let named = candidates.iter().filter(is_named);
            if own.is_none() {
                report_duplicates(named.clone().map(|rule| ("", rule.object)));
            }
            rules.extend(named.map(|rule| rule.value.clone()));
        }
        let Some(sweep) = scenarios::validate(scenario, &trees, &rules, &config_maps) else {
            continue;
        };
        if let Depth::DryRun = depth {
            scenarios::dry_run(scenario, &sweep, diagnostics);
        }
        let first = indexes.iter().flatten().next();
        let namespace = first.and_then(|index| topologies[*index].namespace.clone());
        loaded.scenarios.push((namespace, sweep));
    }
    for object in of_kind(ANALYSIS) {
        let analysis = object.read::<Analysis>();
        let valid = analysis.and_then(|found| found.accept(validate_analysis(&found.value)));
        loaded.analyses.extend(valid);
    }
    loaded
}

fn namespace_of<'a>(object: &'a Object<'_>) -> &'a str {
    object.namespace.as_deref().unwrap_or("default")
}

fn may_share_namespace(one: &Object<'_>, other: &Object<'_>) -> bool {
    one.namespace.is_none() || other.namespace.is_none() || one.namespace == other.namespace
}

fn report_duplicates<'a>(objects: impl Iterator<Item = (&'a str, &'a Object<'a>)>) {
    let mut firsts = HashMap::new();
    for (namespace, object) in objects.filter(|(_, object)| !object.name.is_empty()) {
        let first = *firsts.entry((namespace, &object.name)).or_insert(object);
        if !std::ptr::eq(first, object) {
            let (kind, name) = (object.kind, quoted(&object.name));
            let message = format!("{kind} {name} is already defined at {}", first.place());
            let error = FieldError::new(FieldPath::of(&["metadata", "name"]), message);
            object.report(Error, error.suggest("rename or remove one of them"));
        }
    }
}

/// Returns the index of the candidate that the object `user` refers to by `name`.
///
/// An object without a namespace gets kubectl's current namespace, which may be any. So if one of
/// the two objects has no namespace, the only candidate of that name matches, with a warning.
pub(crate) fn find(candidates: &[&Object<'_>], name: &str, user: &Object<'_>) -> Option<usize> {
    let all = candidates.iter().enumerate();
    let mut named = Vec::from_iter(all.filter(|(_, found)| found.name == name));
    for (index, found) in &named {
        if namespace_of(found) == namespace_of(user) {
            return Some(*index);
        }
    }
    named.retain(|(_, found)| found.namespace.is_none() || user.namespace.is_none());
    let [(index, found)] = named[..] else {
        return None;
    };
    let namespace = quoted(found.namespace.as_ref().or(user.namespace.as_ref())?);
    let (kind, other) = (user.kind, format!("{} {}", found.kind, quoted(name)));
    let message = format!("only one of this {kind} and {other} names a namespace");
    let suggestion = format!("put both in {namespace}, or give kubectl that namespace with -n");
    let warning = FieldError::new(FieldPath::of(&["metadata", "namespace"]), message);
    user.report(Warning, warning.suggest(suggestion));
    Some(index)
}

fn unknown_topology(name: &str, user: &Object<'_>, topologies: &[&Object<'_>]) -> FieldError {
    let mut message = format!("there is no Topology {}", quoted(name));
    let suggestion = match topologies.iter().find(|topology| topology.name == name) {
        Some(elsewhere) => {
            message += &format!(" in namespace {}", quoted(namespace_of(user)));
            let (namespace, kind) = (quoted(namespace_of(elsewhere)), user.kind);
            format!("there is one in {namespace}; a {kind} goes in its Topology's namespace")
        }
        None if topologies.is_empty() => "name its file too, with another -f".to_owned(),
        None => did_you_mean(
            name,
            "topologies",
            topologies.iter().map(|found| &*found.name),
        ),
    };
    FieldError::new(FieldPath::in_spec("topology"), message).suggest(suggestion)
}

/// Reads the ConfigMaps that the topology refers to. Other ConfigMaps may belong to other
/// applications, so they are not checked.
fn named_config_maps<'a>(
    topology: &Resource<'_, Topology>,
    config_maps: &[&'a Object<'a>],
) -> Vec<Resource<'a, ConfigMap>> {
    let mut found = Vec::new();
    for name in topology.value.spec.config_map_names() {
        // If the name is unknown, the ConfigMap with the nearest name is passed on, so that
        // validation can suggest it.
        let index = find(config_maps, name, topology.object).or_else(|| {
            let names = config_maps.iter().map(|found| found.name.as_str());
            let guess = nearest(name, names).filter(|guess| *guess != name)?;
            find(config_maps, guess, topology.object)
        });
        found.extend(index.and_then(|index| config_maps[index].read()));
    }
    found
}
