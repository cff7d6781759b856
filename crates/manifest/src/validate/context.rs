//! Gathers and parses the context of a Topology, from its spec, its ConfigMaps and its files.

use std::borrow::Cow;
use std::io::Cursor;

use k8s_openapi::api::core::v1::ConfigMap;
use leafward_api::limits::{CONTEXT_MAX_BYTES, CONTEXT_SOURCES_MAX, CONTINUATIONS_MAX};
use leafward_api::{
    ConfigMapKey, ContextSource, FieldError, FieldPath, TopologySpec, did_you_mean, nearest, quoted,
};
use leafward_engine::{Context, Prefixes, TextError};

use super::terms::suggest_prefix;
use super::{Errors, error_in_text};
use crate::context_files::ContextFiles;
use crate::{Decoded, entailment};

struct Document<'a> {
    text: Cow<'a, str>,
    path: FieldPath,
    config_map: Option<ConfigMapKey>,
    /// The text was decoded from `binaryData`, so no manifest has its lines.
    is_binary: bool,
}

impl<'a> Document<'a> {
    fn new(text: &'a str, path: FieldPath) -> Self {
        Document {
            text: text.into(),
            path,
            config_map: None,
            is_binary: false,
        }
    }
}

/// Returns the parsed context, with what it entails. It returns `None` only after adding an error.
pub(super) fn parse(
    spec: &TopologySpec,
    config_maps: &[ConfigMap],
    files: &ContextFiles<'_>,
    prefixes: &Prefixes,
    errors: &mut Errors,
) -> Option<Context> {
    let inline_path = FieldPath::in_spec("context");
    let sources_path = FieldPath::in_spec("contextFrom");
    let mut documents = Vec::new();
    if let Some(text) = &spec.context {
        documents.push(Document::new(text, inline_path.clone()));
    }
    let sources = &spec.context_from;
    let mut is_complete =
        errors.within(&sources_path, sources.len(), CONTEXT_SOURCES_MAX, "sources");
    let mut size_bytes = size_of_all(&documents);
    for (index, source) in sources.iter().enumerate().take(CONTEXT_SOURCES_MAX) {
        let path = sources_path.index(index);
        let kinds = [
            ("name", !source.name.is_empty()),
            ("file", source.file.is_some()),
        ];
        let found = match &source.file {
            _ if size_bytes > CONTEXT_MAX_BYTES || !errors.exactly_one(&path, &kinds) => None,
            Some(_) => errors.ok(read_file(source, files.text(index), &path)),
            None => errors.ok(read_config_map(source, config_maps, &path)),
        };
        is_complete &= found.is_some();
        size_bytes += found.as_deref().map_or(0, size_of_all);
        documents.extend(found.into_iter().flatten());
    }
    let size_path = if spec.context_from.is_empty() {
        &inline_path
    } else {
        &sources_path
    };
    if !errors.within(size_path, size_bytes, CONTEXT_MAX_BYTES, "bytes of context") {
        return None;
    }

    let texts = documents.iter().map(|document| document.text.to_string());
    match Context::parse(texts.collect(), prefixes.clone()) {
        Ok(_) if !is_complete => None,
        Ok(context) => {
            let outcome = entailment::apply(context, spec.entailment.unwrap_or_default());
            errors.ok(outcome
                .map_err(|cause| FieldError::advising(FieldPath::in_spec("entailment"), &cause)))
        }
        Err(syntax_errors) => {
            for (index, error) in syntax_errors {
                errors.push(turtle_error(&documents[index], error, prefixes));
            }
            None
        }
    }
}

fn size_of_all(documents: &[Document<'_>]) -> usize {
    documents.iter().map(|document| document.text.len()).sum()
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
        "put the Turtle itself here, or name its file or its ConfigMap in `contextFrom`"
    } else if cause.message.contains("end of file") {
        "close the quote or bracket that opens here"
    } else {
        "a statement is `subject predicate object`, ended by ` .`; check the one before too"
    };
    let message = format!("invalid Turtle: {}", cause.message);
    let cause = TextError { message, ..cause };
    let mut error = error_in_text(document.path.clone(), cause, document.config_map.clone());
    if let Some(origin) = document.config_map.as_ref().filter(|_| document.is_binary)
        && let Some(position) = error.position.take()
    {
        let (name, key) = (quoted(&origin.name), quoted(&origin.key));
        let (line, column) = (position.line, position.column);
        let place = format!("ConfigMap {name}, key {key}, line {line}, column {column}");
        error.message = format!("{place}: {}", error.message);
    }
    error.lacks_prefix = prefix_advice.is_some();
    let advice = prefix_advice.or(error.suggestion.take());
    error.suggest(advice.unwrap_or_else(|| general_advice.to_owned()))
}

/// `text` is `None` on a cluster.
fn read_file<'a>(
    source: &ContextSource,
    text: Option<Result<&'a str, &str>>,
    path: &FieldPath,
) -> Result<Vec<Document<'a>>, FieldError> {
    let error = |message: &str| FieldError::new(path.field("file"), message);
    if source.key.is_some() || !source.continued_in.is_empty() {
        let error = error("`key` and `continuedIn` cannot go with `file`");
        return Err(error.suggest("they are for ConfigMaps, so leave them out"));
    }
    match text {
        None => Err(error("a cluster cannot read files").suggest(
            "apply the output of `leafward bundle -f MANIFESTS`, which has the file as ConfigMaps",
        )),
        Some(Err(cause)) => Err(FieldError::advising(path.field("file"), cause)),
        Some(Ok(text)) => Ok(vec![Document::new(text, path.field("file"))]),
    }
}

