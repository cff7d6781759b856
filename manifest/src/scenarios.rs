//! A Scenario joined with its topology and its recordings, and validated.

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::{Scenario, ValidScenario, validate_scenario};

use crate::System;
use crate::assemble::find;
use crate::diagnostic::Diagnostics;
use crate::object::{Object, Resource};

pub(crate) fn validate(
    scenario: &Resource<'_, Scenario>,
    system: &System,
    config_maps: &[&Object<'_>],
    diagnostics: &mut Diagnostics,
) -> Option<ValidScenario> {
    let mut named = Vec::new();
    for name in scenario.value.spec.config_map_names() {
        let found = find(config_maps, name, scenario.object, diagnostics)
            .and_then(|index| config_maps[index].read::<ConfigMap>(diagnostics));
        named.extend(found.map(|found| found.value));
    }
    let folder = Some(scenario.object.folder());
    scenario.accept(
        validate_scenario(&scenario.value, &system.topology, &named, folder),
        diagnostics,
    )
}
