//! Validates a workload's recording, and finds it in a ConfigMap or beside the manifest.

use std::path::Path;
use std::str::FromStr;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::scenario::WorkloadSpec;
use leafward_api::{FieldError, FieldPath, did_you_mean, quoted};
use leafward_recording::Options;

use crate::scenario::{Content, Recording};
use crate::validate::Errors;

pub(super) struct RecordingSources<'a> {
    pub config_maps: &'a [ConfigMap],
    pub folder: Option<&'a Path>,
}

pub(super) fn read(
    file: &str,
    entry: &WorkloadSpec,
    sources: &RecordingSources<'_>,
    path: &FieldPath,
    errors: &mut Errors,
) -> Option<Recording> {
    let speed = entry.speed.unwrap_or(1.0);
    if !(speed > 0.0 && speed.is_finite()) {
        let message = format!("{speed} is not above 0");
        let advice = "1 is the recording's own speed, and 60 plays a minute each second";
        errors.advise(path.field("speed"), message, advice);
    }
    let options = Options {
        time_zone: option(&entry.time_zone, path.field("timeZone"), errors),
        date_order: option(&entry.date_order, path.field("dateOrder"), errors),
        time_unit: option(&entry.time_unit, path.field("timeUnit"), errors),
        decimal_mark: option(&entry.decimal_mark, path.field("decimalMark"), errors),
        ..Options::default()
    };
    let file_name = file.rsplit('/').next().unwrap_or(file);
    let content = find(file, file_name, entry.config_map.as_deref(), sources, path);
    Some(Recording {
        file_name: file_name.to_owned(),
        content: errors.ok(content)?,
        speed,
        options,
    })
}

fn option<T: FromStr<Err = &'static str>>(
    text: &Option<String>,
    path: FieldPath,
    errors: &mut Errors,
) -> Option<T> {
    let text = text.as_deref()?;
    let error =
        |cause| FieldError::new(path, format!("unknown value {}", quoted(text))).suggest(cause);
    errors.ok(text.parse().map_err(error))
}

fn find(
    file: &str,
    key: &str,
    config_map: Option<&str>,
    sources: &RecordingSources<'_>,
    path: &FieldPath,
) -> Result<Content, FieldError> {
    let holder = sources
        .config_maps
        .iter()
        .find(|found| config_map.is_some() && found.metadata.name.as_deref() == config_map);
    let how_to_create = || {
        let name = config_map.unwrap_or("NAME");
        let command = quoted(&format!(
            "kubectl create configmap {name} --from-file {key}"
        ));
        format!("{command} makes one; it holds at most 1 MiB, so gzip a larger file")
    };
    match (holder, sources.folder, config_map) {
        (Some(holder), ..) => entry_of(holder, key, path),
        (None, Some(folder), _) => {
            let full = folder.join(file);
            if full.is_file() {
                return Ok(Content::File(full));
            }
            let message = format!("there is no file {}", quoted(&full.to_string_lossy()));
            Err(FieldError::new(path.field("recording"), message)
                .suggest("name one file, by its path from the manifest's folder"))
        }
        (None, None, Some(name)) => {
            let message = format!("there is no ConfigMap {}", quoted(name));
            Err(FieldError::new(path.field("configMap"), message).suggest(how_to_create()))
        }
        (None, None, None) => {
            let message = "on a cluster, a recording needs a `configMap` that holds it";
            Err(FieldError::new(path.field("recording"), message).suggest(how_to_create()))
        }
    }
}

fn entry_of(holder: &ConfigMap, key: &str, path: &FieldPath) -> Result<Content, FieldError> {
    let entries = || {
        let texts = holder.data.iter().flatten();
        let binaries = holder.binary_data.iter().flatten();
        texts
            .map(|(key, text)| (key.as_str(), text.as_bytes()))
            .chain(binaries.map(|(key, bytes)| (key.as_str(), &bytes.0[..])))
    };
    match entries().find(|(name, _)| *name == key) {
        Some((_, bytes)) => Ok(Content::Bytes(bytes.into())),
        None => {
            let name = quoted(holder.metadata.name.as_deref().unwrap_or_default());
            let message = format!("ConfigMap {name} has no key {}", quoted(key));
            let suggestion = did_you_mean(key, "keys", entries().map(|(name, _)| name));
            Err(FieldError::new(path.field("recording"), message).suggest(suggestion))
        }
    }
}
