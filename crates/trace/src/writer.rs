//! Writes spans as lines of OTLP/JSON.

use std::io::{self, Write};
use std::sync::Arc;

use crate::names::attribute;
use crate::{Attributes, FORMAT_VERSION, Span, Value};

/// Keeps a line well under the megabyte that collectors read by default.
const LINE_MAX_SPANS: usize = 512;

/// Writes a trace file, in which each line is one OTLP export request. Spans keep their order. Call
/// `finish` at the end, to flush the output.
pub struct Writer<W> {
    output: W,
    line: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> Self {
        Writer {
            output,
            line: Vec::new(),
        }
    }

    /// Writes the spans as complete lines. Each call starts a new line, so pass many spans at a
    /// time.
    pub fn write(&mut self, spans: &[Span]) -> io::Result<()> {
        let share_resource =
            |a: &Span, b: &Span| Arc::ptr_eq(&a.resource, &b.resource) || a.resource == b.resource;
        for spans in spans.chunks(LINE_MAX_SPANS) {
            let line = &mut self.line;
            line.clear();
            line.extend(br#"{"resourceSpans":"#);
            write_list(line, spans.chunk_by(share_resource), write_resource_spans)?;
            line.extend(b"}\n");
            self.output.write_all(line)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.output.flush()?;
        Ok(self.output)
    }
}

fn write_list<T>(
    line: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    write_item: impl Fn(&mut Vec<u8>, T) -> io::Result<()>,
) -> io::Result<()> {
    line.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            line.push(b',');
        }
        write_item(line, item)?;
    }
    line.push(b']');
    Ok(())
}

fn write_resource_spans(line: &mut Vec<u8>, spans: &[Span]) -> io::Result<()> {
    let resource = Attributes::clone(&spans[0].resource);
    let resource = resource.with(attribute::FORMAT_VERSION, FORMAT_VERSION);
    line.extend(br#"{"resource":{"attributes":"#);
    write_list(line, resource.iter(), write_attribute)?;
    line.extend(br#"},"scopeSpans":[{"scope":{"name":"leafward"},"spans":"#);
    write_list(line, spans, write_span)?;
    line.extend(b"}]}");
    Ok(())
}

fn write_span(line: &mut Vec<u8>, span: &Span) -> io::Result<()> {
    write!(
        line,
        r#"{{"traceId":"{:032x}","spanId":"{:016x}""#,
        span.trace_id, span.span_id
    )?;
    if let Some(parent_id) = span.parent_id {
        write!(line, r#","parentSpanId":"{parent_id:016x}""#)?;
    }
    line.extend(br#","name":"#);
    serde_json::to_writer(&mut *line, &span.name)?;
    write!(
        line,
        r#","kind":{},"startTimeUnixNano":"{}","endTimeUnixNano":"{}""#,
        span.kind as u8,
        span.start_ns.max(0),
        span.end_ns.max(0)
    )?;
    if !span.attributes.0.is_empty() {
        line.extend(br#","attributes":"#);
        write_list(line, span.attributes.iter(), write_attribute)?;
    }
    line.push(b'}');
    Ok(())
}

fn write_attribute(line: &mut Vec<u8>, (key, value): (&str, &Value)) -> io::Result<()> {
    line.extend(br#"{"key":"#);
    serde_json::to_writer(&mut *line, key)?;
    line.extend(br#","value":"#);
    write_value(line, value)?;
    line.push(b'}');
    Ok(())
}

fn write_value(line: &mut Vec<u8>, value: &Value) -> io::Result<()> {
    match value {
        Value::Text(text) => {
            line.extend(br#"{"stringValue":"#);
            serde_json::to_writer(&mut *line, &**text)?;
        }
        Value::Integer(integer) => write!(line, r#"{{"intValue":"{integer}""#)?,
        Value::Boolean(boolean) => write!(line, r#"{{"boolValue":{boolean}"#)?,
        Value::Number(number) => {
            line.extend(br#"{"doubleValue":"#);
            match *number {
                f64::INFINITY => line.extend(br#""Infinity""#),
                f64::NEG_INFINITY => line.extend(br#""-Infinity""#),
                number if number.is_nan() => line.extend(br#""NaN""#),
                number => serde_json::to_writer(&mut *line, &number)?,
            }
        }
        Value::List(items) => {
            line.extend(br#"{"arrayValue":{"values":"#);
            write_list(line, items, write_value)?;
            line.push(b'}');
        }
    }
    line.push(b'}');
    Ok(())
}
