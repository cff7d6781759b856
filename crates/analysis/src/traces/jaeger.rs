//! Reads Jaeger's JSON, from its API or its UI. The traces are either under `data` or at the top.

use std::collections::HashMap;
use std::sync::Arc;

use leafward_trace::names::attribute::SERVICE_NAME;
use leafward_trace::{Attributes, Span, Value};
use serde::Deserialize;
use serde_json::Value as Json;

use super::context::quoted;
use super::json::{for_each_value, scalar};
use super::{Text, TraceError};

const DOCUMENT_MAX_BYTES: usize = 1 << 30;

/// A response, a trace or a span. The lists are optional because Go writes an empty list as `null`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Item {
    data: Option<Vec<Item>>,
    spans: Option<Vec<Item>>,
    processes: Option<HashMap<String, Process>>,
    #[serde(rename = "traceID")]
    trace_id: Option<String>,
    #[serde(rename = "spanID")]
    span_id: Option<String>,
    #[serde(rename = "parentSpanID")]
    parent_id: Option<String>,
    operation_name: Option<String>,
    references: Option<Vec<Reference>>,
    start_time: Option<Json>,
    duration: Option<Json>,
    tags: Option<Vec<Tag>>,
    #[serde(rename = "processID")]
    process_id: Option<String>,
    process: Option<Process>,
}

#[derive(Deserialize)]
struct Reference {
    #[serde(rename = "refType")]
    kind: Option<String>,
    #[serde(rename = "traceID")]
    trace_id: Option<String>,
    #[serde(rename = "spanID")]
    span_id: String,
}

#[derive(Deserialize)]
struct Process {
    #[serde(rename = "serviceName")]
    service_name: String,
    tags: Option<Vec<Tag>>,
}

#[derive(Deserialize)]
struct Tag {
    key: String,
    #[serde(default)]
    value: Json,
}

type Resources = HashMap<String, Arc<Attributes>>;

pub(super) fn read(
    text: &mut Text,
    mut add: impl FnMut(Span) -> Result<(), String>,
) -> Result<(), TraceError> {
    for_each_value(text, DOCUMENT_MAX_BYTES, |item: Item| {
        item.visit(&Resources::new(), &mut add)
    })
}

impl Item {
    /// Passes each span in the item to `add`. serde_json's own limit bounds the recursion.
    fn visit(
        mut self,
        resources: &Resources,
        add: &mut impl FnMut(Span) -> Result<(), String>,
    ) -> Result<(), String> {
        if let Some(span_id) = self.span_id.take() {
            let span = self.into_span(&span_id, resources);
            return add(span.map_err(|cause| format!("span {}: {cause}", quoted(&span_id)))?);
        }
        let processes = self.processes.into_iter().flatten();
        let resources: Resources = processes.map(|(id, it)| (id, it.into_resource())).collect();
        let mut children = self.data.into_iter().chain(self.spans).flatten();
        children.try_for_each(|item| item.visit(&resources, add))
    }

    fn into_span(self, span_id: &str, resources: &Resources) -> Result<Span, String> {
        let trace_id = id(self.trace_id.as_deref().ok_or("it has no `traceID`")?)?;
        let mut references = self.references.unwrap_or_default();
        references.retain(|r| r.trace_id.as_deref().is_none_or(|t| id(t) == Ok(trace_id)));
        references.sort_by_key(|reference| reference.kind.as_deref() != Some("CHILD_OF"));
        let parent = references
            .first()
            .map(|r| r.span_id.as_str())
            .or(self.parent_id.as_deref())
            .filter(|parent| !parent.is_empty());
        let listed = || resources.get(self.process_id.as_deref()?).cloned();
        let resource = self.process.map(Process::into_resource).or_else(listed);
        let start_ns = nanos(self.start_time.as_ref())
            .ok_or("`startTime` is not a whole number of microseconds")?;
        let duration_ns = self.duration.map_or(Some(0), |micros| nanos(Some(&micros)));
        Ok(Span {
            trace_id,
            span_id: id(span_id)? as u64,
            parent_id: parent.map(id).transpose()?.map(|id| id as u64),
            name: self.operation_name.unwrap_or_default().into(),
            start_ns,
            end_ns: start_ns.saturating_add(
                duration_ns.ok_or("`duration` is not a whole number of microseconds")?,
            ),
            attributes: attributes(self.tags),
            resource: resource.ok_or("its process is not among the trace's `processes`")?,
            ..Span::default()
        })
    }
}

impl Process {
    fn into_resource(self) -> Arc<Attributes> {
        Arc::new(attributes(self.tags).with(SERVICE_NAME, self.service_name))
    }
}

/// Parses a hexadecimal id of any length, because Jaeger drops leading zeros.
fn id(hex: &str) -> Result<u128, String> {
    u128::from_str_radix(hex, 16).map_err(|_| format!("the id {} is not hex", quoted(hex)))
}

fn nanos(micros: Option<&Json>) -> Option<i64> {
    scalar(micros?)?.parse::<i64>().ok()?.checked_mul(1_000)
}

fn attributes(tags: Option<Vec<Tag>>) -> Attributes {
    let pair = |tag: Tag| Some((tag.key.into(), value(&tag.value)?));
    Attributes(tags.into_iter().flatten().filter_map(pair).collect())
}

fn value(json: &Json) -> Option<Value> {
    // Jaeger has no list type, and stores an OpenTelemetry list as JSON in a string.
    let list = json
        .as_str()
        .filter(|text| text.starts_with('['))
        .and_then(|text| serde_json::from_str::<Vec<Json>>(text).ok());
    match (list, json.as_bool()) {
        (Some(items), _) => Some(items.iter().filter_map(scalar).collect()),
        (None, Some(boolean)) => Some(Value::from(boolean)),
        (None, None) => scalar(json).map(Value::from),
    }
}
