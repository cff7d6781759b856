//! Converts our spans to the SDK's spans, and to and from OTLP's protobuf messages.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use leafward_trace::{Attributes, Span, SpanKind, Value};
use opentelemetry::trace::{self as api, SpanContext, TraceFlags};
use opentelemetry::{Array, InstrumentationScope, StringValue};
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans};
use opentelemetry_proto::transform::common::tonic::Attributes as EncodedAttributes;
use opentelemetry_sdk::trace::SpanData;

/// Adds `skew_ns` to the span's times. The result lacks the resource, which the SDK keeps apart.
pub(super) fn span_data(span: Span, skew_ns: i64) -> SpanData {
    let time =
        |ns: i64| UNIX_EPOCH + Duration::from_nanos(ns.saturating_add(skew_ns).max(0) as u64);
    let (trace_id, span_id) = (span.trace_id.into(), span.span_id.into());
    SpanData {
        span_context: SpanContext::new(
            trace_id,
            span_id,
            TraceFlags::SAMPLED,
            false,
            Default::default(),
        ),
        parent_span_id: span.parent_id.unwrap_or(0).into(),
        parent_span_is_remote: false,
        span_kind: match span.kind {
            SpanKind::Consumer => api::SpanKind::Consumer,
            // The tracer makes no other kind.
            _ => api::SpanKind::Internal,
        },
        name: span.name,
        start_time: time(span.start_ns),
        end_time: time(span.end_ns),
        attributes: key_values(span.attributes),
        dropped_attributes_count: 0,
        events: Default::default(),
        links: Default::default(),
        status: Default::default(),
        instrumentation_scope: InstrumentationScope::builder("leafward")
            .with_version(env!("CARGO_PKG_VERSION"))
            .build(),
    }
}

pub(super) fn key_values(attributes: Attributes) -> Vec<opentelemetry::KeyValue> {
    let text = |value| match value {
        Value::Text(text) => StringValue::from(text),
        other => other.to_string().into(),
    };
    let pairs = attributes.0.into_iter().map(|(key, value)| {
        let value: opentelemetry::Value = match value {
            Value::Text(text) => text.into(),
            Value::Integer(integer) => integer.into(),
            Value::Number(number) => number.into(),
            Value::Boolean(boolean) => boolean.into(),
            // The SDK's lists have one type, and an agent lists only names.
            Value::List(items) => {
                opentelemetry::Value::Array(Array::String(items.into_iter().map(text).collect()))
            }
        };
        opentelemetry::KeyValue::new(key, value)
    });
    pairs.collect()
}

/// Encodes the spans of a recording, and adds `skew_ns` to their times.
pub fn encode(resource: &Attributes, spans: Vec<Span>, skew_ns: i64) -> ResourceSpans {
    let spans = spans
        .into_iter()
        .map(|span| span_data(span, skew_ns).into());
    ResourceSpans {
        resource: Some(encode_resource(resource)),
        scope_spans: vec![ScopeSpans {
            spans: spans.collect(),
            ..Default::default()
        }],
        ..Default::default()
    }
}

pub fn encode_resource(resource: &Attributes) -> Resource {
    Resource {
        attributes: EncodedAttributes::from(key_values(resource.clone())).0,
        ..Default::default()
    }
}

/// Decodes the spans of a recording, and adds `skew_ns` to their times.
pub fn decode(group: ResourceSpans, skew_ns: i64) -> Vec<Span> {
    let resource = Arc::new(decode_resource(group.resource.unwrap_or_default()));
    let spans = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
    let spans = spans.map(|span| Span {
        trace_id: span.trace_id.try_into().map_or(0, u128::from_be_bytes),
        span_id: span.span_id.try_into().map_or(0, u64::from_be_bytes),
        parent_id: span.parent_span_id.try_into().ok().map(u64::from_be_bytes),
        name: span.name.into(),
        kind: match span.kind {
            5 => SpanKind::Consumer,
            _ => SpanKind::Internal,
        },
        start_ns: (span.start_time_unix_nano as i64).saturating_add(skew_ns),
        end_ns: (span.end_time_unix_nano as i64).saturating_add(skew_ns),
        attributes: decode_attributes(span.attributes),
        resource: resource.clone(),
    });
    spans.collect()
}

pub fn decode_resource(resource: Resource) -> Attributes {
    decode_attributes(resource.attributes)
}

fn decode_attributes(pairs: Vec<KeyValue>) -> Attributes {
    let pairs = pairs
        .into_iter()
        .filter_map(|pair| Some((pair.key.into(), decode_value(pair.value?)?)));
    Attributes(pairs.collect())
}

fn decode_value(value: AnyValue) -> Option<Value> {
    Some(match value.value? {
        any_value::Value::StringValue(text) => text.into(),
        any_value::Value::IntValue(integer) => integer.into(),
        any_value::Value::DoubleValue(number) => number.into(),
        any_value::Value::BoolValue(boolean) => boolean.into(),
        any_value::Value::ArrayValue(list) => {
            list.values.into_iter().filter_map(decode_value).collect()
        }
        _ => return None,
    })
}
