//! Gathers and parses the context of a Topology, from its spec and its ConfigMaps.

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::limits::{CONTEXT_MAX_BYTES, CONTEXT_SOURCES_MAX};
use leafward_api::{
    ConfigMapKey, ContextSource, FieldError, FieldPath, TopologySpec, did_you_mean, nearest, quoted,
};
use leafward_engine::{Context, Prefixes, TextError};

use super::terms::suggest_prefix;
use super::{Errors, error_in_text};

struct Document<'a> {
    text: &'a str,
    path: FieldPath,
    config_map: Option<ConfigMapKey>,
}

/// Returns the parsed context. It returns `None` only after adding an error.
pub(super) fn parse(
    spec: &TopologySpec,
    config_maps: &[ConfigMap],
    prefixes: &Prefixes,
    errors: &mut Errors,
) -> Option<Context> {
    let inline_path = FieldPath::in_spec("context");
    let sources_path = FieldPath::in_spec("contextFrom");
    let mut documents = Vec::new();
    if let Some(text) = &spec.context {
        documents.push(Document {
            text,
            path: inline_path.clone(),
            config_map: None,
        });
    }
    let sources = &spec.context_from;
    errors.within(
        &sources_path,
        sources.len(),
        CONTEXT_SOURCES_MAX,
        "ConfigMaps",
    );
    for (index, source) in sources.iter().enumerate().take(CONTEXT_SOURCES_MAX) {
        let found = errors.ok(read(source, config_maps, &sources_path.index(index)));
        documents.extend(found.into_iter().flatten());
    }
    let size_bytes = documents.iter().map(|document| document.text.len()).sum();
    let size_path = if spec.context_from.is_empty() {
        &inline_path
    } else {
        &sources_path
    };
    if !errors.within(size_path, size_bytes, CONTEXT_MAX_BYTES, "bytes of context") {
        return None;
    }

    let texts = documents.iter().map(|document| document.text.to_owned());
    match Context::parse(texts.collect(), prefixes.clone()) {
        Ok(context) => Some(context),
        Err(syntax_errors) => {
            for (index, error) in syntax_errors {
                errors.push(turtle_error(&documents[index], error, prefixes));
            }
            None
        }
    }
}

/// Locates a syntax error in its document, and adds advice. This is the only function that depends
/// on the wording of oxttl's messages, which have no error code.
fn turtle_error(document: &Document<'_>, cause: TextError, prefixes: &Prefixes) -> FieldError {
    let undeclared_prefix = cause.undeclared_prefix.as_deref().or_else(|| {
        let (_, rest) = cause.message.split_once("The prefix ")?;
        Some(rest.split_once(": has not been declared")?.0)
    });
    let prefix_advice = undeclared_prefix.map(|prefix| suggest_prefix(prefix, prefixes));
    let general_advice = if document.text.trim().ends_with(".ttl") {
        "put the Turtle itself here, or in a ConfigMap that `contextFrom` names"
    } else if cause.message.contains("end of file") {
        "close the quote or bracket that opens here"
    } else {
        "a statement is `subject predicate object`, ended by ` .`; check the one before too"
    };
    let message = format!("invalid Turtle: {}", cause.message);
    let cause = TextError { message, ..cause };
    let mut error = error_in_text(document.path.clone(), cause, document.config_map.clone());
    error.lacks_prefix = prefix_advice.is_some();
    let advice = prefix_advice.or(error.suggestion.take());
    error.suggest(advice.unwrap_or_else(|| general_advice.to_owned()))
}

fn read<'a>(
    source: &ContextSource,
    config_maps: &'a [ConfigMap],
    path: &FieldPath,
) -> Result<Vec<Document<'a>>, FieldError> {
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
        let message = format!("there is no ConfigMap {name}");
        return Err(FieldError::new(path.field("name"), message).suggest(suggestion));
    };
    let is_wanted = |key: &String| source.key.as_ref().is_none_or(|wanted| wanted == key);
    let mut binary_keys = config_map.binary_data.iter().flatten().map(|(key, _)| key);
    if let Some(key) = binary_keys.find(|key| is_wanted(key)) {
        let message = format!("ConfigMap {name} holds {} as binary data", quoted(key));
        return Err(FieldError::new(path.clone(), message)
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
        None => Err(FieldError::new(
            path.field("name"),
            format!("ConfigMap {name} has no data"),
        )),
        Some(key) => {
            let message = format!("ConfigMap {name} has no key {}", quoted(key));
            let suggestion = did_you_mean(key, "keys", entries().map(|(key, _)| key.as_str()));
            Err(FieldError::new(path.field("key"), message).suggest(suggestion))
        }
    }
}
