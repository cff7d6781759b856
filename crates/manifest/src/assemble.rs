//! Topologies joined with their rules, scenarios and ConfigMaps.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Analysis, Fault, FieldPath, Rule, Scenario, Topology, did_you_mean, quoted};

use crate::Severity::{Error, Warning};
use crate::diagnostic::Diagnostics;
use crate::kinds::{ANALYSIS, CONFIG_MAP, RULE, SCENARIO, SECRET, TOPOLOGY};
use crate::object::{Object, Resource};
use crate::{Depth, Loaded, System, scenarios, systems, validate_analysis};

/// With no diagnostics of its own.
pub(crate) fn all(objects: &[Object<'_>], depth: Depth, diagnostics: &mut Diagnostics) -> Loaded {
    let of_kind = |kind| {
        objects
            .iter()
            .filter(|object| object.kind == kind)
            .collect::<Vec<_>>()
    };
    let (topologies, config_maps) = (of_kind(TOPOLOGY), of_kind(CONFIG_MAP));
    let secrets = of_kind(SECRET);
    // A topology that is not found may be in text that was unreadable, or have lost its name.
    let is_complete =
        !diagnostics.has_errors() && topologies.iter().all(|topology| !topology.name.is_empty());
    for group in [
        &topologies,
        &config_maps,
        &secrets,
        &of_kind(RULE),
        &of_kind(SCENARIO),
        &of_kind(ANALYSIS),
    ] {
        report_duplicates(
            group.iter().map(|object| (namespace_of(object), *object)),
            diagnostics,
        );
    }

    let mut rules_by_topology: Vec<Vec<Resource<'_, Rule>>> =
        topologies.iter().map(|_| Vec::new()).collect();
    for object in of_kind(RULE) {
        let Some(rule) = object.read::<Rule>(diagnostics) else {
            continue;
        };
        let name = &rule.value.spec.topology;
        if let Some(index) = find(&topologies, name, object, diagnostics) {
            rules_by_topology[index].push(rule);
            continue;
        }
        if is_complete && diagnostics.has_room(Error) {
            rule.report(
                Error,
                unknown_topology(name, object, &topologies),
                diagnostics,
            );
        }
        // With one topology there is no doubt whose prefixes the rest of the rule is to be read with.
        if let [rules] = &mut rules_by_topology[..] {
            rules.push(rule);
        }
    }

    let mut scenarios_by_topology: Vec<Vec<Resource<'_, Scenario>>> =
        topologies.iter().map(|_| Vec::new()).collect();
    for object in of_kind(SCENARIO) {
        let Some(scenario) = object.read::<Scenario>(diagnostics) else {
            continue;
        };
        let name = &scenario.value.spec.topology;
        match find(&topologies, name, object, diagnostics) {
            Some(index) => scenarios_by_topology[index].push(scenario),
            None if is_complete && diagnostics.has_room(Error) => scenario.report(
                Error,
                unknown_topology(name, object, &topologies),
                diagnostics,
            ),
            None => {}
        }
    }

    let mut loaded = Loaded::default();
    let users = rules_by_topology.into_iter().zip(scenarios_by_topology);
    for (object, (rules, scenarios)) in topologies.iter().zip(users) {
        report_duplicates(
            rules.iter().map(|rule| (namespace_of(object), rule.object)),
            diagnostics,
        );
        let Some(topology) = object.read::<Topology>(diagnostics) else {
            continue;
        };
        let named = named_config_maps(&topology, &config_maps, diagnostics);
        let mut system = systems::validate(&topology, &named, &rules, diagnostics);
        let mut contents = HashMap::new();
        for secret in system.iter_mut().flat_map(System::secrets_mut) {
            let content = contents.entry(secret.name.clone()).or_insert_with(|| {
                let found = find(&secrets, &secret.name, object, diagnostics);
                found.map_or_else(
                    || Err("is not in the manifests; add it, with `kind: Secret`".into()),
                    |index| secrets[index].as_secret(),
                )
            });
            secret.content = content.clone();
        }
        let Some(system) = system else { continue };
        for scenario in &scenarios {
            let valid = scenarios::validate(scenario, &system, &config_maps, diagnostics);
            if let (Some(valid), Depth::Rehearse) = (&valid, depth) {
                scenarios::rehearse(scenario, valid, &system, diagnostics);
            }
            loaded
                .scenarios
                .extend(valid.map(|valid| (object.namespace.clone(), valid)));
        }
        loaded.systems.push((object.namespace.clone(), system));
    }
    for object in of_kind(ANALYSIS) {
        let analysis = object.read::<Analysis>(diagnostics);
        let valid =
            analysis.and_then(|found| found.accept(validate_analysis(&found.value), diagnostics));
        loaded.analyses.extend(valid);
    }
    loaded
}

fn namespace_of<'a>(object: &'a Object<'_>) -> &'a str {
    object.namespace.as_deref().unwrap_or("default")
}

fn report_duplicates<'a>(
    objects: impl Iterator<Item = (&'a str, &'a Object<'a>)>,
    diagnostics: &mut Diagnostics,
) {
    let mut firsts = HashMap::new();
    for (namespace, object) in objects.filter(|(_, object)| !object.name.is_empty()) {
        let first = *firsts.entry((namespace, &object.name)).or_insert(object);
        if !std::ptr::eq(first, object) {
            let message = format!(
                "{} {} is already defined at {}",
                object.kind,
                quoted(&object.name),
                first.place()
            );
            let fault = Fault::new(FieldPath::of(&["metadata", "name"]), message);
            object.report(
                Error,
                fault.suggest("rename or remove one of them"),
                diagnostics,
            );
        }
    }
}

/// The candidate that `user` means by `name`.
///
/// An object with no namespace gets kubectl's, which may be any. So it also matches the only
/// object of that name, with a warning.
pub(crate) fn find(
    candidates: &[&Object<'_>],
    name: &str,
    user: &Object<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<usize> {
    let named = || {
        candidates
            .iter()
            .enumerate()
            .filter(|(_, candidate)| candidate.name == name)
    };
    if let Some((index, _)) =
        named().find(|(_, candidate)| namespace_of(candidate) == namespace_of(user))
    {
        return Some(index);
    }
    let possible: Vec<_> = named()
        .filter(|(_, found)| found.namespace.is_none() || user.namespace.is_none())
        .collect();
    let [(index, found)] = possible[..] else {
        return None;
    };
    let namespace = quoted(found.namespace.as_ref().or(user.namespace.as_ref())?);
    let message = format!(
        "only one of this {} and {} {} names a namespace",
        user.kind,
        found.kind,
        quoted(name)
    );
    let suggestion = format!("put both in {namespace}, or give kubectl that namespace with -n");
    user.report(
        Warning,
        Fault::new(FieldPath::of(&["metadata", "namespace"]), message).suggest(suggestion),
        diagnostics,
    );
    Some(index)
}

fn unknown_topology(name: &str, user: &Object<'_>, topologies: &[&Object<'_>]) -> Fault {
    let path = FieldPath::spec().field("topology");
    let missing = format!("there is no Topology {}", quoted(name));
    match topologies.iter().find(|topology| topology.name == name) {
        Some(elsewhere) => Fault::new(
            path,
            format!("{missing} in namespace {}", quoted(namespace_of(user))),
        )
        .suggest(format!(
            "there is one in {}; a {} goes in its Topology's namespace",
            quoted(namespace_of(elsewhere)),
            user.kind
        )),
        None if topologies.is_empty() => {
            Fault::new(path, missing).suggest("name its file too, with another -f")
        }
        None => {
            let names = topologies.iter().map(|topology| topology.name.as_str());
            Fault::new(path, missing).suggest(did_you_mean(name, "topologies", names))
        }
    }
}

/// Other ConfigMaps are not ours to check.
fn named_config_maps<'a>(
    topology: &Resource<'_, Topology>,
    config_maps: &[&'a Object<'a>],
    diagnostics: &mut Diagnostics,
) -> Vec<Resource<'a, ConfigMap>> {
    let mut found = Vec::new();
    for source in &topology.value.spec.context_from {
        match find(config_maps, &source.name, topology.object, diagnostics) {
            Some(index) => found.extend(config_maps[index].read(diagnostics)),
            // The nearest name is passed on for validation to suggest.
            None => {
                let names = config_maps
                    .iter()
                    .map(|config_map| config_map.name.as_str());
                let guess = leafward_api::nearest(&source.name, names)
                    .filter(|guess| *guess != source.name);
                let guessed =
                    guess.and_then(|guess| find(config_maps, guess, topology.object, diagnostics));
                found.extend(guessed.and_then(|index| config_maps[index].read(diagnostics)));
            }
        }
    }
    found
}
