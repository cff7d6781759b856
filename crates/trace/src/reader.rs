//! Reads spans from OTLP/JSON, accepting the variants that real exporters write.

use std::borrow::Cow;
use std::io::{self, BufRead};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use serde::Deserialize;
use serde_json::Value as Json;

use crate::documents::{DOCUMENT_MAX_BYTES, Documents};
use crate::names::attribute;
use crate::{Attributes, FORMAT_VERSION, Span, SpanKind, Value};

/// How many resources are remembered, so that their spans share one copy.
const RESOURCES_MAX: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("line {line}: {cause}")]
    Malformed { line: u64, cause: String },
    /// The spans before this error are valid. A writer that is killed leaves such a file.
    #[error("line {line}: the file ends inside the JSON object that starts here")]
    Truncated { line: u64 },
    #[error("line {line}: one JSON object is over the limit of {} MiB; write one export request on each line", DOCUMENT_MAX_BYTES >> 20)]
    TooLarge { line: u64 },
    #[error(
        "line {line}: the trace has format {version}, and this Leafward reads up to {FORMAT_VERSION}; upgrade it"
    )]
    Newer { line: u64, version: i64 },
}

/// An iterator over the spans of a trace file, in the file's order. It ends after an error. Logs
/// and metrics in the file are skipped.
pub struct Reader<R> {
    /// `None` after an error.
    documents: Option<Documents<R>>,
    spans: std::vec::IntoIter<Span>,
    resources: Vec<Arc<Attributes>>,
}

impl<R: BufRead> Reader<R> {
    /// The input must be UTF-8.
    pub fn new(input: R) -> Self {
        Reader {
            documents: Some(Documents::new(input)),
            spans: Vec::new().into_iter(),
            resources: Vec::new(),
        }
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Span, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(span) = self.spans.next() {
                return Some(Ok(span));
            }
            let document = self.documents.as_mut()?.next().transpose()?;
            match document.and_then(|(text, line)| parse(text, line, &mut self.resources)) {
                Ok(spans) => self.spans = spans.into_iter(),
                Err(error) => {
                    self.documents = None;
                    return Some(Err(error));
                }
            }
        }
    }
}

#[derive(Deserialize)]
struct Request {
    /// Tempo names this field `batches`.
    #[serde(alias = "resourceSpans", alias = "batches")]
    resource_spans: Option<Vec<ResourceSpans>>,
    /// Jaeger's API wraps the request in `result`, and Tempo's in `trace`.
    #[serde(alias = "trace")]
    result: Option<Box<Request>>,
}

#[derive(Deserialize)]
struct ResourceSpans {
    resource: Option<Resource>,
    #[serde(
        alias = "scopeSpans",
        alias = "instrumentationLibrarySpans",
        alias = "instrumentation_library_spans"
    )]
    scope_spans: Option<Vec<ScopeSpans>>,
}

#[derive(Deserialize)]
struct Resource {
    attributes: Option<Vec<KeyValue>>,
}

#[derive(Deserialize)]
struct ScopeSpans {
    spans: Option<Vec<RawSpan>>,
}

#[derive(Deserialize)]
struct RawSpan {
    #[serde(alias = "traceId")]
    trace_id: String,
    #[serde(alias = "spanId")]
    span_id: String,
    #[serde(alias = "parentSpanId")]
    parent_span_id: Option<String>,
    name: Option<String>,
    kind: Option<Json>,
    #[serde(alias = "startTimeUnixNano")]
    start_time_unix_nano: Option<Json>,
    #[serde(alias = "endTimeUnixNano")]
    end_time_unix_nano: Option<Json>,
    attributes: Option<Vec<KeyValue>>,
}

#[derive(Deserialize)]
struct KeyValue {
    #[serde(default)]
    key: String,
    value: Option<AnyValue>,
}

/// An attribute's value. Attributes that hold maps or bytes are dropped.
#[derive(Deserialize)]
struct AnyValue {
    #[serde(alias = "stringValue")]
    string_value: Option<String>,
    #[serde(alias = "intValue")]
    int_value: Option<Json>,
    #[serde(alias = "doubleValue")]
    double_value: Option<Json>,
    #[serde(alias = "boolValue")]
    bool_value: Option<bool>,
    #[serde(alias = "arrayValue")]
    array_value: Option<ArrayValue>,
}

#[derive(Deserialize)]
struct ArrayValue {
    values: Option<Vec<AnyValue>>,
}

