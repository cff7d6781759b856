//! The context, gathered from the Topology and its ConfigMaps.

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::limits::{CONTEXT_MAX_BYTES, CONTEXT_SOURCES_MAX};
use leafward_api::{
    ConfigMapKey, ContextSource, Fault, FieldPath, TopologySpec, did_you_mean, nearest, quoted,
};
use leafward_engine::{Context, Prefixes};

use super::Faults;
use super::terms::with_prefix_suggestion;

struct Document<'a> {
    text: &'a str,
    path: FieldPath,
    config_map: Option<ConfigMapKey>,
}

/// `None` only together with a fault.
pub(super) fn parse(
    spec: &TopologySpec,
    config_maps: &[ConfigMap],
    prefixes: &Prefixes,
    faults: &mut Faults,
) -> Option<Context> {
    let inline_path = FieldPath::spec().field("context");
    let sources_path = FieldPath::spec().field("contextFrom");
    let mut documents = Vec::new();
    if let Some(text) = &spec.context {
        documents.push(Document {
            text,
            path: inline_path.clone(),
            config_map: None,
        });
    }
    faults.within(
        &sources_path,
        spec.context_from.len(),
        CONTEXT_SOURCES_MAX,
        "ConfigMaps",
    );
    for (index, source) in spec
        .context_from
        .iter()
        .enumerate()
        .take(CONTEXT_SOURCES_MAX)
    {
        let found = faults.ok(read(source, config_maps, &sources_path.index(index)));
        documents.extend(found.into_iter().flatten());
    }
    let size_bytes = documents.iter().map(|document| document.text.len()).sum();
    let size_path = if spec.context_from.is_empty() {
        &inline_path
    } else {
        &sources_path
    };
    if !faults.within(size_path, size_bytes, CONTEXT_MAX_BYTES, "bytes of context") {
        return None;
    }

    let texts = documents
        .iter()
        .map(|document| document.text.to_owned())
        .collect();
    let errors = match Context::parse(texts, prefixes.clone()) {
        Ok(context) => return Some(context),
        Err(errors) => errors,
    };
    for (index, error) in errors {
        let Document {
            text,
            path,
            config_map,
        } = &documents[index];
        let fault = super::error_in_text(path.clone(), error, config_map.clone());
        let mut fault = with_prefix_suggestion(fault, text, prefixes);
        fault
            .suggestion
            .get_or_insert_with(|| advice(text, &fault.message).to_owned());
        fault.message.insert_str(0, "invalid Turtle: ");
        faults.push(fault);
    }
    None
}

fn advice(text: &str, message: &str) -> &'static str {
    match message {
        _ if text.trim().ends_with(".ttl") => {
            "put the Turtle itself here, or in a ConfigMap that `contextFrom` names"
        }
        _ if message.contains("end of file") => "close the quote or bracket that opens here",
        _ => "a statement is `subject predicate object`, ended by ` .`; check the one before too",
    }
}

fn read<'a>(
    source: &ContextSource,
    config_maps: &'a [ConfigMap],
    path: &FieldPath,
) -> Result<Vec<Document<'a>>, Fault> {
    let name = quoted(&source.name);
    let name_of = |config_map: &'a ConfigMap| config_map.metadata.name.as_deref();
    let Some(config_map) = config_maps
        .iter()
        .find(|found| name_of(found) == Some(&source.name))
    else {
        let suggestion = match nearest(&source.name, config_maps.iter().filter_map(name_of)) {
            Some(guess) => format!("did you mean {}?", quoted(guess)),
            None => "add it to the manifests, in the Topology's namespace".to_owned(),
        };
        return Err(
            Fault::new(path.field("name"), format!("there is no ConfigMap {name}"))
                .suggest(suggestion),
        );
    };
    let is_wanted = |key: &String| source.key.as_ref().is_none_or(|wanted| wanted == key);
    if let Some((key, _)) = config_map
        .binary_data
        .iter()
        .flatten()
        .find(|(key, _)| is_wanted(key))
    {
        let message = format!("ConfigMap {name} holds {} as binary data", quoted(key));
        return Err(Fault::new(path.clone(), message)
            .suggest("save the Turtle as UTF-8, and put it under `data`"));
    }
    let entries = || config_map.data.iter().flatten();
    let documents: Vec<_> = entries()
        .filter(|(key, _)| is_wanted(key))
        .map(|(key, text)| Document {
            text,
            path: path.clone(),
            config_map: Some(ConfigMapKey {
                name: source.name.clone(),
                key: key.clone(),
            }),
        })
        .collect();
    match &source.key {
        _ if !documents.is_empty() => Ok(documents),
        None => Err(Fault::new(
            path.field("name"),
            format!("ConfigMap {name} has no data"),
        )),
        Some(key) => {
            let message = format!("ConfigMap {name} has no key {}", quoted(key));
            let suggestion = did_you_mean(key, "keys", entries().map(|(key, _)| key.as_str()));
            Err(Fault::new(path.field("key"), message).suggest(suggestion))
        }
    }
}
