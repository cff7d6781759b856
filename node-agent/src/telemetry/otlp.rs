//! Spans to and from OTLP's protobuf messages.

use std::sync::Arc;

use leafward_trace::{Attributes, Span, SpanKind, Value};
use opentelemetry_proto::tonic::common::v1::{
    AnyValue, ArrayValue, InstrumentationScope, KeyValue, any_value,
};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{self as otlp, ResourceSpans, ScopeSpans};

const SAMPLED_FLAG: u32 = 1;

pub fn shift(spans: &mut [Span], by_ns: i64) {
    for span in spans {
        span.start_ns = span.start_ns.saturating_add(by_ns);
        span.end_ns = span.end_ns.saturating_add(by_ns);
    }
}

pub fn encode(resource: &Attributes, spans: &[Span]) -> ResourceSpans {
    let scope = InstrumentationScope {
        name: "leafward".into(),
        version: env!("CARGO_PKG_VERSION").into(),
        ..Default::default()
    };
    ResourceSpans {
        resource: Some(encode_resource(resource)),
        scope_spans: vec![ScopeSpans {
            scope: Some(scope),
            spans: spans.iter().map(encode_span).collect(),
            ..Default::default()
        }],
        ..Default::default()
    }
}

pub fn encode_resource(resource: &Attributes) -> Resource {
    Resource {
        attributes: encode_attributes(resource),
        ..Default::default()
    }
}

fn encode_span(span: &Span) -> otlp::Span {
    otlp::Span {
        trace_id: span.trace_id.to_be_bytes().into(),
        span_id: span.span_id.to_be_bytes().into(),
        parent_span_id: span
            .parent_id
            .map_or_else(Vec::new, |id| id.to_be_bytes().into()),
        flags: SAMPLED_FLAG,
        name: span.name.to_string(),
        kind: span.kind as i32,
        start_time_unix_nano: span.start_ns.max(0) as u64,
        end_time_unix_nano: span.end_ns.max(0) as u64,
        attributes: encode_attributes(&span.attributes),
        ..Default::default()
    }
}

fn encode_attributes(attributes: &Attributes) -> Vec<KeyValue> {
    let pairs = attributes.iter().map(|(key, value)| KeyValue {
        key: key.into(),
        value: Some(encode_value(value)),
        ..Default::default()
    });
    pairs.collect()
}

fn encode_value(value: &Value) -> AnyValue {
    let value = match value {
        Value::Text(text) => any_value::Value::StringValue(text.to_string()),
        Value::Integer(integer) => any_value::Value::IntValue(*integer),
        Value::Number(number) => any_value::Value::DoubleValue(*number),
        Value::Boolean(boolean) => any_value::Value::BoolValue(*boolean),
        Value::List(items) => any_value::Value::ArrayValue(ArrayValue {
            values: items.iter().map(encode_value).collect(),
        }),
    };
    AnyValue { value: Some(value) }
}

pub fn decode(group: ResourceSpans) -> Vec<Span> {
    let resource = Arc::new(decode_resource(group.resource.unwrap_or_default()));
    let spans = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
    let spans = spans.map(|span| Span {
        trace_id: span.trace_id.try_into().map_or(0, u128::from_be_bytes),
        span_id: span.span_id.try_into().map_or(0, u64::from_be_bytes),
        parent_id: span.parent_span_id.try_into().ok().map(u64::from_be_bytes),
        name: span.name.into(),
        kind: match span.kind {
            2 => SpanKind::Server,
            3 => SpanKind::Client,
            4 => SpanKind::Producer,
            5 => SpanKind::Consumer,
            _ => SpanKind::Internal,
        },
        start_ns: span.start_time_unix_nano as i64,
        end_ns: span.end_time_unix_nano as i64,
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
