//! Validates the `input` of an Analysis.

use leafward_api::analysis::{InputSpec, VolumeInput};
use leafward_api::{FieldError, FieldPath, quoted};
use leafward_endpoint::Url;

use crate::analysis::Input;
use crate::validate::Errors;
use crate::validate::names::is_dns_subdomain;

const KEY_MAX_BYTES: usize = 253;

pub(super) fn read(written: &InputSpec, errors: &mut Errors) -> Option<Input> {
    let path = FieldPath::in_spec("input");
    let kinds = [
        ("scenario", written.scenario.is_some()),
        ("configMap", written.config_map.is_some()),
        ("volume", written.volume.is_some()),
        ("url", written.url.is_some()),
    ];
    if !errors.exactly_one(&path, &kinds) {
        return None;
    }
    if let Some(name) = &written.scenario {
        check_name(name, "Scenario", path.field("scenario"), errors);
        return Some(Input::Scenario(name.clone()));
    }
    if let Some(source) = &written.config_map {
        let path = path.field("configMap");
        check_name(&source.name, "ConfigMap", path.field("name"), errors);
        if let Some(key) = source.key.as_deref().filter(|key| !is_key(key)) {
            let message = format!("{} is not a key", quoted(key));
            let advice = "a key takes letters, digits, `-`, `_` and `.`";
            errors.advise(path.field("key"), message, advice);
        }
        return Some(Input::ConfigMap(source.clone()));
    }
    if let Some(volume) = &written.volume {
        let path = path.field("volume");
        check_name(&volume.claim_name, "claim", path.field("claimName"), errors);
        if volume.path.split('/').any(|part| part == "..") {
            let advice = "write the path relative to the root of the volume";
            errors.advise(path.field("path"), "the path may not contain `..`", advice);
        }
        return Some(Input::Volume(VolumeInput {
            claim_name: volume.claim_name.clone(),
            path: volume.path.trim_start_matches('/').to_owned(),
        }));
    }
    let text = &written.url.as_ref()?.0;
    let url = if text.trim_start().to_ascii_lowercase().starts_with("http") {
        Url::parse(text)
    } else {
        Err("the URL must start with http:// or https://")
    };
    errors
        .ok(url.map_err(|cause| FieldError::advising(path.field("url"), cause)))
        .map(Input::Url)
}

fn check_name(name: &str, kind: &str, path: FieldPath, errors: &mut Errors) {
    if !is_dns_subdomain(name) {
        let message = format!("{} is not a valid name for a {kind}", quoted(name));
        errors.add(path, message);
    }
}

fn is_key(key: &str) -> bool {
    (1..=KEY_MAX_BYTES).contains(&key.len())
        && key != "."
        && !key.starts_with("..")
        && key
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}