fn parse(text: &[u8], line: u64, known: &mut Vec<Arc<Attributes>>) -> Result<Vec<Span>, ReadError> {
    let request: Request = serde_json::from_slice(text).map_err(|error| {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map(|(cause, _)| cause);
        let cause: String = cause.unwrap_or(&message).chars().take(200).collect();
        ReadError::Malformed {
            line: line + error.line().saturating_sub(1) as u64,
            cause: format!("column {}: not OTLP/JSON: {cause}", error.column()),
        }
    })?;
    let groups = request
        .resource_spans
        .or_else(|| request.result?.resource_spans);
    let mut spans = Vec::new();
    for group in groups.into_iter().flatten() {
        let resource = attributes(group.resource.and_then(|resource| resource.attributes));
        if let Some(&Value::Integer(version)) = resource.get(attribute::FORMAT_VERSION)
            && version > FORMAT_VERSION
        {
            return Err(ReadError::Newer { line, version });
        }
        let resource = share(resource, known);
        let scopes = group.scope_spans.into_iter().flatten();
        for raw in scopes.filter_map(|scope| scope.spans).flatten() {
            let span = span(raw, resource.clone());
            spans.push(span.map_err(|cause| ReadError::Malformed { line, cause })?);
        }
    }
    Ok(spans)
}

/// Returns the remembered copy of an equal resource, or else remembers this one.
fn share(resource: Attributes, known: &mut Vec<Arc<Attributes>>) -> Arc<Attributes> {
    if let Some(shared) = known.iter().rev().find(|shared| ***shared == resource) {
        return shared.clone();
    }
    if known.len() == RESOURCES_MAX {
        known.remove(0);
    }
    let shared = Arc::new(resource);
    known.push(shared.clone());
    shared
}

fn span(raw: RawSpan, resource: Arc<Attributes>) -> Result<Span, String> {
    let span_id = id(&raw.span_id, "spanId", 8)? as u64;
    let parent_id = id(&raw.parent_span_id.unwrap_or_default(), "parentSpanId", 8)? as u64;
    let time_ns = |time: Option<Json>, field: &str| match time {
        None => Ok(0),
        Some(time) => integer(&time)
            .filter(|time_ns| *time_ns >= 0)
            .ok_or_else(|| format!("span {span_id:016x}: {field} is not nanoseconds since 1970")),
    };
    let start_ns = time_ns(raw.start_time_unix_nano, "startTimeUnixNano")?;
    Ok(Span {
        trace_id: id(&raw.trace_id, "traceId", 16)?,
        span_id,
        parent_id: (parent_id != 0).then_some(parent_id),
        name: Cow::Owned(raw.name.unwrap_or_default()),
        kind: raw.kind.as_ref().and_then(kind).unwrap_or_default(),
        start_ns,
        end_ns: time_ns(raw.end_time_unix_nano, "endTimeUnixNano")?.max(start_ns),
        attributes: attributes(raw.attributes),
        resource,
    })
}

/// Parses an id. OTLP specifies hex, but some tools write protobuf's standard JSON, which uses
/// base64.
fn id(text: &str, field: &str, length_bytes: usize) -> Result<u128, String> {
    if text.len() <= 2 * length_bytes && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(u128::from_str_radix(text, 16).unwrap_or(0));
    }
    let bare = text.trim_end_matches('=');
    match STANDARD_NO_PAD
        .decode(bare)
        .or_else(|_| URL_SAFE_NO_PAD.decode(bare))
    {
        Ok(bytes) if bytes.len() == length_bytes || bytes.len() == 8 => {
            Ok(bytes.iter().fold(0, |id, byte| id << 8 | u128::from(*byte)))
        }
        _ => Err(format!(
            "{field} {:?} is not {length_bytes} bytes in hex or base64",
            text.chars().take(40).collect::<String>()
        )),
    }
}

fn integer(json: &Json) -> Option<i64> {
    let exact = json.as_i64().or_else(|| json.as_str()?.parse().ok());
    let fits = |number: &f64| number.abs() < i64::MAX as f64;
    exact.or_else(|| Some(number(json).filter(fits)? as i64))
}

fn number(json: &Json) -> Option<f64> {
    json.as_f64().or_else(|| json.as_str()?.parse().ok())
}

fn kind(json: &Json) -> Option<SpanKind> {
    let name = json.as_str().unwrap_or_default();
    match (integer(json), name.trim_start_matches("SPAN_KIND_")) {
        (Some(2), _) | (_, "SERVER") => Some(SpanKind::Server),
        (Some(3), _) | (_, "CLIENT") => Some(SpanKind::Client),
        (Some(4), _) | (_, "PRODUCER") => Some(SpanKind::Producer),
        (Some(5), _) | (_, "CONSUMER") => Some(SpanKind::Consumer),
        _ => None,
    }
}

fn attributes(raw: Option<Vec<KeyValue>>) -> Attributes {
    let pairs = raw.into_iter().flatten();
    let pairs = pairs.filter_map(|pair| Some((Cow::Owned(pair.key), value(pair.value?)?)));
    Attributes(pairs.collect())
}

fn value(raw: AnyValue) -> Option<Value> {
    let list = |array: ArrayValue| {
        array
            .values
            .into_iter()
            .flatten()
            .filter_map(value)
            .collect()
    };
    raw.string_value
        .map(Value::from)
        .or_else(|| integer(&raw.int_value?).map(Value::Integer))
        .or_else(|| number(&raw.double_value?).map(Value::Number))
        .or(raw.bool_value.map(Value::Boolean))
        .or_else(|| raw.array_value.map(list))
}
