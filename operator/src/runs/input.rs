//! The input of an Analysis: whether it is available, and how its pods get it.

use k8s_openapi::api::core::v1::{
    ConfigMapProjection, ConfigMapVolumeSource, KeyToPath, ProjectedVolumeSource, Volume,
    VolumeProjection,
};
use leafward_api::analysis::InputSpec;
use leafward_api::{TRACE_FILE, quoted};

use super::results::{self, PART_KEY, PARTS_MAX};
use super::run::Run;
use super::status::{Blocker, RunStatus};
use crate::build::claim_volume;
use crate::control::Input;
use crate::fetch::{Cache, Key};
use crate::k8s::partial;

/// Checks that the input is available. If it is a Scenario's trace, returns the names of the
/// ConfigMaps that hold its parts.
pub async fn fetch(run: &Run, input: &InputSpec) -> Result<Result<Vec<String>, Blocker>, String> {
    let key = |name| Key::new(&run.owner.key.namespace, name);
    if let Some(name) = &input.scenario {
        return trace_parts(run, &key(name)).await;
    }
    if let Some(source) = &input.config_map
        && run
            .shared
            .cache
            .config_maps
            .get(&key(&source.name))
            .is_none()
    {
        let missing = format!(
            "There is no ConfigMap {} in this namespace. One holds at most 1 MiB: if your files are larger, pack them with gzip, or use input.volume or input.url.",
            quoted(&source.name)
        );
        return Ok(Err(("InputNotFound", missing)));
    }
    Ok(Ok(Vec::new()))
}

async fn trace_parts(run: &Run, key: &Key) -> Result<Result<Vec<String>, Blocker>, String> {
    let name = quoted(&key.name);
    let Some(scenario) = run.shared.cache.scenarios.get(key) else {
        let message = format!("There is no Scenario {name} in this namespace.");
        return Ok(Err(("InputNotFound", message)));
    };
    let status = RunStatus::from(scenario.status.clone().unwrap_or_default());
    if status.observed_generation != Some(scenario.generation) || !status.has_ended() {
        let message = format!("The Scenario {name} has yet to end.");
        return Ok(Err(("WaitingForScenario", message)));
    }
    let Some(index_name) = status.stored else {
        let message = format!("The Scenario {name} has failed, and left no trace.");
        return Ok(Err(("ScenarioFailed", message)));
    };
    let index = results::read_index(run, &index_name).await?;
    let Some(file) = index.file(TRACE_FILE).filter(|file| !file.is_cut) else {
        let message = format!(
            "The trace of the Scenario {name} was over the limit of {PARTS_MAX} MB, and half a trace gives wrong verdicts. Shorten the Scenario, or use `leafward run`."
        );
        return Ok(Err(("ScenarioFailed", message)));
    };
    Ok(Ok(file.parts.clone()))
}

/// Refuses an agent's volume as input, because it holds confined readings and sinks' secrets.
pub fn refusal(cache: &Cache, namespace: &str, input: &InputSpec) -> Option<String> {
    let name = &input.volume.as_ref()?.claim_name;
    let node = cache.claims.get(&Key::new(namespace, name))?.node;
    Some(format!(
        "spec.input.volume: {name} holds the state of the agent {node}, which is no input"
    ))
}

/// Builds an unnamed volume with the input. A URL needs none. `trace_parts` comes from [`fetch`].
pub fn volume(input: &InputSpec, trace_parts: Vec<String>) -> Option<Volume> {
    if input.scenario.is_some() {
        let project = |(number, name): (usize, String)| {
            let items = vec![key_to_path(PART_KEY, &format!("{number:04}"))];
            partial!(VolumeProjection {
                config_map: partial!(ConfigMapProjection {
                    name: name,
                    items: items
                })
            })
        };
        let sources = Vec::from_iter(trace_parts.into_iter().enumerate().map(project));
        Some(partial!(Volume {
            projected: partial!(ProjectedVolumeSource { sources: sources })
        }))
    } else if let Some(source) = &input.config_map {
        Some(partial!(Volume {
            config_map: partial!(ConfigMapVolumeSource {
                name: source.name.clone()
            })
        }))
    } else {
        Some(claim_volume(&input.volume.as_ref()?.claim_name, Some(true)))
    }
}

pub fn key_to_path(key: &str, path: &str) -> KeyToPath {
    partial!(KeyToPath {
        key: key,
        path: path
    })
}

/// Where a pod finds the input, once [`volume`] is mounted.
pub fn location(input: &InputSpec) -> Input {
    match (&input.url, &input.volume, &input.config_map) {
        (Some(url), ..) => Input::Url(url.0.clone()),
        (_, Some(volume), _) => Input::Path(volume.path.clone()),
        (.., Some(source)) => Input::Path(source.key.clone().unwrap_or_default()),
        _ => Input::Parts,
    }
}