fn find<'a>(
    name: &str,
    config_maps: &'a [ConfigMap],
    path: FieldPath,
) -> Result<&'a ConfigMap, FieldError> {
    let name_of = |config_map: &'a ConfigMap| config_map.metadata.name.as_deref();
    let found = config_maps
        .iter()
        .find(|found| name_of(found) == Some(name));
    found.ok_or_else(|| {
        let suggestion = match nearest(name, config_maps.iter().filter_map(name_of)) {
            Some(guess) => format!("did you mean {}?", quoted(guess)),
            None => "add it to the manifests, in the Topology's namespace".to_owned(),
        };
        let message = format!("there is no ConfigMap {}", quoted(name));
        FieldError::new(path, message).suggest(suggestion)
    })
}

fn read_config_map<'a>(
    source: &ContextSource,
    config_maps: &'a [ConfigMap],
    path: &FieldPath,
) -> Result<Vec<Document<'a>>, FieldError> {
    let name = quoted(&source.name);
    let config_map = find(&source.name, config_maps, path.field("name"))?;
    let is_wanted = |key: &String| source.key.as_ref().is_none_or(|wanted| wanted == key);
    let texts = || config_map.data.iter().flatten();
    let binaries = || config_map.binary_data.iter().flatten();
    let document = |key: &str, text: Cow<'a, str>, is_binary| Document {
        text,
        path: path.clone(),
        config_map: Some(ConfigMapKey {
            name: source.name.clone(),
            key: key.to_owned(),
        }),
        is_binary,
    };
    let wanted = texts().filter(|(key, _)| is_wanted(key));
    let mut documents = Vec::from_iter(wanted.map(|(key, text)| document(key, text.into(), false)));
    if !source.continued_in.is_empty() && !documents.is_empty() {
        let message =
            format!("only `binaryData` can be continued, but ConfigMap {name} has `data`");
        let error = FieldError::new(path.field("continuedIn"), message);
        return Err(error.suggest("give each ConfigMap an entry of its own in `contextFrom`"));
    }
    let mut unpacked_bytes = 0;
    for (key, start) in binaries().filter(|(key, _)| is_wanted(key)) {
        let bytes = join_parts(&start.0, key, source, config_maps, path)?;
        let text = decode(bytes).map_err(|cause| {
            let message = format!("ConfigMap {name}, key {}: {cause}", quoted(key));
            FieldError::advising(path.clone(), &message)
        })?;
        unpacked_bytes += text.len();
        documents.push(document(key, text.into(), true));
        // The caller reports the size.
        if unpacked_bytes > CONTEXT_MAX_BYTES {
            break;
        }
    }
    match &source.key {
        _ if !documents.is_empty() => Ok(documents),
        None => Err(FieldError::new(
            path.field("name"),
            format!("ConfigMap {name} has no data"),
        )),
        Some(key) => {
            let message = format!("ConfigMap {name} has no key {}", quoted(key));
            let keys = texts()
                .map(|(key, _)| key)
                .chain(binaries().map(|(key, _)| key));
            let suggestion = did_you_mean(key, "keys", keys.map(String::as_str));
            Err(FieldError::new(path.field("key"), message).suggest(suggestion))
        }
    }
}

/// Appends to `start` what each ConfigMap of `continuedIn` has under the same key.
fn join_parts(
    start: &[u8],
    key: &str,
    source: &ContextSource,
    config_maps: &[ConfigMap],
    path: &FieldPath,
) -> Result<Vec<u8>, FieldError> {
    let (path, count) = (path.field("continuedIn"), source.continued_in.len());
    if count > CONTINUATIONS_MAX {
        let message = format!("{count} ConfigMaps are over the limit of {CONTINUATIONS_MAX}");
        return Err(FieldError::new(path, message));
    }
    let mut bytes = start.to_vec();
    for (index, name) in source.continued_in.iter().enumerate() {
        let parts = &find(name, config_maps, path.index(index))?.binary_data;
        let Some(part) = parts.as_ref().and_then(|parts| parts.get(key)) else {
            let (name, key) = (quoted(name), quoted(key));
            let message = format!("ConfigMap {name} has no key {key} in its `binaryData`");
            return Err(FieldError::new(path.index(index), message));
        };
        bytes.extend(&part.0);
        if bytes.len() > CONTEXT_MAX_BYTES {
            let message = format!("the parts are over the limit of {CONTEXT_MAX_BYTES} bytes");
            return Err(FieldError::new(path, message));
        }
    }
    Ok(bytes)
}

fn decode(bytes: Vec<u8>) -> Result<String, String> {
    let decoded = Decoded::read(Cursor::new(bytes), CONTEXT_MAX_BYTES)?;
    // The operator has no place for the warning that a file gets.
    if decoded.is_legacy {
        return Err("the binary data is not UTF-8; save the Turtle as UTF-8".to_owned());
    }
    Ok(decoded.text)
}
