//! An Analysis's input, as a volume for its pods.

use leafward_api::analysis::InputSpec;
use leafward_api::quoted;
use leafward_experiment::TRACE_FILE;
use serde_json::{Value, json};

use super::objects::Run;
use super::results::{PART_KEY, PARTS_MAX};
use super::standing::{Standing, Step};
use crate::control::Input;
use crate::fetch::Key;

/// Where a pod finds it, once [`volume`] is mounted.
pub fn location(input: &InputSpec) -> Input {
    match input {
        InputSpec { url: Some(url), .. } => Input::Url(url.0.clone()),
        InputSpec {
            volume: Some(volume),
            ..
        } => Input::Path(volume.path.clone()),
        InputSpec {
            config_map: Some(source),
            ..
        } => Input::Path(source.key.clone().unwrap_or_default()),
        _ => Input::Parts,
    }
}

/// The volume, which a URL does not need; or why the Analysis cannot start.
pub async fn volume(run: &Run, input: &InputSpec) -> Result<Result<Option<Value>, Step>, String> {
    let key = |name| Key::new(&run.key.namespace, name);
    if let Some(name) = &input.scenario {
        return Ok(trace(run, &key(name)).await?.map(Some));
    }
    if let Some(source) = &input.config_map {
        if run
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
            return Ok(Err(Step::Waiting("InputNotFound", missing)));
        }
        return Ok(Ok(Some(
            json!({"name": "input", "configMap": {"name": source.name}}),
        )));
    }
    Ok(Ok(input.volume.as_ref().map(|volume| {
        json!({"name": "input", "persistentVolumeClaim": {"claimName": volume.claim_name, "readOnly": true}})
    })))
}

/// An agent's volume holds confined readings, and the secrets of sinks.
pub fn refusal(run: &Run, input: &InputSpec) -> Option<String> {
    let name = &input.volume.as_ref()?.claim_name;
    let claim = run
        .shared
        .cache
        .claims
        .get(&Key::new(&run.key.namespace, name))?;
    Some(format!(
        "spec.input.volume: {name} holds the state of the agent {}, which is no input",
        claim.node
    ))
}

async fn trace(run: &Run, key: &Key) -> Result<Result<Value, Step>, String> {
    let name = quoted(&key.name);
    let wait = |reason, message| Ok(Err(Step::Waiting(reason, message)));
    let Some(seen) = run.shared.cache.scenarios.get(key) else {
        return wait(
            "InputNotFound",
            format!("There is no Scenario {name} in this namespace."),
        );
    };
    let standing = seen.status.clone().map(Standing::from).filter(|standing| {
        standing.observed_generation == Some(seen.generation) && standing.has_ended()
    });
    let index = match standing.map(|standing| standing.stored) {
        None => {
            return wait(
                "WaitingForScenario",
                format!("The Scenario {name} has yet to end."),
            );
        }
        Some(None) => {
            return wait(
                "ScenarioFailed",
                format!("The Scenario {name} has failed, and left no trace."),
            );
        }
        Some(Some(index_name)) => run.index(&index_name).await?,
    };
    let Some(file) = index.file(TRACE_FILE).filter(|file| !file.is_cut) else {
        return wait(
            "ScenarioFailed",
            format!(
                "The trace of the Scenario {name} was over the limit of {PARTS_MAX} MB, and half a trace gives wrong verdicts. Shorten the Scenario, or use `leafward run`."
            ),
        );
    };
    let source = |(number, part)| json!({"configMap": {"name": part, "items": [{"key": PART_KEY, "path": format!("{number:04}")}]}});
    let sources: Vec<_> = file.parts.iter().enumerate().map(source).collect();
    Ok(Ok(
        json!({"name": "input", "projected": {"sources": sources}}),
    ))
}
